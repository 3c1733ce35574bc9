"""Local searches from many starts, side by side in lanes. Each step is one evaluation.

A run descends in stages. Each stage sharpens the kinks, and raises the penalty of the constraints'
augmented Lagrangian. Subsets are improved by single exchanges, after the first stage and the last.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.bfgs import projected
from jax_utmost.bfgs.projected import Box, Descent
from jax_utmost.bfgs.termination import TOLERANCE
from jax_utmost.common.types import Arrays, Tree
from jax_utmost.custom.objective import Shared, level_of
from jax_utmost.custom.problem import Problem
from jax_utmost.custom.variables import Coordinates, Space
from jax_utmost.engine import lanes, tiles
from jax_utmost.engine.lanewise import lanewise
from jax_utmost.engine.tiles import Tiling

# Each stage is 2 ** 3 times as sharp. In this one p is 2 ** 23, and a smooth problem has no other.
SHARPEST = 7
# Constraints may take further stages, up to this one.
LAST_STAGE = 13
FIRST_PENALTY, LAST_PENALTY = 4.0, 1e10
# Constraints are divided by their spread over so many random designs. In those units a run aims
# this far inside them, and they count as met up to this far outside.
PROBES, MARGIN, MET = 16, 4e-8, 1e-7
# A run that stalls has converged if its estimated excess had come down to this.
STALLED = 1e-6


class Ends(NamedTuple):
    """Where runs ended."""

    choice: Coordinates
    level: Array  # the logarithm of the criterion's size; infinite if no design was valid
    violation: Array  # zero if the constraints are met
    converged: Array


class _Task(NamedTuple):
    scenario: Arrays
    scales: Array  # of the constraints


class _Lagrangian(NamedTuple):
    multipliers: Array
    violations: Array  # scaled, and with the margin
    before: Array  # the largest of them at the end of the stage before
    refuge: Array  # the latest coordinates that met the constraints, or NaN


class _Exchanges(NamedTuple):
    picks: Array
    cursor: Array  # numbers the next exchange to try
    left: Array  # to try before the picks count as the best; zero during a descent
    made: Array  # whether one has been made since the last descent


class _Run(NamedTuple):
    descent: Descent
    level: Array  # the descent's value without the penalty
    lagrangian: _Lagrangian | None
    exchanges: _Exchanges
    stage: Array
    stage_steps: Array
    steps: Array
    converged: Array
    done: Array


def _first_stage(problem: Problem) -> int:
    kinked = problem.worst or not problem.criterion.smooth
    return 0 if kinked or problem.traced.constraints else SHARPEST


def _doublings(stage: Array) -> Array:
    return 2 + 3 * jnp.minimum(stage, SHARPEST)


def _growth(stage: Array) -> Array:
    return (1 << 3 * stage.astype(np.int64)).astype(float)


def _penalty(stage: Array) -> Array:
    return jnp.minimum(FIRST_PENALTY * _growth(stage), LAST_PENALTY)


def _begin(
    problem: Problem, shared: Shared, start: Coordinates, scenario: Arrays
) -> tuple[_Task, _Run]:
    descent, lagrangian = Descent.at(start.x), None
    none, no, scales = descent.idle, ~descent.fresh, jnp.zeros((0, len(descent.idle)))
    if problem.traced.constraints:

        def spread(data: Tree, scenario: Arrays, _: Array) -> Array:
            probes = problem.space.draw([0], PROBES)
            found = jax.vmap(lambda probe: problem.violations(data, probe, scenario))(probes)
            found = jnp.where(jnp.isfinite(found), found, 0)
            size = abs(found).mean(0)
            change = abs(found - found.mean(0)).mean(0)
            return jnp.where(change > 1e-9 * size, change, jnp.where(size > 0, size, 1))

        scales = lanewise(spread, shared.data, scenario, none)
        zeros = jnp.zeros_like(scales)
        lagrangian = _Lagrangian(zeros, zeros, descent.value, jnp.nan * start.x)
    exchanges, stage = _Exchanges(start.picks, none, none, no), none + _first_stage(problem)
    run = _Run(descent, descent.value, lagrangian, exchanges, stage, none, none, no, no)
    return _Task(scenario, scales), run


def _penalized(
    problem: Problem,
    shared: Shared,
    task: _Task,
    choice: Coordinates,
    multipliers: Array,
    rho: Array,
) -> tuple[Array, Array, Array]:
    """The augmented Lagrangian's term, its gradient, and the violations."""

    def term(data: Tree, task: _Task, choice: Coordinates, multipliers: Array, rho: Array) -> Tree:
        def of(x: Array) -> tuple[Array, Array]:
            found = problem.violations(data, choice._replace(x=x), task.scenario)
            violations = found / task.scales + MARGIN
            active = jnp.maximum(violations, -multipliers / rho)
            return (active * (multipliers + rho * active / 2)).sum(), violations

        return jax.value_and_grad(of, has_aux=True)(choice.x)

    (value, violations), gradient = lanewise(term, shared.data, task, choice, multipliers, rho)
    return value, gradient, violations


def _exchanged(space: Space, exchanges: _Exchanges) -> Array:
    """The picks with one replaced. If the new row is in use, the two change places."""
    picks, count = exchanges.picks, len(exchanges.picks)
    here = np.arange(count, dtype=np.int32)[:, None] == (exchanges.cursor % count)[None]
    rows = space.firsts[:, None] + (exchanges.cursor // count)[None] % space.candidates[:, None]
    new, old = (lanes.total(jnp.where(here, each, 0))[None] for each in (rows, picks))
    return jnp.where(here, new, jnp.where(picks == new, old, picks))


def _step(problem: Problem, shared: Shared, task: _Task, run: _Run) -> _Run:
    space, old, exchanges, lagrangian = problem.space, run.descent, run.exchanges, run.lagrangian
    bounded = space.bounded[:, None]
    box = Box(jnp.where(bounded, 0.0, -jnp.inf), jnp.where(bounded, 1.0, jnp.inf))
    choice, exchanging = Coordinates(old.trial(box), exchanges.picks), exchanges.left > 0
    if space.subsets:
        choice = lanes.choose(exchanging, Coordinates(old.x, _exchanged(space, exchanges)), choice)
    level, gradient = level_of(problem, shared, choice, task.scenario, _doublings(run.stage))
    value = level
    if lagrangian:
        extra, push, violations = _penalized(
            problem, shared, task, choice, lagrangian.multipliers, _penalty(run.stage)
        )
        value, gradient = level + extra, gradient + push

    # An exchange that helps is taken as a fresh start. One that does not is an invalid trial.
    helps = exchanging & (value < old.value - projected.PROGRESS / 100)
    value = jnp.where(run.done | (exchanging & ~helps), jnp.nan, value)
    restarted = old._replace(fresh=old.fresh | helps, untaught=old.untaught | helps)
    descent, moved = projected.advance(restarted, box, choice.x, value, gradient)
    if lagrangian:
        violations = lanes.choose(moved, violations, lagrangian.violations)
        met = moved & (lanes.largest(violations) <= MARGIN)
        refuge = lanes.choose(met, descent.x, jnp.where(helps[None], jnp.nan, lagrangian.refuge))
        lagrangian = lagrangian._replace(violations=violations, refuge=refuge)
    if space.subsets:
        cycle = len(space.candidates) * int(space.candidates.max())
        exchanges = _Exchanges(
            lanes.choose(helps & moved, choice.picks, exchanges.picks),
            (exchanges.cursor + exchanging) % cycle,
            jnp.where(helps & moved, cycle, exchanges.left - exchanging),
            exchanges.made | (helps & moved),
        )
    counted = (~exchanging & ~run.done).astype(np.int32)
    later = run._replace(
        descent=descent,
        level=jnp.where(moved, level, run.level),
        lagrangian=lagrangian,
        exchanges=exchanges,
        stage_steps=run.stage_steps + counted,
        steps=run.steps + counted,
    )
    return _onward(problem, later, exchanging)


def _onward(problem: Problem, run: _Run, exchanged: Array) -> _Run:
    """Where a descent or a round of exchanges has just ended, begin what comes next."""
    descent, exchanges, lagrangian, stage = run.descent, run.exchanges, run.lagrangian, run.stage
    size, first = len(descent.x), _first_stage(problem)
    tolerance = jnp.maximum(1e-3 / _growth(stage), TOLERANCE["float64"])
    stiffness = 10 * _penalty(stage) if first < SHARPEST else 10
    settled = (descent.residual <= tolerance) & (descent.steepness <= stiffness * tolerance)
    stalled, invalid = descent.idle > 30 + size, descent.fresh
    out_of_steps = run.stage_steps >= jnp.where(stage < SHARPEST, 100 + 10 * size, 500 + 50 * size)
    ended = ~run.done & ~exchanged & (settled | stalled | invalid | out_of_steps)
    converged = ~invalid & (settled | (stalled & (descent.residual <= STALLED)))
    converged = jnp.where(ended, converged, run.converged)

    finished = stage >= SHARPEST
    if lagrangian:
        rho = _penalty(stage)[None]
        active = jnp.maximum(lagrangian.violations, -lagrangian.multipliers / rho)
        finished &= (lanes.largest(abs(active)) <= MARGIN / 2) | (stage >= LAST_STAGE)
    finished |= invalid

    again = jnp.zeros_like(ended)
    if problem.space.subsets:
        begins = ended & (finished | (stage == first))
        over = ~run.done & exchanged & (exchanges.left == 0)
        again = over & exchanges.made
        ended = (ended & ~begins) | (over & ~exchanges.made)
        cycle = len(exchanges.picks) * int(problem.space.candidates.max())
        exchanges = exchanges._replace(
            left=jnp.where(begins, cycle, exchanges.left), made=exchanges.made & ~over
        )
    rises = ended & ~finished
    if lagrangian:
        # A weak penalty lets a sensor fall into a forbidden place where the criterion has no
        # floor, such as onto a source. It then starts again from outside, with a stronger one.
        worst = lanes.largest(lagrangian.violations)
        trapped = (worst > jnp.maximum(lagrangian.before / 2, 1e-5)) & (stage < LAST_STAGE)
        flees = ended & trapped & (abs(lagrangian.refuge[0]) < jnp.inf)
        rises |= flees
        multipliers = jnp.where((flees | again)[None], 0, lagrangian.multipliers + rho * active)
        lagrangian = lagrangian._replace(
            multipliers=lanes.choose(rises | again, multipliers, lagrangian.multipliers),
            before=jnp.where(again, jnp.inf, jnp.where(rises, worst, lagrangian.before)),
        )
        descent = descent._replace(
            x=lanes.choose(flees, lagrangian.refuge, descent.x), untaught=descent.untaught | flees
        )
    # After an exchange the descent resumes early, but not where it could undo it.
    stage = jnp.where(again, jnp.minimum(stage, max(first, 2)), stage + rises)
    exhausted = (rises | again) & (run.steps >= 2000 + 200 * size)
    return run._replace(
        descent=descent._replace(fresh=descent.fresh | rises | again),
        lagrangian=lagrangian,
        exchanges=exchanges,
        stage=stage,
        stage_steps=jnp.where(rises | again, 0, run.stage_steps),
        converged=converged & ~exhausted,
        done=run.done | (ended & ~rises) | exhausted,
    )


def _ends(run: _Run) -> Ends:
    violation = jnp.zeros_like(run.level)
    if run.lagrangian:
        violation = lanes.largest(run.lagrangian.violations) - MARGIN
        violation = jnp.where(violation <= MET, 0, violation)
    choice = Coordinates(run.descent.x, run.exchanges.picks)
    return Ends(choice, run.level, violation, run.converged)


def descend(
    problem: Problem,
    tiling: Tiling,
    shared: Shared,
    starts: Coordinates,
    scenarios: Arrays,
    used: Array,
) -> Ends:
    """The kernel. ``starts`` and their ``scenarios`` have a row for each job, of which the first
    ``used`` count."""

    def load(jobs: Array) -> tuple[_Task, _Run]:
        return _begin(problem, shared, *tiles.gather((starts, scenarios), jobs))

    step = functools.partial(_step, problem, shared)
    ends: Ends = tiles.queue(load, step, _ends, tiling, tiling.jobs, used)
    return ends
