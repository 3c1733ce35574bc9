"""Sending a checked problem to the device in blocks, and gathering a `Design` from the answers."""

import contextlib
import contextvars
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jax_utmost.bfgs.limits import Arc
from jax_utmost.common.threads import in_threads, serial_blas
from jax_utmost.directions import details, summary
from jax_utmost.directions.host_driver import BlockSearch, Stages
from jax_utmost.directions.options import SolverOptions
from jax_utmost.directions.problem import DirectionProblem
from jax_utmost.directions.result import Design, History, Optimum
from jax_utmost.directions.search.answers import Answers
from jax_utmost.directions.state import Runs
from jax_utmost.directions.status import Status
from jax_utmost.engine import devices, lanes, slow_paths
from jax_utmost.engine.tiles import FAST_COMPILE, GENERAL, Tiling, is_large, tuned_room_for
from jax_utmost.models import faults

# Is shown each block's rows and their best runs, as they ended and with their padding.
Watch = Callable[[range, Runs], None]

# Host threads for a card. While it solves one block, the others are packed, sent and fetched.
FEEDING = 4

_PROOF = "lower_bound", "gap", "witness", "witness_block"
_WHOLE = "converged", "iterations", "starts"
# Set by a program that solves once and ends. A small problem is then compiled with fewer
# optimizations, which can change the last bits of its answer.
one_off = contextvars.ContextVar("one_off", default=False)


class _Gathered:
    """Flat results for every scenario. Threads fill in disjoint rows."""

    def __init__(
        self, problem: DirectionProblem, options: SolverOptions, watch: Watch | None
    ) -> None:
        self.problem, self.options, self.watch = problem, options, watch
        size, m, n = problem.size, problem.count, problem.dim
        shapes = {"directions": (m, n), "crlb": (n, n), "witness": (m,), "witness_block": (n, n)}
        self.fields = {
            name: np.empty(
                (size, *shapes.get(name, ())), np.int64 if name in _WHOLE else np.float64
            )
            for name in Answers._fields
            if name != "witness_block" or problem.structure.block
        }
        self.too_large: set[Tiling] = set()
        self.faults: faults.Faults = {}
        self.histories: dict[int, History] = {}
        self.optima: dict[int, list[Optimum]] = {}

    def add(self, stages: Stages, rows: range, threads: int) -> None:
        """Solve one block."""
        given = self.problem.block(rows, stages.static.tiling.block)
        if not stages.compiling:
            stages.compile_ahead(given)
        search = BlockSearch(stages, given, len(rows), threads)
        answers = {
            name: values
            for name, values in search.run()._asdict().items()
            if values is not None and (self.options.certify or name not in _PROOF)
        }
        if self.options.device.platform != "cpu":  # all at once, and not one after another
            jax.copy_to_host_async(answers)
        for name, values in answers.items():
            own = self.fields[name][rows.start : rows.stop]
            own[:] = np.asarray(values)[tuple(map(slice, own.shape))]
        failed = np.asarray(search.scenarios.fault)[: len(rows)]
        if failed.any():
            bad = rows.start + np.flatnonzero(failed)
            causes = faults.worded(self.problem.examine(bad)[1], failed[failed > 0])
            self.faults.update(zip(bad.tolist(), causes.values(), strict=True))
        if self.watch:
            self.watch(rows, search.state.best.run)
        if self.options.history:
            self.histories.update(
                (rows[k], each) for k, each in details.Details(search).histories()
            )
        if self.options.optima:
            self.optima.update((rows[k], each) for k, each in details.Details(search).optima())

    def add_in_memory(
        self, stages: Callable[[Tiling], Stages], tiling: Tiling, threads: int, rows: range
    ) -> int:
        """Solve one block, in smaller ones if the device's memory runs out. Returns its size."""
        if tiling not in self.too_large:
            try:
                with devices.working_on(self.options.device):
                    self.add(stages(tiling), rows, threads)
            except MemoryError:
                if not tiling.smaller():
                    raise
                self.too_large.add(tiling)
            else:
                return len(rows)
        smaller = tiling.smaller() or tiling
        parts = _split(rows, smaller, 1)
        return sum(self.add_in_memory(stages, smaller, threads, part) for part in parts)

    def design(self) -> Design:
        problem = self.problem
        options = self.options
        shape = self.problem.shape
        flat = dict(self.fields)
        bad = sorted(self.faults)
        for name, values in flat.items():
            hidden = slice(None) if name in _PROOF and not options.certify else bad
            values[hidden] = np.nan if values.dtype.kind == "f" else 0
        flat["status"] = np.where(flat.pop("converged"), Status.CONVERGED, Status.NOT_CONVERGED)
        flat["status"][bad] = Status.INVALID_INPUT
        fields: dict[str, Any] = {
            name: values.reshape(shape + values.shape[1:])[()] for name, values in flat.items()
        }
        if not shape:
            faults.refuse(self.faults)
            fields |= {name: int(fields[name]) for name in ("iterations", "starts")}
            fields["status"] = Status(fields["status"])
        optima = np.empty(problem.size * options.optima, object)
        for row in range(len(optima)):
            optima[row] = self.optima.get(row, [])
        ranges = problem.given.ranges
        core = problem.count, problem.dim
        return Design(
            **fields,
            describe=summary.tables,
            criterion=problem.criterion.name,
            ranges=None if ranges is None else np.array(ranges, np.float64),
            known=problem.known,
            elevation_limits=_on_host(problem.given.elevation),
            azimuth_limits=_on_host(problem.given.azimuth),
            causes=problem.indexed(self.faults),
            history=details.stacked(self.histories, shape, *core) if options.history else None,
            optima=optima.reshape(shape)[()] if options.optima else None,
        )


def _split(rows: range, tiling: Tiling, threads: int) -> list[range]:
    """Even blocks, as many for each thread, but none so small that the calls are all its time."""
    count = -(-len(rows) // tiling.block)
    least = tiling.tile * (8 if tiling.block > 1024 and tiling.stride == 1 else 1)
    count = min(-(-count // threads) * threads, -(-len(rows) // least))
    edges = np.linspace(rows.start, rows.stop, count + 1).astype(int).tolist()
    return list(itertools.starmap(range, itertools.pairwise(edges)))


def tier_of(
    problem: DirectionProblem, options: SolverOptions, runs: int, platform: str, memory: float
) -> tuple[DirectionProblem, Tiling]:
    """The problem as its general or tuned kernels take it. The call alone decides which."""
    tuned = is_large(runs, problem.count) if options.tuned is None else options.tuned
    if options.method == "paper":  # its updates have no place for padding
        problem = dataclasses.replace(problem, tuned=True, room=int)
    elif tuned:
        problem = dataclasses.replace(problem, tuned=True, room=tuned_room_for)
    # Beyond that size they gain little, and take four times as long to compile as XLA does.
    most = lanes.SMALL if options.fused else GENERAL
    fusible = problem.width <= most and options.method != "paper"
    fused = fusible and slow_paths.fuses(
        options.fused, options.device, is_large(runs, problem.count)
    )
    small = problem.size == 1 and runs <= 256 and problem.width <= lanes.SMALL
    if small and one_off.get() and platform == "cpu" and not problem.tuned:
        return problem, FAST_COMPILE._replace(fused=fused)
    return problem, Tiling.of(platform, problem.width, runs if tuned else None, memory, fused)


def _on_host(arc: Arc | None) -> tuple[np.ndarray, np.ndarray] | None:
    return arc and (np.asarray(arc[0]), np.asarray(arc[1]))


def solve_checked(
    problem: DirectionProblem,
    options: SolverOptions,
    advance: Callable[[int], None] = lambda amount: None,
    watch: Watch | None = None,
) -> Design:
    runs = problem.size * (options.starts or 1)
    device = options.device
    problem, tiling = tier_of(problem, options, runs, device.platform, devices.memory_of(device))
    gathered = _Gathered(problem, options, watch)
    threads = options.threads if device.platform == "cpu" else min(options.threads, FEEDING)
    blocks = _split(range(problem.size), tiling, threads)
    stages = functools.cache(functools.partial(Stages, problem, options))
    # Threads go to the blocks, or else to the starts of the only block.
    solve = functools.partial(
        gathered.add_in_memory, stages, tiling, threads if len(blocks) == 1 else 1
    )
    with serial_blas if problem.width > lanes.SMALL else contextlib.nullcontext():
        for amount in in_threads(solve, blocks, threads):
            advance(amount)
    return gathered.design()
