"""What each kind of sensor should read: reading = offset + slope * f + noise."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_utmost.common.robust import median
from jax_utmost.common.types import Array, SameArray
from jax_utmost.geometry.globe import Frame
from jax_utmost.models import AOA, RSS, TDOA, TOA, Model
from jax_utmost.models.readings import BuiltInReadings

# Nearer than this, in metres, a tag is taken to be this far from a sensor.
NEAREST = 0.01


class Kind(NamedTuple):
    """What calibration needs besides the model's own readings."""

    # From the dimension, the slope, and the noise as a model takes it.
    model: Callable[..., Model]
    slope: float  # the one that the physics gives
    slope_spread: float  # how far it may be from that, before any reading is seen
    widest: float  # the largest deviation; for lengths, as a share of the site's size
    printed_unit: tuple[float, str]  # how many of it make one unit of the readings, and its name


def _bearings(dim: int, _: float, **noise: Array) -> Model:
    return AOA(**noise, elevation_sigma=np.inf if dim == 3 else None)


KINDS = {
    "toa": Kind(lambda *_, **noise: TOA(**noise), 1.0, 0.3, 0.4, (1.0, "m")),
    "tdoa": Kind(lambda *_, **noise: TDOA(**noise), 1.0, 0.3, 0.4, (1.0, "m")),
    "rss": Kind(
        lambda _, slope, **noise: RSS(**noise, path_loss=slope), 2.0, 1.0, 20.0, (1.0, "dB")
    ),
    "aoa": Kind(_bearings, 1.0, 0.0, math.pi / 4, (180 / math.pi, "deg")),
}
# With a slope of one.
_READINGS = {name: BuiltInReadings([kind.model(2, 1, sigma=1)]) for name, kind in KINDS.items()}


def ranges_between(positions: np.ndarray, sensors: np.ndarray) -> np.ndarray:
    squares = sum((a[:, None] - b) ** 2 for a, b in zip(positions.T, sensors.T, strict=True))
    return np.asarray(np.maximum(np.sqrt(squares), NEAREST))


class Law(NamedTuple):
    """f is the range, for RSS -10 log10(range), and for AOA the tag's bearing from the sensor."""

    kind: str
    east: np.ndarray  # (m,), the angle of each sensor's own east, which on the globe is not x
    clockwise: bool = False  # whether bearings run clockwise from north, and not from east to north

    @classmethod
    def of(cls, kind: str, sensors: np.ndarray, frame: Frame | None) -> Law:
        if frame is None:
            return cls(kind, np.zeros(len(sensors)))
        east = frame.turns(frame.geodetic(sensors))[:, 0]
        return cls(kind, np.arctan2(east[:, 1], east[:, 0]))

    @property
    def traits(self) -> Kind:
        return KINDS[self.kind]

    @property
    def by_range(self) -> bool:
        """If not, the readings are bearings, which have no slope and go round."""
        return _READINGS[self.kind].by_range

    @property
    def round_offsets(self) -> int:
        """One if all the readings of a round share an unknown shift, such as a time of sending."""
        return _READINGS[self.kind].offset_count

    @property
    def _model(self) -> Model:
        return _READINGS[self.kind].models[0]

    @property
    def is_length(self) -> bool:
        return self._model.unit == "m"

    def only(self, sensor: int) -> Law:
        return self._replace(east=self.east[[sensor]])

    def wrapped(self, errors: SameArray) -> SameArray:
        """Bearings within half a turn of zero, and other readings as they are."""
        return errors if self.by_range else (errors + math.pi) % (2 * math.pi) - math.pi

    def shift(self, errors: np.ndarray) -> np.ndarray | float:
        """``(t, 1)``, each round's own offset, from the median of its ``errors``."""
        return median(errors, 1) if self.round_offsets else 0.0

    def less_offset(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values less any offset of their round, and each one's share in that offset."""
        if not self.round_offsets:
            return values, np.zeros(values.shape)
        shares = weights / (weights.sum(axis=1, keepdims=True) + 1e-300)
        return values - np.vecdot(shares, np.nan_to_num(values))[:, None], shares

    def nominal(self, positions: np.ndarray, sensors: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        """f, ``(t, m)``."""
        if self.by_range:
            return np.asarray(self.gain() * self._model.of_range(ranges))
        x, y = (positions[:, axis, None] - sensors[:, axis] for axis in (0, 1))
        angles = np.arctan2(y, x) - self.east
        return np.asarray(math.pi / 2 - angles if self.clockwise else angles)

    def gain(self) -> float:
        """What f gains with a unit of the model's measure."""
        return float(self._model.scale)

    def measures(self, nominal: np.ndarray) -> list[np.ndarray]:
        """From f to what the model measures, which looks from the tag to the sensor."""
        if self.by_range:
            return [nominal / self.gain()]
        angles = (math.pi / 2 - nominal if self.clockwise else nominal) + self.east
        return [-np.cos(angles), -np.sin(angles)]
