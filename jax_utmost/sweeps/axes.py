"""The axes of a sweep. Each makes the values at given indices, and holds little."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydantic

from jax_utmost.common import checks
from jax_utmost.common.types import Tree
from jax_utmost.files.formats import arrays
from jax_utmost.files.settings.keys import Keys, refuse_unknown
from jax_utmost.files.settings.scenario import arc_of
from jax_utmost.sweeps.parameters import COVARIANCES, RAGGED, TEXTS, Parameter

MAX_SCENARIOS = 1_000_000_000


class Ragged(NamedTuple):
    """A value for each sensor, in rows of any length. A length of one stands for all sensors."""

    values: np.ndarray  # (rows, width)
    lengths: np.ndarray  # (rows,); zero where a row has enough for any count
    scalar: bool  # whether every row of the whole axis has length one

    def __getitem__(self, rows: np.ndarray) -> Ragged:  # type: ignore[override]
        return Ragged(self.values[rows], self.lengths[rows], self.scalar)

    @classmethod
    def of(cls, rows: list[Tree]) -> Ragged:
        lengths = np.array([max(np.size(row), 1) for row in rows])
        values = np.full((len(rows), lengths.max()), np.nan)
        for entries, row in zip(values, rows, strict=True):
            entries[: np.size(row)] = row
        return cls(values, lengths, bool(lengths.max() == 1))

    @classmethod
    def even(cls, values: np.ndarray) -> Ragged:
        values = values.reshape(len(values), -1)
        return cls(values, np.full(len(values), values.shape[1]), values.shape[1] == 1)


class Stack(NamedTuple):
    """Matrices, of which the output keeps only the index."""

    indices: np.ndarray
    matrices: Callable[[np.ndarray, int], np.ndarray]  # from indices and the number of sensors
    sensors: int = 0  # their number, if the stack fixes it

    def __getitem__(self, rows: np.ndarray) -> Stack:  # type: ignore[override]
        return self._replace(indices=self.indices[rows])


# By name, an array with an entry for each row, a `Ragged` or a `Stack`.
Columns = dict[str, Any]


class Axis(NamedTuple):
    size: int
    at: Callable[[np.ndarray], Columns]


class Grid:
    """Every combination of some axes, of which the first is the slowest. Those that are named in
    ``together`` share an index."""

    def __init__(self, axes: dict[str, Axis], together: Tree) -> None:
        if not isinstance(together, list):
            raise ValueError('together must list keys of the sweep, such as ["cov", "ranges"]')
        refuse_unknown("key in together", together, axes)
        if len({axes[name].size for name in together}) > 1:
            sizes = ", ".join(f"{name} has {axes[name].size:,}" for name in together)
            raise ValueError(f"what varies together must have the same number of values: {sizes}")
        joined = [name for name in axes if name in together]
        groups = [joined if name in joined else [name] for name in axes if name not in joined[1:]]
        self._groups = [[axes[name] for name in group] for group in groups]
        self._shape = [group[0].size for group in self._groups]
        self.size = math.prod(self._shape)
        if self.size > MAX_SCENARIOS:
            raise ValueError(
                f"the sweep has {self.size:,} scenarios, and the limit is {MAX_SCENARIOS:,}: "
                "use fewer values, or random draws together"
            )

    def at(self, scenarios: np.ndarray) -> Columns:
        columns: Columns = {}
        for group, index in zip(
            self._groups, np.unravel_index(scenarios, self._shape), strict=True
        ):
            for axis in group:
                columns |= axis.at(index)
        return columns

    def part_rows(self, most: int) -> int:
        """Small sweeps get several parts too, so that an interruption loses little."""
        return max(min(most, max(-(-self.size // 8), 256)), 1)


class RangeKeys(Keys):
    start: object = pydantic.Field(alias="from")
    to: object
    steps: int | None = pydantic.Field(None, ge=1)
    log: bool = False


class DrawKeys(Keys):
    uniform: list[object] = pydantic.Field(min_length=2, max_length=2)
    draws: int = pydantic.Field(ge=1)
    log: bool = False
    per_sensor: bool = True


class WishartKeys(Keys):
    draws: int = pydantic.Field(ge=1)
    excess: int = pydantic.Field(2, ge=0, le=10_000)


def drawn(
    seed: int, name: str, indices: np.ndarray, width: int, normal: bool = False
) -> np.ndarray:
    """Random rows ``(indices, width)``. Each depends only on the seed, the name and its index."""
    block = max(2**14 // width, 1)
    values = np.empty((len(indices), width))
    order = np.argsort(indices, kind="stable")
    numbers, firsts = np.unique(indices[order] // block, return_index=True)
    for number, rows in zip(numbers, np.split(order, firsts[1:]), strict=True):
        rng = np.random.default_rng([seed, zlib.crc32(name.encode()), width, int(number)])
        values[rows] = (rng.standard_normal if normal else rng.random)((block, width))[
            indices[rows] % block
        ]
    return values


def wishart_axis(value: object, seed: int) -> Axis:
    """The correlations of A A', where A is normal with ``excess`` more columns than rows."""
    keys = WishartKeys.of(value if isinstance(value, Mapping) else {"draws": value})

    def matrices(indices: np.ndarray, count: int) -> np.ndarray:
        rows = drawn(seed, "wishart", indices, count * (count + keys.excess), normal=True)
        rows = rows.reshape(len(indices), count, -1)
        rows /= np.linalg.norm(rows, axis=-1, keepdims=True)
        return np.asarray(rows @ rows.swapaxes(1, 2))

    return Axis(keys.draws, lambda indices: {"wishart": Stack(indices, matrices)})


def stack_axis(name: str, value: Tree, folder: Path, decimal: str | None) -> Axis:
    """Covariances, or rows of a quantity, from a file or inline."""
    square = name not in RAGGED
    path, key = arrays.locate(value, folder) if isinstance(value, str) else (None, None)
    whole = arrays.read_array(path, key, name, decimal) if path else checks.real_array(name, value)
    shape = whole.shape
    if not whole.size or (
        len(shape) != 3 or shape[1] != shape[2] if square else len(shape) not in (1, 2)
    ):
        wanted = "(scenarios, m, m)" if square else "(scenarios, m)"
        raise ValueError(f"a stack must have shape {wanted}, not {shape}")
    mapped = path is not None and path.suffix.lower() == ".npy"

    def rows(indices: np.ndarray, count: int = 0) -> np.ndarray:
        # Mapped anew each time, so that pages which were read once do not stay resident.
        try:
            source = arrays.read_array(path) if path and mapped else whole
        except ValueError as error:  # no fault of these rows, as the file was sound at the start
            raise OSError(f"an input can no longer be read: {error}") from None
        return np.asarray(source[indices], np.float64)

    if square:
        sensors = (shape[1] + (name == "pair_cov")) * (name in COVARIANCES)
        return Axis(shape[0], lambda indices: {name: Stack(indices, rows, sensors)})
    return Axis(shape[0], lambda indices: {name: Ragged.even(rows(indices))})


def listed_axis(name: str, values: list[Tree], convert: Callable[[object], Any]) -> Axis:
    if not values:
        raise ValueError("the list is empty")
    column: Tree
    if name in RAGGED:
        column = Ragged.of(
            [[convert(x) for x in row] if isinstance(row, list) else convert(row) for row in values]
        )
    else:
        column = np.array([convert(each) for each in values], object if name in TEXTS else None)
    return Axis(len(values), lambda indices: {name: column[indices]})


def arcs_axis(name: str, pairs: Tree) -> Axis:
    """A list of limits, each ``[low, high]``."""
    if not isinstance(pairs, list) or not pairs or not all(isinstance(x, list) for x in pairs):
        raise ValueError(
            'give a list of limits, such as [["5deg", "30deg"], ["5deg", "60deg"]], '
            f"or vary {name}_low or {name}_high"
        )
    arcs = [arc_of(name, pair) for pair in pairs]
    if any(end.ndim > 1 for arc in arcs for end in arc):
        raise ValueError("each end is one angle, or a list with one for each sensor")
    low, high = (Ragged.of(list(ends)) for ends in zip(*arcs, strict=True))
    return Axis(len(pairs), lambda at: {f"{name}_low": low[at], f"{name}_high": high[at]})


def numeric_axis(
    name: str,
    parameter: Parameter,
    tree: Mapping[str, Tree],
    convert: Callable[[object], Any],
    seed: int,
    width: int = 1,
) -> Axis:
    """A range, or seeded random draws. ``width`` is the most sensors in any scenario."""
    whole = parameter.kind == "count"
    keys = DrawKeys.of(tree) if {"uniform", "draws"} & set(tree) else RangeKeys.of(tree)
    low, high = map(convert, keys.uniform if isinstance(keys, DrawKeys) else (keys.start, keys.to))
    if not np.isfinite([low, high]).all() or (keys.log and min(low, high) <= 0):
        raise ValueError("both ends must be finite, and positive on a log scale")
    if isinstance(keys, RangeKeys) and keys.steps is None and not whole:
        raise ValueError("the key 'steps' is missing")
    size = keys.draws if isinstance(keys, DrawKeys) else keys.steps or abs(high - low) + 1
    each_sensor = isinstance(keys, DrawKeys) and parameter.kind == "sensors"
    each_sensor = each_sensor and tree.get("per_sensor", not parameter.limit)

    def at(indices: np.ndarray) -> Columns:
        if isinstance(keys, DrawKeys):
            shares = drawn(seed, name, indices, width if each_sensor else 1)
            ends = (low - 0.5, high + 0.5) if whole and low <= high else (low, high)
        else:
            shares, ends = (indices / max(size - 1, 1))[:, None], (low, high)
        values = (
            ends[0] * (ends[1] / ends[0]) ** shares
            if keys.log
            else ends[0] + (ends[1] - ends[0]) * shares
        )
        if isinstance(keys, RangeKeys):
            # So that steps of 0.1 give exactly 0.3, which a reader can filter on.
            distinct, inverse = np.unique(values, return_inverse=True)
            tidy = np.where(
                np.abs(distinct) < 1e-14 * max(map(abs, ends)) * (not keys.log), 0, distinct
            )
            values = np.array([float(f"{x:.13g}") for x in tidy])[inverse].reshape(-1, 1)
        if parameter.kind in ("sensors", "axes"):
            return {
                name: Ragged(values, np.full(len(values), int(not each_sensor)), not each_sensor)
            }
        return {name: np.rint(values[:, 0]).astype(np.int64) if whole else values[:, 0]}

    return Axis(size, at)
