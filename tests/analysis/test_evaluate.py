import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jax_utmost as ju
from tests import oracles
from tests.oracles import ANCHORS

KINDS = "toa", "tdoa", "rss", "aoa"
TARGET, TOA = np.array([3.0, 2, 1]), ju.TOA(sigma=0.1)
SQUARE = np.array([[0, 0, 3], [4, 0, 3], [4, 4, 3], [0, 4, 3.0]])


@pytest.mark.parametrize("kind", KINDS)
@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_the_bound_inverts_a_finite_difference_fisher_matrix(kind, seed, dim):
    rng, cov = np.random.default_rng(seed), oracles.covariance(seed, 6)
    sensors, target = rng.uniform(-9, 9, (6, dim)), rng.uniform(-2, 2, dim)
    crlb = ju.evaluate(oracles.model_for(kind, cov), sensors, target).crlb[0]
    np.testing.assert_allclose(
        crlb @ oracles.fisher(kind, cov, sensors, target), np.eye(dim), atol=1e-6
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dim", [2, 3])
def test_it_agrees_with_solve(kind, dim):
    cov = oracles.covariance(0, 6)
    model = oracles.model_for(kind, np.diag(np.diag(cov)) if (kind, dim) == ("aoa", 3) else cov)
    design = ju.solve(model, dim=dim, ranges=np.arange(5.0, 11))
    accuracy = ju.evaluate(model, design.positions(TARGET[:dim]), TARGET[:dim])
    np.testing.assert_allclose(accuracy.crlb[0], design.crlb, atol=1e-10 * design.value)


def test_hybrids_add_and_known_axes_drop_out():
    cov = oracles.covariance(1, 5)
    information = sum(oracles.fisher(kind, cov, ANCHORS, TARGET) for kind in KINDS)
    accuracy = ju.evaluate(
        [oracles.model_for(kind, cov) for kind in KINDS], ANCHORS, TARGET, known="z"
    )
    np.testing.assert_allclose(
        accuracy.crlb[0], np.pad(np.linalg.inv(information[:2, :2]), (0, 1)), rtol=1e-6
    )
    assert accuracy.values("D")[0] == pytest.approx(-np.linalg.slogdet(information[:2, :2])[1])


@pytest.mark.parametrize("kind", KINDS)
def test_growing_noise_equals_a_scaled_covariance(kind):
    cov, gains = oracles.covariance(2, 5), (np.linalg.norm(ANCHORS - TARGET, axis=1) / 3) ** 0.7
    grown = ju.evaluate(
        oracles.model_for(kind, cov), ANCHORS, TARGET, growth=0.7, reference_range=3
    )
    np.testing.assert_allclose(
        grown.crlb,
        ju.evaluate(oracles.model_for(kind, cov * np.outer(gains, gains)), ANCHORS, TARGET).crlb,
    )


def test_dilution_is_the_error_per_unit_of_noise():
    for model in (TOA, ju.TDOA(sigma=0.1)):
        accuracy = ju.evaluate(model, ANCHORS, TARGET)
        np.testing.assert_allclose(accuracy.axis_dop, accuracy.sigma / 0.1)
        np.testing.assert_allclose(accuracy.dop, accuracy.rms / 0.1)


def test_a_target_in_the_sensors_plane_has_an_infinite_height_error():
    accuracy = ju.evaluate(TOA, SQUARE, [[2, 2, 3], [2, 2, 1]])
    assert accuracy.singular.tolist() == [True, False]
    np.testing.assert_allclose(accuracy.sigma[0], [0.1 / 2**0.5, 0.1 / 2**0.5, np.inf])
    np.testing.assert_allclose(accuracy.unseen[0], [0, 0, 1])
    assert "plane z = 3" in accuracy.notes[0]
    assert "cannot be seen" in repr(accuracy)
    level = ju.evaluate(TOA, SQUARE, [2, 2, 3], known="z")
    assert not level.singular[0]
    assert not level.notes


@given(st.integers(0, 10**6), st.sampled_from([0, 1.6e7]))
def test_a_turned_and_shifted_singular_layout_stays_singular(seed, shift):
    turn = oracles.rotation(seed)
    accuracy = ju.evaluate(TOA, SQUARE @ turn + shift, np.array([1, 2, 3.0]) @ turn + shift)
    assert accuracy.singular[0]
    assert accuracy.rms[0] == np.inf
    assert abs(accuracy.unseen[0] @ turn[2]) == pytest.approx(1)


def test_tdoa_on_a_symmetry_plane_and_too_few_sensors_are_singular():
    assert ju.evaluate(
        ju.TDOA(sigma=0.1), SQUARE, [[2, 1, 1], [2, 2, 0], [1, 0.5, 1]]
    ).singular.tolist() == [True, True, False]
    for model in (TOA, ju.TDOA(sigma=1), ju.AOA(sigma=1)):
        assert ju.evaluate(model, SQUARE[:1], TARGET).rms[0] == np.inf


def test_a_very_close_sensor_is_not_mistaken_for_a_singular_layout():
    assert not ju.evaluate(ju.RSS(sigma=4), ANCHORS, ANCHORS[1] + 1e-9).singular[0]


def test_a_target_on_a_sensor_does_not_spoil_a_grid():
    grid = ju.Box([0, 0, 0], [4, 4, 3]).grid(30).reshape(30, 30, 30, 3)
    accuracy = ju.evaluate(TOA, [[0, 0, 0], *ANCHORS], grid)
    assert (
        np.argwhere(accuracy.on_sensor).tolist()
        == np.argwhere(~np.isfinite(accuracy.rms)).tolist()
        == [[0, 0, 0]]
    )
    assert accuracy.rms[29, 7, 3] == pytest.approx(
        ju.evaluate(TOA, [[0, 0, 0], *ANCHORS], grid[29, 7, 3]).rms[0]
    )
    assert "on a sensor" in repr(accuracy)


def test_bearings_have_no_mirror():
    assert not ju.evaluate([TOA, ju.AOA(sigma=0.1)], SQUARE, TARGET).notes


@pytest.mark.parametrize(
    ("cause", "arguments", "options"),
    [
        ("mixed dimensions", (TOA, ANCHORS, [1, 2]), {}),
        ("NaN", (TOA, ANCHORS, [1, np.nan, 2]), {}),
        ("for 3 sensors", (ju.TOA(np.eye(3)), ANCHORS, TARGET), {}),
        ("scenario axes", (ju.TOA(sigma=np.ones((2, 5))), ANCHORS, TARGET), {}),
        ("known must name", (TOA, ANCHORS, TARGET), {"known": "w"}),
        ("every axis", (TOA, ANCHORS, TARGET), {"known": "xyz"}),
        ("for each sensor", (ju.TDOA(pair_cov=np.eye(4)), ANCHORS, TARGET), {"growth": 1}),
    ],
)
def test_bad_input(cause, arguments, options):
    with pytest.raises(ValueError, match=cause):
        ju.evaluate(*arguments, **options)
