"""What a search may choose. Inside it, all variables are one vector of about unit range."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.common.types import Tree

MAX_VARIABLES, MAX_CANDIDATES = 500, 100_000


def _shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    sides = shape if isinstance(shape, Sequence) else [shape]
    return tuple(checks.whole_number("a side of shape", side, 1) for side in sides)


class Variable:
    """An array of a design. It has a coordinate for each entry, unless it says otherwise."""

    shape: tuple[int, ...]
    bounded = False  # whether the coordinates stay between zero and one

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"

    @property
    def data(self) -> Tree:
        """The arrays that `value` needs. They can change without a new compilation."""
        return ()

    def value(self, data: Tree, coordinates: Array) -> Array:
        raise NotImplementedError

    def coordinates(self, name: str, value: np.ndarray) -> np.ndarray:
        """The inverse of `value`, with any leading axes."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.random((count, *self.shape))


class Interval(Variable):
    """An array whose entries each lie between two limits.

    Args:
        low: The lower limits. They broadcast to ``shape``, as do the upper ones.
        high: The upper limits. An entry whose limits are equal stays fixed.
        shape: The array's shape. By default, that of the limits.

    >>> ju.Interval([0, 0], [100, 10], (3, 2))  # three points on a strip
    Interval(shape=(3, 2))
    """

    bounded = True

    def __init__(
        self, low: ArrayLike, high: ArrayLike, shape: int | Sequence[int] | None = None
    ) -> None:
        ends = checks.finite_array("low", low), checks.finite_array("high", high)
        wanted = None if shape is None else _shape(shape)
        try:
            self.shape = np.broadcast(*ends).shape if wanted is None else wanted
            self.low, self.high = (np.broadcast_to(end, self.shape) for end in ends)
        except ValueError:
            raise ValueError(
                f"low of shape {ends[0].shape} and high of shape {ends[1].shape} do not broadcast "
                f"to {'one shape' if wanted is None else wanted}"
            ) from None
        if (self.low > self.high).any():
            raise ValueError("an Interval's low must not be above its high: exchange them")

    @property
    def data(self) -> Tree:
        return self.low, self.high

    def value(self, data: Tree, coordinates: Array) -> Array:
        low, high = data
        # From the nearer end, so that a limit is met exactly.
        upper = coordinates > 0.5
        return jnp.where(upper, high, low) + (coordinates - upper) * (high - low)

    def coordinates(self, name: str, value: np.ndarray) -> np.ndarray:
        span = self.high - self.low
        slack = 1e-6 * (span + abs(self.low))
        if ((value < self.low - slack) | (value > self.high + slack)).any():
            raise ValueError(f"{name} lies outside its Interval")
        return np.asarray(np.clip((value - self.low) / np.where(span > 0, span, 1), 0, 1))


class Angle(Variable):
    """An array of angles in radians, each free to go round the circle. Results lie within ±π.

    >>> ju.Angle(4)
    Angle(shape=(4,))
    """

    def __init__(self, shape: int | Sequence[int] = ()) -> None:
        self.shape = _shape(shape)

    def value(self, data: Tree, coordinates: Array) -> Array:
        return 2 * np.pi * (coordinates - jnp.floor(coordinates + 0.5))

    def coordinates(self, name: str, value: np.ndarray) -> np.ndarray:
        return value / (2 * np.pi)


class Direction(Variable):
    """``count`` unit vectors, as an array ``(count, dim)``.

    >>> ju.Direction(6)
    Direction(shape=(6, 3))
    """

    def __init__(self, count: int, dim: int = 3) -> None:
        self.shape = checks.whole_number("count", count, 1), checks.whole_number("dim", dim, 2)

    def value(self, data: Tree, coordinates: Array) -> Array:
        return coordinates * (1 / jnp.sqrt((coordinates**2).sum(-1, keepdims=True)))

    def coordinates(self, name: str, value: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(value, axis=-1, keepdims=True)
        if not lengths.all():
            raise ValueError(f"{name} has a direction of length zero")
        return np.asarray(value / (2 * lengths))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.coordinates("", rng.normal(size=(count, *self.shape)))


class Subset(Variable):
    """``count`` different rows of ``candidates``, in any order.

    >>> ju.Subset(np.zeros((24, 3)), 5)
    Subset(shape=(5, 3))
    """

    def __init__(self, candidates: ArrayLike, count: int) -> None:
        checks.finite_array("candidates", candidates)
        # Whole numbers stay so, as they may be indices.
        self.candidates = np.array(candidates)
        if not self.candidates.ndim or not 0 < len(self.candidates) <= MAX_CANDIDATES:
            raise ValueError(f"candidates must have from 1 to {MAX_CANDIDATES:,} rows")
        self.count = checks.whole_number("count", count, 1, len(self.candidates))
        self.shape = self.count, *self.candidates.shape[1:]

    @property
    def data(self) -> Tree:
        whole = self.candidates.dtype.kind in "iu"
        return self.candidates.astype(np.int64 if whole else np.float64)

    def value(self, data: Tree, coordinates: Array) -> Array:
        return jnp.asarray(data).at[coordinates].get(mode="clip")

    def coordinates(self, name: str, value: np.ndarray) -> np.ndarray:
        rows = self.candidates.reshape(len(self.candidates), -1)
        leading = value.shape[: value.ndim - len(self.shape)]
        found = []
        for chosen in value.reshape(-1, self.count, rows.shape[1]):
            unused = np.ones(len(rows), bool)
            for row in chosen:
                matches = np.flatnonzero(unused & np.isclose(rows, row, 1e-6, 0).all(axis=1))
                if not len(matches):
                    raise ValueError(f"{name} must be different rows of its Subset's candidates")
                unused[matches[0]] = False
                found.append(matches[0])
        return np.reshape(found, (*leading, self.count))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        size = len(self.candidates)
        return np.array([rng.choice(size, self.count, replace=False) for _ in range(count)])


class Coordinates(NamedTuple):
    """Values for all the variables."""

    x: Tree  # (n,), the coordinates
    picks: Tree  # (s,), the chosen rows, numbered through all the subsets


class Space:
    """The variables of a design. ``data`` is the design with each one replaced by its own."""

    def __init__(self, design: Tree) -> None:
        paths, self.tree = jax.tree.flatten_with_path(_checked("design", design))
        self.names = [jax.tree_util.keystr(path) for path, _ in paths]
        self.leaves = [leaf for _, leaf in paths]
        self.data = [each.data if isinstance(each, Variable) else each for each in self.leaves]
        self.subsets = [each for each in self.leaves if isinstance(each, Subset)]
        self.continuous = [
            each
            for each in self.leaves
            if isinstance(each, Variable) and not isinstance(each, Subset)
        ]
        sizes = [math.prod(each.shape) for each in self.continuous]
        counts = [each.count for each in self.subsets]
        if (total := sum(sizes) + sum(counts)) > MAX_VARIABLES:
            raise ValueError(f"the design has {total:,} variables: the limit is {MAX_VARIABLES}")
        # One coordinate that does nothing stands in for none.
        self.bounded = np.repeat([each.bounded for each in self.continuous] or True, sizes or 1)
        self.size = len(self.bounded)
        rows = np.array([len(each.candidates) for each in self.subsets], np.int32)
        # For each pick: how many candidates its subset has, and the number of the first.
        self.candidates = np.repeat(rows, counts or 0)
        self.firsts = np.repeat(np.cumsum(rows, dtype=np.int32) - rows, counts or 0)

    def values(self, data: Tree, choice: Coordinates) -> Tree:
        """The variables, as the user's functions take them."""
        found, at, picked = [], 0, 0
        for each, own in zip(self.leaves, data, strict=True):
            if isinstance(each, Subset):
                rows = choice.picks[picked : picked + each.count] - self.firsts[picked]
                found.append(each.value(own, rows))
                picked += each.count
            elif isinstance(each, Variable):
                size = math.prod(each.shape)
                found.append(each.value(own, choice.x[at : at + size].reshape(each.shape)))
                at += size
            else:
                found.append(own)
        return jax.tree.unflatten(self.tree, found)

    def _joined(self, parts: dict[int, np.ndarray], count: int) -> Coordinates:
        def row(kinds: Sequence[Variable]) -> np.ndarray:
            own = [parts[k].reshape(count, -1) for k in parts if self.leaves[k] in kinds]
            return np.concatenate([np.zeros((count, 0)), *own], axis=1)

        x = row(self.continuous) if self.continuous else np.zeros((count, 1))
        return Coordinates(x, (row(self.subsets) + self.firsts).astype(np.int32))

    def _variables(self) -> dict[int, Variable]:
        return {k: each for k, each in enumerate(self.leaves) if isinstance(each, Variable)}

    def draw(self, seed: Sequence[int], count: int) -> Coordinates:
        """``count`` random choices. More of them begin with the same ones."""
        parts = {
            k: each.draw(np.random.default_rng([*seed, k]), count)
            for k, each in self._variables().items()
        }
        return self._joined(parts, count)

    def changes(self, seed: Sequence[int], count: int) -> tuple[Coordinates, np.ndarray]:
        """``count`` changes of a design: masks of what to draw anew, and orders of the coordinates.

        Each draws from one to three rows of every variable, such as two sensors. Every fourth
        also exchanges two rows, which a descent cannot do for sensors that differ.
        """
        variables = self._variables()
        most = max([(*each.shape, 1)[0] for each in variables.values()], default=1)
        lots, few = np.random.default_rng(seed).random((count, most)), np.arange(count) % 4
        masks, orders, at = {}, {}, 0
        for k, each in variables.items():
            rows = (*each.shape, 1)[0]
            width = 1 if isinstance(each, Subset) else math.prod(each.shape[1:])
            chosen, order = lots[:, :rows].argsort(axis=1), np.tile(np.arange(rows), (count, 1))
            masks[k] = np.repeat(chosen.argsort(axis=1) < np.maximum(few, 1)[:, None], width, 1)
            pairs = np.where(few[:, None] == 0, chosen[:, -2:], 0)
            np.put_along_axis(order, pairs, pairs[:, ::-1], axis=1)
            orders[k] = at + order[:, :, None] * width + np.arange(width)
            at += rows * width * (not isinstance(each, Subset))
        x, picks = self._joined(masks, count)
        return Coordinates(x > 0, picks > self.firsts), self._joined(orders, count).x.astype(int)

    def choice_of(self, init: Tree, scenarios: int | None) -> Coordinates:
        """From values of the variables, for all the scenarios or with an axis of them."""
        paths = jax.tree.flatten_with_path(_checked("init", init))[0]
        given, parts = {jax.tree_util.keystr(path): leaf for path, leaf in paths}, {}
        if extra := set(given) - set(self.names):
            raise ValueError(f"init{min(extra)} is not in the design: give it the design's keys")
        for k, each in self._variables().items():
            name, value = f"init{self.names[k]}", given.get(self.names[k])
            if value is None or value.shape not in (each.shape, (scenarios, *each.shape)):
                raise ValueError(f"{name} must be an array of shape {each.shape}")
            value = np.broadcast_to(value, (scenarios or 1, *each.shape))
            parts[k] = each.coordinates(name, value)
        return self._joined(parts, scenarios or 1)


def _checked(name: str, design: Tree) -> Tree:
    if isinstance(design, Mapping):
        return {key: _checked(f"{name}[{key!r}]", each) for key, each in design.items()}
    if isinstance(design, Variable) and name.startswith("design"):
        return design
    array = checks.finite_array(name, design)
    return array.astype(np.int64) if np.asarray(design).dtype.kind in "iu" else array
