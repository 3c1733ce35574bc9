"""`solve`: check the input, split the scenarios among threads, and gather the results."""

from __future__ import annotations

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jax_utmost import checks, runtime
from jax_utmost.design import bearings
from jax_utmost.design.assemble import Assembly
from jax_utmost.design.local import LocalSolver, tiling
from jax_utmost.design.options import Options, check_options
from jax_utmost.design.paper_method import PaperSolver
from jax_utmost.design.problem import Problem, Scenarios, check_problem
from jax_utmost.design.result import Design
from jax_utmost.design.search import Search
from jax_utmost.models import Model
from jax_utmost.progress import progress_bar
from jax_utmost.status import ScenarioWarning


def solve(
    model: Model,
    criterion: str = "A",
    *,
    dim: int = 3,
    ranges: ArrayLike | None = None,
    count: int | None = None,
    fixed: Mapping[int, ArrayLike] | None = None,
    init: ArrayLike | None = None,
    starts: int | None = None,
    seed: int = 0,
    certify: bool = True,
    history: bool = False,
    optima: bool = False,
    method: str = "auto",
    rho: float | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    dtype: DTypeLike = "float64",
    device: Any = None,
    threads: int | None = None,
    progress: bool = False,
) -> Design:
    """Find the directions from which sensors locate a target best, and prove how good they are.

    Leading axes of the model's noise, of ``ranges`` and of ``init`` are scenario axes. They
    broadcast, and every result carries them.

    Args:
        model: What the sensors measure, and their noise.
        criterion: Minimize the CRLB's trace ``"A"``, log determinant ``"D"`` or largest
            eigenvalue ``"E"``.
        dim: 2 or 3.
        ranges: Distances to the target in metres, a scalar or ``(..., m)``. RSS and AOA need them.
        count: The number of sensors, if nothing else gives it. At most 2,000.
        fixed: Directions that stay, by the sensor's index.
        init: A start, ``(..., m, n)``. It comes first, and with ``starts=1`` it is the only one.
        starts: Exactly this many starts. By default the search spends them until it has a proof.
        seed: Seeds the starts.
        certify: Whether to report a lower bound.
        history: Whether to return the winning run's iterates.
        optima: Whether to return each distinct local optimum that ``starts`` reached.
        method: ``"paper"`` runs the paper's Algorithms 1 to 3 as printed, from its start.
        rho: The penalty of ``method="paper"``.
        tolerance: The estimated relative distance from a local minimum at which a run stops.
        max_iterations: The most steps in one run.
        dtype: The precision of the iterations. Results and bounds are computed in float64.
        device: ``"cpu"``, ``"gpu"``, one such as ``"gpu:1"``, or a `jax.Device`.
        threads: Host threads, by default one for each core. The answer does not depend on it.
        progress: Whether to show a progress bar on a terminal.

    Raises:
        ValueError: For bad input. In a batch, a scenario with bad values instead gets
            `Status.INVALID_INPUT` and NaN, with one `ScenarioWarning` for all of them.

    >>> import jax_utmost as ju
    >>> design = ju.solve(ju.TOA(sigma=1.0), count=6)
    >>> print(round(design.value, 6), design.proved)
    1.5 True
    """
    problem = check_problem(model, criterion, dim, ranges, count, fixed, init)
    options = check_options(
        problem.count,
        starts=starts,
        seed=seed,
        certify=certify,
        method=method,
        rho=rho,
        tolerance=tolerance,
        max_iterations=max_iterations,
        history=history,
        optima=optima,
        dtype=dtype,
        device=device,
        threads=threads,
    )
    with progress_bar(progress, problem.size, "scenarios") as advance:
        design = solve_checked(problem, options, advance)
    warn_of(design)
    return design


def warn_of(design: Design) -> None:
    """One warning for all the invalid scenarios of a batch."""
    if design.causes:
        named = [
            f"scenario {index[0] if len(index) == 1 else index}: {cause}"
            for index, cause in list(design.causes.items())[:5]
        ]
        more = "; see `causes` for the rest" if len(design.causes) > len(named) else ""
        message = f"{len(design.causes)} of {design.value.size} scenarios are invalid and give NaN"
        warnings.warn(f"{message}. {'; '.join(named)}{more}", ScenarioWarning, stacklevel=3)


def solve_checked(
    problem: Problem,
    options: Options,
    advance: Callable[[int], None] = lambda amount: None,
    visit: Callable[[Search], None] = lambda search: None,
) -> Design:
    """Solve in chunks. ``visit`` sees each finished search."""
    assembly = Assembly(problem, options)
    tile, block, _ = tiling(options.device.platform, problem.count)
    chunks = -(-problem.size // block)
    chunks = min(-(-chunks // options.threads) * options.threads, -(-problem.size // tile))
    edges = np.linspace(0, problem.size, chunks + 1).astype(int)
    # Threads go to the chunks, or else to the starts of the only chunk.
    inner = dataclasses.replace(options, threads=1) if chunks > 1 else options
    solver = (PaperSolver if options.method == "paper" else LocalSolver)(problem, inner)

    def work(chunk: int) -> int:
        rows = np.arange(edges[chunk], edges[chunk + 1])
        scenarios, faults = problem.scenarios(rows)
        if not problem.shape:
            checks.refuse(faults)
        assembly.faults.update(faults)
        for search in _searches(solver, scenarios):
            search.run()
            assembly.add(search)
            visit(search)
        return len(rows)

    with runtime.serial_blas if problem.count > 12 else contextlib.nullcontext():
        for amount in runtime.in_threads(work, range(chunks), options.threads):
            advance(amount)
    return assembly.design()


def _searches(solver: LocalSolver, scenarios: Scenarios) -> Iterator[Search]:
    if solver.problem.bearings:
        yield from bearings.searches(solver, scenarios)
    elif len(scenarios.rows):
        yield Search(solver, scenarios)
