"""The floor and the faces of the walls that several plans of one storey make together."""

import functools

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from jax_utmost.common.tables import Printable, Table
from jax_utmost.common.text import range_of
from jax_utmost.files.plans import accounts, floors
from jax_utmost.files.plans.doors import as_solid, ends_of
from jax_utmost.files.plans.fabric import lintels_of, with_leaves
from jax_utmost.files.plans.read import LEAST_FLOOR, Plan, floor_words
from jax_utmost.files.plans.walls import (
    areas_of,
    as_lines,
    as_one,
    grown,
    parts_of,
    segments,
    sides_of,
)
from jax_utmost.geometry.rooms import door_facts, lintels_among
from jax_utmost.geometry.shapes import Face, Obstacle, Prism, footprint, walls_among

# All in metres. A face lies this far off its wall, which tells the side that it looks onto.
OFF_WALL = 2e-3
# The floor's edge is a face where it is this near to a wall, along at least this length.
NEAR_WALL, SHORTEST = 0.1, 0.15
# No face is this near to glass or to the end of a wall. What stands free in a robot's map and is
# shorter than this is clutter, such as a pallet, as is any speck.
OFF_JAMB, CLUTTER, SPECK = 0.012, 2.5, 1.0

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
        if len(self.plans) < 2:
            return [x for each in self.plans for x in each.notes[1:]]
        doubts = [x for x in self._building[2] if not x.startswith(accounts.LEFT_OUT)]
        doubts += accounts.about_suspects(self.suspects, any(x.drawing.pixel for x in self.plans))
        return list(dict.fromkeys(own + doubts))

    @functools.cached_property
    def suspects(self) -> np.ndarray:
        """What may be a wall or a column, and is in none of the plans."""
        drawings = [each.drawing for each in self.plans]
        if not any(each.suspects for each in drawings):
            return np.empty(0, object)
        walls = shapely.GeometryCollection([each.walls for each in self.plans])
        return accounts.suspects_in(drawings, self.inside, walls, shapely.Polygon())

    def about_floor(self) -> str:
        return floor_words(self.floor(), self._building[1])

    def facts(self) -> list[list[str]]:
        read = [["read", each.notes[0]] for each in self.plans]
        notes = [["note", each] for each in self.notes()]
        return [*read, ["floor", self.about_floor()], *door_facts(self.obstacles), *notes]

    def _tables(self) -> list[Table]:
        return [Table("", [], self.facts())] if self.plans else []

    @functools.cached_property
    def obstacles(self) -> list[Obstacle]:
        """The walls of all the plans, and the doors that they make together."""
        if len(self.plans) == 1:
            return self.plans[0].obstacles
        lintels = lintels_of([(each.walls, each.drawing, each.fabric) for each in self.plans])
        walls = [wall for each in self.plans for wall in walls_among(each.obstacles)]
        return walls + with_leaves([each for own in lintels for each in own])

    def _standing(self, heights: Heights) -> list[Plan]:
        """Those whose walls fill all these heights: a ceiling spans the racks below it."""
        low, high = (min(heights), max(heights)) if heights else (np.inf, -np.inf)
        spans = (each.fabric.heights or (-np.inf, np.inf) for each in self.plans)
        return [x for x, (a, b) in zip(self.plans, spans, strict=True) if a <= low and high <= b]

    def floor(self, heights: Heights = None) -> BaseGeometry:
        solids = shapely.union_all(areas_of([each.walls for each in self._standing(heights)]))
        return as_one(areas_of(self.inside - solids, LEAST_FLOOR))

    def faces(self, heights: Heights) -> list[Prism]:
        """Every side of a wall that looks onto the floor, and can carry a sensor."""
        standing = self._standing(heights)
        if heights and not standing:
            tops = range_of([each.fabric.heights[1] for each in self.plans if each.fabric.heights])
            raise ValueError(
                f"no wall reaches {range_of(heights)} m, as the walls end at {tops} m: lower the "
                "mount, or change the heights of the plan"
            )
        strong = [_carrying(each) for each in standing if each.fabric.mount]
        weak = [each.walls for each in standing if not each.fabric.mount]
        jambs = [footprint(each.shape) for each in lintels_among(self.obstacles)]
        for each in standing:
            if not each.drawing.is_map and len(solids := as_solid(each.walls, each.drawing.pixel)):
                ends = ends_of(solids)
                jambs += list(
                    as_lines(ends.only(~ends.on_column & (ends.lengths > ends.widths)).caps())
                )
        free = grown(self.inside, -OFF_WALL) - grown(
            parts_of([x.walls for x in standing]), OFF_WALL
        )
        near = grown(parts_of(strong), NEAR_WALL) - grown(parts_of([*weak, *jambs]), OFF_JAMB)
        faces, unsure = [], shapely.union_all([_standing_free(each) for each in standing])
        shapely.prepare(unsure)
        for room in areas_of(free, LEAST_FLOOR):
            sides = segments(room.simplify(1e-4).boundary & near)
            long = np.linalg.norm(sides[:, 1] - sides[:, 0], axis=1) >= SHORTEST
            loose = shapely.dwithin(unsure, shapely.points(sides.mean(axis=1)), NEAR_WALL)
            faces += [
                Face(x, heights, room, alone)
                for x, alone in zip(sides[long], loose[long], strict=True)
            ]
        if not faces:
            raise ValueError(
                "no wall of the plan can carry a sensor. Glass carries none, unless its plan has "
                "mount = true"
            )
        return [*faces]


def _groups(plan: Plan) -> np.ndarray:
    return areas_of(grown(parts_of(plan.walls), 1.01 * plan.drawing.pixel))


def _standing_free(plan: Plan) -> BaseGeometry:
    """In a robot's map or a picture, what joins no outer wall and need not reach the ceiling."""
    drawing = plan.drawing
    if not (drawing.inside and (drawing.is_map or drawing.guessed)):
        return shapely.Polygon()
    groups = _groups(plan)
    outer = shapely.multilinestrings(shapely.get_exterior_ring(areas_of(drawing.inside)))
    free = groups[~shapely.dwithin(groups, outer, NEAR_WALL)]
    if not drawing.is_map:
        guessed = shapely.union_all(drawing.guessed)
        free = free[shapely.area(shapely.intersection(free, guessed)) > shapely.area(free) / 2]
    return as_one(free)


def _carrying(plan: Plan) -> BaseGeometry:
    """Its walls, but for the clutter in a robot's map."""
    if not plan.drawing.is_map:
        return plan.walls
    groups = _groups(plan)
    lengths = np.hypot(*sides_of(groups).T)
    free = shapely.intersects(groups, _standing_free(plan))
    return plan.walls & as_one(
        groups[lengths >= np.where(free, min(CLUTTER, lengths.max()), SPECK)]
    )
