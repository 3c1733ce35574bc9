"""What the accuracy maps of the figures and of the report share."""

import numpy as np
from scipy.spatial import KDTree

from jax_utmost.analysis.accuracy import Accuracy

# A map that is coarser than this many cells along its longer side is worked out again.
CELLS = 140


def given_targets(accuracy: Accuracy) -> np.ndarray:
    """Flat, and in the user's coordinates."""
    targets = accuracy.geodetic[1] if accuracy.geodetic else accuracy.targets
    return targets.reshape(-1, targets.shape[-1])


def lattice(points: np.ndarray) -> list[np.ndarray] | None:
    """The lines along each axis of ``(t, 2)``, if the points are a fair part of a grid."""
    lines = [np.unique(each) for each in points.T]
    cells = len(np.unique(points, axis=0))
    return (
        lines
        if min(map(len, lines)) > 1 and len(lines[0]) * len(lines[1]) < min(6 * cells, cells**2)
        else None
    )


def spacing(points: np.ndarray) -> np.ndarray:
    """The size of a cell that stands for each of ``(t, 2)``."""
    if lines := lattice(points):
        return np.array([np.median(np.diff(each)) for each in lines])
    apart = KDTree(points).query(points, [2])[0]
    return np.full(2, np.median(apart) if len(points) > 1 else 0.25)


def refined(accuracy: Accuracy) -> Accuracy:
    """The same on a finer grid over the same cells, if the targets are a coarse, level grid."""
    targets = given_targets(accuracy)
    lines, scene = lattice(targets[:, :2]), accuracy.scene
    if lines is None or max(map(len, lines)) > CELLS / 2:
        return accuracy
    heights = np.unique(targets[:, 2:], axis=0)
    if len(heights) > 8:
        return accuracy
    step = np.ptp(targets[:, :2], axis=0).max() / CELLS
    # The lines that were asked for stay, so the map holds their values.
    fine = [
        np.interp(
            np.arange(0, len(each) - 1 + 1e-9, 1 / np.ceil(np.ptp(each) / (len(each) - 1) / step)),
            np.arange(len(each)),
            each,
        )
        for each in lines
    ]
    flat = np.stack(np.meshgrid(*fine), -1).reshape(-1, 2)
    cell = spacing(targets[:, :2])
    flat = flat[KDTree(targets[:, :2] / cell).query(flat / cell, p=np.inf)[0] < 0.51]
    points = np.column_stack(
        [np.tile(flat, (len(heights), 1)), np.repeat(heights, len(flat), axis=0)]
    )
    scene = scene.at(points)
    if scene.sight.obstacles:
        scene = scene.at(points[~scene.sight.solids.holds(scene.targets)])
    return scene.accuracy(accuracy.sensing) if len(scene.targets) else accuracy


def worst_in_columns(accuracy: Accuracy, view: list[int]) -> np.ndarray:
    """Of the flat targets that share their place in a view, the index of the worst."""
    order = np.argsort(-np.nan_to_num(accuracy.rms.ravel(), nan=0), kind="stable")
    return np.asarray(
        order[np.unique(given_targets(accuracy)[order][:, view], axis=0, return_index=True)[1]]
    )


def limits_of(errors: np.ndarray) -> tuple[float, float]:
    """For a colour scale, which a few nearly singular points must not take up."""
    finite = errors[np.isfinite(errors)]
    if not finite.size:
        return 0.0, 1.0
    low = float(finite.min())
    return low, float(max(min(finite.max(), 1.5 * np.quantile(finite, 0.95)), 1.001 * low))
