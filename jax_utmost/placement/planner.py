"""Running the search that suits a problem, and finishing what it finds into a `Layout`."""

import dataclasses
import itertools

import numpy as np

from jax_utmost.geometry.walk import walk
from jax_utmost.models import General
from jax_utmost.placement import bound
from jax_utmost.placement.candidates import MountSurface
from jax_utmost.placement.discrete.correlated import CorrelatedCooling
from jax_utmost.placement.discrete.search import DiscreteSearch
from jax_utmost.placement.layout import Layout, noting, rank
from jax_utmost.placement.mirror import without_mirror
from jax_utmost.placement.mounted import Boxes
from jax_utmost.placement.problem import (
    Attempt,
    Candidates,
    Crowded,
    PlacementProblem,
    PlacementSearch,
    SearchOptions,
    Singular,
    own_count,
)
from jax_utmost.placement.scoring import scored
from jax_utmost.placement.smooth import SmoothSearch
from jax_utmost.placement.spots import SpotSearch

# The most pairs of a sensor and a target that are scored to part clumps.
SPREAD_WORK = 3e5
# The most sensors that descend again after a twist.
MOST_POLISHED = 32


def _instead(old: Layout, new: Layout) -> Layout:
    """With what was noted of the search."""
    notes = new.score.notes + old.notes[len(old.score.notes) :]
    errors = old.error_by_count | {len(new.sensors): new.error}
    return dataclasses.replace(new, notes=notes, error_by_count=errors, reached=old.reached)


class Planner:
    def __init__(self, problem: PlacementProblem, options: SearchOptions) -> None:
        self.problem = problem
        self.clock = options.clock
        self.searched = problem.without_idle_limits()
        self.discrete = DiscreteSearch(self.searched, options)
        self.smooth = SmoothSearch(self.searched, options)
        self.among_spots = SpotSearch(self.searched, options)

    def search(self, attempt: Attempt) -> PlacementSearch:
        if self.smooth.suits(attempt):
            return self.smooth
        return self.among_spots if self.among_spots.suits(attempt) else self.discrete

    def best(self, count: int, start: np.ndarray | None) -> Layout:
        """For the criterion if every target can be served, and else for the usable share. If that
        share is what is asked, only an open site is worth trying for the criterion first."""
        objective = self.problem.objective
        layout = None
        if not objective.for_share or self.search(Attempt(count)) is not self.discrete:
            layout = self.run(Attempt(count, start, patience=0.7, all_or_none=True))
            if self.clock.over or (
                layout.usable == 1 if objective.for_share else np.isfinite(layout.error)
            ):
                return layout
            start = layout.sensors
        usable = self.run(Attempt(count, start, usable=True))
        return min(usable, layout or usable, key=rank)

    def run(self, attempt: Attempt) -> Layout:
        count = attempt.sensors
        limits = self.problem.constraints
        search = self.search(attempt)
        found = search.run(attempt)
        if (
            found is None
            and limits.has_points
            and not limits.min_spacing
            and not limits.min_distance
        ):
            raise Crowded(
                f"{count} sensors are more than the spots that can be used: each takes only one. "
                "Add spots, or use fewer sensors"
            )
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
        if search is self.discrete and not layout.accuracy.sensing.independent:
            layout = self._with_true_covariance(layout, attempt)
        return (
            layout if self.clock.over else _instead(layout, without_mirror(layout, self._polished))
        )

    def _polished(self, sensors: np.ndarray, boxes: Boxes) -> Candidates | None:
        is_open = self.searched.environment.sight.is_open
        return (
            self.smooth.polished(sensors, boxes)
            if is_open and len(sensors) <= MOST_POLISHED
            else None
        )

    def _with_true_covariance(self, layout: Layout, attempt: Attempt) -> Layout:
        """The annealing knows only each sensor's own deviation."""
        if any(isinstance(each, General) for each in self.problem.models):
            return noting(layout, "Among walls, the search takes the sensors as independent.")
        if attempt.sensors == len(self.problem.constraints.installed) or self.clock.over:
            return layout
        sizes = self.problem.objective.sizes(layout.accuracy)
        typical = float(np.median(sizes[np.isfinite(sizes)]))
        cooling = CorrelatedCooling(self.discrete.visibility(), attempt)
        for found in cooling.run(Candidates(layout.sensors, layout.mount), typical):
            layout = min(layout, scored(self.problem, found), key=rank)
        return layout

    def spread(self, layout: Layout) -> Layout:
        """Part the sensors of clumps wherever that costs nothing."""
        problem = self.problem
        limits = self.problem.constraints
        sensors = layout.sensors
        trials = int(SPREAD_WORK // (len(problem.targets) * len(layout.sensors) + 2000))
        width = np.ptp(sensors, axis=0).max()
        for sensor in range(len(limits.installed), len(sensors)):
            others = np.delete(layout.sensors, sensor, axis=0)
            gap = np.linalg.norm(others - layout.sensors[sensor], axis=1).min(initial=np.inf)
            if gap > 0.02 * width or trials <= 0 or self.clock.over:
                continue
            # As good a place is most often across the targets, or in another corner.
            surface = MountSurface(problem)
            centre = problem.targets.mean(axis=0)
            signs = np.array(list(itertools.product((-1, 1), repeat=problem.dim)))
            images = centre + signs * (layout.sensors[sensor] - centre)
            mounts = np.array(
                [limits.tied[sensor]] if sensor in limits.tied else range(len(limits.mounts))
            )
            spots = surface.onto(
                Candidates(np.repeat(images, len(mounts), axis=0), np.tile(mounts, len(images)))
            )
            gaps = np.linalg.norm(spots.points[:, None] - others, axis=2).min(axis=1)
            near = np.linalg.norm(spots.points[:, None] - images, axis=2).min(axis=1) < 0.05 * width
            for index in np.flatnonzero(near & (gaps > max(2 * gap, limits.min_spacing, 1e-3)))[:4]:
                moved = Candidates(layout.sensors.copy(), layout.mount.copy())
                moved.points[sensor] = spots.points[index]
                moved.mounts[sensor] = spots.mounts[index]
                if limits.shares_a_spot(*moved):
                    continue
                trial = scored(problem, moved)
                trials = trials - 1
                if trial.usable >= layout.usable and np.all(
                    np.subtract(rank(trial), rank(layout)) <= 1e-7 * trial.usable_error
                ):
                    layout = _instead(layout, trial)
                    break
        return layout

    def in_order(self, layout: Layout) -> Layout:
        """With the free sensors in the order of a walk, if nothing tells them apart."""
        limits = self.problem.constraints
        fixed = len(self.problem.constraints.installed)
        if limits.tied or own_count(self.problem.models, self.problem.environment):
            return layout
        order = np.append(
            np.arange(fixed), fixed + walk(layout.sensors[fixed:], self.problem.environment.sight)
        )
        return _instead(
            layout, scored(self.problem, Candidates(layout.sensors, layout.mount).only(order))
        )

    def no_worse(self, layout: Layout, before: Layout) -> Layout:
        """Today's layout if it is better and allowed. If it is only better, a note says so."""
        if rank(before) >= rank(layout):
            return layout
        problem = self.problem
        today = before.sensors
        mounts = problem.constraints.mounts_of(
            today, problem.targets[problem.counted], problem.environment.sight
        )
        if len(today) != len(layout.sensors):
            return noting(layout, f"The current layout is better, with its {len(today)} sensors.")
        if mounts is None:
            return noting(
                layout,
                "The current layout is better, but it is not on the mounts or breaks a constraint.",
            )
        kept = scored(problem, Candidates(today, mounts))
        return noting(
            dataclasses.replace(kept, reached=layout.reached),
            "The search found nothing better, so this is the current layout.",
        )

    def bounded(self, layout: Layout) -> Layout:
        """With a bound, for independent noise and if there is time."""
        problem = self.problem
        count = len(layout.sensors)
        possible = problem.sensing(count).independent and np.isfinite(layout.value)
        if not possible or count == len(problem.constraints.installed) or self.clock.over:
            return layout
        spots, heard = self.search(Attempt(count)).spots()
        most = max(int(bound.PAIRS / (heard * len(problem.counted))), 50)
        spots = spots.only(np.random.default_rng(0).permutation(len(spots.points))[:most])
        spots = Candidates(layout.sensors, layout.mount).joined(spots)
        try:
            size = bound.lower_bound(self.searched, count, spots.points, self.clock)
        except KeyboardInterrupt:
            self.clock.stop.set()
            return layout
        criterion = problem.objective.criterion
        dim = len(layout.accuracy.sensing.free)
        gap = 1 - size / criterion.size(layout.value, dim)
        lower = float(criterion.value(size, dim))
        return dataclasses.replace(
            layout,
            lower_bound=lower,
            gap=np.nan if problem.objective.spare else float(gap),
            bound_spots=spots.points,
        )
