"""Preconditioned quasi-Newton descent on the spheres, or within limits.

It minimizes the logarithm of the criterion of the CRLB, so its tolerance is relative.
A step is one evaluation. H is ``(n, m, ...)``.
"""

import functools

import jax.numpy as jnp
from jax import Array

from jax_utmost.bfgs import curvature
from jax_utmost.bfgs.charts import Chart, Spheres
from jax_utmost.bfgs.coupling import Coupling
from jax_utmost.bfgs.gauge import Gauge
from jax_utmost.bfgs.lagrangian import Lagrangian
from jax_utmost.bfgs.line_search import LineSearch, log_ratio
from jax_utmost.bfgs.state import DescentProblem, DescentState, Point, Smoothing
from jax_utmost.bfgs.termination import Termination
from jax_utmost.engine import lanes, small
from jax_utmost.models.criteria import Criterion, Multiplier
from jax_utmost.models.information import Axes, embedded, taken


def begin(
    criterion: Criterion, axes: Axes, problem: DescentProblem, place: Chart, block: bool
) -> DescentState:
    H = place.H
    k = len(axes)
    flat, zero = jnp.zeros_like(H[1:]), jnp.zeros_like(H[0, 0])
    yes = jnp.ones(zero.shape, bool)
    never = zero + jnp.inf
    smoothing = gauge = None
    if not criterion.smooth:
        S = lanes.identity(H[:k]) / k + zero[None, None]
        smoothing = Smoothing(Multiplier(S, zero), zero, never, never, H)
        gauge = Gauge(jnp.zeros_like(H[:k]), S)
    y = jnp.zeros((H.shape[1] + block * k**2, *zero.shape), H.dtype)
    point = Point(place, never, flat, flat[: 1 if problem.limits is None else None], y, gauge)
    count = jnp.zeros(zero.shape, jnp.int32)
    memory = curvature.blank(flat)
    return DescentState(
        point=point,
        memory=memory,
        direction=flat,
        length=zero,
        slope=zero,
        residual=never,
        iterations=count,
        fresh=yes,
        forget=yes,
        done=~yes,
        settled=count,
        smoothing=smoothing,
    )


def _evaluate(
    criterion: Criterion,
    axes: Axes,
    problem: DescentProblem,
    place: Chart,
    multiplier: Multiplier,
    block: bool,
) -> tuple[Point, Array, Array]:
    """The point at ``place``, its CRLB, and the multiplier that it suggests."""
    H = place.H
    factors = small.orthogonalize(problem.roots.jacobian(H, axes, place.across()))
    C = factors.inverse_gram()
    merit = criterion.merit(C, factors.inverse, multiplier)
    pull, slope_trace = factors.pull(merit.slope)
    forces = problem.roots.forces(pull, axes, len(H))
    radial = jnp.zeros_like(H) if forces.radial is None else forces.radial
    # A sensor's curvature is its multiplier plus a term in its own weight that saturates: a
    # dominant sensor turns the axis it owns as it moves. This makes the method scale-free.
    own = problem.strength * slope_trace[None]
    stiffness = 0.5 if criterion.smooth else 1.5
    metric = jnp.sqrt(sum(lanes.dot(each, each) for each in (radial, *forces.angular)))
    metric = metric + stiffness * own / (1 + 3 * own) + lanes.tiny(C)
    y = lanes.dot(H, radial)
    gauge = None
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


def _learn(
    problem: DescentProblem,
    state: DescentState,
    trial: Point,
    accepted: Array,
    coupling: Coupling | None,
) -> tuple[curvature.Full | curvature.Limited, list[Array]]:
    """The quasi-Newton update: the new memory, and the direction and slope from the trial."""
    gradients = state.point.gradient, trial.gradient
    valid = accepted & ~state.fresh
    secant = curvature.Secant(state.direction, state.length, *gradients, valid, state.forget)
    guess = None
    if coupling and isinstance(trial.place, Spheres):
        arms = trial.place.H * trial.y[None, : len(problem.free)] * trial.scale
        guess = functools.partial(coupling.guess, trial.place.frames, arms)
    memory, *onward = state.memory.learn(secant, state.slope, guess)
    return memory, onward


def advance(
    criterion: Criterion,
    axes: Axes,
    problem: DescentProblem,
    state: DescentState,
    coupling: Coupling | None = None,
) -> DescentState:
    """Evaluate one trial point in each lane that is not done."""
    old = state.point
    smoothing = state.smoothing
    dtype = state.length.dtype.name
    search = LineSearch()
    termination = Termination.of(criterion.smooth, dtype)
    place = old.place.move(state.length[None, None] * state.direction * old.scale, problem.limits)
    multiplier = Multiplier(old.level, old.level)
    if smoothing and old.gauge:
        S, gain = smoothing.multiplier
        multiplier = Multiplier(old.gauge.carried(S, taken(place.H, axes)), gain)
    block = len(old.y) > len(problem.strength)
    trial, C, S = _evaluate(criterion, axes, problem, place, multiplier, block)

    verdict = search.judge(state, trial, power := criterion.power(len(C)))
    point = lanes.choose(accepted := verdict.accepted, trial, old)
    memory, onward = _learn(problem, state, trial, accepted, coupling)
    direction, slope = lanes.choose(accepted, onward, [state.direction, state.slope])
    length = search.next_length(state, trial, verdict, onward[0])

    excess_estimate = jnp.maximum(verdict.norm, -slope)
    error = None
    softness = termination.softness(state, excess_estimate)
    residual = jnp.where(accepted, excess_estimate, state.residual)
    unfinished = ~state.done & (softness * residual > termination.goal(problem))
    fresh = lost = unfinished & ~((slope < 0) & (length > search.shortest))
    if smoothing:
        seen = place.H, C, S
        update = Lagrangian.of(termination, dtype).update
        smoothing = smoothing._replace(
            multiplier=lanes.choose(accepted, multiplier, smoothing.multiplier)
        )
        smoothing, residual, moved, error = update(smoothing, problem, seen, accepted, residual)
        fresh = lost | moved

    lag = log_ratio(trial.level, criterion.level_of(problem.size_to_beat, len(C))) / power
    beaten, excess_estimate = termination.race(accepted, lag, excess_estimate, error)
    if smoothing:
        tied = jnp.maximum(trial.level, problem.size_to_beat)
        smoothing = smoothing._replace(size=jnp.where(beaten, tied, smoothing.size))
    iterations = state.iterations + (~state.done).astype(jnp.int32)
    cautious_residual = jnp.where(
        accepted, jnp.maximum(residual, softness * excess_estimate), jnp.inf
    )
    settled, done = termination.check(problem, state, iterations, cautious_residual, residual)
    done = done | beaten | (state.fresh & ~accepted)
    return DescentState(
        point=point,
        memory=memory,
        direction=direction,
        length=jnp.where(lost | done, 0, length),
        slope=slope,
        residual=residual,
        iterations=iterations,
        fresh=fresh,
        forget=lost,
        done=done,
        settled=settled,
        smoothing=smoothing,
    )
