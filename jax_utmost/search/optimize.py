"""`optimize`: the best design for any model, from many starts."""

import functools
import math
import threading
import time
from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.common.progress import progress_bar
from jax_utmost.common.types import Tree
from jax_utmost.engine import devices
from jax_utmost.engine.devices import Device, DeviceLike
from jax_utmost.models import Model
from jax_utmost.models.criteria import criterion_named
from jax_utmost.models.custom import MAX_READINGS, Custom, readings_of
from jax_utmost.models.user_functions import UserFunction
from jax_utmost.search.answer import Found, solution_of
from jax_utmost.search.arguments import check_points, check_problem, check_scenarios
from jax_utmost.search.descender import Descender
from jax_utmost.search.multistart import MultiStart, Options, is_feasible
from jax_utmost.search.problem import Problem
from jax_utmost.search.report import Reporter
from jax_utmost.search.selection.select import Selection
from jax_utmost.search.selection.structure import Inseparable, structure_of
from jax_utmost.search.selection.tabulate import MOST_NUMBERS
from jax_utmost.search.solution import Solution
from jax_utmost.search.space import Space
from jax_utmost.search.variables import AmongCandidates, Shares

MAX_STARTS = 100_000
# Work is large from so many starts in all. The default search takes about the second number.
LARGE, USUAL_STARTS = 2048, 128
# The most values of single starts that are held at once, and that a `Solution` keeps.
KEPT_VALUES = 2**23


def optimize(
    model: Custom | Model | Sequence[Model],
    design: Tree,
    unknowns: Tree,
    criterion: str = "A",
    *,
    over: str = "mean",
    weights: ArrayLike | None = None,
    constraints: UserFunction | None = None,
    build: UserFunction | None = None,
    scenarios: Tree = None,
    starts: int | None = None,
    init: Tree = None,
    seed: int = 0,
    time_limit: float | None = None,
    device: DeviceLike = None,
    progress: bool = True,
    fused: bool | None = None,
) -> Solution:
    """Find the design with which the unknowns are estimated best, by a search from many starts.

    It computes in float64. Ctrl-C ends the search, and returns the best design so far.

    Args:
        model: A `Custom`. Or a built-in model or a list of them: then the design is the sensors'
            positions ``(m, n)``, and the unknowns are the target's ``(points, n)``.
        design: An `Interval`, an `Angle`, a `Direction` or a `Subset`, or a dict of them. A plain
            array stays fixed. Or `Shares`, as the only variable.
        unknowns: Where they may lie. Each array has a leading axis of points.
        criterion: Minimize the bound's trace ``"A"``, log determinant ``"D"`` or largest
            eigenvalue ``"E"``.
        over: Minimize the criterion's ``"mean"`` over the points, or its ``"worst"``.
        weights: One for each point, for the mean. A point of weight zero does not count.
        constraints: A function of the design, whose results must all be at most zero.
        build: A function from the values of ``design`` to the design that the model and the
            constraints take, such as from turns to a path.
        scenarios: An array or a dict of arrays, with one leading axis. Each scenario is a problem
            of its own. The functions get its slice as a last argument, and results have that axis.
        starts: Exactly this many starts. By default it adds starts until the best value has been
            reached several times.
        init: A start, shaped as ``design``. It comes first, and with ``starts=1`` it is the only
            one. It may have the scenarios' axis.
        seed: Seeds the starts.
        time_limit: Seconds after which the search ends, with `Status.INTERRUPTED`.
        device: ``"cpu"``, ``"gpu"``, one such as ``"gpu:1"``, or a `jax.Device`.
        progress: Whether to show a progress bar on a terminal.
        fused: Whether a whole run is compiled into one kernel, where it can be. False uses XLA
            alone. By default a CPU has fused kernels, and a GPU has not.

    Raises:
        ValueError: For bad input, and for a function that gives NaN. In a batch, such a scenario
            instead gets `Status.INVALID_INPUT` and NaN, with one `ScenarioWarning` for all.

    >>> def ranges(angles, target):
    ...     sensors = 10 * jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
    ...     return jnp.linalg.norm(sensors - target, axis=1)
    >>> print(round(ju.optimize(ju.Custom(ranges, sigma=1), ju.Angle(4), [[0, 0]]).value, 6))
    1.0
    """
    began, space = time.monotonic(), Space(design)
    shares = [each for each in space.variables.values() if isinstance(each, Shares)]
    if shares and (len(space.variables) > 1 or constraints is not None or init is not None):
        raise ValueError(
            "Shares must be the design's only variable, and takes no constraints or init"
        )
    readings = readings_of(model, MOST_NUMBERS if shares else MAX_READINGS)
    for name, function in (("constraints", constraints), ("build", build)):
        if not (function is None or callable(function)):
            raise ValueError(f"{name} must be a function")
    points = check_points(readings, unknowns)
    problem = Problem(
        readings,
        space,
        build,
        constraints,
        criterion_named(criterion),
        checks.one_of("over", over, ("mean", "worst")) == "worst",
        points,
        checks.shares(weights, len(jax.tree.leaves(points)[0]), "point"),
        check_scenarios(scenarios),
    )
    remarks = check_problem(problem)
    if starts is not None:
        starts = checks.whole_number("starts", starts, 1, MAX_STARTS)
    if init is not None:
        init = problem.space.choice_of(init, None if scenarios is None else problem.size)
    seed, found_device = checks.whole_number("seed", seed, 0), devices.find_device(device)
    limit = math.inf if time_limit is None else checks.positive_number("time_limit", time_limit)
    large = problem.size * (starts or USUAL_STARTS) >= LARGE
    fused = checks.optional_flag("fused", fused)
    with progress_bar(progress, starts and starts * problem.size, "starts") as advance:
        over_time = functools.partial(_is_past, began + limit)
        options = Options(seed, over_time, threading.Event(), advance, starts, init)
        problem, selection, why_not = _selection_for(problem, found_device)
        if selection and not problem.traced.constraints:
            reporter = Reporter(problem, found_device, False)
            found, interrupted = selection.run(options, max(KEPT_VALUES // problem.size, 1))
            remarks = _left_out(selection) + remarks
        else:
            descender = Descender(problem, found_device, fused, large)
            reporter = Reporter(problem, found_device, descender.fused)
            found, interrupted = _searched(descender, options)
            if selection:
                selection.fill_bounds(found.bound, options)
    if selection and selection.tabulator.structure.linked and np.isnan(found.bound).all():
        why_not = ["There is no bound, as the candidates' noise is correlated."]
    cause = "was interrupted" if interrupted else "was cut short by its time limit"
    notes = [f"The search {cause}, and this is the best that it had."]
    return solution_of(
        problem, reporter, found, [] if found.finished.all() else notes, why_not + remarks
    )


def _is_past(deadline: float) -> bool:
    return time.monotonic() > deadline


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
        problem = problem.with_owners(structure.owners)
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
