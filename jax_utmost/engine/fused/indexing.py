"""Reading and writing at indices that may be computed.

An input of the kernel stays in memory, and each lane reads its own part. Any other array has no
address, so a computed index into it tries every place in turn.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jax_utmost.common.types import Array
from jax_utmost.engine.fused import arithmetic
from jax_utmost.engine.fused.arrays import Parameters, mapped
from jax_utmost.engine.fused.graph import (
    MOST_NODES,
    TOO_LARGE,
    Graph,
    Place,
    Untranslatable,
    each,
    kind_of,
)

# How a scatter joins the old entry and the new one.
SCATTERS = {
    "scatter": None,
    "scatter-add": "add",
    "scatter-sub": "sub",
    "scatter-mul": "mul",
    "scatter-min": "min",
    "scatter-max": "max",
}


class Input(NamedTuple):
    """An array from outside the kernel, which may be seen in another shape."""

    number: int
    array: Array
    shape: tuple[int, ...]


Value = np.ndarray | Input


def check_size(shape: Sequence[int]) -> None:
    if math.prod(shape) > MOST_NODES // 4:
        raise Untranslatable(TOO_LARGE)


def entries(graph: Graph, value: Value) -> np.ndarray:
    if not isinstance(value, Input):
        return value
    check_size(value.shape)
    return _read(graph, value, np.arange(math.prod(value.shape)).reshape(value.shape))


def _read(graph: Graph, source: Input, places: np.ndarray) -> np.ndarray:
    if not isinstance(source.array, jax.core.Tracer):
        return graph.constants(np.asarray(np.asarray(source.array).ravel()[places]))
    kind = kind_of(source.array.dtype)
    return each(lambda at: graph.add("read", kind, (), Place(source.number, at)), places)


class Windows(NamedTuple):
    """Parts of a flattened array. Each entry lies ``within`` so many of its window's ``start``."""

    start: np.ndarray  # nodes
    within: np.ndarray
    inside: np.ndarray  # nodes: whether the window fitted before it was moved to fit
    choices: list[range]  # every start is a sum of one from each

    @classmethod
    def of(
        cls,
        graph: Graph,
        shape: Sequence[int],
        sizes: Sequence[int],
        starts: dict[int, np.ndarray],
        offsets: dict[int, np.ndarray],
    ) -> Windows:
        """``starts`` has nodes and ``offsets`` numbers, by axis. All broadcast together."""
        if math.prod(shape) >= 2**31:
            raise Untranslatable("reads too large an array")
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        start = np.array(graph.constant(0, "s32"))
        inside = np.array(graph.constant(True, "bool"))
        choices = []
        for axis, index in starts.items():
            last = shape[axis] - sizes[axis]
            ends = [graph.constant(end, graph.kind(index.flat[0])) for end in (0, last)]
            fitted = mapped(graph, "clamp", ends[0], index, ends[1])
            inside = mapped(graph, "and", inside, mapped(graph, "eq", fitted, index))
            if last:
                narrow = each(functools.partial(arithmetic.cast, graph, "s32"), fitted)
                step = mapped(graph, "mul", narrow, graph.constant(strides[axis], "s32"))
                start = mapped(graph, "add", start, step)
                choices.append(range(0, (last + 1) * strides[axis], strides[axis]))
        within = sum((strides[axis] * own for axis, own in offsets.items()), np.array(0))
        return cls(start, within, inside, choices)

    def starts(self, graph: Graph, start: int) -> list[tuple[int, int]]:
        """Each value that a start can have, and the node that says whether it has."""
        if start < 0:
            return [(int(graph.values[start]), graph.constant(True, "bool"))]
        check_size(list(map(len, self.choices)))
        possible = map(sum, itertools.product(*self.choices))
        return [(at, graph.apply("eq", start, graph.constant(at, "s32"))) for at in possible]

    def read(self, graph: Graph, source: Value) -> np.ndarray:
        if (known := graph.known(self.start)) is not None:
            places = np.asarray(known + self.within)
            return (
                _read(graph, source, places) if isinstance(source, Input) else source.flat[places]
            )
        if isinstance(source, Input):
            kind = kind_of(source.array.dtype)
            rows = each(lambda start: graph.add("row", kind, (start,), source.number), self.start)
            return each(lambda row, at: graph.add("entry", kind, (row,), at), rows, self.within)
        flat = source.ravel().tolist()
        starts = functools.cache(functools.partial(self.starts, graph))

        def tried(start: int, within: int) -> int:
            (first, _), *others = starts(start)
            found = flat[first + within]
            for at, here in others:
                found = graph.apply("select", here, flat[at + within], found)
            return int(found)

        return each(tried, self.start, self.within)

    def written(
        self, graph: Graph, target: np.ndarray, new: np.ndarray, join: str | None, drops: bool
    ) -> np.ndarray:
        flat = target.ravel().tolist()
        starts = functools.cache(functools.partial(self.starts, graph))
        inside = self.inside if drops else np.array(graph.constant(True, "bool"))
        every = np.broadcast_arrays(self.start, self.within, inside, new)
        for start, within, fits, value in zip(*(x.ravel().tolist() for x in every), strict=True):
            for at, here in starts(start):
                old = flat[at + within]
                joined = arithmetic.RULES[join](graph, old, value) if join else value
                flat[at + within] = graph.apply(
                    "select", graph.apply("and", here, fits), joined, old
                )
        return np.array(flat, int).reshape(target.shape)


def _along(axis: int, shape: Sequence[int]) -> np.ndarray:
    return np.arange(shape[axis]).reshape(-1, *[1] * (len(shape) - axis - 1))


def _one_window(
    graph: Graph, shape: Sequence[int], sizes: Sequence[int], starts: Sequence[np.ndarray]
) -> Windows:
    offsets = {axis: _along(axis, sizes) for axis in range(len(sizes))}
    return Windows.of(graph, shape, sizes, dict(enumerate(starts)), offsets)


def dynamic_slice(
    graph: Graph, source: Value, sizes: Sequence[int], starts: Sequence[np.ndarray]
) -> np.ndarray:
    return _one_window(graph, source.shape, sizes, starts).read(graph, source)


def dynamic_update_slice(
    graph: Graph, target: np.ndarray, new: np.ndarray, starts: Sequence[np.ndarray]
) -> np.ndarray:
    windows = _one_window(graph, target.shape, new.shape, starts)
    return windows.written(graph, target, new, None, drops=False)


def _many_windows(
    graph: Graph,
    shape: Sequence[int],
    indices: np.ndarray,
    moved: Sequence[int],
    axes: lax.GatherDimensionNumbers | lax.ScatterDimensionNumbers,
) -> Windows:
    """``moved`` is the shape of what a gather gives, or of what a scatter takes."""
    window_axes, dropped, indexed, batched, batched_indices = axes
    kept = [axis for axis in range(len(shape)) if axis not in (*dropped, *batched)]
    others = [axis for axis in range(len(moved)) if axis not in window_axes]
    sizes = [1] * len(shape)
    offsets = {}
    for own, axis in zip(kept, window_axes, strict=True):
        sizes[own] = moved[axis]
        offsets[own] = _along(axis, moved)
    for own, axis in zip(batched, batched_indices, strict=True):
        offsets[own] = _along(others[axis], moved)
    starts = {
        axis: np.expand_dims(indices[..., place], tuple(window_axes))
        for place, axis in enumerate(indexed)
    }
    return Windows.of(graph, shape, sizes, starts, offsets)


def gather(
    graph: Graph, given: Parameters, source: Value, indices: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    windows = _many_windows(graph, source.shape, indices, shape, given["dimension_numbers"])
    found = np.broadcast_to(windows.read(graph, source), shape)
    if given["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    fill = graph.constant(given["fill_value"], graph.kind(found.flat[0]))
    return mapped(graph, "select_n", windows.inside, fill, found)


def scatter(
    graph: Graph,
    name: str,
    given: Parameters,
    target: np.ndarray,
    indices: np.ndarray,
    new: np.ndarray,
) -> np.ndarray:
    if name == "scatter" and given["update_jaxpr"] is not None:
        raise Untranslatable("applies a function at indices")
    if not new.size:
        return target
    windows = _many_windows(graph, target.shape, indices, new.shape, given["dimension_numbers"])
    drops = given["mode"] != lax.GatherScatterMode.CLIP
    return windows.written(graph, target, new, SCATTERS[name], drops)
