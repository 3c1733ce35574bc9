"""One search of `place`, for so many sensors: smooth if the site is open, else by spots."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from jax_utmost.placement import bound
from jax_utmost.placement.brief import Brief, pooled_value
from jax_utmost.placement.building import Building
from jax_utmost.placement.clock import Clock
from jax_utmost.placement.layout import Layout
from jax_utmost.placement.population import WARM_RATES, Population
from jax_utmost.placement.seeds import from_solve
from jax_utmost.placement.spots import Ground, Spots
from jax_utmost.site.evaluate import accuracy_of
from jax_utmost.text.tables import number, percent, point

# An open site is searched smoothly up to so many sensors, mounts, and sensors squared times
# targets.
SMOOTH = 200, 64, 2e7
# Spots for the bound of an open site.
OPEN_SPOTS = 400


class Singular(ValueError):
    """No layout of this many sensors sees every target."""


class Crowded(ValueError):
    """No layout of this many sensors keeps the distances."""


def scored(brief: Brief, sensors: np.ndarray, mount: np.ndarray) -> Layout:
    accuracy, values = brief.judged(sensors)
    over = "worst" if brief.worst else "mean"
    value, lacking = (
        pooled_value(values, over, brief.weights),
        np.isposinf(values) & (brief.weights > 0),
    )
    error, served = brief.error(value, values, accuracy), 1 - float(brief.weights[lacking].sum())
    notes = (
        [f"The error is that which {percent(brief.coverage)} of the targets reach."]
        if brief.coverage
        else []
    )
    if brief.spare:
        notes.append(
            "The value and the error hold at each target after the loss of any one sensor."
        )
    if lacking.any():
        rest = ""
        if not lacking.all():
            others = pooled_value(np.where(lacking, np.nan, values), over, brief.weights)
            rest = f" Over the others the value is {number(others, 7)}."
        notes.append(
            f"{lacking.sum():,} targets are not served, such as "
            f"{point(brief.targets[lacking.argmax()].round(2))}.{rest}"
        )
    return Layout(
        sensors=sensors,
        value=value,
        error=error,
        served=max(served, 0.0),
        lower_bound=math.nan,
        gap=math.nan,
        bound_spots=sensors[:0],
        notes=tuple(notes),
        accuracy=accuracy,
        mount=np.where(mount < len(brief.mounts), mount, -1),
        mounts=tuple(brief.mounts),
        criterion=brief.criterion.name,
        over=over,
        error_by_count={len(sensors): error},
        before=None,
    )


class Search:
    def __init__(self, brief: Brief, seed: int, device: Any, clock: Clock) -> None:
        self.brief, self.seed, self.device, self.clock = brief, seed, device, clock
        self.building: Building | None = None

    def is_smooth(self, count: int) -> bool:
        brief, sizes = (
            self.brief,
            (count, len(self.brief.mounts), count**2 * len(self.brief.targets)),
        )
        if not brief.is_open or count > SMOOTH[0] or count < (brief.sight.min_in_view or 0):
            return False
        # The search by spots knows nothing of correlations.
        return (
            all(map(float.__le__, map(float, sizes), map(float, SMOOTH)))
            or not brief.sensing(count).independent
        )

    def best(
        self, count: int, effort: float, start: np.ndarray | None, patience: float = 1.0
    ) -> Layout:
        """The best layout of ``count`` sensors. ``start`` is a layout of any size to try too."""
        brief, smooth = self.brief, self.is_smooth(count)
        layout = (
            self._smoothly(count, effort, start)
            if smooth
            else self._by_spots(count, effort, start, patience)
        )
        if layout is None and (brief.spacing or brief.clearance):
            raise Crowded(
                f"no layout of {count} sensors was found that keeps min_spacing "
                f"{brief.spacing:g} m and "
                f"min_distance {brief.clearance:g} m: lower them, enlarge the mounts, or use "
                "fewer sensors"
            )
        if layout is None or not layout.served or (smooth and not np.isfinite(layout.value)):
            cure = (
                "add a sensor or a mount"
                if brief.is_open
                else "add sensors or mounts, or look at min_in_view, max_range and the obstacles"
            )
            raise Singular(f"every layout of {count} sensors that was found is singular: {cure}")
        return layout

    def _by_spots(self, count: int, effort: float, start: Any, patience: float) -> Layout | None:
        from scipy.spatial.distance import cdist

        brief, missed = self.brief, np.empty(0, int)
        # The search may see only a sample of the targets. Those that it then misses join it.
        for _ in range(3):
            if self.building is None or len(missed):
                self.building = Building(brief, self.seed, self.device, self.clock, missed)
            layout = scored(brief, *self.building.search(count, effort, start, patience))
            unseen = np.setdiff1d(
                np.flatnonzero(layout.accuracy.singular & (brief.weights > 0)), self.building.chosen
            )
            if not len(unseen) or (brief.coverage or 1) < 1 or self.clock.over:
                break
            missed, start, effort = (
                np.union1d(missed, unseen[:: 1 + len(unseen) // 3000]),
                layout.sensors,
                effort / 2,
            )
        apart = cdist(layout.sensors, layout.sensors) + np.diag(np.full(count, np.inf))
        return (
            layout if apart[len(brief.installed) :].min(initial=np.inf) >= brief.spacing else None
        )

    def _smoothly(self, count: int, effort: float, start: np.ndarray | None) -> Layout | None:
        population = Population(self.brief, count, self.seed, self.device)
        _refuse_singular(self.brief, population)
        others = from_solve(self.brief, population, self.seed)
        if start is not None:
            sensors, _ = population.draw(16)
            sensors[:, : len(start)] = (start - population.origin)[:count]
            sensors, mounts = population.settle(sensors)
            others.append((sensors[0], mounts[0]))
            population.admit(sensors, mounts, np.resize(WARM_RATES, len(sensors)))
        try:
            population.evolve(effort, self.clock)
            best = population.finish(others, self.clock)
        except KeyboardInterrupt:
            if not len(population.members.scores):
                raise
            self.clock.stop.set()
            best = population.finish([], self.clock)
        return None if best is None else scored(self.brief, *best)

    def bounded(self, layout: Layout) -> Layout:
        """With a bound, for independent noise and if there is time."""
        brief, count = self.brief, len(layout.sensors)
        if (
            not (brief.sensing(count).independent and np.isfinite(layout.value))
            or count == len(brief.installed)
            or self.clock.over
        ):
            return layout
        targets = np.count_nonzero(brief.weights)
        if self.building is None:
            ground = Ground(brief)
            spots, heard = ground.grid(ground.step_for(OPEN_SPOTS)), float(targets)
        else:
            spots = self.building.spots.only(slice(len(brief.installed), None))
            heard = self.building.gains.nnz / np.prod(self.building.gains.shape) * targets
        most = max(int(bound.PAIRS / heard), 50)
        spots = spots.only(np.random.default_rng(0).permutation(len(spots.points))[:most])
        spots = Spots(layout.sensors, layout.mount).joined(spots)
        try:
            size = bound.lower_bound(brief, count, spots, self.clock)
        except KeyboardInterrupt:
            self.clock.stop.set()
            return layout
        dim = brief.dim - len(layout.accuracy.known)
        gap = 1 - size / float(brief.criterion.size(layout.value, dim))
        lower = float(brief.criterion.value(size, dim))
        return dataclasses.replace(layout, lower_bound=lower, gap=gap, bound_spots=spots.points)


def _refuse_singular(brief: Brief, population: Population) -> None:
    """A target that no random layout sees is seen by none."""
    goal, blind = population.coarse, None
    layouts, mounts = population.draw(64)
    if len(brief.mounts) >= len(mounts[0]):
        # Mounts may be points, and two sensors on one would be a poor witness.
        distinct = np.argsort([-len(set(each)) for each in mounts], kind="stable")
        layouts = layouts[distinct]
    for sensors in layouts:
        accuracy = accuracy_of(goal.sensing, sensors, goal.targets)
        blind = accuracy.singular if blind is None else blind & accuracy.singular
        if not blind.any():
            return
    assert blind is not None
    first = int(np.argmax(blind))
    where = point(goal.targets[first] + population.origin)
    if accuracy.on_sensor[first]:
        raise ValueError(
            f"the target at {where} is on top of a sensor that cannot move: leave that target out"
        )
    raise Singular(
        f"{len(mounts[0])} sensors on these mounts can only give a singular layout: "
        f"from the target at {where}, "
        f"a direction such as {point(accuracy.unseen[first].round(3))} cannot be seen. "
        "Add sensors, "
        "add a mount off their plane or line, or mark that axis as known"
    )
