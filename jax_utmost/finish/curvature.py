"""Quasi-Newton memory: a BFGS inverse Hessian for few sensors, and limited memory for many.

Vectors are ``(n - 1, m, ...)``, tangent coordinates scaled so that the identity is a fair guess.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.engine import lanes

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
        seen = self.length * (lanes.inner(self.direction, self.after) - slope)
        low = seen < DAMPING * expected
        theta = jnp.where(low, (1 - DAMPING) * expected / (expected - seen), 1)
        useful = self.valid & (expected > lanes.tiny(slope))
        weight = jnp.where(useful, 1 / jnp.maximum(seen, DAMPING * expected), 0)
        theta = jnp.where(useful, theta, 0)
        mixed = (theta + (1 - theta) * self.length)[None, None]
        return weight, theta, theta[None, None] * self.after - mixed * self.before


class Full(NamedTuple):
    """The inverse Hessian ``(n - 1, m, n - 1, m, ...)``."""

    B: Array

    def learn(self, secant: Secant, slope: Array) -> tuple[Full, Array]:
        """Update, and return the new direction -B g."""
        g, d = secant.after, secant.direction
        weight, theta, y = secant.damped(slope)
        parts = (lanes.dot(self.B[j], g[j][:, None, None]) for j in range(len(g)))
        Bg = jnp.where(secant.forget[None, None], g, sum(parts))
        # B times the old gradient is minus the old direction, which saves a second product.
        mixed = (theta + (1 - theta) * secant.length)[None, None]
        By = theta[None, None] * Bg + mixed * d
        along = ((1 + weight * lanes.inner(y, By)) * secant.length / 2)[None, None]
        v = (weight * secant.length)[None, None] * (along * d - By)
        size = g.shape[0] * g.shape[1]
        eye = lanes.constant(np.eye(size).reshape(g.shape[:2] * 2), g, 2)
        change = d[:, :, None, None] * v[None, None] + v[:, :, None, None] * d[None, None]
        B = lanes.choose(secant.forget, eye, self.B + change)
        vg, dg = lanes.inner(v, g), lanes.inner(d, g)
        return Full(B), -(Bg + d * vg[None, None] + v * dg[None, None])


class Limited(NamedTuple):
    """The last steps and gradient changes, in the compact form of Byrd, Nocedal and Schnabel.

    It takes a few operations on all pairs at once, where the two-loop recursion takes them in turn.
    """

    steps: Array  # (PAIRS, n - 1, m, ...), a ring
    changes: Array
    inverse: Array  # (PAIRS, PAIRS, ...), of s_i . y_j for i no newer than j; zero if empty
    scale: Array
    newest: Array

    def learn(self, secant: Secant, slope: Array) -> tuple[Limited, Array]:
        """Update, and return the new direction."""
        weight, _, y = secant.damped(slope)
        learns, g = weight > 0, secant.after
        newest = jnp.where(learns, (self.newest + 1) % PAIRS, self.newest)
        slot = learns[None] & (lanes.constant(np.arange(PAIRS), newest[None], 1) == newest[None])
        step = secant.length[None, None] * secant.direction
        steps = jnp.where(slot[:, None, None], step[None], self.steps)
        changes = jnp.where(slot[:, None, None], y[None], self.changes)
        kept = jnp.where(slot[:, None] | slot[None] | secant.forget[None, None], 0, self.inverse)
        column = jnp.where(slot, 1, -lanes.dot(kept, _each(steps, y)[None], 1)) * weight[None]
        inverse = jnp.where(slot[None], column[:, None], kept)
        scale = jnp.where(learns, 1 / (weight * lanes.inner(y, y)), self.scale)
        scale = jnp.where(secant.forget, 1, scale)

        shares = lanes.dot(inverse, _each(steps, g)[None], 1)
        rest = scale[None, None] * (g - lanes.dot(changes, shares[:, None, None]))
        weights = lanes.diagonal(inverse)
        misfit = jnp.where(weights > 0, shares / weights, 0) - _each(changes, rest)
        shares = lanes.dot(inverse, misfit[:, None])
        direction = -rest - lanes.dot(steps, shares[:, None, None])
        return Limited(steps, changes, inverse, scale, newest), direction


def _each(ring: Array, vector: Array) -> Array:
    """The inner product of each entry of a ring with a vector."""
    return lanes.total(lanes.dot(ring, vector[None], 1), 1)


def blank(like: Array) -> Full | Limited:
    """Memory for vectors such as ``like``. Its first update must forget."""
    if like.shape[1] <= lanes.UNROLLED:
        return Full(jnp.zeros(like.shape[:2] + like.shape, like.dtype))
    ring, zero = jnp.zeros((PAIRS, *like.shape), like.dtype), jnp.zeros_like(like[0, 0])
    inverse = jnp.zeros((PAIRS, PAIRS, *zero.shape), like.dtype)
    return Limited(ring, ring, inverse, zero, zero.astype(jnp.int32))
