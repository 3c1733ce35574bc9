"""The updates against the textbook's, and the projected descent against SciPy."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from jax_utmost.bfgs import curvature, projected
from jax_utmost.bfgs.line_search import LineSearch, Verdict, log_ratio
from tests import oracles

seeds = st.integers(0, 2**32 - 1)


def textbook(B, s, y):
    turn = np.eye(len(s)) - np.outer(s, y) / (s @ y)
    return turn @ B @ turn.T + np.outer(s, s) / (s @ y)


@jax.jit
def _learnt(memory, secant, slope):
    with jax.numpy_dtype_promotion("standard"):
        return memory.learn(secant, slope)


@pytest.mark.parametrize("count", [3, 17], ids=["full", "limited"])
@given(seeds)
def test_the_directions_are_those_of_the_textbook(count, seed):
    """On a quadratic whose curvatures are near one, so that no step is damped."""
    size, rng = 2 * count, np.random.default_rng(seed)
    turn = oracles.rotation(seed, size)
    hessian, gradient = turn * rng.uniform(0.6, 1.6, size) @ turn.T, rng.normal(size=size)
    direction, pairs, yes = np.zeros(size), [], np.ones(1, bool)
    with jax.enable_x64(True):
        memory = curvature.blank(jnp.zeros((2, count, 1)))
        for step in range(5):
            length = rng.uniform(0.5, 1, 1)
            s = length * direction
            after = gradient + hessian @ s
            vectors = (x.reshape(2, count, 1) for x in (gradient, after))
            flags = yes & (step > 0), yes & (step == 0)
            secant = curvature.Secant(direction.reshape(2, count, 1), length, *vectors, *flags)
            memory, onward, slope = _learnt(memory, secant, np.array([gradient @ direction]))
            pairs += [(s, after - gradient)] if step else []
            y = after - gradient
            B = np.eye(size) * (s @ y / (y @ y) if step and count > 16 else 1)
            for pair in pairs:
                B = textbook(B, *pair)
            gradient, direction = after, np.asarray(onward).ravel()
            np.testing.assert_allclose(direction, -B @ gradient, atol=1e-10)
            assert slope[0] == pytest.approx(gradient @ direction)


def test_a_step_without_curvature_is_damped():
    """Powell credits it with a fifth of what was expected, so the next is five times as long."""
    gradient, yes = np.full((1, 1, 1), 2.0), np.ones(1, bool)
    with jax.enable_x64(True):
        secant = curvature.Secant(-gradient, np.ones(1), gradient, gradient, yes, ~yes)
        _, direction, _ = _learnt(curvature.Full(np.ones((1,) * 5)), secant, np.array([-4.0]))
        assert direction.item() == pytest.approx(-10)


def test_a_refused_step_shrinks_to_the_minimum_of_a_parabola():
    """The logarithm of the level is (t - 0.3)², and the step was to t = 1."""
    change, no = log_ratio(*np.exp([[0.049], [0.009]])) * 10, np.zeros(1, bool)
    assert change == pytest.approx(0.4, rel=1e-3)
    verdict = Verdict(no, change, np.array([-0.6]), change, ~no)
    state, trial = SimpleNamespace(length=1.0), SimpleNamespace(scale=1.0)
    length = LineSearch().next_length(state, trial, verdict, np.ones((1, 1, 1)))
    assert length[0] == pytest.approx(0.3, rel=1e-3)


@jax.jit
def _descended(A, b, x):
    bounds = projected.Bounds(jnp.zeros((len(x), 1)), jnp.ones((len(x), 1)))

    def step(now, _):
        residual = A @ (trial := now.trial(bounds)) - b[:, None]
        now, _ = projected.advance(now, bounds, trial, (residual**2).sum(0) / 2, A.T @ residual)
        return now, now.value

    with jax.numpy_dtype_promotion("standard"):
        return jax.lax.scan(step, projected.Descent.at(x), length=60)


@given(seeds)
def test_the_projected_descent_falls_to_the_least_squares_within_a_box(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(9, 6)) * 10 ** rng.uniform(-0.5, 0.5, 6), 2 * rng.normal(size=9)
    with jax.enable_x64(True):
        end, values = jax.tree.map(np.asarray, _descended(A, b, rng.random((6, 4))))
    best = optimize.lsq_linear(A, b, (0, 1), method="bvls")
    np.testing.assert_allclose(end.x.T, np.tile(best.x, (4, 1)), atol=1e-6)
    assert (np.diff(values, axis=0) < 1e-13).all()
    assert (end.residual < 1e-9).all()
