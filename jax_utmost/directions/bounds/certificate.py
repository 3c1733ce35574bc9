"""Lower bounds that hold for every placement, as sizes. The proof is in docs/proof.md."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.directions.bounds import tangent, witnesses
from jax_utmost.directions.state import Proof, Scenarios, SearchState, SharedInputs, StaticShape
from jax_utmost.engine import factors, lanes, tiles
from jax_utmost.engine.tiles import ChosenRows

# A gap at or below this is a proof of global optimality.
PROVED = 1e-6


def _safe(static: StaticShape, size: Array, scenarios: Scenarios) -> Array:
    """Allow for rounding in W and in the last few operations."""
    return size * (1 - scenarios.error - (static.sensors + 64) * lanes.epsilon(size))


def dual_bound(static: StaticShape, scenarios: Scenarios, y: Array) -> Proof:
    """The bound that multipliers give, in lanes."""
    witness = witnesses.tidied(static, y)
    criterion = static.criterion
    Z = witnesses.scaled(static, scenarios.root_to_bound, witness)
    mu = factors.singular_ceilings(Z, static.unknowns) ** 2
    return Proof(_safe(static, criterion.pool(criterion.relaxed(mu)), scenarios), witness)


def levelled(weights: Array, dim: int) -> Array:
    """The most even eigenvalues that H' diag(weights) H can have, ``(n, lanes)``, falling.

    A sensor stronger than the mean of the rest keeps an axis to itself.
    """
    weights = jnp.pad(weights, ((0, max(dim - len(weights), 1)), (0, 0)))
    picks = lanes.leading(weights, dim)
    tails = lanes.dot(1 + picks - jnp.cumsum(picks, axis=0), weights[None], 1)
    level = -lanes.largest(-tails / lanes.constant(np.arange(dim, 0, -1), weights, 1))
    return jnp.maximum(lanes.dot(picks, weights[None], 1), level[None])


def exact_bound(static: StaticShape, shared: SharedInputs, scenarios: Scenarios) -> Proof:
    """For independent sensors, the optimum in closed form and a witness that attains it."""
    root = scenarios.angular if static.structure.angular else scenarios.factor
    assert root is not None
    weights = lanes.diagonal(root) ** 2
    criterion = static.criterion
    information = levelled(weights, static.dim)
    shares = weights / jnp.maximum(information[-1:], lanes.tiny(weights))
    witness = witnesses.positive(static, shares * criterion.urgency(jnp.maximum(shares, 1)))
    if static.structure.angular:
        variances = 1 / (jnp.roll(information, 1, axis=0) + jnp.roll(information, 2, axis=0))
    else:
        mu = weights / witness
        variances = criterion.relaxed(lanes.dot(lanes.leading(mu, static.dim), mu[None], 1))
    return Proof(
        _safe(static, criterion.pool(variances), scenarios),
        witnesses.folded(static, shared, witness),
    )


def hybrid_bound(static: StaticShape, scenarios: Scenarios) -> Array:
    """For ranges with independent bearings, F is at most Σa I + H' diag(d) H, with d of any sign.

    Ky Fan's inequality gives the least that the sums of its largest eigenvalues can be.
    """
    assert scenarios.angular is not None
    assert scenarios.ceiling is not None
    a = lanes.diagonal(scenarios.angular) ** 2
    d = scenarios.ceiling - a
    shared = lanes.total(a)
    up, down = (jnp.cumsum(levelled(jnp.maximum(x, 0), 3), axis=0) for x in (d, -d))
    one, two = (jnp.maximum(up[k], down[1 - k]) - down[2] for k in (0, 1))
    three = up[2] - down[2]
    first = jnp.maximum(jnp.maximum(one, two / 2), three / 3)
    second = jnp.maximum(jnp.maximum(two, (one + three) / 2), 2 * three / 3)
    rounding = 4 * (static.sensors + 8) * lanes.epsilon(a) * (shared + up[2])
    information = jnp.stack([first, second - first, three - second]) + (shared + rounding)[None]
    return static.criterion.pool(1 / information)


def close_form(
    static: StaticShape, shared: SharedInputs, scenarios: Scenarios, state: SearchState, used: Array
) -> SearchState:
    """The stage that bounds the independent scenarios, once and for all."""
    found = static.tiling.over_block(
        lambda rows: exact_bound(static, shared, tiles.gather(scenarios, rows)), used
    )
    return state._replace(proof=tiles.pick(scenarios.independent, found, state.proof))


def can_rise(static: StaticShape, scenarios: Scenarios) -> Array:
    """Where a witness can do better than the closed form."""
    return ~scenarios.independent | (static.structure.block or not static.structure.closed)


def check(
    static: StaticShape,
    shared: SharedInputs,
    scenarios: Scenarios,
    state: SearchState,
    enough: Array,
    widest: Array,
) -> SearchState:
    """The stage that bounds the unchecked scenarios by their multipliers, and opens a round.

    That is for those that are not proved, within the two limits of a `Round`.
    """
    proof = state.proof
    run = state.best.run
    structure = static.structure

    def raised(chosen: Array, bound: Callable[..., Proof], *inputs: Array) -> Proof:
        some = ChosenRows.of(state.unchecked & chosen)
        found = static.tiling.over_block(
            lambda places: bound(static, *tiles.gather((scenarios, *inputs), some.rows[places])),
            some.size,
        )
        found = some.spread(found)
        return tiles.pick(some.chosen & (found.lower > proof.lower), found, proof)

    def by_tangent(
        static: StaticShape, own: Scenarios, H: Array, S: Array, witness: Array
    ) -> Proof:
        size = tangent.bound(static, shared, own, H, S)
        if structure.radial and structure.angular and not (structure.prior or structure.known):
            size = jnp.fmax(size, hybrid_bound(static, own))
        return Proof(_safe(static, size, own), witness)

    if not structure.angular:
        proof = raised(can_rise(static, scenarios), dual_bound, run.y)
    if structure.tangent:
        chosen = scenarios.independent | (not structure.angular)
        proof = raised(chosen, by_tangent, run.directions, run.S, proof.witness)
    gap = 1 - proof.lower / state.best.run.size
    unproved = ((state.num_starts > 0) | state.open.chosen) & ~(gap <= shared.proof)
    doubtful = ChosenRows.of(
        unproved & ~(gap > widest) & ((state.num_at_best < enough) | ~state.best.run.converged)
    )
    return state._replace(proof=proof, unchecked=jnp.zeros_like(unproved), open=doubtful)
