"""A log that is wrong is refused with its cause, and one that is only unusual is fitted."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jax_utmost as ju
from jax_utmost.calibration.belief import believed
from jax_utmost.calibration.survey import Survey
from tests.calibration.logs import OFFSETS, SENSORS, bearings, readings, walk

WALK, RNG = walk(300), np.random.default_rng(3)
TOA, TDOA, RSS = readings("toa", WALK), readings("tdoa", WALK), readings("rss", WALK, 3, 2)
AOA, STILL = bearings(WALK), np.tile([7.0, 4.0], (60, 1))
FAR = np.linalg.norm(WALK[:, None] - SENSORS, axis=2) > 15


def judged(kind, log, positions=WALK, sensors=SENSORS):
    return believed(Survey.of(kind, sensors, positions, log, None))


WRONG = {
    "millimetres": ("--unit mm", "toa", 1000 * TOA),
    "centimetres": ("--unit cm", "tdoa", 100 * TDOA),
    "kilometres": ("--unit km", "toa", TOA / 1000),
    "microseconds of sound": ("--unit us --speed air", "toa", TOA / 343e-6),
    "millimetres at one point": ("--unit mm", "toa", 1000 * readings("toa", STILL), STILL),
    "degrees": ("--unit deg", "aoa", np.degrees(AOA)),
    "no minus sign": ("minus sign .* --negate", "rss", -RSS),
    "differences the other way": ("sign is wrong", "tdoa", -TDOA),
    "strengths as ranges": ("--model rss", "toa", RSS),
    "ranges as strengths": ("--model toa", "rss", TOA),
    "differences as ranges": ("--model tdoa", "toa", TOA - TOA[:, :1] + 30),
    "x for y": ("x and y seem to be swapped", "toa", TOA, WALK[:, ::-1]),
    "truth in millimetres": ("true positions seem to be in mm", "toa", TOA, 1000 * WALK),
    "sensors in centimetres": ("--sensors-unit cm", "toa", TOA, WALK, 100 * SENSORS),
    "the site in feet": ("ft", "toa", TOA, WALK / 0.3048, SENSORS / 0.3048),
    "no heights": (
        "lack heights",
        "toa",
        readings("toa", np.c_[WALK, [0] * 300], 0.05, sensors=np.c_[SENSORS, [3] * 6]),
    ),
    "another order": ("swapped: 1 has those of 0", "toa", np.roll(TOA, 1, axis=1)),
    "another clock": ("do not follow", "toa", np.roll(TOA, 8, axis=0)),
    "random ranges": ("do not follow", "toa", RNG.uniform(1, 20, TOA.shape)),
    "random arrivals": ("do not follow", "tdoa", RNG.uniform(1, 20, TOA.shape)),
    "random strengths": ("do not follow", "rss", RNG.uniform(-90, -40, TOA.shape)),
    "random bearings": ("do not follow", "aoa", RNG.uniform(-3, 3, TOA.shape)),
    "one bearing": ("do not follow", "aoa", RNG.normal(1, 0.01, TOA.shape)),
    "one value": ("do not follow", "toa", np.full(TOA.shape, 5.0)),
    "a clock for a range": ("do not follow", "toa", np.arange(1800.0).reshape(TOA.shape)),
    "lost digits": ("first arrival", "tdoa", TDOA + 5e17),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_log_is_refused_with_its_cause(name):
    cause, *arguments = WRONG[name]
    with pytest.raises(ValueError, match=cause):
        judged(*arguments)


UNUSUAL = {
    "round trips": ("round trip", "toa", 2 * TOA),
    "feet": ("--unit ft", "toa", TOA / 0.3048),
    "an antenna's delay": ("larger than the site", "toa", TOA + 154),
    "one sensor in millimetres": ("sensor 2 do not follow", "toa", TOA * [1, 1, 1000, 1, 1, 1]),
    "a compass": ("clockwise", "aoa", np.pi / 2 - AOA),
    "clocks of their own": ("", "tdoa", np.where(FAR, np.nan, TDOA + 1e5 * OFFSETS)),
    "one point": ("", "toa", readings("toa", STILL), STILL),
    "clocks at one point": ("", "tdoa", readings("tdoa", STILL) + 1e3 * OFFSETS, STILL),
    "whole decibels": ("", "rss", readings("rss", WALK, 7, 1.2).round()),
    "much noise": ("", "toa", readings("toa", WALK, 3)),
    "a reference of zero": ("", "tdoa", TDOA - TDOA[:, :1]),
    "the first arrival as zero": ("", "tdoa", TDOA - TDOA.min(axis=1, keepdims=True)),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_an_unusual_log_is_believed(name):
    note, *arguments = UNUSUAL[name]
    notes = " ".join(judged(*arguments)[2])
    assert note in notes if note else not notes


@pytest.mark.parametrize(
    ("kind", "log", "value"),
    [
        ("toa", TOA, 100),
        ("toa", TOA, 0),
        ("toa", TOA, 9.999),
        ("tdoa", TDOA - TDOA[:, :1], -1),
        ("tdoa", TDOA, 0),
        ("rss", RSS.round(), -200),
        ("rss", RSS.round(), 100),
        ("aoa", AOA, 0),
    ],
)
def test_a_constant_that_means_not_heard_is_left_out_and_counted(kind, log, value):
    survey, _, notes = judged(kind, np.where(FAR, value, log))
    np.testing.assert_array_equal(np.isnan(survey.readings), FAR)
    assert notes[0].startswith(f"{FAR.sum()} readings are exactly {value}")


@settings(max_examples=25)
@given(st.sampled_from(["toa", "tdoa", "rss", "aoa"]), st.integers(0, 999), st.integers(3, 60))
def test_a_sound_log_is_believed_at_any_few_points(kind, seed, points):
    places = np.random.default_rng(seed).uniform(1, [19, 11], (points, 2)).repeat(10, axis=0)
    noise = (4, 2) if kind == "rss" else (0.2, 1)
    log = bearings(places) if kind == "aoa" else readings(kind, places, *noise, seed=seed)
    assert not np.isnan(judged(kind, log.round(2), places)[0].readings).any()


def test_a_placeholder_is_left_out_of_later_fixes_too():
    log = np.where(FAR, 100, TOA)
    fit = ju.calibrate("toa", SENSORS, WALK, log)
    np.testing.assert_allclose(fit.offset, OFFSETS, atol=0.03)
    np.testing.assert_array_equal(fit.locate(log), fit.locate(np.where(FAR, np.nan, TOA)))


def test_a_few_wild_fixes_are_reported_and_do_not_set_the_scale():
    truth = WALK.copy()
    truth[::60] += 500
    fit = ju.calibrate("toa", SENSORS, truth, TOA)
    assert fit.wild_fixes == 5
    assert "5 of 300 held-out fixes are wild" in " ".join(fit.notes)
    assert fit.sigma == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("clockwise", [False, True])
def test_bearings_give_offsets_and_an_error_that_comes_true(clockwise):
    def log(seed):
        found = bearings(WALK, seed)
        return ((np.pi / 2 - found) if clockwise else found) % (2 * np.pi)

    fit = ju.calibrate("aoa", SENSORS, WALK, log(0))
    assert fit.clockwise == clockwise
    np.testing.assert_allclose(fit.offset, OFFSETS / (-5 if clockwise else 5), atol=0.004)
    real = np.mean(np.sum((fit.locate(log(1)) - WALK) ** 2, axis=1))
    assert np.mean(ju.evaluate(fit.model, SENSORS, WALK).rms ** 2) == pytest.approx(real, rel=0.25)


def test_far_sensors_do_not_coarsen_the_search_of_simulate():
    sensors = np.r_[SENSORS[:3], [[9, 12], [4000, -3000]]]
    trial = ju.simulate(ju.TDOA(sigma=0.01), sensors, [4, 3], trials=3000)
    assert trial.mse == pytest.approx(np.trace(trial.crlb), rel=0.1)
