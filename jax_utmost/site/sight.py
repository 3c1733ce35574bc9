"""Which targets a sensor hears, past obstacles and within its range."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jax_utmost.engine import devices
from jax_utmost.models import checks
from jax_utmost.site.shapes import Obstacle, Shape, footprint, span

# A path this near to an obstacle touches it, as a share of the lengths involved.
TOUCH = 1e-9
# The most pairs of an edge and a path that are tested at once.
CHUNK = 2**18


@dataclasses.dataclass(frozen=True)
class Sight:
    """Obstacles and a range. With a ``margin``, every obstacle is that much larger."""

    obstacles: tuple[Obstacle, ...] = ()
    max_range: float | None = None
    min_in_view: int | None = None
    margin: float = 0.0
    _others: dict[float, Sight] = dataclasses.field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def of(cls, obstacles: Any, max_range: Any, min_in_view: Any) -> Sight:
        given = [obstacles] if isinstance(obstacles, Shape | Obstacle) else obstacles
        if not isinstance(given, list | tuple):
            raise ValueError(
                "obstacles must be a list of Prism, Box or Obstacle, such as plan.obstacles"
            )
        return cls(
            tuple(each if isinstance(each, Obstacle) else Obstacle(each) for each in given),
            None if max_range is None else checks.positive_number("max_range", max_range),
            None if min_in_view is None else checks.whole_number("min_in_view", min_in_view, 0),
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
    ) -> Any:
        """A sparse ``(sources, targets)`` matrix: one over the factor on each heard path's
        deviation.
        """
        from scipy import sparse, spatial

        tree = spatial.KDTree(targets) if self.max_range else None
        solids = self.solids if self.obstacles else None

        def heard(source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            near = np.arange(len(targets))
            if tree is not None and self.max_range is not None:
                check()
                near = np.array(tree.query_ball_point(source, self.max_range * (1 + 1e-12)), int)
            gain = np.ones(len(near))
            if solids and len(near):
                check()
                gain = 1 / solids.factors(source, targets[near])
            return near[gain > 0].astype(np.int32), gain[gain > 0]

        threads = devices.core_count() if len(targets) > 20_000 else 1
        columns, gains = zip(*devices.in_threads(heard, list(sources), threads), strict=True)
        parts = np.concatenate(gains), np.concatenate(columns), np.cumsum([0, *map(len, columns)])
        return sparse.csr_array(parts, shape=(len(sources), len(targets)))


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

    def factors(self, source: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """For each target, the product of the noise of the obstacles that its path touches."""
        import shapely

        rays, factors = targets - source, np.ones(len(targets))
        around = self.tree.query(shapely.points(source[:2]), "intersects")
        pairs = [
            (
                np.tile(np.arange(len(rays)), len(around)),
                np.repeat(around, len(rays)),
                np.zeros(len(around) * len(rays), bool),
            ),
            *self._crossings(source, rays),
        ]
        path, own, touches = map(np.concatenate, zip(*pairs, strict=True))
        factors[path[touches & (self.noise[own] == np.inf)]] = np.inf
        # A path that meets no side may still start inside, or come through the top or the bottom.
        doubtful = np.flatnonzero(~touches & (factors[path] < np.inf))
        enter, leave = self._within_heights(source, rays[path[doubtful]], own[doubtful])
        doubtful, enter = doubtful[enter <= leave], enter[enter <= leave]
        spots = source[:2] + enter[:, None] * rays[path[doubtful], :2]
        touches[doubtful] = shapely.intersects_xy(self.outlines[own[doubtful]], *spots.T)
        touches &= factors[path] < np.inf
        path, own = np.divmod(
            np.unique(path[touches] * len(self.noise) + own[touches]), len(self.noise)
        )
        np.multiply.at(factors, path, self.noise[own])
        return factors

    def _within_heights(
        self, source: np.ndarray, rays: np.ndarray, own: np.ndarray
    ) -> tuple[Any, Any]:
        """The shares of each path between which it is at an obstacle's heights."""
        if len(source) == 2:
            return np.zeros(len(own)), np.ones(len(own))
        rise = np.where(rays[:, 2] == 0, 1e-200, rays[:, 2])
        low, high = (
            (self.heights[own, 0] - TOUCH - source[2]) / rise,
            (self.heights[own, 1] + TOUCH - source[2]) / rise,
        )
        return np.maximum(np.minimum(low, high), 0), np.minimum(np.maximum(low, high), 1)

    def _crossings(self, source: np.ndarray, rays: np.ndarray) -> Any:
        """Paths that cross an edge as seen from above, its obstacle, and whether they touch there.

        With the paths in order of azimuth, each edge covers a run of them, and only those are
        tested.
        """
        lengths = np.hypot(rays[:, 0], rays[:, 1])
        a, b = self.edges - source[:2]
        side = b - a
        along = np.clip(-np.vecdot(a, side) / (np.vecdot(side, side) + 1e-300), 0, 1)
        nearest = np.hypot(*(a + along[:, None] * side).T) - TOUCH
        near = np.flatnonzero(nearest <= lengths.max())
        a, b, side, nearest, owner = a[near], b[near], side[near], nearest[near], self.owner[near]
        azimuths = np.arctan2(rays[:, 1], rays[:, 0])
        order = np.argsort(azimuths)
        circle = np.concatenate([azimuths[order] + turn for turn in (-2 * np.pi, 0, 2 * np.pi)])
        area = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
        start, sweep = np.arctan2(a[:, 1], a[:, 0]), np.arctan2(area, np.vecdot(a, b))
        first = np.searchsorted(circle, start + np.minimum(sweep, 0) - TOUCH)
        counts = np.searchsorted(circle, start + np.maximum(sweep, 0) + TOUCH) - first
        # An edge through the source meets every path, at its start.
        counts = np.where(nearest <= 0, len(rays), counts)
        ends = np.cumsum(counts)
        for edges in np.split(
            np.arange(len(near)),
            np.searchsorted(ends, np.arange(CHUNK, ends.max(initial=0), CHUNK)),
        ):
            edge = np.repeat(edges, counts[edges])
            rank = np.arange(len(edge)) - np.repeat(
                np.cumsum(counts[edges]) - counts[edges], counts[edges]
            )
            path = order[(first[edge] + rank) % len(rays)]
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
            enter, leave = self._within_heights(source, rays[path], own)
            yield path, own, (enter <= leave) & (meets <= leave + TOUCH) & ~(parts < enter - TOUCH)
