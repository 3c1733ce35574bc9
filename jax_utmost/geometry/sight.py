"""Which targets a sensor hears, past obstacles and within its range."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.common.threads import core_count, in_threads
from jax_utmost.geometry.rooms import lintels_among
from jax_utmost.geometry.shapes import Lintel, Obstacle, Shape
from jax_utmost.geometry.solids import Solids

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Sources are taken together up to about so many paths, which still fit the cache.
PATHS = 2**15


def _checked_range(max_range: ArrayLike) -> float | tuple[float, ...]:
    ranges = checks.real_array("max_range", max_range).astype(float)
    if not ranges.ndim or ranges.shape == (1,):
        return checks.positive_number("max_range", ranges.item())
    if ranges.ndim > 1 or not ranges.size or not (ranges > 0).all():
        raise ValueError(
            f"max_range must be one positive number, or one for each sensor, not {max_range!r}"
        )
    return tuple(ranges.tolist())


@dataclasses.dataclass(frozen=True)
class Sight:
    """Obstacles and a range. With a ``margin``, every obstacle is that much larger."""

    obstacles: tuple[Obstacle, ...] = ()
    max_range: float | tuple[float, ...] | None = None  # for all sensors, or for each
    path_loss: float = 2.0  # the exponent by which a loss in dB shortens the range
    margin: float = 0.0
    overhead: tuple[Obstacle, ...] = ()  # in 2-D, the walls above the doors
    _others: dict[float, Sight] = dataclasses.field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def of(
        cls, obstacles: object, max_range: ArrayLike | None = None, path_loss: float = 2.0
    ) -> Sight:
        given = [obstacles] if isinstance(obstacles, Shape | Obstacle) else obstacles
        if not isinstance(given, list | tuple):
            raise ValueError(
                "obstacles must be a list of Prism, Box or Obstacle, such as plan.obstacles"
            )
        return cls(
            tuple(each if isinstance(each, Obstacle) else Obstacle(each) for each in given),
            None if max_range is None else _checked_range(max_range),
            path_loss,
        )

    @property
    def is_open(self) -> bool:
        """Whether every sensor hears every target."""
        return not self.obstacles and self.max_range is None

    @property
    def muffles(self) -> bool:
        return any(1 < each.noise < np.inf for each in self.obstacles)

    @property
    def count(self) -> int | None:
        """The number of sensors, if each has its own range."""
        return len(self.max_range) if isinstance(self.max_range, tuple) else None

    def check_count(self, count: int) -> None:
        if self.count not in (None, count):
            raise ValueError(
                f"max_range has {self.count} values, but there are {count} sensors: give one for "
                "all, or one for each"
            )

    def with_obstacles(self, obstacles: Sequence[Obstacle]) -> Sight:
        return dataclasses.replace(self, obstacles=tuple(obstacles), _others={})

    def in_dimension(self, dim: int) -> Sight:
        """On a flat plan, every path passes below the lintels."""
        if dim == 3 or not (lintels := lintels_among(self.obstacles)):
            return self
        level = self.with_obstacles([x for x in self.obstacles if not isinstance(x, Lintel)])
        return dataclasses.replace(level, overhead=tuple(lintels))

    def furthest(self) -> Sight:
        """With the longest range for all, as for spots that any of the sensors may take."""
        if not isinstance(self.max_range, tuple):
            return self
        longest = max(self.max_range)
        reach = longest if longest < np.inf else None
        return dataclasses.replace(self, max_range=reach, _others={})

    def grown(self, margin: float) -> Sight:
        if margin != self.margin and margin not in self._others:
            self._others[margin] = dataclasses.replace(self, margin=margin, _others={})
        return self._others.get(margin, self)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "solids"} | {
            "_others": {}
        }

    @functools.cached_property
    def solids(self) -> Solids:
        return Solids(self.obstacles, self.margin)

    def notes(self, sensors: np.ndarray, targets: np.ndarray) -> tuple[str, ...]:
        notes = []
        lintels = lintels_among(self.obstacles)
        if lintels and targets[..., 2].min() > max(each.shape.low[2] for each in lintels):
            notes.append(
                "Every target is higher than the doors, so no path goes through one. If the floor "
                "is not at a height of zero, give the plan's heights."
            )
        if not self.max_range and any(each.loss for each in self.obstacles):
            notes.append("A wall's loss shortens max_range, so without one it has no effect.")
        if (
            self.obstacles
            and (buried := self.solids.holds(self.solids.surfaced(sensors), thick=True)).any()
        ):
            listed = ", ".join(map(str, np.flatnonzero(buried)[:20]))
            notes.append(
                f"Sensors inside an obstacle, counted from 0: {listed}. Move them to its face."
            )
        return tuple(notes)

    def gains(
        self, sources: np.ndarray, targets: np.ndarray, check: Callable[[], None] = lambda: None
    ) -> csr_array:
        """A sparse ``(sources, targets)`` matrix: one over the factor on each heard path's
        deviation. If the sensors have their own ranges, they are the sources."""
        return self._traced(sources, targets, check, False)

    def ranges_needed(
        self, sources: np.ndarray, targets: np.ndarray, check: Callable[[], None] = lambda: None
    ) -> csr_array:
        """For the same paths, the least ``max_range`` at which each is heard."""
        return self._traced(sources, targets, check, True)

    def _traced(
        self, sources: np.ndarray, targets: np.ndarray, check: Callable[[], None], for_range: bool
    ) -> csr_array:
        from scipy import sparse, spatial

        tree = spatial.KDTree(targets) if self.max_range else None
        solids = self.solids if self.obstacles else None
        reach = np.broadcast_to(self.max_range or np.inf, len(sources)) * (1 + 1e-12)

        def heard(first: int) -> tuple[np.ndarray, ...]:
            check()
            some, own_reach = sources[first : first + step], reach[first : first + step]
            lists = [np.arange(len(targets))] * len(some)
            if tree is not None:
                lists = list(tree.query_ball_point(some, own_reach, return_sorted=False))
            by = np.repeat(np.arange(len(some)), list(map(len, lists)))
            near = np.concatenate(lists).astype(np.int32)
            gain, loss = np.ones(len(by)), np.zeros(1)
            if solids and len(near):
                noise, loss = solids.crossed(some, by, targets[near])
                gain = 1 / noise
            values = gain
            if for_range or (self.max_range and loss.any()):
                lengths = np.linalg.norm(targets[near] - some[by], axis=1) + 1e-300
                needed = lengths * 10 ** np.minimum(loss / (10 * self.path_loss), 30)
                gain[(loss > 0) & (needed > own_reach[by])] = 0
                values = needed if for_range else gain
            return values[gain > 0], near[gain > 0], np.bincount(by[gain > 0], minlength=len(some))

        size = len(targets) + (len(solids.owner) if solids else 0)
        step = int(np.clip(PATHS // size, 1, 256))
        threads = core_count() if len(targets) * len(sources) > 500_000 else 1
        found = zip(*in_threads(heard, range(0, len(sources), step), threads), strict=True)
        values, columns, counts = map(np.concatenate, found)
        parts = values, columns, np.append(0, np.cumsum(counts))
        return sparse.csr_array(parts, shape=(len(sources), len(targets)))
