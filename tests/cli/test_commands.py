import os
import subprocess
import sys

import numpy as np
import pytest

from tests import oracles

EXAMPLES, LAYOUTS = oracles.ROOT / "examples", oracles.DATA / "layouts"


def test_importing_and_help_load_no_jax_and_change_nothing():
    script = (
        "import os, sys; before = dict(os.environ); import jax_utmost.cli.main;"
        "assert not {'jax', 'numpy'} & set(sys.modules) and before == dict(os.environ);"
        "import jax, jax_utmost as ju; settings = dict(jax.config.values); "
        "ju.solve(ju.TOA(sigma=1), count=6);"
        "[getattr(ju, name) for name in ju.__all__]; assert all(jax.config.values[k] == v for k, "
        "v in settings.items())"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
    assert "evaluate" in oracles.run("--help").stdout


def test_solve(cli, tmp_path):
    assert "3.287596" in cli("solve {examples}/paper_toa.toml --plot a.png")
    assert (tmp_path / "a.png").stat().st_size > 10_000
    found = cli("solve --model tdoa --count 6 --sigma 10cm --ranges 5 --json")
    assert (found["value"], found["status"], found["proved"]) == (
        pytest.approx(0.015),
        "converged",
        True,
    )
    np.testing.assert_allclose(found["positions"], 5 * np.array(found["directions"]))
    found = cli(
        "solve {examples}/paper_rss.json --criterion D --starts 8 --optima --no-certify --json"
    )
    assert (found["value"], found["gap"]) == (pytest.approx(28.803195737), None)
    assert sum(each["reached"] for each in found["optima"]) == 8


def test_the_cache_is_kept_for_the_user_and_can_be_turned_off(tmp_path):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    command = "solve", "--model", "toa", "--sigma", 1, "--count", 2, "--dim", 2
    for flags, kept in ((["--no-cache"], False), ([], True)):
        assert oracles.run(*command, *flags, env=environment).stderr == ""
        assert bool(list(tmp_path.rglob("finish_runs-*"))) == kept


def test_evaluate_and_simulate(cli):
    found = cli(
        "evaluate {layouts}/excel_german.csv --model toa --sigma 0.333564ns --speed light "
        "--target 3,2,1 --json"
    )
    np.testing.assert_allclose(found["sigma"], [[0.0626035, 0.0856989, 0.1593691]], rtol=1e-5)
    hybrid = cli(
        "evaluate {layouts}/plain.csv --model toa --sigma 0.1 --model aoa --sigma 2deg --target "
        "3,2,1 --target -1,0,0 --known z --json"
    )
    assert 0 == hybrid["sigma"][0][2] < hybrid["sigma"][0][0] < found["sigma"][0][0]
    assert "of 54 targets" in cli(
        "evaluate {layouts}/survey.xlsx --model tdoa --sigma 0.1 --region 0,0,1:8,5,1 --step 1 "
        "--plot map.svg"
    )
    assert "Point 5" in cli(
        "evaluate {layouts}/microphones.xml --model rss --sigma 4dB --target 3,2,1 --plot near.png"
    )
    trial = cli(
        "simulate {layouts}/survey_latlon.csv --model toa --sigma 1cm --target "
        "47.5000179876,9.2500398151,401 --plot t.pdf --json"
    )
    assert abs(trial["mse"] - found["value"] / 100) < 4 * trial["mse_standard_error"]


def test_names_stay_text(cli, tmp_path):
    (tmp_path / "a.csv").write_text("name,x,y\n[bold]a[/red],0,0\n$\\frac$,4,0\n\x1b[31mc,0,4\n")
    page = cli("evaluate a.csv --model toa --sigma 1 --target 1,1 --plot a.png")
    assert "[bold]a[/red]" in page
    assert "\x1b" not in page


def test_place_writes_a_layout_that_evaluate_scores_the_same(cli):
    found = cli("place {examples}/room.toml -o new.csv --plot new.png --json")
    assert found["value"] < found["before"]["value"]
    assert cli("evaluate new.csv --site {examples}/room.toml --json")["value"] == pytest.approx(
        found["value"], rel=1e-12
    )


def test_sweep(cli, tmp_path):
    page = cli("sweep {examples}/sweep.toml -o out --csv out.csv --plot out.png")
    assert all(words in page for words in ("9,000 scenarios", "globally optimal", "worst A"))
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 9001


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve missing.toml", "cannot read missing.toml"),
        ("solve {layouts}/plain.csv", "must end in .toml"),
        ("solve --model toa --count 2 --sigma 1", "too few sensors"),
        ("solve --model toa --count 6 --sigma 0,1", "decimal comma"),
        ("solve --model toa --count 6 --sigma 1 --device tpu", "pip install"),
        ("solve --model toa --count 6 --sigma 1 --plot no/a.png", "no folder"),
        ("evaluate {layouts}/plain.csv --model toa --sigma 1", "give one of --target"),
        ("evaluate {layouts}/plain.csv --model toa --target 1,2,3", "one --sigma for each"),
        ("evaluate {layouts}/plain.csv --model toa --sigma 1 --target 1,2", "mixed dimensions"),
        ("place {examples}/room.toml -o {examples}/anchors.csv", "one of the inputs"),
        ("sweep {examples}/sweep.toml -o out --processes 2", "go together"),
    ],
)
def test_bad_input_gives_one_line(cli, line, cause):
    message = cli(line, code=2)
    assert message.startswith("error: ")
    assert cause in message
    assert message.count("\n") == 1
