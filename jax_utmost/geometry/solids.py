"""Obstacles as arrays, and the stretches of paths that lie in them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from jax_utmost.geometry.shapes import Obstacle, footprint, span

# A path this near to an obstacle touches it, as a share of the lengths involved.
TOUCH = 1e-9
# The most pairs of an edge and a path that are tested at once.
CHUNK = 2**18
# More than the three turns, in radians, over which a source's paths are laid out.
APART = 32
# With many edges, they are tried in bands of distance from the source, in metres.
MANY_EDGES, BANDS = 100, (-np.inf, 2.0, 5.0, np.inf)
# A sensor is on a thin wall within the first many metres of it, and on a thick one up to the second
# depth in it, as published positions are rounded.
ON_LINE, IN_FACE = 1e-3, 0.01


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
        self.loss, self.margin = np.array([each.loss for each in obstacles]), margin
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

    def _holding(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a point and an obstacle that it is in or on."""
        import shapely

        index, own = self.tree.query(shapely.points(points[:, :2]), "intersects")
        low, high, z = self.heights[own, :1], self.heights[own, 1:], points[index, 2:]
        kept = ((low - TOUCH <= z) & (z <= high + TOUCH)).all(axis=1)
        return index[kept], own[kept]

    def holds(self, points: np.ndarray, thick: bool = False) -> np.ndarray:
        """The points that are in or on an obstacle; if ``thick``, in one that has an area."""
        index, own = self._holding(points)
        return np.isin(np.arange(len(points)), index[self.solid[own] | (not thick)])

    def ways_out(self, point: np.ndarray, reach: float) -> np.ndarray:
        """The nearest free point ``(k, n)`` on each side of the obstacles, the nearest first."""
        import shapely

        centre = shapely.Point(point[:2])
        disc = centre.buffer(reach, quad_segs=4)
        near = self.tree.query(disc, "intersects")
        near = near[self.solid[near]]
        level = (
            (self.heights[near, :1] - 1e-6 <= point[2:])
            & (point[2:] <= self.heights[near, 1:] + 1e-6)
        ).all(axis=1)
        taken = shapely.buffer(
            shapely.intersection(self.outlines[near[level]], centre.buffer(2 * reach)), 1e-5
        )
        sides = shapely.get_parts(disc - shapely.union_all(taken))
        flat = shapely.get_coordinates(shapely.shortest_line(sides, centre))[::2]
        found = [np.append(each, point[2:]) for each in flat]
        if len(point) == 3:
            ends = (self.heights[near] + [-1e-5, 1e-5]).ravel()
            found += [
                np.append(point[:2], z) for z in ends if abs(z - point[2]) <= self.margin + ON_LINE
            ]
        points = np.reshape(found, (-1, len(point)))
        points = points[~self.holds(points, thick=True)]
        return points[np.argsort(np.linalg.norm(points - point, axis=1), kind="stable")]

    def surfaced(self, sensors: np.ndarray) -> np.ndarray:
        """Sensors on the face of a thick obstacle, moved just clear of it."""
        import shapely

        index, own = self.tree.query(shapely.points(sensors[:, :2]), "dwithin", 1e-6)
        moved = sensors.copy()
        for each in np.unique(index[self.solid[own]]):
            moved[each] = next(iter(self.ways_out(sensors[each], IN_FACE + 1e-4)), sensors[each])
        return moved

    def crossed(
        self, sources: np.ndarray, by: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each path, the factor on its noise and its loss in dB.

        It runs from ``sources[by]`` to its target, and ``by`` is in order. Each stretch of solid
        counts once, with the worst of the obstacles that make it up.
        """
        import shapely

        sources = sources if self.margin else self.surfaced(sources)
        starts, ends = sources[by], np.searchsorted(by, np.arange(len(sources) + 1))
        rays, noise, loss = targets - starts, np.ones(len(targets)), np.zeros(len(targets))
        inside, around = self.tree.query(shapely.points(sources[:, :2]), "intersects")
        inside, around = inside[self.solid[around]], around[self.solid[around]]
        pair, rank = _runs(np.diff(ends)[inside])
        never = np.zeros(len(pair), bool)
        found = [(ends[inside[pair]] + rank, around[pair], 0.0 * rank, 0.0 * rank, never)]
        # Near walls hide most paths, which the far ones then need not be tried on.
        for band in itertools.pairwise(BANDS if len(self.owner) > MANY_EDGES else BANDS[::3]):
            live = np.flatnonzero(noise < np.inf)
            for path, own, *rest, touches in self._crossings(sources, by[live], rays[live], band):
                path = live[path]
                noise[path[touches & (self.noise[own] == np.inf)]] = np.inf
                kept = noise[path] < np.inf
                found.append(tuple(each[kept] for each in (path, own, *rest, touches)))  # type: ignore[arg-type]
        path, own, meets, parts, touches = map(np.concatenate, zip(*found, strict=True))
        order = np.flatnonzero(noise[path] < np.inf)
        order = order[np.lexsort((meets[order], own[order], path[order]))]
        path, own, meets, parts, touches = (
            each[order] for each in (path, own, meets, parts, touches)
        )

        # From each edge to the same obstacle's next one, or to the target, a path is in it or not.
        same = np.append((path[1:] == path[:-1]) & (own[1:] == own[:-1]), False)[: len(path)]
        enter, leave = self._within_heights(starts, rays, path, own)
        first = np.maximum(meets, enter)
        last = np.minimum(np.where(same, np.roll(meets, -1), 1), leave)
        within = self.solid[own] & (first <= last)
        middles = (
            starts[path[within], :2] + (first + last)[within, None] / 2 * rays[path[within], :2]
        )
        within[within] = shapely.intersects_xy(self.outlines[own[within]], *middles.T)
        last = np.where(within, last, np.fmax(first, np.fmin(parts, leave)))
        kept = within | touches
        # Paths lie end to end on one line, where stretches that touch are one.
        first, last, path, own = (
            each[kept] for each in (first + 2 * path, last + 2 * path, path, own)
        )
        order = np.argsort(first, kind="stable")
        first = first[order]
        reached = np.maximum.accumulate(last[order])
        path = path[order]
        own = own[order]
        new = np.flatnonzero(first > np.append(-1, reached[:-1]) + 1e-6)
        if len(new):
            np.multiply.at(noise, path[new], np.maximum.reduceat(self.noise[own], new))
            np.add.at(loss, path[new], np.maximum.reduceat(self.loss[own], new))
        return noise, loss

    def _within_heights(
        self, starts: np.ndarray, rays: np.ndarray, path: np.ndarray, own: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The shares of each path between which it is at an obstacle's heights."""
        if rays.shape[1] == 2:
            return np.zeros(len(own)), np.ones(len(own))
        rise, base = np.where(rays[:, 2] == 0, 1e-200, rays[:, 2])[path], starts[path, 2]
        low = (self.heights[own, 0] - TOUCH - base) / rise
        high = (self.heights[own, 1] + TOUCH - base) / rise
        return np.maximum(np.minimum(low, high), 0), np.minimum(np.maximum(low, high), 1)

    def _crossings(
        self, sources: np.ndarray, by: np.ndarray, rays: np.ndarray, band: tuple[float, float]
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Paths that cross an edge in a ``band`` of distance, as seen from above: its obstacle, the
        shares of the path at which they meet and part, and whether they touch there.

        With a source's paths in order of azimuth, each edge covers a run of them, and only those
        are tested. The sources' circles lie on one line, `APART` from each other.
        """
        lengths = np.hypot(rays[:, 0], rays[:, 1])
        ends = np.searchsorted(by, np.arange(len(sources) + 1))
        sizes, starts, longest = np.diff(ends), sources[by], np.full(len(sources), -np.inf)
        np.maximum.at(longest, by, lengths)
        a, b = (self.edges[:, None] - sources[:, None, :2]).reshape(2, -1, 2)
        side = b - a
        along = np.clip(-np.vecdot(a, side) / (np.vecdot(side, side) + 1e-300), 0, 1)
        nearest = np.hypot(*(a + along[:, None] * side).T) - TOUCH
        # A path is not blocked by the thin wall that its sensor is on.
        own_wall = (nearest <= ON_LINE) & np.tile(~self.solid[self.owner], len(sources))
        near = np.flatnonzero(
            ~own_wall
            & (band[0] <= nearest)
            & (nearest < band[1])
            & (nearest <= np.repeat(longest, len(self.owner)))
        )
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
            yield (
                path,
                own,
                meets,
                parts,
                (enter <= leave) & (meets <= leave + TOUCH) & ~(parts < enter - TOUCH),
            )
