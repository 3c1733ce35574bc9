"""The paper's maximum-likelihood estimator: a grid search, then Gauss-Newton, over many trials."""

from typing import NamedTuple

import numpy as np

from jax_utmost.analysis.ambiguity import Plane
from jax_utmost.engine.small import inverse_gram
from jax_utmost.models import Model

GRID_POINTS = 4000
GAUSS_NEWTON_STEPS = 100
# A fit has converged when its next step is this many standard deviations.
TOLERANCE = 1e-4

# For each model, and each of its channels, the readings (trials, m).
Readings = list[list[np.ndarray]]


class Fit(NamedTuple):
    positions: np.ndarray
    cost: np.ndarray
    converged: np.ndarray


class Estimator:
    """Searches the box from ``low`` to ``high``, which is flat along known axes."""

    def __init__(
        self,
        models: list[Model],
        roots: list[np.ndarray],
        sensors: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        plane: Plane,
    ) -> None:
        self.models, self.roots, self.sensors = models, roots, sensors
        self.low, self.high, self.plane = low, high, plane
        self.free = np.flatnonzero(high > low)
        side = round(GRID_POINTS ** (1 / len(self.free)))
        # Off centre, so that no point falls on a sensor or a plane of symmetry.
        ticks = (np.arange(side) + 0.4813) / side
        lines = [a + (b - a) * ticks if b > a else [a] for a, b in zip(low, high, strict=True)]
        self.grid = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(low))
        self.cell = np.linalg.norm(high - low) / side
        expected = self._whitened([each.measure(self.offsets(self.grid)) for each in models])
        self.middle = expected.mean(axis=0)
        expected = expected - self.middle
        self.template = np.column_stack([-2 * expected, np.vecdot(expected, expected)]).T.copy()

    def offsets(self, positions: np.ndarray) -> np.ndarray:
        """Sensors less positions ``(n, trials, m)``."""
        return self.sensors.T[:, None] - positions.T[:, :, None]

    def _whitened(self, readings: Readings) -> np.ndarray:
        parts = [
            part @ root.T for own, root in zip(readings, self.roots, strict=True) for part in own
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def _residuals(self, readings: Readings, positions: np.ndarray) -> np.ndarray:
        offsets = self.offsets(positions)
        return self._whitened(
            [m.misfit(own, offsets) for m, own in zip(self.models, readings, strict=True)]
        )

    def locate(self, readings: Readings) -> Fit:
        """The likeliest of three fits, as a coarse grid can rank two valleys wrongly.

        They start from the best grid point, the best one well away from it, and the first fit's
        mirror image in the sensors' plane.
        """
        seen = np.pad(self._whitened(readings) - self.middle, ((0, 0), (0, 1)), constant_values=1)
        first, second = np.empty((2, len(seen)), int)
        for top in range(0, len(seen), 64):
            rows = slice(top, top + 64)
            costs = seen[rows] @ self.template
            first[rows] = costs.argmin(axis=1)
            nearest, owner = np.unique(first[rows], return_inverse=True)
            apart = sum((line[nearest, None] - line) ** 2 for line in self.grid.T)
            np.putmask(costs, (apart < (2 * self.cell) ** 2)[owner], np.inf)
            second[rows] = costs.argmin(axis=1)
        with np.errstate(all="ignore"):
            best = self._descend(readings, self.grid[first])
            for start in (
                self.grid[second],
                np.clip(self.plane.reflect(best.positions), self.low, self.high),
            ):
                other = self._descend(readings, start)
                better = other.cost < best.cost - np.where(
                    other.converged > best.converged, -1e-6, 1e-6
                )
                for kept, new in zip(best, other, strict=True):
                    kept[better] = new[better]
        return best

    def _descend(self, readings: Readings, start: np.ndarray) -> Fit:
        """Gauss-Newton within the box. Each trial's step length follows a parabola of its cost."""
        positions, count = start.copy(), len(start)
        residuals = self._residuals(readings, positions)
        cost, length = np.vecdot(residuals, residuals), np.ones(count)
        converged, live = np.zeros(count, bool), np.arange(count)
        nudges = 1e-7 * self.cell * np.eye(start.shape[1])[self.free]
        for _ in range(GAUSS_NEWTON_STEPS):
            own = [[part[live] for part in channels] for channels in readings]
            here, r = positions[live], residuals[live]
            slopes = np.stack([self._residuals(own, here + nudge) - r for nudge in nudges], axis=1)
            gradient = np.vecdot(slopes, r[:, None])
            # A little damping carries a fit through places where the geometry is singular.
            damping = (
                1e-6
                * np.sqrt(np.vecdot(slopes, slopes).sum(axis=1))[:, None, None]
                * np.eye(len(nudges))
            )
            step = -np.vecdot(
                inverse_gram(np.concatenate([slopes, damping], axis=2).swapaxes(1, 2)),
                gradient[:, None],
            )
            gain = -np.vecdot(step, gradient)
            trial = np.clip(here + length[live, None] * (step @ nudges), self.low, self.high)
            new = self._residuals(own, trial)
            reached = np.vecdot(new, new)
            change, t = reached - cost[live], length[live]
            lower = change < 0
            moved = live[lower]
            positions[moved] = trial[lower]
            residuals[moved] = new[lower]
            cost[moved] = reached[lower]
            bend = np.maximum(change + 2 * t * gain, 1e-300)
            length[live] = np.fmin(np.fmax(np.fmin(t**2 * gain / bend, 3 * t), 0.1 * t), 4)
            still = np.where(lower, -change < TOLERANCE**2 / 100, t < 1e-9)
            done = (gain < TOLERANCE**2) | still
            converged[live[done]] = True
            live = live[~done]
            if not len(live):
                break
        edge = ((positions <= self.low) | (positions >= self.high))[:, self.free].any(axis=1)
        return Fit(
            positions,
            np.where(np.isfinite(cost), cost, np.inf),
            converged & ~edge & np.isfinite(cost),
        )
