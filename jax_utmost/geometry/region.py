"""The space that a set of targets stands for."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from jax_utmost.geometry.sight import Sight

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# Fewer targets than this are single points, which say nothing of where else a source could be.
FEW = 9


class Region:
    """All that is about as near to a target as its neighbours are.

    A few targets stand for all space, or for the box around them and the points of a ``site``.
    """

    def __init__(self, targets: np.ndarray, site: np.ndarray | None = None) -> None:
        self.targets, self.site = targets.reshape(-1, targets.shape[-1]), site

    @functools.cached_property
    def tree(self) -> KDTree:
        from scipy.spatial import KDTree

        return KDTree(self.targets)

    @functools.cached_property
    def step(self) -> float:
        """The spacing of the targets. It is infinite for a few."""
        if len(self.targets) < FEW:
            return np.inf
        some = self.targets[:: 1 + len(self.targets) // 500]
        spread = np.linalg.svd(some - some.mean(axis=0), compute_uv=False)
        rank = max(int(np.sum(spread > 1e-2 * spread[0])), 1)
        return float(np.median(self.tree.query(some, [2 * rank])[0]))

    def corners(self, steps: float) -> np.ndarray:
        """``(2, n)`` of the box around it, so many steps beyond the last target."""
        if self.step == np.inf and self.site is not None:
            points, margin = np.concatenate([self.targets, self.site]), 1e-6
        else:
            points, margin = self.targets, steps * self.step
        return np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Within a step of a target, and less than one beyond the last."""
        (low, high), near = self.corners(0.999), self.tree.query(points)[0] <= self.step
        return np.asarray(near & ((low < points) & (points < high)).all(axis=1))

    def patches(self, rows: np.ndarray) -> list[int]:
        """Of some targets, the one in the middle of each patch of neighbours, the largest first."""
        from scipy import sparse, spatial

        rows = rows[:: 1 + len(rows) // 20_000]
        points, reach = self.targets[rows], 1.5 * self.step if self.step < np.inf else 0
        pairs = spatial.KDTree(points).query_pairs(reach, output_type="ndarray").T
        links = sparse.coo_array((np.ones(pairs.shape[1]), pairs), shape=(len(rows),) * 2)
        labels = sparse.csgraph.connected_components(links, directed=False)[1]
        largest = (
            np.flatnonzero(labels == each)
            for each in np.argsort(-np.bincount(labels), kind="stable")[:10]
        )
        return [
            rows[x[np.linalg.norm(points[x] - points[x].mean(axis=0), axis=1).argmin()]]
            for x in largest
        ]

    def between(self, sight: Sight, each: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Points between neighbouring targets and clear of obstacles, and each one's own target."""
        if self.step == np.inf:
            return self.targets, np.arange(len(self.targets))
        rng, own = np.random.default_rng(0), np.repeat(np.arange(len(self.targets)), each)
        apart, near = self.tree.query(self.targets[own], np.arange(2, 10))
        near = np.where(apart <= 1.5 * self.step, near, own[:, None])
        others = np.take_along_axis(near, rng.integers(8, size=(len(own), 2)), axis=1)
        moves = self.targets[others] - self.targets[own, None]
        points = self.targets[own] + (moves * rng.uniform(0, 0.5, (len(own), 2, 1))).sum(axis=1)
        clear = ~sight.grown(0.05).solids.holds(points) if sight.obstacles else slice(None)
        return points[clear], own[clear]
