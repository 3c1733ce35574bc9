"""Moving unit vectors ``(n, m, ...)``, each with a tangent frame ``(n - 1, n, m, ...)``."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost import lanes
from jax_utmost.fusion import keep


def carry(frames: Array, old: Array, new: Array) -> Array:
    """Parallel transport of the frames from ``old`` to ``new``."""
    share = keep(lanes.dot(frames, new[None], 1) / (1 + lanes.dot(old, new))[None])
    return keep(frames - share[:, None] * (old + new)[None])


def frames_at(H: Array) -> Array:
    """Tangent frames, carried from the nearer pole. All have the same handedness."""
    n = len(H)
    axes = lanes.constant(np.eye(n)[:, :, None], H, 2)
    side = jnp.where(H[-1:] < 0, -1, 1).astype(H.dtype)
    flipped = lanes.constant(np.arange(n - 1)[:, None, None] == 0, H, 2)
    return carry(axes[:-1] * (1 + flipped * (side[None] - 1)), axes[-1] * side, H)


def move(H: Array, frames: Array, step: Array) -> Array:
    """Take a step ``(n - 1, m, ...)`` in the frames, and return to the sphere."""
    return lanes.unit(keep(H + lanes.dot(frames, step[:, None])))


def turning_part(gradient: Array, H: Array, frames: Array, metric: Array, turns: Array) -> Array:
    """The part of a gradient ``(n - 1, m, ...)`` that turns the layout as a whole.

    Turning changes no criterion, but it does change an augmented Lagrangian, whose multiplier
    stays behind. ``turns`` ``(3, 3, ...)`` projects on the axes that no fixed sensor holds, and
    ``metric`` ``(m, ...)`` weighs the sensors.
    """
    if len(H) == 2:
        rate = keep(turns[2, 2] * lanes.total(gradient[0]) / lanes.total(metric))
        return keep((metric * rate[None])[None])
    # A turn about one tangent moves a sensor along the other.
    first, second = frames
    moments = second * gradient[:1] - first * gradient[1:]
    torque = lanes.matmul(turns, keep(lanes.total(keep(moments), 1))[:, None])
    eye = lanes.identity(turns)
    spread = keep(lanes.dot(keep(H * metric[None])[:, None], H[None], 2))
    inertia = keep(lanes.trace(spread)[None, None] * eye - spread)
    held = lanes.matmul(turns, lanes.matmul(inertia, turns)) + eye - turns
    rate = _solve(keep(held), torque[:, 0])
    along = lanes.constant(np.eye(2)[:, :, None], H, 2)
    moves = along[0] * lanes.dot(second, rate[:, None])[None]
    return keep(metric[None] * (moves - along[1] * lanes.dot(first, rate[:, None])[None]))


def _determinant(a: Array, b: Array, c: Array) -> Array:
    x, y, z = (a[j] * (b[j - 2] * c[j - 1] - b[j - 1] * c[j - 2]) for j in range(3))
    return x + y + z


def _solve(A: Array, b: Array) -> Array:
    """Solve a 3 x 3 system by Cayley-Hamilton."""
    Ab = keep(lanes.dot(A, b[None], 1))
    first = lanes.trace(A)
    second = sum(A[j - 1, j - 1] * A[j, j] - A[j - 1, j] ** 2 for j in range(3))
    scaled = lanes.dot(A, Ab[None], 1) - first[None] * Ab + keep(jnp.asarray(second))[None] * b
    return keep(scaled * keep(1 / (_determinant(*A) + lanes.tiny(A)))[None])
