"""Where local solves begin. Random draws depend on the seed alone, never on the batch."""

from __future__ import annotations

import numpy as np

from jax_utmost.design import certificate
from jax_utmost.design.problem import Problem
from jax_utmost.information import unit_rows

# A given start is shaken by this angle: a symmetric one is often a saddle, or singular.
SHAKE = 1e-3


def _normal(seed: int, stream: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng([seed, stream]).normal(size=shape)


def random(problem: Problem, seed: int, count: int, stream: int = 0) -> np.ndarray:
    """``(count, m, n)``, uniform on the sphere. A longer draw begins with the shorter one."""
    return problem.with_fixed(unit_rows(_normal(seed, stream, (count, *problem.fixed.shape))))


def shaken(problem: Problem, directions: np.ndarray, angle: float = SHAKE) -> np.ndarray:
    return problem.with_fixed(unit_rows(directions + angle * _normal(0, 1, problem.fixed.shape)))


def axes(problem: Problem) -> np.ndarray:
    """The paper's start: along each axis in turn, then against each."""
    both = np.concatenate([np.eye(problem.dim), -np.eye(problem.dim)])
    return problem.with_fixed(both[np.arange(problem.count) % len(both)])


def evenly_spread(problem: Problem) -> np.ndarray:
    """The layout that one would pick without a solver, which `gain` is measured against."""
    m, n = problem.fixed.shape
    index = np.arange(m)
    if m in (n, 2 * n) or m < n:
        return axes(problem)
    if n == 2:
        even = np.stack([np.cos(2 * np.pi * index / m), np.sin(2 * np.pi * index / m)], axis=1)
    elif m == 4:
        even = unit_rows(np.concatenate([np.ones((1, 3)), 2 * np.eye(3) - 1]))
    else:
        height, turn = 1 - (2 * index + 1) / m, np.pi * (3 - 5**0.5) * index
        radius = np.sqrt(1 - height**2)
        even = np.stack([radius * np.cos(turn), radius * np.sin(turn), height], axis=1)
    return problem.with_fixed(even)


def from_bound(
    problem: Problem, factor: np.ndarray, witness: np.ndarray, seed: int, count: int, stream: int
) -> np.ndarray:
    """``(scenarios, count, m, n)``: the relaxation's own optimum, then random mixes of its
    leading eigenvectors with the next two."""
    m, n = problem.fixed.shape
    kept = min(n + 2, m)
    _, vectors = certificate.top_eigenpairs(factor.swapaxes(1, 2) @ factor, witness, kept)
    mixes = np.linalg.qr(_normal(seed, stream, (count, kept, n)))[0]
    mixes[0] = np.eye(kept, n)
    rows = vectors[:, None] @ mixes
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
    return shaken(problem, rows / (lengths + 1e-300))


def flipped(
    problem: Problem, directions: np.ndarray, seed: int, count: int, stream: int
) -> np.ndarray:
    """``(scenarios, up to count, m, n)``: the given layouts with one free sensor turned about."""
    sensors = np.random.default_rng([seed, stream]).permutation(np.flatnonzero(problem.free))[
        :count
    ]
    signs = np.where(np.arange(problem.count) == sensors[:, None], -1.0, 1.0)
    return shaken(problem, directions[:, None] * signs[:, :, None], 0.05)


def redrawn(
    problem: Problem, directions: np.ndarray, seed: int, count: int, stream: int
) -> np.ndarray:
    """``(scenarios, count, m, n)``: the given layouts with about two sensors drawn anew."""
    chosen = (
        np.random.default_rng([seed, stream, 1]).random((count, problem.count, 1))
        < 2 / problem.count
    )
    return np.where(chosen, random(problem, seed, count, stream), directions[:, None])
