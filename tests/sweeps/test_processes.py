"""Interruptions, devices and teams, with real processes."""

import contextlib
import errno
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from unittest import mock

import polars as pl
import pytest

import jax_utmost as ju
from jax_utmost.sweeps import team as teams
from tests import oracles, shapes

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")
SPEC = {"model": "tdoa", "count": 6, "sigma": 1, "sweep": {"wishart": 8000}}


@pytest.fixture(scope="module", autouse=True)
def _with_the_kernels_of_other_processes():
    with shapes.as_released():
        yield


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    path = tmp_path_factory.mktemp("spec") / "sweep.json"
    path.write_text(json.dumps(SPEC))
    return path


@pytest.fixture(scope="module")
def whole(spec):
    return ju.sweep(spec, spec.parent / "whole").read().drop_columns("cause")


def assert_whole(folder, whole):
    assert ju.load_sweep(folder).read().drop_columns("cause").equals(whole)


@contextlib.contextmanager
def started(spec, folder, *flags, **environment):
    command = [*oracles.COMMAND, "sweep", spec, "-o", folder, "--threads", "1", *flags]
    # A test runner in the background may have been told to ignore Ctrl-C, which children inherit.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
    ) as process:
        signal.signal(signal.SIGINT, previous)
        try:
            yield process
        finally:
            process.kill()


def wait_for_a_part(folder, process):
    while not list(folder.glob("*.parquet")):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def team(spec, folder):
    flags = "--coordinator", f"127.0.0.1:{free_port()}", "--processes", "2", "--process-id"
    with started(spec, folder, *flags, "0") as first, started(spec, folder, *flags, "1") as second:
        yield first, second


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_sweep_goes_on_and_a_busy_folder_is_refused(spec, whole, tmp_path, stop):
    with started(spec, tmp_path) as process:
        wait_for_a_part(tmp_path, process)
        with pytest.raises(ValueError, match="in use by another run"):
            ju.sweep(spec, tmp_path)
        process.send_signal(stop)
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == (130 if stop == signal.SIGINT else -stop)
    assert "Traceback" not in errors
    assert 0 < len(pl.read_parquet(tmp_path)) < len(whole)
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.parquet")}
    ju.sweep(spec, tmp_path)
    assert_whole(tmp_path, whole)
    assert finished == {path: path.stat().st_mtime_ns for path in finished}


def test_a_write_that_fails_half_way_leaves_no_part(spec, whole, tmp_path):
    """A limit on file size fails a write part of the way through, as a full disk does."""
    limited = ["sh", "-c", 'ulimit -f 100; exec "$@"', "sh", *oracles.COMMAND]
    process = subprocess.run(
        [*limited, "sweep", spec, "-o", tmp_path], capture_output=True, text=True
    )
    assert process.returncode == 1
    assert "error: cannot write" in process.stderr
    assert "Traceback" not in process.stderr
    assert {path.name for path in tmp_path.iterdir()} <= {".lock"}
    ju.sweep(spec, tmp_path)
    assert_whole(tmp_path, whole)


def test_several_devices_all_work_and_give_the_same_table(spec, whole, tmp_path):
    script = (
        "import sys, jax_utmost as ju; ju.sweep(*sys.argv[1:]);"
        "from jax_utmost.engine import kernels;"
        "print(len({device for each in kernels._entries.values() for device in each.programs}))"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    assert (
        subprocess.check_output(
            [sys.executable, "-c", script, spec, tmp_path], env=environment, text=True
        )
        == "2\n"
    )
    assert_whole(tmp_path, whole)


def test_two_processes_survive_a_kill_and_give_the_same_table(spec, whole, tmp_path):
    with team(spec, tmp_path) as (first, second):
        wait_for_a_part(tmp_path, first)
        second.kill()
    assert not ju.load_sweep(tmp_path, partial=True).complete
    with team(spec, tmp_path) as processes:
        outputs = [process.communicate(timeout=180) for process in processes]
    assert [process.returncode for process in processes] == [0, 0], outputs
    assert "8,000 scenarios" in outputs[0][0]
    assert not outputs[1][0]
    assert_whole(tmp_path, whole)


def test_slurm_starts_a_team(spec, whole, tmp_path):
    shared = {
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "localhost",
        "SLURM_NTASKS": "2",
        "SLURM_STEP_NUM_TASKS": "2",
        "SLURM_LOCALID": "0",
    }
    # The address is given so that the test listens on loopback alone.
    flags = "--coordinator", f"127.0.0.1:{free_port()}"
    with (
        started(spec, tmp_path, *flags, **shared, SLURM_PROCID="0") as first,
        started(spec, tmp_path, *flags, **shared, SLURM_PROCID="1") as second,
    ):
        outputs = [process.communicate(timeout=180) for process in (first, second)]
    assert (first.returncode, second.returncode) == (0, 0), outputs
    assert_whole(tmp_path, whole)


@pytest.mark.parametrize(
    ("step", "terminal", "interactive"),
    [("0", True, True), ("4294967290", False, True), ("0", False, False)],
    ids=["srun --pty", "salloc", "srun from such a shell"],
)
def test_a_sweep_started_by_hand_in_a_slurm_step_runs_alone(
    step, terminal, interactive, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(teams.os, "isatty", lambda _: terminal)
    for name, value in {
        "STEP_NUM_TASKS": "3",
        "PROCID": "0",
        "PTY_PORT": "1",
        "STEP_ID": step,
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setattr(teams, "PATIENCE", 0.3)
    with mock.patch("jax.distributed.initialize") as start, pytest.warns(match="runs alone"):
        teams.join(tmp_path / "out", None, None, None)
    assert interactive != ("for tasks 1, 2 of" in capsys.readouterr().err)
    assert not start.called
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("environment", "gpus"),
    [
        # One task a node, with all its GPUs.
        ("STEP_TASKS_PER_NODE=1(x4) LOCALID=0 VISIBLE=0,1,2,3", []),
        # --gpus-per-task=1 shows each task its own GPU alone, as number 0.
        ("STEP_TASKS_PER_NODE=4(x2) LOCALID=3 VISIBLE=0 GPUS_PER_TASK=1", []),
        ("STEP_TASKS_PER_NODE=2(x2) LOCALID=1 VISIBLE=2,3 TRES_PER_TASK=gres/gpu=2", []),
        # --gpus-per-node shows every task all of them.
        ("STEP_TASKS_PER_NODE=4,2 NODEID=1 LOCALID=1 VISIBLE=0,1,2,3", [1, 3]),
        ("STEP_TASKS_PER_NODE=4 LOCALID=3 VISIBLE=0,1", [1]),
        ("STEP_TASKS_PER_NODE=2 LOCALID=1 VISIBLE=0,1 GPUS_PER_TASK=1 GPU_BIND=none", [1]),
    ],
)
def test_each_slurm_task_gets_its_share_of_the_gpus(environment, gpus, monkeypatch):
    for name, _, value in (
        each.partition("=") for each in f"STEP_NUM_TASKS=4 {environment}".split()
    ):
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES" if name == "VISIBLE" else f"SLURM_{name}", value)
    monkeypatch.setattr(teams, "_step_is_here", lambda *_: True)
    with mock.patch("jax.distributed.initialize") as start, mock.patch("jax.config.update"):
        teams.join(None, None, None, None)
        teams.join(None, "127.0.0.1:9", 2, 1)
    options = [
        (each.kwargs["local_device_ids"], each.kwargs["cluster_detection_method"])
        for each in start.call_args_list
    ]
    assert options == [(gpus, "slurm"), (gpus, "deactivate")]


@pytest.mark.parametrize("place", [0.01, 0.5, 0.9, 0.999])
def test_a_damaged_part_is_solved_again(spec, whole, tmp_path, place):
    shutil.copytree(spec.parent / "whole", tmp_path, dirs_exist_ok=True)
    part = sorted(tmp_path.glob("*.parquet"))[2]
    data = bytearray(part.read_bytes())
    at = int(place * len(data))
    data[at : at + 64] = bytes(len(data[at : at + 64]) * [0xFF])
    part.write_bytes(data)
    ju.sweep(spec, tmp_path)
    assert_whole(tmp_path, whole)


def test_a_folder_without_locks_is_named(spec, tmp_path):
    broken = mock.patch("fcntl.flock", side_effect=OSError(errno.ENOLCK, "No locks available"))
    with broken, pytest.raises(ValueError, match="without working locks"):
        ju.sweep(spec, tmp_path)
