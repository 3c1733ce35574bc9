import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax_utmost.information import largest_eigenvalue

from jax_utmost.engine import lanes
from tests import oracles


@jax.jit
def _values_and_exponential(M):
    eigen = lanes.spectrum(M)
    return eigen.values, eigen.rebuild(jax.numpy.exp(eigen.values)), lanes.rough_top(M)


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
    found = largest_eigenvalue(Q * values[:, None] @ Q.swapaxes(1, 2))
    np.testing.assert_allclose(found, values.max(axis=1), rtol=1e-14)


@pytest.mark.parametrize("length", [1, 16, 17, 100, 301])
def test_folded_reductions_equal_numpy(length):
    a, b = np.random.default_rng(length).normal(size=(2, length, 4))
    with jax.enable_x64(True):
        dot, largest = jax.jit(lambda a, b: (lanes.dot(a, b), lanes.largest(a - 9)))(a, b)
    np.testing.assert_allclose(dot, (a * b).sum(axis=0), atol=1e-12)
    np.testing.assert_array_equal(largest, (a - 9).max(axis=0))
