"""The method for one problem: minimize criterion((H'WH)^-1) over H ``(m, n)`` with unit rows.

The splitting is the paper's with Phi = W^(1/2) and R = I. It is written in U, where
X = W^(1/2) U, and <A, B>_W is trace(A'WB). ``free`` ``(m,)`` marks the sensors that may move.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.admm import updates
from jax_utmost.bfgs import descent
from jax_utmost.bfgs.charts import Spheres
from jax_utmost.bfgs.termination import TOLERANCE
from jax_utmost.engine import lanes
from jax_utmost.engine.lanes import Operator
from jax_utmost.models.criteria import criterion_named
from jax_utmost.models.information import Roots


class State(NamedTuple):
    """An ADMM iterate. The residuals are root mean squares over the sensors."""

    H: Array  # (m, n)
    G: Array  # (m, n), the multiplier
    rho: Array
    primal_residual: Array  # of H - U
    dual_residual: Array  # of the change in H
    iterations: Array


class Result(NamedTuple):
    """The best placement that a run met."""

    H: Array
    value: Array
    converged: Array
    iterations: Array


def _free(free: Array | None, H: Array) -> Array:
    return jnp.ones(len(H), bool) if free is None else free


def _check_shapes(W: Array, H: Array, *others: Array) -> None:
    """At trace time, so at no cost to a run."""
    import chex  # slow to import, and `solve` does not come here

    try:
        chex.assert_shape(H, (None, {2, 3}))
        chex.assert_shape(W, (len(H), len(H)))
        chex.assert_equal_shape([H, *others])
    except AssertionError as error:
        raise ValueError(
            "W must be (m, m), and H, U and G (m, 2) or (m, 3): for a batch, use vmap. "
            f"The shapes are {', '.join(str(each.shape) for each in (W, H, *others))}"
        ) from error


def _weights(W: Array) -> updates.Weights:
    return updates.Weights.of(Operator(W), jnp.diag(W))


def _outward(iterate: updates.Iterate) -> State:
    return State(
        iterate.H.T, iterate.G.T, iterate.rho, iterate.primal, iterate.dual, iterate.iterations
    )


@functools.partial(jax.jit, static_argnames="criterion")
def x_update(W: Array, H: Array, G: Array, rho: Array | float, criterion: str = "A") -> Array:
    """The U that minimizes criterion((U'WU)^-1) + <G, H - U>_W + rho |H - U|_W^2 / 2."""
    _check_shapes(W, H, G)
    penalty = jnp.asarray(rho, H.dtype)
    return updates.x_update(criterion_named(criterion), Operator(W), H.T, G.T, penalty)[0].T


@functools.partial(jax.jit, static_argnames="mm_steps")
def h_update(
    W: Array,
    H: Array,
    U: Array,
    G: Array,
    rho: Array | float,
    free: Array | None = None,
    mm_steps: int = 50,
) -> Array:
    """Lower <G, H - U>_W + rho |H - U|_W^2 / 2 over unit rows, by up to ``mm_steps`` MM steps."""
    _check_shapes(W, H, U, G)
    return updates.h_update(_weights(W), H.T, (U - G / rho).T, _free(free, H), mm_steps).T


@functools.partial(jax.jit, static_argnames="criterion")
def init(W: Array, H: Array, criterion: str = "A") -> State:
    """The state at a start ``H`` with unit rows, with a penalty that suits ``W``."""
    _check_shapes(W, H)
    return _outward(updates.begin(criterion_named(criterion), _weights(W), H.T))


@functools.partial(jax.jit, static_argnames=("criterion", "mm_steps"))
def step(
    W: Array, state: State, criterion: str = "A", free: Array | None = None, mm_steps: int = 3
) -> State:
    """One ADMM step: the X update, the H update, the multiplier and the penalty."""
    _check_shapes(W, state.H, state.G)
    residuals = state.primal_residual, state.dual_residual
    iterate = updates.Iterate(state.H.T, state.G.T, state.rho, *residuals, state.iterations)
    rule = criterion_named(criterion)
    return _outward(updates.advance(rule, _weights(W), iterate, _free(free, state.H), mm_steps))


@functools.partial(jax.jit, static_argnames="criterion")
def polish(
    Phi: Array,
    H: Array,
    criterion: str = "A",
    free: Array | None = None,
    max_iterations: Array | int = 2000,
) -> Result:
    """The quasi-Newton finish from ``H``, for W = Phi' Phi with ``Phi`` ``(k, m)``."""
    rule = criterion_named(criterion)
    movable = _free(free, H)
    size = jnp.abs(Phi).max()
    operator = Operator(Phi / size)
    axes = tuple(range(H.shape[1]))
    problem = descent.DescentProblem(
        roots=Roots(operator),
        strength=operator.column_squares(H.T),
        limits=None,
        free=movable.astype(H.dtype),
        tolerance=jnp.asarray(TOLERANCE[H.dtype.name], H.dtype),
        warm=jnp.array(True),
        polish=jnp.int32(0),
        limit=jnp.asarray(max_iterations, np.int32),
        size_to_beat=jnp.asarray(np.inf, H.dtype),
    )
    state = lax.while_loop(
        lambda state: ~state.done,
        functools.partial(descent.advance, rule, axes, problem),
        descent.begin(rule, axes, problem, Spheres.at(lanes.unit(H.T)), block=False),
    )
    best = lanes.unit(state.best)
    value = rule.value(rule.measure(operator.times(best))[0] / size**2, H.shape[1])
    return Result(best.T, value, state.converged, state.iterations)


@functools.partial(jax.jit, static_argnames=("criterion", "finish"))
def run(
    W: Array,
    H: Array,
    criterion: str = "A",
    free: Array | None = None,
    admm_steps: Array | int = 20,
    finish: bool = True,
) -> Result:
    """A whole run from ``H``: up to ``admm_steps`` ADMM steps, and then the ``finish``.

    The rows of ``H`` are scaled to unit length first. ADMM alone needs some hundreds of steps,
    and stalls when a few sensors dominate.
    """
    _check_shapes(W, H)
    rule = criterion_named(criterion)
    H = lanes.unit(H.T / jnp.abs(H).max(axis=1)[None]).T
    # W may be singular, so it has no Cholesky factor. Scaling first keeps the weak sensors exact.
    roots = jnp.sqrt(jnp.diag(W))
    safe = jnp.where(roots > 0, roots, 1)
    values, vectors = jnp.linalg.eigh(W / safe[:, None] / safe[None])
    Phi = jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors.T * roots[None]
    operator = Operator(Phi)
    scaled = W / jnp.trace(W)
    tolerance = float(jnp.finfo(H.dtype).eps) ** 0.5

    def value_at(H: Array) -> Array:
        return rule.value(rule.measure(operator.times(H.T))[0], H.shape[1])

    def body(carry: tuple[State, Result]) -> tuple[State, Result]:
        state = step(scaled, carry[0], criterion, free)
        best = carry[1]
        value = value_at(state.H)
        converged = jnp.maximum(state.primal_residual, state.dual_residual) < tolerance
        H = jnp.where(value < best.value, state.H, best.H)
        return state, Result(H, jnp.fmin(value, best.value), converged, state.iterations)

    _, best = lax.while_loop(
        lambda carry: ~carry[1].converged & (carry[1].iterations < admm_steps),
        body,
        (init(scaled, H, criterion), Result(H, value_at(H), jnp.array(False), jnp.int32(0))),
    )
    if not finish:
        return best
    final = polish(Phi, best.H, criterion, free)
    return Result(final.H, final.value, final.converged, best.iterations + final.iterations)


@functools.partial(jax.jit, static_argnames="criterion")
def run_batch(W: Array, starts: Array, criterion: str = "A", free: Array | None = None) -> Result:
    """The best of ``starts`` ``(starts, m, n)`` for each of ``W`` ``(scenarios, m, m)``."""

    def best_of_starts(W: Array) -> Result:
        results = jax.vmap(lambda H: run(W, H, criterion, free))(starts)
        best = jnp.nanargmin(results.value)
        return Result(*(field[best] for field in results))

    return jax.vmap(best_of_starts)(W)
