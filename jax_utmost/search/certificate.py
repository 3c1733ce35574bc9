"""Lower bounds that hold for every placement, as sizes. The proof is in docs/proof.md."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.engine import factors, lanes, tiles
from jax_utmost.engine.tiles import Subset
from jax_utmost.search.state import Form, Proof, Scenarios, State, Task

# A gap at or below this is a proof of global optimality.
PROVED = 1e-6
# No entry of a witness is a smaller share of the largest. A floor costs the bound that share,
# and without one the largest singular value would swamp the others in rounding.
FLOOR = {"float64": 3e-9, "float32": 1e-5}


def witness_from(y: Array) -> Array:
    """A positive witness ``(m, lanes)`` that sums to one, from multipliers of any quality."""
    y = jnp.where(abs(y) < jnp.inf, abs(y), 0)
    y = jnp.maximum(y, FLOOR[y.dtype.name] * lanes.largest(y)[None] + lanes.tiny(y))
    return y * (1 / lanes.total(y))[None]


def scaled_root(factor: Array, witness: Array) -> Array:
    """Columns ``Z[i]`` whose outer products sum to M = Y^(-1/2) W Y^(-1/2)."""
    return factor * (1 / jnp.sqrt(witness))[None]


def _safe(size: Array, scenarios: Scenarios) -> Array:
    """Allow for rounding in W and in the last few operations."""
    return size * (1 - scenarios.error - (len(scenarios.factor) + 64) * lanes.epsilon(size))


def dual_bound(form: Form, scenarios: Scenarios, y: Array) -> Proof:
    """The bound that multipliers give, in lanes."""
    witness, criterion = witness_from(y), form.criterion
    mu = factors.singular_ceilings(scaled_root(scenarios.factor, witness), form.dim) ** 2
    return Proof(_safe(criterion.pool(criterion.relaxed(mu)), scenarios), witness)


def levelled(weights: Array, dim: int) -> Array:
    """The most even eigenvalues that H' diag(weights) H can have, ``(n, lanes)``, falling.

    A sensor stronger than the mean of the rest keeps an axis to itself.
    """
    weights = jnp.pad(weights, ((0, 1), (0, 0)))
    picks = lanes.leading(weights, dim)
    tails = lanes.dot(1 + picks - jnp.cumsum(picks, axis=0), weights[None], 1)
    level = -lanes.largest(-tails / lanes.constant(np.arange(dim, 0, -1), weights, 1))
    return jnp.maximum(lanes.dot(picks, weights[None], 1), level[None])


def exact_bound(form: Form, scenarios: Scenarios) -> Proof:
    """For independent sensors, the optimum in closed form and a witness that attains it."""
    weights, criterion = lanes.diagonal(scenarios.factor) ** 2, form.criterion
    information = levelled(weights, form.dim)
    shares = weights / jnp.maximum(information[-1:], lanes.tiny(weights))
    witness = witness_from(shares * criterion.urgency(jnp.maximum(shares, 1)))
    if form.bearings:
        variances = 1 / (jnp.roll(information, 1, axis=0) + jnp.roll(information, 2, axis=0))
    else:
        mu = weights / witness
        variances = criterion.relaxed(lanes.dot(lanes.leading(mu, form.dim), mu[None], 1))
    return Proof(_safe(criterion.pool(variances), scenarios), witness)


def close_form(form: Form, scenarios: Scenarios, state: State, used: Array) -> State:
    """The stage that bounds the independent scenarios, once and for all."""
    found = tiles.each_tile(
        lambda rows: exact_bound(form, tiles.gather(scenarios, rows)), *form.tiling[:2], used
    )
    return state._replace(proof=tiles.pick(scenarios.independent, found, state.proof))


def check(
    form: Form, task: Task, scenarios: Scenarios, state: State, enough: Array, widest: Array
) -> State:
    """The stage that bounds the unchecked scenarios by their multipliers, and opens a round.

    That is for those that are not proved, within the two limits of a `Round`.
    """
    proof, (tile, block) = state.proof, form.tiling[:2]
    if not form.bearings:
        chosen = state.unchecked & ~scenarios.independent
        some = Subset.of(chosen)

        def bound(places: Array) -> Proof:
            return dual_bound(form, *tiles.gather((scenarios, state.best.run.y), some.rows[places]))

        found = some.spread(tiles.each_tile(bound, tile, block, some.size))
        proof = tiles.pick(chosen & (found.lower > proof.lower), found, proof)
    gap = 1 - proof.lower / state.best.run.size
    unproved = ((state.spent > 0) | state.open.chosen) & ~(gap <= task.proof)
    doubtful = Subset.of(
        unproved & ~(gap > widest) & ((state.hits < enough) | ~state.best.run.converged)
    )
    return state._replace(proof=proof, unchecked=jnp.zeros_like(unproved), open=doubtful)
