"""Independent sensors stand on the sides that surround the target."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jax_utmost as ju
from tests import oracles


def surrounds(H):
    """Whether some weights of at least 1 % balance the directions."""
    balance = np.vstack([H.T, np.ones(len(H))])
    goal = np.eye(len(balance))[-1]
    return optimize.linprog(np.zeros(len(H)), A_eq=balance, b_eq=goal, bounds=(0.01, 1)).success


@given(st.integers(0, 10**6), st.sampled_from("ADE"), st.sampled_from([5, 6]))
def test_the_answer_surrounds_the_target_and_is_still_optimal(seed, criterion, count):
    sigma = np.random.default_rng(seed).uniform(1, 1.2, count)
    design = ju.solve(ju.TOA(sigma=sigma), criterion, seed=seed)
    assert surrounds(design.directions)
    assert oracles.value(criterion, np.diag(sigma**-2), design.directions) == pytest.approx(
        oracles.of_information(criterion, oracles.peeled(sigma**-2, 3)), abs=1e-6
    )


def test_three_equal_sensors_in_a_plane_make_a_triangle_that_an_estimator_can_use():
    model = ju.TOA(sigma=0.2)
    for seed in range(6):
        design = ju.solve(model, dim=2, count=3, seed=seed)
        np.testing.assert_allclose(design.directions.sum(axis=0), 0, atol=1e-5)
    trial = ju.simulate(model, design.positions(ranges=2), [0, 0], trials=2000)
    assert trial.mse == pytest.approx(design.value, rel=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_sides_keep_fixed_sensors_and_limits(seed):
    model, fixed = ju.TOA(sigma=np.ones(6)), {0: [0, 0, 1], 1: [0, 0.6, 0.8]}
    held = ju.solve(model, fixed=fixed, seed=seed)
    np.testing.assert_allclose(held.directions[:2], list(fixed.values()))
    assert surrounds(held.directions)
    band, above = (ju.solve(model, elevation=(low, 1), seed=seed) for low in (-1, 0.1))
    assert surrounds(band.directions)
    assert above.elevations.min() >= 0.1 - 1e-9
    assert (held.value, band.value, above.value) == pytest.approx([1.5] * 3)


def test_a_history_and_the_optima_are_on_the_sides_of_the_answer():
    design = ju.solve(ju.TOA(sigma=np.linspace(1, 1.2, 6)), starts=2, history=True, optima=True)
    np.testing.assert_allclose(design.history.directions[-1], design.directions, atol=1e-12)
    assert np.abs(np.diff(design.history.directions[-2:], axis=0)).max() < 1e-3
    assert surrounds(design.optima[0].directions)


def test_the_only_run_from_a_given_start_keeps_its_sides():
    init = np.tile(np.eye(3), (2, 1))
    design = ju.solve(ju.TOA(sigma=1), init=init, starts=1)
    np.testing.assert_allclose(design.directions, init, atol=0.01)
