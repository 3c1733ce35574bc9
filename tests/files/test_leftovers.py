"""Partitions in any style, columns, logos, and the account of what a plan leaves out."""

import ezdxf
import numpy as np
import pytest
import shapely
from matplotlib import patches, pyplot, transforms
from matplotlib.figure import Figure

import jax_utmost as ju
from jax_utmost.files.plans.storey import Storey

OUTER = shapely.box(2, 6, 20, 16) - shapely.box(2.4, 6.4, 19.6, 15.6)
PARTITIONS = [
    *(shapely.box(x, 11.1, x + 0.2, 15.6) for x in (8, 14)),
    *(shapely.box(a, 10.9, b, 11.1) for a, b in ((2.4, 6), (7, 12), (13, 18.6))),
]
STYLES = {
    "hatched": {"fc": "none", "ec": "k", "hatch": "////"},
    "crossed": {"fc": "none", "ec": "k", "hatch": "xxxx"},
    "hatch alone": {"fc": "none", "ec": "k", "hatch": "////", "lw": 0},
    "two lines": {"fc": "none", "ec": "k"},
    "pale": {"fc": "0.88", "ec": "none"},
    "coloured": {"fc": "#ffc080", "ec": "k"},
}


class Sheet:
    """A plan at 1:100, with 2 cm to a pixel."""

    def __init__(self, turn=0):
        self.figure = Figure(figsize=(30 / 2.54, 20 / 2.54))
        self.ax = self.figure.add_axes((0, 0, 1, 1), xlim=(0, 30), ylim=(0, 20))
        self.ax.set_axis_off()
        self.turn = transforms.Affine2D().rotate_deg_around(11, 11, turn)
        for part in (
            shapely.box(*x) for x in [(2, 6, 20, 6.4), (2, 15.6, 20, 16), (2, 6, 2.4, 16)]
        ):
            self.add(part, fc="k")
        self.add(shapely.box(19.6, 6, 20, 16), fc="k")

    def placed(self, shape):
        return shapely.transform(shape, self.turn.transform)

    def add(self, shape, **style):
        corners = shapely.get_coordinates(self.placed(shape))
        closed = shape.area > 0
        self.ax.add_patch(
            patches.Polygon(corners, closed=closed, **{"lw": 0.5, "fc": "none", "ec": "k"} | style)
        )

    def furnish(self):
        for x in (6, 12):
            turn = np.linspace(0, np.pi / 2, 20)
            arc = np.column_stack([x + np.cos(turn), 11.1 + np.sin(turn)])
            self.add(shapely.LineString([*arc, (x, 11.1)]))
            self.add(shapely.box(x - 2.5, 13, x - 0.9, 13.8))
            self.ax.text(
                *self.turn.transform((x - 2, 8.5)), "Waiting room 0.12 and corridor", size=7
            )

    def read(self, folder, suffix="png"):
        self.figure.savefig(path := folder / f"plan.{suffix}", dpi=127)
        return ju.read_plan(path, scale=0.02 if suffix == "png" else "1:100")


@pytest.mark.parametrize(
    ("style", "turn"), [*((each, 0) for each in STYLES), ("hatched", 12), ("pale", 12)]
)
def test_partitions_are_walls_in_any_style(tmp_path, style, turn):
    sheet = Sheet(turn)
    for each in PARTITIONS:
        sheet.add(each, **STYLES[style])
    sheet.furnish()
    plan, true = sheet.read(tmp_path), sheet.placed(shapely.union_all(PARTITIONS))
    assert (plan.walls & true).area > 0.88 * true.area
    assert (plan.walls - true.buffer(0.06) - sheet.placed(OUTER).buffer(0.06)).area < 0.3
    assert len(plan.doors) == 3


def test_columns_in_rows_are_obstacles_and_others_are_counted(tmp_path):
    sheet = Sheet()
    columns = [shapely.box(x, y, x + 0.5, y + 0.5) for x in (6, 11, 16) for y in (9, 13)]
    for index, each in enumerate(columns):
        sheet.add(shapely.LineString(each.exterior.coords[: 4 + index % 2]))
    sheet.add(shapely.Point(8.5, 11).buffer(0.35))
    sheet.add(shapely.box(12, 11, 15, 11.25))
    plan = sheet.read(tmp_path, "pdf")
    assert all(plan.walls.contains(each.centroid) for each in columns)
    (note,) = (each for each in plan.notes if each.startswith("left out within"))
    assert "1 possible wall of 3 m and 1 possible column" in note
    assert "Within the building it is" in " ".join(plan.notes)
    assert "left out" in ju.plot.plan(plan).get_legend_handles_labels()[1]
    pyplot.close("all")


@pytest.mark.parametrize("beside", ["logo", "title block", "shed"])
def test_only_a_building_counts_beside_the_building(tmp_path, beside):
    sheet = Sheet()
    if beside == "logo":
        sheet.add(shapely.Point(26, 2.5).buffer(1.6), fc="k")
        sheet.add(shapely.box(25.2, 1.7, 26.8, 3.3), fc="w")
    elif beside == "title block":
        for box in ((21, 0.5, 29, 4), (21, 0.5, 29, 1.5), (21, 1.5, 25, 4)):
            sheet.add(shapely.box(*box), lw=3)
    else:
        sheet.add(shapely.LineString([(25, 1), (23, 1), (23, 5), (28, 5), (28, 1), (26, 1)]), lw=6)
    plan = sheet.read(tmp_path)
    assert plan.bounds[1][0] == pytest.approx(28.1 if beside == "shed" else 20, abs=0.05)
    assert any("a logo or a title block" in each for each in plan.notes) == (beside != "shed")


def test_a_layer_of_walls_that_no_plan_reads_is_counted(tmp_path):
    drawing = ezdxf.new(units=6)
    for layer, shape in (
        ("WALL", shapely.box(0, 0, 12, 8)),
        ("PARTITION", shapely.box(5, 0, 5.1, 6)),
    ):
        drawing.modelspace().add_lwpolyline(shape.exterior.coords, dxfattribs={"layer": layer})
    drawing.saveas(tmp_path / "a.dxf")
    plans = [ju.read_plan(tmp_path / "a.dxf", layers=each) for each in ("WALL", "PARTITION")]
    assert "1 possible wall of 6 m" in plans[0].notes[-1]
    assert not any("left out" in each for each in Storey(plans).notes())
