"""Stages that only some calls need: a given start, the paper's method, and a run's history."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_utmost.admm import paper
from jax_utmost.engine import lanes, tiles
from jax_utmost.engine.tiles import Subset
from jax_utmost.finish import bfgs
from jax_utmost.finish.coupling import Coupling
from jax_utmost.finish.limits import Limits
from jax_utmost.search import runs
from jax_utmost.search.scenarios import Given, start_of
from jax_utmost.search.starts import Wave, guide_rows
from jax_utmost.search.state import Form, Runs, Scenarios, State, Task


def _as_guide(form: Form, directions: Array) -> Array:
    return jnp.pad(directions, ((0, 0), (0, guide_rows(form) - form.dim), (0, 0)))


def guide_from(form: Form, task: Task, limits: Limits | None, init: Array, used: Array) -> Array:
    """The guide for starts from ``init`` ``(block, m, n)``, moved inside the limits."""

    def start(rows: Array) -> Array:
        H = start_of(tiles.gather(init, rows), task)[0]
        return H if limits is None else task.held(tiles.gather(limits, rows).nearest(H))

    unit = tiles.each_tile(start, *form.tiling[:2], used)
    return _as_guide(form, unit)


def unshaken(form: Form, state: State, guide: Array, wave: Wave) -> Array:
    return guide[wave.owners(state, jnp.arange(form.tiling.jobs, dtype=jnp.int32)), : form.dim]


def keep_start(form: Form, scenarios: Scenarios, state: State, guide: Array, used: Array) -> State:
    """The given start itself may be better than its run, if it was optimal or the run was cut."""
    start, best = guide[:, : form.dim], state.best

    def measured(index: Array) -> Array:
        own, *both = tiles.gather((scenarios, start, best.run.directions), index)
        return jnp.stack([form.measure(own, H)[0] for H in both])

    given, reached = tiles.each_tile(measured, *form.tiling[:2], used).T
    converged = best.run.converged & (given >= reached * (1 - 10 * runs.TIE))
    run = best.run._replace(directions=start, size=given, converged=converged)
    kept = best._replace(run=run, rank=runs.rank_of(given, converged))
    return state._replace(best=tiles.pick(given <= reached * (1 + 1e-15), kept, best))


def unconverged(form: Form, state: State) -> tuple[State, Array]:
    """Open the scenarios whose best run did not converge, with that run as their guide."""
    chosen = (state.spent > 0) & ~state.best.run.converged
    # What float32 made of such a run's size cannot be trusted.
    best = state.best._replace(rank=jnp.where(chosen, jnp.inf, state.best.rank))
    return state._replace(best=best, open=Subset.of(chosen)), _as_guide(form, best.run.directions)


def paper_runs(
    form: Form,
    dtype: Any,
    limit: int,
    record: bool,
    task: Task,
    given: Given,
    scenarios: Scenarios,
    state: State,
    starts: Array,
    rho: Array,
    wave: Wave,
) -> tuple[Runs, Array]:
    """Algorithms 1 to 3 in the user's own units. With ``record``, the first tile's traces too."""
    solve: Any = functools.partial(paper.solve, form.criterion, limit, record)
    tile = min(form.tiling.tile, 4) if form.tiling.stride == 1 else form.tiling.tile

    def some(jobs: Array) -> tuple[Runs, Array]:
        inputs = given, scenarios.scale, state.best.run.y
        own, scale, y = tiles.gather(inputs, wave.owners(state, jobs))
        (Phi, R), H = own.models[0].unified(), tiles.gather(starts, jobs).swapaxes(0, 1)
        numbers = own.faded(own.models[0], Phi), R, H, rho, jnp.sqrt(task.tolerance)
        numbers = lanes.cast(numbers, dtype)
        ready = lanes.in_turn(jax.vmap(paper.setup), *tiles.as_rows(numbers[:2]))
        axes = -1, -1, -1, None, None, None, 0
        end = jax.vmap(solve, axes, -1)(*numbers, task.free[:, 0] > 0, ready)
        H, size = lanes.cast((end.best_H.swapaxes(0, 1), end.best), starts.dtype)
        unknown = jnp.ones_like(y), jnp.zeros_like(H[:, :1] * H[None, :, 0])
        return Runs(H, size * scale, *unknown, end.converged, end.iterations), end.trace

    ended, trace = tiles.each_tile(some, tile, tile if record else len(starts), wave.used)
    return ended, trace


def replay(
    form: Form, dtype: Any, length: int, task: Task, scenarios: Scenarios, state: State, rows: Array
) -> Array:
    """The best runs of a tile of ``rows`` again: for each step H, and the two residuals."""
    inputs = task, *tiles.gather((scenarios, state.best.start, state.best.cold), rows)
    task, own, H, cold = lanes.cast(inputs, dtype)

    def entries(H: Array, primal: Array, dual: Array) -> Array:
        flat = H.swapaxes(-3, -2).reshape(*H.shape[:-3], -1, len(rows))
        return jnp.concatenate([flat, primal[..., None, :], dual[..., None, :]], axis=-2)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        now, trace, index, coupling = carry
        coupling = coupling and runs.coupling_at(form, problem, now, coupling)
        now = bfgs.advance(form.criterion, form.axes, problem, now, coupling)
        entry = entries(now.point.place.H, 0 * now.length, jnp.sqrt(now.residual))
        return now, trace.at[index].set(entry), index + 1, coupling

    before = jnp.zeros((0, form.sensors * form.dim + 2, len(rows)), dtype)
    if runs.opening_steps(form):
        opened, path = runs.admm_steps(form, task, own.factor, H)
        # The residuals are means over the sensors, in which padding has no part.
        real = jnp.sqrt(form.sensors / lanes.total(form.present(H)))[None]
        before = entries(path.H, real * path.primal, real * path.dual)
        H = jnp.where(cold > 0, opened, H)
    problem, first = runs.begin_finish(form, task, own, H, cold, jnp.full_like(H[0, 0], jnp.inf))
    trace = jnp.zeros((length, *before.shape[1:]), dtype)
    coupling = Coupling.unused(form.sensors) if runs.coupled_from(form) else None
    trace = lax.while_loop(
        lambda carry: ~carry[0].done.all() & (carry[2] < length), step, (first, trace, 0, coupling)
    )[1]
    return tiles.as_rows(jnp.concatenate([before, trace]))
