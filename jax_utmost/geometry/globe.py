"""Latitude, longitude and altitude on WGS 84, and east, north and up at any point."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.common.checks import AXES, check_points
from jax_utmost.common.tables import Printable, Table
from jax_utmost.common.text import number

# Points this far from the origin, in metres, are near the Earth's surface.
RADII = 6.33e6, 6.42e6
METRES_A_DEGREE = 111_195.0
COMPASS = "east", "north", "up"
# The most sensors that a printed layout lists.
LISTED = 20


@functools.cache
def _cartesian() -> Any:
    from pyproj import Transformer

    return Transformer.from_pipeline("+proj=cart +ellps=WGS84")


def _transformed(columns: np.ndarray, direction: str) -> np.ndarray:
    """Of ``(3, ...)``. A lone point goes as a list, as pyproj would take an array for a scalar."""
    flat = [each.tolist() if each.size == 1 else each for each in columns.reshape(3, -1)]
    return np.array(_cartesian().transform(*flat, direction=direction)).reshape(columns.shape)


def earth_centred(points: np.ndarray) -> np.ndarray:
    """``(..., 3)`` from latitude, longitude and any altitude."""
    latitude, longitude, altitude = points[..., 0], points[..., 1], points[..., 2:].sum(axis=-1)
    if (np.abs(latitude) > 90).any() or (np.abs(longitude) > 540).any():
        raise ValueError(
            "a latitude is beyond 90° or a longitude beyond 360°: the order is latitude, longitude"
        )
    columns = np.stack([(longitude + 180) % 360 - 180, latitude, altitude])
    return np.moveaxis(_transformed(columns, "FORWARD"), 0, -1)


def geodetic(centred: np.ndarray) -> np.ndarray:
    """The inverse of `earth_centred`."""
    return np.moveaxis(_transformed(np.moveaxis(centred, -1, 0), "INVERSE")[[1, 0, 2]], 0, -1)


def near_surface(points: np.ndarray) -> bool:
    """Whether these could be Earth-centred coordinates."""
    radii = np.linalg.norm(points, axis=-1)
    return points.shape[-1] == 3 and bool(((radii > RADII[0]) & (radii < RADII[1])).all())


def axes_at(points: np.ndarray) -> np.ndarray:
    """East, north and up as the Earth-centred rows of ``(..., 3, 3)``."""
    angles = np.radians(np.moveaxis(points[..., :2], -1, 0))
    (sin, sine), (cos, cosine) = np.sin(angles), np.cos(angles)
    rows = (
        [-sine, cosine, 0 * cos],
        [-sin * cosine, -sin * sine, cos],
        [cos * cosine, cos * sine, sin],
    )
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


class Frame(NamedTuple):
    """East, north and up in metres, about a point."""

    latitude: float
    longitude: float
    altitude: float = 0.0

    def local(self, points: np.ndarray) -> np.ndarray:
        """``(..., 3)`` from latitude, longitude and any altitude."""
        origin = np.array(self)
        return np.asarray((earth_centred(points) - earth_centred(origin)) @ axes_at(origin).T)

    def geodetic(self, local: np.ndarray) -> np.ndarray:
        origin = np.array(self)
        return geodetic(local @ axes_at(origin)[: local.shape[-1]] + earth_centred(origin))

    def turns(self, points: np.ndarray) -> np.ndarray:
        """``(..., 3, 3)``, which take this frame's vectors to east, north and up at ``points``."""
        return np.asarray(axes_at(points) @ axes_at(np.array(self)).T)


def unwrapped(longitudes: np.ndarray, near: float) -> np.ndarray:
    """The same meridians, within half a turn of one."""
    return np.asarray(longitudes - 360 * np.round((longitudes - near) / 360))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SensorFile(Printable):
    """What was read from a layout file. `evaluate` and `simulate` take it in place of sensors.

    Attributes:
        sensors: Positions in metres, ``(m, n)``. For latitude and longitude they are east, north
            and up from ``origin``.
        names: The sensors' names, or their indices if the file has none.
        origin: The latitude, longitude and altitude of the local frame, or None.
        notes: Where in the file the positions stood, and then anything left out or doubtful.
        geodetic: With an ``origin``, the sensors' latitudes, longitudes and any altitudes.
        far: Whether the file gave only directions, so that the distance is a stand-in.

    >>> ju.read_layout("examples/anchors.csv").local([3, 2, 1])
    array([3., 2., 1.])
    """

    sensors: np.ndarray
    names: tuple[str, ...]
    origin: tuple[float, float, float] | None
    notes: tuple[str, ...]
    geodetic: np.ndarray | None = None
    far: bool = False

    def local(self, points: ArrayLike) -> np.ndarray:
        """Points ``(..., n)`` in the frame of ``sensors``.

        They are given in metres, or as latitude, longitude and altitude if the file is.
        """
        given = check_points("the target", points, self.sensors.shape[1])
        if self.origin is not None:
            given = Frame(*self.origin).local(points_beside(self, given))[..., : given.shape[-1]]
        return given.reshape(np.shape(points))

    def _tables(self) -> list[Table]:
        axes = COMPASS if self.origin else AXES
        header = ["sensor", *(f"{axis} m" for axis in axes[: self.sensors.shape[1]])]
        rows = [
            [name, *(number(round(x, 4), 12) for x in sensor)]
            for name, sensor in zip(self.names[:LISTED], self.sensors, strict=False)
        ]
        if (more := len(self.names) - LISTED) > 0:
            rows.append([f"and {more:,} more", *[""] * self.sensors.shape[1]])
        notes = [["note", note] for note in self.notes[1:]]
        read = Table(f"Read {len(self.names):,} sensors from {self.notes[0]}", header, rows)
        return [read] + [Table("", [], notes)] * bool(notes)


def as_geodetic(points: np.ndarray) -> np.ndarray:
    """Points on the globe may be given Earth-centred too, as no latitude is so large."""
    beyond = np.abs(points[..., :2]).max() > 1000
    return geodetic(points) if beyond and near_surface(points) else points


def points_beside(layout: SensorFile, points: np.ndarray) -> np.ndarray:
    """`as_geodetic`, for a layout in degrees. Points in metres may mean that it was misread."""
    points = as_geodetic(points)
    if (np.abs(points[..., :2]) > [90, 540]).any():
        raise ValueError(
            "a latitude is beyond 90° or a longitude beyond 360°. The layout was read in degrees, "
            f"so points are latitude, longitude too: {'; '.join(layout.notes)}"
        )
    return points
