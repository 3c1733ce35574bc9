"""`sweep`: solve the parts that a folder lacks, on every device and process."""

import contextlib
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent import futures
from os import PathLike
from pathlib import Path

import jax
import numpy as np

from jax_utmost.common import checks
from jax_utmost.common.progress import progress_bar
from jax_utmost.directions.blocks import FEEDING
from jax_utmost.directions.options import check_threads
from jax_utmost.engine.devices import Device, DeviceLike, find_device
from jax_utmost.sweeps import folder as folders
from jax_utmost.sweeps.folder import Manifest
from jax_utmost.sweeps.job import Job, Worker
from jax_utmost.sweeps.output import SweepResult, load_sweep
from jax_utmost.sweeps.read import read_sweep
from jax_utmost.sweeps.team import Team


def sweep(
    spec: str | PathLike[str] | Mapping[str, object],
    output: str | PathLike[str],
    *,
    device: DeviceLike = None,
    threads: int | None = None,
    progress: bool = True,
    noise: str | PathLike[str] | None = None,
    fused: bool | None = None,
) -> SweepResult:
    """Solve every scenario of a sweep into a folder of Parquet parts, or go on where it stopped.

    If `jax.distributed` is running, every process must make the same call, and they share the work.

    Args:
        spec: A sweep file, or the same keys as a mapping. Its ``problem`` names a Python file,
            which is run, or is itself a dict of the arguments of `optimize`.
        output: The folder. It must be new, or hold parts of this same sweep.
        device: One device, as for `solve`. By default, all local ones.
        threads: Host threads, by default one for each core.
        progress: Whether to show a progress bar on a terminal.
        noise: A file from the `calibrate` command, in place of the sweep's model and its noise.
        fused: As for `solve`. A sweep that goes on keeps the choice that it was begun with.

    >>> spec = {"model": "toa", "count": 6, "sweep": {"sigma": [1, 2]}}
    >>> ju.sweep(spec, "results").read()["value"].to_numpy().round(6)
    array([1.5, 6. ])
    """
    folder, team = Path(output), Team()
    while team.idle:
        with contextlib.suppress(ValueError):
            return load_sweep(folder)
        time.sleep(1)
    with contextlib.ExitStack() as stack:
        # Whatever goes wrong in one process, the others must hear of it and not wait.
        try:
            job = read_sweep(spec, noise)
            devices = jax.local_devices() if device is None else [find_device(device)]
            threads = check_threads(threads)
            manifest = folders.new_manifest(job)
            manifest["fused"] = checks.optional_flag("fused", fused)
            finished: list[int] = []
            if team.rank == 0:
                stack.enter_context(folders.locked(folder))
                stored, finished = folders.survey(folder, verify=True)
                if stored and (reason := folders.difference(stored, manifest)):
                    raise ValueError(
                        f"{folder} holds {reason}. Use another folder, or delete this one"
                    )
                for name in manifest["inputs"].keys() - (stored or manifest)["inputs"].keys():
                    doubt = (
                        f"{folder} has no record of {name}: if that has changed, use another folder"
                    )
                    warnings.warn(doubt, stacklevel=2)
                    del manifest["inputs"][name]
                manifest["part_rows"] = (stored or manifest)["part_rows"]
                manifest["fused"] = _fused_from_now_on(
                    stored or manifest, manifest["fused"], folder
                )
        except (ValueError, OSError) as error:
            team.gather("start", {"error": str(error)})
            raise
        reports = team.gather("start", {"manifest": manifest, "finished": finished})
        for rank, report in enumerate(reports):
            reason = report.get("error") or folders.difference(
                reports[0]["manifest"], report["manifest"]
            )
            if reason:
                raise ValueError(f"process {rank} cannot join: {reason}")
        manifest |= {key: reports[0]["manifest"][key] for key in ("part_rows", "fused")}
        finished = reports[0]["finished"]
        done = sum(len(folders.part_range(manifest, index)) for index in finished)
        try:
            with progress_bar(progress and team.rank == 0, job.size, "scenarios", done) as advance:
                _Workers(job, manifest, folder, team, set(finished), advance).run(devices, threads)
        except Exception as error:
            team.gather("end", str(error))
            raise
        for rank, failure in enumerate(team.gather("end", None)):
            if failure:
                raise ValueError(f"process {rank} failed: {failure}. Run the same command to go on")
    return load_sweep(folder)


def _fused_from_now_on(stored: Manifest, asked: bool | None, folder: Path) -> bool | None:
    """Another choice is not refused, as it may be the way round a kernel that fails."""
    begun: bool | None = stored.get("fused")
    if asked is not None and begun not in (None, asked):
        warnings.warn(
            f"{folder} was begun with fused={begun}, so the rows from now on may differ in their "
            "last digits from those of one whole run",
            stacklevel=3,
        )
    return begun if asked is None else asked


class _Stopped(Exception):
    """Another thread has failed, or the user has interrupted."""


class _Workers:
    """Threads that take parts from one queue. Each feeds one device, and writes its own parts.

    A queue needs no step in common, so a slow scenario holds up no other device.
    """

    def __init__(
        self,
        job: Job,
        manifest: Manifest,
        folder: Path,
        team: Team,
        finished: set[int],
        advance: Callable[[int], None],
    ) -> None:
        self.job = job
        self.manifest = manifest
        self.folder = folder
        self.team = team
        self.advance = advance
        self.waiting = folders.part_count(manifest) - len(finished)
        self.queue = (
            index for index in range(folders.part_count(manifest)) if index not in finished
        )
        self.lock, self.stop = threading.Lock(), threading.Event()

    def _progress(self, amount: int) -> None:
        if self.stop.is_set():
            raise _Stopped
        self.advance(amount)

    def _work(self, device: Device, threads: int) -> None:
        while True:
            with self.lock:
                index = next(self.queue, None)
            if index is None:
                return
            rows = folders.part_range(self.manifest, index)
            if self.team.claim(index):
                worker = Worker(device, threads, self.manifest["fused"], self._progress)
                table = self.job.solve(np.arange(rows.start, rows.stop), worker)
                folders.write_part(self.folder, index, table, self.manifest)
            else:
                self._progress(len(rows))

    def run(self, devices: list[Device], threads: int) -> None:
        threads = min(threads, self.job.most_threads or threads)
        # A card takes several parts, so that some are made and written while one is solved.
        busy = threads if devices[0].platform == "cpu" else min(threads, FEEDING * len(devices))
        count = max(min(max(busy, len(devices)), self.waiting), 1)
        share = max(threads // count, 1) if devices[0].platform == "cpu" else 1
        with futures.ThreadPoolExecutor(count) as pool:
            try:
                runs = [
                    pool.submit(self._work, devices[k % len(devices)], share) for k in range(count)
                ]
                for run in futures.as_completed(runs):
                    run.result()
            finally:
                self.stop.set()
