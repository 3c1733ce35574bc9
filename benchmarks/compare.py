"""This checkout against any commit: rates, quality, start-up and a sweep, taken in turns."""

import contextlib
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import harness, sweep

ROOT = Path(__file__).parent.parent
ONE_START = {"starts": 1, "certify": False}
# Sensors, criterion, scenarios and options.
ROWS = {
    "default, 6 sensors, A": (6, "A", 8192, {}),
    "default, 6 sensors, E": (6, "E", 8192, {}),
    "one start, 6 sensors, A": (6, "A", 65536, ONE_START),
    "default, 16 sensors, A": (16, "A", 1024, {}),
    "default, 64 sensors, A": (64, "A", 96, {}),
}
SECTIONS = "rates", "startup", "sweep"

# XLA runs kernels on threads of its own, so the caller's thread has the time outside them.
WORKER = """
import json, sys, time
import numpy as np
import jax_utmost as ju

for line in sys.stdin:
    count, criterion, scenarios, options = json.loads(line)
    root = np.random.default_rng(count).normal(size=(scenarios, count, count + 2))
    cov = root @ root.swapaxes(1, 2) / count
    clocks = time.perf_counter, time.thread_time, time.process_time
    before = [clock() for clock in clocks]
    design = ju.solve(ju.TOA(cov), criterion, **options)
    seconds, own, every = (clock() - then for clock, then in zip(clocks, before))
    names = "value", "lower_bound", "proved"
    fields = {name: getattr(design, name)[:8192].tolist() for name in names}
    print(json.dumps(fields | {"seconds": seconds, "outside": own / every}), flush=True)
"""


# Scenarios like the sweep's, in memory.
IN_MEMORY = """
import sys
import numpy as np
import jax_utmost as ju
from jax_utmost.cli.shared import use_cache

use_cache(True)
apart = np.abs(np.arange(6)[:, None] - np.arange(6))
cov = 16 * np.linspace(0, 0.9, 100)[:, None, None, None] ** apart
ranges = np.random.default_rng(0).uniform(50, 300, (int(sys.argv[1]) // 100, 6))
ju.solve(ju.RSS(cov), ranges=ranges)
"""


def _environment(tree, **more):
    kept = {name: value for name, value in os.environ.items() if name != "JAX_UTMOST_NO_CACHE"}
    return harness.off_the_gpu(kept) | {"PYTHONPATH": str(tree), **more}


@contextlib.contextmanager
def _solver(tree):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", WORKER], cwd=tree, env=_environment(tree), **pipes
    ) as process:

        def solve(count, criterion, scenarios, options):
            print(
                json.dumps([count, criterion, scenarios, options]), file=process.stdin, flush=True
            )
            return json.loads(process.stdout.readline())

        yield solve


def _quality(found, best):
    return {
        "at_best": float(np.mean(np.array(found["value"]) <= best * (1 + 1e-5))),
        "proved": int(np.sum(found["proved"])),
        "false_bounds": int(np.sum(np.array(found["lower_bound"]) > best)),
    }


def rates(report, trees, repeats, quick):
    with _solver(trees[0]) as theirs, _solver(trees[1]) as ours:
        for name, (count, criterion, scenarios, options) in list(ROWS.items())[
            : 1 if quick else None
        ]:
            job = count, criterion, 64 if quick else scenarios
            turns = [[solve(*job, options) for solve in (theirs, ours)] for _ in range(repeats + 1)]
            seconds = np.array([[each["seconds"] for each in turn] for turn in turns[1:]])
            before, after = np.median(seconds, axis=0) / job[2] * 1e6
            ratio = float(np.median(seconds[:, 0] / seconds[:, 1]))
            alone = [
                [solve(*job, options | {"threads": 1})["outside"] for solve in (theirs, ours)]
                for _ in range(repeats)
            ]
            shares = np.median(alone, axis=0).tolist()
            row = {"before_us": before, "after_us": after, "times_as_fast": ratio}
            report.add("rates", task=name, **row, outside_before=shares[0], outside_after=shares[1])
            if not options:
                many = ours(*job, {"starts": 4 if quick else 64, "seed": 1, "certify": False})
                best = np.min([each["value"] for each in (many, *turns[0])], axis=0)
                for side, found in zip(("before", "after"), turns[0], strict=True):
                    report.add("quality", task=name, side=side, **_quality(found, best))
        few = 64 if quick else 8192
        growth = [
            ours(6, "A", 10 * few, {})["seconds"] / ours(6, "A", few, {})["seconds"]
            for _ in range(repeats)
        ]
        report.add("growth", time_for_ten_times_the_scenarios=float(np.median(growth)))


def startup(report, trees, repeats):
    def seconds(tree, cache, *arguments):
        environment = _environment(tree, JAX_COMPILATION_CACHE_DIR=cache)
        options = {"cwd": tree, "env": environment, "check": True, "capture_output": True}
        return harness.timed(subprocess.run, [sys.executable, *arguments], **options)[1]

    solve, turns = ("-m", "jax_utmost", "solve", "examples/paper_toa.toml"), []
    for tree in trees * repeats:
        with tempfile.TemporaryDirectory() as cache:
            turns.append(
                [seconds(tree, cache, *each) for each in (solve, solve, ("-c", "import jax"))]
            )
    for side, own in zip(("before", "after"), (turns[::2], turns[1::2]), strict=True):
        first, cached, bare = np.median(own, axis=0)
        report.add("startup", side=side, first_s=first, cached_s=cached, import_jax_s=bare)


def sweeps(report, trees, folder, repeats):
    """A million scenarios as a sweep and through `solve`. Both have start-up and a warm cache."""

    def turn(side, tree, scenarios):
        environment = _environment(tree, JAX_COMPILATION_CACHE_DIR=str(folder / side))
        options = {"cwd": tree, "env": environment}
        with tempfile.TemporaryDirectory(dir=folder) as output:
            swept = sweep.in_a_process(Path(output), scenarios, **options)
        command = [sys.executable, "-c", IN_MEMORY, str(scenarios)]
        solved = harness.timed(subprocess.run, command, check=True, **options)[1]
        return swept["seconds"], solved, swept["peak_mb"]

    sides = dict(zip(("before", "after"), trees, strict=True))
    sizes = [10_000] + [1_000_000] * repeats
    turns = [[turn(side, tree, size) for side, tree in sides.items()] for size in sizes]
    for side, own in zip(sides, np.median(turns[1:], axis=0).tolist(), strict=True):
        report.add("sweep", side=side, seconds=own[0], solve_seconds=own[1], peak_mb=own[2])


def main():
    parser = harness.parser("compare", __doc__)
    parser.add_argument("commit", help="what to compare with, such as HEAD~3")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    report, repeats = (
        harness.Report("compare", options.output),
        1 if options.quick else options.repeats,
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(
            ["git", "archive", "-o", folder / "old.tar", options.commit], cwd=ROOT, check=True
        )
        with tarfile.open(folder / "old.tar") as archive:
            archive.extractall(folder / "old", filter="data")
        trees = [folder / "old", ROOT]
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", *(tree / "jax_utmost" for tree in trees)],
            check=True,
        )
        if "rates" in options.only:
            rates(report, trees, repeats, options.quick)
        if "startup" in options.only and not options.quick:
            startup(report, trees, repeats)
        if "sweep" in options.only and not options.quick:
            sweeps(report, trees, folder, min(repeats, 3))


if __name__ == "__main__":
    main()
