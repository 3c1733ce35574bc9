"""One function of a job's arrays, run by each back end and by XLA."""

import contextlib
import functools
from unittest import mock

import jax
import numpy as np

from jax_utmost.engine import devices, kernels, tiles, xla
from jax_utmost.engine.fused import native
from jax_utmost.engine.fused.calls import Fusion
from jax_utmost.engine.lanewise import lanewise
from tests.engine.fused import card

CPU = jax.devices("cpu")[0]
BACK_ENDS = "optimized", "quick, in narrow vectors", "card"


def compiled_and_run(program, *arrays, back_end="optimized"):
    """The results, and why any loop was not fused."""
    fusion = Fusion(devices.Card(2, 1024) if back_end == "card" else None, back_end == "optimized")
    narrow = mock.patch.object(
        native, "processor", return_value=native.processor()._replace(register=32)
    )
    others = {"optimized": contextlib.nullcontext(), "card": card.in_place_of_the_cpu()}
    with devices.working_on(CPU), others.get(back_end, narrow):
        lowered = kernels.lower(program, "cpu", *arrays, fusion=fusion)
        for source in fusion.sources:
            native.build(source)
        return jax.device_get(lowered.compile()(*arrays)), fusion.refusals


def each_job(function, *arrays):
    def in_lanes(jobs):
        return lanewise(lambda _, *own: function(*own), None, *tiles.gather(arrays, jobs))

    return tiles.each_tile(in_lanes, len(arrays[0]), len(arrays[0]), np.int32(len(arrays[0])))


def fused(function, *arrays, back_end="optimized"):
    program = functools.partial(each_job, function)
    found, refusals = compiled_and_run(program, *arrays, back_end=back_end)
    assert not refusals
    return found


def by_xla(function, *arrays):
    with devices.working_on(CPU), xla.plain_settings():
        return jax.device_get(jax.jit(jax.vmap(function))(*arrays))
