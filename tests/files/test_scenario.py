import numpy as np
import pandas as pd
import pytest
from scipy import io

import jax_utmost as ju
from jax_utmost.common import units
from jax_utmost.files.formats import arrays
from jax_utmost.files.formats.trees import read_document
from jax_utmost.files.settings.scenario import ScenarioKeys
from jax_utmost.files.settings.site import Site, SiteKeys
from tests import oracles

COV = oracles.covariance(0, 4)
WRITERS = {
    "c.npy": lambda path: np.save(path, COV),
    "c.npz": lambda path: np.savez(path, cov=COV, other=[1]),
    "c.mat": lambda path: io.savemat(path, {"R": COV}),
    "c.csv": lambda path: np.savetxt(path, COV, delimiter=",", header="covariance of 4 sensors"),
    "c.txt": lambda path: np.savetxt(path, COV),
    "pandas.csv": lambda path: pd.DataFrame(COV).to_csv(path),
    "plain.csv": lambda path: pd.DataFrame(COV).to_csv(path, index=False),
    "german.csv": lambda path: pd.DataFrame(COV, list("abcd"), list("abcd")).to_csv(
        path, sep=";", decimal=",", encoding="utf-16"
    ),
    "c.xlsx": lambda path: pd.DataFrame(COV).to_excel(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_matrices_from_files(tmp_path, name):
    WRITERS[name](tmp_path / name)
    np.testing.assert_allclose(
        ScenarioKeys.of({"cov": name}).array("cov", tmp_path), COV, rtol=1e-14
    )


@pytest.mark.parametrize("size", [4, 7])
def test_matlab_stacks_lie_along_their_last_axis(tmp_path, size):
    stack = oracles.covariance(0, 4, size)
    io.savemat(tmp_path / "s.mat", {"last": np.moveaxis(stack, 0, -1), "first": stack})
    for key in ("last", "first"):
        np.testing.assert_array_equal(
            arrays.read_array(*arrays.locate(f"s.mat:{key}", tmp_path)), stack
        )
    with pytest.raises(ValueError, match="holds last, first: name one"):
        arrays.read_array(tmp_path / "s.mat")


@pytest.mark.parametrize(
    ("text", "model", "speed", "expected"),
    [
        ("0.1", "toa", None, 0.1),
        ("10cm", "tdoa", None, 0.1),
        ("0.3ns", "toa", "light", 0.0899377374),
        ("1 ms", "toa", 1480, 1.48),
        ("2deg", "aoa", None, np.pi / 90),
        ("4dB", "rss", None, 4),
        ("1e-3", "aoa", None, 1e-3),
    ],
)
def test_noise_with_units(text, model, speed, expected):
    assert units.deviation(text, model, speed) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "case"), [("paper_toa.toml", 0), ("paper_tdoa.yaml", 1), ("paper_rss.json", 2)]
)
def test_the_examples_are_those_of_the_paper(name, case):
    path = oracles.ROOT / "examples" / name
    design = ju.solve(**ScenarioKeys.of(read_document(path)).arguments(path.parent))
    assert design.value == pytest.approx(oracles.cases("paper")[case]["A"]["best_known"])


def test_correlation_shorthands(tmp_path):
    sigma, apart = np.arange(1.0, 7), np.abs(np.subtract.outer(range(6), range(6)))
    for kind, correlation in (("equal", np.where(apart, 0.4, 1)), ("autoregressive", 0.4**apart)):
        keys = ScenarioKeys.of(
            {"model": "toa", "sigma": list(sigma), "correlation": 0.4, "correlation_kind": kind}
        )
        assert ju.solve(**keys.arguments(tmp_path)).value == pytest.approx(
            ju.solve(ju.TOA(correlation * np.outer(sigma, sigma))).value
        )


@pytest.mark.parametrize(
    ("cause", "keys"),
    [
        ("unknown key 'critrion': did you mean 'criterion'", {"critrion": "A"}),
        ("did you mean 'sigma'", {"Sigma": 1}),
        ("did you mean 'tdoa'", {"model": "tdao"}),
        ("version 2 is newer", {"version": 2, "novelty": 1}),
        ("count should be a valid integer", {"count": "six"}),
        ("path_loss belongs to the model rss", {"path_loss": 3}),
        ("not in a unit of TOA", {"sigma": "2deg"}),
        ("needs a speed", {"sigma": "1ns"}),
        ("decimal point", {"sigma": "0,1"}),
        ("cannot read .*none.npy", {"sigma": None, "cov": "none.npy"}),
        ("above -0.2", {"correlation": -0.5}),
        ("indices", {"fixed": {"first": [1, 0, 0]}}),
    ],
)
def test_bad_keys(tmp_path, cause, keys):
    with pytest.raises(ValueError, match=cause):
        ScenarioKeys.of({"model": "toa", "sigma": 1, "count": 6} | keys).arguments(tmp_path)


SITE = {
    "models": [{"model": "toa", "sigma": "10cm"}, {"model": "aoa", "sigma": "2deg"}],
    "room": {"low": [0, 0, 0], "high": [4, 5, 3]},
    "mounts": [
        "ceiling",
        {"on": "walls", "heights": [1, 2]},
        [[1, 1, 1], [1, 1, 2]],
        {"low": [2, 2, 2], "high": [2, 2, 2]},
    ],
    "targets": {"low": [1, 1, 1], "high": [3, 4, 1], "step": "50cm"},
    "installed": {"file": "plain.csv", "unit": "cm"},
    "tied": {"5": 0},
    "accuracy": "15cm",
}


def test_site_shorthands():
    arguments = Site(SiteKeys.of(SITE), oracles.DATA / "layouts").arguments()
    assert arguments["mounts"][:2] == [ju.Box([0, 0, 3], [4, 5, 3]), ju.Box([0, 0, 1], [0, 5, 2])]
    assert (len(arguments["mounts"]), len(arguments["targets"]), len(arguments["model"])) == (
        7,
        35,
        2,
    )
    assert (arguments["tied"], arguments["accuracy"]) == ({5: 0}, 0.15)
    np.testing.assert_allclose(arguments["installed"], oracles.ANCHORS / 100)


@pytest.mark.parametrize(
    ("cause", "keys"),
    [
        ("mounts.0: .*did you mean 'ceiling'", {"mounts": ["celing"]}),
        ("needs the room", {"room": None}),
        ("targets: .*inside out", {"targets": {"low": [2, 2, 2], "high": [1, 1, 1], "step": 1}}),
        ("models.0: unknown key 'sigmas'", {"models": [{"sigmas": 1}]}),
        ("belongs inside each", {"sigma": 1}),
        ("set geodetic = true", {"installed": "survey_latlon.csv"}),
    ],
)
def test_bad_sites(cause, keys):
    with pytest.raises(ValueError, match=cause):
        Site(SiteKeys.of(SITE | keys), oracles.DATA / "layouts").arguments()
