"""The host's part in annealing one number of sensors: chains, temperatures and penalties."""

import math
import time
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial import KDTree

from jax_utmost.analysis.twins import ALIKE
from jax_utmost.common.threads import core_count, in_threads
from jax_utmost.engine import devices, lanes
from jax_utmost.engine.kernels import Kernel
from jax_utmost.models.sensing import Sensing
from jax_utmost.placement.discrete import anneal
from jax_utmost.placement.discrete.anneal import Moves, SpotTable
from jax_utmost.placement.discrete.costs import CAP, Rules, Settings
from jax_utmost.placement.discrete.visibility import VisibilityTable
from jax_utmost.placement.problem import Attempt, Candidates

NEIGHBOURS = 128
# Spots that one move scores, and of those the ones from anywhere.
OFFERS = {"cpu": (8, 2), "other": (64, 16)}
# The fewest chains, and the most for a mean and for a sharp cost, which has many more valleys.
CHAINS = 2, 4, 12
# The most pairs that a chain's moves score, and the moves in one call.
WORK, CHUNK = 4e9, 500
# The first and last temperature: for a mean a share of each sensor's part, else of the value.
TEMPERATURES, SHARP_TEMPERATURES = (0.03, 0.001), (0.015, 0.004)
# A sharp cost is raised to about this power over the temperature.
SOFT = 0.12
# Each finer stage's share of the moves, radius in steps of the grid, and temperature.
FINER = (0.12, 1.5, 0.002), (0.08, 0.5, 0.0005), (0.05, 0.15, 0.0001)
# For a share of the targets, the least cost of each sensor that one lacks. A miss costs one.
LEAST_PENALTY = 0.3
# With a spare, the most sensors near a tile whose loss is tried.
WATCHED = 24
# With this share of the targets unserved a third of the way in, not all will be served.
HOPELESS = 0.02
# Sensors nearer than this, in metres, are a clump.
CROWDED = 1.5


class Rank(NamedTuple):
    """Lower is better."""

    misplaced: int  # pairs that break the spacing, or share a spot
    missed: float  # the targets that are not served, or the share that is not usable
    value: float


class Cooling:
    """For the criterion, with every target served if that can be done."""

    # Each sensor's moves, and its spots in a finer stage.
    moves_each, finer_spots = 3000, 64

    def __init__(self, visibility: VisibilityTable, attempt: Attempt) -> None:
        problem = visibility.problem
        count = attempt.sensors
        self.device, self.clock = visibility.options.annealer, visibility.options.clock
        self.visibility = visibility
        self.attempt = attempt
        self.count = count
        self.rng = visibility.rng
        self.constraints, self.objective = problem.constraints, problem.objective
        sensing, strengths, self.scale = problem.sensing(count).as_independent(visibility.unit)
        self.rules = self._rules(sensing, problem.environment.min_in_view + self.objective.spare)
        # Room for a few counts shares one compilation. The places past the count hold the blank.
        self.room = 2 ** max(count - 1, 15).bit_length()
        if math.isfinite(self.clock.end):  # there is no time to compile for a smaller one
            self.room = visibility.room = max(self.room, visibility.room)
        self.strengths = np.pad(strengths, ((0, self.room - count), (0, 0))).astype(np.float32)
        self.offers = OFFERS.get(self.device.platform, OFFERS["other"])
        self.movable = np.arange(len(self.constraints.installed), count)
        self.watched = min(WATCHED, self.room)
        losses = 1 + self.watched / 2 * self.objective.spare
        cost = visibility.table.gains[0].size * (self.offers[0] + 3) * losses
        self.worst = self.rules.sharp and not self.rules.share
        movable = max(len(self.movable), 1)
        moves = min(self.moves_each * movable, max(WORK / cost / CHAINS[0], 100 * movable))
        self.moves = visibility.options.effort * attempt.effort * moves * bool(len(self.movable))
        most = CHAINS[1 + self.rules.sharp]
        self.chains = 2 * int(np.clip(WORK / cost / moves, CHAINS[0], most) / 2)
        self.seconds = attempt.patience * 0.8 * self.clock.left
        self.penalties = (1 if self.rules.share else CAP) * visibility.reachable
        self.best: tuple[Rank, Candidates] = Rank(2**31, 0, 0), visibility.spots.only(slice(0))
        self.reference, self.slope, self.done = 1.0, 0.0, 0.0
        self.temperatures = SHARP_TEMPERATURES if self.worst else TEMPERATURES

    def _rules(self, sensing: Sensing, least: int) -> Rules:
        objective = self.objective
        sharp = objective.worst or objective.coverage is not None
        share = (objective.coverage or 1) < 1
        return Rules(sensing, objective.criterion, least, sharp, share, bool(objective.spare))

    def _is_over(self) -> bool:
        """Whether the rest of the search is of no use: it will not serve every target."""
        hopeless = self.best[0].missed > HOPELESS * len(self.visibility.targets)
        return self.attempt.all_or_none and not self.rules.share and self.done > 0.35 and hopeless

    def _adapt(self, ranks: list[Rank], sizes: np.ndarray) -> None:
        """After a round, with the sizes of its best layout."""
        value = min(ranks).value
        if 0 < value < 1e30:
            self.reference = max(each.value for each in ranks if each.value < 1e30)
        elif self.rules.share and np.isfinite(sizes).any():
            self.reference = float(np.quantile(sizes[np.isfinite(sizes)], 0.9))
        # A target that stays unserved weighs more and more, until it is worth a sensor. Once the
        # share that is asked for is served, the rest may be given up.
        if self.rules.share and value < 1e30:
            self.penalties = np.maximum(
                0.8 * self.penalties, LEAST_PENALTY * self.visibility.reachable
            )
        else:
            raised = np.minimum(1.2 * self.penalties, 1e5)
            self.penalties = np.where(np.isinf(sizes), raised, self.penalties)

    def _usable_share(self) -> float | None:
        return None

    def _choices(self, spots: Candidates, sensor: int) -> np.ndarray:
        mount = self.constraints.tied.get(sensor)
        return np.flatnonzero(spots.mounts >= 0 if mount is None else spots.mounts == mount)

    def first(self, start: np.ndarray | None) -> np.ndarray:
        """Random spots, or those nearest to a layout of any size."""
        spots = self.visibility.spots
        layout = np.arange(self.count)
        seats = self.constraints.seats(*spots)
        for sensor in self.movable.tolist():
            choices = self._choices(spots, sensor)
            if start is not None and sensor < len(start):
                distances = np.linalg.norm(spots.points[choices] - start[sensor], axis=1)
            else:
                distances = self.rng.random(len(choices))
            taken = np.isin(seats[choices], seats[layout[:sensor]]) & (seats[choices] >= 0)
            layout[sensor] = choices[np.where(taken, np.inf, distances).argmin()]
        return layout

    def _neighbours(self, spots: Candidates, rows: int) -> np.ndarray:
        """The nearest spots to each. If any sensor is tied, only those on the same mount."""
        found = np.zeros((rows, NEIGHBOURS), np.int32)
        groups = spots.mounts if self.constraints.tied else np.minimum(spots.mounts, 0)
        for group in np.unique(groups):
            own = np.flatnonzero(groups == group)
            ranks = 1 + np.arange(1, NEIGHBOURS + 1) % len(own)
            found[own] = own[KDTree(spots.points[own]).query(spots.points[own], ranks)[1]]
        return found

    def _draw(self, spots: Candidates, temperature: float) -> Moves:
        (offers, far), rng = self.offers, self.rng
        sensors = rng.choice(self.movable, CHUNK).astype(np.int32)
        near = (rng.random((CHUNK, offers)) ** 2 * NEIGHBOURS).astype(np.int32)
        near[:, -far:] = -1
        anywhere = rng.choice(self._choices(spots, -1), near.shape).astype(np.int32)
        for sensor in self.constraints.tied:
            anywhere[sensors == sensor] = rng.choice(
                self._choices(spots, sensor), anywhere[sensors == sensor].shape
            )
        return Moves(
            sensors, near, anywhere, (temperature * rng.gumbel(size=near.shape)).astype(np.float32)
        )

    def _settings(self, table: SpotTable, layout: np.ndarray, squarings: int) -> Settings:
        visibility = self.visibility
        watched = None
        if self.rules.spare:
            loudness = np.zeros((len(table.weights), self.room))
            loudness[table.tiles[layout], np.arange(self.room)[:, None]] = table.gains[layout].sum(
                axis=-1
            )
            watched = np.argsort(-loudness, axis=1, kind="stable")[:, : self.watched].astype(
                np.int32
            )
        unit = visibility.unit
        corners = visibility.problem.region.corners(ALIKE * self.scale**0.5)
        prior = self.rules.sensing.prior
        sight = visibility.problem.environment.sight
        reach = None
        if isinstance(sight.max_range, tuple):
            # Single precision must not call a path heard that is not.
            reach = np.pad(sight.max_range, (0, self.room - self.count)) * (1 - 1e-6)
        settings = Settings(
            strengths=self.strengths,
            reference=np.array(self.reference),
            squarings=np.array(squarings, np.int32),
            penalties=self.penalties,
            spacing=np.array(self.constraints.min_spacing * (1 + 1e-5) / unit),
            watched=watched,
            slope=np.array(self.slope),
            deviation=np.array(self.scale**0.5 / unit),
            bounds=(corners - visibility.origin) / unit,
            crowding=np.array(CROWDED / unit),
            prior=None if prior is None else prior.T @ prior,
            reach=reach,
        )
        return lanes.cast(settings, np.float32)

    def _judge(self, spots: Candidates, sizes: np.ndarray, weights: np.ndarray) -> Rank:
        misplaced = 0
        fixed = len(self.constraints.installed)
        if spacing := self.constraints.min_spacing:
            pairs = KDTree(spots.points).query_pairs(spacing, output_type="ndarray")
            misplaced = int(np.sum(pairs.max(axis=1, initial=0) >= fixed))
        misplaced += self.constraints.shares_a_spot(*spots)
        return Rank(misplaced, *self._score(sizes[weights > 0].astype(float), weights[weights > 0]))

    def _score(self, sizes: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
        served = np.isfinite(sizes)
        if self.rules.share:
            value = self.objective.judged(np.minimum(sizes, 1e30), weights)
            return int(np.sum(~served)) * (value >= 1e30), value
        value = self.objective.judged(sizes[served], weights[served]) if served.any() else 0
        return int(np.sum(~served)), value

    def run(self, start: np.ndarray | None) -> None:
        """Over all the spots, and then over finer ones around the best layout."""
        visibility, count = self.visibility, self.count
        layouts = [self.first(start if chain == 0 else None) for chain in range(self.chains)]
        share = 1 - sum(each[0] for each in FINER)
        self.stage(visibility.spots, visibility.table, layouts, share, self.temperatures)
        for share, radius, first in FINER:
            if self.clock.over or self._is_over():
                break
            now = self.best[1]
            each = min(self.finer_spots, len(visibility.spots.points) // count // 2)
            spots = now.joined(
                visibility.surface.around(now, radius * visibility.step, each, self.rng)
            )
            spots = spots.only(slice(len(visibility.spots.points)))
            if len(spots.points) > count:
                table = visibility.table_of(spots, visibility.gains_of(spots), visibility.table)
                self.stage(spots, table, [np.arange(count)] * CHAINS[0], share, (first, first / 10))

    def stage(
        self,
        spots: Candidates,
        table: SpotTable,
        layouts: list[np.ndarray],
        share: float,
        temperatures: tuple[float, float],
    ) -> None:
        """Cool the chains over one set of spots, for a share of the moves or of the time."""
        device = self.device
        blank = len(table.spots) - 1
        began = time.monotonic()
        key = repr(self.rules), self.room, repr(jax.tree.map(np.shape, table)), self.offers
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
        before = self.done

        def built(layout: np.ndarray, settings: Settings) -> tuple[anneal.Chain, Rank, np.ndarray]:
            chain, sizes = build(on_device, settings, layout)
            return (
                chain,
                self._judge(
                    spots.only(layout[: self.count]), np.asarray(sizes), np.asarray(table.weights)
                ),
                np.asarray(sizes),
            )

        def play(
            job: tuple[np.ndarray, int, Moves | None],
        ) -> tuple[np.ndarray, np.ndarray, Rank, np.ndarray]:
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
            if index and self._is_over():
                break
            warmth = temperatures[0] * (temperatures[1] / temperatures[0]) ** min(progress, 1)
            squarings = int(np.clip(np.log2(SOFT / warmth), 2, 4 if self.rules.share else 6))
            # The worst target answers to one sensor, and the mean to all.
            temperature = warmth * (2**squarings if self.worst else 1 / self.count)
            jobs = [
                (each, squarings, self._draw(spots, temperature) if index else None)
                for each in chains
            ]
            ends = list(in_threads(play, jobs, core_count()))
            chains = [each[0] for each in ends]
            _, layout, score, sizes = min(ends, key=lambda each: each[2])
            if score < self.best[0]:
                self.best = score, spots.only(layout[: self.count])
            if index <= 1 and not before:  # these rounds compile, which is no progress
                began = time.monotonic()
            self._adapt([each[2] for each in ends], sizes)
            self.done = before + share * min(progress, 1)
            self.clock.report(self.count, self.done, self._usable_share())
