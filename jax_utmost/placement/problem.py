"""A checked site, and what a search of it must offer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import shapely

from jax_utmost.analysis.accuracy import Accuracy
from jax_utmost.analysis.environment import Environment
from jax_utmost.analysis.evaluate import accuracy_of
from jax_utmost.analysis.objective import Objective
from jax_utmost.analysis.scene import Scene
from jax_utmost.engine.devices import Device
from jax_utmost.geometry.region import Region
from jax_utmost.geometry.shapes import Shape, distances_to, footprint, span
from jax_utmost.models import Model
from jax_utmost.models.sensing import Sensing
from jax_utmost.placement.clock import Clock
from jax_utmost.placement.constraints import Constraints

MAX_COUNT = 1000
MAX_TARGETS = 100_000


class Singular(ValueError):
    """No layout of this many sensors sees every target."""


class Crowded(ValueError):
    """No layout of this many sensors keeps the distances."""


def own_count(models: list[Model], environment: Environment) -> int | None:
    """The number of sensors, if each has its own noise or range."""
    return next(filter(None, [*(each.count for each in models), environment.sight.count]), None)


@dataclass(frozen=True)
class PlacementProblem:
    """For any number of sensors."""

    models: list[Model]
    targets: np.ndarray  # (t, n)
    environment: Environment
    objective: Objective
    constraints: Constraints
    region: Region

    def __post_init__(self) -> None:
        if len(self.targets) > MAX_TARGETS:
            raise ValueError(
                f"{len(self.targets):,} targets are too many: the limit is {MAX_TARGETS:,}. "
                "Use a coarser grid"
            )
        decaying = [type(each).__name__ for each in self.models if each.decays_with_range]
        if decaying and not self.constraints.min_distance:
            self._refuse_touching_mounts(decaying[0])

    def _refuse_touching_mounts(self, model: str) -> None:
        """A mount touches if it is among the targets, and as near to one as its neighbour is."""
        low = self.targets.min(axis=0)
        high = self.targets.max(axis=0)
        for index, mount in enumerate(self.constraints.mounts):
            if (mount.low > high).any() or (mount.high < low).any():
                continue
            distances = distances_to(mount, self.targets)
            apart = np.linalg.norm(self.targets - self.targets[distances.argmin()], axis=1)
            if distances.min() <= np.sort(apart)[:2].max():
                raise ValueError(
                    f"mount {index} touches the region of the targets, and {model} gains without "
                    "limit as a sensor nears one: set min_distance, the least distance from any "
                    "target, or move the mount"
                )

    @property
    def dim(self) -> int:
        return int(self.targets.shape[1])

    @property
    def counted(self) -> np.ndarray:
        """The indices of the targets that have weight. The others keep no sensor away."""
        return np.flatnonzero(self.objective.weights)

    def without_idle_limits(self) -> PlacementProblem:
        """For the searches: without the obstacles, keep-out areas and range that no layout can
        meet. So they have no say in which search runs, or in what it finds."""
        limits, sight = self.constraints, self.environment.sight
        mounts = np.array([footprint(each) for each in limits.mounts], object)
        corners = np.concatenate([shapely.get_coordinates(mounts), limits.installed[:, :2]])
        hull = shapely.MultiPoint(np.concatenate([corners, self.targets[:, :2]])).convex_hull
        levels = [z for each in limits.mounts for z in span(each)] if self.dim == 3 else [0.0]
        levels += [*limits.installed[:, 2:].ravel(), *self.targets[:, 2:].ravel()]
        margin = 3 * max(limits.standoff, limits.clearance) + 0.01

        def is_near(shape: Shape) -> bool:
            low, high = span(shape) if self.dim == 3 else (-np.inf, np.inf)
            level = low - margin <= top and bottom <= high + margin
            return level and hull.dwithin(footprint(shape), margin)

        bottom, top = min(levels), max(levels)
        shapely.prepare(hull)
        sight = sight.with_obstacles([x for x in sight.obstacles if is_near(x.shape)])
        longest = np.hypot(2 * shapely.minimum_bounding_radius(hull), top - bottom) + margin
        if np.min(sight.max_range or 0) >= longest and not any(x.loss for x in sight.obstacles):
            sight = replace(sight, max_range=None)
        tree = shapely.STRtree(mounts)
        keep_out = [
            each
            for each in limits.keep_out
            if is_near(each) and len(tree.query(footprint(each), "dwithin", margin))
        ]
        return replace(
            self,
            environment=replace(self.environment, sight=sight),
            constraints=replace(limits, keep_out=tuple(keep_out)),
        )

    def sensing(self, count: int) -> Sensing:
        return self.environment.sensing(self.models, count, self.dim)

    def accuracy(self, sensors: np.ndarray) -> Accuracy:
        scene = Scene(sensors, self.targets, self.environment, self.region)
        return accuracy_of(scene, self.sensing(len(sensors)))


class Candidates(NamedTuple):
    """Positions on the mounts: spots to choose from, or the sensors of a layout."""

    points: np.ndarray  # (k, n)
    mounts: np.ndarray  # each one's index; -1 for an installed sensor

    def only(self, chosen: np.ndarray | slice) -> Candidates:
        return Candidates(self.points[chosen], self.mounts[chosen])

    def joined(self, *others: Candidates) -> Candidates:
        return Candidates(*map(np.concatenate, zip(self, *others, strict=True)))


class SearchOptions(NamedTuple):
    seed: int
    effort: float
    device: Device
    annealer: Device  # its moves come one after another, so by default this is the CPU
    clock: Clock


class Attempt(NamedTuple):
    """One request to a search."""

    sensors: int
    start: np.ndarray | None = None  # a layout of any size to try too
    effort: float = 1.0  # the share of the full effort that will do
    patience: float = 1.0  # the most that it may take of the time that is left
    usable: bool = False  # whether to go for the usable share, and not for the criterion
    enough: float | None = None  # a usable share at which it may stop
    all_or_none: bool = False  # whether it may give up once it will not serve every target


class PlacementSearch(Protocol):
    """It is made from a `PlacementProblem` and `SearchOptions`, and may keep work between runs."""

    def run(self, attempt: Attempt) -> Candidates | None:
        """The best layout that it finds, or None if that breaks the constraints."""

    def spots(self) -> tuple[Candidates, float]:
        """Spots for the lower bound, and the share of the targets that one of them hears."""
