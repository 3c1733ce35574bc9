"""Sensors and targets in one frame, within an environment."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.analysis.accuracy import Accuracy
from jax_utmost.analysis.ambiguity import can_have_twins, mirror_notes, twin_notes
from jax_utmost.analysis.crlb import bounds_at
from jax_utmost.analysis.environment import Environment
from jax_utmost.analysis.twins import twin_moves
from jax_utmost.common.checks import check_points
from jax_utmost.common.text import percent, point
from jax_utmost.common.types import Array, Sparse
from jax_utmost.geometry.globe import Frame, SensorFile, as_geodetic
from jax_utmost.geometry.region import FEW, Region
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
    region: Region  # it stays when the targets are sampled or refined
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
            return cls(given, points, environment, Region(points))
        frame = Frame(*sensors.origin)
        own = (
            frame.geodetic(given)[:, : given.shape[1]]
            if sensors.geodetic is None
            else sensors.geodetic
        )
        points = as_geodetic(points)
        local = frame.local(points)
        return cls(frame.local(own), local, environment, Region(local), frame, (own, points))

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

    def moved(self, rows: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Flat targets, each moved in its own axes. On the globe a level move stays level."""
        targets = self.targets.reshape(-1, moves.shape[1])[rows]
        if self.frame is None:
            return np.asarray(targets + moves)
        places = self.frame.geodetic(targets + np.einsum("ti,tij->tj", moves, self._turns(rows)))
        level = moves[:, 2] == 0
        places[level, 2] = self.geodetic[1].reshape(-1, self.dim)[rows][level, 2:].sum(axis=1)
        return self.frame.local(places)

    def given(self, points: np.ndarray) -> np.ndarray:
        """Points ``(..., n)`` of the scene in the user's coordinates."""
        return points if self.frame is None else self.frame.geodetic(points)[..., : self.dim]

    def words(self, row: int, move: np.ndarray | None = None) -> str:
        """A flat target, moved in its own axes, in the user's coordinates."""
        move = np.zeros(self.sensors.shape[1]) if move is None else move
        (place,) = self.given(self.moved(np.array([row]), move[None]))
        if self.frame is None:
            return point(place.round(max(3 - int(np.log10(np.ptp(self.sensors) or 1)), 0)))
        return point([*place[:2].round(5), *place[2:].round()])

    def gains(self) -> Sparse:
        """`Sight.gains` by flat target, ``(t, m)``, or None if all are heard."""
        flat = self.targets.reshape(-1, self.sensors.shape[1])
        return None if self.sight.is_open else self.sight.gains(self.sensors, flat).T.tocsr()

    def _notes(self, sensing: Sensing, gains: Sparse, served: np.ndarray) -> tuple[str, ...]:
        rows = np.unique(np.linspace(0, len(served) - 1, min(len(served), TWINS)).astype(int))
        some, notes = self.only(rows), mirror_notes(sensing, self.sensors[:, : self.dim])
        if can_have_twins(sensing, len(self.sensors)):
            notes += twin_notes(sensing, some.offsets(slice(None)).T, some.words)
        if not notes or len(rows) >= FEW:
            moves = twin_moves(some, sensing, None if gains is None else gains[rows], served[rows])
            if len(twins := np.flatnonzero(~np.isnan(moves[:, 0]))):
                first = twins[len(twins) // 2]
                share = "about " * (len(rows) < len(served)) + percent(len(twins) / len(rows))
                pair = f"{some.words(first)} and {some.words(first, moves[first])}"
                notes += (
                    f"Twins: {share} of the targets have a second place that fits their readings, "
                    f"such as {pair}. They need to hear a sensor off the line or plane of the "
                    "others.",
                )
        return notes + self.sight.notes(self.sensors)

    def accuracy(self, sensing: Sensing, gains: Sparse = None, notes: bool = True) -> Accuracy:
        shape, k = self.targets.shape[:-1], self.dim
        gains = self.gains() if gains is None else gains
        fields = bounds_at(sensing, self, gains)
        words = self._notes(sensing, gains, ~fields["singular"]) if notes else ()
        for name, values in fields.items():
            inner = values.ndim - 1
            fields[name] = values[:, *[slice(k)] * inner].reshape(*shape, *[k] * inner)
        return Accuracy(
            **fields,
            known=tuple(axis for axis in range(k) if axis not in sensing.free),
            notes=words,
            sensors=self.sensors[:, :k],
            targets=self.targets[..., :k],
            scene=self,
            sensing=sensing,
            gains=gains,
            geodetic=self.geodetic,
        )


def check_sensors(sensors: ArrayLike, name: str = "sensors", dim: int | None = None) -> np.ndarray:
    points = check_points(name, sensors, dim)
    if points.ndim != 2:
        raise ValueError(f"{name} must have shape (m, n), not {points.shape}")
    return points
