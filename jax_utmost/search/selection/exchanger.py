"""The kernel of the exchanges, fitted to a table and a device, and the calls of it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import jax
import numpy as np

from jax_utmost.common.threads import in_threads
from jax_utmost.common.types import Tree
from jax_utmost.engine import devices
from jax_utmost.engine.devices import Device
from jax_utmost.engine.kernels import Kernel
from jax_utmost.engine.tiles import Tiling
from jax_utmost.search.descender import SIZES
from jax_utmost.search.selection.exchange import SETTINGS, Run, Shape, Table, exchange
from jax_utmost.search.table import InformationTable

# The numbers for each lane in a block of candidates, which then stays in a CPU's cache.
BLOCK = 20_000


def work_of_step(table: InformationTable, count: int) -> float:
    """About the nanoseconds that one start's step takes on a core."""
    points, size, c, p = table.rows.shape
    k, criterion = table.scales.shape[1], table.criterion
    outputs = p if criterion.logarithmic else p + k
    pair = (
        c * outputs * (2 + p / (8 if p > SETTINGS.multiplied else 2)) + 20 * criterion.logarithmic
    )
    lifting = 3 * (count * c + p) * p * p
    if table.links is not None:
        pair += c * c * count * (p + count * c * len(table.links) / points)
        lifting += (count * c) ** 3 * len(table.links) / points
    if not criterion.smooth:
        pair += 60 * (k == 3)
        lifting += (k > 3) * min(400 / k, 32) * SETTINGS.squarings * k**3
    return 1000 + (points * (size * pair + lifting) + 150 * size) / (
        4 if p > SETTINGS.multiplied else 6
    )


class Exchanger:
    """For subsets of ``count``, whose first ``kept`` members stay."""

    def __init__(
        self, table: InformationTable, count: int, kept: int, repeats: bool, device: Device
    ) -> None:
        self.device, self.free = device, count - kept
        self.seconds = 0.0  # that its calls have taken
        points, size, c, p = table.rows.shape
        each = points * c * (p + table.scales.shape[1] + count * c * (table.links is not None))
        on_cpu = device.platform == "cpu"
        most = max((BLOCK if on_cpu else 100 * BLOCK) // each, 1)
        blocks = math.ceil(size / most)
        block = math.ceil(size / blocks)
        # Screening takes the candidates in buckets.
        if not table.criterion.smooth:
            block = 8 * math.ceil(block / 8) if blocks > 1 else 32 * math.ceil(block / 32)
        tile = 8 if on_cpu else 2 ** int(np.log2(np.clip(2**24 / (each * block + size), 8, 256)))
        self.shape = Shape(
            table.criterion, table.worst, block, Tiling(tile, 0, 16 * tile, 1 if on_cpu else 8)
        )
        padded = np.arange(block * math.ceil(size / block))
        rows, links = np.minimum(padded, size - 1), table.links
        given: Tree = (
            table.rows.swapaxes(0, 1)[rows],
            np.moveaxis(table.base, 0, -1),
            table.scales.T,
            table.weights,
            np.where(table.usable[rows] & (padded < size), 0, np.inf),
            None if links is None else np.moveaxis(links, 0, 2)[np.ix_(rows, rows)],
            np.int32(kept),
            np.bool_(repeats),
        )
        key = self.shape, count, repr(jax.tree.map(np.shape, given))
        self.kernel = Kernel(device, exchange, self.shape, key=key)
        # A call should be short, as it cannot be interrupted.
        self.steps_in_call = SIZES.seconds * 1e9 / work_of_step(table, count) / 4
        with devices.working_on(device):
            self.table = jax.device_put(Table(*given), device)
            self.kernel.ahead(self.table, *self._arguments(self.runs(np.zeros((1, count), int)), 1))

    def runs(self, members: np.ndarray, exact: bool = False) -> Run:
        """Cold ones, before their first steps. Unless ``exact``, seven in eight smooth the kinks
        first. That leads to better minima, but to fewer."""
        first: Tree = members.astype(np.int32)
        none: Tree = np.zeros(len(members), np.int32)
        stage = none + self.shape.first_stage
        stage[slice(None) if exact else slice(7, None, 8)] = 2
        counts: Tree = dict.fromkeys(["hot_steps", "seed", "steps", "idle", "left"], none)
        levels: Tree = dict.fromkeys(["level", "lowest"], none + np.inf)
        flags: Tree = dict.fromkeys(["ended", "done"], none > 0)
        return Run(first, stage, heat=0.0 * none, best=first, **counts, **levels, **flags)

    def _arguments(self, runs: Run, steps: int) -> tuple[Run, np.int32]:
        count = len(runs.members)
        rows = np.minimum(np.arange(self.shape.tiling.jobs), count - 1)
        left: Tree = np.full(count, steps, np.int32)
        runs = runs._replace(left=left, done=left < 0)
        return jax.tree.map(lambda x: x[rows], runs), np.int32(count)

    def __call__(self, runs: Run, threads: int, stopped: Callable[[], bool]) -> Run:
        """The runs at their ends, or as far as they had come once ``stopped``."""
        runs, tiling = jax.tree.map(np.array, runs), self.shape.tiling
        whole = max(6 * self.free + int(runs.hot_steps.max()), 1)
        fitting = min(self.steps_in_call / whole, len(runs.members) / threads)
        share = tiling.tile * int(
            np.clip(math.ceil(fitting / tiling.tile), 1, tiling.jobs // tiling.tile)
        )

        def work(first: int) -> None:
            rows = np.arange(first, min(first + share, len(runs.members)))
            while len(rows) and not stopped():
                load = tiling.tile * math.ceil(len(rows) / tiling.tile)
                steps = int(np.clip(2 * self.steps_in_call / load, 1, 2**20))
                arguments = self._arguments(jax.tree.map(lambda x, rows=rows: x[rows], runs), steps)
                with devices.working_on(self.device):
                    self.kernel.wait(self.table, *arguments)
                    began = time.monotonic()
                    found = jax.tree.map(np.asarray, self.kernel(self.table, *arguments))
                seconds = time.monotonic() - began
                taken = load * np.mean(found.steps[: len(rows)] - runs.steps[rows])
                self.steps_in_call = taken * SIZES.seconds / (seconds + 1e-4)
                self.seconds += seconds
                for old, new in zip(runs, found, strict=True):
                    old[rows] = new[: len(rows)]
                rows = rows[~runs.ended[rows]]

        list(in_threads(work, range(0, len(runs.members), share), threads))
        return runs  # type: ignore[no-any-return]
