"""What `evaluate` returns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from jax_utmost.analysis import summary
from jax_utmost.analysis.objective import Objective
from jax_utmost.common.tables import Printable, Table
from jax_utmost.models.criteria import criterion_named
from jax_utmost.models.sensing import Sensing

if TYPE_CHECKING:
    from jax_utmost.analysis.scene import Scene


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Accuracy(Printable):
    """The best accuracy that any unbiased estimator can have. Arrays lead with the targets.

    Attributes:
        crlb: The Cramér-Rao bound in m², ``(t, n, n)``. It is infinite along a direction that
            cannot be seen, and zero along a known axis.
        singular: Where there is no finite bound or too few sensors are in view, ``(t,)``.
        unseen: There, a unit direction that cannot be seen, ``(t, n)``; elsewhere NaN.
        on_sensor: Targets on top of a sensor, ``(t,)``. They count as singular, with NaN errors.
        axis_dop: Dilution of precision along each axis, ``(t, n)``: the error that the geometry
            gives when every reading is worth one metre and independent.
        bearing_error: The rms error in radians of the direction from the sensors' mean position to
            the target, ``(t,)``. It can be finite where the range cannot be seen. At that mean it
            is NaN.
        known: The indices of the known axes.
        notes: Warnings that no bound shows, such as a mirror solution.
        sensors: The sensors, ``(m, n)``.
        targets: The targets, ``(t, n)``.
        geodetic: For latitudes and longitudes, the sensors and the targets as they were given.
            Errors are then east, north and up at each target, and ``sensors`` and ``targets`` are
            in the layout's local frame.
        in_view: The number of sensors that each target hears, ``(t,)``.
        scene: With ``sensing``, what the maps need to work out more targets. They may change.

    >>> ju.evaluate(ju.TOA(sigma=0.1), [[1, 0], [0, 1], [-1, 0], [0, -1]], [0, 0]).dop.round(3)
    array([1.])
    """

    crlb: np.ndarray
    singular: np.ndarray
    unseen: np.ndarray
    on_sensor: np.ndarray
    axis_dop: np.ndarray
    bearing_error: np.ndarray
    known: tuple[int, ...]
    notes: tuple[str, ...]
    sensors: np.ndarray
    targets: np.ndarray
    in_view: np.ndarray
    scene: Scene
    sensing: Sensing
    geodetic: tuple[np.ndarray, np.ndarray] | None = None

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

    @property
    def hdop(self) -> np.ndarray:
        """The dilution of precision over x and y, or east and north, ``(t,)``."""
        return np.asarray(np.linalg.norm(self.axis_dop[..., :2], axis=-1))

    @property
    def vdop(self) -> np.ndarray:
        """That along z, ``(t,)``. It is zero in 2-D, and where z is known."""
        return np.asarray(np.linalg.norm(self.axis_dop[..., 2:], axis=-1))

    @property
    def served(self) -> np.ndarray:
        """The targets that hear enough sensors, and have a finite error, ``(t,)``."""
        return np.asarray(~self.singular)

    def share_within(self, accuracy: float = np.inf, criterion: str = "A") -> float:
        """The share of the targets that are served with at most this error in metres."""
        objective = Objective.of(self.singular.size, criterion)
        return replace(objective, accuracy=float(accuracy) or -1.0).score(self).within

    def values(self, criterion: str = "A") -> np.ndarray:
        """The criterion at each target, over the axes that are not known, ``(t,)``."""
        free = np.delete(np.arange(self.crlb.shape[-1]), self.known)
        values = np.where(self.on_sensor, np.nan, np.inf)
        regular = self.crlb[~self.singular][:, free][:, :, free]
        rule = criterion_named(criterion)
        values[~self.singular] = rule.value(rule.pool(np.linalg.eigvalsh(regular).T), len(free))
        return values

    def _tables(self) -> list[Table]:
        return summary.of_accuracy(self)
