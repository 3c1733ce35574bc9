"""Twisting a flat layout out of its plane, so that no mirror image fits the readings."""

from collections.abc import Callable, Iterator

import numpy as np

from jax_utmost.analysis import ambiguity
from jax_utmost.placement.layout import Layout
from jax_utmost.placement.mounted import Boxes
from jax_utmost.placement.problem import Candidates
from jax_utmost.placement.scoring import scored

# What that may cost, in the logarithm of the variance, for a layout that is flat and for one that
# is only nearly so.
PRICE, SMALL_PRICE = 0.1, 2e-4

# Improves sensors, each within its own box.
Polish = Callable[[np.ndarray, Boxes], Candidates | None]


def without_mirror(layout: Layout, polish: Polish) -> Layout:
    """The same rule holds for the answers of every search."""
    problem, sensing = layout.problem, layout.accuracy.sensing
    few = len(layout.sensors) <= len(sensing.free)
    if few or not np.isfinite(layout.error) or not ambiguity.mirror_notes(sensing, layout.sensors):
        return layout
    plane = ambiguity.best_plane(layout.sensors, sensing.free)
    most = layout.error * np.exp((PRICE if plane.thickness < 0.01 else SMALL_PRICE) / 2)
    shares_count = problem.objective.for_share or problem.objective.coverage
    targets, best = problem.targets[problem.counted], layout
    for twisted, boxes in _twists(layout, plane):
        polished = polish(twisted, boxes)
        for sensors in ([polished.points] if polished else []) + [twisted]:
            mounts = problem.constraints.mounts_of(sensors, targets, problem.environment.sight)
            if mounts is None or ambiguity.mirror_notes(sensing, sensors):
                continue
            trial = scored(problem, Candidates(sensors, mounts))
            if trial.error < most and not (shares_count and trial.usable < layout.usable):
                most, best = trial.error, trial
    return best


def _twists(layout: Layout, plane: ambiguity.Plane) -> Iterator[tuple[np.ndarray, Boxes]]:
    """Layouts without a mirror image, and boxes in which their sensors stay off the plane."""
    sensors, sensing = layout.sensors, layout.accuracy.sensing
    low, high = sensors.copy(), sensors.copy()
    for sensor in np.flatnonzero(layout.mount >= 0):
        mount = layout.mounts[layout.mount[sensor]]
        low[sensor], high[sensor] = mount.low, mount.high
    # Heights that no tilt of the plane can make up for: each is the twist that lifts one sensor.
    flat = sensors - plane.centre - plane.height(sensors)[:, None] * plane.normal
    level = np.column_stack([flat[:, sensing.free], np.ones(len(sensors))])
    twists = np.eye(len(sensors)) - level @ np.linalg.pinv(level, rtol=1e-6)
    axis = np.abs(plane.normal).argmax()
    width = np.linalg.norm(np.ptp(sensors, axis=0))
    twist = twists[np.argmax(twists.diagonal() * (high - low)[:, axis])]
    twist = twist / np.abs(twist).max() * width * ambiguity.NEARLY_FLAT / abs(plane.normal[axis])
    along = np.arange(sensors.shape[1]) == axis
    for size in (1.1, -1.1, 1.6, -1.6):
        moved = sensors + np.outer(size * twist, along)
        # Where the mount ends, the others make up for it.
        over, under = (moved - high)[:, axis].max(), (moved - low)[:, axis].min()
        moved = np.clip(moved - along * (max(over, 0) + min(under, 0)), low, high)
        if not ambiguity.mirror_notes(sensing, moved):
            yield (
                moved,
                Boxes(np.where(along, moved, low), np.where(along, moved, high), layout.mount),
            )
