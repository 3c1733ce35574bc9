"""A checked problem, handed out a block of scenarios at a time."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jax_utmost.design.options import Options
from jax_utmost.engine import devices
from jax_utmost.engine.tiles import Tiling, room_for
from jax_utmost.models import faults
from jax_utmost.models.base import fill, padded_core
from jax_utmost.models.criteria import CRITERIA, Criterion
from jax_utmost.search import scenarios, starts
from jax_utmost.search.plan import new_task
from jax_utmost.search.scenarios import Given
from jax_utmost.search.state import Form, Scenarios, Task, Traits


@dataclass(frozen=True)
class Problem:
    given: Given  # with all the scenario axes
    criterion: Criterion
    dim: int
    count: int
    shape: tuple[int, ...]
    traits: Traits
    fixed: np.ndarray  # (m, n), zero in the rows that are free
    open_axes: np.ndarray  # orthonormal rows; a turn among them leaves the problem as it is
    padded: bool = True  # whether it shares the kernels of a slightly larger problem

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def room(self, count: int) -> int:
        return room_for(count) if self.padded else count

    @functools.cached_property
    def cores(self) -> tuple[tuple[int, ...], ...]:
        """The shape that one scenario has on the device, for each array that is given."""
        return tuple(
            padded_core(name, x.shape[len(self.shape) :], self.room)
            for name, x in self.given.named()
        )

    @property
    def width(self) -> int:
        """The side of the largest matrix."""
        return max(self.room(self.count), *(side for core in self.cores for side in core))

    @property
    def free(self) -> np.ndarray:
        return np.asarray(~self.fixed.any(axis=1))

    @property
    def crossed(self) -> bool:
        """Whether these are bearings in 2-D, which are solved as ranges at right angles to them."""
        return not self.traits.angular and not self.given.models[0].by_range

    @property
    def known(self) -> tuple[int, ...]:
        """The known axes in the user's frame."""
        return tuple(1 - axis if self.crossed else axis for axis in self.traits.known)

    @property
    def solved_criterion(self) -> Criterion:
        """On a single axis E is A."""
        single = self.dim - len(self.traits.known) == 1
        return CRITERIA["A"] if single and not self.criterion.smooth else self.criterion

    def form(self, tiling: Tiling) -> Form:
        sizes = self.count, self.room(self.count), self.dim
        return Form(self.solved_criterion, *sizes, self.traits, tiling)

    def precision(self, options: Options) -> str:
        return "float64" if self.traits.on_angles else options.dtype

    def task(self, options: Options | None = None) -> Task:
        """For the device, or without ``options`` for the checks on the host, with no padding."""
        if options is None:
            return new_task(self.fixed, self.open_axes)
        polish = self.traits.angular or (options.bounded and self.precision(options) == "float64")
        settings = options.seed, options.tolerance, options.max_iterations, polish
        return new_task(self.fixed, self.open_axes, *settings, self.room(self.count))

    def default_start(self, method: str) -> np.ndarray | None:
        """``(n, m)``, where there is a start that comes before the random ones."""
        start, free = starts.on_axes(self.dim, self.count), self.free
        bearings = self.traits._replace(held=False) == Traits(radial=False, angular=True)
        if bearings and free.sum() < len(self.open_axes):
            # Independent sensors that are too few to span space are best at right angles.
            start[:, free] = self.open_axes[: free.sum()].T
            return start
        return start if method == "paper" else None

    def indexed(self, causes: faults.Faults) -> dict[tuple[int, ...], str]:
        """Causes by the scenario's index, from those by its flat row."""
        rows = sorted(causes)
        return {tuple(map(int, np.unravel_index(row, self.shape))): causes[row] for row in rows}

    def _rows(self, array: np.ndarray, rows: Any) -> np.ndarray:
        index = np.unravel_index(np.r_[rows], self.shape) if len(self.shape) > 1 else rows
        return np.asarray((np.asarray(array) if self.shape else np.asarray(array)[None])[index])

    def block(self, rows: range, size: int) -> Given:
        """Flat scenarios at the front of a block of ``size``, with their sensors padded."""
        blocks = [devices.aligned((size, *core)) for core in self.cores]
        for block, (name, array) in zip(blocks, self.given.named(), strict=True):
            fill(name, block[: len(rows)], self._rows(array, slice(rows.start, rows.stop)))
        found: Given = jax.tree.unflatten(jax.tree.structure(self.given), blocks)
        return found

    def in_lanes(self, rows: np.ndarray) -> Given:
        found: Given = jax.tree.map(
            lambda x: np.moveaxis(self._rows(x, rows), 0, -1).astype(np.float64), self.given
        )
        return found

    def examine(self, rows: np.ndarray) -> tuple[Scenarios, tuple[faults.Check, ...]]:
        """What the device makes of flat scenarios, on the host and in lanes."""
        with np.errstate(all="ignore"):
            return scenarios.examine(self.traits, self.in_lanes(rows), self.task())
