"""What `place` returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jax_utmost.site.accuracy import Accuracy
from jax_utmost.site.mounts import Box
from jax_utmost.text.tables import Printable


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Layout(Printable):
    """The best layout that the search found. It comes with no proof that none is better.

    Attributes:
        sensors: Positions in metres, ``(m, n)``, with installed sensors first.
        value: The mean or worst of the criterion over the targets.
        error: The value as a distance in metres: the rms error for A, the error along the worst
            direction for E, and the geometric mean over directions for D.
        accuracy: What `evaluate` gives for these sensors at the targets.
        mount: The index of each sensor's mount, ``(m,)``; -1 for an installed one.
        mounts: The mounts.
        criterion: ``"A"``, ``"D"`` or ``"E"``.
        over: ``"mean"`` or ``"worst"``.
        error_by_count: The error that the search reached with each count that it tried.
        before: Today's layout, scored alike, if it was given.
    """

    sensors: np.ndarray
    value: float
    error: float
    accuracy: Accuracy
    mount: np.ndarray
    mounts: tuple[Box, ...]
    criterion: str
    over: str
    error_by_count: dict[int, float]
    before: Layout | None
