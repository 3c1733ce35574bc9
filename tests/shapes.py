"""Most of a test run is compilation, so tests share kernels, and hurry those that see little work.

A test takes six sensors in 3-D unless it needs others. The main stages of that shape, and all those
of many sensors, are compiled as users get them. The rest are compiled as the `solve` command does,
and counts are padded in wider steps. `pytest --optimized` turns all that off.
"""

import contextlib
from unittest import mock

from jax_utmost.design import blocks, problem, rounds
from jax_utmost.engine.tiles import HURRIED, Tiling, room_for
from jax_utmost.search.state import Traits

MAIN = {"propose", "open_runs", "finish_runs", "choose", "check", "climb", "report"}
_IS_HURRIED, _USUAL = rounds.is_hurried, Tiling.of("cpu", 6, 1)


def _is_hurried(form, stage):
    shape = form.sensors, form.dim, form.traits._replace(limited=False), form.tiling
    common = shape == (6, 3, Traits(), _USUAL) and stage.__name__ in MAIN
    return not (common or form.sensors > 32)


def _room_for(count):
    return next((size for size in (6, 16, 32) if count <= size), room_for(count))


def share():
    rounds.is_hurried, problem.room_for, blocks.HURRIED = _is_hurried, _room_for, _USUAL


@contextlib.contextmanager
def as_released():
    with (
        mock.patch.object(rounds, "is_hurried", _IS_HURRIED),
        mock.patch.object(problem, "room_for", room_for),
        mock.patch.object(blocks, "HURRIED", HURRIED),
    ):
        yield
