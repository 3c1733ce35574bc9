"""From --model and its options to the keys of a file."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jax_utmost.cli import shared
from jax_utmost.cli.options import Hybrid, Noise

if TYPE_CHECKING:
    from jax_utmost.geometry.globe import SensorFile
    from jax_utmost.models import Model


def _absolute(path: str) -> str:
    return str(Path(path).absolute())


# Files are found from here, and not from a scenario's folder.
_AS_KEY: dict[str, Callable[[str], object]] = {
    "sigma": shared.array_key,
    "elevation_sigma": shared.array_key,
    "cov": _absolute,
    "phi": _absolute,
}


def _options(hybrid: Hybrid, noise: Noise) -> dict[str, list[Any]]:
    """Those that are set, by their keys in a file."""
    lists = {"sigma": hybrid.sigma, "known_power": [False] * noise.unknown_power}
    names = "cov", "speed", "correlation", "path_loss", "clock", "elevation_sigma", "phi"
    lists |= {name: getattr(noise, name) for name in names}
    return {name: values for name, values in lists.items() if values}


def file_key(hybrid: Hybrid, noise: Noise) -> dict[str, str]:
    if noise.noise and (hybrid.model or _options(hybrid, noise)):
        raise ValueError("--noise gives the model, so leave the model's options out")
    return {"noise": str(noise.noise.absolute())} if noise.noise else {}


def refuse_beside_site(hybrid: Hybrid, noise: Noise) -> None:
    if hybrid.model or _options(hybrid, noise):
        raise ValueError("--site gives the model, so leave the model's options out")


def tables(hybrid: Hybrid, noise: Noise) -> list[dict[str, object]]:
    """The keys of each model. With no --model there is one table, for a file's model."""
    from jax_utmost.files.settings.schema import OWN_KEYS, model_kind

    found: list[dict[str, object]] = [{"model": model_kind(x)} for x in hybrid.model or ()] or [{}]
    for name, values in _options(hybrid, noise).items():
        flag, owner = f"--{name.replace('_', '-')}", OWN_KEYS.get(name)
        takers = [each for each in found if owner in (None, each.get("model", owner))]
        if not takers:
            raise ValueError(f"{name} belongs to the model {owner}: leave it out")
        if name == "speed" and found[1:] and len(values) not in (1, len(found)):
            takers = [each for each in found if str(each.get("sigma")).endswith("s")]
        if name not in ("sigma", "cov") and len(set(values)) == 1:
            values = values[:1] * len(takers)
        if len(found) == 1 and len(values) > 1:
            if len(set(values)) > 1:
                message = f"{flag} is given {len(values)} times for one model"
                warnings.warn(f"{message}, and the last counts: {values[-1]}", stacklevel=2)
            values = values[-1:]
        if len(values) != len(takers):
            raise ValueError(
                f"{flag} is given {len(values)} time{'s' * (len(values) > 1)}, for {len(takers)} "
                f"model{'s' * (len(takers) != 1)}: give one {flag} for each --model that takes it"
            )
        for each, value in zip(takers, values, strict=True):
            each[name] = _AS_KEY.get(name, lambda same: same)(value)
    return [each | shared.given(decimal=noise.decimal) for each in found]


def for_layout(
    hybrid: Hybrid, noise: Noise, layout: SensorFile
) -> tuple[list[Model], dict[str, Any]]:
    """The models, and any growth of their noise."""
    from jax_utmost.files.settings.noise import read_noise
    from jax_utmost.files.settings.schema import ModelKeys, model_kind

    if file_key(hybrid, noise):
        fitted = read_noise(str(noise.noise))
        keys = fitted.for_layout(layout, layout.sensors)
        return [ModelKeys.of(keys).build(Path(), None)], fitted.growth_keys()
    model_kind(hybrid.model and hybrid.model[0])
    found = tables(hybrid, noise)
    if any(("sigma" in each) == ("cov" in each) for each in found):
        raise ValueError("give the noise as one --sigma for each --model, or one --cov for each")
    return [ModelKeys.of(each).build(Path(), len(layout.sensors)) for each in found], {}
