"""Nothing is lost, and nothing hangs."""

import os
import signal
import subprocess
import sys
import time

import pytest

from tests import oracles

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals and modes")
EVALUATE = "evaluate {examples}/anchors.csv --model toa --sigma 1 --target 3,2,1"


@pytest.mark.parametrize("module", ["jaxlib", "llvm"])
def test_ctrl_c_gives_130_in_imports_and_in_compilation(module):
    command = [
        *oracles.COMMAND,
        *["solve", "--model", "toa", "--sigma", "1", "--count", "900", "--no-cache"],
    ]
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    ) as process:
        signal.signal(signal.SIGINT, previous)
        next(
            line
            for line in process.stderr
            if (b"jaxlib" if module == "jaxlib" else b"xla_hints") in line
        )
        time.sleep(0.5 * (module == "llvm"))
        process.send_signal(signal.SIGINT)
        errors = process.stderr.read()
    assert process.returncode == 130
    assert b"Traceback" not in errors


def test_files_are_written_when_nobody_reads_the_output_and_a_code_page_can(tmp_path):
    command = [*oracles.COMMAND, *EVALUATE.format(examples=oracles.ROOT / "examples").split()]
    gone, pipe = os.pipe()
    os.close(gone)
    assert subprocess.run([*command, "--plot", tmp_path / "a.png"], stdout=pipe).returncode == 0
    os.close(pipe)
    assert (tmp_path / "a.png").stat().st_size > 10_000
    text = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}).decode(
        "cp1252"
    )
    assert "m²" in text
    assert "\\u" not in text


def test_a_link_is_written_through_and_a_read_only_file_is_kept(cli, tmp_path):
    (tmp_path / "real.png").write_text("old")
    (tmp_path / "link.png").symlink_to("real.png")
    (tmp_path / "real.png").chmod(0o444)
    assert "read-only" in cli(f"{EVALUATE} --plot link.png", 2)
    (tmp_path / "real.png").chmod(0o600)
    cli(f"{EVALUATE} --plot link.png")
    assert (tmp_path / "link.png").is_symlink()
    assert (tmp_path / "real.png").stat().st_size > 10_000
    assert (tmp_path / "real.png").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("trials", ["1e12", "2.5", "many"])
def test_too_many_trials_are_refused_in_one_line(cli, trials):
    assert cli(f"{EVALUATE.replace('evaluate', 'simulate')} --trials {trials}", 2).count("\n") == 1


def test_a_region_crosses_the_date_line_at_one_altitude(cli, tmp_path):
    (tmp_path / "a.csv").write_text(
        "lat,lon,alt\n-17,179,0\n-18,-179,900\n-19,179.5,10\n-17.2,-179.3,0"
    )
    found = cli(
        "evaluate a.csv --model toa --sigma 1 --region=-19,179,500:-17,-179,500 --known z --json "
        "--plot a.png"
    )
    assert max(found["rms"]) < 5
    assert 1500 < len(found["rms"]) < 1700
