"""The whitened Jacobian of sensors at positions, in NumPy or JAX, for `evaluate` and `place`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jax_utmost.engine import lanes
from jax_utmost.models import Model, checks
from jax_utmost.models.base import check_size

AXES = "xyz"


class Term(NamedTuple):
    """How one model's readings enter."""

    model: Model
    fades: bool  # the derivative falls as 1 / range
    offset: bool  # the readings share an unknown offset


class Sensing(NamedTuple):
    terms: tuple[Term, ...]
    roots: tuple[Any, ...]  # each model's whitener (k, m), or its diagonal (m,)
    free: tuple[int, ...]  # the axes to estimate
    growth: float = 0.0  # noise grows as (range / reference_range) ** growth
    reference_range: float = 1.0

    @property
    def structure(self) -> tuple[Any, ...]:
        """All that a compiled kernel depends on, besides the values of ``roots``."""
        kinds = tuple((term.model.rows.__qualname__, *term[1:]) for term in self.terms)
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
        """For `readings`, with lengths in ``unit``: without any correlations, and each sensor's
        strength ``(m, terms)``, scaled to about one. Sizes times the last result are in m²."""
        trust = (unit / self.reference_range) ** -self.growth
        columns = []
        for term, root in zip(self.terms, self.roots, strict=True):
            own = (
                root
                if root.ndim == 1
                else 1 / (np.linalg.norm(np.linalg.pinv(root), axis=1) + 1e-300)
            )
            columns.append(np.where(own < 1e299, abs(own), 0) * trust / (unit if term.fades else 1))
        strengths = np.stack(columns, axis=1)
        typical = float(np.mean(strengths**2) * len(columns))
        terms = tuple(term._replace(offset=bool(term.model.spent)) for term in self.terms)
        return Sensing(terms, (), self.free, self.growth), strengths / typical**0.5, 1 / typical

    def readings(self, offsets: Any, gain: Any, strengths: Any) -> list[list[Any]]:
        """Each reading's whitened derivative in the `unknowns`, for independent sensors at
        ``offsets`` ``(n, ...)``. None stands for zero."""
        inverse = lanes.namespace(offsets).sqrt(1 / (lanes.dot(offsets, offsets) + 1e-12))
        gain = gain * inverse**self.growth if self.growth else gain
        found, place = [], 0
        for index, term in enumerate(self.terms):
            own = gain * strengths[index]
            offset = [
                own if term.offset and place == k else None
                for k in range(self.unknowns - len(self.free))
            ]
            slope, place = own * inverse if term.fades else own, place + term.offset
            for rows in term.model.rows(offsets * inverse[None]):
                found.append([*(rows[j] * slope for j in self.free), *offset])
        return found

    def jacobian(
        self,
        offsets: Any,
        total: Callable[[Any], Any] = lanes.total,
        nearest: Any = 0.0,
        heard: Any = None,
    ) -> Any:
        """``(free axes, readings, t)``, from sensors less targets ``(n, m, t)``.

        ``total`` sums over the first axis. Ranges below ``nearest`` earn no more information.
        ``heard`` ``(m, t)`` divides each path's deviation.
        """
        xp, ranges = lanes.namespace(offsets), lanes.length(offsets)
        ranges = ranges if heard is None else xp.where(heard > 0, ranges, 1)
        directions = offsets * (1 / ranges)[None]
        ranges = xp.maximum(ranges, nearest)
        trust = (ranges / self.reference_range) ** -self.growth if self.growth else 1.0
        trust, blocks = trust if heard is None else trust * heard, []
        for term, root in zip(self.terms, self.roots, strict=True):
            gain = trust / ranges if term.fades else trust
            for rows in term.model.rows(directions):
                columns = [_whiten(root, rows[j] * gain) for j in self.free]
                if term.offset:
                    # A `geometry` has each fading reading times its range, and so its offset too.
                    ones = ranges if term.model.fades and not term.fades else xp.ones_like(ranges)
                    ones = _whiten(root, trust * ones)
                    square = total(ones * ones) + 1e-300
                    columns = [c - ones * (total(ones * c) / square)[None] for c in columns]
                blocks.append(columns)
        return xp.stack([xp.concatenate(parts) for parts in zip(*blocks, strict=True)])


def _whiten(root: Any, readings: Any) -> Any:
    if root.ndim == 3:  # one for each target; if it has one row, that is its diagonal
        return root[0] * readings if len(root) == 1 else lanes.dot(root, readings[None], 1)
    return root[:, None] * readings if root.ndim == 1 else root @ readings


def compact(root: np.ndarray) -> np.ndarray:
    """A diagonal matrix as its diagonal."""
    diagonal = np.diagonal(root)
    plain = root.shape[0] == root.shape[1] and np.count_nonzero(root) == np.count_nonzero(diagonal)
    return diagonal.copy() if plain else root


def list_models(model: Any) -> list[Model]:
    """One model, or a list of them for a hybrid."""
    models = list(model) if isinstance(model, list | tuple) else [model]
    if not models or not all(isinstance(each, Model) for each in models):
        raise ValueError("model must be a TOA, TDOA, RSS, AOA or General, or a list of them")
    return models


def check_models(model: Any) -> list[Model]:
    """`list_models`, each with a single scenario."""
    models = list_models(model)
    for each in models:
        if each.shape:
            raise ValueError(
                f"the model has scenario axes of shape {each.shape}, which only solve takes: "
                "give one cov or sigma"
            )
    return models


def free_axes(known: Any, dim: int) -> tuple[int, ...]:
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


def check_sensing(
    model: Any,
    count: int,
    dim: int,
    known: Any = None,
    growth: Any = 0.0,
    reference_range: Any = 1.0,
    muffled: bool = False,
) -> Sensing:
    check_size(count)
    growth = checks.positive_number("growth", growth, or_zero=True)
    terms, roots = [], []
    for each in check_models(model):
        each.check_count(count)
        root, offset, per_sensor = each.sensor_root(count)
        if (growth or muffled) and not per_sensor:
            raise ValueError(
                f"noise can grow {'with range' if growth else 'in an obstacle'} only if it is "
                "given for each sensor, as cov or sigma"
            )
        terms.append(Term(each, each.fades, offset))
        roots.append(compact(root))
    reference_range = checks.positive_number("reference_range", reference_range)
    return Sensing(tuple(terms), tuple(roots), free_axes(known, dim), growth, reference_range)


def check_points(name: str, points: Any, dim: int | None = None) -> np.ndarray:
    """Positions ``(..., n)`` with at least one leading axis."""
    array = checks.finite_array(name, points)
    if not array.size or array.ndim == 0 or array.shape[-1] not in (2, 3):
        raise ValueError(
            f"{name} must be points of 2 or 3 coordinates, but has shape {array.shape}"
        )
    if dim is not None and array.shape[-1] != dim:
        raise ValueError(
            f"mixed dimensions: {name} is {array.shape[-1]}-D and the rest is {dim}-D. "
            "Give every point the same number of coordinates"
        )
    if np.abs(array).max() > checks.LARGEST:
        raise ValueError(f"{name} has a coordinate beyond {checks.LARGEST:g}: check its units")
    return np.atleast_2d(array)
