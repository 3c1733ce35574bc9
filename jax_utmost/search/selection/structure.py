"""Whether a candidate's readings depend on the others that are chosen, from the program itself."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np

from jax_utmost.common.types import Arrays, Tree
from jax_utmost.engine import devices, xla
from jax_utmost.engine.expressions import Expressions, folded, mixed
from jax_utmost.engine.kernels import KEPT
from jax_utmost.models import precision
from jax_utmost.models.readings import Correlated, Linearized
from jax_utmost.search.problem import Problem
from jax_utmost.search.variables import Subset

_COUPLED = (
    "a candidate's readings or their noise may depend on which others are chosen, as differences "
    "to the first row do"
)
_UNLIKE = "the rows are not treated alike, as when each place in the design has its own noise"


class Inseparable(ValueError):
    """It says why."""


class Structure(NamedTuple):
    owners: np.ndarray  # (r,), the place in the design that each reading is of, or -1 for none
    whitened: bool  # whether those are the readings of `Linearized`, or else of `Correlated`
    linked: bool = False  # whether any two places' noise may be correlated,
    by_point: bool = False  # and differently at each point

    def columns(self, places: int) -> np.ndarray:
        """``(places, c)``, the readings of each place in their order, and then -1."""
        own = np.flatnonzero(self.owners >= 0)
        own = own[np.argsort(self.owners[own], kind="stable")]
        counts = np.bincount(self.owners[own], minlength=places)
        found = np.full((places, max(counts.max(), 1)), -1)
        found[np.arange(found.shape[1]) < counts[:, None]] = own
        return found


def of_rows(
    problem: Problem, whitened: bool, fixed: Tree, rows: Tree, point: Arrays, scenario: Arrays
) -> Linearized | Correlated | None:
    """With these ``rows`` as the value of the only variable. ``fixed`` are the other leaves."""
    (number,) = problem.space.variables
    variables = jax.tree.unflatten(problem.space.tree, [*fixed[:number], rows, *fixed[number:]])
    function = problem.readings.linearized if whitened else problem.readings.correlated
    return function(problem.built(variables, scenario), point, scenario)


def fixed_leaves(problem: Problem) -> list[np.ndarray]:
    return [each for k, each in enumerate(problem.space.data) if k not in problem.space.variables]


# From a token for each place in the design, and one for the point, to the hashes of the results.
Hashed = Callable[..., list[np.ndarray]]


def _hashed(problem: Problem, whitened: bool) -> Hashed | None:
    (variable,) = problem.space.variables.values()
    places, (_, point, _, scenario) = variable.shape[0], problem.example
    rows = jax.tree.map(lambda x: np.zeros((places, *x.shape[1:]), x.dtype), variable.table)  # type: ignore[attr-defined]
    traced = precision.in_float64(
        lambda *given: (of_rows(problem, whitened, fixed_leaves(problem), *given) or ())[:2],
        rows,
        point,
        scenario,
    )
    expressions = Expressions(traced)

    def numbered(name: str, tree: Tree, axes: int = 0) -> list[np.ndarray]:
        shapes = [x.shape[axes:] for x in jax.tree.leaves(tree)]
        return [
            mixed(f"{name} {k}", np.arange(np.prod(shape, dtype=int)).reshape(shape))
            for k, shape in enumerate(shapes)
        ]

    def hashed(tokens: np.ndarray, at: str = "point") -> list[np.ndarray]:
        own = (mixed(tokens.reshape(-1, *(1,) * x.ndim), x) for x in numbered("row", rows, 1))
        with xla.plain_settings():
            A, second = expressions(*own, *numbered(at, point), *numbered("scenario", scenario))
        return [np.where(A.any(axis=0), folded(A, [0])[0], np.uint64(0)), second]

    return hashed if traced.out_avals else None


def _owners(hashed: Hashed, places: int) -> np.ndarray:
    """Each bit of an owner's number takes two trials: one changes the places that have the bit set,
    and one the others. A reading that both change depends on several."""
    tokens = np.arange(places)
    plain = hashed(tokens)[0]
    owners = np.where(hashed(tokens + places)[0] != plain, 0, -1)
    for bit in range((places - 1).bit_length()):
        chosen = tokens >> bit & 1
        ones, zeros = (hashed(tokens + places * x)[0] != plain for x in (chosen, 1 - chosen))
        if (ones & zeros).any():
            raise Inseparable(_COUPLED)
        owners += ones << bit
    return owners


def _check_alike(hashed: Hashed, found: Structure, places: int) -> None:
    """An exchange of two places and a turn of all make every order of them."""
    tokens, columns = np.arange(places), found.columns(places)
    if (columns < 0).any() and (columns >= 0).any():
        raise Inseparable(_UNLIKE)
    readings, cov = hashed(tokens)
    for order in (np.roll(tokens, 1), np.r_[tokens[:2][::-1], tokens[2:]]):
        moved, (own, own_cov) = np.arange(len(readings)), hashed(order)
        moved[columns] = columns[order]
        alike = found.whitened or np.array_equal(own_cov, cov[np.ix_(moved, moved)])
        if not (alike and np.array_equal(own, readings[moved])):
            raise Inseparable(_UNLIKE)


def _correlated(hashed: Hashed, places: int) -> Structure:
    """The covariance of two places must depend on no third. By symmetry, one third will do."""
    owners, tokens = _owners(hashed, places), np.arange(places)
    cov, first = hashed(tokens)[1], owners == 0
    changed = hashed(np.where(tokens, tokens, places))[1] != cov
    if (owners < 0).any() or (changed & ~first & ~first[:, None]).any():
        raise Inseparable(_COUPLED)
    linked = bool(cov[owners != owners[:, None]].any())
    return Structure(owners, False, linked, linked and (hashed(tokens, "other")[1] != cov).any())


_found: dict[Hashable, Structure] = {}


def structure_of(problem: Problem) -> Structure:
    """Of a problem whose only variable is a `Subset` or `Shares`. Raises `Inseparable`."""
    key = problem.traced.key, *(each.tobytes() for each in fixed_leaves(problem))
    if (found := _found.get(key)) is None:
        if len(_found) >= KEPT:
            _found.clear()
        try:
            found = _found[key] = _structure_of(problem)
        except Inseparable:
            raise
        except Exception as error:  # the general search names any fault of the functions
            raise Inseparable(f"the functions could not be followed ({error!r:.100})") from error
    return found


def _structure_of(problem: Problem) -> Structure:
    (variable,) = problem.space.variables.values()
    places = variable.shape[0]

    def alike(hashed: Hashed, found: Structure) -> Structure:
        if isinstance(variable, Subset):
            _check_alike(hashed, found, places)
        return found

    with devices.working_on(devices.host_or(devices.find_device())):
        whitened = _hashed(problem, True)
        assert whitened is not None
        try:
            return alike(whitened, Structure(_owners(whitened, places), True))
        except Inseparable:
            if not isinstance(variable, Subset) or not (plain := _hashed(problem, False)):
                raise
        return alike(plain, _correlated(plain, places))
