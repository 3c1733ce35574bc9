"""Checks of values, scenario by scenario. The device finds a fault, and the host words it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jax_utmost.common.checks import LARGEST, SMALLEST
from jax_utmost.common.types import Array, Tree
from jax_utmost.engine import lanes

# The cause of each bad scenario, by its index in a flat batch.
Faults = dict[int, str]


class Check(NamedTuple):
    bad: Array  # (..., lanes)
    words: Callable[[int], str]  # for a lane, if the arrays are NumPy's


def positive(name: str, values: Array, entry: str = "sensor", or_infinite: bool = False) -> Check:
    """That all of ``(k, lanes)`` are usable positive numbers."""
    bad = ~((values >= SMALLEST) & (values <= LARGEST))
    if or_infinite:
        bad = bad & (values != np.inf)

    def words(lane: int) -> str:
        own = values[:, lane]
        sensor = int(np.argmax(bad[:, lane]))
        shared = np.array_equal(own[1:], own[:-1], True)
        found = f"it is {own[0]:g}" if shared else f"{entry} {sensor} has {own[sensor]:g}"
        if or_infinite and np.isnan(own[sensor]):
            return f"{name} must not be NaN: {found}. Infinity stands for no reading"
        if not (or_infinite or np.isfinite(own[sensor])):
            return f"{name} must be finite, not NaN or infinity: {found}"
        if own[sensor] <= 0:
            return f"{name} must be positive: {found}"
        return f"{name} must lie between {SMALLEST:g} and {LARGEST:g}: {found}"

    return Check(bad, words)


def finite(name: str, values: Array) -> Check:
    bad = ~(lanes.magnitude(values) < np.inf)
    return Check(
        bad,
        lambda lane: (
            f"{name} holds NaN or infinity at {np.argwhere(bad[..., lane])[0].tolist()}: "
            "every entry must be finite"
        ),
    )


def first_failed(checks: Sequence[Check]) -> Tree:
    """For each lane, the number from 1 of the first check that it fails, or zero."""
    found = np.zeros((), np.int32)
    for number, check in reversed(list(enumerate(checks, 1))):
        found = lanes.namespace(check.bad).where(lanes.anywhere(check.bad), np.int32(number), found)
    return found


def worded(checks: Sequence[Check], failed: np.ndarray | None = None) -> Faults:
    """The causes, for NumPy checks. ``failed`` is `first_failed`, if the device has found it."""
    failed = np.asarray(first_failed(checks)) if failed is None else failed
    return {int(lane): checks[failed[lane] - 1].words(lane) for lane in np.flatnonzero(failed)}


def refuse(faults: Faults) -> None:
    """Raise the first fault, if there is one."""
    if faults:
        raise ValueError(faults[min(faults)])
