"""What the walls of a plan are made of, and what stands in and above its doors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import ArrayLike
from shapely.geometry.base import BaseGeometry

from jax_utmost.common import checks, units
from jax_utmost.files.plans.doors import as_solid, find_doors
from jax_utmost.files.plans.drawing import Drawing
from jax_utmost.geometry.shapes import MATERIALS, Lintel, Obstacle, Prism, Shape

# A door in walls of every height reaches this far down, and its lintel this far up, in metres.
TALL = 1e4


class Fabric(NamedTuple):
    sample: Obstacle  # with the walls' noise and loss
    heights: tuple[float, float] | None
    doors: str  # open, shut, none, or a material
    door_height: float
    mount: bool  # whether sensors may hang on the walls
    ignored: BaseGeometry

    @classmethod
    def of(
        cls,
        sample: Obstacle,
        heights: ArrayLike | None,
        doors: str,
        door_height: float | str,
        mount: bool,
        ignored: BaseGeometry,
    ) -> Fabric:
        """From the arguments of `read_plan`."""
        state = checks.one_of("doors", str(doors).lower(), ("open", "shut", "none", *MATERIALS))
        height = checks.positive_number("door_height", units.length("door_height", door_height))
        return cls(sample, Prism(np.eye(2), heights).heights, state, height, mount, ignored)

    @property
    def has_doors(self) -> bool:
        """Walls that are no higher than a door have only gaps."""
        tall = self.heights is None or self.heights[1] - self.heights[0] > self.door_height
        return tall and self.doors != "none"

    def wall(self, shape: Shape) -> Obstacle:
        return Obstacle(shape, self.sample.noise, self.sample.loss)

    def lintel(self, doorway: BaseGeometry) -> Lintel:
        low, high = self.heights or (-TALL, TALL)
        top = self.door_height + (low if self.heights else 0)
        opening, leaf = Prism(doorway, (low, top)), None
        if self.doors != "open":
            leaf = self.wall(opening) if self.doors == "shut" else Obstacle.of(opening, self.doors)
        return Lintel(self.wall(Prism(doorway, (top, high))), opening, leaf)


def lintels_of(plans: Sequence[tuple[BaseGeometry, Drawing, Fabric]]) -> list[list[Lintel]]:
    """For each plan of a storey, from its walls. A door may end at another plan's wall, and a gap
    that another plan fills, as a window does, is none."""
    if not any(fabric.has_doors for *_, fabric in plans):
        return [[] for _ in plans]
    solids = [as_solid(walls, drawing.pixel) for walls, drawing, _ in plans]
    taken: list[BaseGeometry] = []
    found = []
    for index, (_, drawing, fabric) in enumerate(plans):
        doorways = []
        if fabric.has_doors:
            others = np.concatenate([np.empty(0, object), *solids[:index], *solids[index + 1 :]])
            marked = shapely.GeometryCollection(drawing.openings)
            doorways = find_doors(solids[index], others, marked, taken)
        taken += doorways
        filling = shapely.union_all([x for k, own in enumerate(solids) if k != index for x in own])
        kept = [
            each
            for each in doorways
            if not (each & fabric.ignored).area and (each & filling).length < 0.7 * each.length
        ]
        found.append(list(map(fabric.lintel, kept)))
    return found


def with_leaves(lintels: Sequence[Lintel]) -> list[Obstacle]:
    """All the obstacles that these doors make."""
    return [*lintels, *(each.leaf for each in lintels if each.leaf)]
