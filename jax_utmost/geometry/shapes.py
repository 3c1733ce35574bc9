"""Boxes and prisms: where sensors may go, where targets may be, and what is in the way."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.common.checks import AXES, check_points
from jax_utmost.common.text import point

if TYPE_CHECKING:
    from shapely.geometry.base import BaseGeometry

MAX_GRID = 20_000_000


class EmptyGrid(ValueError):
    pass


class _Shape:
    """Shapes are equal if their reprs are, which hold every digit."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Shape) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))


class Box(_Shape):
    """The points between two corners, in metres. A flat box is a wall, a rail or a point.

    >>> room = ju.Box([0, 0, 0], [4, 5, 3])
    >>> room.ceiling(), len(room.walls()), room.grid(step=1).shape
    (Box([0.0, 0.0, 3.0], [4.0, 5.0, 3.0]), 4, (120, 3))
    """

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        corners = check_points("low", low)
        other = check_points("high", high, corners.shape[-1])
        if corners.size + other.size != 2 * corners.shape[-1]:
            raise ValueError("a box needs one low corner and one high corner")
        self.low, self.high = corners.ravel(), other.ravel()
        self.low.flags.writeable = self.high.flags.writeable = False
        for axis in np.flatnonzero(self.low > self.high):
            raise ValueError(
                f"the box from {point(self.low)} to {point(self.high)} is inside out: low is above "
                f"high in {AXES[axis]}. Swap those two numbers"
            )

    def __repr__(self) -> str:
        return f"Box({self.low.tolist()}, {self.high.tolist()})"

    def _face(self, axis: int, corner: np.ndarray) -> Box:
        on = np.arange(len(corner)) == axis
        return Box(np.where(on, corner, self.low), np.where(on, corner, self.high))

    def walls(self) -> list[Box]:
        """The four upright sides: at low x, high x, low y and high y."""
        return [self._face(axis, corner) for axis in (0, 1) for corner in (self.low, self.high)]

    def ceiling(self) -> Box:
        """The top of a 3-D box."""
        return self._level(self.high)

    def floor(self) -> Box:
        """The bottom of a 3-D box."""
        return self._level(self.low)

    def _level(self, corner: np.ndarray) -> Box:
        if len(corner) != 3:
            raise ValueError("a 2-D box has walls, but no ceiling or floor")
        return self._face(2, corner)

    def _counts(self, points: ArrayLike | None, step: ArrayLike | None) -> np.ndarray:
        if (points is None) == (step is None):
            raise ValueError("a grid needs either its points along each axis or its step")
        name, given = ("step", step) if points is None else ("points", points)
        amounts = checks.finite_array(name, given)
        if (
            amounts.shape not in ((), self.low.shape)
            or (amounts <= 0).any()
            or (step is None and (amounts % 1).any())
        ):
            kind = "number" if points is None else "whole number"
            raise ValueError(
                f"{name} must be a positive {kind}, or one for each axis, not {given!r}"
            )
        sides = self.high - self.low
        return np.where(
            sides > 0, amounts if step is None else np.ceil(sides / amounts - 1e-9) + 1, 1
        )

    def grid(self, points: ArrayLike | None = None, *, step: ArrayLike | None = None) -> np.ndarray:
        """Points ``(t, n)`` from corner to corner: so many an axis, or at most ``step`` apart."""
        counts = self._counts(points, step)
        if math.prod(counts.tolist()) > MAX_GRID:
            raise ValueError(
                f"a grid of {math.prod(counts.tolist()):,.0f} points is too fine: "
                f"the limit is {MAX_GRID:,}"
            )
        lines = [
            np.linspace(a, b, int(count)) if count > 1 else np.array([(a + b) / 2])
            for a, b, count in zip(self.low, self.high, counts, strict=True)
        ]
        return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))


class Spot(Box):
    """A single position that a sensor may have."""

    def __init__(self, position: ArrayLike, name: str) -> None:
        super().__init__(position, position)
        self.name = name


def as_box(name: str, box: Shape | ArrayLike, dim: int | None) -> Box:
    """A `Box` of ``dim`` dimensions, from one or from a pair of corners."""
    if not isinstance(box, Box):
        if not isinstance(box, list | tuple | np.ndarray) or len(box) != 2:
            raise ValueError(f"{name} must be a Box(low, high), not {box!r}")
        for corner in box:
            checks.finite_array(name, corner)
        box = Box(*box)
    check_points(name, box.low, dim)
    return box


class Prism(_Shape):
    """A polygon ``(k, 2)``, or a wall if k is 2, between two heights or at every height.

    As a mount it is its whole area: with ``heights=(7, 7)`` a ceiling, and in 2-D a floor. In
    place of corners it takes a Shapely area with any holes and parts, such as a plan's floor.

    >>> ju.Prism([[0, 0], [4, 0], [0, 4]], heights=(1, 1)).grid(step=4).tolist()
    [[0.0, 0.0, 1.0], [0.0, 4.0, 1.0], [4.0, 0.0, 1.0]]
    """

    def __init__(self, points: ArrayLike | BaseGeometry, heights: ArrayLike | None = None) -> None:
        import shapely

        area: BaseGeometry | None = None
        if isinstance(points, shapely.Geometry):
            parts = [each for each in shapely.get_parts(shapely.get_parts(points)) if each.area]
            if not parts:
                raise ValueError("a prism needs an area, and this geometry has none")
            points = shapely.get_coordinates(max(parts, key=lambda each: each.area).exterior)
            area = shapely.multipolygons(parts) if parts[1:] or parts[0].interiors else None
        corners = checks.finite_array("a prism's points", points)
        if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 2:
            raise ValueError(
                f"a prism's points are two or more of (x, y), but have shape {corners.shape}: "
                "give its heights apart"
            )
        check_points("a prism", corners)
        self.points = (
            corners[:-1] if len(corners) > 2 and (corners[0] == corners[-1]).all() else corners
        )
        self.points.flags.writeable = False
        plain = shapely.Polygon if len(self.points) > 2 else shapely.LineString
        self.outline: BaseGeometry = area or plain(self.points)
        if not self.outline.is_valid:
            raise ValueError(
                f"the prism from {point(corners[0])} is not a plain polygon or wall "
                f"({shapely.is_valid_reason(self.outline)}): list its corners in order round it"
            )
        span = None if heights is None else checks.finite_array("heights", heights)
        if span is not None and (span.shape != (2,) or span[0] > span[1]):
            raise ValueError(f"heights must be (low, high), not {heights!r}")
        self.heights = None if span is None else (float(span[0]), float(span[1]))

    def __repr__(self) -> str:
        several = self.outline.geom_type == "MultiPolygon"
        corners = self.outline.wkt if several else self.points.tolist()
        return f"Prism({corners}, heights={self.heights})"

    @property
    def low(self) -> np.ndarray:
        """With `high`, the corners of the box around it. It has a z if there are heights."""
        return np.append(self.outline.bounds[:2], (self.heights or ())[:1])

    @property
    def high(self) -> np.ndarray:
        return np.append(self.outline.bounds[2:], (self.heights or ())[1:])

    def walls(self) -> list[Prism]:
        """Its upright sides."""
        import shapely

        if len(self.points) == 2:
            return [self]
        rings = map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(self.outline)))
        ends = (pair for ring in rings for pair in itertools.pairwise(ring))
        return [Prism([a, b], self.heights) for a, b in ends if (a != b).any()]

    def between(self, heights: ArrayLike | None) -> Prism:
        """The same with other heights."""
        return Prism(self.outline if len(self.points) > 2 else self.points, heights)

    def ceiling(self) -> Prism:
        return self._level(1)

    def floor(self) -> Prism:
        return self._level(0)

    def _level(self, end: int) -> Prism:
        if self.heights is None:
            raise ValueError("a prism without heights has walls, but no ceiling or floor")
        return self.between((self.heights[end],) * 2)

    def grid(self, points: ArrayLike | None = None, *, step: ArrayLike | None = None) -> np.ndarray:
        """The points of a `Box.grid` that lie in it, or for a wall points along it."""
        import shapely

        if len(self.points) == 2:
            along = self.points[1] - self.points[0]
            sheet = Box([0, 0, *self.low[2:]], np.append([np.hypot(*along), 0], self.high[2:]))
            found = sheet.grid(points, step=step)
            found[:, :2] = self.points[0] + found[:, :1] * along / sheet.high[0]
            return found
        found = Box(self.low, self.high).grid(points, step=step)
        found = found[shapely.intersects_xy(self.outline, found[:, 0], found[:, 1])]
        if not len(found):
            raise EmptyGrid("no point of this grid lies in the prism: use a finer one")
        return found


class Face(Prism):
    """One side of a wall, with the part of the floor that it looks onto."""

    def __init__(
        self,
        ends: ArrayLike,
        heights: ArrayLike | None,
        room: BaseGeometry,
        stands_free: bool = False,
    ) -> None:
        super().__init__(ends, heights)
        self.room = room
        self.stands_free = stands_free  # whether it may be a rack's or a pallet's, and not as tall

    def between(self, heights: ArrayLike | None) -> Face:
        return Face(self.points, heights, self.room, self.stands_free)


Shape = Box | Prism


# The factor on the deviation, and the loss in dB. docs/plans.md has the sources.
MATERIALS = {
    "glass": (1.2, 2.5),
    "drywall": (1.5, 3.4),
    "wood": (1.5, 5.1),
    "brick": (3.0, 6.9),
    "concrete": (5.0, 14.6),
    "coated glass": (3.0, 23.7),
    "metal": (math.inf, 0.0),
}


@dataclass(frozen=True, init=False)
class Obstacle:
    """A shape in the way. Each time that a path goes through it, the reading's deviation is
    multiplied by ``noise``, and the signal loses ``loss`` dB, which shortens ``max_range``.

    With neither it blocks, as it does with a ``noise`` of infinity.

    >>> wall = ju.Prism([[0, 0], [0, 5]])
    >>> ju.Obstacle(wall, noise=3).loss, ju.Obstacle.of(wall, "drywall").loss
    (0.0, 3.4)
    """

    shape: Shape
    noise: float
    loss: float

    def __init__(self, shape: Shape, noise: float | None = None, loss: float | None = None) -> None:
        if not isinstance(shape, Shape):
            raise ValueError(f"an obstacle's shape is a Prism or a Box, not {shape!r}")
        unsaid = math.inf if loss is None else 1.0
        factor = checks.real_array("an obstacle's noise", unsaid if noise is None else noise)
        if factor.ndim or not factor >= 1:
            raise ValueError(f"an obstacle's noise is a factor of at least 1, not {noise!r}")
        lost = checks.positive_number("an obstacle's loss in dB", loss or 0, or_zero=True)
        vars(self).update(shape=shape, noise=float(factor), loss=lost)

    @classmethod
    def of(
        cls,
        shape: Shape,
        material: str | None,
        *,
        noise: float | None = None,
        loss: float | None = None,
    ) -> Obstacle:
        """A wall of glass, drywall, wood, brick, concrete, coated glass or metal.

        ``noise`` or ``loss`` replaces the material's own.
        """
        if material is not None:
            own = MATERIALS[checks.one_of("material", str(material).lower(), tuple(MATERIALS))]
            noise, loss = own[0] if noise is None else noise, own[1] if loss is None else loss
        return cls(shape, noise, loss)


class Lintel(Obstacle):
    """The wall above a door. In 2-D it blocks nothing, and no sensor stands below it."""

    opening: Prism
    leaf: Obstacle | None  # what fills the opening, if the door is shut

    def __init__(self, wall: Obstacle, opening: Prism, leaf: Obstacle | None) -> None:
        vars(self).update(vars(wall), opening=opening, leaf=leaf)


def walls_among(obstacles: Sequence[Obstacle]) -> list[Obstacle]:
    """Those that are no part of a door."""
    leaves = {id(each.leaf) for each in obstacles if isinstance(each, Lintel)}
    return [x for x in obstacles if not isinstance(x, Lintel) and id(x) not in leaves]


def footprint(shape: Shape) -> BaseGeometry:
    """The shape seen from above, as a Shapely geometry."""
    import shapely

    if isinstance(shape, Prism):
        return shape.outline
    return shapely.MultiPoint(
        [shape.low[:2], shape.high[:2], *np.where(np.eye(2), shape.low[:2], shape.high[:2])]
    ).convex_hull


def span(shape: Shape) -> tuple[float, float]:
    """Its lowest and highest point. With no heights it has all."""
    return (
        (float(shape.low[2]), float(shape.high[2]))
        if len(shape.low) == 3
        else (-math.inf, math.inf)
    )


def as_shape(name: str, shape: Shape | ArrayLike, dim: int) -> Shape:
    """A mount or a region. In 3-D a prism needs heights, and in 2-D it may have none."""
    if not isinstance(shape, Prism):
        return as_box(name, shape, dim)
    if dim == 3 and shape.heights is None:
        raise ValueError(
            f"{name} needs heights in a 3-D problem, such as heights=(3, 3) for a ceiling"
        )
    return shape if dim == 3 else shape.between(None)


def distances_to(shape: Shape, points: np.ndarray) -> np.ndarray:
    """From each of ``(t, n)`` to the nearest point of a shape."""
    import shapely

    level = shapely.distance(footprint(shape), shapely.points(points[:, :2]))
    return np.hypot(level, (points[:, 2:] - np.clip(points[:, 2:], *span(shape))).sum(axis=1))


def grid_size(shape: Shape, points: ArrayLike | None, step: ArrayLike | None) -> float:
    """About how many points a shape's grid has. Along a slanting wall it is too few."""
    box = Box(shape.low, shape.high)
    share = footprint(shape).area / footprint(box).area if footprint(box).area else 1.0
    return float(math.prod(box._counts(points, step).tolist()) * share)
