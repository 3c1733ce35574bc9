"""From what is drawn to what is solid."""

from collections.abc import Sequence

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

# All in metres. Two lines are the faces of one wall up to this far apart,
DOUBLE = 0.45
# or up to this far if its ends are closed too.
HOLLOW = 0.9
# One closed line is a rack or a column up to this width, unless walls stand round it.
RACK = 1.5
# Less than this is rounding.
SLIVER = 1e-4

Shapes = BaseGeometry | Sequence[BaseGeometry] | np.ndarray


def parts_of(shapes: Shapes) -> np.ndarray:
    """The plain points, lines and polygons, valid and not empty."""
    parts = shapely.get_parts(shapely.make_valid(np.array(shapes, object, ndmin=1)))
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts = shapely.get_parts(parts)
    return np.asarray(parts[~shapely.is_empty(parts)])


def areas_of(shapes: Shapes, least: float = 0.0) -> np.ndarray:
    parts = parts_of(shapes)
    return np.asarray(parts[shapely.area(parts) > least])


def grown(shapes: Shapes, distance: float) -> BaseGeometry:
    """Their union with a margin that keeps its corners, so that a negative one undoes it."""
    each = np.array(shapes, object, ndmin=1)
    wider = shapely.buffer(each, distance, cap_style="square", join_style="mitre", mitre_limit=4)
    return shapely.union_all(shapely.make_valid(wider))


def hull_of(shapes: np.ndarray) -> BaseGeometry:
    return shapely.GeometryCollection(list(shapes)).convex_hull


def as_one(polygons: np.ndarray) -> BaseGeometry:
    """Polygons that do not overlap, as one geometry."""
    return shapely.MultiPolygon(list(polygons)) if len(polygons) else shapely.Polygon()


def as_lines(corners: np.ndarray) -> np.ndarray:
    """A line for each of ``(k, corners, 2)``."""
    return np.asarray(shapely.linestrings(corners))


def sides_of(shapes: Shapes) -> np.ndarray:
    """``(shapes, 2)``: the width and the height of each one's box."""
    return np.asarray(np.ptp(shapely.bounds(shapes).reshape(-1, 2, 2), axis=1))


def is_narrow(polygons: np.ndarray, width: float) -> np.ndarray:
    return np.asarray(shapely.is_empty(shapely.buffer(polygons, -width / 2, quad_segs=2)), bool)


def segments(lines: Shapes) -> np.ndarray:
    """The straight pieces ``(k, 2, 2)`` of lines."""
    corners, line = shapely.get_coordinates(parts_of(lines), return_index=True)
    pieces = np.stack([corners[:-1], corners[1:]], axis=1)[line[1:] == line[:-1]]
    return np.asarray(pieces[(pieces[:, 0] != pieces[:, 1]).any(axis=1)])


def solid_walls(shapes: Shapes, fill: bool) -> tuple[np.ndarray, np.ndarray]:
    """The polygons, and the straight lines outside them. With ``fill``, double lines are solid."""
    parts = parts_of(shapes)
    solids, lines = areas_of(parts), parts[shapely.get_dimensions(parts) == 1]
    corners = [shapely.get_coordinates(each) for each in lines]
    closed = np.array([len(x) > 3 and np.allclose(x[0], x[-1], 0, 1e-9) for x in corners], bool)
    rings = np.array([shapely.Polygon(corners[k][:-1]) for k in np.flatnonzero(closed)], object)
    valid = shapely.is_valid(rings).astype(bool)
    posts = valid & is_narrow(rings, HOLLOW)
    lines, found = np.delete(lines, np.flatnonzero(closed)[posts]), np.empty(0, object)
    if fill and len(lines):
        network = shapely.get_parts(shapely.union_all(lines))
        faces = shapely.get_parts(shapely.polygonize(network))
        closed_up = grown(grown(as_lines(segments(lines)), DOUBLE / 2), -DOUBLE / 2)
        between = areas_of(grown(grown(closed_up, -0.004), 0.004), 0.01)
        # A wedge where two walls meet is no wall.
        between = between[~_is_wedge(between)]
        both = shapely.union_all([*between, *faces[is_narrow(faces, HOLLOW)]])
        near = both.buffer(0.01)
        racks = rings[valid & ~posts & is_narrow(rings, RACK)]
        free = shapely.length(
            shapely.difference(shapely.boundary(racks), near)
        ) > 0.3 * shapely.length(racks)
        found = areas_of(shapely.union_all([both, *racks[free]]).simplify(1e-6), SLIVER)
    solids = np.concatenate([solids, rings[posts], found])
    lines = as_lines(segments(lines))
    if len(solids):
        covered = shapely.STRtree(lines).query(
            shapely.buffer(solids, 0.005, quad_segs=1), "covers"
        )[1]
        lines = np.delete(lines, covered)
    return solids, lines


def _is_wedge(polygons: np.ndarray) -> np.ndarray:
    """Small triangles."""
    areas = shapely.area(polygons)
    boxes, hulls = (
        shapely.area(f(polygons)) for f in (shapely.oriented_envelope, shapely.convex_hull)
    )
    return np.asarray((areas < 2 * DOUBLE**2) & (areas < 0.6 * boxes) & (areas > 0.9 * hulls))


def without_holes(polygon: shapely.Polygon) -> list[shapely.Polygon]:
    """Polygons that make up one, by cuts through its holes."""
    if not polygon.interiors:
        return [polygon]
    west, south, east, north = polygon.bounds
    cut = np.mean(
        sorted(ring.bounds[::2] for ring in polygon.interiors)[len(polygon.interiors) // 2]
    )
    halves = [
        shapely.box(a, south - 1, b, north + 1) for a, b in ((west - 1, cut), (cut, east + 1))
    ]
    return [
        piece
        for part in areas_of(shapely.intersection(polygon, halves))
        for piece in without_holes(part)
    ]
