"""Unknowns that shift all of a model's readings: the time of sending, or the source's power.

Such an offset is fitted together with the position. For whitened readings, that is the same as
taking out of them whatever the offset could explain.
"""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax

from jax_utmost.common.types import Array, SameArray
from jax_utmost.engine import lanes

# The upper triangle of a symmetric matrix, by row and column.
Triangle = dict[tuple[int, int], jax.Array]


class Offset(NamedTuple):
    """Each of a model's measures has ``rate`` times this unknown added to it."""

    is_time: bool
    name: str | None = None  # models that give the same name share the unknown
    rate: Array | None = None  # None stands for one


def numbered(offsets: Sequence[Offset | None]) -> tuple[int | None, ...]:
    """Which unknown each model's offset is, counted from zero."""
    unknowns: dict[str | int, int] = {}
    return tuple(
        None if offset is None else unknowns.setdefault(offset.name or index, len(unknowns))
        for index, offset in enumerate(offsets)
    )


def sharing(numbers: Sequence[int | None]) -> Iterator[list[int]]:
    """For each of the `numbered` unknowns, the indices of the models that have it."""
    for unknown in sorted({each for each in numbers if each is not None}):
        yield [index for index, number in enumerate(numbers) if number == unknown]


def least_squares(
    effects: Sequence[SameArray], readings: Sequence[SameArray]
) -> tuple[SameArray, SameArray]:
    """The offset that best explains some models' whitened readings, and the information on it."""
    squares = (lanes.total(effect * effect) for effect in effects)
    products = (lanes.total(a * b) for a, b in zip(effects, readings, strict=True))
    information = functools.reduce(operator.add, squares) + lanes.tiny(effects[0]) ** 2
    return functools.reduce(operator.add, products) / information, information


def eliminated(
    numbers: Sequence[int | None], effects: Sequence[SameArray], readings: Sequence[SameArray]
) -> list[SameArray]:
    """Each model's whitened ``readings`` ``(k, ...)``, less what the offsets can explain.

    ``effects`` are what a unit of its offset adds to each model's whitened readings. They broadcast
    against those, and count only for a model that has one.
    """
    left = list(readings)
    for members in sharing(numbers):
        own = [effects[index] for index in members]
        offset, _ = least_squares(own, [readings[index] for index in members])
        for index in members:
            left[index] = readings[index] - effects[index] * offset[None]
    return left


def eliminated_from_information(information: Triangle, index: int, floor: float) -> Triangle:
    """The same for information that is already summed: what is left on the other unknowns.

    The information on the unknown ``index`` is taken to be at least ``floor``.
    """
    pivot = information[index, index]
    inverse = 1 / lanes.namespace(pivot).maximum(pivot, floor)
    column = {i + j - index: x for (i, j), x in information.items() if index in (i, j)}
    return {
        (i, j): x - column[i] * column[j] * inverse
        for (i, j), x in information.items()
        if index not in (i, j)
    }
