"""Local solves for a wave of starts: ADMM, the finish, and the choice of each scenario's best."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.admm import updates
from jax_utmost.engine import lanes, tiles
from jax_utmost.engine.lanes import Operator
from jax_utmost.finish import bfgs
from jax_utmost.finish.charts import Angles, Spheres
from jax_utmost.finish.coupling import Coupling, first_step
from jax_utmost.search.starts import Wave
from jax_utmost.search.state import Best, Form, Runs, Scenarios, State, Task

# ADMM steps before the finish. More of them cost more than they save.
OPENING_STEPS = 3
# With more sensors than this there are none, as forming W costs as much as twenty steps.
MOST_OPENED = 128
# Sizes this close are one optimum, and the run that came first or converged stands for it.
TIE = 1e-7
# A run that ends this close to the best has met it again.
SAME = 1e-5


def opening_steps(form: Form) -> int:
    """The ADMM steps of a cold start."""
    return OPENING_STEPS * (form.traits.admm and form.sensors <= MOST_OPENED)


def admm_steps(form: Form, task: Task, factor: Array, H: Array) -> tuple[Array, updates.Iterate]:
    """The placement after the opening, in lanes, and the iterates on the way."""
    Phi = Operator.of(factor)
    weights = updates.Weights.of(Phi.gram(), Phi.column_squares(H))

    def step(iterate: updates.Iterate, _: None) -> tuple[updates.Iterate, updates.Iterate]:
        iterate = updates.advance(form.criterion, weights, iterate, task.free > 0)
        return iterate, iterate

    last, path = lax.scan(step, updates.begin(form.criterion, weights, H), length=OPENING_STEPS)
    return lanes.choose(last.rho < jnp.inf, last.H, H), path


def open_runs(
    form: Form, dtype: Any, task: Task, factor: Array, state: State, starts: Array, wave: Wave
) -> Array:
    """The stage that takes cold ``starts`` ``(jobs, n, m)`` through ADMM."""

    def opened(jobs: Array) -> Array:
        inputs = task, tiles.gather(factor, wave.owners(state, jobs)), tiles.gather(starts, jobs)
        return admm_steps(form, *lanes.cast(inputs, dtype))[0].astype(starts.dtype)

    return tiles.each_tile(opened, form.tiling.at_once, len(starts), wave.used)


def begin_finish(
    form: Form, task: Task, own: Scenarios, H: Array, cold: Array, rival: Array
) -> tuple[bfgs.Problem, bfgs.State]:
    roots, place = own.roots, Spheres.at(H) if own.limits is None else Angles.at(H, own.limits)
    limit = task.limit - cold * opening_steps(form)
    settings = task.free, task.tolerance, cold == 0, task.polish, limit, rival
    problem = bfgs.Problem(roots, roots.strength(H), own.limits, *settings)
    return problem, bfgs.begin(form.criterion, form.axes, problem, place, form.traits.block)


def coupled_from(form: Form) -> int | None:
    """The step from which a run has a `Coupling`, where runs go one at a time."""
    alone = form.tiling.tile == form.tiling.stride == 1 and form.traits.admm
    return first_step(form.sensors, form.criterion.smooth) if alone else None


def coupling_at(form: Form, problem: bfgs.Problem, now: bfgs.State, before: Coupling) -> Coupling:
    """A new one if the run has just reached that step, and otherwise the one ``before``."""

    def made() -> Coupling:
        assert problem.roots.radial
        y, scale = now.point.y[: form.sensors, 0], now.point.scale[0, :, 0]
        return Coupling.of(problem.roots.radial.entries, y, scale, form.dim)

    found: Coupling = lax.cond(now.iterations[0] == coupled_from(form), made, lambda: before)
    return found


def finish_runs(
    form: Form,
    dtype: Any,
    task: Task,
    scenarios: Scenarios,
    state: State,
    starts: Array,
    wave: Wave,
) -> Runs:
    """The stage that takes ``starts`` ``(jobs, n, m)`` to local minima, iterating in ``dtype``."""
    criterion, k, best = form.criterion, form.unknowns, state.best.run
    rivals = jnp.where((wave.races > 0) & best.converged, best.size, jnp.inf)

    def load(jobs: Array) -> tuple[bfgs.Problem, bfgs.State]:
        own, rival = tiles.gather((scenarios, rivals), wave.owners(state, jobs))
        inputs = task, own, tiles.gather(starts, jobs), wave.cold, rival
        return begin_finish(form, *lanes.cast(inputs, dtype))

    def result(end: bfgs.State) -> Runs:
        if end.smoothing:
            size, S = end.smoothing.size, end.smoothing.multiplier.S
        else:
            size, S = end.point.level, jnp.zeros((k, k, len(end.done)), dtype)
        steps = end.iterations + wave.cold * opening_steps(form)
        return Runs(end.best, size, end.point.y, S, end.converged, steps)

    advance, pause = functools.partial(bfgs.advance, criterion, form.axes), coupled_from(form)

    def stretch(problem: bfgs.Problem, first: bfgs.State) -> bfgs.State:
        """Up to the pause, or from there to the end."""
        coupling = coupling_at(form, problem, first, Coupling.unused(form.sensors))
        return lax.while_loop(
            lambda now: (~now.done & ((now.iterations != pause) | (first.iterations > 0)))[0],
            lambda now: advance(problem, now, coupling),
            first,
        )

    step = stretch if pause else advance
    runs = lanes.cast(
        tiles.queue(load, step, result, form.tiling, len(starts), wave.used), starts.dtype
    )
    return runs._replace(size=criterion.size_at(runs.size, k))


def rank_of(size: Array, converged: Array) -> Array:
    """Whole numbers that order runs, so that the best is the same however they are grouped."""
    rank = jnp.floor(jnp.log(size) / TIE) + jnp.where(converged, 0, 10).astype(size.dtype)
    return jnp.where(rank < jnp.inf, rank, np.finfo(size.dtype).max)


def choose(form: Form, state: State, starts: Array, runs: Runs, wave: Wave) -> State:
    """The stage that keeps each scenario's best run."""
    jobs, rows = jnp.arange(len(starts), dtype=jnp.int32), form.tiling.block
    owners = jnp.where(jobs < wave.used, wave.owners(state, jobs), rows)
    ranks = rank_of(runs.size, runs.converged)
    least = state.best.rank.at[owners].min(ranks, mode="drop")
    level = jnp.where(ranks == least.at[owners].get(mode="clip"), jobs, len(jobs))
    winners = jnp.full(rows, len(jobs), jnp.int32).at[owners].min(level, mode="drop")
    run, start = jax.tree.map(lambda x: x.at[winners].get(mode="clip"), (runs, starts))
    better, new = least < state.best.rank, Best(run, least, start, jnp.full(rows, wave.cold))
    best = tiles.pick(better, new, state.best)
    near = best.run.size * (1 + SAME)
    hit = (runs.size <= near.at[owners].get(mode="clip")).astype(jnp.int32)
    return state._replace(
        best=best,
        hits=jnp.where(state.best.run.size <= near, state.hits, 0).at[owners].add(hit, mode="drop"),
        spent=state.spent.at[owners].add(1, mode="drop"),
        unchecked=state.unchecked | better,
    )
