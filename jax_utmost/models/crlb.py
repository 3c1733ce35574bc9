"""`crlb`: the bound at one point, as a pure JAX function."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common import checks
from jax_utmost.common.types import Arrays, Tree
from jax_utmost.engine import devices, lanes, programs, xla
from jax_utmost.engine.kernels import Kernel
from jax_utmost.models import Model, diagnosis, precision
from jax_utmost.models.custom import Custom
from jax_utmost.models.elimination import eliminate
from jax_utmost.models.own_readings import check_unknowns, readings_of
from jax_utmost.models.readings import Readings
from jax_utmost.models.user_functions import (
    ModelWarning,
    arrays,
    failures_named,
    in_callers_trace,
    replaced_defaults,
    scenario_arrays,
)


def crlb(
    model: Custom | Model | Sequence[Model], design: Tree, unknowns: Tree, scenario: Tree = None
) -> Array:
    """The Cramér-Rao bound ``(k, k)`` of the interest, for one design at one point.

    Known numbers are computed in float64, and bad ones are refused. A bound that rests on rounding
    gets a warning. A number of interest that cannot be estimated has an infinite variance.

    It composes with ``jit``, ``vmap`` and ``grad``, in the design, the unknowns, the scenario and
    the noise. There it computes in JAX's default precision, and gives NaN for bad values and for a
    bound that rounding has spoilt.

    Args:
        model: A `Custom`, a built-in model, or a list of those for a hybrid.
        design: As the model's functions take it. For a built-in model, the sensors ``(m, n)``.
        unknowns: One point. For a built-in model, the target ``(n,)``.
        scenario: What the model's functions get as a last argument.

    >>> error = lambda sensors: jnp.trace(ju.crlb(ju.TOA(sigma=1), sensors, np.zeros(2)))
    >>> print(error(np.eye(2)), jax.jit(jax.grad(error))(jnp.array([[1.0, 0], [1, 1]])).round(3)[1])
    2.0 [ 4. -4.]
    """
    readings, given = readings_of(model), checked(design, unknowns, scenario)
    x64 = jax.config.values["jax_enable_x64"]
    # The model's functions may close over a traced value too.
    if any(map(checks.is_traced, jax.tree.leaves(given))) or not (known := at(readings, given)):
        with xla.plain_settings(x64), lanes.tracing(in_callers_trace):
            found = bound(readings, jax.tree.map(jnp.asarray, given))
        matrix = jnp.where(found.guessed & (found.matrix < jnp.inf), jnp.nan, found.matrix)
        notes = replaced_defaults(readings.functions) if scenario is not None else []
    else:
        matrix = jnp.asarray(known.matrix) if x64 else known.matrix.view(Float64)  # type: ignore[assignment]
        notes = known.notes
    for note in notes:
        warnings.warn(note, ModelWarning, stacklevel=2)
    return matrix


class Float64(np.ndarray):
    """JAX cannot compute with float64 while ``jax_enable_x64`` is off. So this is an array of
    NumPy, which also has what programs use of JAX's."""

    @property
    def at(self) -> object:
        return jnp.asarray(self).at

    def block_until_ready(self) -> "Float64":
        return self

    def __array_wrap__(self, array: Tree, context: object = None, scalar: bool = False) -> Tree:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class Given(NamedTuple):
    design: Arrays
    unknowns: Arrays
    scenario: Arrays


def checked(design: Arrays, unknowns: Arrays, scenario: Arrays) -> Given:
    point = arrays("unknowns", unknowns)
    check_unknowns(point)
    return Given(design_arrays("design", design), point, scenario_arrays("scenario", scenario))


def design_arrays(name: str, design: Arrays) -> Tree:
    """Whole numbers may be indices, but a list of them is more often a list of positions."""
    if isinstance(design, dict):
        return {key: design_arrays(f"{name}[{key!r}]", each) for key, each in design.items()}
    whole = getattr(getattr(design, "dtype", None), "kind", "") in ("i", "u")
    return scenario_arrays(name, design) if whole else arrays(name, design)


class Bound(NamedTuple):
    matrix: Array
    unseen: Array  # a change of the unknowns that spoils it unseen, or zeros
    doubtful: Array  # these two are as in an `Elimination`
    guessed: Array


def bound(readings: Readings, given: Given) -> Bound:
    linearized = readings.linearized(*given)
    found = eliminate(linearized.readings, linearized.interest, readings.squared)
    sound = linearized.sound & jnp.isfinite(found.root).all()
    matrix = jnp.where(sound, found.bound, jnp.nan)
    return Bound(matrix, found.unseen, found.doubtful, found.guessed)


class KnownBound(NamedTuple):
    matrix: np.ndarray
    unseen: np.ndarray
    notes: list[str]


def at(readings: Readings, given: Given) -> KnownBound | None:
    """`bound` in float64, or None if a constant is traced. A value that is not valid is refused."""
    design, unknowns, scenario = given
    device = devices.find_device()

    def plainly(_: Array, point: Arrays, rest: Tree) -> dict[str, Array]:
        return readings.plainly(rest[0], point, rest[1])

    with devices.outside_any_mesh():
        traced = precision.in_float64(lambda given: bound(readings, given), given)
    if any(map(checks.is_traced, traced.consts)):
        return None
    key = repr((programs.fingerprint(traced), jax.tree.structure(given)))
    with devices.working_on(device), failures_named(readings.titles):
        kernel = Kernel(device, bound, readings, key=key, fast_compile=True)
        matrix, unseen, doubtful, guessed = map(np.array, kernel(given))
    if np.isnan(matrix).any():
        points = jax.tree.map(lambda x: x[None], unknowns)
        cause = diagnosis.fault(plainly, key, device, np.zeros(1), points, (design, scenario))
        raise ValueError(cause or "the information overflows: use other units")
    notes = [precision.ROUNDING] if doubtful or guessed else []
    notes += precision.coarse_constants(traced)
    notes += replaced_defaults(readings.functions) if scenario is not None else []
    return KnownBound(matrix, unseen, notes)
