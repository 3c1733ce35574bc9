"""BFGS within a box, at one evaluation a step. Vectors are ``(n, lanes)``.

A variable that is pressed against a bound is left out of the quasi-Newton step, and goes to the
bound (Bertsekas, 1982). The tolerances suit the logarithm of a criterion in a box of unit sides.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_utmost.bfgs.curvature import DAMPING, symmetric_product
from jax_utmost.bfgs.line_search import LineSearch
from jax_utmost.engine import lanes

# No variable moves further in a step, nor in a step along the bare gradient.
LONGEST_STEP, FIRST_STEP = 0.5, 0.2
# A variable counts as at its bound from at most this far.
NEAR_BOUND = 1e-3
# A smaller fall in the value is no progress.
PROGRESS = 1e-8
# The most by which one step scales up the inverse Hessian.
GROWTH = 3.0
# Beyond so many variables the inverse Hessian is held as so many of the last steps.
DENSE, PAIRS = 600, 24


class Bounds(NamedTuple):
    low: Array
    high: Array


class Pairs(NamedTuple):
    """An inverse Hessian in limited memory (Nocedal, 1980). The newest pair comes first."""

    steps: Array  # (PAIRS, n, lanes)
    changes: Array  # of the gradient
    weights: Array  # one over each pair's product, or zero if it is empty
    scale: Array  # of the identity from which the updates begin

    def times(self, vector: Array) -> Array:
        def back(rest: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
            s, y, weight = pair
            share = weight * lanes.dot(s, rest)
            return rest - share[None] * y, share

        def forth(found: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            s, y, weight, share = pair
            return found + (share - weight * lanes.dot(y, found))[None] * s, None

        rest, shares = lax.scan(back, vector, self[:3])
        return lax.scan(forth, self.scale[None] * rest, (*self[:3], shares), reverse=True)[0]

    def after(self, s: Array, y: Array, curve: Array, forgets: Array) -> "Pairs":
        kept = self.steps, self.changes, jnp.where(forgets[None], 0, self.weights)
        steps, changes, weights = (
            jnp.concatenate([new[None], old[:-1]])
            for new, old in zip((s, y, 1 / curve), kept, strict=True)
        )
        return Pairs(steps, changes, weights, curve / lanes.dot(y, y))


def _times(B: Array | Pairs, vector: Array) -> Array:
    return B.times(vector) if isinstance(B, Pairs) else lanes.dot(B, vector[:, None])


class Descent(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    B: Array | Pairs  # the inverse Hessian, (n, n, lanes) if it is dense
    free: Array  # one for the variables that are in the quasi-Newton step, and else zero
    direction: Array
    length: Array
    residual: Array  # the least estimate of twice the excess over a minimum, since any progress
    mark: Array  # the value at the last progress
    idle: Array  # steps since then
    fresh: Array  # whether the next trial is taken as it is, and teaches nothing
    untaught: Array  # whether B is to be the identity, scaled by the next step

    @classmethod
    def at(cls, x: Array) -> "Descent":
        zero, flat = jnp.zeros_like(x[0]), jnp.zeros_like(x)
        never = zero + jnp.inf
        yes = jnp.ones(zero.shape, bool)
        none = zero.astype(jnp.int32)
        rows = jnp.zeros((len(x) if len(x) <= DENSE else PAIRS, *x.shape), x.dtype)
        B = rows if len(x) <= DENSE else Pairs(rows, rows, rows[:, 0], zero)
        return cls(x, never, flat, B, flat, flat, zero, never, never, none, yes, yes)

    def trial(self, bounds: Bounds) -> Array:
        step = jnp.where(self.fresh[None], 0, self.length[None] * self.direction)
        return jnp.clip(self.x + step, bounds.low, bounds.high)

    @property
    def steepness(self) -> Array:
        """The square of the gradient in the free variables."""
        return jnp.asarray(lanes.dot(self.gradient, self.gradient * self.free))


def _learn(old: Descent, step: Array, gradient: Array, valid: Array) -> tuple[Array | Pairs, Array]:
    """The inverse Hessian after a step, with Powell's damping, and the lanes that have learnt."""
    s = step * old.free
    y = (gradient - old.gradient) * old.free
    # The change in the gradient that B had expected.
    foreseen = -old.length[None] * old.gradient * old.free
    expected, seen = lanes.dot(s, foreseen), lanes.dot(s, y)
    theta = jnp.where(seen < DAMPING * expected, (1 - DAMPING) * expected / (expected - seen), 1)
    y = theta[None] * y + (1 - theta)[None] * foreseen
    curve = jnp.maximum(seen, DAMPING * expected)
    learns = valid & (expected > lanes.tiny(s))
    if isinstance(old.B, Pairs):
        return lanes.choose(learns, old.B.after(s, y, curve, old.untaught), old.B), learns
    By = lanes.choose(old.untaught, y, lanes.dot(old.B, y[:, None]))
    # BFGS is slow to lengthen its steps, so a B that falls short is scaled up as a whole.
    scale = curve / lanes.dot(y, By)
    scale = jnp.where(learns, jnp.where(old.untaught, scale, jnp.clip(scale, 1, GROWTH)), 1)
    By = scale[None] * By
    v = (s * ((1 + lanes.dot(y, By) / curve) / 2)[None] - By) * (1 / curve)[None]
    s, v = lanes.choose(learns, (s, v), (jnp.zeros_like(s), jnp.zeros_like(v)))
    B = scale[None, None] * lanes.choose(old.untaught, lanes.identity(old.B), old.B)
    return B + symmetric_product(s, v), learns


def advance(
    old: Descent, bounds: Bounds, x: Array, value: Array, gradient: Array
) -> tuple[Descent, Array]:
    """The state after an evaluation at ``x``, which is the ``trial``, and where it moved."""
    search = LineSearch()
    step = x - old.x
    finite = abs(value) + lanes.dot(gradient, gradient) < jnp.inf
    change = value - old.value
    expected = lanes.dot(old.gradient, step)
    noise = search.noise * lanes.epsilon(value)
    lower = change <= search.armijo * jnp.minimum(expected, 0) + noise
    accepted = finite & (old.fresh | lower)
    B, learnt = _learn(old, step, gradient, accepted & ~old.fresh)
    x, value, gradient = lanes.choose(
        accepted, (x, value, gradient), (old.x, old.value, old.gradient)
    )

    # A refused step shrinks to a parabola's minimum. If that does not help, B is forgotten.
    shrink = jnp.clip(expected / (2 * (expected - change)), 0.1, 0.5)
    shorter = old.length * jnp.where(finite & (expected < 0), shrink, 0.2)
    lost = ~accepted & ~old.untaught & (shorter < search.shortest)
    untaught = (old.untaught & ~learnt) | lost

    room = jnp.where(gradient > 0, x - bounds.low, bounds.high - x)
    near = jnp.where(old.fresh, 0, jnp.minimum(old.residual, NEAR_BOUND))
    # Near is also by what the value would gain, as the box may be far too wide.
    free = (room * jnp.maximum(abs(gradient), 1) > near[None]).astype(x.dtype)
    free = lanes.choose(accepted | lost, free, old.free)
    pull = lanes.choose(untaught, gradient, _times(B, gradient * free))
    direction = -jnp.where(free > 0, pull, jnp.sign(gradient) * room)
    reach = lanes.largest(abs(direction))
    length = jnp.minimum(jnp.where(untaught, FIRST_STEP, LONGEST_STEP) / reach, 1)
    length = jnp.where(accepted | lost, length, shorter)

    progress = accepted & (old.fresh | (value < old.mark - PROGRESS))
    residual = abs(lanes.dot(gradient, direction))
    residual = jnp.where(progress, residual, jnp.minimum(residual, old.residual))
    mark, idle = jnp.where(progress, value, old.mark), jnp.where(progress, 0, old.idle + 1)
    fresh = old.fresh & ~accepted
    progress_fields = residual, mark, idle, fresh, untaught
    return Descent(x, value, gradient, B, free, direction, length, *progress_fields), accepted
