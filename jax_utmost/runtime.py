"""Devices, threads and compilation. Nothing here outlives the call that asks for it."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jax_utmost import checks, fusion

Item = TypeVar("Item")
Output = TypeVar("Output")

_INSTALL = {
    "gpu": 'install the CUDA build of JAX with `pip install "jax[cuda12]"` (the `cuda` extra)',
    "tpu": 'install the TPU build of JAX with `pip install "jax[tpu]"`',
    "cpu": "add cpu to JAX_PLATFORMS",
}


def find_device(device: Any = None) -> Any:
    """A `jax.Device` from one, from a name such as ``"gpu:1"``, or JAX's default."""
    if device is None:
        device = getattr(jax.config, "jax_default_device", None) or jax.local_devices()[0]
    if isinstance(device, jax.Device):
        return device
    name, _, index = str(device).lower().partition(":")
    platform = "gpu" if name == "cuda" else name
    if platform not in _INSTALL or not (index or "0").isdecimal():
        raise ValueError(f"unknown device {device!r}: choose 'cpu', 'gpu' or one such as 'gpu:1'")
    try:
        found = jax.local_devices(backend=platform)
    except RuntimeError:
        raise ValueError(
            f"device {device!r} is not available, as JAX sees no {platform.upper()}: "
            f"{_INSTALL[platform]}, or choose another device"
        ) from None
    if int(index or 0) >= len(found):
        raise ValueError(f"device {device!r} is not available: the last is {name}:{len(found) - 1}")
    return found[int(index or 0)]


def thread_count(threads: int | None) -> int:
    if threads is not None:
        return checks.whole_number("threads", threads, 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    function: Callable[[Item], Output], items: Sequence[Item], threads: int
) -> Iterator[Output]:
    """Map in order. XLA keeps a small kernel on one core, so host threads spread the work."""
    if threads == 1 or len(items) <= 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def own_settings(device: Any) -> Iterator[None]:
    """The JAX settings under which a kernel is called, for this thread only."""
    with jax.enable_x64(True), jax.default_device(device), jax.debug_nans(False):
        yield


def lower(
    function: Callable[..., Any], device: Any, *arguments: Any, platform: str | None = None
) -> Any:
    """Trace and lower a kernel, whatever settings the caller has chosen for its own code."""
    platform = platform or (None if device.platform != "cpu" else "cpu")
    with (
        own_settings(device),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
    ):
        jitted = jax.jit(
            function, compiler_options=fusion.CPU_OPTIONS if platform == "cpu" else None
        )
        return jitted.trace(*arguments).lower(lowering_platforms=(platform,) if platform else None)


_kernels: dict[Hashable, Any] = {}
_compiling = threading.Lock()


def compiled(key: Hashable, function: Callable[..., Any], device: Any, *arguments: Any) -> Any:
    """``function`` compiled for such ``arguments``: once for each key, however many threads ask."""
    if (key, device) not in _kernels:
        with _compiling:
            if (key, device) not in _kernels:
                _kernels[key, device] = lower(function, device, *arguments).compile()
    return _kernels[key, device]


class _SerialBlas:
    """Holds BLAS to one thread while any caller needs it.

    Its own threads would fight ours, and their number changes the rounding of large products.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._controller is None:
                import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is found)
                from threadpoolctl import ThreadpoolController

                self._controller = ThreadpoolController()
            if not self._users:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


serial_blas = _SerialBlas()
