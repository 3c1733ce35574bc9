"""`optimize`: the best design for any model, from many starts."""

import math
import threading
import time
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.common.progress import progress_bar
from jax_utmost.common.types import Tree
from jax_utmost.custom import diagnosis
from jax_utmost.custom.functions import UserFunction
from jax_utmost.custom.model import Custom, readings_of
from jax_utmost.custom.problem import Problem, check_points, check_scenarios
from jax_utmost.custom.report import Reporter
from jax_utmost.custom.search import ENOUGH, Descender, MultiStart, Options, is_short
from jax_utmost.custom.solution import Solution
from jax_utmost.custom.variables import Coordinates, Space
from jax_utmost.directions.status import ScenarioWarning, Status
from jax_utmost.engine import devices, slow_paths
from jax_utmost.engine.devices import DeviceLike
from jax_utmost.models import Model
from jax_utmost.models.criteria import criterion_named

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
            array stays fixed.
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
        time_limit: Seconds after which no more starts are begun.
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
    began, readings = time.monotonic(), readings_of(model)
    for name, function in (("constraints", constraints), ("build", build)):
        if not (function is None or callable(function)):
            raise ValueError(f"{name} must be a function")
    points = check_points(readings, unknowns)
    problem = Problem(
        readings,
        Space(design),
        build,
        constraints,
        criterion_named(criterion),
        checks.one_of("over", over, ("mean", "worst")) == "worst",
        points,
        checks.shares(weights, len(jax.tree.leaves(points)[0]), "point"),
        check_scenarios(scenarios),
    )
    if starts is not None:
        starts = checks.whole_number("starts", starts, 1, MAX_STARTS)
    if init is not None:
        init = problem.space.choice_of(init, None if scenarios is None else problem.size)
    seed, found_device = checks.whole_number("seed", seed, 0), devices.find_device(device)
    limit = math.inf if time_limit is None else checks.positive_number("time_limit", time_limit)
    large = problem.size * (starts or USUAL_STARTS) >= LARGE
    fused = checks.optional_flag("fused", fused)
    fused = bool(fused or is_short(problem)) and slow_paths.fuses(fused, found_device, large)
    with progress_bar(progress, starts and starts * problem.size, "starts") as advance:
        options = Options(
            starts, init, seed, found_device, began + limit, threading.Event(), advance
        )
        descender = Descender(problem, found_device, fused, large)
        reporter = Reporter(problem, found_device, fused)
        found, notes = _searched(descender, options)
    return _solution(problem, reporter, found, notes, starts is None)


class _Found(NamedTuple):
    """A row for each scenario."""

    best: Coordinates
    valid: np.ndarray
    feasible: np.ndarray
    converged: np.ndarray
    starts: np.ndarray
    reached: np.ndarray
    by_chance: np.ndarray  # the random starts among those
    levels: np.ndarray


def _searched(descender: Descender, options: Options) -> tuple[_Found, list[str]]:
    every, parts, notes = range(descender.problem.size), [], []
    block, kept = KEPT_VALUES // max(options.starts or 0, 2048), max(KEPT_VALUES // len(every), 1)
    for first in every[::block]:
        search = MultiStart(descender, options, every[first : first + block])
        try:
            search.run()
        except KeyboardInterrupt:
            options.stop.set()
            if not first and np.isnan(search.ranks).all():
                raise
            notes.append("The search was interrupted, and this is the best that it had.")
        parts.append(
            _Found(
                best=search.best,
                valid=search.rank < np.inf,
                feasible=search.feasible,
                converged=search.converged,
                starts=(~np.isnan(search.ranks)).sum(axis=1),
                reached=search.reached.sum(axis=1),
                by_chance=search.reached[:, search.random].sum(axis=1),
                levels=search.levels[:, :kept].copy(),
            )
        )
    if options.stop.is_set() and not notes:
        notes.append(
            "The search was cut short by its time limit, and this is the best that it had."
        )
    width = max(part.levels.shape[1] for part in parts)
    for index, part in enumerate(parts):
        padding = (0, 0), (0, width - part.levels.shape[1])
        parts[index] = part._replace(levels=np.pad(part.levels, padding, constant_values=np.nan))
    return jax.tree.map(lambda *x: np.concatenate(x), *parts), notes


def _solution(
    problem: Problem, reporter: Reporter, found: _Found, notes: list[str], by_default: bool
) -> Solution:
    variables, design, at_points = reporter(found.best)
    criterion, k, batch = problem.criterion, at_points.crlb.shape[-1], problem.scenarios is not None
    counted = np.flatnonzero(problem.weights)
    with np.errstate(all="ignore"):
        each = criterion.value(at_points.size[:, counted], k)
        value = each.max(axis=1) if problem.worst else each @ problem.weights[counted]
        values = criterion.value(np.exp(found.levels), k)

    status = np.where(found.converged, Status.CONVERGED, Status.NOT_CONVERGED)
    status[~found.feasible] = Status.INFEASIBLE
    status[~found.valid] = Status.SINGULAR
    status[found.starts == 0] = Status.NOT_CONVERGED
    faults: dict[int, str] = {}
    for row in np.flatnonzero((found.starts > 0) & (np.isnan(value) | ~found.valid)).tolist():
        if not np.isinf(value[row]):
            cause = reporter.fault(found.best, row, counted[np.argmax(np.isnan(each[row]))])
            faults |= {row: cause} if cause else {}
    if faults and not batch:
        raise ValueError(faults[0])
    status[list(faults)] = Status.INVALID_INPUT
    value[status == Status.SINGULAR] = np.inf
    missing = (status == Status.INVALID_INPUT) | (found.starts == 0)
    for array in jax.tree.leaves((variables, design, value, at_points.crlb)):
        array[missing] = np.nan if array.dtype.kind == "f" else 0
    crlb = np.where(np.isnan(at_points.size)[..., None, None], np.nan, at_points.crlb)

    def note(chosen: np.ndarray, words: str) -> None:
        if len(rows := np.flatnonzero(chosen)):
            more = f" and {len(rows) - 1:,} more" * (len(rows) > 1)
            notes.append(f"Scenario {rows[0]}{more}: {words}" if batch else words)

    if faults:
        named = "; ".join(f"scenario {row}: {cause}" for row, cause in list(faults.items())[:5])
        notes.append(f"{len(faults)} of {problem.size} scenarios are invalid and give NaN. {named}")
        warnings.warn(notes[-1], ScenarioWarning, stacklevel=3)
    if (singular := status == Status.SINGULAR).any():
        unseen = np.asarray(at_points.unseen)[np.argmax(singular), counted]
        note(singular, f"{Status.SINGULAR.message} {_unseen(problem, unseen, counted)}")
    note(status == Status.INFEASIBLE, Status.INFEASIBLE.message)
    note(found.starts == 0, "No start was run, so the results are NaN.")
    note(
        (status == Status.NOT_CONVERGED) & ~missing,
        "The best run ended where the criterion still falls, as it does when a sensor nears a "
        "point of the unknowns. Look at the design, and rule that out with a constraint.",
    )
    note(
        (status == Status.CONVERGED) & (found.by_chance < ENOUGH // 4) & by_default,
        "Few random starts reached this value, so another seed may find a better one.",
    )
    fields: dict[str, Tree] = {
        "design": design,
        "variables": variables,
        "crlb": crlb,
        "values": values,
    }
    counts: dict[str, Tree] = {
        "value": value,
        "status": status,
        "starts": found.starts,
        "reached": found.reached,
    }
    if not batch:
        fields = jax.tree.map(lambda x: x[0], fields)
        counts = {name: x[0].item() for name, x in counts.items()} | {"status": Status(status[0])}
    over = "worst" if problem.worst else "mean"
    return Solution(**fields, **counts, notes=tuple(notes), criterion=criterion.name, over=over)


def _unseen(problem: Problem, unseen: np.ndarray, numbers: np.ndarray) -> str:
    """In words, from the changes ``(points, p)`` that a design does not see."""
    if not unseen.any():
        return (
            "The bound is all rounding: the readings hardly differ, or under D some numbers of "
            "interest follow from the others."
        )
    first = np.argmax(unseen.any(axis=1))
    change = diagnosis.combination(unseen[first], problem.example[1])
    return (
        f"At point {numbers[first]} the readings stay the same when this changes: {change}. Add "
        "sensors or a prior, or take a known number out of the unknowns."
    )
