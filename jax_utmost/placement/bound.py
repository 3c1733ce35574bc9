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
    criterion = problem.objective.criterion
    fixed = len(problem.constraints.installed)
    targets = problem.targets[problem.counted]
    shares = problem.objective.weights[problem.counted]
    unit = float(np.linalg.norm(np.ptp(np.concatenate([targets, spots]), axis=0)))
    sensing, strengths, scale = problem.sensing(count).as_independent(unit)
    # Each free sensor is granted the best of their noise, but for one model their mean is enough.
    squares = strengths[fixed:] ** 2
    free = np.sqrt(squares.mean(axis=0) if len(sensing.terms) == 1 else squares.max(axis=0))
    own = np.concatenate([strengths[:fixed], np.tile(free, (len(spots) - fixed, 1))])
    # A sparse matrix from weights on the spots to each target's triangle of information.
    gains = problem.environment.sight.furthest().gains(spots, targets, clock.check)
    spot = np.repeat(np.arange(len(spots)), np.diff(gains.indptr))
    paths = (spots[spot] - targets[gains.indices]).T / unit
    entries = np.transpose(sensing.information(paths, gains.data, own[spot].T))
    shape = len(spots), len(targets) * entries.shape[1]
    matrix = sparse.bsr_array((entries[:, None], gains.indices, gains.indptr), shape=shape).tocsr()

    k = len(sensing.free)
    q = sensing.unknowns
    budget = count - fixed
    before = np.zeros((q, q))
    if sensing.prior is not None:
        before[:k, :k] = sensing.prior.T @ sensing.prior
    rows, columns = np.triu_indices(q)
    weights = np.append(np.ones(fixed), np.full(len(own) - fixed, budget / (len(own) - fixed)))
    best = 0.0
    for step in range(STEPS):
        F = np.zeros((len(targets), q, q))
        F[:, columns, rows] = F[:, rows, columns] = (weights @ matrix).reshape(len(targets), -1)
        F += before
        # The tangent may be taken anywhere, so a ridge costs no truth.
        ridge = 1e-9 * (np.linalg.trace(F) + 1e-9)
        inverse = np.linalg.inv(F + np.eye(q) * ridge[:, None, None])
        sizes, slopes = criterion.tangent(inverse[:, :k, :k])
        log_mean, parts = criterion.mean(np.log(sizes), shares)
        # Minus the gradient of that logarithm in each target's information.
        pull = (inverse[:, :, :k] @ slopes @ inverse[:, :k]) * np.asarray(parts)[:, None, None]
        worth = matrix @ (pull * (2 - np.eye(q)))[:, rows, columns].ravel()
        most = np.sum(pull * before) + worth[:fixed].sum() + budget * worth[fixed:].max()
        best = max(best, np.exp(log_mean) / most)
        if clock.over:
            break
        power = 1 if step < STEPS / 2 else 0.7
        weights[fixed:] *= (worth[fixed:] / (worth[fixed:].max() + 1e-300) + 1e-12) ** power
        weights[fixed:] *= budget / weights[fixed:].sum()
        if problem.objective.worst:
            # The worst target is no better than any weighted mean.
            shares = shares * np.sqrt(sizes / np.exp(log_mean))
            shares /= shares.sum()
    return float(best * scale * (1 - 1e-9))
