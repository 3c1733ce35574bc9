"""Who hears whom, against Shapely and against `evaluate` on just the sensors in view."""

import numpy as np
import pytest
import shapely
from hypothesis import example, given
from hypothesis import strategies as st

import jax_utmost as ju
from tests import oracles

WALL = ju.Prism([[5, -1], [5, 2.9]])
RING = np.array([[0, 0, 2], [10, 0, 3], [10, 8, 0], [0, 8, 3], [4, 9, 0], [1, -3, 0], [7, 7, 4.0]])
TARGET = np.array([3, 1, 1.0])  # the wall hides sensor 1, and sensor 2 is over 9.5 m away
HEARD = [0, 3, 4, 5, 6]


def touches(prism, heights, a, b):
    """Cut the path to the prism's heights, and ask Shapely about the rest."""
    low, high = np.sort((np.array(heights) - a[2]) / (b[2] - a[2]))
    ends = a + np.clip([[low], [high]], 0, 1) * (b - a)
    return low <= 1 and high >= 0 and prism.intersects(shapely.LineString(ends[:, :2]))


@given(st.integers(0, 10**6))
@example(527)
def test_sensors_in_view(seed):
    rng = np.random.default_rng(seed)
    sensors, targets = rng.uniform(0, [20, 20, 4], (6, 3)), rng.uniform(0, [20, 20, 4], (30, 3))
    shapes, obstacles = [], []
    for corners in (2, 2, 3, 5, 8):
        angles = (np.arange(corners) + rng.uniform(0, 0.9, corners)) * 2 * np.pi / corners
        star = rng.uniform(1, 4, (corners, 1)) * np.c_[np.cos(angles), np.sin(angles)]
        points, heights = star + rng.uniform(0, 20, 2), np.sort(rng.uniform(-1, 5, 2))
        shapes.append(((shapely.Polygon if corners > 2 else shapely.LineString)(points), heights))
        obstacles.append(ju.Prism(points, heights))
    # A sensor on a wall hears past it, which the oracle does not know.
    edges = [shape.boundary if shape.area else shape for shape, _ in shapes]
    sensors = sensors[shapely.union_all(edges).distance(shapely.points(sensors[:, :2])) > 0.02]
    expected = [
        sum(
            np.linalg.norm(sensor - target) <= 15
            and not any(touches(*each, sensor, target) for each in shapes)
            for sensor in sensors
        )
        for target in targets
    ]
    found = ju.evaluate(ju.TOA(sigma=1), sensors, targets, obstacles=obstacles, max_range=15)
    assert found.in_view.tolist() == expected


@pytest.mark.parametrize("kinds", ["toa", "tdoa", "rss", "aoa", "tdoa aoa", "toa rss"])
@pytest.mark.parametrize("correlated", [False, True])
def test_a_target_has_the_covariance_of_what_it_hears(kinds, correlated):
    cov = oracles.covariance(1, 7) if correlated else np.diag(np.arange(1.0, 8))
    models = [oracles.model_for(kind, cov) for kind in kinds.split()]
    found = ju.evaluate(models, RING, TARGET, obstacles=[WALL], max_range=9.5)
    own = cov[np.ix_(HEARD, HEARD)]
    F = sum(oracles.fisher(kind, own, RING[HEARD], TARGET) for kind in kinds.split())
    assert found.in_view == 5
    np.testing.assert_allclose(found.crlb.reshape(3, 3), np.linalg.inv(F), rtol=1e-5)


def test_the_reference_of_tdoa_need_not_be_in_view():
    cov, K = oracles.covariance(2, 7), oracles.differences(7, 1)
    model = ju.TDOA(pair_cov=K @ cov @ K.T, reference=1)
    found = ju.evaluate(model, RING, TARGET, obstacles=[WALL], max_range=9.5)
    F = oracles.fisher("tdoa", cov[np.ix_(HEARD, HEARD)], RING[HEARD], TARGET)
    np.testing.assert_allclose(found.crlb.reshape(3, 3), np.linalg.inv(F), rtol=1e-5)


def test_obstacles_multiply_the_noise():
    thin = [ju.Obstacle(WALL, noise=2), ju.Obstacle(ju.Prism([[6, -1], [6, 2]]), noise=3)]
    found = ju.evaluate(ju.TOA(sigma=0.1), RING, TARGET, obstacles=thin)
    plain = ju.evaluate(ju.TOA(sigma=[0.1, 0.6, *[0.1] * 5]), RING, TARGET)
    np.testing.assert_allclose(found.crlb, plain.crlb, rtol=1e-6)


def test_unserved_targets_are_counted():
    targets = [TARGET, [50, 50, 1], [3, 5, 1]]
    found = ju.evaluate(
        ju.TOA(sigma=0.1), RING, targets, obstacles=[WALL], max_range=9.5, min_in_view=6
    )
    assert found.served.tolist() == [False, False, True]
    assert np.isinf(found.values()[:2]).all()
    assert found.share_within(1) == pytest.approx(1 / 3)
    assert found.share_within(0.01) == 0
    assert "served" in str(found)


@pytest.mark.parametrize("model", [ju.TOA(sigma=0.01), ju.TDOA(1e-4 * oracles.covariance(3, 7))])
def test_simulation_meets_the_bound_of_what_is_heard(model):
    site = {"obstacles": [WALL], "max_range": 9.5}
    found = ju.simulate(model, RING, TARGET, trials=3000, **site)
    assert found.mse == pytest.approx(ju.evaluate(model, RING, TARGET, **site).values(), rel=0.1)


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("points", lambda: ju.Prism([[0, 0]])),
        ("plain polygon", lambda: ju.Prism([[0, 0], [1, 1], [1, 0], [0, 1]])),
        ("heights", lambda: ju.Prism([[0, 0], [1, 1]], (2, 1))),
        ("noise", lambda: ju.Obstacle(WALL, noise=0)),
        ("max_range", lambda: ju.evaluate(ju.TOA(sigma=1), RING, TARGET, max_range=-1)),
        ("hears", lambda: ju.simulate(ju.TOA(sigma=1), RING, TARGET, max_range=1)),
    ],
)
def test_bad_input(cause, call):
    with pytest.raises(ValueError, match=cause):
        call()
