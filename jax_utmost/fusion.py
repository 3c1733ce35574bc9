"""Steering XLA's CPU compiler: what it stores, and what it emits as one function."""

from __future__ import annotations

import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

Output = TypeVar("Output")

# XLA's CPU fusion recomputes a cheap intermediate in each of its readers, which compounds along a
# chain to ten times the work. `keep` stops that, but only while the pass that drops barriers is
# off, so kernels compiled for a CPU pass these options. Host threads spread the work.
CPU_OPTIONS: dict[str, str | int | bool] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
}

# JAX 0.10 dispatches every fused operation of a loop on its own, which is half the time of a
# step on small tiles. Later releases make one function of such a loop unasked.
DISPATCHES_EACH_OPERATION = jax.__version__.startswith("0.10.")

_in_one_function = contextvars.ContextVar("in_one_function", default=False)
_identity = jax.jit(lambda *arrays: [jnp.copy(each) for each in arrays])


def _call(function: Callable[..., list[Array]], *arrays: Any, **marks: str) -> list[Array]:
    """A call of a jitted function that XLA may not inline. Marking one result marks the call."""
    first, *rest = function(*arrays)
    return [set_xla_metadata(first, inlineable="false", **marks), *rest]


def keep(x: Array) -> Array:
    """Compute ``x`` once and store it."""
    # The emitter of whole functions knows no barrier, but nothing fuses across a call either.
    return _call(_identity, x)[0] if _in_one_function.get() else lax.optimization_barrier(x)


def as_one_function(function: Callable[[], Output]) -> Output:
    """``function()``, marked as XLA marks the small loops that it emits as one CPU function.

    It may hold no scatter and no product of two matrices, which that emitter lacks.
    """
    token = _in_one_function.set(True)
    try:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    finally:
        _in_one_function.reset(token)

    def body(*inputs: Array) -> list[Array]:
        # XLA aborts on an input that it finds unused, so one call uses them all.
        return _identity(*jax.core.eval_jaxpr(traced.jaxpr, _call(_identity, *inputs)))

    results = _call(jax.jit(body), *traced.consts, xla_cpu_small_call="true")
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
