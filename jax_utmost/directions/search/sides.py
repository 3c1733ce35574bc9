"""The side of the target on which each independent sensor stands.

Such a sensor gives the same CRLB from the opposite side, but a real estimator does not do as well:
sensors that are all on one side leave it a mirror solution. With weights w and G = Σ w h h', that
solution is furthest from fitting where v = Σ w h is short in the norm of G⁻¹. So sensors change
sides while that shortens v. Once no single change does, the numbers w (1 - h'G⁻¹v) are positive and
weigh the directions to zero: the sensors surround the target, if any choice of sides can.
"""

import functools
import operator

import jax
import numpy as np

from jax_utmost.common.types import Array, SameArray
from jax_utmost.directions.state import Scenarios, SearchState, SharedInputs, StaticShape
from jax_utmost.engine import factors, lanes, tiles
from jax_utmost.models.information import taken

# A direction that is this close to its limits is within them.
ROUNDING = 1e-10


def mirror_of(static: StaticShape, shared: SharedInputs, own: Scenarios, H: SameArray) -> SameArray:
    """Signs for directions ``(n, m, lanes)`` that keep their CRLB and surround the target."""
    xp = lanes.namespace(H)
    estimated = lanes.constant(np.isin(np.arange(static.dim), static.axes)[:, None], H, 2)
    roots = [each for each in (own.factor, own.angular) if each is not None]
    movable = (shared.free > 0) & own.independent[None]
    if roots[1:]:
        movable = movable & factors.is_diagonal(own.factor)[None]
    if own.limits is not None:
        opposite = H * (1 - 2 * estimated)
        movable = movable & (lanes.length(own.limits.nearest(opposite) - opposite) < ROUNDING)
    weights = functools.reduce(operator.add, (lanes.diagonal(each) ** 2 for each in roots))
    h = taken(H, static.axes)
    G = lanes.dot(h[:, None], (h * weights[None])[None], 2)
    slight = lanes.epsilon(H) ** 0.5
    ridge = slight * lanes.trace(G) + lanes.tiny(G)
    whitener = factors.cholesky(G + ridge[None, None] * lanes.identity(G)).inverse
    arms = lanes.matmul(whitener, h * weights[None])

    def change_one(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        signs, _, changes = carry
        v = lanes.dot(arms, signs[None], 1)
        gains = signs * lanes.dot(arms, v[:, None]) - lanes.dot(arms, arms) - slight * weights
        gains = xp.where(movable, gains, 0)
        changed = lanes.first_of(gains == lanes.largest(gains)[None]) & (gains > 0)
        return xp.where(changed, -signs, signs), changed.any(), changes + 1

    first: tuple[Array, Array, Array] = xp.ones_like(H[0]), np.array(True), np.array(0, np.int32)
    signs = lanes.loop(lambda now: now[1] & (now[2] < 4 * static.sensors), change_one, first)[0]
    return 1 + estimated * (signs[None] - 1)


def surround(
    static: StaticShape,
    shared: SharedInputs,
    scenarios: Scenarios,
    state: SearchState,
    used: jax.Array,
) -> SearchState:
    """The stage that moves the sensors of each best run to their sides."""

    def moved(rows: jax.Array) -> jax.Array:
        own, H = tiles.gather((scenarios, state.best.run.directions), rows)
        return H * mirror_of(static, shared, own, H)

    run = state.best.run._replace(directions=static.tiling.over_block(moved, used))
    return state._replace(best=state.best._replace(run=run))
