"""Limits on direction, hybrids, priors, known axes and unknown power, through `solve`."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jax_utmost as ju
from benchmarks.limits import arguments_of, outside
from tests import oracles

COV, RANGES = oracles.covariance(3, 6), np.linspace(10, 60, 6)
PRIOR, ABOVE = oracles.covariance(4, 3), (0.1, 1.0)
FIXED = {0: [0, 0, 1], 3: [1, 2, 0]}
CASES = [
    (case, criterion)
    for case in oracles.cases("limits")
    for criterion in {"above": "AE", "sector": "AE", "two": "ADE"}.get(
        case["name"].split("_")[0], "A"
    )
]


def information(case, H):
    """From the table of the models' W, with nothing of the package."""
    F = np.linalg.inv(case["prior"]) if "prior" in case else 0
    for model in case["models"]:
        kind, ranges = model["kind"], np.array(case.get("ranges", 1)) * np.ones(len(H))
        cov = np.array(model["cov"]) if "cov" in model else np.eye(len(H)) * model["sigma"] ** 2
        if kind == "aoa":
            level = oracles.unit(np.cross([0, 0, 1], H))
            W = oracles.weights(kind, cov, ranges)
            F = F + sum(V.T @ W @ V for V in (level, np.cross(H, level)))
            continue
        W = oracles.weights(kind if model.get("known_power", True) else "tdoa", cov)
        gains = 10 * model.get("path_loss", 2) / np.log(10) / ranges if kind == "rss" else 1
        F = F + (H.T * gains) @ W @ (H.T * gains).T
    return F[:2, :2] if case.get("known") else F


@pytest.mark.parametrize(
    ("case", "criterion"), CASES, ids=[f"{case['name']}-{name}" for case, name in CASES]
)
def test_stored_cases(case, criterion):
    design, best = (
        ju.solve(criterion=criterion, **arguments_of(case)),
        case[criterion]["best_known"],
    )
    F = information(case, design.directions)
    expected = oracles.of_information(criterion, np.linalg.eigvalsh(F))
    assert design.value == pytest.approx(expected, rel=1e-7, abs=1e-9)
    assert oracles.excess(criterion, design.value, best, len(F)) < 1e-4
    assert oracles.excess(criterion, design.lower_bound, best, len(F)) <= 2e-8
    assert design.status == ju.Status.CONVERGED
    assert not outside(design)


def test_a_block_proves_most_problems_with_two_fixed_sensors():
    gaps = []
    for case, criterion in CASES:
        if "fixed" in case:
            arguments = arguments_of(case) | {"criterion": criterion}
            design = ju.solve(**arguments)
            checked = ju.check_bound(
                **arguments, witness=design.witness, block=design.witness_block
            )
            assert abs(oracles.excess(criterion, checked, design.lower_bound)) < 1e-6
            gaps.append(design.gap)
    assert np.mean(np.array(gaps) <= 1e-6) > 0.5
    assert np.mean(np.array(gaps) <= 0.01) > 0.7


@pytest.mark.parametrize("extra", [{"fixed": FIXED}, {"prior": PRIOR}], ids=["fixed", "prior"])
def test_check_bound_seeks_a_block_that_is_not_given(extra):
    design = ju.solve(ju.TOA(COV), **extra)
    sought = ju.check_bound(ju.TOA(COV), design.witness, **extra)
    assert design.lower_bound * (1 - 1e-4) < sought <= design.value * (1 + 1e-12)
    with pytest.raises(ValueError, match="block must be positive definite"):
        ju.check_bound(ju.TOA(COV), design.witness, **extra, block=-np.eye(3))


@given(st.integers(0, 10**6), st.sampled_from("ADE"))
def test_any_witness_with_a_block_is_below_any_placement(seed, criterion):
    H, y = oracles.directions(seed, 6, 3), np.random.default_rng(seed).uniform(0.1, 1, 6)
    F = H.T @ np.linalg.inv(COV) @ H + np.linalg.inv(PRIOR)
    extra = {"fixed": {1: H[1], 4: H[4]}, "prior": PRIOR, "block": oracles.covariance(seed, 3)}
    for known, side in ((None, 3), ("z", 2)):
        value = oracles.of_information(criterion, np.linalg.eigvalsh(F[:side, :side]))
        assert ju.check_bound(ju.TOA(COV), y, criterion, known=known, **extra) <= value


def test_sensors_that_want_to_go_higher_stand_on_the_edge():
    """Six equal ones in a ring at elevation e give (3 cos², 3 cos², 6 sin²)."""
    top = np.array([[0.2], [0.4], [0.6]])
    design = ju.solve(ju.TOA(sigma=1), count=6, elevation=(0.1, top))
    for row, (cos, sin) in enumerate(zip(np.cos(top[:, 0]), np.sin(top[:, 0]), strict=True)):
        expected = oracles.of_information("A", [3 * cos**2, 3 * cos**2, 6 * sin**2])
        assert design.value[row] == pytest.approx(expected, rel=1e-7)
    np.testing.assert_allclose(design.elevations, top * np.ones(6), atol=1e-6)
    assert design.proved.all()


def test_an_arc_may_pass_through_pi_and_turns_with_its_limits():
    low, high = np.array([[0.0], [2.5], [2.5]]), np.array([[1.5], [4.0], [4.0 - 2 * np.pi]])
    design = ju.solve(ju.TDOA(COV), azimuth=(low, high), elevation=ABOVE)
    np.testing.assert_allclose(design.value, design.value[0], rtol=1e-6)
    assert ((design.azimuths - low) % (2 * np.pi) <= 1.5).all()


def test_an_answer_does_not_depend_on_its_batch():
    covs = oracles.covariance(0, 6, 40)
    many, one = (ju.solve(ju.TOA(each), elevation=ABOVE) for each in (covs, covs[37]))
    np.testing.assert_array_equal(many.directions[37], one.directions)


def test_no_layout_within_the_limits_is_below_the_bound():
    rng = np.random.default_rng(0)
    low, first = rng.uniform(0, 0.5, (60, 6)), rng.uniform(0, 0.3, (60, 6))
    limits = {
        "elevation": (low, low + 1),
        "azimuth": (first, first + rng.uniform(0.2, 0.6, (60, 6))),
    }
    rho = np.linspace(0, 0.1, 60)[:, None, None]
    model = ju.TOA(rho + (1 - rho) * np.eye(6))
    poor, good = (ju.solve(model, **limits, **more) for more in ({"starts": 1}, {"seed": 1}))
    assert (poor.lower_bound <= good.value).all()
    assert np.median(good.gap) < np.median(1 - ju.solve(model).lower_bound / good.value) / 2


def test_one_sensor_with_a_prior_looks_along_its_widest_axis():
    turn = oracles.rotation(0)
    prior = turn @ np.diag([9.0, 4, 1]) @ turn.T
    design = ju.solve(ju.TOA(sigma=[1, 1e8]), prior=prior)
    assert design.value == pytest.approx(1 / (1 / 9 + 1) + 5)
    assert abs(design.directions[0] @ turn[:, 0]) == pytest.approx(1)
    assert design.lower_bound <= design.value


def test_a_hybrid_of_ranges_is_one_model_with_the_sum_of_their_information():
    models = [ju.TDOA(COV), ju.RSS(sigma=0.5, known_power=False), ju.TOA(sigma=3)]
    gains = 20 / np.log(10) / RANGES
    W = oracles.weights("tdoa", 0.25 * np.eye(6)) * np.outer(gains, gains)
    W = W + oracles.weights("tdoa", COV) + np.eye(6) / 9
    hybrid, plain = ju.solve(models, ranges=RANGES), ju.solve(ju.TOA(np.linalg.inv(W)))
    assert hybrid.value == pytest.approx(plain.value, rel=1e-7)
    assert ju.check_bound(models, hybrid.witness, ranges=RANGES) == pytest.approx(
        plain.lower_bound, rel=1e-3
    )


def test_independent_ranges_with_bearings_are_proved_and_agree_with_evaluate():
    sigma = np.exp(np.random.default_rng(0).normal(size=(2, 20, 6)))
    design = ju.solve(
        [ju.TOA(sigma=sigma[0]), ju.AOA(sigma=sigma[1])], ranges=1, elevation=(-1.57, 1.57)
    )
    assert design.proved.all()
    models = [ju.TOA(sigma=sigma[0, 5]), ju.AOA(sigma=sigma[1, 5])]
    np.testing.assert_allclose(
        ju.evaluate(models, design.positions()[5], [0, 0, 0]).crlb[0], design.crlb[5], atol=1e-10
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"elevation": (5, 60)}, "if those are degrees"),
        ({"elevation": (1, 0.5)}, "leaves no direction"),
        ({"elevation": (0, 0)}, r"unobservable.*\[0.0, 0.0, 1.0\]"),
        ({"elevation": 0.5}, r"must be \(low, high\)"),
        ({"elevation": ABOVE, "dim": 2}, "no meaning in 2-D"),
        ({"elevation": ABOVE, "fixed": FIXED}, "fixed sensor 0 has an elevation of 90°"),
        ({"azimuth": (np.zeros(5), 1)}, "disagree on the number of sensors"),
        ({"prior": np.eye(2)}, "prior must be a covariance"),
        ({"prior": np.diag([1, -1, 1])}, "axis 1 has -1"),
        ({"known": "xyz"}, "nothing is left"),
        ({"prior": PRIOR, "method": "paper", "rho": 1}, "does not hold for"),
    ],
)
def test_bad_input_names_its_cause(arguments, words):
    with pytest.raises(ValueError, match=words):
        ju.solve(ju.TOA(COV), **arguments)


def test_bad_limits_spoil_only_their_scenario():
    low, high = np.array([[0.1, 1, 0, np.nan], [1, 0.5, 0, 1]])[..., None]
    with pytest.warns(ju.ScenarioWarning, match="3 of 4"):
        design = ju.solve(ju.TOA(COV), elevation=(low, high))
    assert design.value[0] == ju.solve(ju.TOA(COV), elevation=ABOVE).value
    for row, words in enumerate(["no direction", "unobservable", "NaN"], 1):
        assert words in design.causes[row,]


def test_a_start_outside_the_limits_is_moved_in_and_its_path_stays_there():
    init = oracles.directions(0, 6, 3)
    design = ju.solve(ju.TOA(COV), elevation=ABOVE, init=init, starts=1, history=True)
    heights = np.arcsin(design.history.directions[..., 2])
    assert ((heights > 0.1 - 1e-12) & (heights < 1 + 1e-12)).all()
    assert design.history.value[-1] == pytest.approx(design.value)
    assert "limits" in ju.plot.placement(design).get_legend_handles_labels()[1]


def test_the_gradient_in_the_limits_and_the_prior_equals_finite_differences():
    def value(function, x):
        return function(ju.TOA(COV), elevation=(x[0], x[1]), prior=x[2] * PRIOR)

    x = np.array([0.1, 0.4, 1.0])
    with jax.enable_x64(True):
        gradient = jax.grad(lambda x: value(ju.optimal_value, x))(x)
    steps = [x + sign * 1e-4 * np.eye(3) for sign in (1, -1)]
    up, down = (value(ju.solve, [s[:, :1], s[:, 1:2], s[:, 2:, None]]).value for s in steps)
    np.testing.assert_allclose(gradient, (up - down) / 2e-4, rtol=1e-3, atol=1e-5)
