"""Files as people have them: right, or with a word on what is doubtful."""

import contextlib
import io
import json
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import jax_utmost as ju
from jax_utmost.cli.main import main
from jax_utmost.files.formats import arrays
from jax_utmost.files.formats.trees import read_document
from tests.files.test_layout import read
from tests.oracles import DATA

INPUTS = DATA / "inputs"
EXPECTED = json.loads((INPUTS / "expected.json").read_text())
STATIONS = np.loadtxt(INPUTS / "no_header_degrees.dat", usecols=(1, 2, 3))
# What a user does about each doubt: an option, or a change to the file.
CURES = {
    "no_header_degrees.dat": "--columns lat=2,lon=3,4",
    "redeployed.csv": "--where year=2023",
    "millimetres.yaml": "--unit mm",
    "hash_names.csv": ("#A1", '"#A1"'),
    "percent_first.csv": ("% loss high", '"% loss high"'),
}


def evaluated(path, arguments):
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(out),
        pytest.raises(SystemExit) as stop,
    ):
        main(["evaluate", str(path), *arguments.split(), "--json"])
    return {"notes": [out.getvalue()]} if stop.value.code else json.loads(out.getvalue())


@pytest.mark.parametrize("name", EXPECTED)
def test_the_stored_inputs(name, tmp_path):
    case, path = EXPECTED[name], INPUTS / name
    found, cure = evaluated(path, case["arguments"]), CURES.get(name)
    if cure or name == "anchors.launch":
        assert re.search(case["or_a_message_about"], " ".join(found["notes"]))
    if isinstance(cure, tuple):
        (tmp_path / name).write_text(path.read_text().replace(*cure))
        found = evaluated(tmp_path / name, case["arguments"])
    elif cure:
        assert cure.split()[0] in " ".join(found["notes"])
        found = evaluated(path, f"{case['arguments']} {cure}")
    if name != "anchors.launch":
        np.testing.assert_allclose(found["sigma"][0], case["sigma"], rtol=2e-6)


def rows(form, header=""):
    return header + "\n".join(form.format(k, *row, *-row) for k, row in enumerate(STATIONS))


def geojson(form, **more):
    features = [
        {
            "type": "Feature",
            "properties": {"elevation": h},
            "geometry": {"type": "Point", "coordinates": form(a, b, h)},
        }
        for a, b, h in STATIONS.tolist()
    ]
    return json.dumps(
        {"type": "FeatureCollection", "features": [*features, {"type": "Feature"}], **more}
    )


def mercator(latitude, longitude, altitude):
    return [6378137 * np.radians(longitude), 6378137 * np.arcsinh(np.tan(np.radians(latitude)))]


def zipped(text):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("doc.kml", text)
    return data.getvalue()


CHANNELS = "#Network|Station|Location|Channel|Latitude|Longitude|Elevation|Depth\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", rows("S{0} {1:.3f}N {2:.3f}E {3}")),
        ("a.txt", rows("S{0} {2}°E {1}°N {3}")),
        ("a.csv", rows("{2}°,{1}°,{3}", "x,y,z\n")),
        ("a.csv", rows("{2},{1},{3}", "x,y,z\ndegrees_east,degrees_north,m\n")),
        ("a.csv", rows("{1:.3f};{2:.3f};{3:.0f}", "Latitude (°N);Longitude (°E);height_amsl\n")),
        ("a.csv", rows("{1},{2},{3},9", "gps_fix_lat,gps_fix_lon,gps_fix_alt,alt_error\n")),
        ("a.csv", rows("{1},{2},{3}", "stationlat,stationlon,elev\n")),
        (
            "a.txt",
            CHANNELS + "\n".join(rows(f"XX|S{{0}}||HH{c}|{{1}}|{{2}}|{{3}}|5") for c in "ZNE"),
        ),
        ("a.geojson", geojson(lambda a, b, h: [b, a])),
        ("a.geojson", geojson(lambda a, b, h: [b, a, 0])),
        ("a.json", geojson(mercator, crs={"type": "name", "properties": {"name": "EPSG:3857"}})),
        (
            "a.json",
            json.dumps(
                [
                    {"location": {"type": "Point", "coordinates": [b, a, h]}}
                    for a, b, h in STATIONS.tolist()
                ]
            ),
        ),
        ("a.kmz", zipped((INPUTS / "stations.kml").read_text())),
        ("stations", (INPUTS / "inventory.xml").read_text()),
        ("a.csv", rows("Мачта{0},{1},{2},{3}", "имя,широта,долгота,высота\n").encode("cp1251")),
        ("a.csv", rows("北{0},{1},{2},{3}", "名称,纬度,经度,高程\n").encode("gbk")),
    ],
    ids=lambda each: each if len(each) < 12 else "",
)
def test_other_forms_of_the_same_stations(tmp_path, name, content):
    np.testing.assert_allclose(read(tmp_path, name, content).geodetic, STATIONS, rtol=1e-9)


def test_west_and_south_count_downwards(tmp_path):
    text = "lat,Longitude (W),alt\n33°30'S,70.25,1\n33 45 36 S,70.5,2"
    np.testing.assert_allclose(
        read(tmp_path, "a.csv", text).geodetic, [[-33.5, -70.25, 1], [-33.76, -70.5, 2]]
    )


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Юг", "cp1251"), ("Север", "cp1251"), ("北门", "gbk"), ("东", "gbk"), ("Süd", "cp1252")],
)
def test_a_few_names_in_a_code_page(tmp_path, name, encoding):
    assert read(tmp_path, "a.csv", f"name,x,y\n{name},1,2\nb,3,5".encode(encoding)).names[0] == name


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "name,p,q,r\na,1.5,2,3\nb,4,5,6"),
        ("a.csv", "P 1,P 2,P 3\n1.5,2,3\n4,5,6"),
        ("a.csv", "x,y,z,height\n1.5,2,3,9\n4,5,6,9"),
        ("a.csv", "x,y,agl\n1.5,2,3\n4,5,6"),
        ("a.csv", "9,1.5,2,3\n9,4,5,6"),
        ("a.json", '[{"x": 1.5, "y": 2, "c3": 3}, {"x": 4, "y": 5, "c3": 6}]'),
        ("a.csv", rows("{2},{1},{3}", "x,y,z\n")),
        ("a.json", json.dumps(STATIONS.tolist())),
        ("a.csv", rows("{1},{2},{3},0,0", "start_lat,start_lon,alt,end_lat,end_lon\n")),
    ],
    ids=range(9),
)
def test_a_hint_works_when_it_is_followed(tmp_path, name, content):
    try:
        message = " ".join(read(tmp_path, name, content).notes)
    except ValueError as error:
        message = str(error)
    layout = read(tmp_path, name, content, columns=re.findall(r"--columns (\S+)", message)[-1])
    found, expected = (
        (layout.geodetic, STATIONS)
        if "46." in content
        else (layout.sensors, [[1.5, 2, 3], [4, 5, 6]])
    )
    np.testing.assert_allclose(found, expected)


def test_where_picks_rows_of_tables_and_trees(tmp_path):
    tree = [{"name": name, "floor": k // 2, "x": k, "y": 1} for k, name in enumerate("abcd")]
    assert read(tmp_path, "a.json", json.dumps(tree), where={"floor": 1}).names == ("c", "d")
    assert ju.read_layout(INPUTS / "stations.kml", where=["name=ST01", "name=st04"]).names == (
        "ST01",
        "ST04",
    )
    for where, cause in (
        ("age=1", "choose from .*year"),
        ("year=1", "2023, 2024"),
        ("year", "column=value"),
    ):
        with pytest.raises(ValueError, match=cause):
            ju.read_layout(INPUTS / "redeployed.csv", where=where)


def test_a_formula_with_no_stored_value_is_named(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y", "sigma"], [1, 2, 1], [3, 5, 1], ["=A2+1", "=B2+1", "=C2"]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="line 4 has a formula with no stored value"):
        ju.read_layout(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="line 4 has a formula with no stored value"):
        ju.sweep(
            {"model": "toa", "count": 6, "sweep": {"table": str(tmp_path / "a.xlsx")}},
            tmp_path / "o",
        )


@pytest.mark.parametrize("dtype", [int, float])
def test_a_cube_from_matlab_or_octave_is_stacked_along_its_last_axis(tmp_path, dtype):
    stack = np.array([k * np.eye(3) + 1 for k in (2, 3, 4)], dtype)
    savemat(tmp_path / "a.mat", {"R": np.moveaxis(stack, 0, -1)})
    numbers = "\n".join(map(str, stack.ravel()))
    (tmp_path / "b.mat").write_text(f"# name: R\n# type: matrix\n# ndims: 3\n 3 3 3\n{numbers}\n")
    for name in ("a.mat", "b.mat"):
        np.testing.assert_array_equal(arrays.read_array(tmp_path / name), stack)


def test_a_libconfig_file_is_named(tmp_path):
    with pytest.raises(ValueError, match="libconfig.*CSV"):
        read(
            tmp_path,
            "a.cfg",
            "mics = (\n { mu = ( 0.1, 0.2, 0.3 ); },\n { mu = ( 1.1, 0.2, 0.3 ); }\n);",
        )


@pytest.mark.parametrize(
    ("name", "content"),
    [
        (
            "a.yaml",
            "a0: &a0 {k: 1}\n"
            + "".join(f"a{k + 1}: &a{k + 1} {{<<: [*a{k}, *a{k}]}}\n" for k in range(28)),
        ),
        ("a.toml", "a." * 20_000 + "b = 1"),
        ("a.toml", "[" + "'a' . " * 20_000 + "b]"),
    ],
    ids=range(3),
)
def test_a_small_file_that_unfolds_is_refused(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match="too large|too deeply"):
        read_document(tmp_path / name)


SAMPLES = {
    path.name: path.read_bytes()
    for folder in ("inputs", "layouts")
    for path in sorted((DATA / folder).iterdir())
}
SAMPLES["a.kmz"] = zipped(SAMPLES["stations.kml"])
PIECES = st.binary(max_size=6) | st.sampled_from(
    [
        each.encode()
        for each in [
            '"',
            "[",
            "{",
            "}",
            "\n",
            ",",
            "null",
            "1e999",
            "9" * 400,
            "°",
            "<<: ",
            "*high",
            "<a/>",
            "#",
            "true",
            "[]",
            "{}",
        ]
    ]
)


@settings(max_examples=1200)
@given(
    st.sampled_from(sorted(SAMPLES)),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), PIECES), max_size=3),
    st.sampled_from([None, None, "2,3", "x,y,z"]),
)
def test_damaged_files_give_points_or_a_value_error(tmp_path_factory, name, changes, columns):
    data = SAMPLES[name]
    for place, length, piece in changes:
        at = int(place * len(data))
        data = data[:at] + piece + data[at + length :]
    with contextlib.suppress(ValueError):
        assert np.isfinite(
            read(tmp_path_factory.getbasetemp(), name, data, columns=columns).sensors
        ).all()


@settings(max_examples=300)
@given(
    st.binary(max_size=200),
    st.sampled_from(
        [
            "csv",
            "txt",
            "xlsx",
            "yaml",
            "json",
            "toml",
            "xml",
            "kml",
            "kmz",
            "gpx",
            "geojson",
            "npy",
            "npz",
            "mat",
        ]
    ),
)
def test_any_bytes_give_points_or_a_value_error(tmp_path_factory, data, suffix):
    with contextlib.suppress(ValueError):
        assert np.isfinite(read(tmp_path_factory.getbasetemp(), f"a.{suffix}", data).sensors).all()


def test_seconds_tell_the_decimal_mark(tmp_path):
    text = (INPUTS / "minutes_seconds.csv").read_text("utf-8").replace("1420", "1,420")
    (tmp_path / "a.csv").write_text(text, "utf-8")
    assert ju.read_layout(tmp_path / "a.csv").geodetic[1, 2] == 1420


def test_a_misspelt_geojson_type_is_refused(tmp_path):
    text = (INPUTS / "stations.geojson").read_text("utf-8").replace('"Point"', '"point"', 1)
    (tmp_path / "a.geojson").write_text(text, "utf-8")
    with pytest.raises(ValueError, match="'point' is no type"):
        ju.read_layout(tmp_path / "a.geojson")


def test_octave_text_after_an_editor(tmp_path):
    path = INPUTS / "octave_text.mat"
    (tmp_path / "a.mat").write_text(path.read_text().replace("\n", "  \n"), "utf-8-sig")
    np.testing.assert_array_equal(*(ju.read_layout(p).sensors for p in (path, tmp_path / "a.mat")))
