"""A study as a new user runs it: 4 to 16 sensors under A, D and E, with 100 covariances each.

Every solver starts in a new process with an empty cache, and its time includes its compilation.
"""

import itertools
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

from benchmarks import harness, problems
from benchmarks.host_peers import run_for

ROOT = Path(__file__).parent.parent
FULL, QUICK = (list(range(4, 17)), "ADE", 100), ([6], "A", 2)
STARTS = 16  # of the peers
# SciPy compiles nothing, so it is timed on so many covariances, and its time is scaled up.
SAMPLE = 10

# It needs nothing but the package, so that it runs on any commit.
SCRIPT = """
import json, sys
import numpy as np
import jax_utmost as ju

(counts, criteria, draws), device, output = json.loads(sys.argv[1])
found = []
for count in counts:
    root = np.random.default_rng(count).normal(size=(draws, count, count + 2))
    for criterion in criteria:
        design = ju.solve(ju.TOA(root @ root.mT / count), criterion, device=device)
        size = np.exp(design.value / 3) if criterion == "D" else design.value
        found.append([size, design.proved])
np.save(output, found)
"""
OPTAX = """
import json, sys
from benchmarks import study
study.by_optax(*json.loads(sys.argv[1]))
"""


def _cell(count, draws):
    """The script's W, and the peers' W and starts with a row for each run."""
    root = np.random.default_rng(count).normal(size=(draws, count, count + 2))
    W = np.linalg.inv(root @ root.mT / count)
    scaled = W * (3 / np.trace(W, axis1=1, axis2=2))[:, None, None]
    return W, np.repeat(scaled, STARTS, axis=0), problems.starts((draws * STARTS, count, 3))


def _best(criterion, W, ends):
    return problems.size(criterion, W[:, None], ends.reshape(len(W), STARTS, -1, 3)).min(axis=1)


def by_optax(study, platform, output):
    """In the form that is faster on the device, with a thread for each core."""
    from benchmarks.jax_peers import JAX_PEERS

    (counts, criteria, draws), device = study, jax.devices(platform)[0]
    peer = jax.jit(
        JAX_PEERS["Optax, lax.map" if platform == "cpu" else "Optax, vmap"], static_argnums=0
    )

    def one(cell):
        W, *runs = _cell(cell[0], draws)
        with jax.enable_x64(True), jax.default_device(device):
            return [_best(cell[1], W, np.asarray(peer(cell[1], *runs)))]

    with ThreadPoolExecutor(harness.CORES) as pool:
        np.save(output, list(pool.map(one, itertools.product(counts, criteria))))


def _by_scipy(count, criterion, draws):
    W, *runs = _cell(count, draws)
    sample = (each[: SAMPLE * STARTS] for each in runs)
    ends, seconds, _ = run_for("SciPy L-BFGS-B", criterion, *sample, np.inf)
    return _best(criterion, W[:SAMPLE], ends), seconds * len(W) / len(W[:SAMPLE])


def in_a_new_process(tree, home, *arguments):
    """Seconds and peak memory, for a user whose cache is in ``home``."""
    kept = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment = kept | {"PYTHONPATH": str(tree), "XDG_CACHE_HOME": str(home), "HOME": str(home)}
    options = {"cwd": tree, "env": environment, "stdout": subprocess.DEVNULL}
    with (
        subprocess.Popen([sys.executable, *map(str, arguments)], **options) as process,
        harness.PeakMemory(process.pid) as memory,
    ):
        code, seconds = harness.timed(process.wait)
    if code:
        raise SystemExit(code)
    return {"seconds": seconds, "peak_mb": memory.peak}


def scripted(tree, home, study, platform, script=SCRIPT):
    """The cost, and the sizes and any proofs as ``(cells, 1 or 2, draws)``."""
    output = Path(home) / "found.npy"
    cost = in_a_new_process(tree, home, "-c", script, json.dumps([study, platform, str(output)]))
    return cost, np.load(output)


def swept(tree, home, study, platform):
    counts, criteria, draws = study
    axes = {"count": counts, "criterion": list(criteria), "wishart": draws}
    file = Path(home) / "study.json"
    file.write_text(json.dumps({"model": "toa", "sigma": 1, "sweep": axes}))
    flags = "-o", Path(home) / "swept", "--device", platform
    return in_a_new_process(tree, home, "-m", "jax_utmost", "sweep", file, *flags)


def main():
    options = harness.parser("study", __doc__).parse_args()
    # The card's memory is for the processes that are timed.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    report, study = harness.Report("study", options.output), QUICK if options.quick else FULL
    rows = []
    for platform in dict.fromkeys(["cpu", jax.default_backend()]):
        with tempfile.TemporaryDirectory() as home, tempfile.TemporaryDirectory() as other:
            for name in ("jax-utmost", "jax-utmost, again"):
                rows.append((name, platform, *scripted(ROOT, home, study, platform)))
            rows.append(("Optax", platform, *scripted(ROOT, other, study, platform, OPTAX)))
    cells = zip(*itertools.product(*study[:2], study[2:]), strict=True)
    with ProcessPoolExecutor(harness.CORES, multiprocessing.get_context("spawn")) as pool:
        sizes, seconds = zip(*pool.map(_by_scipy, *cells), strict=True)
    cost = {"seconds": sum(seconds) / harness.CORES}
    rows.append(("SciPy", "cpu", cost, np.array(sizes)[:, None]))
    best = np.min([found[:, 0] for *_, found in rows[:-1]], axis=0)
    best[:, :SAMPLE] = np.minimum(best[:, :SAMPLE], sizes)
    for name, platform, cost, found in rows:
        close = found[:, 0] <= best[:, : found.shape[-1]] * (1 + 1e-5)
        shares = close.reshape(len(study[0]), len(study[1]), -1).mean(axis=(0, 2)).tolist()
        at_best = {f"at_best_{each}": share for each, share in zip(study[1], shares, strict=True)}
        proved = float(found[:, 1:].sum() / found[:, 0].size)
        slower = cost["seconds"] / rows[0][2]["seconds"]
        quality = {"times_our_first": slower, **at_best, "proved": proved}
        report.add("study", solver=name, device=platform, **cost, **quality)


if __name__ == "__main__":
    main()
