"""Quasi-Newton memory: a BFGS inverse Hessian for few sensors, and limited memory for many.

Vectors are ``(n - 1, m, ...)``, tangent coordinates scaled so that the identity is a fair guess.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.engine import lanes

PAIRS = 8
# Powell's damping: a step is credited with at least this share of the expected curvature.
DAMPING = 0.2
# Applies a first guess of the inverse Hessian to a vector, given the multiple of the identity that
# would be the guess otherwise.
Guess = Callable[[Array, Array], Array]


def symmetric_product(a: Array, b: Array) -> Array:
    """a b' + b a' for ``(k, ...)``. It is symmetric as written, so a fused kernel keeps half."""
    return a[:, None] * b[None] + b[:, None] * a[None]


class Secant(NamedTuple):
    """What one accepted step shows. Lanes that are not ``valid`` learn nothing."""

    direction: Array
    length: Array  # the step was length * direction
    before: Array  # the gradients at its two ends
    after: Array
    valid: Array
    forget: Array

    def damped(self, slope: Array, later: Array) -> tuple[Array, Array, Array]:
        """From the slopes at the two ends: 1 / (s . y), and y's shares of after and of -before."""
        expected = -(self.length**2) * slope
        seen = self.length * (later - slope)
        theta = jnp.where(
            seen < DAMPING * expected, (1 - DAMPING) * expected / (expected - seen), 1
        )
        useful = self.valid & (expected > lanes.tiny(slope))
        weight = jnp.where(useful, 1 / jnp.maximum(seen, DAMPING * expected), 0)
        return weight, theta, theta + (1 - theta) * self.length


class Full(NamedTuple):
    """The inverse Hessian ``(n - 1, m, n - 1, m, ...)``."""

    B: Array

    def learn(
        self, secant: Secant, slope: Array, guess: Guess | None = None
    ) -> tuple[Full, Array, Array]:
        """Update, and return the new direction -B g and its slope. It needs no ``guess``.

        B times the old gradient is minus the old direction d, so all follows from B g and two
        inner products. The update is d v' + v d', with v = a d - b B g.
        """
        g, d, length = secant.after, secant.direction, secant.length
        Bg = lanes.choose(secant.forget, g, lanes.inner(self.B, g[:, :, None, None]))
        dg, gBg = lanes.inner(d, g), lanes.inner(g, Bg)
        weight, theta, mixed = secant.damped(slope, dg)
        yBy = theta**2 * gBg + 2 * theta * mixed * dg - mixed**2 * slope
        a = weight * length * ((1 + weight * yBy) * length / 2 - mixed)
        b = weight * length * theta
        v = jnp.where((weight > 0)[None, None], a[None, None] * d - b[None, None] * Bg, 0)
        vg = jnp.where(weight > 0, a * dg - b * gBg, 0)
        eye = lanes.constant(np.eye(g.shape[0] * g.shape[1]).reshape(g.shape[:2] * 2), g, 2)
        change = d[:, :, None, None] * v[None, None] + v[:, :, None, None] * d[None, None]
        direction = -(Bg + d * vg[None, None] + v * dg[None, None])
        return (
            Full(lanes.choose(secant.forget, eye, self.B + change)),
            direction,
            -gBg - 2 * vg * dg,
        )


class Limited(NamedTuple):
    """The last steps and gradient changes, in the compact form of Byrd, Nocedal and Schnabel.

    It takes a few operations on all pairs at once, where the two-loop recursion takes them in turn.
    """

    steps: Array  # (PAIRS, n - 1, m, ...), a ring
    changes: Array
    inverse: Array  # (PAIRS, PAIRS, ...), of s_i . y_j for i no newer than j; zero if empty
    scale: Array
    newest: Array

    def learn(
        self, secant: Secant, slope: Array, guess: Guess | None = None
    ) -> tuple[Limited, Array, Array]:
        """Update, and return the new direction and its slope."""
        g = secant.after
        weight, theta, mixed = secant.damped(slope, lanes.inner(secant.direction, g))
        learns = weight > 0
        y = theta[None, None] * g - mixed[None, None] * secant.before
        newest = jnp.where(learns, (self.newest + 1) % PAIRS, self.newest)
        slot = learns[None] & (lanes.constant(np.arange(PAIRS), newest[None], 1) == newest[None])
        step = secant.length[None, None] * secant.direction
        steps, changes = (
            _written(ring, new, newest, slot)
            for ring, new in ((self.steps, step), (self.changes, y))
        )
        kept = jnp.where(slot[:, None] | slot[None] | secant.forget[None, None], 0, self.inverse)
        column = jnp.where(slot, 1, -lanes.dot(kept, _each(steps, y)[None], 1)) * weight[None]
        inverse = jnp.where(slot[None], column[:, None], kept)
        scale = jnp.where(learns, 1 / (weight * lanes.inner(y, y)), self.scale)
        scale = jnp.where(secant.forget, 1, scale)

        shares = lanes.dot(inverse, _each(steps, g)[None], 1)
        rest = g - lanes.dot(changes, shares[:, None, None])
        rest = guess(rest, scale) if guess else scale[None, None] * rest
        weights = lanes.diagonal(inverse)
        misfit = jnp.where(weights > 0, shares / weights, 0) - _each(changes, rest)
        shares = lanes.dot(inverse, misfit[:, None])
        direction = -rest - lanes.dot(steps, shares[:, None, None])
        return Limited(steps, changes, inverse, scale, newest), direction, lanes.inner(direction, g)


def _written(ring: Array, vector: Array, newest: Array, slot: Array) -> Array:
    """A ring with a vector in each lane's ``slot``. A lone lane is written in place."""
    if newest.shape != (1,):
        return jnp.where(slot[:, None, None], vector[None], ring)
    old = lax.dynamic_index_in_dim(ring, newest[0], keepdims=False)
    return lax.dynamic_update_index_in_dim(ring, jnp.where(slot.any(), vector, old), newest[0], 0)


def _each(ring: Array, vector: Array) -> Array:
    """The inner product of each entry of a ring with a vector."""
    return lanes.total(lanes.dot(ring, vector[None], 1), 1)


def blank(like: Array) -> Full | Limited:
    """Memory for vectors such as ``like``. Its first update must forget."""
    if like.shape[1] <= lanes.UNROLLED:
        return Full(jnp.zeros(like.shape[:2] + like.shape, like.dtype))
    ring = jnp.zeros((PAIRS, *like.shape), like.dtype)
    zero = jnp.zeros_like(like[0, 0])
    inverse = jnp.zeros((PAIRS, PAIRS, *zero.shape), like.dtype)
    return Limited(ring, ring, inverse, zero, zero.astype(jnp.int32))
