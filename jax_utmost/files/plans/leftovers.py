"""A second look at the ink of an image that the first has not taken as wall.

Whatever its style, hatched, pale or two bare lines, a partition fills a band of a wall's width, and
leads away from another wall. A column is a small closed shape on its own. What only looks like
either is a *suspect*: it stays out, and is counted and shown.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

from jax_utmost.files.plans.masks import closed, opened, pieces, widened
from jax_utmost.files.plans.pictures import traced
from jax_utmost.files.plans.walls import segments


class Settings(NamedTuple):
    """Lengths are in metres."""

    widest: float = 0.42  # of a band. What is wider is a pattern or a filled area
    stub: float = 0.7  # a band is at least this long,
    long: float = 2.0  # and if it is mere lines, this long to be a wall
    leaf: float = 0.1  # a shorter band that is thinner than this is the leaf of a door
    door: float = 1.3  # a filled one joins a wall across a gap of up to this
    beside: float = 0.3  # one that mostly runs this near to a wall is furniture or a shadow
    column: tuple[float, float] = 0.2, 1.0  # the side of one
    alone: float = 0.35  # no other ink is this near to it,
    spacing: float = 2.5  # nor another column
    fainter: int = 14  # ink is darker than the paper by at least so much
    shades: int = 3  # in which pale ink is looked at, as a wall may lie on a tinted room


SETTINGS = Settings()


class Ink(NamedTuple):
    light: np.ndarray  # as in a `Picture`
    shrink: int  # the masks have a pixel for so many of its own along each side
    level: int  # the lightness below which it is dark
    size: float  # of a pixel of the masks
    dark: np.ndarray  # as a mask

    def pale(self) -> Iterator[np.ndarray]:
        """Masks of what is lighter than dark, up to ever lighter shades."""
        counts = np.bincount(self.light[::3, ::3].ravel(), minlength=256)
        lightest = np.searchsorted(counts.cumsum(), 0.9 * counts.sum()) - SETTINGS.fainter
        light = self.light[self.shrink // 2 :: self.shrink, self.shrink // 2 :: self.shrink]
        light = np.pad(
            light, [(0, a - b) for a, b in zip(self.dark.shape, light.shape, strict=True)], "edge"
        )
        ends = np.linspace(self.level, lightest, SETTINGS.shades + 1).astype(int)
        for low, high in itertools.pairwise(ends) if lightest > self.level else ():
            if np.mean((light[::2, ::2] >= low) & (light[::2, ::2] < high)) > 2e-4:
                yield (light < high) & (light >= self.level)


class _Band(NamedTuple):
    box: tuple[slice, ...]
    mask: np.ndarray  # within the box
    length: float
    filled: bool  # with a hatch or a tint, as furniture seldom is


def _around(box: tuple[slice, ...], reach: int) -> tuple[slice, ...]:
    return tuple(slice(max(x.start - reach, 0), x.stop + reach) for x in box)


def _is_hatch(marks: np.ndarray) -> bool:
    """Many straight strokes, as letters are not."""
    labels, _, areas = pieces(marks)
    if len(areas) <= 8:
        return False
    owners, places = labels[marks], np.argwhere(marks)

    def means(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(owners, values) / np.maximum(areas, 1))

    y, x = (each - means(each)[owners] for each in places.T)
    across, whole = means(x * x) * means(y * y) - means(x * y) ** 2, means(x * x + y * y)
    return bool(np.average(across < 0.08 * whole**2, weights=areas) > 0.75)


def _is_even(mask: np.ndarray, width: float, roughness: float, size: float) -> bool:
    """Of one width and mostly straight, as a sofa or the swing of a door is not."""
    ends = segments(shapely.boundary(shapely.simplify(traced(mask), roughness)))
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    straight = lengths[lengths * size >= SETTINGS.stub].sum() > 0.7 * lengths.sum()
    return bool(straight and opened(mask, math.ceil(1.4 * width) + 2).sum() < 0.1 * mask.sum())


def _bands(
    area: np.ndarray, strokes: np.ndarray | None, size: float, thinnest: float
) -> Iterator[_Band]:
    """In an ``area`` that is tinted, or else that the ``strokes`` close round."""
    if not (area := opened(area, max(round(thinnest / size), 3))).any():
        return
    if (wide := opened(area, math.ceil(1.45 * SETTINGS.widest / size) + 1)).any():
        area &= ~widened(wide, 2)
    labels = pieces(area)[0]
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        length = math.hypot(*(each.stop - each.start for each in box))
        if length * size < SETTINGS.stub:
            continue
        mask = labels[box] == label
        core = ndimage.binary_erosion(mask)
        width = 2 * mask.sum() / np.sum(mask & ~core)
        if width * size > SETTINGS.widest + 2 * size or length < 4 * width:
            continue
        if length * size < SETTINGS.long and width < max(SETTINGS.leaf / size, 5):
            continue
        filled, roughness = True, 1.3
        if strokes is not None:
            ink = strokes[box] & mask
            inner = ndimage.binary_erosion(mask, iterations=max(round(width / 3), 1))
            filled = bool(widened(ink & inner, 1.5 * width)[mask].mean() > 0.9)
            is_hatch, edged = _is_hatch(ink), widened(ink, 1)[mask & ~core].mean() > 0.85
            if not (is_hatch or edged or pieces(ink)[2].max() > 0.8 * ink.sum()):
                continue  # such as a line of text
            roughness = 0.7 * width if is_hatch or not edged else roughness
            # Without the wedges where a door's swing begins.
            mask = opened(mask, int(0.62 * width))
        if not (mask.any() and _is_even(mask, width, roughness, size)):
            continue
        yield _Band(box, mask, length * size, filled)


def _joined(bands: list[_Band], walls: np.ndarray, size: float) -> tuple[list[_Band], list[_Band]]:
    """Those that lead from the walls or from each other, and the rest."""
    taken: list[_Band] = []
    walls = walls.copy()

    def meets(band: _Band) -> bool:
        is_long = band.length >= SETTINGS.long
        if not (is_long or band.filled):
            return False
        reach = math.ceil((SETTINGS.door if is_long and band.filled else 0.05) / size) + 3
        around = _around(band.box, reach)
        own = tuple(
            slice(a.start - b.start, a.stop - b.start)
            for a, b in zip(band.box, around, strict=True)
        )
        return bool(widened(walls[around], reach)[own][band.mask].any())

    while True:
        meeting = list(map(meets, bands))
        if not any(meeting):
            return taken, bands
        for band in itertools.compress(bands, meeting):
            walls[band.box] |= band.mask
            taken.append(band)
        bands = [band for band, met in zip(bands, meeting, strict=True) if not met]


def _lone_shapes(strokes: np.ndarray, others: np.ndarray, size: float) -> list[_Band]:
    """Of about a column's size and shape, as outlines that may lack a side, or as tints."""
    labels, sides, _ = pieces(strokes)
    low, high = SETTINGS.column
    fitting = (
        (sides.min(1) * size >= low)
        & (sides.max(1) * size <= high)
        & (sides.max(1) < 2 * sides.min(1))
    )
    boxes, found, reach = ndimage.find_objects(labels), [], math.ceil(SETTINGS.alone / size)
    for label in np.flatnonzero(fitting)[:2000]:
        box = boxes[label - 1]
        around = _around(box, reach)
        if others[around].sum() > others[box].sum():
            continue
        own = labels[box] == label
        hull = shapely.MultiPoint(np.argwhere(own)).convex_hull.buffer(0.3, quad_segs=1)
        mask = np.asarray(shapely.contains_xy(hull, *np.indices(own.shape)))
        if mask.mean() > 0.7 and widened(own, 1)[mask & ~ndimage.binary_erosion(mask)].mean() > 0.7:
            found.append(_Band(box, mask, max(own.shape) * size, True))
    return found


def _in_rows(shapes: list[_Band], size: float) -> np.ndarray:
    """Columns have others of their size in line with them, and far apart."""
    if len(shapes) < 4:
        return np.zeros(len(shapes), bool)
    middles = np.array([[(x.start + x.stop) / 2 * size for x in each.box] for each in shapes])
    lengths = np.array([each.length for each in shapes])
    in_line = abs(middles[:, None] - middles).min(axis=2) < 0.1
    alike = abs(lengths[:, None] / lengths - 1) < 0.15
    spaced = np.asarray(KDTree(middles).query(middles, 2)[0])[:, 1] >= SETTINGS.spacing
    return np.asarray(spaced & ((in_line & alike & spaced).sum(1) >= 3))


def _drawn(bands: Iterable[_Band], like: np.ndarray) -> np.ndarray:
    mask = np.zeros_like(like)
    for band in bands:
        mask[band.box] |= band.mask
    return mask


def second_look(ink: Ink, walls: np.ndarray, thinnest: float) -> tuple[np.ndarray, ...]:
    """More walls, those of them that may well be furniture, and the suspects."""
    size, outside = ink.size, ~widened(walls, 1)
    strokes, tints = ink.dark & outside, [each & outside for each in ink.pale()]
    bands: list[_Band] = []
    if strokes.any():
        area = closed(strokes, math.ceil(SETTINGS.widest / size)) & ~walls
        bands += _bands(area, strokes, size, thinnest)
    for tint in tints:
        bands += _bands(tint, None, size, thinnest)
    beside = widened(walls, SETTINGS.beside / size) if bands else walls
    bands = [each for each in bands if beside[each.box][each.mask].mean() < 0.6]
    taken, rest = _joined(bands, walls, size)
    # Walls may all be pale.
    longest = max(rest, key=lambda each: each.length * each.filled, default=None)
    if (
        longest
        and longest.filled
        and longest.length > 0.8 * size * np.hypot(*pieces(walls)[1].T).max()
    ):
        more, rest = _joined([x for x in rest if x is not longest], _drawn([longest], walls), size)
        taken += [longest, *more]
    added = _drawn(taken, walls)
    left = np.logical_or.reduce([strokes, *(opened(each, 3) for each in tints[-1:])]) & ~added
    shapes = _lone_shapes(left, left | walls | added, size) if left.any() else []
    columns = _in_rows(shapes, size)
    sure = _drawn(itertools.compress(shapes, columns), walls)
    if added.any():
        # A tint's own outline, and the seam to the wall that it leads from, belong to it.
        added |= widened(added, 2) & ink.dark
        added |= closed(added | walls, 4) & widened(added, 3)
    bare = _drawn((each for each in taken if not each.filled), walls) & ~_drawn(
        (each for each in taken if each.filled), walls
    )
    rest = [each for each in rest if each.length >= SETTINGS.long]
    suspects = _drawn([*rest, *itertools.compress(shapes, ~columns)], walls)
    # As thick as a wall, and too short to have been taken for one.
    labels, sides, _ = pieces(opened(strokes, max(round(SETTINGS.leaf / size), 3)))
    suspects = (suspects | (sides.max(1) * size >= SETTINGS.stub)[labels]) & ~added
    return added | sure, bare | sure, suspects
