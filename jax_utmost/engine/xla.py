"""The private and experimental features of JAX and XLA that the package uses, with `xla_hints`.

Each is tried under `optional`. Where a new JAX has dropped one, the package is slower, not broken.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import logging
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jax_utmost.common.types import Array, Tree
from jax_utmost.engine import lanes
from jax_utmost.engine.devices import Device

Output = TypeVar("Output")

# Barriers last only while the pass that drops them is off. Host threads spread the work.
CPU_OPTIONS: dict[str, str | int | bool] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
}

_log, _counts = logging.getLogger("jax_utmost"), threading.local()


def optional(feature: Callable[[], Output], fallback: Callable[[], Output]) -> Output:
    try:
        return feature()
    except Exception as error:
        _log.info("going on without a feature of JAX: %r", error)
    return fallback()


@contextlib.contextmanager
def plain_settings(x64: bool = True) -> Iterator[None]:
    """The settings under which kernels are traced, whatever the caller has chosen."""
    with (
        jax.enable_x64(x64),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
    ):
        yield


@contextlib.contextmanager
def brisk_tracing() -> Iterator[None]:
    """Without a traceback for each operation, and without collecting objects that all last."""

    def no_tracebacks() -> Any:
        from jax._src import config

        return config.traceback_in_locations_limit(0)

    collects = gc.isenabled()
    gc.disable()
    try:
        with optional(no_tracebacks, contextlib.nullcontext):
            yield
    finally:
        if collects:
            gc.enable()


def compile_lowered(lowered: Any, platform: str, fast_compile: bool) -> Any:
    if platform != "cpu":
        return lowered.compile()
    options = CPU_OPTIONS | {"xla_backend_optimization_level": int(not fast_compile)}
    return optional(lambda: lowered.compile(options), lowered.compile)


def with_hints(
    function: Callable[..., Output], platform: str, fast_compile: bool = False
) -> Callable[..., Output]:
    """``function`` as suits the platform's compiler."""

    def rewritten(*arguments: Tree) -> Output:
        from jax_utmost.engine import xla_hints

        return xla_hints.call(function, fast_compile, *arguments)

    def accelerated(*arguments: Tree) -> Output:
        token = lanes.for_accelerator.set(True)
        try:
            return function(*arguments)
        finally:
            lanes.for_accelerator.reset(token)

    if platform != "cpu":
        return accelerated
    return lambda *arguments: optional(lambda: rewritten(*arguments), lambda: function(*arguments))


@functools.cache
def _listen() -> None:
    """One listener that stays, as JAX's list of them must not shrink under another thread."""

    def listen(event: str, **_: Any) -> None:
        _counts.hits = hits_in_jax_cache() + event.endswith("cache_hits")

    jax.monitoring.register_event_listener(listen)


def hits_in_jax_cache() -> int:
    """This thread's so far. A kernel out of that cache serializes without its machine code."""
    _listen()
    return int(getattr(_counts, "hits", 0))


def can_serialize() -> bool:
    return optional(lambda: bool(_serializer()), lambda: False)


def _serializer() -> Any:
    from jax.experimental import serialize_executable

    return serialize_executable


def serialize(compiled: jax.stages.Compiled) -> Any:
    return _serializer().serialize(compiled)


def deserialize(stored: Any, device: Device) -> Any:
    if any(name in stored[0] for name in (b"lapack_", b"cusolver", b"hipsolver")):
        # JAX binds LAPACK only when it lowers a call of it.
        jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    return _serializer().deserialize_and_load(*stored, device.client, [device])


def store_of_processes() -> tuple[Any, int, int]:
    """The key-value client of `jax.distributed`, this process's number, and how many there are."""
    from jax._src.distributed import global_state

    return global_state.client, global_state.process_id, global_state.num_processes


@functools.cache
def late_primitive() -> Any:
    """The primitive behind `operation.apply`. Its parameter ``call`` has all the rules."""
    from jax.extend import core
    from jax.interpreters import batching, mlir

    primitive = core.Primitive("jax_utmost_search")
    primitive.multiple_results = True
    jitted = jax.jit(primitive.bind, static_argnames="call")

    def eagerly(*leaves: Array, call: Any) -> Any:
        with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
            return jitted(*leaves, call=call)

    def lower(platform: str, context: Any, *leaves: Array, call: Any) -> Any:
        with plain_settings(call.x64):
            return mlir.lower_fun(functools.partial(call.lowered, platform))(context, *leaves)

    def batch(leaves: Array, axes: Any, call: Any) -> Any:
        return call.batched(primitive.bind, leaves, axes), [0] * len(call.results)

    primitive.def_impl(eagerly)
    primitive.def_abstract_eval(
        lambda *_, call: [jax.core.ShapedArray(x.shape, x.dtype) for x in call.results]
    )
    mlir.register_lowering(primitive, functools.partial(lower, "gpu"))
    mlir.register_lowering(primitive, functools.partial(lower, "cpu"), platform="cpu")
    batching.primitive_batchers[primitive] = batch
    return primitive
