"""`optimize` for a design whose only variable is a `Subset` or `Shares`, a scenario at a time."""

from __future__ import annotations

import contextlib
from concurrent import futures
from typing import NamedTuple

import numpy as np

from jax_utmost.common.threads import core_count, serial_blas
from jax_utmost.engine.devices import Device
from jax_utmost.search.answer import Found
from jax_utmost.search.multistart import SAME, Options
from jax_utmost.search.problem import Problem
from jax_utmost.search.selection import choose
from jax_utmost.search.selection.choose import Choice, Chooser, Control, Task
from jax_utmost.search.selection.relaxation import Limits, relax
from jax_utmost.search.selection.structure import Structure
from jax_utmost.search.selection.tabulate import Tabulator
from jax_utmost.search.selection.tangent import terms_of
from jax_utmost.search.table import InformationTable
from jax_utmost.search.variables import Subset


class Settings(NamedTuple):
    in_batch: float = 0.1  # a scenario of a batch gets this share of the work of a lone problem
    first_starts: int = 8  # that each gets before any gets its whole search
    gaps: tuple[float, float] = 2e-8, 3e-7  # to which shares are solved, if smooth and if not


SETTINGS = Settings()


class Selection:
    def __init__(self, problem: Problem, structure: Structure, device: Device) -> None:
        self.problem, self.device = problem, device
        self.tabulator = Tabulator(problem, structure, device)
        self.variable = self.tabulator.variable
        self.left_out: dict[int, np.ndarray] = {}  # by scenario, the candidates that are not usable

    def _task(self, options: Options, row: int) -> Task:
        subset, init = self.variable, options.init
        assert isinstance(subset, Subset)
        first = None if init is None else subset.indices(*self.problem.space.split(init))[row]
        effort = 1.0 if self.problem.scenarios is None else SETTINGS.in_batch
        return Task(
            subset.count, subset.keep, subset.repeats, options.starts, first, options.seed, effort
        )

    def fill_bounds(self, found: np.ndarray, options: Options) -> None:
        """With each scenario's relaxation, which holds whatever the constraints."""
        with serial_blas, contextlib.suppress(KeyboardInterrupt):
            for row in range(len(found)):
                if row and (options.stop.is_set() or options.is_over()):
                    break
                table, task = self.tabulator(row), self._task(options, row)
                if table.links is None and choose.is_possible(table, task):
                    bound = choose.relaxed(table, task, options.is_over).certificate.bound
                    found[row] = bound + np.log1p(-table.rounding)

    def _one(self, options: Options, row: int, threads: int, briefly: bool) -> Choice:
        table = self.tabulator(row)
        if table.usable.any() and not table.usable.all():
            self.left_out[row] = np.flatnonzero(~table.usable)
        if not isinstance(self.variable, Subset):
            return _shares(table, options)
        task = self._task(options, row)
        if not choose.is_possible(table, task):
            # Any subset will show why, and those that are not usable come last.
            others = np.setdiff1d(np.arange(table.size), task.keep)
            others = (
                others[np.argsort(~table.usable[others], kind="stable")]
                if len(others)
                else task.keep
            )
            members = np.append(task.keep, np.resize(others, task.members - len(task.keep)))
            return Choice(members, np.inf, np.nan, np.array([np.inf]), 0, True)
        if briefly:
            task = task._replace(starts=SETTINGS.first_starts, bounded=False)
        advance = (lambda _: None) if briefly else options.advance
        control = Control(self.device, threads, options.is_over, options.stop.is_set, advance)
        found = Chooser(table, task, control).run()
        return found._replace(finished=found.finished and not briefly)

    def run(self, options: Options, kept: int) -> tuple[Found, bool]:
        """With the values of at most so many starts each. Also whether Ctrl-C has ended it."""
        size, chosen, interrupted = self.problem.size, dict[int, Choice](), False
        threads = (
            min(self.problem.traced.threads, size)
            if self.device.platform == "cpu"
            else min(4, size)
        )
        inner = core_count() if size == 1 else 1
        long = (
            isinstance(self.variable, Subset)
            and (options.starts or np.inf) > 2 * SETTINGS.first_starts
        )

        def work(row: int, briefly: bool) -> None:
            if not (options.stop.is_set() or (chosen and options.is_over())):
                found, old = self._one(options, row, inner, briefly), chosen.get(row)
                if len(found.levels) and (
                    found.finished or not old or found.level <= old.level + SAME
                ):
                    chosen[row] = found

        # This thread only waits, so that Ctrl-C never cuts into the keeping of results.
        with serial_blas, futures.ThreadPoolExecutor(threads) as pool:
            try:
                for briefly in (True, False) if long and size > threads else (False,):
                    list(pool.map(work, range(size), [briefly] * size))
            except BaseException as error:
                options.stop.set()
                pool.shutdown(cancel_futures=True)
                if not (chosen and isinstance(error, KeyboardInterrupt)):
                    raise
                interrupted = True
        return self._found([chosen.get(row) for row in range(size)], options, kept), interrupted

    def _found(self, choices: list[Choice | None], options: Options, kept: int) -> Found:
        space, variable = self.problem.space, self.variable
        (drawn,) = space.split(space.draw([0], 1))
        spare = variable.indices(drawn)[0] if isinstance(variable, Subset) else drawn.x.ravel()
        every = [each or Choice(spare, np.nan, np.nan, np.zeros(0), 0, False) for each in choices]
        members = np.array([each.members for each in every])
        levels = np.full((len(every), min(max(len(each.levels) for each in every), kept)), np.nan)
        for row, each in zip(levels, every, strict=True):
            row[: len(each.levels)] = each.levels[: len(row)]
        level, bound = np.array([(each.level, each.bound) for each in every]).T
        if isinstance(variable, Subset):
            best, converged = (
                space.joined([variable.of_indices(members)], len(every)),
                level < np.inf,
            )
        else:
            best, converged = space.draw([0], len(every))._replace(x=members), level - bound < 1e-4
        rare = np.array([each.by_chance < choose.SETTINGS.enough // 4 for each in every])
        return Found(
            best=best,
            valid=level < np.inf,
            feasible=np.ones(len(every), bool),
            excess=np.zeros(len(every)),
            converged=converged,
            finished=np.array([each.finished for each in every]),
            starts=np.array([len(each.levels) for each in every]),
            reached=np.array(
                [np.sum((x.levels <= x.level + SAME) & (x.level < np.inf)) for x in every]
            ),
            lucky=rare & ~(level - bound < 1e-6) & (options.starts is None),
            levels=levels,
            bound=bound,
        )


def _shares(table: InformationTable, options: Options) -> Choice:
    """As a choice whose members are the shares."""
    limits = Limits(np.zeros(table.size), np.full(table.size, 2.0), 1.0)
    if table.rounding >= 1 or not table.usable.all():
        return Choice(limits.even(), np.inf, np.nan, np.array([np.inf]), 0, True)

    def is_over() -> bool:
        return options.stop.is_set() or options.is_over()

    gap = SETTINGS.gaps[terms_of(table) > 1]
    found = relax(table, limits, lambda level, bound: level - bound < gap or is_over())
    shares, level, bound = found.shares, found.level, found.certificate.bound
    # An interior-point method leaves crumbs on every candidate.
    tidy = np.where(shares > 1e-5 * shares.max(), shares, 0)
    tidy /= tidy.sum()
    if (own := float(table.level(table.information(tidy)))) < level + gap:
        shares, level = tidy, own
    finished = level - bound < 1e-6 or not is_over()
    bound += np.log1p(-table.rounding)
    return Choice(shares, level, bound, np.array([level]), choose.SETTINGS.enough, finished)
