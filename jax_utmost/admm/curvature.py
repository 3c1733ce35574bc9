"""Quasi-Newton memory: a BFGS inverse Hessian for few sensors, and limited memory for many.

Vectors are ``(n - 1, m, ...)``, tangent coordinates scaled so that the identity is a fair guess.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost import lanes
from jax_utmost.fusion import keep

PAIRS = 8
# Powell's damping: a step is credited with at least this share of the expected curvature.
DAMPING = 0.2


class Secant(NamedTuple):
    """What one accepted step shows. Lanes that are not ``valid`` learn nothing."""

    direction: Array
    length: Array  # the step was length * direction
    before: Array  # the gradients at its two ends
    after: Array
    valid: Array
    forget: Array

    def damped(self, slope: Array) -> tuple[Array, Array, Array]:
        """The step's weight 1 / (s . y), the damping theta, and y."""
        expected = -(self.length**2) * slope
        seen = keep(self.length * (lanes.inner(self.direction, self.after) - slope))
        low = seen < DAMPING * expected
        theta = keep(jnp.where(low, (1 - DAMPING) * expected / (expected - seen), 1))
        useful = self.valid & (expected > lanes.tiny(slope))
        weight = keep(jnp.where(useful, 1 / jnp.maximum(seen, DAMPING * expected), 0))
        theta = keep(jnp.where(useful, theta, 0))
        mixed = (theta + (1 - theta) * self.length)[None, None]
        return weight, theta, keep(theta[None, None] * self.after - mixed * self.before)


class Full(NamedTuple):
    """The inverse Hessian ``(n - 1, m, n - 1, m, ...)``."""

    B: Array

    def learn(self, secant: Secant, slope: Array) -> tuple[Full, Array]:
        """Update, and return the new direction -B g."""
        g, d = secant.after, secant.direction
        weight, theta, y = secant.damped(slope)
        parts = (lanes.dot(self.B[j], g[j][:, None, None]) for j in range(len(g)))
        Bg = keep(jnp.where(secant.forget[None, None], g, sum(parts)))
        # B times the old gradient is minus the old direction, which saves a second product.
        mixed = (theta + (1 - theta) * secant.length)[None, None]
        By = keep(theta[None, None] * Bg + mixed * d)
        along = keep((1 + weight * lanes.inner(y, By)) * secant.length / 2)[None, None]
        v = keep((weight * secant.length)[None, None] * (along * d - By))
        size = g.shape[0] * g.shape[1]
        eye = lanes.constant(np.eye(size).reshape(g.shape[:2] * 2), g, 2)
        change = d[:, :, None, None] * v[None, None] + v[:, :, None, None] * d[None, None]
        B = jnp.where(secant.forget[None, None, None, None], eye, self.B + change)
        vg, dg = keep(lanes.inner(v, g)), keep(lanes.inner(d, g))
        return Full(B), -(Bg + d * vg[None, None] + v * dg[None, None])


class Limited(NamedTuple):
    """The last steps and gradient changes, in a ring that all lanes turn together."""

    steps: Array  # (PAIRS, n - 1, m, ...)
    changes: Array
    weights: Array  # (PAIRS, ...); zero marks an empty slot
    scale: Array
    newest: Array

    def learn(self, secant: Secant, slope: Array) -> tuple[Limited, Array]:
        """Update, and return the new direction by the two-loop recursion."""
        weight, _, y = secant.damped(slope)
        newest = (self.newest + 1) % PAIRS
        steps = self.steps.at[newest].set(secant.length[None, None] * secant.direction)
        changes = self.changes.at[newest].set(y)
        weights = jnp.where(secant.forget[None], 0, self.weights).at[newest].set(weight)
        scale = jnp.where(weight > 0, 1 / (weight * lanes.inner(y, y)), self.scale)
        scale = jnp.where(secant.forget, 1, scale)

        def backward(age: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            q, shares = carry
            slot = (newest + PAIRS - age) % PAIRS
            share = keep(weights[slot] * lanes.inner(steps[slot], q))
            return q - share[None, None] * changes[slot], shares.at[slot].set(share)

        def forward(rank: Array, q: Array) -> Array:
            slot = (newest + 1 + rank) % PAIRS
            share = keep(shares[slot] - weights[slot] * lanes.inner(changes[slot], q))
            return q + share[None, None] * steps[slot]

        first, last = jnp.int32(0), jnp.int32(PAIRS)
        q, shares = lax.fori_loop(first, last, backward, (secant.after, jnp.zeros_like(weights)))
        q = lax.fori_loop(first, last, forward, scale[None, None] * q)
        return Limited(steps, changes, weights, scale, newest), -q


def blank(like: Array) -> Full | Limited:
    """Memory for vectors such as ``like``. Its first update must forget."""
    if like.shape[1] <= lanes.UNROLLED:
        return Full(jnp.zeros(like.shape[:2] + like.shape, like.dtype))
    ring = jnp.zeros((PAIRS, *like.shape), like.dtype)
    return Limited(ring, ring, ring[:, 0, 0], ring[0, 0, 0], jnp.int32(0))
