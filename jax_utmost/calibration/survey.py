"""Checked readings at known positions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.analysis.scene import check_sensors
from jax_utmost.calibration.laws import KINDS, Law, ranges_between
from jax_utmost.common import checks
from jax_utmost.common.robust import median, spread
from jax_utmost.common.text import about, point
from jax_utmost.common.types import Known
from jax_utmost.geometry.globe import Frame, SensorFile
from jax_utmost.models.sensing import free_axes

MAX_SENSORS, MAX_ENTRIES = 200, 20_000_000
# The fewest rounds that give a fix, and the fewest readings that say something of a sensor.
FEWEST_ROUNDS, FEWEST_READINGS = 20, 5
# A log is cut into so many blocks, within which errors may be correlated.
BLOCKS = 20


def check_readings(readings: ArrayLike, count: int) -> np.ndarray:
    values = np.atleast_2d(checks.real_array("readings", readings)).astype(float)
    if values.ndim != 2 or values.shape[1] != count:
        raise ValueError(
            f"readings must have shape (t, {count}), with a column for each sensor and NaN where "
            f"nothing was heard, but has shape {values.shape}"
        )
    return np.where(np.abs(values) < checks.LARGEST, values, np.nan)


def less_the_first(values: np.ndarray) -> np.ndarray:
    """Each round ``(..., m)``, less its first number that is not NaN."""
    return np.asarray(
        values - np.take_along_axis(values, np.isnan(values).argmin(-1)[..., None], -1)
    )


def within_a_turn(values: np.ndarray, period: float) -> np.ndarray:
    """Rounds ``(..., m)`` that are known up to a shift and to whole periods, drawn together."""
    values = less_the_first(values)
    return np.asarray(values - period * np.round(values / period))


class Survey(NamedTuple):
    law: Law
    sensors: np.ndarray  # (m, n)
    names: tuple[str, ...]
    free: tuple[int, ...]
    frame: Frame | None  # of sensors and positions, if they were given on the globe
    geodetic: np.ndarray | None  # the sensors as they were given there
    readings: np.ndarray  # (t, m)
    blocks: np.ndarray  # (t,)
    numbers: np.ndarray  # (t,), of the rounds in the log, from zero
    by_point: bool = False  # whether the blocks are surveyed points, and not stretches of time
    placeholders: tuple[float, ...] = ()  # readings that mean "not heard"
    slope: float | None = None  # if the readings show one far from that of the physics
    period: float | None = None  # after which the readings begin again, as a counter's do
    # `at` sets the rest.
    positions: np.ndarray = np.empty(0)  # (t, n)
    box: np.ndarray = np.empty(0)  # (2, n), around the sensors and all the positions
    ranges: np.ndarray = np.empty(0)  # (t, m)
    nominal: np.ndarray = np.empty(0)  # (t, m), the law's f

    @classmethod
    def of(
        cls,
        kind: str,
        sensors: ArrayLike | SensorFile,
        positions: ArrayLike,
        readings: ArrayLike,
        known: Known,
    ) -> Survey:
        """From the arguments of `calibrate`, which are checked here. Positions are in metres."""
        kind = checks.one_of("model", kind.lower() if isinstance(kind, str) else kind, tuple(KINDS))
        layout = sensors if isinstance(sensors, SensorFile) else None
        places = check_sensors(layout.sensors if layout else sensors)
        m, n = places.shape
        names = layout.names if layout else tuple(map(str, range(m)))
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
        free = free_axes(known, n)
        frame = Frame(*layout.origin) if layout and layout.origin else None
        law = Law.of(kind, places, frame)
        if not law.by_range and 2 in free:
            raise ValueError("bearings say nothing of the height: mark z as known (--known z)")
        geodetic = layout.geodetic if layout else None
        numbers = np.arange(len(values))
        survey = cls(law, places, names, free, frame, geodetic, values, 0 * numbers, numbers)
        survey = survey.at(points).without(np.zeros(values.shape, bool))
        blocks, by_point = _blocks(survey.positions)
        return survey._replace(blocks=blocks, by_point=by_point)

    @property
    def kind(self) -> str:
        return self.law.kind

    @property
    def size(self) -> float:
        """The diagonal of the site."""
        return float(np.linalg.norm(self.box[1] - self.box[0]))

    @property
    def needed(self) -> int:
        """The readings for a fix: one more than the unknowns, or all if the layout has no more."""
        unknowns = len(self.free) + self.law.round_offsets
        return max(min(unknowns + 1, len(self.sensors)), unknowns)

    def at(self, positions: np.ndarray) -> Survey:
        """The same readings, if they were taken at these positions."""
        every = np.concatenate([self.sensors, positions])
        ranges = ranges_between(positions, self.sensors)
        return self._replace(
            box=np.array([every.min(axis=0), every.max(axis=0)]),
            positions=positions,
            ranges=ranges,
            nominal=self.law.nominal(positions, self.sensors, ranges),
        )

    def without(self, dropped: np.ndarray) -> Survey:
        """Less some readings ``(t, m)``, and the sensors and rounds that are left with too few."""
        values = np.where(dropped, np.nan, self.readings)
        values[:, np.isfinite(values).sum(axis=0) < FEWEST_READINGS] = np.nan
        counts = np.isfinite(values).sum(axis=1)
        if (fixes := np.sum(counts >= self.needed)) < FEWEST_ROUNDS:
            raise ValueError(
                f"too few readings: {fixes} rounds hear the {self.needed} sensors that a fix "
                f"needs, and it takes {FEWEST_ROUNDS} such rounds. Log for longer"
            )
        rest = self._replace(readings=values)
        return rest if counts.all() else rest.only(counts > 0).at(self.positions[counts > 0])

    def unwrapped(self) -> Survey:
        """With each bearing on the turn nearest to what is expected, so that a line fits them."""
        if self.law.by_range:
            return self
        errors = self.readings - self.nominal
        offset = np.angle(np.nansum(np.exp(1j * errors), axis=0))
        return self._replace(readings=self.nominal + offset + self.law.wrapped(errors - offset))

    def crossed(self, slope: float) -> np.ndarray:
        """Row i has the spread of sensor i's readings, if it stood in each sensor's place."""
        each = (self._replace(readings=own[:, None]).unwrapped() for own in self.readings.T)
        return np.array([spread(own.readings - slope * self.nominal) for own in each])

    def amount(self, value: float) -> str:
        """Of a reading, in words."""
        size, unit = self.law.traits.printed_unit
        return f"{about(size * value)} {unit}"

    def changes(self, later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """Between the errors of two rounds, ``(..., m)``, less whole turns and any shift."""
        found = self.law.wrapped(later - earlier)
        if self.period:
            found = within_a_turn(found, self.period)
        return np.asarray(found - median(found, -1) if self.law.round_offsets else found)

    def words(self, place: np.ndarray) -> str:
        """A point in the user's coordinates."""
        if self.frame is None:
            return point(place.round(2))
        return point(self.frame.geodetic(place)[: len(place)].round(6))

    def only(self, rows: np.ndarray | slice) -> Survey:
        names = "positions", "readings", "ranges", "nominal", "blocks", "numbers"
        return self._replace(**{name: getattr(self, name)[rows] for name in names})

    def thinned(self, most: int) -> Survey:
        """At random, so that no rhythm of the log meets that of the choice."""
        count = len(self.positions)
        return self.only(np.sort(np.random.default_rng(0).permutation(count)[:most]))


def _blocks(positions: np.ndarray) -> tuple[np.ndarray, bool]:
    """Errors at one point are alike, so a point is held out whole, however often it is visited."""
    _, first, point = np.unique(positions.round(2), axis=0, return_index=True, return_inverse=True)
    if 3 <= len(first) <= len(positions) / 10:
        in_order = np.argsort(np.argsort(first))[point.ravel()]
        return in_order * min(BLOCKS, len(first)) // len(first), True
    return np.arange(len(positions)) * BLOCKS // max(len(positions), 1), False
