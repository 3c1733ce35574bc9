"""What the reader of each format gives. All geometries are in metres."""

from __future__ import annotations

import fnmatch
import functools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from jax_utmost.files.formats.text import MEGABYTE, TooLarge
from jax_utmost.geometry.globe import Frame
from jax_utmost.geometry.rooms import Label

LIMIT, MAX_PIXELS, MAX_CORNERS = 30 * MEGABYTE, 40_000_000, 200_000
# Names of layers and of kinds of feature.
OUTLINES = re.compile(r"outline|footprint|^level$|area-gros|umriss", re.I)
SOLIDS = re.compile(
    r"wall|partition|column|cols?$|pillar|wand|wände|stütze|\bmurs?\b|cloison", re.I
)
ROOMS = re.compile(
    r"room|office|corridor|hallway|lobby|stair|elevator|walkway|spaces?$|^unit$|^area$|a-area$|raum",
    re.I,
)


def check_corners(count: float, cure: str = "Choose fewer layers, or simplify it") -> None:
    if count > MAX_CORNERS:
        raise TooLarge(f"the plan is too large: the limit is {MAX_CORNERS:,} corners. {cure}")


class Picture(NamedTuple):
    light: np.ndarray  # (rows, columns) of uint8, with the lowest row first
    size: float  # of a pixel
    pose: tuple[float, float, float] = (0, 0, 0)  # of the lower left corner: x, y and the turn

    def placed(self, shapes: np.ndarray) -> np.ndarray:
        """From pixels to metres."""
        cos, sin = np.cos(self.pose[2]) * self.size, np.sin(self.pose[2]) * self.size
        return shapely.transform(shapes, lambda xy: xy @ [[cos, sin], [-sin, cos]] + self.pose[:2])


class Original(NamedTuple):
    """The whole drawing, to show under what was read from it."""

    lines: tuple[BaseGeometry, ...] = ()
    labels: tuple[Label, ...] = ()
    picture: Picture | None = None


class InkSample(NamedTuple):
    """Some dark pixels of a picture."""

    points: np.ndarray  # (k, 2)
    taken: np.ndarray  # as wall
    dropped: str  # what the others are, in words


class Deferred:
    """An `Original` that is made when it is first shown."""

    def __init__(self, make: Callable[..., Original], *arguments: object) -> None:
        self.get = functools.cache(functools.partial(make, *arguments))

    def __reduce__(self) -> tuple[object, ...]:
        return Deferred, (Original, *self.get())


@dataclass
class Drawing:
    walls: list[BaseGeometry]  # lines and polygons
    scale: str  # how lengths were understood, in words
    original: Deferred
    notes: list[str] = field(default_factory=list)
    outlines: list[BaseGeometry] = field(default_factory=list)  # that may be the building's
    rooms: list[BaseGeometry] = field(default_factory=list)
    openings: list[BaseGeometry] = field(default_factory=list)  # doors and windows
    voids: list[BaseGeometry] = field(default_factory=list)  # within the building, and no floor
    guessed: list[BaseGeometry] = field(default_factory=list)  # walls that may well be furniture
    # Not read as walls or columns, though they may be.
    suspects: list[BaseGeometry] = field(default_factory=list)
    ink: InkSample | None = None
    labels: tuple[Label, ...] = ()  # that name rooms, besides those that the original shows
    # The floor and the walls, where the file or the user gives them.
    inside: BaseGeometry | None = None
    source: str = ""  # where ``inside`` comes from, in words
    doubts: list[str] = field(default_factory=list)  # about ``inside`` and ``suspects``
    pixel: float = 0.0  # its side, if the walls were traced from a picture
    is_map: bool = False  # a robot's, which has clutter, and gaps where it saw nothing
    unit: float = 1.0  # the metres in one unit of a drawing
    unit_code: int | None = None  # of a DXF file's header
    frame: Frame | None = None


def listing(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name!r} ({count:,})" for name, count in sorted(counts.items())[:200])


def matching(counts: Mapping[str, int], pattern: str) -> set[str]:
    """The layers that a user's name stands for. A reference's prefix and case do not count."""

    def fits(name: str) -> bool:
        spellings = name.lower(), re.split(r"\$\d+\$|[|=]", name.lower())[-1]
        return any(fnmatch.fnmatchcase(each, pattern.lower()) for each in spellings)

    found = {name for name in counts if name.lower() == pattern.lower()} or set(
        filter(fits, counts)
    )
    if not found:
        raise ValueError(f"there is nothing on a layer {pattern!r}: choose from {listing(counts)}")
    return found


def require_choice(counts: Mapping[str, int]) -> None:
    if len(counts) > 1:
        raise ValueError(
            f"choose the layers that hold the walls, with layers, from {listing(counts)}"
        )
