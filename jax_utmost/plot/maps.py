"""What the accuracy maps of the figures and of the report share."""

import numpy as np
import shapely
from scipy.spatial import KDTree
from shapely.geometry.base import BaseGeometry

from jax_utmost.analysis.accuracy import Accuracy
from jax_utmost.analysis.evaluate import accuracy_of

# A map that is coarser than this many cells along its longer side is worked out again.
CELLS = 140


def _without_gaps(line: np.ndarray) -> np.ndarray:
    """An evenly spaced line gets back the points that it lacks, so that no cell spans a gap."""
    steps = (line - line[0]) / np.diff(line).min()
    if steps[-1] > 20 * len(line) or np.abs(steps - steps.round()).max() > 1e-3:
        return line
    return np.asarray(np.interp(np.arange(steps[-1].round() + 1), steps.round(), line))


def lattice(points: np.ndarray) -> list[np.ndarray] | None:
    """The lines along each axis of ``(t, 2)``, if the points are a fair part of a grid."""
    lines = [np.unique(each) for each in points.T]
    cells = len(np.unique(points, axis=0))
    if min(map(len, lines)) < 2 or len(lines[0]) * len(lines[1]) >= min(12 * cells, cells**2):
        return None
    return list(map(_without_gaps, lines))


def spacing(points: np.ndarray) -> np.ndarray:
    """The size of a cell that stands for each of ``(t, 2)``."""
    if lines := lattice(points):
        return np.array([np.median(np.diff(each)) for each in lines])
    apart = KDTree(points).query(points, [2])[0]
    return np.full(2, np.median(apart) if len(points) > 1 else 0.25)


def refined(accuracy: Accuracy, floor: BaseGeometry | None = None) -> Accuracy:
    """The same on a finer grid, if the targets are a coarse, level grid.

    It covers the targets' own cells, and on a known ``floor`` the strip from them to its edge.
    """
    targets = accuracy.scene.given_targets
    lines, scene = lattice(targets[:, :2]), accuracy.scene
    heights = np.unique(targets[:, 2:], axis=0)
    if lines is None or max(map(len, lines)) > CELLS / 2 or len(heights) > 8:
        return accuracy
    step, cell = np.ptp(targets[:, :2], axis=0).max() / CELLS, spacing(targets[:, :2])
    if floor is not None:
        lines = [np.r_[x[0] - side, x, x[-1] + side] for x, side in zip(lines, cell, strict=True)]
    # The lines that were asked for stay, so the map holds their values.
    fine = []
    for line in lines:
        parts = int(np.ceil(np.diff(line).mean() / step))
        fine.append(
            np.interp(np.arange((len(line) - 1) * parts + 1) / parts, range(len(line)), line)
        )
    flat = np.stack(np.meshgrid(*fine), -1).reshape(-1, 2)
    apart = KDTree(targets[:, :2] / cell).query(flat / cell, p=np.inf)[0]
    flat = flat[
        apart < 0.51 if floor is None else (apart < 1.01) & shapely.intersects_xy(floor, flat)
    ]
    points = np.column_stack(
        [np.tile(flat, (len(heights), 1)), np.repeat(heights, len(flat), axis=0)]
    )
    scene = scene.at(points)
    if scene.sight.obstacles:
        scene = scene.at(points[~scene.sight.solids.holds(scene.targets)])
    return accuracy_of(scene, accuracy.sensing, notes=False) if len(scene.targets) else accuracy


def worst_in_columns(accuracy: Accuracy, view: list[int], failed: np.ndarray) -> np.ndarray:
    """Of the flat targets that share their place in a view, the worst. ``failed`` ones are."""
    order = np.lexsort([-np.nan_to_num(accuracy.rms.ravel(), nan=0), ~failed])
    return np.asarray(
        order[np.unique(accuracy.scene.given_targets[order][:, view], axis=0, return_index=True)[1]]
    )


def limits_of(errors: np.ndarray) -> tuple[float, float]:
    """For a colour scale, which a few nearly singular points must not take up."""
    finite = errors[np.isfinite(errors)]
    if not finite.size:
        return 0.0, 1.0
    low = float(finite.min())
    return low, float(max(min(finite.max(), 1.5 * np.quantile(finite, 0.95)), 1.001 * low))
