"""Better witnesses, by BFGS on log y.

Where a gap remains the bound has a kink at its top, which BFGS handles if its line search
brackets. Eigenvectors are tracked from step to step, so these bounds are estimates, to be checked.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_utmost.bfgs.curvature import symmetric_product
from jax_utmost.bfgs.line_search import LineSearch, log_ratio
from jax_utmost.directions.bounds import witnesses
from jax_utmost.directions.bounds.certificate import can_rise
from jax_utmost.directions.search.starts import guide_rows
from jax_utmost.directions.state import Scenarios, SearchState, SharedInputs, StaticShape, Structure
from jax_utmost.engine import factors, lanes, tiles

# The ascent ends when so many steps have gained less than this share of what is left of the gap.
PERIOD, LEAST_GAIN = 8, 0.03


class Goal(NamedTuple):
    level: Array  # of the best placement
    proof: Array
    steps: Array
    W: Array | None  # where only the leading columns of its root are followed


class Ascent(NamedTuple):
    y: Array
    level: Array
    gradient: Array  # of minus the logarithm of the level, in log y
    B: Array  # the inverse Hessian
    length: Array
    root: Array  # columns with W's outer products, turned for the last trial
    checkpoint: Array
    steps: Array  # from below zero, while the eigenvectors settle
    done: Array


def _eigenpairs(Z: Array, count: int) -> tuple[Array, Array]:
    """From orthogonal columns: the largest squared lengths, and those columns at unit length."""
    squares = lanes.dot(Z, Z, 1)
    picks = lanes.leading(squares, count)
    mu = lanes.dot(picks, squares[None], 1)
    mu = jnp.maximum(mu, lanes.epsilon(Z) ** 2 * mu[:1])
    return mu, lanes.matmul(picks, Z) * (1 / jnp.sqrt(mu))[:, None]


def _witness_root(static: StaticShape, W: Array, y: Array) -> Array:
    return witnesses.scaled(static, witnesses.scaled(static, W, y).swapaxes(0, 1), y)


def _step(static: StaticShape, goal: Goal, old: Ascent) -> Ascent:
    moving = ~old.done & (old.steps >= 0)
    g = old.gradient
    direction = -lanes.dot(old.B, g[:, None])
    reach = jnp.maximum(lanes.largest(abs(direction)), 1)
    s = jnp.where(moving[None], direction * (old.length / reach)[None], 0)
    y = witnesses.moved(static, old.y, s)
    Z = witnesses.scaled(static, old.root, y)
    if goal.W is None:
        Z = factors.towards_principal(Z)
    else:
        Z = factors.towards_leading(_witness_root(static, goal.W, y), Z, static.unknowns)
    mu, vectors = _eigenpairs(Z, static.unknowns)
    variances = static.criterion.relaxed(mu)
    level = static.criterion.pooled_level(variances)
    power = static.criterion.power(static.unknowns)
    after = witnesses.gradient(static, y, vectors, 1 / (mu * variances))
    higher = log_ratio(level, old.level) > -power * LineSearch().armijo * lanes.dot(s, g)
    accept = ~old.done & (higher | ~moving)

    # A refused step teaches as much about the kink as an accepted one.
    change = after - g
    curve, By = lanes.dot(s, change), lanes.dot(old.B, change[:, None])
    v = (s * ((1 + lanes.dot(change, By) / curve) / 2)[None] - By) / curve[None]
    v = jnp.where((curve > 1e-18)[None], v, 0)
    B = old.B + symmetric_product(s, v)

    root = lanes.choose(old.done, old.root, witnesses.unscaled(static, Z, y))
    y, level, after = lanes.choose(accept, (y, level, after), old[:3])
    length = jnp.where(higher, jnp.minimum(2 * old.length, 1), old.length / 2)
    steps = old.steps + 1
    gap = log_ratio(goal.level, level)
    due = (steps >= 0) & (steps % PERIOD == 0)
    stalled = due & (steps > 0) & ~(log_ratio(level, old.checkpoint) > LEAST_GAIN * gap)
    done = old.done | stalled | (steps >= goal.steps) | (moving & ~(gap > power * goal.proof / 2))
    length = jnp.where(moving, length, old.length)
    checkpoint = jnp.where(due, level, old.checkpoint)
    return Ascent(y, level, after, B, length, root, checkpoint, steps, done)


def tighten(
    static: StaticShape,
    shared: SharedInputs,
    scenarios: Scenarios,
    state: SearchState,
    steps: Array,
) -> tuple[SearchState, Array]:
    """The stage for the open scenarios: multipliers to check, and their leading eigenvectors."""
    m = static.sensors
    some = state.open

    def load(places: Array) -> tuple[Goal, Ascent]:
        own, (lower, y), size = tiles.gather(
            (scenarios, state.proof, state.best.run.size), some.rows[places]
        )
        # An entry near zero would stay there in log y, so a poor witness is evened out first.
        share = 1e-3 + 0.3 * jnp.minimum(log_ratio(size, lower), 1)
        root = own.root_to_bound
        count = lanes.total(static.present(y))[None]
        even = y + share[None] / count * witnesses.even(static, root)
        B = lanes.identity(y[:, None]) / (witnesses.sizes(static, y) + 0.1 / count)[None]
        settling = jnp.full(size.shape, -factors.settling_calls(len(root)), jnp.int32)
        W = None
        if static.tiling.one_at_a_time:
            W = lanes.matmul(root.swapaxes(0, 1), root)
            root = witnesses.unscaled(
                static, factors.leading_columns(_witness_root(static, W, even)), even
            )
        first = even, size, y, B, jnp.full_like(size, 0.5), root, size, settling, settling > 0
        level = static.criterion.level_of(size, static.unknowns)
        return Goal(level, shared.proof, jnp.where(can_rise(static, own), steps, 0), W), Ascent(
            *first
        )

    def result(end: Ascent) -> tuple[Array, Array]:
        if static.structure != Structure():
            return end.y, jnp.zeros((guide_rows(static), m, len(end.done)), end.y.dtype)
        return end.y, _eigenpairs(witnesses.scaled(static, end.root, end.y), guide_rows(static))[1]

    step = functools.partial(_step, static)
    y, guide = some.spread(
        tiles.queue(load, step, result, static.tiling, static.tiling.block, some.size)
    )
    tightened = some.chosen & (steps > 0)
    run = state.best.run._replace(y=tiles.pick(tightened, y, state.best.run.y))
    return state._replace(best=state.best._replace(run=run), unchecked=tightened), guide
