"""Sweeps of the user's own problem, and the command `optimize`."""

import csv
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jax_utmost as ju
from tests import oracles

STORED = oracles.DATA / "own_problem"
DECAY = (STORED / "decay.py").read_text()


def best_d(sigma, rate):
    return 2 + 2 * np.log(rate) + 4 * np.log(sigma)


def problem(**more):
    model = ju.Custom(lambda t, u: u[0] * jnp.exp(-u[1] * t), sigma=lambda t, u, s: s["sigma"])
    given = {"model": model, "design": ju.Interval(0, 10, 2), "criterion": "D", "starts": 8}
    return given | {"unknowns": lambda s: [[1, s["rate"]]]} | more


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("decay.py", "sweep.toml"):
        shutil.copy(STORED / name, name)


def test_a_file_is_swept_drawn_and_resumed(files, cli):
    summary = cli("sweep sweep.toml -o out --csv out.csv --plot out.png --json")
    assert summary["status"] == {"converged": 600, "invalid_input": 300}
    whole = pd.read_parquet("out")
    bad = whole.sigma < 0
    np.testing.assert_allclose(whole.value[~bad], best_d(whole.sigma[~bad], whole.rate[~bad]), 1e-7)
    np.testing.assert_allclose(whole.design[~bad].map(max), 1 / whole.rate[~bad], 1e-4)
    assert whole.cause[bad].str.contains("sigma is NaN or not positive").all()
    assert whole.design[bad].isna().all()
    assert (
        len(
            json.loads(
                next(iter(csv.DictReader(Path("out.csv").read_text().splitlines())))["design"]
            )
        )
        == 2
    )

    before = ju.load_sweep("out").read(["scenario", "design", "starts"])
    next(Path("out").glob("*1.parquet")).unlink()
    Path("decay.py").write_text(DECAY.replace("time", "when") + "# a comment\n")
    assert ju.sweep("sweep.toml", "out").read(before.column_names).equals(before)
    Path("decay.py").unlink()
    ax = ju.plot.sweep(ju.load_sweep("out"))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("rate", "log determinant of the CRLB")
    assert len(ax.lines[0].get_xdata()) == 300
    pyplot.close("all")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("-u[1]", "-2 * u[1]", "its information"),
        ("[[1, ", "[[2, ", "its information"),
        ("0, 10", "0, 11", "its design"),
        ('"D"', '"A"', "its criterion was D"),
    ],
)
def test_a_stored_sweep_knows_its_problem_in_any_release(files, old, new, cause):
    shutil.copytree(STORED / "output", "out")
    Path("decay.py").write_text(DECAY.replace(old, new))
    with pytest.raises(ValueError, match=f"computes something else, as .*{cause}"):
        ju.sweep("sweep.toml", "out")


def test_a_stored_sweep_goes_on_and_then_sees_the_least_change(files):
    shutil.copytree(STORED / "output", "out")
    assert not ju.load_sweep("out", partial=True).complete
    assert ju.sweep("sweep.toml", "out").summary["status"]["converged"] == 600
    ju.sweep("sweep.toml", "new")
    Path("decay.py").write_text(DECAY.replace("-u[1]", "-(1 + 1e-12) * u[1]"))
    with pytest.raises(ValueError, match="its functions or their constants"):
        ju.sweep("sweep.toml", "new")


def test_keys_from_a_table_with_labels_and_a_fixed_key(tmp_path):
    (tmp_path / "rows.csv").write_text("drug;rate;spare\n=a;0,5;1\nb;2;2\n")
    spec = {
        "problem": problem(scenarios={"sigma": [3.0]}),
        "sweep": {"table": tmp_path / "rows.csv"},
    }
    with pytest.warns(UserWarning, match="'spare', so it changes nothing") as said:
        result = ju.sweep(spec, tmp_path / "out")
    assert len(said) == 1
    table = result.read().to_pandas()
    assert list(table.drug) == ["=a", "b"]
    np.testing.assert_allclose(table.value, best_d(3, np.array([0.5, 2])), 1e-7)


def test_a_cell_that_is_no_number_spoils_only_its_row(tmp_path):
    (tmp_path / "rows.csv").write_text("Trial of May\nrate,sigma\n0.5,3\nn/a,3\n2,3\n")
    spec = {"problem": problem(), "sweep": {"table": tmp_path / "rows.csv"}}
    with pytest.warns(UserWarning, match="'rate' is NaN in 1 of its rows, as in line 4"):
        table = ju.sweep(spec, tmp_path / "out").read().to_pandas()
    assert list(table.status) == ["converged", "invalid_input", "converged"]
    np.testing.assert_allclose(table.value[::2], best_d(3, np.array([0.5, 2])), 1e-7)


def test_a_function_that_raises_spoils_only_its_row(tmp_path):
    def points(scenario):
        return [[1, 1 / float(scenario["life"])]]

    spec = {"problem": problem(unknowns=points), "sweep": {"life": [0, 1, 2], "sigma": [1.0]}}
    table = ju.sweep(spec, tmp_path).read().to_pandas()
    assert list(table.status) == ["invalid_input", "converged", "converged"]
    assert "ZeroDivisionError" in table.cause[0]
    np.testing.assert_allclose(table.value[1:], best_d(1, np.array([1, 0.5])), 1e-7)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sweep": {"value": [1]}}, "another column 'value'"),
        ({"sweep": {"sigma": ["1cm"]}}, "sweep.sigma: '1cm' is no number"),
        ({"sweep": {"sigma": []}}, "no values"),
        ({"sweep": {"sigma": [1]}}, "KeyError\\('rate'\\)"),
        ({"sweep": {"sigma": [1]}, "count": 6}, "unknown key 'count'"),
        ({"sweep": {"sigma": [1]}, "problem": "none.py"}, "cannot read none.py"),
    ],
)
def test_refusals(tmp_path, keys, message):
    with pytest.raises(ValueError, match=message):
        ju.sweep({"problem": problem()} | keys, tmp_path)


@pytest.mark.parametrize("tasks", ["", " "])
def test_an_empty_setting_of_slurm_is_unset(cli, monkeypatch, tasks):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", tasks)
    assert "cannot read none.toml" in cli("sweep none.toml -o out", 2)


def test_the_command_optimize(files, cli):
    one = 'print("noise")\nproblem["scenarios"] = {"sigma": [1.0], "rate": [0.5]}\n'
    Path("one.py").write_text(DECAY + one)
    found = cli("optimize one.py --json -o best.csv --plot best.png")
    assert (found["value"], found["status"]) == ([pytest.approx(best_d(1, 0.5))], ["converged"])
    np.testing.assert_allclose(pd.read_csv("best.csv").value, found["design"][0])
    assert Path("best.png").stat().st_size
    assert "converged" in cli("optimize one.py -o best.npz")
    np.testing.assert_allclose(np.load("best.npz")["crlb"], found["crlb"])
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("jnp.exp", "jnq.exp", "line 7: NameError"),
        ("jnp.exp(", "float(", "line 7: readings (decay) failed"),
        ("0, 10, 2", "10, 0, 2", "an Interval's low"),
        ("def decay", "dew decay", "line 6: SyntaxError"),
    ],
)
@pytest.mark.parametrize("command", ["optimize decay.py", "sweep sweep.toml -o out"])
def test_an_error_in_the_file_shows_its_line(files, cli, old, new, words, command):
    fixed = 'problem["scenarios"] = {"sigma": [1.0], "rate": [0.5]}\n'
    Path("decay.py").write_text(DECAY.replace(old, new) + fixed)
    error = cli(command, 2)
    assert words in error
    assert new in error.splitlines()[-1]
    assert len(error.splitlines()) == 2
