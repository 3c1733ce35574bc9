"""The discrete search: annealing over candidate spots."""

import numpy as np

from jax_utmost.placement.discrete.cooling import Cooling
from jax_utmost.placement.discrete.usable import UsableCooling
from jax_utmost.placement.discrete.visibility import VisibilityTable
from jax_utmost.placement.problem import Attempt, Candidates, PlacementProblem, SearchOptions


class DiscreteSearch:
    def __init__(self, problem: PlacementProblem, options: SearchOptions) -> None:
        self.problem, self.options = problem, options
        self.table: VisibilityTable | None = None

    def visibility(self) -> VisibilityTable:
        self.table = self.table or VisibilityTable(self.problem, self.options, np.empty(0, int))
        return self.table

    def run(self, attempt: Attempt) -> Candidates | None:
        problem = self.problem
        clock = self.options.clock
        missed = np.empty(0, int)
        # The search may see only a sample of the targets. Those that it then misses join it.
        for _ in range(3):
            if self.table is None or len(missed):
                self.table = VisibilityTable(problem, self.options, missed)
            cooling = (UsableCooling if attempt.usable else Cooling)(self.table, attempt)
            try:
                cooling.run(attempt.start)
            except KeyboardInterrupt:
                if not len(cooling.best[1].points):
                    raise
                clock.stop.set()
            found = cooling.best[1]
            unseen = np.setdiff1d(problem.counted, self.table.chosen)
            every = (
                attempt.enough == 1 if attempt.usable else (problem.objective.coverage or 1) == 1
            )
            if not len(unseen) or not every or cooling.best[0].missed or clock.over:
                break
            if not len(unseen := unseen[problem.accuracy(found.points).singular[unseen]]):
                break
            missed = np.union1d(missed, unseen[:: 1 + len(unseen) // 3000])
            attempt = attempt._replace(start=found.points, effort=attempt.effort / 2)
        limits = problem.constraints
        return (
            found if limits.is_spaced(found.points) and not limits.shares_a_spot(*found) else None
        )

    def spots(self) -> tuple[Candidates, float]:
        spots, gains = self.visibility().spots, self.visibility().gains
        return spots.only(spots.mounts >= 0), gains.nnz / np.prod(gains.shape)
