"""Why a bound is not a number, in the user's words."""

import re
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common.text import number
from jax_utmost.common.types import Arrays, Tree
from jax_utmost.engine import devices
from jax_utmost.engine.devices import Device
from jax_utmost.engine.kernels import Kernel
from jax_utmost.models.derivatives import derivatives

# What each of the user's functions gives, by its title, for coordinates, a point and the rest.
Plainly = Callable[[Array, Arrays, Tree], dict[str, Array]]

_DEVIATIONS = "is NaN or not positive: deviations must be above zero"
_COVARIANCE = (
    "is not a symmetric, positive definite matrix: check it, or add a little independent noise to "
    "its diagonal"
)
# By a pattern for the title.
_CURES = {
    "(prior_)?sigma": _DEVIATIONS,
    "cov|prior": _COVARIANCE,
    ".* as a mean count$": "gives a negative mean: keep it at zero or above, such as with exp",
    ".* as a probability$": "gives a probability outside 0 to 1: keep it within, as sigmoid does",
    ".* as a matrix$": "gives a matrix that is not symmetric and positive semidefinite",
}
_NOT_FINITE = "gives NaN or infinity: keep the arguments of sqrt, log and divisions above zero"
_NO_DERIVATIVE = (
    "has no finite derivative, as with the length of a zero vector: add a small number under the "
    "root, or keep the sensors off that point"
)


def validity(plainly: Plainly, order: int, x: Array, points: Arrays, given: Tree) -> Array:
    """``(points, functions)``: whether the derivatives of this ``order``, 0 or 1, are finite."""

    def at(point: Arrays) -> Array:
        def totals(x: Array, point: Arrays) -> list[Array]:
            return [each.sum() for each in plainly(x, point, given).values()]

        def with_slopes(x: Array) -> list[Array]:
            slopes = derivatives(lambda point: totals(x, point), point)
            return [y + slope.sum() for y, slope in zip(totals(x, point), slopes, strict=True)]

        # One direction will do, as it sums the derivatives in all the coordinates.
        def along(length: Array) -> list[Array]:
            return with_slopes(x + length)

        if not order:
            return jnp.isfinite(jnp.stack(totals(x, point)))
        both = zip(with_slopes(x), derivatives(along, jnp.zeros(1)), strict=True)
        return jnp.isfinite(jnp.stack([y + slope[0] for y, slope in both]))

    return jax.vmap(at)(points)


def fault(
    plainly: Plainly,
    key: Hashable,
    device: Device,
    x: np.ndarray,
    points: Arrays,
    given: Tree,
    numbers: np.ndarray | None = None,
) -> str | None:
    """The first function that is at fault at any of the ``points``, which have these numbers."""
    with devices.working_on(device):
        for order in (0, 1):
            kernel = Kernel(device, validity, plainly, order, key=(key, order), fast_compile=True)
            if not (valid := np.asarray(kernel(x, points, given))).all():
                break
        else:
            return None
        names: list[str] = []
        one = jax.tree.map(lambda each: each[0], points)
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            jax.eval_shape(lambda: names.extend(plainly(jnp.asarray(x), one, given)))
    function, point = np.argwhere(~valid.T)[0]
    cures = (cure for pattern, cure in _CURES.items() if re.match(pattern, names[function]))
    cause = _NO_DERIVATIVE if order else next(cures, _NOT_FINITE)
    where = (
        f" at point {numbers[point]}" if numbers is not None and valid[:, function].any() else ""
    )
    return f"{names[function].partition(' as a ')[0]}{where} {cause}"


def combination(unseen: np.ndarray, names: list[str]) -> str:
    """A change of the unknowns, such as "position[2] by 1, clock by -0.5"."""
    largest = unseen[np.argmax(abs(unseen))]
    changes = [
        f"{name} by {number(change / largest, 3)}"
        for name, change in zip(names, unseen, strict=True)
        if change
    ]
    return ", ".join(changes[:8]) + ", and more" * (len(changes) > 8)
