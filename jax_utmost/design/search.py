"""The global search: rounds of starts for the scenarios that are not yet proved."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jax_utmost.design import certificate, starts
from jax_utmost.design.local import LocalSolver, Runs
from jax_utmost.design.problem import Scenarios

# Values this close are one optimum, and the run that came first or converged stands for it.
TIE = 1e-7
# Starts of one round are solved in groups of this many numbers, which bounds the memory.
GROUP = 2**20


class Round(NamedTuple):
    kind: str
    starts: int


def schedule(count: int) -> list[Round]:
    """What is tried, in order. Large problems have fewer poor minima, and dearer starts."""
    if count <= 8:
        plan = [("random", 3), ("climb", 40), ("bound", 5), ("random", 6), ("flip", 8)]
    elif count <= 128:
        plan = [("random", 3), ("climb", 60), ("bound", 8), ("random", 16), ("flip", 16)]
    elif count <= 400:
        plan = [("climb", 40), ("bound", 4), ("random", 4)]
    else:
        plan = [("climb", 8), ("bound", 2)]
    return [Round("random", 1), *(Round(*entry) for entry in plan)]


class Search:
    """The best placement and the best bound so far, for each of some scenarios."""

    def __init__(self, solver: LocalSolver, scenarios: Scenarios) -> None:
        self.solver, self.scenarios = solver, scenarios
        self.problem, self.options = solver.problem, solver.options
        count, (m, n) = len(scenarios.rows), self.problem.fixed.shape
        self.best = Runs(
            np.zeros((count, m, n)),
            np.ones((count, m)),
            np.zeros((count, n, n)),
            np.zeros(count, bool),
            np.zeros(count, np.int64),
        )
        self.open_axes = self.problem.open_axes  # within which the answer may be turned
        self.size = np.full(count, np.inf)
        self.start, self.cold = np.zeros((count, m, n)), np.zeros(count, bool)
        self.from_init = np.zeros(count, bool)
        self.spent = np.zeros(count, np.int64)
        self.lower, self.witness = np.zeros(count), np.ones((count, m))
        self.unchecked = np.zeros(count, bool)  # the best run's multipliers have given no bound
        self.exact = np.zeros(count, bool)  # no witness gives a better bound
        self.visited: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def run(self) -> None:
        everyone = np.arange(len(self.size))
        options = self.options
        if options.certify or options.starts is None:
            self._closed_form()
        if self.scenarios.init is not None or options.method == "paper":
            self._given_start(everyone)
        if options.starts is None:
            self._adapt()
            return
        left = options.starts - int(self.spent[0])
        if left:
            self.offer(everyone, starts.random(self.problem, options.seed, left)[None], cold=True)
        if options.certify:
            steps = max(
                each.starts for each in schedule(self.problem.count) if each.kind == "climb"
            )
            self._climb(self._open(), steps)

    def _adapt(self) -> None:
        problem, seed, factor = self.problem, self.options.seed, self.scenarios.factor
        for stream, (kind, count) in enumerate(schedule(problem.count)):
            rows = self._open()
            if not len(rows):
                return
            if kind == "climb":
                self._climb(rows, count if self.options.certify else 0)
            elif kind == "random" or problem.bearings:
                self.offer(rows, starts.random(problem, seed, count, stream)[None], cold=True)
            elif kind == "bound":
                self.offer(
                    rows,
                    starts.from_bound(
                        problem, factor[rows], self.witness[rows], seed, count, stream
                    ),
                    cold=True,
                )
            elif problem.free.any():
                self.offer(
                    rows, starts.flipped(problem, self.best.directions[rows], seed, count, stream)
                )
        self._open()

    def _given_start(self, everyone: np.ndarray) -> None:
        init = self.scenarios.init
        if init is None:
            init = np.broadcast_to(starts.axes(self.problem), self.start.shape)
        paper = self.options.method == "paper"
        self.offer(everyone, (init if paper else starts.shaken(self.problem, init))[:, None])
        self.from_init[:] = True
        # The start itself may be the better of the two, if it was optimal or the run was cut.
        sizes = self.problem.sizes(self.scenarios.factor, init)
        better = sizes < self.size
        self.best.converged[sizes < self.size * (1 - 10 * TIE)] = False
        self.best.directions[better], self.size[better] = init[better], sizes[better]

    def offer(self, rows: np.ndarray, candidates: np.ndarray, cold: bool = False) -> None:
        """Solve ``rows`` from ``candidates`` ``(1 or rows, starts, m, n)``, and keep the best."""
        candidates = np.broadcast_to(candidates, (len(rows), *candidates.shape[1:]))
        _, count, m, _ = candidates.shape
        width = min(count, max(GROUP // m**2, 2))
        height = max(GROUP // (width * m**2), 1)
        for top in range(0, len(rows), height):
            for left in range(0, count, width):
                self._offer(
                    rows[top : top + height],
                    candidates[top : top + height, left : left + width],
                    cold,
                )

    def _offer(self, rows: np.ndarray, candidates: np.ndarray, cold: bool) -> None:
        _, count, m, n = candidates.shape
        flat = candidates.reshape(-1, m, n)
        runs = self.solver.run(self.scenarios, np.repeat(rows, count), flat, cold)
        reached = runs.directions.reshape(candidates.shape)
        if self.options.starts == 1 and not (
            self.options.certify or self.options.optima or not cold
        ):
            sizes = np.ones((len(rows), 1))  # there is nothing to compare it with
        else:
            sizes = self.problem.sizes(self.scenarios.factor[rows, None], reached)
        converged = runs.converged.reshape(sizes.shape)
        if self.options.optima:
            self.visited.append((rows, np.where(converged, sizes, np.nan), reached))
        merit = sizes * np.where(converged, 1, 1 + 10 * TIE)
        first = np.argmax(merit <= merit.min(axis=1, keepdims=True) * (1 + TIE), axis=1)
        chosen = np.arange(len(rows)) * count + first
        held = self.size[rows] * np.where(self.best.converged[rows], 1, 1 + 10 * TIE)
        better = (merit.ravel()[chosen] * (1 + TIE) < held) | (self.spent[rows] == 0)
        self.spent[rows] += count
        rows, chosen = rows[better], chosen[better]
        for kept, new in zip(self.best, runs, strict=True):
            kept[rows] = new[chosen]
        self.size[rows], self.start[rows], self.cold[rows] = (
            sizes.ravel()[chosen],
            flat[chosen],
            cold,
        )
        self.unchecked[rows], self.from_init[rows] = True, False

    def _closed_form(self) -> None:
        self.exact = certificate.independent(self.scenarios.factor)
        if self.exact.any():
            found = certificate.exact_bound(self.problem, self.scenarios.only(self.exact))
            self.lower[self.exact], self.witness[self.exact] = found

    def _open(self) -> np.ndarray:
        """Bound the new best runs by their own multipliers, and list what is still unproved."""
        rows = np.flatnonzero(self.unchecked & ~self.exact)
        self._witness(rows, certificate.witness_from(self.best.y[rows]))
        self.unchecked[:] = False
        proved = self.lower >= self.size * (1 - 0.9 * certificate.PROVED)
        return np.flatnonzero(~(proved & self.best.converged))

    def _climb(self, rows: np.ndarray, steps: int) -> None:
        rows = rows[~self.exact[rows] & np.isfinite(self.size[rows])]
        if len(rows) and steps:
            factor, sizes = self.scenarios.factor[rows], self.size[rows]
            self._witness(
                rows, certificate.climb(self.problem, factor, self.witness[rows], sizes, steps)
            )

    def _witness(self, rows: np.ndarray, witness: np.ndarray) -> None:
        if len(rows):
            lower = certificate.dual_bound(self.problem, self.scenarios.only(rows), witness)
            better = lower > self.lower[rows]
            self.lower[rows[better]], self.witness[rows[better]] = lower[better], witness[better]
