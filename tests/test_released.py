"""Files of format version 1, as released commits wrote or read them, keep their meaning.

`version_1` is from da7ca83, `version_1_more_keys` from 4ea0c12, `version_1_noise` from 946191c and
`version_1_clocks` from 7068a3f, with the values that they gave.
"""

import shutil
from collections import OrderedDict

import numpy as np
import pytest

import jax_utmost as ju
from jax_utmost.engine import kernels
from tests import oracles

OLD, MORE = oracles.DATA / "version_1", oracles.DATA / "version_1_more_keys"
NOISE, CLOCKS = oracles.DATA / "version_1_noise", oracles.DATA / "version_1_clocks"


@pytest.mark.parametrize(
    ("case", "name"), list(enumerate(["paper_toa.toml", "paper_tdoa.yaml", "paper_rss.json"]))
)
def test_scenario_files(cli, case, name):
    best = oracles.cases("paper")[case]["A"]["best_known"]
    assert cli(f"solve {OLD / name} --json")["value"] == pytest.approx(best)


@pytest.mark.parametrize(
    ("name", "value"),
    [("scenario", 0.017078131765), ("tracking", 0.017086709887), ("height", 0.006873941361)],
)
def test_scenarios_with_a_hybrid_limits_a_prior_and_a_known_axis(cli, name, value):
    assert cli(f"solve {MORE / name}.toml --json")["value"] == pytest.approx(value)


def test_a_site_file(cli, caplog, monkeypatch):
    # A fallback is logged only when a kernel is compiled, so none may be at hand.
    monkeypatch.setattr(kernels, "_entries", OrderedDict())
    monkeypatch.setenv("JAX_UTMOST_NO_CACHE", "1")
    caplog.set_level("INFO", "jax_utmost")
    assert cli(f"place {OLD}/room.toml --json")["value"] == pytest.approx(0.02282489, rel=1e-5)
    assert kernels._entries
    assert not caplog.records, "a kernel needed a fallback"


def test_a_building_and_its_layout(cli):
    stored = cli(f"evaluate {MORE}/layout.csv --site {MORE}/site.toml --json")["value"]
    assert stored == pytest.approx(0.01296882272)
    assert cli(f"place {MORE}/site.toml --json")["value"] == pytest.approx(stored, rel=0.05)


@pytest.mark.filterwarnings("ignore:the noise is taken as it is")
def test_a_noise_file_and_walls_that_weaken(cli):
    assert cli(f"solve {NOISE}/scenario.toml --json")["value"] == pytest.approx(0.0055066673332)
    stored = cli(f"evaluate {NOISE}/layout.csv --site {NOISE}/site.toml --json")["value"]
    assert stored == pytest.approx(2.139360078)


def test_a_shared_clock_and_direction_finders_on_spots(cli):
    assert cli(f"solve {CLOCKS}/scenario.toml --json")["value"] == pytest.approx(0.0135)
    assert cli(f"place {CLOCKS}/site.toml --json")["value"] == pytest.approx(0.100852918486)


@pytest.mark.filterwarnings("ignore:the noise is taken as it is")
@pytest.mark.parametrize("release", [OLD, MORE, NOISE, CLOCKS], ids=lambda path: path.name)
def test_a_sweep_opens_and_resumes(release, tmp_path):
    folder = shutil.copytree(release / "output", tmp_path / "output")
    stored = ju.load_sweep(folder).read().to_pandas()
    (folder / "part-000000001.parquet").unlink()
    again = ju.sweep(release / "sweep.toml", folder).read().to_pandas()
    assert again[:256].value.equals(stored[:256].value)
    assert again.dtypes.equals(stored.dtypes)
    for name in {"correlation_matrix", "elevation_high"} & set(stored):
        np.testing.assert_array_equal(*(np.stack(each[name]) for each in (again, stored)))
    np.testing.assert_allclose(again.value, stored.value, rtol=1e-6)
