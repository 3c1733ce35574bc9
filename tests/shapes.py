"""Most of a test run is compilation, so tests share kernels, and optimize only the busy ones.

A test takes six sensors in 3-D unless it needs others. The main stages of that shape, and all those
of many sensors, are compiled as users get them. The rest are compiled as the `solve` command does,
and counts are padded in wider steps. `pytest --optimized` turns all that off.
"""

import contextlib
from unittest import mock

from jax_utmost.directions import blocks, host_driver, problem
from jax_utmost.directions.state import Structure
from jax_utmost.engine.tiles import FAST_COMPILE, Tiling, room_for

MAIN = {"propose", "open_runs", "finish_runs", "choose", "check", "tighten", "report"}
_COMPILES_FAST, _USUAL = host_driver.compiles_fast, Tiling.of("cpu", 6, 1)


def _compiles_fast(static, stage):
    shape = static.sensors, static.dim, static.structure._replace(limited=False), static.tiling
    common = shape == (6, 3, Structure(), _USUAL) and stage.__name__ in MAIN
    return not (common or static.sensors > 32)


def _room_for(count):
    return next((size for size in (6, 16, 32) if count <= size), room_for(count))


def share():
    host_driver.compiles_fast, problem.room_for, blocks.FAST_COMPILE = (
        _compiles_fast,
        _room_for,
        _USUAL,
    )


@contextlib.contextmanager
def as_released():
    with (
        mock.patch.object(host_driver, "compiles_fast", _COMPILES_FAST),
        mock.patch.object(problem, "room_for", room_for),
        mock.patch.object(blocks, "FAST_COMPILE", FAST_COMPILE),
    ):
        yield
