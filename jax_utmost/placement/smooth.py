"""The search of an open site, on which the value changes smoothly: that of `optimize`."""

import math
import threading
from typing import NamedTuple

import jax
import numpy as np

from jax_utmost.analysis.environment import Environment
from jax_utmost.analysis.evaluate import accuracy_of
from jax_utmost.analysis.scene import Scene
from jax_utmost.common.text import point
from jax_utmost.geometry.region import Region
from jax_utmost.placement.candidates import MountSurface
from jax_utmost.placement.mounted import Boxes, free_boxes
from jax_utmost.placement.problem import (
    Attempt,
    Candidates,
    PlacementProblem,
    SearchOptions,
    Singular,
)
from jax_utmost.placement.seeds import from_solve
from jax_utmost.placement.site import OpenSite
from jax_utmost.search.descender import Descender, work_of_run
from jax_utmost.search.multistart import MultiStart, Options, Schedule, is_feasible
from jax_utmost.search.runs import Ends
from jax_utmost.search.space import rows_of
from jax_utmost.search.variables import Coordinates


class Settings(NamedTuple):
    most_sensors: int = 200
    most_boxes: int = 64
    most_work: float = 2e7  # sensors squared times targets, if the noise is independent
    round_work: float = 4e10  # operations in a round of starts, of which there are
    round_starts: tuple[int, int] = 40, 192  # at least and at most so many
    finalists: int = 8  # layouts that go on from a sample of the targets to all
    bound_spots: int = 400


SETTINGS = Settings()
_ONLY_ROW = np.zeros(1, int)


class SmoothSearch:
    def __init__(self, problem: PlacementProblem, options: SearchOptions) -> None:
        self.problem, self.options = problem, options
        self.boxes = free_boxes(problem.constraints, SETTINGS.most_boxes)

    def suits(self, attempt: Attempt) -> bool:
        problem, count = self.problem, attempt.sensors
        jumps = problem.objective.spare or problem.objective.coverage or attempt.usable
        small = count**2 * len(problem.targets) <= SETTINGS.most_work
        return (
            problem.environment.sight.is_open
            # Among single positions there is no slope to descend.
            and bool(self.boxes and self.boxes.width)
            and not jumps
            and problem.environment.min_in_view <= count <= SETTINGS.most_sensors
            # With correlations the other search is slow, and its answers are coarser.
            and (small or not problem.sensing(count).independent)
        )

    def _search(
        self, site: OpenSite, sampled: bool, seen: list[tuple[Ends, np.ndarray]]
    ) -> MultiStart:
        seed, effort, device, _, clock = self.options
        problem = site.problem(sampled)
        starts = SETTINGS.round_work / work_of_run(problem, len(problem.weights))
        starts = 8 * round(np.clip(starts, *SETTINGS.round_starts) / 8)
        patience = math.ceil(8 * effort)
        schedule = Schedule(
            rounds=math.ceil(60 * effort) if not site.sensors.idle.all() else 1,
            random=8 * math.ceil(starts / 32),
            changes=8 * math.floor(3 * starts / 32),
            zoomed=0,
            enough=math.ceil(16 * effort),
            patience=math.ceil(patience / 2),
            long_patience=patience,
            gain=2e-4,
            if_singular=0,
            nudges=(1e-2, -1e-2),
        )

        def advance(_: int) -> None:
            done = sum(len(ranks) for _, ranks in seen)
            clock.report(site.count, done / (done + patience * starts / 2), None)

        options = Options(seed, lambda: clock.over, threading.Event(), advance)
        options = options._replace(schedule=schedule, watch=lambda *ends: seen.append(ends))
        return MultiStart(Descender(problem, device, None, False, race=True), options, range(1))

    def run(self, attempt: Attempt) -> Candidates | None:
        assert self.boxes is not None
        seed, clock = self.options.seed, self.options.clock
        site = OpenSite(self.problem, attempt.sensors, self.boxes, self.boxes.width)
        _refuse_singular(site)
        seen: list[tuple[Ends, np.ndarray]] = []
        search = self._search(site, True, seen)
        try:
            if attempt.start is not None:
                _descend_from(search, site.starts(np.array([attempt.start] * 8), seed))
            if (aligned := from_solve(site, self.options)) is not None:
                _descend_from(search, site.starts(aligned[None], seed))
            for _ in search.passes():
                pass
            if site.is_sampled:
                whole = self._search(site, False, [])
                _descend_from(whole, _finalists(search, seen))
                search = whole if is_feasible(whole.best.rank[0]) else search
        except KeyboardInterrupt:
            if not seen:
                raise
            clock.stop.set()
        return _best_layout(site, search)

    def polished(self, sensors: np.ndarray, boxes: Boxes) -> Candidates | None:
        """After one descent, in which each sensor keeps to its own box."""
        width = max(boxes.width, self.boxes.width if self.boxes else 1)
        site = OpenSite(self.problem, len(sensors), boxes, width, own=True)
        search = self._search(site, False, [])
        _descend_from(search, site.starts(sensors[None], 0))
        return _best_layout(site, search)

    def spots(self) -> tuple[Candidates, float]:
        surface = MountSurface(self.problem)
        return surface.grid(surface.step_for(SETTINGS.bound_spots)), 1.0


def _descend_from(search: MultiStart, starts: Coordinates) -> None:
    search.play(_ONLY_ROW, len(starts.x), lambda numbers, _: rows_of(starts, numbers), warm=True)


def _best_layout(site: OpenSite, search: MultiStart) -> Candidates | None:
    found = site.layout(jax.tree.map(lambda x: x[0], search.best.choice))
    return found if is_feasible(search.best.rank[0]) else None


def _finalists(search: MultiStart, seen: list[tuple[Ends, np.ndarray]]) -> Coordinates:
    """The best layouts of different values."""
    parts = [(search.best.choice, search.best.rank), *((x.choice, ranks) for x, ranks in seen)]
    choices, ranks = jax.tree.map(lambda *x: np.concatenate(x), *parts)
    order = np.lexsort((*choices.x.T, ranks))
    with np.errstate(invalid="ignore"):
        bins = np.floor((ranks[order] - ranks.min()) / search.options.schedule.gain)
    return rows_of(choices, order[np.unique(bins, return_index=True)[1][: SETTINGS.finalists]])


def _refuse_singular(site: OpenSite) -> None:
    """A target that no random layout sees is seen by none."""
    layouts, mounts = site.sensors.placed(site.sensors.draw(np.random.default_rng(0), 64))
    targets = site.targets[:: 1 + len(site.targets) // 1000]
    blind = np.ones(len(targets), bool)
    # Mounts may be points, and two sensors on one would be a poor witness.
    for index in np.argsort([-len(set(each)) for each in mounts], kind="stable"):
        sensors = layouts[index, : site.count] - site.origin
        scene = Scene(sensors, targets, Environment(), Region(sensors))
        accuracy = accuracy_of(scene, site.sensing, notes=False)
        if not (blind := blind & accuracy.singular).any():
            return
    first = int(np.argmax(blind))
    where = point(targets[first] + site.origin)
    if accuracy.on_sensor[first]:
        raise ValueError(
            f"the target at {where} is on top of a sensor that cannot move: leave that target out"
        )
    raise Singular(
        f"{site.count} sensors on these mounts can only give a singular layout: from the "
        f"target at {where}, a direction such as {point(accuracy.unseen[first].round(3))} cannot "
        "be seen. Add sensors, add a mount off their plane or line, or mark that axis as known"
    )
