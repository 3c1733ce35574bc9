"""The search of `place` for a building: annealing over spots, and then over finer ones."""

from __future__ import annotations

import math
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from jax_utmost.engine import devices
from jax_utmost.engine.kernels import Kernel
from jax_utmost.placement import anneal
from jax_utmost.placement.anneal import Moves, Rules, Settings, Table
from jax_utmost.placement.brief import Brief
from jax_utmost.placement.clock import Clock
from jax_utmost.placement.spots import Ground, Spots

LANES = 32
# The most spots, the most pairs of a spot and a target in range, and the most targets of a search.
SPOTS, PAIRS, TARGETS = 2500, 6e6, 10_000
NEIGHBOURS = 128
# Spots that one move scores, and of those the ones from anywhere.
OFFERS = {"cpu": (8, 2), "other": (64, 16)}
# The fewest chains, and the most for a mean and for a sharp cost, which has many more valleys.
CHAINS = 2, 4, 12
# A chain's moves for each sensor, within a limit on the pairs that they score, and moves in one
# call.
MOVES, WORK, CHUNK = 3000, 4e9, 500
# The first and last temperature: for a mean a share of each sensor's part, else of the value.
HEAT, SHARP_HEAT = (0.03, 0.001), (0.015, 0.004)
# A sharp cost is raised to about this power over the temperature.
SOFT = 0.12
# The share of the moves, the radius in steps of the grid, and the heat, for each finer stage.
FINER = (0.12, 1.5, 0.002), (0.08, 0.5, 0.0005), (0.05, 0.15, 0.0001)
# For a share of the targets, the least cost of each sensor that one lacks. A miss costs one.
LEAST_FINE = 0.3
# With a spare, the most sensors near a tile whose loss is tried.
WATCHED = 24


class Score(NamedTuple):
    """Lower is better."""

    misplaced: int  # pairs that break the spacing
    unserved: int
    value: float


def _tiled(targets: np.ndarray, index: np.ndarray) -> list[np.ndarray]:
    """Groups of neighbours, by halving the longest side."""
    if len(index) <= LANES:
        return [index]
    order = index[
        np.argsort(targets[index, np.ptp(targets[index], axis=0).argmax()], kind="stable")
    ]
    half = -(-len(index) // (2 * LANES)) * LANES
    return _tiled(targets, order[:half]) + _tiled(targets, order[half:])


class Building:
    """A site made ready for annealing, with any number of sensors."""

    def __init__(self, brief: Brief, seed: int, device: Any, clock: Clock, also: Any = ()) -> None:
        """``also`` are targets that the search must see, if it cannot see them all."""
        self.brief, self.device, self.clock = brief, device, clock
        self.rng, self.ground = np.random.default_rng(seed), Ground(brief)
        counted = np.flatnonzero(brief.weights > 0)
        some = self.rng.choice(counted, min(len(counted), 200), replace=False)
        reach = brief.sight.max_range or np.inf
        tree = self.ground.targets
        in_range = np.mean(
            tree.query_ball_point(brief.targets[some], reach, return_length=True)
        ) / len(counted)
        most = int(min(TARGETS * max(0.05 / in_range, 1), 2500 / in_range))
        if len(counted) > most:
            ordered = np.concatenate(_tiled(brief.targets, counted))
            picks = ((np.arange(most) + self.rng.random(most)) * len(ordered) / most).astype(int)
            counted = np.union1d(ordered[picks], np.asarray(also, int))
        groups = _tiled(brief.targets, counted)
        self.chosen = np.concatenate(groups)
        self.targets = brief.targets[self.chosen]
        self.origin = self.targets.mean(axis=0)
        wanted = np.clip(PAIRS / (in_range * len(counted)), 1500, SPOTS * max(1, 0.03 / in_range))
        self.step = self.ground.step_for(int(wanted))
        self.installed = Spots(brief.installed, np.full(len(brief.installed), -1))
        self.spots = self.installed.joined(self.ground.grid(self.step))
        for mount in {*brief.tied.values(), None}:
            if not (
                self.spots.mounts == mount if mount is not None else self.spots.mounts >= 0
            ).any():
                raise ValueError(
                    f"{'the mounts have' if mount is None else f'mount {mount} has'} no spot "
                    "that is "
                    "clear of the obstacles, the keep-out areas and min_distance"
                )
        # A target within the clearance of an obstacle would hear nothing, so it goes without.
        self.close = brief.sight.solids.holds(self.targets)
        self.gains = self._gains(self.spots)
        pairs, stride = self.gains.tocoo(), 1 + self.gains.nnz // 999
        paths = self.targets[pairs.col[::stride]] - self.spots.points[pairs.row[::stride]]
        self.unit = float(np.median(np.linalg.norm(paths, axis=1))) if pairs.nnz else 1.0
        self.table = self._table(self.spots, self.gains)
        self.reachable = self._in_tiles(
            np.bincount(self.gains.indices, minlength=len(self.targets)) > 0
        )

    @property
    def servable(self) -> float:
        """The share of the targets that hear any spot."""
        return float(np.average(self.reachable, weights=self.table.weights))

    def _gains(self, spots: Spots) -> Any:
        sight, close = self.brief.sight, self.close
        gains = sight.gains(spots.points, self.targets, self.clock.check)
        if close.any():
            exact = sight.grown(0).gains(spots.points, self.targets[close], self.clock.check)
            gains = (
                gains
                + exact @ sparse.eye_array(len(close), format="csr")[close]
                - gains.multiply(close[None])
            )
        # An installed sensor may be as near to a wall as it likes.
        fixed = np.flatnonzero(spots.mounts < 0)
        if len(fixed):
            gains = sparse.vstack(
                [sight.grown(0).gains(spots.points[fixed], self.targets), gains[len(fixed) :]]
            )
        return sparse.csr_array(gains)

    def _in_tiles(self, values: np.ndarray) -> np.ndarray:
        """``(tiles, ..., lanes)`` from a row for each target, with a blank tile at the end."""
        padded = np.zeros((-(-len(values) // LANES) * LANES + LANES, *values.shape[1:]), np.float32)
        padded[: len(values)] = values
        return np.moveaxis(padded.reshape(-1, LANES, *values.shape[1:]), 1, -1).copy()

    def _table(self, spots: Spots, gains: Any, like: Table | None = None) -> Table:
        """If it is to be ``like`` another, it has those shapes, and may lose a few far tiles."""
        weights = self._in_tiles(
            self.brief.weights[self.chosen] / self.brief.weights[self.chosen].mean()
        )
        pairs, count = gains.tocoo(), len(weights)
        used = np.zeros((len(spots.points), count), bool)
        used[pairs.row, pairs.col // LANES] = True
        slots = np.cumsum(used, axis=1, dtype=np.int32) - 1
        shape = like.tiles.shape if like else (len(used) + 1, int(slots.max()) + 2)
        tiles, dense = np.full(shape, count - 1, np.int32), np.zeros((*shape, LANES), np.float32)
        spot, tile = np.nonzero(used & (slots < shape[1]))
        tiles[spot, slots[spot, tile]] = tile
        slot = slots[pairs.row, pairs.col // LANES]
        kept = slot < shape[1]
        dense[pairs.row[kept], slot[kept], pairs.col[kept] % LANES] = pairs.data[kept]
        deaf = np.ones((shape[0], count), bool)
        deaf[spot, tile] = False
        points = np.full((shape[0], self.brief.dim), 1e6, np.float32)
        points[: len(used)] = (spots.points - self.origin) / self.unit
        return Table(
            points,
            tiles,
            deaf,
            dense,
            self._in_tiles((self.targets - self.origin) / self.unit),
            weights,
        )

    def search(
        self, count: int, effort: float, start: np.ndarray | None, patience: float = 1.0
    ) -> Spots:
        """The best layout of ``count`` sensors, in at most that share of the time that is left."""
        run = _Run(self, count, effort, patience)
        layouts = [run.first(start if chain == 0 else None) for chain in range(run.chains)]
        try:
            run.stage(
                self.spots,
                self.table,
                layouts,
                1 - sum(each[0] for each in FINER),
                SHARP_HEAT if run.worst else HEAT,
            )
            for share, radius, heat in FINER:
                if self.clock.over:
                    break
                now = run.best[1]
                each = min(64, len(self.spots.points) // count // 2)
                spots = now.joined(self.ground.around(now, radius * self.step, each, self.rng))
                spots = spots.only(slice(len(self.spots.points)))
                if len(spots.points) > count:
                    table = self._table(spots, self._gains(spots), self.table)
                    run.stage(
                        spots, table, [np.arange(count)] * CHAINS[0], share, (heat, heat / 10)
                    )
        except KeyboardInterrupt:
            if not len(run.best[1].points):
                raise
            self.clock.stop.set()
        return run.best[1]


class _Run:
    """The annealing of one number of sensors."""

    def __init__(self, building: Building, count: int, effort: float, patience: float) -> None:
        self.building, self.count, brief = building, count, building.brief
        self.rng, self.clock = building.rng, building.clock
        sensing, strengths, _ = brief.sensing(count).as_independent(building.unit)
        share = brief.coverage is not None and brief.coverage < 1
        least = (brief.sight.min_in_view or 0) + brief.spare
        self.rules = Rules(
            sensing,
            brief.criterion,
            least,
            share or brief.worst or brief.coverage == 1,
            share,
            bool(brief.spare),
        )
        # Room for a few counts shares one compilation. The places past the count hold the blank.
        self.room = 2 ** max(count - 1, 15).bit_length()
        self.strengths = np.pad(strengths, ((0, self.room - count), (0, 0))).astype(np.float32)
        self.offers = OFFERS.get(building.device.platform, OFFERS["other"])
        self.movable = np.arange(len(brief.installed), count)
        self.watched = min(WATCHED, self.room)
        cost = (
            building.table.gains[0].size
            * (self.offers[0] + 3)
            * (1 + self.watched / 2 * brief.spare)
        )
        self.worst, movable = self.rules.sharp and not share, max(len(self.movable), 1)
        moves = min(MOVES * movable, max(WORK / cost / CHAINS[0], 100 * movable))
        self.moves = effort * moves * bool(len(self.movable))
        self.chains = 2 * int(
            np.clip(WORK / cost / moves, CHAINS[0], CHAINS[1 + self.rules.sharp]) / 2
        )
        self.seconds = patience * 0.8 * self.clock.left
        self.fines = (1 if share else anneal.CAP) * building.reachable
        self.best: tuple[Score, Spots] = Score(2**31, 0, 0), building.spots.only(slice(0))
        self.reference = 1.0

    def _choices(self, spots: Spots, sensor: int) -> np.ndarray:
        mount = self.building.brief.tied.get(sensor)
        return np.flatnonzero(spots.mounts >= 0 if mount is None else spots.mounts == mount)

    def first(self, start: np.ndarray | None) -> np.ndarray:
        """Random spots, or those nearest to a layout of any size."""
        spots, layout = self.building.spots, np.arange(self.count)
        for sensor in self.movable.tolist():
            choices = self._choices(spots, sensor)
            if start is not None and sensor < len(start):
                distances = np.linalg.norm(spots.points[choices] - start[sensor], axis=1)
            else:
                distances = self.rng.random(len(choices))
            layout[sensor] = choices[distances.argmin()]
        return layout

    def _neighbours(self, spots: Spots, rows: int) -> np.ndarray:
        """The nearest spots to each. If any sensor is tied, only those on the same mount."""
        found = np.zeros((rows, NEIGHBOURS), np.int32)
        groups = spots.mounts if self.building.brief.tied else np.minimum(spots.mounts, 0)
        for group in np.unique(groups):
            own = np.flatnonzero(groups == group)
            ranks = 1 + np.arange(1, NEIGHBOURS + 1) % len(own)
            found[own] = own[KDTree(spots.points[own]).query(spots.points[own], ranks)[1]]
        return found

    def _draw(self, spots: Spots, heat: float) -> Moves:
        (offers, far), rng = self.offers, self.rng
        sensors = rng.choice(self.movable, CHUNK).astype(np.int32)
        near = (rng.random((CHUNK, offers)) ** 2 * NEIGHBOURS).astype(np.int32)
        near[:, -far:] = -1
        anywhere = rng.choice(self._choices(spots, -1), near.shape).astype(np.int32)
        for sensor in self.building.brief.tied:
            anywhere[sensors == sensor] = rng.choice(
                self._choices(spots, sensor), anywhere[sensors == sensor].shape
            )
        return Moves(
            sensors, near, anywhere, (heat * rng.gumbel(size=near.shape)).astype(np.float32)
        )

    def _settings(self, table: Table, layout: np.ndarray, squarings: int) -> Settings:
        building, watched = self.building, None
        if self.rules.spare:
            loudness = np.zeros((len(table.weights), self.room))
            loudness[table.tiles[layout], np.arange(self.room)[:, None]] = table.gains[layout].sum(
                axis=-1
            )
            watched = np.argsort(-loudness, axis=1, kind="stable")[:, : self.watched].astype(
                np.int32
            )
        spacing = np.float32(building.brief.spacing * (1 + 1e-5) / building.unit)
        return Settings(
            self.strengths,
            np.float32(self.reference),
            np.int32(squarings),
            self.fines,
            spacing,
            watched,
        )

    def _judge(self, spots: Spots, sizes: np.ndarray, weights: np.ndarray) -> Score:
        brief, counted = self.building.brief, weights > 0
        sizes, weights = sizes[counted].astype(float), weights[counted]
        served, misplaced = np.isfinite(sizes), 0
        if brief.spacing:
            pairs = KDTree(spots.points).query_pairs(brief.spacing, output_type="ndarray")
            misplaced = int(np.sum(pairs.max(axis=1, initial=0) >= len(brief.installed)))
        if self.rules.share:
            value = np.quantile(
                np.minimum(sizes, 1e30), brief.coverage or 1, weights=weights, method="inverted_cdf"
            )
            return Score(misplaced, int(np.sum(~served)) * (value >= 1e30), float(value))
        if not served.any() or self.rules.sharp:
            return Score(misplaced, int(np.sum(~served)), float(sizes[served].max(initial=0)))
        own = np.log(sizes[served]) if brief.criterion.logarithmic else sizes[served]
        mean = np.average(own, weights=weights[served])
        return Score(
            misplaced,
            int(np.sum(~served)),
            float(np.exp(mean) if brief.criterion.logarithmic else mean),
        )

    def stage(
        self,
        spots: Spots,
        table: Table,
        layouts: list[np.ndarray],
        share: float,
        heat: tuple[float, float],
    ) -> None:
        """Cool the chains over one set of spots, for a share of the moves or of the time."""
        device, blank, began = self.building.device, len(table.spots) - 1, time.monotonic()
        key = repr(self.rules), self.room, table.gains.shape, table.targets.shape, self.offers
        build, cool = (
            Kernel(device, each, self.rules, key=key) for each in (anneal.build, anneal.anneal)
        )
        with devices.working_on(device):
            on_device, neighbours = jax.device_put(
                (table, self._neighbours(spots, blank + 1)), device
            )
        chains = [
            np.pad(each, (0, self.room - self.count), constant_values=blank).astype(np.int32)
            for each in layouts
        ]
        rounds = math.ceil(share * self.moves / CHUNK)

        def built(layout: np.ndarray, settings: Settings) -> tuple[Any, Score, np.ndarray]:
            chain, sizes = build(on_device, settings, layout)
            return (
                chain,
                self._judge(spots.only(layout[: self.count]), np.asarray(sizes), table.weights),
                np.asarray(sizes),
            )

        def play(job: tuple[np.ndarray, int, Moves | None]) -> tuple[Any, ...]:
            layout, squarings, moves = job
            with devices.working_on(device):
                best = last = layout
                if moves is not None:
                    settings = self._settings(table, layout, squarings)
                    best, last = np.asarray(
                        cool(
                            on_device,
                            neighbours,
                            settings,
                            build(on_device, settings, layout)[0],
                            moves,
                        )
                    )
                return last, best, *built(best, self._settings(table, best, squarings))[1:]

        for index in range(rounds + 1):
            progress = max(
                index / max(rounds, 1), (time.monotonic() - began) / (share * self.seconds + 1e-9)
            )
            if index and (self.clock.over or progress > 1):
                self.clock.cut = True
                break
            warmth = heat[0] * (heat[1] / heat[0]) ** min(progress, 1)
            squarings = int(np.clip(np.log2(SOFT / warmth), 2, 4 if self.rules.share else 6))
            # The worst target answers to one sensor, and the mean to all.
            temperature = warmth * (2**squarings if self.worst else 1 / self.count)
            jobs = [
                (each, squarings, self._draw(spots, temperature) if index else None)
                for each in chains
            ]
            ends = list(devices.in_threads(play, jobs, devices.core_count()))
            chains = [each[0] for each in ends]
            _, layout, score, sizes = min(ends, key=lambda each: each[2])
            if score < self.best[0]:
                self.best = score, spots.only(layout[: self.count])
            if 0 < score.value < 1e30:
                self.reference = max(each[2].value for each in ends if each[2].value < 1e30)
            elif self.rules.share and np.isfinite(sizes).any():
                self.reference = float(np.quantile(sizes[np.isfinite(sizes)], 0.9))
            # A target that stays unserved weighs more and more, until it is worth a sensor. Once
            # the share that is asked for is served, the rest may be given up.
            if self.rules.share and score.value < 1e30:
                fines = np.maximum(0.8 * self.fines, LEAST_FINE * self.building.reachable)
            else:
                fines = np.where(np.isinf(sizes), np.minimum(1.2 * self.fines, 1e5), self.fines)
            self.fines = fines.astype(np.float32)
            self.clock.advance(1)
