"""An open site with so many sensors, as a `Problem` of the general search.

Its design holds every number of the site, and is padded with sensors that measure nothing. So one
kernel serves many sites and counts.
"""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.spatial import KDTree

from jax_utmost.common.types import Arrays, Tree
from jax_utmost.engine.tiles import room_for
from jax_utmost.models.readings import BuiltInReadings, Linearized, linearized_at
from jax_utmost.models.sensing import Sensing
from jax_utmost.placement.mounted import Boxes, Mounted
from jax_utmost.placement.problem import Candidates, PlacementProblem
from jax_utmost.search.problem import Problem
from jax_utmost.search.space import Space
from jax_utmost.search.variables import Coordinates

# The search from many starts sees at most this many targets, and its best layouts then see all.
SAMPLE = 300


def _room(count: int) -> int:
    return next((size for size in (8, 12) if count <= size), room_for(count))


def _power_of_two(count: int, least: int) -> int:
    return max(2 ** (count - 1).bit_length(), least)


class _SiteReadings(BuiltInReadings):
    def __init__(self, sensing: Sensing) -> None:
        super().__init__(sensing.models)
        self.given = sensing

    def unknown_labels(self, point: Arrays) -> list[str]:
        return super().unknown_labels(point)[: self.given.unknowns]

    def linearized(self, design: Tree, unknowns: Tree, scenario: Arrays) -> Linearized:
        roots = tuple(design["roots"][str(k)] for k in range(len(self.models)))
        sensing = self.given._replace(roots=roots, prior=design.get("prior"))
        nearest = design["distances"][:, None] if "distances" in design else 0.0
        return linearized_at(sensing, design["sensors"], unknowns, nearest)


def _shortfalls(design: Tree) -> dict[str, Array]:
    """The metres by which each least distance is missed. A limit of zero binds nothing."""
    sensors, found = design["sensors"], {}

    def short(paths: Array, limits: Array) -> Array:
        return jnp.where(limits > 0, limits - jnp.sqrt((paths**2).sum(-1) + 1e-300), -1)

    if "spacings" in design:
        first, second = np.triu_indices(len(sensors), 1)
        found["spacings"] = short(sensors[first] - sensors[second], design["spacings"])
    if "distances" in design:
        held = lax.stop_gradient(sensors)[:, None]

        def nearer(best: Tree, targets: Array) -> tuple[Tree, None]:
            squares = ((held - targets[None]) ** 2).sum(-1)
            nearest = jnp.where((squares < best[0])[..., None], targets[None], best[1])
            return (jnp.minimum(squares, best[0]), nearest), None

        shape = len(sensors), *design["classes"].shape[1:]
        never = jnp.full(shape[:2], jnp.inf), jnp.zeros(shape)
        _, nearest = lax.scan(nearer, never, design["classes"])[0]
        found["distances"] = short(sensors[:, None] - nearest, design["distances"][:, None])
    return found


def _in_classes(targets: np.ndarray) -> np.ndarray:
    """``(rows, classes, n)``, with neighbours in different classes.

    A sensor is kept from the nearest target of each class. Where it is wedged between targets,
    each of those then has a smooth constraint of its own.
    """
    count = 2 * targets.shape[1]
    _, neighbours = KDTree(targets).query(targets, list(range(1, min(len(targets), 20) + 1)))
    classes = [-1] * len(targets)
    for index, own in enumerate(np.asarray(neighbours).tolist()):
        left = [(index + k) % count for k in range(count)]
        for taken in (classes[other] for other in own):
            if taken in left and len(left) > 1:
                left.remove(taken)
        classes[index] = left[0]
    members = [np.flatnonzero(np.equal(classes, each)) for each in range(count)]
    rows = _power_of_two(max(map(len, members)), 8)
    far = targets[:1] + 1e9
    return np.stack(
        [np.resize(targets[x] if len(x) else far, (rows, far.size)) for x in members], 1
    )


def _sample(targets: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Targets spread over the region, each with the weight of those nearest it."""
    distances = np.linalg.norm(targets, axis=1)
    owner, chosen = np.zeros(len(targets), int), []
    for index in range(SAMPLE):
        chosen.append(int(distances.argmax()))
        new = np.linalg.norm(targets - targets[chosen[-1]], axis=1)
        nearer = (new < distances) | (index == 0)
        distances[nearer] = new[nearer]
        owner[nearer] = index
    return targets[chosen], np.bincount(owner, weights, SAMPLE)


class OpenSite:
    """``boxes`` are sorted by their mounts. If ``own``, they are one for each sensor.

    ``width`` is the number of coordinates that a sensor has.
    """

    def __init__(
        self, site: PlacementProblem, count: int, boxes: Boxes, width: int, own: bool = False
    ) -> None:
        self.site, self.count, self.sensing = site, count, site.sensing(count)
        limits, targets = site.constraints, site.targets[site.counted]
        # Positions are relative to this, so that map coordinates lose no digits.
        self.origin = targets.mean(axis=0)
        self.targets, self.weights = targets - self.origin, site.objective.weights[site.counted]
        self.room, installed, shared = _room(count), len(limits.installed), len(boxes.low)
        nowhere = self.origin + 2 * abs(self.targets).max() + np.pi
        points = np.vstack([limits.installed, nowhere])
        first, last = np.full((2, self.room), shared + installed)
        first[:count], last[:count] = [np.arange(count)] * 2 if own else (0, shared - 1)
        for sensor, mount in {} if own else limits.tied.items():
            first[sensor], last[sensor] = np.flatnonzero(boxes.mounts == mount)[[0, -1]]
        first[:installed] = last[:installed] = shared + np.arange(installed)
        more = points, points, np.full(len(points), -1)
        every = Boxes(*map(np.concatenate, zip(boxes, more, strict=True)))
        self.tree = KDTree(targets)
        self.sensors = Mounted(every, (first, last), width, self.origin, self._is_clear)

    def _is_clear(self, points: np.ndarray) -> np.ndarray:
        least = self.site.constraints.min_distance
        return np.asarray(self.tree.query(points)[0] > least if least else True)

    @functools.cached_property
    def space(self) -> Space:
        def padded(root: np.ndarray) -> np.ndarray:
            return np.pad(root, [(0, _room(max(side, self.count)) - side) for side in root.shape])

        limits, placed = self.site.constraints, ~self.sensors.idle
        roots = {str(k): padded(np.asarray(each)) for k, each in enumerate(self.sensing.roots)}
        design: dict[str, Tree] = {"sensors": self.sensors, "roots": roots}
        if self.sensing.prior is not None:
            design["prior"] = self.sensing.prior
        # The scoring is in the user's coordinates, which may round a distance.
        rounding = 8 * np.spacing(abs(self.sensors.boxes.high).max() + abs(self.origin).max())
        if limits.min_spacing:
            second = np.triu_indices(self.room, 1)[1]
            design["spacings"] = (limits.min_spacing + rounding) * placed[second]
        if limits.min_distance and len(near := self._near_targets()):
            design["distances"] = (limits.min_distance + rounding) * placed
            design["classes"] = _in_classes(near)
        return Space(design)

    def _near_targets(self) -> np.ndarray:
        """Those that a sensor could come too near."""
        low, high, mounts = self.sensors.boxes
        near = np.zeros(len(self.targets), bool)
        for ends in zip(
            low[mounts >= 0] - self.origin, high[mounts >= 0] - self.origin, strict=True
        ):
            distances = np.linalg.norm(np.clip(self.targets, *ends) - self.targets, axis=1)
            near |= distances < 1.01 * self.site.constraints.min_distance
        return self.targets[near]

    @property
    def is_sampled(self) -> bool:
        return len(self.targets) > SAMPLE

    def problem(self, sampled: bool) -> Problem:
        points, weights = self.targets, self.weights
        if sampled and self.is_sampled:
            points, weights = _sample(points, weights)
        objective = self.site.objective
        limited = any("spacings" in name or "distances" in name for name in self.space.names)
        return Problem(
            _SiteReadings(self.sensing),
            self.space,
            None,
            _shortfalls if limited else None,
            objective.criterion,
            objective.worst,
            points,
            weights,
            room=_power_of_two(len(self.targets), 1024),
        )

    def layout(self, choice: Coordinates) -> Candidates:
        (own,) = self.space.split(choice)
        return self.sensors.placed(own).only(slice(self.count))

    def starts(self, layouts: np.ndarray, seed: int) -> Coordinates:
        """From ``(k, any count, n)``. Sensors that are missing are drawn at random."""
        points = self.sensors.placed(self.sensors.draw(np.random.default_rng(seed), len(layouts)))[
            0
        ]
        known = min(layouts.shape[1], self.count)
        points[:, :known] = layouts[:, :known]
        return self.space.joined([self.sensors.nearest(points)], len(layouts))
