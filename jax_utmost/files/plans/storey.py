"""The floor and the faces of the walls that several plans of one storey make together."""

import functools

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from jax_utmost.common.tables import Printable, Table
from jax_utmost.files.plans import floors
from jax_utmost.files.plans.read import LEAST_FLOOR, Plan, floor_words
from jax_utmost.files.plans.walls import areas_of, as_one, grown, parts_of, segments
from jax_utmost.geometry.shapes import Prism, span

# All in metres. A face lies this far off its wall, which tells the side that it looks onto.
OFF_WALL = 2e-3
# The floor's edge is a face where it is this near to a wall, along at least this length.
NEAR_WALL, SHORTEST = 0.1, 0.15

Heights = list[float] | None


class Storey(Printable):
    def __init__(self, plans: list[Plan]) -> None:
        self.plans = plans

    @functools.cached_property
    def _building(self) -> tuple[BaseGeometry, str, list[str]]:
        """What a plan knows comes before what all the walls suggest."""
        known = [each for each in self.plans if each.drawing.source != floors.GUESSED]
        if known or len(self.plans) == 1:
            drawing = (known or self.plans)[0].drawing
            assert drawing.inside is not None
            return drawing.inside, drawing.source, drawing.doubts
        walls = parts_of([each.walls for each in self.plans])
        inside, doubts = floors.guess(walls)
        return inside, floors.GUESSED, doubts + floors.left_out(inside, walls)

    @property
    def inside(self) -> BaseGeometry:
        return self._building[0]

    def notes(self) -> list[str]:
        """One kind of wall need not enclose anything, so only the joint floor is doubted."""
        own = [x for each in self.plans for x in each.notes[1:] if x not in each.drawing.doubts]
        return list(dict.fromkeys(own + self._building[2])) if self.plans else []

    def about_floor(self) -> str:
        return floor_words(self.floor(), self._building[1])

    def facts(self) -> list[list[str]]:
        read = [["read", each.notes[0]] for each in self.plans]
        return [*read, ["floor", self.about_floor()], *(["note", x] for x in self.notes())]

    def _tables(self) -> list[Table]:
        return [Table("", [], self.facts())] if self.plans else []

    def walls(self, heights: Heights) -> np.ndarray:
        """Those that fill all these heights: a ceiling spans the racks below it."""
        low, high = (min(heights), max(heights)) if heights else (0.0, 0.0)
        spans = (span(each.obstacles[0].shape) for each in self.plans)
        tall = [not heights or (a <= low and high <= b) for a, b in spans]
        return parts_of([each.walls for each, kept in zip(self.plans, tall, strict=True) if kept])

    def floor(self, heights: Heights = None) -> BaseGeometry:
        solids = shapely.union_all(areas_of(self.walls(heights)))
        return as_one(areas_of(self.inside - solids, LEAST_FLOOR))

    def faces(self, heights: Heights) -> list[Prism]:
        """Every side of a wall that looks onto the floor."""
        if not len(walls := self.walls(heights)):
            return []
        free = grown(self.inside, -OFF_WALL) - grown(walls, OFF_WALL)
        edges = shapely.boundary(shapely.simplify(areas_of(free, LEAST_FLOOR), 1e-4))
        ends = segments(shapely.intersection(edges, grown(walls, NEAR_WALL)))
        long = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) >= SHORTEST
        return [Prism(each, heights) for each in ends[long]]
