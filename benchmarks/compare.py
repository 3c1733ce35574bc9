"""This checkout against any commit: rates, quality, start-up, a study and a sweep, in turns."""

import contextlib
import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import harness, study, sweep
from benchmarks.custom_cases import CASES

ROOT = Path(__file__).parent.parent
ONE_START = {"starts": 1, "certify": False}
# Sensors, criterion, scenarios and options.
ROWS = {
    "default, 6 sensors, A": (6, "A", 8192, {}),
    "default, 6 sensors, E": (6, "E", 4096, {}),
    "one start, 6 sensors, A": (6, "A", 65536, ONE_START),
    "one start, 6 sensors, E": (6, "E", 16384, ONE_START),
    "default, 16 sensors, A": (16, "A", 1024, {}),
    "default, 16 sensors, E": (16, "E", 512, {}),
    "one start, 16 sensors, A": (16, "A", 8192, ONE_START),
    "one start, 16 sensors, E": (16, "E", 2048, ONE_START),
    "default, 6 sensors, A, one scenario": (6, "A", 1, {}),
    "default, 6 sensors, A, 100 scenarios": (6, "A", 100, {}),
    "default, 9 sensors, A": (9, "A", 2048, {}),
    "one start, 9 sensors, A": (9, "A", 16384, ONE_START),
    "default, 64 sensors, A": (64, "A", 96, {}),
    "one start, 256 sensors, A, Wishart": (256, "A", 48, ONE_START | {"noise": "wishart"}),
    "one start, 256 sensors, A, chains": (256, "A", 48, ONE_START | {"noise": "chains"}),
}
SECTIONS = "rates", "optimize", "place", "startup", "study", "sweep"

# XLA runs kernels on threads of its own, so the caller's thread has the time outside them.
WORKER = """
import json, os, sys, time
import numpy as np
import jax_utmost as ju
from benchmarks import custom_cases, problems
from jax_utmost.engine import xla

if "max_isa" in os.environ.get("XLA_FLAGS", ""):
    features = xla.processor_features().replace("avx512", "")
    xla.processor_features = lambda: features

for line in sys.stdin:
    count, criterion, scenarios, options = json.loads(line)
    if count in custom_cases.CASES:
        case = custom_cases.CASES[count]() | {"scenarios": np.zeros(scenarios), **options}
        before = time.perf_counter()
        found = ju.optimize(**case)
        seconds = time.perf_counter() - before
        print(json.dumps({"seconds": seconds, "reached": found.reached.mean()}), flush=True)
        continue
    noise = options.pop("noise", None)
    # More columns make a milder Wishart matrix, on which a run takes more steps.
    columns = 2 * count if noise == "wishart" else count + 2
    root = np.random.default_rng(count).normal(size=(scenarios, count, columns))
    cov = root @ root.swapaxes(1, 2) / count
    if noise == "chains":
        cov = problems.draw("toa", 3 * scenarios, count).cov[1::3]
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


ONE_SCENARIO = """
import numpy as np
import jax_utmost as ju

ju.solve(ju.TOA(np.loadtxt("examples/paper_cov.csv", delimiter=",")))
"""


PLACE = """
import json, sys, time
import jax_utmost as ju
from benchmarks import harness, sites

began, values = time.perf_counter(), []
for site in [*harness.cases("sites"), *sites.new_sites(4)]:
    model = getattr(ju, site["model"].upper())(sigma=site["sigma"])
    given = model, site["mounts"], site["targets"]
    if sys.argv[1] == "a given count":
        values.append(ju.place(*given, count=site["count"], over=site["over"]).value)
    elif site["name"] == "hall-walls":
        values.append(len(ju.place(*given, accuracy=0.22).sensors))
print(json.dumps([time.perf_counter() - began, values]))
"""


def _environment(tree, **more):
    kept = {name: value for name, value in os.environ.items() if name != "JAX_UTMOST_NO_CACHE"}
    return harness.off_the_gpu(kept) | {"PYTHONPATH": str(tree), **more}


@contextlib.contextmanager
def _solver(tree, variables):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", WORKER], cwd=tree, env=_environment(tree, **variables), **pipes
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


def _turns(solvers, job, repeats):
    """The first answers, the median seconds of each side, and the median of their ratios."""
    turns = [[solve(*job) for solve in solvers] for _ in range(repeats + 1)]
    seconds = np.array([[each["seconds"] for each in turn] for turn in turns[1:]])
    return turns[0], np.median(seconds, axis=0), float(np.median(seconds[:, 0] / seconds[:, 1]))


def own_models(report, solvers, repeats):
    ratios = []
    for name in CASES:
        found, seconds, ratio = _turns(solvers, (name, None, 8, {"starts": 1024}), repeats)
        row = {"before_rate": 8192 / seconds[0], "after_rate": 8192 / seconds[1]}
        reached = {"before_at_best": found[0]["reached"], "after_at_best": found[1]["reached"]}
        report.add("optimize", case=name, **row, times_as_fast=ratio, **reached)
        ratios.append(ratio)
    report.add("optimize", case="geometric mean", times_as_fast=np.exp(np.log(ratios).mean()))


def rates(report, solvers, rows, repeats, quick):
    theirs, ours = solvers
    for name, (count, criterion, scenarios, options) in rows.items():
        job = count, criterion, 64 if quick else scenarios
        first, seconds, ratio = _turns(solvers, (*job, options), repeats)
        before, after = seconds / job[2] * 1e6
        shares = [solve(*job, options | {"threads": 1})["outside"] for solve in (theirs, ours)]
        row = {"before_us": before, "after_us": after, "times_as_fast": ratio}
        report.add("rates", task=name, **row, outside_before=shares[0], outside_after=shares[1])
        if not options:
            many = ours(*job, {"starts": 4 if quick else 64, "seed": 1, "certify": False})
            best = np.min([each["value"] for each in (many, *first)], axis=0)
            for side, found in zip(("before", "after"), first, strict=True):
                report.add("quality", task=name, side=side, **_quality(found, best))
    few = 64 if quick else 8192
    growth = [
        ours(6, "A", 10 * few, {})["seconds"] / ours(6, "A", few, {})["seconds"]
        for _ in range(repeats)
    ]
    report.add("growth", time_for_ten_times_the_scenarios=float(np.median(growth)))


def _in_turns(report, section, tasks, trees, repeats):
    """``tasks(tree, home)`` gives costs by name, for a user whose cache begins empty."""
    turns = []
    for tree in trees * repeats:
        with tempfile.TemporaryDirectory() as home:
            turns.append(tasks(tree, Path(home)))
    for name in turns[0]:
        row = {
            f"{side}_{key}": float(np.median([each[name][key] for each in turns[first::2]]))
            for key in turns[0][name]
            for first, side in enumerate(("before", "after"))
        }
        ratio = row["before_seconds"] / row["after_seconds"]
        report.add(section, task=name, **row, times_as_fast=ratio)


def _starting(tree, home):
    command, script = ("-m", "jax_utmost", "solve", "examples/paper_toa.toml"), ("-c", ONE_SCENARIO)
    tasks = {"command": command, "command, again": command, "Python": script}
    tasks |= {"Python, again": script, "import jax": ("-c", "import jax")}
    return {name: study.in_a_new_process(tree, home, *each) for name, each in tasks.items()}


def _studying(tree, home):
    costs = {}
    for name in ("script", "script, again"):
        cost, found = study.scripted(tree, home, study.FULL, "cpu")
        costs[name] = cost | {
            "mean_log_size": np.log(found[:, 0]).mean(),
            "proved": found[:, 1].sum(),
        }
    (home / "other").mkdir()
    return costs | {"sweep": study.swept(tree, home / "other", study.FULL, "cpu")}


def open_sites(report, trees, repeats):
    """From an empty cache: eight sites with their counts, and the fewest sensors for one."""

    def turn(tree, task):
        options = {"cwd": tree, "env": _environment(tree, JAX_UTMOST_NO_CACHE="1")}
        return json.loads(subprocess.check_output([sys.executable, "-c", PLACE, task], **options))

    for task in ("a given count", "the fewest sensors"):
        turns = [[turn(tree, task) for tree in trees] for _ in range(repeats)]
        before, after = np.median([[seconds for seconds, _ in each] for each in turns], axis=0)
        excess = np.max(np.divide(turns[0][1][1], turns[0][0][1])) - 1
        row = {"before_seconds": before, "after_seconds": after, "largest_excess": excess}
        report.add("place", task=task, **row, times_as_fast=before / after)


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
    parser.add_argument("--rows", default="", help="a pattern for the names of the rates to take")
    parser.add_argument("--avx2", action="store_true", help="take the rates without AVX-512")
    parser.add_argument("--no-marks", action="store_true", help="take ours with the marks off")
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
        both = {"XLA_FLAGS": "--xla_cpu_max_isa=AVX2"} if options.avx2 else {}
        own = {"JAX_UTMOST_NO_MARKS": "1"} if options.no_marks else {}
        with _solver(trees[0], both) as theirs, _solver(trees[1], both | own) as ours:
            if "rates" in options.only:
                rows = [row for row in ROWS.items() if re.search(options.rows, row[0])]
                chosen = dict(rows[: 1 if options.quick else None])
                rates(report, (theirs, ours), chosen, repeats, options.quick)
            if "optimize" in options.only and not options.quick:
                own_models(report, (theirs, ours), repeats)
        if "place" in options.only and not options.quick:
            open_sites(report, trees, repeats)
        if "startup" in options.only and not options.quick:
            _in_turns(report, "startup", _starting, trees, repeats)
        if "study" in options.only and not options.quick:
            _in_turns(report, "study", _studying, trees, 1)
        if "sweep" in options.only and not options.quick:
            sweeps(report, trees, folder, min(repeats, 3))


if __name__ == "__main__":
    main()
