"""What lies under a map: the drawing, the floor and the walls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from jax_utmost.files.plans.drawing import Original, Picture
from jax_utmost.files.plans.read import Plan
from jax_utmost.files.plans.storey import Storey
from jax_utmost.files.plans.walls import Shapes, areas_of, parts_of, segments
from jax_utmost.geometry.shapes import Obstacle, Shape, footprint

if TYPE_CHECKING:
    from jax_utmost.files.settings.site import Site

# The most pixels along a side of a picture that is shown.
PIXELS = 3000


class Backdrop(NamedTuple):
    plans: Sequence[Plan] = ()
    floor: BaseGeometry | None = None  # where a map may paint; None is anywhere
    room: BaseGeometry | None = None  # the outline of a room, whose walls are no obstacles

    @classmethod
    def of(cls, plan: PlanLike) -> Backdrop:
        if plan is None or isinstance(plan, Backdrop):
            return plan or cls()
        if isinstance(plan, Shape):
            return cls((), footprint(plan), footprint(plan))
        plans = [plan] if isinstance(plan, Plan) else plan
        if not (isinstance(plans, list | tuple) and all(isinstance(x, Plan) for x in plans)):
            raise ValueError("plan must be what read_plan returns, a list of those, or a room")
        return cls(plans, Storey(list(plans)).floor() if plans else None)

    @classmethod
    def of_site(cls, site: Site) -> Backdrop:
        return cls(site.plans, site.target_area(), site.room_area())

    def originals(self) -> list[Original]:
        return [each.drawing.original.get() for each in self.plans]

    def edges(self, obstacles: Sequence[Obstacle]) -> np.ndarray:
        """The faces ``(k, 2, 2)`` that a tape can be held against."""
        shapes = parts_of([footprint(each.shape) for each in obstacles])
        solids = areas_of(shapely.union_all(areas_of(shapes)))
        rooms = () if self.room is None else areas_of(self.room)
        # Simplified, the steps of a traced picture become straight walls.
        faces = shapely.boundary(shapely.simplify(np.array([*solids, *rooms], object), 0.03))
        return segments([*faces, *shapes[shapely.get_dimensions(shapes) == 1]])


PlanLike = Plan | Sequence[Plan] | Shape | Backdrop | None


def strokes(shapes: Shapes) -> list[np.ndarray]:
    """The corners of each line and each ring. Holes turn the other way than outlines do."""
    parts = parts_of(shapes)
    lines = list(parts[shapely.get_dimensions(parts) == 1])
    lines += list(shapely.get_rings(shapely.reverse(shapely.normalize(areas_of(parts)))))
    corners, line = shapely.get_coordinates(lines, return_index=True)
    return np.split(corners, np.flatnonzero(np.diff(line)) + 1) if lines else []


def reduced(picture: Picture) -> Picture:
    """With few enough pixels to show. Each keeps the darkest of its block, so thin lines stay."""
    step = -(-max(picture.light.shape) // PIXELS)
    rows, columns = (side // step for side in picture.light.shape)
    if step == 1 or not rows * columns:
        return picture
    blocks = picture.light[: rows * step, : columns * step].reshape(rows, step, columns, step)
    return Picture(blocks.min(axis=1).min(axis=2), picture.size * step, picture.pose)
