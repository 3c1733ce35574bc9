"""Candidate spots on the mounts, clear of obstacles."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from jax_utmost.common.text import point
from jax_utmost.geometry.shapes import Face, Obstacle, footprint, span
from jax_utmost.geometry.solids import ON_LINE, Solids
from jax_utmost.placement.problem import Candidates, PlacementProblem

# Sensors stand this many clearances from an obstacle, and at least so many metres.
STANDOFF, LEAST_STANDOFF = 1.2, 2 * ON_LINE
# A given spot that is further inside a wall than this many metres is not used.
DEEPEST = 0.25


def _one_a_cell(points: np.ndarray, side: float) -> np.ndarray:
    """Of the corners of a finely drawn plan, that is enough."""
    return points[np.unique(np.floor(points / side), axis=0, return_index=True)[1]]


class MountSurface:
    """Where sensors may stand."""

    def __init__(self, problem: PlacementProblem) -> None:
        self.dim = problem.dim
        self.sight = problem.environment.sight
        self.constraints = problem.constraints
        self.standoff = max(
            STANDOFF * self.constraints.clearance, LEAST_STANDOFF, self.constraints.standoff / 0.989
        )
        mounts = self.constraints.mounts
        self.outlines = np.array([footprint(each) for each in mounts], object)
        self.rooms = np.array([x.room if isinstance(x, Face) else None for x in mounts], object)
        shapely.prepare(self.rooms)
        self.heights = np.array([span(each) if problem.dim == 3 else (0, 0) for each in mounts])
        self.solids = self.sight.grown(0.99 * self.standoff).solids
        self.rims = self.sight.grown(self.standoff).solids
        self.banned = Solids(tuple(map(Obstacle, self.constraints.keep_out)), 0)
        self.targets = KDTree(problem.targets[problem.counted])

    def allowed(self, spots: Candidates) -> np.ndarray:
        clear = ~(self.solids.holds(spots.points) | self.banned.holds(spots.points))
        return np.asarray(
            clear
            & (
                self.targets.query(spots.points)[0]
                > max(self.constraints.min_distance * (1 + 1e-9), 1e-4)
            )
        )

    def step_for(self, count: int) -> float:
        """The spacing at which the mounts have about so many spots."""
        steps = (
            np.ptp(shapely.get_coordinates(self.outlines), axis=0).max()
            + np.ptp(self.heights)
            + 1e-6
        )
        steps = steps * np.logspace(-4, 0, 120)[:, None]
        level = shapely.area(self.outlines) / steps**2 + shapely.length(self.outlines) / steps + 1
        totals = (level * self._levels(steps)).sum(axis=1)
        return float(steps[np.argmax(totals <= max(count, 1.5 * totals[-1])), 0])

    def _levels(self, step: np.ndarray | float) -> np.ndarray:
        return np.minimum(np.ceil(np.ptp(self.heights, axis=1) / step / 2) + 1, 7)

    def grid(self, step: float) -> Candidates:
        """A lattice on each mount, its rim, and the rims of the obstacles on it."""
        found = []
        rims = self.rims
        for index, (outline, levels) in enumerate(
            zip(self.outlines, self._levels(step), strict=True)
        ):
            flat = shapely.get_coordinates(shapely.segmentize(outline, step))
            if outline.area:
                if len(flat) > 3 * outline.length / step + 50:
                    flat = _one_a_cell(flat, step)
                x, y = (
                    np.arange(a + step / 2, b, step)
                    for a, b in np.reshape(outline.bounds, (2, 2)).T
                )
                beside = rims.outlines[rims.tree.query(outline, "intersects")]
                lattice = np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)
                edges = shapely.get_coordinates(shapely.segmentize(beside, 2 * step))
                inner = np.concatenate([lattice, _one_a_cell(edges, step / 2)])
                flat = np.concatenate([flat, inner[shapely.intersects_xy(outline, *inner.T)]])
            low, high = self.heights[index]
            flat = np.unique(flat, axis=0)
            heights = np.linspace(low, high, int(levels))
            points = np.column_stack(
                [np.tile(flat, (len(heights), 1)), np.repeat(heights, len(flat))]
            )
            found.append(Candidates(points[:, : self.dim], np.full(len(points), index)))
        return self._cleared(Candidates.joined(*found))

    def around(
        self, spots: Candidates, radius: float, each: int, rng: np.random.Generator
    ) -> Candidates:
        """Random spots near these, on the same mounts. Many lie on a rim, as the best often do."""
        spots = spots.only(np.repeat(np.flatnonzero(spots.mounts >= 0), each))
        moves = (
            rng.normal(size=spots.points.shape)
            * radius
            * rng.uniform(0.1, 0.7, (len(spots.points), 1))
        )
        return self.onto(spots._replace(points=spots.points + moves))

    def onto(self, spots: Candidates) -> Candidates:
        """Those that are allowed, once moved to the nearest points of their mounts."""
        lines = shapely.shortest_line(
            self.outlines[spots.mounts], shapely.points(spots.points[:, :2])
        )
        heights = np.clip(spots.points[:, 2:], *self.heights[spots.mounts].T[:, :, None])
        return self._cleared(
            spots._replace(points=np.hstack([shapely.get_coordinates(lines)[::2], heights]))
        )

    def _cleared(self, spots: Candidates) -> Candidates:
        """A spot on a wall that is an obstacle too gives way to one on each free side of it."""
        blocked = self.solids.holds(spots.points)
        kinds = shapely.get_dimensions(self.outlines)
        thin = spots.only(blocked & (kinds == 1)[spots.mounts])
        ends = shapely.get_coordinates(self.outlines[thin.mounts]).reshape(-1, 2, 2)
        normals = np.zeros_like(thin.points)
        normals[:, :2] = (ends[:, 1] - ends[:, 0])[:, ::-1] * [1, -1]
        normals *= self.standoff / np.linalg.norm(normals, axis=1, keepdims=True)
        moved, rooms = [], self.rooms[thin.mounts]
        for side in (normals, -normals):
            # A face that lies just off a thin wall has only its own side.
            away = shapely.linestrings(
                np.stack([thin.points + side * 1e-6, thin.points + side], 1)[..., :2]
            )
            step, wall = self.sight.solids.tree.query(away, "crosses")
            crosses = np.isin(np.arange(len(side)), step[~self.sight.solids.solid[wall]])
            indoors = shapely.intersects_xy(rooms, *(thin.points + side).T[:2])
            indoors |= shapely.is_missing(rooms)
            moved.append(thin._replace(points=thin.points + side).only(~crosses & indoors))
        # A single spot takes the nearest way out, or each of two that are about as near.
        single = spots.only(blocked & (kinds == 0)[spots.mounts])
        for *spot, mount in np.unique(np.column_stack(single), axis=0):
            ways = self.rims.ways_out(np.array(spot), self.standoff + DEEPEST)
            distances = np.linalg.norm(ways - spot, axis=1)
            ways = ways[distances <= distances[:1] + 2 * ON_LINE]
            moved.append(Candidates(ways, np.full(len(ways), int(mount))))
        # One under a ceiling that is an obstacle moves down.
        level = spots.only(
            blocked
            & ((np.ptp(self.heights, axis=1) == 0) & (kinds > 0))[spots.mounts]
            & (self.dim == 3)
        )
        lowered = level._replace(points=level.points - self.standoff * np.eye(self.dim)[-1])
        spots = spots.only(~blocked).joined(*moved, lowered)
        return spots.only(self.allowed(spots))

    def notes(self) -> tuple[str, ...]:
        """On the mounts that are single spots, and cannot be used."""
        mounts = self.constraints.mounts
        single = np.flatnonzero([(each.low == each.high).all() for each in mounts])
        spots = Candidates(np.reshape([mounts[k].low for k in single], (-1, self.dim)), single)
        lost = [mounts[k] for k in np.setdiff1d(single, self._cleared(spots).mounts)]
        named = [f"{getattr(each, 'name', '')} {point(each.low)}".strip() for each in lost[:30]]
        cause = "deep in a wall, in a doorway or a keep-out area, or too near a target"
        return (
            f"Spots left out, as they are {cause}: {', '.join(named)}{', …' * (len(lost) > 30)}.",
        ) * bool(lost)
