import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import jax_utmost as ju
from tests.calibration.logs import OFFSETS, SENSORS, readings, walk

WALK, KINDS = walk(600), [("toa", 0.1, 1.0), ("tdoa", 0.1, 1.0), ("rss", 2.0, 2.0)]
CHAIN = 0.6 ** abs(np.arange(6)[:, None] - np.arange(6))


def rms(fixes, positions):
    return np.nanmean(np.sum((fixes - positions) ** 2, axis=1)) ** 0.5


def predicted(fit, positions):
    grown = {"growth": fit.growth, "reference_range": fit.reference_range}
    return np.mean(ju.evaluate(fit.model, SENSORS, positions, **grown).rms ** 2) ** 0.5


@pytest.mark.parametrize(("kind", "sigma", "slope"), KINDS)
def test_the_simple_model_is_chosen_when_it_is_true(kind, sigma, slope):
    fit = ju.calibrate(kind, SENSORS, WALK, readings(kind, WALK, sigma, slope))
    true = {"toa": OFFSETS, "tdoa": OFFSETS - OFFSETS.mean(), "rss": 5 * OFFSETS - 50}[kind]
    assert (fit.method, fit.slope, fit.growth, fit.notes) == ("offsets", slope, 0, ())
    np.testing.assert_allclose(fit.offset, true, atol=0.2 * sigma)
    assert fit.sigma == pytest.approx(sigma, rel=0.12)
    assert fit.error < 0.8 * fit.raw_error


@pytest.mark.parametrize(("kind", "sigma", "slope"), KINDS)
def test_a_rich_model_is_recovered_and_its_error_comes_true(kind, sigma, slope):
    sigmas = sigma * np.array([1, 1.5, 0.7, 1, 1.2, 0.8])
    first, second = (readings(kind, WALK, sigmas, 1.1 * slope, 0.5, CHAIN, seed=x) for x in (0, 1))
    fit = ju.calibrate(kind, SENSORS, WALK, first)
    assert fit.slope == pytest.approx(1.1 * slope, rel=0.03)
    assert fit.growth == pytest.approx(0.5, abs=0.12)
    assert predicted(fit, WALK) == pytest.approx(rms(fit.locate(second), WALK), rel=0.12)
    if kind == "toa":
        at_ten = fit.deviations * (10 / fit.reference_range) ** fit.growth
        np.testing.assert_allclose(at_ten, sigmas / 1.1, rtol=0.15)
        found = fit.model.arrays["cov"] / np.outer(fit.deviations, fit.deviations)
        np.testing.assert_allclose(found, CHAIN, atol=0.13)


def test_missing_and_wild_readings():
    rng, log = np.random.default_rng(1), readings("toa", WALK)
    log[np.arange(0, 600, 7), rng.integers(3, size=86)] += 8
    log[:, 5][rng.random(600) < 0.4] = np.nan
    fit = ju.calibrate("toa", SENSORS, WALK, log)
    assert "robust" in fit.method
    assert fit.notes == ("86 readings (2.6 %) are wild, and are left out of the fit.",)
    np.testing.assert_allclose(fit.offset, OFFSETS, atol=0.02)
    assert np.median(np.linalg.norm(fit.locate(log) - WALK, axis=1)[::7]) < 0.12
    assert np.isnan(fit.locate([1, 2, *[np.nan] * 4])).all()


def test_a_few_points_do_as_well_as_a_walk():
    points = np.tile(WALK[::75], (60, 1))
    fit = ju.calibrate("toa", SENSORS, points, readings("toa", points, slope=1.02))
    walked = ju.calibrate("toa", SENSORS, WALK, readings("toa", WALK, slope=1.02))
    later = readings("toa", WALK, slope=1.02, seed=5)
    assert rms(fit.locate(later), WALK) < 1.05 * rms(walked.locate(later), WALK)
    assert "held-out points" in repr(fit)


@pytest.mark.parametrize("kind", ["toa", "tdoa"])
def test_faults_of_the_installation_are_named(kind):
    def note(log, positions=WALK):
        return " ".join(ju.calibrate(kind, SENSORS, positions, log).notes)

    moved = SENSORS + np.outer(np.arange(6) == 4, [0.8, -0.3])
    assert note(readings(kind, WALK)[:, [0, 4, 2, 3, 1, 5]]).startswith("Sensors 1 and 4 seem")
    assert "sensor 4 seems to be wrong: its readings fit (9." in note(
        readings(kind, WALK, sensors=moved)
    )
    assert note(readings(kind, WALK, 0.1 + 0.3 * (np.arange(6) == 2))).startswith("Sensor 2 is")
    assert "covers too little" in note(readings(kind, WALK / 8 + 5), WALK / 8 + 5)
    assert "too few readings from 5" in note(readings(kind, WALK) * [1, 1, 1, 1, 1, np.nan])


@pytest.fixture(scope="module")
def plain():
    return ju.calibrate("toa", SENSORS, WALK, readings("toa", WALK))


@settings(max_examples=10)
@given(st.floats(-15, 35), st.floats(-10, 22), st.integers(0, 5))
def test_a_fix_is_that_of_scipy_also_beyond_the_site(plain, x, y, lost):
    log, heard = readings("toa", np.array([[x, y]]), seed=lost)[0], np.arange(6) != lost
    found = optimize.least_squares(
        lambda at: (np.linalg.norm(SENSORS - at, axis=1) + plain.offset - log)[heard], [x, y]
    )
    # Just beyond the site a fix stays at its edge, by less than a few deviations.
    room = 1e-3 if 1 < x < 19 and 1 < y < 11 else 0.6
    np.testing.assert_allclose(plain.locate(np.where(heard, log, np.nan))[0], found.x, atol=room)


def test_a_known_height_and_map_coordinates():
    shift, heights = np.array([5e5, 6e6, 0]), 1 + 0.5 * np.sin(np.arange(600))
    sensors, positions = np.c_[SENSORS, [3] * 6] + shift, np.c_[WALK, heights] + shift
    log = readings("toa", positions, sensors=sensors)
    fit = ju.calibrate("toa", sensors, positions, log, known="z")
    fixes = fit.locate(log, z=heights)
    np.testing.assert_allclose(fixes[:, 2], heights, atol=1e-12)
    assert rms(fixes, positions) < 0.1
    with pytest.raises(ValueError, match="give z"):
        fit.locate(log)


def test_simulate_takes_growth():
    options = {"growth": 1, "reference_range": 5}
    trial = ju.simulate(ju.TDOA(sigma=0.01), SENSORS[:5], [4, 3], trials=3000, **options)
    bound = ju.evaluate(ju.TDOA(sigma=0.01), SENSORS[:5], [4, 3], **options).rms[0] ** 2
    assert abs(trial.mse - bound) < 4 * trial.mse_standard_error < 0.15 * bound


@pytest.mark.parametrize(
    ("cause", "kind", "positions", "log"),
    [
        ("unknown model", "general", WALK, readings("toa", WALK)),
        ("too few readings", "toa", WALK[:9], readings("toa", WALK[:9])),
        ("too few readings", "toa", WALK, np.full((600, 6), np.nan)),
        ("a column for each sensor", "toa", WALK, readings("toa", WALK)[:, :5]),
        ("positions must have shape", "toa", WALK[1:], readings("toa", WALK)),
        ("do not follow the ranges", "toa", WALK, readings("rss", WALK)),
    ],
)
def test_bad_input(cause, kind, positions, log):
    with pytest.raises(ValueError, match=cause):
        ju.calibrate(kind, SENSORS, positions, log)
