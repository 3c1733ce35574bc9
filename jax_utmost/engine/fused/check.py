"""The test that a fused kernel must pass on a card: each of its loops against XLA's own."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common import types
from jax_utmost.engine.fused.calls import comparing

# Two real arrays of a job agree to this share of their largest entry.
TOLERANCE = {"float64": 1e-5, "float32": 1e-2}
# Rounding sends a few runs to other minima, or ends them elsewhere on a flat one. So up to this
# share of the jobs may differ. A fault of a kernel or of its launch spoils far more.
MOST_DIFFERING = 0.2


def _differs(fused: Array, plain: Array) -> Array:
    """For each row."""
    a, b = (x.reshape(len(x), -1) for x in (fused, plain))
    if a.dtype.kind != "f":  # flags and choices, and counts of steps, which may be off by a few
        return (abs(a.astype(float) - b.astype(float)) > 0.25 * abs(b.astype(float))).any(axis=1)
    size = jnp.max(jnp.where(jnp.isfinite(b), abs(b), 0), axis=1, keepdims=True)
    close = abs(a - b) <= TOLERANCE[a.dtype.name] * size + np.finfo(a.dtype).eps
    return ~(close | (a == b) | (jnp.isnan(a) & jnp.isnan(b))).all(axis=1)


def disagreement(function: Callable[..., object], *arguments: object) -> Array:
    """The largest share of any loop's jobs that differ, or minus one if no loop had a job."""
    worst = jax.new_ref(jnp.float32(-1))

    def compare(fused: object, plain: object, used: types.Array) -> None:
        pairs = zip(jax.tree.leaves(fused), jax.tree.leaves(plain), strict=True)
        rows = jnp.stack([_differs(a, b) for a, b in pairs if a.size]).any(axis=0)
        share = (rows & (jnp.arange(len(rows)) < used)).sum() / used
        worst[...] = jnp.maximum(worst[...], jnp.where(used > 0, share, -1).astype(np.float32))

    with comparing(compare):
        function(*arguments)
    return worst[...]
