"""What `calibrate` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.calibration.locator import Locator
from jax_utmost.calibration.survey import Survey, check_readings
from jax_utmost.common import checks
from jax_utmost.common.checks import AXES
from jax_utmost.common.tables import Printable, Table
from jax_utmost.common.text import about, number
from jax_utmost.common.threads import serial_blas
from jax_utmost.models import Model


class HeldOut(NamedTuple):
    """The rounds that the models were compared on, with errors ``(t,)`` in metres or NaN."""

    survey: Survey
    real: np.ndarray
    predicted: np.ndarray


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Calibration(Printable):
    """A fitted model, in which reading = offset[i] + slope * f(range) + noise.

    For TOA and TDOA, f is the range. For RSS it is -10 log10(range), so that the slope is the
    path-loss exponent and the offset is the power at 1 m. For AOA it is the tag's bearing in
    radians, from x towards y, or from north if the log's bearings run ``clockwise``.

    Attributes:
        model: The noise, scaled so that `evaluate` predicts ``error``.
        growth: With ``reference_range``, the arguments of `evaluate` and `simulate` to go with it.
        offset: Each sensor's, ``(m,)``; NaN for one that was hardly heard. TDOA's sum to zero.
        slope: It is 1, or 2 for RSS, unless the chosen model fits it.
        sigma: The one independent deviation that predicts the same error. Use it for new sensors.
        error: The real rms error in metres of fixes in rounds that the model was not fitted to.
        raw_error: The same with no fit.
        scale: The factor by which the fitted deviations were multiplied to give ``model``.
        scale_uncertainty: Its standard error.
        method: The chosen model, which is the simplest that does about as well as the best.
        errors: The held-out error of each model that was tried, by name.
        names: The sensors' names, or their indices.
        notes: What to act on, such as a sensor whose position seems to be wrong.
        rounds: The number of rounds with a reading.
        wild_fixes: How many held-out fixes were so far off that the errors leave them out.
        period: If TDOA's readings are those of a counter that wraps, its period in metres.
        run_starts: The first round of each run, from zero. A run ends where the offsets jump.
        run_offsets: Each run's offsets, ``(runs, m)``. ``offset`` has the last one's.
        held_out: With ``locator``, what the plots and `locate` need. They may change.

    >>> sensors, walk = ju.Box([0, 0], [8, 5]).grid([3, 2]), ju.Box([1, 1], [7, 4]).grid(8)
    >>> readings = np.linalg.norm(walk[:, None] - sensors, axis=2) + 0.5
    >>> ju.calibrate("toa", sensors, walk, readings).locate(readings[0]).round(3)
    array([[1., 1.]])
    """

    model: Model
    growth: float
    reference_range: float
    offset: np.ndarray
    slope: float
    sigma: float
    error: float
    raw_error: float
    scale: float
    scale_uncertainty: float
    method: str
    errors: dict[str, float]
    names: tuple[str, ...]
    notes: tuple[str, ...]
    rounds: int
    wild_fixes: int = 0
    period: float | None = None
    run_starts: np.ndarray | None = None
    run_offsets: np.ndarray | None = None
    held_out: HeldOut
    locator: Locator

    @property
    def deviations(self) -> np.ndarray:
        """Each sensor's in ``model``, at the reference range, ``(m,)``."""
        arrays = self.model.arrays
        return np.asarray(arrays["sigma"] if "sigma" in arrays else arrays["cov"].diagonal() ** 0.5)

    @property
    def clockwise(self) -> bool:
        """Whether the log's bearings run clockwise."""
        return self.locator.survey.law.clockwise

    def locate(
        self,
        readings: ArrayLike,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
    ) -> np.ndarray:
        """Fixes ``(t, n)`` from ``readings`` ``(t, m)``, with NaN for a round that hears too few.

        Give each known axis as one number, or one for each round. An axis that was known in the
        log may be left out if it never changed there. If the sensors are in latitude and longitude,
        so are the fixes, and ``z`` is an altitude.
        """
        survey = self.locator.survey
        values = check_readings(readings, len(survey.sensors))
        values[np.isin(values, survey.placeholders)] = np.nan
        n, frame = survey.sensors.shape[1], survey.frame
        if frame and (x is not None or y is not None or {0, 1} - {*survey.free}):
            raise ValueError("in latitude and longitude, only the altitude z can be known")
        logged = frame.geodetic(survey.positions) if frame else survey.positions
        known = np.zeros((len(values), n))
        free = []
        if z is not None and n == 2:
            raise ValueError("the sensors are in 2-D, so there is no z: leave it out")
        for axis, (name, given) in enumerate(zip(AXES[:n], (x, y, z), strict=False)):
            if given is None and axis in survey.free:
                free.append(axis)
                continue
            if given is None and np.ptp(logged[:, axis]) > 0.01:
                raise ValueError(f"{name} was known in the log, and it changed there: give {name}")
            own = logged[0, axis] if given is None else checks.finite_array(name, given)
            if np.shape(own) not in ((), (1,), (len(values),)):
                raise ValueError(
                    f"{name} must be one number, or one for each of {len(values)} rounds"
                )
            known[:, axis] = own
        if not free:
            raise ValueError("every axis is known, so nothing is left to estimate")
        locator = self.locator._replace(survey=survey._replace(free=tuple(free)))
        with serial_blas:
            return (locator.on_globe if frame else locator.locate)(values, known)

    def _facts(self) -> list[list[str]]:
        unit = self.model.unit
        slope = number(self.slope, 5)
        use = (
            "range = reading - offset"
            if self.slope == 1
            else f"range = (reading - offset) / {slope}"
        )
        use = f"reading = offset - 10 * {slope} * log10(range)" if unit == "dB" else use
        use = "bearing = reading - offset" if unit == "rad" else use
        size, unit = self.locator.survey.law.traits.printed_unit
        pooled = f"one deviation of {about(size * self.sigma)} {unit}"
        if self.growth:
            pooled += f" at {self.reference_range:g} m, growing as range^{self.growth:.2f}"
        scaled = (
            f"the fitted deviations were multiplied by {self.scale:.2f} ± "
            f"{self.scale_uncertainty:.2f}, so that evaluate predicts the held-out error. This was "
            "measured on this layout only"
        )
        return [
            ["firmware", f"enter the offsets, so that {use}"],
            ["new sensors", f"{pooled}, if they are calibrated too"],
            ["scale", scaled],
            *(["note", note] for note in self.notes),
        ]

    def _tables(self) -> list[Table]:
        blocks = "points" if self.held_out.survey.by_point else "blocks of time"
        errors = f"{about(self.error)} m, and {about(self.raw_error)} m with no fit"
        cells = {x: "chosen: " * (x == self.method) + about(e) for x, e in self.errors.items()}
        models = [[x, cells[x], cells.get(f"{x}, robust", "")] for x in cells if "robust" not in x]
        size, unit = self.locator.survey.law.traits.printed_unit
        sensors = [
            [name, f"{offset:.3f}" if np.isfinite(offset) else "-", about(deviation)]
            for name, offset, deviation in zip(
                self.names, size * self.offset, size * self.deviations, strict=True
            )
        ]
        header = ["sensor", f"offset {unit}", f"deviation {unit}"]
        title = f"Real rms error on held-out {blocks}: {errors}"
        title += f", not counting {self.wild_fixes:,} wild fixes" * bool(self.wild_fixes)
        return [
            Table(title, ["model", "least squares m", "robust m"], models),
            Table(f"Fitted to {self.rounds:,} rounds", header, sensors),
            Table("", [], self._facts()),
        ]
