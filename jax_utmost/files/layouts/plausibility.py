"""What the numbers of a layout say for and against each way of reading them."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from jax_utmost.files.layouts import headers
from jax_utmost.files.layouts.choices import IMPLAUSIBLE, LIKELY, POSSIBLE, Choice
from jax_utmost.files.layouts.points_table import Points

# A layout wider than this, in metres that no unit confirms, may be in millimetres.
WIDE = 300
# A layout narrower than this, in metres, is implausible far from its origin.
NARROW = 1.0
# No sensor is higher or deeper than this many kilometres, and few are beyond the second in metres.
HIGHEST, INDOORS = 12, 20


def _decimals(level: np.ndarray, digits: int) -> bool:
    """Whether most have at least so many."""
    return bool(np.mean(np.abs(level - level.round(digits - 1)) > 1e-9) >= 0.5)


def doubt_of_degrees(values: np.ndarray, guessed: bool) -> int:
    """Local frames have their origin near the layout, and degrees need decimals.

    A plain reading in metres has the benefit of the doubt, but columns that are ``guessed`` do not.
    """
    level, heights = values[:, :2], values[:, 2:]
    width, far = np.ptp(level, axis=0).max(), np.abs(level).max(axis=0)
    if not width or far.min() > 90 or far.max() > 360:
        return IMPLAUSIBLE
    gap = np.linalg.norm(np.clip(0, level.min(axis=0), level.max(axis=0))) / width
    tall = heights.size and np.ptp(heights) > 20 * width and np.abs(heights).max() > 10
    indoors = heights.any() and np.abs(heights).max() < INDOORS
    if gap > 1.5 and (tall or (_decimals(level, 4) and gap > 100 and far.max() > 20)):
        return LIKELY - 1
    if gap > 1 and _decimals(level, 2) and far.max() > 20:
        return POSSIBLE if indoors or (width >= NARROW and not guessed) else LIKELY
    finely = _decimals(level, 4) and gap > 1.5
    return (
        POSSIBLE
        if gap > 10 or finely or (far.max() > 25 and _decimals(level, 2) and not indoors)
        else IMPLAUSIBLE
    )


def is_local(level: np.ndarray) -> bool:
    """Whether what a format calls degrees are lengths from a corner of the layout."""
    gap = np.linalg.norm(np.clip(0, level.min(axis=0), level.max(axis=0)))
    near = gap < 0.5 * np.ptp(level, axis=0).max() and not _decimals(level, 4)
    return bool(near or (np.abs(level) > [360, 90]).any())


def other_units(points: Points, values: np.ndarray, guessed: bool) -> Iterator[Choice]:
    """For lengths that name no unit."""
    level, heights = values[:, :2], values[:, 2:]
    width, far = np.ptp(level, axis=0).max(), np.abs(level).max(axis=0)
    if points.axes[0].axis == "lat":
        wide = width > 0.005 and not is_local(level[:, ::-1])
        if wide and 0 < np.abs(heights).max(initial=0) < HIGHEST and (heights % 1).any():
            yield Choice(unit="km", doubt=POSSIBLE)
        return
    if width > WIDE and far.max() < 1e5:
        yield from (Choice(unit=each, doubt=POSSIBLE) for each in ("mm", "cm"))
    # On a map x is the longitude. With no names the latitude comes first, if it can.
    named = not points.labels[0].isdecimal()
    orders = [north for north in ((1, 0) if named else (0, 1)) if far[north] <= 90]
    doubt = doubt_of_degrees(values, guessed)
    doubt = max(doubt, POSSIBLE) if named and doubt == LIKELY else doubt
    for north in orders[: 1 if named else 2] if doubt < IMPLAUSIBLE else ():
        level_labels = f"lat={points.labels[north]}", f"lon={points.labels[1 - north]}"
        yield Choice(",".join([*level_labels, *points.labels[2:]]), doubt=doubt)


def objection(points: Points, values: np.ndarray, guessed: bool) -> tuple[int, str]:
    """The doubt that the numbers raise, and why. Columns that are ``guessed`` must earn it."""
    if values.shape == (3, 3) and not re.search(headers.SENSOR_WORDS, points.source.lower()):
        turns = np.allclose(values @ values.T, np.eye(3), atol=2e-3)
        camera = (values[2] == [0, 0, 1]).all() and values[1, 0] == 0 and values[0, 0] > 50
        if turns or camera:
            doubt = IMPLAUSIBLE if points.source.startswith("key") else POSSIBLE
            return doubt, f"its numbers are those of a {'rotation' if turns else 'camera'} matrix"
    if guessed and len(values) > 1:
        steps = np.diff(values, axis=0)
        if np.sum(~steps.any(axis=0)) > 1 or not steps[:, :2].any():
            return IMPLAUSIBLE, "its columns hardly vary"
        counting = len(steps) > 1 and (steps[:, 0] == 1).all()
        if counting or not steps[:, :2].any(axis=0).all():
            return POSSIBLE, "a coordinate counts the rows, or never varies"
    return LIKELY, ""


def about_repeats(names: list[str], values: np.ndarray) -> list[str]:
    places = Counter(map(tuple, values.tolist()))
    twice = [name for name, count in Counter(names).items() if name and count > 1]
    rows = (index for index, row in enumerate(values.tolist()) if places[tuple(row)] > 1)
    found = twice or [names[k] or str(k) for k in rows]
    if not found:
        return []
    listed = ", ".join(found[:6]) + ", …" * (len(found) > 6)
    how = "listed twice or more" if twice else "at the same position"
    return [
        f"{listed}: {how}, and each row counts as a sensor. "
        "To pick rows, give --where with a column and its value"
    ]
