"""Where local solves begin. Random draws depend on the seed alone, never on the batch."""

from __future__ import annotations

import dataclasses
import functools
from enum import IntEnum
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.bfgs.limits import Limits, direction_of
from jax_utmost.directions.search.scenarios import start_of
from jax_utmost.directions.state import Scenarios, SearchState, SharedInputs, StaticShape
from jax_utmost.engine import lanes, tiles

# Starts are shaken by these angles: a symmetric one is often a saddle, or singular.
SHAKE, FLIP_SHAKE = 1e-3, 0.05
# A start on angles keeps its first moves whatever they cost, to leave the best layout's valley.
KICKS = 3


class Kind(IntEnum):
    RANDOM = 0  # uniform on the spheres
    GIVEN = 1  # the guide's first n rows
    BOUND = 2  # the same, and then random mixes of all its rows, the bound's eigenvectors
    CHANGED = 3  # the best layout with a sensor turned about; on angles, with a few moved


@dataclasses.dataclass(frozen=True)
class _Entry:
    """An attribute that is one of a batch's packed numbers."""

    place: int

    def __get__(self, batch: StartBatch, owner: type) -> Array:
        return cast(Array, batch.packed[self.place])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StartBatch:
    """The runs of a round that one call takes. Every open scenario has the same ``starts``."""

    packed: Array | np.ndarray  # eight whole numbers, which reach the device in one transfer

    kind = _Entry(0)
    stream = _Entry(1)  # of random draws
    starts = _Entry(2)
    cold = _Entry(3)  # whether the starts know nothing, and so begin with ADMM
    races = _Entry(4)  # whether a run gives up once it will not beat the best
    place = _Entry(5)  # of the first run's scenario, among the open ones
    first = _Entry(6)  # the first run's number among that scenario's starts
    used = _Entry(7)

    def at(self, place: Array, first: Array, used: Array) -> StartBatch:
        return StartBatch(jnp.concatenate([self.packed[:5], jnp.stack([place, first, used])]))

    def numbers(self, jobs: Array) -> Array:
        return (self.first + jobs) % self.starts

    def owners(self, state: SearchState, jobs: Array) -> Array:
        return state.open.rows.at[self.place + (self.first + jobs) // self.starts].get(mode="clip")


def guide_rows(static: StaticShape) -> int:
    return min(static.dim + 2, max(static.sensors, static.dim))


def _scrambled(x: Array) -> Array:
    """The last step of MurmurHash3."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        x = (x ^ (x >> shift)) * np.uint32(factor)
    return x ^ (x >> 16)


def draw(static: StaticShape, seed: Array, stream: Array, numbers: Array) -> Array:
    """Nearly normal numbers ``(n, m, lanes)``: sums of four bytes of a hash.

    `jax.random` would add half a second of compiling, for a quality that starts do not need.
    """
    key = seed[0] + np.uint32(0x9E3779B9)
    for word in (seed[1], stream, numbers):
        key = _scrambled(key) + word.astype(np.uint32)
    axis, sensor = (
        lax.broadcasted_iota(np.uint32, (static.dim, static.sensors, 1), j) for j in (0, 1)
    )
    entries = axis * jnp.asarray(static.real_sensors).astype(np.uint32) + sensor
    bits = _scrambled(_scrambled(key)[None, None] + entries * np.uint32(0x9E3779B9))
    pairs = (bits & 0x00FF00FF) + (bits >> 8 & 0x00FF00FF)
    return (((pairs & 0xFFFF) + (pairs >> 16)).astype(np.int32).astype(np.float32) - 509.9) / 147.8


def _swapped(x: Array, priorities: Array) -> Array:
    """``x`` ``(k, m, lanes)`` with the two sensors of the highest ``priorities`` swapped."""
    first = lanes.first_of(priorities == lanes.largest(priorities)[None])
    rest = jnp.where(first, -jnp.inf, priorities)
    sign = first.astype(x.dtype) - lanes.first_of(rest == lanes.largest(rest)[None]).astype(x.dtype)
    return x - sign[None] * lanes.dot(x, sign[None], 1)[:, None]


def _shuffled(
    static: StaticShape,
    shared: SharedInputs,
    own: Scenarios,
    best: Array,
    batch: StartBatch,
    number: Array,
) -> Array:
    """Within limits most sensors end on edges, and local minima differ in who stands on which.

    A descent cannot exchange two sensors. So a start first tries such moves, and new places for
    single sensors, and keeps those that help. Places are shares of each sensor's own limits.
    """
    assert own.limits is not None
    m = jnp.int32(static.real_sensors)
    shares = own.limits.coordinates(best) / (own.limits.reach + lanes.tiny(best))
    # Single precision ranks the moves well enough, and twice as fast.
    rough_shared, rough, rough_limits, shares = lanes.cast(
        (shared, own, own.limits, shares), np.float32
    )

    def drawn(trial: Array) -> tuple[Array, Array]:
        noise = draw(static, shared.seed, batch.stream + (trial << 16), number)
        around = rough_limits.high == jnp.inf
        shares = jnp.where(around, 1.5 * noise[1:] / (1 + abs(noise[1:])), 1.5 * noise[1:])
        return jnp.clip(shares, -1, 1), noise[0] - 9 * (1 - rough_shared.free)

    def placed(shared: SharedInputs, limits: Limits, shares: Array) -> Array:
        return shared.held(direction_of(limits.circles(shares * limits.reach)))

    def attempt(trial: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        new, priorities = drawn(trial + 1)
        moved = jnp.where((priorities == lanes.largest(priorities)[None])[None], new, old[0])
        shares = jnp.where(trial % 2 == 0, moved, _swapped(old[0], priorities))
        size = static.measure(rough, placed(rough_shared, rough_limits, shares))[0]
        return lanes.choose((size < old[1]) | (trial < KICKS), (shares, size), old)

    shares = jnp.where(batch.kind == Kind.CHANGED, shares, drawn(jnp.int32(0))[0])
    trials = jnp.where(m <= 128, jnp.minimum(3 * m**2, 768), 64)
    first = shares, jnp.full_like(shares[0, 0], jnp.inf)
    shares = lax.fori_loop(jnp.int32(0), trials, attempt, first)[0]
    return placed(shared, own.limits, 0.97 * shares.astype(best.dtype))


def propose(
    static: StaticShape,
    shared: SharedInputs,
    scenarios: Scenarios,
    state: SearchState,
    guide: Array,
    batch: StartBatch,
) -> Array:
    """Starts ``(jobs, n, m)``. ``guide`` is ``(block, guide_rows, m)``."""
    n = static.dim

    def informed(number: Array, owners: Array, noise: Array) -> Array:
        rows, best = tiles.gather((guide, state.best.run.directions), owners)
        H = rows[:n]
        if static.structure.on_angles:
            changed = _shuffled(
                static, shared, tiles.gather(scenarios, owners), best, batch, number
            )
        else:
            mixed = lanes.matmul(noise[:, : len(rows)], rows[: static.sensors])
            H = jnp.where(((batch.kind == Kind.BOUND) & (number > 0))[None, None], mixed, H)
            order = jnp.cumsum(shared.free, axis=0)
            chosen = number * order[-1].astype(np.int32) // batch.starts
            turned = order - 1 == chosen.astype(H.dtype)
            changed = jnp.where(turned[None], -best, best) + FLIP_SHAKE * noise
        H = H / (lanes.length(H) + lanes.tiny(H))[None] + SHAKE * noise
        return jnp.where((batch.kind == Kind.GIVEN) | (batch.kind == Kind.BOUND), H, changed)

    def start(jobs: Array) -> Array:
        number = batch.numbers(jobs)
        owners = batch.owners(state, jobs)
        noise = draw(static, shared.seed, batch.stream, number).astype(guide.dtype)
        compute = functools.partial(informed, number, owners, noise)
        # On angles a random start is shuffled too.
        if static.structure.on_angles:
            return shared.unit(compute())
        return shared.unit(lanes.only_if(batch.kind != int(Kind.RANDOM), compute, noise))

    return tiles.each_tile(start, static.tiling.at_once, static.tiling.jobs, batch.used)


def on_axes(dim: int, count: int) -> np.ndarray:
    """The paper's start ``(n, m)``: along each axis in turn, then against each."""
    return np.concatenate([np.eye(dim), -np.eye(dim)], axis=1)[:, np.arange(count) % (2 * dim)]


def evenly_spread(dim: int, count: int) -> np.ndarray:
    """The layout ``(n, m)`` that one would pick without a solver, for `gain`."""
    index = np.arange(count)
    if count <= dim or count == 2 * dim:
        return on_axes(dim, count)
    if dim == 2:
        return np.stack([np.cos(2 * np.pi * index / count), np.sin(2 * np.pi * index / count)])
    if count == 4:
        return np.concatenate([np.ones((3, 1)), 2 * np.eye(3) - 1], axis=1) / 3**0.5
    height = 1 - (2 * index + 1) / count
    turn = np.pi * (3 - 5**0.5) * index
    radius = np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(turn), radius * np.sin(turn), height])


def as_guide(static: StaticShape, directions: Array) -> Array:
    return jnp.pad(directions, ((0, 0), (0, guide_rows(static) - static.dim), (0, 0)))


def guide_from(
    static: StaticShape, shared: SharedInputs, limits: Limits | None, init: Array, used: Array
) -> Array:
    """The guide for starts from ``init`` ``(block, m, n)``, moved inside the limits."""

    def start(rows: Array) -> Array:
        H = start_of(tiles.gather(init, rows), shared)[0]
        return H if limits is None else shared.held(tiles.gather(limits, rows).nearest(H))

    unit = static.tiling.over_block(start, used)
    return as_guide(static, unit)


def unshaken(static: StaticShape, state: SearchState, guide: Array, batch: StartBatch) -> Array:
    return guide[batch.owners(state, jnp.arange(static.tiling.jobs, dtype=jnp.int32)), : static.dim]
