"""Checks of input, where it enters. Each error names the input, the cause and the cure."""

import operator
import sys
from typing import SupportsIndex, cast

import numpy as np

from jax_utmost.common.types import Array

# Squares and inverses of anything in this span stay far from overflow.
SMALLEST, LARGEST = 1e-60, 1e60
AXES = "xyz"


def is_traced(value: object) -> bool:
    """Whether JAX is tracing ``value``, so that its numbers are not known."""
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


class TracedError(ValueError):
    def __init__(self, name: str) -> None:
        super().__init__(
            f"{name} is traced by JAX, and this function needs numbers: under jit, vmap or grad, "
            "use crlb for the bound of a layout, or optimal_value for that of the best directions"
        )


def real_array(name: str, value: object) -> np.ndarray:
    """``value`` as an array of real numbers, not copied if it is one."""
    if is_traced(value):
        raise TracedError(name)
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill them in or leave them out")
    try:
        array = np.asarray(value)
        if array.dtype == object and not any(entry is None for entry in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        if "Tracer" in type(error).__name__:
            raise TracedError(name) from error
        raise ValueError(f"{name} must be numbers, in rows of equal length") from error
    if array.dtype.kind not in "iuf":
        kinds = {"c": "complex numbers", "b": "booleans", "U": "text", "S": "text"}
        found = kinds.get(array.dtype.kind, type(value).__name__)
        raise ValueError(f"{name} must be real numbers, not {found}")
    return array


def traced_or_real(name: str, value: object) -> Array:
    return cast(Array, value) if is_traced(value) else real_array(name, value)


def finite_array(name: str, value: object) -> np.ndarray:
    """A float64 copy of ``value``, which must hold no NaN or infinity."""
    array = real_array(name, value).astype(np.float64)
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise ValueError(f"{name} holds NaN or infinity at {where}: every entry must be finite")
    return array


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    try:
        number = operator.index(cast(SupportsIndex, value))
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    if most is not None and number > most:
        raise ValueError(f"{name} must be at most {most:,}, not {number:,}")
    return number


def positive_number(name: str, value: object, *, or_zero: bool = False) -> float:
    array = finite_array(name, value)
    if array.ndim or array < 0 or (array == 0 and not or_zero):
        kind = "zero or a positive number" if or_zero else "one positive number"
        raise ValueError(f"{name} must be {kind}, not {value!r}")
    return float(array)


def shares(weights: object, count: int, entry: str) -> np.ndarray:
    """Weights with sum one, for so many of ``entry``. By default they are equal."""
    given = np.ones(count) if weights is None else finite_array("weights", weights)
    if given.size != count or (given < 0).any() or not given.any():
        raise ValueError(
            f"weights must be {count} numbers, one for each {entry}, none negative and not all zero"
        )
    return np.asarray(given.ravel() / given.sum())


def optional_flag(name: str, value: object) -> bool | None:
    if not isinstance(value, bool | np.bool_ | None):
        raise ValueError(f"{name} must be True, False or None, not {value!r}")
    return None if value is None else bool(value)


def flag(name: str, value: object) -> bool:
    if np.asarray(value, object).ndim or value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def one_of(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}: choose {' or '.join(map(repr, choices))}")
    return value


def check_points(name: str, points: object, dim: int | None = None) -> np.ndarray:
    """Positions ``(..., n)`` with at least one leading axis."""
    array = finite_array(name, points)
    if not array.size or array.ndim == 0 or array.shape[-1] not in (2, 3):
        raise ValueError(
            f"{name} must be points of 2 or 3 coordinates, but has shape {array.shape}"
        )
    if dim is not None and array.shape[-1] != dim:
        raise ValueError(
            f"mixed dimensions: {name} is {array.shape[-1]}-D and the rest is {dim}-D. "
            "Give every point the same number of coordinates"
        )
    if np.abs(array).max() > LARGEST:
        raise ValueError(f"{name} has a coordinate beyond {LARGEST:g}: check its units")
    return np.atleast_2d(array)
