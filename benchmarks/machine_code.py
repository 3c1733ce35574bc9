"""The time of a fused kernel on a card, estimated from its machine code. Nothing runs on a card.

It needs NVIDIA's ptxas and nvdisasm. Misses of the instruction cache and the wait for loads are
not counted.
"""

import heapq
import re
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jax_utmost.directions.search.runs import OPENING_STEPS
from jax_utmost.engine.fused.gpu import REFILL, WARP

# A multiprocessor issues an instruction for so many threads in a cycle, and moves so many bytes of
# shared memory.
ISSUED, SHARED_BYTES = 128, 128
_INSTRUCTION = re.compile(
    r"^(\.L_x_\d+):|/\*[0-9a-f]{4,}\*/\s+(?:@!?U?P\d\s+)?(\S+?)[ ;]([^\n]*)\n"
    r"\s+/\* 0x([0-9a-f]{16})",
    re.M,
)


class Work(NamedTuple):
    """Of one thread."""

    instructions: float
    float64: float
    stalls: float  # the cycles that its instructions are encoded to wait
    shared: float  # bytes
    spilled: float
    main: float  # bytes of arguments and results


class Assembled(NamedTuple):
    registers: int
    stack: int
    once: Work  # outside any loop
    looped: Work  # in one pass of the loops


def tool(name):
    packaged = Path(sysconfig.get_path("purelib")).glob(f"nvidia/*/bin/{name}")
    return shutil.which(name) or next(packaged, None)


def _output(name, *arguments):
    ended = subprocess.run([tool(name), *arguments], check=True, capture_output=True, text=True)
    return ended.stdout + ended.stderr


def assembled(source, capability):
    with tempfile.TemporaryDirectory() as folder:
        text, binary = Path(folder) / "kernel.ptx", Path(folder) / "kernel.cubin"
        text.write_text(source)
        log = _output("ptxas", "-v", "-arch=sm_{}{}".format(*capability), text, "-o", binary)
        listing = _output("nvdisasm", "-c", "-hex", binary)
    labels, rows, loops, end = {}, [], [], 0
    for label, name, operands, encoding in _INSTRUCTION.findall(listing):
        if label:
            labels[label] = len(rows)
            continue
        widths = {"64": 8, "128": 16, "U8": 1}
        size = next((widths[part] for part in name.split(".") if part in widths), 4)
        moved = [size * name.startswith((f"LD{space}", f"ST{space}")) for space in "SLG"]
        float64 = name.startswith(("DFMA", "DMUL", "DADD", "DSETP"))
        rows.append([1, float64, max(int(encoding, 16) >> 41 & 15, 1), *moved])
        # The rare paths of division and of roots come after the last exit.
        end = len(rows) if name == "EXIT" else end
        if name.startswith("BRA") and (target := re.search(r"\.L_x_\d+", operands)[0]) in labels:
            loops.append((labels[target], len(rows)))
    loops = [(first, last) for first, last in loops if first < end]
    looped = np.zeros(max([end, *(last for _, last in loops)]), bool)
    for first, last in loops:
        looped[first:last] = True
    counts = np.array(rows[: len(looped)], float)
    registers, stack = (int(re.search(rf"(\d+) {x}", log)[1]) for x in ("registers", "bytes stack"))
    return Assembled(registers, stack, Work(*counts[~looped].sum(0)), Work(*counts[looped].sum(0)))


def passes_of_a_warp(steps):
    """As the kernel's queue takes these runs, in order."""
    ends, now, taken = [], 0, 0
    while taken < len(steps):
        while len(ends) > WARP - REFILL or (ends and ends[0] <= now):
            now = heapq.heappop(ends)
        for own in steps[taken : taken + WARP - len(ends)]:
            heapq.heappush(ends, now + own)
            taken += 1
    return max(ends)


def seconds(card, launch, code, steps):
    """For a job with each number of ``steps``: the tightest of four limits on a multiprocessor, and
    then all traffic and every spill at the bandwidth of main memory.

    A queue takes as many passes as its slowest warp, and each is charged with a refill. In any
    other kernel a loop is charged as ADMM's, which is the longest.
    """
    warps = 2**16 // (WARP * code.registers)
    threads, passes = len(steps), OPENING_STEPS
    main = code.once.main + code.looped.main
    if launch.shared:
        warps = launch.blocks / card.cores
        threads = launch.blocks * WARP
        passes = max(passes_of_a_warp(own.tolist()) for own in np.array_split(steps, launch.blocks))
    work = Work(*np.add(code.once, np.multiply(passes, code.looped)))
    units = card.fp64 / (2e9 * card.cores * card.clock_ghz)
    cycles = max(
        work.float64 / units,
        work.instructions / ISSUED,
        work.stalls / (WARP * warps),
        work.shared / SHARED_BYTES,
    )
    traffic = threads * work.spilled + len(steps) * main
    return threads * cycles / (1e9 * card.cores * card.clock_ghz) + traffic / card.bandwidth, passes
