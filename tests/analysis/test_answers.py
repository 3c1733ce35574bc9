"""Twins, the error ellipse, the azimuthal gap, priors, and where the bound stops being a fix."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jax_utmost as ju
from tests.oracles import ANCHORS

TOA, LINE = ju.TOA(sigma=0.1), np.outer([-0.3, -0.1, 0.1, 0.3], [1, 0, 0])


def test_a_twin_comes_from_the_sensors_that_a_target_hears():
    sensors, wall = [[0, 0], [4, 0], [8, 0], [4, 9]], ju.Prism([[-1, 4], [9, 4]])
    targets = ju.Box([1, -3], [7, 3]).grid(step=1)
    found = ju.evaluate(TOA, sensors, targets, obstacles=[wall])
    apart = np.abs(targets[:, 1]) >= 1
    np.testing.assert_allclose(found.twin[apart], targets[apart] * [1, -1], atol=1e-9)
    assert not found.usable(1)[apart].any()
    assert "Twins" in found.notes[0]
    assert np.isnan(ju.evaluate(TOA, sensors, targets).twin).all()
    # An image outside the region is no twin.
    assert ju.evaluate(TOA, sensors[:3], targets[targets[:, 1] >= 1]).usable(1).all()


def test_the_second_solution_of_tdoa_is_a_twin_at_the_known_height():
    sensors, target = np.array([[0, 0, 3], [6, 0, 2], [0, 5, 3.0]]), [-3, -2, 1]
    (twin,) = ju.evaluate(ju.TDOA(sigma=0.01), sensors, target, known="z").twin
    shift = np.linalg.norm(sensors - twin, axis=1) - np.linalg.norm(sensors - target, axis=1)
    assert (twin[2], np.ptp(shift)) == (1, pytest.approx(0, abs=1e-9))
    assert np.linalg.norm(twin - target) > 0.3


@given(st.floats(0, 2 * np.pi))
def test_the_ellipse_and_the_gap_of_two_sensors_at_right_angles(turn):
    axes = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    found = ju.evaluate(ju.TOA(sigma=[0.1, 0.3]), 5 * axes, [0, 0])
    np.testing.assert_allclose(found.ellipse_axes, [[0.3, 0.1]])
    np.testing.assert_allclose(
        abs(found.ellipse_directions[0] @ axes.T), [[0, 1], [1, 0]], atol=1e-9
    )
    assert found.azimuthal_gap[0] == pytest.approx(1.5 * np.pi)


def test_the_gap_counts_the_sensors_that_are_heard():
    sensors = [[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -9, 0], [0, 0, 1]]
    gaps = [
        ju.evaluate(TOA, sensors, [0, 0, 0], max_range=x).azimuthal_gap[0] for x in (None, 2, 0.5)
    ]
    np.testing.assert_allclose(np.degrees(gaps), [90, 180, 360])


def test_a_prior_adds_its_information():
    prior = np.array([[2, 1, 0.5], [1, 3, 0], [0.5, 0, 1]]) / 100
    for known, free in ((None, slice(3)), ("z", slice(2))):
        plain, found = (
            ju.evaluate(TOA, ANCHORS, [3, 2, 1], known=known, prior=x) for x in (None, prior)
        )
        total = np.linalg.inv(plain.crlb[0, free, free]) + np.linalg.inv(prior)[free, free]
        np.testing.assert_allclose(found.crlb[0, free, free], np.linalg.inv(total))
    alone = ju.evaluate(TOA, [[5, 0]], [0, 0], prior=0.01 * np.eye(2))
    np.testing.assert_allclose(alone.crlb[0], np.diag([0.005, 0.01]), atol=1e-12)
    with pytest.raises(ValueError, match="prior is not positive definite"):
        ju.evaluate(TOA, ANCHORS, [3, 2, 1], prior=-prior)


def test_microphones_in_a_line_get_their_angle_from_it():
    model = ju.TDOA(sigma=1e-3)
    in_space = ju.evaluate(model, LINE, [2, 2.4, 1.8])
    in_a_plane = ju.evaluate(model, LINE[:, :2], [2, 3])
    assert in_space.singular[0]
    assert in_space.bearing_error == pytest.approx(in_a_plane.bearing_error)


def test_an_error_as_large_as_the_range_is_called_no_fix():
    def notes(sigma):
        return " ".join(ju.evaluate(ju.TDOA(sigma=sigma), ANCHORS, [30, 20, 1]).notes)

    assert "no longer describes a real fix" in notes(1)
    assert "real fix" not in notes(0.001)


def test_each_model_takes_its_own_options(cli):
    start = "evaluate {layouts}/plain.csv --target 3,2,1 --prior-sigma 1m --json "
    hybrid = "--model rss --sigma 3 --path-loss 2 --model toa --sigma 1ms --speed 300 "
    hybrid += "--model rss --sigma 4 --path-loss 3"
    models = [ju.RSS(sigma=3), ju.TOA(sigma=0.3), ju.RSS(sigma=4, path_loss=3)]
    expected, found = ju.evaluate(models, ANCHORS, [3, 2, 1], prior=np.eye(3)), cli(start + hybrid)
    np.testing.assert_allclose(found["ellipse_axes"], expected.ellipse_axes)
    assert "--sigma is given 3 times" in cli(start + "--model toa --sigma 1 " * 2 + "--sigma 2", 2)


@pytest.mark.filterwarnings("always")
def test_the_last_of_a_repeated_option_counts(cli):
    start = "evaluate {layouts}/plain.csv --target 3,2,1 --json --model toa "
    once, twice = (
        cli(start + "--sigma 4m"),
        cli(start + "--sigma 1s --sigma 1s --speed 3 --speed 4"),
    )
    assert twice["rms"] == once["rms"]
    assert [x for x in twice["notes"] if x not in once["notes"]] == [
        "--speed is given 2 times for one model, and the last counts: 4"
    ]
