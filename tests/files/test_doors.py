"""Doors, mounts and rooms, and what a file says of itself."""

import csv
import json
import re

import ezdxf
import numpy as np
import pytest
import shapely
from PIL import Image, ImageDraw
from shapely import affinity

import jax_utmost as ju
from jax_utmost.files.plans.storey import Storey
from jax_utmost.geometry.walk import to_walls
from tests import oracles

DRAWINGS, SITES = (oracles.DATA / "faults" / name for name in ("drawings", "sites"))
AT = "{data}/faults/sites"
pytestmark = pytest.mark.filterwarnings("ignore:plan:UserWarning")


def write(path, shapes):
    features = [
        {"type": "Feature", "properties": {}, "geometry": shapely.geometry.mapping(each)}
        for each in shapes
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def walls(thickness):
    """A door between two ends, one beside a corner, a wide opening, a rack and a column."""
    lines = [
        [(0, 0), (14, 0), (14, 8), (0, 8), (0, 0)],
        [(4, 0), (4, 3)],
        [(4, 3.9), (4, 8)],
        [(8, 0), (8, 7)],
        [(8, 4), (9, 4)],
        [(12, 4), (14, 4)],
    ]
    found = [shapely.LineString(each) for each in lines]
    found = [x.buffer(thickness / 2, cap_style="flat", join_style="mitre") or x for x in found]
    return [*found, shapely.box(10, 5.2, 11, 7), shapely.box(1, 1, 1.4, 1.4)]


@pytest.mark.parametrize("degrees", [0, 27, 45, 111])
@pytest.mark.parametrize("thickness", [0, 0.12, 0.3])
def test_doors_are_found_at_any_angle(tmp_path, degrees, thickness):
    shapes = [affinity.rotate(each, degrees, (0, 0)) for each in walls(thickness)]
    plan = ju.read_plan(write(tmp_path / "plan.geojson", shapes), unit="m")
    back = [affinity.rotate(each.outline, -degrees, (0, 0)).centroid for each in plan.doors]
    centres = sorted((each.x, each.y) for each in back)
    np.testing.assert_allclose(centres, [(4, 3.45), (8, 7.5 - thickness / 4)], atol=0.02)


def test_what_goes_through_a_door():
    def rms(height, **options):
        obstacles = ju.read_plan(SITES / "door.dxf", **options).obstacles
        ends = np.array([[4, 2.45, height], [6, 2.45, height]])[:, : 3 if height else 2]
        known = "yz" if height else "y"
        return ju.evaluate(ju.TOA(sigma=1), ends[:1], ends[1], obstacles=obstacles, known=known).rms

    assert (rms(2), rms(2.2), rms(0)) == (1, np.inf, 1)
    assert (rms(2.2, doors="none"), rms(2.2, door_height="230cm")) == (1, 1)
    assert (rms(2, doors="shut"), rms(0, doors="shut")) == (np.inf, np.inf)
    assert (rms(2, doors="wood"), rms(0, doors="wood"), rms(2.2, doors="wood")) == (
        1.5,
        1.5,
        np.inf,
    )
    assert (rms(52, heights=(50, 53)), rms(52.2, heights=(50, 53))) == (1, np.inf)
    assert rms(2.2, ignore=[[4.9, 2.3], [5.1, 2.6]]) == 1
    with pytest.raises(ValueError, match="unknown doors 'ajar'"):
        rms(2, doors="ajar")


def test_no_sensor_stands_in_a_doorway_of_a_flat_plan():
    plan = ju.read_plan(SITES / "door.dxf")
    mount, targets = ju.Box([4.7, 2.1], [5.3, 2.8]), [[1, 2.45], [9, 2.45]]
    layout = ju.place(
        ju.TOA(sigma=0.1), [mount], targets, count=2, obstacles=plan.obstacles, standoff=0.2
    )
    assert layout.served == 1
    assert (abs(layout.sensors[:, 0] - 5) >= 0.26).all()


def test_a_claim_holds_under_the_true_lintel(cli):
    claimed = cli(f"place {AT}/door.toml -o door.csv --count 6 --effort 0.2 --json")
    true = cli(f"evaluate door.csv --site {AT}/door-lintel.toml --json")
    assert claimed["usable"] == pytest.approx(true["usable"])
    assert 0.9 < claimed["usable"] >= claimed["usable_with_doors_shut"]
    assert [each["targets"] for each in claimed["rooms"]] == [100, 100]


def test_a_dead_room_is_named(cli):
    line = f"evaluate {AT}/office-answer.csv --site"
    own, by_hand = (
        cli(f"{line} {x} --json") for x in ("{examples}/office.toml", f"{AT}/office-lintels.toml")
    )
    assert own["usable"] == pytest.approx(by_hand["usable"], abs=0.005)
    assert own["usable"] == pytest.approx(0.766, abs=0.005)
    rooms = {each["name"]: each["passes"] for each in own["rooms"]}
    assert (len(rooms), rooms["Store"], rooms["Kitchen"]) == (8, False, True)
    assert "No target is usable in: Store" in cli(f"{line} {{examples}}/office.toml")


@pytest.mark.parametrize("name", ["window", "window-outside"])
def test_sensors_hang_indoors_and_not_on_glass(cli, name):
    x, y, _ = np.transpose(cli(f"place {AT}/{name}.toml --effort 0.2 --json")["sensors"])
    assert ((y > 0) & (y < 3.81) & (x > 0) & (x < 10)).all()
    assert not ((y > 3.7) & (x > 1) & (x < 9)).any()


def test_no_face_is_a_jamb_or_a_speck(tmp_path, cli):
    plan = ju.read_plan(write(tmp_path / "plan.geojson", walls(0.3)), unit="m")
    faces = shapely.union_all([each.outline for each in Storey([plan]).faces(None)])
    assert (shapely.distance(faces, shapely.points([(4, 3), (4, 3.9), (9, 4)])) > 0.1).all()
    assert shapely.distance(faces, shapely.Point(1.2, 1)) < 0.01
    cells = np.pad(np.full((80, 120), 254, np.uint8), 2)
    cells[40:45, 60:65] = 0
    Image.fromarray(cells).save(tmp_path / "map.png")
    (tmp_path / "map.yaml").write_text("image: map.png\nresolution: 0.05\n")
    assert len(Storey([ju.read_plan(tmp_path / "map.yaml")]).faces(None)) == 4
    assert "no wall reaches 2.7 m" in cli(f"place {AT}/lowwalls.toml", 2)


def test_a_tape_goes_to_the_own_wall_first_and_through_no_door():
    corners = np.array([[0, 0], [6, 0], [6, 4], [0, 4], [0, 0]], float)
    edges, nothing = np.stack([corners[:-1], corners[1:]], 1), shapely.Polygon()
    sensor, south = np.array([0.1, 0.2]), shapely.LineString(corners[:2])
    np.testing.assert_allclose(
        to_walls(sensor, edges, nothing, south), [[0, -0.2], [-0.1, 0]], atol=1e-9
    )
    door = shapely.box(0.02, 0.15, 0.06, 0.25)
    np.testing.assert_allclose(
        to_walls(sensor, edges, door, None), [[0, -0.2], [5.9, 0]], atol=1e-9
    )


def test_a_carriage_return_stays_in_its_cell(cli):
    cli(f"place {AT}/cr_name.toml -o out.csv")
    with open("out.csv", newline="") as file:
        assert [row[0] for row in csv.reader(file)] == ["name", "a\r=1+1", "B", "C", "S3"]


@pytest.mark.parametrize(
    ("name", "options", "size", "area", "note"),
    [
        ("frame_a3.pdf", {"scale": "1:200"}, (36, 21), 699, "border"),
        ("title.pdf", {"scale": "1:100"}, (20.2, 10.2), 194, ""),
        ("green.pdf", {"scale": "1:100"}, (20.2, 10.2), 192.1, ""),
        ("annot.pdf", {"scale": "1:100"}, (20.2, 10.2), 194, "mark-ups"),
        ("userunit.pdf", {"scale": "1:100"}, (24, 14), 310.6, "1:100"),
        ("bed.png", {"scale": 0.027}, (10, 6), 52.9, "may be furniture"),
        ("fax.tif", {"scale": 0.05}, (20.2, 10.2), 194, "2 times as tall"),
        ("exif.tif", {"scale": 0.05}, (10.2, 20.2), 194, ""),
        ("insbase.dxf", {"layers": "WALLS"}, (20, 10), 200, ""),
        ("frozen_in_xref.dxf", {"layers": "WALLS*"}, (20, 10), 200, "4 obstacles.*WALLS-DEMO"),
        ("splined.dxf", {"layers": "WALLS"}, (20, 10), 200, ""),
        ("vertex_widths.dxf", {"layers": "WALLS"}, (20.4, 10.4), 19.6 * 9.6, ""),
        ("colonnade.dxf", {}, (20.4, 9.4), 120, "columns"),
    ],
)
def test_drawings(name, options, size, area, note):
    plan = ju.read_plan(DRAWINGS / name, **options)
    np.testing.assert_allclose(plan.bounds[1] - plan.bounds[0], size, atol=0.05)
    assert plan.floor.area == pytest.approx(area, abs=0.5)
    assert re.search(note, " ".join(plan.notes))


def test_thin_partitions_widths_that_differ_and_a_file_that_is_cut(tmp_path):
    plan = ju.read_plan(DRAWINGS / "part1.png", scale=0.05)
    assert shapely.intersects_xy(plan.walls, [5.02, 10.02], 5).all()
    document = ezdxf.new(units=6)
    document.modelspace().add_lwpolyline([(0, 0, 0.4, 0.4), (9, 0, 0.1, 0.1), (9, 6)], "xyse")
    document.saveas(tmp_path / "widths.dxf")
    assert ju.read_plan(tmp_path / "widths.dxf").walls.area == pytest.approx(4.2, abs=0.02)
    with pytest.raises(ValueError, match="cut short"):
        ju.read_plan(DRAWINGS / "cut.dxf")


def test_a_coloured_wall_is_read(tmp_path):
    image = Image.new("RGB", (300, 200), "white")
    ImageDraw.Draw(image).rectangle([20, 20, 280, 180], outline="black", width=5)
    ImageDraw.Draw(image).rectangle([150, 25, 154, 175], fill="yellow")
    image.save(tmp_path / "plan.png")
    assert len(ju.read_plan(tmp_path / "plan.png", scale=0.05).floor.geoms) == 2
