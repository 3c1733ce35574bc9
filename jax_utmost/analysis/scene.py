"""Sensors and targets in one frame, within an environment."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from jax_utmost.analysis.environment import Environment
from jax_utmost.common.checks import check_points
from jax_utmost.common.text import point
from jax_utmost.geometry.globe import Frame, SensorFile, points_beside
from jax_utmost.geometry.region import Region
from jax_utmost.geometry.sight import Sight
from jax_utmost.models import Model, hybrid, offsets
from jax_utmost.models.sensing import Sensing


class Scene(NamedTuple):
    """Sensors and targets in one frame of metres. On the globe they have three coordinates."""

    sensors: np.ndarray
    targets: np.ndarray
    environment: Environment
    region: Region  # it stays when the targets are sampled or refined
    frame: Frame | None = None
    geodetic: tuple[np.ndarray, np.ndarray] | None = None  # on the globe, both as they were given
    remarks: tuple[str, ...] = ()
    far: bool = False  # whether only the sensors' directions are real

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
        environment = environment.in_dimension(given.shape[1])
        if not isinstance(sensors, SensorFile) or sensors.origin is None:
            far = isinstance(sensors, SensorFile) and sensors.far
            return cls(given, points, environment, Region(points), far=far)
        frame = Frame(*sensors.origin)
        own = (
            frame.geodetic(given)[:, : given.shape[1]]
            if sensors.geodetic is None
            else sensors.geodetic
        )
        points = points_beside(sensors, points)
        local = frame.local(points)
        return cls(frame.local(own), local, environment, Region(local), frame, (own, points))

    def at(self, targets: np.ndarray) -> Scene:
        """The same with other targets, in the user's coordinates."""
        if self.frame is None or self.geodetic is None:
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

    @property
    def spread(self) -> float:
        """The rms distance of the sensors from their middle."""
        return float(np.sqrt(np.var(self.sensors, axis=0).sum()))

    @property
    def given_targets(self) -> np.ndarray:
        """Flat, and in the user's coordinates."""
        return (self.geodetic[1] if self.geodetic else self.targets).reshape(-1, self.dim)

    def flat(self) -> Scene:
        return self.only(slice(None))

    def only(self, rows: np.ndarray | slice) -> Scene:
        """The same with some of the flat targets."""
        given = self.geodetic and (self.geodetic[0], self.given_targets[rows])
        targets = self.targets.reshape(-1, self.sensors.shape[1])[rows]
        return self._replace(targets=targets, geodetic=given)

    def sensing(self, model: Model | Sequence[Model]) -> Sensing:
        """With no altitudes, all is at sea level and known to be."""
        sensing = self.environment.sensing(model, len(self.sensors), self.dim)
        fading = sensing.growth or any(each.decays_with_range for each in sensing.models)
        if self.far and (fading or self.sight.max_range is not None):
            raise ValueError(
                "the layout has only azimuths and elevations, and RSS, AOA, growth and max_range "
                "depend on the distance: add a column named range"
            )
        return sensing

    def paths(self, rows: np.ndarray | slice, heard: np.ndarray | None = None) -> np.ndarray:
        """The vectors ``(n, m, t)`` from flat targets to the sensors, in each target's own axes.

        With ``heard`` ``(k, t)``, of those sensors for each.
        """
        flat = self.targets.reshape(-1, self.sensors.shape[1])[rows]
        paths = (
            self.sensors.T[:, :, None] if heard is None else self.sensors.T[:, heard]
        ) - flat.T[:, None]
        return paths if self.frame is None else np.einsum("tij,jmt->imt", self._turns(rows), paths)

    def _turns(self, rows: np.ndarray | slice) -> np.ndarray:
        assert self.frame is not None
        return self.frame.turns(self.given_targets[rows])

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
        places[level, 2] = self.given_targets[rows][level, 2:].sum(axis=1)
        return self.frame.local(places)

    def settled(
        self, rows: np.ndarray, moves: np.ndarray, sensing: Sensing, heard: np.ndarray
    ) -> np.ndarray:
        """Moves to twins, corrected for the Earth's curvature where the altitude is known.

        Gauss-Newton fits the ranges to the ``heard`` ``(t, m)`` sensors, but for any offset.
        """
        if self.frame is None or 2 in sensing.free:
            return moves
        model = next(each for each in sensing.models if each.by_range)
        nudges = np.eye(3)[list(sensing.free)]
        numbers = [0 if hybrid.hides_ranges(sensing.models) else None]

        def readings(moves: np.ndarray) -> np.ndarray:
            paths = self.sensors.T[:, :, None] - self.moved(rows, moves).T[:, None]
            values = model.measure(paths)[0] * heard.T
            return np.asarray(offsets.eliminated(numbers, [heard.T], [values])[0].T)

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
            return point(
                place.round(max(3 - int(np.log10(np.ptp(self.sensors, axis=0).max() or 1)), 0))
            )
        return point([*place[:2].round(5), *place[2:].round()])

    def gains(self, sensing: Sensing) -> csr_array:
        """`Sight.gains` by flat target, ``(t, m)``. A sensor that takes no reading is not heard."""
        flat = self.targets.reshape(-1, self.sensors.shape[1])
        gains = self.sight.gains(self.sensors, flat).T.tocsr()
        gains.data *= sensing.takers()[gains.indices]
        gains.eliminate_zeros()
        return gains


def _needs_heights(layout: SensorFile, targets: np.ndarray) -> bool:
    """Stations with no heights stand at sea level, or for a source at depth on the surface."""
    flat = layout.sensors.shape[1] == 2 and targets.shape[-1] == 3
    return flat and bool(layout.origin or (targets[..., 2] < 0).any())


def _at_sea_level(layout: SensorFile) -> SensorFile:
    sensors = np.pad(layout.sensors, ((0, 0), (0, 1)))
    places = None if layout.geodetic is None else np.pad(layout.geodetic, ((0, 0), (0, 1)))
    return dataclasses.replace(layout, sensors=sensors, geodetic=places)


def check_sensors(
    sensors: ArrayLike | SensorFile, name: str = "sensors", dim: int | None = None
) -> np.ndarray:
    """Positions ``(m, n)`` in metres."""
    if isinstance(sensors, SensorFile):
        if sensors.origin is not None:
            raise ValueError(
                f"{name} is in latitude and longitude, and the rest in metres. If those are in the "
                f"layout's own frame, give its .sensors as {name}"
            )
        sensors = sensors.sensors
    points = check_points(name, sensors, dim)
    if points.ndim != 2:
        raise ValueError(f"{name} must have shape (m, n), not {points.shape}")
    return points
