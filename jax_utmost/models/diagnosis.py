"""Why a bound is not a number, in the user's words."""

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
from jax_utmost.models.user_functions import flat

# What each of the user's functions gives, by its title, for coordinates, a point and the rest.
Plainly = Callable[[Array, Arrays, Tree], dict[str, Array]]

_CURES = {
    "sigma": "is NaN or not positive: deviations must be above zero",
    "cov": "is not a symmetric, positive definite matrix: check it, or add a little independent "
    "noise to its diagonal",
}
_NOT_FINITE = "gives NaN or infinity: keep the arguments of sqrt, log and divisions above zero"
_NO_DERIVATIVE = (
    "has no finite derivative, as with the length of a zero vector: add a small number under the "
    "root, or keep the sensors off that point"
)


def validity(plainly: Plainly, x: Array, points: Arrays, given: Tree) -> Array:
    """``(points, functions, 2)``: whether the values are finite, and the derivatives."""

    def at(point: Arrays) -> Array:
        def valid(name: str) -> Array:
            def total(x: Array, point: Arrays) -> Array:
                return plainly(x, point, given)[name].sum()

            def with_slopes(x: Array) -> Array:
                value, slopes = jax.value_and_grad(total, 1)(x, point)
                return value + flat(slopes).sum()

            derivatives = flat(jax.value_and_grad(with_slopes)(x))
            return jnp.stack([jnp.isfinite(total(x, point)), jnp.isfinite(derivatives).all()])

        return jnp.stack([valid(name) for name in plainly(x, point, given)])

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
        kernel = Kernel(device, validity, plainly, key=key, fast_compile=True)
        valid = np.asarray(kernel(x, points, given))
        if valid.all():
            return None
        names: list[str] = []
        one = jax.tree.map(lambda each: each[0], points)
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            jax.eval_shape(lambda: names.extend(plainly(jnp.asarray(x), one, given)))
    order, function, point = np.argwhere(~valid.T)[0]
    cause = _NO_DERIVATIVE if order else _CURES.get(names[function].split()[0], _NOT_FINITE)
    where = (
        ""
        if numbers is None or not valid[:, function].all(1).any()
        else f" at point {numbers[point]}"
    )
    return f"{names[function]}{where} {cause}"


def combination(unseen: np.ndarray, names: list[str]) -> str:
    """A change of the unknowns, such as "position[2] by 1, clock by -0.5"."""
    largest = unseen[np.argmax(abs(unseen))]
    changes = [
        f"{name} by {number(change / largest, 3)}"
        for name, change in zip(names, unseen, strict=True)
        if change
    ]
    return ", ".join(changes[:8]) + ", and more" * (len(changes) > 8)
