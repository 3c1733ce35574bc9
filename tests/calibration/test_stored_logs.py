"""Simulated logs in forms that invite a wrong fit. The true values are those that made them."""

import shutil
from pathlib import Path

import numpy as np
import pyproj
import pytest

import jax_utmost as ju
from tests import oracles

IN_ROOM = " --sensors anchors.csv --known z --model "


@pytest.fixture
def calibrate(cli):
    shutil.copytree(oracles.DATA / "faults" / "logs", Path(), dirs_exist_ok=True)
    return lambda line, code=0: cli(f"calibrate {line} --json", code)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"walk_mm.csv{IN_ROOM}toa", "give --unit mm"),
        (f"walk_mm.csv{IN_ROOM}toa --unit ft", "give --unit mm"),
        (f"random_readings.csv{IN_ROOM}toa", "do not follow the ranges"),
        ("log_with_z.csv --sensors anchors_2d.csv --model toa", "sensors lack heights"),
        ("unsigned.csv --sensors room.csv --model rss", "minus sign"),
        ("globe.csv --sensors room.csv --model tdoa", "the sensors in metres"),
        (f"walk_mm.csv{IN_ROOM}toa --sensors-unit mm", "leave --sensors-unit out"),
    ],
)
def test_refusals_write_nothing(calibrate, line, cause):
    assert cause in calibrate(f"{line} -o new.toml", 2)
    assert not Path("new.toml").exists()


@pytest.mark.parametrize(
    ("line", "field", "value", "note"),
    [
        (f"damaged_cells.csv{IN_ROOM}toa", "sigma", 0.05, "29 that are not numbers"),
        (f"tdoa_epoch_ns.csv{IN_ROOM}tdoa --speed light", "error", 0.0575, ""),
        (f"rss_positive.csv{IN_ROOM}rss", "slope", 2.5, "none of them is dropped"),
        (
            "log_offset.csv --sensors anchors_offset.txt --model toa",
            "sigma",
            0.05,
            "--sensors-unit",
        ),
        ("headers.csv --sensors room.csv --model toa", "sigma", 0.3, ""),
        ("unsigned.csv --sensors room.csv --model rss --negate", "slope", 2, ""),
        ("pairs.csv --sensors pairs_anchors.csv --model tdoa", "error", 0.07, ""),
        ("no_signal.csv --sensors long_floor.csv --model toa", "error", 0.71, "exactly 100000"),
        ("wide.csv --sensors wide_sites.csv --model tdoa --known z", "sigma", 50, "hears 5.0"),
        (
            "AP1.csv AP2.csv AP3.csv AP4.csv --sensors room.csv --model toa --truth track.csv",
            "sigma",
            0.1,
            "",
        ),
    ],
)
def test_fits(calibrate, line, field, value, note):
    fit = calibrate(line)
    assert fit[field] == pytest.approx(value, rel=0.1)
    assert note in " ".join(fit["notes"])


@pytest.mark.filterwarnings("default")
def test_bearings_and_their_noise_file(calibrate, cli):
    fit = calibrate("bearings.csv --sensors room.csv --model aoa -o n.toml --plot a.png")
    np.testing.assert_allclose(np.degrees(fit["offset"]), [10, -9, 0, 4], atol=0.6)
    assert np.degrees(fit["sigma"]) == pytest.approx(2, rel=0.1)
    typed = f"--model aoa --sigma {fit['deviations'][0]}"
    found, same = (
        cli(f"evaluate room.csv {x} --target 3,2 --json") for x in ("--noise n.toml", typed)
    )
    assert found["rms"] == pytest.approx(same["rms"])
    assert cli("solve --noise n.toml --dim 2 --ranges 1 --json")["value"] == pytest.approx(
        fit["deviations"][0] ** 2
    )


@pytest.mark.filterwarnings("default")
def test_latitude_and_longitude(calibrate, cli):
    fit = calibrate("globe.csv --sensors globe_sites.csv --model tdoa --known z -o n.toml")
    assert fit["sigma"] == pytest.approx(30, rel=0.1)
    assert np.abs(fit["offset"]).max() < 8
    head, *rows = Path("globe_sites.csv").read_text().splitlines()
    Path("turned.csv").write_text("\n".join([head, *rows[::-1]]))
    notes = cli("evaluate turned.csv --noise n.toml --known z --target 47.1,8.2,3000 --json")[
        "notes"
    ]
    assert "moved" not in " ".join(notes)

    log = np.loadtxt("globe.csv", delimiter=",", skiprows=1)
    own = ju.calibrate(
        "tdoa", ju.read_layout("globe_sites.csv"), log[:, 1:4], log[:, 4:], known="z"
    )
    fixes = own.locate(log[:, 4:])
    apart = pyproj.Geod(ellps="WGS84").inv(fixes[:, 1], fixes[:, 0], log[:, 2], log[:, 1])[2]
    assert np.mean(apart**2) ** 0.5 == pytest.approx(fit["error"], rel=0.1)
    np.testing.assert_allclose(fixes[:, 2], 3000)


def test_compass_bearings_on_the_globe_are_from_each_stations_own_north(tmp_path):
    stations = np.array([[60, 10], [60.1, 12], [61, 11.9], [60.9, 10.1]])
    np.savetxt(tmp_path / "s.csv", stations, delimiter=",", header="lat,lon", comments="")
    boat = np.random.default_rng(0).uniform([60.2, 10.3], [60.8, 11.7], (60, 2))
    ends = np.broadcast_arrays(*stations.T[::-1, None], *boat.T[::-1, :, None])
    log = np.radians(pyproj.Geod(ellps="WGS84").inv(*ends)[0] + [1, 0, -2, 0])
    fit = ju.calibrate("aoa", ju.read_layout(tmp_path / "s.csv"), boat, log)
    np.testing.assert_allclose(np.degrees(fit.offset), [1, 0, -2, 0], atol=0.02)
    np.testing.assert_allclose(fit.locate(log), boat, atol=2e-4)


@pytest.mark.filterwarnings("default")
def test_a_lowered_sensor_has_moved_and_a_model_may_be_in_capitals(calibrate, cli):
    Path("n.toml").write_text(Path("noise.toml").read_text().replace('"toa"', '"TOA"'))
    notes = cli("evaluate anchors_lowered.csv --noise n.toml --target 3,2,1.2 --json")["notes"]
    assert "door, window, shelf, desk, lamp moved" in notes[0]
