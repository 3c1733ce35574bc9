"""The whitened Jacobian of sensors at positions, in NumPy or JAX, for `evaluate` and `place`."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jax_utmost.common.checks import AXES, is_traced
from jax_utmost.common.types import Array, Known, SameArray, Tree
from jax_utmost.engine import lanes, programs, xla
from jax_utmost.models import AOA, Model, hybrid, offsets


class Term(NamedTuple):
    """How one model's readings enter."""

    model: Model
    offset: int | None  # the number of its unknown offset, which other terms may have too
    rate: float  # of that offset, against the first term that has it


def terms_of(models: Sequence[Model]) -> tuple[Term, ...]:
    numbers = hybrid.offset_numbers(models)
    given = [1.0 if not x.offset or x.offset.rate is None else x.offset.rate for x in models]
    rates: Tree = [rate if is_traced(rate) else float(rate) for rate in given]
    return tuple(
        Term(model, number, 1.0 if number is None else rate / rates[numbers.index(number)])
        for model, number, rate in zip(models, numbers, rates, strict=True)
    )


class Derivatives(NamedTuple):
    """Of one model's readings, each over its deviation."""

    channels: list[list[Array]]  # for each channel, in each free axis
    offset: Array  # in the model's offset, if it has one


class WhitenedSlopes(NamedTuple):
    """The same after any correlation is taken out, with a model's channels one below another."""

    columns: list[list[Array]]  # for each free axis, each model's (k, t)
    effects: list[Array]  # of each model's offset, (k, t)


class Sensing(NamedTuple):
    terms: tuple[Term, ...]
    roots: tuple[Array, ...]  # each model's whitener (k, m), or its diagonal (m,)
    free: tuple[int, ...]  # the axes to estimate
    growth: float = 0.0  # noise grows as (range / reference_range) ** growth
    reference_range: float = 1.0
    prior: Array | None = None  # as whitened readings, (k, free axes)
    in_metres: bool = False  # whether each reading is scaled to be worth a metre, as for a DOP

    @property
    def models(self) -> list[Model]:
        return [term.model for term in self.terms]

    @property
    def offset_numbers(self) -> list[int | None]:
        return [term.offset for term in self.terms]

    @property
    def structure(self) -> Hashable:
        """All that a compiled kernel depends on, besides the values of the roots and the prior."""
        kinds = tuple(
            (rows_key(term.model), term.model.decays_with_range, term.offset, term.rate)
            for term in self.terms
        )
        shapes = tuple(root.shape for root in self.roots)
        noise = self.growth, self.reference_range, self.prior is None, self.in_metres
        return kinds, shapes, self.free, noise

    @property
    def unknowns(self) -> int:
        """The free axes, and then the offsets."""
        return len(self.free) + len(set(self.offset_numbers) - {None})

    @property
    def independent(self) -> bool:
        return all(root.ndim == 1 for root in self.roots)

    @property
    def has_clock(self) -> bool:
        return any(each.offset and each.offset.is_time for each in self.models)

    def fewest(self, dim: int) -> int:
        """The fewest sensors that can locate a target."""
        unknowns = len(self.free) if self.prior is None else 0
        return hybrid.fewest_sensors(self.models, dim, unknowns) if unknowns else 0

    def takers(self, only_ranges: bool = False) -> np.ndarray:
        """``(m,)``, true for the sensors that take any reading."""
        count = self.roots[0].shape[-1]
        mixes = [each.mix(count) for each in self.models if each.by_range or not only_ranges]
        return np.asarray(sum((x if x.ndim == 1 else 1 for x in mixes), np.zeros(count)) > 0)

    def geometry(self) -> Sensing:
        """The same with equal, independent noise at any range, and no prior."""
        roots = []
        for model in self.models:
            mix = model.mix(self.roots[0].shape[-1])
            lengths = np.linalg.norm(mix, axis=1, keepdims=True) + 1e-300 if mix.ndim == 2 else 1
            roots.append(mix / lengths)
        return Sensing(self.terms, tuple(roots), self.free, in_metres=True)

    def as_independent(self, unit: float) -> tuple[Sensing, np.ndarray, float]:
        """For `information`, with lengths in ``unit``: without any correlations, and each sensor's
        strength ``(m, terms)``, scaled to about one. Sizes times the last result are in m²."""
        trust = (unit / self.reference_range) ** -self.growth
        columns = []
        for model, root in zip(self.models, self.roots, strict=True):
            own = np.abs(root)
            if root.ndim == 2:
                own = 1 / (np.linalg.norm(np.linalg.pinv(root), axis=1) + 1e-300)
            nearness = 1 / unit if model.decays_with_range else 1
            columns.append(np.where(own < 1e299, own, 0) * trust * nearness)
        strengths = np.stack(columns, axis=1)
        typical = float(np.mean(strengths**2) * len(columns))
        prior = None if self.prior is None else self.prior / typical**0.5
        scaled = Sensing(self.terms, (), self.free, self.growth, prior=prior)
        return scaled, strengths / typical**0.5, 1 / typical

    def derivatives(
        self,
        directions: Array,
        nearness: Array,
        gain: Array | float,
        strengths: Array | None = None,
    ) -> Iterator[Derivatives]:
        """What a sensor tells of a target by each model, before any correlation.

        ``nearness`` is one over the range, and ``gain`` divides the deviation.
        """
        if self.growth:
            gain = gain * (nearness * self.reference_range) ** self.growth
        for index, (model, _, rate) in enumerate(self.terms):
            weight = gain if strengths is None else gain * strengths[index]
            channels = model.rows(directions)
            slope = weight
            if model.decays_with_range and self.in_metres:
                weight = weight / nearness
            elif model.decays_with_range:
                slope = weight * nearness
            if self.in_metres and not model.by_range:
                channels = [rows / np.maximum(lanes.length(rows), 1) for rows in channels]
            in_axes = [[rows[axis] * slope for axis in self.free] for rows in channels]
            yield Derivatives(
                in_axes, weight * rate * lanes.namespace(nearness).ones_like(nearness)
            )

    def rows(self, paths: np.ndarray, gains: np.ndarray) -> list[np.ndarray]:
        """For ``paths`` ``(n, m, t)``: each model's `derivatives` in all the `unknowns`, as
        ``(t, m, channels, unknowns)``, before its noise."""
        nearness, k, rows = 1 / (lanes.length(paths) + 1e-9), len(self.free), []
        found = self.derivatives(paths * nearness, nearness, gains)
        for term, own in zip(self.terms, found, strict=True):
            row = np.zeros((self.unknowns, len(own.channels), *gains.shape))
            row[:k] = np.swapaxes(own.channels, 0, 1)
            if term.offset is not None:
                row[k + term.offset] = own.offset
            rows.append(row.T)
        return rows

    def information(
        self, paths: SameArray, gain: SameArray, strengths: SameArray, with_mirror: bool = False
    ) -> list[SameArray]:
        """The `triangle` of the information that independent sensors at ``paths`` ``(n, ...)``
        each give of the `unknowns`. ``with_mirror`` adds one more, last: a change in the square of
        every range by the same amount, as a mirror image has."""
        nearness = lanes.namespace(paths).sqrt(1 / (lanes.dot(paths, paths) + 1e-12))
        found = self.derivatives(paths * nearness[None], nearness, gain, strengths)
        entries: dict[tuple[int, int], Tree] = {}
        for term, own in zip(self.terms, found, strict=True):
            for channel in own.channels:
                row = list(enumerate(channel))
                if term.offset is not None:
                    row.append((len(self.free) + term.offset, own.offset))
                if with_mirror:
                    power = 1 + term.model.decays_with_range
                    row.append((self.unknowns, own.offset / term.rate * nearness**power))
                for (i, a), (j, b) in itertools.combinations_with_replacement(row, 2):
                    entries[i, j] = entries[i, j] + a * b if (i, j) in entries else a * b
        return [entries.get(pair, 0 * gain) for pair in triangle(self.unknowns + with_mirror)]

    def whitened(
        self, paths: Array, heard: Array | None = None, nearest: Array | float = 0.0
    ) -> WhitenedSlopes:
        """From the ``paths`` ``(n, m, t)`` that lead from the targets to the sensors.

        ``heard`` ``(m, t)`` divides each path's deviation. Ranges below ``nearest`` earn no more
        information.
        """
        xp = lanes.namespace(paths)
        ranges = lanes.length(paths)
        if heard is not None:
            ranges = xp.where(heard > 0, ranges, 1)
        directions = paths * (1 / ranges)[None]
        nearness = 1 / xp.maximum(ranges, nearest)
        found = self.derivatives(directions, nearness, 1.0 if heard is None else heard)
        columns: list[list[Array]] = [[] for _ in self.free]
        effects = []
        for term, root, own in zip(self.terms, self.roots, found, strict=True):
            for column, channels in zip(columns, zip(*own.channels, strict=True), strict=True):
                column.append(_stacked([_whiten(root, each) for each in channels]))
            effects.append(own.offset if term.offset is None else _whiten(root, own.offset))
        return WhitenedSlopes(columns, effects)

    def jacobian(self, whitened: WhitenedSlopes) -> Array:
        """``(free axes, readings, t)``, with the offsets eliminated and the prior added."""
        xp = lanes.namespace(*whitened.effects)
        columns = []
        for axis, own in enumerate(whitened.columns):
            parts = offsets.eliminated(self.offset_numbers, whitened.effects, own)
            if self.prior is not None:
                shape = len(self.prior), parts[0].shape[-1]
                parts.append(xp.broadcast_to(self.prior[:, axis, None], shape))
            columns.append(_stacked(parts))
        return xp.stack(columns)

    def clock_variance(self, whitened: WhitenedSlopes, bound: np.ndarray) -> np.ndarray:
        """The variances of the unknown times, summed and in m², ``(t,)``. ``bound`` is that of the
        free axes, ``(t, k, k)``, whose error carries over into the times."""
        variance = np.zeros(len(bound))
        for members in offsets.sharing(self.offset_numbers):
            offset = self.models[members[0]].offset
            if offset and offset.is_time:
                effects = [whitened.effects[index][:, None] for index in members]
                parts = [np.stack([own[index] for own in whitened.columns], 1) for index in members]
                slopes, information = offsets.least_squares(effects, parts)
                variance += 1 / information[0] + np.einsum("it,tij,jt->t", slopes, bound, slopes)
        return np.where(variance >= 0, variance, np.inf)

    def deviation(self, paths: np.ndarray, heard: np.ndarray) -> np.ndarray:
        """What one typical reading is worth in metres at each target ``(t,)``."""
        columns = self._replace(free=tuple(range(len(paths)))).whitened(paths, heard).columns
        squares = sum(lanes.dot(part, part) for column in columns for part in column)
        return np.asarray(np.sqrt(np.count_nonzero(heard, axis=0) / squares))

    def residuals(self, paths: np.ndarray, moves: np.ndarray, heard: np.ndarray) -> np.ndarray:
        """The whitened change ``(readings, t)`` in the readings if the targets make ``moves``
        ``(n, t)``, less what the offsets explain. ``paths`` are as for `whitened`."""
        gain = heard * (self.reference_range / lanes.length(paths)) ** self.growth
        changes, effects = [], []
        for (model, _, rate), root in zip(self.terms, self.roots, strict=True):
            channels = model.misfit(model.measure(paths), paths - moves[:, None])
            changes.append(_stacked([_whiten(root, each * gain) for each in channels]))
            effects.append(_whiten(root, gain * rate))
        parts = offsets.eliminated(self.offset_numbers, effects, changes)
        if self.prior is not None:
            parts.append(self.prior @ moves[list(self.free)])
        return np.concatenate(parts)

    def slopes_of_residuals(
        self, paths: np.ndarray, moves: np.ndarray, heard: np.ndarray
    ) -> np.ndarray:
        """Their derivatives ``(free axes, readings, t)`` in the moves."""
        # The noise stays that of the targets, and the readings fall as the paths do.
        gain = heard * (self.reference_range / lanes.length(paths)) ** self.growth
        steady = self._replace(growth=0.0, prior=None if self.prior is None else -self.prior)
        return -np.asarray(steady.jacobian(steady.whitened(paths - moves[:, None], gain)))

    def of_targets(self, chosen: np.ndarray) -> Sensing:
        """For some of the targets, where each has its own whitener."""
        return self._replace(roots=tuple(x[..., chosen] if x.ndim == 3 else x for x in self.roots))


def _stacked(parts: list[Array]) -> Array:
    return lanes.namespace(*parts).concatenate(parts) if parts[1:] else parts[0]


def has_own_rows(model: Model) -> bool:
    """Whether this is a subclass whose readings are neither ranges nor bearings."""
    return model.rows is not (Model if model.by_range else AOA).rows


def rows_key(model: Model) -> str | bool:
    """What a model's `rows` compute."""
    if not has_own_rows(model):
        return model.by_range
    if model.built_in:
        return model.identity

    def rows(directions: Array) -> list[Array]:
        return model.rows(directions)

    with xla.plain_settings():
        for dim in (3, 2):
            with contextlib.suppress(TypeError, ValueError, IndexError):
                return programs.fingerprint(jax.make_jaxpr(rows)(np.ones((dim, 1, 1))))
    return model.identity


def triangle(size: int) -> list[tuple[int, int]]:
    """The entries on and above a diagonal, row by row."""
    return list(itertools.combinations_with_replacement(range(size), 2))


def _whiten(root: Array, readings: Array) -> Array:
    if root.ndim == 3:  # one for each target; if it has one row, that is its diagonal
        return root[0] * readings if len(root) == 1 else lanes.dot(root, readings[None], 1)
    return root[:, None] * readings if root.ndim == 1 else root @ readings


def compact(root: np.ndarray) -> np.ndarray:
    """A diagonal matrix as its diagonal."""
    diagonal = np.diagonal(root)
    plain = root.shape[0] == root.shape[1] and np.count_nonzero(root) == np.count_nonzero(diagonal)
    return diagonal.copy() if plain else root


def free_axes(known: Known, dim: int) -> tuple[int, ...]:
    """The axes that are left to estimate, when those named by letter or index are known."""
    names = [] if known is None else known if isinstance(known, Sequence | np.ndarray) else [known]
    held = set()
    for name in names:
        index = AXES.find(name.lower()) if isinstance(name, str) and len(name) == 1 else name
        if (
            not isinstance(index, int | np.integer)
            or isinstance(index, bool)
            or not 0 <= index < dim
        ):
            raise ValueError(f"known must name axes out of {', '.join(AXES[:dim])}, not {known!r}")
        held.add(int(index))
    if len(held) == dim:
        raise ValueError("every axis is known, so nothing is left to estimate")
    return tuple(axis for axis in range(dim) if axis not in held)
