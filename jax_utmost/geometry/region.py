"""The space that a set of targets stands for."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jax_utmost.geometry.sight import Sight

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# Fewer targets than this are single points, which say nothing of where else a source could be.
FEW = 9
MOST_NEIGHBOURS = 4096


class Hull(NamedTuple):
    """The convex hull of points that may lie on a line or in a plane."""

    centre: np.ndarray
    normals: np.ndarray  # (facets, n), outwards
    reaches: np.ndarray  # from the centre along each

    @classmethod
    def of(cls, points: np.ndarray, axes: np.ndarray, rank: int) -> Hull:
        """The points spread along the first ``rank`` of the orthonormal rows ``axes``."""
        from scipy.spatial import ConvexHull

        centre = points.mean(axis=0)
        along = (points - centre) @ axes.T
        # Across the points, and along a line of them, the hull is a slab.
        flat = slice(rank if rank > 1 else 0, None)
        normals = np.concatenate([axes[flat], -axes[flat]])
        reaches = np.concatenate([along[:, flat].max(axis=0), -along[:, flat].min(axis=0)])
        if rank > 1:
            facets = np.unique(ConvexHull(along[:, :rank]).equations.round(9), axis=0)
            normals = np.concatenate([normals, facets[:, :-1] @ axes[:rank]])
            reaches = np.concatenate([reaches, -facets[:, -1]])
        return cls(centre, normals, reaches)

    def beyond(self, points: np.ndarray) -> np.ndarray:
        """About how far outside each is."""
        return np.asarray(((points - self.centre) @ self.normals.T - self.reaches).max(axis=1))


class Region:
    """All that lies between neighbouring targets, however they are spaced or repeated.

    A few targets stand for all space, or for the box around them and the points of a ``site``.
    """

    def __init__(self, targets: np.ndarray, site: np.ndarray | None = None) -> None:
        self.targets, self.site = targets.reshape(-1, targets.shape[-1]), site

    @functools.cached_property
    def tree(self) -> KDTree:
        from scipy.spatial import KDTree

        return KDTree(self.targets)

    @functools.cached_property
    def _spread(self) -> tuple[np.ndarray, int]:
        """The principal axes as rows, and the number of them along which the targets spread."""
        centred = self.targets - self.targets.mean(axis=0)
        squares, axes = np.linalg.eigh(centred.T @ centred)
        return axes.T[::-1], max(int(np.sum(squares > 1e-4 * squares[-1])), 1)

    @functools.cached_property
    def step(self) -> float:
        """The spacing of the targets where it is widest, as between the rows of a grid whose points
        are close along them. It is infinite for a few."""
        every = self.targets
        if all(len(np.unique(x, axis=0)) < FEW for x in (every[:: 1 + len(every) // 999], every)):
            return np.inf
        some = every[np.random.default_rng(0).integers(len(every), size=200)]
        rank, count = self._spread[1], 16
        while True:
            count = min(count, len(every))
            distances, near = map(np.asarray, self.tree.query(some, np.arange(1, count + 1)))
            across, steps = every[near] - some[:, None], np.zeros(len(some))
            # For each dimension, the nearest target that is well off the span of those before.
            for _ in range(rank):
                lengths = np.linalg.norm(across, axis=2)
                clear = lengths > 0.5 * distances + 1e-9 * distances.max()
                first = np.arange(len(some)), clear.argmax(axis=1)
                steps = np.where(clear.any(axis=1), np.maximum(steps, distances[first]), np.inf)
                unit = (across[first] / (lengths[first][:, None] + 1e-300))[:, None]
                across = across - unit * np.vecdot(across, unit)[..., None]
            if np.median(steps) < np.inf or count >= min(len(every), MOST_NEIGHBOURS):
                return float(min(np.median(steps), distances.max()))
            count *= 4

    @functools.cached_property
    def _hull(self) -> Hull:
        return Hull.of(self.targets, *self._spread)

    def corners(self, margin: float) -> np.ndarray:
        """``(2, n)`` of the box around it."""
        points = self.targets
        if self.step == np.inf:
            points = points if self.site is None else np.concatenate([points, self.site])
            margin = np.inf if self.site is None else 1e-6
        return np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])

    def holds(self, points: np.ndarray, margins: np.ndarray) -> np.ndarray:
        """Whether each is within its margin of the region."""
        if self.step == np.inf:
            low, high = self.corners(0)
            return np.asarray(((low < points) & (points < high)).all(axis=1))
        # On the globe, a point between the targets lies a little above the facets of their hull.
        within = self._hull.beyond(points) <= margins + 0.002 * self.step
        return np.asarray(within & (self.tree.query(points)[0] <= self.step + margins))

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
        from scipy.spatial import KDTree

        rng, own = np.random.default_rng(0), np.repeat(np.arange(len(self.targets)), each)
        distinct = np.sort(np.unique(self.targets, axis=0, return_index=True)[1])
        apart, near = KDTree(self.targets[distinct]).query(self.targets[own], np.arange(2, 10))
        near = np.where(apart <= 1.5 * self.step, distinct[near], own[:, None])
        others = np.take_along_axis(near, rng.integers(8, size=(len(own), 2)), axis=1)
        moves = self.targets[others] - self.targets[own, None]
        points = self.targets[own] + (moves * rng.uniform(0, 0.5, (len(own), 2, 1))).sum(axis=1)
        clear = ~sight.grown(0.05).solids.holds(points) if sight.obstacles else slice(None)
        return points[clear], own[clear]
