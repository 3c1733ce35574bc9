import json

import ezdxf
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

import jax_utmost as ju
from jax_utmost.files.layouts import export
from jax_utmost.files.plans import drawing as drawings


def blocked(plan, a, b):
    return not ju.evaluate(ju.TOA(sigma=1), [a, a], [b], obstacles=plan.obstacles).in_view[0]


@pytest.fixture
def drawing(tmp_path):
    """A room of 10 x 6 m in millimetres, with a round column that is a scaled block."""
    document = ezdxf.new(units=4)
    space = document.modelspace()
    space.add_lwpolyline(
        [(0, 0), (10000, 0), (10000, 6000), (0, 6000)], close=True
    ).dxf.layer = "A-WALL"
    space.add_arc((2000, 3000), 1000, 0, 180, dxfattribs={"layer": "A-WALL"})
    document.blocks.new("column").add_circle((0, 0), 250)
    space.add_blockref("column", (7000, 3000), {"layer": "A-COLS", "xscale": 2, "yscale": 2})
    space.add_line((-9000, 0), (-9000, 500), {"layer": "NOTES"})
    document.saveas(tmp_path / "plan.dxf")
    return tmp_path / "plan.dxf"


def test_dxf_layers_blocks_arcs_and_units(drawing):
    plan = ju.read_plan(drawing, layers="a-*")
    np.testing.assert_allclose(plan.bounds, [[0, 0], [10, 6]], atol=1e-9)
    assert len(plan.notes) == 1
    assert not blocked(plan, [1, 1], [9, 1])
    assert blocked(plan, [5, 3.45], [9, 3.45])
    assert not blocked(plan, [5, 3.55], [9, 3.55])
    assert blocked(plan, [2, 3], [2, 5])
    assert not blocked(plan, [2, 3.9], [2, 1])
    np.testing.assert_allclose(plan.outline().high, [10, 6], atol=1e-3)


def test_dxf_after_an_editor(drawing):
    drawing.write_text(drawing.read_text().replace("\n", "  \n"), "utf-8-sig")
    np.testing.assert_allclose(ju.read_plan(drawing, layers="a-*").bounds[1], [10, 6])


def test_layers_are_listed_and_an_absurd_size_is_questioned(drawing):
    with pytest.raises(ValueError, match="'A-COLS'.*'A-WALL'.*'NOTES'"):
        ju.read_plan(drawing)
    assert "too large" in ju.read_plan(drawing, layers="A-WALL", unit="m").notes[-1]


def test_blocks_that_multiply_are_refused(tmp_path):
    document = ezdxf.new()
    document.blocks.new("b0").add_line((0, 0), (1, 1))
    for level in range(1, 40):
        block = document.blocks.new(f"b{level}")
        for shift in (0, 1):
            block.add_blockref(f"b{level - 1}", (shift, 0))
    document.modelspace().add_blockref("b39", (0, 0))
    document.saveas(tmp_path / "plan.dxf")
    with pytest.raises(ValueError, match="limit"):
        ju.read_plan(tmp_path / "plan.dxf")


def test_a_robot_map_and_an_image(tmp_path):
    pixels = np.full((60, 100), 254, np.uint8)
    pixels[:20, 50] = pixels[-1] = 0
    Image.fromarray(pixels).save(tmp_path / "map.pgm")
    keys = "resolution: 0.1\norigin: [-5, 2, 0]\nnegate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.2"
    (tmp_path / "map.yaml").write_text(f"image: map.pgm\n{keys}\n")
    plan = ju.read_plan(tmp_path / "map.yaml")
    np.testing.assert_allclose(plan.bounds, [[-5, 2], [5, 8]], atol=0.06)
    assert blocked(plan, [-2, 7], [2, 7])
    assert not blocked(plan, [-2, 5], [2, 5])
    assert blocked(ju.read_plan(tmp_path / "map.pgm", scale="10cm"), [3, 5], [7, 5])
    with pytest.raises(ValueError, match="scale"):
        ju.read_plan(tmp_path / "map.pgm")


def test_geojson_in_degrees_with_a_courtyard(tmp_path, monkeypatch):
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    rings = [(square * 3e-4).tolist(), ((square + 1) * 1e-4).tolist()]
    (tmp_path / "a.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": rings}))
    plan = ju.read_plan(tmp_path / "a.geojson")
    np.testing.assert_allclose(plan.bounds[1], [33.396, 33.172], atol=0.01)
    assert not blocked(plan, [13, 13], [20, 20])
    assert blocked(plan, [13, 13], [40, 13])
    monkeypatch.setattr(drawings, "MAX_CORNERS", 5)
    with pytest.raises(ValueError, match="too large"):
        ju.read_plan(tmp_path / "a.geojson")


@pytest.fixture
def plans(drawing):
    """A folder with a sound plan in each format."""
    pixels = np.pad(np.full((20, 30), 255, np.uint8), 2)
    Image.fromarray(pixels).save(drawing.with_suffix(".png"))
    drawing.with_suffix(".yaml").write_text(
        "image: plan.png\nresolution: 0.05\norigin: [-1, 2, 0]\nnegate: 0\n"
        "occupied_thresh: 0.65\nfree_thresh: 0.196\n"
    )
    ring = [[11, 48], [11.0002, 48], [11.0002, 48.0001], [11, 48]]
    shapes = [
        {"type": "LineString", "coordinates": ring},
        {"type": "Polygon", "coordinates": [ring]},
    ]
    features = [{"type": "Feature", "properties": {}, "geometry": each} for each in shapes]
    drawing.with_suffix(".geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    return drawing.parent


@pytest.mark.parametrize("suffix", ["dxf", "png", "geojson", "yaml"])
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.floats(0, 1), st.binary(max_size=8))
def test_damaged_plans_give_walls_or_a_value_error(plans, suffix, place, noise):
    options = {"dxf": {"layers": "*"}, "png": {"scale": 1}}.get(suffix, {})
    sound, path = plans / f"plan.{suffix}", plans / f"damaged.{suffix}"
    assert ju.read_plan(sound, **options).obstacles
    data = sound.read_bytes()
    cut = int(place * len(data))
    path.write_bytes(data[:cut] + noise + data[cut + 5 :])
    try:
        outcome = ju.read_plan(path, **options).notes[0]
    except ValueError as error:
        outcome = str(error)
    assert path.name in outcome


@pytest.mark.parametrize("suffix", ["csv", "geojson", "dxf"])
def test_written_layouts_read_back(tmp_path, suffix):
    sensors, path = np.array([[1.234, 0, 2], [5, 6.5, 3], [9, 1, 0]]), tmp_path / f"a.{suffix}"
    export.write_layout(path, sensors, ["#1", "Küche", "b"])
    if suffix == "dxf":
        space = ezdxf.readfile(path).modelspace()
        found = [each.dxf.location.xyz for each in space.query("POINT")]
        assert space.query("TEXT")[1].dxf.text == "Küche"
    else:
        found = ju.read_layout(path).sensors
    np.testing.assert_array_equal(found, sensors)
