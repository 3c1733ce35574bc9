"""What the stages of the search hand to one another. Arrays lead with the rows of a block."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp

from jax_utmost.engine.lanes import Array
from jax_utmost.engine.tiles import Subset, Tiling
from jax_utmost.models.criteria import Criterion


class Form(NamedTuple):
    """All that the compiled stages depend on."""

    criterion: Criterion
    sensors: int
    dim: int
    bearings: bool  # whether this is AOA in 3-D, whose information is not H'WH
    tiling: Tiling


class Task(NamedTuple):
    """What all scenarios share, and what can change without a new compilation."""

    free: Any  # (m, 1), one or zero
    fixed: Any  # (n, m, 1), zero for the sensors that are free
    axes: Any  # (n, n, 1), orthonormal rows across every fixed direction, and then zeros
    turns: Any  # (3, 3, 1), the projector on the axes about which the layout may turn
    even: Any  # (n, m, 1), the layout that one would pick without a solver
    seed: Any  # (2,) uint32
    tolerance: Any
    polish: Any  # steps past the tolerance
    limit: Any  # the most steps in a run
    proof: Any  # the gap at which the search ends

    def held(self, H: Array) -> Array:
        """Directions ``(n, m, lanes)`` with the fixed ones in their places."""
        return self.free[None] * H + self.fixed


class Scenarios(NamedTuple):
    """W is ``scale * factor' factor``, with trace ``scale * n``."""

    factor: Any  # (m, m)
    scale: Any
    error: Any  # bounds the relative rounding error of W
    independent: Any  # whether W is diagonal
    fault: Any  # the number of the first failed check, or zero
    steepest: Any = None  # for bearings, see `AOA.steepest`


class Runs(NamedTuple):
    """Where local solves ended."""

    directions: Any  # (n, m)
    size: Any
    y: Any  # (m,), the multipliers of the unit lengths
    S: Any  # (n, n), E's multiplier
    converged: Any
    iterations: Any


class Best(NamedTuple):
    """Each scenario's best run, and what is needed to repeat it."""

    run: Runs
    rank: Any
    start: Any  # (n, m)
    opening: Any  # the number of its ADMM steps


class Proof(NamedTuple):
    lower: Any  # a size that no placement goes below
    witness: Any  # (m,)


class State(NamedTuple):
    best: Best
    proof: Proof
    spent: Any  # starts
    hits: Any  # runs that ended at the best size
    unchecked: Any  # whether the multipliers of the best run have yet to give their bound
    open: Subset  # the scenarios that the next round works on


def blank(form: Form, scenarios: Scenarios, used: Array) -> State:
    """Before the first round, when the valid ones of the first ``used`` scenarios are open."""
    m, n, rows = form.sensors, form.dim, len(scenarios.scale)

    def zeros(*shape: int, dtype: Any = scenarios.scale.dtype) -> Array:
        return jnp.zeros((rows, *shape), dtype)

    no, none, never = zeros(dtype=bool), zeros(dtype=jnp.int32), zeros() + jnp.inf
    best = Best(Runs(zeros(n, m), never, zeros(m), zeros(n, n), no, none), never, zeros(n, m), none)
    valid = (scenarios.fault == 0) & (jnp.arange(rows) < used)
    return State(best, Proof(zeros(), zeros(m) + 1 / m), none, none, no, Subset.of(valid))
