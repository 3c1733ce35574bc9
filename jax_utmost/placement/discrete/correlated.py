"""Refining a layout with the true covariance, which the annealing takes as diagonal.

A move lifts one sensor. Given the others that a target hears, its reading is a known mix of theirs
plus an independent innovation. So on any spot it adds a term of rank one to the information, and
many spots are scored at once.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jax_utmost.analysis.accuracy import USABLE_DOP
from jax_utmost.geometry.sight import Sight
from jax_utmost.placement.discrete.visibility import Tracing, VisibilityTable
from jax_utmost.placement.problem import Attempt, Candidates

# The most targets that are looked at, and the spots that a move scores.
TARGETS, OFFERS = 400, 48
# The moves of a search, and the most arithmetic that they may take in all.
MOVES, WORK = 4000, 4e9
# Each sensor's moves in one cooling, and its first and last temperature as a share of the cost.
MOVES_EACH, TEMPERATURES = 80, (0.08, 0.002)
# The radius of each finer stage, in steps of the grid.
FINER = 1.5, 0.5, 0.15, 0.05
# A target that is not served costs as much as one with this multiple of the typical size.
UNSERVED = 1e4


class Spots(NamedTuple):
    """Candidates, and what a sensor on each would tell of the targets."""

    places: Candidates
    gains: np.ndarray  # (spots, t)
    needed: np.ndarray | None  # the range that each path takes, if sensors have their own


class CorrelatedCooling:
    def __init__(self, visibility: VisibilityTable, attempt: Attempt) -> None:
        self.visibility, self.attempt = visibility, attempt
        self.problem = problem = visibility.problem
        self.rng = visibility.rng
        self.count = attempt.sensors
        self.sensing = problem.sensing(self.count)
        inverses = (np.linalg.pinv(np.diag(x) if x.ndim == 1 else x) for x in self.sensing.roots)
        self.covariances = [each @ each.T for each in inverses]
        self.some = np.sort(self.rng.permutation(len(visibility.targets))[:TARGETS])
        self.targets = visibility.targets[self.some]
        weights = problem.objective.weights[visibility.chosen[self.some]]
        self.weights = weights / weights.sum()
        self.movable = np.arange(len(problem.constraints.installed), self.count)
        self.typical = 1.0  # the size by which costs are scaled

    def spots(self, places: Candidates) -> Spots:
        def dense(trace: Tracing = Sight.gains) -> np.ndarray:
            return self.visibility.gains_of(places, trace)[:, self.some].toarray()

        own_ranges = self.problem.environment.sight.count
        return Spots(places, dense(), dense(Sight.ranges_needed) if own_ranges else None)

    def _rows(
        self, spots: Spots, chosen: np.ndarray, sensors: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """For these sensors on the ``chosen`` spots: each model's derivatives in all the unknowns
        ``(t, chosen, channels, unknowns)``, and what is heard ``(t, chosen)``."""
        gains, reach = spots.gains[chosen], self.problem.environment.sight.max_range
        if spots.needed is not None:
            gains = gains * (spots.needed[chosen] <= np.asarray(reach)[sensors, None])
        paths = spots.places.points[chosen].T[:, :, None] - self.targets.T[:, None]
        return self.sensing.rows(paths, gains), gains.T > 0

    def _costs(self, F: np.ndarray, heard: np.ndarray) -> np.ndarray:
        """The logarithm of a cost for each offer, from informations ``(t, offers, q, q)``."""
        k, objective = len(self.sensing.free), self.problem.objective
        if self.sensing.prior is not None:
            F[..., :k, :k] += self.sensing.prior.T @ self.sensing.prior
        ridge = 1e-12 * np.linalg.trace(F) + 1 / (10 * UNSERVED * self.typical)
        C = np.linalg.inv(F + ridge[..., None, None] * np.eye(F.shape[-1]))[..., :k, :k]
        x = objective.criterion.tangent(C.reshape(-1, k, k))[0].reshape(heard.shape) / self.typical
        lacking = self.problem.environment.min_in_view + objective.spare - heard
        x = np.where(lacking > 0, UNSERVED * lacking, np.clip(x, 1e-30, UNSERVED))
        if self.attempt.usable or (objective.coverage or 1) < 1:
            limit = objective.accuracy**2 / self.typical if objective.accuracy else USABLE_DOP
            return np.log(
                self.weights @ np.where(x <= limit, 0.05 * x / limit, 1.2 - 0.2 * limit / x)
            )
        if objective.worst or objective.coverage:
            return np.log(np.mean((x / x.max(axis=0)) ** 24, axis=0)) / 24 + np.log(x.max(axis=0))
        mean = objective.criterion.size(self.weights @ objective.criterion.value(x, k), k)
        return np.asarray(np.log(mean) + 100 * self.weights @ (x >= UNSERVED))

    def offered(
        self, spots: Spots, layout: np.ndarray, sensor: int, offers: np.ndarray
    ) -> np.ndarray:
        """The cost of the layout with one sensor on each of ``offers``."""
        others = np.delete(np.arange(self.count), sensor)
        standing, heard = self._rows(spots, layout[others], others)
        moved, also = self._rows(spots, offers, np.full(len(offers), sensor))
        patterns, pattern = np.unique(heard, axis=0, return_inverse=True)
        F = np.zeros((*also.shape, self.sensing.unknowns, self.sensing.unknowns))
        for R, A, a in zip(self.covariances, standing, moved, strict=True):
            taken = patterns & (R.diagonal()[others] > 0)
            both = taken[:, :, None] & taken[:, None]
            inverse = np.linalg.inv(np.where(both, R[np.ix_(others, others)], np.eye(len(others))))
            inverse = (inverse * both)[pattern.ravel()]
            weighted = (inverse @ A.reshape(*A.shape[:2], -1)).reshape(A.shape)
            F += np.einsum("tmci,tmcj->tij", A, weighted)[:, None]
            if R[sensor, sensor] > 0:
                link = R[sensor, others]
                variance = R[sensor, sensor] - inverse @ link @ link
                innovation = a - np.einsum("m,tmci->tci", link, weighted)[:, None]
                innovation *= (also / np.sqrt(variance)[:, None])[..., None, None]
                F += innovation.mT @ innovation
        costs = self._costs(F, heard.sum(axis=1)[:, None] + also)
        return np.where(self._is_free(spots.places, layout[others], sensor, offers), costs, np.inf)

    def _is_free(
        self, places: Candidates, others: np.ndarray, sensor: int, offers: np.ndarray
    ) -> np.ndarray:
        limits, mounts = self.problem.constraints, places.mounts[offers]
        gaps = np.linalg.norm(places.points[offers, None] - places.points[others], axis=-1)
        seats = limits.seats(places.points, places.mounts)
        free = (gaps >= limits.min_spacing).all(axis=1) & (mounts >= 0)
        free &= (seats[offers] < 0) | ~np.isin(seats[offers], seats[others])
        return np.asarray(free & (mounts == limits.tied.get(sensor, mounts)))

    def cool(
        self, spots: Spots, layout: np.ndarray, moves: int, warmth: float
    ) -> tuple[float, np.ndarray]:
        """The best cost and layout that so many moves pass through."""
        rng, points, layout = self.rng, spots.places.points, layout.copy()
        tree, best = KDTree(points), (np.inf, layout.copy())
        ranks = np.arange(1, min(OFFERS // 2, len(points)) + 1)
        for move in range(moves):
            if self.visibility.options.clock.over and move:
                break
            sensor, other = map(int, rng.choice(self.movable, 2))
            near = np.ravel(tree.query(points[layout[sensor]], ranks)[1])
            offers = np.concatenate(
                [[layout[sensor]], near, rng.integers(len(points), size=OFFERS // 2)]
            )
            costs = self.offered(spots, layout, sensor, offers)
            temperature = (
                warmth * (TEMPERATURES[1] / TEMPERATURES[0]) ** (move / moves) / self.count**0.5
            )
            pick = np.argmin(costs - temperature * rng.gumbel(size=len(offers)))
            layout[sensor], cost = offers[pick], costs[pick]
            # Which sensor stands where matters too, and no single move changes that.
            if move % 4 == 0 and sensor != other and other not in self.problem.constraints.tied:
                swapped = layout.copy()
                swapped[[sensor, other]] = layout[[other, sensor]]
                (trial,) = self.offered(spots, swapped, sensor, swapped[[sensor]])
                if trial < cost + temperature * rng.exponential():
                    layout, cost = swapped, trial
            if cost < best[0]:
                best = cost, layout.copy()
        return best

    def run(self, start: Candidates, typical: float) -> Iterator[Candidates]:
        """Better and better layouts by this cost, from one whose sizes are about ``typical``."""
        visibility, self.typical = self.visibility, typical
        each = len(self.targets) * (OFFERS * 40 * len(self.covariances) + self.count**2)
        moves = visibility.options.effort * self.attempt.effort
        moves *= np.clip(WORK / each, 10 * len(self.movable), MOVES)
        length = int(min(MOVES_EACH * len(self.movable), moves) + 1)
        free = visibility.spots.only(visibility.spots.mounts >= 0)
        spots, first = self.spots(start.joined(free)), np.arange(self.count)
        # A short search keeps to the valley that it starts in.
        warmth = TEMPERATURES[0] * length / (MOVES_EACH * len(self.movable))
        ends = [
            self.cool(spots, first, length, warmth) for _ in range(max(int(moves // length), 1))
        ]
        ends.append(self.cool(spots, first, 3 * len(self.movable), 0))
        for _, layout in sorted(ends, key=lambda each: each[0])[:3]:
            now = spots.places.only(layout)
            for radius in FINER:
                finer = visibility.surface.around(now, radius * visibility.step, 24, self.rng)
                own = self.spots(now.joined(finer))
                now = own.places.only(self.cool(own, first, 6 * len(self.movable), 0)[1])
            yield now
