import numpy as np
import pytest
from scipy import optimize

import jax_utmost as ju
from tests import oracles


@pytest.mark.parametrize("criterion", "ADE")
@pytest.mark.parametrize(
    "ranges",
    [
        [1, 1, 1, 1, 1, 1],
        [1, 2, 3, 4, 5, 6],
        [1, 1, 1e3, 1e3, 1e4, 1e3],
        [1, 1e3, 1e3, 1e3, 1e3, 1e3],
        [2, 3],
    ],
)
def test_independent_bearings_reach_the_closed_form(criterion, ranges):
    w, model = 1 / (0.01 * np.array(ranges)) ** 2, ju.AOA(sigma=0.01)
    design = ju.solve(model, criterion, ranges=ranges)
    expected = oracles.of_information(criterion, w.sum() - oracles.peeled(w, 3))
    assert abs(oracles.excess(criterion, design.value, expected)) < 1e-6
    assert design.proved
    assert ju.check_bound(model, design.witness, criterion, ranges=ranges) == pytest.approx(
        expected
    )
    information = w.sum() * np.eye(3) - design.directions.T * w @ design.directions
    np.testing.assert_allclose(design.crlb @ information, np.eye(3), atol=1e-8)


def test_one_free_bearing_stands_across_a_fixed_one():
    design = ju.solve(ju.AOA(sigma=1), ranges=[1, 1], fixed={0: [1, 2, 2]})
    assert design.directions[0] @ design.directions[1] == pytest.approx(0, abs=1e-12)
    assert design.proved


def test_correlated_bearings_match_scipy_and_have_no_bound():
    cov, ranges = 1e-4 * oracles.covariance(0, 5), np.array([10.0, 20, 15, 12, 18])
    design = ju.solve(ju.AOA(np.stack([cov, np.diag(np.diag(cov))])), ranges=ranges)
    W = oracles.weights("aoa", cov, ranges)

    def log_trace(angles):
        (sa, se), (ca, ce) = np.sin(angles.reshape(2, 5)), np.cos(angles.reshape(2, 5))
        rows = np.stack([-sa, ca, 0 * ca], 1), np.stack([-se * ca, -se * sa, ce], 1)
        return np.log(np.trace(np.linalg.inv(sum(J.T @ W @ J for J in rows))))

    leak = np.max(np.diag(cov) * np.diag(np.linalg.inv(cov)) ** 0.5)
    steepest = np.radians(min(np.degrees(np.arctan(0.2 / leak)) // 5 * 5, 85))
    assert np.abs(design.elevations[0]).max() <= steepest + 1e-12
    bounds, rng = [(None, None)] * 5 + [(-steepest, steepest)] * 5, np.random.default_rng(0)
    best = min(
        optimize.minimize(
            log_trace, rng.uniform(-1.5, 1.5, 10) * np.repeat([2, 1], 5), bounds=bounds
        ).fun
        for _ in range(25)
    )
    assert np.log(design.value[0]) <= best + 1e-6
    assert np.log(design.value[0]) == pytest.approx(
        log_trace(np.append(design.azimuths[0], design.elevations[0]))
    )
    assert np.isnan([design.lower_bound[0], design.gap[0]]).all()
    assert design.proved[1]
    assert "no bound" in repr(ju.solve(ju.AOA(cov), ranges=ranges, starts=2))


@pytest.mark.parametrize(("sigma", "rho"), [(0.01, 0.9), (0.002, 0.99), (0.03, 0.6), (0.01, -0.2)])
def test_an_estimator_reaches_what_correlated_bearings_promise(sigma, rho):
    model = ju.AOA(sigma**2 * (rho + (1 - rho) * np.eye(5)))
    design = ju.solve(model, ranges=10)
    trial = ju.simulate(model, design.positions(), [0, 0, 0], trials=4000)
    assert trial.mse == pytest.approx(design.value, rel=0.15)
