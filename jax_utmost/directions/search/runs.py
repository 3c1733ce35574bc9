"""Local solves for a wave of starts: ADMM, the finish, and the choice of each scenario's best."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.admm import updates
from jax_utmost.bfgs import coupling, descent
from jax_utmost.bfgs.charts import Angles, Spheres
from jax_utmost.bfgs.coupling import Coupling, first_step
from jax_utmost.directions.search.starts import StartBatch, as_guide, propose
from jax_utmost.directions.state import (
    Best,
    Runs,
    Scenarios,
    SearchState,
    SharedInputs,
    StaticShape,
)
from jax_utmost.engine import lanes, tiles
from jax_utmost.engine.lanes import Operator
from jax_utmost.engine.tiles import ChosenRows

# ADMM steps before the finish. More of them cost more than they save.
OPENING_STEPS = 3
# With more sensors than this there are none, as forming W costs as much as twenty steps.
MOST_OPENED = 128
# Sizes this close are one optimum, and the run that came first or converged stands for it.
TIE = 1e-7
# A run that ends this close to the best has met it again.
SAME = 1e-5


def opening_steps(static: StaticShape) -> int:
    """The ADMM steps of a cold start."""
    return OPENING_STEPS * (static.structure.admm and static.sensors <= MOST_OPENED)


def admm_steps(
    static: StaticShape, shared: SharedInputs, factor: Array, H: Array
) -> tuple[Array, updates.Iterate]:
    """The placement after the opening, in lanes, and the iterates on the way."""
    Phi = Operator.of(factor)
    weights = updates.Weights.of(Phi.gram(), Phi.column_squares(H))

    def step(iterate: updates.Iterate, _: None) -> tuple[updates.Iterate, updates.Iterate]:
        iterate = updates.advance(static.criterion, weights, iterate, shared.free > 0)
        return iterate, iterate

    last, path = lax.scan(step, updates.begin(static.criterion, weights, H), length=OPENING_STEPS)
    return lanes.choose(last.rho < jnp.inf, last.H, H), path


def open_runs(
    static: StaticShape,
    dtype: str,
    shared: SharedInputs,
    factor: Array,
    state: SearchState,
    starts: Array,
    batch: StartBatch,
) -> Array:
    """The stage that takes cold ``starts`` ``(jobs, n, m)`` through ADMM.

    A fused kernel also takes others, and leaves them. A branch around it would copy the block.
    """

    def opened(jobs: Array) -> Array:
        root = static.sparse(tiles.gather(factor, batch.owners(state, jobs)))
        H = tiles.gather(starts, jobs)

        def stepped() -> Array:
            return admm_steps(static, *lanes.cast((shared, root, H), dtype))[0].astype(H.dtype)

        return lanes.only_if(batch.cold > 0, stepped, H) if static.tiling.fused else stepped()

    return tiles.each_tile(opened, static.tiling.at_once, len(starts), batch.used)


def begin_finish(
    static: StaticShape,
    shared: SharedInputs,
    own: Scenarios,
    H: Array,
    cold: Array,
    size_to_beat: Array,
) -> tuple[descent.DescentProblem, descent.DescentState]:
    roots = own.roots
    place = Spheres.at(H) if own.limits is None else Angles.at(H, own.limits)
    problem = descent.DescentProblem(
        roots=roots,
        strength=roots.strength(H),
        limits=own.limits,
        free=shared.free,
        tolerance=shared.tolerance,
        warm=cold == 0,
        polish=shared.polish,
        limit=shared.limit - cold * opening_steps(static),
        size_to_beat=size_to_beat,
    )
    return problem, descent.begin(
        static.criterion, static.axes, problem, place, static.structure.block
    )


def coupled_from(static: StaticShape) -> int | None:
    """The step from which a run has a `Coupling`, where runs go one at a time."""
    alone = static.tiling.one_at_a_time and static.structure.admm
    return first_step(static.sensors, static.criterion.smooth) if alone else None


def coupling_at(
    static: StaticShape,
    problem: descent.DescentProblem,
    now: descent.DescentState,
    before: Coupling,
) -> Coupling:
    """A new one if the run has just reached that step and is slow, or else the one ``before``."""

    def made() -> Coupling:
        assert problem.roots.radial
        y = now.point.y[: static.sensors, 0]
        scale = now.point.scale[0, :, 0]
        return Coupling.of(jnp.asarray(problem.roots.radial.entries), y, scale, static.dim)

    due = (now.iterations == coupled_from(static)) & (now.residual > coupling.SLOW)
    found: Coupling = lax.cond(due[0], made, lambda: before)
    return found


def finish_runs(
    static: StaticShape,
    dtype: str,
    shared: SharedInputs,
    scenarios: Scenarios,
    state: SearchState,
    starts: Array,
    batch: StartBatch,
) -> Runs:
    """The stage that takes ``starts`` ``(jobs, n, m)`` to local minima, iterating in ``dtype``."""
    criterion = static.criterion
    k = static.unknowns
    best = state.best.run
    sizes_to_beat = jnp.where((batch.races > 0) & best.converged, best.size, jnp.inf)

    def load(jobs: Array) -> tuple[descent.DescentProblem, descent.DescentState]:
        own, size_to_beat = tiles.gather((scenarios, sizes_to_beat), batch.owners(state, jobs))
        own = own._replace(factor=static.sparse(own.factor))
        inputs = shared, own, tiles.gather(starts, jobs), batch.cold, size_to_beat
        return begin_finish(static, *lanes.cast(inputs, dtype))

    def result(end: descent.DescentState) -> Runs:
        if end.smoothing:
            size = end.smoothing.size
            S = end.smoothing.multiplier.S
        else:
            size = end.point.level
            S = jnp.zeros((k, k, len(end.done)), dtype)
        steps = end.iterations + batch.cold * opening_steps(static)
        return Runs(end.best, size, end.point.y, S, end.converged, steps)

    advance = functools.partial(descent.advance, criterion, static.axes)
    pause = coupled_from(static)

    def stretch(
        problem: descent.DescentProblem, first: descent.DescentState
    ) -> descent.DescentState:
        """Up to the pause, or from there to the end."""
        guess = coupling_at(static, problem, first, Coupling.unused(static.sensors))
        return lax.while_loop(
            lambda now: (~now.done & ((now.iterations != pause) | (first.iterations > 0)))[0],
            lambda now: advance(problem, now, guess),
            first,
        )

    step = stretch if pause else advance
    runs = lanes.cast(
        tiles.queue(load, step, result, static.tiling.narrow, len(starts), batch.used), starts.dtype
    )
    return runs._replace(size=criterion.size_at(runs.size, k))


def rank_of(size: Array, converged: Array) -> Array:
    """Whole numbers that order runs, so that the best is the same however they are grouped."""
    rank = jnp.floor(jnp.log(size) / TIE) + jnp.where(converged, 0, 10).astype(size.dtype)
    return jnp.where(rank < jnp.inf, rank, np.finfo(size.dtype).max)


def choose(
    static: StaticShape, state: SearchState, starts: Array, runs: Runs, batch: StartBatch
) -> SearchState:
    """The stage that keeps each scenario's best run."""
    jobs = jnp.arange(len(starts), dtype=jnp.int32)
    rows = static.tiling.block
    owners = jnp.where(jobs < batch.used, batch.owners(state, jobs), rows)
    ranks = rank_of(runs.size, runs.converged)
    least = state.best.rank.at[owners].min(ranks, mode="drop")
    level = jnp.where(ranks == least.at[owners].get(mode="clip"), jobs, len(jobs))
    winners = jnp.full(rows, len(jobs), jnp.int32).at[owners].min(level, mode="drop")
    better = least < state.best.rank
    kept = None if state.best.start is None else starts
    new = Best(runs, ranks, kept, jnp.full(len(jobs), batch.cold))
    if static.tiling.fused:  # in place, which in a marked function would go row by row
        wins = jnp.where(better, winners, -1).at[owners].get(mode="fill", fill_value=-1) == jobs
        best = tiles.put(state.best, owners, wins, new)
    else:
        winning = jax.tree.map(lambda x: x.at[winners].get(mode="clip"), new)
        best = tiles.pick(better, winning, state.best)
    near = best.run.size * (1 + SAME)
    hit = (runs.size <= near.at[owners].get(mode="clip")).astype(jnp.int32)
    return state._replace(
        best=best,
        num_at_best=jnp.where(state.best.run.size <= near, state.num_at_best, 0)
        .at[owners]
        .add(hit, mode="drop"),
        num_starts=state.num_starts.at[owners].add(1, mode="drop"),
        unchecked=state.unchecked | better,
    )


def run_round(
    static: StaticShape,
    dtype: str,
    shared: SharedInputs,
    scenarios: Scenarios,
    state: SearchState,
    guide: Array,
    batch: StartBatch,
) -> SearchState:
    """A whole round as one stage: all its waves, each from `propose` to `choose`."""
    total = state.open.size * batch.starts
    most = static.tiling.jobs

    def wave(number: Array, later: SearchState) -> SearchState:
        place, first = jnp.divmod(number * most, batch.starts)
        own = batch.at(place, first, jnp.minimum(total - number * most, most))
        H = given = propose(static, shared, scenarios, state, guide, own)
        if opening_steps(static):
            inputs = shared, scenarios.factor, state, given, own
            opened = functools.partial(open_runs, static, dtype, *inputs)
            H = opened() if static.tiling.fused else lanes.only_if(own.cold > 0, opened, given)
        ended = finish_runs(static, dtype, shared, scenarios, state, H, own)
        return choose(static, later, given, ended, own)

    ended: SearchState = lax.fori_loop(jnp.int32(0), -(-total // most), wave, state)
    return ended


def keep_start(
    static: StaticShape, scenarios: Scenarios, state: SearchState, guide: Array, used: Array
) -> SearchState:
    """The given start itself may be better than its run, if it was optimal or the run was cut."""
    start = guide[:, : static.dim]
    best = state.best

    def measured(index: Array) -> Array:
        own, *both = tiles.gather((scenarios, start, best.run.directions), index)
        return jnp.stack([static.measure(own, H)[0] for H in both])

    given, reached = static.tiling.over_block(measured, used).T
    converged = best.run.converged & (given >= reached * (1 - 10 * TIE))
    run = best.run._replace(directions=start, size=given, converged=converged)
    kept = best._replace(run=run, rank=rank_of(given, converged))
    return state._replace(best=tiles.pick(given <= reached * (1 + 1e-15), kept, best))


def unconverged(static: StaticShape, state: SearchState) -> tuple[SearchState, Array]:
    """Open the scenarios whose best run did not converge, with that run as their guide."""
    chosen = (state.num_starts > 0) & ~state.best.run.converged
    # What float32 made of such a run's size cannot be trusted.
    best = state.best._replace(rank=jnp.where(chosen, jnp.inf, state.best.rank))
    return state._replace(best=best, open=ChosenRows.of(chosen)), as_guide(
        static, best.run.directions
    )
