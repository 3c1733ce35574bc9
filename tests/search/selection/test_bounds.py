"""The relaxation and branch and bound against enumeration, on small tables of every kind."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jax_utmost.models.criteria import CRITERIA
from jax_utmost.search.selection import branching
from jax_utmost.search.selection.choose import Task, limits_of
from jax_utmost.search.selection.relaxation import relax
from jax_utmost.search.selection.tangent import Tangent
from jax_utmost.search.table import InformationTable
from tests import oracles

KINDS = list(itertools.product("ADE", [False, True]))
seeds = st.integers(0, 2**32 - 1)


def drawn(seed, criterion, worst):
    """A table, its task, and a plain function for the level of any shares."""
    rng = np.random.default_rng(seed)
    points, c, p = rng.integers([1, 1, 2], [4, 3, 5])
    k, units = rng.integers(1, p + 1), 10 ** rng.uniform(-6, 6, p)
    rows = rng.normal(size=(points, 8, c, p)) * rng.lognormal(0, 0.5, (8, 1, 1))
    prior, G = (rng.normal(size=(points, x, p)) for x in (rng.integers(3), k))
    weights = rng.dirichlet(np.ones(points))
    task = Task(4, np.arange(rng.integers(2)), repeats=bool(rng.integers(2)))

    def level(shares):
        F = np.einsum("n,tnci,tncj->tij", shares, rows, rows) + prior.mT @ prior
        if np.linalg.cond(F).max() > 1e12:
            return np.inf
        bounds = np.linalg.eigvalsh(G @ np.linalg.solve(F, G.mT))
        values = [oracles.of_information(criterion, 1 / each) for each in bounds]
        value = max(values) if worst else weights @ values
        return value / k if criterion == "D" else np.log(value)

    given = (
        rows * units,
        prior * units,
        G * units,
        weights,
        CRITERIA[criterion],
        worst,
        task.members,
    )
    return InformationTable.of(*given), task, level


@pytest.mark.parametrize(("criterion", "worst"), KINDS)
@settings(max_examples=8)
@given(seeds)
def test_every_bound_is_below_the_best_subset_and_branching_reaches_it(criterion, worst, seed):
    table, task, level = drawn(seed, criterion, worst)
    limits = limits_of(table, task)
    every = [
        np.bincount(x, minlength=8) for x in itertools.combinations_with_replacement(range(8), 4)
    ]
    levels = sorted(level(x) for x in every if (limits.low <= x).all() and (x <= limits.high).all())
    for steps in (0, 2, 5):
        calls = itertools.count()
        early = relax(table, limits, lambda *_, calls=calls, steps=steps: next(calls) >= steps)
        assert early.certificate.bound <= levels[0] + 1e-9
    root = relax(table, limits, lambda value, bound: value - bound < 1e-6)
    assert root.shares.sum() == pytest.approx(4)
    assert level(root.shares) - 1e-5 <= root.certificate.bound <= levels[0] + 1e-9
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(branching, "SETTINGS", branching.Settings(listed=300))
        found = branching.branch(table, limits, root, levels[3] + 1e-3, np.inf, lambda: False)
    assert found.bound <= levels[0] + 1e-9
    assert found.bound == pytest.approx(levels[0], abs=1e-6)
    assert level(found.counts) == pytest.approx(levels[0], abs=1e-6)


@pytest.mark.parametrize(("criterion", "worst"), KINDS)
@settings(max_examples=5)
@given(seeds)
def test_the_derivatives_of_the_merit_equal_differences(criterion, worst, seed):
    table, *_ = drawn(seed, criterion, worst)
    shares = np.random.default_rng(seed).uniform(0.3, 0.7, 8)
    unit = np.exp(table.level(table.information(shares)))

    def at(shares):
        tangent = Tangent(table, table.information(shares), unit, 0.1)
        return tangent, np.append(-tangent.worth(table.rows) * tangent.mean, tangent.merit)

    tangent, (*gradient, _) = at(shares)
    changes = np.array([(at(shares + x)[1] - at(shares - x)[1]) / 2e-5 for x in 1e-5 * np.eye(8)])
    np.testing.assert_allclose(changes[:, -1], gradient, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(changes[:, :-1], tangent.hessian(table.rows), rtol=1e-4, atol=1e-7)
