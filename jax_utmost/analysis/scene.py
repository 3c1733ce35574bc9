"""Sensors and targets in one frame, within an environment."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.analysis.accuracy import Accuracy
from jax_utmost.analysis.ambiguity import can_have_twins, mirror_notes, twin_notes
from jax_utmost.analysis.crlb import bounds_at
from jax_utmost.analysis.environment import Environment
from jax_utmost.common.checks import check_points
from jax_utmost.common.text import point
from jax_utmost.common.types import Array, Sparse
from jax_utmost.geometry.globe import Frame, SensorFile, as_geodetic
from jax_utmost.geometry.sight import Sight
from jax_utmost.models import Model
from jax_utmost.models.sensing import Sensing

# The most targets at which a second solution is sought.
TWINS = 2000


class Scene(NamedTuple):
    """Sensors and targets in one frame of metres. On the globe they have three coordinates."""

    sensors: np.ndarray
    targets: np.ndarray
    environment: Environment
    frame: Frame | None = None
    geodetic: Any = None  # on the globe, the sensors and the targets as they were given

    @classmethod
    def of(
        cls,
        sensors: ArrayLike | SensorFile,
        targets: ArrayLike,
        name: str,
        environment: Environment,
    ) -> Scene:
        given = check_sensors(sensors.sensors if isinstance(sensors, SensorFile) else sensors)
        points = check_points(name, targets, given.shape[1])
        if not isinstance(sensors, SensorFile) or sensors.origin is None:
            return cls(given, points, environment)
        frame = Frame(*sensors.origin)
        own = (
            frame.geodetic(given)[:, : given.shape[1]]
            if sensors.geodetic is None
            else sensors.geodetic
        )
        return cls(frame.local(own), points, environment, frame, (own, points)).at(
            as_geodetic(points)
        )

    def at(self, targets: np.ndarray) -> Scene:
        """The same with other targets, in the user's coordinates."""
        if self.frame is None:
            return self._replace(targets=targets)
        return self._replace(
            targets=self.frame.local(targets), geodetic=(self.geodetic[0], targets)
        )

    @property
    def dim(self) -> int:
        """The number of coordinates that the user gave."""
        return int((self.geodetic or self)[0].shape[1])

    @property
    def sight(self) -> Sight:
        return self.environment.sight

    def flat(self) -> Scene:
        return self.only(slice(None))

    def only(self, rows: np.ndarray | slice) -> Scene:
        """The same with some of the flat targets."""
        given = self.geodetic and (self.geodetic[0], self.geodetic[1].reshape(-1, self.dim)[rows])
        targets = self.targets.reshape(-1, self.sensors.shape[1])[rows]
        return self._replace(targets=targets, geodetic=given)

    def sensing(self, model: Model | Sequence[Model]) -> Sensing:
        """With no altitudes, all is at sea level and known to be."""
        return self.environment.sensing(model, len(self.sensors), self.dim)

    def offsets(self, rows: Array, heard: np.ndarray | None = None) -> np.ndarray:
        """Sensors less flat targets ``(n, m, t)``, in each target's own axes.

        With ``heard`` ``(k, t)``, of those sensors for each.
        """
        flat = self.targets.reshape(-1, self.sensors.shape[1])[rows]
        offsets = (
            self.sensors.T[:, :, None] if heard is None else self.sensors.T[:, heard]
        ) - flat.T[:, None]
        return (
            offsets if self.frame is None else np.einsum("tij,jmt->imt", self._turns(rows), offsets)
        )

    def _turns(self, rows: Array) -> np.ndarray:
        assert self.frame is not None
        return self.frame.turns(self.geodetic[1].reshape(-1, self.dim)[rows])

    def words(self, row: int, move: np.ndarray | None = None) -> str:
        """A flat target, moved in its own axes, in the user's coordinates."""
        target = self.targets.reshape(-1, self.sensors.shape[1])[row]
        move = 0 * target if move is None else move
        if self.frame is None:
            return point(
                (target + move).round(max(3 - int(np.log10(np.ptp(self.sensors) or 1)), 0))
            )
        moved = self.frame.geodetic(target + move @ self._turns(row))
        return point([*moved[:2].round(5), *moved[2 : self.dim].round()])

    def gains(self) -> Sparse:
        """`Sight.gains` by flat target, ``(t, m)``, or None if all are heard."""
        flat = self.targets.reshape(-1, self.sensors.shape[1])
        return None if self.sight.is_open else self.sight.gains(self.sensors, flat).T.tocsr()

    def accuracy(self, sensing: Sensing, gains: Sparse = None) -> Accuracy:
        shape = self.targets.shape[:-1]
        count, k = math.prod(shape), self.dim
        fields = bounds_at(sensing, self, self.gains() if gains is None else gains)
        sample = np.unique(np.linspace(0, count - 1, min(count, TWINS)).astype(int))
        notes = mirror_notes(sensing, self.sensors[:, :k]) + self.sight.notes(self.sensors)
        if can_have_twins(sensing, len(self.sensors)):
            notes += twin_notes(
                sensing, self.offsets(sample).T, lambda k, x: self.words(sample[k], x)
            )
        for name, values in fields.items():
            inner = values.ndim - 1
            fields[name] = values[:, *[slice(k)] * inner].reshape(*shape, *[k] * inner)
        return Accuracy(
            **fields,
            known=tuple(axis for axis in range(k) if axis not in sensing.free),
            notes=notes,
            sensors=self.sensors[:, :k],
            targets=self.targets[..., :k],
            scene=self,
            sensing=sensing,
            geodetic=self.geodetic,
        )


def check_sensors(sensors: ArrayLike, name: str = "sensors", dim: int | None = None) -> np.ndarray:
    points = check_points(name, sensors, dim)
    if points.ndim != 2:
        raise ValueError(f"{name} must have shape (m, n), not {points.shape}")
    return points
