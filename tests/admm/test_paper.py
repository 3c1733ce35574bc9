"""The paper's method against a plain transcription of its Algorithms 1 to 3."""

import jax
import numpy as np
import pytest
from scipy import linalg, optimize

import jax_utmost as ju
from jax_utmost.admm import paper
from tests import oracles

RHO = 1.5
COV, RANGES = oracles.covariance(3, 6), np.linspace(1, 2, 6)
K = oracles.differences(6)
FORMS = {"toa": (np.eye(6), COV), "tdoa": (K, K @ COV @ K.T), "rss": (np.diag(1 / RANGES), COV)}


def singular_values(criterion, s, a):
    if criterion == "D":
        return (s + np.sqrt(s**2 + 8 * a)) / (2 * a)
    if criterion == "A":
        return np.array([np.roots([a, -each, 0, 0, -2]).real.max() for each in s])
    floor = optimize.brentq(
        lambda g: np.maximum(a * g - s, 0).sum() - 2 / g**3, 1e-6, 1e6, xtol=1e-15
    )
    return np.maximum(s / a, floor)


def transcription(kind, criterion, H, steps):
    Phi, R = FORMS[kind]
    root, largest = linalg.sqrtm(R), np.linalg.eigvalsh(R)[-1]
    X, G = Phi @ H, np.zeros((len(R), 3))
    for _ in range(steps):
        E, Y = root @ (G + RHO * Phi @ H), np.linalg.solve(root, X)
        for _ in range(paper.MM_STEPS):
            U, s, Vt = np.linalg.svd(
                E - RHO * (R - largest * np.eye(len(R))) @ Y, full_matrices=False
            )
            Y = U * singular_values(criterion, s, RHO * largest) @ Vt
        X = root @ Y
        C = G - RHO * X
        if kind == "tdoa":
            M = K.T @ K - np.linalg.eigvalsh(K.T @ K)[-1] * np.eye(6)
            for _ in range(paper.MM_STEPS):
                H = -oracles.unit(RHO * M @ H + K.T @ C)
        else:
            H = -oracles.unit(C)
        G = G + RHO * (Phi @ H - X)
        yield X, H, G


@pytest.mark.parametrize("criterion", "ADE")
@pytest.mark.parametrize("kind", FORMS)
def test_every_step_equals_the_transcription(kind, criterion):
    start, step = oracles.directions(0, 6, 3), jax.jit(paper.step, static_argnames="criterion")
    with jax.enable_x64(True):
        problem = paper.setup(*FORMS[kind])
        state = paper.init(problem, start)
        for expected in transcription(kind, criterion, start, 6):
            state = step(problem, state, RHO, criterion)
            for ours, theirs in zip(state, expected, strict=True):
                np.testing.assert_allclose(ours, theirs, atol=1e-8)


@pytest.mark.parametrize("kind", FORMS)
def test_solve_follows_the_paper_from_its_start_and_keeps_the_best(kind):
    model = ju.RSS(COV, path_loss=1, unit="ln") if kind == "rss" else oracles.model_for(kind, COV)
    design = ju.solve(model, ranges=RANGES, method="paper", rho=RHO, max_iterations=5, history=True)
    axes = np.concatenate([np.eye(3), -np.eye(3)])
    expected = [axes, *(H for _, H, _ in transcription(kind, "A", axes, 5))]
    np.testing.assert_allclose(design.history.directions[:6], expected, atol=1e-8)
    assert design.status == ju.Status.NOT_CONVERGED
    assert design.value == pytest.approx(design.history.value.min())
    assert design.lower_bound <= design.value


def test_the_paper_method_converges_on_equal_sensors():
    design = ju.solve(ju.TOA(sigma=1), init=oracles.directions(1, 5, 3), method="paper", rho=3)
    assert design.status == ju.Status.CONVERGED
    assert design.value == pytest.approx(9 / 5, rel=1e-8)
