"""Lower bounds that hold for every placement, as sizes. The proof is in docs/proof.md."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.engine import factors, lanes, tiles
from jax_utmost.engine.tiles import Subset
from jax_utmost.search import tangent, witnesses
from jax_utmost.search.state import Form, Proof, Scenarios, State, Task

# A gap at or below this is a proof of global optimality.
PROVED = 1e-6


def _safe(form: Form, size: Array, scenarios: Scenarios) -> Array:
    """Allow for rounding in W and in the last few operations."""
    return size * (1 - scenarios.error - (form.sensors + 64) * lanes.epsilon(size))


def dual_bound(form: Form, scenarios: Scenarios, y: Array) -> Proof:
    """The bound that multipliers give, in lanes."""
    witness, criterion = witnesses.tidied(form, y), form.criterion
    Z = witnesses.scaled(form, scenarios.witnessed, witness)
    mu = factors.singular_ceilings(Z, form.unknowns) ** 2
    return Proof(_safe(form, criterion.pool(criterion.relaxed(mu)), scenarios), witness)


def levelled(weights: Array, dim: int) -> Array:
    """The most even eigenvalues that H' diag(weights) H can have, ``(n, lanes)``, falling.

    A sensor stronger than the mean of the rest keeps an axis to itself.
    """
    weights = jnp.pad(weights, ((0, max(dim - len(weights), 1)), (0, 0)))
    picks = lanes.leading(weights, dim)
    tails = lanes.dot(1 + picks - jnp.cumsum(picks, axis=0), weights[None], 1)
    level = -lanes.largest(-tails / lanes.constant(np.arange(dim, 0, -1), weights, 1))
    return jnp.maximum(lanes.dot(picks, weights[None], 1), level[None])


def exact_bound(form: Form, task: Task, scenarios: Scenarios) -> Proof:
    """For independent sensors, the optimum in closed form and a witness that attains it."""
    root = scenarios.angular if form.traits.angular else scenarios.factor
    weights, criterion = lanes.diagonal(root) ** 2, form.criterion
    information = levelled(weights, form.dim)
    shares = weights / jnp.maximum(information[-1:], lanes.tiny(weights))
    witness = witnesses.positive(form, shares * criterion.urgency(jnp.maximum(shares, 1)))
    if form.traits.angular:
        variances = 1 / (jnp.roll(information, 1, axis=0) + jnp.roll(information, 2, axis=0))
    else:
        mu = weights / witness
        variances = criterion.relaxed(lanes.dot(lanes.leading(mu, form.dim), mu[None], 1))
    return Proof(
        _safe(form, criterion.pool(variances), scenarios), witnesses.folded(form, task, witness)
    )


def hybrid_bound(form: Form, scenarios: Scenarios) -> Array:
    """For ranges with independent bearings, F is at most Σa I + H' diag(d) H, with d of any sign.

    Ky Fan's inequality gives the least that the sums of its largest eigenvalues can be.
    """
    a = lanes.diagonal(scenarios.angular) ** 2
    d, shared = scenarios.ceiling - a, lanes.total(a)
    up, down = (jnp.cumsum(levelled(jnp.maximum(x, 0), 3), axis=0) for x in (d, -d))
    one, two = (jnp.maximum(up[k], down[1 - k]) - down[2] for k in (0, 1))
    three = up[2] - down[2]
    first = jnp.maximum(jnp.maximum(one, two / 2), three / 3)
    second = jnp.maximum(jnp.maximum(two, (one + three) / 2), 2 * three / 3)
    rounding = 4 * (form.sensors + 8) * lanes.epsilon(a) * (shared + up[2])
    information = jnp.stack([first, second - first, three - second]) + (shared + rounding)[None]
    return form.criterion.pool(1 / information)


def close_form(form: Form, task: Task, scenarios: Scenarios, state: State, used: Array) -> State:
    """The stage that bounds the independent scenarios, once and for all."""
    found = tiles.each_tile(
        lambda rows: exact_bound(form, task, tiles.gather(scenarios, rows)), *form.tiling[:2], used
    )
    return state._replace(proof=tiles.pick(scenarios.independent, found, state.proof))


def can_rise(form: Form, scenarios: Scenarios) -> Array:
    """Where a witness can do better than the closed form."""
    return ~scenarios.independent | (form.traits.block or not form.traits.closed)


def check(
    form: Form, task: Task, scenarios: Scenarios, state: State, enough: Array, widest: Array
) -> State:
    """The stage that bounds the unchecked scenarios by their multipliers, and opens a round.

    That is for those that are not proved, within the two limits of a `Round`.
    """
    proof, run, traits = state.proof, state.best.run, form.traits

    def raised(chosen: Array, bound: Callable[..., Proof], *inputs: Any) -> Proof:
        some = Subset.of(state.unchecked & chosen)
        found = tiles.each_tile(
            lambda places: bound(form, *tiles.gather((scenarios, *inputs), some.rows[places])),
            *form.tiling[:2],
            some.size,
        )
        found = some.spread(found)
        return cast(Proof, tiles.pick(some.chosen & (found.lower > proof.lower), found, proof))

    def by_tangent(form: Form, own: Scenarios, H: Array, S: Array, witness: Array) -> Proof:
        size = tangent.bound(form, task, own, H, S)
        if traits.radial and traits.angular and not (traits.prior or traits.known):
            size = jnp.fmax(size, hybrid_bound(form, own))
        return Proof(_safe(form, size, own), witness)

    if not traits.angular:
        proof = raised(can_rise(form, scenarios), dual_bound, run.y)
    if traits.tangent:
        chosen = scenarios.independent | (not traits.angular)
        proof = raised(chosen, by_tangent, run.directions, run.S, proof.witness)
    gap = 1 - proof.lower / state.best.run.size
    unproved = ((state.spent > 0) | state.open.chosen) & ~(gap <= task.proof)
    doubtful = Subset.of(
        unproved & ~(gap > widest) & ((state.hits < enough) | ~state.best.run.converged)
    )
    return state._replace(proof=proof, unchecked=jnp.zeros_like(unproved), open=doubtful)
