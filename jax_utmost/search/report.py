"""The best designs once more, without any smoothing: their bounds, and what is wrong with them."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common.types import Arrays, SameTree, Tree
from jax_utmost.engine import devices, tiles
from jax_utmost.engine.devices import Device
from jax_utmost.engine.kernels import Kernel
from jax_utmost.engine.lanewise import lanewise
from jax_utmost.models import diagnosis
from jax_utmost.models.elimination import eliminate
from jax_utmost.models.many_bounds import AS_MATRICES
from jax_utmost.search.measures import OwnMeasure
from jax_utmost.search.problem import Problem
from jax_utmost.search.variables import Coordinates

# The most points in one call, and the lanes.
POINTS, TILE = 32, 8
# Up to so many bounds in all, compiling is all the time.
FEW = 1024
# So many doublings leave nothing of a kink's rounding.
EXACT = 52


class AtPoints(NamedTuple):
    """Each has axes of scenarios and of points."""

    crlb: Array  # (k, k), or for many numbers of interest as in `Roots`
    size: Array  # infinite if the interest cannot be estimated, and NaN if the input is bad
    unseen: Array  # (p,)
    rounded: Array  # whether the bound rests on rounding


def report(
    problem: Problem,
    jobs: int,
    data: Tree,
    points: Arrays,
    best: Coordinates,
    scenarios: Arrays,
    used: Array,
) -> tuple[Arrays, Array, AtPoints]:
    """The kernel: the variables, the design, and the bound at these points.

    The points have an axis of jobs if the scenarios have their own.
    """
    shared, laned = (None, points) if problem.own_points else (points, None)

    def plainly(given: Tree, choice: Coordinates, scenario: Arrays, own: Arrays) -> Tree:
        data, points = given[0], own if problem.own_points else given[1]
        linearized = problem.linearized(data, points, choice, scenario)
        return (
            problem.space.values(data, choice),
            problem.design(data, choice, scenario),
            linearized,
        )

    def in_tile(rows: Array) -> Tree:
        *both, (A, G, sound) = lanewise(
            plainly, (data, shared), *tiles.gather((best, scenarios, laned), rows)
        )
        found = eliminate(A, G, problem.readings.squared)
        size = problem.criterion.softened(found.root, jnp.full((1, 1), EXACT, np.int32))[0]
        singular = found.blind.any(0)
        if not isinstance(problem.criterion, OwnMeasure):  # whose NaN is the user's fault
            singular |= jnp.isnan(size)
        size = jnp.where(singular, jnp.inf, size)
        sound &= jnp.isfinite(found.root).all((0, 1))
        crlb = found.bound if problem.interests <= AS_MATRICES else found.root_or_infinity
        crlb, unseen = (jnp.moveaxis(x, -2, 0) for x in (crlb, found.unseen))
        return *both, AtPoints(
            crlb, jnp.where(sound, size, jnp.nan), unseen, found.doubtful | found.guessed
        )

    found: tuple[Arrays, Array, AtPoints] = tiles.each_tile(in_tile, min(TILE, jobs), jobs, used)
    return found


class Reporter:
    def __init__(self, problem: Problem, device: Device, fused: bool) -> None:
        self.problem, self.device = problem, device
        self.count = len(problem.weights)
        entries = problem.unknowns * max(problem.traced.readings, problem.interests)
        self.width = int(np.clip(2**18 // entries, 1, min(self.count, POINTS)))
        key, given = problem.traced.key, jax.tree.leaves(problem.example)
        self.jobs = TILE * int(np.clip(2**16 // sum(map(np.size, given)), 1, 16))
        self.jobs = 1 if problem.scenarios is None else self.jobs
        light = problem.size * self.count <= FEW
        self.kernel = Kernel(
            device,
            report,
            problem,
            self.jobs,
            key=(key, problem.criterion, bool(problem.own_points), self.width, self.jobs, light),
            fused=fused,
            light=light,
            fast_compile=light and entries * problem.size * self.count < 2**17,
        )
        with devices.working_on(device):
            self.kernel.ahead(*self._arguments(problem.space.draw([0], 1), range(1), 0))

    def _arguments(self, best: Coordinates, rows: range, point: int) -> tuple[object, ...]:
        def padded(tree: SameTree, first: int, size: int) -> SameTree:
            return jax.tree.map(lambda x: x.take(range(first, first + size), 0, mode="clip"), tree)

        problem = self.problem
        own = padded((best, problem.scenarios), rows.start, self.jobs)
        points = padded(problem.points, point, self.width)
        if problem.own_points:
            jobs = np.minimum(rows.start + np.arange(self.jobs), problem.size - 1)[:, None]
            chosen = np.minimum(point + np.arange(self.width), self.count - 1)
            points = jax.tree.map(lambda x: x[jobs, chosen], problem.own_points.values)
        return problem.space.data, points, *own, np.int32(len(rows))

    def __call__(self, best: Coordinates) -> tuple[Arrays, Array, AtPoints]:
        """For each scenario's best."""
        every, parts = range(self.problem.size), []
        with devices.working_on(self.device):
            for rows in (every[first : first + self.jobs] for first in every[:: self.jobs]):
                found = [
                    self.kernel(*self._arguments(best, rows, point))
                    for point in range(0, self.count, self.width)
                ]
                joined = jax.tree.map(
                    lambda *x: np.concatenate(x, 1)[:, : self.count], *(each[2] for each in found)
                )
                used = len(rows)
                parts.append(
                    jax.tree.map(lambda x, used=used: np.asarray(x)[:used], (*found[0][:2], joined))
                )
        whole: tuple[Arrays, Array, AtPoints] = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        return whole

    def fault(self, best: Coordinates, row: int, suspect: int) -> str | None:
        """Which function is not valid at a scenario's design, from the ``suspect`` point on."""
        problem = self.problem
        every = best, problem.scenarios, problem.all_points
        choice, scenario, (points, weights) = jax.tree.map(lambda x: x[row], every)
        for arrays, fault in (
            (scenario, "its values hold NaN or infinity"),
            (points, "unknowns gives NaN or infinity"),
            (weights, "weights must give numbers of zero or more, with one above zero"),
        ):
            if not all(np.isfinite(x).all() for x in jax.tree.leaves(arrays)):
                return fault
        numbers = (suspect + np.arange(min(self.count, 1024))) % self.count
        numbers = np.where(weights[numbers] > 0, numbers, weights.argmax())
        points = jax.tree.map(lambda x: x[numbers], points)

        def plainly(x: Array, point: Arrays, given: Tree) -> dict[str, Array]:
            data, picks, scenario = given
            return problem.plainly(data, point, Coordinates(x, picks), scenario)

        given = problem.space.data, choice.picks, scenario
        key = problem.traced.key, len(numbers)
        return diagnosis.fault(plainly, key, self.device, choice.x, points, given, numbers)
