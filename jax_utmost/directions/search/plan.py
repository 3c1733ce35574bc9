"""The settings of the search, and its rounds. After each, the proved scenarios leave it."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jax_utmost.bfgs.termination import TOLERANCE
from jax_utmost.directions.bounds.certificate import PROVED
from jax_utmost.directions.search.starts import Kind, evenly_spread
from jax_utmost.directions.state import SharedInputs, Structure

# Steps past the tolerance when a proof is wanted, as the bound can be less exact than the value.
POLISH_STEPS = 12
NEVER = 2**31 - 1


def most_steps(count: int) -> int:
    return min(250 + 50 * count, 10_000)


def shared_inputs(
    fixed: np.ndarray,
    open_axes: np.ndarray,
    seed: int = 0,
    tolerance: float = TOLERANCE["float64"],
    limit: int | None = None,
    polish: bool = True,
    room: int | None = None,
) -> SharedInputs:
    """For ``fixed`` directions ``(m, n)``, and orthonormal ``open_axes`` to turn among.

    The sensors are padded to ``room``.
    """
    m, n = fixed.shape
    free = 1.0 - fixed.any(axis=1)
    axes = np.concatenate([open_axes, np.zeros((n - len(open_axes), n))])
    padded = np.zeros((2 * n + 1, room or m))
    padded[:, :m] = [free, *fixed.T, *(free * evenly_spread(n, m) + fixed.T)]
    arrays: Any = padded[0], padded[1 : n + 1], axes, padded[n + 1 :]
    steps = np.int32(POLISH_STEPS * polish), np.int32(limit or most_steps(m))
    numbers = seed_words(seed), np.float64(tolerance), *steps, np.float64(0.9 * PROVED)
    return SharedInputs._make([*(each[..., None].copy() for each in arrays), *numbers])


def seed_words(seed: int) -> np.ndarray:
    return np.array(divmod(seed % (2**64 - 59), 2**32), np.uint32)


class Round(NamedTuple):
    """It is for the scenarios that are not proved, within the two limits."""

    kind: Kind
    starts: int
    enough: int = NEVER  # for those that have met their best size less often than this
    tighten: int = 0  # the most steps up the bound, in a round of no starts
    widest: float = 1.0  # for those whose gap is no wider

    @property
    def for_all(self) -> bool:
        return self.enough == NEVER and self.widest == 1

    @property
    def cold(self) -> bool:
        """Whether it begins with ADMM, which would undo what other starts than random ones know."""
        return self.kind == Kind.RANDOM


def tightening(count: int) -> Round:
    steps = 40 if count <= 8 else 60 if count <= 128 else 40 if count <= 400 else 8
    return Round(Kind.BOUND, 0, tighten=steps)


def default_plan(count: int, structure: Structure, free: int) -> list[Round]:
    """Large problems have fewer poor minima, and dearer starts."""
    random = functools.partial(Round, Kind.RANDOM)
    tighten = tightening(count)
    # A last tightening closes the gaps that only an inexact witness leaves.
    last = tighten._replace(widest=1e-4)
    if structure != Structure():
        return [*_unguided(count), *[tighten, tighten] * (not structure.angular)]
    if count > 400:
        return [random(1), tighten, Round(Kind.BOUND, 2)]
    if count > 128:
        return [random(1), tighten, Round(Kind.BOUND, 4), random(4, enough=4), last]
    return [
        random(1),
        random(1),
        random(2),
        tighten,
        Round(Kind.BOUND, 3),
        random(4),
        random(8, enough=6),
        Round(Kind.CHANGED, min(free, 16), enough=6),
        random(12, enough=5),
        last,
    ]


def _unguided(count: int) -> list[Round]:
    """Where the layout cannot be turned, the bound's eigenvectors give no starts."""
    random, changed = (functools.partial(Round, kind) for kind in (Kind.RANDOM, Kind.CHANGED))
    if count > 128:
        return [random(1), random(2 if count > 400 else 8, enough=4)]
    return [
        random(1),
        random(3),
        random(12),
        random(16, enough=6),
        changed(12, enough=8),
        random(32, enough=8),
        changed(12, enough=10),
        random(64, enough=6),
        changed(16, enough=10),
    ][: 9 if count <= 32 else 5]
