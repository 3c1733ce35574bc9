"""Where sensors may stand."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.analysis.scene import check_sensors
from jax_utmost.common import checks
from jax_utmost.geometry.globe import SensorFile
from jax_utmost.geometry.rooms import lintels_among
from jax_utmost.geometry.shapes import (
    Obstacle,
    Prism,
    Shape,
    Spot,
    as_box,
    as_shape,
    distances_to,
    footprint,
)
from jax_utmost.geometry.sight import Sight

# A sensor of today's layout is on a mount if it is this near to it, in metres.
ON_MOUNT = 1e-6


def _keep_out(given: Sequence[Shape]) -> tuple[Shape, ...]:
    """Of any dimension, as one without heights holds at every height."""
    listed = [given] if isinstance(given, Shape | Obstacle) else given
    if not isinstance(listed, list | tuple):
        raise ValueError("keep_out must be a list of Box(low, high) or Prism(points)")
    shapes = (each.shape if isinstance(each, Obstacle) else each for each in listed)
    return tuple(
        each if isinstance(each, Shape) else as_box(f"keep_out {index}", each, None)
        for index, each in enumerate(shapes)
    )


@dataclass(frozen=True)
class Constraints:
    mounts: list[Shape]
    installed: np.ndarray  # (k, n). These sensors come first, and the rest does not bind them
    tied: dict[int, int]
    keep_out: tuple[Shape, ...]
    min_spacing: float
    min_distance: float  # from every target
    clearance: float  # of lines of sight, from obstacles
    standoff: float  # of sensors, from obstacles

    @classmethod
    def of(
        cls,
        dim: int,
        mounts: Sequence[Shape] | None,
        spots: ArrayLike | SensorFile | None,
        installed: ArrayLike | SensorFile | None,
        tied: Mapping[int, int] | None,
        keep_out: Sequence[Shape],
        distances: Mapping[str, float],
    ) -> Constraints:
        """From the arguments of `place`, which are checked here."""
        given = [mounts] if isinstance(mounts, Shape) else () if mounts is None else mounts
        if spots is not None and isinstance(given, list | tuple | np.ndarray):
            names = spots.names if isinstance(spots, SensorFile) else itertools.repeat("")
            given = [*given, *map(Spot, check_sensors(spots, "spots", dim), names)]
        if not isinstance(given, list | tuple | np.ndarray) or not len(given):
            raise ValueError(
                "mounts must be a list of at least one Box(low, high) or Prism(points), unless "
                "spots are given"
            )
        if tied is not None and not isinstance(tied, Mapping):
            raise ValueError("tied must map a sensor's index to its mount's, such as {0: 2}")
        kept = np.empty((0, dim))
        ties = {}
        if installed is not None and (isinstance(installed, SensorFile) or np.size(installed)):
            kept = check_sensors(installed, "installed", dim)
        for sensor, mount in (tied or {}).items():
            name = "the index of a tied sensor (installed ones come first)"
            ties[checks.whole_number(name, sensor, len(kept))] = checks.whole_number(
                f"the mount of tied sensor {sensor}", mount, 0, len(given) - 1
            )
        shapes = [as_shape(f"mount {index}", each, dim) for index, each in enumerate(given)]
        banned = _keep_out(keep_out)
        lengths = {k: checks.positive_number(k, x, or_zero=True) for k, x in distances.items()}
        return cls(shapes, kept, ties, banned, **lengths)

    @property
    def fewest(self) -> int:
        return max(len(self.installed), max(self.tied, default=-1) + 1, 1)

    @property
    def has_points(self) -> bool:
        """Whether any mount is a single position."""
        return any((each.low == each.high).all() for each in self.mounts)

    @functools.cached_property
    def _seat_of_mount(self) -> np.ndarray:
        """And last that of an installed sensor. Spots that are listed twice are one."""
        first: dict[bytes, int] = {}
        seats = [
            first.setdefault(each.low.tobytes(), index) if isinstance(each, Spot) else -1
            for index, each in enumerate(self.mounts)
        ]
        return np.array([*seats, -1])

    def seats(self, points: np.ndarray, mounts: np.ndarray) -> np.ndarray:
        """For sensors on these mounts, the number of each one's spot, or -1 if it is on none. No
        two may share one."""
        seats = self._seat_of_mount[mounts]
        for index in np.flatnonzero(mounts < 0):
            for seat in np.flatnonzero(self._seat_of_mount >= 0):
                if math.dist(self.mounts[seat].low, points[index]) <= ON_MOUNT:
                    seats[index] = self._seat_of_mount[seat]
        return np.asarray(seats)

    def shares_a_spot(self, points: np.ndarray, mounts: np.ndarray) -> int:
        """The number of placed sensors whose spot is already taken."""
        seats = self.seats(points, mounts)
        kept, own = np.unique(seats[mounts < 0]), seats[(mounts >= 0) & (seats >= 0)]
        return len(own) - len(np.setdiff1d(own, kept))

    def out_of_doorways(self, sight: Sight) -> Constraints:
        """With each doorway, and the standoff around it, as a keep-out area."""
        margin = max(self.standoff, self.clearance)
        doorways = [
            Prism(footprint(each.shape).buffer(margin, join_style="mitre"))
            for each in lintels_among([*sight.obstacles, *sight.overhead])
        ]
        return replace(self, keep_out=(*self.keep_out, *doorways))

    def is_spaced(self, sensors: np.ndarray) -> bool:
        gaps = np.linalg.norm(sensors[:, None] - sensors, axis=-1)
        np.fill_diagonal(gaps, np.inf)
        return bool((gaps[len(self.installed) :] >= self.min_spacing).all())

    def mounts_of(
        self, sensors: np.ndarray, targets: np.ndarray, sight: Sight
    ) -> np.ndarray | None:
        """Each sensor's mount, and -1 for an installed one, if the layout meets all of these."""
        from scipy.spatial import KDTree

        kept, free = np.split(sensors, [len(self.installed)])
        if len(sensors) < self.fewest or not np.allclose(kept, self.installed, 0, ON_MOUNT):
            return None
        on = np.array([distances_to(each, sensors) <= ON_MOUNT for each in self.mounts]).T
        for sensor, mount in self.tied.items():
            on[sensor] &= np.arange(len(self.mounts)) == mount
        mounts = np.where(np.arange(len(on)) < len(kept), -1, on.argmax(axis=1))
        allowed = (
            on[len(kept) :].any(axis=1).all()
            and not self.shares_a_spot(sensors, mounts)
            and self.is_spaced(sensors)
            and not (self.standoff and sight.grown(self.standoff).solids.holds(free).any())
            and all(distances_to(each, free).all() for each in self.keep_out)
            and np.all(KDTree(targets).query(free)[0] >= self.min_distance)
        )
        return mounts if allowed else None
