"""Devices and host threads."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import numpy as np


class Device(Protocol):
    """What is used of a `jax.Device`, which has no static type."""

    id: int
    platform: str
    device_kind: str
    client: Any

    def memory_stats(self) -> dict[str, int] | None: ...

    def __hash__(self) -> int: ...


# How a user names one, such as "gpu:1". None is JAX's default.
DeviceLike: TypeAlias = str | Device | None

_INSTALL = {
    "gpu": 'install the CUDA build of JAX with `pip install "jax[cuda13]"`, or "jax[cuda12]" for '
    "a driver before 580 or a card before Turing (the extras `cuda13` and `cuda12`)",
    "tpu": 'install the TPU build of JAX with `pip install "jax[tpu]"`',
    "cpu": "add cpu to JAX_PLATFORMS",
}


def find_device(device: DeviceLike = None) -> Device:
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
    except RuntimeError as error:
        cause = _plugin_fault(error) if platform == "gpu" else None
        cause = cause or f"JAX sees no {platform.upper()}: {_INSTALL[platform]}"
        raise ValueError(
            f"device {device!r} is not available, as {cause}, or choose another device"
        ) from None
    if int(index or 0) >= len(found):
        raise ValueError(f"device {device!r} is not available: the last is {name}:{len(found) - 1}")
    return found[int(index or 0)]


def host_or(device: Device) -> Device:
    """The CPU, unless JAX has been told to leave it out."""
    with contextlib.suppress(RuntimeError):
        return device if device.platform == "cpu" else jax.local_devices(backend="cpu")[0]
    return device


def _plugin_fault(error: RuntimeError) -> str | None:
    """Why an installed GPU plugin gave no device, if there is one."""
    for plugin in metadata.entry_points(group="jax_plugins"):
        if "cuda" not in plugin.name and "rocm" not in plugin.name:
            continue
        chosen = _platforms()
        if chosen and not {"cuda", "rocm", "gpu"} & set(chosen.split(",")):
            return f"JAX_PLATFORMS={chosen} leaves the GPU out: unset it"
        # JAX only logs a plugin's failure to load, so loading it again is the way to its cause.
        attempts = plugin.load().initialize, lambda: jax.local_devices(backend="cuda")
        cause = _first_failure(attempts) or error
        line = " ".join(str(cause).split())[:400]
        return f"the plugin {plugin.name} is installed but failed ({line}): check the driver"
    return None


def _platforms() -> Any:
    return jax.config.values["jax_platforms"]


def _first_failure(attempts: Sequence[Callable[[], object]]) -> Exception | None:
    for attempt in attempts:
        try:
            attempt()
        except Exception as error:
            if "already" not in str(error).lower():
                return error
    return None


def kind_of(device: Device) -> tuple[str, ...]:
    """Devices of one kind run the same machine code."""
    return device.platform, device.device_kind, str(getattr(device, "compute_capability", ""))


class Card(NamedTuple):
    cores: int  # multiprocessors
    shared: int  # the most bytes of shared memory for one block of threads


def card_of(device: Device) -> Card | None:
    """None for a CPU. What JAX does not tell is taken as is safe on any card."""
    if device.platform == "cpu":
        return None
    shared = getattr(device, "shared_memory_per_block_optin", 48 * 1024)
    return Card(int(getattr(device, "core_count", 160)), int(shared))


def is_nvidia(device: Device) -> bool:
    return device.platform == "gpu" and "cuda" in device.client.platform_version.lower()


def memory_of(device: Device) -> float:
    """The bytes that JAX may use on a device."""
    return float((device.memory_stats() or {}).get("bytes_limit", np.inf))


@functools.cache
def _first_process() -> int:
    return os.getpid()


def outside_any_mesh() -> contextlib.AbstractContextManager[object]:
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(None)


def is_out_of_memory(message: str) -> bool:
    return "RESOURCE_EXHAUSTED" in message or "out of memory" in message.lower()


@contextlib.contextmanager
def working_on(device: Device) -> Iterator[None]:
    """The settings under which kernels are called and read, for this thread only."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            "this process was forked after JAX had started its threads, so it would hang: start "
            'workers with multiprocessing.get_context("spawn"), or give one call the whole batch'
        )
    try:
        with (
            jax.enable_x64(True),
            outside_any_mesh(),
            jax.default_device(device),
            jax.transfer_guard("allow"),
            jax.debug_nans(False),
            jax.debug_infs(False),
        ):
            yield
    # From a kernel's second call on, jaxlib reports a failure as a ValueError.
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not is_out_of_memory(str(error)):
            raise
        raise MemoryError(
            f"{device} is out of memory: use fewer sensors or threads, free the device, "
            "or choose another"
        ) from None


def constant(array: np.ndarray, device: Device) -> jax.Array:
    """A small array on a device. Recent ones are kept, as a transfer takes as long as a solve."""
    return _sent(array.tobytes(), array.dtype, array.shape, device)


def zeros(shape: tuple[int, ...], device: Device) -> jax.Array:
    return _sent(None, np.dtype(float), shape, device)


@functools.lru_cache(32)
def _sent(data: bytes | None, dtype: np.dtype, shape: tuple[int, ...], device: Device) -> jax.Array:
    array = np.zeros(shape, dtype) if data is None else np.frombuffer(data, dtype).reshape(shape)
    # The array is kept, so its dtype must not follow the settings of whoever asks first.
    with jax.ensure_compile_time_eval(), working_on(device):
        return jax.device_put(array, device)


@functools.cache
def reuse_freed_memory() -> None:
    """Make one large array and drop it, which saves large work a tenth of its time on Linux.

    glibc hands back to the system any freed block that is larger than all before it, and the free
    space at twice that size. A kernel's scratch would then be faulted in again at every call.
    """
    np.empty(2**24, np.uint8)


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty float64 array on a 64-byte boundary, which a CPU device reads without a copy."""
    raw = np.empty(math.prod(shape) + 8)
    first = -raw.__array_interface__["data"][0] % 64 // 8
    return raw[first : first + len(raw) - 8].reshape(shape)
