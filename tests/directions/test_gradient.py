import jax
import numpy as np
import pytest

import jax_utmost as ju
from tests import oracles

COV, RANGES = oracles.covariance(11, 6), np.linspace(1, 2, 6)
SETUPS = {
    "toa cov": (COV, lambda x: (ju.TOA(x, round_trip=True), None)),
    "tdoa cov": (COV, lambda x: (ju.TDOA(x), None)),
    "pair_cov": (COV[:5, :5], lambda x: (ju.TDOA(pair_cov=x, reference=2), None)),
    "rss ranges": (RANGES, lambda x: (ju.RSS(COV), x)),
    "rss cov": (COV, lambda x: (ju.RSS(x, path_loss=3), RANGES)),
    "general": (COV, lambda x: (ju.General(oracles.covariance(1, 6), x), None)),
    "repeated eigenvalues": (RANGES**0.3, lambda x: (ju.TOA(sigma=x), None)),
    "dominant": (np.array([0.1, 1, 1, 1, 1, 1.2]), lambda x: (ju.TOA(sigma=x), None)),
    "bearings": (RANGES**0.3, lambda x: (ju.AOA(sigma=0.1), x)),
}


@pytest.mark.parametrize("criterion", "ADE")
@pytest.mark.parametrize("name", SETUPS)
def test_the_gradient_equals_finite_differences(name, criterion):
    x, build = SETUPS[name]
    step = np.random.default_rng(0).normal(size=x.shape)
    # Large enough that E's values, which are good to 1e-8, leave the difference its digits.
    step = 2e-4 * (step + step.T)

    def value(function, x, **options):
        model, ranges = build(x)
        return function(model, criterion, ranges=ranges, **options)

    with jax.enable_x64(True):
        gradient = np.asarray(jax.grad(lambda x: value(ju.optimal_value, x))(x))
    up, down = (value(ju.solve, x + sign * step, tolerance=1e-13).value for sign in (1, -1))
    assert np.sum(gradient * step) == pytest.approx((up - down) / 2, rel=1e-3)


def value(sigma):
    return ju.optimal_value(ju.TOA(sigma=sigma), "E", count=6)


def test_it_composes_with_jit_vmap_and_batches_and_holds_no_callback():
    sigma = np.array([1.0, 2.0], np.float32)
    program = jax.jit(jax.vmap(jax.grad(value))).lower(sigma)
    assert "callback" not in program.as_text()
    np.testing.assert_allclose(program.compile()(sigma), sigma, rtol=1e-4)
    np.testing.assert_allclose(jax.grad(lambda s: value(s[:, None]).sum())(sigma), sigma, rtol=1e-4)
    np.testing.assert_allclose(jax.jvp(value, (2.0,), (1.0,)), [2, 2], rtol=1e-4)


def test_it_has_no_second_derivative():
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.grad(jax.grad(value))(1.0)


def test_known_bad_numbers_are_reported():
    with pytest.raises(ValueError, match="sigma must be positive"):
        jax.grad(lambda sigma: ju.optimal_value(ju.TOA(sigma=sigma), count=6))(-1.0)
    with pytest.warns(ju.ScenarioWarning, match="1 of 2"):
        slopes = jax.grad(lambda s: value(s[:, None]).sum())(np.array([2, -1], np.float32))
    np.testing.assert_allclose(slopes, [2, np.nan], rtol=1e-4)


def test_known_numbers_may_be_solved_within_jit():
    assert jax.jit(lambda x: x * value(2.0))(3.0) == pytest.approx(6)


@pytest.mark.parametrize(("dim", "criterion"), [(3, "A"), (2, "E")])
def test_correlated_bearings_under_jit(dim, criterion):
    def value(function, ranges):
        return function(ju.AOA(1e-4 * COV), criterion, dim=dim, ranges=ranges)

    x, step = RANGES, 2e-4 * np.array([1.0, -2, 1, 3, -1, 2])
    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(lambda x: value(ju.optimal_value, x)))(x)
    up, down = (value(ju.solve, x + sign * step).value for sign in (1, -1))
    assert np.asarray(gradient) @ step == pytest.approx((up - down) / 2, rel=2e-3)
