"""What a search may choose. Inside it, a variable is rows of coordinates of about unit range."""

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
from jax_utmost.models.user_functions import describe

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
    def shapes(self) -> Tree:
        """An array, or a dict of them, with the shapes of its value."""
        return np.broadcast_to(0, self.shape)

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

    def coordinates(self, name: str, value: Tree) -> Coordinates:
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


def _candidates(name: str, given: Tree) -> Tree:
    """Whole numbers stay so, as they may be indices."""
    if isinstance(given, Mapping):
        return {key: _candidates(f"{name}[{key!r}]", each) for key, each in given.items()}
    array = checks.real_array(name, given)
    if not array.ndim or not 0 < len(array) <= MAX_CANDIDATES:
        raise ValueError(f"{name} must have from 1 to {MAX_CANDIDATES:,} rows")
    checks.finite_array(name, array)
    return np.array(array)


class AmongCandidates(Variable):
    """What has a row for each candidate."""

    def __init__(self, candidates: Tree) -> None:
        self.candidates = _candidates("candidates", candidates)
        arrays = jax.tree.leaves(self.candidates)
        if len(lengths := {len(each) for each in arrays}) != 1:
            raise ValueError(
                "the arrays of candidates must all have as many rows, but they have "
                + describe(self.candidates)
            )
        self.size = lengths.pop()
        self._row = arrays[0].shape[1:] if arrays[0] is self.candidates else ()

    @property
    def table(self) -> Tree:
        """The candidates, as the user's functions get their rows."""
        return jax.tree.map(
            lambda x: x.astype(np.int64 if x.dtype.kind in "iu" else np.float64, copy=False),
            self.candidates,
        )


class Subset(AmongCandidates):
    """``count`` different rows of ``candidates``, in any order.

    Args:
        candidates: An array, or a dict of arrays, with a row for each candidate. The functions get
            the chosen rows in the same form.
        count: The number of rows, those of ``keep`` included.
        repeats: Whether a row may be chosen more than once.
        keep: The indices of rows that must be chosen. They come first.

    >>> ju.Subset(np.zeros((24, 3)), 5, keep=[7])
    Subset(shape=(5, 3))
    """

    def __init__(
        self, candidates: Tree, count: int, repeats: bool = False, keep: ArrayLike = ()
    ) -> None:
        super().__init__(candidates)
        self.repeats = checks.flag("repeats", repeats)
        self.count = checks.whole_number("count", count, 1, None if repeats else self.size)
        self.shape = self.count, *self._row
        listed = np.ravel(np.array(keep, object) if isinstance(keep, list | tuple) else keep)
        indices = [
            checks.whole_number("an index of keep", x, 0, self.size - 1) for x in listed.tolist()
        ]
        self.keep = np.array(indices, int)
        if len(indices) > self.count:
            raise ValueError(
                f"keep has {len(indices)} rows, and count, which includes them, is {count}"
            )
        if len(set(indices)) < len(indices) and not repeats:
            raise ValueError("keep names a row twice: name it once, or allow repeats")
        # A pick numbers the rows of this pool.
        self.pool = np.setdiff1d(np.arange(self.size), [] if repeats else self.keep)
        self.pool = self.pool if len(self.pool) else self.keep
        self.choices = len(self.pool)

    @property
    def rows(self) -> int:
        return self.count - len(self.keep)

    @property
    def width(self) -> int:
        return 0

    def _as_rows(self, x: np.ndarray) -> Coordinates:
        return Coordinates(np.zeros((len(x), self.rows, 0)), x[..., None])

    @property
    def data(self) -> Tree:
        return tuple(
            jax.tree.map(lambda x, rows=rows: x[rows], self.table)
            for rows in (self.keep, self.pool)
        )

    def value(self, data: Tree, own: Coordinates) -> Tree:
        def chosen(kept: Array, pool: Array) -> Array:
            return jnp.concatenate([kept, jnp.asarray(pool).at[own.picks.ravel()].get(mode="clip")])

        return jax.tree.map(chosen, *data)

    def indices(self, own: Coordinates) -> np.ndarray:
        """``(choices, count)``, of the candidates."""
        kept = np.tile(self.keep, (len(own.picks), 1))
        return np.hstack([kept, self.pool[own.picks.reshape(len(kept), -1)]])

    def of_indices(self, indices: np.ndarray) -> Coordinates:
        """The inverse of `indices`."""
        return self._as_rows(np.searchsorted(self.pool, indices[:, len(self.keep) :]))

    def coordinates(self, name: str, value: Tree) -> Coordinates:
        def side_by_side(tree: Tree, axes: int) -> np.ndarray:
            return np.concatenate(
                [x.reshape(*x.shape[:axes], -1) for x in jax.tree.leaves(tree)], -1
            )

        rows, found = side_by_side(self.candidates, 1), []
        for chosen in side_by_side(value, 2):
            free: list[np.intp] = []
            kept, unused = list(self.keep), np.isin(np.arange(self.size), self.pool)
            for row in chosen:
                distances = abs(rows - row).max(axis=1, initial=0)
                same = np.isclose(rows, row, 1e-6, 0).all(axis=1)
                if own := [index for index in kept if same[index]]:
                    kept.remove(own[0])
                elif (same & unused).any() and len(free) < self.rows:
                    free.append(np.where(same & unused, distances, np.inf).argmin())
                    unused[free[-1]] = self.repeats
                else:
                    raise ValueError(
                        f"{name} must be different rows of its Subset's candidates, and hold keep"
                    )
            found.append([*self.keep, *free])
        return self.of_indices(np.array(found))

    @property
    def shapes(self) -> Tree:
        return jax.tree.map(
            lambda x: np.broadcast_to(0, (self.count, *x.shape[1:])), self.candidates
        )

    def draw(self, rng: np.random.Generator, count: int) -> Coordinates:
        picks = [rng.choice(self.choices, self.rows, replace=self.repeats) for _ in range(count)]
        return self._as_rows(np.array(picks).reshape(count, self.rows))

    def fits(self, old: Coordinates, new: Coordinates) -> np.ndarray | bool:
        return self.repeats or np.asarray((new.picks != old.picks.mT).all(axis=2))


class Shares(AmongCandidates):
    """A share of one reading's effort for each row of ``candidates``, which is an array or a dict.

    The functions get all the rows. The information is the sum of each row's times its share, and
    the shares add up to one.

    >>> line = ju.Custom(lambda x, u: u[0] + u[1] * x, sigma=1)
    >>> print(ju.optimize(line, ju.Shares([-1, 0, 0.5, 1]), [[0, 0]], "D").shares.round(6))
    [0.5 0.  0.  0.5]
    """

    def __init__(self, candidates: Tree) -> None:
        super().__init__(candidates)
        self.shape = self.size, *self._row

    @property
    def width(self) -> int:
        return 1

    @property
    def data(self) -> Tree:
        return self.table

    def value(self, data: Tree, own: Coordinates) -> Tree:
        return data

    def draw(self, rng: np.random.Generator, count: int) -> Coordinates:
        return self._as_rows(np.full((count, self.size), 1 / self.size))
