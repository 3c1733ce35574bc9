"""What the benchmarks share: options, timing, memory and the report."""

import argparse
import importlib.metadata
import json
import platform
import re
import threading
import time
from pathlib import Path

import jax
import psutil

from jax_utmost.common.threads import core_count

CORES = core_count()
DATA = Path(__file__).parent.parent / "tests" / "data"


def parser(name, description):
    options = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=description)
    options.add_argument("--quick", action="store_true", help="a token run that shows it works")
    options.add_argument("--output", type=Path, default=Path("results"), help="folder for the JSON")
    return options


def off_the_gpu(environment):
    """For a child process. JAX takes three quarters of a card at its first use."""
    return environment | {"JAX_PLATFORMS": "cpu"}


def cases(name):
    return [json.loads(line) for line in (DATA / f"{name}.jsonl").read_text().splitlines()]


def timed(function, *arguments, **options):
    """The result, and the seconds that it took."""
    start = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - start


class PeakMemory:
    """The largest resident size of a process while the block runs, in MB."""

    def __init__(self, pid=None):
        self.process, self.stop = psutil.Process(pid), threading.Event()
        self.start = self.peak = self.process.memory_info().rss / 1e6

    def _watch(self):
        while not self.stop.wait(0.02):
            try:
                self.peak = max(self.peak, self.process.memory_info().rss / 1e6)
            except psutil.Error:
                return

    def __enter__(self):
        self.thread = threading.Thread(target=self._watch)
        self.thread.start()
        return self

    def __exit__(self, *error):
        self.stop.set()
        self.thread.join()


def machine():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = "jax-utmost", "jax", "jaxlib", "optax", "numpy", "scipy", "pymanopt", "cvxpy"
    installed = {each.name.lower(): each.version for each in importlib.metadata.distributions()}
    return {
        "processor": named[1] if named else platform.processor(),
        "cores": CORES,
        "devices": sorted({device.device_kind for device in (*jax.devices("cpu"), *jax.devices())}),
        "python": platform.python_version(),
        "versions": {name: installed.get(name) for name in packages},
    }


class Report:
    """Rows that are printed as they come, and kept in a JSON file."""

    def __init__(self, name, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self.path, self.document = folder / f"{name}.json", {"machine": machine()}
        print(self.document["machine"])

    def add(self, section, **row):
        self.document.setdefault(section, []).append(row)
        cells = (
            f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}"
            for key, value in row.items()
        )
        print(f"{section}: {', '.join(cells)}", flush=True)
        self.path.write_text(json.dumps(self.document, indent=1))
        return row
