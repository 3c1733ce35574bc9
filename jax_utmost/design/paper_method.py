"""Local solves by the paper's Algorithms 1 to 3, in the user's own units."""

from __future__ import annotations

import functools
from typing import Any

import jax
import numpy as np

from jax_utmost import runtime
from jax_utmost.admm import paper
from jax_utmost.design.local import LocalSolver, Runs, Tiling
from jax_utmost.design.options import Options
from jax_utmost.design.problem import Problem, Scenarios
from jax_utmost.models.base import take


class PaperSolver(LocalSolver):
    def __init__(self, problem: Problem, options: Options) -> None:
        if problem.bearings:
            raise ValueError("method 'paper' does not hold for AOA in 3-D: use the default method")
        super().__init__(problem, options)
        size = 4 if problem.count <= 32 else 1
        self.tiling = Tiling(size, size, 1)

    def _block(
        self, scenarios: Scenarios, owners: np.ndarray, starts: np.ndarray, cold: bool
    ) -> tuple[Runs, Any]:
        problem, options, size = self.problem, self.options, self.tiling.block
        count, m, n = starts.shape
        filled = np.arange(size) % count
        rows = scenarios.rows[owners[filled]]
        Phi, whitener = problem.model._take(problem.shape, rows)._unified(m)
        if problem.model._fades:
            Phi = Phi / take("ranges", problem.arrays["ranges"], problem.shape, rows)[:, None, :]
        root = np.linalg.inv(whitener)
        matrices = [
            np.broadcast_to(matrix, (size, *matrix.shape[1:])).astype(options.dtype)
            for matrix in (Phi, root @ root.swapaxes(1, 2), starts[filled])
        ]
        scalars = [options.dtype.type(x) for x in (options.rho or 0, options.tolerance**0.5)]
        arguments = *matrices, *scalars, problem.free
        fixed = problem.criterion, options.max_iterations, options.history
        kernel = runtime.compiled(
            ("paper", fixed, options.dtype, *(matrix.shape for matrix in matrices)),
            jax.vmap(functools.partial(paper.solve, *fixed), (0, 0, 0, None, None, None)),
            options.device,
            *arguments,
        )
        with runtime.own_settings(options.device):
            H, converged, iterations, trace = map(np.asarray, kernel(*arguments))
        directions = self._feasible(H[:count].astype(np.float64))
        unknown = np.ones((count, m)), np.zeros((count, n, n))
        return Runs(directions, *unknown, converged[:count], iterations[:count]), trace[0]
