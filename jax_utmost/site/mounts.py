"""Boxes: where sensors may go, and where targets may be."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.models import checks
from jax_utmost.models.sensing import AXES, check_points
from jax_utmost.text.tables import point

MAX_GRID = 20_000_000


class Box:
    """The points between two corners, in metres. A flat box is a wall, a rail or a point.

    >>> import jax_utmost as ju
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

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Box) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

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

    def grid(self, points: ArrayLike | None = None, *, step: ArrayLike | None = None) -> np.ndarray:
        """Points ``(t, n)`` from corner to corner: so many an axis, or at most ``step`` apart."""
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
        counts = np.where(
            sides > 0, amounts if step is None else np.ceil(sides / amounts - 1e-9) + 1, 1
        )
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


def as_box(name: str, box: Any, dim: int) -> Box:
    """A `Box` of ``dim`` dimensions, from one or from a pair of corners."""
    if not isinstance(box, Box):
        if not isinstance(box, list | tuple | np.ndarray) or len(box) != 2:
            raise ValueError(f"{name} must be a Box(low, high), not {box!r}")
        box = Box(*box)
    check_points(name, box.low, dim)
    return box
