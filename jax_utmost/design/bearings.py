"""AOA in 3-D, whose information is not H'WH.

With independent sensors its best directions are those of W = diag(weights), and its optimum has
a closed form. With correlated sensors there is no bound, and the engine of `place` searches.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from jax_utmost.design import certificate, orientation, starts
from jax_utmost.design.local import LocalSolver, Runs, Trace
from jax_utmost.design.problem import Scenarios
from jax_utmost.design.search import Search
from jax_utmost.sensing import Sensing, Term

ADAM_STEPS, COLD_RATE, WARM_RATE = 100, 0.08, 0.04
# Of each round's starts, this many are refined.
REFINED = 2
# Short of the pole, so that a direction still holds its azimuth.
STEEPEST = np.pi / 2 - 1e-8


def searches(solver: LocalSolver, scenarios: Scenarios) -> Iterator[Search]:
    problem, plain = solver.problem, certificate.independent(scenarios.factor)
    if plain.any():
        flat = problem.free.sum() < len(problem.open_axes)
        yield Search(
            _RightAngles(problem, solver.options) if flat else solver, scenarios.only(plain)
        )
    if not plain.all():
        yield _CorrelatedSearch(_Descent(problem, solver.options), scenarios.only(~plain))


class _Untraced(LocalSolver):
    """A solver whose history is only its start and its result."""

    def trace(self, scenarios: Scenarios, owner: int, start: np.ndarray, cold: bool) -> Trace:
        return Trace(np.empty((0, *start.shape)), np.empty((0, 2)))

    def _runs(self, directions: np.ndarray, converged: np.ndarray, iterations: np.ndarray) -> Runs:
        count, m, n = directions.shape
        return Runs(
            self._feasible(directions),
            np.ones((count, m)),
            np.zeros((count, n, n)),
            converged,
            iterations,
        )


class _RightAngles(_Untraced):
    """Too few sensors to span space make H'WH singular. They are best at right angles."""

    def run(self, scenarios: Scenarios, owners: np.ndarray, starts: np.ndarray, cold: bool) -> Runs:
        free, axes = self.problem.free, self.problem.open_axes
        directions = starts.copy()
        directions[:, free] = (axes @ orientation.canonical(starts[:, free], axes).swapaxes(1, 2))[
            :, : free.sum()
        ]
        return self._runs(directions, np.ones(len(starts), bool), np.zeros(len(starts), np.int64))


class _Descent(_Untraced):
    """Descent on azimuths and elevations, with the ranges held in the whitener.

    An optimum often has a sensor straight up or down, where its azimuth still decides which of
    its two angles is which. Only in these coordinates is the value smooth there.
    """

    def run(self, scenarios: Scenarios, owners: np.ndarray, starts: np.ndarray, cold: bool) -> Runs:
        from jax_utmost.descent import adam, objective, refine

        problem, options = self.problem, self.options
        azimuths = np.arctan2(starts[..., 1] + 0.0, starts[..., 0] + 0.0)
        elevations = np.arctan2(starts[..., 2], np.hypot(starts[..., 0], starts[..., 1]))
        angles = np.stack([azimuths, np.clip(elevations, -STEEPEST, STEEPEST)], axis=-1)

        def boxed(chosen: Any) -> adam.Boxed:
            here = angles[chosen]
            corners = (here * [1, 0] + side * np.array([np.pi, STEEPEST]) for side in (-1, 1))
            return adam.Boxed(
                here, *(np.where(problem.free[:, None], corner, here) for corner in corners)
            )

        steps = min(ADAM_STEPS, options.max_iterations)
        converged, iterations = np.zeros(len(starts), bool), np.full(len(starts), steps)
        for owner in np.unique(owners):
            own = np.flatnonzero(owners == owner)
            sensing = Sensing(
                (Term(problem.model, False, False),), (scenarios.factor[owner],), (0, 1, 2)
            )
            goal = objective.Goal(
                sensing,
                problem.criterion,
                False,
                np.zeros((1, 2)),
                np.ones(1),
                problem.free,
                angles=True,
            )
            rates = np.full(len(own), COLD_RATE if cold else WARM_RATE)
            angles[own], scores = adam.descend(
                goal, boxed(own), rates, steps, options.device, options.threads
            )
            if options.max_iterations <= ADAM_STEPS:
                continue
            for run in own[
                np.argsort(scores, kind="stable")[: None if options.optima else REFINED]
            ]:
                refined = refine.refine(goal, boxed(run), options.device)
                angles[run], converged[run] = refined.sensors, refined.converged
                iterations[run] += refined.iterations
        return self._runs(objective.from_angles(angles), converged, iterations)


class _CorrelatedSearch(Search):
    def __init__(self, solver: LocalSolver, scenarios: Scenarios) -> None:
        super().__init__(solver, scenarios)
        self.lower[:], self.witness[:] = np.nan, np.nan
        self.open_axes = self.open_axes[:0]  # horizontal and vertical angles tie it to the frame

    def _closed_form(self) -> None:
        self.exact[:] = True

    def _adapt(self) -> None:
        everyone, seed = np.arange(len(self.size)), self.options.seed
        self.offer(everyone, starts.random(self.problem, seed, 128)[None], cold=True)
        for stream in range(1, 3 if self.problem.free.any() else 1):
            self.offer(
                everyone, starts.redrawn(self.problem, self.best.directions, seed, 32, stream)
            )
