"""What `place` returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jax_utmost.criteria import CRITERIA
from jax_utmost.report import Printable, Table, number
from jax_utmost.sensing import AXES
from jax_utmost.site.accuracy import Accuracy
from jax_utmost.site.mounts import Box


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

    def _tables(self) -> list[Table]:
        m, n = self.sensors.shape
        rows = [
            [
                str(index),
                *(f"{round(x, 3) + 0.0:.3f}" for x in sensor),
                "installed" if mount < 0 else str(mount),
            ]
            for index, (sensor, mount) in enumerate(zip(self.sensors, self.mount, strict=True))
        ]
        goal = f"{self.over} {CRITERIA[self.criterion].meaning}"
        title = f"{m} sensors for the {goal} over {self.accuracy.singular.size:,} targets"
        layouts = {"before": self.before, "after": self} if self.before else {"found": self}
        scores = [
            [name, str(len(each.sensors)), number(each.value, 7), number(each.error)]
            for name, each in layouts.items()
        ]
        tables = [
            Table(title, ["sensor", *(f"{axis} m" for axis in AXES[:n]), "mount"], rows),
            Table("", ["layout", "sensors", "value", "error m"], scores),
        ]
        if len(self.error_by_count) > 1:
            curve = [[str(count), number(error)] for count, error in self.error_by_count.items()]
            tables.append(Table("Accuracy against count", ["sensors", "error m"], curve))
        return tables + self.accuracy._tables()
