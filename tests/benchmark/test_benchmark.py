"""The command, with parts that give chosen answers. The notebook runs it with a real one."""

import json
import sys

import numpy as np
import pytest

from jax_utmost.benchmark import part, run, tasks
from jax_utmost.benchmark.report import Order
from jax_utmost.cli.main import main

# The card is slower below 1,000 scenarios. Some of its fused parts go wrong, each in its own way.
STAND_IN = """
import json, os, sys, time
task, device, fused, batches, _ = json.loads(sys.argv[1])
bad = task if device == "gpu" and fused else None
if bad == "sweep":
    os.abort()
if bad == "own model":
    sys.exit("RuntimeError: no [bold]launch")
print("a library's own line")
for count in batches:
    sizes = [1 + k + (bad == "D" and k % 10 == 0) for k in range(min(count, 100))]
    rate = 1000 if device == "cpu" else min(count, 50_000)
    timing = dict(scenarios=count, rate=rate, compile_seconds=1, sound=bad != "E", sizes=sizes)
    print(json.dumps(timing | {"notes": []}))
"""


@pytest.fixture
def with_a_card(monkeypatch):
    python = run._python
    monkeypatch.setattr(run, "_devices", lambda _: {"cpu": "2 cores", "gpu": "a card"})
    monkeypatch.setattr(
        run, "_python", lambda *words, **more: python("-S", "-c", STAND_IN, words[-1], **more)
    )


@pytest.mark.usefixtures("with_a_card")
def test_a_crash_or_a_wrong_answer_is_a_row(capsys, tmp_path):
    with pytest.raises(SystemExit, match="1"):
        main(["benchmark", "--json", "--plot", str(tmp_path / "rates.png")])
    rows = json.loads(capsys.readouterr().out)["rows"]
    assert len(rows) == 4 * len(run.TASKS)
    failed = {row["task"]: row["error"] for row in rows if not row["agrees"]}
    assert sum(not row["agrees"] for row in rows) == 4
    assert (failed["D"], failed["E"]) == (None, None)
    assert "died" in failed["sweep"] or sys.platform == "win32"
    assert failed["own model"] == "RuntimeError: no [bold]launch"
    assert [row["wins_from"] for row in rows if row["task"] == "A"] == [None, None, 1024, 1024]
    assert (tmp_path / "rates.png").stat().st_size > 10_000
    with pytest.raises(SystemExit, match="1"):
        main(["benchmark"])
    table = capsys.readouterr().out
    assert all(x in table for x in ("crashed", "DIFFER", "[bold]", "beats the CPU from 1,024 on"))


def test_a_part_that_hangs_is_ended_and_keeps_what_it_printed():
    script = "import time; print('so far', flush=True); time.sleep(100)"
    printed, error = run._python("-S", "-c", script, on_cpu=True, seconds=2)
    assert (printed.strip(), error) == ("so far", "it was ended after 2 s")


def test_a_value_that_is_not_that_of_its_directions_is_not_sound(monkeypatch):
    order = Order("D", "cpu", True, [16], 0)
    assert part._timed(order, 16).sound
    monkeypatch.setattr(tasks, "_size", lambda _, information: np.ones(len(information)))
    assert not part._timed(order, 16).sound


@pytest.mark.parametrize("task", run.TASKS)
def test_a_larger_batch_begins_with_the_answers_of_a_smaller_one(task, monkeypatch):
    monkeypatch.setattr(part, "REPEATS", 1)
    few, more = (part._timed(Order(task, "cpu", True, [], 0), count) for count in (3, 9))
    assert more.sound
    assert few.sizes == more.sizes[:3]


def test_an_unknown_device_is_refused(cli):
    assert "unknown device 'abacus'" in cli("benchmark --device abacus", code=2)
