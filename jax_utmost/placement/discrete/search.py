"""The discrete search: annealing over candidate spots."""

import numpy as np

from jax_utmost.placement.discrete.cooling import Cooling
from jax_utmost.placement.discrete.visibility import VisibilityTable
from jax_utmost.placement.problem import Attempt, Candidates, PlacementProblem, SearchOptions


class DiscreteSearch:
    def __init__(self, problem: PlacementProblem, options: SearchOptions) -> None:
        self.problem, self.options = problem, options
        self.table: VisibilityTable | None = None

    def suits(self, count: int) -> bool:
        return True

    @property
    def servable(self) -> float:
        """The share of the targets that hear any spot, as far as it is known."""
        return self.table.servable if self.table else 1.0

    def run(self, attempt: Attempt) -> Candidates | None:
        problem, clock, missed = self.problem, self.options.clock, np.empty(0, int)
        # The search may see only a sample of the targets. Those that it then misses join it.
        for _ in range(3):
            if self.table is None or len(missed):
                self.table = VisibilityTable(problem, self.options, missed)
            cooling = Cooling(self.table, attempt)
            try:
                cooling.run(attempt.start)
            except KeyboardInterrupt:
                if not len(cooling.best[1].points):
                    raise
                clock.stop.set()
            found, unseen = cooling.best[1], np.setdiff1d(problem.counted, self.table.chosen)
            if not len(unseen) or (problem.objective.coverage or 1) < 1 or clock.over:
                break
            if not len(unseen := unseen[problem.accuracy(found.points).singular[unseen]]):
                break
            missed = np.union1d(missed, unseen[:: 1 + len(unseen) // 3000])
            attempt = attempt._replace(start=found.points, effort=attempt.effort / 2)
        return found if problem.constraints.is_spaced(found.points) else None

    def spots(self) -> tuple[Candidates, float]:
        assert self.table is not None
        spots, gains = self.table.spots, self.table.gains
        return spots.only(spots.mounts >= 0), gains.nnz / np.prod(gains.shape)
