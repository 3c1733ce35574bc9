"""`place` behind walls. Most tests share one small floor, and so one compilation."""

import contextvars
import itertools
import threading

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import jax_utmost as ju
from jax_utmost.placement.clock import stop_request
from tests import oracles

TOA, FLOOR = ju.TOA(sigma=0.1), ju.Box([0, 0], [12, 6])
WALL = ju.Prism([[6, 0], [6, 4.5]])
TARGETS = ju.Box([0.5, 0.5], [11.5, 5.5]).grid(step=1)
SITE = {"obstacles": [WALL], "max_range": 9, "min_in_view": 3}


def placed(**options):
    return ju.place(TOA, [FLOOR], TARGETS, **{"effort": 0.1} | SITE | options)


def test_a_known_building():
    case = next(each for each in oracles.cases("buildings") if each["name"] == "office")
    site = {key: case[key] for key in ("max_range", "min_in_view", "known")}
    site["obstacles"] = [ju.Prism(**each) for each in case["obstacles"]]
    model, mounts = oracles.model_of(case), [ju.Prism(**each) for each in case["mounts"]]
    theirs = ju.evaluate(model, case["sensors"], case["targets"], **site)
    assert theirs.values().mean() == pytest.approx(case["best_known"], rel=1e-4)
    layout = ju.place(model, mounts, case["targets"], count=case["count"], effort=0.3, **site)
    assert layout.served == 1
    assert layout.lower_bound < layout.value < 1.02 * case["best_known"]


def test_the_value_is_that_of_evaluate_and_outlasts_a_shifted_wall():
    layout = placed(count=6, clearance=0.2)
    assert layout.served == 1
    again = ju.evaluate(TOA, layout.sensors, TARGETS, **SITE)
    assert layout.value == pytest.approx(again.values().mean())
    longer = SITE | {"obstacles": [ju.Prism([[6.1, 0], [6.1, 4.65]])]}
    assert ju.evaluate(TOA, layout.sensors, TARGETS, **longer).served.all()


def test_constraints_hold():
    strip, banned = ju.Prism([[0, 6], [12, 6]]), ju.Box([0, 0], [3, 3])
    options = {"installed": [[1, 1]], "tied": {2: 1}, "min_spacing": 2.5, "keep_out": [banned]}
    layout = ju.place(TOA, [FLOOR, strip], TARGETS, count=7, effort=0.1, **options, **SITE)
    assert layout.sensors[0].tolist() == [1, 1]
    assert (layout.mount[0], layout.mount[2], layout.sensors[2, 1]) == (-1, 1, 6)
    assert pdist(layout.sensors).min() >= 2.5
    assert (layout.sensors[1:].max(axis=1) > 3).all()


def test_a_spare_covers_any_loss():
    layout = placed(count=8, spare=1)
    losses = [
        ju.evaluate(TOA, np.delete(layout.sensors, lost, axis=0), TARGETS, **SITE).values()
        for lost in range(8)
    ]
    assert layout.served == 1
    assert layout.value == pytest.approx(np.max(losses, axis=0).mean())


def test_fewest_for_a_share_of_the_floor():
    layout = placed(accuracy=0.11, coverage=0.9)
    assert layout.accuracy.share_within(0.11) >= 0.9
    assert layout.error_by_count[len(layout.sensors) - 1] > 0.11


def test_a_share_is_no_harder_to_serve_than_all():
    plan = ju.read_plan(oracles.DATA / "open_office.dxf", layers="WALLS")
    targets = ju.Box([0.4, 0.4], [23.6, 13.6]).grid(step=1)
    site = {"obstacles": plan.obstacles, "max_range": 20, "min_in_view": 3, "effort": 0.1}
    every, share = (
        ju.place(TOA, [plan.outline()], targets, count=10, coverage=each, **site)
        for each in (1, 0.95)
    )
    assert every.served == 1
    assert share.error <= np.quantile(every.accuracy.rms, 0.95)


def test_too_few_sensors_leave_targets_unserved_and_say_so():
    layout = placed(count=3, max_range=4)
    assert 0 < layout.served < 1
    assert layout.value == np.inf
    assert "not served" in str(layout)


@pytest.mark.parametrize(
    ("model", "criterion", "over"),
    [(TOA, "A", "mean"), (ju.TDOA(sigma=0.1), "D", "mean"), (ju.TDOA(sigma=0.1), "E", "worst")],
)
def test_the_bound_is_below_every_layout_on_the_spots(model, criterion, over):
    spots = np.random.default_rng(0).uniform(-4, 16, (7, 2))
    site = {"obstacles": [ju.Obstacle(WALL, noise=3)]}
    mounts = [ju.Box(each, each) for each in spots]
    goal = {"criterion": criterion, "over": over, "effort": 0.05}
    layout = ju.place(model, mounts, TARGETS, count=4, **goal, **site)
    pool = np.mean if over == "mean" else np.max
    best = min(
        pool(ju.evaluate(model, np.array(each), TARGETS, **site).values(criterion))
        for each in itertools.combinations_with_replacement(spots, 4)
    )
    assert layout.lower_bound <= best
    assert layout.value == pytest.approx(best)
    assert 0 <= layout.gap < 0.7


def test_correlated_noise_has_no_bound():
    layout = ju.place(ju.TOA(oracles.covariance(0, 6)), [FLOOR], TARGETS, effort=0.05, **SITE)
    assert np.isnan(layout.lower_bound)
    assert layout.served == 1


def test_a_time_limit_gives_a_layout():
    layout = placed(count=6, effort=1e6, time_limit=0.5)
    assert "time limit" in layout.notes[-1]
    assert layout.sensors.shape == (6, 2)


def test_a_request_to_stop_gives_the_best_so_far(monkeypatch):
    from jax_utmost.placement.discrete.cooling import Cooling

    stop, context, draw = threading.Event(), contextvars.copy_context(), Cooling._draw
    context.run(stop_request.set, stop)
    monkeypatch.setattr(Cooling, "_draw", lambda *given: stop.set() or draw(*given))
    layout = context.run(placed, count=6, effort=1e6)
    assert "interrupted" in layout.notes[-1]
    assert layout.served > 0


def test_a_layout_without_a_mirror_is_preferred():
    room = ju.Box([0, 0, 0], [4, 3.5, 2.9])
    targets = ju.Box([0.5, 0.5, 0.57], [3.5, 3, 0.57]).grid(5)
    layout = ju.place(TOA, [*room.walls(), room.ceiling()], targets, count=4)
    assert not layout.accuracy.notes


@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("coverage", {"accuracy": 1, "coverage": 95}),
        ("spare", {"count": 6, "spare": 2}),
        ("keep-out", {"count": 6, "keep_out": [ju.Box([-1, -1], [13, 7])]}),
        ("1,?000", {"count": 1001}),
    ],
)
def test_bad_input(cause, options):
    with pytest.raises(ValueError, match=cause):
        placed(**options)
