"""Studies of a user's own model: five kinds of problem, and the rate and memory of a sweep."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jax_utmost as ju
from benchmarks import harness
from benchmarks.own_study_cases import BEST

RADAR = """
def echoes(sites, target):
    return jnp.linalg.norm(sites["tx"] - target) + jnp.linalg.norm(sites["rx"] - target, axis=1)

problem = dict(
    model=ju.Custom(echoes, sigma=lambda sites, target: echoes(sites, target) / 100),
    design={"tx": [0, 0], "rx": ju.Interval([0, 0], [100, 10], (4, 2))},
    unknowns=lambda scenario: [[30, scenario["range"]], [70, scenario["range"]]],
)
"""


def quality(report, cases, seeds):
    for case in cases:
        runs = [harness.timed(ju.optimize, **case(), seed=k, progress=False) for k in range(seeds)]
        report.add(
            "quality",
            case=case.__name__,
            seeds=seeds,
            largest_excess=max(best.value / BEST[case] - 1 for best, _ in runs),
            first_s=runs[0][1],
            later_s=np.median([seconds for _, seconds in runs[-(seeds - 1) :]]),
        )


def sweep_file(folder, scenarios):
    (folder / "radar.py").write_text(RADAR)
    keys = {"problem": "radar.py", "sweep": {"range": {"from": 20, "to": 200, "steps": scenarios}}}
    (file := folder / f"{scenarios}.json").write_text(json.dumps(keys))
    return file


def rate(report, folder, scenarios, repeats):
    """Both warm, and in turns. The sweep's time has the reading of its files."""
    from jax_utmost.files.problem import run_problem_file

    file, ratios = sweep_file(folder, scenarios), []
    problem = run_problem_file(folder / "radar.py")
    for repeat in range(repeats + 1):
        result, sweeping = harness.timed(ju.sweep, file, folder / f"warm-{repeat}", progress=False)
        ranges = {"range": result.read(["range"])["range"].to_numpy()}
        _, optimizing = harness.timed(ju.optimize, **problem, scenarios=ranges, progress=False)
        ratios.append(optimizing / sweeping)
    report.add("rate", per_second=scenarios / sweeping, ratio=np.median(ratios[1:]))


def memory(report, folder, scenarios):
    command = [sys.executable, "-m", "jax_utmost", "sweep", sweep_file(folder, scenarios), "-o"]
    with (
        subprocess.Popen([*command, folder / str(scenarios)], stdout=subprocess.DEVNULL) as process,
        harness.PeakMemory(process.pid) as peak,
    ):
        code, seconds = harness.timed(process.wait)
    if code:
        raise SystemExit(code)
    report.add("memory", scenarios=scenarios, seconds=seconds, peak_mb=peak.peak)


def main():
    options = harness.parser("own_study", __doc__).parse_args()
    report, quick = harness.Report("own_study", options.output), options.quick
    quality(report, list(BEST)[: 1 if quick else None], 2 if quick else 20)
    with tempfile.TemporaryDirectory() as name:
        rate(report, Path(name), *((40, 1) if quick else (20_000, 3)))
        for scenarios in [] if quick else [20_000, 200_000]:
            memory(report, Path(name), scenarios)


if __name__ == "__main__":
    main()
