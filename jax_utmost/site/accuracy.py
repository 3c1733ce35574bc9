"""What `evaluate` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jax_utmost.criteria import criterion_named
from jax_utmost.report import Printable, Table, number, point
from jax_utmost.sensing import AXES


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Accuracy(Printable):
    """The best accuracy that any unbiased estimator can have. Arrays lead with the targets.

    Attributes:
        crlb: The Cramér-Rao bound in m², ``(t, n, n)``. It is infinite along a direction that
            cannot be seen, and zero along a known axis.
        singular: Where there is no finite bound, ``(t,)``.
        unseen: There, a unit direction that cannot be seen, ``(t, n)``; elsewhere NaN.
        on_sensor: Targets on top of a sensor, ``(t,)``. They count as singular, with NaN errors.
        axis_dop: Dilution of precision along each axis, ``(t, n)``: the error that the geometry
            gives when every reading is worth one metre and independent.
        known: The indices of the known axes.
        notes: Warnings that no bound shows, such as a mirror solution.
        sensors: The sensors, ``(m, n)``.
        targets: The targets, ``(t, n)``.
    """

    crlb: np.ndarray
    singular: np.ndarray
    unseen: np.ndarray
    on_sensor: np.ndarray
    axis_dop: np.ndarray
    known: tuple[int, ...]
    notes: tuple[str, ...]
    sensors: np.ndarray
    targets: np.ndarray

    @property
    def sigma(self) -> np.ndarray:
        """The error along each axis in metres, ``(t, n)``."""
        return np.asarray(np.sqrt(np.diagonal(self.crlb, axis1=-2, axis2=-1)))

    @property
    def rms(self) -> np.ndarray:
        """The root mean square distance from the target in metres, ``(t,)``."""
        return np.asarray(np.sqrt(np.trace(self.crlb, axis1=-2, axis2=-1)))

    @property
    def dop(self) -> np.ndarray:
        """The dilution of precision over all axes, ``(t,)``."""
        return np.asarray(np.linalg.norm(self.axis_dop, axis=-1))

    def values(self, criterion: str = "A") -> np.ndarray:
        """The criterion at each target, over the axes that are not known, ``(t,)``."""
        free = np.delete(np.arange(self.crlb.shape[-1]), self.known)
        values = np.where(self.on_sensor, np.nan, np.inf)
        regular = self.crlb[~self.singular][:, free][:, :, free]
        values[~self.singular] = criterion_named(criterion).of_eigenvalues(
            np.linalg.eigvalsh(regular)
        )
        return values

    def _tables(self) -> list[Table]:
        n = self.targets.shape[-1]
        targets = self.targets.reshape(-1, n)
        columns = np.column_stack([self.sigma.reshape(-1, n), self.rms.ravel(), self.dop.ravel()])
        header = ["target", *(f"{axis} m" for axis in AXES[:n]), "rms m", "DOP"]

        def row(name: str, entries: Any) -> list[str]:
            return [
                name,
                *("known" if j in self.known else number(x) for j, x in enumerate(entries)),
            ]

        regular, facts = ~self.singular.ravel(), []
        if len(targets) <= 10:
            rows = [
                row(point(target), entries)
                for target, entries in zip(targets, columns, strict=True)
            ]
        else:
            summaries: dict[str, Any] = (
                {"best": np.min, "median": np.median, "worst": np.max} if regular.any() else {}
            )
            header[0] = (
                f"of {regular.sum():,} regular targets"
                if not regular.all()
                else f"of {len(targets):,} targets"
            )
            rows = [row(name, each(columns[regular], axis=0)) for name, each in summaries.items()]
            if regular.any():
                facts.append(
                    ["worst at", point(targets[np.argmax(np.where(regular, columns[:, n], -1))])]
                )
        blind = np.flatnonzero((self.singular & ~self.on_sensor).ravel())
        if len(blind):
            unseen = point(self.unseen.reshape(-1, n)[blind[0]].round(3))
            where = f"at {point(targets[blind[0]])} the direction {unseen} cannot be seen"
            facts.append(
                [
                    "singular",
                    f"{len(blind):,} of {len(targets):,}: {where}, "
                    "and the error along it is infinite",
                ]
            )
        if self.on_sensor.any():
            where = point(targets[np.argmax(self.on_sensor)])
            facts.append(
                [
                    "on a sensor",
                    f"{self.on_sensor.sum():,} of {len(targets):,}, such as {where}: "
                    "no bound is defined there",
                ]
            )
        facts += [["note", note] for note in self.notes]
        title = f"Least possible error with {len(self.sensors)} sensors"
        return [Table(title, header, rows)] + [Table("", [], facts)] * bool(facts)
