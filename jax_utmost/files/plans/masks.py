"""Operations on the true pixels of an image."""

import math

import numpy as np
from scipy import ndimage


def _over_squares(combine: np.ufunc, mask: np.ndarray, side: int) -> np.ndarray:
    """For each square that lies within. Doubling its side is far faster than SciPy's filters."""
    done = 1
    while step := min(done, side - done):
        mask = combine(mask[step:], mask[:-step])
        mask, done = combine(mask[:, step:], mask[:, :-step]), done + step
    return mask


def opened(mask: np.ndarray, side: int) -> np.ndarray:
    """What squares of this side can cover."""
    if side <= 1:
        return mask
    if side > min(mask.shape):
        return np.zeros_like(mask)
    corners = _over_squares(np.logical_and, mask, side)
    return _over_squares(np.logical_or, np.pad(corners, side - 1), side)


def pieces(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pixel's piece, and the sides of each piece's box and its area. Piece 0 is empty."""
    labels = ndimage.label(mask, np.ones((3, 3)))[0]
    boxes = [
        (a.stop - a.start, b.stop - b.start) for a, b in filter(None, ndimage.find_objects(labels))
    ]
    return labels, np.array([(0, 0), *boxes]), np.bincount(labels[mask], minlength=len(boxes) + 1)


def closed(mask: np.ndarray, side: int) -> np.ndarray:
    """With the gaps filled that squares of this side do not fit into."""
    return ~opened(np.pad(~mask, side, constant_values=True), side)[side:-side, side:-side]


def widened(mask: np.ndarray, reach: float) -> np.ndarray:
    pixels = math.ceil(reach)
    return _over_squares(np.logical_or, np.pad(mask, pixels), 2 * pixels + 1)


def shrunk(mask: np.ndarray, factor: int) -> np.ndarray:
    mask = np.pad(mask, [(0, -side % factor) for side in mask.shape])
    return np.asarray(
        np.logical_or.reduce([mask[i::factor, j::factor] for i, j in np.ndindex(factor, factor)])
    )
