"""Telling walls from the other strokes of an image.

A wall is a thick stroke, or two thin ones side by side. Text, dimension lines, door swings and
furniture are thin, or small and on their own.
"""

import math

import numpy as np
import shapely
from scipy import ndimage

from jax_utmost.common.text import number
from jax_utmost.files.plans.drawing import Deferred, Drawing, Original, Picture
from jax_utmost.files.plans.floors import guess
from jax_utmost.files.plans.pictures import traced
from jax_utmost.files.plans.walls import segments

# All in metres. The least thickness of a wall, unless the whole drawing is thinner.
THINNEST = 0.07
# Two lines are the faces of a wall if they are this near along this length, or in a fine image
# along six times their distance. Lines that crowd over a greater width are stairs or tiles.
GAP, LENGTH, PATTERN = 0.3, 0.8, 0.75
# A mark on its own is text or a symbol up to this size, unless it is a filled column this wide.
MARK, COLUMN = 1.0, 0.15
# A stroke of two pixels is a partition, and no pen's line, if it is this thick and this long.
PARTITION = 0.09, 2.5
# A larger image is shrunk, but not to pixels coarser than this.
PIXELS, COARSEST = 2e6, 0.025


def _opened(mask: np.ndarray, side: int) -> np.ndarray:
    """What squares of this side can cover."""
    if side <= 1:
        return mask
    kept = ndimage.minimum_filter(mask, side, mode="constant")
    return np.asarray(ndimage.maximum_filter(kept, side, mode="constant", origin=side % 2 - 1))


def _pieces(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pixel's piece, and the sides of each piece's box and its area. Piece 0 is empty."""
    labels = ndimage.label(mask, np.ones((3, 3)))[0]
    boxes = [(a.stop - a.start, b.stop - b.start) for a, b in ndimage.find_objects(labels)]
    return labels, np.array([(0, 0), *boxes]), np.bincount(labels[mask], minlength=len(boxes) + 1)


def _without_marks(mask: np.ndarray, size: float) -> tuple[np.ndarray, int]:
    labels, sides, areas = _pieces(mask)
    column = (areas >= 0.7 * sides.prod(axis=1)) & (sides.min(axis=1) >= max(COLUMN / size, 2))
    kept = column | (sides.max(axis=1) >= min(MARK / size, sides.max() / 4))
    return kept[labels] & mask, int(np.sum(~kept[1:]))


def _between_lines(dark: np.ndarray, size: float) -> np.ndarray:
    gap = math.ceil(GAP / size) + 1
    closed = ~_opened(np.pad(~dark, gap, constant_values=True), gap)[gap:-gap, gap:-gap]
    labels, sides, areas = _pieces(closed & ~dark & ~_opened(closed, math.ceil(PATTERN / size) + 1))
    lengths = np.hypot(*sides.T)
    slender = (lengths**2 >= 6 * areas) & (lengths >= 6) & (size <= COARSEST)
    return np.asarray((slender | (lengths >= LENGTH / size))[labels])


def _without_border(walls: np.ndarray) -> np.ndarray:
    """A sheet's border runs round the edge on its own, and is less than what it holds."""
    labels, sides, _ = _pieces(walls)
    outer = labels == sides.prod(axis=1).argmax()
    rest = walls & ~outer
    lengths = [
        np.count_nonzero(np.diff(x, axis=0)) + np.count_nonzero(np.diff(x)) for x in (outer, rest)
    ]
    rows, columns = np.nonzero(rest)
    if lengths[1] < lengths[0] / 2 or (sides.max(axis=0) < 0.85 * np.array(walls.shape)).any():
        return walls
    # What is left must close round much of its own extent, as racks in a hall do not.
    reach = max(min(walls.shape) // 12, 1)
    grown = ndimage.maximum_filter(rest, reach)
    enclosed = np.count_nonzero(ndimage.binary_fill_holes(grown) & ~grown)
    return rest if enclosed > 0.2 * np.ptp(rows) * np.ptp(columns) else walls


def _partitions(thin: np.ndarray, walls: np.ndarray, text: np.ndarray, size: float) -> np.ndarray:
    """Where walls are drawn as two lines, a thin one is drawn as one. It is long and straight, and
    runs from a wall out into the building. Unlike a dimension line, it has no number beside it."""
    labels, sides, _ = _pieces(thin)
    ends = segments(
        shapely.boundary(
            shapely.simplify(traced((np.hypot(*sides.T) * size >= PARTITION[1])[labels]), 2)
        )
    )
    ends = ends[np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) * size >= PARTITION[1]]
    found = np.zeros_like(thin)
    inside = guess(shapely.transform(shapely.simplify(traced(walls), 2), lambda xy: xy * size))[0]
    touching, beside, numbered = (
        ndimage.maximum_filter(mask, 2 * math.ceil(reach / size) + 1)
        for mask, reach in ((walls, 0.25), (walls, 0.8), (text, 0.25))
    )
    for a, b in ends:
        x, y = (
            np.minimum(
                np.linspace(a, b, math.ceil(math.dist(a, b))), np.array(thin.shape[::-1]) - 1
            )
            .astype(int)
            .T
        )
        middle = slice(len(x) // 3, -len(x) // 3)
        free = beside[y, x].mean() < 0.7 and not numbered[y[middle], x[middle]].any()
        if (
            free
            and touching[y[[0, -1]], x[[0, -1]]].any()
            and shapely.contains_xy(inside, *(a + b) / 2 * size)
        ):
            found[y, x] = True
    return np.asarray(ndimage.maximum_filter(found, 3))


def read_strokes(picture: Picture, min_thickness: float | None, scale: str) -> Drawing:
    light, notes = picture.light, []
    if np.mean(light[::4, ::4] < 128) > 0.75:
        light = 255 - light
        notes = ["the image is dark, so its light strokes are taken as the walls"]
    dark = light < max(128, (int(light.min()) + 255) // 2)
    shrink = max(min(math.ceil((dark.size / PIXELS) ** 0.5), int(COARSEST / picture.size)), 1)
    dark = np.pad(dark, [(0, -side % shrink) for side in dark.shape])
    dark = np.logical_or.reduce([dark[i::shrink, j::shrink] for i, j in np.ndindex(shrink, shrink)])
    size, walls, marks, side = picture.size * shrink, dark, 0, 1
    if min_thickness != 0:
        strokes, marks = _without_marks(dark, size)
        text, between = dark & ~strokes, _between_lines(strokes, size)
        strokes |= between
        side = (
            math.ceil(min_thickness / size - 1e-6)
            if min_thickness
            else max(round(THINNEST / size), 3)
        )
        walls = _opened(strokes, side)
        while not min_thickness and walls.sum() < strokes.sum() / 4:
            walls = _opened(strokes, side := side - 1)
        if not min_thickness and side == 3 and 2 * size >= PARTITION[0]:
            labels, sides, _ = _pieces(_opened(strokes, 2) & ~walls)
            walls = walls | (sides.max(axis=1) >= PARTITION[1] / size)[labels]
        walls, more = _without_marks(walls, size)
        marks += more
        if walls.any() and (inner := _without_border(walls)) is not walls:
            walls = inner
            notes.append("the border of the sheet is left out")
        if not min_thickness and np.sum(between & walls) > walls.sum() / 4:
            walls = walls | _partitions(strokes & ~walls, walls, text, size)
    if dropped := float(np.sum(dark & ~walls) / (np.sum(dark) + 1e-9)):
        thin = f" and strokes thinner than {number(side * size, 2)} m" * (side > 1)
        notes.append(
            f"{max(100 * dropped, 1):.0f} % of the ink is dropped as text, dimensions, doors and "
            f"furniture: {marks:,} small marks{thin}. If walls are among them, lower min_thickness"
        )
    polygons = traced(walls)
    # Slanting walls lose their stairs, but one pixel of thickness must not be lost with them.
    polygons = shapely.simplify(polygons, 0.99 if side > 1 else 0)
    polygons = picture._replace(size=size).placed(polygons)
    return Drawing(
        list(polygons), scale, Deferred(Original, (), (), picture), notes, is_vector=False
    )
