"""A lower bound for `place`, from weights on candidate spots in place of whole sensors.

With independent noise the information is linear in the weights, and each criterion is convex in
it. So the tangent at any weights bounds every layout on these spots. docs/place.md has the steps.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from scipy import sparse

from jax_utmost.placement.brief import Brief
from jax_utmost.placement.clock import Clock
from jax_utmost.placement.spots import Spots

# The most pairs of a spot and a target that are used, and the steps on the weights.
PAIRS, STEPS = 600_000, 40


def _information(
    brief: Brief,
    sensing: Any,
    spots: Spots,
    targets: np.ndarray,
    strengths: Any,
    unit: float,
    clock: Clock,
) -> Any:
    """A sparse matrix from weights on the spots to each target's triangle of information."""
    gains = brief.sight.grown(0).gains(spots.points, targets, clock.check)
    spot = np.repeat(np.arange(len(spots.points)), np.diff(gains.indptr))
    offsets = (spots.points[spot] - targets[gains.indices]).T / unit
    rows = sensing.readings(offsets, gains.data, strengths[spot].T)
    pairs = list(itertools.combinations_with_replacement(range(sensing.unknowns), 2))
    data = np.zeros((gains.nnz, len(pairs)))
    for (index, (i, j)), row in itertools.product(enumerate(pairs), rows):
        if row[i] is not None and row[j] is not None:
            data[:, index] += row[i] * row[j]
    blocks = data[:, None], gains.indices, gains.indptr
    return sparse.bsr_array(blocks, shape=(len(spots.points), len(targets) * len(pairs))).tocsr()


def lower_bound(brief: Brief, count: int, spots: Spots, clock: Clock) -> float:
    """The size below which no layout on these spots goes. Installed sensors come first in them."""
    counted, criterion, fixed = brief.weights > 0, brief.criterion, len(brief.installed)
    targets, shares = brief.targets[counted], brief.weights[counted]
    unit = float(np.linalg.norm(np.ptp(np.concatenate([targets, spots.points]), axis=0)))
    sensing, strengths, scale = brief.sensing(count).as_independent(unit)
    # Each free sensor is granted the best of their noise, but for one model their mean is enough.
    squares = strengths[fixed:] ** 2
    free = np.sqrt(squares.mean(axis=0) if len(sensing.terms) == 1 else squares.max(axis=0))
    own = np.concatenate([strengths[:fixed], np.tile(free, (len(spots.points) - fixed, 1))])
    matrix = _information(brief, sensing, spots, targets, own, unit, clock)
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
        if brief.worst:
            # The worst target is no better than any weighted mean.
            shares = (
                shares
                * (np.exp(levels - level) if criterion.logarithmic else levels / level) ** 0.5
            )
            shares /= shares.sum()
    return float(best * scale * (1 - 1e-9))
