"""Telling the building from outdoors: by what the file says, or else by a guess."""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from jax_utmost.common.text import point
from jax_utmost.files.plans.doors import COLUMN
from jax_utmost.files.plans.drawing import Drawing
from jax_utmost.files.plans.walls import (
    DOUBLE,
    Shapes,
    areas_of,
    as_one,
    grown,
    hull_of,
    is_narrow,
    sides_of,
)

# Gaps up to this width in metres are doors. One of the wider kinds counts only if it leads to a
# space that is wider still, as a bay between two wings of a building is not.
DOOR, WIDE_DOORS = 3.0, (4.5, 7.0, 10.0, 15.0)
# An area that is left out is worth a note from so many m², and this share of the building.
SIZEABLE = 8.0, 0.03
# How far a hull follows loose walls, from 0 (closely) to 1 (convex).
BAYS = 0.3
GUESSED = "guessed from its walls"


def _filled(shape: BaseGeometry) -> BaseGeometry:
    return shapely.union_all(shapely.polygons(shapely.get_exterior_ring(areas_of(shape))))


def enclosed(shapes: Shapes, gap: float) -> BaseGeometry:
    """With all that they close round, if gaps of up to this width are shut."""
    return grown(_filled(grown(shapes, gap / 2)), -gap / 2)


def guess(walls: np.ndarray) -> tuple[BaseGeometry, list[str]]:
    """What the walls enclose, with themselves."""
    walls = shapely.simplify(walls, 0.01)
    hull, notes = hull_of(walls), []
    inside, widest = enclosed(walls, DOOR), 0.0
    if strips := _strips_to_columns(inside, walls):
        inside = inside - grown(strips, 0.01)
        walls = walls[shapely.intersects(walls, inside)]
        notes.append(
            "the space between the walls and the columns outside them is taken as outdoors: if it "
            "is floor, give floor"
        )
    # What stands in a closed room cannot change the outline.
    shapely.prepare(inside)
    walls = np.append(walls[~shapely.covers(inside, walls)], areas_of(inside))
    for gap in WIDE_DOORS:
        sealed = grown(walls, gap / 2)
        halls = areas_of(_filled(sealed) - sealed, 0.01)
        if len(halls := halls[~shapely.intersects(halls, grown(inside, -0.01))]):
            parts = areas_of(enclosed(walls, gap) - grown(inside, 0.001))
            found = parts[shapely.intersects(parts, shapely.multipolygons(halls))]
            inside, widest = enclosed([inside, *found], 0.01), gap
    if widest:
        notes.append(f"the floor is a guess that closes gaps of up to {widest:g} m in the walls")
    if inside.area < hull.area / 2 and not _is_rooms(inside, walls):
        rim = shapely.get_coordinates(shapely.segmentize(walls, hull.length / 400))
        # Points in exact rows and circles can defeat the triangulation.
        rim = np.unique(rim.round(2), axis=0)
        rim += np.random.default_rng(0).uniform(-1e-3, 1e-3, rim.shape)
        inside = enclosed([shapely.concave_hull(shapely.MultiPoint(rim), BAYS), inside], DOOR)
        notes = ["the walls enclose little, so the floor is a guess at all that lies between them"]
    return as_one(areas_of(inside.simplify(1e-6) & hull, 1e-3)), notes


def _strips_to_columns(inside: BaseGeometry, walls: np.ndarray) -> list[BaseGeometry]:
    """A column near an outer wall is joined to it as if across a door. A row of them that closes a
    hall is joined more widely."""
    pieces = areas_of(grown(walls, 0.02))
    small = sides_of(pieces).max(axis=1) < COLUMN
    if not (small & shapely.dwithin(pieces, inside.boundary, 0.1)).any() or small.all():
        return []
    rest = enclosed(pieces[~small], DOOR)
    if rest.area < inside.area / 2:
        return []
    added = areas_of(inside - rest, 0.5)
    return list(added[is_narrow(added, COLUMN)])


def _is_rooms(inside: BaseGeometry, walls: np.ndarray) -> bool:
    """Whether the walls all belong to enclosed spaces, as in wings or separate houses."""
    loose = shapely.length(shapely.difference(walls, grown(grown(inside, -0.75), 1.0))).sum()
    return bool(loose < 0.25 * inside.length)


def left_out(inside: BaseGeometry, walls: np.ndarray) -> list[str]:
    """Notes on the spaces outside it that have walls on most sides, or within them."""
    hull = shapely.geometrycollections([*walls, inside]).convex_hull
    least = max(SIZEABLE[0], SIZEABLE[1] * inside.area)
    if hull.area - inside.area < least:
        return []
    near, notes = grown(walls, 0.3), []
    for each in sorted(
        areas_of(grown(grown(hull - inside, -0.75), 0.75), least), key=lambda each: -each.area
    )[:5]:
        loose = shapely.length(shapely.intersection(walls, each.buffer(-0.5))).sum()
        if (each.boundary & near).length > 0.65 * each.length or loose > DOOR:
            where = point(shapely.get_coordinates(each.point_on_surface())[0].round(1))
            notes.append(
                f"{each.area:,.0f} m² between the walls, around {where}, is taken as outdoors: "
                "if it is floor, give floor or add the missing wall"
            )
    return notes


def building(drawing: Drawing, walls: np.ndarray) -> tuple[BaseGeometry, str, list[str]]:
    """The floor with the walls, where that comes from, and doubts about it."""
    if drawing.inside is not None:
        return drawing.inside, drawing.source or "as given", []
    hull, notes = hull_of(walls), list[str]()
    # An outline must hold the walls, and little else: the file may outline the whole plot too.
    fitting = [each for each in drawing.outlines if (each & hull.buffer(1)).area > 0.7 * each.area]
    outline = shapely.union_all(fitting)
    held = shapely.length(shapely.intersection(walls, outline.buffer(0.5))).sum()
    if fitting and held > 0.9 * shapely.length(walls).sum():
        inside, source = outline, "from its outline"
    else:
        rooms = [each for each in drawing.rooms if each.intersects(hull)]
        inside, notes = guess(np.array([*walls, *drawing.openings, *rooms], object))
        source = GUESSED
        if rooms and shapely.union_all(rooms).area > 0.6 * inside.area:
            inside = grown(grown([*rooms, *walls, *drawing.openings], DOUBLE / 2), -DOUBLE / 2)
            source, notes = "from its rooms", []
        notes += left_out(inside, walls)
    return inside - shapely.union_all(drawing.voids) if drawing.voids else inside, source, notes
