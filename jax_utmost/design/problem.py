"""The door of `solve`: checked input, handed out a few scenarios at a time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jax_utmost import checks
from jax_utmost.checks import Faults
from jax_utmost.criteria import Criterion, criterion_named
from jax_utmost.information import Bound, cramer_rao, unit_rows
from jax_utmost.models import General, Model
from jax_utmost.models.base import check_size, scenario_shape, take

# Directions that are closer than this angle count as one.
RANK_TOLERANCE = 1e-9


class Scenarios(NamedTuple):
    """Flat, valid scenarios. W is ``scale * factor' factor``, with trace ``scale * n``."""

    rows: np.ndarray  # their flat indices in the problem
    factor: np.ndarray  # (scenarios, m, m)
    scale: np.ndarray
    error: np.ndarray  # bounds the relative rounding error of W
    init: np.ndarray | None

    def only(self, chosen: np.ndarray) -> Scenarios:
        return Scenarios(*(None if part is None else part[chosen] for part in self))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Problem:
    model: Model
    criterion: Criterion
    dim: int
    count: int
    shape: tuple[int, ...]
    arrays: dict[str, np.ndarray]  # ranges and init, where given
    free: np.ndarray  # (m,) bool
    fixed: np.ndarray  # (m, n), zero in the rows that are free
    open_axes: np.ndarray  # (n - rank, n), orthonormal and across every fixed direction

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bearings(self) -> bool:
        """Whether this is AOA in 3-D, whose information is not H'WH."""
        return self.model._channels(self.dim) > 1

    def with_fixed(self, directions: np.ndarray) -> np.ndarray:
        return (
            directions if self.free.all() else np.where(self.free[:, None], directions, self.fixed)
        )

    def bound(self, factor: np.ndarray, directions: np.ndarray) -> Bound:
        """The CRLB of directions, for a factor of W."""
        channels = [factor @ rows for rows in self.model._rows(directions)]
        return cramer_rao(channels[0] if len(channels) == 1 else np.concatenate(channels, axis=-2))

    def sizes(self, factor: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The values of directions as variances, infinite where they are singular."""
        return self.criterion.sizes(*self.bound(factor, directions))

    def scenarios(self, rows: np.ndarray) -> tuple[Scenarios, Faults]:
        """The valid ones among flat ``rows``, and the causes of the others by their row."""
        m, n, size = self.count, self.dim, len(rows)
        given = {name: take(name, array, self.shape, rows) for name, array in self.arrays.items()}
        factor, error, faults = self.model._take(self.shape, rows)._whitener(m)
        faults = checks.spread(faults, len(factor), size)
        if "ranges" in given:
            ranges = given["ranges"]
            own = checks.positive_faults("ranges", ranges)
            faults = checks.spread(own, len(ranges), size) | faults
            if self.model._fades:
                factor = factor / checks.mended(ranges, own, 1.0)[:, None, :]
        init = given.get("init")
        if init is not None:
            init, own = _unit_start(self.with_fixed(init))
            faults = checks.spread(own, len(init), size) | faults
            init = np.broadcast_to(init, (size, m, n))
        if isinstance(self.model, General):
            faults = checks.spread(self._rank_faults(factor), len(factor), size) | faults
        if factor.shape[1] > m:
            factor = np.asarray(np.linalg.qr(factor, mode="r"))
        elif factor.shape[1] < m:
            factor = np.pad(factor, ((0, 0), (0, m - factor.shape[1]), (0, 0)))
        scale = np.einsum("skm,skm->s", factor, factor) / n
        for row in np.flatnonzero(np.broadcast_to(~((scale > 1e-250) & (scale < 1e250)), size)):
            faults.setdefault(int(row), "the information overflows or vanishes: use other units")
        with np.errstate(all="ignore"):
            factor = np.broadcast_to(factor / np.sqrt(scale)[:, None, None], (size, m, m))
        found = Scenarios(
            rows, factor, np.broadcast_to(scale, size), np.broadcast_to(error, size), init
        )
        if faults:
            found = found.only(np.setdiff1d(np.arange(size), list(faults)))
        return found, {int(rows[row]): cause for row, cause in faults.items()}

    def generic(self) -> np.ndarray:
        """A placement that is singular only if all are."""
        return self.with_fixed(unit_rows(np.random.default_rng(1).normal(size=self.fixed.shape)))

    def _rank_faults(self, factor: np.ndarray) -> Faults:
        lengths = np.linalg.norm(factor, axis=1, keepdims=True)
        tempered = np.where(
            self.free,
            factor / np.where(lengths > 0, lengths, 1),
            factor / (lengths[..., ~self.free].max(axis=-1, keepdims=True, initial=0) + 1e-300),
        )
        ranks = np.linalg.matrix_rank(tempered @ self.generic(), rtol=1e-12)
        held = "" if self.free.all() else " with these fixed sensors"
        return {
            int(row): f"every placement is singular: phi{held} has rank {ranks[row]}, "
            f"and {self.dim}-D needs {self.dim} independent measurements"
            for row in np.flatnonzero(ranks < self.dim)
        }


def _unit_start(init: np.ndarray) -> tuple[np.ndarray, Faults]:
    faults = checks.finite_faults("init", init)
    largest = np.abs(init).max(axis=-1, keepdims=True)
    for row, sensor, _ in np.argwhere(largest == 0)[::-1]:
        faults[int(row)] = f"init has a zero direction for sensor {sensor}"
    with np.errstate(all="ignore"):
        return unit_rows(init / largest), faults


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
    if checks.whole_number("dim", dim, 0) not in (2, 3):
        raise ValueError(f"dim must be 2 or 3, not {dim}")
    given = {"ranges": ranges, "init": init}
    arrays = {
        name: value if checks.is_traced(value) else checks.real_array(name, value)
        for name, value in given.items()
        if value is not None
    }
    if model._fades and ranges is None:
        raise ValueError(
            f"{type(model).__name__} needs ranges: each sensor's distance from the target in "
            "metres, or one for all"
        )
    if init is not None and (arrays["init"].ndim < 2 or arrays["init"].shape[-1] != dim):
        raise ValueError(f"init must have shape (..., sensors, {dim}), not {arrays['init'].shape}")
    count = _sensor_count(model, arrays, count)
    if count < model._fewest(dim):
        raise ValueError(
            f"too few sensors: {type(model).__name__} in {dim}-D needs at least "
            f"{model._fewest(dim)}, and there are {count}"
        )
    model._check_count(count)
    shape = scenario_shape(model._arrays | arrays)
    problem = Problem(model, criterion, int(dim), count, shape, arrays, *_fixed(fixed, count, dim))
    if not problem.free.all():
        _refuse_singular(problem)
    for name in ("ranges", "init"):
        array = arrays.get(name)
        if array is not None and not scenario_shape({name: array}) and not checks.is_traced(array):
            one = take(name, array, (), np.zeros(1, int))
            checks.refuse(
                checks.positive_faults(name, one)
                if name == "ranges"
                else _unit_start(problem.with_fixed(one))[1]
            )
    return problem


def _sensor_count(model: Model, arrays: dict[str, Any], count: Any) -> int:
    counts = {"the model's noise": model._count}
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


def _fixed(fixed: Any, count: int, dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    free, directions = np.ones(count, bool), np.zeros((count, dim))
    if fixed is not None and not isinstance(fixed, Mapping):
        raise ValueError("fixed must map a sensor's index to its direction, such as {0: [1, 0, 0]}")
    if not fixed:
        return free, directions, np.eye(dim)
    for key, value in fixed.items():
        index = checks.whole_number("the index of a fixed sensor", key, -count, count - 1)
        direction = checks.finite_array(f"fixed[{key}]", value)
        if direction.shape != (dim,) or not direction.any():
            raise ValueError(
                f"fixed[{key}] must be a non-zero direction of {dim} numbers, not {value!r}"
            )
        if not free[index]:
            raise ValueError(f"fixed gives sensor {index % count} twice")
        free[index], directions[index] = False, unit_rows(direction / np.abs(direction).max())
    _, sizes, axes = np.linalg.svd(
        np.pad(directions[~free], ((0, dim), (0, 0))), full_matrices=False
    )
    return free, directions, axes[sizes < RANK_TOLERANCE]


def _refuse_singular(problem: Problem) -> None:
    if isinstance(problem.model, General):
        return
    rows = np.concatenate(problem.model._rows(problem.generic()))
    if problem.model._spent:
        rows = rows - rows.mean(axis=0)
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    if sizes[-1] < RANK_TOLERANCE:
        unseen = (axes[-1].round(3) + 0).tolist()
        raise ValueError(
            "the fixed sensors make the problem singular: wherever the others stand, some "
            f"direction such as {unseen} is not seen. Free a sensor, add one, or fix them apart"
        )
