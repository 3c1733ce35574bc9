"""Fits of simulated readings, by Fisher scoring within a box."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_utmost.engine import lanes
from jax_utmost.engine.lanewise import lanewise
from jax_utmost.models.derivatives import derivatives
from jax_utmost.models.elimination import eliminate

MOST_STEPS, MOST_HALVINGS = 200, 40
# A fit has converged when its next step is shorter than this many standard deviations,
TOLERANCE = 1e-4
# and is less than this share of its way from the truth. One that runs away fails that, as the
# deviations grow with it.
DRIFT = 1e-3


class Likelihood(NamedTuple):
    """Functions of the flat unknowns."""

    cost: Callable[[Array, Array], Array]  # minus its logarithm, for one trial's draws
    rows: Callable[[Array], Array]  # a whitened Jacobian (p, r) of the information


class Ground(NamedTuple):
    """Each is ``(p,)``."""

    truth: Array
    deviations: Array  # by the bound there; zero for an unknown that no reading sees
    low: Array
    high: Array


class Fits(NamedTuple):
    x: Array  # (p, lanes)
    cost: Array
    converged: Array  # at a minimum that is inside the box


class _State(NamedTuple):
    x: Array
    cost: Array
    step: Array
    squares: Array  # of the whole step, in standard deviations
    drifts: Array
    rank: Array  # the number of directions that the readings see
    halvings: Array


def deviations_at(rows: Array) -> Array:
    T = eliminate(rows, rows[:, :1]).T
    return jnp.sqrt(lanes.dot(T, T))


def fit(likelihood: Likelihood, ground: Ground, starts: Array, draws: Array) -> Fits:
    """From ``starts`` ``(p, lanes)``, for ``draws`` ``(r, lanes)``."""
    truth, deviations, low, high = (each[:, None] for each in ground)

    def looked_at(_: None, x: Array, draws: Array) -> tuple[Array, Array, Array]:
        slope = derivatives(lambda x: likelihood.cost(x, draws), x)
        return likelihood.cost(x, draws), slope, likelihood.rows(x)

    def goes_on(now: _State) -> Array:
        return ((now.squares > TOLERANCE**2) | now.drifts) & (now.halvings < MOST_HALVINGS)

    def advance(_: Array, old: _State) -> _State:
        x = jnp.clip(old.x + old.step, low, high)
        cost, gradient, A = lanewise(looked_at, None, x, draws)
        # Directions that no reading sees stay where they are, as do those against the box.
        free = ~jnp.where(gradient > 0, x <= low, x >= high)
        T = eliminate(jnp.where(free[:, None], A, 0), A[:, :1]).T
        white = lanes.dot(T, gradient[None], 1)
        step = -lanes.dot(T, white[:, None])
        drifts = (abs(step) > DRIFT * (abs(x - truth) + deviations)) & (deviations > 0)
        rank = ((lanes.dot(T, T) > 0) | ~free).sum(0, dtype=jnp.int32)
        new = _State(x, cost, step, lanes.dot(white, white), drifts.any(0), rank, 0 * old.halvings)
        kept = old._replace(step=old.step / 2, halvings=old.halvings + 1)
        return lanes.choose((cost < old.cost) & goes_on(old), new, kept)

    never, none = jnp.full(draws.shape[1], jnp.inf), jnp.zeros(draws.shape[1], jnp.int32)
    _, end = lax.while_loop(
        lambda now: goes_on(now[1]).any() & (now[0] < MOST_STEPS),
        lambda now: (now[0] + 1, advance(*now)),
        (jnp.int32(0), _State(starts, never, jnp.zeros_like(starts), never, none > 0, none, none)),
    )
    # Rounding in the readings can end a fit a little short.
    settled = (end.squares <= (100 * TOLERANCE) ** 2) & ~end.drifts
    on_edge = (((end.x <= low) | (end.x >= high)) & (low < high)).any(0)
    sees_all = end.rank >= (deviations > 0).sum(dtype=jnp.int32)
    return Fits(end.x, end.cost, settled & sees_all & ~on_edge)
