"""Logs as devices write them: counters that wrap, clocks that restart, dates, and errors."""

import datetime
from pathlib import Path

import numpy as np
import pytest

import jax_utmost as ju
from jax_utmost.calibration import belief, fitting, wild
from jax_utmost.calibration.survey import Survey

SENSORS = np.array(
    [[0, 0, 2.8], [10, 0, 2.5], [20, 0, 2.9], [20, 12, 2.4], [10, 12, 2.8], [0, 12, 2.6]]
)
TURNS = np.arange(600) / 20
WALK = np.column_stack([10 + 8 * np.sin(TURNS), 6 + 4.5 * np.sin(1.7 * TURNS + 1), 1.2 + 0 * TURNS])
RANGES = np.linalg.norm(WALK[:, None] - SENSORS, axis=2)
TICK = 15.65e-12 * 299_792_458
OPTIONS = "--sensors anchors.csv --known z --json"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def write(cells, walk=WALK):
    rows = (",".join(map(str, [f"A{k}", *each])) for k, each in enumerate(SENSORS))
    Path("anchors.csv").write_text("\n".join(["name,x,y,z", *rows]))
    rows = (",".join(map(str, [*place, *own])) for place, own in zip(walk, cells, strict=True))
    Path("log.csv").write_text("\n".join(["x,y,z,A0,A1,A2,A3,A4,A5", *rows]))


def believed(kind, readings, walk=WALK):
    return belief.believed(Survey.of(kind, SENSORS, walk, readings, "z"))


@pytest.mark.parametrize(("bits", "runs"), [(40, 1), (32, 3)])
def test_a_counter_that_wraps_gives_the_error_of_one_that_does_not(cli, rng, bits, runs):
    metres = RANGES + rng.normal(0, 0.1, RANGES.shape)
    offsets = rng.integers(2**bits, size=(runs, 6)).repeat(600 // runs, axis=0)
    ticks = (
        np.round(metres / TICK).astype(int) + offsets + 15_974_400_123 * np.arange(600)[:, None]
    ) % 2**bits
    missed = rng.random(ticks.shape) < 0.05
    write(np.where(missed, "", ticks.astype(str)))
    found = cli(f"calibrate log.csv --model tdoa --unit 15.65ps --speed light {OPTIONS}")
    assert found["period"] == pytest.approx(2**bits * TICK, rel=1e-12)
    assert found["run_starts"] == list(range(0, 600, 600 // runs))
    plain = ju.calibrate("tdoa", SENSORS, WALK, np.where(missed, np.nan, metres), known="z")
    assert found["error"] == pytest.approx(plain.error, rel=0.03)
    assert f"2^{bits}" in found["notes"][0]

    # In Python the tick is not known, and new readings are located all the same.
    fit = ju.calibrate("tdoa", SENSORS, WALK, ticks * TICK, known="z")
    assert np.linalg.norm(fit.locate(ticks[-100:] * TICK) - WALK[-100:], axis=1).mean() < 0.13


def test_ticks_without_their_unit_get_it_as_advice(cli, rng):
    write(np.round((RANGES + rng.normal(0, 0.1, RANGES.shape)) / TICK))
    assert "--unit 15.65ps --speed light" in cli(f"calibrate log.csv --model tdoa {OPTIONS}", 2)


@pytest.mark.parametrize(("kind", "sensors"), [("tdoa", 6), ("toa", 6), ("toa", 1), ("rss", 6)])
def test_offsets_that_jump_are_found_and_fitted(rng, kind, sensors):
    size = 20 if kind == "rss" else 1
    offsets = size * rng.uniform(1, 2, (3, 6)) * [[1], [-1], [0]] * (np.arange(6) < sensors)
    exact = -50 - 20 * np.log10(RANGES) if kind == "rss" else RANGES
    readings = exact + size * rng.normal(0, 0.1, RANGES.shape) + offsets.repeat([150, 251, 199], 0)
    _, runs, notes = believed(kind, readings)
    assert runs.starts.tolist() == [0, 150, 401]
    misses = runs.shifts - offsets
    np.testing.assert_allclose(
        misses - misses.mean(1, keepdims=True) * (kind == "tdoa"), 0, atol=0.04 * size
    )
    assert "rounds 151, 402" in notes[0]


def test_a_wall_and_surveyed_points_are_no_restarts(rng):
    noise = rng.normal(0, 0.05, RANGES.shape)
    _, runs, notes = believed("toa", RANGES + noise + 0.8 * (WALK[:, :1] > 12) * [1, 1, 0, 0, 1, 1])
    assert (runs.starts.tolist(), notes) == ([0], [])
    points, biases = WALK[::60].repeat(60, 0), rng.normal(0, 0.5, (10, 6)).repeat(60, 0)
    _, runs, notes = believed("toa", RANGES[::60].repeat(60, 0) + noise + biases, points)
    assert runs.starts.tolist() == [0]
    assert not any("starts again" in each for each in notes)


def test_a_step_that_is_no_larger_than_the_errors_wander_is_no_restart(rng):
    wander = 0.2 * np.sin(np.arange(600)[:, None] / 25 + np.arange(6)) + 0.4 * (TURNS[:, None] > 15)
    _, runs, _ = believed("toa", RANGES + wander + rng.normal(0, 0.01, RANGES.shape))
    assert runs.starts.tolist() == [0]


def test_a_jump_that_the_place_could_explain_is_named_and_not_fitted(rng):
    line = np.linspace([1, 2, 1.2], [19, 9, 1.2], 200)
    readings = np.linalg.norm(line[:, None] - SENSORS, axis=2) + rng.normal(0, 0.05, (200, 6))
    readings[120:, 2] += 0.9
    _, runs, notes = believed("toa", readings, line)
    assert runs.starts.tolist() == [0]
    assert "of 2 jump by up to 0.9" in notes[0]
    assert "at round 121, and the cause was not found" in notes[0]


def test_clocks_that_drift_are_named(rng):
    drift = np.outer(np.arange(600), rng.normal(0, 2, 6))
    with pytest.raises(ValueError, match="drift steadily"):
        believed("tdoa", RANGES + drift + rng.normal(0, 0.1, RANGES.shape))


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S.{}Z", "%Y%m%dT%H%M%S.{}+0000"])
def test_arrivals_as_dates_keep_all_their_digits(cli, rng, form):
    """A float of seconds since 1970 is good to 70 m of light."""
    metres = RANGES + rng.normal(0, 0.1, RANGES.shape)
    first = datetime.datetime(2026, 5, 4, 23, 55)
    seconds = ((first + datetime.timedelta(seconds=k)).strftime(form) for k in range(600))
    write(
        [
            [x.format(f"{round(each / 0.299792458e-3):012}") for each in own]
            for x, own in zip(seconds, metres, strict=True)
        ]
    )
    found = cli(f"calibrate log.csv --model tdoa --speed light {OPTIONS}")
    assert found["error"] == pytest.approx(
        ju.calibrate("tdoa", SENSORS, WALK, metres, known="z").error, rel=0.01
    )


@pytest.mark.parametrize("kind", ["toa", "tdoa"])
def test_errors_of_range_are_not_taken_for_ranges(rng, kind):
    still, noise = np.tile([7, 5, 1.2], (600, 1)), rng.normal(0, 0.1, RANGES.shape)
    with pytest.raises(ValueError, match="errors of range"):
        believed(kind, noise + 0.3, still)
    assert believed(kind, np.linalg.norm(still[:, None] - SENSORS, axis=2) + noise + 0.3, still)


def test_errors_in_centimetres_that_grow_with_the_range(rng):
    with pytest.raises(ValueError, match="errors of range"):
        believed("toa", 0.6 * (RANGES - 11) + rng.normal(0, 4, RANGES.shape))


@pytest.mark.parametrize(
    ("pattern", "words"),
    [
        ("sensor", "come from sensor 3"),
        ("time", "lie between rounds"),
        ("slip", "off by the same 7"),
        ("late", "too long"),
        ("none", "cause was not found"),
    ],
)
def test_many_wild_readings_get_a_cause_or_an_admission(rng, pattern, words):
    chance = {"sensor": 0.3 * (np.arange(6) == 3), "time": 0.4 * (abs(TURNS - 9) < 2)[:, None]}
    sizes = 7 if pattern == "slip" else rng.uniform(2, 9, RANGES.shape)
    signs = 1 if pattern == "late" else rng.choice([-1, 1], RANGES.shape)
    errors = signs * sizes * (rng.random(RANGES.shape) < chance.get(pattern, 0.08))
    survey = Survey.of(
        "toa", SENSORS, WALK, RANGES + errors + rng.normal(0, 0.1, RANGES.shape), "z"
    )
    (note,) = wild.notes_on(survey, fitting.fitted(survey, fitting.Terms(), 10))
    assert words in note
