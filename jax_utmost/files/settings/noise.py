"""Noise files: what `calibrate` found, for every other command."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
import pydantic

from jax_utmost.common import checks
from jax_utmost.files.formats.inputs import announce
from jax_utmost.files.formats.text import reading
from jax_utmost.files.formats.trees import read_document
from jax_utmost.files.formats.writing import replacing
from jax_utmost.files.settings.keys import Keys
from jax_utmost.geometry.globe import SensorFile, earth_centred

if TYPE_CHECKING:
    from jax_utmost.calibration.result import Calibration

# A sensor that is further than this many metres from where it was fitted has been moved.
MOVED = 0.5
_ABOUT = """\
# Fitted to a log: reading = offset + slope * f(range) + noise. Lengths are in metres.
# f is the range, for rss -10 log10(range), and for aoa the tag's bearing in radians.
# Noise grows as (range / reference_range)^growth.
# The sigma at the top is for new sensors. error and raw_error are real rms errors of fixes.
"""


class SensorKeys(Keys):
    name: str
    sigma: float = pydantic.Field(gt=0)
    offset: float | None = None
    position: list[float] | None = None
    geodetic: list[float] | None = pydantic.Field(None, min_length=2)  # or where on the globe
    correlation: list[float] | None = None  # with each sensor of the file

    def distance_to(self, position: np.ndarray, geodetic: np.ndarray | None) -> float:
        """In the coordinates that both have, or zero if there are none."""
        if self.geodetic and geodetic is not None:
            count = min(len(self.geodetic), len(geodetic))
            then, now = earth_centred(np.array([self.geodetic[:count], geodetic[:count]]))
            return math.dist(then, now)
        return math.hypot(*(a - b for a, b in zip(self.position or (), position, strict=False)))


class NoiseKeys(Keys):
    version: int = pydantic.Field(ge=1)
    model: str
    sigma: float = pydantic.Field(gt=0)
    slope: float | None = pydantic.Field(None, gt=0)
    clockwise: bool | None = None
    growth: float = 0.0
    reference_range: float = 1.0
    method: str | None = None
    error: float | None = None
    raw_error: float | None = None
    scale: float | None = None
    scale_uncertainty: float | None = None
    sensors: list[SensorKeys] = pydantic.Field(default_factory=list)

    @pydantic.field_validator("model")
    @classmethod
    def _in_any_case(cls, model: str) -> str:
        return checks.one_of("model", model.lower(), ("toa", "tdoa", "rss", "aoa"))

    @pydantic.model_validator(mode="after")
    def _is_whole(self) -> Self:
        if len({each.name for each in self.sensors}) < len(self.sensors):
            raise ValueError("two sensors have the same name")
        lengths = {each.correlation and len(each.correlation) for each in self.sensors}
        if lengths - {None} and lengths != {len(self.sensors)}:
            raise ValueError("each sensor's correlation needs one number for each sensor")
        return self

    def model_keys(self, names: Sequence[str | None] = ()) -> dict[str, object]:
        """For sensors of these names. Any other gets the pooled deviation, and is independent."""
        keys: dict[str, object] = {"model": self.model, "sigma": self.sigma}
        keys |= {"path_loss": self.slope} if self.model == "rss" else {}
        keys |= {"elevation_sigma": math.inf} if self.model == "aoa" else {}
        fitted = {each.name: index for index, each in enumerate(self.sensors)}
        # A name that is listed twice cannot share one sensor's errors.
        found = {row: fitted.pop(name) for row, name in enumerate(names) if name in fitted}
        if not found:
            return keys
        rows, own = list(found), [self.sensors[index] for index in found.values()]
        sigma, correlation = np.full(len(names), self.sigma), np.eye(len(names))
        sigma[rows] = [each.sigma for each in own]
        if own[0].correlation is None:
            return keys | {"sigma": sigma.tolist()}
        correlation[np.ix_(rows, rows)] = np.array([x.correlation for x in own])[
            :, [*found.values()]
        ]
        return keys | {"sigma": None, "cov": (correlation * np.outer(sigma, sigma)).tolist()}

    def for_count(self, count: int | None) -> dict[str, object]:
        """The fitted sensors if there are as many, and else new ones."""
        if self.growth:
            _warn(f"the noise is taken as it is at {self.reference_range:g} m, without its growth")
        same = count in (None, len(self.sensors))
        return self.model_keys([each.name for each in self.sensors] if same else ())

    def for_layout(self, layout: SensorFile, positions: np.ndarray) -> dict[str, object]:
        """``positions`` are the layout's in metres."""
        names = layout.names
        fitted = {each.name: each for each in self.sensors}
        if new := [name for name in names if name not in fitted]:
            _warn(f"the noise file lacks {', '.join(new[:12])}, so the pooled deviation is used")
        places = [None] * len(names) if layout.geodetic is None else layout.geodetic
        moved = [
            name
            for name, position, place in zip(names, positions, places, strict=True)
            if name in fitted and fitted[name].distance_to(position, place) > MOVED
        ]
        if moved:
            _warn(f"{', '.join(moved[:12])} moved since the noise was fitted, so it may not hold")
        return self.model_keys(names)

    def growth_keys(self) -> dict[str, float]:
        return {"growth": self.growth, "reference_range": self.reference_range}


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def read_noise(name: object, folder: Path = Path()) -> NoiseKeys:
    if not isinstance(name, str):
        raise ValueError(
            f"noise must name a file from calibrate, not {name!r}: give a deviation as sigma"
        )
    path = folder / Path(name).expanduser()
    announce(path, name)
    with reading(path):
        return NoiseKeys.of(read_document(path, kind="TOML"))


def _toml(keys: Mapping[str, object]) -> str:
    """JSON's text, numbers and lists are TOML's too, but for one control character."""
    values = {k: json.dumps(x, ensure_ascii=False) for k, x in keys.items() if x is not None}
    return "".join(f"{k} = {x}\n" for k, x in values.items()).replace("\x7f", r"\u007f")


def write_noise(path: Path, fit: Calibration) -> None:
    names = "sigma slope growth reference_range method error raw_error scale scale_uncertainty"
    top = {"version": 1, "model": fit.locator.fit.law.kind} | {
        x: getattr(fit, x) for x in names.split()
    }
    top["clockwise"] = fit.clockwise or None
    survey = fit.locator.survey
    places = survey.sensors if survey.geodetic is None else survey.geodetic
    parts, correlation = [_ABOUT + _toml(top)], fit.locator.fit.correlation
    for index, (name, offset) in enumerate(zip(fit.names, fit.offset.tolist(), strict=True)):
        own = {
            "name": name,
            "position" if survey.geodetic is None else "geodetic": places[index].tolist(),
            "offset": offset if np.isfinite(offset) else None,
            "sigma": float(fit.deviations[index]),
            "correlation": None if correlation is None else correlation[index].round(9).tolist(),
        }
        parts.append("[[sensors]]\n" + _toml(own))
    with replacing(path) as file:
        file.write("\n".join(parts).encode())
