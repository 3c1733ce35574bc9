"""What a drawing has besides its building's walls: things beside it, and suspects within it."""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from jax_utmost.common.text import about, point
from jax_utmost.files.plans.doors import COLUMN, THICKEST
from jax_utmost.files.plans.drawing import Drawing
from jax_utmost.files.plans.floors import DOOR, enclosed
from jax_utmost.files.plans.walls import Shapes, areas_of, grown, is_narrow, parts_of, sides_of

# In metres. Things this far apart are not joined, and a room is at least this wide.
APART, ROOM = 1.5, 2.0
# A logo or a title block is at most this share of the building's length.
LARGEST = 0.8
LEFT_OUT = "left out within the building"


def _extents(shapes: Shapes) -> np.ndarray:
    return np.asarray(sides_of(shapes).max(axis=1))


def _where(shape: BaseGeometry) -> str:
    return point(shapely.get_coordinates(shape.point_on_surface())[0].round(1))


def _is_no_building(walls: np.ndarray) -> bool:
    """A logo has no room. A title block has only cells without a door, some too low for a room."""
    solid = grown(walls, 0.01)
    if (
        _extents(solid).max() < 1.5 * COLUMN
        or is_narrow(np.array([solid.convex_hull]), THICKEST)[0]
    ):
        return False  # a column, or a wall on its own
    if _extents(areas_of(solid)).max() < COLUMN:
        return False
    spaces = areas_of(enclosed(walls, DOOR) - solid)
    rooms = spaces[~is_narrow(spaces, ROOM)]
    if shapely.area(rooms).sum() < solid.area:
        # Walls that stand in the open are thin, and long for what they cover.
        return bool(solid.area > 0.15 * solid.convex_hull.area)
    cells = areas_of(enclosed(walls, 0.1) - solid, 0.5)
    sealed = len(cells) > 1 and shapely.area(cells).sum() > 0.9 * shapely.area(spaces).sum()
    return bool(sealed and is_narrow(cells, ROOM).any())


def without_emblems(shapes: np.ndarray, drawing: Drawing) -> tuple[np.ndarray, list[str]]:
    """Less any logo or title block that stands beside the building."""
    if drawing.inside is not None or not drawing.pixel:
        return shapes, []
    groups = areas_of(
        shapely.union_all(shapely.buffer(shapely.convex_hull(shapes), APART / 2, quad_segs=1))
    )
    if not 1 < len(groups) < 200:
        return shapes, []
    main, notes = groups[shapely.area(groups).argmax()], []
    small = _extents(groups) < LARGEST * _extents(main)
    # Walls that wide windows part from the rest still lie within the box around it.
    for group in groups[small & ~shapely.intersects(groups, shapely.oriented_envelope(main))]:
        own = shapely.intersects(shapes, group)
        if _is_no_building(shapes[own]):
            shapes = shapes[~own]
            notes.append(
                f"what is drawn around {_where(group)} is left out as a logo or a title block: if "
                "it is part of the building, give floor"
            )
    return shapes, notes


def suspects_in(
    drawings: list[Drawing], inside: BaseGeometry, walls: BaseGeometry, ignored: BaseGeometry
) -> np.ndarray:
    """What may be a wall or a column of this building, and none of its plans has taken for one."""
    every = parts_of([each for drawing in drawings for each in drawing.suspects])
    if not len(every):
        return every
    # With walls missing, the floor may lack the very rooms that they would close.
    every = every[shapely.intersects(inside.convex_hull, shapely.point_on_surface(every))]
    taken = shapely.union_all([walls.buffer(0.1, quad_segs=1), ignored])
    return np.asarray(
        every[shapely.length(shapely.difference(every, taken)) > shapely.length(every) / 2]
    )


def about_suspects(suspects: np.ndarray, is_picture: bool) -> list[str]:
    if not len(suspects):
        return []
    groups = areas_of(grown(suspects, 0.12))
    lengths = np.hypot(*(sides_of(groups).T - 0.24))
    walls, kinds = lengths > 1.5 * COLUMN, []
    if count := int(walls.sum()):
        metres = about(float(lengths[walls].sum()), 2)
        kinds.append(f"{count:,} possible wall{'s' * (count > 1)} of {metres} m")
    if count := int(np.sum(~walls)):
        kinds.append(f"{count:,} possible column{'s' * (count > 1)}")
    cure = (
        "add any that are real under obstacles"
        if is_picture
        else "add their layers if they are real"
    )
    return [
        f"{LEFT_OUT}: {' and '.join(kinds)}, the largest around "
        f"{_where(groups[lengths.argmax()])}. They are purple in the picture: {cure}"
    ]


def about_ink(drawing: Drawing, inside: BaseGeometry) -> list[str]:
    if drawing.ink is None or drawing.ink.taken.all():
        return []
    points, taken, words = drawing.ink
    within = shapely.contains_xy(inside, *points.T)
    whole, own = (
        np.ceil(100 * np.sum(~taken & x) / max(np.sum(x), 1)) for x in (taken | True, within)
    )
    inner = f" Within the building it is {own:.0f} %." if within.any() else ""
    return [
        f"{whole:.0f} % of the ink is dropped as text, dimensions, doors and furniture: {words}."
        f"{inner} If walls are among them, lower min_thickness"
    ]
