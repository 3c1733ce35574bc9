"""`jax-utmost calibrate` on a simulated log of a million readings, from an empty cache."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import harness


def write_log(folder, rounds, count=12):
    """A row for each reading. Returns the true offsets."""
    rng, times = np.random.default_rng(0), np.arange(rounds) / 10
    sensors, offsets = rng.uniform(0, [30, 20, 3], (count, 3)), rng.normal(0, 0.3, count)
    walk = np.column_stack([15 + 13 * np.sin(times / 3), 10 + 9 * np.sin(times / 7), 1 + 0 * times])
    ranges = np.linalg.norm(walk[:, None] - sensors, axis=2) + rng.normal(
        offsets, 0.1, (rounds, count)
    )
    rows = np.column_stack(
        [np.c_[times, walk].repeat(count, 0), np.tile(range(count), rounds), ranges.ravel()]
    )
    style = {"delimiter": ",", "comments": ""}
    np.savetxt(folder / "sensors.csv", sensors, "%.4f", header="x,y,z", **style)
    np.savetxt(
        folder / "log.csv",
        rows,
        ["%.3f"] * 4 + ["%d", "%.3f"],
        header="time,x,y,z,anchor,range",
        **style,
    )
    return offsets


def main():
    options = harness.parser("calibration", __doc__).parse_args()
    report, rounds = harness.Report("calibration", options.output), 100 if options.quick else 83_334
    command = [
        sys.executable,
        "-m",
        "jax_utmost",
        "calibrate",
        "log.csv",
        "--sensors",
        "sensors.csv",
    ]
    command += ["--model", "toa", "--known", "z", "--json"]
    with tempfile.TemporaryDirectory() as folder:
        offsets = write_log(Path(folder), rounds)
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        for run in ("first", "again")[: 1 if options.quick else 2]:
            began = time.perf_counter()
            process = subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE)
            with harness.PeakMemory(process.pid) as memory:
                fit = json.loads(process.communicate()[0])
            found = {"method": fit["method"], "offset_error": np.abs(fit["offset"] - offsets).max()}
            cost = {"seconds": time.perf_counter() - began, "peak_mb": memory.peak}
            report.add("calibration", run=run, readings=12 * rounds, **cost, **found)


if __name__ == "__main__":
    main()
