"""The examples in docstrings, docs and notebooks run, and so does each benchmark's quick mode."""

import doctest
import inspect
import json
import operator
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from decimal import Decimal

import jax
import nbformat
import numpy as np
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient
from typer.main import get_command

import jax_utmost as ju
from jax_utmost.cli.main import app, main
from tests.oracles import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOWEST = pytest.mark.slowest
# The whole benchmark compiles for over a minute, so its notebook gets one task.
ONE_TASK = """
import subprocess
_run = subprocess.run
script = "from jax_utmost.benchmark.run import TASKS, Task; from jax_utmost.cli.main import main; "
script += "TASKS.clear(); TASKS['own model'] = Task(0, 8, 8); main()"
subprocess.run = lambda words, **more: _run([words[0], "-c", script, *words[3:]], **more)
"""


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", [*ju.__all__, *(f"plot.{each}" for each in ju.plot.__all__)])
def test_every_public_name_has_an_example_that_runs(name, checkout):
    text, names = operator.attrgetter(name)(ju).__doc__, {"ju": ju, "np": np, "jax": jax}
    test = doctest.DocTestParser().get_doctest(text, names | {"jnp": jax.numpy}, name, name, 0)
    results = doctest.DocTestRunner().run(test)
    pyplot.close("all")
    assert results.attempted or name == "plot"
    assert not results.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, checkout, capsys):
    """A TOML or Python block is saved under the name in its first line. Text is expected output."""
    names, printed = {}, ""
    for language, block in re.findall(
        r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    ):
        if language == "toml" or (language == "python" and block.startswith("# ")):
            (checkout / block.split()[1]).write_text(block, "utf-8")
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(block, names, page.name, str(page), 0)
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                assert not doctest.DocTestRunner().run(test, clear_globs=False).failed
            names = test.globs
        elif language == "text":
            assert all(line in printed for line in block.splitlines()), printed
        for line in re.findall(r"^jax-utmost (.*)", block, re.M) if language == "sh" else ():
            with pytest.raises(SystemExit) as stop:
                main(shlex.split(line))
            printed = capsys.readouterr().out
            assert stop.value.code == 0, line
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles]


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda x: x.name)
def test_scripts(path, capsys):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        best = runpy.run_path(str(path))["best"]
    assert np.all(best.status == ju.Status.CONVERGED)
    assert capsys.readouterr().out


def _findings(cell):
    """The words and the numbers that a cell prints, and those at the head of a table."""
    outputs = cell.get("outputs", [])
    text = "".join(each.text for each in outputs if each.get("name") == "stdout")
    for each in (each for each in outputs if each.output_type == "execute_result"):
        text += "\n".join(each.data["text/plain"].splitlines()[:3])
    number = r"-?\d+\.?\d*(?:e[-+]\d+)?"
    return re.findall("[A-Za-z]+", re.sub(number, "", text)), [
        *map(Decimal, re.findall(number, text))
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.name, marks=[SLOWEST] * (path.stem == "paper"))
        for path in sorted((ROOT / "notebooks").glob("*.ipynb"))
    ],
)
def test_notebooks(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    stored = [bool(cell.get("outputs")) for cell in notebook.cells]
    findings = list(map(_findings, notebook.cells))
    assert any(stored)
    assert path.stat().st_size < 1_000_000
    shared = f"import sys; sys.path.append({str(ROOT)!r}); from tests import shapes; shapes.share()"
    notebook.cells[0] = nbformat.v4.new_code_cell(shared + ONE_TASK * (path.stem == "cpu_gpu"))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()
    assert all(cell.outputs for cell, had in zip(notebook.cells, stored, strict=True) if had)
    for cell, before in (
        zip(notebook.cells, findings, strict=True) if path.stem != "cpu_gpu" else ()
    ):
        words, numbers = _findings(cell)
        assert words == before[0]
        for new, old in zip(numbers, before[1], strict=True):
            slack = abs(old) / 10 + Decimal(2).scaleb(old.as_tuple().exponent) + Decimal("1e-9")
            assert abs(new - old) <= slack, cell.source


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "section"),
    [
        pytest.param("speed", "ratios", marks=SLOWEST),
        ("search", "search"),
        pytest.param("limits", "search", marks=SLOWEST),
        ("sweep", "memory"),
        ("sites", "sites"),
        pytest.param("buildings", "buildings", marks=SLOWEST),
        ("calibration", "calibration"),
        pytest.param("study", "study", marks=SLOWEST),
        pytest.param("custom", "against_scipy", marks=SLOWEST),
        ("selection", "against_numpy"),
        pytest.param("own_study", "rate", marks=SLOWEST),
    ],
)
def test_benchmarks(name, section, tmp_path):
    subprocess.run(
        [sys.executable, "-m", f"benchmarks.{name}", "--quick", "--output", tmp_path],
        cwd=ROOT,
        check=True,
    )
    report = json.loads((tmp_path / f"{name}.json").read_text())
    assert report[section]
    assert report["machine"]["versions"]["jax"]


@pytest.mark.slow
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs the repository's history")
def test_the_comparison_with_a_commit(tmp_path):
    command = [sys.executable, "-m", "benchmarks.compare", "HEAD", "--quick", "--output", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    report = json.loads((tmp_path / "compare.json").read_text())
    assert [row["false_bounds"] for row in report["quality"]] == [0, 0]
    assert min(row["proved"] for row in report["quality"]) > 32


def test_the_reference_lists_every_public_name_once():
    sections = (ROOT / "docs" / "reference.md").read_text("utf-8").split("\n## ")[1:]
    listed = {
        each.partition("\n")[0].strip("`"): sorted(re.findall(r"^\| `(.+?)` ", each, re.M))
        for each in sections
    }
    public = {"Commands": sorted(f"jax-utmost {name}" for name in get_command(app).commands)}
    for module in ju, ju.plot, ju.admm, ju.admm.paper:
        own = (name for name in module.__all__ if not inspect.ismodule(getattr(module, name)))
        public[module.__name__] = sorted(own)
    assert listed == public
