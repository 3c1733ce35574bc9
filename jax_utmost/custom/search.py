"""The host's part in `optimize`: rounds of starts for a block of scenarios, on all threads."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import NamedTuple

import jax
import numpy as np

from jax_utmost.custom import runs
from jax_utmost.custom.functions import differentiating
from jax_utmost.custom.objective import Shared
from jax_utmost.custom.problem import Problem
from jax_utmost.custom.runs import Ends
from jax_utmost.custom.variables import Coordinates
from jax_utmost.engine import devices, tiles
from jax_utmost.engine.devices import Device
from jax_utmost.engine.kernels import Kernel
from jax_utmost.engine.tiles import Tiling

# The default search goes in rounds. Each has random starts, twice as many in the first,
# and then changes of the best design.
ROUNDS, RANDOM, CHANGES = 20, 32, 64
# It ends when so many random starts have reached the best value,
ENOUGH = 16
# or when so many rounds have found nothing better: few if a quarter of those have, or else more.
PATIENCE, LONG_PATIENCE = 3, 8
# Levels this close are one optimum.
SAME = 1e-5
# Numbers in the Jacobians of one chunk of points. With eight lanes they stay in the cache.
CHUNK = 700
# With more operations than this in a step, fusing gains little and takes four times as long.
SHORT = 12_000
# A call should take about so many seconds, as it cannot be interrupted.
CALL_SECONDS = 0.2
# The rank of a run that does not meet the constraints is this, and the log of its violation.
_INFEASIBLE = 1e4


class Options(NamedTuple):
    starts: int | None
    init: Coordinates | None  # with a row for each scenario
    seed: int
    device: Device
    deadline: float
    stop: threading.Event  # set by Ctrl-C, or when the time is up
    advance: Callable[[int], None]


def _unknowns(problem: Problem) -> int:
    return sum(map(np.size, jax.tree.leaves(problem.example[1])))


def is_short(problem: Problem) -> bool:
    """Whether BFGS's update and the elimination at one point are short enough to fuse."""
    unknowns = _unknowns(problem)
    elimination = 4 * unknowns**2 * (problem.traced.readings + unknowns)
    return 2 * problem.space.size**2 + elimination <= SHORT


def _layout(problem: Problem, platform: str, memory: float) -> tuple[Shared, Tiling]:
    """The chunks of points, and the lanes and jobs of a call, within ``memory`` bytes."""
    *_, choice, scenario = problem.example
    unknowns = _unknowns(problem)
    entries = unknowns * (problem.traced.readings + unknowns)
    given = sum(each.nbytes for each in jax.tree.leaves((choice, scenario)))
    if platform == "cpu":
        jobs = 8 * int(np.clip(2**20 // given, 1, 256))
        return Shared.of(problem, max(CHUNK // entries, 1)), Tiling(8, jobs, jobs, 1)
    shared = Shared.of(problem, max(16 * CHUNK // entries, 1))
    lane = 4 * given + 32 * problem.space.size**2 + 256 * entries * shared.weights.shape[1]
    room = min(tiles.MOST_BYTES, tiles.MEMORY_SHARE * memory) // lane
    tile = 2 ** (int(np.clip(room, 1, 2048)).bit_length() - 1)
    return shared, Tiling(tile, 4 * tile, 4 * tile, 8)


class Descender:
    """The kernel of the runs, and what they share."""

    def __init__(self, problem: Problem, device: Device, fused: bool, large: bool) -> None:
        self.problem, self.device = problem, device
        shared, self.tiling = _layout(problem, device.platform, devices.memory_of(device))
        self.threads = problem.traced.threads if device.platform == "cpu" else 2
        self.jobs_in_call = 4 * self.tiling.tile
        self.has_run = False
        criterion = problem.criterion, problem.worst
        points = shared.weights.shape, int(np.count_nonzero(problem.weights)) * fused
        key = problem.traced.key, criterion, points, self.tiling
        self.kernel = Kernel(
            device, runs.descend, problem, self.tiling, key=key, fused=fused, large=large
        )
        with devices.working_on(device):
            self.shared = jax.device_put(shared, device)
        with differentiating(problem.titles):
            self.kernel.ahead(*self._arguments(problem.space.draw([0], 1), np.zeros(1, int)))

    def _arguments(self, starts: Coordinates, scenarios: np.ndarray) -> tuple[object, ...]:
        rows = np.minimum(np.arange(self.tiling.jobs), len(scenarios) - 1)
        own = jax.tree.map(lambda x: x[scenarios[rows]], self.problem.scenarios)
        return self.shared, jax.tree.map(lambda x: x[rows], starts), own, np.int32(len(scenarios))

    def __call__(self, starts: Coordinates, scenarios: np.ndarray) -> Ends:
        """The runs from ``starts``, each in the scenario of that number."""
        with devices.working_on(self.device):
            arguments = self._arguments(starts, scenarios)
            self.kernel.wait(*arguments)
            began = time.monotonic()
            running = self.kernel(*arguments)
            ends: Ends = jax.tree.map(lambda x: np.asarray(x)[: len(scenarios)], running)
        fitting = len(scenarios) * CALL_SECONDS / (time.monotonic() - began + 1e-4)
        self.jobs_in_call = int(np.clip(fitting, self.tiling.tile, self.tiling.jobs))
        self.has_run = True
        return ends


class MultiStart:
    """Each scenario gets the same starts, so its answer does not depend on the others."""

    def __init__(self, descender: Descender, options: Options, rows: range) -> None:
        self.descender, self.options, self.space = descender, options, descender.problem.space
        self.scenarios = np.asarray(rows)
        self.best = jax.tree.map(
            lambda x: np.repeat(x, len(rows), axis=0), self.space.draw([options.seed, 0], 1)
        )
        self.rank = np.full(len(rows), np.inf)
        self.number = np.full(len(rows), np.iinfo(int).max)  # of the best run, among the starts
        self.converged = np.zeros(len(rows), bool)
        # A column for each start so far, with NaN where it has not been run.
        self.ranks = np.zeros((len(rows), 0))
        self.random = np.zeros(0, bool)
        self.lock = threading.Lock()

    @property
    def reached(self) -> np.ndarray:
        return (self.ranks <= self.rank[:, None] + SAME) & (self.ranks < np.inf)

    @property
    def feasible(self) -> np.ndarray:
        return self.rank < _INFEASIBLE / 2

    @property
    def levels(self) -> np.ndarray:
        """Infinite for a start that ended singular, or outside the constraints."""
        return np.where(self.ranks > _INFEASIBLE / 2, np.inf, self.ranks)

    def run(self) -> None:
        options, every = self.options, np.arange(len(self.scenarios))
        if (init := options.init) is not None:
            self.best = jax.tree.map(lambda x: x[self.scenarios], init)
            self._play(every, 1, lambda _, rows: _rows(init, self.scenarios[rows]), random=False)
        if options.starts is not None:
            self._play_random(every, options.starts - (init is not None), 0)
            return
        going, idle = every, np.zeros(len(every), int)
        for stream in range(ROUNDS):
            before = self.rank[going]
            self._play_random(going, RANDOM * (1 if stream else 2), stream)
            self._play_changes(going, CHANGES, stream)
            idle[going] = np.where(self.rank[going] < before - SAME, 0, idle[going] + 1)
            hits = self.reached[going][:, self.random].sum(1)
            patience = np.where(hits >= ENOUGH // 4, PATIENCE, LONG_PATIENCE)
            going = going[(hits < ENOUGH) & (idle[going] < patience)]

    def _play_random(self, rows: np.ndarray, count: int, stream: int) -> None:
        if count and len(rows):
            drawn = self.space.draw([self.options.seed, stream], count)
            self._play(rows, count, lambda starts, _: _rows(drawn, starts), random=True)

    def _play_changes(self, rows: np.ndarray, count: int, stream: int) -> None:
        """With many sensors few random starts find the best, but moving one or two often does."""
        if not len(rows):
            return
        seed, best = [self.options.seed, stream + ROUNDS], jax.tree.map(np.copy, self.best)
        drawn, (masks, orders) = self.space.draw(seed, count), self.space.changes(seed, count)

        def changed(starts: np.ndarray, rows: np.ndarray) -> Coordinates:
            old, new, mask = _rows(best, rows), _rows(drawn, starts), _rows(masks, starts)
            unused = (new.picks[:, :, None] != old.picks[:, None]).all(axis=2)
            picks = np.where(mask.picks & unused, new.picks, old.picks)
            x = np.take_along_axis(old.x, orders[starts], axis=1)
            return Coordinates(np.where(mask.x, new.x, x), picks)

        self._play(rows, count, changed, random=False)

    def _play(
        self,
        rows: np.ndarray,
        count: int,
        starts_of: Callable[[np.ndarray, np.ndarray], Coordinates],
        random: bool,
    ) -> None:
        """``count`` starts for these rows. Each row gets one before any gets another."""
        descender, options, first = self.descender, self.options, len(self.random)
        if options.stop.is_set():
            return
        self.ranks = np.pad(self.ranks, ((0, 0), (0, count)), constant_values=np.nan)
        self.random = np.append(self.random, np.full(count, random))
        total, taken = count * len(rows), 0
        share = max(math.ceil(total / descender.threads), descender.tiling.tile)

        def work() -> None:
            nonlocal taken
            while not options.stop.is_set():
                with self.lock:
                    jobs = np.arange(taken, min(taken + min(descender.jobs_in_call, share), total))
                    taken += len(jobs)
                if not len(jobs):
                    return
                if descender.has_run and time.monotonic() > options.deadline:
                    options.stop.set()
                    return
                starts, places = np.divmod(jobs, len(rows))
                ends = descender(starts_of(starts, rows[places]), self.scenarios[rows[places]])
                with self.lock:
                    self._keep(ends, rows[places], first + starts)
                options.advance(len(jobs))

        # This thread only waits, so that Ctrl-C never cuts into the keeping of results.
        with futures.ThreadPoolExecutor(descender.threads) as pool:
            try:
                for job in futures.as_completed(
                    pool.submit(work) for _ in range(descender.threads)
                ):
                    job.result()
            except BaseException:
                options.stop.set()
                raise

    def _keep(self, ends: Ends, rows: np.ndarray, numbers: np.ndarray) -> None:
        """The result is the same in whatever order the runs come."""
        with np.errstate(all="ignore"):
            ranks = np.where(ends.violation == 0, ends.level, _INFEASIBLE + np.log(ends.violation))
        ranks = np.where(ends.level < np.inf, ranks, np.inf)
        self.ranks[rows, numbers] = ranks
        # Of runs that tie, one that has converged stands for them.
        ranks = ranks + np.where(ends.converged, 0, SAME / 10)
        order = np.lexsort((numbers, ranks, rows))
        jobs = order[np.unique(rows[order], return_index=True)[1]]
        old = self.rank[rows[jobs]]
        earlier = (ranks[jobs] == old) & (numbers[jobs] < self.number[rows[jobs]])
        jobs = jobs[(ranks[jobs] < old) | earlier]
        kept = self.rank, self.number, self.converged, *self.best
        found: list[np.ndarray] = [ranks, numbers, np.asarray(ends.converged), *ends.choice]
        for whole, new in zip(kept, found, strict=True):
            whole[rows[jobs]] = new[jobs]


def _rows(choices: Coordinates, rows: np.ndarray) -> Coordinates:
    return Coordinates(choices.x[rows], choices.picks[rows])
