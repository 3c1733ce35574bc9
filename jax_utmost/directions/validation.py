"""The arguments of `solve`, checked, and made into a `DirectionProblem`."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.bfgs.limits import check_arc
from jax_utmost.common import checks
from jax_utmost.common.types import Array, Known, Tree
from jax_utmost.directions.options import SolverOptions
from jax_utmost.directions.problem import DirectionProblem
from jax_utmost.directions.search import scenarios
from jax_utmost.directions.search.scenarios import RawInputs
from jax_utmost.directions.state import Structure
from jax_utmost.engine import lanes
from jax_utmost.models import AOA, Model, faults, hybrid, noise, offsets
from jax_utmost.models.base import check_size, scenario_shape, spread
from jax_utmost.models.criteria import criterion_named
from jax_utmost.models.information import Axes
from jax_utmost.models.sensing import free_axes, has_own_rows

# Directions that are closer than this angle count as one.
RANK_TOLERANCE = 1e-9
ARCS = "elevation", "azimuth"


def check_dim(dim: int) -> int:
    if checks.whole_number("dim", dim, 0) not in (2, 3):
        raise ValueError(f"dim must be 2 or 3, not {dim}")
    return int(dim)


def check_problem(
    model: Model | Sequence[Model],
    criterion: str,
    dim: int,
    *,
    count: int | None = None,
    fixed: Mapping[int, ArrayLike] | None = None,
    known: Known = None,
    **values: object,
) -> DirectionProblem:
    """Check all that does not vary by scenario. ``values`` are the other fields of `RawInputs`."""
    models = hybrid.list_models(model)
    rule = criterion_named(criterion)
    dim = check_dim(dim)
    if dim == 3 and any(isinstance(each, AOA) and each.has_elevation_noise for each in models):
        raise ValueError(
            "solve takes no elevation_sigma: its search and its proof need the same noise in both "
            "angles across the line of sight. Use optimize or place, which take this model"
        )
    models = hybrid.split_models(models, dim)
    for each in filter(has_own_rows, models):
        raise ValueError(
            f"{type(each).__name__} has its own rows, and the search and the proof of solve hold "
            "only for ranges and bearings: state its readings as a Custom, and use optimize"
        )
    given = _arrays(models, dim, values)
    axes = free_axes(known, dim)
    count = _sensor_count(models, given._replace(models=()).named(), count)
    alone = len(models) == 1 and given.prior is None
    if count < (fewest := hybrid.fewest_sensors(models, dim, len(axes)) if alone else 1):
        raise ValueError(
            f"too few sensors: {' + '.join(type(each).__name__ for each in models)} in {dim}-D "
            f"needs at least {fewest}, and there are {count}"
        )
    for each in models:
        each.check_count(count)
    shape = scenario_shape(given.named())

    def wide(name: str, value: Tree) -> Tree:
        return jax.tree.map(lambda x: spread(name, x, shape, count), value)

    every = RawInputs(
        tuple(each.replaced({k: wide(k, x) for k, x in each.arrays.items()}) for each in models),
        *(wide(name, getattr(given, name)) for name in RawInputs._fields[1:]),
    )
    directions = _fixed(fixed, count, dim)
    structure = _traits(given, directions, axes)
    open_axes = _open_axes(given, directions, axes)
    problem = DirectionProblem(every, rule, dim, count, shape, structure, directions, open_axes)
    if fixed and scenarios.is_simple(given, structure):
        _refuse_singular(problem)
    _refuse_shared(given, problem)
    return problem


def check_method(problem: DirectionProblem, options: SolverOptions) -> None:
    if options.method == "paper" and (problem.given.models[1:] or not problem.structure.admm):
        raise ValueError(
            "method 'paper' does not hold for AOA in 3-D, a hybrid, limits, a prior or known "
            "axes: use the default method"
        )


def _arrays(models: list[Model], dim: int, values: dict[str, object]) -> RawInputs:
    def arc(name: str, ends: Tree) -> Tree:
        if (
            isinstance(ends, str | Mapping)
            or not (isinstance(ends, Sequence) or np.ndim(ends))
            or len(ends) != 2
        ):
            raise ValueError(
                f"{name} must be (low, high) in radians, where each end is one angle or an "
                "array with one for each sensor"
            )
        return tuple(checks.traced_or_real(name, end) for end in ends)

    checked: dict[str, Tree] = {
        name: arc(name, value) if name in ARCS else checks.traced_or_real(name, value)
        for name, value in values.items()
        if value is not None
    }
    given = RawInputs(tuple(models), **checked)
    for model in models:
        if model.decays_with_range and given.ranges is None:
            raise ValueError(
                f"{type(model).__name__} needs ranges: each sensor's distance from the target in "
                "metres, or one for all"
            )
    if given.init is not None and (given.init.ndim < 2 or given.init.shape[-1] != dim):
        raise ValueError(f"init must have shape (..., sensors, {dim}), not {given.init.shape}")
    if given.prior is not None and given.prior.shape[-2:] != (dim, dim):
        raise ValueError(
            f"prior must be a covariance in m² of shape (..., {dim}, {dim}), not "
            f"{given.prior.shape}: for one deviation on every axis, give sigma**2 * np.eye({dim})"
        )
    if given.elevation and dim == 2:
        raise ValueError("elevation has no meaning in 2-D: leave it out, or use dim=3")
    return given


def _traits(given: RawInputs, fixed: np.ndarray, axes: Axes) -> Structure:
    dim = fixed.shape[1]
    by_range = [each.by_range for each in given.models]
    flat_bearings = dim == 2 and not any(by_range)
    known = tuple(1 - axis if flat_bearings else axis for axis in range(dim) if axis not in axes)
    limited = bool(given.elevation or given.azimuth)
    # A single fixed sensor costs nothing if the layout may be turned to suit it.
    held = fixed.any(axis=1).sum() > (0 if known or limited or given.prior is not None else 1)
    radial = flat_bearings or any(by_range)
    angular = not flat_bearings and not all(by_range)
    return Structure(radial, angular, given.prior is not None, known, limited, bool(held))


def _open_axes(given: RawInputs, fixed: np.ndarray, axes: Axes) -> np.ndarray:
    dim = fixed.shape[1]
    tied = [axis for axis in range(dim) if axis not in axes or (axis == 2 and given.elevation)]
    if given.azimuth or given.prior is not None:
        return np.zeros((0, dim))
    if not fixed.any():
        return np.delete(np.eye(dim), tied, axis=0)
    rows = np.concatenate([fixed[fixed.any(axis=1)], np.eye(dim)[tied], np.zeros((dim, dim))])
    _, sizes, across = np.linalg.svd(rows, full_matrices=False)
    return np.asarray(across[sizes < RANK_TOLERANCE])


def _refuse_shared(given: RawInputs, problem: DirectionProblem) -> None:
    """A fault in what all scenarios share is not one scenario's."""
    tests: dict[str, Any] = {
        "ranges": lambda x: [faults.positive("ranges", x)],
        "init": lambda x: scenarios.start_of(x, problem.shared())[1],
        "prior": lambda x: noise.whiten_covariance("prior", x, "axis").checks,
        **{name: functools.partial(check_arc, name) for name in ARCS},
    }
    for name, test in tests.items():
        arrays, tree = jax.tree.flatten(getattr(given, name))
        if arrays and not any(checks.is_traced(x) or scenario_shape([(name, x)]) for x in arrays):
            lane = [spread(name, x, (), problem.count)[..., None].astype(float) for x in arrays]
            with np.errstate(all="ignore"):
                faults.refuse(faults.worded(test(jax.tree.unflatten(tree, lane))))


def _sensor_count(models: list[Model], named: list[tuple[str, Array]], count: int | None) -> int:
    counts = [
        ("the model's noise" if len(models) == 1 else f"{type(each).__name__}'s noise", each.count)
        for each in models
    ]
    if count is not None:
        counts.append(("count", checks.whole_number("count", count, 0)))
    for name, array in named:
        if name == "init" or (name != "prior" and array.shape[-1:] not in ((), (1,))):
            counts.append((name, array.shape[-2 if name == "init" else -1]))
    known = [(name, number) for name, number in dict.fromkeys(counts) if number is not None]
    if not known:
        raise ValueError("the number of sensors is not known: give count, or noise for each sensor")
    if len({number for _, number in known}) > 1:
        found = ", ".join(f"{name} gives {number}" for name, number in known)
        raise ValueError(f"the shapes disagree on the number of sensors: {found}")
    check_size(known[0][1])
    return known[0][1]


def _fixed(fixed: Mapping[int, ArrayLike] | None, count: int, dim: int) -> np.ndarray:
    free = np.ones(count, bool)
    directions = np.zeros((count, dim))
    if fixed is not None and not isinstance(fixed, Mapping):
        raise ValueError("fixed must map a sensor's index to its direction, such as {0: [1, 0, 0]}")
    for key, value in (fixed or {}).items():
        index = checks.whole_number("the index of a fixed sensor", key, -count, count - 1)
        direction = checks.finite_array(f"fixed[{key}]", value)
        if direction.shape != (dim,) or not direction.any():
            raise ValueError(
                f"fixed[{key}] must be a non-zero direction of {dim} numbers, not {value!r}"
            )
        if not free[index]:
            raise ValueError(f"fixed gives sensor {index % count} twice")
        free[index] = False
        directions[index] = lanes.unit(direction / np.abs(direction).max())
    return directions


def _refuse_singular(problem: DirectionProblem) -> None:
    H = problem.shared().held(scenarios.generic(problem.dim, problem.count))
    (model,) = problem.given.models
    rows = np.concatenate(model.rows(H[..., 0]), axis=1).T
    (rows,) = offsets.eliminated(hybrid.offset_numbers([model]), [np.ones((len(rows), 1))], [rows])
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    if sizes[-1] < RANK_TOLERANCE:
        unseen = (axes[-1].round(3) + 0).tolist()
        raise ValueError(
            "the fixed sensors make the problem singular: wherever the others stand, some "
            f"direction such as {unseen} is not seen. Free a sensor, add one, or fix them apart"
        )
