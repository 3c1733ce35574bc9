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
import types
from unittest import mock

from jax_utmost.directions import blocks
from jax_utmost.directions.state import Structure
from jax_utmost.engine import kernels
from jax_utmost.engine.tiles import FAST_COMPILE, Tiling, room_for

_TIER_OF, _LOWER, _COMPILED_FROM = blocks.tier_of, kernels.lower, kernels.Kernel._compiled_from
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


def _compiled_from(kernel, lowered, given):
    """The optimized kernels of `solve` get the emitters that users have, despite `conftest`."""
    if not kernel.fast_compile and ".directions." in kernel.function.func.__module__:
        usual = lowered.program.compile
        program = types.SimpleNamespace(compile=lambda given={}: usual(given | {_EMITTERS: True}))
        lowered = lowered._replace(program=program)
    return _COMPILED_FROM(kernel, lowered, given)


def share():
    # Tracing makes millions of objects that last, which the collector would visit again and again.
    gc.set_threshold(100_000, 50, 100)
    blocks.tier_of = _tier_of
    kernels.lower = _lower
    if _EMITTERS in os.environ.get("XLA_FLAGS", ""):
        kernels.Kernel._compiled_from = _compiled_from
    blocks.FAST_COMPILE = Tiling.of("cpu", 6, None)


@contextlib.contextmanager
def as_released():
    with (
        mock.patch.object(blocks, "tier_of", _TIER_OF),
        mock.patch.object(blocks, "FAST_COMPILE", FAST_COMPILE),
    ):
        yield
