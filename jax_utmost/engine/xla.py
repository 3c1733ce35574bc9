"""The private and experimental features of JAX and XLA that the package uses, with `xla_hints`.

Each is tried under `optional`. Where a new JAX has dropped one, the package is slower, not broken.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import io
import itertools
import logging
import os
import re
import threading
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jax_utmost.common.types import Array
from jax_utmost.engine import lanes
from jax_utmost.engine.devices import Device

Output = TypeVar("Output")

# The releases of jaxlib on which the tests have run with the marks of `xla_hints`.
MARKED_RELEASES: tuple[str, ...] = "0.10.2", "0.12.1"
# This variable turns the marks off.
NO_MARKS = "JAX_UTMOST_NO_MARKS"
# Barriers last only while the pass that drops them is off. Host threads spread the work.
CPU_OPTIONS: dict[str, str | int | bool] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
}

# LLVM unrolls a short loop over lanes before it would vectorize it, and then leaves it scalar. Kept
# rolled, a tile of eight lanes runs over twice as fast, and compiles in two thirds of the time.
KEEP_LOOPS = "xla_cpu_disable_loop_unrolling"
# JAX's settings that change the machine code, and that `plain_settings` leaves as they are.
_COMPILER_SETTINGS = (
    "jax_disable_most_optimizations",
    "jax_enable_pgle",
    "jax_compiler_enable_remat_pass",
    "jax_exec_time_optimization_effort",
    "jax_memory_fitting_effort",
    "jax_memory_fitting_level",
    "jax_optimization_level",
    "jax_use_shardy_partitioner",
    "jax_xla_profile_version",
)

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


class TraceCache:
    """A part of JAX's cache of traces that can be forgotten, while the user's own part stays."""

    def __init__(self) -> None:
        self._context = optional(lambda: jax.make_user_context(0), lambda: contextlib.nullcontext)
        self._numbers = itertools.count(1)
        self.forget()

    def forget(self) -> None:
        self._number = next(self._numbers)

    def in_use(self) -> contextlib.AbstractContextManager[object]:
        return self._context(self._number)  # type: ignore[no-any-return]


def compiler_settings() -> list[object]:
    """What a kernel on disk depends on, besides its source and the versions."""
    chosen = [jax.config.values.get(name) for name in _COMPILER_SETTINGS]
    return [*chosen, os.environ.get("XLA_FLAGS"), marks_are_safe()]


def marks_are_safe() -> bool:
    """Whether `xla_hints` may mark whole functions. XLA aborts on a mark that it cannot follow."""
    import jaxlib

    return jaxlib.__version__ in MARKED_RELEASES and not switched_on(NO_MARKS)


@functools.cache
def processor_features() -> str:
    """As Linux lists them, or else nothing."""
    info = Path("/proc/cpuinfo")
    found = re.search(r"(flags|Features).*", info.read_text()) if info.exists() else None
    return found[0] if found else ""


def switched_on(variable: str) -> bool:
    word = os.environ.get(variable, "").strip().lower()
    return word not in ("", "0", "false", "f", "no", "n", "off")


def compile_lowered(
    lowered: jax.stages.Lowered, platform: str, fast_compile: bool
) -> jax.stages.Compiled:
    if platform != "cpu":
        return lowered.compile()
    options: dict[str, Any] = CPU_OPTIONS | {
        "xla_backend_optimization_level": int(not fast_compile)
    }

    def with_loops_kept() -> jax.stages.Compiled:
        _accept_keep_loops()
        return lowered.compile(options | {KEEP_LOOPS: True})

    return optional(
        with_loops_kept, lambda: optional(lambda: lowered.compile(options), lowered.compile)
    )


@functools.cache
def _accept_keep_loops() -> None:
    """Let `KEEP_LOOPS` be an option of one compilation. Others pass through as they are.

    It is a key in a map of XLA's options, which JAX can set only for the whole process. Protocol
    buffers merge when they are joined, so the key is appended to the serialized options.
    """
    from jax._src import compiler

    # Fields executable_build_options, debug_options, xla_backend_extra_options and key.
    entry = KEEP_LOOPS.encode()
    for tag in (b"\x0a", b"\xa2\x1f", b"\x1a", b"\x1a"):
        entry = tag + bytes([len(entry)]) + entry
    original: Callable[..., Any] = compiler.get_compile_options

    @functools.wraps(original)
    def get_compile_options(*arguments: object, **named: Any) -> object:
        overrides = dict(named.get("env_options_overrides") or {})
        if not overrides.pop(KEEP_LOOPS, False):
            return original(*arguments, **named)
        options = original(*arguments, **named | {"env_options_overrides": overrides})
        return type(options).ParseFromString(options.SerializeAsString() + entry)

    compiler.get_compile_options = get_compile_options


def with_hints(
    function: Callable[..., Output], platform: str, fast_compile: bool = False
) -> Callable[..., Output]:
    """``function`` as suits the platform's compiler."""

    def rewritten(*arguments: object) -> Output:
        from jax_utmost.engine import xla_hints

        blends = not fast_compile and "avx512f" not in processor_features()
        mode = xla_hints.Mode(marks_are_safe(), blends, fast_compile)
        return xla_hints.call(function, mode, *arguments)

    def accelerated(*arguments: object) -> Output:
        with lanes.tracing(lanes.for_accelerator):
            return function(*arguments)

    if platform != "cpu":
        return accelerated
    return lambda *arguments: optional(lambda: rewritten(*arguments), lambda: function(*arguments))


@functools.cache
def _listen() -> None:
    """One listener that stays, as JAX's list of them must not shrink under another thread."""

    def listen(event: str, **_: object) -> None:
        _counts.hits = getattr(_counts, "hits", 0) + event.endswith("cache_hits")

    jax.monitoring.register_event_listener(listen)


def hits_in_jax_cache() -> float:
    """This thread's so far. A kernel out of that cache serializes without its machine code.

    If they cannot be counted and that cache is in use, this is NaN, which equals no other count.
    """

    def counted() -> float:
        _listen()
        return float(getattr(_counts, "hits", 0))

    settings = "jax_enable_compilation_cache", "jax_compilation_cache_dir"
    return optional(counted, lambda: np.nan if all(map(jax.config.values.get, settings)) else 0)


def can_serialize() -> bool:
    return optional(lambda: bool(_serializer()), lambda: False)


def _serializer() -> ModuleType:
    from jax.experimental import serialize_executable

    return serialize_executable


class Code(NamedTuple):
    """A compiled function, away from any device."""

    data: bytes
    arguments: jax.tree_util.PyTreeDef
    results: jax.tree_util.PyTreeDef
    device: int  # the id of the one that it was compiled for


def calls_python(program: jax.stages.Lowered) -> bool:
    lowering = getattr(program, "_lowering", None)
    return bool(getattr(lowering, "compile_args", {}).get("host_callbacks"))


def serialize(compiled: jax.stages.Compiled, device: Device) -> Code:
    data, arguments, results = _serializer().serialize(compiled)
    return Code(data, arguments, results, device.id)


def deserialize(code: Code, device: Device) -> jax.stages.Compiled:
    if any(name in code.data for name in (b"lapack_", b"cusolver", b"hipsolver")):
        # JAX binds LAPACK only when it lowers a call of it.
        jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    if code.device != device.id:
        return _moved(code, device)
    load = _serializer().deserialize_and_load
    loaded: jax.stages.Compiled = load(
        code.data, code.arguments, code.results, device.client, [device]
    )
    return loaded


def _moved(code: Code, device: Device) -> jax.stages.Compiled:
    """Load onto another device of the same kind, with a new assignment as JAX's own cache does."""
    from jax._src import compiler

    reader = _serializer()._JaxPjrtUnpickler(io.BytesIO(code.data), device.client, [device])
    reader.devices_by_id = {code.device: device}
    options = compiler.get_compile_options(1, 1, np.array([[device.id]]))
    reader.backend = types.SimpleNamespace(
        deserialize_executable=functools.partial(
            device.client.deserialize_executable, compile_options=options
        )
    )
    # Newer releases put a version before these three, and constants after them.
    items = reader.load()
    unloaded, leaves, no_kwargs, constants = items[1:] if len(items) > 3 else (*items, [])
    unloaded.backend = device.client
    arguments = code.arguments.unflatten(leaves)
    return jax.stages.Compiled(
        unloaded.load(), constants, arguments, code.results, no_kwargs=no_kwargs
    )


def works_by_entry(primitive: object) -> bool:
    """Whether JAX would batch it along any axis. Each release of JAX has more such primitives."""

    def by_its_rule() -> bool:
        from jax._src.interpreters import batching

        rule = cast("dict[object, object]", batching.fancy_primitive_batchers).get(primitive)
        return getattr(rule, "func", rule) in (
            batching.vectorized_batcher,
            batching.broadcast_batcher,
        )

    return optional(by_its_rule, lambda: False)


def set_if_known(setting: str, value: object) -> None:
    optional(lambda: jax.config.update(setting, value), lambda: None)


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
