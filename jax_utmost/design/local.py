"""Local solves: many (scenario, start) pairs through one compiled kernel."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from jax_utmost import fusion, runtime
from jax_utmost.admm import block
from jax_utmost.criteria import CRITERIA
from jax_utmost.design.options import OPENING_STEPS, POLISH_STEPS, Options
from jax_utmost.design.problem import Problem, Scenarios
from jax_utmost.information import unit_rows


class Tiling(NamedTuple):
    tile: int  # problems that step together
    block: int  # problems in one call
    steps: int  # steps between two tests for convergence


def tiling(platform: str, count: int) -> Tiling:
    """On a CPU a tile fits the cache. On a GPU it fills the device, and tests are rare, as each
    one waits for the host."""
    if platform != "cpu":
        tile = int(np.clip(2 ** (22 - 2 * (count - 1).bit_length()), 4, 8192))
        return Tiling(tile, 4 * tile, 8)
    for most, tile, size in ((8, 32, 2048), (16, 32, 512), (32, 8, 128), (128, 1, 16), (200, 1, 4)):
        if count <= most:
            return Tiling(tile, size, 1)
    return Tiling(1, 1, 1)


class Runs(NamedTuple):
    """One entry for each local solve."""

    directions: np.ndarray  # (runs, m, n)
    y: np.ndarray  # (runs, m), the multipliers of the unit lengths
    S: np.ndarray  # (runs, n, n), E's multiplier
    converged: np.ndarray
    iterations: np.ndarray


class Trace(NamedTuple):
    directions: np.ndarray  # (iterations, m, n)
    residuals: np.ndarray  # (iterations, 2), primal and dual


class LocalSolver:
    """ADMM and the finish."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.tiling = tiling(options.device.platform, problem.count)

    def run(self, scenarios: Scenarios, owners: np.ndarray, starts: np.ndarray, cold: bool) -> Runs:
        """Solve scenario ``owners[i]`` from ``starts[i]``. Only ``cold`` starts open with ADMM."""
        size = self.tiling.block
        if self.options.threads > 1 and self.problem.count > 16:
            size = min(size, max(self.tiling.tile, -(-len(owners) // self.options.threads)))

        def one(first: int) -> Runs:
            chosen = slice(first, first + size)
            return self._block(scenarios, owners[chosen], starts[chosen], cold)[0]

        parts = list(runtime.in_threads(one, range(0, len(owners), size), self.options.threads))
        return parts[0] if len(parts) == 1 else Runs(*map(np.concatenate, zip(*parts, strict=True)))

    def trace(self, scenarios: Scenarios, owner: int, start: np.ndarray, cold: bool) -> Trace:
        """The iterates of one run, which is repeated to record them."""
        runs, rows = self._block(scenarios, np.array([owner]), start[None], cold)
        rows = np.asarray(rows, np.float64)[: runs.iterations[0]]
        return Trace(self._feasible(rows[:, :-2].reshape(-1, *start.shape)), rows[:, -2:])

    def _feasible(self, directions: np.ndarray) -> np.ndarray:
        return self.problem.with_fixed(unit_rows(directions))

    def _block(
        self, scenarios: Scenarios, owners: np.ndarray, starts: np.ndarray, cold: bool
    ) -> tuple[Runs, Any]:
        problem, options = self.problem, self.options
        count, m, n = starts.shape
        factors = _aligned((self.tiling.block, m, m), options.dtype)
        padded = _aligned((self.tiling.block, m, n), options.dtype)
        factors[:count], padded[:count] = scenarios.factor[owners], starts
        # The rest of the last tile is read too, and stray subnormal numbers there would be slow.
        end = count + self.tiling.tile
        factors[count:end], padded[count:end] = 0, 0
        # In 3-D, bearings are best placed as ranges are. D weighs all their angles alike.
        criterion = CRITERIA["D"] if problem.bearings else problem.criterion
        polish = options.certify or options.starts is None or problem.bearings
        settings = block.Settings(
            free=problem.free.astype(options.dtype),
            turns=self._turns.astype(options.dtype),
            tolerance=options.dtype.type(options.tolerance),
            used=np.int32(count),
            opening=np.int32(OPENING_STEPS if cold and options.max_iterations >= 50 else 0),
            polish=np.int32(POLISH_STEPS if polish and options.dtype == np.float64 else 0),
            limit=np.int32(options.max_iterations),
        )
        shape = block.Shape(
            self.tiling.tile,
            self.tiling.steps,
            options.max_iterations * options.history,
            options.device.platform == "cpu" and fusion.DISPATCHES_EACH_OPERATION,
        )
        kernel = runtime.compiled(
            (criterion.name, shape, padded.shape, options.dtype),
            functools.partial(block.solve_block, criterion, shape),
            options.device,
            factors,
            padded,
            settings,
        )
        with runtime.own_settings(options.device):
            results, trace = kernel(factors, padded, settings)
        rows = np.asarray(results)[:count].astype(np.float64, copy=False)
        H, y, S, rest = np.split(rows, np.cumsum([m * n, m, n * n]), axis=1)
        iterations = rest[:, 1].astype(np.int64) + int(settings.opening)
        runs = Runs(
            self._feasible(H.reshape(-1, m, n)), y, S.reshape(-1, n, n), rest[:, 0] > 0, iterations
        )
        return runs, trace

    @functools.cached_property
    def _turns(self) -> np.ndarray:
        """The projector on the axes about which the whole layout may turn."""
        across = self.problem.open_axes
        if len(across) == self.problem.dim:
            return np.eye(3)
        return np.eye(3) - across.T @ across if len(across) == 2 else np.zeros((3, 3))


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array on a 64-byte boundary, which a CPU device reads without a copy."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)
