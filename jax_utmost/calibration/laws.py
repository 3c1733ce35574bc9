"""What each kind of sensor should read: reading = offset + slope * f + noise."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jax_utmost.common.types import SameArray
from jax_utmost.geometry.globe import Frame
from jax_utmost.models import RSS, TDOA, TOA

# The models of ranges, with a slope of one.
BY_RANGE = {"toa": TOA(sigma=1), "tdoa": TDOA(sigma=1), "rss": RSS(sigma=1, path_loss=1)}
KINDS = *BY_RANGE, "aoa"
# Nearer than this, in metres, a tag is taken to be this far from a sensor.
NEAREST = 0.01


def ranges_between(positions: np.ndarray, sensors: np.ndarray) -> np.ndarray:
    squares = sum((a[:, None] - b) ** 2 for a, b in zip(positions.T, sensors.T, strict=True))
    return np.asarray(np.maximum(np.sqrt(squares), NEAREST))


def wrapped(angles: SameArray) -> SameArray:
    """Within half a turn of zero."""
    return (angles + math.pi) % (2 * math.pi) - math.pi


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
    def slope(self) -> float:
        """The one that the physics gives."""
        return 2.0 if self.kind == "rss" else 1.0

    @property
    def is_length(self) -> bool:
        return self.kind in ("toa", "tdoa")

    @property
    def printed_unit(self) -> tuple[float, str]:
        """How many of it make one unit of the readings, and its name."""
        return {"aoa": (180 / math.pi, "deg"), "rss": (1.0, "dB")}.get(self.kind, (1.0, "m"))

    def only(self, sensor: int) -> Law:
        return self._replace(east=self.east[[sensor]])

    def nominal(self, positions: np.ndarray, sensors: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        """f, ``(t, m)``."""
        if self.kind in BY_RANGE:
            return np.asarray(BY_RANGE[self.kind].scale * BY_RANGE[self.kind].of_range(ranges))
        x, y = (positions[:, axis, None] - sensors[:, axis] for axis in (0, 1))
        angles = np.arctan2(y, x) - self.east
        return np.asarray(math.pi / 2 - angles if self.clockwise else angles)

    def gain(self) -> float:
        """What f gains with a unit of the model's measure."""
        return float(BY_RANGE[self.kind].scale) if self.kind in BY_RANGE else 1.0

    def measures(self, nominal: np.ndarray) -> list[np.ndarray]:
        """From f to what the model measures, which looks from the tag to the sensor."""
        if self.kind in BY_RANGE:
            return [nominal / self.gain()]
        angles = (math.pi / 2 - nominal if self.clockwise else nominal) + self.east
        return [-np.cos(angles), -np.sin(angles)]
