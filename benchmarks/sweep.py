"""A sweep's peak memory and rate, against `solve` on the same scenarios in memory."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jax_utmost as ju
from benchmarks import harness

CORRELATIONS = 100


def specification(scenarios, search):
    axes = {
        "correlation": {"from": 0.0, "to": 0.9, "steps": CORRELATIONS},
        "ranges": {"uniform": [50, 300], "draws": scenarios // CORRELATIONS},
    }
    return {
        "model": "rss",
        "count": 6,
        "sigma": 4,
        "correlation_kind": "autoregressive",
        "sweep": axes,
    } | search


def in_a_process(folder, scenarios, **options):
    """The whole command: start, compilation, the default search, writing and the summary."""
    file = folder / f"{scenarios}.json"
    file.write_text(json.dumps(specification(scenarios, {})))
    command = [
        sys.executable,
        "-m",
        "jax_utmost",
        "sweep",
        str(file),
        "-o",
        str(folder / str(scenarios)),
    ]
    options.setdefault("env", harness.off_the_gpu(os.environ))
    with (
        subprocess.Popen(command, stdout=subprocess.DEVNULL, **options) as process,
        harness.PeakMemory(process.pid) as memory,
    ):
        code, seconds = harness.timed(process.wait)
    if code:
        raise SystemExit(code)
    return {"scenarios": scenarios, "seconds": seconds, "peak_mb": memory.peak}


def against_memory(folder, scenarios, search, repeats):
    """Both warm, and in turns, as the machine's speed may drift."""
    sweeping, solving = [], []
    for repeat in range(repeats):
        output = folder / f"warm-{len(search)}-{repeat}"
        result, seconds = harness.timed(
            ju.sweep, specification(scenarios, search), output, progress=False
        )
        sweeping.append(seconds)
        table = result.read(["correlation", "ranges"])
        ranges = table["ranges"].combine_chunks().flatten().to_numpy().reshape(-1, 6)
        cov = 16 * table["correlation"].to_numpy()[:, None, None] ** np.abs(
            np.arange(6)[:, None] - np.arange(6)
        )
        solving.append(harness.timed(ju.solve, ju.RSS(cov), ranges=ranges, **search)[1])
    rates = {
        "sweep_per_second": scenarios / np.median(sweeping),
        "solve_per_second": scenarios / np.median(solving),
    }
    return rates | {"ratio": np.median(solving) / np.median(sweeping)}


def main():
    options = harness.parser("sweep", __doc__).parse_args()
    report = harness.Report("sweep", options.output)
    ju.solve(ju.TOA(sigma=1.0), count=6)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for search in ({}, {"starts": 1, "certify": False}):
            row = against_memory(
                folder, *((1000, search, 1) if options.quick else (131_000, search, 3))
            )
            report.add("rate", search="one start" if search else "default", **row)
        for scenarios in [1000] if options.quick else [100_000, 1_000_000]:
            report.add("memory", **in_a_process(folder, scenarios))


if __name__ == "__main__":
    main()
