"""What the numbers of a layout say against the way that they were read."""

from collections import Counter

import numpy as np

from jax_utmost.common.text import number
from jax_utmost.files.layouts.points_table import Points

# A layout wider than this, in metres that no unit confirms, may be in millimetres.
WIDE = 300


def about_units(points: Points, values: np.ndarray) -> list[str]:
    """For lengths that name no unit. Those that can hardly be anything but degrees are refused."""
    level, heights = values[:, :2], values[:, 2:]
    width, far = np.ptp(level, axis=0).max(), np.abs(level).max(axis=0)
    if width > WIDE and far.max() < 1e5:
        return [
            f"the file names no unit, and in metres the layout is {number(width, 6)} m wide: "
            "if that is wrong give --unit mm or --unit cm, and if it is right --unit m"
        ]
    if not width or far.min() > 90 or far.max() > 360:
        return []
    apart, fine = np.linalg.norm(level.mean(axis=0)) / width, (level.round(3) != level).any()
    tall = heights.size and np.abs(heights).max() > 20 * max(width, 0.5)
    if not ((apart > 2 and (tall or fine)) or apart > 10):
        return []
    # On a map x is the longitude. With no names the latitude comes first, if it can.
    named = not points.labels[0].isdecimal()
    north = 1 if far[0] > 90 or (named and far[1] <= 90) else 0
    columns = ",".join(
        [f"lat={points.labels[north]}", f"lon={points.labels[1 - north]}", *points.labels[2:]]
    )
    doubt = (
        "these look like degrees of latitude and longitude: "
        f"if they are, give --columns {columns} and if they are metres, --unit m"
    )
    if (tall and np.ptp(heights) > 20 * width) or (fine and apart > 100 and far.max() > 20):
        raise ValueError(doubt)
    return [doubt]


def about_repeats(names: list[str], values: np.ndarray) -> list[str]:
    places = Counter(map(tuple, values.tolist()))
    twice = [name for name, count in Counter(names).items() if name and count > 1]
    rows = (index for index, row in enumerate(values.tolist()) if places[tuple(row)] > 1)
    found, how = (
        (twice, "listed twice or more")
        if twice
        else ([names[k] or str(k) for k in rows], "at the same position")
    )
    if not found:
        return []
    listed = ", ".join(found[:6]) + ", …" * (len(found) > 6)
    return [
        f"{listed}: {how}, and each row counts as a sensor. "
        "To pick rows, give --where with a column and its value"
    ]
