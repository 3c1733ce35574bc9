"""Drawings that invite a wrong floor or wrong walls."""

import subprocess
import sys

import ezdxf
import numpy as np
import pytest
import shapely
from matplotlib.figure import Figure

import jax_utmost as ju
from jax_utmost.files.settings.site import load_site
from tests.files.test_plans import blocked
from tests.oracles import DATA

FAULTS = DATA / "faults" / "drawings"
pytestmark = pytest.mark.filterwarnings("ignore:plan:UserWarning")


def site(name, folder=FAULTS):
    with load_site(folder / f"{name}.toml") as found:
        return found, found.arguments()


@pytest.mark.parametrize(
    ("name", "options", "size", "obstacles", "note"),
    [
        ("invisible.dxf", {}, None, 5, None),
        ("frozen_layer.dxf", {"layers": "A-WALL*"}, None, 4, "frozen"),
        ("xclip.dxf", {}, (10, 8), None, None),
        ("mpolygon.dxf", {}, None, 2, None),
        ("nested_minsert.dxf", {}, (16, 2), None, None),
        ("no_header.dxf", {}, None, None, "states no unit"),
        ("survey_feet.dxf", {}, (30.48, 24.38), None, None),
        ("escaped_layer.dxf", {"layers": "墙"}, None, 4, None),
        ("antimeridian.geojson", {}, (21.4, 11.1), None, None),
        ("levels.geojson", {"layers": "1"}, None, 1, None),
        ("open_hatch.dxf", {"layers": "W"}, (20, 10), 4, "HATCH"),
        ("wide_door.dxf", {"layers": "W"}, (22, 10), None, "closes gaps"),
        ("busy.png", {"scale": 0.02}, (28, 28), None, "dropped"),
    ],
)
def test_sizes_obstacles_and_notes(name, options, size, obstacles, note):
    plan = ju.read_plan(FAULTS / name, **options)
    assert size is None or plan.bounds[1] - plan.bounds[0] == pytest.approx(size, rel=0.03)
    assert obstacles in (None, len(plan.obstacles) - len(plan.doors))
    assert note is None or note in " ".join(plan.notes[1:])


@pytest.mark.parametrize("name", ["raw.yaml", "negate_no.yaml"])
def test_modes_of_a_robot_map(name):
    plan = ju.read_plan(FAULTS / name)
    assert plan.walls.area / plan.drawing.original.get().picture.size ** 2 == pytest.approx(13)


def test_a_reference_is_read_or_named(tmp_path):
    (tmp_path / "xref.dxf").write_bytes((FAULTS / "xref.dxf").read_bytes())
    whole, alone = (ju.read_plan(each / "xref.dxf", layers="*") for each in (FAULTS, tmp_path))
    assert whole.walls.length > alone.walls.length
    assert "core." in alone.notes[1]


@pytest.mark.parametrize(
    ("name", "area", "solid"),
    [
        ("double_lines", 86.64, (6, 4)),
        ("hollow_wall", 58.5, (5, 3)),
        ("hatch_holes", 51.06, (6, 4)),
        ("imdf_units", 59.6, None),
        ("ros_unknown", 69.2, (5, 4)),
        ("scan", 93.5, None),
        ("wide_door", 220, None),
    ],
)
def test_targets_and_mounts_are_on_the_floor(name, area, solid):
    found, arguments = site(name)
    floor = found.plans[0].floor
    assert floor.area == pytest.approx(area, rel=0.003)
    assert arguments["mounts"][0].outline.area == pytest.approx(floor.area)
    assert shapely.intersects_xy(floor, *arguments["targets"][:, :2].T).all()
    assert solid is None or not shapely.intersects_xy(floor, *solid)


def test_corners_of_double_lines_serve_every_target(cli):
    found = cli(
        f"evaluate {FAULTS}/double_lines_corners.csv --site {FAULTS}/double_lines.toml --json"
    )
    assert found["served"] == [True] * 330


def test_a_wrong_unit_is_questioned():
    with pytest.raises(ValueError, match="no target fits on the floor.*Is the unit right"):
        site("wrong_unit")


def test_a_double_line_counts_once_in_noise_and_in_loss():
    plan = ju.read_plan(FAULTS / "hollow_wall.dxf", layers="W", noise=2, loss=6)
    through, clear = (
        ju.evaluate(
            ju.TOA(sigma=1), [[2, 3]], [8, 3], known="y", obstacles=plan.obstacles, max_range=reach
        )
        for reach in (12.1, 11.9)
    )
    # 6 dB halve the range, to within 0.3 %.
    assert (through.rms[0], clear.in_view[0]) == (pytest.approx(2), 0)


def test_walls_that_meet_off_the_path_count_each():
    walls = [ju.Obstacle.of(ju.Prism([[x, -1], [5, 9]]), "drywall") for x in (3, 5, 7)]
    found = ju.evaluate(ju.TOA(sigma=1), [[0, 0]], [10, 0], known="y", obstacles=walls)
    assert found.rms[0] == pytest.approx(walls[0].noise ** 3)


def test_a_sensor_on_a_wall_hears_the_room_and_a_thick_wall_hides_the_next():
    thick, thin = ju.Box([4, 0], [4.2, 6]), ju.Prism([[0, 0], [0, 6]])
    found = ju.evaluate(
        ju.TOA(sigma=1), [[4, 3], [0, 2]], [[2, 2], [6, 2]], obstacles=[thick, thin]
    )
    assert found.in_view.tolist() == [2, 0]


def test_walls_as_a_mount_are_all_faces_that_look_onto_the_floor():
    found, arguments = site("wall_mounts", FAULTS.parent / "sites")
    faces = shapely.union_all([each.outline for each in arguments["mounts"]])
    assert found.plans[0].floor.buffer(1e-6).covers(faces)
    assert faces.length > 2 * (16 + 6) + 2 * 3 * 3.9


def test_floor_and_ignore_overrule_the_drawing():
    plan = ju.read_plan(
        FAULTS / "hollow_wall.dxf",
        layers="W",
        floor=[[0, 0], [8, 0], [8, 6], [0, 6]],
        ignore=[ju.Box([4, 0.2], [6, 5.8])],
    )
    assert plan.floor.area == pytest.approx(48)
    assert not blocked(plan, [2, 3], [7, 3])


def test_a_pdf_with_a_ratio_or_a_measured_line(tmp_path):
    figure = Figure((20 / 2.54, 14 / 2.54))
    ax = figure.add_axes((0, 0, 1, 1), xlim=(0, 20), ylim=(0, 14), frameon=False)
    # At 1:100, a line of 2 mm is a wall of 20 cm.
    ax.plot(
        [8, 8, 2, 2, 16, 16, 8],
        [7, 2, 2, 11, 11, 2, 2],
        "k",
        lw=2 * 72 / 25.4,
        solid_joinstyle="miter",
    )
    ax.plot([2, 16], [12, 12], "k", lw=0.4)
    ax.text(10, 6, "Office 12", size=9)
    figure.savefig(tmp_path / "a.pdf")
    for scale in ("1:100", [(0, 0), (720 / 2.54, 0), "10m"]):
        plan = ju.read_plan(tmp_path / "a.pdf", scale=scale)
        np.testing.assert_allclose(plan.bounds, [[1.9, 1.9], [16.1, 11.1]], atol=0.03)
        assert plan.floor.area == pytest.approx(13.8 * 8.8 - 1, rel=0.01)
        assert blocked(plan, [4, 4], [12, 4])
        assert not blocked(plan, [11, 4], [11, 9])
    with pytest.raises(ValueError, match="no page 2"):
        ju.read_plan(tmp_path / "a.pdf", scale="1:100", page=2)


@pytest.mark.parametrize("suffix", ["dwg", "ifc", "svg"])
def test_formats_that_are_not_read_are_named(tmp_path, suffix):
    (tmp_path / f"a.{suffix}").write_text("x")
    with pytest.raises(ValueError, match=f"{suffix.upper()} is not read: .* DXF"):
        ju.read_plan(tmp_path / f"a.{suffix}")


def test_the_plan_command_loads_no_jax(tmp_path):
    script = (
        "import sys, atexit; from jax_utmost.cli.main import main;"
        "atexit.register(lambda: print('jax' in sys.modules)); main()"
    )
    words = "plan", DATA / "open_office.toml", "--json", "--plot", "a.png", "--report", "a.html"
    found = subprocess.run(
        [sys.executable, "-c", script, *words], cwd=tmp_path, capture_output=True, text=True
    )
    assert '"floor_area": 335.15' in found.stdout
    assert found.stdout.endswith("False\n")
    assert (tmp_path / "a.png").stat().st_size > 10_000


def test_a_written_dxf_lies_on_the_drawing(cli):
    placed = cli("place {data}/open_office.toml --count 14 --effort 0.05 -o a.dxf --json")
    document = ezdxf.readfile("a.dxf")
    points = [each.dxf.location.xyz for each in document.modelspace().query("POINT")]
    np.testing.assert_allclose(points, 1000 * np.array(placed["sensors"]))
    assert document.units == ezdxf.readfile(DATA / "open_office.dxf").units


def test_the_kinds_of_wall_of_a_site_make_one_floor(cli):
    both = cli("plan {examples}/office.toml --json")
    solid = cli("plan {examples}/office.dxf --layers WALLS,COLUMNS --json")
    assert both["floor_area"] == pytest.approx(solid["floor_area"])
    assert len(both["notes"]) == 2
    assert cli("plan {examples}/office.toml").count("m²") == 1
