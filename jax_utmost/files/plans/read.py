"""`read_plan`: the walls and the floor of a drawing, an indoor map, a robot's map or an image."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import shapely
from numpy.typing import ArrayLike
from shapely.geometry.base import BaseGeometry

from jax_utmost.common import checks, units
from jax_utmost.common.tables import Printable, Table
from jax_utmost.common.text import number
from jax_utmost.common.types import Tree
from jax_utmost.files.formats import trees
from jax_utmost.files.formats.text import reading
from jax_utmost.files.plans import accounts, floors, pictures
from jax_utmost.files.plans.drawing import Drawing, check_corners
from jax_utmost.files.plans.fabric import Fabric, lintels_of, with_leaves
from jax_utmost.files.plans.features import read_features
from jax_utmost.files.plans.walls import (
    RACK,
    areas_of,
    as_one,
    hull_of,
    is_narrow,
    parts_of,
    solid_walls,
    without_holes,
)
from jax_utmost.geometry.rooms import door_facts
from jax_utmost.geometry.shapes import Box, Obstacle, Prism, Shape, footprint

IMAGES = ".png", ".pgm", ".pbm", ".ppm", ".bmp", ".jpg", ".jpeg", ".tif", ".tiff", ".gif", ".webp"
UNREAD = {
    ".dwg": "DWG is not read: save it as DXF in the CAD program, or with the ODA File Converter",
    ".ifc": "IFC is not read: export one storey's plan from the BIM program as DXF or PDF",
    ".rvt": "a Revit model is not read: export one storey's plan as DXF or PDF",
    ".svg": "SVG is not read: export it as PDF, PNG or DXF, for example with Inkscape",
}
# A building is between these many metres long.
PLAUSIBLE = 2.5, 2000.0
# A patch of floor smaller than this, in m², is a gap in a wall.
LEAST_FLOOR = 0.05


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Plan(Printable):
    """What was read from a floor plan. Lengths are in metres.

    Attributes:
        obstacles: Its walls, for the ``obstacles`` of `evaluate`, `simulate` and `place`.
        floor: Where a tag can be, inside the building and outside its walls, as a Shapely geometry.
            It may have holes and several parts. ``Prism(plan.floor, heights)`` makes it a mount.
        walls: The walls as a Shapely geometry: polygons, and lines where they have no thickness.
        doors: The opening of each door, as a `Prism`. ``obstacles`` has the wall above it.
        bounds: The walls' low and high corner in x and y.
        notes: The size that was read, and then anything doubtful or left out.
        origin: For a plan in longitude and latitude, the latitude and longitude from which x and y
            run east and north; else None.
        drawing: With ``fabric``, what sites and plots need of the file. They may change.

    >>> round(ju.read_plan("examples/office.dxf", layers="WALLS").floor.area)
    308
    """

    obstacles: list[Obstacle]
    floor: BaseGeometry
    walls: BaseGeometry
    doors: list[Prism]
    bounds: tuple[np.ndarray, np.ndarray]
    notes: tuple[str, ...]
    origin: tuple[float, float] | None
    drawing: Drawing
    fabric: Fabric

    def outline(self, heights: ArrayLike | None = None) -> Prism:
        """The building, with its walls."""
        assert self.drawing.inside is not None
        return Prism(self.drawing.inside, heights)

    def _tables(self) -> list[Table]:
        facts = [["floor", floor_words(self.floor, self.drawing.source)]]
        facts += door_facts(self.obstacles)
        facts += [["note", note] for note in self.notes[1:]]
        return [Table(f"Read {self.notes[0]}", [], facts)]


def floor_words(floor: BaseGeometry, source: str) -> str:
    parts = len(areas_of(floor))
    area = number(floor.area, 3) if floor.area < 100 else f"{floor.area:,.0f}"
    return f"{area} m²" + f" in {parts:,} parts" * (parts > 1) + f", {source}"


def read_plan(
    path: str | PathLike[str],
    *,
    layers: str | Sequence[str] | None = None,
    unit: str | None = None,
    scale: float | str | Sequence[object] | None = None,
    heights: ArrayLike | None = None,
    noise: float | None = None,
    origin: ArrayLike | None = None,
    floor: Tree = None,
    ignore: Tree = (),
    material: str | None = None,
    loss: float | None = None,
    min_thickness: float | str | None = None,
    page: int = 1,
    doors: str | None = None,
    door_height: float | str = 2.1,
    mount: bool | None = None,
) -> Plan:
    """Read the walls and the floor of a DXF, GeoJSON or PDF file, a ROS map, or an image.

    Args:
        path: The file. For a ROS map, its YAML file.
        layers: DXF layers, or values of a GeoJSON property such as ``type`` or ``level``. ``*``
            matches any text. If there is a choice and none is made, the error lists them.
        unit: The unit of a drawing, in place of the one that it states.
        scale: For an image the metres of one pixel, and for a PDF a ratio such as ``"1:100"``.
            Or two points and their distance, such as ``[(40, 0), (680, 0), "8m"]``, in pixels or
            in a PDF's points of 1/72 inch.
        heights: The walls' low and high end. By default they have every height.
        noise: As for an `Obstacle`, with ``loss``. By default walls block.
        origin: For longitude and latitude, the latitude and longitude of x = y = 0. By default
            the plan's south-west corner.
        floor: In place of the guess: a layer's name, or polygons in metres.
        ignore: Polygons or shapes in metres, inside which no walls or doors are read.
        material: Gives ``noise`` and ``loss``, as for `Obstacle.of`.
        min_thickness: In an image or a PDF, thinner strokes are dropped. Zero keeps all.
        page: The page of a PDF, from 1.
        doors: With ``"open"``, the default, a gap of a door's width has wall above it. ``"shut"``
            or a material fills the opening too. ``"none"`` leaves gaps open to the ceiling, and is
            the default for a robot's map.
        door_height: From the foot of the walls, in metres.
        mount: Whether a site's sensors may hang on these walls. By default glass carries none.

    >>> ju.read_plan("examples/office.dxf", layers="WALLS").bounds[1].round()
    array([24., 14.])
    """
    path = Path(path)
    wanted = [layers] if isinstance(layers, str) else list(map(str, layers or ()))
    layer, page = floor if isinstance(floor, str) else None, checks.whole_number("page", page, 1)
    sample = Obstacle.of(Box([0, 0], [0, 0]), material, noise=noise, loss=loss)
    mount = "glass" not in str(material).lower() if mount is None else checks.flag("mount", mount)
    with reading(path):
        suffix, kind = path.suffix.lower(), trees.kind_of(path)
        pictured = suffix in (*IMAGES, ".pdf")
        if not (pictured or suffix == ".dxf" or kind in ("JSON", "YAML")):
            path.stat()
            formats = "a plan is a .dxf, .geojson or .pdf file, a ROS map's .yaml or an image"
            raise ValueError(UNREAD.get(suffix, formats))
        if unit is not None and str(unit).lower() not in units.METRES:
            raise ValueError(f"the unit {unit!r} is not known: give one of m, cm, mm, ft or in")
        if (pictured or kind == "YAML") and (wanted or unit or layer):
            raise ValueError("a map, an image or a PDF has no layers and no unit")
        if pictured:
            drawing = _read_picture(path, scale, min_thickness, page)
        elif scale is not None or min_thickness is not None or page > 1:
            raise ValueError("only an image or a PDF takes scale, min_thickness and page")
        elif suffix == ".dxf":
            from jax_utmost.files.plans.dxf import read_dxf

            drawing = read_dxf(path, wanted, unit, layer)
        elif kind == "JSON":
            drawing = read_features(trees.read_document(path), wanted, unit, origin, layer)
        else:
            drawing = pictures.read_map(path)
        if floor is not None and not layer:
            drawing.inside, drawing.source = _area("floor", floor), ""
        if floor is not None and not (drawing.inside and drawing.inside.area):
            raise ValueError("floor encloses no area: it needs closed lines, hatches or polygons")
        try:
            doors = ("none" if drawing.is_map else "open") if doors is None else doors
            fabric = Fabric.of(sample, heights, doors, door_height, mount, _area("ignore", ignore))
            return _plan(path, drawing, fabric)
        except shapely.errors.GEOSException as error:
            raise ValueError(f"its lines cannot be joined into walls ({error})") from error


def _read_picture(
    path: Path,
    scale: float | str | Sequence[object] | None,
    thickness: float | str | None,
    page: int,
) -> Drawing:
    from jax_utmost.files.plans.strokes import read_strokes

    on_paper = path.suffix.lower() == ".pdf"
    if scale is None:
        usual = (
            'the ratio on paper, such as "1:100"'
            if on_paper
            else "the metres of a pixel, such as 0.05"
        )
        raise ValueError(f"it needs scale: {usual}, or two points and the distance between them")
    if on_paper:
        from jax_utmost.files.plans.pdf import read_page

        sheet = read_page(path, page, scale)
    else:
        sheet = pictures.read_scan(path, page, scale)
    if thickness is not None:
        thickness = units.length("min_thickness", thickness)
        checks.positive_number("min_thickness", thickness, or_zero=True)
    return read_strokes(sheet, thickness)


def _area(name: str, given: Tree) -> BaseGeometry:
    """From a shape, a Shapely geometry or a polygon's corners, or a list of those."""
    if isinstance(given, shapely.Geometry | Shape):
        return shapely.make_valid(footprint(given) if isinstance(given, Shape) else given)
    if isinstance(given, dict) and set(given) in ({"points"}, {"low", "high"}):
        return footprint(Prism(**given) if "points" in given else Box(**given))
    if not isinstance(given, list | tuple | np.ndarray):
        raise ValueError(
            f"{name} must be polygons, such as [[[0, 0], [8, 0], [8, 5]]], not {given!r}"
        )
    first = given[0] if len(given) else None
    if isinstance(first, list | tuple | np.ndarray) and len(first) and np.isscalar(first[0]):
        return footprint(Box(*given) if len(given) == 2 else Prism(given))
    return shapely.union_all([_area(name, each) for each in given])


def _plan(path: Path, drawing: Drawing, fabric: Fabric) -> Plan:
    shapes, notes = parts_of(drawing.walls), list(drawing.notes)
    check_corners(int(shapely.get_num_coordinates(shapes).sum()))
    shapes = shapes[shapely.length(shapes) > 0]
    if fabric.ignored.area:
        shapes = parts_of(shapely.difference(shapes, fabric.ignored))
    if not len(shapes):
        notes += accounts.about_ink(drawing, shapely.Polygon())
        raise ValueError(". Note that ".join(["no walls were found in it", *notes]))
    shapes, emblems = accounts.without_emblems(shapes, drawing)
    notes += emblems
    low, high = shapely.total_bounds(shapes).reshape(2, 2)
    size, longest = f"{number(high[0] - low[0])} x {number(high[1] - low[1])} m", (high - low).max()
    solids, lines = solid_walls(shapes, fill=bool(longest >= PLAUSIBLE[0]))
    # Filled areas that leave next to no floor between them are the floor.
    wide = ~is_narrow(solids, RACK)
    hull = hull_of(shapes)
    if not drawing.pixel and shapely.union_all(solids[wide]).area > 0.75 * hull.area > 0:
        drawing.rooms += list(solids[wide])
        edges = shapely.union_all(shapely.boundary(solids[wide]), grid_size=1e-3)
        solids, lines = solid_walls([*solids[~wide], *lines, edges], fill=True)
        notes.append(
            "its filled areas cover it, so they are taken as rooms with walls at their edges"
        )
    every = np.concatenate([solids, lines])
    inside, drawing.source, drawing.doubts = floors.building(drawing, every)
    drawing.inside, walls = inside, shapely.union_all(every)
    floor = areas_of(
        inside - shapely.union_all(solids), LEAST_FLOOR * min(longest / PLAUSIBLE[0], 1) ** 2
    )
    pieces = [piece for each in solids for piece in without_holes(each)] + list(lines)
    obstacles = [fabric.wall(Prism(shapely.get_coordinates(x), fabric.heights)) for x in pieces]
    notes += accounts.about_ink(drawing, inside)
    drawing.suspects = list(accounts.suspects_in([drawing], inside, walls, fabric.ignored))
    drawing.doubts += accounts.about_suspects(np.array(drawing.suspects), bool(drawing.pixel))
    (lintels,) = lintels_of([(walls, drawing, fabric)])
    if not PLAUSIBLE[0] <= longest <= PLAUSIBLE[1]:
        fitting = [
            x
            for x in ("mm", "cm", "in", "ft", "m")
            if 5 < longest / drawing.unit * units.METRES[x] < 300
        ]
        cure = "the unit that it is drawn in" + "".join(
            f', such as unit="{x}"' for x in fitting[:1]
        )
        cure += "".join(f' or unit="{x}"' for x in fitting[1:])
        drawing.doubts = []
        notes.append(
            f"{size} is too {'small' if longest < PLAUSIBLE[0] else 'large'} for a building: check "
            + ("its scale" if drawing.pixel else cure)
        )
    return Plan(
        obstacles=obstacles + with_leaves(lintels),
        doors=[each.opening for each in lintels],
        fabric=fabric,
        floor=floor[0] if len(floor) == 1 else as_one(floor),
        walls=walls,
        bounds=(low, high),
        notes=(
            f"{path.name}: {len(obstacles):,} obstacles over {size}, {drawing.scale}",
            *notes,
            *drawing.doubts,
        ),
        origin=drawing.frame and drawing.frame[:2],
        drawing=drawing,
    )
