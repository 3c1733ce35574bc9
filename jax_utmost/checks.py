"""Checks at the door. Each error names the input, the cause and the cure."""

from __future__ import annotations

import operator
import sys
from typing import Any

import numpy as np

# The cause of each bad scenario, by its index in a flat batch.
Faults = dict[int, str]

# Squares and inverses of anything in this span stay far from overflow.
SMALLEST, LARGEST = 1e-60, 1e60


def is_traced(value: object) -> bool:
    """Whether JAX is tracing ``value``, so that its numbers are not known."""
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


def real_array(name: str, value: Any) -> np.ndarray:
    """``value`` as an array of real numbers, not copied if it is one."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill them in or leave them out")
    try:
        array = np.asarray(value)
        if array.dtype == object and not any(entry is None for entry in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers, in rows of equal length") from error
    if array.dtype.kind not in "iuf":
        kinds = {"c": "complex numbers", "b": "booleans", "U": "text", "S": "text"}
        found = kinds.get(array.dtype.kind, type(value).__name__)
        raise ValueError(f"{name} must be real numbers, not {found}")
    return array


def finite_array(name: str, value: Any) -> np.ndarray:
    """A float64 copy of ``value``, which must hold no NaN or infinity."""
    array = real_array(name, value).astype(np.float64)
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise ValueError(f"{name} holds NaN or infinity at {where}: every entry must be finite")
    return array


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    if most is not None and number > most:
        raise ValueError(f"{name} must be at most {most:,}, not {number:,}")
    return number


def positive_number(name: str, value: Any, *, or_zero: bool = False) -> float:
    array = finite_array(name, value)
    if array.ndim or array < 0 or (array == 0 and not or_zero):
        kind = "zero or a positive number" if or_zero else "one positive number"
        raise ValueError(f"{name} must be {kind}, not {value!r}")
    return float(array)


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}: choose {' or '.join(map(repr, choices))}")
    return value


def positive_faults(name: str, values: np.ndarray) -> Faults:
    """The scenarios of ``(scenarios, k)`` with an entry that is not a usable positive number."""
    bad = ~((values >= SMALLEST) & (values <= LARGEST))
    faults = {}
    for row in np.flatnonzero(bad.any(axis=1)) if bad.any() else ():
        column = int(np.argmax(bad[row]))
        value = values[row, column]
        found = f"sensor {column} has {value:g}" if values.shape[1] > 1 else f"it is {value:g}"
        if not np.isfinite(value):
            faults[int(row)] = f"{name} must be finite, not NaN or infinity: {found}"
        elif value <= 0:
            faults[int(row)] = f"{name} must be positive: {found}"
        else:
            faults[int(row)] = f"{name} must lie between {SMALLEST:g} and {LARGEST:g}: {found}"
    return faults


def finite_faults(name: str, matrices: np.ndarray) -> Faults:
    """The scenarios of ``(scenarios, k, m)`` that hold NaN or infinity."""
    bad = ~np.isfinite(matrices)
    return {
        int(row): f"{name} holds NaN or infinity at {np.argwhere(bad[row])[0].tolist()}: "
        "every entry must be finite"
        for row in (np.flatnonzero(bad.any(axis=(1, 2))) if bad.any() else ())
    }


def refuse(faults: Faults) -> None:
    """Raise the first fault, if there is one."""
    if faults:
        raise ValueError(faults[min(faults)])


def mended(values: np.ndarray, faults: Faults, stand_in: Any) -> np.ndarray:
    """``values`` with a harmless stand-in for each bad scenario, whose results are dropped."""
    if faults:
        values = values.copy()
        values[list(faults)] = stand_in
    return values


def spread(faults: Faults, rows: int, scenarios: int) -> Faults:
    """The faults of a parameter with ``rows`` rows: if it has one, all scenarios share it."""
    if faults and rows == 1:
        return dict.fromkeys(range(scenarios), faults[0])
    return faults
