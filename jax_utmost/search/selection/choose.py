"""The best subset of a table: rounds of exchanges, and a bound on what they could have missed."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_utmost.common.types import Tree
from jax_utmost.engine.devices import Device
from jax_utmost.search.descender import SIZES
from jax_utmost.search.multistart import SAME
from jax_utmost.search.selection.branching import branch
from jax_utmost.search.selection.exchange import Run
from jax_utmost.search.selection.exchanger import Exchanger, work_of_step
from jax_utmost.search.selection.pairs import improved_in_pairs
from jax_utmost.search.selection.relaxation import Limits, Relaxed, relax
from jax_utmost.search.table import InformationTable


class Settings(NamedTuple):
    """Work is in nanoseconds of one core, as it is estimated. The clock changes no result."""

    pool: int = 4096  # of more candidates, the starts take a pool of half so many
    random: int = 48  # starts in a round, a third of which the relaxation guides
    heated: int = 16  # and runs that anneal from the best subsets so far
    sweeps: int = 40  # over the members, while such a run is hot
    heats: tuple[float, float] = (
        0.03,
        0.4,
    )  # its temperature, as a share of the spread of the starts
    paired: int = 2  # the best subsets that exchanges in pairs finish, at a kink
    enough: int = 16  # the search ends when so many random starts have reached the best value,
    patience: int = 20  # or after so many rounds without a gain,
    work: float = 1e10  # or after this work
    branching: float = 2.5e9  # the work of branch and bound,
    share: float = 0.05  # which with given starts is at most this share of theirs,
    least: float = 5e7  # but not less than this
    gap: float = 1e-6  # to which the relaxation is solved


SETTINGS = Settings()


class Task(NamedTuple):
    members: int  # how many
    keep: np.ndarray
    repeats: bool = False
    starts: int | None = None
    init: np.ndarray | None = None  # (members,), with those to keep first
    seed: int = 0
    effort: float = 1.0  # multiplies the work
    bounded: bool = True  # whether a bound is wanted


class Control(NamedTuple):
    device: Device
    threads: int
    is_over: Callable[[], bool]  # whether the time is up
    stopped: Callable[[], bool]  # whether the search must end at once
    advance: Callable[[int], None]  # is told of starts that have ended


class Choice(NamedTuple):
    members: np.ndarray
    level: float
    bound: float  # NaN if there is none
    levels: np.ndarray  # at which the starts ended
    by_chance: int  # the random starts that reached the best
    finished: bool


def limits_of(table: InformationTable, task: Task) -> Limits:
    low = np.bincount(task.keep, minlength=table.size).astype(float)
    most = low + task.members - len(task.keep) if task.repeats else np.ones(table.size)
    return Limits(low, np.where(table.usable, most, low), task.members)


def is_possible(table: InformationTable, task: Task) -> bool:
    enough = limits_of(table, task).high.sum() >= task.members
    return bool(table.rounding < 1 and table.usable[task.keep].all() and enough)


def relaxed(table: InformationTable, task: Task, is_over: Callable[[], bool]) -> Relaxed:
    return relax(table, limits_of(table, task), lambda a, b: a - b < SETTINGS.gap or is_over())


class Chooser:
    def __init__(self, table: InformationTable, task: Task, control: Control) -> None:
        self.table, self.task, self.control = table, task, control
        self.limits, self.free = limits_of(table, task), task.members - len(task.keep)
        self.members, self.levels = np.zeros((0, task.members), int), np.zeros(0)
        self.random, self.cut, self.work = np.zeros(0, bool), False, 0.0
        self.root: Relaxed | None = None
        self.pool = np.arange(table.size)

    def _exchanger(self, table: InformationTable) -> Exchanger:
        task = self.task
        return Exchanger(table, task.members, len(task.keep), task.repeats, self.control.device)

    def _stopped(self) -> bool:
        """However short the time limit, the first starts get a moment."""
        begun = len(self.levels) or self.exchanger.seconds > SIZES.least
        stopped = self.exchanger.seconds > 0 and self.control.stopped()
        self.cut |= stopped or bool(begun and self.control.is_over())
        return self.cut

    def _is_over(self) -> bool:
        self.cut |= self.control.stopped() or self.control.is_over()
        return self.cut

    def _drawn(self, rng: np.random.Generator, count: int, odds: np.ndarray) -> np.ndarray:
        """Places in the pool, for those to keep and then for others by their ``odds``."""
        room = (self.limits.high - self.limits.low)[self.pool]
        odds = np.where(room > 0, odds + 1e-12, 0)
        if self.task.repeats:
            free = rng.choice(len(odds), (count, self.free), p=odds / odds.sum())
        else:
            with np.errstate(divide="ignore"):
                turns = rng.standard_exponential((count, len(odds))) / odds
            free = np.argpartition(turns, self.free - 1)[:, : self.free]
        kept = np.searchsorted(self.pool, self.task.keep)
        return np.hstack([np.tile(kept, (count, 1)), free])

    def _play(
        self, runs: Run, random: np.ndarray | bool, exchanger: Exchanger | None = None
    ) -> None:
        pool = np.arange(self.table.size) if exchanger else self.pool
        ends = (exchanger or self.exchanger)(runs, self.control.threads, self._stopped)
        # A run that was cut short counts only if there is no other.
        kept = np.asarray(ends.ended if ends.ended.any() or len(self.levels) else ends.steps > 0)
        self.members = np.vstack([self.members, pool[ends.members[kept]]])
        self.levels = np.append(self.levels, ends.level[kept])
        self.random = np.append(self.random, np.broadcast_to(random, kept.shape)[kept])
        self.work += self.step_work * float(ends.steps.sum())
        self.control.advance(int(kept.sum()))

    def _play_random(self, stream: int, count: int) -> None:
        rng, uniform = np.random.default_rng([self.task.seed, stream]), np.ones(len(self.pool))
        most = max(2**20 // len(self.pool), 16)
        for first in range(0, count, most):
            if not self._stopped():
                self._play(
                    self.exchanger.runs(self._drawn(rng, min(most, count - first), uniform)), True
                )

    def _leaders(self, count: int) -> np.ndarray:
        """The best subsets of different values."""
        order = np.argsort(self.levels, kind="stable")
        different = np.diff(self.levels[order], prepend=-np.inf) > SAME / 10
        return np.asarray(self.members[order[different][:count]])

    def _play_round(self, stream: int, share: float) -> None:
        """With a ``share`` of its usual work."""
        rng = np.random.default_rng([self.task.seed, stream])
        count = 16 if share < 0.3 else SETTINGS.random
        starts = self._drawn(rng, count, np.ones(len(self.pool)))
        guided = count // 3 if self.root else 0
        if self.root:
            starts[:guided] = self._drawn(
                rng, guided, (self.root.shares - self.limits.low)[self.pool] ** 2 + 1e-6
            )
        self._play(self.exchanger.runs(starts), np.arange(count) >= guided)
        easy = stream == 1 and self.by_chance >= SETTINGS.enough
        if easy or self._stopped() or not np.isfinite(self.levels).any():
            return
        leaders = np.searchsorted(self.pool, self._leaders(SETTINGS.heated // 2))
        runs = self.exchanger.runs(
            np.resize(leaders, (SETTINGS.heated, self.task.members)), exact=True
        )
        ended = self.levels[self.random & np.isfinite(self.levels)]
        spread = float(np.clip(np.ptp(np.quantile(ended, [0, 0.7])) if len(ended) else 0, 1e-3, 1))
        coolest, hottest = np.log(SETTINGS.heats)
        number = np.arange(SETTINGS.heated, dtype=np.int32)
        heated: Tree = {
            "stage": runs.stage - (number % 4 > 0).astype(np.int32) * int(self.table.worst),
            "heat": np.exp(rng.uniform(coolest, hottest, SETTINGS.heated)) * spread,
            "hot_steps": 0 * number + self.free * math.ceil(SETTINGS.sweeps * min(share, 1)),
            "seed": rng.integers(2**30, size=SETTINGS.heated, dtype=np.int32),
        }
        self._play(runs._replace(**heated), False)

    @property
    def by_chance(self) -> int:
        return int(np.sum(self.random & (self.levels <= self.levels.min(initial=np.inf) + SAME)))

    def _rounds(self) -> None:
        budget, idle = SETTINGS.work * self.task.effort, 0
        usual = (
            self.step_work * self.free * (5 * SETTINGS.random + SETTINGS.heated * SETTINGS.sweeps)
        )
        for stream in range(1, 1000):
            before = self.levels.min(initial=np.inf)
            self._play_round(stream, budget / usual / 4)
            idle = 0 if self.levels.min(initial=np.inf) < before - SAME else idle + 1
            proved = (
                self.root and self.levels.min(initial=np.inf) < self.root.certificate.bound + 1e-6
            )
            often = self.by_chance >= SETTINGS.enough and (idle or stream == 1)
            if self.cut or proved or often or idle >= SETTINGS.patience or self.work > budget:
                return

    def _in_pairs(self) -> None:
        table, task = self.table, self.task
        kinked = table.worst or not table.criterion.smooth
        if not kinked or table.links is not None or not np.isfinite(self.levels).any():
            return
        for leader in self._leaders(math.ceil(SETTINGS.paired * min(task.effort, 1))):
            members, level = improved_in_pairs(
                table, leader, len(task.keep), task.repeats, self._is_over
            )
            run = int(np.argmax((self.members == leader).all(axis=1)))
            if level < self.levels[run] - SAME / 100:
                self.members[run], self.levels[run] = members, level

    def _bound(self, work: float) -> float:
        """Branch and bound may find a better subset too, which takes the place of the best."""
        if self.root is None or not self.task.bounded:
            return np.nan
        if not len(self.levels):
            return self.root.certificate.bound
        best = int(np.argmin(self.levels))
        counts = np.bincount(self.members[best], minlength=self.table.size)
        level = float(self.table.level(self.table.information(counts)))
        found = branch(self.table, self.limits, self.root, level, work, self._is_over)
        if found.counts is not None and (self.task.init is None or self.task.starts != 1):
            others = np.repeat(
                np.arange(self.table.size), (found.counts - self.limits.low).astype(int)
            )
            self.members[best], self.levels[best] = np.append(self.task.keep, others), found.level
        return found.bound

    def _pool(self, root: Relaxed, needed: np.ndarray) -> np.ndarray:
        """The relaxation's favourites crowd in a few places, so half come from everywhere."""
        favour = root.certificate.worth + (root.shares > 1e-3) * 1e9
        others = np.random.default_rng(self.task.seed).permutation(
            np.flatnonzero(self.table.usable)
        )
        favour[others[: SETTINGS.pool // 4]] += 1e6
        favour[needed] = np.inf
        return np.sort(np.argsort(-favour)[: SETTINGS.pool // 2])

    def run(self) -> Choice:
        table, task = self.table, self.task
        if not self.free:
            level = float(table.level(table.information(self.limits.low)))
            bound = level if table.links is None else np.nan
            return Choice(task.keep, level, bound, np.array([level]), SETTINGS.enough, True)
        pooled = table.size > SETTINGS.pool and table.links is None and task.starts is None
        if not pooled:  # it compiles meanwhile
            self.exchanger = self._exchanger(table)
        if table.links is None and (task.bounded or task.starts is None):
            self.root = relaxed(table, task, self._is_over)
            self.cut = False  # the first starts run all the same
        given = np.zeros(0, int) if task.init is None else task.init
        if pooled and self.root:
            self.pool = self._pool(self.root, np.append(task.keep, given))
            self.exchanger = self._exchanger(table.only(self.pool))
        self.step_work = work_of_step(table.only(self.pool) if pooled else table, task.members)
        if len(given):
            self._play(self.exchanger.runs(np.searchsorted(self.pool, given)[None], True), False)
        if task.starts is None:
            self._rounds()
            self._in_pairs()
        else:
            self._play_random(0, task.starts - bool(len(given)))
        if pooled and not self._stopped():
            whole = self._exchanger(table)
            self._play(whole.runs(self._leaders(8), exact=True), False, whole)
        work = SETTINGS.branching * task.effort
        if task.starts is not None:
            work = max(min(SETTINGS.share * self.work, work), SETTINGS.least)
        bound = self._bound(work) + np.log1p(-table.rounding)
        if not len(self.levels):
            return Choice(np.resize(task.keep, task.members), np.nan, bound, self.levels, 0, False)
        best = int(np.argmin(self.levels))
        members = np.append(task.keep, np.sort(self.members[best, len(task.keep) :]))
        return Choice(members, self.levels[best], bound, self.levels, self.by_chance, not self.cut)
