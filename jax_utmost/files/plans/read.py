"""`read_plan`: the walls of a DXF drawing, a GeoJSON file, a robot's map or an image."""

import fnmatch
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.common.tables import Printable, Table
from jax_utmost.common.text import number
from jax_utmost.common.types import Geometry, Tree
from jax_utmost.files.formats import geojson, trees, units
from jax_utmost.files.formats.text import TooLarge, parsing, reading
from jax_utmost.files.plans import drawings
from jax_utmost.geometry.globe import Frame
from jax_utmost.geometry.shapes import Obstacle, Prism, footprint

IMAGES = ".png", ".pgm", ".pbm", ".ppm", ".bmp", ".jpg", ".jpeg", ".tif", ".tiff", ".gif"
# A building is between these many metres long.
PLAUSIBLE = 2.5, 2000.0
# In the outline of a plan, gaps up to this width in metres are doors.
DOOR = 3.0


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Plan(Printable):
    """What was read from a floor plan.

    Attributes:
        obstacles: Its walls, for the ``obstacles`` of `evaluate`, `simulate` and `place`.
        bounds: Their low and high corner in x and y, in metres.
        notes: The size that was read, and then anything doubtful or left out.
        origin: For a plan in longitude and latitude, the latitude and longitude from which x and y
            run east and north; else None.

    >>> ju.read_plan("examples/office.dxf", layers="WALLS").outline((3, 3)).heights
    (3.0, 3.0)
    """

    obstacles: list[Obstacle]
    bounds: tuple[np.ndarray, np.ndarray]
    notes: tuple[str, ...]
    origin: tuple[float, float] | None

    def outline(self, heights: ArrayLike | None = None) -> Prism:
        """The floor that the walls enclose, or their convex hull if they enclose little."""
        walls = shapely.geometrycollections([footprint(each.shape) for each in self.obstacles])
        closed = shapely.union_all(
            shapely.buffer(
                shapely.get_parts(walls), DOOR / 2, join_style="mitre", cap_style="square"
            )
        )
        filled = shapely.union_all(
            shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(closed)))
        )
        floor = filled.buffer(-DOOR / 2, join_style="mitre").simplify(1e-3)
        hull = walls.convex_hull
        floor = max(shapely.get_parts(floor), key=lambda each: each.area, default=floor)
        return Prism(
            shapely.get_coordinates(hull if floor.area < hull.area / 2 else floor.exterior), heights
        )

    def _tables(self) -> list[Table]:
        return [Table(f"Read {self.notes[0]}", [], [["note", note] for note in self.notes[1:]])]


def read_plan(
    path: str | PathLike[str],
    *,
    layers: str | Sequence[str] | None = None,
    unit: str | None = None,
    scale: float | str | None = None,
    heights: ArrayLike | None = None,
    noise: float = math.inf,
    origin: ArrayLike | None = None,
) -> Plan:
    """Read the obstacles of a DXF or GeoJSON file, a ROS map's YAML file, or an image.

    Args:
        path: The file.
        layers: DXF layers, or values of a GeoJSON property such as ``type``. ``*`` matches any
            text. If there is a choice and none is made, the error lists them.
        unit: The unit of a drawing, in place of the one that it states.
        scale: For an image, the metres of one pixel. Dark pixels are walls.
        heights: The obstacles' low and high end. By default they have every height.
        noise: The factor on the deviation of a path for each one that it touches.
        origin: For longitude and latitude, the latitude and longitude of x = y = 0. By default
            the plan's south-west corner.

    >>> ju.read_plan("examples/office.dxf", layers="WALLS").bounds[1].round()
    array([24., 14.])
    """
    path, frame = Path(path), None
    wanted = [layers] if isinstance(layers, str) else list(map(str, layers or ()))
    with reading(path):
        suffix, kind = path.suffix.lower(), trees.kind_of(path)
        if unit is not None and str(unit).lower() not in units.METRES:
            raise ValueError(f"the unit {unit!r} is not known: give one of m, cm, mm, ft or in")
        if (scale is None) == (suffix in IMAGES):
            raise ValueError(
                "an image, and only an image, needs scale: the metres of one pixel, such as 0.05"
            )
        if (suffix in IMAGES or kind == "YAML") and (wanted or unit):
            raise ValueError("a map or an image has no layers and no unit")
        if suffix == ".dxf":
            drawing = drawings.Dxf(path)
            shapes, notes = drawing.shapes(_chosen(drawing.layers, wanted), unit)
        elif kind == "JSON":
            shapes, notes, frame = _geojson(trees.read_document(path), wanted, unit, origin)
        elif kind == "YAML":
            shapes, notes = drawings.ros_map(path)
        elif suffix in IMAGES:
            size = checks.positive_number("scale", units.length("scale", scale))
            shapes, notes = drawings.image(path, size), [f"at {size:g} m a pixel"]
        else:
            path.stat()
            raise ValueError(
                "a plan is a .dxf or .geojson file, a ROS map's .yaml or an image: export a DWG "
                "or PDF as DXF"
            )
        if shapely.get_num_coordinates(shapes).sum() > drawings.MAX_CORNERS:
            raise TooLarge(drawings.TOO_DETAILED)
        pieces = [piece for shape in shapes for piece in _plain(shape)]
        if not pieces:
            raise ValueError("no walls were found in it")
        obstacles = [Obstacle(Prism(each, heights), noise) for each in pieces]
    corners = np.concatenate(pieces)
    low, high = corners.min(axis=0), corners.max(axis=0)
    size_read = f"{number(high[0] - low[0])} x {number(high[1] - low[1])} m"
    notes[0] = f"{path.name}: {len(obstacles):,} obstacles over {size_read}, {notes[0]}"
    if not PLAUSIBLE[0] <= (longest := (high - low).max()) <= PLAUSIBLE[1]:
        cure = (
            'the unit that it is drawn in, such as unit="in" or unit="mm"'
            if suffix not in IMAGES
            else "its scale"
        )
        notes.append(
            f"{size_read} is too {'small' if longest < PLAUSIBLE[0] else 'large'} for a "
            f"building: check {cure}"
        )
    return Plan(
        obstacles=obstacles, bounds=(low, high), notes=tuple(notes), origin=frame and frame[:2]
    )


def _chosen(counts: Counter[str], wanted: list[str]) -> set[str]:
    """The layers that the user's names stand for. A reference's prefix and case do not count."""
    listed = ", ".join(f"{name!r} ({count:,})" for name, count in sorted(counts.items())[:200])
    if not wanted and len(counts) > 1:
        raise ValueError(f"choose the layers that hold the walls, with layers, from {listed}")
    found = set() if wanted else set(counts)
    for pattern in wanted:
        own = {name for name in counts if name.lower() == pattern.lower()} or {
            name
            for name in counts
            if any(
                fnmatch.fnmatchcase(each.lower(), pattern.lower())
                for each in (name, re.split(r"\$\d+\$|[|=]", name)[-1])
            )
        }
        if not own:
            raise ValueError(f"there is nothing on a layer {pattern!r}: choose from {listed}")
        found |= own
    return found


def _geojson(
    tree: Tree, wanted: list[str], unit: str | None, origin: ArrayLike | None
) -> tuple[Any, list[str], Frame | None]:
    if not geojson.is_geojson(tree):
        raise ValueError("this is not GeoJSON")
    features = [
        (own, shape)
        for own, shape in geojson.features(tree)
        if shape and not shape["type"].endswith("Point")
    ]
    keys = {key for own, _ in features for key in own}
    kinds = (
        keys if wanted else keys & {"type", "layer", "Layer", "class", "category", "kind", "indoor"}
    )
    labels = [
        {f"{key}={own[key]}" for key in kinds if isinstance(own.get(key), str)}
        for own, _ in features
    ]
    counts = Counter(label for own in labels for label in own)
    chosen = _chosen(counts, wanted)
    with parsing("GeoJSON"):
        kept = (
            shape
            for (_, shape), own in zip(features, labels, strict=True)
            if own & chosen or not wanted
        )
        shapes = np.array([shapely.geometry.shape(each) for each in kept], object)
    corners, system = shapely.get_coordinates(shapes), geojson.reference_system(tree)
    if not len(corners) or not np.isfinite(corners).all():
        raise ValueError(
            "no walls were found in it: it needs lines or polygons, with finite numbers"
        )
    # No building is a degree wide.
    if unit or system == geojson.LOCAL or (system is None and np.ptp(corners, axis=0).max() > 1):
        size = units.METRES[(unit or "m").lower()]
        return (
            shapely.transform(shapes, lambda xy: xy * size),
            [f"in {unit or 'm'}, and not in degrees"],
            None,
        )
    places = (corners if system is None else np.transpose(geojson.to_degrees(system)(*corners.T)))[
        :, ::-1
    ]
    frame = Frame(
        *(
            places.min(axis=0)
            if origin is None
            else checks.finite_array("origin", origin).ravel()[:2]
        ).tolist()
    )
    shapes = shapely.set_coordinates(shapes.copy(), frame.local(places)[:, :2])
    return shapes, [f"east and north of {frame.latitude:.7f}, {frame.longitude:.7f}"], frame


def _plain(shape: Geometry) -> list[np.ndarray]:
    """The corners of walls and of polygons without holes that make up a geometry."""
    if shape.is_empty or shape.geom_type == "Point":
        return []
    if not shape.is_valid:
        return _plain(shapely.make_valid(shape))
    if shape.geom_type == "LineString":
        corners = shapely.get_coordinates(shape)
        return [
            each
            for each in np.stack([corners[:-1], corners[1:]], axis=1)
            if np.ptp(each, axis=0).any()
        ]
    if shape.geom_type != "Polygon":
        return [piece for part in shape.geoms for piece in _plain(part)]
    if not shape.interiors:
        return [shapely.get_coordinates(shape)]
    # A cut through a hole opens it.
    west, south, east, north = shape.bounds
    cut = np.mean(sorted(ring.bounds[::2] for ring in shape.interiors)[len(shape.interiors) // 2])
    halves = shapely.box([west - 1, cut], south - 1, [cut, east + 1], north + 1)
    parts = shapely.get_parts(shapely.intersection(shape, halves))
    return [piece for part in parts if part.area for piece in _plain(part)]
