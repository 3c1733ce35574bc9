"""Rounds of starts for a block of scenarios, on all threads."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import NamedTuple

import jax
import numpy as np

from jax_utmost.search.descender import Batch, Descender
from jax_utmost.search.runs import Ends
from jax_utmost.search.space import rows_of
from jax_utmost.search.variables import Coordinates

# Levels this close are one optimum.
SAME = 1e-5
# The rank of a run that does not meet the constraints is this, and the log of its excess.
_INFEASIBLE = 1e4

# From the numbers of some starts, and the row of each one's scenario.
Starts = Callable[[np.ndarray, np.ndarray], Coordinates]


class Schedule(NamedTuple):
    """The default search goes in rounds: random starts, and then changes of the best design."""

    rounds: int = 20
    random: int = 32  # in each round, and twice as many in the first
    changes: int = 64  # in each round
    zoomed: int = 16  # of the first round's changes, so many give way to `Space.zoomed` starts
    enough: int = 16  # it ends when so many random starts have reached the best value,
    patience: int = 3  # or if a quarter of those have, after so many rounds without a gain,
    long_patience: int = 8  # or else after so many
    gain: float = SAME  # the least fall in the level that counts as one
    # So many zoomed starts more are tried before a problem is called singular, or infeasible.
    if_singular: int = 4096
    if_infeasible: int = 64
    # The best design is moved by these shares of the variables' ranges, and descends again.
    nudges: tuple[float, ...] = 1e-2, -1e-3, 1e-6
    # If the first of those raises the level by more than this, or changes nothing, the limits are
    # far too wide. Parts of the design may then lie where they tell nothing, and have no slope.
    steep: float = 2.0


class Options(NamedTuple):
    seed: int
    is_over: Callable[[], bool]  # whether the time is up
    stop: threading.Event  # set once a search has been cut short
    advance: Callable[[int], None]  # is told of starts that have ended
    starts: int | None = None  # in place of the schedule's rounds
    init: Coordinates | None = None  # with a row for each scenario
    schedule: Schedule = Schedule()
    watch: Callable[[Ends, np.ndarray], None] = lambda *_: None  # is shown them, with their ranks


def ranks_of(ends: Ends) -> np.ndarray:
    """Lower is better. Of runs that tie, one that has converged and is strictly feasible leads."""
    with np.errstate(all="ignore"):
        ranks = np.where(ends.feasible, ends.level, _INFEASIBLE + np.log(ends.excess))
    ranks = ranks + SAME / 10 * (~ends.converged * 1.0 + (ends.excess > 0))
    return np.where(ends.level < np.inf, ranks, np.inf)


def is_feasible(ranks: np.ndarray) -> np.ndarray:
    return ranks < _INFEASIBLE / 2


class Best(NamedTuple):
    """A row for each scenario."""

    choice: Coordinates
    rank: np.ndarray
    number: np.ndarray  # of the run, among the starts
    converged: np.ndarray
    excess: np.ndarray

    @classmethod
    def before_any_run(cls, choice: Coordinates) -> Best:
        never, last = np.full(len(choice.x), np.inf), np.iinfo(int).max
        return cls(choice, never, np.full(len(never), last), never < 0, np.zeros_like(never))

    def offer(self, ends: Ends, rows: np.ndarray, numbers: np.ndarray) -> None:
        """The result is the same in whatever order the runs come."""
        ranks = ranks_of(ends)
        order = np.lexsort((numbers, ranks, rows))
        jobs = order[np.unique(rows[order], return_index=True)[1]]
        old = self.rank[rows[jobs]]
        earlier = (ranks[jobs] == old) & (numbers[jobs] < self.number[rows[jobs]])
        jobs = jobs[(ranks[jobs] < old) | earlier]
        self.take(rows[jobs], (ends.choice, ranks, numbers, ends.converged, ends.excess), jobs)

    def take(self, rows: np.ndarray, other: tuple[object, ...], own: np.ndarray) -> None:
        for whole, new in zip(jax.tree.leaves(self), jax.tree.leaves(other), strict=True):
            whole[rows] = new[own]


class MultiStart:
    """Each scenario gets the same starts, so its answer does not depend on the others."""

    def __init__(self, descender: Descender, options: Options, rows: range) -> None:
        self.descender, self.options, self.space = descender, options, descender.problem.space
        self.scenarios = np.asarray(rows)
        first = rows_of(self.space.draw([options.seed, 0], 1), np.zeros(len(rows), int))
        self.best = Best.before_any_run(
            first if options.init is None else rows_of(options.init, self.scenarios)
        )
        # A column for each start so far, with NaN where it has not been run.
        self.ranks = np.zeros((len(rows), 0))
        self.random = np.zeros(0, bool)
        self.finished = np.zeros(len(rows), bool)
        self.lock = threading.Lock()

    @property
    def reached(self) -> np.ndarray:
        return (self.ranks <= self.best.rank[:, None] + SAME) & (self.ranks < np.inf)

    def passes(self) -> Iterator[None]:
        """The search. It pauses after one start and after 16, for other blocks to catch up."""
        options, every = self.options, np.arange(len(self.scenarios))
        count = options.starts or 2 * options.schedule.random + (options.init is not None)
        if (init := options.init) is not None:
            self.play(every, 1, lambda _, rows: rows_of(init, self.scenarios[rows]))
            count -= 1
            yield
        several = len(every) < self.descender.problem.size
        drawn = self.space.draw([options.seed, 0], max(count, 1))
        for part in np.split(np.arange(count), [1, 16] if several else []):
            self._play_these(every, rows_of(drawn, part), random=True)
            if len(part) and part[-1] < count - 1:
                yield
        if options.starts is None:
            self._rounds(every)
        else:
            self._rescue(every)
            self.finish(every)

    def _rounds(self, going: np.ndarray) -> None:
        seed, schedule = self.options.seed, self.options.schedule
        idle, before = np.zeros(len(going), int), np.full(len(going), np.inf)
        if zoomed := self._zoomed_count:
            self._play_these(going, self._zoomed(zoomed))
        self._rescue(going)
        for stream in range(schedule.rounds):
            if stream:
                before = self.best.rank[going]
                self._play_these(going, self.space.draw([seed, stream], schedule.random), True)
            self._play_changes(going, schedule.changes - zoomed * (not stream), stream)
            gained = self.best.rank[going] < before - schedule.gain
            idle[going] = np.where(gained, 0, idle[going] + 1)
            hits = self.reached[going][:, self.random].sum(1)
            few = hits < schedule.enough // 4
            patience = np.where(few, schedule.long_patience, schedule.patience)
            goes_on = (hits < schedule.enough) & (idle[going] < patience)
            if not goes_on.all():
                self.finish(going[~goes_on])
            if not len(going := going[goes_on]):
                break
        self.finish(going)

    @property
    def _zoomed_count(self) -> int:
        has_limits = self.space.is_continuous and self.space.bounded.any()
        return self.options.schedule.zoomed if has_limits else 0

    def _zoomed(self, count: int) -> Coordinates:
        hints = np.concatenate(
            [x[:64].ravel() for x in jax.tree.leaves(self.descender.problem.points)]
        )
        return self.space.zoomed([self.options.seed, 2**16], count, hints)

    def _rescue(self, rows: np.ndarray) -> None:
        """For the scenarios that have no feasible design yet. These runs count as no starts."""
        schedule = self.options.schedule
        if is_feasible(self.best.rank[rows]).all() or not schedule.if_singular:
            return
        drawn = self._zoomed(schedule.if_singular)
        for part in np.split(np.arange(schedule.if_singular), [schedule.if_infeasible, 512]):
            ranks = self.best.rank[rows]
            rows = rows[ranks == np.inf if part[0] else ~is_feasible(ranks)]
            own = rows_of(drawn, part)
            self._improve(rows, len(part), lambda k, _, own=own: rows_of(own, k))  # type: ignore[misc]

    def finish(self, rows: np.ndarray) -> None:
        """A descent also stops at a saddle. From a little beside one, it goes on down."""
        schedule = self.options.schedule
        nudges = np.array(schedule.nudges)[:, None]
        rng = np.random.default_rng([self.options.seed, 2**17])
        moves = nudges * rng.uniform(-1, 1, (len(nudges), self.space.size))
        going = rows[(self.best.rank[rows] < np.inf) & self.space.is_continuous]

        def nudged(numbers: np.ndarray, rows: np.ndarray) -> Coordinates:
            return self.space.nudged(rows_of(self.best.choice, rows), moves[numbers])

        for turn in range(8):
            if not len(going):
                break
            before = self.best.rank[going]
            rise = self._improve(going, len(moves), nudged, warm=True) - before
            stranded = going[(rise > schedule.steep) | (abs(rise) < 1e-11)]
            if len(stranded) and self._zoomed_count:
                self._call_in(stranded, turn)
            going = going[self.best.rank[going] < before - SAME]
        self.finished[rows] = not self.options.stop.is_set()

    def _call_in(self, rows: np.ndarray, turn: int) -> None:
        """By zoomed starts, and by moving some rows of the best design beside its others."""
        count = self._zoomed_count
        if not turn:
            drawn = self._zoomed(count)
            self._improve(rows, count, lambda starts, _: rows_of(drawn, starts))
        changed = self.space.changes([self.options.seed, 2**18 + turn], 3 * count, all_near=True)
        best = self.best.choice
        self._improve(rows, 3 * count, lambda starts, rows: changed(starts, rows_of(best, rows)))

    def _improve(
        self, rows: np.ndarray, count: int, starts_of: Starts, warm: bool = False
    ) -> np.ndarray:
        """Runs that go on from each row's best start, whose end they become if they are better.

        Gives the level at which each row's first one opened.
        """
        best, found = self.best, Best.before_any_run(jax.tree.map(np.copy, self.best.choice))
        opening = np.full(len(best.rank), np.nan)

        def keep(ends: Ends, rows: np.ndarray, numbers: np.ndarray) -> None:
            found.offer(ends, rows, numbers)
            opening[rows[numbers == 0]] = ends.opening[numbers == 0]

        self._run(rows, count, starts_of, warm, keep)
        better = rows[found.rank[rows] < best.rank[rows] - SAME / 100]
        best.take(better, found._replace(number=best.number), better)
        self.ranks[better, best.number[better]] = best.rank[better]
        return np.asarray(opening[rows])

    def _play_these(self, rows: np.ndarray, drawn: Coordinates, random: bool = False) -> None:
        self.play(rows, len(drawn.x), lambda starts, _: rows_of(drawn, starts), random)

    def _play_changes(self, rows: np.ndarray, count: int, stream: int) -> None:
        """With many sensors few random starts find the best, but moving one or two often does."""
        changed = self.space.changes([self.options.seed, stream + 20], count)
        best = jax.tree.map(np.copy, self.best.choice)
        self.play(rows, count, lambda starts, rows: changed(starts, rows_of(best, rows)))

    def play(
        self,
        rows: np.ndarray,
        count: int,
        starts_of: Starts,
        random: bool = False,
        warm: bool = False,
    ) -> None:
        """``count`` more starts for these rows."""
        if self.options.stop.is_set():
            return
        first = len(self.random)
        self.ranks = np.pad(self.ranks, ((0, 0), (0, count)), constant_values=np.nan)
        self.random = np.append(self.random, np.full(count, random))

        def keep(ends: Ends, rows: np.ndarray, numbers: np.ndarray) -> None:
            self.ranks[rows, first + numbers] = ranks = ranks_of(ends)
            self.best.offer(ends, rows, first + numbers)
            self.options.watch(ends, ranks)
            self.options.advance(len(ranks))

        self._run(rows, count, starts_of, warm, keep)

    def _run(
        self,
        rows: np.ndarray,
        count: int,
        starts_of: Starts,
        warm: bool,
        keep: Callable[[Ends, np.ndarray, np.ndarray], None],
    ) -> None:
        """Each row gets one run before any gets another."""
        descender, options, total, taken = self.descender, self.options, count * len(rows), 0
        share = max(math.ceil(total / descender.threads), descender.tiling.tile)

        to_beat = np.where(is_feasible(self.best.rank), self.best.rank, np.inf)

        def stopped() -> bool:
            if descender.has_begun and options.is_over():
                options.stop.set()
            return options.stop.is_set()

        def take(most: int) -> Batch | None:
            nonlocal taken
            with self.lock:
                if taken == total or stopped():
                    return None
                jobs = np.arange(taken, taken := min(taken + min(most, share), total))
            starts, places = np.divmod(jobs, len(rows))
            own = rows[places]
            return Batch(jobs, starts_of(starts, own), self.scenarios[own], to_beat[own])

        def work() -> None:
            for jobs, ends in descender.ends(take, warm, stopped):
                starts, places = np.divmod(jobs, len(rows))
                with self.lock:
                    keep(ends, rows[places], starts)

        threads = min(descender.threads, math.ceil(total / share))
        # This thread only waits, so that Ctrl-C never cuts into the keeping of results.
        with futures.ThreadPoolExecutor(max(threads, 1)) as pool:
            try:
                for job in futures.as_completed(pool.submit(work) for _ in range(threads)):
                    job.result()
            except BaseException:
                options.stop.set()
                raise
