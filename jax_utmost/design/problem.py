"""The door of `solve`: checked input, handed out a block of scenarios at a time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jax_utmost.design.options import Options
from jax_utmost.engine import devices, lanes
from jax_utmost.engine.tiles import Tiling
from jax_utmost.models import General, Model, checks, faults
from jax_utmost.models.base import check_size, scenario_shape, spread
from jax_utmost.models.criteria import Criterion, criterion_named
from jax_utmost.search import scenarios, starts
from jax_utmost.search.plan import new_task
from jax_utmost.search.scenarios import Given
from jax_utmost.search.state import Form, Scenarios, Task

# Directions that are closer than this angle count as one.
RANK_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Problem:
    given: Given  # with all the scenario axes
    criterion: Criterion
    dim: int
    count: int
    shape: tuple[int, ...]
    fixed: np.ndarray  # (m, n), zero in the rows that are free
    open_axes: np.ndarray  # (n - rank, n), orthonormal and across every fixed direction

    @property
    def model(self) -> Model:
        return self.given.model

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def width(self) -> int:
        """The side of the largest matrix."""
        sides = (side for x in jax.tree.leaves(self.given) for side in x.shape[len(self.shape) :])
        return max(self.count, *sides)

    @property
    def free(self) -> np.ndarray:
        return np.asarray(~self.fixed.any(axis=1))

    @property
    def bearings(self) -> bool:
        """Whether this is AOA in 3-D, whose information is not H'WH."""
        return self.model.channels(self.dim) > 1

    def form(self, tiling: Tiling) -> Form:
        return Form(self.criterion, self.count, self.dim, self.bearings, tiling)

    def task(self, options: Options | None = None) -> Task:
        if options is None:
            return new_task(self.fixed, self.open_axes)
        polish = self.bearings or (options.bounded and options.dtype == "float64")
        settings = options.seed, options.tolerance, options.max_iterations, polish
        return new_task(self.fixed, self.open_axes, *settings)

    def default_start(self, method: str) -> np.ndarray | None:
        """``(n, m)``, where there is a start that comes before the random ones."""
        start, free = starts.on_axes(self.dim, self.count), self.free
        if self.bearings and free.sum() < len(self.open_axes):
            # Independent sensors that are too few to span space are best at right angles.
            start[:, free] = self.open_axes[: free.sum()].T
            return start
        return start if method == "paper" else None

    def indexed(self, causes: faults.Faults) -> dict[tuple[int, ...], str]:
        """Causes by the scenario's index, from those by its flat row."""
        rows = sorted(causes)
        return {tuple(map(int, np.unravel_index(row, self.shape))): causes[row] for row in rows}

    def _rows(self, array: np.ndarray, rows: Any) -> np.ndarray:
        index = np.unravel_index(np.r_[rows], self.shape) if len(self.shape) > 1 else rows
        return np.asarray((np.asarray(array) if self.shape else np.asarray(array)[None])[index])

    def block(self, rows: range, size: int) -> Given:
        """Flat scenarios at the front of a block of ``size``."""

        def padded(array: np.ndarray) -> np.ndarray:
            block = devices.aligned((size, *array.shape[len(self.shape) :]))
            block[: len(rows)] = self._rows(array, slice(rows.start, rows.stop))
            return block

        found: Given = jax.tree.map(padded, self.given)
        return found

    def examine(self, rows: np.ndarray) -> tuple[Scenarios, tuple[faults.Check, ...]]:
        """What the device makes of flat scenarios, on the host and in lanes."""
        given = jax.tree.map(lambda x: np.moveaxis(self._rows(x, rows), 0, -1), self.given)
        with np.errstate(all="ignore"):
            return scenarios.examine(jax.tree.map(np.float64, given), self.task())


def check_dim(dim: Any) -> int:
    if checks.whole_number("dim", dim, 0) not in (2, 3):
        raise ValueError(f"dim must be 2 or 3, not {dim}")
    return int(dim)


def check_problem(
    model: Any,
    criterion: Any,
    dim: Any,
    ranges: Any = None,
    count: Any = None,
    fixed: Any = None,
    init: Any = None,
) -> Problem:
    """Check all that does not vary by scenario."""
    if not isinstance(model, Model):
        raise ValueError(
            f"model must be one TOA, TDOA, RSS, AOA or General, not {type(model).__name__}: "
            "for a hybrid of several, use place"
        )
    criterion = criterion_named(criterion)
    dim = check_dim(dim)
    arrays = {
        name: value if checks.is_traced(value) else checks.real_array(name, value)
        for name, value in {"ranges": ranges, "init": init}.items()
        if value is not None
    }
    if model.fades and ranges is None:
        raise ValueError(
            f"{type(model).__name__} needs ranges: each sensor's distance from the target in "
            "metres, or one for all"
        )
    if init is not None and (arrays["init"].ndim < 2 or arrays["init"].shape[-1] != dim):
        raise ValueError(f"init must have shape (..., sensors, {dim}), not {arrays['init'].shape}")
    count = _sensor_count(model, arrays, count)
    if count < model.fewest(dim):
        raise ValueError(
            f"too few sensors: {type(model).__name__} in {dim}-D needs at least "
            f"{model.fewest(dim)}, and there are {count}"
        )
    model.check_count(count)
    shape = scenario_shape(model.arrays | arrays)
    every = {name: spread(name, x, shape, count) for name, x in (model.arrays | arrays).items()}
    given = Given(model.replaced(every), every.get("ranges"), every.get("init"))
    problem = Problem(given, criterion, dim, count, shape, *_fixed(fixed, count, dim))
    if fixed and not isinstance(model, General):
        _refuse_singular(problem)
    # A fault in what all scenarios share is not one scenario's.
    for name, array in arrays.items():
        if not scenario_shape({name: array}) and not checks.is_traced(array):
            one = spread(name, array, (), count)[..., None].astype(np.float64)
            with np.errstate(all="ignore"):
                found = scenarios.start_of(one, problem.task())[1] if name == "init" else None
            faults.refuse(faults.worded(found or [faults.positive(name, one)]))
    return problem


def _sensor_count(model: Model, arrays: dict[str, Any], count: Any) -> int:
    counts = {"the model's noise": model.count}
    if count is not None:
        counts["count"] = checks.whole_number("count", count, 0)
    if "ranges" in arrays and arrays["ranges"].shape[-1:] not in ((), (1,)):
        counts["ranges"] = arrays["ranges"].shape[-1]
    if "init" in arrays:
        counts["init"] = arrays["init"].shape[-2]
    known = {name: number for name, number in counts.items() if number is not None}
    if not known:
        raise ValueError("the number of sensors is not known: give count, or noise for each sensor")
    if len(set(known.values())) > 1:
        found = ", ".join(f"{name} gives {number}" for name, number in known.items())
        raise ValueError(f"the shapes disagree on the number of sensors: {found}")
    check_size(max(known.values()))
    return max(known.values())


def _fixed(fixed: Any, count: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    free, directions = np.ones(count, bool), np.zeros((count, dim))
    if fixed is not None and not isinstance(fixed, Mapping):
        raise ValueError("fixed must map a sensor's index to its direction, such as {0: [1, 0, 0]}")
    if not fixed:
        return directions, np.eye(dim)
    for key, value in fixed.items():
        index = checks.whole_number("the index of a fixed sensor", key, -count, count - 1)
        direction = checks.finite_array(f"fixed[{key}]", value)
        if direction.shape != (dim,) or not direction.any():
            raise ValueError(
                f"fixed[{key}] must be a non-zero direction of {dim} numbers, not {value!r}"
            )
        if not free[index]:
            raise ValueError(f"fixed gives sensor {index % count} twice")
        free[index], directions[index] = False, lanes.unit(direction / np.abs(direction).max())
    _, sizes, axes = np.linalg.svd(
        np.pad(directions[~free], ((0, dim), (0, 0))), full_matrices=False
    )
    return directions, axes[sizes < RANK_TOLERANCE]


def _refuse_singular(problem: Problem) -> None:
    H = problem.task().held(scenarios.generic(problem.dim, problem.count))
    rows = np.concatenate(problem.model.rows(H[..., 0]), axis=1).T
    if problem.model.spent:
        rows = rows - rows.mean(axis=0)
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    if sizes[-1] < RANK_TOLERANCE:
        unseen = (axes[-1].round(3) + 0).tolist()
        raise ValueError(
            "the fixed sensors make the problem singular: wherever the others stand, some "
            f"direction such as {unseen} is not seen. Free a sensor, add one, or fix them apart"
        )
