import jax
import numpy as np
import pytest
from scipy import optimize

from jax_utmost import admm
from tests import oracles

W = np.linalg.inv(oracles.covariance(0, 6))
H, G = oracles.directions(1, 6, 3), 0.3 * oracles.directions(2, 6, 3)


def coupling(H, U, rho):
    return np.trace(G.T @ W @ (H - U)) + rho / 2 * np.trace((H - U).T @ W @ (H - U))


@pytest.mark.parametrize("criterion", "AD")
def test_x_update_is_the_minimum_that_scipy_finds(criterion):
    def objective(x):
        return oracles.value(criterion, W, x.reshape(6, 3)) + coupling(H, x.reshape(6, 3), 2.0)

    with jax.enable_x64(True):
        U = admm.x_update(W, H, G, 2.0, criterion)
    np.testing.assert_allclose(
        np.ravel(U), optimize.minimize(objective, H.ravel(), tol=1e-10).x, atol=1e-5
    )


def test_h_update_descends_to_a_stationary_point_and_holds_fixed_rows():
    U, free = 1.2 * oracles.directions(3, 6, 3), np.arange(6) != 2
    with jax.enable_x64(True):
        steps = [np.asarray(admm.h_update(W, H, U, G, 2.0, free, mm_steps=k)) for k in (1, 3, 5000)]
    assert np.all(np.diff([coupling(each, U, 2.0) for each in (H, *steps)]) < 0)
    np.testing.assert_array_equal(steps[-1][2], H[2])
    np.testing.assert_allclose(np.linalg.norm(steps[-1], axis=1), 1)
    np.testing.assert_allclose(
        np.cross(W @ (G + 2 * (steps[-1] - U)), steps[-1])[free], 0, atol=1e-9
    )


@pytest.mark.parametrize("criterion", "ADE")
def test_admm_alone_reaches_the_closed_form(criterion):
    w = np.array([3.0, 2, 2, 1, 1, 1])
    with jax.enable_x64(True):
        result = admm.run(np.diag(w), H, criterion, admm_steps=3000, finish=False)
    assert result.converged
    assert float(result.value) == pytest.approx(
        oracles.of_information(criterion, oracles.peeled(w, 3)), rel=1e-6
    )


@pytest.mark.parametrize(
    ("dtype", "criterion", "tolerance"), [("float32", "A", 1e-4), ("float64", "E", 1e-6)]
)
def test_runs_compose_with_jit_and_vmap_and_keep_the_dtype(dtype, criterion, tolerance):
    w = np.array([[1.0, 1, 1, 1, 1, 1], [1e4, 1, 1, 1, 2, 1]])
    stack, starts = (
        (w[:, None] * np.eye(6)).astype(dtype),
        oracles.directions(0, 3, 6, 3).astype(dtype),
    )
    with jax.enable_x64(True):
        result = jax.jit(lambda W: admm.run_batch(W, starts, criterion))(stack)
    assert result.H.dtype == result.value.dtype == dtype
    expected = [oracles.of_information(criterion, oracles.peeled(each, 3)) for each in w]
    np.testing.assert_allclose(result.value, expected, rtol=tolerance)


def test_steps_shrink_the_residuals_without_x64():
    state = admm.init(W.astype("float32"), H.astype("float32"))
    for _ in range(300):
        state = admm.step(W.astype("float32"), state)
    assert state.H.dtype == "float32"
    assert state.primal_residual < 1e-3
    assert oracles.value("A", W, np.asarray(state.H)) < oracles.value("A", W, H)


def test_a_batch_without_vmap_is_refused():
    with pytest.raises(ValueError, match=r"use vmap. The shapes are \(5, 6, 6\), \(6, 3\)"):
        admm.run(np.zeros((5, 6, 6)), np.ones((6, 3)))


def test_a_start_that_is_not_of_unit_length_is_scaled_first():
    H = np.concatenate([np.eye(3), -np.eye(3)]) * np.arange(2.0, 8)[:, None]
    result = admm.run(np.eye(6), H, finish=False)
    np.testing.assert_allclose(np.linalg.norm(result.H, axis=1), 1, rtol=1e-6)
    assert float(result.value) == pytest.approx(9 / 6, rel=1e-5)
