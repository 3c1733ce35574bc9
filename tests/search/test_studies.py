"""Counts, information matrices, further criteria, points by scenario, and forward mode."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jax_utmost as ju
from benchmarks import own_study_cases as cases

DECAY = ju.Custom(lambda time, u: u[0] * jnp.exp(-u[1] * time), sigma=1)
TIMES = ju.Interval(0, 10, 2)


def best_d(rate):
    """The times are 0 and 1 / rate."""
    return 2 + 2 * np.log(rate)


@pytest.fixture(autouse=True)
def _as_users_write():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


MARKS = {cases.filtered: pytest.mark.slow, cases.two_tanks: pytest.mark.slowest}


@pytest.mark.parametrize(
    "case", [pytest.param(each, marks=MARKS.get(each, ())) for each in cases.BEST]
)
def test_the_five_problems(case):
    best = ju.optimize(**case(), starts=8)
    assert best.value == pytest.approx(cases.BEST[case], rel=2e-6)
    assert best.status == ju.Status.CONVERGED


@pytest.mark.slow
def test_an_adjoint_that_cannot_work_names_the_one_that_does():
    with pytest.raises(ValueError, match=r"adjoint=diffrax.ForwardMode\(\)"):
        ju.optimize(**cases.two_tanks("BacksolveAdjoint"))


def test_a_while_loop_in_the_readings_and_the_constraints():
    def root(y):
        return jax.lax.while_loop(
            lambda x: abs(x**2 - y).max() > 1e-13, lambda x: (x + y / x) / 2, y + 1
        )

    model = ju.Custom(lambda time, u: root(u[0] ** 2 * jnp.exp(-2 * u[1] * time)), sigma=1)
    best = ju.optimize(model, TIMES, [[1, 0.5]], "D", constraints=lambda t: root(t + 1) - 2**0.5)
    assert best.value == pytest.approx(1, abs=1e-5)  # the times are 0 and 1


@pytest.mark.parametrize(
    ("model", "design", "message"),
    [
        ({"noise": "bernoulli"}, ju.Interval(-4, 5.01, 2), r"\(line\) gives a probability outside"),
        ({"noise": "poisson"}, ju.Subset(np.linspace(-5.01, 4, 900), 2), "gives a negative mean"),
    ],
)
def test_a_mean_that_leaves_its_range_anywhere_is_refused(model, design, message):
    def line(dose, u):
        return u[0] + u[1] * dose

    with pytest.raises(ValueError, match=message):
        ju.optimize(ju.Custom(line, **model), design, [[0.5, 0.1]], "D", starts=2)


def test_the_rounding_of_a_probability_is_not_exploited():
    """The information is t² at every phase, also where the fringe is dark."""
    model = ju.Custom(lambda t, u: (1 + jnp.cos(u * t)) / 2, noise="bernoulli")
    assert ju.optimize(model, ju.Interval(0, 3.1416), [1]).value >= 3.1416**-2 * (1 - 1e-9)


@pytest.mark.parametrize("size", [3, 12])
def test_a_singular_information_matrix_with_a_nuisance(size):
    rows = np.random.default_rng(size).normal(size=(size - 1, size)) * np.logspace(-4, 4, size)
    model = ju.Custom(information=lambda F, _: F, interest=lambda u: rows[:2] @ u)
    np.testing.assert_allclose(ju.crlb(model, rows.T @ rows, np.ones(size)), np.eye(2), atol=1e-8)
    for bad in (rows.T @ rows * (1 + np.eye(size, k=1)), rows.T @ rows - np.diag(rows[0] ** 2) * 9):
        with pytest.raises(ValueError, match="information gives a matrix that is not symmetric"):
            ju.crlb(model, bad, np.ones(size))


@pytest.mark.parametrize(
    ("criterion", "value"),
    [
        (lambda B: jnp.log(B[0, 0] * B[1, 1] - B[0, 1] ** 2) - best_d(0.5), 0),
        (lambda B: -1e-20 / (B[0, 0] * B[1, 1] - B[0, 1] ** 2), -1e-20 * np.exp(-best_d(0.5))),
    ],
)
def test_a_criterion_of_any_sign_and_scale(criterion, value):
    best = ju.optimize(DECAY, TIMES, [[1, 0.5]], criterion)
    np.testing.assert_allclose(np.sort(best.design), [0, 2], atol=1e-4)
    assert best.value == pytest.approx(value, rel=1e-8, abs=0 if value else 1e-8)
    assert (best.status, best.criterion) == (ju.Status.CONVERGED, "custom")
    assert best.values.min() == pytest.approx(best.value, rel=1e-5, abs=0 if value else 1e-5)


@pytest.mark.parametrize(("criterion", "count"), [("A", 10), ("D", 400)])
def test_the_tail_is_the_mean_of_the_worst_share_by_weight(criterion, count):
    rates, weights = np.geomspace(0.1, 3, count), 1 + np.arange(count) % 3

    def value(time):
        variances = np.repeat(np.exp(2 * rates * time) / time**2, weights)
        values = np.sort(np.repeat(variances if criterion == "A" else np.log(variances), 10))
        return values[-3 * len(variances) :].mean()

    model = ju.Custom(lambda time, rate: jnp.exp(-rate * time), sigma=1)
    given = {"weights": weights, "tail": 0.3, "starts": 4}
    best = ju.optimize(model, ju.Interval(0.01, 10), rates, criterion, **given)
    least = optimize.minimize_scalar(value, bounds=(0.01, 10), options={"xatol": 1e-10}).fun
    assert best.value == pytest.approx(least, rel=1e-6)
    assert "worst 30 %" in repr(best)


def test_shares_for_the_worst_of_many_predictions_meet_the_equivalence_theorem():
    problem = cases.worst_prediction() | {"design": ju.Shares(np.linspace(-1, 1, 11))}
    best = pickle.loads(pickle.dumps(ju.optimize(**problem)))
    assert best.value == pytest.approx(3, rel=1e-5)
    assert best.lower_bound <= 3 + 1e-9
    assert best.crlb.shape == (1, 1001, 1001)
    assert best.crlb[0, 0, 0] == pytest.approx(best.sigma[0, 0] ** 2)


def test_points_that_depend_on_the_scenario():
    rates = np.array([0.25, np.nan, 1])
    for points in (lambda s: [[1, s]], lambda s: np.array([[1, float(s)]])):
        with pytest.warns(ju.ScenarioWarning, match="scenario 1"):
            best = ju.optimize(DECAY, TIMES, points, "D", scenarios=rates, starts=8)
        np.testing.assert_allclose(best.value, best_d(rates), rtol=1e-7)


@pytest.mark.parametrize("design", [TIMES, ju.Subset(np.linspace(0, 10, 41), 2)])
def test_weights_that_depend_on_the_scenario(design):
    """The last point is singular, and does no harm while it does not count."""
    weights, points = np.array([[2, 0, 0], [0, 1, 0], [1, -1, 0]]), [[1, 0.25], [1, 0.5], [0, 1]]
    with pytest.warns(ju.ScenarioWarning, match="scenario 2: weights"):
        best = ju.optimize(DECAY, design, points, "D", weights=lambda s: s, scenarios=weights)
    np.testing.assert_allclose(best.value, [best_d(0.25), best_d(0.5), np.nan], rtol=1e-7)


def test_a_prior_that_depends_on_the_scenario():
    model = ju.Custom(lambda gain, u: gain * u, sigma=1, prior_sigma=lambda s: s)
    with pytest.warns(ju.ScenarioWarning, match="scenario 2: prior_sigma"):
        best = ju.optimize(model, ju.Interval(0, 2), [0], scenarios=[0.5, 1, -1], starts=2)
    np.testing.assert_allclose(best.value, [1 / 8, 1 / 5, np.nan])
    with pytest.raises(ValueError, match="must take a scenario"):
        ju.optimize(model, ju.Interval(0, 2), [0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ju.Custom(jnp.add, noise="poisson", sigma=1), "leave out sigma"),
        (lambda: ju.Custom(jnp.add, information=jnp.add), "give one"),
        (lambda: ju.crlb(ju.Custom(information=jnp.add), [1, 2], [1, 2]), r"matrix \(2, 2\)"),
        (lambda: ju.optimize(DECAY, TIMES, [[1, 1]], tail=10), "a share"),
        (lambda: ju.optimize(DECAY, TIMES, [[1, 1]], tail=0.1, over="worst"), "leave out over"),
        (lambda: ju.optimize(DECAY, TIMES, [[1, 1]], lambda B: B[0]), "one number"),
        (lambda: ju.optimize(DECAY, TIMES, lambda s: [[1, 1]]), "scenarios must be given"),
        (lambda: ju.optimize(**cases.worst_prediction() | {"criterion": "E"}), "use 'A' or 'G'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
