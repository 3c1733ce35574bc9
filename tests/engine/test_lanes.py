import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jax_utmost.engine import devices, factors, lanes, small
from jax_utmost.models.criteria import CRITERIA
from tests import oracles


@jax.jit
def _values_and_exponential(M):
    eigen = small.spectrum(M)
    return eigen.values, eigen.rebuild(jax.numpy.exp(eigen.values)), small.rough_top(M)


@given(
    st.integers(0, 99),
    st.sampled_from([2, 3]),
    st.lists(st.sampled_from([0.0, 1.0, 1 + 1e-9, 1.5, -2.0]), min_size=3, max_size=3),
)
def test_spectrum_holds_for_repeated_eigenvalues(seed, n, values):
    Q, values = oracles.rotation(seed, n), np.array(values[:n])
    with jax.enable_x64(True):
        found, exponential, top = _values_and_exponential((Q * values) @ Q.T)
    np.testing.assert_allclose(np.sort(found), np.sort(values), atol=1e-14)
    np.testing.assert_allclose(exponential, (Q * np.exp(values)) @ Q.T, atol=1e-13)
    assert top == pytest.approx(values.max(), abs=1e-7)


def test_the_largest_eigenvalue_on_the_host_keeps_its_digits():
    rng = np.random.default_rng(0)
    values = 1 - 10 ** rng.uniform(-17, 0, (5000, 3))
    values *= 10 ** rng.uniform(-200, 200, (5000, 1))
    Q = np.linalg.qr(rng.normal(size=(5000, 3, 3)))[0]
    found = CRITERIA["E"].size_of((Q * values[:, None] @ Q.swapaxes(1, 2)).T, None)
    np.testing.assert_allclose(found, values.max(axis=1), rtol=1e-14)


@pytest.mark.parametrize("length", [1, 16, 17, 100, 301])
def test_folded_reductions_equal_numpy(length):
    a, b = np.random.default_rng(length).normal(size=(2, length, 4))
    with jax.enable_x64(True):
        dot, largest = jax.jit(lambda a, b: (lanes.dot(a, b), lanes.largest(a - 9)))(a, b)
    np.testing.assert_allclose(dot, (a * b).sum(axis=0), atol=1e-12)
    np.testing.assert_array_equal(largest, (a - 9).max(axis=0))


@pytest.mark.parametrize("m", [2, 7, 40])
def test_cholesky_equals_lapack_on_the_host_and_on_the_device(m):
    stack = oracles.covariance(m, m, 3)
    stack[1, 0, 0] = -1
    lower = np.linalg.cholesky(stack[::2])
    with jax.enable_x64(True), np.errstate(all="ignore"):
        for roots in (factors.cholesky(stack.T), jax.jit(factors.cholesky)(stack.T)):
            np.testing.assert_allclose(roots.upper.T[::2], lower, atol=1e-12)
            np.testing.assert_allclose(roots.inverse.T[::2].mT, np.linalg.inv(lower), atol=1e-9)
            assert np.isnan(roots.inverse[..., 1]).any()


@pytest.mark.parametrize("m", [3, 8, 17])
def test_singular_ceilings_are_above_lapack_and_close_to_it(m):
    rng = np.random.default_rng(m)
    stack = rng.normal(size=(300, m, m)) * 10 ** rng.uniform(-2, 2, (300, 1, m))
    stack[:100, 3:] = 0
    stack[100:150] = np.linalg.qr(stack[100:150])[0]
    with jax.enable_x64(True):
        found = np.asarray(jax.jit(factors.singular_ceilings, static_argnums=1)(stack.T, 3)).T
    exact = np.linalg.svd(stack, compute_uv=False)[:, :3]
    assert (found >= exact).all()
    np.testing.assert_allclose(found, exact, rtol=3e-9)


def test_leading_columns_are_followed_through_a_small_change():
    M = oracles.covariance(0, 40)
    near = M + 1e-3 * oracles.covariance(1, 40)
    with jax.enable_x64(True):
        follow = jax.jit(
            lambda M, near: factors.towards_leading(near, factors.leading_columns(M), 3)
        )
        Z = np.asarray(follow(M[..., None], near[..., None]))[..., 0]
    np.testing.assert_allclose(
        np.sum(Z[-3:] ** 2, axis=1), np.linalg.eigvalsh(near)[-3:], rtol=1e-7
    )


def test_a_kept_constant_has_its_own_dtype_whoever_asks_first():
    with jax.enable_x64(False):
        assert devices.constant(np.array([0.1, 0.7]), jax.devices()[0]).dtype == np.float64
