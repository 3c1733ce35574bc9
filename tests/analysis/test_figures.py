"""Unknown power, and the figures that people quote."""

import numpy as np
import pytest

import jax_utmost as ju
from tests import oracles

SENSORS = np.vstack([oracles.ANCHORS, [4, 2.5, 0]])
RING = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])


@pytest.mark.parametrize("hearing", [{}, {"max_range": 50}])
def test_unknown_power_is_a_fourth_parameter(hearing):
    cov, target = oracles.covariance(0, 6), np.array([3, 2, 1])
    offsets = SENSORS - target
    J = np.column_stack([25 / np.log(10) * offsets / (offsets**2).sum(1)[:, None], np.ones(6)])
    found = ju.evaluate(ju.RSS(cov, path_loss=2.5, known_power=False), SENSORS, target, **hearing)
    np.testing.assert_allclose(found.crlb[0], np.linalg.inv(J.T @ np.linalg.solve(cov, J))[:3, :3])


def test_the_estimator_pays_for_not_knowing_the_power():
    models = [ju.RSS(sigma=0.02, known_power=known) for known in (True, False)]
    known, unknown = (ju.simulate(each, SENSORS, [9, 6, 1], trials=2000) for each in models)
    assert abs(unknown.mse - unknown.crlb.trace()) < 4 * unknown.mse_standard_error
    assert unknown.mse > 3 * known.mse


@pytest.mark.parametrize(("target", "twin"), [([0.5, 0], "(2, 0)"), ([2, 0], "(0.5, 0)")])
def test_on_a_circle_unknown_power_cannot_tell_a_target_from_its_inverse(target, twin):
    model = ju.RSS(sigma=0.02, known_power=False)
    assert twin in ju.evaluate(model, RING, target).notes[0]
    assert not ju.evaluate(model, RING * [1, 2], target).notes
    trial = ju.simulate(model, RING, target, trials=2000)
    assert abs(trial.mse - trial.crlb.trace()) < 4 * trial.mse_standard_error


def test_hdop_and_vdop_are_those_of_gps():
    H = np.column_stack([oracles.unit(SENSORS - [3, 2, 1]), np.ones(6)])
    x, y, z, _ = np.linalg.inv(H.T @ H).diagonal()
    found = ju.evaluate(ju.TDOA(sigma=0.3), SENSORS, [3, 2, 1])
    np.testing.assert_allclose([found.hdop[0], found.vdop[0]], np.sqrt([x + y, z]))
    assert "HDOP" in repr(found)
    assert ju.evaluate(ju.TOA(sigma=1), RING, [3, 2]).vdop == 0


def test_a_far_source_has_a_bearing_even_where_it_has_no_range():
    targets = np.outer([30, 1e3, 1e5], [0.6, 0.8])
    found = ju.evaluate(ju.TDOA(sigma=1e-3), 0.05 * RING, targets)
    np.testing.assert_allclose(found.bearing_error, 1e-3 / 0.05 / 2**0.5, rtol=1e-4)
    assert found.singular.tolist() == [False, False, True]
    assert f"{np.degrees(1e-3 / 0.05 / 2**0.5):.4f}" in repr(found)


def test_bearings_that_are_not_seen_or_not_defined():
    flat = ju.evaluate(ju.TOA(sigma=1), np.pad(RING, ((0, 0), (0, 1))), [[5, 1, 0], [0, 0, 0]])
    np.testing.assert_array_equal(flat.bearing_error, [np.inf, np.nan])
    alone = ju.evaluate(ju.AOA(sigma=0.01), [[1, 1, 1]], [3, 4, 5])
    assert alone.bearing_error == pytest.approx([0.01 * 2**0.5])
