"""The whitened Jacobian of sensors at positions, in NumPy or JAX, for `evaluate` and `place`."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jax_utmost.common.checks import AXES, TracedError, is_traced
from jax_utmost.common.types import Array, Known
from jax_utmost.engine import lanes, programs, xla
from jax_utmost.models import AOA, Model


class Term(NamedTuple):
    """How one model's readings enter."""

    model: Model
    decays_with_range: bool  # the derivative falls as 1 / range
    offset: bool  # the readings share an unknown offset


class Sensing(NamedTuple):
    terms: tuple[Term, ...]
    roots: tuple[Array, ...]  # each model's whitener (k, m), or its diagonal (m,)
    free: tuple[int, ...]  # the axes to estimate
    growth: float = 0.0  # noise grows as (range / reference_range) ** growth
    reference_range: float = 1.0

    @property
    def structure(self) -> tuple[Any, ...]:
        """All that a compiled kernel depends on, besides the values of ``roots``."""
        kinds = tuple((rows_key(term.model), *term[1:]) for term in self.terms)
        return kinds, tuple(root.shape for root in self.roots), *self[2:]

    def geometry(self) -> Sensing:
        """The same with equal, independent noise at any range."""
        roots = []
        for term in self.terms:
            mix = term.model.mix(self.roots[0].shape[-1])
            roots.append(
                mix / (np.linalg.norm(mix, axis=1, keepdims=True) + 1e-300)
                if mix.ndim == 2
                else mix
            )
        terms = tuple(Term(term.model, False, bool(term.model.spent)) for term in self.terms)
        return Sensing(terms, tuple(roots), self.free)

    @property
    def unknowns(self) -> int:
        """The free axes, and then an offset for each model that has one."""
        return len(self.free) + sum(term.offset for term in self.terms)

    @property
    def independent(self) -> bool:
        return all(root.ndim == 1 for root in self.roots)

    def as_independent(self, unit: float) -> tuple[Sensing, np.ndarray, float]:
        """For `information`, with lengths in ``unit``: without any correlations, and each sensor's
        strength ``(m, terms)``, scaled to about one. Sizes times the last result are in m²."""
        trust = (unit / self.reference_range) ** -self.growth
        columns = []
        for term, root in zip(self.terms, self.roots, strict=True):
            own = (
                root
                if root.ndim == 1
                else 1 / (np.linalg.norm(np.linalg.pinv(root), axis=1) + 1e-300)
            )
            columns.append(
                np.where(own < 1e299, abs(own), 0) * trust / (unit if term.decays_with_range else 1)
            )
        strengths = np.stack(columns, axis=1)
        typical = float(np.mean(strengths**2) * len(columns))
        terms = tuple(term._replace(offset=bool(term.model.spent)) for term in self.terms)
        return Sensing(terms, (), self.free, self.growth), strengths / typical**0.5, 1 / typical

    def derivatives(
        self, directions: Array, nearness: Array, gain: Array, strengths: Array = None
    ) -> Iterator[tuple[list[Array], Array]]:
        """What a sensor tells of a target, before any correlation: for each model and channel, the
        reading's derivative in each free axis and in the model's offset, over its deviation.

        ``nearness`` is one over the range, and ``gain`` divides the deviation.
        """
        gain = gain * (nearness * self.reference_range) ** self.growth if self.growth else gain
        for index, term in enumerate(self.terms):
            level = gain if strengths is None else gain * strengths[index]
            slope = level * nearness if term.decays_with_range else level
            # A `geometry` has each decaying reading times its range, and so its offset too.
            if term.model.decays_with_range and not term.decays_with_range:
                level = level / nearness
            channels = term.model.rows(directions)
            yield [[rows[axis] * slope for axis in self.free] for rows in channels], level

    def information(
        self, offsets: Array, gain: Array, strengths: Array, bends: bool = False
    ) -> list[Array]:
        """The `triangle` of the information that independent sensors at ``offsets`` ``(n, ...)``
        each give of the `unknowns`. With ``bends`` there is one more, last: a change in the square
        of every range by the same amount, as a mirror image has."""
        nearness = lanes.namespace(offsets).sqrt(1 / (lanes.dot(offsets, offsets) + 1e-12))
        found = self.derivatives(offsets * nearness[None], nearness, gain, strengths)
        entries: dict[tuple[int, int], Array] = {}
        place = len(self.free)
        for term, (channels, level) in zip(self.terms, found, strict=True):
            for channel in channels:
                row = [*enumerate(channel), *[(place, level)] * term.offset]
                if bends:
                    row.append((self.unknowns, level * nearness ** (1 + term.decays_with_range)))
                for (i, a), (j, b) in itertools.combinations_with_replacement(row, 2):
                    entries[i, j] = entries[i, j] + a * b if (i, j) in entries else a * b
            place += term.offset
        return [entries.get(pair, 0 * gain) for pair in triangle(self.unknowns + bends)]

    def jacobian(
        self,
        offsets: Array,
        total: Callable[[Array], Array] = lanes.total,
        nearest: Array = 0.0,
        heard: Array = None,
    ) -> Array:
        """``(free axes, readings, t)``, from sensors less targets ``(n, m, t)``.

        ``total`` sums over the first axis. Ranges below ``nearest`` earn no more information.
        ``heard`` ``(m, t)`` divides each path's deviation.
        """
        xp, ranges, blocks = lanes.namespace(offsets), lanes.length(offsets), []
        ranges = ranges if heard is None else xp.where(heard > 0, ranges, 1)
        directions, gain = offsets * (1 / ranges)[None], 1.0 if heard is None else heard
        found = self.derivatives(directions, 1 / xp.maximum(ranges, nearest), gain)
        for term, root, (channels, level) in zip(self.terms, self.roots, found, strict=True):
            for channel in channels:
                columns = [_whiten(root, each) for each in channel]
                if term.offset:
                    ones = _whiten(root, level * xp.ones_like(ranges))
                    square = total(ones * ones) + 1e-300
                    columns = [c - ones * (total(ones * c) / square)[None] for c in columns]
                blocks.append(columns)
        return xp.stack([xp.concatenate(parts) for parts in zip(*blocks, strict=True)])

    def deviation(self, offsets: np.ndarray, heard: np.ndarray) -> np.ndarray:
        """What one typical reading is worth in metres at each target ``(t,)``."""
        every = self._replace(
            free=tuple(range(len(offsets))),
            terms=tuple(x._replace(offset=False) for x in self.terms),
        )
        squares = np.square(every.jacobian(offsets, heard=heard)).sum(axis=(0, 1))
        return np.asarray(np.sqrt(np.count_nonzero(heard, axis=0) / squares))

    def mismatch(self, offsets: np.ndarray, moved: np.ndarray, heard: np.ndarray) -> np.ndarray:
        """The norm ``(t,)`` of the whitened change in the readings between two ``offsets``."""
        squares = np.zeros(offsets.shape[-1])
        gain = heard * (self.reference_range / lanes.length(offsets)) ** self.growth
        for term, root in zip(self.terms, self.roots, strict=True):
            ones = _whiten(root, gain)
            for change in term.model.misfit(term.model.measure(offsets), moved):
                white = _whiten(root, change * gain)
                if term.offset:
                    white = white - ones * lanes.dot(ones, white) / (lanes.dot(ones, ones) + 1e-300)
                squares += lanes.dot(white, white)
        return np.asarray(np.sqrt(squares))


def has_own_rows(model: Model) -> bool:
    """Whether this is a subclass whose readings are neither ranges nor bearings."""
    return model.rows is not (Model if model.by_range else AOA).rows


def rows_key(model: Model) -> str | bool:
    """What a model's `rows` compute."""
    if not has_own_rows(model):
        return model.by_range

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


def list_models(model: Model | Sequence[Model]) -> list[Model]:
    """One model, or a list of them for a hybrid."""
    models: list[Any] = list(model) if isinstance(model, list | tuple) else [model]
    if not models or not all(isinstance(each, Model) for each in models):
        raise ValueError(
            "model must be a TOA, TDOA, RSS, AOA or General, or a list of them. A Custom is for "
            "optimize, crlb and simulate"
        )
    return models


def check_models(model: Model | Sequence[Model], traced: bool = False) -> list[Model]:
    """`list_models`, each with a single scenario, and with known numbers unless ``traced``."""
    models = list_models(model)
    for each in models:
        if not traced and any(map(is_traced, each.arrays.values())):
            raise TracedError("the model's noise")
        if each.shape:
            raise ValueError(
                f"the model has scenario axes of shape {each.shape}, which only solve takes: "
                "give one cov or sigma"
            )
    return models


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
