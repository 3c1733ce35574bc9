"""Timing each solver on the same problems, on the same cores, to the same accuracy."""

import functools
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np

from benchmarks import problems as generate
from benchmarks.harness import CORES, PeakMemory, timed
from benchmarks.host_peers import HOST_PEERS, run_for
from benchmarks.jax_peers import JAX_PEERS

OURS = "jax-utmost"
# A solve counts if its value is this close to that of the local optimum.
ACCURACY = {"float64": 1e-6, "float32": 1e-4}


def _keep_off_the_gpu():
    jax.config.update("jax_platforms", "cpu")


@functools.cache
def _workers():
    return ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"), _keep_off_the_gpu)


@functools.cache
def _jitted(name, criterion):
    return jax.jit(functools.partial(JAX_PEERS[name], criterion))


class Race:
    """Equal numbers of problems of each model, taken in turn. Peers get W ready made."""

    def __init__(self, kinds, count, scenarios, criterion, dtype, device, seconds):
        self.sets = [generate.draw(kind, max(scenarios // len(kinds), 1), count) for kind in kinds]
        self.criterion, self.dtype, self.device, self.seconds = criterion, dtype, device, seconds
        W = np.stack([each.weights() for each in self.sets], axis=1).reshape(-1, count, count)
        self.W = W * (3 / np.trace(W, axis1=1, axis2=2))[:, None, None]
        self.starts = generate.starts((len(W), count, 3))
        self.checked = min(1536, 2**17 // count**2 + 9)

    def _share_converged(self, rows, found):
        """Each result is judged by a far tighter solve that starts from it."""
        rows, found = rows[: self.checked], generate.unit(np.asarray(found[: self.checked], float))
        close = np.zeros(len(rows), bool)
        for kind, problems in enumerate(self.sets):
            own = np.flatnonzero(
                (rows % len(self.sets) == kind) & np.isfinite(found).all(axis=(1, 2))
            )
            part = problems.part(rows[own] // len(self.sets))
            best = part.solve(
                self.criterion, init=found[own], starts=1, certify=False, tolerance=1e-11
            )
            sizes = [
                generate.size(self.criterion, self.W[rows[own]], H)
                for H in (found[own], best.directions)
            ]
            close[own] = sizes[0] <= sizes[1] * (1 + ACCURACY[self.dtype])
        return float(close.mean())

    def _row(self, name, rows, found, rate, first, memory):
        share = self._share_converged(rows, found)
        return {
            "solver": name,
            "solves_per_second": rate,
            "converged": share,
            "first_call_s": first,
            "peak_mb": memory,
        }

    def ours(self, repeats=3, **options):
        options = (
            {"starts": 1, "certify": False} | options | {"dtype": self.dtype, "device": self.device}
        )
        first = timed(self.sets[0].solve, self.criterion, **options)[1]
        for each in self.sets[1:]:  # each model compiles its own first stage
            each.solve(self.criterion, **options)
        times = []
        with PeakMemory() as memory:
            while len(times) < repeats and (not times or sum(times) < 3 * self.seconds):
                designs, seconds = timed(
                    lambda: [each.solve(self.criterion, **options) for each in self.sets]
                )
                times.append(seconds)
        found = np.stack([each.directions for each in designs], axis=1).reshape(self.starts.shape)
        return self._row(
            OURS,
            np.arange(len(found)),
            found,
            len(found) / float(np.median(times)),
            first,
            memory.peak - memory.start,
        )

    def peer(self, name):
        return self._host(name) if name in HOST_PEERS else self._jax(name)

    def _host(self, name):
        most = min(len(self.W), 2**22 // self.W[0].size)
        shares = [rows for rows in np.array_split(np.arange(most), CORES) if len(rows)]
        jobs = [
            _workers().submit(
                run_for, name, self.criterion, self.W[rows], self.starts[rows], self.seconds
            )
            for rows in shares
        ]
        found, seconds, memory = zip(*(job.result() for job in jobs), strict=True)
        rows = np.concatenate([rows[: len(own)] for rows, own in zip(shares, found, strict=True)])
        rate = sum(len(own) / spent for own, spent in zip(found, seconds, strict=True))
        return self._row(name, rows, np.concatenate(found), rate, 0.0, float(sum(memory)))

    def _jax(self, name):
        """Chunks that fit the cache, fed by a thread for each core; on a GPU, large ones."""
        on_cpu = self.device.platform == "cpu"
        size = int(
            np.clip((2**12 if on_cpu else 2**24) // self.W[0].size, 3, 96 if on_cpu else 2**15)
        )
        threads = CORES if on_cpu else 1
        size = min(size, max(len(self.W) // threads, 1))

        def chunk(index):
            rows = np.arange(index * size, (index + 1) * size) % len(self.W)
            with (
                jax.enable_x64(self.dtype == "float64"),
                jax.default_device(self.device),
                jax.default_matmul_precision("highest"),
            ):
                return rows, np.asarray(
                    _jitted(name, self.criterion)(
                        self.W[rows].astype(self.dtype), self.starts[rows].astype(self.dtype)
                    )
                )

        def work(thread):
            begin, done = time.perf_counter(), []
            while not done or time.perf_counter() - begin < self.seconds:
                done.append(chunk(thread + threads * len(done)))
            return done, size * len(done) / (time.perf_counter() - begin)

        first = timed(chunk, 0)[1]
        with PeakMemory() as memory, ThreadPoolExecutor(threads) as pool:
            done, rates = zip(*pool.map(work, range(threads)), strict=True)
        rows, found = (
            np.concatenate(part)
            for part in zip(*(each for own in done for each in own), strict=True)
        )
        return self._row(name, rows, found, float(sum(rates)), first, memory.peak - memory.start)


def useful(row):
    """Converged solves a second."""
    return row["solves_per_second"] * row["converged"]
