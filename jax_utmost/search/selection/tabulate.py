"""A problem's `InformationTable`, from the user's functions, a block of candidates at a time.

The functions always get as many rows as the design has, since they may count on that.
"""

from __future__ import annotations

import functools

import jax
import numpy as np

from jax_utmost.common.types import Arrays, Tree
from jax_utmost.engine import devices
from jax_utmost.engine.devices import Device
from jax_utmost.engine.kernels import Kernel
from jax_utmost.models import faults
from jax_utmost.models.criteria import CRITERIA, Criterion
from jax_utmost.models.noise import whiten_covariance
from jax_utmost.search.measures import LargestVariance
from jax_utmost.search.problem import Problem
from jax_utmost.search.selection.structure import Inseparable, Structure, fixed_leaves, of_rows
from jax_utmost.search.table import InformationTable
from jax_utmost.search.variables import AmongCandidates, Subset

# The most numbers in a table, and in what one call gives.
MOST_NUMBERS, BLOCK = 2**26, 2**20
# The most independent readings of a candidate. An exchange spells out their elimination.
MOST_EACH = 24


def tabulated(
    problem: Problem, whitened: bool, fixed: Tree, groups: Tree, points: Arrays, scenario: Arrays
) -> Tree:
    """The kernel. Its results have axes of points and of groups of rows."""
    one = functools.partial(of_rows, problem, whitened, fixed)
    return jax.vmap(jax.vmap(one, (0, None, None)), (None, 0, None))(groups, points, scenario)


class Tabulator:
    def __init__(self, problem: Problem, structure: Structure, device: Device) -> None:
        self.problem, self.structure, self.device = problem, structure, device
        (variable,) = problem.space.variables.values()
        assert isinstance(variable, AmongCandidates)
        self.variable, self.places = variable, variable.shape[0]
        self.columns = structure.columns(self.places)
        self.counted = np.flatnonzero(problem.weights)
        size, c = variable.size, self.columns.shape[1]
        numbers = len(self.counted) * size * c * problem.unknowns
        numbers += (
            structure.linked * (size * c) ** 2 * (len(self.counted) if structure.by_point else 1)
        )
        if not isinstance(problem.criterion, Criterion):
            if not isinstance(problem.criterion, LargestVariance):
                raise Inseparable("a criterion of your own need not be convex")
            if len(self.counted) > 1 and not problem.worst:
                raise Inseparable("for several points a table takes G only with over='worst'")
            numbers *= problem.interests
        if problem.tail:
            raise Inseparable("a table takes the mean or the worst of the points, and no tail")
        if numbers > MOST_NUMBERS:
            raise Inseparable(
                f"a table of the candidates at all the points would have {numbers:,} numbers, "
                f"and the limit is {MOST_NUMBERS:,}"
            )
        own = c if structure.linked else min(c, problem.unknowns)
        if own > MOST_EACH and isinstance(variable, Subset):
            raise Inseparable(f"a candidate has {c} readings, and the limit is {MOST_EACH}")
        readings = len(structure.owners)
        each = readings * (problem.unknowns + readings * (not structure.whitened))
        self.points = int(np.clip(BLOCK // each, 1, len(self.counted)))
        self.groups = int(np.clip(BLOCK // (each * self.points), 1, len(self._all_groups)))
        self.kernel = Kernel(
            device,
            tabulated,
            problem,
            structure.whitened,
            key=(problem.traced.key, structure.whitened, self.points, self.groups),
            fast_compile=numbers * problem.size < BLOCK,
        )
        with devices.working_on(device):
            self.kernel.ahead(*self._arguments(self._all_groups, self.counted, 0))

    @functools.cached_property
    def _all_groups(self) -> np.ndarray:
        return np.resize(
            np.arange(self.variable.size), (-(-self.variable.size // self.places), self.places)
        )

    def _arguments(self, groups: np.ndarray, points: np.ndarray, scenario: int) -> tuple[Tree, ...]:
        problem, groups = self.problem, np.resize(groups, (self.groups, self.places))
        return (
            fixed_leaves(problem),
            jax.tree.map(lambda x: x[groups], self.variable.table),
            jax.tree.map(
                lambda x: x[scenario, np.resize(points, self.points)], problem.all_points.values
            ),
            jax.tree.map(lambda x: x[scenario], problem.scenarios),
        )

    def _blocks(self, groups: np.ndarray, points: int, scenario: int) -> Tree:
        """For each call: which of the first ``points`` points, its groups, and their results."""
        for first in range(0, points, self.points):
            at = np.arange(first, min(first + self.points, points))
            for own in np.split(groups, range(self.groups, len(groups), self.groups)):
                with devices.working_on(self.device):
                    found = self.kernel(*self._arguments(own, self.counted[at], scenario))
                    found = type(found)(*(np.asarray(x)[: len(at), : len(own)] for x in found))
                yield at, own, found

    def _pairs_of(self, cov: np.ndarray) -> np.ndarray:
        """``(..., r, r)`` as ``(..., places, places, c, c)``."""
        return np.asarray(cov[..., self.columns[:, None, :, None], self.columns[:, None]])

    def __call__(self, scenario: int) -> InformationTable:
        problem, size, points = self.problem, self.variable.size, len(self.counted)
        c, p = self.columns.shape[1], problem.unknowns
        rows = np.empty((points, size, c, p))
        covs = np.empty((points, 0 if self.structure.whitened else size, c, c))
        shared: dict[int, tuple[np.ndarray, np.ndarray]] = {}

        def fill(groups: np.ndarray) -> None:
            for at, own, found in self._blocks(groups, points, scenario):
                readings = np.where(found.sound[..., None, None], found.readings.mT, np.nan)
                padded = np.where(self.columns[..., None] < 0, 0, readings[:, :, self.columns])
                rows[at[:, None, None], own] = padded
                if self.structure.whitened:
                    fixed = found.readings.mT[:, :, self.structure.owners < 0]
                else:
                    fixed, place = found.prior.mT, np.arange(self.places)
                    covs[at[:, None, None], own] = self._pairs_of(found.cov)[:, :, place, place]
                best = np.isfinite(fixed).all(axis=(0, 2, 3)).argmax()
                if at[0] not in shared or not np.isfinite(shared[at[0]][0]).all():
                    shared[at[0]] = fixed[:, best], found.interest.mT[:, best]

        fill(self._all_groups)
        # One candidate's NaN may have spread through its group.
        doubtful = ~(np.isfinite(rows).all(axis=(0, 2, 3)))
        if doubtful.any() and isinstance(self.variable, Subset):
            fill(np.repeat(np.flatnonzero(doubtful)[:, None], self.places, axis=1))
        fixed, interest = map(np.concatenate, zip(*shared.values(), strict=True))
        links = None
        if not self.structure.whitened:
            roots = _inverse_roots(covs)
            rows = roots @ rows
            links = self._links(roots, scenario) if self.structure.linked else None
        weights = problem.all_points.weights[scenario, self.counted]
        criterion, worst, at = problem.criterion, problem.worst, np.flatnonzero(weights != 0)
        if not isinstance(criterion, Criterion):
            # G is A at its worst, if each number of interest counts as a point of its own.
            at, number = np.nonzero((interest != 0).any(-1) & (weights != 0)[:, None])
            criterion, worst, interest = CRITERIA["A"], True, interest[at, number, None]
            weights = np.full(points, 1 / len(at))
        else:
            interest = interest[at]
        if not np.array_equal(at, np.arange(points)):
            rows, fixed = rows[at], fixed[at]
            links = links[at] if links is not None and len(links) > 1 else links
        count = self.places if isinstance(self.variable, Subset) else 1
        return InformationTable.of(
            rows, fixed, interest, weights[at], criterion, worst, count, links
        )

    def _links(self, roots: np.ndarray, scenario: int) -> np.ndarray | None:
        """From groups that are two halves of the candidates' groups, or None if they are zero."""
        size, half, c = self.variable.size, self.places // 2, roots.shape[-1]
        points = len(roots) if self.structure.by_point else 1
        halves = np.resize(np.arange(size), (-(-size // half), half))
        first, second = (halves[each] for each in np.triu_indices(len(halves)))
        groups = np.hstack([first, second, second[:, : self.places % 2]])
        links = np.zeros((points, size, size, c, c))
        for at, own, found in self._blocks(groups, points, scenario):
            left, right = own[:, :half, None], own[:, None, half : 2 * half]
            at = at[:, None, None, None]
            across = self._pairs_of(found.cov)[:, :, :half, half : 2 * half]
            across = np.nan_to_num(roots[at, left] @ across @ roots[at, right].mT)
            links[at, left, right], links[at, right, left] = across, across.mT
        return links if links.any() else None


def _inverse_roots(covs: np.ndarray) -> np.ndarray:
    """Of a stack, with NaN for a matrix that is not positive definite."""
    with np.errstate(all="ignore"):
        found = whiten_covariance("cov", np.moveaxis(covs.reshape(-1, *covs.shape[-2:]), 0, -1))
        roots = np.where(faults.first_failed(found.checks) > 0, np.nan, found.matrix)
    return np.moveaxis(roots, -1, 0).reshape(covs.shape)
