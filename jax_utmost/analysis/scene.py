"""Sensors and targets in one frame, within an environment."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.analysis.accuracy import Accuracy
from jax_utmost.analysis.ambiguity import can_have_twins, mirror_notes, twin_notes
from jax_utmost.analysis.crlb import bounds_at, line_of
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
    remarks: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        sensors: ArrayLike | SensorFile,
        targets: ArrayLike,
        name: str,
        environment: Environment,
    ) -> Scene:
        if isinstance(sensors, SensorFile) and _needs_heights(sensors, check_points(name, targets)):
            note = "The layout has no heights, so its sensors are taken to be at a height of 0 m."
            return cls.of(_at_sea_level(sensors), targets, name, environment)._replace(
                remarks=(note,)
            )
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

    def turned(self, rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """A vector of the scene in the own axes ``(t, n)`` of some flat targets."""
        return np.tile(vector, (len(rows), 1)) if self.frame is None else self._turns(rows) @ vector

    def moved(self, rows: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Flat targets, each moved in its own axes. On the globe a level move stays level."""
        targets = self.targets.reshape(-1, moves.shape[1])[rows]
        if self.frame is None:
            return np.asarray(targets + moves)
        places = self.frame.geodetic(targets + np.einsum("ti,tij->tj", moves, self._turns(rows)))
        level = moves[:, 2] == 0
        places[level, 2] = self.geodetic[1].reshape(-1, self.dim)[rows][level, 2:].sum(axis=1)
        return self.frame.local(places)

    def settled(
        self, rows: np.ndarray, moves: np.ndarray, sensing: Sensing, heard: np.ndarray
    ) -> np.ndarray:
        """Moves to twins, corrected for the Earth's curvature where the altitude is known.

        Gauss-Newton fits the ranges to the ``heard`` ``(t, m)`` sensors, but for any offset.
        """
        if self.frame is None or 2 in sensing.free:
            return moves
        model, nudges = sensing.terms[0].model, np.eye(3)[list(sensing.free)]
        offset = any(term.model.spent for term in sensing.terms) / heard.sum(axis=1, keepdims=True)

        def readings(moves: np.ndarray) -> np.ndarray:
            values = model.measure(self.sensors.T[:, None] - self.moved(rows, moves).T[..., None])[
                0
            ]
            return np.asarray((values - offset * np.vecdot(values, heard)[:, None]) * heard)

        wanted = readings(0 * moves)
        for _ in range(4):
            now = readings(moves)
            slopes = np.stack([readings(moves + each) - now for each in nudges], axis=-1)
            moves = moves + np.vecdot(np.linalg.pinv(slopes), (wanted - now)[:, None]) @ nudges
        return moves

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

        def words(row: int, move: np.ndarray) -> str:
            everyone = np.ones((1, len(self.sensors)))
            return some.words(row, some.settled(np.array([row]), move[None], sensing, everyone)[0])

        if can_have_twins(sensing, len(self.sensors)):
            notes += twin_notes(sensing, some.offsets(slice(None)).T, words)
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
        if (
            self.dim == len(sensing.free) == 3
            and line_of(self.sensors) is not None
            and not served.any()
        ):
            notes += (
                "The sensors lie in a line, so the bearing error is that of the angle from it.",
            )
        return self.remarks + notes + self.sight.notes(self.sensors)

    def _beyond_the_bound(self, fields: dict[str, np.ndarray]) -> tuple[str, ...]:
        """The bound is that of a linear model, which holds only well within the sensors' range."""
        flat = self.targets.reshape(-1, self.sensors.shape[1])
        spread = np.mean(np.var(self.sensors, axis=0)) * flat.shape[1]
        ranges = np.sum((flat - self.sensors.mean(axis=0)) ** 2, axis=1)
        squares = np.trace(fields["crlb"], axis1=1, axis2=2)
        far = np.isfinite(squares) & (squares >= ranges + spread)
        # Among the sensors a bearing from their middle means little, however good the fix.
        turned = (ranges > spread) & np.isfinite(fields["bearing_error"])
        turned &= fields["bearing_error"] > np.pi / 2
        if not (lost := far | turned).any():
            return ()
        cause = (
            "the error is as large as the range" if far.any() else "the bearing error passes 90°"
        )
        where = (
            f"At {lost.sum():,} targets, such as {self.words(int(lost.argmax()))},"
            if len(lost) > 1
            else "Here"
        )
        return (f"{where} {cause}, so the bound no longer describes a real fix.",)

    def accuracy(self, sensing: Sensing, gains: Sparse = None, notes: bool = True) -> Accuracy:
        shape, k = self.targets.shape[:-1], self.dim
        gains = self.gains() if gains is None else gains
        fields = bounds_at(sensing, self, gains)
        words = self._notes(sensing, gains, ~fields["singular"]) if notes else ()
        words += self._beyond_the_bound(fields) if notes else ()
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


def _needs_heights(layout: SensorFile, targets: np.ndarray) -> bool:
    """Stations with no heights stand at sea level, or for a source at depth on the surface."""
    flat = layout.sensors.shape[1] == 2 and targets.shape[-1] == 3
    return flat and bool(layout.origin or (targets[..., 2] < 0).any())


def _at_sea_level(layout: SensorFile) -> SensorFile:
    sensors = np.pad(layout.sensors, ((0, 0), (0, 1)))
    places = None if layout.geodetic is None else np.pad(layout.geodetic, ((0, 0), (0, 1)))
    return dataclasses.replace(layout, sensors=sensors, geodetic=places)


def check_sensors(sensors: ArrayLike, name: str = "sensors", dim: int | None = None) -> np.ndarray:
    points = check_points(name, sensors, dim)
    if points.ndim != 2:
        raise ValueError(f"{name} must have shape (m, n), not {points.shape}")
    return points
