"""`optimize` against closed forms, the proofs of `solve`, brute force and best known values."""

import itertools
from collections import OrderedDict
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest

import jax_utmost as ju
from benchmarks import custom_cases
from benchmarks.custom_cases import along, distance
from jax_utmost.analysis.environment import Environment
from jax_utmost.engine import kernels, xla
from jax_utmost.search import descender, multistart
from tests import oracles

COV, RANGES, ORIGIN = oracles.covariance(0, 5), np.linspace(10, 30, 5), np.zeros((1, 2))
NO_TRACING = mock.patch.object(kernels, "lower", side_effect=AssertionError("compiled"))


def on_a_ring(angles, target):
    return distance(10 * along(angles), target)


RING = ju.Custom(on_a_ring, sigma=lambda _, __, sigma=1.0: sigma)


@pytest.mark.parametrize("case", custom_cases.BEST, ids=lambda case: case.__name__)
def test_the_best_known_values(case):
    given = case()
    best = ju.optimize(**given)
    assert best.value == pytest.approx(custom_cases.BEST[case], rel=1e-6)
    assert (best.status, best.notes) == (ju.Status.CONVERGED, ())
    assert 8 <= best.reached <= best.starts == len(best.values)
    if "constraints" in given:
        assert given["constraints"](best.design).max() <= 0


@pytest.mark.parametrize(("name", "criterion"), [("TOA", "E"), ("TDOA", "A"), ("RSS", "D")])
def test_a_copy_of_a_built_in_model_reaches_the_proved_optimum(name, criterion):
    def readings(directions, unknowns):
        ranges = distance(RANGES[:, None] * directions, unknowns["position"])
        plain = -20 * jnp.log10(ranges) if name == "RSS" else ranges
        # Only TDOA reads the offset. For the others it is a nuisance that is not seen.
        return plain + unknowns["offset"] * (name == "TDOA")

    proved = ju.solve(getattr(ju, name)(COV), criterion, ranges=RANGES)
    model, point = ju.Custom(readings, cov=COV, interest="position"), np.zeros((1, 3))
    best = ju.optimize(model, ju.Direction(5), {"position": point, "offset": [0]}, criterion)
    assert proved.proved
    assert best.value == pytest.approx(proved.value, rel=1e-6)
    assert best.status == ju.Status.CONVERGED


def test_the_arithmetic_of_an_accelerator(monkeypatch):
    """Its reductions and its tiling, run on this device."""
    layout, hints = descender.layout, xla.with_hints
    monkeypatch.setattr(kernels, "_entries", OrderedDict())
    monkeypatch.setattr(kernels.cache, "path_for", lambda *_: None)
    monkeypatch.setattr(xla, "with_hints", lambda function, *_: hints(function, "cuda"))
    monkeypatch.setattr(descender, "layout", lambda problem, *_: layout(problem, "gpu", 4e6))
    best = ju.optimize(**custom_cases.swarm(), starts=24)
    assert best.value == pytest.approx(custom_cases.BEST[custom_cases.swarm], rel=1e-6)


def test_one_transmitter_and_its_receivers():
    def echoes(design, target):
        return on_a_ring(design["rx"], target) + distance(design["tx"], target)

    best = ju.optimize(ju.Custom(echoes, sigma=1), {"tx": [10, 0], "rx": ju.Angle(4)}, ORIGIN)
    assert best.value == pytest.approx(27 / (16 * 4))
    assert best.design["tx"].tolist() == [10, 0]


def test_a_path_for_a_built_in_model_with_correlated_noise():
    def path(turns):
        return jnp.cumsum(20 * along(jnp.cumsum(turns)), axis=0)

    model, targets = ju.AOA(COV / 1e4), np.array([[200.0, 0], [150, 80], [0, 0.5]])
    turns = ju.Interval(-0.5, 0.5, 5)
    best = ju.optimize(model, turns, targets, "E", over="worst", weights=[1, 2, 0], build=path)
    accuracy = ju.evaluate(model, best.design, targets)
    np.testing.assert_allclose(best.crlb, accuracy.crlb, rtol=1e-9)
    assert best.value == pytest.approx(accuracy.values("E")[:2].max())
    np.testing.assert_allclose(path(best.variables), best.design, atol=1e-4)
    for corner in itertools.product([-0.5, 0.5], repeat=5):
        other = ju.evaluate(model, np.asarray(path(np.array(corner))), targets[:2])
        assert best.value <= other.values("E").max() * (1 + 1e-5)


def test_a_subset_with_an_angle_and_a_budget_equals_brute_force():
    rows = np.random.default_rng(2).uniform([0, 0.5, 1], [3, 2, 4], (12, 3))  # angle, sigma, cost
    model = ju.Custom(
        lambda design, x: on_a_ring(jnp.append(design["rows"][:, 0], design["free"]), x),
        sigma=lambda design, _: jnp.append(design["rows"][:, 1], 2),
    )

    def least(chosen):
        """The free sensor stands along the weaker axis."""
        weak, strong = (
            np.linalg.svd(np.exp(1j * chosen[:, :1]).view(float) / chosen[:, 1:2])[1][::-1] ** 2
        )
        return 1 / (weak + 1 / 4) + 1 / strong

    best = ju.optimize(
        model,
        {"rows": ju.Subset(rows, 3), "free": ju.Angle()},
        ORIGIN,
        constraints=lambda design: design["rows"][:, 2].sum() - 6,
    )
    allowed = [x for x in map(np.array, itertools.combinations(rows, 3)) if x[:, 2].sum() <= 6]
    assert best.value == pytest.approx(min(map(least, allowed)))


def test_a_sensor_is_kept_off_a_source_where_the_criterion_has_no_floor():
    """Three sensors at the least range r give the information 3 / (2 r²) on each axis."""
    arguments = ju.AOA(sigma=1), ju.Interval(-100, 100, (3, 2)), ORIGIN, "D"
    options = {"constraints": lambda x, least: least - distance(x, 0), "scenarios": [0.5, 200]}
    best = ju.optimize(*arguments, **options)
    assert best.value[0] == pytest.approx(2 * np.log(2 * 0.5**2 / 3), abs=1e-4)
    assert best.status.tolist() == [ju.Status.CONVERGED, ju.Status.INFEASIBLE]
    assert "Scenario 1: No design was found that meets" in best.notes[0]


def test_a_scenario_depends_on_no_other_and_a_bad_one_spoils_only_itself():
    with pytest.warns(ju.ScenarioWarning, match="scenario 1: sigma is NaN or not positive"):
        batch = ju.optimize(RING, ju.Angle(3), ORIGIN, scenarios=[2.0, -1, 1e-9, np.nan])
    np.testing.assert_allclose(batch.value, [16 / 3, np.nan, 4e-18 / 3, np.nan])
    assert batch.status.tolist() == [0, ju.Status.INVALID_INPUT] * 2
    with NO_TRACING:
        alone = ju.optimize(RING, ju.Angle(3), ORIGIN, scenarios=[2.0])
    np.testing.assert_array_equal(alone.design[0], batch.design[0])
    assert "4 scenarios" in repr(batch)


def test_an_interest_that_cannot_be_estimated_is_named():
    def readings(angles, x):
        return on_a_ring(angles, x["position"]) + x["clock"] - 2 * x["delay"]

    model = ju.Custom(readings, sigma=1, interest=["position", "clock"])
    best = ju.optimize(model, ju.Angle(5), {"position": ORIGIN, "clock": [0], "delay": [0]})
    assert (best.value, best.status, best.reached) == (np.inf, ju.Status.SINGULAR, 0)
    assert "clock by 1, delay by 0.5." in best.notes[0]


def test_a_derivative_that_is_not_a_number_is_blamed_on_its_function():
    def shadowing(angles, _):
        return jnp.exp(-distance(along(angles)[:, None], along(angles)[None]))

    with pytest.raises(ValueError, match=r"cov \(shadowing\) has no finite derivative"):
        ju.optimize(ju.Custom(on_a_ring, cov=shadowing), ju.Angle(3), ORIGIN)


def test_kernels_are_keyed_by_what_a_function_computes():
    gain = np.ones(3)

    def value():
        model = ju.Custom(lambda angles, x: gain * on_a_ring(angles, x), sigma=1)
        return ju.optimize(model, ju.Angle(3), ORIGIN, starts=4).value

    assert value() == pytest.approx(4 / 3)
    with NO_TRACING:
        value()
    gain[:] = 2
    assert value() == pytest.approx(1 / 3)


def test_a_start_comes_first_and_the_figure_shows_each_start():
    start = np.array([0, 1, 2]) * np.pi / 3
    best = ju.optimize(RING, ju.Angle(3), ORIGIN, init=start, starts=1, scenarios=[1.0])
    np.testing.assert_allclose(best.design, [start], atol=1e-9)
    best = ju.optimize(RING, ju.Angle(3), ORIGIN, starts=20, scenarios=[1.0, 3.0])
    line = ju.plot.starts(best, mock.MagicMock(), scenario=1).plot.call_args.args[1]
    np.testing.assert_allclose(line, np.full(20, 12.0), rtol=1e-6)


@pytest.mark.parametrize("cause", ["interrupted", "time limit"])
def test_a_search_that_is_cut_short_keeps_its_best(cause):
    limit = 1e-9 if cause == "time limit" else None
    with mock.patch.object(multistart.MultiStart, "_play_changes", side_effect=KeyboardInterrupt):
        options = {"starts": 50_000} if limit else {}
        best = ju.optimize(RING, ju.Angle(3), ORIGIN, scenarios=[1.0], time_limit=limit, **options)
    assert best.value[0] == pytest.approx(4 / 3)
    assert best.starts[0] < 1000
    assert cause in best.notes[0]
    assert best.status == ju.Status.INTERRUPTED


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ju.Interval(1, 0), "low must not be above"),
        (lambda: ju.Interval([0, 0], 1, 3), "do not broadcast"),
        (lambda: ju.Subset(np.eye(3), 4), "count must be at most 3"),
        (lambda: ju.optimize(RING, ju.Angle(2001), ORIGIN), "the limit is 2,000"),
        (lambda: ju.optimize(RING, ju.Angle(3), {"a": [1, 2], "b": [1]}), "leading axis of points"),
        (lambda: ju.optimize(RING, ju.Angle(3), ORIGIN, init=[0, 1]), r"shape \(3,\)"),
        (lambda: ju.optimize(RING, ju.Angle(3), ORIGIN, constraints=lambda x: x > 0), "b - a"),
        (lambda: ju.optimize(ju.TOA(sigma=1), ju.Angle(3), ORIGIN), "give build"),
        (lambda: ju.solve(RING, count=3), "A Custom is for optimize"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_subclasses_of_one_name_share_no_kernel_and_solve_refuses_them():
    def stretched(factor):
        class Stretched(ju.TOA):
            @staticmethod
            def rows(directions):
                return [factor * directions]

        return Stretched(sigma=1)

    with pytest.raises(ValueError, match="Stretched has its own rows.*Custom"):
        ju.solve(stretched(3), count=6)
    keys = {Environment().sensing(stretched(factor), 6, 3).structure for factor in (2, 3, 3)}
    assert len(keys) == 2
