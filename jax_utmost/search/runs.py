"""Local searches from many starts, side by side in lanes. Each step is one evaluation.

A run descends in stages. Each stage sharpens the kinks, and raises the penalty of the constraints'
augmented Lagrangian. Subsets are improved by single exchanges, after the first stage and the last.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.bfgs import projected
from jax_utmost.bfgs.projected import Bounds, Descent
from jax_utmost.bfgs.termination import TOLERANCE
from jax_utmost.common.types import Arrays
from jax_utmost.engine import lanes, tiles
from jax_utmost.engine.tiles import Tiling
from jax_utmost.search import penalty
from jax_utmost.search.objective import Shared, level_of
from jax_utmost.search.penalty import Penalty
from jax_utmost.search.problem import Points, Problem
from jax_utmost.search.space import Space
from jax_utmost.search.variables import Coordinates


class Stages(NamedTuple):
    """Each is 2 ** 3 times as sharp as the one before, and has as many times its penalty."""

    warm: int = 2  # a run that begins in this one stays in its start's valley
    sharpest: int = 7  # in this one p is 2 ** 23, and a smooth problem has no other
    last: int = 13  # constraints may take further ones, up to this
    stalled: float = 1e-6  # a run that stalls has converged if its excess had come down to this
    race: float = 0.05  # in a race, a run gives up once its excess is this share of its lag,
    racing: float = 3e-3  # and is below this

    def first(self, problem: Problem, warm: bool = False) -> int:
        kinked = problem.worst or problem.tail or not problem.criterion.smooth
        return self.warm * warm if kinked or problem.traced.constraints else self.sharpest


STAGES = Stages()


class Jobs(NamedTuple):
    """What a call is given. The first three have a row for each job."""

    starts: Coordinates
    scenarios: Arrays
    to_beat: Array | None  # the best level so far, if the runs race it
    stage: Array  # in which they begin
    used: Array  # the rows that count
    points: Points | None = None  # each job's, in chunks, if the scenarios have their own


class _Task(NamedTuple):
    scenario: Arrays
    to_beat: Array | None
    points: Points | None


class Ends(NamedTuple):
    """Where runs ended."""

    choice: Coordinates
    level: Array  # the logarithm of the criterion's size; infinite if no design was valid
    opening: Array  # the level at the start
    excess: Array  # the largest number that the constraints give
    feasible: Array  # whether that is zero or less, or is all that rounding leaves of an equation
    converged: Array


class _Exchanges(NamedTuple):
    picks: Array
    cursor: Array  # numbers the next exchange to try
    left: Array  # to try before the picks count as the best; zero during a descent
    made: Array  # whether one has been made since the last descent


class Run(NamedTuple):
    descent: Descent
    level: Array  # the descent's value without the penalty
    opening: Array
    penalty: Penalty | None
    exchanges: _Exchanges
    stage: Array
    stage_steps: Array
    steps: Array
    converged: Array
    done: Array


def _doublings(stage: Array) -> Array:
    return 2 + 3 * jnp.minimum(stage, STAGES.sharpest)


def _growth(stage: Array) -> Array:
    return (1 << 3 * stage.astype(np.int64)).astype(float)


def _strength(stage: Array) -> Array:
    return jnp.minimum(penalty.SETTINGS.first * _growth(stage), penalty.SETTINGS.last)


def _begin(problem: Problem, jobs: Jobs, rows: Array) -> tuple[_Task, Run]:
    start, task = tiles.gather(
        (jobs.starts, _Task(jobs.scenarios, jobs.to_beat, jobs.points)), rows
    )
    descent, count = Descent.at(start.x), problem.traced.constraints
    none, no = descent.idle, ~descent.fresh
    # A constant folds away what the other stages would need.
    stage = none + (STAGES.sharpest if STAGES.first(problem) else jobs.stage)
    held = Penalty.at(start.x, count) if count else None
    exchanges = _Exchanges(start.picks, none, none, no)
    return task, Run(
        descent, descent.value, descent.value, held, exchanges, stage, none, none, no, no
    )


def _exchanged(space: Space, exchanges: _Exchanges) -> Array:
    """The picks with one replaced. If the new row is in use, the two change places."""
    picks, count = exchanges.picks, len(exchanges.picks)
    here = np.arange(count, dtype=np.int32)[:, None] == (exchanges.cursor % count)[None]
    rows = space.firsts[:, None] + (exchanges.cursor // count)[None] % space.choices[:, None]
    new, old = (lanes.total(jnp.where(here, each, 0))[None] for each in (rows, picks))
    return jnp.where(here, new, jnp.where((picks == new) & ~space.repeats[:, None], old, picks))


def _cycle(space: Space) -> int:
    """The number of exchanges."""
    return len(space.choices) * int(space.choices.max())


def _step(problem: Problem, shared: Shared, task: _Task, run: Run) -> Run:
    scenario = task.scenario
    space, old, exchanges, held = problem.space, run.descent, run.exchanges, run.penalty
    bounded = space.bounded[:, None]
    bounds = Bounds(jnp.where(bounded, 0.0, -jnp.inf), jnp.where(bounded, 1.0, jnp.inf))
    choice, exchanging = Coordinates(old.trial(bounds), exchanges.picks), exchanges.left > 0
    if space.subsets:
        choice = lanes.choose(exchanging, Coordinates(old.x, _exchanged(space, exchanges)), choice)
    level, gradient = level_of(
        problem, shared, task.points, choice, scenario, _doublings(run.stage)
    )
    value, allowed = level, exchanging
    if before := held:
        given, begins = (
            (problem, shared.data, scenario, choice),
            old.fresh & ~exchanging & ~run.done,
        )
        held = lanes.only_if(
            begins.any(),
            lambda: lanes.choose(begins, before.measured(*given, gradient), before),
            before,
        )
        extra, push, values = held.term(*given, _strength(run.stage))
        value, gradient = level + extra, gradient + push
        # In the end, no exchange may break a constraint that no descent can mend.
        breaks = lanes.largest(jnp.where(held.slopes > 0, 0, values)) > 0
        allowed &= ~(breaks & (held.excess <= 0) & (run.stage >= STAGES.sharpest))

    # An exchange that helps is taken as a fresh start. One that does not is an invalid trial.
    helps = allowed & (value < old.value - projected.PROGRESS / 100)
    value = jnp.where(run.done | (exchanging & ~helps), jnp.nan, value)
    restarted = old._replace(fresh=old.fresh | helps, untaught=old.untaught | helps)
    descent, moved = projected.advance(restarted, bounds, choice.x, value, gradient)
    if held:
        held = held._replace(values=lanes.choose(moved, values, held.values))
        refuge = jnp.where(helps[None], jnp.nan, held.refuge)
        held = held._replace(refuge=lanes.choose(moved & (held.excess <= 0), descent.x, refuge))
    if space.subsets:
        exchanges = _Exchanges(
            lanes.choose(helps & moved, choice.picks, exchanges.picks),
            (exchanges.cursor + exchanging) % _cycle(space),
            jnp.where(helps & moved, _cycle(space), exchanges.left - exchanging),
            exchanges.made | (helps & moved),
        )
    counted = (~exchanging & ~run.done).astype(np.int32)
    later = run._replace(
        descent=descent,
        level=jnp.where(moved, level, run.level),
        opening=jnp.where(moved & (run.steps == 0), level, run.opening),
        penalty=held,
        exchanges=exchanges,
        stage_steps=run.stage_steps + counted,
        steps=run.steps + counted,
    )
    later = _onward(problem, later, exchanging)
    if task.to_beat is None:
        return later
    # A p-norm lies above the largest of its terms by at most their count to the power 1 / p.
    terms = (shared.counted if problem.worst else 1) * (
        1 if problem.criterion.smooth else problem.unknowns
    )
    rounding = jnp.log(jnp.asarray(terms, float)) / (1 << _doublings(run.stage)).astype(float)
    lag = descent.value - rounding - task.to_beat
    beaten = moved & ~descent.untaught & ~later.descent.fresh
    beaten &= descent.residual < jnp.minimum(STAGES.race * lag, STAGES.racing)
    return later._replace(done=later.done | beaten)


def _onward(problem: Problem, run: Run, exchanged: Array) -> Run:
    """Where a descent or a round of exchanges has just ended, begin what comes next."""
    descent, exchanges, held, stage = run.descent, run.exchanges, run.penalty, run.stage
    size, first, sharpest = len(descent.x), STAGES.first(problem), STAGES.sharpest
    tolerance = jnp.maximum(1e-3 / _growth(stage), TOLERANCE["float64"])
    stiffness = 10 * _strength(stage) if first < sharpest else 10
    settled = (descent.residual <= tolerance) & (descent.steepness <= stiffness * tolerance)
    stalled, invalid = descent.idle > 30 + size, descent.fresh
    out_of_steps = run.stage_steps >= jnp.where(stage < sharpest, 100 + 10 * size, 500 + 50 * size)
    ended = ~run.done & ~exchanged & (settled | stalled | invalid | out_of_steps)
    converged = ~invalid & (settled | (stalled & (descent.residual <= STAGES.stalled)))
    converged = jnp.where(ended, converged, run.converged)

    finished = stage >= sharpest
    if held:
        finished &= held.is_settled(_strength(stage)) | (stage >= STAGES.last)
    finished |= invalid

    again = jnp.zeros_like(ended)
    if problem.space.subsets:
        begins = ended & (finished | (stage == first))
        over = ~run.done & exchanged & (exchanges.left == 0)
        again = over & exchanges.made
        ended = (ended & ~begins) | (over & ~exchanges.made)
        exchanges = exchanges._replace(
            left=jnp.where(begins, _cycle(problem.space), exchanges.left),
            made=exchanges.made & ~over,
        )
    rises = ended & ~finished
    if held:
        flees = ended & held.can_flee & (stage < STAGES.last)
        rises |= flees
        held = lanes.choose(
            rises | again, held.for_next_stage(_strength(stage), flees, again), held
        )
        descent = descent._replace(
            x=lanes.choose(flees, held.refuge, descent.x), untaught=descent.untaught | flees
        )
    # After an exchange the descent resumes early, but not where it could undo it.
    stage = jnp.where(again, jnp.minimum(stage, max(first, STAGES.warm)), stage + rises)
    exhausted = (rises | again) & (run.steps >= 2000 + 200 * size)
    # A run that ends here keeps the design to which its level belongs.
    descent = descent._replace(x=lanes.choose(exhausted, run.descent.x, descent.x))
    return run._replace(
        descent=descent._replace(fresh=descent.fresh | rises | again),
        penalty=held,
        exchanges=exchanges,
        stage=stage,
        stage_steps=jnp.where(rises | again, 0, run.stage_steps),
        converged=converged & ~exhausted,
        done=run.done | (ended & ~rises) | exhausted,
    )


def _ends(run: Run) -> Ends:
    choice = Coordinates(run.descent.x, run.exchanges.picks)
    excess, feasible = jnp.zeros_like(run.level), jnp.ones_like(run.done)
    if run.penalty:
        excess, feasible = run.penalty.excess, run.penalty.is_nearly_met
    return Ends(choice, run.level, run.opening, excess, feasible, run.converged & run.done)


def descend(problem: Problem, tiling: Tiling, shared: Shared, jobs: Jobs) -> Ends:
    """The kernel of whole runs."""
    load, step = functools.partial(_begin, problem, jobs), functools.partial(_step, problem, shared)
    ends: Ends = tiles.queue(load, step, _ends, tiling, tiling.jobs, jobs.used)
    return ends


def begun(problem: Problem, jobs: Jobs) -> Run:
    """A row for each job, before its first step."""
    rows = jnp.arange(len(jobs.starts.x), dtype=np.int32)
    return tiles.as_rows(_begin(problem, jobs, rows)[1])


def resume(
    problem: Problem, tiling: Tiling, shared: Shared, jobs: Jobs, paused: Run, steps: Array
) -> tuple[Ends, Run]:
    """The kernel of runs that are too long to wait for: so many ``steps`` more of each. A run that
    is done, or is all zeros, begins anew."""

    def in_tile(rows: Array) -> tuple[Ends, Run]:
        (task, new), old = _begin(problem, jobs, rows), tiles.gather(paused, rows)
        _, run = lax.while_loop(
            lambda now: (now[0] < steps) & ~now[1].done.all(),
            lambda now: (now[0] + 1, _step(problem, shared, task, now[1])),
            (np.int32(0), lanes.choose(old.done | (old.steps == 0), new, old)),
        )
        return _ends(run), run

    return tiles.each_tile(in_tile, tiling.tile, tiling.jobs, jobs.used)
