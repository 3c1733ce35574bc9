"""Notes on a layout that is best by the model, and that one would not install as it is."""

import numpy as np
from scipy.spatial import KDTree

from jax_utmost.common.text import point
from jax_utmost.geometry.shapes import Face
from jax_utmost.placement.layout import Layout

# Two sensors stand at one point within this many metres, or this share of the layout's width.
TOGETHER = 0.2, 0.01


def _places(points: np.ndarray) -> str:
    return ", ".join(point(each.round(2)) for each in points[:8]) + ", …" * (len(points) > 8)


def cautions(layout: Layout) -> list[str]:
    sensors, notes = layout.sensors, []
    reach = min(TOGETHER[0], TOGETHER[1] * np.ptp(sensors, axis=0).max())
    pairs = KDTree(sensors).query_pairs(reach, output_type="ndarray")
    pairs = pairs[(layout.mount[pairs] >= 0).any(axis=1)]
    if len(pairs) and not layout.problem.constraints.min_spacing:
        firsts = np.setdiff1d(pairs[:, 0], pairs[:, 1])
        notes.append(
            f"{len(np.unique(pairs))} sensors stand together, at {_places(sensors[firsts])}. The "
            "model takes two at one point as twice the information, and real ones share their "
            "errors. Give min_spacing to keep them apart."
        )
    mounts = [layout.mounts[k] if k >= 0 else None for k in layout.mount]
    if (free := np.array([isinstance(x, Face) and x.stands_free for x in mounts])).any():
        notes.append(
            f"{free.sum()} of the sensors hang on things that stand free, at "
            f"{_places(sensors[free])}. Those may be racks or pallets, which are not as tall or do "
            "not stay: check them, or rule them out with keep_out."
        )
    return notes
