"""Few sensors run on the kernels of more, and nothing shows it."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jax_utmost as ju
from jax_utmost.directions.search.starts import evenly_spread
from jax_utmost.engine import kernels
from jax_utmost.engine.tiles import room_for
from tests import oracles, shapes

COV, RANGES = oracles.covariance(5, 6), np.linspace(10, 60, 6)
PROBLEMS = {
    "toa": lambda m: {"model": ju.TOA(COV[:m, :m])},
    "tdoa": lambda m: {"model": ju.TDOA(COV[:m, :m]), "criterion": "E"},
    "pairs": lambda m: {"model": ju.TDOA(pair_cov=COV[: m - 1, : m - 1], reference=2)},
    "rss": lambda m: {"model": ju.RSS(COV[:m, :m]), "ranges": RANGES[:m], "criterion": "D"},
    "general": lambda m: {"model": ju.General(COV[:, :m], COV)},
    "limits": lambda m: {"model": ju.TOA(COV[:m, :m]), "elevation": (0.1, RANGES[:m] / 60)},
    "prior": lambda m: {"model": ju.TOA(COV[:m, :m]), "prior": oracles.covariance(0, 3)},
    "fixed": lambda m: {"model": ju.TOA(COV[:m, :m]), "fixed": {1: [0, 0, 1], -1: [1, 2, 0]}},
    "hybrid": lambda m: {"model": [ju.TDOA(COV[:m, :m]), ju.RSS(sigma=2)], "ranges": RANGES[:m]},
}


@given(st.integers(1, 2000))
def test_padding_is_slight(count):
    assert count <= room_for(count) == room_for(room_for(count)) <= max(5 * count / 4, 16)


@pytest.mark.parametrize("name", PROBLEMS)
def test_five_sensors_share_kernels_with_six_and_show_no_sixth(name):
    ju.solve(**PROBLEMS[name](6))
    problem = PROBLEMS[name](5)
    with mock.patch.object(kernels, "lower", wraps=kernels.lower) as traced:
        design = ju.solve(**problem, starts=32, certify=False)
    assert not traced.called
    design = ju.solve(**problem)
    assert (design.directions.shape, design.witness.shape) == ((5, 3), (5,))
    sensors = design.directions * RANGES[:5, None]
    information = np.linalg.inv(ju.evaluate(problem["model"], sensors, [0, 0, 0]).crlb[0])
    information += np.linalg.inv(problem["prior"]) if "prior" in problem else 0
    np.testing.assert_allclose(design.crlb @ information, np.eye(3), atol=1e-8)
    if name != "limits":
        checked = ju.check_bound(witness=design.witness, block=design.witness_block, **problem)
        assert checked == pytest.approx(design.lower_bound, rel=1e-6)


@shapes.as_released()
def test_the_least_room_holds_as_many_sensors_as_axes():
    assert ju.solve(ju.TOA(sigma=[1, 2, 3])).value == pytest.approx(1 + 4 + 9)


def test_criteria_share_all_but_the_finish():
    model = ju.TOA(oracles.covariance(0, 6, 40))
    with mock.patch.object(kernels, "_recalled", wraps=kernels._recalled) as asked:
        keys = {}
        for criterion in "ADE":
            asked.reset_mock()
            ju.solve(model, criterion)
            keys[criterion] = {call.args[0] for call in asked.call_args_list}
    assert keys["A"] == keys["D"]
    assert [key[0] for key in keys["E"] - keys["A"]] == ["finish_runs"]


def test_histories_optima_and_causes_show_no_padding():
    cov, init = oracles.covariance(0, 5), oracles.directions(0, 5, 3)
    design = ju.solve(ju.TOA(cov), init=init, starts=8, history=True, optima=True)
    W = np.linalg.inv(cov)
    values = [oracles.value("A", W, H) for H in design.history.directions]
    np.testing.assert_allclose(design.history.value, values)
    assert oracles.value("A", W, design.optima[0].directions) == pytest.approx(design.value)
    even = oracles.value("A", W, evenly_spread(3, 5).T)
    assert design.gain == pytest.approx(1 - design.value / even)
    with pytest.warns(ju.ScenarioWarning, match="sensors 3 and 4"):
        ju.solve(ju.TOA([cov, np.eye(5) + 2 * np.eye(5)[[0, 1, 2, 4, 3]] * (np.arange(5) > 2)]))


def test_place_shares_kernels_among_counts():
    yard, model = ju.Box([0, 0], [10, 6]), ju.TOA(sigma=0.1)
    ju.place(model, yard.walls(), [5, 3], count=6)
    with mock.patch.object(kernels, "lower", wraps=kernels.lower) as traced:
        layout = ju.place(model, yard.walls(), [5, 3], count=5)
    assert not traced.called
    assert layout.sensors.shape == (5, 2)
    assert layout.error == pytest.approx(0.2 / 5**0.5)
