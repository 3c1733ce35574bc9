"""Whether work is fused, and a word for the user when large work has to take a slow path."""

import threading
import warnings
from collections.abc import Sequence

from jax_utmost.engine import devices, xla
from jax_utmost.engine.devices import Device
from jax_utmost.engine.fused import native
from jax_utmost.engine.fused.graph import TOO_LARGE

_said: set[str] = set()
_lock = threading.Lock()


class SlowPathWarning(RuntimeWarning):
    """The answers are as good, and come more slowly."""


def say_once(message: str) -> None:
    with _lock:
        new = message not in _said
        _said.add(message)
    if new:
        warnings.warn(message, SlowPathWarning, stacklevel=2)


def fuses(fused: bool | None, device: Device, large: bool) -> bool:
    """What the user's ``fused`` comes to, for work that is small enough to unroll."""
    if fused is False:
        return False
    if device.platform == "cpu":
        fault = native.fault()
        if fault and (large or fused):
            say_once(
                f"fused kernels are off, so this may take several times as long: {fault}. "
                "With fused=False (--no-fused) they are not sought"
            )
        return fault is None
    if not devices.is_nvidia(device):
        if fused:
            say_once(f"fused kernels are for CPUs and NVIDIA cards, so {device} runs XLA's")
        return False
    if large and not fused:
        say_once(
            "this GPU runs XLA's kernels. Fused ones should be several times as fast, but are "
            "new on cards: compare them with `jax-utmost benchmark`, and choose with fused=True "
            "or fused=False (--fused, --no-fused)"
        )
    return bool(fused)


def runs_on_xla(device: Device, refusals: Sequence[str]) -> None:
    """For large work that is not fused, or not wholly."""
    if curable := [each for each in refusals if each != TOO_LARGE]:
        say_once(
            f"a kernel is not fused, so it may take several times as long: it {curable[0]}. "
            "If that is in your own function, write it another way. With fused=False "
            "(--no-fused) this is not tried"
        )
    elif device.platform == "cpu" and not xla.marks_are_safe():
        tested = " or ".join(f"jax=={release}" for release in xla.MARKED_RELEASES)
        cure = f"unset {xla.NO_MARKS}" if xla.switched_on(xla.NO_MARKS) else f"install {tested}"
        say_once(
            "a kernel that is not fused runs without the marks for XLA's compiler, so it may "
            f"take several times as long: {cure}"
        )
