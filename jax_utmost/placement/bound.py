"""A lower bound for `place`, from weights on candidate spots in place of whole sensors.

With independent noise the information is linear in the weights, and each criterion is convex in
it. So the tangent at any weights bounds every layout on these spots. docs/place.md has the steps.
"""

import numpy as np
from scipy import sparse

from jax_utmost.placement.clock import Clock
from jax_utmost.placement.problem import PlacementProblem

# The most pairs of a spot and a target that are used, and the steps on the weights.
PAIRS, STEPS = 600_000, 40


def lower_bound(problem: PlacementProblem, count: int, spots: np.ndarray, clock: Clock) -> float:
    """The size below which no layout on these spots goes. Installed sensors come first in them."""
    criterion, fixed = problem.objective.criterion, len(problem.constraints.installed)
    targets, shares = problem.targets[problem.counted], problem.objective.weights[problem.counted]
    unit = float(np.linalg.norm(np.ptp(np.concatenate([targets, spots]), axis=0)))
    sensing, strengths, scale = problem.sensing(count).as_independent(unit)
    # Each free sensor is granted the best of their noise, but for one model their mean is enough.
    squares = strengths[fixed:] ** 2
    free = np.sqrt(squares.mean(axis=0) if len(sensing.terms) == 1 else squares.max(axis=0))
    own = np.concatenate([strengths[:fixed], np.tile(free, (len(spots) - fixed, 1))])
    # A sparse matrix from weights on the spots to each target's triangle of information.
    gains = problem.environment.sight.gains(spots, targets, clock.check)
    spot = np.repeat(np.arange(len(spots)), np.diff(gains.indptr))
    offsets = (spots[spot] - targets[gains.indices]).T / unit
    entries = np.transpose(sensing.information(offsets, gains.data, own[spot].T))
    shape = len(spots), len(targets) * entries.shape[1]
    matrix = sparse.bsr_array((entries[:, None], gains.indices, gains.indptr), shape=shape).tocsr()

    k, q, budget = len(sensing.free), sensing.unknowns, count - fixed
    upper, best = np.triu_indices(q), 0.0
    weights = np.append(np.ones(fixed), np.full(len(own) - fixed, budget / (len(own) - fixed)))
    for step in range(STEPS):
        F = np.zeros((len(targets), q, q))
        F[:, upper[1], upper[0]] = F[:, upper[0], upper[1]] = (weights @ matrix).reshape(
            len(targets), -1
        )
        # The tangent may be taken anywhere, so a ridge costs no truth.
        inverse = np.linalg.inv(
            F + 1e-9 * np.eye(q) * (np.trace(F, axis1=1, axis2=2) + 1e-9)[:, None, None]
        )
        C = inverse[:, :k, :k]
        if criterion.logarithmic:
            S, levels = np.linalg.inv(C) / k, np.linalg.slogdet(C)[1] / k
        else:
            S = (
                np.eye(k)
                if criterion.smooth
                else np.linalg.matrix_power(C / np.trace(C, axis1=1, axis2=2)[:, None, None], 4)
            )
            S = S if criterion.smooth else S / np.trace(S, axis1=1, axis2=2)[:, None, None]
            levels = np.sum(S * C, axis=(1, 2))
        pull = (inverse[:, :, :k] @ S @ inverse[:, :k]) * (2 - np.eye(q)) * shares[:, None, None]
        worth = matrix @ pull[:, upper[0], upper[1]].ravel()
        most, level = worth[:fixed].sum() + budget * worth[fixed:].max(), shares @ levels
        best = max(best, (np.exp(level) if criterion.logarithmic else level**2) / most)
        if clock.over:
            break
        weights[fixed:] *= (worth[fixed:] / worth[fixed:].max() + 1e-12) ** (
            1 if step < STEPS / 2 else 0.7
        )
        weights[fixed:] *= budget / weights[fixed:].sum()
        if problem.objective.worst:
            # The worst target is no better than any weighted mean.
            shares = (
                shares
                * (np.exp(levels - level) if criterion.logarithmic else levels / level) ** 0.5
            )
            shares /= shares.sum()
    return float(best * scale * (1 - 1e-9))
