"""The processes that share a sweep, through the key-value store of `jax.distributed`.

Scenarios are independent, so no array ever crosses between processes: they only agree on who
solves which part.
"""

import atexit
import ipaddress
import itertools
import json
import os
import re
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax

from jax_utmost.common import checks
from jax_utmost.common.types import Tree
from jax_utmost.engine import xla

# Seconds until the others give up on a process that has died.
HEARTBEAT = 20
# Seconds for which a task waits for the others of its SLURM step to start.
PATIENCE = 30
# SLURM's number for the step in which `salloc` opens a shell.
INTERACTIVE_STEP = str(0xFFFFFFFA)
_WAIT_MILLISECONDS = 30 * 24 * 3600 * 1000
_sweeps = itertools.count()


def _whole_setting(name: str, default: int) -> int:
    """An empty variable of the environment counts as unset."""
    text = os.environ.get(name, "").strip()
    if text and not text.isdecimal():
        raise ValueError(f"{name} must be a whole number, not {text!r}")
    return int(text or default)


def _step_is_here(output: Path, tasks: int) -> bool:
    """Whether every task of the SLURM step runs this sweep, as it does not if one was started by
    hand. `jax.distributed` would abort the process, so they meet beside the output first."""
    setting = os.environ.get
    # Steps that are started from an interactive one inherit its port, but not its terminal.
    if setting("SLURM_STEP_ID") == INTERACTIVE_STEP or (setting("SLURM_PTY_PORT") and os.isatty(0)):
        warnings.warn("this is an interactive SLURM step, so the sweep runs alone", stacklevel=2)
        return False
    folder, step = output.absolute().parent, f"{setting('SLURM_JOB_ID')}.{setting('SLURM_STEP_ID')}"
    marks = [f".{output.absolute().name}.{step}.{rank}" for rank in range(tasks)]
    own = folder / marks[_whole_setting("SLURM_PROCID", 0) % tasks]
    began = time.monotonic()
    told = False
    folder.mkdir(parents=True, exist_ok=True)
    own.touch()
    atexit.register(own.unlink, missing_ok=True)
    while absent := set(marks) - set(os.listdir(folder)):
        ranks = ", ".join([str(rank) for rank, mark in enumerate(marks) if mark in absent][:20])
        if (waited := time.monotonic() - began) > PATIENCE:
            own.unlink()
            warnings.warn(
                f"SLURM's tasks {ranks} did not join, so the sweep runs alone", stacklevel=2
            )
            return False
        if waited > PATIENCE / 10 and not told:
            print(
                f"Waiting up to {PATIENCE} s for tasks {ranks} of this SLURM step",
                file=sys.stderr,
                flush=True,
            )
            told = True
        time.sleep(0.1)
    return True


def join(
    output: Path, coordinator: str | None, processes: int | None, process_id: int | None
) -> None:
    """Start `jax.distributed` from flags, or from SLURM in a step of several tasks."""
    flags = coordinator, processes, process_id
    slurm = (tasks := _whole_setting("SLURM_STEP_NUM_TASKS", 1)) > 1
    if not slurm and all(flag is None for flag in flags):
        return
    if not slurm and any(flag is None for flag in flags):
        raise ValueError("--coordinator, --processes and --process-id go together")
    if processes is not None and process_id is not None:
        checks.whole_number(
            "--process-id", process_id, 0, checks.whole_number("--processes", processes, 1) - 1
        )
    host, _, port = (coordinator or "").rpartition(":")
    if coordinator is not None and not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise ValueError(f"--coordinator must be HOST:PORT, not {coordinator!r}")
    if processes is None and not _step_is_here(output, tasks):
        return
    # Neither is needed: one would open a port for collectives, and the other swallows SIGTERM.
    xla.set_if_known("jax_cpu_collectives_implementation", None)
    xla.set_if_known("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        local_device_ids=None
        if "JAX_LOCAL_DEVICE_IDS" in os.environ
        else _own_gpus()
        if slurm
        else [],
        cluster_detection_method="slurm" if None in flags else "deactivate",
        coordinator_bind_address=coordinator if _is_loopback(host) else None,
        heartbeat_timeout_seconds=HEARTBEAT,
        shutdown_timeout_seconds=3 * HEARTBEAT,
    )


def _own_gpus() -> list[int]:
    """This task's share of the GPUs that SLURM shows it. An empty list leaves it all of them.

    JAX would take the one GPU with the task's number on its node: too few for a lone task, and
    one that is not there when each task is shown only its own.
    """
    setting = os.environ.get
    # Such as "2(x3),1": two tasks on each of three nodes, and one on the fourth.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", setting("SLURM_STEP_TASKS_PER_NODE", ""))
    nodes = [int(tasks) for tasks, repeats in runs for _ in range(int(repeats or 1))]
    tasks = next(iter(nodes[_whole_setting("SLURM_NODEID", 0) :]), 0)
    bound = setting("SLURM_GPUS_PER_TASK") or "gpu" in setting("SLURM_TRES_PER_TASK", "")
    binding = setting("SLURM_GPU_BIND") or setting("SLURM_TRES_BIND", "").partition("gpu:")[2]
    if tasks == 1 or ("none" not in binding if binding else bound):
        return []
    shown = setting("CUDA_VISIBLE_DEVICES") or setting("ROCR_VISIBLE_DEVICES")
    count, own = len(shown.split(",")) if shown else 0, _whole_setting("SLURM_LOCALID", 0)
    return list(range(own % count, count, tasks or count)) if count else [own]


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


class Team:
    """All processes of `jax.distributed`, or this one alone. Each makes one for each sweep."""

    def __init__(self) -> None:
        self._client: Any = None
        self.rank, self.size = 0, 1
        if jax.distributed.is_initialized():
            self._client, self.rank, self.size = xla.optional(
                xla.store_of_processes, lambda: (None, jax.process_index(), 1)
            )
            self._prefix = f"jax_utmost/{next(_sweeps)}"

    @property
    def idle(self) -> bool:
        """Without the store, the first process does all the work."""
        return self._client is None and self.rank > 0

    def gather(self, topic: str, value: object) -> list[Tree]:
        """Every process's ``value``, once all have given theirs."""
        if self._client is None:
            return [value]
        self._client.key_value_set(f"{self._prefix}/{topic}/{self.rank}", json.dumps(value))
        keys = (f"{self._prefix}/{topic}/{rank}" for rank in range(self.size))
        return [
            json.loads(self._client.blocking_key_value_get(key, _WAIT_MILLISECONDS)) for key in keys
        ]

    def claim(self, part: int) -> bool:
        """Whether this process is the first to ask for a part."""
        if self._client is not None:
            try:
                self._client.key_value_set(f"{self._prefix}/part/{part}", str(self.rank))
            except jax.errors.JaxRuntimeError as error:
                if "ALREADY_EXISTS" not in str(error):
                    raise
                return False
        return True
