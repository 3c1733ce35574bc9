from unittest import mock

import numpy as np
import pytest
from scipy import optimize
from scipy.spatial.distance import cdist, pdist

import jax_utmost as ju
from jax_utmost.engine import kernels
from tests import oracles

TOA, YARD = ju.TOA(sigma=0.1), ju.Box([0, 0], [10, 6])
GRID = ju.Box([1, 1], [9, 5]).grid([5, 3])


def assert_on_mounts(layout):
    for sensor, index in zip(layout.sensors, layout.mount, strict=True):
        assert (
            index < 0
            or ((layout.mounts[index].low <= sensor) & (sensor <= layout.mounts[index].high)).all()
        )


@pytest.mark.parametrize("site", oracles.cases("sites"), ids=lambda site: site["name"])
def test_the_stored_sites(site):
    model, mounts = oracles.model_of(site), [ju.Box(*corners) for corners in site["mounts"]]
    layout = ju.place(model, mounts, site["targets"], count=site["count"], over=site["over"])
    cov = site["sigma"] ** 2 * np.eye(site["count"])
    traces = [
        np.trace(np.linalg.inv(oracles.fisher(site["model"], cov, layout.sensors, np.array(t))))
        for t in site["targets"]
    ]
    assert layout.value == pytest.approx(
        max(traces) if site["over"] == "worst" else np.mean(traces), rel=1e-6
    )
    assert layout.value <= 1.005 * site["best_known"]
    assert_on_mounts(layout)


@pytest.mark.parametrize("criterion", "ADE")
def test_one_target_with_mounts_all_around_agrees_with_solve(criterion):
    model, room = ju.TDOA(oracles.covariance(3, 6)), ju.Box([-3, -4, -2], [3, 2, 2])
    layout = ju.place(
        model, [*room.walls(), room.ceiling(), room.floor()], [0, 0, 0], criterion=criterion
    )
    assert abs(oracles.excess(criterion, layout.value, ju.solve(model, criterion).value)) < 1e-5


def test_a_hybrid_with_every_noise_option_is_a_local_minimum_of_evaluate():
    models = [ju.TDOA(0.01 * oracles.covariance(0, 4)), ju.RSS(sigma=2), ju.AOA(sigma=0.1)]
    ceiling, targets = ju.Box([0, 0, 3], [10, 6, 3]), np.pad(GRID, ((0, 0), (0, 1)))
    weights, options = np.arange(15.0), {"known": "z", "growth": 0.5, "reference_range": 4}
    options["prior"] = np.diag([0.01, 0.3, 1])
    layout = ju.place(models, [ceiling], targets, criterion="D", weights=weights, **options)

    def value(x):
        sensors = np.pad(x.reshape(4, 2), ((0, 0), (0, 1)), constant_values=3)
        return np.average(
            ju.evaluate(models, sensors, targets, **options).values("D"), weights=weights
        )

    start = layout.sensors[:, :2].ravel()
    assert layout.value == pytest.approx(value(start))
    assert optimize.minimize(value, start, bounds=[(0, 10), (0, 6)] * 4).fun > layout.value - 1e-6


def test_installed_tied_and_distances_hold():
    layout = ju.place(
        ju.RSS(sigma=4),
        [YARD, ju.Box([0, 7], [10, 7])],
        GRID,
        count=5,
        installed=[[1.1, 1.3]],
        tied={3: 1},
        min_spacing=2.5,
        min_distance=0.8,
    )
    assert layout.sensors[0].tolist() == [1.1, 1.3]
    assert layout.mount[[0, 3]].tolist() == [-1, 1]
    assert pdist(layout.sensors).min() >= 2.5
    assert cdist(layout.sensors[1:], GRID).min() >= 0.8
    assert_on_mounts(layout)


def test_point_mounts_give_the_best_choice_of_all():
    points = np.random.default_rng(0).uniform(-2, 12, (7, 2))
    layout = ju.place(TOA, [ju.Box(each, each) for each in points], GRID, count=3)
    choices = {tuple(sorted(choice)) for choice in np.ndindex(7, 7, 7)}
    assert layout.value == pytest.approx(
        min(np.mean(ju.evaluate(TOA, points[list(c)], GRID).rms ** 2) for c in choices)
    )


def test_the_fewest_sensors_for_an_accuracy():
    # Around one point m sensors give at best 2 sigma / sqrt(m).
    layout = ju.place(TOA, YARD.walls(), [5, 3], accuracy=0.105)
    assert len(layout.sensors) == 4
    assert {3, 4} <= set(layout.error_by_count)
    for count, error in layout.error_by_count.items():
        assert error == pytest.approx(0.2 / count**0.5)
    with pytest.raises(
        ValueError, match="cannot be reached: 4 sensors give 0.1 m, and it would take about 400"
    ):
        ju.place(TOA, YARD.walls(), [5, 3], accuracy=0.01, max_count=4)


def test_counts_and_sites_share_a_kernel():
    ju.place(TOA, YARD.walls(), GRID, count=3)
    with mock.patch.object(kernels, "lower", side_effect=AssertionError("compiled")):
        layout = ju.place(ju.TOA(sigma=2), YARD.walls()[:3], GRID[7], count=7)
    assert layout.value == pytest.approx(4 * 4 / 7)


def test_before_and_after_in_map_coordinates_with_a_repeatable_seed():
    today, shift = np.array([[0, 0], [1, 0], [2, 0.0]]), np.array([583200.0, 1.6e7])
    local = ju.place(TOA, YARD.walls(), GRID, current=today)
    assert (
        local.value
        < local.before.value
        == pytest.approx(np.mean(ju.evaluate(TOA, today, GRID).rms ** 2))
    )
    np.testing.assert_array_equal(
        local.sensors, ju.place(TOA, YARD.walls(), GRID, current=today).sensors
    )
    far = ju.place(TOA, ju.Box(YARD.low + shift, YARD.high + shift).walls(), GRID + shift, count=3)
    assert far.value == pytest.approx(local.value, rel=1e-6)
    assert "before" in repr(local)


def test_many_targets_are_all_served():
    targets = ju.Box([1, 1], [9, 5]).grid([40, 20])
    layout = ju.place(TOA, YARD.walls(), targets, count=3, over="worst")
    coarse = ju.place(TOA, YARD.walls(), GRID, count=3)
    assert layout.value == pytest.approx(np.max(layout.accuracy.rms**2))
    assert layout.value < np.max(ju.evaluate(TOA, coarse.sensors, targets).rms ** 2)


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("inside out: low is above high in y", lambda: ju.Box([0, 2], [1, 1])),
        ("mixed dimensions", lambda: ju.Box([0, 0], [1, 1, 1])),
        ("mixed dimensions: mount 0", lambda: ju.place(TOA, [YARD], [1, 1, 1], count=4)),
        (
            "only give a singular layout.*\\(0, 1\\)",
            lambda: ju.place(TOA, [ju.Box([0, 3], [10, 3])], GRID, count=4),
        ),
        ("only give a singular layout", lambda: ju.place(ju.TDOA(sigma=1), [YARD], GRID, count=2)),
        (
            "touches the region.*min_distance",
            lambda: ju.place(ju.AOA(sigma=1), [YARD], GRID, count=3),
        ),
        (
            "lower them",
            lambda: ju.place(
                ju.RSS(sigma=4), [YARD], GRID, count=5, min_spacing=20, min_distance=0.5
            ),
        ),
        ("give count", lambda: ju.place(TOA, [YARD], GRID)),
        ("standoff", lambda: ju.place(TOA, [YARD], GRID, count=3, standoff=-1)),
        ("weights must be 15", lambda: ju.place(TOA, [YARD], GRID, count=3, weights=[1, 2])),
        ("unknown over", lambda: ju.place(TOA, [YARD], GRID, count=3, over="best")),
        ("mount of tied sensor", lambda: ju.place(TOA, [YARD], GRID, count=3, tied={0: 1})),
        ("at least one Box", lambda: ju.place(TOA, [], GRID, count=3)),
        ("too fine", lambda: YARD.grid(step=1e-6)),
    ],
)
def test_bad_input_says_what_to_change(cause, call):
    with pytest.raises(ValueError, match=cause):
        call()
