"""Calls of `optimize` that are easy to get wrong. Scenarios let many cases share one kernel."""

import itertools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jax_utmost as ju
from benchmarks.custom_cases import along, distance
from jax_utmost.search import descender, multistart, request
from jax_utmost.search.penalty import Penalty
from tests import oracles

ORIGIN = np.zeros((1, 2))
FADING = ju.Custom(distance, sigma=lambda sensors, x: 0.1 + distance(sensors, x) ** 2 / 20)
BEARINGS = ju.Custom(lambda angles, x: along(angles) @ x, sigma=lambda _, __, scenario: scenario)


def in_a_ring(sensors, radii):
    squares = (sensors**2).sum(1)
    return jnp.stack([radii[0] ** 2 - squares, squares - radii[1] ** 2])


def ringed(side, radii, **options):
    box = ju.Interval(-side, side, (4, 2))
    return ju.optimize(FADING, box, ORIGIN, constraints=in_a_ring, scenarios=[radii], **options)


@pytest.mark.parametrize("starts", [None, 8])
@pytest.mark.parametrize("side", [5, 3e3, 3e6])
def test_a_generous_box_changes_nothing(side, starts):
    """Four sensors at 3 m have a deviation of 0.55 m, which is also the least rms error."""
    best = ringed(side, [3, 1e9], starts=starts)
    assert best.value == pytest.approx(0.55**2, rel=1e-6)
    assert best.status == ju.Status.CONVERGED
    assert (best.design**2).sum(-1).min() >= 9


@pytest.mark.parametrize("side", [5, 3e3])
def test_an_equation_is_met_and_a_narrow_miss_is_not(side):
    best = ringed(side, [3, 3])
    assert best.value == pytest.approx(0.55**2, rel=1e-6)
    assert best.status == ju.Status.CONVERGED
    assert "leave no room" in best.notes[0]
    assert ringed(side, [3, 2.9999]).status == ju.Status.INFEASIBLE


def test_the_multipliers_take_the_step_of_the_textbook():
    """It is max(0, multiplier + rho * value), with rho the strength over the scale squared."""
    values, no = np.array([[0.5], [-0.1], [-3]]), jnp.zeros(1, bool)
    held = Penalty.at(jnp.zeros((1, 1)), 3)
    held = held._replace(values=values, multipliers=held.scales, scales=2 * held.scales)
    later = held.for_next_stage(jnp.array([8.0]), no, no)
    np.testing.assert_allclose(later.multipliers[:, 0], [2, 0.8, 0], rtol=1e-6)


def test_a_budget_holds_beside_a_very_dear_candidate():
    rows = np.c_[np.random.default_rng(0).normal(size=(12, 2)), np.full(12, 3.0)]
    rows[:4, :2] *= 4
    rows[:4, 2], rows[-1, 2] = 5, 1e9
    model, budgets = ju.Custom(lambda chosen, x: chosen[:, :2] @ x, sigma=1), [10, 11, 13 - 1e-9, 8]

    def overspent(chosen, budget):
        return chosen[:, 2].sum() - budget

    best = ju.optimize(model, ju.Subset(rows, 3), ORIGIN, constraints=overspent, scenarios=budgets)
    every = np.array(list(itertools.combinations(rows, 3)))
    values = np.linalg.trace(np.linalg.inv(every[..., :2].mT @ every[..., :2]))
    least = [values[every[..., 2].sum(1) <= budget].min() for budget in budgets[:3]]
    np.testing.assert_allclose(best.value[:3], least)
    assert best.status.tolist() == [0, 0, 0, ju.Status.INFEASIBLE]


def test_a_saddle_is_left():
    """Two sensors on each axis are best. This start has three on one, where the slope is zero."""
    start = [0, 0, 0, np.pi / 2]
    best = ju.optimize(BEARINGS, ju.Angle(4), ORIGIN, init=start, starts=1, scenarios=[1.0])
    np.testing.assert_allclose([best.value[0], best.values[0, 0], best.starts[0]], 1, rtol=1e-8)


@pytest.mark.parametrize("starts", [None, 2])
@pytest.mark.parametrize("prior", [None, 1e4])
def test_a_fast_decay_is_found_in_a_long_window(starts, prior):
    """The best times are 0 and 1 / rate. A prior turns a singular start into a flat one."""
    model = ju.Custom(lambda t, u: u[0] * jnp.exp(-u[1] * t), sigma=1, prior_sigma=prior)
    best = ju.optimize(model, ju.Interval(0, 86_400, 2), [[1, 5.0]], "D", starts=starts)
    assert best.value == pytest.approx(2 * np.log(5 * np.e), abs=1e-4)
    assert best.status == ju.Status.CONVERGED


def test_every_scenario_is_begun_first_and_one_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(request, "KEPT_VALUES", 2 * 2048)  # blocks of two scenarios
    rounds = multistart.MultiStart._rounds

    def stops_in_the_second_block(search, going):
        if search.scenarios[0]:
            raise KeyboardInterrupt
        rounds(search, going)

    with mock.patch.object(multistart.MultiStart, "_rounds", stops_in_the_second_block):
        best = ju.optimize(BEARINGS, ju.Angle(4), ORIGIN, scenarios=np.arange(1.0, 7))
    assert best.status.tolist() == [0, 0, *[ju.Status.INTERRUPTED] * 4]
    assert best.starts[2:].tolist() == [64, 64, 16, 16]
    np.testing.assert_allclose(best.value, np.arange(1, 7) ** 2, rtol=1e-6)


def test_long_runs_are_made_in_slices_which_change_nothing(monkeypatch):
    whole = ringed(30, [3, 1e9], starts=20)
    monkeypatch.setattr(descender, "SIZES", descender.Sizes(long=0, seconds=1e-3, least=0))
    sliced = ringed(30, [3, 1e9], starts=20)
    np.testing.assert_allclose(sliced.values, whole.values, rtol=1e-6)
    cut = ringed(30, [3, 1e9], starts=20, time_limit=1e-9)
    assert cut.status == ju.Status.INTERRUPTED
    assert cut.value > 2 * whole.value


def test_a_scenario_in_the_place_of_a_default_and_a_point_without_its_axis_are_named():
    def readings(angles, x, gain=1.0):
        return gain * (along(angles) @ x)

    best = ju.optimize(ju.Custom(readings, sigma=1), ju.Angle(4), ORIGIN, scenarios=[2.0], starts=2)
    assert best.value == pytest.approx(1 / 4)
    assert "the default of 'gain' in readings" in best.notes[0]
    assert not ju.optimize(BEARINGS, ju.Angle(4), ORIGIN, scenarios=[2.0]).notes
    best = ju.optimize(ju.Custom(distance, sigma=1), ju.Interval(-5, 5, (4, 2)), [1.0, 2], starts=2)
    assert "read as 2 points" in best.notes[0]
    with pytest.raises(ValueError, match=r"for one point, put \[ \] around it"):
        ju.optimize(BEARINGS, ju.Angle(4), [0.0, 0], scenarios=[1.0])


def test_a_bound_that_rests_on_rounding_gets_a_note():
    model = ju.Custom(
        lambda t, u: u["size"] * jnp.cos(t / 300) + jnp.polyval(u["clock"], t, unroll=3),
        sigma=1,
        interest="size",
    )
    point = {"size": [1], "clock": np.zeros((1, 3))}
    best = ju.optimize(model, ju.Interval(1.7e9, 1.7e9 + 600, 6), point, starts=2)
    assert any("rests on rounding" in note for note in best.notes)


def test_a_mesh_does_no_harm():
    with jax.set_mesh(jax.make_mesh((1,), ("x",))):
        assert ringed(5, [3, 9], starts=8).value == pytest.approx(0.55**2, rel=1e-6)
        assert ju.crlb(FADING, 3 * np.eye(2), ORIGIN[0])[0, 0] == pytest.approx(0.55**2)


def _waves(times, u, drawn):
    phases = drawn["rates"] * times[:, None]
    return jnp.sin(phases[:, :2] + u["a"][None]) @ drawn["mix"] + u["b"] * jnp.cos(phases[:, 2])


def _oracle(criterion, times, points, drawn):
    """With the derivatives by hand."""
    phases, values = drawn["rates"] * times[:, None], []
    for a in points["a"]:
        J = np.c_[np.cos(phases[:, :2] + a) * drawn["mix"], np.cos(phases[:, 2])]
        J = J / (drawn["sigma"] * (1 + times))[:, None]
        bound = np.linalg.inv(J.T @ J + np.diag([0, 0, 0.25]))[:2, :2]
        values.append(oracles.of_information(criterion, 1 / np.linalg.eigvalsh(bound)))
    return np.array(values)


@pytest.mark.parametrize(("criterion", "over"), [("D", "mean"), ("E", "worst")])
@given(st.integers(0, 2**32 - 1))
def test_random_models_end_at_a_local_minimum_of_a_plain_oracle(criterion, over, seed):
    rng = np.random.default_rng(seed)
    drawn = {"rates": rng.uniform(1, 6, 3), "mix": rng.uniform(0.5, 2, 2)}
    drawn |= {"sigma": 10 ** rng.uniform(-4, 4), "sum": rng.uniform(1.5, 3.5)}
    points, weights = {"a": rng.normal(size=(3, 2)), "b": np.ones(3)}, rng.dirichlet([2] * 3)
    model = ju.Custom(
        _waves, sigma=lambda t, _, own: own["sigma"] * (1 + t), interest="a", prior_sigma={"b": 2}
    )
    with jax.numpy_rank_promotion("allow"):
        best = ju.optimize(
            model,
            ju.Interval(0, 1, 4),
            points,
            criterion,
            over=over,
            weights=weights,
            constraints=lambda times, own: own["sum"] - times.sum(),
            scenarios=jax.tree.map(lambda x: np.array([x]), drawn),
            starts=8,
        )

    def value(times):
        each = _oracle(criterion, times, points, drawn)
        return each.max() if over == "worst" else each @ weights

    (times,) = best.design
    assert best.status == ju.Status.CONVERGED
    assert times.sum() >= drawn["sum"]
    assert abs(oracles.excess(criterion, best.value[0], value(times), 2)) < 1e-8
    for near in np.clip(times + 1e-3 * rng.normal(size=(30, 4)), 0, 1):
        gain = oracles.excess(criterion, best.value[0], value(near), 2)
        assert near.sum() < drawn["sum"] or gain < 1e-6
