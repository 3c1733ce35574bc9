"""What the stages of the search hand to one another. Arrays lead with the rows of a block."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jax_utmost.engine import lanes
from jax_utmost.engine.lanes import Array
from jax_utmost.engine.tiles import Subset, Tiling
from jax_utmost.models.criteria import Criterion
from jax_utmost.models.information import Axes, Roots


class Traits(NamedTuple):
    """How a problem differs from the paper's, F = H'WH with H free on the spheres."""

    radial: bool = True  # whether F has that term
    angular: bool = False  # whether it has one for bearings
    prior: bool = False
    known: tuple[int, ...] = ()  # the axes that are not estimated
    limited: bool = False
    held: bool = False  # whether fixed sensors keep the layout from turning to its best

    @property
    def on_angles(self) -> bool:
        return self.limited or self.angular

    @property
    def admm(self) -> bool:
        """Whether the paper's updates apply."""
        return self._replace(held=False) == Traits()

    @property
    def closed(self) -> bool:
        """Whether independent sensors, free of limits and all movable, have a closed form."""
        return not (self.prior or self.known or (self.radial and self.angular))

    @property
    def block(self) -> bool:
        """Whether a witness has a block."""
        return (self.prior or self.held) and not self.angular

    @property
    def tangent(self) -> bool:
        """Whether `tangent.bound` is worth its time."""
        return self.limited or (self.angular and (self.held or not self.closed))

    def axes(self, dim: int) -> Axes:
        return tuple(axis for axis in range(dim) if axis not in self.known)


class Form(NamedTuple):
    """All that the compiled stages depend on. In a kernel, the first two may be traced."""

    criterion: Criterion
    count: Any  # of the sensors that are real. The rest have no information and no direction
    sensors: int
    dim: int
    traits: Traits
    tiling: Tiling

    def present(self, like: Array) -> Array:
        """``(m, 1)``, one for a real sensor and zero for padding."""
        return (jnp.arange(self.sensors, dtype=jnp.int32)[:, None] < self.count).astype(like.dtype)

    @property
    def axes(self) -> Axes:
        return self.traits.axes(self.dim)

    @property
    def unknowns(self) -> int:
        """k, the side of the information."""
        return len(self.axes)

    def measure(self, scenarios: Scenarios, H: Array) -> tuple[Array, Array]:
        """The size and the CRLB ``(k, k, lanes)`` of directions, in lanes."""
        return self.criterion.measure(scenarios.roots.jacobian(H, self.axes))


class Task(NamedTuple):
    """What all scenarios share, and what can change without a new compilation."""

    free: Any  # (m, 1), one or zero
    fixed: Any  # (n, m, 1), zero for the sensors that are free, and for padding
    axes: Any  # (n, n, 1), orthonormal rows among which an answer may be turned, and then zeros
    even: Any  # (n, m, 1), the layout that one would pick without a solver
    seed: Any  # (2,) uint32
    tolerance: Any
    polish: Any  # steps past the tolerance
    limit: Any  # the most steps in a run
    proof: Any  # the gap at which the search ends

    def held(self, H: Array) -> Array:
        """Directions ``(n, m, lanes)`` with the fixed ones in their places."""
        return self.free[None] * H + self.fixed

    def unit(self, H: Array) -> Array:
        """The same for vectors of any length, which may be zero where a sensor is not free."""
        squares = lanes.dot(H, H) + (1 - self.free)
        return self.held(H * (1 / lanes.namespace(squares).sqrt(squares))[None])

    @property
    def pinned(self) -> Array:
        """``(m, 1)``, true for the fixed sensors."""
        return lanes.dot(self.fixed, self.fixed) > 0


class Scenarios(NamedTuple):
    """The `Roots` of the information over ``scale``, which makes its trace about n."""

    factor: Any  # (m, m), of W
    scale: Any
    error: Any  # bounds the relative rounding error of the information
    independent: Any  # whether Ω is diagonal, or where there is none, W
    fault: Any  # the number of the first failed check, or zero
    angular: Any = None
    prior: Any = None
    limits: Any = None
    pencil: Any = None  # the root that a witness is for, where it is not ``factor``
    ceiling: Any = None  # (m,), a diagonal matrix above W

    @property
    def roots(self) -> Roots:
        return Roots.of(self.factor, self.angular, self.prior)

    @property
    def witnessed(self) -> Array:
        return self.factor if self.pencil is None else self.pencil


class Runs(NamedTuple):
    """Where local solves ended."""

    directions: Any  # (n, m)
    size: Any
    y: Any  # the multipliers, laid out as a witness
    S: Any  # (k, k), E's multiplier
    converged: Any
    iterations: Any


class Best(NamedTuple):
    """Each scenario's best run, and what is needed to repeat it."""

    run: Runs
    rank: Any
    start: Any  # (n, m)
    cold: Any  # as its `Wave` had it


class Proof(NamedTuple):
    lower: Any  # a size that no placement goes below
    witness: Any  # (m,), and then any block (k, k), row by row


class State(NamedTuple):
    best: Best
    proof: Proof
    spent: Any  # starts
    hits: Any  # runs that ended at the best size
    unchecked: Any  # whether the multipliers of the best run have yet to give their bound
    open: Subset  # the scenarios that the next round works on


def blank(form: Form, scenarios: Scenarios, used: Array) -> State:
    """Before the first round, when the valid ones of the first ``used`` scenarios are open."""
    m, n, k, rows = form.sensors, form.dim, form.unknowns, len(scenarios.scale)
    block = np.eye(k)[: k * form.traits.block].ravel()

    def zeros(*shape: int, dtype: Any = scenarios.scale.dtype) -> Array:
        return jnp.zeros((rows, *shape), dtype)

    no, none, never = zeros(dtype=bool), zeros(dtype=jnp.int32), zeros() + jnp.inf
    run = Runs(zeros(n, m), never, zeros(m + len(block)), zeros(k, k), no, none)
    y = jnp.concatenate([form.present(never)[:, 0], block.astype(never.dtype)])
    proof = Proof(zeros(), run.y + (y / y.sum())[None])
    valid = (scenarios.fault == 0) & (jnp.arange(rows) < used)
    return State(Best(run, never, zeros(n, m), none), proof, none, none, no, Subset.of(valid))
