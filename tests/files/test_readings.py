"""Layout files that can be read in several ways: right, or refused with advice that is right."""

import json
import re
import shlex

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import jax_utmost as ju
from jax_utmost.files.layouts.export import write_layout
from tests.files.test_layout import read
from tests.files.test_real_files import evaluated
from tests.oracles import ANCHORS, DATA

FAULTS = DATA / "faults" / "layouts"
EXPECTED = json.loads((FAULTS / "expected.json").read_text())
ADVISED = "heights_km.txt", "regional.dat", "regional_quiet.dat", "STATIONS", "two_frames.csv"


def run(name, more=""):
    return evaluated(FAULTS / name, " ".join([*shlex.split(EXPECTED[name]["command"])[3:], more]))


@pytest.mark.parametrize("name", [name for name, case in EXPECTED.items() if "rms" in case])
def test_the_right_error_at_once_or_after_the_first_advice(name):
    found = run(name)
    if name in ADVISED:
        found = run(name, re.search(r"(--\w+ \S+) gives", " ".join(found["notes"]))[1])
    assert found["rms"][0] == pytest.approx(EXPECTED[name]["rms"], rel=1e-4)


def test_a_spread_is_not_offered_as_a_height_and_a_twin_keeps_its_altitude():
    assert not run("spread_columns.csv")["notes"]
    twin = tuple(EXPECTED["three_receivers.csv"]["second_solution"])
    assert str(twin) in run("three_receivers.csv")["notes"][0]


def test_other_files_that_invite_a_misreading():
    def fault(name, **options):
        return ju.read_layout(FAULTS / name, **options)

    assert fault("anchors_metres.geojson", unit="m").sensors[2].tolist() == [7.8, 5, 2.6]
    assert "--unit m gives" in fault("anchors_metres.geojson").notes[1]
    np.testing.assert_allclose(
        fault("state_plane_feet.geojson").geodetic[:, 2], [3.048, 3.048, 33.528]
    )
    assert fault("first_unnamed.csv").names == ("0", "window", "shelf")
    assert fault("oeste.csv").geodetic[0, 1] == pytest.approx(-3.7)
    assert fault("aimed.csv").sensors.shape == (3, 2)
    assert fault("four_columns.mat").sensors[1].tolist() == [7.8, 0.2, 0.4]
    assert "Raum\xa012" in repr(fault("names_spaces.csv"))


def test_the_letter_o_is_told_by_the_language_or_asked_for(tmp_path):
    rows = "\n48°N;11°30'O\n49°N;11°O"
    assert read(tmp_path, "a.csv", "Breite;Länge" + rows).geodetic[0, 1] == 11.5
    with pytest.raises(ValueError, match="west .* or east"):
        read(tmp_path, "a.csv", "lat;lon" + rows)


def test_rotations_are_no_layouts_and_poses_are(tmp_path):
    turn = Rotation.random(random_state=0).as_matrix().round(5)
    with pytest.raises(ValueError, match="rotation matrix"):
        read(tmp_path, "a.json", json.dumps({"R": turn.tolist()}))
    assert read(
        tmp_path, "a.json", json.dumps({"R": turn.tolist(), "p": ANCHORS.tolist()})
    ).sensors.shape == (5, 3)
    poses = [{"pose": np.r_[np.c_[turn, each], [[0, 0, 0, 1]]].tolist()} for each in ANCHORS]
    np.testing.assert_array_equal(read(tmp_path, "a.json", json.dumps(poses)).sensors, ANCHORS)


def test_a_table_with_a_row_for_each_axis(tmp_path):
    np.savetxt(tmp_path / "a.txt", ANCHORS.T)
    with pytest.raises(ValueError, match="such as --columns rows"):
        ju.read_layout(tmp_path / "a.txt")
    np.testing.assert_array_equal(
        ju.read_layout(tmp_path / "a.txt", columns="rows").sensors, ANCHORS
    )
    np.save(tmp_path / "a.npy", ANCHORS[1:4])
    assert "--columns rows" in ju.read_layout(tmp_path / "a.npy").notes[1]


def test_another_fixed_width_format_is_named(tmp_path):
    with pytest.raises(ValueError, match="fixed-width"):
        read(tmp_path, "a.hyp", "AAAA601230.5N0051836.5E  45\nBBBB603000.1N0060600.1E 610")


@pytest.mark.parametrize(("name", "row"), [("a.csv", "1.5,2,3\n"), ("a.json", "[1,2,3],")])
def test_too_many_rows(tmp_path, name, row):
    text = row * 400 if name == "a.csv" else f"[{row * 400}[0,0,0]]"
    with pytest.raises(ValueError, match="too many positions: the limit is 5"):
        read(tmp_path, name, text, max_rows=5)


NAMES = st.text("'\"=+-@#%/,; aZ1.é会\xa0^$", min_size=1, max_size=6).filter(
    lambda x: x == x.strip()
)


@pytest.mark.parametrize("suffix", ["csv", "geojson", "dxf"])
@given(st.lists(NAMES, min_size=3, max_size=3, unique=True))
def test_names_come_back_as_they_were_typed(tmp_path_factory, suffix, names):
    path = tmp_path_factory.getbasetemp() / f"names.{suffix}"
    write_layout(path, ANCHORS[:3], names, drawn_in=(0.0254, 4))
    found = ju.read_layout(path)
    assert list(found.names) == names
    np.testing.assert_allclose(found.sensors, ANCHORS[:3])
    assert suffix != "csv" or not re.search(r'(?m)^"?[-=+@]', path.read_text("utf-8"))


def test_metres_away_from_the_origin_are_read_with_a_note():
    layout = ju.read_layout(FAULTS / "anchors_offset.txt")
    assert (layout.sensors[0].tolist(), layout.origin) == ([30.25, 20.05], None)
    assert "--columns lat=2,lon=3 gives" in layout.notes[1]


def test_placeholders_are_no_sensors(tmp_path):
    layout = ju.read_layout(FAULTS / "unplaced.txt")
    assert layout.names == ("K0", "K1", "K2", "K3", "K4")
    assert layout.notes[1].startswith("K8, K9: left out")
    assert read(tmp_path, "a.csv", "id,x,y\nA,0,0\nB,-999,-999\nC,-999,4").names == ("A", "C")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("lines.json", "JSON Lines"),
        ("axis_rows.txt", "a labelled line for each axis"),
        ("site.ini", "an INI file"),
        ("nan_depth.csv", "line 6 .* --columns lat=latitude,lon=longitude gives 6 sensors"),
    ],
)
def test_a_refusal_names_its_true_cause(name, cause):
    with pytest.raises(ValueError, match=cause):
        ju.read_layout(FAULTS / name)


def test_too_many_sensors_are_named_as_such_in_an_ambiguous_file(tmp_path):
    rows = "".join(f"\nK{k},{58 + k / 100},19,280," for k in range(12))
    with pytest.raises(ValueError, match="the limit is 10"):
        read(tmp_path, "a.csv", "Station,Latitude,Longitude,Elevation,Depth" + rows, max_rows=10)


def test_a_target_in_metres_for_a_layout_in_degrees_is_told_the_other_columns():
    with pytest.raises(ValueError, match=r"read in degrees.*--columns UTMx,UTMy gives"):
        ju.evaluate(ju.TOA(sigma=1), ju.read_layout(FAULTS / "both.csv"), [500100, 1000100])


def test_a_matrix_whose_first_column_counts_may_have_a_row_for_each_axis(tmp_path):
    np.save(tmp_path / "a.npy", [[1, 5, 5, 0], [2, 0, 4, 4], [3, 2.5, 1, 2.5]])
    assert "--columns rows gives 4 sensors" in ju.read_layout(tmp_path / "a.npy").notes[1]


def test_a_long_list_of_sensors_is_shortened(tmp_path):
    text = repr(read(tmp_path, "a.csv", "x,y" + "".join(f"\n{k},{k % 7}" for k in range(100))))
    assert "Read 100 sensors" in text
    assert "and 80 more" in text
    assert text.count("\n") < 30


def test_a_damaged_first_direction_is_named(tmp_path):
    with pytest.raises(ValueError, match="line 2 has 'NaN'"):
        read(tmp_path, "a.csv", "id,azimuth,elevation\nA,NaN,10\nB,90,20\nC,180,30")


def test_nan_in_an_array_is_refused_and_not_taken_for_a_placeholder(tmp_path):
    np.save(tmp_path / "a.npy", [[0, 0], [np.nan, 4], [5, 4], [5, 0]])
    with pytest.raises(ValueError, match="row 2 has nan for x"):
        ju.read_layout(tmp_path / "a.npy")
