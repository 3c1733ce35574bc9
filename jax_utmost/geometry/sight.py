"""Which targets a sensor hears, past obstacles and within its range."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jax_utmost.common import checks
from jax_utmost.common.threads import core_count, in_threads
from jax_utmost.common.types import Sparse
from jax_utmost.geometry.shapes import Obstacle, Shape, footprint, span

# A path this near to an obstacle touches it, as a share of the lengths involved.
TOUCH = 1e-9
# The most pairs of an edge and a path that are tested at once.
CHUNK = 2**18
# Sources are taken together up to about so many paths, which still fit the cache.
PATHS = 2**13
# More than the three turns, in radians, over which a source's paths are laid out.
APART = 32


@dataclasses.dataclass(frozen=True)
class Sight:
    """Obstacles and a range. With a ``margin``, every obstacle is that much larger."""

    obstacles: tuple[Obstacle, ...] = ()
    max_range: float | None = None
    margin: float = 0.0
    _others: dict[float, Sight] = dataclasses.field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def of(cls, obstacles: object, max_range: float | None = None) -> Sight:
        given = [obstacles] if isinstance(obstacles, Shape | Obstacle) else obstacles
        if not isinstance(given, list | tuple):
            raise ValueError(
                "obstacles must be a list of Prism, Box or Obstacle, such as plan.obstacles"
            )
        return cls(
            tuple(each if isinstance(each, Obstacle) else Obstacle(each) for each in given),
            None if max_range is None else checks.positive_number("max_range", max_range),
        )

    @property
    def is_open(self) -> bool:
        """Whether every sensor hears every target."""
        return not self.obstacles and self.max_range is None

    @property
    def muffles(self) -> bool:
        return any(1 < each.noise < np.inf for each in self.obstacles)

    def grown(self, margin: float) -> Sight:
        if margin != self.margin and margin not in self._others:
            self._others[margin] = dataclasses.replace(self, margin=margin, _others={})
        return self._others.get(margin, self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "solids"} | {
            "_others": {}
        }

    @functools.cached_property
    def solids(self) -> Solids:
        return Solids(self.obstacles, self.margin)

    def gains(
        self, sources: np.ndarray, targets: np.ndarray, check: Callable[[], None] = lambda: None
    ) -> Sparse:
        """A sparse ``(sources, targets)`` matrix: one over the factor on each heard path's
        deviation.
        """
        from scipy import sparse, spatial

        tree = spatial.KDTree(targets) if self.max_range else None
        solids = self.solids if self.obstacles else None

        def heard(some: np.ndarray) -> tuple[np.ndarray, ...]:
            check()
            near: Any = [np.arange(len(targets))] * len(some)
            if tree is not None and self.max_range is not None:
                reach = self.max_range * (1 + 1e-12)
                near = tree.query_ball_point(some, reach, return_sorted=False)
            by = np.repeat(np.arange(len(some)), list(map(len, near)))
            near, gain = np.concatenate(near).astype(np.int32), np.ones(len(by))
            if solids and len(near):
                gain = 1 / solids.factors(some, by, targets[near])
            return gain[gain > 0], near[gain > 0], np.bincount(by[gain > 0], minlength=len(some))

        size = len(targets) + (len(solids.owner) if solids else 0)
        step = int(np.clip(PATHS // size, 1, 256))
        groups = [sources[first : first + step] for first in range(0, len(sources), step)]
        threads = core_count() if len(targets) > 20_000 else 1
        found = zip(*in_threads(heard, groups, threads), strict=True)
        gains, columns, counts = map(np.concatenate, found)
        parts = gains, columns, np.append(0, np.cumsum(counts))
        return sparse.csr_array(parts, shape=(len(sources), len(targets)))


def _runs(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths laid end to end: each entry's run, and its place in it."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - np.repeat(np.cumsum(counts) - counts, counts)


class Solids:
    """Obstacles as outlines, their edges, and heights."""

    def __init__(self, obstacles: tuple[Obstacle, ...], margin: float) -> None:
        import shapely

        self.outlines = np.array([footprint(each.shape) for each in obstacles], object)
        if margin:
            self.outlines = shapely.buffer(
                self.outlines, margin, cap_style="square", join_style="mitre", mitre_limit=1.5
            )
        shapely.prepare(self.outlines)
        self.tree = shapely.STRtree(self.outlines)
        self.heights = np.reshape([span(each.shape) for each in obstacles], (-1, 2)) + np.array(
            [-margin, margin]
        )
        self.noise = np.array([each.noise for each in obstacles])
        self.solid = shapely.get_dimensions(self.outlines) == 2
        lines, owners = shapely.get_parts(
            np.where(self.solid, shapely.boundary(self.outlines), self.outlines), return_index=True
        )
        corners, line = shapely.get_coordinates(lines, return_index=True)
        # A post is an edge of no length.
        first = np.flatnonzero(
            np.append(line[1:] == line[:-1], False) | (np.bincount(line)[line] == 1)
        )
        last = first + (np.bincount(line)[line[first]] > 1)
        self.edges, self.owner = np.stack([corners[first], corners[last]]), owners[line[first]]

    def holds(self, points: np.ndarray) -> np.ndarray:
        """The points that are in or on an obstacle."""
        import shapely

        index, own = self.tree.query(shapely.points(points[:, :2]), "intersects")
        if points.shape[1] == 3:
            index = index[
                (self.heights[own, 0] <= points[index, 2])
                & (points[index, 2] <= self.heights[own, 1])
            ]
        return np.isin(np.arange(len(points)), index)

    def factors(self, sources: np.ndarray, by: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """For each path, the product of the noise of the obstacles that it touches.

        It runs from ``sources[by]`` to its target, and ``by`` is in order.
        """
        import shapely

        starts, ends = sources[by], np.searchsorted(by, np.arange(len(sources) + 1))
        rays, factors = targets - starts, np.ones(len(targets))
        inside, around = self.tree.query(shapely.points(sources[:, :2]), "intersects")
        pair, rank = _runs(np.diff(ends)[inside])
        pairs = [
            (ends[inside[pair]] + rank, around[pair], np.zeros(len(pair), bool)),
            *self._crossings(sources, by, ends, rays),
        ]
        path, own, touches = map(np.concatenate, zip(*pairs, strict=True))
        factors[path[touches & (self.noise[own] == np.inf)]] = np.inf
        # A path that meets no side may still start inside, or come through the top or the bottom.
        doubtful = np.flatnonzero(~touches & (factors[path] < np.inf))
        enter, leave = self._within_heights(starts, rays, path[doubtful], own[doubtful])
        doubtful, enter = doubtful[enter <= leave], enter[enter <= leave]
        spots = starts[path[doubtful], :2] + enter[:, None] * rays[path[doubtful], :2]
        touches[doubtful] = shapely.intersects_xy(self.outlines[own[doubtful]], *spots.T)
        touches &= factors[path] < np.inf
        path, own = np.divmod(
            np.unique(path[touches] * len(self.noise) + own[touches]), len(self.noise)
        )
        np.multiply.at(factors, path, self.noise[own])
        return factors

    def _within_heights(
        self, starts: np.ndarray, rays: np.ndarray, path: np.ndarray, own: np.ndarray
    ) -> tuple[Any, Any]:
        """The shares of each path between which it is at an obstacle's heights."""
        if rays.shape[1] == 2:
            return np.zeros(len(own)), np.ones(len(own))
        rise, base = np.where(rays[:, 2] == 0, 1e-200, rays[:, 2])[path], starts[path, 2]
        low = (self.heights[own, 0] - TOUCH - base) / rise
        high = (self.heights[own, 1] + TOUCH - base) / rise
        return np.maximum(np.minimum(low, high), 0), np.minimum(np.maximum(low, high), 1)

    def _crossings(
        self, sources: np.ndarray, by: np.ndarray, ends: np.ndarray, rays: np.ndarray
    ) -> Any:
        """Paths that cross an edge as seen from above, its obstacle, and whether they touch there.

        With a source's paths in order of azimuth, each edge covers a run of them, and only those
        are tested. The sources' circles lie on one line, `APART` from each other.
        """
        lengths = np.hypot(rays[:, 0], rays[:, 1])
        sizes, starts, longest = np.diff(ends), sources[by], np.full(len(sources), -np.inf)
        np.maximum.at(longest, by, lengths)
        a, b = (self.edges[:, None] - sources[:, None, :2]).reshape(2, -1, 2)
        side = b - a
        along = np.clip(-np.vecdot(a, side) / (np.vecdot(side, side) + 1e-300), 0, 1)
        nearest = np.hypot(*(a + along[:, None] * side).T) - TOUCH
        near = np.flatnonzero(nearest <= np.repeat(longest, len(self.owner)))
        a, b, side, nearest = a[near], b[near], side[near], nearest[near]
        source, owner = near // len(self.owner), self.owner[near % len(self.owner)]
        azimuths = np.arctan2(rays[:, 1], rays[:, 0]) + APART * by
        order, circle = np.argsort(azimuths), np.empty(3 * len(rays))
        for turn in range(3):
            places = np.arange(len(rays)) + 2 * ends[by] + turn * sizes[by]
            circle[places] = azimuths[order] + 2 * np.pi * (turn - 1)
        area = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
        start = np.arctan2(a[:, 1], a[:, 0]) + APART * source
        sweep, size = np.arctan2(area, np.vecdot(a, b)), sizes[source]
        first = np.searchsorted(circle, start + np.minimum(sweep, 0) - TOUCH)
        counts = np.searchsorted(circle, start + np.maximum(sweep, 0) + TOUCH) - first
        # An edge through the source meets every path, at its start.
        counts = np.where(nearest <= 0, size, counts)
        begin, sums = ends[source], np.cumsum(counts)
        first = first - 3 * begin
        cuts = np.searchsorted(sums, np.arange(CHUNK, sums.max(initial=0), CHUNK))
        for edges in np.split(np.arange(len(near)), cuts):
            run, rank = _runs(counts[edges])
            edge = edges[run]
            path = order[begin[edge] + (first[edge] + rank) % size[edge]]
            kept = lengths[path] >= nearest[edge]
            edge, path = edge[kept], path[kept]
            slant = rays[path, 0] * side[edge, 1] - rays[path, 1] * side[edge, 0]
            with np.errstate(all="ignore"):
                # An edge in line with the path is met from its nearer end to its further one.
                in_line = np.abs(slant) <= TOUCH * lengths[path] * np.hypot(*side.T)[edge]
                meets = np.where(
                    in_line | (nearest[edge] <= 0),
                    np.maximum(nearest[edge], 0) / (lengths[path] + 1e-300),
                    area[edge] / slant,
                )
                parts = np.where(
                    in_line,
                    np.maximum(
                        np.vecdot(a[edge], rays[path, :2]), np.vecdot(b[edge], rays[path, :2])
                    )
                    / lengths[path] ** 2,
                    meets,
                )
            kept = meets <= 1 + TOUCH
            path, own, meets, parts = path[kept], owner[edge[kept]], meets[kept], parts[kept]
            enter, leave = self._within_heights(starts, rays, path, own)
            yield path, own, (enter <= leave) & (meets <= leave + TOUCH) & ~(parts < enter - TOUCH)
