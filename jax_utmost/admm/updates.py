"""The X and H updates and the penalty, for the whitened splitting Phi = W^(1/2), R = I.

Here H, U and G are stored transposed, as ``(n, m, ...)`` with any lanes last. X = W^(1/2) U and
the paper's multiplier is W^(1/2) G, so the square root is never formed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_utmost.engine import lanes, small
from jax_utmost.engine.lanes import Operator
from jax_utmost.models.criteria import Criterion

# The penalty is held at this multiple of the criterion's curvature. 1.5 diverges.
PENALTY_MARGIN = 2.5
# ADMM converges for a fixed penalty, so after this many steps it moves only now and then.
FREE_PENALTY_STEPS = 60
PENALTY_PERIOD = 25


class Weights(NamedTuple):
    """W, its diagonal ``(m, ...)``, and a diagonal matrix ``ceiling`` >= W for the MM step."""

    W: Operator
    diagonal: Array
    ceiling: Array

    @classmethod
    def of(cls, W: Operator, diagonal: Array) -> Weights:
        return cls(W, diagonal, lanes.ceiling(W, diagonal))


class Iterate(NamedTuple):
    H: Array
    G: Array
    rho: Array
    primal: Array  # |H - U|, root mean square over sensors
    dual: Array  # the change in H, likewise
    iterations: Array


def x_update(
    criterion: Criterion, W: Operator, H: Array, G: Array, rho: Array
) -> tuple[Array, Array]:
    """Minimize criterion((U'WU)^-1) + <G, H - U>_W + rho |H - U|_W^2 / 2 over U.

    Returns U, and the largest curvature of the criterion there.
    """
    Z = G + rho[None, None] * H
    matrix, ratio = stretch(criterion, lanes.dot(Z[:, None], W.times(Z)[None], 2), rho)
    return lanes.matmul(matrix, Z), rho - 1 / lanes.largest(ratio)


def stretch(criterion: Criterion, gram: Array, a: Array) -> tuple[Array, Array]:
    """The matrix that takes Z's singular values s to the criterion's gamma, and gamma / s.

    It is a function of ``gram`` = Z'Z, which spares the SVD.
    """
    size = lanes.trace(gram) + lanes.tiny(gram)
    eigen = small.spectrum(gram * (1 / size)[None, None])
    s = jnp.sqrt(size[None] * jnp.maximum(eigen.values, jnp.finfo(gram.dtype).eps))
    ratio = criterion.proximal(s, a) / s
    return eigen.rebuild(ratio), ratio


def unit_or_stay(pull: Array, H: Array, free: Array) -> Array:
    """The directions of ``pull``, except for sensors that are fixed or feel none."""
    length = lanes.length(pull)
    return jnp.where((free & (length > lanes.tiny(H)))[None], pull * (1 / length)[None], H)


def mm_loop(update: Callable[[Array], Array], start: Array, steps: int, tolerance: float) -> Array:
    """Repeat an MM step until no entry moves by more than ``tolerance`` of the largest."""
    if steps == 1:
        return update(start)

    def body(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, _, count = carry
        new = update(old)
        return new, jnp.abs(new - old).max() > tolerance * jnp.abs(new).max(), count + 1

    first = start, jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < steps), body, first)[0]


def h_update(weights: Weights, H: Array, T: Array, free: Array, steps: int) -> Array:
    """Lower |H - T|_W^2 over unit rows, by MM with the diagonal ceiling in place of W."""

    def update(H: Array) -> Array:
        return unit_or_stay(weights.ceiling[None] * H + weights.W.times(T - H), H, free)

    return mm_loop(update, H, steps, 10 * float(jnp.finfo(H.dtype).eps))


def begin(criterion: Criterion, weights: Weights, H: Array) -> Iterate:
    """The first iterate, with a penalty from a guess of the optimum's least information.

    Each of the n - 1 strongest sensors can serve only one axis, so the guess leaves them out.
    """
    n = len(H)
    rest = weights.diagonal
    whole = lanes.total(rest)
    guess = whole / n
    for peeled in range(1, n):
        strongest = lanes.largest(rest)
        whole = whole - strongest
        rest = jnp.where(rest < strongest[None], rest, 0)
        guess = jnp.minimum(guess, jnp.maximum(whole, lanes.total(rest)) / (n - peeled))
    guess = jnp.maximum(guess, jnp.finfo(H.dtype).eps * lanes.total(weights.diagonal))
    rho = 2 * PENALTY_MARGIN * criterion.steepness(guess)
    unknown = jnp.full_like(rho, jnp.inf)
    return Iterate(H, jnp.zeros_like(H), rho, unknown, unknown, jnp.zeros(rho.shape, jnp.int32))


def advance(
    criterion: Criterion, weights: Weights, state: Iterate, free: Array, mm_steps: int = 1
) -> Iterate:
    """One ADMM step: X, H, the multiplier, and the penalty."""
    rho = state.rho[None, None]
    U, curvature = x_update(criterion, weights.W, state.H, state.G, state.rho)
    T = U - state.G * (1 / rho)
    H = h_update(weights, state.H, T, free, mm_steps)
    adapt = (state.iterations < FREE_PENALTY_STEPS) | (state.iterations % PENALTY_PERIOD == 0)
    wanted = jnp.maximum(PENALTY_MARGIN * curvature, state.rho / 100)
    return Iterate(
        H,
        state.G + rho * (H - U),
        jnp.where(adapt, jnp.sqrt(state.rho) * jnp.sqrt(wanted), state.rho),
        _distance(H, U),
        _distance(H, state.H),
        state.iterations + 1,
    )


def _distance(a: Array, b: Array) -> Array:
    return jnp.sqrt(lanes.inner(a - b, a - b) / a.shape[1])
