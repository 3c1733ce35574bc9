"""Running the parts in turn, and holding each against the CPU's."""

import contextlib
import importlib.metadata
import json
import os
import platform
import signal
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np

from jax_utmost import __version__
from jax_utmost.benchmark.report import Order, Report, Row, Timing
from jax_utmost.common.progress import progress_bar
from jax_utmost.common.threads import core_count


class Task(NamedTuple):
    """Its scenarios: in a quick run, for each core of a CPU, and on a card."""

    quick: int
    core: int
    card: int
    smaller: tuple[int, ...] = ()  # batches that show from where a GPU wins


# The names are those of `tasks.JOBS`, which only the parts import. A quick run skips a zero.
TASKS = {
    "A": Task(2048, 16_384, 2**19, (65_536, 16_384, 4096, 1024, 256, 16, 1)),
    "D": Task(2048, 16_384, 2**19),
    "E": Task(2048, 8192, 2**18),
    "A, one start": Task(0, 65_536, 2**20),
    "sweep": Task(4096, 32_768, 2**19),
    "own model": Task(32, 512, 8192),
}
# For all the parts of one device and the CPU. A part that would overrun it is ended.
SECONDS = 460
# A search may end in another minimum after other roundings, but for few scenarios.
SAME, LEAST_SHARE = 1e-5, 0.98

_LATE = "it was ended after"
_DESCRIBE = """
import sys
from jax_utmost.engine.devices import find_device
try:
    device = find_device(sys.argv[1] or None)
except ValueError as error:
    sys.exit(str(error))
print(device.platform, device.device_kind)
"""


class _Part(NamedTuple):
    order: Order
    timings: list[Timing]
    error: str | None


def _python(*arguments: str, on_cpu: bool, seconds: float) -> tuple[str, str | None]:
    """What a new process prints, and why it failed. This one never takes a card's memory."""
    variables = {"JAX_UTMOST_NO_CACHE": "1", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    variables |= {"JAX_PLATFORMS": "cpu"} if on_cpu else {}
    try:
        ended = subprocess.run(
            [sys.executable, *arguments],
            capture_output=True,
            env=os.environ | variables,
            timeout=seconds,
        )
    except subprocess.TimeoutExpired as late:
        return (late.stdout or b"").decode(), f"{_LATE} {seconds:.0f} s"
    printed, complaint = (each.decode(errors="replace") for each in (ended.stdout, ended.stderr))
    if ended.returncode < 0:
        return printed, f"it died: {signal.strsignal(-ended.returncode)}"
    last = (complaint.strip() or f"it ended with code {ended.returncode}").splitlines()[-1]
    return printed, last if ended.returncode else None


def _devices(wanted: str | None) -> dict[str, str]:
    """The CPU, and the wanted device or else JAX's default."""
    found = {"cpu": f"{core_count()} cores, {platform.machine()}"}
    if wanted is None or wanted.lower() != "cpu":
        printed, error = _python("-c", _DESCRIBE, wanted or "", on_cpu=False, seconds=60)
        if error:
            raise ValueError(error)
        name, _, kind = printed.splitlines()[-1].partition(" ")
        found |= {} if name == "cpu" else {wanted or name: kind}
    return found


def _run(order: Order, seconds: float) -> _Part:
    command = "-m", "jax_utmost.benchmark.part", json.dumps(order)
    printed, error = _python(*command, on_cpu=order.device == "cpu", seconds=seconds)
    timings = []
    for line in printed.splitlines():
        with contextlib.suppress(ValueError, TypeError):  # a library's own output
            timings.append(Timing(**json.loads(line)))
    if timings and error and error.startswith(_LATE):  # only some smaller batches are missing
        timings[-1].notes.append(error)
        error = None
    return _Part(order, timings, error or (None if timings else "it gave no result"))


def _agrees(timing: Timing, reference: Timing) -> bool:
    count = min(len(timing.sizes), len(reference.sizes))
    same = np.isclose(timing.sizes[:count], reference.sizes[:count], rtol=SAME, atol=0)
    return timing.sound and bool((~same).sum() <= np.ceil((1 - LEAST_SHARE) * count))


def _wins_from(rates: dict[int, float], on_cpu: list[_Part]) -> int | None:
    """The CPU's rate levels off, so its largest batch stands for larger ones."""
    least = None
    for scenarios in sorted(rates, reverse=True):
        nearest = (min(x.timings, key=lambda t: abs(t.scenarios - scenarios)) for x in on_cpu)
        if rates[scenarios] <= max((each.rate for each in nearest), default=np.inf):
            break
        least = scenarios
    return least


def _row(part: _Part, parts: list[_Part]) -> Row:
    order, timings, error = part
    on_cpu = [x for x in parts if x.timings and x.order[:2] == (order.task, "cpu")]
    rates = {each.scenarios: each.rate for each in timings}
    return Row(
        device=order.device,
        task=order.task,
        fused=order.fused,
        rate=timings[0].rate if timings else None,
        compile_seconds=timings[0].compile_seconds if timings else None,
        agrees=bool(on_cpu and not error)
        and all(_agrees(x, on_cpu[0].timings[0]) for x in timings),
        rates=rates,
        wins_from=None if order.device == "cpu" else _wins_from(rates, on_cpu),
        error=error,
        notes=list(dict.fromkeys(note for each in timings for note in each.notes)),
    )


def _batches(task: Task, device: str, quick: bool) -> list[int]:
    if quick:
        return [task.quick]
    largest = min(task.core * core_count(), task.card) if device == "cpu" else task.card
    return [largest, *(each for each in task.smaller if each < largest)]


def _versions() -> dict[str, str]:
    versions = {"jax-utmost": __version__, "python": platform.python_version()}
    for name in ("jax", "jaxlib", "llvmlite"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions


def benchmark(device: str | None, quick: bool) -> Report:
    """Each part begins with an empty cache. XLA on the CPU gives the answers to compare with."""
    deadline = time.monotonic() + SECONDS
    devices = _devices(device)
    orders = [
        Order(name, own, fused, _batches(task, own, quick), 0)
        for name, task in TASKS.items()
        for own in devices
        for fused in (False, True)
        if task.quick or not quick
    ]
    parts: list[_Part] = []
    with progress_bar(True, len(orders), "parts") as advance:
        # Those with several batches come last, and so get the time that the others have left.
        for order in sorted(orders, key=lambda order: len(order.batches) > 1):
            left = max(deadline - time.monotonic(), 1)
            share = left / (len(orders) - len(parts))
            parts.append(_run(order._replace(seconds=2 * share), min(8 * share, left)))
            advance(1)
    parts.sort(key=lambda part: list(TASKS).index(part.order.task))
    return Report(devices, _versions(), [_row(part, parts) for part in parts])
