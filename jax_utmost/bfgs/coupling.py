"""A dense first guess of the inverse Hessian, for long runs with many sensors.

Where correlation fades along a chain of sensors, slow twists of the chain cost next to nothing,
and limited memory needs a step for every few of them. Near a minimum the Hessian is about
Y - W / mu, with Y the multipliers and mu the n-th largest eigenvalue of Y^(-1/2) W Y^(-1/2). Its
inverse takes out two steps in three. This is for one problem at a time, on the spheres.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.engine import factors, lanes
from jax_utmost.engine.lanes import Operator

# No direction is taken to be softer than this share of the stiffest, as Y is not final.
SOFTEST = 0.01
# The guess falls short on purpose: a step that is too long is wasted.
CAUTION = 0.5
# A run whose residual is below this at its `first_step` ends sooner than the matrix would be made.
SLOW = 3e-7


def first_step(sensors: int, smooth: bool) -> int:
    """A run is coupled after so many steps, which cost about as much as the matrix does."""
    return max(64 if smooth else 200, 3 * sensors // 8)


class Coupling(NamedTuple):
    matrix: Array  # (m, m). Single precision is enough for a guess
    used: Array  # one or zero

    @classmethod
    def unused(cls, sensors: int) -> Coupling:
        return cls(jnp.zeros((sensors, sensors), np.float32), jnp.int32(0))

    @classmethod
    def of(cls, root: Array, y: Array, scale: Array, dim: int) -> Coupling:
        """From W's root ``(m, m)``, and the multipliers and scales ``(m,)`` of a `Point`."""
        free = scale > 0
        y = abs(y)
        shrink = jnp.where(free, 1 / jnp.sqrt(jnp.maximum(y, 1e-3 * y.mean())), 0)
        Z = (root * shrink[None]).astype(np.float32)
        mu, vectors = jnp.linalg.eigh(lanes.product(Z.T, Z), symmetrize_input=False)
        softness = CAUTION / (jnp.maximum(1 - mu / mu[-dim], 0) + SOFTEST)
        rows = jnp.where(free, shrink / scale, 0).astype(np.float32)
        half = rows[:, None] * vectors * jnp.sqrt(softness)[None]
        matrix = lanes.product(half, half.T)
        return cls(matrix, jnp.isfinite(matrix.sum()).astype(np.int32))

    def guess(self, frames: Array, arms: Array, vector: Array, plain: Array) -> Array:
        """The inverse Hessian times a ``vector`` in the ``frames``; if unused, ``plain`` times it.

        Moves that change the information itself are stiff however slow they are. They are linear
        maps of ``arms``, the scaled forces ``(n, m, 1)``, and are kept out of the matrix's way.
        """

        def coupled(_: Array, vector: Array) -> Array:
            moves = Operator(
                (frames.swapaxes(0, 1)[:, None] * arms[None, :, None]).reshape(len(arms) ** 2, -1)
            )
            gram = moves.times(moves.entries[..., None])
            ridge = lanes.epsilon(gram) ** 0.6 * lanes.trace(gram) + lanes.tiny(gram)
            inverse = factors.cholesky(gram + ridge[None, None] * lanes.identity(gram)).inverse

            def stiff(x: Array) -> Array:
                shares = lanes.dot(inverse, moves.times(x.reshape(1, -1, 1)), 1)
                shares = lanes.dot(inverse, shares[:, None])
                return jnp.reshape(moves.transposed_times(shares[None]), x.shape)

            held = stiff(vector)
            rest = lanes.dot(frames, (vector - held)[:, None]).astype(np.float32)
            spread = Operator(self.matrix).times(rest).astype(vector.dtype)
            spread = lanes.dot(frames, spread[None], 1)
            return spread - stiff(spread) + held

        # A loop of one pass or none, as XLA's emitter of whole functions is given no branches.
        first = jnp.where(self.used > 0, 1, plain)[None, None] * vector
        found: Array = lax.fori_loop(jnp.int32(0), self.used, coupled, first)
        return found
