"""`Subset` and `Shares` through `optimize`, against enumeration and closed forms."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jax_utmost as ju
from benchmarks import selection_cases
from benchmarks.custom_cases import distance
from jax_utmost.search.selection import choose
from tests import oracles

RNG = np.random.default_rng(0)
ROWS, ORIGIN = RNG.normal(size=(10, 2)), np.zeros((1, 2))
LINEAR = ju.Custom(lambda rows, x: rows @ x, sigma=1)
LINE = ju.Custom(lambda x, u: jnp.polyval(u, x, unroll=3), sigma=1)


@pytest.mark.parametrize("name", ["linear_a", "range_bearing"])
def test_the_best_known_values_are_proved(name):
    case = selection_cases.CASES[name]
    best = ju.optimize(**case())
    assert best.value == pytest.approx(selection_cases.BEST[case], rel=1e-7)
    assert (best.proved, best.status, best.notes) == (True, ju.Status.CONVERGED, ())
    assert best.lower_bound <= best.value
    assert "globally optimal" in repr(best)


@pytest.mark.parametrize(
    ("criterion", "over", "interests", "linked"),
    [("D", "worst", 2, True), ("E", "mean", 7, False), ("E", "worst", 3, False)],
)
def test_every_exchange_is_scored_as_a_plain_oracle_scores_it(criterion, over, interests, linked):
    """With two readings each, a nuisance, a prior and a row to keep. Each start must end at a
    subset that no exchange improves."""
    p, size = interests + 1, 9
    slopes, points = RNG.normal(size=(size, 2, p)), RNG.normal(size=(2, p))
    cov = oracles.covariance(1, 2 * size).reshape(size, 2, size, 2) + 0.0
    cov *= 1 if linked else np.eye(size)[:, None, :, None]

    def noise(rows, _):
        own = jnp.asarray(cov)[rows["index"]][:, :, rows["index"]]
        return (own if linked else own * np.eye(5)[:, None, :, None]).reshape(10, 10)

    def value(chosen):
        R, values = cov[chosen][:, :, chosen].reshape(10, 10), []
        for x in points:
            J = (slopes[chosen] * np.exp(slopes[chosen] @ x / 4)[..., None] / 4).reshape(10, p)
            bound = np.linalg.inv(J.T @ np.linalg.solve(R, J) + np.eye(p) / 25)[1:, 1:]
            values.append(oracles.of_information(criterion, 1 / np.linalg.eigvalsh(bound)))
        return max(values) if over == "worst" else np.mean(values)

    model = ju.Custom(
        lambda rows, x: jnp.exp(rows["slopes"] @ x / 4),
        cov=noise,
        interest=lambda x: x[1:],
        prior_sigma=5,
    )
    design = ju.Subset({"slopes": slopes, "index": np.arange(size)}, 5, keep=[6])
    every = {x: value([6, *x]) for x in itertools.combinations({*range(size)} - {6}, 4)}
    best = ju.optimize(model, design, points, criterion, over=over, starts=16)
    assert best.indices[0] == 6
    assert best.design["index"].tolist() == best.indices.tolist()
    assert best.value == pytest.approx(min(every.values()))
    assert best.value == pytest.approx(every[tuple(best.indices[1:])])
    minima = [
        v for x, v in every.items() if all(v <= w for y, w in every.items() if len({*x, *y}) == 5)
    ]
    assert all(np.isclose(each, minima, rtol=1e-5).any() for each in best.values)
    assert np.isnan(best.lower_bound) if linked else best.lower_bound <= min(every.values())


def test_repeats_scenarios_and_candidates_that_are_not_valid():
    """The ends and the middle of a parabola, twice each, are best for D."""
    model = ju.Custom(LINE.readings, sigma=lambda x, _, own: own * jnp.sqrt(jnp.sign(2 - x)))
    design = {"x": ju.Subset([-1, -0.5, 0, 0.3, 1, 3], 6, repeats=True)}
    given = {"scenarios": [1.0, 2, -1, 1], "build": lambda variables: variables["x"]}
    with pytest.warns(ju.ScenarioWarning, match="scenario 2: sigma"):
        best = ju.optimize(model, design, np.zeros((1, 3)), "D", **given)
    assert best.indices["x"].tolist() == [*[[0, 0, 2, 2, 4, 4]] * 2, [-1] * 6, [0, 0, 2, 2, 4, 4]]
    np.testing.assert_allclose(best.value[:2], -np.log([32, 32 / 64]))
    assert best.proved.tolist() == [True, True, False, True]
    assert "1 of the candidates were left out in scenario 0" in best.notes[-1]
    assert best.notes[-1].endswith(": 5.")


def test_differences_to_the_first_row_get_the_general_search_and_no_bound():
    model = ju.Custom(lambda rows, x: (rows[1:] - rows[0]) @ x, sigma=1)
    best = ju.optimize(model, ju.Subset(ROWS, 4, repeats=True, keep=[3]), ORIGIN)
    every = ROWS[list(itertools.product(range(10), repeat=3))] - ROWS[3]
    information = every.mT @ every + 1e-12 * np.eye(2)
    assert best.value == pytest.approx(np.linalg.trace(np.linalg.inv(information)).min())
    np.testing.assert_array_equal(best.design, ROWS[best.indices])
    assert (np.isnan(best.lower_bound), np.isnan(best.efficiency), best.proved) == (
        True,
        True,
        False,
    )
    assert "depend on which others are chosen" in best.notes[0]


def test_a_start_a_singular_choice_and_a_bound_under_constraints():
    every = np.array(list(itertools.combinations(range(10), 3)))
    values = np.linalg.trace(np.linalg.inv(ROWS[every].mT @ ROWS[every]))
    start = ROWS[every[values.argmin()]]
    best = ju.optimize(LINEAR, ju.Subset(ROWS, 3), ORIGIN, init=start[::-1], starts=1)
    assert (best.indices.tolist(), best.starts) == (every[values.argmin()].tolist(), 1)
    flat = ju.optimize(LINEAR, ju.Subset(ROWS * [1, 0], 3), ORIGIN)
    assert (flat.status, flat.value, flat.proved) == (ju.Status.SINGULAR, np.inf, False)
    assert "unknowns[1] by 1" in flat.notes[0]
    small = ju.optimize(LINEAR, ju.Subset(ROWS, 3), ORIGIN, constraints=lambda x: abs(x) - 1.3)
    assert small.value == pytest.approx(values[(abs(ROWS[every]) <= 1.3).all(axis=(1, 2))].min())
    assert 0.8 * values.min() < small.lower_bound <= values.min() < small.value


def test_a_pool_of_many_candidates_and_a_search_that_is_cut_short(monkeypatch):
    monkeypatch.setattr(choose, "SETTINGS", choose.Settings(pool=20))
    rows = np.vstack(
        [np.random.default_rng(1).uniform(-0.7, 0.7, (37, 2)), 2 * np.eye(2), [[0, 3]]]
    )
    best = ju.optimize(LINEAR, ju.Subset(rows, 3), ORIGIN)
    assert (best.indices.tolist(), best.proved) == ([37, 38, 39], True)
    cut = ju.optimize(LINEAR, ju.Subset(rows, 3), ORIGIN, time_limit=1e-9)
    assert (cut.status, "time limit" in cut.notes[0]) == (ju.Status.INTERRUPTED, True)
    assert cut.lower_bound <= best.value <= cut.value + 1e-12


@pytest.mark.parametrize(
    ("criterion", "middle", "value"),
    [("A", 1 / 2, 8), ("D", 1 / 3, np.log(27 / 4)), ("E", 3 / 5, 5)],
)
def test_the_classical_shares_for_a_parabola(criterion, middle, value):
    best = ju.optimize(LINE, ju.Shares(np.linspace(-1, 1, 401)), np.zeros((1, 3)), criterion)
    assert best.value == pytest.approx(value, rel=1e-6)
    assert (best.proved, best.indices, best.design.shape) == (True, None, (401,))
    expected = np.array([1 - middle, 2 * middle, 1 - middle]) / 2
    np.testing.assert_allclose(
        [best.shares[k : k + 133].sum() for k in (0, 134, 268)], expected, atol=1e-3
    )
    assert best.shares.sum() == pytest.approx(1)


def test_shares_for_one_coefficient_may_leave_the_others_unseen():
    model = ju.Custom(lambda d, u: LINE.readings(d["x"], u), sigma=1, interest=lambda u: u[1])
    best = ju.optimize(model, {"x": ju.Shares(np.linspace(-1, 1, 5))}, np.zeros((1, 3)))
    np.testing.assert_allclose(best.shares["x"], [0.5, 0, 0, 0, 0.5], atol=1e-6)
    assert (best.value, best.proved) == (pytest.approx(1), True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ju.Subset({"a": np.ones(3), "b": np.ones(4)}, 2), "all have as many rows"),
        (lambda: ju.Subset(np.broadcast_to(0.0, (10**9, 3)), 2), "1 to 100,000 rows"),
        (lambda: ju.Subset(ROWS, 2, keep=[10]), "an index of keep must be at most 9"),
        (lambda: ju.Subset(ROWS, 2, keep=[1, 1]), "names a row twice"),
        (lambda: ju.Subset(ROWS, 2, keep=[0, 1, 2]), "keep has 3 rows"),
        (
            lambda: ju.optimize(LINEAR, ju.Subset(ROWS, 2, keep=[0]), ORIGIN, init=ROWS[1:3]),
            "hold keep",
        ),
        (
            lambda: ju.optimize(LINEAR, {"a": ju.Shares(ROWS), "b": ju.Angle()}, ORIGIN),
            "only variable",
        ),
        (
            lambda: ju.optimize(
                ju.Custom(lambda x, u: distance(x - x[:1], u), sigma=1), ju.Shares(ROWS), ORIGIN
            ),
            "Shares needs a table of independent candidates",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
