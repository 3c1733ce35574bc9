"""Files of format version 1, as commit da7ca83 wrote or shipped them, keep their meaning."""

import shutil

import numpy as np
import pytest

import jax_utmost as ju
from tests import oracles
from tests.cli.test_commands import cli  # noqa: F401

OLD = oracles.DATA / "version_1"


@pytest.mark.parametrize(
    ("case", "name"), list(enumerate(["paper_toa.toml", "paper_tdoa.yaml", "paper_rss.json"]))
)
def test_scenario_files(cli, case, name):  # noqa: F811
    best = oracles.cases("paper")[case]["A"]["best_known"]
    assert cli(f"solve {OLD / name} --json")["value"] == pytest.approx(best)


def test_a_site_file(cli, caplog):  # noqa: F811
    caplog.set_level("INFO", "jax_utmost")
    assert cli(f"place {OLD}/room.toml --json")["value"] == pytest.approx(0.02282489, rel=1e-5)
    assert not caplog.records, "a kernel needed a fallback"


def test_a_sweep_opens_and_resumes(tmp_path):
    folder = shutil.copytree(OLD / "output", tmp_path / "output")
    stored = ju.load_sweep(folder).read().to_pandas()
    (folder / "part-000000001.parquet").unlink()
    again = ju.sweep(OLD / "sweep.toml", folder).read().to_pandas()
    assert again[:256].value.equals(stored[:256].value)
    assert again.dtypes.equals(stored.dtypes)
    np.testing.assert_array_equal(*(np.stack(each.correlation_matrix) for each in (again, stored)))
    np.testing.assert_allclose(again.value, stored.value, rtol=1e-6)
