"""The kernel behind `solve`: a block of problems, a tile of lanes at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_utmost import fusion, lanes
from jax_utmost.admm import curvature, finish, updates
from jax_utmost.criteria import Criterion
from jax_utmost.lanes import Operator

Output = TypeVar("Output")


class Shape(NamedTuple):
    """The static part of a kernel."""

    tile: int  # lanes that step together
    steps: int  # steps between two tests for finished lanes
    trace: int  # iterates of the first problem to record
    whole: bool = False  # whether to ask for each loop as one CPU function


class Settings(NamedTuple):
    """The part that changes without a new compilation: NumPy values, which the kernel traces."""

    free: Any  # (m,)
    turns: Any  # (3, 3)
    tolerance: Any
    used: Any  # problems in use, from the front of the block
    opening: Any  # ADMM steps before the finish; none for a warm start
    polish: Any  # steps past the tolerance
    limit: Any


def _region(whole: bool, function: Callable[[], Output]) -> Output:
    return fusion.as_one_function(function) if whole else function()


def _record(trace: Array | None, row: Array, H: Array, primal: Array, dual: Array) -> Array | None:
    if trace is None:
        return None
    entry = jnp.concatenate([H[..., 0].T.ravel(), primal[:1], dual[:1]])
    return lax.dynamic_update_index_in_dim(trace, entry, row, 0)


def _open(
    criterion: Criterion, shape: Shape, Phi: Array, starts: Array, settings: Settings
) -> tuple[Array, Array | None]:
    """Run the ADMM steps on every tile, and begin the trace."""
    _, m, n = starts.shape
    free = settings.free[:, None] > 0

    def one_tile(index: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        starts, trace = carry
        factor = Operator.of(lax.dynamic_slice_in_dim(Phi, index * shape.tile, shape.tile))
        H = lanes.keep(lax.dynamic_slice_in_dim(starts, index * shape.tile, shape.tile).T)
        weights = updates.Weights.of(factor.gram(), factor.column_squares(H))

        def step(row: Array, carry: tuple[updates.Iterate, Any]) -> tuple[updates.Iterate, Any]:
            state = updates.advance(criterion, weights, carry[0], free)
            return state, _record(carry[1], row, state.H, state.primal, state.dual)

        first = updates.begin(criterion, weights, H), trace
        state, trace = lax.fori_loop(jnp.int32(0), settings.opening, step, first)
        H = finish.choose(state.rho < jnp.inf, state.H, H)
        return lax.dynamic_update_slice_in_dim(starts, H.T, index * shape.tile, 0), trace

    trace = jnp.zeros((shape.trace, m * n + 2), starts.dtype) if shape.trace else None
    tiles = jnp.where(settings.opening > 0, -(-settings.used // shape.tile), 0)
    return lax.fori_loop(jnp.int32(0), tiles, one_tile, (starts, trace))


class _Queue(NamedTuple):
    state: finish.State
    memory: finish.Memory
    job: Array  # the problem in each lane
    waiting: Array  # the first problem that no lane has taken
    trace: Array | None


def _result(state: finish.State) -> Array:
    """One row a lane: H, y, S, whether it converged, and the iterations."""
    H, (n, _, tile) = state.best, state.best.shape
    S = state.smoothing.multiplier.S if state.smoothing else jnp.zeros((n, n, tile), H.dtype)
    parts = jnp.swapaxes(H, 0, 1), state.point.y, S, state.converged, state.iterations
    rows = [part.reshape(-1, tile).astype(H.dtype) for part in parts]
    return lanes.keep(jnp.concatenate(rows)).T


def solve_block(
    criterion: Criterion, shape: Shape, Phi: Array, starts: Array, settings: Settings
) -> tuple[Array, Array | None]:
    """Solve ``Phi`` ``(block, m, m)`` from ``starts`` ``(block, m, n)``: ADMM, then the finish.

    A lane that is done takes the next problem, so that slow problems hold up no others. What a
    lane computes does not depend on its neighbours. Returns a row for each problem (see
    `_result`) and the trace, whose rows are H and the two residuals.
    """
    block, m, n = starts.shape
    # A lone problem's W comes from a matrix product.
    opened, trace = _region(
        shape.whole and shape.tile > 1, lambda: _open(criterion, shape, Phi, starts, settings)
    )

    def refill_and_run(queue: _Queue) -> tuple[_Queue, Array]:
        vacant = queue.state.done
        rank = jnp.cumsum(vacant, dtype=jnp.int32)
        job = jnp.where(vacant, queue.waiting + rank - 1, queue.job)
        waiting, busy = queue.waiting + rank[-1], job < settings.used
        new = finish.begin(criterion, lanes.keep(opened.at[job].get(mode="clip").T))
        state = jax.tree.map(
            lambda a, b: finish.choose(vacant, a, b), new._replace(done=~busy), queue.state
        )
        operator = Operator.of(Phi.at[job].get(mode="clip"))
        problem = finish.Problem(
            operator,
            operator.column_squares(state.point.H),
            settings.free[:, None],
            settings.turns[:, :, None],
            settings.tolerance,
            settings.opening == 0,
            settings.polish,
            settings.limit - settings.opening,
        )

        def step(_: Array, queue: _Queue) -> _Queue:
            state, memory = finish.advance(criterion, problem, queue.state, queue.memory)
            row = settings.opening + state.iterations[0] - 1
            trace = _record(
                queue.trace, row, state.point.H, 0 * state.length, jnp.sqrt(state.residual)
            )
            return queue._replace(state=state, memory=memory, trace=trace)

        # Refilling costs about half a step, so wait until it pays.
        enough = jnp.where(waiting < settings.used, max(shape.tile // 4, 1), shape.tile)
        queue = lax.while_loop(
            lambda queue: jnp.sum(queue.state.done, dtype=jnp.int32) < enough,
            lambda queue: (
                lax.fori_loop(0, shape.steps, step, queue) if shape.steps > 1 else step(job, queue)
            ),
            queue._replace(state=state, job=job, waiting=waiting),
        )
        return queue, _result(queue.state)

    def run_and_store(carry: tuple[_Queue, Array]) -> tuple[_Queue, Array]:
        queue, rows = _region(shape.whole, lambda: refill_and_run(carry[0]))
        return queue, carry[1].at[queue.job].set(rows, mode="drop", unique_indices=True)

    idle = finish.begin(criterion, jnp.ones((n, m, shape.tile), starts.dtype))
    queue = _Queue(
        idle._replace(done=~idle.done),
        curvature.blank(idle.direction),
        idle.iterations,
        jnp.int32(0),
        trace,
    )
    first = queue, jnp.zeros((block, m * n + m + n * n + 2), starts.dtype)
    queue, results = lax.while_loop(
        lambda carry: carry[0].waiting < settings.used, run_and_store, first
    )
    return results, queue.trace
