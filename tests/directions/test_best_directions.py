import jax
import numpy as np
import pytest

import jax_utmost as ju
from tests import oracles

COV = oracles.covariance(3, 6, 12)
W = np.stack([oracles.weights("tdoa" if k % 2 else "toa", cov) for k, cov in enumerate(COV)])


@pytest.mark.parametrize("criterion", "DE")
def test_it_is_the_search_of_solve_with_the_gradient_of_the_envelope(criterion):
    def value(W):
        best = ju.best_directions(W, criterion)
        return best.value, best

    step = 1e-4 * oracles.covariance(0, 6)
    with jax.enable_x64(True):
        function = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))
        (slopes, best), (_, moved) = jax.device_get([function(W + k * step) for k in (0, 1)])
        later = np.asarray(function(W + step)[0])
    assert best.converged.all()
    for k, cov in enumerate(COV):
        model = (ju.TDOA if k % 2 else ju.TOA)(cov)
        design = ju.solve(model, criterion)
        assert best.value[k] == pytest.approx(design.value, rel=1e-6)
        assert best.value[k] == pytest.approx(oracles.value(criterion, W[k], best.directions[k]))
        assert best.lower_bound[k] <= design.value
        assert best.lower_bound[k] == pytest.approx(
            ju.check_bound(model, best.witness[k], criterion)
        )
    change = np.sum((slopes + later) / 2 * step, axis=(1, 2))
    np.testing.assert_allclose(change, moved.value - best.value, rtol=2e-3)


def test_float32_with_bad_lanes_and_a_traced_seed():
    stack = np.concatenate([W[:2], np.stack([np.diag([9.0, 1, 1, 1, 0, 1])] * 6)]).astype("float32")
    stack[3, 0, 0], stack[4, 0, 1], stack[5, 1, 1] = np.nan, 1, -1
    stack[6], stack[7, [0, 1], [1, 0]] = np.ones((6, 6)), 4
    function = jax.jit(lambda W, seed: ju.best_directions(W, seed=seed))
    best = jax.device_get(jax.vmap(function, (None, 0))(stack.reshape(2, 4, 6, 6), np.arange(2)))
    assert best.value.dtype == best.directions.dtype == best.witness.dtype == "float32"
    assert best.directions.shape == (2, 2, 4, 6, 3)
    exact = [ju.solve(ju.TOA(COV[0])).value, ju.solve(ju.TDOA(COV[1])).value, 1 / 9 + 1]
    for value, bound, converged in zip(
        *(x.reshape(2, 8) for x in best[1:3] + best[4:]), strict=True
    ):
        np.testing.assert_allclose(value[:3], exact, rtol=1e-4)
        assert (bound[:3] <= exact).all()
        assert np.isnan(value[3:]).all()
        assert converged.tolist() == [True] * 3 + [False] * 5


@pytest.mark.parametrize("W", [np.eye(2), np.ones(6), np.ones((5, 6)), np.eye(6) + 0j])
def test_shapes_are_checked(W):
    with pytest.raises(ValueError, match="information must be"):
        ju.best_directions(W)
