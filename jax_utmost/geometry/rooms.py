"""Doors, and the rooms that walls and doors cut a floor into."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jax_utmost.common.text import number
from jax_utmost.geometry.shapes import Lintel, Obstacle, footprint

if TYPE_CHECKING:
    from shapely.geometry.base import BaseGeometry

# A smaller space, in m², is a shaft or a cupboard. It is listed only if it holds a target.
SMALLEST = 1.5
# A narrower one, in metres, is a window sill or the inside of a wall.
NARROWEST = 0.4
# Gaps in the walls that are narrower than twice this, in metres, join no rooms.
CRACK = 0.02
# Text on a drawing that is a measure or a remark, and no room's name.
_NO_NAME = re.compile(
    r"""^[\W\d_x]*(mm|cm|m2?|ft|sq ?ft|sf|qm)?\W*$|['"=:/]|^\d{4,}|^.{27,}""", re.I
)


class Label(NamedTuple):
    """A text of a drawing, from its lower left corner."""

    text: str
    x: float
    y: float
    height: float
    degrees: float


def lintels_among(obstacles: Sequence[Obstacle]) -> list[Lintel]:
    return [each for each in obstacles if isinstance(each, Lintel)]


def door_facts(obstacles: Sequence[Obstacle]) -> list[list[str]]:
    """What is assumed of the doors, as a row of a table."""
    if not (doors := lintels_among(obstacles)):
        return []
    shut = sum(each.leaf is not None for each in doors)
    state = "open" if not shut else "shut" if shut == len(doors) else f"open but for {shut:,}"
    height = number(min(each.shape.low[2] for each in doors), 3)
    return [["doors", f"{len(doors):,}, taken as {state}, with wall above them from {height} m up"]]


def leaves_to_shut(obstacles: Sequence[Obstacle]) -> list[Obstacle]:
    """For each open door, a piece of the wall that it is in."""
    still_open = (each for each in lintels_among(obstacles) if each.leaf is None)
    return [Obstacle(each.opening, each.noise, each.loss) for each in still_open]


def rooms_of(
    floor: BaseGeometry, obstacles: Sequence[Obstacle], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rooms as polygons, and the index of the nearest to each of ``points``."""
    import shapely

    outlines = [footprint(each.shape) for each in obstacles]
    walls = shapely.union_all(shapely.buffer(outlines, CRACK, quad_segs=1))
    rooms = shapely.get_parts(floor - walls)
    rooms = rooms[~shapely.is_empty(shapely.buffer(rooms, -NARROWEST / 2, quad_segs=1))]
    own = np.zeros(len(points), int)
    if len(rooms):
        tree, places = shapely.STRtree(rooms), shapely.points(points[:, :2])
        own -= 1
        inside, room = tree.query(places, "intersects")
        own[inside] = room
        own[own < 0] = tree.nearest(np.asarray(places)[own < 0])
    kept = (shapely.area(rooms) >= SMALLEST) | np.isin(np.arange(len(rooms)), own)
    return rooms[kept], (np.cumsum(kept) - 1)[own] if len(rooms) else own


def name_of(room: BaseGeometry, labels: Sequence[Label]) -> str:
    """From the largest texts in it, or empty."""
    import shapely

    if not labels:
        return ""
    texts, (x, y, heights, degrees) = (
        [each.text for each in labels],
        np.transpose([each[1:] for each in labels]),
    )
    # A long name may begin in the wall, so its place is taken a little way along it.
    along = 0.3 * heights * [len(each) for each in texts]
    x, y = x + along * np.cos(np.radians(degrees)), y + along * np.sin(np.radians(degrees))
    inside = np.flatnonzero(shapely.intersects_xy(room, x, y))
    names = [
        k for k in inside if re.fullmatch(r"\d{1,3}", texts[k]) or not _NO_NAME.search(texts[k])
    ]
    tallest = max((heights[k] for k in names), default=0)
    found = list(
        dict.fromkeys(
            texts[k] for k in sorted(names, key=lambda k: -y[k]) if heights[k] > 0.9 * tallest
        )
    )
    return ", ".join(found[:3]) + ", …" * (len(found) > 3)
