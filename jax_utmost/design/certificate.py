"""Lower bounds that hold for every placement. The proof is in docs/proof.md.

Bounds here are sizes (see `Criterion.size`) for a factor ``(scenarios, m, m)`` of W.
"""

from __future__ import annotations

import numpy as np

from jax_utmost.criteria import Criterion
from jax_utmost.design.problem import Problem, Scenarios
from jax_utmost.information import row_dot
from jax_utmost.models.noise import EPSILON

# A gap at or below this is a proof of global optimality.
PROVED = 1e-6
# No entry of a witness is a smaller share of the largest. A floor costs the bound that share,
# and without one the largest singular value would swamp the others in rounding.
FLOOR = 3e-9


def witness_from(y: np.ndarray) -> np.ndarray:
    """A positive witness that sums to one, from multipliers of any quality."""
    y = np.where(np.isfinite(y), np.abs(y), 0)
    y = np.maximum(y, FLOOR * y.max(axis=-1, keepdims=True) + 1e-300)
    return np.asarray(y / y.sum(axis=-1, keepdims=True))


def _size(criterion: Criterion, eigenvalues: np.ndarray) -> np.ndarray:
    return np.asarray(criterion.size(criterion.of_eigenvalues(eigenvalues), eigenvalues.shape[-1]))


def _safe(size: np.ndarray, scenarios: Scenarios) -> np.ndarray:
    """Allow for rounding in W and in the last few operations."""
    return np.asarray(size * (1 - scenarios.error - (scenarios.factor.shape[-1] + 256) * EPSILON))


def dual_bound(problem: Problem, scenarios: Scenarios, witness: np.ndarray) -> np.ndarray:
    """The bound that a witness gives. Singular values are raised by the SVD's rounding error."""
    singular = np.linalg.svd(scenarios.factor / np.sqrt(witness)[:, None, :], compute_uv=False)
    raised = singular[:, : problem.dim] + 2 * problem.count * EPSILON * singular[:, :1]
    size = _size(problem.criterion, problem.criterion.relaxed(raised**2))
    return _safe(size / witness.sum(axis=-1), scenarios)


def independent(factor: np.ndarray) -> np.ndarray:
    """The scenarios whose factor, and so W, is diagonal."""
    diagonal = np.diagonal(factor, axis1=1, axis2=2)
    return np.asarray(np.count_nonzero(factor, axis=(1, 2)) == np.count_nonzero(diagonal, axis=1))


def levelled(weights: np.ndarray, dim: int) -> np.ndarray:
    """The most even eigenvalues that H' diag(weights) H can have, ``(scenarios, n)``, falling.

    A sensor stronger than the mean of the rest keeps an axis to itself.
    """
    ordered = -np.sort(-np.pad(weights, ((0, 0), (0, 1))), axis=1)
    tails = np.cumsum(ordered[:, ::-1], axis=1)[:, ::-1]
    level = (tails[:, :dim] / np.arange(dim, 0, -1)).min(axis=1, keepdims=True)
    return np.asarray(np.maximum(ordered[:, :dim], level))


def exact_bound(problem: Problem, scenarios: Scenarios) -> tuple[np.ndarray, np.ndarray]:
    """For independent sensors, the optimum in closed form and a witness that attains it."""
    weights = np.diagonal(scenarios.factor, axis1=1, axis2=2) ** 2
    information = levelled(weights, problem.dim)
    lowest = np.maximum(information[:, -1:], 1e-300)
    witness = witness_from(
        weights / lowest * problem.criterion.urgency(np.maximum(weights / lowest, 1))
    )
    if problem.bearings:
        information = np.roll(information, 1, axis=1) + np.roll(information, 2, axis=1)
        return _safe(_size(problem.criterion, 1 / information), scenarios), witness
    mu = -np.sort(-weights / witness, axis=1)[:, : problem.dim]
    size = _size(problem.criterion, problem.criterion.relaxed(mu)) / witness.sum(axis=-1)
    return _safe(size, scenarios), witness


def top_eigenpairs(W: np.ndarray, y: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of diag(y)^(-1/2) W diag(y)^(-1/2), falling, and their vectors."""
    root = y**-0.5
    scaled = W * (root[:, :, None] * root[:, None, :])
    m = W.shape[-1]
    if m <= 24:
        values, vectors = np.linalg.eigh(scaled)
    else:
        from scipy import linalg

        pairs = [
            linalg.eigh(each, subset_by_index=(m - count, m - 1), check_finite=False)
            for each in scaled
        ]
        # LAPACK can come back short when the subset cuts through a cluster.
        pairs = [
            pair if len(pair[0]) == count else np.linalg.eigh(each)
            for pair, each in zip(pairs, scaled, strict=True)
        ]
        values = np.stack([pair[0][-count:] for pair in pairs])
        vectors = np.stack([pair[1][:, -count:] for pair in pairs])
    values = values[:, : -count - 1 : -1]
    return np.maximum(values, EPSILON * values[:, :1]), vectors[:, :, : -count - 1 : -1]


def _descent(problem: Problem, W: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minus the logarithm of the bound at y = exp(z), and its gradient."""
    y = witness_from(np.exp(z - z.max(axis=1, keepdims=True)))
    mu, vectors = top_eigenpairs(W, y, problem.dim)
    relaxed = problem.criterion.relaxed(mu)
    shares = 1 / (mu * relaxed)
    return -np.log(_size(problem.criterion, relaxed)), y - row_dot(vectors**2, shares[:, None, :])


def climb(
    problem: Problem, factor: np.ndarray, y: np.ndarray, sizes: np.ndarray, steps: int
) -> np.ndarray:
    """Better witnesses, by BFGS on log y, for scenarios whose best placements have ``sizes``.

    Where a gap remains the bound has a kink at its top, which BFGS handles if its line search
    brackets. Each scenario stops when it is proved, or gains little of what is left of its gap.
    """
    count, m = y.shape
    W = factor.swapaxes(1, 2) @ factor
    # An entry near zero would stay there in log y, so a poor witness is evened out first.
    shortfall = np.clip(_descent(problem, W, np.log(y))[0] + np.log(sizes), 0, 1)
    z = np.log(y + (1e-3 + 0.3 * shortfall[:, None]) / m)
    level, gradient = _descent(problem, W, z)
    B = np.eye(m) / (y + 0.1 / m)[:, :, None]
    length, checkpoint = np.full(count, 0.5), level.copy()
    live = np.arange(count)
    for step in range(1, steps + 1):
        g = gradient[live]
        direction = -(B[live] @ g[:, :, None])[:, :, 0]
        s = direction * (length[live] / np.maximum(np.abs(direction).max(axis=1), 1))[:, None]
        trial, after = _descent(problem, W[live], z[live] + s)
        lower = trial < level[live] + 1e-4 * row_dot(s, g)
        # A refused step teaches as much about the kink as an accepted one.
        change = after - g
        curve = row_dot(s, change)
        learns = curve > 1e-18
        B[live[learns]] = _bfgs(B[live[learns]], s[learns], change[learns], curve[learns])
        moved = live[lower]
        z[moved], level[moved], gradient[moved] = z[moved] + s[lower], trial[lower], after[lower]
        length[live] = np.where(lower, np.minimum(2 * length[live], 1), length[live] / 2)
        gap = level[live] + np.log(sizes[live])
        going = gap > PROVED / 2
        if step % 8 == 0:
            going &= checkpoint[live] - level[live] > 0.03 * gap
            checkpoint = level.copy()
        live = live[going]
        if not len(live):
            break
    return witness_from(np.exp(z - z.max(axis=1, keepdims=True)))


def _bfgs(B: np.ndarray, s: np.ndarray, y: np.ndarray, curve: np.ndarray) -> np.ndarray:
    By = (B @ y[:, :, None])[:, :, 0]
    v = (s * ((1 + row_dot(y, By) / curve) / 2)[:, None] - By) / curve[:, None]
    return np.asarray(B + s[:, :, None] * v[:, None, :] + v[:, :, None] * s[:, None, :])
