"""What the stages of the search hand to one another. Arrays lead with the rows of a block."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jax_utmost.bfgs.limits import Limits
from jax_utmost.common.types import SameArray
from jax_utmost.engine import lanes
from jax_utmost.engine.tiles import ChosenRows, Tiling
from jax_utmost.models.criteria import Criterion
from jax_utmost.models.information import Axes, Roots


class Structure(NamedTuple):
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
        return self._replace(held=False) == Structure()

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


class StaticShape(NamedTuple):
    """All that the compiled stages depend on. In a kernel, the first two may be traced."""

    criterion: Criterion
    real_sensors: Array | int  # the rest are padding, with no information and no direction
    sensors: int
    dim: int
    structure: Structure
    tiling: Tiling
    bands: int | None = None  # how far below its diagonal a lower triangular root of W reaches
    keeps_starts: bool = True  # whether the best runs can be repeated for their histories

    def sparse(self, factor: Array) -> Array:
        """A root of W in lanes, so that a fused kernel has no code for its zeros."""
        if self.bands is None:
            return factor
        filled = np.tri(self.sensors) - np.tri(self.sensors, k=-1 - self.bands)
        return factor * lanes.constant(filled, factor, 2)

    def present(self, like: Array) -> Array:
        """``(m, 1)``, one for a real sensor and zero for padding."""
        return (jnp.arange(self.sensors, dtype=jnp.int32)[:, None] < self.real_sensors).astype(
            like.dtype
        )

    @property
    def axes(self) -> Axes:
        return self.structure.axes(self.dim)

    @property
    def unknowns(self) -> int:
        """k, the side of the information."""
        return len(self.axes)

    def measure(self, scenarios: Scenarios, H: SameArray) -> tuple[SameArray, SameArray]:
        """The size and the CRLB ``(k, k, lanes)`` of directions, in lanes."""
        return self.criterion.measure(scenarios.roots.jacobian(H, self.axes))


class SharedInputs(NamedTuple):
    """What all scenarios share, and what can change without a new compilation."""

    free: Array  # (m, 1), one or zero
    fixed: Array  # (n, m, 1), zero for the sensors that are free, and for padding
    axes: Array  # (n, n, 1), orthonormal rows among which an answer may be turned, and then zeros
    even: Array  # (n, m, 1), the layout that one would pick without a solver
    seed: Array  # (2,) uint32
    tolerance: Array
    polish: Array  # steps past the tolerance
    limit: Array  # the most steps in a run
    proof: Array  # the gap at which the search ends

    def held(self, H: SameArray) -> SameArray:
        """Directions ``(n, m, lanes)`` with the fixed ones in their places."""
        return H * self.free[None] + self.fixed

    def unit(self, H: SameArray) -> SameArray:
        """The same for vectors of any length, which may be zero where a sensor is not free."""
        squares = lanes.dot(H, H) + (1 - self.free)
        return self.held(H * (1 / lanes.namespace(squares).sqrt(squares))[None])

    @property
    def pinned(self) -> Array:
        """``(m, 1)``, true for the fixed sensors."""
        return lanes.dot(self.fixed, self.fixed) > 0


class Scenarios(NamedTuple):
    """The `Roots` of the information over ``scale``, which makes its trace about n."""

    factor: Array  # (m, m), of W
    scale: Array
    error: Array  # bounds the relative rounding error of the information
    independent: Array  # whether Ω is diagonal, or where there is none, W
    fault: Array  # the number of the first failed check, or zero
    angular: Array | None = None
    prior: Array | None = None
    limits: Limits | None = None
    witness_root: Array | None = None  # the root that a witness is for, where it is not ``factor``
    ceiling: Array | None = None  # (m,), a diagonal matrix above W

    @property
    def roots(self) -> Roots:
        return Roots.of(self.factor, self.angular, self.prior)

    @property
    def root_to_bound(self) -> Array:
        return self.factor if self.witness_root is None else self.witness_root


class Runs(NamedTuple):
    """Where local solves ended."""

    directions: Array  # (n, m)
    size: Array
    y: Array  # the multipliers, laid out as a witness
    S: Array  # (k, k), E's multiplier
    converged: Array
    iterations: Array


class Best(NamedTuple):
    """Each scenario's best run, and what is needed to repeat it."""

    run: Runs
    rank: Array
    start: Array | None  # (n, m), if `StaticShape.keeps_starts`
    cold: Array  # as its `StartBatch` had it


class Proof(NamedTuple):
    lower: Array  # a size that no placement goes below
    witness: Array  # (m,), and then any block (k, k), row by row


class SearchState(NamedTuple):
    best: Best
    proof: Proof
    num_starts: Array
    num_at_best: Array  # runs that ended at the best size
    unchecked: Array  # whether the multipliers of the best run have yet to give their bound
    open: ChosenRows  # the scenarios that the next round works on


def blank(static: StaticShape, scenarios: Scenarios, used: Array) -> SearchState:
    """Before the first round, when the valid ones of the first ``used`` scenarios are open."""
    m = static.sensors
    n = static.dim
    k = static.unknowns
    rows = len(scenarios.scale)
    block = np.eye(k)[: k * static.structure.block].ravel()

    def zeros(*shape: int, dtype: DTypeLike = scenarios.scale.dtype) -> Array:
        return jnp.zeros((rows, *shape), dtype)

    no = zeros(dtype=bool)
    none = zeros(dtype=jnp.int32)
    never = zeros() + jnp.inf
    run = Runs(zeros(n, m), never, zeros(m + len(block)), zeros(k, k), no, none)
    y = jnp.concatenate([static.present(never)[:, 0], block.astype(never.dtype)])
    proof = Proof(zeros(), run.y + (y / y.sum())[None])
    valid = (scenarios.fault == 0) & (jnp.arange(rows) < used)
    best = Best(run, never, zeros(n, m) if static.keeps_starts else None, none)
    return SearchState(best, proof, none, none, no, ChosenRows.of(valid))
