import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jax_utmost as ju
from jax_utmost.directions.summary import verdict
from tests import oracles


def test_the_stored_problems_are_solved_and_mostly_proved():
    excesses, gaps = [], []
    for case in oracles.cases("random"):
        for criterion in "ADE":
            model, options = (
                oracles.model_of(case),
                {"dim": case["dim"], "ranges": case.get("ranges")},
            )
            design, best = ju.solve(model, criterion, **options), case[criterion]["best_known"]
            excesses.append(oracles.excess(criterion, design.value, best, case["dim"]))
            gaps.append(design.gap)
            assert oracles.excess(criterion, design.lower_bound, best, case["dim"]) < 1e-9
            assert design.gap == pytest.approx(
                -oracles.excess(criterion, design.lower_bound, design.value, case["dim"]), abs=1e-12
            )
            assert ju.check_bound(model, design.witness, criterion, **options) == pytest.approx(
                design.lower_bound, rel=1e-8
            )
    assert np.mean(np.array(excesses) < 1e-5) >= 0.99
    assert np.mean(np.array(gaps) <= 1e-6) >= 0.75
    assert np.mean(np.array(gaps) <= 1e-2) >= 0.93


def exact_value(criterion, kind, cov, H):
    """In 60 digits, from the very numbers that the solver was given."""
    with mpmath.workdps(60):
        rows = [[x / mpmath.norm(list(row)) for x in map(mpmath.mpf, row)] for row in H.tolist()]
        K = mpmath.matrix((oracles.differences(6) if kind == "tdoa" else np.eye(6)).tolist())
        J, R = K * mpmath.matrix(rows), K * mpmath.matrix(cov.tolist()) * K.T
        variances = [1 / x for x in mpmath.eigsy(J.T * R**-1 * J, eigvals_only=True)]
        return {"A": sum(variances), "D": sum(map(mpmath.log, variances)), "E": max(variances)}[
            criterion
        ]


@pytest.mark.parametrize("criterion", "ADE")
@given(
    st.integers(0, 10**6),
    st.sampled_from(["toa", "tdoa"]),
    st.integers(0, 10),
    st.sampled_from([0, 3, 6, 10]),
)
def test_no_bound_is_above_a_feasible_value(criterion, seed, kind, condition, dominance):
    rng, Q = np.random.default_rng(seed), oracles.rotation(seed, 6)
    sigma = np.where(np.arange(6) < rng.integers(1, 3), 10 ** (-dominance / 2), 1)
    cov = (Q * np.logspace(0, -condition, 6)) @ Q.T * np.outer(sigma, sigma)
    cov = (cov + cov.T) / 2
    design = ju.solve(oracles.model_for(kind, cov), criterion)
    other = ju.solve(oracles.model_for(kind, cov), criterion, starts=16, seed=1, tolerance=1e-13)
    values = [exact_value(criterion, kind, cov, each.directions) for each in (design, other)]
    assert max(design.lower_bound, other.lower_bound) <= min(values)
    assert abs(oracles.excess(criterion, design.value, float(values[0]))) < 1e-5


@given(st.integers(0, 10**6), st.sampled_from("ADE"))
def test_any_witness_gives_the_stated_formula_and_a_true_bound(seed, criterion):
    cov, y = oracles.covariance(seed, 5), np.random.default_rng(seed).uniform(0.1, 1, 5)
    mu = np.linalg.eigvalsh(np.linalg.inv(cov) / np.sqrt(np.outer(y, y)))[-3:]
    formulas = {
        "A": np.sum(mu**-0.5) ** 2 / y.sum(),
        "D": 3 * np.log(3 / y.sum()) - np.log(mu).sum(),
        "E": np.sum(1 / mu) / y.sum(),
    }
    assert ju.check_bound(ju.TOA(cov), y, criterion) == pytest.approx(formulas[criterion])
    assert formulas[criterion] <= oracles.value(
        criterion, np.linalg.inv(cov), oracles.directions(seed, 5, 3)
    )


def test_starts_are_counted_and_optima_listed():
    cov = np.array(oracles.cases("paper")[0]["cov"])
    design = ju.solve(ju.TOA(cov), "E", starts=100, optima=True)
    values = [each.value for each in design.optima]
    assert design.starts == sum(each.reached for each in design.optima) == 100
    assert len(values) > 1
    assert values == sorted(values)
    assert values[0] == pytest.approx(design.value)
    for each in design.optima:
        assert oracles.value("E", np.linalg.inv(cov), each.directions) == pytest.approx(each.value)


def test_the_search_stops_where_it_has_a_proof():
    design = ju.solve(ju.TOA(oracles.covariance(0, 6, 200)))
    assert np.median(design.starts[design.proved]) == 1
    assert design.starts[~design.proved].min() > 10


def test_a_unique_optimum_has_one_orientation_for_every_seed():
    model = oracles.model_of(oracles.cases("paper")[0])
    first, second = (ju.solve(model, seed=seed).directions for seed in (0, 1))
    np.testing.assert_allclose(first, second, atol=1e-5)
    np.testing.assert_allclose(first[0], [1, 0, 0], atol=1e-12)


def test_a_verdict_never_claims_more_than_is_proved():
    assert verdict(9e-7) == "globally optimal"
    assert verdict(0.01201) == "within 1.3 % of optimal"
    assert "no bound" in verdict(np.nan)


def test_a_long_chain_of_correlated_sensors_is_proved():
    """Its leading eigenvalues crowd, so the bound must not follow just a few of them."""
    rng, index = np.random.default_rng(0), np.arange(100)
    cov = rng.uniform(0.2, 0.85, (24, 1, 1)) ** abs(index[:, None] - index)
    ranges = rng.uniform(50, 300, (24, 100)) * np.exp(rng.uniform(-0.7, 0.7, (24, 100)))
    design = ju.solve(ju.RSS(cov), ranges=ranges)
    bounds = ju.check_bound(ju.RSS(cov), design.witness, ranges=ranges)
    assert np.sum(bounds > (1 - 1e-6) * design.value) >= 23
