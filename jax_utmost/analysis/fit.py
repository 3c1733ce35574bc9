"""Fits of simulated readings, by Fisher scoring from the true values."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_utmost.engine import lanes
from jax_utmost.engine.lanewise import lanewise
from jax_utmost.models.elimination import eliminate

MOST_STEPS = 200
# A fit has converged when its next step is shorter than this many standard deviations.
TOLERANCE = 1e-4

# For flat unknowns and one trial's standard normal draws: minus the log likelihood, and a whitened
# Jacobian ``(p, r)`` of the information.
Likelihood = Callable[[Array, Array], tuple[Array, Array]]


class _Fit(NamedTuple):
    x: Array
    cost: Array
    step: Array
    squares: Array  # of the whole step, in standard deviations
    steps: Array


def fit(likelihood: Likelihood, truth: Array, draws: Array) -> Array:
    """The unknowns ``(p, trials)`` for ``draws`` ``(r, trials)``, or NaN where a fit fails."""

    def advance(old: _Fit) -> _Fit:
        x = old.x + old.step
        (cost, A), gradient = lanewise(
            lambda _, *one: jax.value_and_grad(likelihood, has_aux=True)(*one), None, x, draws
        )
        # Directions that no reading sees stay at their true values.
        T = eliminate(A, A[:, :1]).T
        white = lanes.dot(T, gradient[None], 1)
        new = x, cost, -lanes.dot(T, white[:, None]), lanes.dot(white, white)
        better = (cost < old.cost) & (old.squares > TOLERANCE**2)
        kept = old.x, old.cost, old.step / 2, old.squares
        return _Fit(*lanes.choose(better, new, kept), old.steps + 1)

    x = jnp.broadcast_to(truth[:, None], (len(truth), draws.shape[1]))
    never = jnp.full(draws.shape[1], jnp.inf)
    end = lax.while_loop(
        lambda now: (now.squares > TOLERANCE**2).any() & (now.steps < MOST_STEPS),
        advance,
        _Fit(x, never, jnp.zeros_like(x), never, jnp.int32(0)),
    )
    # Rounding in the readings can end a fit a little short.
    return jnp.where(end.squares[None] <= (100 * TOLERANCE) ** 2, end.x, jnp.nan)
