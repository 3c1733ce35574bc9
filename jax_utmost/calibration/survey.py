"""Checked readings at known positions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.analysis.scene import check_sensors
from jax_utmost.common import checks
from jax_utmost.common.types import Known
from jax_utmost.geometry.globe import SensorFile
from jax_utmost.models import RSS, TDOA, TOA
from jax_utmost.models.sensing import free_axes

# The models with a slope of one.
NOMINAL_MODELS = {"toa": TOA(sigma=1), "tdoa": TDOA(sigma=1), "rss": RSS(sigma=1, path_loss=1)}
KINDS = tuple(NOMINAL_MODELS)
MAX_SENSORS, MAX_ENTRIES = 200, 20_000_000
# The fewest rounds that give a fix, and the fewest readings that say something of a sensor.
FEWEST_ROUNDS, FEWEST_READINGS = 20, 5
# A log is cut into so many blocks, within which errors may be correlated.
BLOCKS = 20
# Nearer than this, in metres, a tag is taken to be this far from a sensor.
NEAREST = 0.01


def ranges_between(positions: np.ndarray, sensors: np.ndarray) -> np.ndarray:
    squares = sum((a[:, None] - b) ** 2 for a, b in zip(positions.T, sensors.T, strict=True))
    return np.asarray(np.maximum(np.sqrt(squares), NEAREST))


def nominal_reading(kind: str, ranges: np.ndarray) -> np.ndarray:
    """The f in reading = offset + slope * f(range)."""
    return np.asarray(NOMINAL_MODELS[kind].scale * NOMINAL_MODELS[kind].of_range(ranges))


def median(values: np.ndarray, axis: int) -> np.ndarray:
    """Of those that are not NaN, with the axis kept. It is zero where there are none."""
    count = np.sum(~np.isnan(values), axis=axis, keepdims=True)
    ordered = np.sort(values, axis=axis)
    low, high = (np.take_along_axis(ordered, k, axis) for k in ((count - 1) // 2, count // 2))
    return np.where(count > 0, (low + high) / 2, 0)


def check_readings(readings: ArrayLike, count: int) -> np.ndarray:
    values = np.atleast_2d(checks.real_array("readings", readings)).astype(float)
    if values.ndim != 2 or values.shape[1] != count:
        raise ValueError(
            f"readings must have shape (t, {count}), with a column for each sensor and NaN where "
            f"nothing was heard, but has shape {values.shape}"
        )
    return np.where(np.abs(values) < checks.LARGEST, values, np.nan)


class Survey(NamedTuple):
    kind: str
    sensors: np.ndarray  # (m, n)
    names: tuple[str, ...]
    free: tuple[int, ...]
    box: np.ndarray  # (2, n), around the sensors and all the positions
    positions: np.ndarray  # (t, n)
    readings: np.ndarray  # (t, m)
    ranges: np.ndarray  # (t, m)
    blocks: np.ndarray  # (t,)
    by_point: bool  # whether the blocks are surveyed points, and not stretches of time

    @classmethod
    def of(
        cls,
        kind: str,
        sensors: ArrayLike | SensorFile,
        positions: ArrayLike,
        readings: ArrayLike,
        known: Known,
    ) -> Survey:
        """From the arguments of `calibrate`, which are checked here."""
        kind = checks.one_of("model", kind.lower() if isinstance(kind, str) else kind, KINDS)
        if isinstance(sensors, SensorFile) and sensors.origin:
            raise ValueError("calibrate takes sensors and positions in metres, and not in degrees")
        places = check_sensors(sensors.sensors if isinstance(sensors, SensorFile) else sensors)
        m, n = places.shape
        names = sensors.names if isinstance(sensors, SensorFile) else tuple(map(str, range(m)))
        points = checks.check_points("positions", positions, n)
        values = check_readings(readings, m)
        if points.shape != (len(values), n):
            raise ValueError(
                f"there are {len(values):,} rounds of readings, so positions must have shape "
                f"({len(values)}, {n}), not {points.shape}"
            )
        if m > MAX_SENSORS or values.size > MAX_ENTRIES:
            raise ValueError(
                f"the log is too large: the limits are {MAX_SENSORS} sensors, and {MAX_ENTRIES:,} "
                "for rounds times sensors"
            )
        values[:, np.isfinite(values).sum(axis=0) < FEWEST_READINGS] = np.nan
        heard = np.isfinite(values).any(axis=1)
        points = points[heard]
        values = values[heard]
        free = free_axes(known, n)
        every = np.concatenate([places, points])
        box = np.array([every.min(axis=0), every.max(axis=0)])
        ranges = ranges_between(points, places)
        survey = cls(kind, places, names, free, box, points, values, ranges, *_blocks(points))
        if (fixes := np.sum(np.isfinite(values).sum(axis=1) >= survey.needed)) < FEWEST_ROUNDS:
            raise ValueError(
                f"too few readings: {fixes} rounds hear the {survey.needed} sensors that a fix "
                f"needs, and it takes {FEWEST_ROUNDS} such rounds. Log for longer"
            )
        return survey

    @property
    def needed(self) -> int:
        """The readings for a fix: one more than the unknowns, or all if the layout has no more."""
        unknowns = len(self.free) + (self.kind == "tdoa")
        return max(min(unknowns + 1, len(self.sensors)), unknowns)

    def only(self, rows: np.ndarray | slice) -> Survey:
        names = "positions", "readings", "ranges", "blocks"
        return self._replace(**{name: getattr(self, name)[rows] for name in names})

    def thinned(self, most: int) -> Survey:
        """At random, so that no rhythm of the log meets that of the choice."""
        count = len(self.positions)
        return self.only(np.sort(np.random.default_rng(0).permutation(count)[:most]))


def _blocks(positions: np.ndarray) -> tuple[np.ndarray, bool]:
    """Errors at one point are alike, so a point is held out whole, however often it is visited."""
    _, first, point = np.unique(positions.round(2), axis=0, return_index=True, return_inverse=True)
    if 3 <= len(first) <= len(positions) / 10:
        return np.argsort(np.argsort(first))[point.ravel()] * min(BLOCKS, len(first)) // len(
            first
        ), True
    return np.arange(len(positions)) * BLOCKS // max(len(positions), 1), False
