"""JAX's operations on whole arrays. Most only move the numbers of nodes about, and cost nothing."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jax_utmost.engine.fused.arithmetic import RULES
from jax_utmost.engine.fused.graph import Graph, each

# An equation's parameters. Each primitive has its own.
Parameters = Mapping[str, Any]
# A sum of so many terms is halved, unless so many others fill the time that each term must wait.
LONG_CHAIN = 6


def mapped(graph: Graph, name: str, *arrays: np.ndarray | int) -> np.ndarray:
    """One of the `RULES`, entry by entry."""
    if name in ("add", "sub", "mul"):  # most of any program, so they skip a call
        return each(functools.partial(graph.apply, name), *arrays)
    return each(functools.partial(RULES[name], graph), *arrays)


def _broadcast(given: Parameters, x: np.ndarray) -> np.ndarray:
    sizes = dict(zip(given["broadcast_dimensions"], x.shape, strict=True))
    shape = given["shape"]
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _sliced(given: Parameters, x: np.ndarray) -> np.ndarray:
    strides = given["strides"] or [1] * x.ndim
    return x[tuple(map(slice, given["start_indices"], given["limit_indices"], strides))]


def _padded(given: Parameters, x: np.ndarray, fill: np.ndarray) -> np.ndarray:
    for axis, (before, after, between) in enumerate(given["padding_config"]):
        count = x.shape[axis]
        places = before + np.arange(count) * (between + 1)
        length = before + after + count + between * max(count - 1, 0)
        inside = (places >= 0) & (places < length)
        wider = np.full((*x.shape[:axis], length, *x.shape[axis + 1 :]), fill)
        np.moveaxis(wider, axis, 0)[places[inside]] = np.moveaxis(x, axis, 0)[inside]
        x = wider
    return x


# By the name of the primitive. Each takes its parameters, and then the arrays.
MOVES: dict[str, Callable[..., np.ndarray | list[np.ndarray]]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _sliced,
    "pad": _padded,
    "squeeze": lambda given, x: x.squeeze(tuple(given["dimensions"])),
    "reshape": lambda given, x: x.transpose(given["dimensions"] or range(x.ndim)).reshape(
        given["new_sizes"]
    ),
    "transpose": lambda given, x: x.transpose(given["permutation"]),
    "rev": lambda given, x: np.flip(x, tuple(given["dimensions"])),
    "tile": lambda given, x: np.tile(x, given["reps"]),
    "split": lambda given, x: np.split(x, np.cumsum(given["sizes"])[:-1], given["axis"]),
    "concatenate": lambda given, *parts: np.concatenate(parts, given["dimension"]),
    "stack": lambda given, *parts: np.stack(parts, given["axis"]),
    "unstack": lambda given, x: list(np.moveaxis(x, given["axis"], 0)),
}


def _in_front(x: np.ndarray, *groups: Sequence[int]) -> np.ndarray:
    """With each group of axes as one, and then one for all the rest."""
    front = [axis for group in groups for axis in group]
    rest = [axis for axis in range(x.ndim) if axis not in front]
    sizes = [math.prod(x.shape[axis] for axis in group) for group in (*groups, rest)]
    return x.transpose(front + rest).reshape(sizes)


def _folded(graph: Graph, name: str, kind: str, rows: np.ndarray) -> np.ndarray:
    if not len(rows):
        return np.full(rows.shape[1:], graph.constant(name in ("mul", "and"), kind))
    combine = functools.partial(RULES[name], graph)
    columns = rows.reshape(len(rows), -1).T.tolist()

    def fold(column: list[int]) -> int:
        if len(column) < LONG_CHAIN or len(columns) >= LONG_CHAIN:
            return functools.reduce(combine, column)
        return combine(fold(column[: len(column) // 2]), fold(column[len(column) // 2 :]))

    return np.array(list(map(fold, columns)), int)


def _reduced(name: str, graph: Graph, given: Parameters, kind: str, x: np.ndarray) -> np.ndarray:
    return _folded(graph, name, kind, _in_front(x, given["axes"]))


def _running(name: str, graph: Graph, given: Parameters, kind: str, x: np.ndarray) -> np.ndarray:
    order = -1 if given["reverse"] else 1
    rows = np.moveaxis(x, given["axis"], 0)[::order]
    so_far = list(itertools.accumulate(rows, functools.partial(mapped, graph, name)))
    return np.moveaxis(np.array(so_far)[::order], 0, given["axis"])


def _place_of(beats: str, graph: Graph, given: Parameters, kind: str, x: np.ndarray) -> np.ndarray:
    """Of the first NaN, or else of the first that none beats."""
    best, *others = _in_front(x, given["axes"])
    place = np.full(best.shape, graph.constant(0, kind))
    on = functools.partial(mapped, graph)
    for number, row in enumerate(others, 1):
        first_nan = on("and", on("ne", row, row), on("eq", best, best))
        better = on("or", on(beats, row, best), first_nan)
        best = on("select_n", better, best, row)
        place = on("select_n", better, place, graph.constant(number, kind))
    return place


def _product(graph: Graph, given: Parameters, kind: str, *sides: np.ndarray) -> np.ndarray:
    summed, paired = given["dimension_numbers"]
    left, right = map(_in_front, sides, summed, paired)
    terms = mapped(graph, "mul", left[..., None], right[:, :, None])
    return _folded(graph, "add", kind, terms)


# Each takes the graph, its parameters, its result's kind and the arrays. The result may be flat.
REDUCTIONS: dict[str, Callable[..., np.ndarray]] = {
    **{f"reduce_{name}": functools.partial(_reduced, name) for name in ("max", "min", "and", "or")},
    "reduce_sum": functools.partial(_reduced, "add"),
    "reduce_prod": functools.partial(_reduced, "mul"),
    "cumsum": functools.partial(_running, "add"),
    "cumprod": functools.partial(_running, "mul"),
    "cummax": functools.partial(_running, "max"),
    "cummin": functools.partial(_running, "min"),
    "argmax": functools.partial(_place_of, "gt"),
    "argmin": functools.partial(_place_of, "lt"),
    "dot_general": _product,
}
