"""The finish: preconditioned quasi-Newton descent on the spheres, or within limits.

It minimizes the logarithm of the criterion of the CRLB, so its tolerance is relative.
A step is one evaluation: a lane whose trial is refused tries a shorter one in the next step,
while the others move on. E is smoothed by an augmented Lagrangian. H is ``(n, m, ...)``.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_utmost.engine import lanes, small
from jax_utmost.finish import curvature
from jax_utmost.finish.charts import Chart, Spheres
from jax_utmost.finish.coupling import Coupling
from jax_utmost.finish.gauge import Gauge
from jax_utmost.finish.limits import Limits
from jax_utmost.models.criteria import Criterion, Multiplier
from jax_utmost.models.information import Axes, Roots, embedded, taken

# The relative excess over a local minimum, as the finish estimates it, at which it has converged.
TOLERANCE = {"float64": 1e-9, "float32": 2e-6}
# A polish ends at this share of the tolerance, if it does not run out of steps before.
POLISHED = 1e-7
# A run of more steps than this has soft directions, along which the same gradient hides more, by
# the cube of the ratio. Its residual must be as much smaller, or it may be on a plateau.
BRISK, BRISK_AT_A_KINK = 8, 40
SOFTEST = {"float64": 1e6, "float32": 4.0}
# With many sensors, the error of E's multiplier stalls near a thousandth of the default tolerance.
SOFTEST_AT_A_KINK = 200.0
ARMIJO = 1e-4
SHORTEST_STEP = 1e-7
# A step may raise the value by this many roundings, which is noise.
NOISE = 50
# From a cold start E first follows A to this residual, which avoids many poor minima.
A_FIRST = 3e-3
# The augmented Lagrangian's penalty, relative to the value. A warm start begins with a high one,
# to stay in its valley. The last is as high as rounding allows.
COLD_PENALTY, WARM_PENALTY, PENALTY_GROWTH = 2.0, 12.0, 1.25
LAST_PENALTY = {"float64": 100.0, "float32": 30.0}
# The multiplier's step is lengthened by this over the penalty.
OVERSHOOT = 0.6
# At the default tolerance, this holds E's error from its multiplier to 1e-6 (float32: 5e-5).
MULTIPLIER_WEIGHT = {"float64": 2e3, "float32": 1e3}
# A run gives up once its residual is below this share of its excess over its rival, and below the
# second number. One that is about to tie gives up at the third.
RACE = 0.05, 3e-3, 1e-6


class Problem(NamedTuple):
    roots: Roots
    strength: Array  # `Roots.strength`
    limits: Limits | None
    free: Array  # (m, ...), one or zero
    tolerance: Array  # on the squared, scaled gradient, which estimates the relative excess
    warm: Array  # whether the start is thought to be near an optimum
    polish: Array  # the most steps to take past the tolerance
    limit: Array
    rival: Array  # the size to beat; infinite if the run must end in full

    @property
    def goal(self) -> Array:
        return self.tolerance * jnp.where(self.polish > 0, POLISHED, 1).astype(self.tolerance.dtype)


class Point(NamedTuple):
    """A placement with what one evaluation tells of it."""

    place: Chart
    level: Array
    gradient: Array  # in the chart, times scale
    scale: Array  # each coordinate's curvature to the power -1/2; zero if it is held
    y: Array  # the multipliers of the unit lengths, and then any block for the fixed and the prior
    gauge: Gauge | None  # for E


class Smoothing(NamedTuple):
    """What E needs beyond A and D. Its value does not fall at every step, so the best is kept."""

    multiplier: Multiplier
    penalty: Array
    rank: Array  # the size of the best, or once converged its residual less the tolerance
    size: Array
    best: Array


class State(NamedTuple):
    point: Point
    memory: curvature.Full | curvature.Limited
    direction: Array
    length: Array
    slope: Array
    residual: Array
    iterations: Array
    fresh: Array  # the next trial is accepted as it is, and teaches nothing
    forget: Array  # the next step clears the memory
    done: Array
    settled: Array  # steps since the tolerance was met, that one included
    smoothing: Smoothing | None

    @property
    def converged(self) -> Array:
        return self.settled > 0

    @property
    def best(self) -> Array:
        return self.smoothing.best if self.smoothing else self.point.place.H


def begin(criterion: Criterion, axes: Axes, problem: Problem, place: Chart, block: bool) -> State:
    H, k = place.H, len(axes)
    flat, zero = jnp.zeros_like(H[1:]), jnp.zeros_like(H[0, 0])
    yes, never = jnp.ones(zero.shape, bool), zero + jnp.inf
    smoothing = gauge = None
    if not criterion.smooth:
        S = lanes.identity(H[:k]) / k + zero[None, None]
        smoothing = Smoothing(Multiplier(S, zero), zero, never, never, H)
        gauge = Gauge(jnp.zeros_like(H[:k]), S)
    y = jnp.zeros((H.shape[1] + block * k**2, *zero.shape), H.dtype)
    point = Point(place, never, flat, flat[: 1 if problem.limits is None else None], y, gauge)
    count, memory = jnp.zeros(zero.shape, jnp.int32), curvature.blank(flat)
    return State(point, memory, flat, zero, zero, never, count, yes, yes, ~yes, count, smoothing)


def _evaluate(
    criterion: Criterion,
    axes: Axes,
    problem: Problem,
    place: Chart,
    multiplier: Multiplier,
    block: bool,
) -> tuple[Point, Array, Array]:
    """The point at ``place``, its CRLB, and the multiplier that it suggests."""
    H = place.H
    factors = small.orthogonalize(problem.roots.jacobian(H, axes, place.across()))
    C = factors.inverse_gram()
    merit = criterion.merit(C, factors.inverse, multiplier)
    pull, bend = factors.pull(merit.slope)
    forces = problem.roots.forces(pull, axes, len(H))
    radial = jnp.zeros_like(H) if forces.radial is None else forces.radial
    # A sensor's curvature is its multiplier plus a term in its own weight that saturates: a
    # dominant sensor turns the axis it owns as it moves. This makes the method scale-free.
    own = problem.strength * bend[None]
    stiffness = 0.5 if criterion.smooth else 1.5
    metric = jnp.sqrt(sum(lanes.dot(each, each) for each in (radial, *forces.angular)))
    metric = metric + stiffness * own / (1 + 3 * own) + lanes.tiny(C)
    y, gauge = lanes.dot(H, radial), None
    if block:
        B = lanes.dot(
            taken(H * (1 - problem.free)[None], axes)[:, None], taken(radial, axes)[None], 2
        )
        B = B if forces.prior is None else B + forces.prior
        y = jnp.concatenate([y * problem.free, B.reshape(-1, *B.shape[2:])])
    if not criterion.smooth:
        gauge = Gauge.at(taken(H, axes), metric)
        forces = forces._replace(radial=radial + embedded(gauge.force(merit.slope), axes, len(H)))
    force = place.along(forces)
    scale = problem.free[None] * place.scale(metric, force, problem.limits)
    return Point(place, merit.level, -force * scale, scale, y, gauge), C, merit.S


def advance(
    criterion: Criterion,
    axes: Axes,
    problem: Problem,
    state: State,
    coupling: Coupling | None = None,
) -> State:
    """Evaluate one trial point in each lane that is not done."""
    old, smoothing = state.point, state.smoothing
    place = old.place.move(state.length[None, None] * state.direction * old.scale, problem.limits)
    multiplier = Multiplier(old.level, old.level)
    if smoothing and old.gauge:
        S, gain = smoothing.multiplier
        multiplier = Multiplier(old.gauge.carried(S, taken(place.H, axes)), gain)
    block = len(old.y) > len(problem.strength)
    trial, C, S = _evaluate(criterion, axes, problem, place, multiplier, block)

    power = criterion.power(len(C))
    change = log_ratio(trial.level, old.level) / power
    norm = lanes.inner(trial.gradient, trial.gradient)
    finite, expected = norm < jnp.inf, state.length * state.slope
    lower = change <= ARMIJO * expected + NOISE * lanes.epsilon(C)
    accept = ~state.done & finite & (state.fresh | lower)
    point = lanes.choose(accept, trial, old)

    valid = accept & ~state.fresh
    secant = curvature.Secant(
        state.direction, state.length, old.gradient, trial.gradient, valid, state.forget
    )
    guess = None
    if coupling and isinstance(place, Spheres):
        arms = place.H * trial.y[None, : len(problem.free)] * trial.scale
        guess = functools.partial(coupling.guess, place.frames, arms)
    memory, *onward = state.memory.learn(secant, state.slope, guess)
    direction, slope = lanes.choose(accept, onward, [state.direction, state.slope])
    # No sensor turns by more than 30 degrees. A refused step shrinks to a parabola's minimum.
    reach = lanes.largest(lanes.dot(onward[0], onward[0] * trial.scale**2))
    shrink = jnp.where(finite, jnp.clip(expected / (2 * (expected - change)), 0.1, 0.5), 0.1)
    length = jnp.where(accept, 1 / jnp.sqrt(jnp.maximum(3 * reach, 1)), state.length * shrink)

    doubt = jnp.maximum(norm, -slope)
    slowness = state.iterations.astype(C.dtype) / (BRISK if criterion.smooth else BRISK_AT_A_KINK)
    softest = min(SOFTEST[C.dtype.name], jnp.inf if criterion.smooth else SOFTEST_AT_A_KINK)
    softness = jnp.clip(slowness**3, 1, softest)
    softness = jnp.where(doubt < lanes.epsilon(C), 1, softness)
    residual = jnp.where(accept, doubt, state.residual)
    lost = (
        ~state.done
        & (softness * residual > problem.goal)
        & ~((slope < 0) & (length > SHORTEST_STEP))
    )
    fresh = lost
    if smoothing:
        H = trial.place.H
        smoothing = smoothing._replace(multiplier=lanes.choose(accept, multiplier, smoothing[0]))
        smoothing, residual, moved, error = _tighten(smoothing, problem, H, C, S, accept, residual)
        fresh = lost | moved
    # E's merit is at most its value, and short of it by about the multiplier's error.
    excess = log_ratio(trial.level, criterion.level_of(problem.rival, len(C))) / power
    beaten = doubt < jnp.minimum(RACE[0] * excess, RACE[1])
    if smoothing:
        doubt = doubt + error
    beaten = accept & (beaten | ((doubt < RACE[2]) & (excess > -doubt)))
    if smoothing:
        tied = jnp.maximum(trial.level, problem.rival)
        smoothing = smoothing._replace(size=jnp.where(beaten, tied, smoothing.size))
    iterations = state.iterations + (~state.done).astype(jnp.int32)
    firm = jnp.where(accept, jnp.maximum(residual, softness * doubt), jnp.inf)
    # A run that speeds up again was on a plateau.
    met = (firm <= problem.tolerance) | (state.converged & (residual < 100 * problem.tolerance))
    settled = jnp.where(state.done, state.settled, jnp.where(met, state.settled + 1, 0))
    spent = (iterations >= problem.limit) | (settled > problem.polish)
    done = state.done | (firm <= problem.goal) | spent | beaten | (state.fresh & ~accept)
    length = jnp.where(lost | done, 0, length)
    flags = iterations, fresh, lost, done, settled
    return State(point, memory, direction, length, slope, residual, *flags, smoothing)


def log_ratio(a: Array, b: Array) -> Array:
    """Close to log(a / b), which XLA would compute one lane at a time."""
    return 2 * (a - b) / (a + b)


def _tighten(
    smoothing: Smoothing,
    problem: Problem,
    H: Array,
    C: Array,
    S: Array,
    accept: Array,
    residual: Array,
) -> tuple[Smoothing, Array, Array, Array]:
    """Move the multiplier where the inner problem is solved as well as the multiplier is known.

    Returns the residual with the multiplier's own error in it, the lanes that moved, and
    about how far the merit falls short for that error.
    """
    (S0, gain), penalty = smoothing.multiplier, smoothing.penalty
    value = small.rough_top(C)
    distance = lanes.inner(S - S0, S - S0)
    started = penalty > 0
    error = distance / jnp.maximum(penalty, 1)
    solved = residual < jnp.where(started, error + problem.goal / 100, A_FIRST)
    moved = accept & (solved | (~started & problem.warm))
    # The value exceeds <S, C> by at most about |S - S0| / penalty.
    slack = jnp.where(
        started, error / jnp.maximum(penalty, 1) * MULTIPLIER_WEIGHT[H.dtype.name], jnp.inf
    )
    residual = jnp.where(accept, jnp.maximum(residual, slack), residual)
    first = jnp.where(problem.warm, WARM_PENALTY, COLD_PENALTY).astype(H.dtype)
    raised = jnp.clip(PENALTY_GROWTH * penalty, first, LAST_PENALTY[H.dtype.name])
    # A stationary point beats any other, even if some earlier valley was lower. Among them the
    # residual decides, as the rough value cannot tell them apart.
    rank = jnp.where(residual <= problem.tolerance, residual - problem.tolerance, value)
    better = accept & (rank < smoothing.rank)
    # The multiplier's step falls short by about 1 / penalty. Its first value is the optimal one
    # for axes that trade information at fixed rates, at the optimum of A.
    square = lanes.matmul(C, C)
    S = lanes.choose(
        started,
        S + (OVERSHOOT / jnp.maximum(penalty, 1))[None, None] * (S - S0),
        square * (1 / lanes.trace(square))[None, None],
    )
    smoothing = Smoothing(
        Multiplier(lanes.choose(moved, S, S0), jnp.where(moved, raised / value, gain)),
        jnp.where(moved, raised, penalty),
        *lanes.choose(better, (rank, value, H), smoothing[2:]),
    )
    return smoothing, residual, moved, jnp.where(started, error, jnp.inf)
