"""Each documented limit of `optimize` runs."""

import jax.numpy as jnp
import numpy as np
import pytest

import jax_utmost as ju
from tests import oracles

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("criterion", "count"), [pytest.param("D", 500, marks=pytest.mark.slowest), ("E", 70)]
)
def test_the_most_unknowns(criterion, count):
    """All but one are of interest."""
    rows = RNG.normal(size=(count + 50, count))
    model = ju.Custom(lambda gain, u: gain * (rows @ u), sigma=1, interest=lambda u: u[1:])
    best = ju.optimize(model, ju.Interval(0.9, 1), np.zeros((1, count)), criterion, starts=1)
    variances = np.linalg.eigvalsh(np.linalg.inv(rows.T @ rows)[1:, 1:])
    assert best.value == pytest.approx(oracles.of_information(criterion, 1 / variances))


def test_the_most_variables_readings_and_constraints():
    rows, caps = RNG.normal(size=(5, 2000)), np.linspace(1.1, 1.5, 5)[:, None]
    model = ju.Custom(lambda gains, u: gains * rows * u, sigma=1)
    best = ju.optimize(
        model, ju.Interval(0, 1, 2000), [0], constraints=lambda x: x - caps, starts=1
    )
    assert best.value == pytest.approx(1 / (rows**2).sum(), rel=1e-6)


def test_the_most_points():
    points = RNG.uniform(1, 2, 100_000)
    best = ju.optimize(
        ju.Custom(lambda t, u: t * u**2, sigma=1), ju.Interval(1, 2), points, starts=1
    )
    assert best.value == pytest.approx(np.mean((4 * points) ** -2))


def test_the_most_candidates_beside_a_variable():
    gains = RNG.normal(size=100_000)
    model = ju.Custom(lambda design, u: design["gains"] * design["power"] * u, sigma=1)
    design = {"gains": ju.Subset(gains, 2), "power": ju.Interval(0.5, 1)}
    best = ju.optimize(model, design, [0], starts=1)
    assert best.value == pytest.approx(1 / np.sort(gains**2)[-2:].sum())


def test_the_largest_covariance_that_is_a_function():
    lags = abs(np.subtract.outer(range(128), range(128)))
    model = ju.Custom(lambda _, u: u * jnp.ones(128), cov=lambda fading, _: jnp.exp(-fading * lags))
    best = ju.optimize(model, ju.Interval(0.1, 0.5), [0], starts=1)
    assert best.value == pytest.approx(1 / np.linalg.inv(np.exp(-0.5 * lags)).sum())


def test_the_most_numbers_of_interest():
    places = np.linspace(-1, 1, 10_000)
    model = ju.Custom(
        lambda x, u: u[0] + u[1] * x, sigma=1, interest=lambda u: u[0] + u[1] * places
    )
    best = ju.optimize(model, ju.Interval(-1, 1, 2), [[0, 0]], "A", starts=2)
    assert best.value == pytest.approx((1 + places**2).sum() / 2)
    assert "converged" in repr(best)
    assert not isinstance(vars(best)["crlb"], np.ndarray), "it would take 800 MB"
