"""Running the search that suits a problem, and finishing what it finds into a `Layout`."""

import dataclasses

import numpy as np

from jax_utmost.placement import bound
from jax_utmost.placement.continuous.search import ContinuousSearch
from jax_utmost.placement.discrete.search import DiscreteSearch
from jax_utmost.placement.layout import Layout, noting, rank, scored
from jax_utmost.placement.problem import (
    Attempt,
    Candidates,
    Crowded,
    PlacementProblem,
    Search,
    SearchOptions,
    Singular,
)


class Planner:
    def __init__(self, problem: PlacementProblem, options: SearchOptions) -> None:
        self.problem, self.clock = problem, options.clock
        self.discrete = DiscreteSearch(problem, options)
        self.searches: list[Search] = [ContinuousSearch(problem, options), self.discrete]

    def search(self, count: int) -> Search:
        return next(each for each in self.searches if each.suits(count))

    def best(self, attempt: Attempt) -> Layout:
        count, limits = attempt.sensors, self.problem.constraints
        found = self.search(count).run(attempt)
        if found is None and (limits.min_spacing or limits.min_distance):
            raise Crowded(
                f"no layout of {count} sensors was found that keeps min_spacing "
                f"{limits.min_spacing:g} m and min_distance {limits.min_distance:g} m: lower them, "
                "enlarge the mounts, or use fewer sensors"
            )
        layout = found and scored(self.problem, found)
        if not (layout and layout.served):
            hidden = not self.problem.environment.sight.is_open
            raise Singular(
                f"every layout of {count} sensors that was found is singular: add sensors or mounts"
                + ", or look at min_in_view, max_range and the obstacles" * hidden
            )
        return layout

    def no_worse(self, layout: Layout, before: Layout) -> Layout:
        """Today's layout if it is better and allowed. If it is only better, a note says so."""
        if rank(before) >= rank(layout):
            return layout
        problem, today = self.problem, before.sensors
        mounts = problem.constraints.mounts_of(today, problem.targets[problem.counted])
        if len(today) != len(layout.sensors):
            return noting(layout, f"The current layout is better, with its {len(today)} sensors.")
        if mounts is None:
            return noting(
                layout,
                "The current layout is better, but it is not on the mounts or breaks a constraint.",
            )
        kept = scored(problem, Candidates(today, mounts))
        return noting(kept, "The search found nothing better, so this is the current layout.")

    def bounded(self, layout: Layout) -> Layout:
        """With a bound, for independent noise and if there is time."""
        problem, count = self.problem, len(layout.sensors)
        possible = problem.sensing(count).independent and np.isfinite(layout.value)
        if not possible or count == len(problem.constraints.installed) or self.clock.over:
            return layout
        spots, heard = self.search(count).spots()
        most = max(int(bound.PAIRS / (heard * len(problem.counted))), 50)
        spots = spots.only(np.random.default_rng(0).permutation(len(spots.points))[:most])
        spots = Candidates(layout.sensors, layout.mount).joined(spots)
        try:
            size = bound.lower_bound(problem, count, spots.points, self.clock)
        except KeyboardInterrupt:
            self.clock.stop.set()
            return layout
        criterion, dim = problem.objective.criterion, len(layout.accuracy.sensing.free)
        gap, lower = 1 - size / criterion.size(layout.value, dim), float(criterion.value(size, dim))
        return dataclasses.replace(
            layout, lower_bound=lower, gap=float(gap), bound_spots=spots.points
        )
