"""Where local solves begin. Random draws depend on the seed alone, never on the batch."""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.engine import lanes, tiles
from jax_utmost.search.state import Form, State, Task

# Starts are shaken by these angles: a symmetric one is often a saddle, or singular.
SHAKE, FLIP_SHAKE = 1e-3, 0.05


class Kind(IntEnum):
    RANDOM = 0  # uniform on the spheres
    GIVEN = 1  # the guide's first n rows
    BOUND = 2  # the same, and then random mixes of all its rows, the bound's eigenvectors
    CHANGED = 3  # the best layout with a sensor turned about; for bearings, with two drawn anew


def _entry(index: int) -> Any:
    return property(lambda self: self.packed[index])


class Wave(NamedTuple):
    """The runs of a round that one call takes, in one array, as each transfer has a price.

    Every open scenario has ``count`` starts of one ``kind``, from one ``stream`` of draws. The
    wave has ``used`` of them, from start ``first`` of the scenario at ``place`` among the open.
    ``opening`` is the number of ADMM steps, and with ``races`` a run may give up against the best.
    """

    packed: Any

    kind, stream, count, opening, races, place, first, used = map(_entry, range(8))  # type: ignore[misc]

    @classmethod
    def of(cls, *numbers: Any) -> Wave:
        """From the names above, in the order kind, stream, count, opening, races, place, first, used."""
        return cls(lanes.namespace(*numbers).array(numbers, np.int32))

    def numbers(self, jobs: Array) -> Array:
        return (self.first + jobs) % self.count

    def owners(self, state: State, jobs: Array) -> Array:
        return state.open.rows.at[self.place + (self.first + jobs) // self.count].get(mode="clip")


def guide_rows(form: Form) -> int:
    return min(form.dim + 2, max(form.count, form.dim))


def draw(form: Form, seed: Array, like: Array, wave: Wave) -> Array:
    """Normal numbers ``(jobs, n, m)``. Job j has those of row j modulo the count."""
    key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), wave.stream)

    def normal(number: Array) -> Array:
        return jax.random.normal(
            jax.random.fold_in(key, number), (form.dim, form.count), np.float32
        )

    return tiles.each_tile(
        lambda jobs: jax.vmap(normal, out_axes=-1)(wave.numbers(jobs)).astype(like.dtype),
        _width(form),
        form.tiling.jobs,
        jnp.minimum(wave.count, wave.used),
    )


def _width(form: Form) -> int:
    """Lanes for a stage that only passes through the jobs. On a GPU, all at once."""
    return form.tiling.tile if form.tiling.stride == 1 else form.tiling.jobs


def propose(form: Form, task: Task, state: State, guide: Array, draws: Array, wave: Wave) -> Array:
    """Starts ``(jobs, n, m)``. ``guide`` is ``(block, guide_rows, m)``."""
    n, m = form.dim, form.count

    def start(jobs: Array) -> Array:
        noise, number = tiles.gather(draws, jobs % wave.count), wave.numbers(jobs)
        rows, best = tiles.gather((guide, state.best.run.directions), wave.owners(state, jobs))
        H = rows[:n]
        if form.bearings:
            anew = abs(noise[:1] * noise[1:2]) < 0.8 / m
            changed = jnp.where(anew, jnp.roll(noise, 1, axis=1), best)
        else:
            mixed = lanes.matmul(noise[:, : len(rows)], rows)
            H = jnp.where(((wave.kind == Kind.BOUND) & (number > 0))[None, None], mixed, H)
            order = jnp.cumsum(task.free, axis=0)
            turned = order - 1 == (number * order[-1].astype(np.int32) // wave.count).astype(
                H.dtype
            )
            changed = jnp.where(turned[None], -best, best) + FLIP_SHAKE * noise
        H = H / (lanes.length(H) + lanes.tiny(H))[None] + SHAKE * noise
        H = jnp.where(wave.kind == Kind.CHANGED, changed, H)
        return task.held(lanes.unit(jnp.where(wave.kind == Kind.RANDOM, noise, H)))

    return tiles.each_tile(start, _width(form), form.tiling.jobs, wave.used)


def on_axes(dim: int, count: int) -> np.ndarray:
    """The paper's start ``(n, m)``: along each axis in turn, then against each."""
    return np.concatenate([np.eye(dim), -np.eye(dim)], axis=1)[:, np.arange(count) % (2 * dim)]


def evenly_spread(dim: int, count: int) -> np.ndarray:
    """The layout ``(n, m)`` that one would pick without a solver, which `gain` is measured against."""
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
