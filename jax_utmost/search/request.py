"""A checked call of `optimize`, and the search that answers it."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jax_utmost.common import checks
from jax_utmost.common.types import Tree
from jax_utmost.engine.devices import Device
from jax_utmost.models import Model
from jax_utmost.models.custom import Custom
from jax_utmost.models.own_readings import MAX_READINGS, readings_of
from jax_utmost.models.user_functions import UserFunction, failures_named
from jax_utmost.search.answer import Answer, Found, answer_of
from jax_utmost.search.arguments import check_problem, check_scenarios, check_tail, check_where
from jax_utmost.search.descender import Descender
from jax_utmost.search.measures import measure_of
from jax_utmost.search.multistart import MultiStart, Options, is_feasible
from jax_utmost.search.problem import Problem
from jax_utmost.search.ranges import with_strays
from jax_utmost.search.report import Reporter
from jax_utmost.search.selection.select import Selection
from jax_utmost.search.selection.structure import Inseparable, structure_of
from jax_utmost.search.selection.tabulate import MOST_NUMBERS
from jax_utmost.search.space import Space
from jax_utmost.search.variables import AmongCandidates, Coordinates, Shares

MAX_STARTS = 100_000
# Work is large from so many starts in all. The default search takes about the second number.
LARGE, USUAL_STARTS = 2048, 128
# The most values of single starts that are held at once, and that a `Solution` keeps.
KEPT_VALUES = 2**23


class Effort(NamedTuple):
    """How a search is run."""

    device: Device
    fused: bool | None
    large: bool  # as for a `Kernel`
    advance: Callable[[int], None]  # is told of starts that have ended
    asked_to_stop: threading.Event | None = None  # as by Ctrl-C
    deadline: float = math.inf
    threads: int | None = None  # the most that it may take

    def is_over(self) -> bool:
        return time.monotonic() > self.deadline or bool(
            self.asked_to_stop and self.asked_to_stop.is_set()
        )


class Request(NamedTuple):
    problem: Problem
    starts: int | None
    init: Coordinates | None
    seed: int
    remarks: list[str]  # on the arguments

    @classmethod
    def of(
        cls,
        model: Custom | Model | Sequence[Model],
        design: Tree,
        unknowns: Tree,
        criterion: str | UserFunction = "A",
        over: str = "mean",
        weights: Tree = None,
        constraints: UserFunction | None = None,
        build: UserFunction | None = None,
        scenarios: Tree = None,
        starts: int | None = None,
        init: Tree = None,
        seed: int = 0,
        tail: float | None = None,
    ) -> "Request":
        space = Space(design)
        shares = [each for each in space.variables.values() if isinstance(each, Shares)]
        if shares and (len(space.variables) > 1 or constraints is not None or init is not None):
            raise ValueError(
                "Shares must be the design's only variable, and takes no constraints or init"
            )
        readings = readings_of(model, MOST_NUMBERS if shares else MAX_READINGS)
        for name, function in (("constraints", constraints), ("build", build)):
            if not (function is None or callable(function)):
                raise ValueError(f"{name} must be a function")
        scenarios = check_scenarios(scenarios)
        shared, own = check_where(readings, unknowns, weights, scenarios)
        worst = checks.one_of("over", over, ("mean", "worst")) == "worst"
        stated = Problem(
            readings,
            space,
            build,
            constraints,
            measure_of(criterion),
            worst,
            *shared,
            scenarios,
            tail=check_tail(tail, worst),
            own_points=own,
        )
        problem, remarks = check_problem(stated)
        if starts is not None:
            starts = checks.whole_number("starts", starts, 1, MAX_STARTS)
        if init is not None:
            init = space.choice_of(init, None if scenarios is None else problem.size)
        return cls(problem, starts, init, checks.whole_number("seed", seed, 0), remarks)

    def is_large(self, scenarios: int) -> bool:
        return scenarios * (self.starts or USUAL_STARTS) >= LARGE

    def answer(self, effort: Effort) -> Answer:
        with failures_named(self.problem.titles):
            return self._answer(effort)

    def _answer(self, effort: Effort) -> Answer:
        device, remarks = effort.device, self.remarks
        options = Options(
            self.seed, effort.is_over, threading.Event(), effort.advance, self.starts, self.init
        )
        problem = self.problem
        if effort.threads:
            threads = min(problem.traced.threads, effort.threads)
            problem = problem.but(traced=problem.traced._replace(threads=threads))
        problem, selection, why_not = _selection_for(problem, device)
        if selection and not problem.traced.constraints:
            reporter = Reporter(problem, device, False)
            found, interrupted = selection.run(options, max(KEPT_VALUES // problem.size, 1))
            remarks = _left_out(selection) + remarks
        else:
            descender = Descender(problem, device, effort.fused, effort.large)
            reporter = Reporter(problem, device, descender.fused)
            found, interrupted = _searched(descender, options)
            if selection:
                selection.fill_bounds(found.bound, options)
        if selection and selection.tabulator.structure.linked and np.isnan(found.bound).all():
            why_not = ["There is no bound, as the candidates' noise is correlated."]
        if problem.readings.has_range:
            left_out = selection.left_out if selection else {}
            found = found._replace(best=with_strays(problem, found.best, left_out, device))
        by_time = not interrupted and time.monotonic() > effort.deadline
        cause = "was cut short by its time limit" if by_time else "was interrupted"
        notes = [f"The search {cause}, and this is the best that it had."]
        notes = [] if found.finished.all() else notes
        answer = answer_of(problem, reporter, found, notes, why_not + remarks)
        if selection and selection.left_out:
            words = "Some candidates were left out, as their readings or noise are not valid."
            answer.doubts.append((np.array(list(selection.left_out)), words))
        return answer


def _selection_for(problem: Problem, device: Device) -> tuple[Problem, Selection | None, list[str]]:
    """For a design that is one choice among tabulated candidates, or else a note why not."""
    variables = list(problem.space.variables.values())
    if len(variables) != 1 or not isinstance(variables[0], AmongCandidates):
        return problem, None, []
    try:
        structure = structure_of(problem)
        selection = Selection(problem, structure, device)
    except Inseparable as error:
        if isinstance(variables[0], Shares):
            raise ValueError(
                f"Shares needs a table of independent candidates, but {error}"
            ) from None
        note = f"There is no bound, and the search is the slower, general one: {error}."
        return problem, None, [note]
    if isinstance(variables[0], Shares):
        problem = problem.but(owners=structure.owners)
    return problem, selection, []


def _left_out(selection: Selection) -> list[str]:
    if not selection.left_out or isinstance(selection.variable, Shares):
        return []
    row, indices = min(selection.left_out.items())
    named = ", ".join(map(str, indices[:10])) + (", …" if len(indices) > 10 else "")
    where = "" if selection.problem.scenarios is None else f" in scenario {row}"
    return [
        f"{len(indices):,} of the candidates were left out{where}, as their readings or noise are "
        f"not valid at some point: {named}."
    ]


def _searched(descender: Descender, options: Options) -> tuple[Found, bool]:
    """By the general search. Also whether Ctrl-C has ended it."""
    every = range(descender.problem.size)
    block, kept = KEPT_VALUES // max(options.starts or 0, 2048), max(KEPT_VALUES // len(every), 1)
    searches = [MultiStart(descender, options, every[k : k + block]) for k in every[::block]]
    passes, parts = [each.passes() for each in searches], dict[int, Found]()
    interrupted = False
    try:
        for each in passes * (2 + (options.init is not None)) if searches[1:] else ():
            next(each, None)
        for index, each in enumerate(passes):
            for _ in each:
                pass
            parts[index] = _found(searches[index], kept)
            searches[index].ranks = np.empty((0, 0))  # all blocks' would not fit in memory
    except KeyboardInterrupt:
        options.stop.set()
        if not descender.has_ends:
            raise
        interrupted = True
    whole = [parts.get(index) or _found(each, kept) for index, each in enumerate(searches)]
    width = max(part.levels.shape[1] for part in whole)
    for index, part in enumerate(whole):
        padding = (0, 0), (0, width - part.levels.shape[1])
        whole[index] = part._replace(levels=np.pad(part.levels, padding, constant_values=np.nan))
    found: Found = jax.tree.map(lambda *x: np.concatenate(x), *whole)
    return found, interrupted


def _found(search: MultiStart, kept: int) -> Found:
    options, ranks, reached = search.options, search.ranks[:, :kept], search.reached
    by_chance = reached[:, search.random].sum(axis=1)
    return Found(
        best=search.best.choice,
        valid=search.best.rank < np.inf,
        feasible=is_feasible(search.best.rank),
        excess=search.best.excess,
        converged=search.best.converged,
        finished=search.finished,
        starts=(~np.isnan(search.ranks)).sum(axis=1),
        reached=reached.sum(axis=1),
        lucky=(by_chance < options.schedule.enough // 4) & (options.starts is None),
        levels=np.where(is_feasible(ranks) | np.isnan(ranks), ranks, np.inf),
        bound=np.full(len(ranks), np.nan),
    )
