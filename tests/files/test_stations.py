"""Station files in fixed columns."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jax_utmost as ju

VELEST = "(a4,f7.4,a1,1x,f8.4,a1,1x,i4,1x,i1,1x,i3,1x,f5.2,2x,f5.2)"


def read(folder, text):
    (folder / "stations").write_text(text)
    return ju.read_layout(folder / "stations")


def line_of(form, name, latitude, longitude, height):
    ns, ew = "NS"[latitude < 0], "EW"[longitude < 0]
    (a, b), (c, d) = (divmod(round(abs(x) * 60, 3), 60) for x in (latitude, longitude))
    a, c = int(a), int(c)
    thousandths = f"{a:2}{round(1000 * b):05}{ns}{c:3}{round(1000 * d):05}{ew}"
    degrees = f"{abs(latitude):7.4f}{ns} {abs(longitude):8.4f}{ew}"
    return {
        "seisan": f"  {name}{a:2}{b:5.2f}{ns}{c:3}{d:5.2f}{ew}{height:4}",
        "seisan, no points": f" {name}X{thousandths}{height:4}",
        "velest": f"{name}{degrees} {height:4} 1   1  0.00   0.00",
        "hypoinverse": f"{name}  XX  HHZ  {a:2} {b:7.4f}{ns}{c:3} {d:7.4f}{ew}{height:4}0.2",
        "simulps": f"  {name}{a:2}{ns}{b:5.2f}{c:4}{ew}{d:5.2f}{height:5} 0.00",
    }[form]


@pytest.mark.parametrize(
    "form", ["seisan", "seisan, no points", "velest", "hypoinverse", "simulps"]
)
@given(st.floats(-80, 80), st.floats(-170, 170), st.booleans())
def test_every_station_comes_back(tmp_path_factory, form, latitude, longitude, titled):
    """Around any place, so degrees of one digit and both hemispheres occur."""
    rng = np.random.default_rng(0)
    places = np.array([latitude, longitude]) + rng.uniform(-0.6, 0.6, (6, 2))
    heights = rng.integers(-900, 3000, 6).tolist()
    rows = zip(places.tolist(), heights, strict=True)
    lines = [line_of(form, f"ST{k}A", *x, z) for k, (x, z) in enumerate(rows)]
    top = [VELEST if form == "velest" else "RESET TEST(02)=400.0\n"] * titled
    layout = read(tmp_path_factory.getbasetemp(), "\n".join([*top, *lines, "", "  5.600  0.000"]))
    np.testing.assert_allclose(layout.geodetic, np.c_[places, heights], atol=1e-4)
    assert [each[:4] for each in layout.names] == [f"ST{k}A" for k in range(6)]
    assert not any("left out" in each for each in layout.notes)


def test_seisan_puts_the_sign_of_a_deep_station_first(tmp_path):
    layout = read(
        tmp_path,
        "- OBS1 959.26N 6128.00W3089\n ALTOS10 9.85N 61 5.76W1635\n  GRU  949.81N 61 8.63W",
    )
    assert layout.names == ("OBS1", "ALTOS", "GRU")
    assert layout.geodetic[:, 2].tolist() == [-3089, 1635, 0]


@pytest.mark.parametrize(
    "damaged",
    ["  ESTE 979.26N 6128.00W1089", "  ESTE 959.26X 6128.00W1089", "# ESTE 959.26N 6128.00W1089"],
)
def test_a_line_that_is_not_read_is_counted(tmp_path, damaged):
    good = [
        "  ALTO10 9.85N 61 5.76W1635",
        "  GRU  949.81N 61 8.63W 856",
        "  HOYA10 1.13N 61 3.79W 371",
    ]
    layout = read(tmp_path, "\n".join([*good[:2], damaged, good[2]]))
    assert len(layout.names) == 3
    assert "1 of 4 lines" in layout.notes[1]
    assert "line 3 is left out" in layout.notes[2]


def test_a_stated_format_is_followed_or_refused(tmp_path):
    lines = "ARVE1 46.38480N    7.73150E 1990\nBISE2 46.44680N    7.66050E 1271"
    layout = read(tmp_path, f"(a6,f8.5,a1,1x,f10.5,a1,1x,i4)\n{lines}")
    np.testing.assert_allclose(layout.geodetic[1], [46.4468, 7.6605, 1271])
    with pytest.raises(ValueError, match="is not that of a name, two angles"):
        read(tmp_path, f"(a4,f7.4,f7.4)\n{lines}")


def test_a_table_of_metres_in_the_same_columns_is_no_station_file(tmp_path):
    layout = read(
        tmp_path,
        "  A1  1012.50  1012.50    3\n  A2  1042.50  1010.50    2\n  A3  1020.50  1041.00    3",
    )
    assert layout.geodetic is None
    assert layout.sensors[1].tolist() == [1042.5, 1010.5, 2]
