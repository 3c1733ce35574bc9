"""What `place` returns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jax_utmost.analysis.accuracy import Accuracy
from jax_utmost.analysis.objective import Score
from jax_utmost.common.tables import Described
from jax_utmost.geometry.shapes import Shape
from jax_utmost.placement.problem import PlacementProblem


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Layout(Described):
    """The best layout that the search found. See ``gap`` for how much better one could be.

    Attributes:
        sensors: Positions in metres, ``(m, n)``, with installed sensors first.
        value: The mean or worst of the criterion over the targets; infinite if one is not served.
            With a spare, each target is judged after its worst loss.
        error: The value as a distance in metres: the rms error for A, the error along the worst
            direction for E, and the geometric mean over directions for D. With a coverage, the
            error that this share of the targets reaches.
        served: The share of the targets, by weight, that are served, also after any allowed loss.
        usable: The share that is also within the accuracy and has no twin. With no accuracy, the
            limit is a DOP of 5.
        usable_error: The rms error in metres over those targets; NaN if there are none.
        lower_bound: No layout of as many sensors on ``bound_spots`` has a lower value. NaN if the
            noise is correlated.
        gap: The most that such a layout could save, as a share of the variance. NaN with a
            spare, which the bound leaves out.
        bound_spots: The positions that the bound covers, ``(k, n)``. Sensors may share one.
        notes: What a reader of this layout should know.
        accuracy: What `evaluate` gives for these sensors at the targets.
        mount: The index of each sensor's mount, ``(m,)``; -1 for an installed one.
        mounts: The mounts.
        criterion: ``"A"``, ``"D"`` or ``"E"``.
        over: ``"mean"`` or ``"worst"``.
        error_by_count: The error that the search reached with each count that it tried.
        before: Today's layout, scored alike, if it was given.
        reached: False if fewer targets are usable than a ``coverage`` that was given, or if time
            ran out before any count reached the accuracy.
        problem: With ``score``, what the plots and the report need. They may change.

    >>> ju.place(ju.TOA(sigma=0.1), [ju.Box([0, 0], [8, 5])], [[4, 2]], count=4).served
    1.0
    """

    sensors: np.ndarray
    value: float
    error: float
    served: float
    usable: float
    usable_error: float
    lower_bound: float
    gap: float
    bound_spots: np.ndarray
    notes: tuple[str, ...]
    accuracy: Accuracy
    mount: np.ndarray
    mounts: tuple[Shape, ...]
    criterion: str
    over: str
    error_by_count: dict[int, float]
    before: Layout | None
    reached: bool = True
    problem: PlacementProblem
    score: Score


def rank(layout: Layout) -> tuple[float, ...]:
    """Lower is better."""
    objective = layout.problem.objective
    if objective.for_share or not np.isfinite(layout.error):
        return 1.0, -round(layout.usable, 9), layout.usable_error
    return 0.0, layout.error, -layout.served


def noting(layout: Layout, *notes: str) -> Layout:
    return replace(layout, notes=layout.notes + notes)
