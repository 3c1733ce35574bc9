"""`crlb`: the bound at one point, as a pure JAX function."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common import checks
from jax_utmost.common.types import Arrays, Tree
from jax_utmost.custom import diagnosis
from jax_utmost.custom.elimination import eliminate
from jax_utmost.custom.functions import arrays
from jax_utmost.custom.model import Custom, Readings, check_unknowns, readings_of
from jax_utmost.custom.problem import scenario_arrays
from jax_utmost.engine import devices, programs, xla
from jax_utmost.engine.kernels import Kernel
from jax_utmost.models import Model


def crlb(
    model: Custom | Model | Sequence[Model], design: Tree, unknowns: Tree, scenario: Tree = None
) -> Array:
    """The Cramér-Rao bound ``(k, k)`` of the interest, for one design at one point.

    It composes with ``jit``, ``vmap`` and ``grad``, in the design, the unknowns, the scenario and
    the noise. There it computes in JAX's default precision, and bad values give NaN. Known numbers
    are computed in float64, and bad ones are refused. A number of interest that cannot be
    estimated has an infinite variance.

    Args:
        model: A `Custom`, a built-in model, or a list of those for a hybrid.
        design: As the model's functions take it. For a built-in model, the sensors ``(m, n)``.
        unknowns: One point. For a built-in model, the target ``(n,)``.
        scenario: What the model's functions get as a last argument.

    >>> error = lambda sensors: jnp.trace(ju.crlb(ju.TOA(sigma=1), sensors, np.zeros(2)))
    >>> print(error(np.eye(2)), jax.grad(error)(jnp.array([[1.0, 0], [1, 1]])).round(3)[1])
    2.0 [ 4. -4.]
    """
    readings, given = readings_of(model), checked(design, unknowns, scenario)
    # The model's functions may close over a traced value too.
    if any(map(checks.is_traced, jax.tree.leaves(given))) or not (key := key_of(readings, given)):
        with xla.plain_settings(jax.config.values["jax_enable_x64"]):
            return bound(readings, jax.tree.map(jnp.asarray, given))[0]
    return jnp.asarray(of_numbers(readings, given, key)[0], float)


class Given(NamedTuple):
    design: Arrays
    unknowns: Arrays
    scenario: Arrays


def checked(design: Arrays, unknowns: Arrays, scenario: Arrays) -> Given:
    point = arrays("unknowns", unknowns)
    check_unknowns(point)
    return Given(_design("design", design), point, scenario_arrays("scenario", scenario))


def key_of(readings: Readings, given: Given) -> str:
    """For what `bound` computes. It is empty if one of its constants is traced."""
    with xla.plain_settings():
        traced = jax.make_jaxpr(lambda given: bound(readings, given))(given)
    if any(map(checks.is_traced, traced.consts)):
        return ""
    return repr((programs.fingerprint(traced), jax.tree.structure(given)))


def _design(name: str, design: Arrays) -> Tree:
    """Whole numbers may be indices, but a list of them is more often a list of positions."""
    if isinstance(design, dict):
        return {key: _design(f"{name}[{key!r}]", each) for key, each in design.items()}
    whole = getattr(getattr(design, "dtype", None), "kind", "") in ("i", "u")
    return scenario_arrays(name, design) if whole else arrays(name, design)


def bound(readings: Readings, given: Given) -> tuple[Array, Array]:
    """The bound, and a change of the unknowns that spoils it unseen."""
    linearized = readings.linearized(*given)
    found = eliminate(linearized.readings, linearized.interest)
    sound = linearized.sound & jnp.isfinite(found.root).all()
    return jnp.where(sound, found.bound, jnp.nan), found.unseen


def of_numbers(readings: Readings, given: Given, key: str) -> tuple[np.ndarray, np.ndarray]:
    """`bound` in float64, by a kernel. A value that is not valid is refused."""
    design, unknowns, scenario = given
    device = devices.find_device()

    def plainly(_: Array, point: Arrays, rest: Tree) -> dict[str, Array]:
        return readings.plainly(rest[0], point, rest[1])

    with devices.working_on(device):
        kernel = Kernel(device, bound, readings, key=key, fast_compile=True)
        matrix, unseen = map(np.asarray, kernel(given))
    if np.isnan(matrix).any():
        points = jax.tree.map(lambda x: x[None], unknowns)
        cause = diagnosis.fault(plainly, key, device, np.zeros(1), points, (design, scenario))
        raise ValueError(cause or "the information overflows: use other units")
    return matrix, unseen
