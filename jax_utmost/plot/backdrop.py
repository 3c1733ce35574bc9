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
from jax_utmost.geometry.rooms import Label
from jax_utmost.geometry.shapes import Obstacle, Shape, footprint

if TYPE_CHECKING:  # Those of the analysis load JAX, which drawing a plan must not.
    from jax_utmost.analysis.accuracy import Accuracy
    from jax_utmost.analysis.objective import Objective, Score
    from jax_utmost.analysis.rooms import Building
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

    def guessed(self) -> list[BaseGeometry]:
        """The walls that may well be furniture."""
        return [shape for each in self.plans for shape in each.drawing.guessed]

    def suspects(self) -> list[BaseGeometry]:
        """What was left out, and may be a wall or a column."""
        return list(Storey(list(self.plans)).suspects)

    def labels(self) -> list[Label]:
        shown = [label for each in self.originals() for label in each.labels]
        return shown + [label for each in self.plans for label in each.drawing.labels]

    def building(self, accuracy: Accuracy, objective: Objective, score: Score) -> Building:
        from jax_utmost.analysis.rooms import Building

        floor = Storey(list(self.plans)).inside if self.plans else self.room
        return Building.of(accuracy, objective, score, floor, self.labels())

    def doubts(self) -> list[list[str]]:
        return [["drawing", note] for note in Storey(list(self.plans)).notes()]

    def edges(self, obstacles: Sequence[Obstacle]) -> np.ndarray:
        """The faces ``(k, 2, 2)`` of some obstacles and of the room."""
        shapes = parts_of([footprint(each.shape) for each in obstacles])
        solids = areas_of(shapely.union_all(areas_of(shapes)))
        rooms = () if self.room is None else areas_of(self.room)
        # Simplified, the steps of a traced picture become straight walls.
        rough = max((1.01 * each.drawing.pixel for each in self.plans), default=0)
        faces = shapely.simplify(np.array([*solids, *rooms], object), max(rough, 0.03))
        return segments([*shapely.boundary(faces), *shapes[shapely.get_dimensions(shapes) == 1]])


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
