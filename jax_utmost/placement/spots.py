"""The search among given spots on an open site, with equal sensors: that of a `Subset`."""

import functools

import numpy as np

from jax_utmost.common.threads import core_count
from jax_utmost.geometry.shapes import Spot
from jax_utmost.placement.candidates import MountSurface
from jax_utmost.placement.problem import (
    Attempt,
    Candidates,
    PlacementProblem,
    SearchOptions,
    own_count,
)
from jax_utmost.search.selection.choose import Chooser, Control, Task, is_possible
from jax_utmost.search.table import InformationTable

# The most spots times targets times sensors. Beyond that the annealer is quicker.
MOST_WORK = 5e6


class SpotSearch:
    def __init__(self, problem: PlacementProblem, options: SearchOptions) -> None:
        self.problem, self.options = problem, options

    @functools.cached_property
    def _free(self) -> Candidates:
        """The spots that may be used, each once, and not those of installed sensors."""
        limits, spots = self.problem.constraints, MountSurface(self.problem).grid(1.0)
        seats = limits.seats(*spots)
        taken = limits.seats(limits.installed, np.full(len(limits.installed), -1))
        return spots.only((seats == spots.mounts) & ~np.isin(seats, taken))

    def suits(self, attempt: Attempt) -> bool:
        problem, limits, count = self.problem, self.problem.constraints, attempt.sensors
        jumps = problem.objective.spare or problem.objective.coverage or attempt.usable
        return (
            all(isinstance(each, Spot) for each in limits.mounts)
            and problem.environment.sight.is_open
            and not (jumps or limits.tied or limits.min_spacing)
            and not own_count(problem.models, problem.environment)
            and problem.environment.min_in_view <= count
            and len(limits.mounts) * len(problem.targets) * count <= MOST_WORK
            and len(limits.installed) < count <= len(limits.installed) + len(self._free.points)
        )

    def _table(self, sensors: np.ndarray, count: int) -> InformationTable:
        problem, sensing = self.problem, self.problem.sensing(count)
        targets, k = problem.targets[problem.counted], len(sensing.free)
        paths = sensors.T[:, :, None] - targets.T[:, None]
        parts = sensing.rows(paths, np.ones(paths.shape[1:]))
        rows = np.concatenate(
            [x * root[0] for x, root in zip(parts, sensing.roots, strict=True)], 2
        )
        interest = np.tile(np.eye(k, sensing.unknowns), (len(targets), 1, 1))
        prior = np.asarray(np.zeros((0, k)) if sensing.prior is None else sensing.prior) @ interest
        objective = problem.objective
        weights = objective.weights[problem.counted]
        return InformationTable.of(
            rows, prior, interest, weights, objective.criterion, objective.worst, count
        )

    def run(self, attempt: Attempt) -> Candidates | None:
        (seed, effort, _, device, clock), count = self.options, attempt.sensors
        installed = self.problem.constraints.installed
        spots = Candidates(installed, np.full(len(installed), -1)).joined(self._free)
        table = self._table(spots.points, count)
        task = Task(count, np.arange(len(installed)), seed=seed, effort=effort * attempt.effort)
        if not is_possible(table, task):  # the scoring says why
            return spots.only(slice(count))
        control = Control(device, core_count(), lambda: clock.over, lambda: False, lambda _: None)
        chooser = Chooser(table, task._replace(bounded=False), control)
        try:
            return spots.only(chooser.run().members)
        except KeyboardInterrupt:
            if not len(chooser.levels):
                raise
            clock.stop.set()
            return spots.only(chooser.members[np.argmin(chooser.levels)])

    def spots(self) -> tuple[Candidates, float]:
        return self._free, 1.0
