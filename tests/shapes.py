"""Most of a test run is compilation, so tests share kernels, and optimize only the busy ones.

Up to 16 sensors share the general kernels. Those of the paper's problem in 3-D, and all those of
many sensors, are compiled as users get them. For the rest a test takes six sensors unless it needs
others: they are padded no further, and are compiled as the `solve` command does it.
`pytest --optimized` turns all that off.
"""

import contextlib
import dataclasses
import gc
import os
from unittest import mock

from jax_utmost.directions import blocks
from jax_utmost.directions.state import Structure
from jax_utmost.engine import kernels, xla
from jax_utmost.engine.tiles import FAST_COMPILE, Tiling, room_for

_TIER_OF, _LOWER, _COMPILE = blocks.tier_of, kernels.lower, xla.compile_lowered
_EMITTERS = "xla_cpu_use_fusion_emitters"


def _is_main(shape):
    return (shape.dim, shape.structure) == (3, Structure())


def _is_busy(problem, options):
    plain = problem.dim == 3 and problem.structure._replace(limited=False) == Structure()
    return (plain and problem.count <= 16 and options.method != "paper") or problem.count > 32


def _room_for(count):
    return next((size for size in (6, 16, 32) if count <= size), room_for(count))


def _tier_of(problem, options, *rest):
    if not _is_main(problem):
        problem = dataclasses.replace(problem, room=_room_for)
    options = dataclasses.replace(options, tuned=bool(options.tuned))
    problem, tiling = _TIER_OF(problem, options, *rest)
    return problem, tiling._replace(fast_compile=not _is_busy(problem, options))


def _lower(*arguments, fusion=None, **options):
    """A fault of the translator would only make the tests slower, as XLA takes over."""
    lowered = _LOWER(*arguments, fusion=fusion, **options)
    assert not fusion or "could not be translated" not in str(fusion.refusals), fusion.refusals
    return lowered


def _compile_lowered(lowered, platform, fast_compile):
    """What is optimized gets the emitters that users have, which `conftest` may have turned off."""
    if fast_compile or platform != "cpu" or _EMITTERS not in os.environ.get("XLA_FLAGS", ""):
        return _COMPILE(lowered, platform, fast_compile)
    usual = mock.Mock(compile=lambda options={}: lowered.compile(options | {_EMITTERS: True}))
    return _COMPILE(usual, platform, fast_compile)


def share():
    # Tracing makes millions of objects that last, which the collector would visit again and again.
    gc.set_threshold(100_000, 50, 100)
    blocks.tier_of = _tier_of
    kernels.lower = _lower
    xla.compile_lowered = _compile_lowered
    blocks.FAST_COMPILE = Tiling.of("cpu", 6, None)


@contextlib.contextmanager
def as_released():
    with (
        mock.patch.object(blocks, "tier_of", _TIER_OF),
        mock.patch.object(blocks, "FAST_COMPILE", FAST_COMPILE),
    ):
        yield
