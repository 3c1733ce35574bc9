"""Each derivative that is written out for speed, against autodiff of its definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_utmost as ju
from jax_utmost.models.aoa import across, pull_on_angles
from jax_utmost.models.criteria import CRITERIA
from tests import oracles

FINDER = ju.AOA(sigma=1, elevation_sigma=1)
MODELS = [ju.TOA(sigma=1), ju.TDOA(sigma=1), ju.RSS(sigma=1), ju.AOA(sigma=1)]


@pytest.fixture(autouse=True)
def _in_float64():
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize(
    ("model", "dim"),
    [(model, dim) for model in MODELS for dim in (2, 3)] + [(x, 3) for x in FINDER.parts(3)],
)
def test_rows_are_the_derivative_of_the_measure(model, dim):
    paths = 3 * np.random.default_rng(0).normal(size=(dim, 5))
    measured, ranges = model.measure(paths), np.linalg.norm(paths, axis=0)

    def misfit(move):
        return jnp.stack(model.misfit(measured, paths + move[:, None]))

    # A bearing's misfit is smooth at zero, but autodiff cannot see through its length there.
    slopes = jax.jit(jax.jacfwd(misfit))(jnp.full(dim, 1e-9))
    rows = np.stack(model.rows(paths / ranges)) / (ranges if model.decays_with_range else 1)
    assert len(rows) == model.channels(dim)
    np.testing.assert_allclose(rows.swapaxes(1, 2), slopes, atol=1e-7)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_rows_of_a_bearing_are_the_derivatives_of_its_angles(dim):
    """Its misfit is made from its rows, so the test above cannot tell their length."""
    sensors, target = oracles.directions(0, 5, dim), np.zeros(dim)
    moved = [
        np.subtract(
            *(oracles.readings("aoa", sensors + k * step, target, k * step) for k in (1, -1))
        )
        for step in 1e-6 * np.eye(dim)
    ]
    rows = np.stack(MODELS[3].rows(sensors.T))
    np.testing.assert_allclose(rows, np.swapaxes(moved, 0, 1) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("model", [*MODELS, *FINDER.parts(3)])
def test_the_misfit_undoes_a_disturbance(model):
    rng = np.random.default_rng(1)
    paths, errors = rng.normal(size=(3, 1, 5)), 1e-5 * rng.normal(size=(model.channels(3), 4, 5))
    misfit = model.misfit(model.disturb(paths, list(errors)), paths)
    np.testing.assert_allclose(misfit, -errors, atol=1e-8)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_pull_on_the_angles_of_a_bearing(dim):
    rng = np.random.default_rng(2)
    angles, forces = rng.uniform(-1, 1, (dim - 1, 4)), rng.normal(size=(dim - 1, dim, 4))

    def work(angles):
        (cos, *flat), (sin, *height) = jnp.cos(angles), jnp.sin(angles)
        vectors = across(cos, sin, *flat, *height) if flat else [jnp.stack([-sin, cos])]
        return jnp.vdot(jnp.stack(vectors), forces)

    found = pull_on_angles(np.stack([np.cos(angles), np.sin(angles)]), list(forces))
    np.testing.assert_allclose(found, jax.jit(jax.grad(work))(angles), atol=1e-12)


@pytest.mark.parametrize("name", "ADE")
@pytest.mark.parametrize("dim", [2, 3])
def test_the_forms_of_a_criterion_agree(name, dim):
    rule, information = CRITERIA[name], oracles.covariance(3, dim)
    C, determinant = np.linalg.inv(information), np.linalg.det(information)
    size = rule.size(oracles.of_information(name, np.linalg.eigvalsh(information)), dim)
    adjugate = [list(row) for row in jnp.asarray(C * determinant)]
    found = rule.size_from_adjugate(adjugate, np.trace(C) * determinant, 1 / determinant)
    assert found == pytest.approx(size, rel=1e-7)
    (lower,), (slope,) = rule.tangent(C[None])
    assert 0.7 * size < lower <= size * (1 + 1e-12)
    # A size is proportional to the CRLB, so the gradient of its logarithm has a product of one.
    assert np.vdot(slope, C) == pytest.approx(1)
