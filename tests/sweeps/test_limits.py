"""Limits, priors and hybrids in sweeps, scenario files and options."""

import numpy as np
import pytest

import jax_utmost as ju
from tests.sweeps.test_sweep import BASE, table


def ring(elevation):
    """The trace for six sensors of unit noise that all stand at this elevation."""
    return 2 / (3 * np.cos(elevation) ** 2) + 1 / (6 * np.sin(elevation) ** 2)


@pytest.mark.parametrize(
    "axes",
    [
        {"elevation_high": {"from": "10deg", "to": "30deg", "steps": 3}},
        {"elevation": [["10deg", f"{top}deg"] for top in (10, 20, 30)]},
    ],
)
def test_limits_vary(axes, tmp_path):
    shared = {} if "elevation" in axes else {"elevation": ["10deg", "90deg"]}
    rows = table(BASE | shared | {"sigma": 1, "sweep": axes}, tmp_path)
    np.testing.assert_allclose(rows.elevation_high, np.radians([10, 20, 30]))
    np.testing.assert_allclose(rows.value, ring(rows.elevation_high), rtol=1e-6)
    assert ju.plot.sweep(ju.load_sweep(tmp_path)).get_xlabel() == "elevation_high (°)"


def test_the_prior_of_a_hybrid_varies(tmp_path):
    np.save(tmp_path / "priors.npy", np.multiply.outer([0.25, 4, -1], np.eye(3)))
    models = [{"model": "toa"}, {"model": "tdoa", "sigma": [1] * 6}]
    priors = {"prior": str(tmp_path / "priors.npy")}, {"prior_sigma": ["50cm", [2, 2, 2], -1]}
    for name, axes in zip("ab", priors, strict=True):
        rows = table({"models": models, "sweep": axes | {"sigma": [1]}}, tmp_path / name)
        np.testing.assert_allclose(rows.value, [3 / (4 + 4), 3 / (4 + 1 / 4), np.nan], rtol=1e-6)
        assert (rows.model[0], rows.cause[2][:5]) == ("toa+tdoa", "prior")


def test_a_table_gives_limits_only_if_asked_as_stored_sweeps_took_them_for_labels(tmp_path):
    (tmp_path / "t.csv").write_text("sigma,elevation_low,elevation_high\n1,0,20deg\n1,,\n1,0,20\n")
    spec = BASE | {"sweep": {"table": str(tmp_path / "t.csv")}}
    with pytest.warns(UserWarning, match="table_limits = true"):
        labelled = table(spec, tmp_path / "a")
    assert labelled.value.tolist() == pytest.approx([1.5] * 3)
    rows = table(spec | {"table_limits": True}, tmp_path / "b")
    np.testing.assert_allclose(rows.value, [ring(np.radians(20)), 1.5, np.nan], rtol=1e-6)
    assert "write 20deg" in rows.cause[2]


@pytest.mark.parametrize(
    ("shared", "axes", "words"),
    [
        ({}, {"azimuth_high": [1]}, "both ends"),
        ({}, {"elevation": ["5deg", "6deg"]}, "a list of limits"),
        ({}, {"elevation_low": [5]}, "write 5deg"),
        ({"elevation": [0, 1]}, {"elevation": [[0, 1]]}, "given twice"),
        ({"elevation": [1, 0]}, {"criterion": ["A"]}, "leaves no direction"),
        ({"prior": [[1, 0], [0, 1]]}, {"criterion": ["A"]}, r"shape \(3, 3\)"),
        ({"prior_sigma": 1}, {"prior": [np.eye(3)]}, "one of prior and prior_sigma"),
        ({"known": "q"}, {"criterion": ["A"]}, "known must name axes"),
    ],
)
def test_what_would_spoil_every_scenario_is_refused(shared, axes, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        ju.sweep(BASE | shared | {"sigma": 1, "sweep": axes}, tmp_path)


def test_options_and_files_say_the_same(cli, tmp_path):
    (tmp_path / "s.yaml").write_text(
        "models: [{model: toa, sigma: 10m}, {model: rss, sigma: 4dB, known_power: false}]\n"
        "count: 6\nranges: 20\nelevation: [5deg, 20deg]\n"
    )
    by_file = cli("solve s.yaml --json")
    by_options = cli(
        "solve --model toa --sigma 10m --model rss --sigma 4dB --unknown-power --count 6 "
        "--ranges 20 --elevation 5deg:20deg --json"
    )
    assert by_file == by_options
    assert np.degrees(by_file["elevations"]).max() == pytest.approx(20)
    replaced = cli("solve s.yaml --model toa --sigma 1 --json")
    assert replaced["value"] == pytest.approx(ring(np.radians(20)))
    assert "write 60deg" in cli("solve s.yaml --elevation 0:60", 2)
    assert "one --sigma for each" in cli("solve --model toa --model rss --sigma 1", 2)
