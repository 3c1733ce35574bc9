"""Working through a block a tile of lanes at a time.

A block holds a problem in each row, ``(rows, ...)``, so that one can be fetched cheaply. A tile
holds some of them as lanes, ``(..., tile)``. What a lane computes never depends on its neighbours.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.common.types import SameTree, Tree
from jax_utmost.engine import lanes
from jax_utmost.engine.fused.calls import fused_or

Problem = TypeVar("Problem")
Result = TypeVar("Result")

# The most bytes that a block may take on an accelerator, and the share of its memory.
MOST_BYTES, MEMORY_SHARE = 2**29, 1 / 8
# Steps in one pass of an accelerator's loop, as each pass costs a counter and some copies.
PAIRED = 2
# Refilling costs about half a step, so it waits until this share of the lanes is done.
REFILL = 3 / 8
# General kernels serve every count up to this.
GENERAL = 16
# From so many runs of that size on, kernels are tuned for the count. Fewer runs take far less time
# on the general kernels than that compilation does.
TUNED_RUNS = 2048


def room_for(count: int) -> int:
    """The size that ``count`` sensors are padded to, so that counts share general kernels."""
    if count <= 2 * GENERAL:
        return max(-(-count // 4) * 4, GENERAL)
    step = 2 ** ((count - 1).bit_length() - 4) if count <= 256 else 25
    return -(-count // step) * step


def tuned_room_for(count: int) -> int:
    """The same for tuned kernels, where padding remains only if it makes them faster."""
    return room_for(count) if room_for(count) in lanes.STRIPPED else count


def is_large(runs: int, count: int) -> bool:
    """Whether so many runs are worth kernels that are tuned for ``count`` sensors."""
    return runs * max(count, GENERAL) >= TUNED_RUNS * GENERAL


class Tiling(NamedTuple):
    tile: int  # problems that step together
    block: int  # scenarios in one call
    jobs: int  # runs in one call
    stride: int  # steps between two tests for finished lanes
    fast_compile: bool = False  # whether the work is so small that compiling is all that counts
    fused: bool = False  # whether loops over jobs are fused. Only those that are not have tiles

    @classmethod
    def of(
        cls, platform: str, size: int, runs: int | None, memory: float = np.inf, fused: bool = False
    ) -> Tiling:
        """For matrices of ``size`` and so many ``runs``, or with None for the general kernels.

        On a CPU a tile fits the cache, and loops end where the work does, so one shape serves
        every batch. Elsewhere a tile is a whole block, and tests are rare, as each one waits for
        the host. There a tuned block is the most that fits in ``memory`` bytes, or an eighth of it.
        """
        if platform == "cpu":
            if size > lanes.SMALL:
                block = int(np.clip(2**18 // 4 ** (size - 1).bit_length(), 1, 64))
                return cls(1, block, 4 * block if size <= 512 else 1, 1)
            if runs is None:
                return cls(8, 256, 256, 1, fused=fused)
            block = 4096 if size <= 8 else 1024 if size <= GENERAL else 256
            return cls(16 if size <= 8 else 8, block, block, 1, fused=fused)
        lane = 8 * (8 * size**2 + 128 * size)  # bytes, with room for the compiler's copies
        room = min(MOST_BYTES, MEMORY_SHARE * memory) // lane
        if runs is None:
            room = min(room, TUNED_RUNS * GENERAL // (4 * size))
        tile = 2 ** (int(max(room, 1)).bit_length() - 1)
        if runs is not None and 8 * runs <= tile:
            tile //= 8
        # A fused kernel's threads each need many jobs, or the slowest runs would be all its time.
        if fused and runs is not None and runs >= 4 * tile:
            return cls(tile, 8 * tile, 8 * tile, 8, fused=True)
        return cls(tile, tile, 4 * tile, 8, fused=fused)

    @classmethod
    def within_caller(cls, platform: str, size: int, runs: int) -> Tiling:
        """For a program that the caller compiles, for this one batch and with JAX's own options.

        LLVM then vectorizes only the loops over lanes that are too long to unroll.
        """
        tiling = cls.of(platform, size, runs)
        if platform == "cpu":
            return tiling._replace(tile=32) if size <= GENERAL else tiling
        tile = min(tiling.tile, 2 ** (max(runs, 2**11 // size**2, 1) - 1).bit_length())
        return tiling._replace(tile=tile, block=tile, jobs=4 * tile)

    @property
    def narrow(self) -> Tiling:
        """For the descent. Its state is so large that 16 lanes would not fit the nearest cache."""
        return self._replace(tile=8) if self.tile == 16 and self.stride == 1 else self

    @property
    def at_once(self) -> int:
        """Lanes for a stage whose jobs all take as long. On a GPU that is all, in no loop."""
        return self.tile if self.stride == 1 else self.jobs

    @property
    def one_at_a_time(self) -> bool:
        """Whether problems are so large that a CPU takes them singly."""
        return self.tile == self.stride == 1

    def over_block(self, function: Callable[[Array], Result], used: Array) -> Result:
        """`each_tile` of a whole block."""
        return each_tile(function, self.tile, self.block, used)

    def smaller(self) -> Tiling | None:
        """What to try when memory has run out. Each size is compiled anew, so the step is long."""
        if self.block == 1:
            return None
        block = max(self.block // 16, 1)
        jobs = self.jobs * block // self.block
        return self._replace(tile=min(self.tile, block), block=block, jobs=jobs)


FAST_COMPILE = Tiling(4, 4, 4, 1, fast_compile=True)


def gather(block: SameTree, rows: Array) -> SameTree:
    """Some rows of a block, as lanes."""
    return jax.tree.map(lambda x: jnp.moveaxis(x.at[rows].get(mode="clip"), 0, -1), block)


def as_rows(tile: SameTree) -> SameTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), tile)


def pick(chosen: Array, new: SameTree, old: SameTree) -> SameTree:
    """``new`` in the ``chosen`` rows of a block."""
    return jax.tree.map(
        lambda a, b: jnp.where(chosen.reshape(-1, *(1,) * (a.ndim - 1)), a, b), new, old
    )


def put(block: SameTree, rows: Array, wanted: Array, new: SameTree) -> SameTree:
    """The ``wanted`` rows of ``new`` in these rows of a block."""
    targets = jnp.where(wanted, rows, len(jax.tree.leaves(block)[0]))
    return jax.tree.map(lambda old, own: old.at[targets].set(own, mode="drop"), block, new)


class ChosenRows(NamedTuple):
    """Some rows of a block, moved to the front."""

    chosen: Array
    rows: Array  # their indices, in order
    places: Array  # each row's place among them
    size: Array

    @classmethod
    def of(cls, chosen: Array) -> ChosenRows:
        index = jnp.arange(len(chosen), dtype=jnp.int32)
        places = jnp.cumsum(chosen, dtype=jnp.int32) - 1
        rows = jnp.zeros_like(index).at[jnp.where(chosen, places, len(index))]
        return cls(chosen, rows.set(index, mode="drop"), places, places[-1] + 1)

    def spread(self, results: SameTree) -> SameTree:
        """Results for the subset, back in the block's rows. The other rows hold no meaning."""
        return jax.tree.map(lambda x: x.at[self.places].get(mode="clip"), results)


def _blank(tile: SameTree, rows: int) -> SameTree:
    return jax.tree.map(lambda x: jnp.zeros((rows, *x.shape[:-1]), x.dtype), tile)


def _traced_once(
    function: Callable[..., Result], *like: object
) -> tuple[Callable[..., Result], Result]:
    """``function`` and the shapes of its results, without the cost of a second trace."""
    jitted = jax.jit(function, inline=True)
    return jitted, jitted.eval_shape(*like)


def each_tile(function: Callable[[Array], Result], tile: int, rows: int, used: Array) -> Result:
    """A block of ``rows``, with what ``function`` gives in lanes for the first ``used`` indices.

    The other rows hold no meaning.
    """
    return fused_or(lambda: _each_tile(function, tile, rows, used), (function,), rows, used)


def _each_tile(function: Callable[[Array], Result], tile: int, rows: int, used: Array) -> Result:
    def indices(number: Array | int) -> Array:
        return jnp.minimum(number * tile + jnp.arange(tile, dtype=jnp.int32), used - 1)

    if rows == tile:
        return as_rows(function(indices(0)))
    function, shapes = _traced_once(function, indices(0))

    def one(number: Array, block: Result) -> Result:
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, number * tile, 0),
            block,
            as_rows(function(indices(number))),
        )

    return lax.fori_loop(jnp.int32(0), -(-used // tile), one, _blank(shapes, rows))


def queue(
    load: Callable[[Array], tuple[Problem, Tree]],
    step: Callable[[Problem, Tree], Tree],
    result: Callable[[Tree], Result],
    tiling: Tiling,
    rows: int,
    used: Array,
) -> Result:
    """A block of ``rows``, with the ``result`` of each of the first ``used`` jobs.

    ``load(jobs)`` gives their problems and first states, and ``step(problems, states)`` must leave
    a lane's result alone once it is ``done``. Such a lane takes the next job, so that slow jobs
    hold up no others.
    """
    parts = load, step, result
    return fused_or(lambda: _queue(*parts, tiling, rows, used), parts, rows, used)


def _queue(
    load: Callable[[Array], tuple[Problem, Tree]],
    step: Callable[[Problem, Tree], Tree],
    result: Callable[[Tree], Result],
    tiling: Tiling,
    rows: int,
    used: Array,
) -> Result:
    tile, none = tiling.tile, jnp.zeros(tiling.tile, jnp.int32)
    load, (_, shapes) = _traced_once(load, none)
    result, results = _traced_once(result, shapes)

    def refill_and_run(carry: tuple[Tree, ...]) -> tuple[Tree, ...]:
        state, job, waiting, block = carry
        rank = jnp.cumsum(state.done, dtype=jnp.int32)
        job, waiting = jnp.where(state.done, waiting + rank - 1, job), waiting + rank[-1]
        problem, new = load(jnp.minimum(job, used - 1))
        enough = jnp.where(waiting < used, max(int(tile * REFILL), 1), tile)
        state = lax.while_loop(
            lambda state: jnp.sum(state.done, dtype=jnp.int32) < enough,
            lambda state: (
                lax.fori_loop(
                    0, tiling.stride, lambda _, now: step(problem, now), state, unroll=PAIRED
                )
                if tiling.stride > 1
                else step(problem, state)
            ),
            lanes.choose(state.done, new._replace(done=job >= used), state),
        )
        block = jax.tree.map(
            lambda whole, part: whole.at[job].set(part, mode="drop", unique_indices=True),
            block,
            as_rows(result(state)),
        )
        return state, job, waiting, block

    idle = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), shapes)
    first = idle, none, jnp.int32(0), _blank(results, rows)
    return lax.while_loop(lambda carry: carry[2] < used, refill_and_run, first)[3]
