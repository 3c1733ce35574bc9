"""Strict JAX settings, and one compilation cache for all the processes of a test run."""

import importlib.metadata
import json
import os
import shutil
import sys
import tempfile

import hypothesis
import pytest

_OWNS_CACHE = "JAX_COMPILATION_CACHE_DIR" not in os.environ
if _OWNS_CACHE:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jax-utmost-tests-")
# Small test functions need not be fast. The package's kernels set their own level.
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=0"
# Its older emitters compile a quarter sooner. `shapes` makes an exception.
if importlib.metadata.version("jaxlib").startswith("0.10.") and "--optimized" not in sys.argv:
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
# The workers fill the cores, where the threads of BLAS would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import jax  # noqa: E402

from jax_utmost.cli.main import main  # noqa: E402
from tests import shapes  # noqa: E402
from tests.oracles import DATA, ROOT  # noqa: E402

jax.config.update("jax_enable_compilation_cache", False)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--optimized", action="store_true", help="compile every kernel as users get it"
    )


def pytest_configure(config):
    if not config.getoption("--optimized"):
        shapes.share()


def pytest_unconfigure():
    if _OWNS_CACHE:
        shutil.rmtree(os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(line, code=0):
        with pytest.raises(SystemExit) as stop:
            main(
                [
                    word.format(examples=ROOT / "examples", layouts=DATA / "layouts", data=DATA)
                    for word in line.split()
                ]
            )
        output = capsys.readouterr()
        assert stop.value.code == code, output
        return output.err if code else json.loads(output.out) if "--json" in line else output.out

    return call
