"""What the commands share: models, regions and sites from options."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from jax_utmost.cli import shared
from jax_utmost.cli.options import Hearing, Hybrid, Noise


def model_tables(hybrid: Hybrid, noise: Noise) -> list[dict[str, Any]]:
    """The keys of each model that the options name."""
    from jax_utmost.files.schema import OWN_KEYS, ModelKeys, model_kind

    kinds, sigmas = [model_kind(name) for name in hybrid.model or [None]], hybrid.sigma or []  # type: ignore[list-item]
    keys = noise.keys()
    ModelKeys.of(keys).refuse_foreign(kinds)
    if len(sigmas) + ("cov" in keys) != len(kinds) or ("cov" in keys and len(kinds) > 1):
        raise ValueError(
            "give the noise as one --sigma for each --model, or as --cov for a single model"
        )
    return [
        {name: value for name, value in keys.items() if OWN_KEYS.get(name, kind) == kind}
        | {"model": kind, "sigma": shared.listed(sigma)}
        for kind, sigma in zip(kinds, sigmas or [None], strict=True)  # type: ignore[list-item]
    ]


def models_from(hybrid: Hybrid, noise: Noise, count: int) -> list[Any]:
    from jax_utmost.files.schema import ModelKeys

    return [ModelKeys.of(each).build(Path(), count) for each in model_tables(hybrid, noise)]


def known_from(hybrid: Hybrid) -> dict[str, Any]:
    return shared.given(known=hybrid.known and hybrid.known.replace(",", ""))


def hearing_from(hearing: Hearing) -> dict[str, Any]:
    from jax_utmost.files import units

    reach = hearing.max_range and units.length("--max-range", hearing.max_range)
    return shared.given(max_range=reach, min_in_view=hearing.min_in_view)


def site_from(path: Path, overrides: dict[str, Any]) -> Any:
    from jax_utmost.files.site import Site, SiteKeys

    return Site(SiteKeys.of(shared.overridden(path, overrides)), path.parent)


def on_site(path: Path, layout: Any, hybrid: Hybrid, noise: Noise) -> tuple[Any, Any, Any]:
    """A site file, its models, and a layout in its frame."""
    from jax_utmost.files.text import reading

    if hybrid.model or hybrid.sigma or noise._replace(decimal=None).keys():
        raise ValueError("--site gives the model, so leave the model's options out")
    with reading(path):
        site = site_from(path, {})
        return site, site.keys.hybrid(path.parent, len(layout.sensors)), site.local(layout)


def region_from(text: str, layout: Any) -> Any:
    """The box between two opposite corners, in the layout's coordinates."""
    import jax_utmost as ju

    if text.count(":") != 1:
        raise ValueError(f"--region must be two corners, such as 0,0,1:8,5,1, not {text!r}")
    given = [shared.numbers("--region", corner) for corner in text.split(":")]
    low, high = given
    # Going east from the first corner may cross the date line.
    if (
        layout.origin is not None
        and min(map(len, given)) > 1
        and high[1] < low[1]
        and low[1] - high[1] > 180
    ):
        high[1] += 360
    return ju.Box(low, high)


def read_document(layout: Any, result: Any) -> dict[str, Any]:
    notes = {"read": layout.notes, "notes": (*result.notes, *layout.notes[1:])}
    return shared.fields(layout, "sensors names origin geodetic") | notes
