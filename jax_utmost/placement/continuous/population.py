"""A population of layouts that descend, and move between mounts."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jax_utmost.analysis import ambiguity
from jax_utmost.common.threads import core_count
from jax_utmost.engine.devices import Device
from jax_utmost.placement.clock import Clock
from jax_utmost.placement.continuous import adam, refine
from jax_utmost.placement.continuous.surrogate import Surrogate
from jax_utmost.placement.problem import PlacementProblem

POPULATION = 64
STEPS = 3 * adam.STRIDE
# The first steps of a new layout and of a changed one, as shares of each mount's sides.
COLD_RATE, WARM_RATES = 0.15, (0.01, 0.03, 0.1)
# The search ends after this many generations without a gain, or this many in all.
PATIENCE, GENERATIONS = 8, 40
GAIN = 2e-4
# Layouts that are refined at the end, if their scores are this close to the best.
FINALISTS, CLOSE = 8, 0.02
# The population sees at most this many targets. Refinement sees them all.
SAMPLE = 300
# What a flat layout may lose, in the logarithm of its value, to be rid of its mirror solution.
MIRROR_PRICE = 0.1


class Members(NamedTuple):
    sensors: np.ndarray  # (members, m, n)
    mounts: np.ndarray  # (members, m); installed sensors have point mounts past the real ones
    scores: np.ndarray

    def only(self, chosen: np.ndarray) -> Members:
        return Members(*(part[chosen] for part in self))


class Population:
    """All positions are relative to ``origin``, so that map coordinates lose no digits."""

    def __init__(self, problem: PlacementProblem, count: int, seed: int, device: Device) -> None:
        self.device = device
        self.threads = core_count()
        self.rng = np.random.default_rng([seed, count])
        self.origin = problem.targets.mean(axis=0)
        constraints, objective = problem.constraints, problem.objective
        self.real = len(constraints.mounts)
        self.corners = [
            np.array([*(getattr(box, side) for box in constraints.mounts), *constraints.installed])
            for side in ("low", "high")
        ]
        self.low, self.high = (corner - self.origin for corner in self.corners)
        self.assigned = np.full(count, -1)
        self.assigned[: len(constraints.installed)] = self.real + np.arange(
            len(constraints.installed)
        )
        self.assigned[list(constraints.tied)] = list(constraints.tied.values())
        self.movable = np.arange(count) >= len(constraints.installed)
        counted = problem.counted
        targets = problem.targets[counted] - self.origin
        weights = objective.weights[counted]
        self.goal = Surrogate(
            problem.sensing(count),
            objective.criterion,
            objective.worst,
            targets,
            weights,
            self.movable,
            constraints.min_spacing,
            constraints.min_distance,
        )
        self.coarse = _thinned(self.goal)
        self.tree = KDTree(targets)
        self.members = Members(
            np.empty((0, count, problem.dim)), np.empty((0, count), int), np.empty(0)
        )

    def draw(self, members: int) -> tuple[np.ndarray, np.ndarray]:
        """Random layouts with their mounts. Some coordinates lie on an edge, as optima often do."""
        shape = members, len(self.assigned)
        sensors, mounts = np.empty((*shape, self.low.shape[1])), np.empty(shape, int)
        wanted = np.ones(shape, bool)
        for _ in range(20):
            chosen = np.where(
                self.assigned < 0, self.rng.integers(self.real, size=shape), self.assigned
            )
            shares = np.clip(self.rng.uniform(-0.1, 1.1, sensors.shape), 0, 1)
            points = self.low[chosen] + shares * (self.high - self.low)[chosen]
            sensors[wanted] = points[wanted]
            mounts[wanted] = chosen[wanted]
            if not self.goal.min_distance:
                break
            wanted = self.movable & (
                self.tree.query(sensors)[0] < self.goal.min_distance * (1 + 1e-6)
            )
            if not wanted.any():
                break
        return sensors, mounts

    def settle(self, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Layouts with each sensor moved to the nearest mount that it may use."""
        nearest = np.clip(sensors[..., None, :], self.low[: self.real], self.high[: self.real])
        mounts = np.linalg.norm(nearest - sensors[..., None, :], axis=-1).argmin(axis=-1)
        mounts = np.where(self.assigned < 0, mounts, self.assigned)
        return np.clip(sensors, self.low[mounts], self.high[mounts]), mounts

    def admit(
        self, sensors: np.ndarray, mounts: np.ndarray, rates: np.ndarray, steps: int = STEPS
    ) -> None:
        """Let layouts descend, and keep the best distinct ones."""
        boxed = adam.Boxed(sensors, self.low[mounts], self.high[mounts])
        moved, scores = adam.descend(self.coarse, boxed, rates, steps, self.device, self.threads)
        both = Members(
            *map(np.concatenate, zip(self.members, (moved, mounts, scores), strict=True))
        )
        both = both.only(np.argsort(both.scores, kind="stable"))
        # Copies of one optimum would crowd out the rest, so near ties count once.
        bins = np.floor((np.minimum(both.scores, 1e6) - min(both.scores[0], 1e6)) / GAIN)
        self.members = both.only(np.unique(bins, return_index=True)[1][:POPULATION])

    def _children(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Good layouts with a sensor or two redrawn, slid to the next mount, or swapped."""
        ranks = (self.rng.random(POPULATION) ** 3 * len(self.members.scores)).astype(int)
        sensors, mounts, _ = self.members.only(ranks)
        new_sensors, new_mounts = self.draw(POPULATION)
        rates = self.rng.choice(WARM_RATES, POPULATION)
        for child, move in enumerate(self.rng.random(POPULATION)):
            order = self.rng.permutation(np.flatnonzero(self.movable))
            loose = order[self.assigned[order] < 0]
            if move < 0.15:
                chosen, rates[child] = order, COLD_RATE
            elif move < 0.25 and len(loose) > 1:
                sensors[child, loose[:2]] = sensors[child, loose[1::-1]]
                mounts[child, loose[:2]] = mounts[child, loose[1::-1]]
                continue
            elif move < 0.5 and len(loose) and self.real > 1:
                for sensor in loose[: self.rng.integers(1, 4)]:
                    nearest = np.clip(
                        sensors[child, sensor], self.low[: self.real], self.high[: self.real]
                    )
                    distances = np.linalg.norm(nearest - sensors[child, sensor], axis=1)
                    distances[mounts[child, sensor]] = np.inf
                    mounts[child, sensor] = distances.argmin()
                    sensors[child, sensor] = nearest[distances.argmin()]
                continue
            else:
                chosen = order[: self.rng.integers(1, 4)]
            sensors[child, chosen] = new_sensors[child, chosen]
            mounts[child, chosen] = new_mounts[child, chosen]
        return sensors, mounts, rates

    def evolve(self, effort: float, clock: Clock) -> None:
        """Run generations until they stop gaining."""
        # A few short runs first give a good answer early.
        for members, steps in ((adam.BATCH, adam.STRIDE), (POPULATION, STEPS)):
            self.admit(*self.draw(members), np.full(members, COLD_RATE), steps)
        idle = 0
        for _ in range(round(GENERATIONS * effort) * bool(self.movable.any())):
            if clock.over:
                break
            before = self.members.scores[0]
            self.admit(*self._children())
            clock.report(len(self.movable), idle / (PATIENCE * effort), None)
            idle = 0 if self.members.scores[0] < before - GAIN else idle + 1
            if idle >= PATIENCE * effort:
                break

    def finish(
        self, others: list[tuple[np.ndarray, np.ndarray]], clock: Clock
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The best refined layout in the user's coordinates with its mounts, if any is allowed."""
        best: tuple[float, np.ndarray, np.ndarray] | None = None
        scores = self.members.scores
        queue = [(*layout, -np.inf) for layout in others] + list(zip(*self.members, strict=True))
        for rank, (sensors, mounts, score) in enumerate(queue[: len(others) + 3 * FINALISTS]):
            if best and (
                rank >= len(others) + FINALISTS or score > scores[0] + CLOSE or clock.over
            ):
                break
            refined = refine.refine(
                self.goal,
                adam.Boxed(sensors, self.low[mounts], self.high[mounts]),
                self.device,
                clock,
            )
            if refined.score < (best[0] if best else np.inf):
                best = refined.score, refined.sensors, mounts
        if best is None:
            return None
        sensors = self._without_mirror(*best, clock)
        mounts = best[2]
        return np.clip(sensors + self.origin, *(corner[mounts] for corner in self.corners)), mounts

    def _without_mirror(
        self, score: float, sensors: np.ndarray, mounts: np.ndarray, clock: Clock
    ) -> np.ndarray:
        """A layout that is twisted out of its plane, if that costs little."""
        sensing = self.goal.sensing
        low = self.low[mounts]
        high = self.high[mounts]
        plane = ambiguity.best_plane(sensors, sensing.free)
        if not ambiguity.mirror_notes(sensing, sensors) or len(sensors) <= len(sensing.free):
            return sensors
        allowed = score + (MIRROR_PRICE if plane.thickness < 0.01 else GAIN)
        # Heights that no tilt of the plane can make up for: each is the twist that lifts one
        # sensor.
        level = np.column_stack(
            [
                (sensors - plane.height(sensors)[:, None] * plane.normal)[:, sensing.free],
                np.ones(len(sensors)),
            ]
        )
        twists = np.eye(len(sensors)) - level @ np.linalg.pinv(level, rtol=1e-6)
        axis = np.abs(plane.normal).argmax()
        width = np.linalg.norm(np.ptp(sensors, axis=0))
        twist = twists[np.argmax(twists.diagonal() * (high - low)[:, axis])]
        twist = (
            twist / np.abs(twist).max() * width * ambiguity.NEARLY_FLAT / abs(plane.normal[axis])
        )
        found = sensors
        for size in (1.1, -1.1, 1.6, -1.6):
            moved = sensors + np.outer(size * twist, np.eye(sensors.shape[1])[axis])
            # Where the mount ends, the others make up for it.
            moved[:, axis] -= max((moved - high)[:, axis].max(), 0) + min(
                (moved - low)[:, axis].min(), 0
            )
            moved = np.clip(moved, low, high)
            if clock.over or ambiguity.mirror_notes(sensing, moved):
                continue
            held = (
                np.where(np.arange(sensors.shape[1]) == axis, moved, end) for end in (low, high)
            )
            refined = refine.refine(self.goal, adam.Boxed(moved, *held), self.device, clock)
            if refined.score < allowed and not ambiguity.mirror_notes(sensing, refined.sensors):
                allowed, found = refined.score, refined.sensors
        return found


def _thinned(goal: Surrogate) -> Surrogate:
    """The goal on targets spread over the region, each with the weight of those nearest it."""
    targets = goal.targets
    if len(targets) <= SAMPLE:
        return goal
    distances = np.linalg.norm(targets, axis=1)
    owner = np.zeros(len(targets), int)
    chosen = []
    for index in range(SAMPLE):
        chosen.append(int(distances.argmax()))
        new = np.linalg.norm(targets - targets[chosen[-1]], axis=1)
        nearer = (new < distances) | (index == 0)
        distances[nearer] = new[nearer]
        owner[nearer] = index
    weights = np.bincount(owner, goal.weights, SAMPLE)
    return dataclasses.replace(goal, targets=targets[chosen], weights=weights)
