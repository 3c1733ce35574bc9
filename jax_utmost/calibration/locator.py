"""Fixes from readings, by a fitted model."""

from typing import NamedTuple

import numpy as np

from jax_utmost.analysis.descent import PLAIN, Batch, Fit
from jax_utmost.analysis.estimator import Estimator
from jax_utmost.calibration.fitting import Parameters
from jax_utmost.calibration.laws import ranges_between
from jax_utmost.calibration.survey import Survey, within_a_turn
from jax_utmost.common.threads import core_count, in_threads
from jax_utmost.engine.devices import Device

# The scale of the Cauchy loss in deviations, which keeps 95 % of the efficiency.
ROBUST = 2.385
GRID_POINTS, CHUNK = 600, 512
# Fixes are sought this share of the site's sides beyond its outermost sensor, which is often on a
# wall, and this share beyond the log, which may end anywhere.
MARGINS = 0.03, 0.25
# A fix goes further only if that lowers its cost by so much, and up to so many site lengths.
CONVINCING, FURTHEST = 16.0, 3.0


class Locator(NamedTuple):
    survey: Survey  # for its sensors and its box
    fit: Parameters
    robust: bool
    device: Device

    def _estimators(self) -> list[Estimator]:
        """For the site and for far around it. They work about its middle, so that map coordinates
        lose no digits."""
        survey = self.survey
        (model,) = self.fit._replace(correlation=None).model(3).parts(3)
        sides = np.ptp(survey.box, axis=0)
        sensors = survey.sensors - survey.box.mean(axis=0)
        outermost = np.array([-sensors.min(axis=0), sensors.max(axis=0)]) >= 0.45 * sides
        near = np.where(outermost, *MARGINS) * sides + 0.005 * sides.max()
        signs = np.outer([-1, 1], np.isin(np.arange(len(sides)), survey.free))
        boxes = (signs * (sides / 2 + margin) for margin in (near, FURTHEST * sides.max()))
        offset = bool(survey.law.round_offsets)
        return [Estimator([model], sensors, x, self.device, GRID_POINTS, offset) for x in boxes]

    def _roots(self, heard: np.ndarray) -> np.ndarray | None:
        """For each round, the whitener of the correlation among the sensors that it hears."""
        m = heard.shape[1]
        correlation = self.fit.correlation
        if correlation is None and m > 16:
            return None
        if correlation is None:
            # A few sensors take the kernel of correlated noise, and save a compilation.
            return np.broadcast_to(np.eye(m)[..., None], (m, m, len(heard)))
        patterns, own = np.unique(heard, axis=0, return_inverse=True)
        matrices = np.where(patterns[:, None] & patterns[:, :, None], correlation, np.eye(m))
        return np.linalg.inv(np.linalg.cholesky(matrices))[own.ravel()].transpose(1, 2, 0)

    def locate(self, readings: np.ndarray, known: np.ndarray) -> np.ndarray:
        """``known`` ``(t, n)`` counts along the known axes. A round that hears too few gets NaN."""
        fit = self.fit
        survey = self.survey
        centre = self.survey.box.mean(axis=0)
        values = readings - fit.offset
        values = (within_a_turn(values, survey.period) if survey.period else values) / fit.slope
        values -= survey.law.shift(values)
        near, far = self._estimators()
        rows = np.flatnonzero(np.isfinite(values).sum(axis=1) >= survey.needed)
        scale = np.array(ROBUST if self.robust else PLAIN)
        positions = np.full(known.shape, np.nan)

        def solved(estimator: Estimator, own: np.ndarray, ranges: np.ndarray) -> Fit:
            heard = np.isfinite(values[own])
            gains = heard * abs(fit.slope * survey.law.gain()) / fit.deviations(ranges)
            measured = [each.T for each in survey.law.measures(np.where(heard, values[own], 0))]
            given = (known[own] - centre).T
            return estimator.locate(Batch([measured], [self._roots(heard)], gains.T, given, scale))

        def work(first: int) -> None:
            own = rows[first : first + CHUNK]
            ranges = np.full((len(own), len(survey.sensors)), fit.reference_range)
            found = solved(near, own, ranges)
            if fit.growth:
                # Deviations follow the first fix. Left free, they would reward a fix for being far.
                ranges = ranges_between(np.asarray(found.positions) + centre, survey.sensors)
                found = solved(near, own, ranges)
            positions[own] = found.positions + centre
            if len(out := np.flatnonzero(~found.converged & (found.cost > CONVINCING))):
                wide = solved(far, own[out], ranges[out])
                better = wide.converged & (
                    wide.cost < np.minimum(found.cost[out] - CONVINCING, found.cost[out] / 4)
                )
                positions[own[out[better]]] = wide.positions[better] + centre

        list(in_threads(work, range(0, len(rows), CHUNK), core_count()))
        return positions

    def on_globe(self, readings: np.ndarray, known: np.ndarray) -> np.ndarray:
        """As `locate`, in latitude, longitude and altitude.

        How far a known altitude lies below the frame's plane depends on the fix, so it is repeated.
        """
        frame, n = self.survey.frame, known.shape[1]
        assert frame is not None
        at_altitude = n == 3 and 2 not in self.survey.free
        local = np.tile(self.survey.positions.mean(axis=0), (len(known), 1))
        for _ in range(4 if at_altitude else 1):
            if at_altitude:
                local[:, 2] += known[:, 2] - frame.geodetic(local)[:, 2]
            fixes = self.locate(readings, local)
            local = np.where(np.isnan(fixes), local, fixes)
        found = frame.geodetic(local)
        if n == 2:
            # The plane leaves out the Earth's drop, so a fix is moved down onto the ground.
            found = frame.geodetic(np.c_[local, -found[:, 2]])
        elif at_altitude:
            found[:, 2] = known[:, 2]
        return np.where(np.isnan(fixes), np.nan, found[:, :n])
