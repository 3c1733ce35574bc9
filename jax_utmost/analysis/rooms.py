"""A pass or fail for each room, and what is left with the doors shut."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from jax_utmost.analysis.accuracy import Accuracy
from jax_utmost.analysis.evaluate import accuracy_of
from jax_utmost.analysis.objective import Objective, Score
from jax_utmost.common.tables import Table
from jax_utmost.common.text import percent, point, rounded_down
from jax_utmost.geometry import rooms
from jax_utmost.geometry.rooms import Label
from jax_utmost.geometry.solids import Solids

# The most rooms that are listed. Those that fail come first.
LISTED = 40


class Room(NamedTuple):
    name: str  # empty if the drawing has none
    centre: tuple[float, float]  # a point within it
    targets: int
    usable: float  # NaN if it has no target
    passes: bool

    @property
    def label(self) -> str:
        return self.name or f"around {point(self.centre)}"


class Building(NamedTuple):
    """How a layout does in the rooms of a floor."""

    rooms: list[Room]  # the worst first; none if there is only one
    needed: float  # the usable share with which a room passes
    doors: list[list[str]]  # what is assumed of them
    usable_when_shut: float | None  # None if no door is open

    @classmethod
    def of(
        cls,
        accuracy: Accuracy,
        objective: Objective,
        score: Score,
        floor: BaseGeometry | None = None,
        labels: Sequence[Label] = (),
    ) -> "Building":
        """Without a ``floor``, the rooms are sought among the targets."""
        sight, needed = accuracy.scene.sight, objective.wanted_share or 1.0
        obstacles = [*sight.obstacles, *sight.overhead]
        targets = accuracy.targets.reshape(-1, accuracy.targets.shape[-1])
        found = []
        if obstacles:
            line = shapely.LineString(np.concatenate([targets[:1], targets])[:, :2])
            area = floor or line.convex_hull.buffer(0.01)
            outlines, own = rooms.rooms_of(area, obstacles, targets)
            for index, outline in enumerate(outlines):
                weights = objective.weights[own == index]
                share = np.nan
                if weights.any():
                    share = float(np.average(score.causes[own == index] == 0, weights=weights))
                elif floor is None or len(weights):
                    continue
                x, y = shapely.get_coordinates(outline.point_on_surface())[0].round(1).tolist()
                name, count = rooms.name_of(outline, labels), int(np.count_nonzero(weights))
                found.append(Room(name, (x, y), count, share, share >= needed - 1e-9))
        found.sort(key=lambda each: (np.isnan(each.usable), np.nan_to_num(each.usable), each.label))
        several = sum(each.targets > 0 for each in found) > 1
        shut = _usable_when_shut(accuracy, objective)
        return cls(found * several, needed, rooms.door_facts(obstacles), shut)

    def facts(self) -> list[list[str]]:
        facts = [[*row] for row in self.doors]
        if self.usable_when_shut is not None:
            facts[0][1] += f". With all shut, {rounded_down(self.usable_when_shut)} is usable"
        if self.rooms:
            judged = [each for each in self.rooms if each.targets]
            words = f"{sum(each.passes for each in judged)} of {len(judged)} pass"
            if dead := [each.label for each in judged if each.usable == 0]:
                words += f". No target is usable in: {'; '.join(dead[:8])}{'; …' * (len(dead) > 8)}"
            facts.insert(0, ["rooms", words])
        return facts

    def table(self, most: int | None = LISTED) -> list[Table]:
        rows = [
            [
                each.label,
                f"{each.targets:,}",
                rounded_down(each.usable),
                "pass" if each.passes else "FAIL",
            ]
            if each.targets
            else [each.label, "0", "-", "not judged"]
            for each in self.rooms[:most]
        ]
        title = f"Rooms, which pass with {percent(self.needed)} of their targets usable"
        if len(rows) < len(self.rooms):
            title += f": the worst {len(rows)} of {len(self.rooms):,}"
        return [Table(title, ["room", "targets", "usable", "result"], rows)] if rows else []


def _usable_when_shut(accuracy: Accuracy, objective: Objective) -> float | None:
    scene = accuracy.scene.flat()
    sight = scene.sight
    leaves = rooms.leaves_to_shut([*sight.obstacles, *sight.overhead])
    # Nobody stands in a door that is shut.
    weights = objective.weights * ~Solids(tuple(leaves), 0.01).holds(scene.targets) if leaves else 0
    if not np.any(weights):
        return None
    shut = sight.with_obstacles((*sight.obstacles, *leaves))
    scene = scene._replace(environment=dataclasses.replace(scene.environment, sight=shut))
    closed = accuracy_of(scene, accuracy.sensing, notes=False)
    return dataclasses.replace(objective, weights=np.asarray(weights)).score(closed).usable
