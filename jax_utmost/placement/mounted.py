"""Sensors on boxes, as a variable of the general search."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common.types import Tree
from jax_utmost.geometry.shapes import Box, Shape, Spot, footprint, span
from jax_utmost.placement.constraints import Constraints
from jax_utmost.placement.problem import Candidates
from jax_utmost.search.variables import Coordinates, Variable

# Boxes stay this many metres from a keep-out area.
GAP = 1e-6


class Boxes(NamedTuple):
    low: np.ndarray  # (k, n)
    high: np.ndarray
    mounts: np.ndarray  # the index of the mount that each is part of; -1 for an installed sensor

    @property
    def width(self) -> int:
        """The most axes along which one of them extends."""
        return int((self.high > self.low).sum(axis=1).max(initial=0))


def free_boxes(limits: Constraints, most: int) -> Boxes | None:
    """The mounts less the keep-out areas, if all those are boxes and it takes at most so many."""
    if not all(isinstance(x, Box) and not isinstance(x, Spot) for x in limits.mounts):
        return None
    found = [(each.low, each.high, index) for index, each in enumerate(limits.mounts)]
    for area in limits.keep_out:
        if not footprint(area).equals(footprint(area).envelope) or len(found) > most:
            return None
        found = [(*part, index) for *box, index in found for part in _without(box, area)]
    lost = set(limits.tied.values()) - {index for *_, index in found}
    if lost or not 0 < len(found) <= most:
        return None
    return Boxes(*map(np.array, zip(*found, strict=True)))


def _without(box: Sequence[np.ndarray], area: Shape) -> list[tuple[np.ndarray, np.ndarray]]:
    """What lies beyond each of the area's sides. They overlap, so that they stop fewer descents."""
    low, high = box
    ends = np.array([*zip(area.low[:2], area.high[:2], strict=True), span(area)])[: len(low)]
    first, last = ends[:, 0] - GAP, ends[:, 1] + GAP
    if (high <= first).any() or (low >= last).any():
        return [(low, high)]
    axes = np.eye(len(low), dtype=bool)
    before = [(low, np.where(axis, first, high)) for axis in axes[low <= first]]
    return before + [(np.where(axis, last, low), high) for axis in axes[high >= last]]


class Mounted(Variable):
    """Positions relative to ``origin``. A sensor picks a box, and has shares of its sides.

    Sensor i may use the boxes ``first[i]`` to ``last[i]``. ``is_clear`` says which positions are
    worth starting from. Every array is padded, so that sites share their kernels.
    """

    bounded = True

    def __init__(
        self,
        boxes: Boxes,
        allowed: tuple[np.ndarray, np.ndarray],
        width: int,
        origin: np.ndarray,
        is_clear: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.boxes, self.origin, self.is_clear = boxes, origin, is_clear
        self.first, self.last = allowed
        self.shape = len(self.first), len(origin)
        self.choices = max(128, 2 ** (len(boxes.low) - 1).bit_length())
        sides = boxes.high - boxes.low
        self.axes = np.argsort(sides == 0, axis=1, kind="stable")[:, :width]
        self.edges = np.eye(len(origin))[self.axes] * sides[:, None]

    @property
    def width(self) -> int:
        return int(self.axes.shape[1])

    @property
    def idle(self) -> np.ndarray:
        return np.asarray(self.boxes.mounts[self.first] < 0)

    @property
    def data(self) -> Tree:
        rows = np.resize(np.arange(len(self.edges)), self.choices)
        return (self.boxes.low - self.origin)[rows], self.edges[rows], self.first, self.last

    def value(self, data: Tree, own: Coordinates) -> Array:
        corners, edges, first, last = map(jnp.asarray, data)
        box = jnp.clip(own.picks[:, 0], first, last)
        corner, edge = (each.at[box].get(mode="clip") for each in (corners, edges))
        return corner + (own.x[:, :, None] * edge).sum(axis=1)

    def placed(self, own: Coordinates) -> Candidates:
        """On the host, in the user's coordinates, and with any leading axes."""
        box = np.clip(own.picks[..., 0], self.first, self.last)
        low, high = self.boxes.low[box], self.boxes.high[box]
        points = low + (own.x[..., None] * self.edges[box]).sum(axis=-2)
        return Candidates(np.clip(points, low, high), self.boxes.mounts[box])

    def nearest(self, points: np.ndarray, but: np.ndarray | int = -1) -> Coordinates:
        """For ``(..., m, n)``, on the nearest box that each may use, if possible ``but`` one."""
        low, high, _ = self.boxes
        numbers = np.arange(len(low))
        onto = np.clip(points[..., None, :], low, high)
        distances = np.linalg.norm(onto - points[..., None, :], axis=-1)
        distances = np.where(numbers == np.expand_dims(but, -1), 1e300, distances)
        allowed = (self.first[:, None] <= numbers) & (numbers <= self.last[:, None])
        box = np.where(allowed, distances, np.inf).argmin(axis=-1)
        shares = (np.clip(points, low[box], high[box]) - low[box]) / ((high - low)[box] + 1e-300)
        return Coordinates(np.take_along_axis(shares, self.axes[box], -1), box[..., None])

    def draw(self, rng: np.random.Generator, count: int) -> Coordinates:
        shape = count, self.rows
        found = Coordinates(np.empty((*shape, self.width)), np.empty((*shape, 1), int))
        wanted = np.ones(shape, bool)
        for _ in range(20):
            found.x[wanted] = rng.random(found.x.shape)[wanted]
            found.picks[wanted, 0] = rng.integers(self.first, self.last + 1, shape)[wanted]
            if not (wanted := ~(self.idle | self.is_clear(self.placed(found).points))).any():
                break
        return found

    def nearby(self, old: Coordinates, drawn: Coordinates, lots: np.ndarray) -> Coordinates:
        """On the next box, which a descent cannot reach."""
        if (self.first == self.last).all():
            return drawn
        return self.nearest(self.placed(old).points, old.picks[..., 0])
