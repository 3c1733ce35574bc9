"""The kernel of the runs, fitted to a problem and a device, and the calls of it."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jax_utmost.common.types import Tree
from jax_utmost.engine import devices, programs, slow_paths, tiles, xla
from jax_utmost.engine.devices import Device
from jax_utmost.engine.kernels import Kernel
from jax_utmost.engine.tiles import Tiling
from jax_utmost.search import runs
from jax_utmost.search.objective import Shared
from jax_utmost.search.problem import Problem
from jax_utmost.search.runs import STAGES, Ends, Jobs
from jax_utmost.search.variables import Coordinates


class Sizes(NamedTuple):
    chunk: int = 700  # numbers in the Jacobians of a chunk of points, which then stay in the cache
    wide: int = 2**14  # a Jacobian of more numbers is work enough for one lane
    short: int = 12_000  # beyond so many operations in a step, fusing gains little
    long: float = 3e8  # a run of more operations may take a second, so it is made in slices
    seconds: float = 0.2  # a call should take about so long, as it cannot be interrupted
    least: float = 1.0  # the seconds that the first runs get


SIZES = Sizes()


class Batch(NamedTuple):
    """Runs to be made."""

    numbers: np.ndarray  # by which the caller knows them
    starts: Coordinates
    scenarios: np.ndarray  # the number of each one's
    to_beat: np.ndarray


def _entries(problem: Problem) -> int:
    return problem.unknowns * (problem.traced.readings + max(problem.unknowns, problem.interests))


def is_short(problem: Problem) -> bool:
    """Whether BFGS's update, the elimination at one point and the penalty are short to fuse."""
    elimination = 4 * problem.unknowns * _entries(problem)
    if problem.own_points or problem.tail:  # the points are then spelt out, from one chunk
        points = len(problem.weights)
        elimination *= points if points * _entries(problem) <= SIZES.chunk else SIZES.short
    return 2 * problem.space.size**2 + elimination + 60 * problem.traced.constraints <= SIZES.short


def work_of_run(problem: Problem, points: int) -> float:
    """About how many operations a run takes."""
    space = problem.space
    step = points * problem.unknowns * (problem.traced.work + 4 * _entries(problem))
    step *= space.size if problem.traced.forward else 1
    steps = (20 + 5 * space.size) * (1 if STAGES.first(problem) else 4)
    steps += 3 * int(space.choices.sum()) * bool(space.subsets)
    return steps * (step + 4 * space.size**2)


def layout(problem: Problem, platform: str, memory: float) -> tuple[Shared, Tiling]:
    """The chunks of points, and the lanes and jobs of a call, within ``memory`` bytes."""
    *_, choice, scenario = problem.example
    entries = _entries(problem)
    given = sum(each.nbytes for each in jax.tree.leaves((choice, scenario)))
    given += sum(each[0].nbytes for each in jax.tree.leaves(problem.own_points))
    if platform == "cpu":
        jobs = 8 * int(np.clip(2**20 // given, 1, 256))
        tile = 1 if entries > SIZES.wide else 8
        return Shared.of(problem, max(SIZES.chunk // entries, 1)), Tiling(tile, jobs, jobs, 1)
    shared = Shared.of(problem, max(16 * SIZES.chunk // entries, 1))
    lane = 4 * given + 32 * problem.space.size**2 + 256 * entries * shared.weights.shape[1]
    room = min(tiles.MOST_BYTES, tiles.MEMORY_SHARE * memory) // lane
    tile = 2 ** (int(np.clip(room, 1, 2048)).bit_length() - 1)
    return shared, Tiling(tile, 4 * tile, 4 * tile, 8)


class Descender:
    """``fused`` is as the user gives it, and ``large`` as for a `Kernel`.

    In a ``race``, a run gives up when it will not beat the best so far, and so ends at no minimum.
    """

    def __init__(
        self, problem: Problem, device: Device, fused: bool | None, large: bool, race: bool = False
    ) -> None:
        self.problem, self.device, self.race = problem, device, race
        calls_python = programs.uses(problem.traced.programs[0], "pure_callback")
        self.fused = bool(fused or (is_short(problem) and not calls_python)) and slow_paths.fuses(
            fused, device, large
        )
        shared, self.tiling = layout(problem, device.platform, devices.memory_of(device))
        self.threads = problem.traced.threads if device.platform == "cpu" else 2
        self.sliced = work_of_run(problem, int(shared.counted)) > SIZES.long
        if self.sliced:
            self.tiling = self.tiling._replace(jobs=self.tiling.tile)
        self.jobs_in_call = min(4 * self.tiling.tile, self.tiling.jobs)
        self.seconds = 0.0  # that its calls have taken
        self.has_ends = False
        self.chunks_of = shared.chunks_of
        points = shared.weights.shape, problem.room or int(shared.counted), bool(problem.own_points)
        pooling = problem.worst, problem.tail
        self.kernel = Kernel(
            device,
            runs.resume if self.sliced else runs.descend,
            problem,
            self.tiling,
            key=(problem.traced.key, problem.criterion, pooling, points, self.tiling, race),
            fused=self.fused,
            large=large,
        )
        first = np.zeros(1, int)
        jobs = self._jobs(Batch(first, problem.space.draw([0], 1), first, np.zeros(1)), warm=False)
        with devices.working_on(device):
            self.shared = jax.device_put(shared, device)
            self.kernel.ahead(self.shared, jobs, *self._blank(jobs))

    def _jobs(self, batch: Batch, warm: bool) -> Jobs:
        rows = np.minimum(np.arange(self.tiling.jobs), len(batch.numbers) - 1)
        own, points = _rows(
            (self.problem.scenarios, self.problem.own_points), batch.scenarios[rows]
        )
        stage: Tree = np.int32(STAGES.first(self.problem, warm))
        used: Tree = np.int32(len(batch.numbers))
        to_beat: Tree = batch.to_beat[rows] if self.race else None
        return Jobs(
            _rows(batch.starts, rows), own, to_beat, stage, used, points and self.chunks_of(points)
        )

    def _blank(self, jobs: Jobs) -> tuple[Tree, ...]:
        """What the first slice is given besides: no paused runs, and one step to take."""
        if not self.sliced:
            return ()
        with devices.working_on(self.device), xla.plain_settings():
            shapes = jax.eval_shape(functools.partial(runs.begun, self.problem), jobs)
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes), np.int32(1)

    def _timed(self, *arguments: object) -> tuple[Tree, float]:
        """The kernel's results, and how many times their work would fit in a call."""
        with devices.working_on(self.device):
            self.kernel.wait(self.shared, *arguments)
            began = time.monotonic()
            found = jax.tree.map(np.asarray, self.kernel(self.shared, *arguments))
        seconds = time.monotonic() - began + 1e-4
        self.seconds += seconds
        return found, SIZES.seconds / seconds

    @property
    def has_begun(self) -> bool:
        """Whether it has done the least that is worth returning, however short the time limit."""
        return self.has_ends or self.seconds > SIZES.least

    def ends(
        self, take: Callable[[int], Batch | None], warm: bool, stopped: Callable[[], bool]
    ) -> Iterator[tuple[np.ndarray, Ends]]:
        """The numbers and the ends of runs. ``take`` gives at most so many more to be made.

        Once ``stopped``, those that are under way end where they are.
        """
        if self.sliced:
            yield from self._in_slices(take, warm, stopped)
            return
        while batch := take(self.jobs_in_call):
            count = len(batch.numbers)
            ends, fitting = self._timed(self._jobs(batch, warm))
            self.jobs_in_call = int(np.clip(count * fitting, self.tiling.tile, self.tiling.jobs))
            self.has_ends = True
            yield batch.numbers, jax.tree.map(lambda x, count=count: x[:count], ends)

    def _in_slices(
        self, take: Callable[[int], Batch | None], warm: bool, stopped: Callable[[], bool]
    ) -> Iterator[tuple[np.ndarray, Ends]]:
        """A run is paused with all its state, so the lengths of the slices change no result."""
        if not (batch := take(self.tiling.jobs)):
            return
        paused, steps = self._blank(self._jobs(batch, warm))
        while batch and len(batch.numbers):
            (ends, paused), fitting = self._timed(self._jobs(batch, warm), paused, steps)
            steps = np.int32(np.clip(steps * min(fitting, 8), 1, 2**20))
            done = paused.done[: len(batch.numbers)].copy()
            # A run that has just fled has left the design to which its level belongs.
            ends = ends._replace(
                level=np.where(paused.descent.fresh & ~paused.done, np.inf, ends.level)
            )
            over = done | (not done.all() and stopped())
            if over.any():
                self.has_ends = True
                yield batch.numbers[over], _rows(ends, np.flatnonzero(over))
                going = np.flatnonzero(~over)
                rows = np.append(going, np.full(self.tiling.jobs - len(going), np.argmax(over)))
                paused, batch = _rows(paused, rows), _rows(batch, going)
                if more := take(self.tiling.jobs - len(going)):
                    batch = jax.tree.map(lambda *x: np.concatenate(x), batch, more)


def _rows(tree: Tree, rows: np.ndarray) -> Tree:
    return jax.tree.map(lambda x: x[rows], tree)
