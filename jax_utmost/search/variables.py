"""What a search may choose. Inside it, a variable is rows of coordinates of about unit range."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.common.types import Tree

MAX_CANDIDATES = 100_000


def _shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    sides = shape if isinstance(shape, Sequence) else [shape]
    return tuple(checks.whole_number("a side of shape", side, 1) for side in sides)


class Coordinates(NamedTuple):
    """Values for all the variables, ``(..., n)`` and ``(..., s)``. For one variable they are
    ``(..., rows, width)`` and ``(..., rows, 0 or 1)``."""

    x: Tree  # what a descent moves
    picks: Tree  # whole numbers, such as the chosen rows of a subset


class Variable:
    """An array of a design. It has a coordinate for each entry, unless it says otherwise."""

    shape: tuple[int, ...]
    bounded = False  # whether the coordinates stay between zero and one
    choices = 0  # the number of things of which each row picks one

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"

    @property
    def rows(self) -> int:
        """A row is what a change moves as a whole, such as a sensor."""
        return (*self.shape, 1)[0]

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def idle(self) -> np.ndarray:
        """The rows whose coordinates have no effect."""
        return np.zeros(self.rows, bool)

    @property
    def data(self) -> Tree:
        """The arrays that `value` needs. They can change without a new compilation."""
        return ()

    def value(self, data: Tree, own: Coordinates) -> Tree:
        raise NotImplementedError

    def coordinates(self, name: str, value: np.ndarray) -> Coordinates:
        """The inverse of `value`, with a leading axis."""
        raise NotImplementedError

    def _as_rows(self, x: np.ndarray) -> Coordinates:
        return Coordinates(x.reshape(-1, self.rows, self.width), np.zeros((len(x), self.rows, 0)))

    def draw(self, rng: np.random.Generator, count: int) -> Coordinates:
        return self._as_rows(rng.random((count, *self.shape)))

    def zoomed(self, rng: np.random.Generator, count: int, hints: np.ndarray) -> Coordinates:
        """Random values that all lie in one small part of the range, which may be far too wide."""
        return self.draw(rng, count)

    def nearby(self, old: Coordinates, drawn: Coordinates, lots: np.ndarray) -> Coordinates:
        """For each row a value that follows from the ``old`` ones, by two uniform ``lots``."""
        return drawn

    def fits(self, old: Coordinates, new: Coordinates) -> np.ndarray | bool:
        """Which rows of ``new`` may stand among the ``old`` ones."""
        return True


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

    def value(self, data: Tree, own: Coordinates) -> Array:
        low, high = data
        coordinates = own.x.reshape(self.shape)
        # From the nearer end, so that a limit is met exactly.
        upper = coordinates > 0.5
        return jnp.where(upper, high, low) + (coordinates - upper) * (high - low)

    def coordinates(self, name: str, value: np.ndarray) -> Coordinates:
        slack = 1e-6 * (self.high - self.low + abs(self.low))
        if ((value < self.low - slack) | (value > self.high + slack)).any():
            raise ValueError(f"{name} lies outside its Interval")
        return self._as_rows(self._shares(value))

    def _shares(self, value: np.ndarray) -> np.ndarray:
        span = self.high - self.low
        return np.asarray(np.clip((value - self.low) / np.where(span > 0, span, 1), 0, 1))

    def zoomed(self, rng: np.random.Generator, count: int, hints: np.ndarray) -> Coordinates:
        """The first 16 close in on zero, the middle and the limits. The others lie around random
        places, and around the ``hints``, which are values of the unknowns."""
        number = np.arange(count).reshape(-1, *(1,) * len(self.shape))
        one_row = count, *(1,) * len(self.shape[:1]), *self.shape[1:]
        plain = np.choose(number % 4, [self._shares(0 * self.low), 0, 0.5, 1])
        hinted = self._shares(rng.choice(hints, one_row))
        centres = np.select([number < 16, number % 4 == 0], [plain, hinted], rng.random(one_row))
        digits = np.where(number < 16, 2 + number / 2, rng.uniform(1, 7, number.shape))
        return self._as_rows(centres + 10**-digits * (rng.random((count, *self.shape)) - centres))

    def nearby(self, old: Coordinates, drawn: Coordinates, lots: np.ndarray) -> Coordinates:
        """Beside another row, at any scale. That calls in a sensor from where it tells nothing."""
        others = np.take_along_axis(old.x, (lots[..., :1] * self.rows).astype(int), axis=1)
        return drawn._replace(x=others + 10 ** (-1 - 9 * lots[..., 1:] ** 2) * (drawn.x - others))


class Angle(Variable):
    """An array of angles in radians, each free to go round the circle. Results lie within ±π.

    >>> ju.Angle(4)
    Angle(shape=(4,))
    """

    def __init__(self, shape: int | Sequence[int] = ()) -> None:
        self.shape = _shape(shape)

    def value(self, data: Tree, own: Coordinates) -> Array:
        return 2 * np.pi * (own.x - jnp.floor(own.x + 0.5)).reshape(self.shape)

    def coordinates(self, name: str, value: np.ndarray) -> Coordinates:
        return self._as_rows(value / (2 * np.pi))


class Direction(Variable):
    """``count`` unit vectors, as an array ``(count, dim)``.

    >>> ju.Direction(6)
    Direction(shape=(6, 3))
    """

    def __init__(self, count: int, dim: int = 3) -> None:
        self.shape = checks.whole_number("count", count, 1), checks.whole_number("dim", dim, 2)

    def value(self, data: Tree, own: Coordinates) -> Array:
        return own.x * (1 / jnp.sqrt((own.x**2).sum(-1, keepdims=True)))

    def coordinates(self, name: str, value: np.ndarray) -> Coordinates:
        lengths = np.linalg.norm(value, axis=-1, keepdims=True)
        if not lengths.all():
            raise ValueError(f"{name} has a direction of length zero")
        return self._as_rows(value / (2 * lengths))

    def draw(self, rng: np.random.Generator, count: int) -> Coordinates:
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
        self.choices = len(self.candidates)

    @property
    def width(self) -> int:
        return 0

    def _as_rows(self, x: np.ndarray) -> Coordinates:
        return Coordinates(np.zeros((len(x), self.count, 0)), x[..., None])

    @property
    def data(self) -> Tree:
        whole = self.candidates.dtype.kind in "iu"
        return self.candidates.astype(np.int64 if whole else np.float64)

    def value(self, data: Tree, own: Coordinates) -> Array:
        return jnp.asarray(data).at[own.picks[:, 0]].get(mode="clip")

    def coordinates(self, name: str, value: np.ndarray) -> Coordinates:
        rows = self.candidates.reshape(len(self.candidates), -1)
        found = []
        for chosen in value.reshape(-1, self.count, rows.shape[1]):
            unused = np.ones(len(rows), bool)
            for row in chosen:
                matches = np.flatnonzero(unused & np.isclose(rows, row, 1e-6, 0).all(axis=1))
                if not len(matches):
                    raise ValueError(f"{name} must be different rows of its Subset's candidates")
                unused[matches[0]] = False
                found.append(matches[0])
        return self._as_rows(np.reshape(found, (-1, self.count)))

    def draw(self, rng: np.random.Generator, count: int) -> Coordinates:
        picks = [rng.choice(self.choices, self.count, replace=False) for _ in range(count)]
        return self._as_rows(np.array(picks))

    def fits(self, old: Coordinates, new: Coordinates) -> np.ndarray:
        return np.asarray((new.picks != old.picks.mT).all(axis=2))
