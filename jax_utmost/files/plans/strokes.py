"""Telling walls from the other strokes of an image.

A wall is a thick stroke, or two thin ones side by side. Text, dimension lines, door swings and
furniture are thin, or small and on their own.
"""

import math
from typing import NamedTuple

import numpy as np
import shapely
from scipy import ndimage

from jax_utmost.common.text import number
from jax_utmost.files.plans.drawing import Deferred, Drawing, InkSample, Original
from jax_utmost.files.plans.floors import guess
from jax_utmost.files.plans.leftovers import Ink, second_look
from jax_utmost.files.plans.masks import closed, opened, pieces, shrunk, widened
from jax_utmost.files.plans.pictures import Sheet, traced
from jax_utmost.files.plans.walls import DOUBLE, segments

# All in metres. The least thickness of a wall, unless the whole drawing is thinner.
THINNEST = 0.07
# Two lines are the faces of a wall if they are this near along this length, or in a fine image
# along six times their distance. Lines that crowd over a greater width are stairs or tiles.
GAP, LENGTH, PATTERN = 0.3, 0.8, 0.75
# Strokes this thick are filled walls. Beside those, a hollow wall is no wider than the second
# length, and a single line is one only from the third.
SOLID, NARROW_GAP, THIN_PARTITION = 0.1, 0.16, 0.04
# More than this share of guessed walls is worth a note.
POOR = 0.05
# A mark on its own is text or a symbol up to this size, unless it is a filled column this wide.
MARK, COLUMN = 1.0, 0.15
# A stroke of two pixels is a partition, and no pen's line, if it is this thick and this long.
PARTITION = 0.09, 2.5
# A larger image is shrunk, but not to pixels coarser than this.
PIXELS, COARSEST = 2e6, 0.025


def _without_marks(mask: np.ndarray, size: float) -> tuple[np.ndarray, int]:
    labels, sides, areas = pieces(mask)
    column = (areas >= 0.7 * sides.prod(axis=1)) & (sides.min(axis=1) >= max(COLUMN / size, 2))
    kept = column | (sides.max(axis=1) >= min(MARK / size, sides.max() / 4))
    return kept[labels] & mask, int(np.sum(~kept[1:]))


def _between_lines(dark: np.ndarray, size: float, widest: float) -> np.ndarray:
    filled = closed(dark, math.ceil(widest / size) + 1)
    labels, sides, areas = pieces(filled & ~dark & ~opened(filled, math.ceil(PATTERN / size) + 1))
    lengths = np.hypot(*sides.T)
    slender = (lengths**2 >= 6 * areas) & (lengths >= 6) & (size <= COARSEST)
    return np.asarray((slender | (lengths >= LENGTH / size))[labels])


def _without_border(walls: np.ndarray, stated: bool = False) -> np.ndarray:
    """A sheet's border runs round the edge on its own, and is less than what it holds.

    If the file has ``stated`` a frame, the plan in it may be small.
    """
    labels, sides, _ = pieces(walls)
    outer = labels == sides.prod(axis=1).argmax()
    rest = walls & ~outer
    lengths = [
        np.count_nonzero(np.diff(x, axis=0)) + np.count_nonzero(np.diff(x)) for x in (outer, rest)
    ]
    rows, columns = np.nonzero(rest)
    small = (sides.max(axis=0) < 0.85 * np.array(walls.shape)).any()
    if lengths[1] < lengths[0] / (20 if stated else 2) or (small and not stated):
        return walls
    # What is left must close round much of its own extent, as racks in a hall do not.
    reach = max(min(walls.shape) // 12, 1)
    grown = widened(rest, reach // 2)
    enclosed = np.count_nonzero(ndimage.binary_fill_holes(grown) & ~grown)
    return rest if enclosed > 0.2 * np.ptp(rows) * np.ptp(columns) else walls


def _partitions(thin: np.ndarray, walls: np.ndarray, text: np.ndarray, size: float) -> np.ndarray:
    """A thin wall is drawn as one line. It is long and straight, and
    runs from a wall out into the building. Unlike a dimension line, it has no number beside it."""
    labels, sides, _ = pieces(thin)
    ends = segments(
        shapely.boundary(
            shapely.simplify(traced((np.hypot(*sides.T) * size >= PARTITION[1])[labels]), 2)
        )
    )
    ends = ends[np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) * size >= PARTITION[1]]
    found = np.zeros_like(thin)
    if not len(ends):
        return found
    inside = guess(shapely.transform(shapely.simplify(traced(walls), 2), lambda xy: xy * size))[0]
    touching, beside, numbered = (
        widened(mask, reach / size) for mask, reach in ((walls, 0.25), (walls, 0.8), (text, 0.25))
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
    return widened(found, 1)


class Strokes(NamedTuple):
    """What is made of the ink."""

    walls: np.ndarray
    guessed: np.ndarray  # the walls that may well be furniture
    marks: int  # the number of small ones that were dropped
    side: int  # the pixels across the thinnest stroke that is a wall by its thickness alone
    bordered: bool


def _extent(mask: np.ndarray) -> int:
    """The area of the box around the true pixels."""
    return (
        math.prod(int(np.ptp(np.flatnonzero(mask.any(axis=k)))) for k in (0, 1))
        if mask.any()
        else 0
    )


def _fixed(pairs: np.ndarray, solid: np.ndarray, size: float) -> np.ndarray:
    """Of the pairs of lines in a drawing with solid walls, those that join one, or are long."""
    labels, sides, _ = pieces(widened(pairs, 2))
    kept = sides.max(axis=1) >= PARTITION[1] / size
    kept[labels[widened(solid, 1)]] = True
    return kept[labels] & pairs


def _walls_in(dark: np.ndarray, text: np.ndarray, size: float, thickness: float | None) -> Strokes:
    strokes, marks = _without_marks(dark, size)
    text = text | dark & ~strokes
    side = math.ceil(thickness / size - 1e-6) if thickness else max(round(THINNEST / size), 3)
    # Where the outer walls are filled in, thin lines side by side are more often furniture.
    solid = _without_marks(opened(strokes, max(side, round(SOLID / size))), size)[0]
    between = _between_lines(strokes, size, GAP)
    beside = widened(solid, 1)
    # A filled wall has furniture along some of it, but a hollow one's cladding has it all along.
    lined = np.sum(beside & ~solid & widened(between, 1)) > 0.3 * np.sum(beside & ~solid)
    is_filled = not lined and _extent(solid) > 0.8 * _extent(solid | between)
    if is_filled:
        thin = strokes & ~beside
        between = _fixed(_between_lines(thin, size, NARROW_GAP), solid, size)
        between |= widened(between, 2) & beside
    strokes = strokes | between
    walls = opened(strokes, side)
    while not thickness and walls.sum() < strokes.sum() / 4:
        walls = opened(strokes, side := side - 1)
    if not thickness and side == 3 and 2 * size >= PARTITION[0]:
        labels, sides, _ = pieces(opened(strokes, 2) & ~walls)
        walls = walls | (sides.max(axis=1) >= PARTITION[1] / size)[labels]
    walls, more = _without_marks(walls, size)
    inner = _without_border(walls) if walls.any() else walls
    bordered, walls = inner is not walls, inner
    guessed = walls & widened(between, 2)
    if not is_filled:
        # Among hollow walls, furniture shows only by standing on its own, or by its bulk.
        labels, sides, _ = pieces(walls)
        alone = (sides.max(axis=1) < PARTITION[1] / size)[labels]
        guessed &= alone | opened(walls, math.ceil(DOUBLE / size) + 3)
    if not thickness and walls.any():
        thin = strokes & ~walls
        if np.sum(between & walls) <= walls.sum() / 4:
            thin = opened(thin, math.ceil(THIN_PARTITION / size))
        lines = _partitions(thin, walls, text, size)
        walls, guessed = walls | lines, guessed | lines & ~walls
    return Strokes(walls, guessed, marks + more, side, bordered)


def read_strokes(sheet: Sheet, min_thickness: float | None) -> Drawing:
    picture, notes = sheet.picture, []
    light = picture.light if sheet.without_text is None else sheet.without_text
    written = picture.light
    if np.mean(light[::4, ::4] < 128) > 0.75:
        light, written = 255 - light, 255 - written
        notes = ["the image is dark, so its light strokes are taken as the walls"]
    level = max(128, (int(light.min()) + 255) // 2)
    shrink = max(min(math.ceil((light.size / PIXELS) ** 0.5), int(COARSEST / picture.size)), 1)
    size, dark = picture.size * shrink, shrunk(light < level, shrink)
    found = Strokes(dark, np.zeros_like(dark), 0, 1, False)
    inner = dark
    if min_thickness != 0 and dark.any():
        inner = _without_border(dark, stated=True) if sheet.has_frame else dark
        found = _walls_in(inner, shrunk(written < level, shrink) & ~dark, size, min_thickness)
        if found.bordered or inner is not dark:
            notes.append("the border of the sheet is left out")
    walls, side, guessed, suspects = found.walls, found.side, found.guessed, np.zeros_like(dark)
    if min_thickness != 0:
        ink = Ink(light, shrink, level, size, inner)
        more, unsure, suspects = second_look(ink, walls, min_thickness or THINNEST)
        walls, guessed = walls | more, guessed | unsure
    thin = f" and strokes thinner than {number(side * size, 2)} m" * (side > 1)
    inked = np.argwhere(dark)[:: 1 + np.count_nonzero(dark) // 50_000]
    dropped = f"{found.marks:,} small marks{thin}"
    sample = InkSample((inked[:, ::-1] + 0.5) * size, walls[*inked.T], dropped)
    if (share := guessed.sum() / max(walls.sum(), 1)) > POOR:
        notes.append(
            f"{100 * share:.0f} % of the walls are a poor guess from thin lines, and may be "
            "furniture: look at the picture, and take out what is wrong with ignore"
        )
    placed = picture._replace(size=size).placed
    # Slanting walls lose their stairs, but one pixel of thickness must not be lost with them.
    polygons = placed(shapely.simplify(traced(walls), 0.99 if side > 1 else 0))
    return Drawing(
        list(polygons),
        sheet.scale,
        Deferred(Original, (), (), picture),
        notes + sheet.notes,
        guessed=list(placed(traced(guessed))),
        suspects=list(placed(traced(suspects))),
        ink=sample,
        labels=sheet.labels,
        pixel=size,
    )
