"""A checked problem, handed out a block of scenarios at a time."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from jax_utmost.common.types import Array
from jax_utmost.directions.options import SolverOptions
from jax_utmost.directions.search import scenarios, starts
from jax_utmost.directions.search.plan import shared_inputs
from jax_utmost.directions.search.scenarios import RawInputs
from jax_utmost.directions.state import Scenarios, SharedInputs, StaticShape, Structure
from jax_utmost.engine import devices
from jax_utmost.engine.tiles import Tiling, room_for
from jax_utmost.models import RSS, TOA, faults
from jax_utmost.models.base import fill, padded_core
from jax_utmost.models.criteria import CRITERIA, Criterion


@dataclass(frozen=True)
class DirectionProblem:
    given: RawInputs  # with all the scenario axes
    criterion: Criterion
    dim: int
    count: int
    shape: tuple[int, ...]
    structure: Structure
    fixed: np.ndarray  # (m, n), zero in the rows that are free
    open_axes: np.ndarray  # orthonormal rows; a turn among them leaves the problem as it is
    tuned: bool = False  # whether its kernels are made for its own count and criterion
    room: Callable[[int], int] = room_for  # the size that a count is padded to

    @property
    def size(self) -> int:
        return math.prod(self.shape)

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
    def flat_bearings(self) -> bool:
        """Whether these are bearings in 2-D, which are solved as ranges at right angles to them."""
        return not self.structure.angular and not self.given.models[0].by_range

    @property
    def known(self) -> tuple[int, ...]:
        """The known axes in the user's frame."""
        return tuple(1 - axis if self.flat_bearings else axis for axis in self.structure.known)

    @property
    def solved_criterion(self) -> Criterion:
        """On a single axis E is A."""
        single = self.dim - len(self.structure.known) == 1
        return CRITERIA["A"] if single and not self.criterion.smooth else self.criterion

    def static(self, tiling: Tiling) -> StaticShape:
        sizes = self.count, self.room(self.count), self.dim
        bands = self._bands() if self.tuned and tiling.fused else None
        return StaticShape(self.solved_criterion, *sizes, self.structure, tiling, bands)

    def _bands(self) -> int | None:
        """The root of W is that of the noise if there is one model, with nothing to eliminate."""
        model, *others = self.given.models
        if others or model.offset or self.structure.angular or type(model) not in (TOA, RSS):
            return None
        return 0 if "sigma" in model.arrays else self.count - 1

    def precision(self, options: SolverOptions) -> str:
        return "float64" if self.structure.on_angles else options.dtype

    def shared(self, options: SolverOptions | None = None) -> SharedInputs:
        """For the device, or without ``options`` for the checks on the host, with no padding."""
        if options is None:
            return shared_inputs(self.fixed, self.open_axes)
        polish = self.structure.angular or (
            options.bounded and self.precision(options) == "float64"
        )
        settings = options.seed, options.tolerance, options.max_iterations, polish
        return shared_inputs(self.fixed, self.open_axes, *settings, self.room(self.count))

    def default_start(self, method: str) -> np.ndarray | None:
        """``(n, m)``, where there is a start that comes before the random ones."""
        bearings = self.structure._replace(held=False) == Structure(radial=False, angular=True)
        if bearings and self.free.sum() < len(self.open_axes):
            # Independent sensors that are too few to span space are best at right angles.
            start = starts.on_axes(self.dim, self.count)
            start[:, self.free] = self.open_axes[: self.free.sum()].T
            return start
        return starts.on_axes(self.dim, self.count) if method == "paper" else None

    def indexed(self, causes: faults.Faults) -> dict[tuple[int, ...], str]:
        """Causes by the scenario's index, from those by its flat row."""
        rows = sorted(causes)
        return {tuple(map(int, np.unravel_index(row, self.shape))): causes[row] for row in rows}

    def _rows(self, array: Array, rows: np.ndarray | slice) -> np.ndarray:
        index = np.unravel_index(np.r_[rows], self.shape) if len(self.shape) > 1 else rows
        return np.asarray((np.asarray(array) if self.shape else np.asarray(array)[None])[index])

    def block(self, rows: range, size: int) -> RawInputs:
        """Flat scenarios at the front of a block of ``size``, with their sensors padded."""
        blocks = [devices.aligned((size, *core)) for core in self.cores]
        for block, (name, array) in zip(blocks, self.given.named(), strict=True):
            fill(name, block[: len(rows)], self._rows(array, slice(rows.start, rows.stop)))
        found: RawInputs = jax.tree.unflatten(jax.tree.structure(self.given), blocks)
        return found

    def in_lanes(self, rows: np.ndarray) -> RawInputs:
        found: RawInputs = jax.tree.map(
            lambda x: np.moveaxis(self._rows(x, rows), 0, -1).astype(np.float64), self.given
        )
        return found

    def examine(self, rows: np.ndarray) -> tuple[Scenarios, tuple[faults.Check, ...]]:
        """What the device makes of flat scenarios, on the host and in lanes."""
        with np.errstate(all="ignore"):
            return scenarios.examine(self.structure, self.in_lanes(rows), self.shared())
