"""From a site file with a plan to the files for the installer."""

import json
from pathlib import Path

import numpy as np
import pytest

import jax_utmost as ju

ON_THE_GLOBE = """
geodetic = true
model = "toa"
sigma = 0.1
count = 4
known = "z"
max_range = "60m"
effort = 0.05
spots = [
    [48, 11, 503], [48.0003, 11, 503], [48, 11.0004, 503], [48.0003, 11.0004, 503], [48.002, 11,
    503]
]
targets = { low = [48.0001, 11.0001, 501], high = [48.0002, 11.0003, 501], step = 2 }
"""


def test_from_a_plan_to_a_report(cli):
    site = "{data}/open_office.toml"
    placed = cli(f"place {site} --count 14 --effort 0.1 -o a.geojson --report a.html --json")
    again = cli(f"evaluate a.geojson --site {site} --accuracy 30cm --json")
    assert placed["served"] == again["share_served"] == 1
    assert again["value"] == pytest.approx(placed["value"])
    assert again["share_within"] == pytest.approx(np.mean(np.array(again["rms"]) <= 0.3))
    assert "24 x 14 m" in placed["read"][0]
    assert "S13" in Path("a.html").read_text()


def test_ctrl_c_in_the_search_still_writes_the_layout(cli, monkeypatch):
    from jax_utmost.cli import interrupts
    from jax_utmost.placement.discrete.cooling import Cooling

    draw = Cooling._draw
    monkeypatch.setattr(Cooling, "_draw", lambda *given: interrupts._stop.set() or draw(*given))
    cli("place {data}/open_office.toml --count 14 --effort 0.1 -o a.csv", 130)
    assert ju.read_layout("a.csv").sensors.shape == (14, 3)


def test_a_site_in_latitude_and_longitude(cli):
    Path("site.toml").write_text(ON_THE_GLOBE)
    placed = cli("place site.toml -o a.geojson --json")
    first = json.loads(Path("a.geojson").read_text())["features"][0]["geometry"]["coordinates"]
    assert first == pytest.approx([11, 48, 503], abs=5e-4)
    targets = ju.Box([48.0001, 11.0001, 501], [48.0002, 11.0003, 501]).grid(7)
    exact = ju.evaluate(ju.TOA(sigma=0.1), ju.read_layout("a.geojson"), targets, known="z")
    assert placed["value"] == pytest.approx(exact.values().mean(), rel=0.01)
