"""One DXF entity as Shapely geometries."""

import functools
from typing import Any

import numpy as np
import shapely
from ezdxf import path as paths
from ezdxf.math import Matrix44, Vec3
from shapely.geometry.base import BaseGeometry

from jax_utmost.common import checks
from jax_utmost.geometry.rooms import Label

Entity = Any  # of ezdxf, whose attributes depend on its kind
# Curves become straight pieces within this many metres. Ends this near to each other meet.
SAG = 0.005
FILLED, HATCHES = {"SOLID", "TRACE"}, {"HATCH", "MPOLYGON"}
LINES = {"LINE", "LWPOLYLINE", "POLYLINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE", "3DFACE", "MLINE"}
DRAWN = LINES | FILLED | HATCHES
# Flags of a hatch's boundary, and the style that fills only its outermost part or all of it.
AROUND_TEXT, OUTER, WHOLE = 8, 1, 2
# The flag of a vertex that only steers a spline, and is not on it.
CONTROL_POINT = 16


class Broken(ValueError):
    """A hatch whose boundary does not close."""


def kind_of(entity: Entity) -> str:
    mesh = entity.dxftype() == "POLYLINE" and (entity.is_poly_face_mesh or entity.is_polygon_mesh)
    return "POLYLINE mesh" if mesh else str(entity.dxftype())


def _points(path: paths.Path, matrix: Matrix44) -> np.ndarray:
    path = path.transform(matrix)
    found = path.control_vertices()
    if path.has_curves:
        sag = max(SAG, 1e-4 * np.ptp([each.xyz for each in found], axis=0).max())
        found = list(path.flattening(sag, segments=2))
    return checks.finite_array("a line", [each.xyz[:2] for each in found])


def filled(points: np.ndarray) -> BaseGeometry:
    if len(points) < 3:
        return shapely.Polygon()
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapely.Polygon(points))))
    return shapely.union_all(parts[shapely.area(parts) > 0])


def shapes_of(entity: Entity, matrix: Matrix44) -> list[BaseGeometry]:
    """``matrix`` takes the entity's block to metres."""
    kind = entity.dxftype()
    if kind == "LINE":
        ends = [matrix.transform(end).xyz[:2] for end in (entity.dxf.start, entity.dxf.end)]
        return [shapely.LineString(checks.finite_array("a line", ends))]
    if kind == "MLINE":
        parts = (each for each in entity.virtual_entities() if each.dxftype() in LINES)
        return [shape for each in parts for shape in shapes_of(each, matrix)]
    if kind in HATCHES:
        return [_hatch(entity, matrix)]
    if kind == "POLYLINE" and any(each.dxf.flags & CONTROL_POINT for each in entity.vertices):
        entity = entity.copy()
        entity.vertices[:] = [x for x in entity.vertices if not x.dxf.flags & CONTROL_POINT]
    lines = [_points(each, matrix) for each in paths.make_path(entity).sub_paths() if len(each)]
    if kind in FILLED:
        return [filled(each) or shapely.LineString(each) for each in lines]
    shapes: list[BaseGeometry] = [shapely.LineString(each) for each in lines]
    widths = _widths(entity) * matrix.ux.magnitude
    if np.ptp(widths) > SAG:
        pieces = [shapes_of(each, matrix) for each in entity.virtual_entities()]
        if len(pieces) == len(widths):
            return [_wide(x, width) for own, width in zip(pieces, widths, strict=True) for x in own]
    return [_wide(each, float(np.median(widths))) for each in shapes]


def _widths(entity: Entity) -> np.ndarray:
    """The mean width of each piece of a polyline."""
    if entity.dxftype() == "LWPOLYLINE":
        ends = [entity.dxf.const_width or (each[2] + (each[3] or each[2])) / 2 for each in entity]
    elif entity.dxftype() == "POLYLINE":
        starts = [x.dxf.get("start_width", entity.dxf.default_start_width) for x in entity.vertices]
        ends = [
            (a + (x.dxf.get("end_width") or a)) / 2
            for a, x in zip(starts, entity.vertices, strict=True)
        ]
    else:
        return np.zeros(1)
    return np.array((ends if entity.is_closed else ends[:-1]) or [0], float)


def _wide(line: BaseGeometry, width: float) -> BaseGeometry:
    return line.buffer(width / 2, cap_style="flat", join_style="mitre") if width > 2 * SAG else line


def _hatch(entity: Entity, matrix: Matrix44) -> BaseGeometry:
    """Loops fill and clear by turns from the outside in, unless the style says otherwise."""
    loops, frame = [], (entity.ocs(), entity.dxf.elevation.z)
    offset = Vec3(entity.dxf.offset_vector) if entity.dxftype() == "MPOLYGON" else Vec3()
    for boundary in entity.paths:
        if boundary.path_type_flags & AROUND_TEXT:
            continue
        edges = getattr(boundary, "edges", ())
        ends = [(*end, 0)[:2] for each in edges for end in (each.start_point, each.end_point)]
        if len(ends) > 2:
            points = shapely.points(np.array(ends) * matrix.ux.magnitude)
            near = shapely.STRtree(points).query(points, "dwithin", 10 * SAG)[0]
            if np.bincount(near).min() < 2:
                raise Broken
        path = paths.from_hatch_boundary_path(boundary, *frame, offset)
        loops += [filled(_points(each, matrix)) for each in path.sub_paths() if len(each)]
    loops = list({each.normalize().wkb: each for each in loops if not each.is_empty}.values())
    style = entity.dxf.hatch_style if entity.dxftype() == "HATCH" else 0
    if style and loops:
        depths = np.bincount(shapely.STRtree(loops).query(loops, "within")[0], minlength=len(loops))
        loops = [each for each, at in zip(loops, depths, strict=True) if at <= 1 + (style == OUTER)]
    return functools.reduce(BaseGeometry.symmetric_difference, loops or [shapely.Polygon()])


def label_of(entity: Entity, matrix: Matrix44) -> Label:
    several = entity.dxftype() == "MTEXT"
    height = entity.dxf.char_height if several else entity.dxf.height
    x, y, _ = matrix.transform(entity.dxf.insert).xyz
    turn = (entity.get_rotation() if several else entity.dxf.rotation) + matrix.ux.angle_deg
    text, height = " ".join(entity.plain_text().split())[:40], height * matrix.ux.magnitude
    return Label(text, x, y - several * height, height, turn)
