"""Where local solves begin. Random draws depend on the seed alone, never on the batch."""

from __future__ import annotations

import dataclasses
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.engine import lanes, tiles
from jax_utmost.finish.limits import Limits
from jax_utmost.search.state import Form, State, Task

# Starts are shaken by these angles: a symmetric one is often a saddle, or singular.
SHAKE, FLIP_SHAKE = 1e-3, 0.05


class Kind(IntEnum):
    RANDOM = 0  # uniform on the spheres
    GIVEN = 1  # the guide's first n rows
    BOUND = 2  # the same, and then random mixes of all its rows, the bound's eigenvectors
    CHANGED = 3  # the best layout with a sensor turned about; on angles, with two drawn anew


def _entry(index: int) -> Any:
    return property(lambda wave: wave.packed[index])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Wave:
    """The runs of a round that one call takes. Every open scenario has the same ``starts``."""

    packed: Any  # eight whole numbers, which reach the device in one transfer

    kind = _entry(0)
    stream = _entry(1)  # of random draws
    starts = _entry(2)
    opening = _entry(3)  # ADMM steps before the finish
    races = _entry(4)  # whether a run gives up once it will not beat the best
    place = _entry(5)  # of the first run's scenario, among the open ones
    first = _entry(6)  # the first run's number among that scenario's starts
    used = _entry(7)

    def at(self, place: Array, first: Array, used: Array) -> Wave:
        return Wave(jnp.concatenate([self.packed[:5], jnp.stack([place, first, used])]))

    def numbers(self, jobs: Array) -> Array:
        return (self.first + jobs) % self.starts

    def owners(self, state: State, jobs: Array) -> Array:
        return state.open.rows.at[self.place + (self.first + jobs) // self.starts].get(mode="clip")


def guide_rows(form: Form) -> int:
    return min(form.dim + 2, max(form.sensors, form.dim))


def _scrambled(x: Array) -> Array:
    """The last step of MurmurHash3."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        x = (x ^ (x >> shift)) * np.uint32(factor)
    return x ^ (x >> 16)


def draw(form: Form, seed: Array, stream: Array, numbers: Array) -> Array:
    """Nearly normal numbers ``(n, m, lanes)``: sums of four bytes of a hash.

    `jax.random` would add half a second of compiling, for a quality that starts do not need.
    """
    key = seed[0] + np.uint32(0x9E3779B9)
    for word in (seed[1], stream, numbers):
        key = _scrambled(key) + word.astype(np.uint32)
    entries = jnp.arange(form.dim * form.sensors, dtype=np.uint32).reshape(
        form.dim, form.sensors, 1
    )
    bits = _scrambled(_scrambled(key)[None, None] + entries * np.uint32(0x9E3779B9))
    pairs = (bits & 0x00FF00FF) + (bits >> 8 & 0x00FF00FF)
    return (((pairs & 0xFFFF) + (pairs >> 16)).astype(np.int32).astype(np.float32) - 509.9) / 147.8


def propose(
    form: Form, task: Task, limits: Limits | None, state: State, guide: Array, wave: Wave
) -> Array:
    """Starts ``(jobs, n, m)``. ``guide`` is ``(block, guide_rows, m)``."""
    n, m = form.dim, form.sensors

    def start(jobs: Array) -> Array:
        number = wave.numbers(jobs)
        noise = draw(form, task.seed, wave.stream, number).astype(guide.dtype)
        given = guide, state.best.run.directions, limits
        rows, best, own = tiles.gather(given, wave.owners(state, jobs))
        H, drawn = rows[:n], noise if own is None else own.squeezed(lanes.unit(noise))
        if form.traits.on_angles:
            other = draw(form, task.seed, ~wave.stream, number).astype(guide.dtype)
            changed = jnp.where(abs(other[:1] * other[1:2]) < 0.8 / m, drawn, best)
        else:
            mixed = lanes.matmul(noise[:, : len(rows)], rows)
            H = jnp.where(((wave.kind == Kind.BOUND) & (number > 0))[None, None], mixed, H)
            order = jnp.cumsum(task.free, axis=0)
            turned = order - 1 == (number * order[-1].astype(np.int32) // wave.starts).astype(
                H.dtype
            )
            changed = jnp.where(turned[None], -best, best) + FLIP_SHAKE * noise
        H = H / (lanes.length(H) + lanes.tiny(H))[None] + SHAKE * noise
        H = jnp.where(wave.kind == Kind.CHANGED, changed, H)
        return task.held(lanes.unit(jnp.where(wave.kind == Kind.RANDOM, drawn, H)))

    return tiles.each_tile(start, form.tiling.at_once, form.tiling.jobs, wave.used)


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
    height, turn = 1 - (2 * index + 1) / count, np.pi * (3 - 5**0.5) * index
    radius = np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(turn), radius * np.sin(turn), height])
