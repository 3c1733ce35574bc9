"""Finding doors: gaps of a door's width that begin where a wall ends. All is in metres."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree
from shapely import affinity
from shapely.geometry.base import BaseGeometry

from jax_utmost.files.plans.walls import areas_of, as_lines, parts_of, segments, sides_of

# A door is at least this wide. It is at most the second width between two ends of walls, the third
# from one end to the side of another wall, and the last where the file marks an opening.
NARROWEST, DOUBLE_DOOR, SINGLE_DOOR, MARKED = 0.55, 2.2, 1.25, 6.0
# Anything thicker is a rack or a block, and anything on its own that is shorter is a column.
THICKEST, COLUMN = 0.65, 1.0
# Half the thickness that a line is given, and how far a door reaches into its jambs.
HAIR = 0.005
# The most corners that round off the end of a wall.
CORNERS = 4


class Ends(NamedTuple):
    """The free ends of walls, ``(k, ...)``."""

    tips: np.ndarray  # the middle of each
    directions: np.ndarray  # in which the wall would go on
    widths: np.ndarray
    lengths: np.ndarray  # of the straight wall behind each
    on_column: np.ndarray

    def only(self, chosen: np.ndarray) -> Ends:
        return Ends(*(each[chosen] for each in self))

    def caps(self) -> np.ndarray:
        """``(k, 2, 2)``: the line across each, just within its wall."""
        across = self.directions[:, ::-1] * [1, -1] * self.widths[:, None] / 2
        middles = self.tips - HAIR * self.directions
        return np.stack([middles - across, middles + across], axis=1)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


def as_solid(walls: BaseGeometry, pixel: float = 0.0) -> np.ndarray:
    """Polygons, in which lines have a little thickness and the steps of a picture are smoothed."""
    parts = parts_of(walls)
    lines = shapely.buffer(parts[shapely.area(parts) == 0], HAIR, cap_style="square")
    joined = areas_of(shapely.union_all([*areas_of(parts), *lines]))
    return areas_of(shapely.simplify(joined, max(pixel, min(2.5 * pixel, 0.04), HAIR / 2)))


def ends_of(solids: np.ndarray) -> Ends:
    """A wall ends where its outline turns back along itself, within a few short edges."""
    rings, owners = shapely.get_rings(shapely.reverse(shapely.normalize(solids)), return_index=True)
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    own = np.flatnonzero(ring[1:] == ring[:-1])
    starts, stops, ring = corners[own], corners[own + 1], ring[own]
    lengths = np.linalg.norm(stops - starts, axis=1) + 1e-12
    units = (stops - starts) / lengths[:, None]
    first = np.searchsorted(ring, ring)
    following: np.ndarray = first + (np.arange(len(ring)) - first + 1) % np.bincount(ring)[ring]
    extents = sides_of(solids)
    on_column = (np.hypot(*extents.T) < COLUMN)[owners[ring]]

    found, back, rounding = [], following, np.zeros(len(ring))
    reached = np.zeros(len(ring))  # how far the edges between lead on, past the first one's end
    taken = np.zeros(len(ring), bool)
    for _ in range(CORNERS):
        direction = units * lengths[:, None] - units[back] * lengths[back, None]
        direction /= np.linalg.norm(direction, axis=1, keepdims=True) + 1e-12
        chord = starts[back] - stops
        widths = _cross(direction, chord)
        ends = ~taken & (np.vecdot(units, units[back]) < -0.94) & (rounding < 1.5 * THICKEST)
        # The solid lies to the left, so a turn to the right is a slot.
        ends &= np.where(rounding > 0, widths > 0, _cross(units, units[back]) > 0)
        ends &= (widths < THICKEST) & (rounding < 1.7 * widths + 0.05)
        tips = stops + direction * reached[:, None]
        tips += direction[:, ::-1] * [-1, 1] * widths[:, None] / 2
        behind = np.maximum(lengths, lengths[back])
        found.append(Ends(tips, direction, np.maximum(widths, HAIR), behind, on_column).only(ends))
        taken |= ends
        rounding = rounding + lengths[back]
        reached = np.maximum(reached, np.vecdot(stops[back] - stops, units))
        back = following[back]
    return Ends(*map(np.concatenate, zip(*found, strict=True)))


def _distances(ends: Ends, edges: np.ndarray, reach: float) -> np.ndarray:
    """From each end straight on to the next wall."""
    starts = ends.tips + 4 * HAIR * ends.directions
    rays = as_lines(np.stack([starts, starts + reach * ends.directions], axis=1))
    ray, edge = shapely.STRtree(as_lines(edges)).query(rays, "intersects")
    sides = edges[edge, 1] - edges[edge, 0]
    with np.errstate(all="ignore"):
        hits = _cross(edges[edge, 0] - ends.tips[ray], sides) / _cross(ends.directions[ray], sides)
    distances = np.full(len(rays), np.inf)
    np.fmin.at(distances, ray, hits)
    return distances


def find_doors(
    own: np.ndarray, others: np.ndarray, marked: BaseGeometry, taken: list[BaseGeometry]
) -> list[BaseGeometry]:
    """The doorways that begin at the solids ``own``, and may end at ``others``.

    ``marked`` is where the file says that there is an opening. None overlaps what is ``taken``.
    """
    if not len(own):
        return []
    ends, edges = ends_of(own), segments(shapely.boundary(np.concatenate([own, others])))
    sources = ends.only(~ends.on_column & (ends.lengths > 0.45 * ends.widths))
    if len(others):
        ends = Ends(*map(np.concatenate, zip(ends, ends_of(others), strict=True)))
    if not len(sources.tips):
        return []
    clear, caps, far_caps = _distances(sources, edges, MARKED), sources.caps(), ends.caps()
    # A stub or a pilaster says little of where a wall runs.
    is_wall = sources.lengths > np.maximum(1.5 * sources.widths, 0.3)
    options: list[tuple[float, np.ndarray]] = []
    for index, near in enumerate(KDTree(ends.tips).query_ball_point(sources.tips, MARKED)):
        direction, facing = sources.directions[index], ends.only(np.array(near, int))
        gaps = facing.tips - sources.tips[index]
        widths, aside = gaps @ direction, abs(_cross(direction, gaps))
        fits = (facing.directions @ direction < -0.85) & (widths > 0)
        fits &= aside < np.maximum(facing.widths, sources.widths[index]) / 2 + 0.02 + 0.04 * widths
        fits &= (widths < clear[index] + 0.15) & (is_wall[index] | ~facing.on_column)
        if fits.any():
            other = np.flatnonzero(fits)[widths[fits].argmin()]
            width, widest, far = widths[other], DOUBLE_DOOR, far_caps[near[other]]
        elif is_wall[index] and clear[index] < np.inf:
            width, widest = clear[index], SINGLE_DOOR
            far = caps[index] + (width + 2 * HAIR) * direction
        else:
            continue
        along = shapely.points(sources.tips[index] + np.outer([0.2, 0.5, 0.8], width * direction))
        if width >= NARROWEST and (width <= widest or np.all(shapely.dwithin(marked, along, 0.2))):
            # Two ends that face each other come before one that faces a wall's side.
            options.append((width + MARKED * (not fits.any()), np.concatenate([caps[index], far])))
    doors = [shapely.MultiPoint(x).convex_hull for _, x in sorted(options, key=lambda x: x[0])]
    return _apart(doors, taken)


def _apart(doors: list[BaseGeometry], taken: list[BaseGeometry]) -> list[BaseGeometry]:
    """Of those that overlap or cross, the first. The result is in order from the west."""
    every = np.array([*taken, *doors], object)
    kept = np.ones(len(every), bool)
    # Two doors may meet at a corner, so only their middle parts count.
    middles = np.array([affinity.scale(each, 0.7, 0.7) for each in every], object)
    for first, second in sorted(shapely.STRtree(middles).query(every, "intersects").T.tolist()):
        if first < second and kept[first] and second >= len(taken):
            kept[second] = False
    return sorted(every[len(taken) :][kept[len(taken) :]], key=lambda each: each.bounds)
