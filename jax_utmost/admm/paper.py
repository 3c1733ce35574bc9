"""Algorithms 1 to 3 of the paper as printed, for one problem: ``Phi`` ``(k, m)``, ``R`` ``(k, k)``.

Minimize criterion((X' R^-1 X)^-1) subject to X = Phi H and unit rows of H ``(m, n)``. The
functions are pure, follow their input's dtype and compose with ``jit`` and ``vmap``.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_utmost.admm import updates
from jax_utmost.engine.lanes import product
from jax_utmost.models.criteria import Criterion, criterion_named

__all__ = ["Setup", "State", "h_update", "init", "setup", "step", "x_update"]

# The paper says only that its MM loops run until they converge.
MM_STEPS = 50


class Setup(NamedTuple):
    """What the updates need of ``Phi`` and ``R``."""

    Phi: Array
    root: Array  # R^(1/2)
    inverse_root: Array
    largest: Array  # R's largest eigenvalue
    R_shifted: Array  # R less that
    M_shifted: Array  # Phi' Phi less its own; zero if it is diagonal, as H then has a closed form


class State(NamedTuple):
    """The iterate of Algorithm 3."""

    X: Array
    H: Array
    G: Array


def setup(Phi: Array, R: Array) -> Setup:
    """Decompose once, before the loops."""
    values, vectors = jnp.linalg.eigh(R)
    roots = jnp.sqrt(values)[None]
    M = product(Phi.T, Phi)
    M_shifted = M - jnp.linalg.eigvalsh(M)[-1] * jnp.eye(len(M), dtype=M.dtype)
    coupling = jnp.abs(M - jnp.diag(jnp.diag(M))).max()
    return Setup(
        Phi,
        product(vectors * roots, vectors.T),
        product(vectors / roots, vectors.T),
        values[-1],
        R - values[-1] * jnp.eye(len(R), dtype=R.dtype),
        jnp.where(coupling <= 100 * jnp.finfo(M.dtype).eps * M.max(), 0, M_shifted),
    )


def init(problem: Setup, H: Array) -> State:
    """Start from X = Phi H and a zero multiplier."""
    X = product(problem.Phi, H)
    return State(X, H, jnp.zeros_like(X))


def _repeat(update: Callable[[Array], Array], start: Array, steps: int) -> Array:
    return updates.mm_loop(update, start, steps, 1e3 * float(jnp.finfo(start.dtype).eps))


def x_update(
    problem: Setup, state: State, rho: Array | float, criterion: str = "A", mm_steps: int = MM_STEPS
) -> Array:
    """Algorithm 1: MM on Y = R^(-1/2) X, each step a problem in the singular values alone."""
    rule = criterion_named(criterion)
    E = product(problem.root, state.G + rho * product(problem.Phi, state.H))

    def update(Y: Array) -> Array:
        A = E - rho * product(problem.R_shifted, Y)
        stretch, _ = updates.stretch(rule, product(A.T, A), rho * problem.largest)
        return product(A, stretch)

    return product(problem.root, _repeat(update, product(problem.inverse_root, state.X), mm_steps))


def h_update(
    problem: Setup,
    state: State,
    rho: Array | float,
    free: Array | None = None,
    mm_steps: int = MM_STEPS,
) -> Array:
    """Algorithm 2: MM on H with ``state.X`` held. Rows that are not ``free`` stay."""
    linear = product(problem.Phi.T, state.G - rho * state.X)
    movable = jnp.ones(len(state.H), bool) if free is None else free

    def update(H: Array) -> Array:
        B = rho * product(problem.M_shifted, H) + linear
        return updates.unit_or_stay(-B.T, H.T, movable).T

    return _repeat(update, state.H, mm_steps)


def step(
    problem: Setup,
    state: State,
    rho: Array | float,
    criterion: str = "A",
    free: Array | None = None,
    mm_steps: int = MM_STEPS,
) -> State:
    """One pass of Algorithm 3: X, then H, then the multiplier."""
    X = x_update(problem, state, rho, criterion, mm_steps)
    H = h_update(problem, state._replace(X=X), rho, free, mm_steps)
    return State(X, H, state.G + rho * (product(problem.Phi, H) - X))


class _Run(NamedTuple):
    state: State
    best: Array
    best_H: Array
    converged: Array
    iterations: Array
    trace: Array


def solve(
    criterion: Criterion,
    limit: int,
    record: bool,
    Phi: Array,
    R: Array,
    H: Array,
    rho: Array,
    tolerance: Array,
    free: Array,
    ready: Setup | None = None,
) -> _Run:
    """The kernel of ``solve(method="paper")``: ``best`` is the size of ``best_H``."""
    problem = setup(Phi, R) if ready is None else ready

    def size(H: Array) -> Array:
        Y = product(problem.inverse_root, product(Phi, H))
        return criterion.measure(Y.T)[0]

    def body(run: _Run) -> _Run:
        new = step(problem, run.state, rho, criterion.name, free)
        primal = jnp.linalg.norm(product(Phi, new.H) - new.X) / jnp.linalg.norm(new.X)
        dual = jnp.linalg.norm(new.H - run.state.H) / len(H) ** 0.5
        row = jnp.concatenate([new.H.ravel(), primal[None], dual[None]])
        reached = size(new.H)
        return _Run(
            new,
            jnp.fmin(reached, run.best),
            jnp.where(reached < run.best, new.H, run.best_H),
            jnp.maximum(primal, dual) <= tolerance,
            run.iterations + 1,
            run.trace.at[run.iterations].set(row) if record else run.trace,
        )

    trace = jnp.zeros((limit * record, H.size + 2), H.dtype)
    first = _Run(init(problem, H), size(H), H, jnp.array(False), jnp.int32(0), trace)
    return lax.while_loop(lambda run: ~run.converged & (run.iterations < limit), body, first)
