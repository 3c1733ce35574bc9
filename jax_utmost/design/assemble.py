"""From finished searches to the arrays of a `Design`."""

from __future__ import annotations

from typing import Any

import numpy as np

from jax_utmost.checks import Faults
from jax_utmost.design import orientation, starts
from jax_utmost.design.options import Options
from jax_utmost.design.problem import Problem
from jax_utmost.design.result import Design, History, Optimum
from jax_utmost.design.search import Search
from jax_utmost.status import Status

# Local optima whose values are closer than this count as one.
SAME_OPTIMUM = {"float64": 1e-5, "float32": 1e-3}


class Assembly:
    """Flat results for every scenario. Threads fill in disjoint rows."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        size, m, n = problem.size, problem.count, problem.dim
        shapes = {"directions": (m, n), "crlb": (n, n), "witness": (m,)}
        names = *shapes, "value", "lower_bound", "gap", "gain"
        self.fields = {name: np.full((size, *shapes.get(name, ())), np.nan) for name in names}
        self.fields["status"] = np.full(size, Status.INVALID_INPUT, np.int64)
        self.fields["iterations"], self.fields["starts"] = np.zeros((2, size), np.int64)
        self.faults: Faults = {}
        self.histories: dict[int, History] = {}
        self.optima: dict[int, list[Optimum]] = {}

    def add(self, search: Search) -> None:
        """Store a search's results."""
        problem, criterion, n = self.problem, self.problem.criterion, self.problem.dim
        scenarios, best = search.scenarios, search.best
        turn = self._turn(search, best.directions)
        directions = problem.with_fixed(best.directions @ turn)
        crlb, log_determinant = problem.bound(scenarios.factor, directions)
        size = criterion.sizes(crlb, log_determinant)
        even = problem.sizes(scenarios.factor, starts.evenly_spread(problem))
        with np.errstate(all="ignore"):
            found = {
                "directions": directions,
                "crlb": crlb / scenarios.scale[:, None, None],
                "value": criterion.of_size(size / scenarios.scale, n),
                "gain": 1 - (size / even) ** (1 / criterion.exponent(n)),
                "status": np.where(
                    best.converged & (size < np.inf), Status.CONVERGED, Status.NOT_CONVERGED
                ),
                "iterations": best.iterations,
                "starts": search.spent,
            }
            if self.options.certify:
                lower = np.minimum(search.lower, size)
                found["lower_bound"] = criterion.of_size(lower / scenarios.scale, n)
                found["gap"], found["witness"] = 1 - lower / size, search.witness
        for name, values in found.items():
            self.fields[name][scenarios.rows] = values
        if self.options.history:
            for index, row in enumerate(scenarios.rows):
                self.histories[row] = self._history(search, index, turn[index])
        if self.options.optima:
            self._count_optima(search)

    def _turn(self, search: Search, directions: np.ndarray) -> np.ndarray:
        given = search.scenarios.init is not None or self.options.method == "paper"
        if (given and self.options.starts == 1) or not len(search.open_axes):
            return np.broadcast_to(
                np.eye(self.problem.dim), (len(directions), *search.best.S.shape[1:])
            )
        return orientation.canonical(directions, search.open_axes)

    def _values(self, sizes: np.ndarray, scale: float) -> np.ndarray:
        return np.asarray(self.problem.criterion.of_size(sizes / scale, self.problem.dim))

    def _history(self, search: Search, index: int, turn: np.ndarray) -> History:
        scenarios, start = search.scenarios, search.start[index]
        steps, residuals = search.solver.trace(scenarios, index, start, bool(search.cold[index]))
        if search.from_init[index] and scenarios.init is not None:
            start = scenarios.init[index]
        path = np.concatenate([start[None], steps]) @ turn
        residuals = np.concatenate([np.full((1, 2), np.nan), residuals])
        result = self.fields["directions"][scenarios.rows[index]]
        if not np.allclose(path[-1], result, rtol=0, atol=1e-12):
            path, residuals = (
                np.concatenate([path, result[None]]),
                np.concatenate([residuals, residuals[-1:]]),
            )
        values = self._values(
            self.problem.sizes(scenarios.factor[index], path), scenarios.scale[index]
        )
        return History(values, residuals[:, 0], residuals[:, 1], path)

    def _count_optima(self, search: Search) -> None:
        runs: dict[int, list[tuple[float, np.ndarray]]] = {}
        for indices, sizes, directions in search.visited:
            for index, some, placements in zip(indices, sizes, directions, strict=True):
                runs.setdefault(index, []).extend(zip(some, placements, strict=True))
        for index, found in runs.items():
            groups: list[list[tuple[float, np.ndarray]]] = []
            for run in sorted(
                (run for run in found if np.isfinite(run[0])), key=lambda run: run[0]
            ):
                if not groups or run[0] > groups[-1][0][0] * (
                    1 + SAME_OPTIMUM[self.options.dtype.name]
                ):
                    groups.append([])
                groups[-1].append(run)
            self.optima[search.scenarios.rows[index]] = [
                Optimum(
                    float(self._values(np.asarray(size), search.scenarios.scale[index])),
                    self.problem.with_fixed(directions @ self._turn(search, directions[None])[0]),
                    len(group),
                )
                for group in groups
                for size, directions in group[:1]
            ]

    def design(self) -> Design:
        problem, shape = self.problem, self.problem.shape
        fields: dict[str, Any] = {
            name: values.reshape(shape + values.shape[1:])[()]
            for name, values in self.fields.items()
        }
        if not shape:
            fields["status"] = Status(fields["status"])
            fields["iterations"], fields["starts"] = (
                int(fields["iterations"]),
                int(fields["starts"]),
            )
        ranges = problem.arrays.get("ranges")
        if ranges is not None:
            ranges = np.broadcast_to(ranges.astype(np.float64), (*shape, problem.count))
        causes = {
            tuple(map(int, np.unravel_index(row, shape))): self.faults[row]
            for row in sorted(self.faults)
        }
        optima = np.empty(problem.size * self.options.optima, object)
        for row in range(len(optima)):
            optima[row] = self.optima.get(row, [])
        return Design(
            **fields,
            criterion=problem.criterion.name,
            ranges=ranges,
            causes=causes,
            history=self._stacked_history() if self.options.history else None,
            optima=optima.reshape(shape)[()] if self.options.optima else None,
        )

    def _stacked_history(self) -> History:
        problem = self.problem
        steps = max((len(each.value) for each in self.histories.values()), default=1)
        cores = (), (), (), problem.fixed.shape
        parts = [np.full((problem.size, steps, *core), np.nan) for core in cores]
        for row, history in self.histories.items():
            for whole, own in zip(parts, history, strict=True):
                whole[row] = own[np.minimum(np.arange(steps), len(own) - 1)]
        return History(*(part.reshape(problem.shape + part.shape[1:]) for part in parts))
