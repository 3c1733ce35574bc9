"""DXF drawings, ROS maps and images as Shapely geometries in metres."""

import codecs
import functools
import io
import logging
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from jax_utmost.common import checks
from jax_utmost.common.types import Geometry
from jax_utmost.files.formats import trees
from jax_utmost.files.formats.inputs import announce
from jax_utmost.files.formats.text import MEGABYTE, TooLarge, check_size, parsing
from jax_utmost.files.formats.units import METRES

LIMIT, MAX_PIXELS, MAX_CORNERS = 30 * MEGABYTE, 40_000_000, 200_000
TOO_DETAILED = (
    f"the plan is too large: the limit is {MAX_CORNERS:,} corners. "
    "Choose fewer layers, or simplify it"
)
# Curves become straight pieces within this many metres.
SAG = 0.005
# A closed line is filled if it is this narrow, as a rack or a column is and a room is not.
NARROW = 1.5

_UNITS = {1: "in", 2: "ft", 4: "mm", 5: "cm", 6: "m", 7: "km", 10: "yd", 14: "dm"}
_LINES = {
    "LINE",
    "LWPOLYLINE",
    "POLYLINE",
    "ARC",
    "CIRCLE",
    "ELLIPSE",
    "SPLINE",
    "SOLID",
    "TRACE",
    "3DFACE",
}
_DRAWN = _LINES | {"HATCH", "MLINE"}


class Dxf:
    """``layers`` counts what is drawn on each layer of the model space, blocks included."""

    def __init__(self, path: Path) -> None:
        import ezdxf.recover

        check_size(path.stat().st_size, LIMIT)
        logging.getLogger("ezdxf").addHandler(logging.NullHandler())
        with parsing("DXF"):
            try:
                self.document = ezdxf.filemanagement.readfile(path)
            except (OSError, ezdxf.lldxf.const.DXFStructureError):
                data = re.sub(rb"(?<![ \t])[ \t]++(?=\r?\n)", b"", path.read_bytes())
                self.document = ezdxf.recover.read(io.BytesIO(data.removeprefix(codecs.BOM_UTF8)))[
                    0
                ]
            self._counted = functools.cache(self._count)
            self.layers = self._counted(self.document.modelspace().block_record_name)

    def _count(self, block: str) -> Counter[str]:
        """In a block, what is on layer 0 takes the layer of the reference to it."""
        counts: Counter[str] = Counter()
        for entity in self.document.blocks.get(block) or ():
            if entity.dxftype() == "INSERT":
                for layer, count in self._counted(entity.dxf.name).items():
                    counts[entity.dxf.layer if layer == "0" else layer] += count * entity.mcount  # type: ignore[attr-defined]
            elif entity.dxftype() in _DRAWN:
                counts[entity.dxf.layer] += 1
        return counts

    def _drawn(self, entities: Any, layers: set[str], outer: str = "0") -> Iterator[Any]:
        for entity in entities:
            kind = entity.dxftype()
            layer = entity.dxf.layer if kind in (*_DRAWN, "INSERT") else "0"
            layer = outer if layer == "0" else layer
            if kind == "INSERT":
                if layers & {
                    layer if each == "0" else each for each in self._counted(entity.dxf.name)
                }:
                    for each in entity.multi_insert() if entity.mcount > 1 else [entity]:
                        yield from self._drawn(each.virtual_entities(), layers, layer)
            elif kind in _DRAWN and layer in layers:
                yield from entity.virtual_entities() if kind == "MLINE" else [entity]

    def shapes(self, layers: set[str], unit: str | None) -> tuple[list[Any], list[str]]:
        from ezdxf import path as paths

        if sum(self.layers[each] for each in layers) > MAX_CORNERS / 2:
            raise TooLarge(TOO_DETAILED)
        stated = _UNITS.get(self.document.header.get("$INSUNITS", 0))
        size, shapes, corners, skipped = METRES[(unit or stated or "m").lower()], [], 0, 0
        with parsing("DXF"):
            for entity in self._drawn(self.document.modelspace(), layers):
                try:
                    lines = list(paths.make_path(entity).sub_paths())
                except TypeError:  # a mesh
                    skipped += 1
                    continue
                for line in filter(len, lines):
                    sag = max(SAG / size, 1e-4 * np.ptp(line.control_vertices(), axis=0).max())
                    points = size * np.array(list(line.flattening(sag, segments=2)))[:, :2]
                    shapes.append(_outlined(checks.finite_array("a line", points)))
                    if (corners := corners + len(points)) > MAX_CORNERS:
                        raise TooLarge(TOO_DETAILED)
        notes = [
            f"in the given unit, {unit}"
            if unit
            else f"in {stated}, as its header says"
            if stated
            else "in m"
        ]
        notes += ["the drawing states no unit, and is taken to be in metres"] * (
            not unit and not stated
        )
        return shapes, notes + [f"{skipped:,} meshes are left out"] * bool(skipped)


def _outlined(points: np.ndarray) -> Geometry:
    if len(points) > 3 and np.allclose(points[0], points[-1], rtol=0, atol=1e-9):
        filled = shapely.polygons(points[:-1])
        if filled.is_valid and filled.buffer(-NARROW / 2).is_empty:
            return filled
    return shapely.linestrings(points)


def image(path: Path, size: float, threshold: float = 0.5, negate: bool = False) -> Geometry:
    """The pixels that are darker than a threshold, with the lower left corner at the origin."""
    from PIL import Image

    path.stat()
    announce(path)
    with parsing("image"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with Image.open(path) as picture:
            if picture.width * picture.height > MAX_PIXELS:
                raise TooLarge(f"the image is too large: the limit is {MAX_PIXELS:,} pixels")
            if picture.mode.startswith("I"):
                light = np.asarray(picture, np.float32) / 65535
            else:
                page = Image.new("RGBA", picture.size, "black" if negate else "white")
                page.alpha_composite(picture.convert("RGBA"))
                light = np.asarray(page)[..., :3].mean(axis=-1, dtype=np.float32) / 255
    dark = (light if negate else 1 - light)[::-1] > threshold
    rows, columns = np.nonzero(np.diff(dark, prepend=False, append=False))
    # Runs of pixels, and of those the stacks that begin and end alike.
    runs = np.column_stack([columns[::2], columns[1::2], rows[::2]])
    runs = runs[np.lexsort(runs.T[::-1])]
    first = np.flatnonzero((np.diff(runs, axis=0, prepend=-9) != [0, 0, 1]).any(axis=1))
    if len(first) > MAX_CORNERS / 4:
        raise TooLarge(TOO_DETAILED)
    (west, east, south), north = runs[first].T, runs[first, 2] + np.diff(first, append=len(runs))
    walls = shapely.union_all(shapely.box(west, south, east, north)).simplify(0)
    return shapely.transform(shapely.get_parts(walls), lambda xy: xy * size)


def ros_map(path: Path) -> tuple[Any, list[str]]:
    keys = trees.read_document(path)
    if not isinstance(keys, dict) or not {"image", "resolution"} <= set(keys):
        raise ValueError("a ROS map needs the keys image and resolution")
    size = checks.positive_number("resolution", keys["resolution"])
    pose = checks.finite_array("origin", keys.get("origin", [0, 0, 0]))
    if pose.shape != (3,):
        raise ValueError("origin must be [x, y, yaw]")
    threshold = checks.positive_number("occupied_thresh", keys.get("occupied_thresh", 0.65))
    picture = path.parent / str(keys["image"])
    if not picture.is_file():
        raise ValueError(f"its image {picture} is not there")
    shapes = image(picture, size, threshold, keys.get("negate", 0) not in (0, "0", "false"))
    cos, sin = np.cos(pose[2]), np.sin(pose[2])
    return shapely.transform(shapes, lambda xy: xy @ [[cos, sin], [-sin, cos]] + pose[:2]), [
        f"at {size:g} m a pixel"
    ]
