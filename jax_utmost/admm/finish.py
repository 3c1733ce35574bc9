"""The finish: preconditioned quasi-Newton descent on the spheres.

It minimizes the logarithm of the criterion of (H' Phi' Phi H)^-1, so its tolerance is relative.
A step is one evaluation: a lane whose trial is refused tries a shorter one in the next step,
while the others move on. E is smoothed by an augmented Lagrangian. H is ``(n, m, ...)``.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_utmost import lanes
from jax_utmost.admm import curvature, sphere
from jax_utmost.criteria import Criterion, Multiplier
from jax_utmost.fusion import keep
from jax_utmost.lanes import Operator

# The relative excess over a local minimum, as the finish estimates it, at which it has converged.
TOLERANCE = {"float64": 1e-9, "float32": 2e-6}
# A polish ends at this share of the tolerance, if it does not run out of steps before.
POLISHED = 1e-7
ARMIJO = 1e-4
SHORTEST_STEP = 1e-7
# A step may raise the value by this many roundings, which is noise.
NOISE = 50
# From a cold start E first follows A to this residual, which avoids many poor minima.
A_FIRST = 3e-3
# The augmented Lagrangian's penalty, relative to the value. A warm start begins with a high one,
# to stay in its valley. The last is as high as rounding allows.
COLD_PENALTY, WARM_PENALTY, PENALTY_GROWTH = 3.0, 20.0, 1.5
LAST_PENALTY = {"float64": 100.0, "float32": 30.0}
# The multiplier's step is lengthened by this over the penalty.
OVERSHOOT = 0.6
# At the default tolerance, this holds E's error from its multiplier to 1e-6 (float32: 5e-5).
MULTIPLIER_WEIGHT = {"float64": 2e3, "float32": 1e3}


class Problem(NamedTuple):
    Phi: Operator
    strength: Array  # (m, ...), the diagonal of Phi' Phi
    free: Array  # (m, ...), one or zero
    turns: Array  # (3, 3, ...), the projector on the axes about which the layout may turn
    tolerance: Array  # on the squared, scaled gradient, which estimates the relative excess
    warm: Array  # whether the start is thought to be near an optimum
    polish: Array  # the most steps to take past the tolerance
    limit: Array

    @property
    def goal(self) -> Array:
        return self.tolerance * jnp.where(self.polish > 0, POLISHED, 1).astype(self.tolerance.dtype)


class Point(NamedTuple):
    """A placement with what one evaluation tells of it."""

    H: Array
    frames: Array
    level: Array
    gradient: Array  # in the frames, times scale
    scale: Array  # (m, ...), each sensor's curvature to the power -1/2; zero if it is fixed
    y: Array  # (m, ...), the multipliers of the unit lengths
    turning: Array | None  # for E, the part of the unscaled gradient that is left out


class Smoothing(NamedTuple):
    """What E needs beyond A and D. Its value does not fall at every step, so the best is kept."""

    multiplier: Multiplier
    penalty: Array
    best: Array  # the value of best_H, or once converged its residual less the tolerance
    best_H: Array


class State(NamedTuple):
    point: Point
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
        return self.smoothing.best_H if self.smoothing else self.point.H


Memory = curvature.Full | curvature.Limited


def begin(criterion: Criterion, H: Array) -> State:
    frames = sphere.frames_at(H)
    flat, zero = jnp.zeros_like(H[1:]), jnp.zeros_like(H[0, 0])
    yes = jnp.ones(zero.shape, bool)
    smoothing = turning = None
    if not criterion.smooth:
        S = lanes.identity(H) / len(H) + zero[None, None]
        smoothing = Smoothing(Multiplier(S, zero), zero, zero + jnp.inf, H)
        turning = flat
    point = Point(H, frames, zero + 1, flat, flat[0], flat[0], turning)
    count = jnp.zeros(zero.shape, jnp.int32)
    return State(point, flat, zero, zero, zero + jnp.inf, count, yes, yes, ~yes, count, smoothing)


def _evaluate(
    criterion: Criterion, problem: Problem, H: Array, frames: Array, multiplier: Multiplier
) -> tuple[Point, Array, Array]:
    """The point at ``H``, its CRLB, and the multiplier that it suggests."""
    factors = lanes.orthogonalize(problem.Phi.times(H))
    C = factors.inverse_gram()
    merit = criterion.merit(C, factors.inverse, multiplier)
    pull, bend = factors.pull(merit.slope)
    pull = problem.Phi.transposed_times(pull)
    # A sensor's curvature is its multiplier plus a term in its own weight that saturates: a
    # dominant sensor turns the axis it owns as it moves. This makes the method scale-free.
    own = problem.strength * bend[None]
    stiffness = 0.5 if criterion.smooth else 1.5
    metric = keep(jnp.sqrt(lanes.dot(pull, pull)) + stiffness * own / (1 + 3 * own) + lanes.tiny(H))
    scale = keep(problem.free / jnp.sqrt(metric))
    gradient, turning = -lanes.dot(frames, pull[None], 1), None
    if not criterion.smooth:
        gradient = keep(gradient)
        turning = sphere.turning_part(gradient, H, frames, metric, problem.turns)
        gradient = gradient - turning
    gradient = keep(gradient * scale[None])
    return Point(H, frames, merit.level, gradient, scale, lanes.dot(H, pull), turning), C, merit.S


def choose(condition: Array, new: Array, old: Array) -> Array:
    """``new`` in the lanes where ``condition`` holds."""
    return jnp.where(jnp.expand_dims(condition, range(new.ndim - condition.ndim)), new, old)


def advance(
    criterion: Criterion, problem: Problem, state: State, memory: Memory
) -> tuple[State, Memory]:
    """Evaluate one trial point in each lane that is not done."""
    old, smoothing = state.point, state.smoothing
    eps = float(jnp.finfo(old.H.dtype).eps)
    step = state.length[None, None] * state.direction * old.scale[None]
    H = sphere.move(old.H, old.frames, step)
    multiplier = smoothing.multiplier if smoothing else Multiplier(old.level, old.level)
    trial, C, S = _evaluate(criterion, problem, H, sphere.carry(old.frames, old.H, H), multiplier)

    # Close to the logarithm of the ratio, which XLA would compute one lane at a time.
    change = 2 * criterion.exponent(len(H)) * (trial.level - old.level) / (trial.level + old.level)
    if old.turning is not None and trial.turning is not None:
        # The slope knows nothing of turns, and a line search that did could stall.
        change = change - lanes.inner(step, old.turning + trial.turning) / 2
    change = keep(change)
    norm = keep(lanes.inner(trial.gradient, trial.gradient))
    finite = norm < jnp.inf
    expected = state.length * state.slope
    lower = change <= ARMIJO * expected + NOISE * eps
    accept = keep(~state.done & finite & (state.fresh | lower))
    point = jax.tree.map(lambda new, old: keep(choose(accept, new, old)), trial, old)

    secant = curvature.Secant(
        state.direction,
        state.length,
        old.gradient,
        point.gradient,
        keep(accept & ~state.fresh),
        state.forget,
    )
    memory, direction = memory.learn(secant, state.slope)
    direction = keep(choose(accept, direction, state.direction))
    slope = keep(lanes.inner(direction, point.gradient))
    # No sensor turns by more than 30 degrees. A refused step shrinks to a parabola's minimum.
    reach = lanes.largest(keep(lanes.dot(direction, direction) * point.scale**2))
    shrink = jnp.where(finite, jnp.clip(expected / (2 * (expected - change)), 0.1, 0.5), 0.1)
    length = keep(jnp.where(accept, 1 / jnp.sqrt(jnp.maximum(3 * reach, 1)), state.length * shrink))

    residual = keep(jnp.where(accept, jnp.maximum(norm, -slope), state.residual))
    lost = keep(~state.done & (residual > problem.goal) & ~((slope < 0) & (length > SHORTEST_STEP)))
    fresh = lost
    if smoothing:
        smoothing, residual, moved = _tighten(smoothing, problem, H, C, S, accept, residual)
        fresh = keep(lost | moved)
    iterations = state.iterations + (~state.done).astype(jnp.int32)
    hopeless = state.fresh & ~accept
    settled = state.settled + (
        ~state.done & (state.converged | (residual <= problem.tolerance))
    ).astype(jnp.int32)
    spent = (iterations >= problem.limit) | (settled > problem.polish)
    done = keep(state.done | (residual <= problem.goal) | spent | hopeless)
    length = jnp.where(lost | done, 0, length)
    return State(
        point, direction, length, slope, residual, iterations, fresh, lost, done, settled, smoothing
    ), memory


def _tighten(
    smoothing: Smoothing,
    problem: Problem,
    H: Array,
    C: Array,
    S: Array,
    accept: Array,
    residual: Array,
) -> tuple[Smoothing, Array, Array]:
    """Move the multiplier where the inner problem is solved as well as the multiplier is known.

    Returns the residual with the multiplier's own error in it, and the lanes that moved.
    """
    (S0, gain), penalty = smoothing.multiplier, smoothing.penalty
    value = lanes.rough_top(C)
    distance = keep(lanes.inner(S - S0, S - S0))
    started = penalty > 0
    error = distance / jnp.maximum(penalty, 1)
    solved = residual < jnp.where(started, error + problem.goal / 100, A_FIRST)
    moved = keep(accept & (solved | (~started & problem.warm)))
    # The value exceeds <S, C> by at most about |S - S0| / penalty.
    slack = jnp.where(
        started, error / jnp.maximum(penalty, 1) * MULTIPLIER_WEIGHT[H.dtype.name], jnp.inf
    )
    residual = jnp.where(accept, jnp.maximum(residual, slack), residual)
    first = jnp.where(problem.warm, WARM_PENALTY, COLD_PENALTY).astype(H.dtype)
    raised = jnp.clip(PENALTY_GROWTH * penalty, first, LAST_PENALTY[H.dtype.name])
    # A stationary point beats any other, even if some earlier valley was lower. Among them the
    # residual decides, as the rough value cannot tell them apart.
    rank = keep(jnp.where(residual <= problem.tolerance, residual - problem.tolerance, value))
    better = keep(accept & (rank < smoothing.best))
    # The multiplier's step falls short by about 1 / penalty. Its first value is the optimal one
    # for axes that trade information at fixed rates, at the optimum of A.
    square = lanes.matmul(C, C)
    S = choose(
        started,
        S + (OVERSHOOT / jnp.maximum(penalty, 1))[None, None] * (S - S0),
        square * keep(1 / lanes.trace(square))[None, None],
    )
    smoothing = Smoothing(
        Multiplier(choose(moved, S, S0), jnp.where(moved, raised / value, gain)),
        jnp.where(moved, raised, penalty),
        jnp.where(better, rank, smoothing.best),
        choose(better, H, smoothing.best_H),
    )
    return smoothing, residual, moved
