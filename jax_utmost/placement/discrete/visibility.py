"""Candidate spots, and the targets that hear each, laid out for the annealing."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from jax_utmost.geometry.sight import Sight
from jax_utmost.placement.candidates import MountSurface
from jax_utmost.placement.discrete.anneal import SpotTable
from jax_utmost.placement.problem import Candidates, PlacementProblem, SearchOptions

# `Sight.gains` or `Sight.ranges_needed`.
Tracing = Callable[[Sight, np.ndarray, np.ndarray, Callable[[], None]], csr_array]

LANES = 32
# The most spots, the most pairs of a spot and a target in range, and the most targets of a search.
SPOTS, PAIRS, TARGETS = 2500, 6e6, 10_000


def _tiled(targets: np.ndarray, index: np.ndarray) -> list[np.ndarray]:
    """Groups of neighbours, by halving the longest side."""
    if len(index) <= LANES:
        return [index]
    order = index[
        np.argsort(targets[index, np.ptp(targets[index], axis=0).argmax()], kind="stable")
    ]
    half = -(-len(index) // (2 * LANES)) * LANES
    return _tiled(targets, order[:half]) + _tiled(targets, order[half:])


class VisibilityTable:
    """A site made ready for annealing, with any number of sensors."""

    def __init__(self, problem: PlacementProblem, options: SearchOptions, also: np.ndarray) -> None:
        """``also`` are targets that the search must see, if it cannot see them all."""
        self.problem = problem
        self.options = options
        constraints = problem.constraints
        self.rng = np.random.default_rng(options.seed)
        self.room = 0  # the most sensors that a kernel has been made for
        self.surface = MountSurface(problem)
        self.sight = problem.environment.sight.furthest().grown(constraints.clearance)
        counted = problem.counted
        some = self.rng.choice(counted, min(len(counted), 200), replace=False)
        reach = np.max(self.sight.max_range or np.inf)
        tree = self.surface.targets
        in_range = np.mean(
            tree.query_ball_point(problem.targets[some], reach, return_length=True)
        ) / len(counted)
        most = int(min(TARGETS * max(0.05 / in_range, 1), 2500 / in_range))
        if len(counted) > most:
            ordered = np.concatenate(_tiled(problem.targets, counted))
            picks = ((np.arange(most) + self.rng.random(most)) * len(ordered) / most).astype(int)
            counted = np.union1d(ordered[picks], also)
        groups = _tiled(problem.targets, counted)
        self.chosen = np.concatenate(groups)
        self.targets = problem.targets[self.chosen]
        self.origin = self.targets.mean(axis=0)
        wanted = np.clip(PAIRS / (in_range * len(counted)), 1500, SPOTS * max(1, 0.03 / in_range))
        self.step = self.surface.step_for(int(wanted))
        self.installed = Candidates(constraints.installed, np.full(len(constraints.installed), -1))
        self.spots = self.installed.joined(self.surface.grid(self.step))
        for mount in {*constraints.tied.values(), None}:
            if not (
                self.spots.mounts == mount if mount is not None else self.spots.mounts >= 0
            ).any():
                raise ValueError(
                    f"{'the mounts have' if mount is None else f'mount {mount} has'} no spot that "
                    "is clear of the obstacles, the keep-out areas and min_distance"
                )
        # A target within the clearance of an obstacle would hear nothing, so it goes without.
        self.close = self.sight.solids.holds(self.targets)
        self.gains = self.gains_of(self.spots)
        pairs = self.gains.tocoo()
        stride = 1 + self.gains.nnz // 999
        paths = self.targets[pairs.col[::stride]] - self.spots.points[pairs.row[::stride]]
        self.unit = float(np.median(np.linalg.norm(paths, axis=1))) if pairs.nnz else 1.0
        self.has_seats = bool((constraints.seats(*self.spots) >= 0).any())
        self.table = self.table_of(self.spots, self.gains)
        self.reachable = self._in_tiles(
            np.bincount(self.gains.indices, minlength=len(self.targets)) > 0
        )

    @property
    def servable(self) -> float:
        """The share of the targets that hear any spot."""
        return float(np.average(self.reachable, weights=self.table.weights))

    def gains_of(self, spots: Candidates, trace: Tracing = Sight.gains) -> csr_array:
        exactly = self.sight.grown(0)
        close = self.close
        check = self.options.clock.check
        gains = trace(self.sight, spots.points, self.targets, check)
        if close.any():
            exact = trace(exactly, spots.points, self.targets[close], check)
            gains = gains - gains.multiply(close[None])
            gains = gains + exact @ sparse.eye_array(len(close), format="csr")[close]
        # An installed sensor may be as near to a wall as it likes.
        fixed = np.flatnonzero(spots.mounts < 0)
        if len(fixed):
            installed = trace(exactly, spots.points[fixed], self.targets, check)
            gains = sparse.vstack([installed, gains[len(fixed) :]])
        return sparse.csr_array(gains)

    def _in_tiles(self, values: np.ndarray) -> np.ndarray:
        """``(tiles, ..., lanes)`` from a row for each target, with a blank tile at the end."""
        padded = np.zeros((-(-len(values) // LANES) * LANES + LANES, *values.shape[1:]), np.float32)
        padded[: len(values)] = values
        return np.moveaxis(padded.reshape(-1, LANES, *values.shape[1:]), 1, -1).copy()

    def table_of(
        self, spots: Candidates, gains: csr_array, like: SpotTable | None = None
    ) -> SpotTable:
        """If it is to be ``like`` another, it has those shapes, and may lose a few far tiles."""
        shares = self.problem.objective.weights[self.chosen]
        weights = self._in_tiles(shares / shares.mean())
        pairs = gains.tocoo()
        count = len(weights)
        used = np.zeros((len(spots.points), count), bool)
        used[pairs.row, pairs.col // LANES] = True
        slots = np.cumsum(used, axis=1, dtype=np.int32) - 1
        shape = like.tiles.shape if like else (len(used) + 1, int(slots.max()) + 2)
        tiles = np.full(shape, count - 1, np.int32)
        spot, tile = np.nonzero(used & (slots < shape[1]))
        tiles[spot, slots[spot, tile]] = tile

        def by_slot(values: csr_array) -> np.ndarray:
            own = values.tocoo()
            dense = np.zeros((*shape, LANES), np.float32)
            slot = slots[own.row, own.col // LANES]
            kept = slot < shape[1]
            dense[own.row[kept], slot[kept], own.col[kept] % LANES] = own.data[kept]
            return dense

        own_ranges = self.problem.environment.sight.count
        not_visible = np.ones((shape[0], count), bool)
        not_visible[spot, tile] = False
        points = np.full((shape[0], self.problem.dim), 1e6, np.float32)
        points[: len(used)] = (spots.points - self.origin) / self.unit
        seats = np.full(shape[0], -1, np.int32)
        seats[: len(used)] = self.problem.constraints.seats(*spots)
        return SpotTable(
            points,
            tiles,
            not_visible,
            by_slot(gains),
            self._in_tiles((self.targets - self.origin) / self.unit),
            weights,
            by_slot(self.gains_of(spots, Sight.ranges_needed)) if own_ranges else None,
            seats if self.has_seats else None,
        )
