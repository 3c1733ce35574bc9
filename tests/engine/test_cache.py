"""Kernels on disk and in memory. A fault here may cost time, and never an answer."""

import errno
import io
import os
import subprocess
import sys
from collections import OrderedDict
from unittest import mock

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from jax_utmost.common.progress import COMPILING
from jax_utmost.engine import cache, devices, kernels, xla
from jax_utmost.engine.kernels import Kernel
from tests.engine.test_fallbacks import CPU, run  # noqa: F401

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
NO_TRACING = mock.patch.object(kernels, "lower", side_effect=AssertionError("not from the cache"))
SCRIPT = """
import jax, numpy as np
from jax_utmost.engine import devices, kernels

def inverse_root(x):
    return 1 / jax.numpy.linalg.cholesky(x)[0, 0]

device = devices.find_device("cpu")
with devices.working_on(device):
    print(kernels.Kernel(device, inverse_root)(4 * np.eye(2)))
"""


def shifted(shift, x):
    return x + shift


@pytest.mark.parametrize("damage", [lambda data: data[:500], lambda data: data[:-9] + bytes(9)])
def test_a_damaged_entry_is_replaced(run, tmp_path, damage):  # noqa: F811
    run()
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    run()
    with NO_TRACING:
        run()


def test_an_entry_that_will_not_load_is_compiled(run):  # noqa: F811
    run()
    with mock.patch.object(xla, "deserialize", side_effect=RuntimeError) as broken:
        run()
    assert broken.called


def test_one_kernel_cannot_pass_for_another(run, tmp_path):  # noqa: F811
    with devices.working_on(CPU):
        Kernel(CPU, shifted, 0.5)(np.float64(1))
    (other,) = tmp_path.iterdir()
    run()
    (own,) = set(tmp_path.iterdir()) - {other}
    other.replace(own)
    assert cache.load(own) is None
    run()


def test_no_pickle_is_kept_or_read_where_others_can_write(run, tmp_path):  # noqa: F811
    run()
    (entry,) = tmp_path.iterdir()
    entry.chmod(0o666)
    assert cache.load(entry) is None
    entry.unlink()
    tmp_path.chmod(0o777)
    assert cache.folder() is None
    run()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "fault",
    [
        mock.patch.object(os, "replace", side_effect=OSError(errno.ENOSPC, "full")),
        mock.patch.object(cache.os, "open", side_effect=PermissionError(errno.EACCES, "denied")),
        mock.patch.object(cache, "LIMIT", 100),
        mock.patch.dict(os.environ, {cache.SWITCH: "1"}),
    ],
    ids=["full", "read-only", "over the limit", "turned off"],
)
def test_nothing_is_left_where_nothing_can_be_kept(run, tmp_path, fault):  # noqa: F811
    with fault:
        run()
    assert not list(tmp_path.iterdir())


def test_processes_at_once_share_the_cache_from_python(tmp_path):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}

    def together(count):
        command, pipes = [sys.executable, "-c", SCRIPT], {"stdout": subprocess.PIPE, "text": True}
        started = [subprocess.Popen(command, env=environment, **pipes) for _ in range(count)]
        assert [each.communicate()[0] for each in started] == ["0.5\n"] * count
        (entry,) = tmp_path.rglob("*.kernel")
        return entry.stat().st_ino

    imported = [sys.executable, "-c", "from jax_utmost import solve"]
    subprocess.run(imported, env=environment, check=True)
    assert not list(tmp_path.iterdir())
    assert together(2) == together(1)


def test_a_kernel_out_of_the_cache_of_jax_is_not_kept(run, tmp_path):  # noqa: F811
    """It would be saved without its machine code, and fail in the next process."""
    settings = {
        "jax_enable_compilation_cache": True,
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        run()
        (entry,) = tmp_path.glob("*.kernel")
        entry.unlink()
        run()
        assert not entry.exists()
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()


def test_the_key_covers_the_settings_of_the_compiler(run):  # noqa: F811
    before = cache.path_for("name", None, CPU)
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        assert cache.path_for("name", None, CPU) != before
    finally:
        jax.config.update("jax_disable_most_optimizations", False)


def test_the_key_covers_nested_source_files(tmp_path):
    nested = tmp_path / "a" / "b" / "c.py"
    nested.parent.mkdir(parents=True)
    digests = set()
    for text in ("x = 1", "x = 2"):
        nested.write_text(text)
        digests.add(cache.digest_of_source(tmp_path))
    assert len(digests) == 2


def test_memory_holds_only_the_latest_kernels(run, monkeypatch):  # noqa: F811
    monkeypatch.setattr(kernels, "_entries", OrderedDict())
    monkeypatch.setattr(kernels, "KEPT", 2)
    with devices.working_on(CPU):
        for shift in (1, 2, 1, 3):
            assert float(Kernel(CPU, shifted, shift)(np.float64(1))) == 1 + shift
        assert [key[1] for key in kernels._entries] == [(1,), (3,)]
        with NO_TRACING:
            assert float(Kernel(CPU, shifted, 2)(np.float64(1))) == 3


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_is_told_of_a_wait_for_the_compiler(run, monkeypatch, terminal):  # noqa: F811
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    run()
    shown = screen.getvalue()
    assert (COMPILING in shown and shown.endswith("\b")) if terminal else not shown
    run()
    assert screen.getvalue() == shown
