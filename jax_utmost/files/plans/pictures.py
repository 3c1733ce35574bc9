"""Images, PDF pages and robots' maps."""

import math
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from jax_utmost.common import checks, units
from jax_utmost.files.formats import trees
from jax_utmost.files.formats.inputs import announce
from jax_utmost.files.formats.text import TooLarge, parsing
from jax_utmost.files.plans import drawing
from jax_utmost.files.plans.drawing import Deferred, Drawing, Original, Picture
from jax_utmost.files.plans.walls import as_lines, as_one
from jax_utmost.geometry.rooms import Label

# A PDF's unit on paper, in metres.
POINT = 0.0254 / 72
# The grey that ROS saves for unknown cells, which its newer default threshold would call free.
UNKNOWN = 205
# A patch of free cells smaller than this, in m², is a stray beam.
STRAY = 0.5


class Sheet(NamedTuple):
    """A picture of a plan, and what its file says about it."""

    picture: Picture
    scale: str  # in words
    notes: list[str]
    without_text: np.ndarray | None = None  # the picture's light, if the file tells text apart
    labels: tuple[Label, ...] = ()
    has_frame: bool = False  # whether a line is drawn round the edge of the page


def unit_size(scale: object, on_paper: bool, tallness: float = 1.0, point: float = POINT) -> float:
    """The metres of a pixel or of a PDF's point: from a length, a ratio, or a measured line."""
    if isinstance(scale, str) and (ratio := re.fullmatch(r"\s*([\d.]+)\s*:\s*([\d.]+)\s*", scale)):
        if not on_paper:
            raise ValueError(
                f"a scale of {scale} needs the size of the paper, which an image lacks: give the "
                "metres of one pixel, or two points and the distance between them"
            )
        drawn, real = (units.length("scale", each) for each in ratio.groups())
        return (
            point * checks.positive_number("scale", real) / checks.positive_number("scale", drawn)
        )
    if isinstance(scale, str) and scale.count(":") == 2:
        *ends, distance = scale.split(":")
        scale = [*([units.length("scale", x) for x in end.split(",")] for end in ends), distance]
    if isinstance(scale, Mapping):
        scale = [*scale.get("points", ()), scale.get("distance")]
    if not isinstance(scale, list | tuple):
        return checks.positive_number("scale", units.length("scale", scale))
    points = checks.finite_array("scale", scale[:-1])
    if points.shape != (2, 2) or (points[0] == points[1]).all():
        raise ValueError(
            'scale takes two different points and their distance: [[0, 0], [640, 0], "8m"]'
        )
    return checks.positive_number("scale", units.length("scale", scale[-1])) / math.dist(
        *(points * [1, tallness])
    )


def read_image(path: Path, page: int = 1) -> tuple[np.ndarray, np.ndarray, float]:
    """The lightness from 0 to 255 and the opacity, with the lowest row first, and a pixel's height
    over its width."""
    from PIL import ExifTags, Image, ImageOps

    announce(path)
    # Given a name, Pillow maps a plain TIFF into memory, and scrambles one that is stored turned.
    with (
        path.open("rb") as stream,
        parsing("image"),
        warnings.catch_warnings(action="ignore"),
        Image.open(stream) as file,
    ):
        file.seek(page - 1)
        if file.width * file.height > drawing.MAX_PIXELS:
            raise TooLarge(f"the image is too large: the limit is {drawing.MAX_PIXELS:,} pixels")
        across, down = map(float, file.info.get("dpi", (1, 1)))
        if file.getexif().get(ExifTags.Base.Orientation) in (5, 6, 7, 8):
            across, down = down, across
        tallness = across / down if 0 < down / 8 < across < 8 * down else 1.0
        tallness = 1.0 if abs(tallness - 1) < 0.01 else tallness
        picture = ImageOps.exif_transpose(file)
        if picture.mode.startswith("I"):
            light = (np.asarray(picture) // 257).astype(np.uint8)[::-1]
            return light, np.broadcast_to(np.uint8(255), light.shape), tallness
        *colours, alpha = (np.asarray(each)[::-1] for each in picture.convert("RGBA").split())
    return (sum(each.astype(np.uint16) for each in colours) // 3).astype(np.uint8), alpha, tallness  # type: ignore[union-attr]


def on_white(light: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    return (255 - (255 - light).astype(np.uint16) * alpha // 255).astype(np.uint8)


def read_scan(path: Path, page: int, scale: object) -> Sheet:
    """An image of a plan. If its pixels are not square, as in a fax, ``scale`` is their width."""
    light, alpha, tallness = read_image(path, page)
    size = unit_size(scale, on_paper=False, tallness=tallness)
    rows = np.arange(round(len(light) * tallness))
    if light.size * tallness > drawing.MAX_PIXELS:
        raise TooLarge(f"the image is too large: the limit is {drawing.MAX_PIXELS:,} pixels")
    light = on_white(light, alpha)
    notes = []
    if tallness != 1:
        light = light[np.minimum((rows + 0.5) / tallness, len(light) - 1).astype(int)]
        notes.append(
            f"its pixels are {tallness:.3g} times as tall as wide, and scale is their width"
        )
    return Sheet(Picture(light, size), f"at {size:g} m a pixel", notes)


def traced(mask: np.ndarray) -> np.ndarray:
    """The polygons that the true pixels fill, in pixels."""
    padded, sides = np.pad(mask, 1).view(np.int8), []
    for axis in (0, 1):
        # Straight stretches of the border, with the filled side the same all along.
        border = np.diff(padded if axis == 0 else padded.T, axis=0)
        lines, ends = np.nonzero(np.diff(border, axis=1))
        drawing.check_corners(len(ends) / 4, "Give a larger min_thickness, or a cleaner image")
        first = np.flatnonzero(border[lines, ends + 1])
        pairs = [np.column_stack([ends[first + k], lines[first]]) for k in (0, 1)]
        sides.append(np.stack(pairs, axis=1)[..., :: 1 - 2 * axis])
    faces = shapely.get_parts(shapely.polygonize(as_lines(np.concatenate(sides))))
    x, y = shapely.get_coordinates(shapely.point_on_surface(faces)).astype(int).T
    return faces[mask[y, x]]


def read_map(path: Path) -> Drawing:
    """As ROS's map server reads it, in each of its modes."""
    from scipy import ndimage

    keys = trees.read_document(path)
    if not isinstance(keys, dict) or not {"image", "resolution"} <= set(keys):
        raise ValueError("a ROS map needs the keys image and resolution")
    size = checks.positive_number("resolution", keys["resolution"])
    pose = checks.finite_array("origin", keys.get("origin", [0, 0, 0]))
    if pose.shape != (3,):
        raise ValueError("origin must be [x, y, yaw]")
    high = checks.positive_number("occupied_thresh", keys.get("occupied_thresh", 0.65))
    low = checks.positive_number("free_thresh", keys.get("free_thresh", 0.196), or_zero=True)
    mode = checks.one_of(
        "mode", str(keys.get("mode", "trinary")).lower(), ("trinary", "scale", "raw")
    )
    negate = str(keys.get("negate", 0)).lower()
    if negate not in (yes := ("1", "true", "yes", "y", "on")) + ("0", "false", "no", "n", "off"):
        raise ValueError(f"negate must be 0 or 1, not {keys['negate']!r}")
    if not (image := path.parent / str(keys["image"])).is_file():
        raise ValueError(f"its image {image} is not there")
    light, alpha, _ = read_image(image)
    shades = np.arange(256) / 255
    occupancy = shades if negate in yes else 1 - shades
    if mode == "raw":
        occupancy = np.where(shades <= 100 / 255, 2.55 * shades, np.nan)
    elif mode == "trinary" and negate not in yes and occupancy[UNKNOWN] < high:
        occupancy[UNKNOWN] = np.nan
    seen = alpha >= (255 if mode == "scale" else 1)
    occupied = (occupancy > high)[light] & seen
    free = (occupancy <= high if mode == "scale" else occupancy < max(low, 1e-9))[light] & seen

    patches, notes = ndimage.label(free)[0], []
    areas = np.bincount(patches.ravel()) * size**2
    areas[0], rim = 0, np.unique(np.concatenate([*patches[[0, -1]], *patches.T[[0, -1]]]))
    # A map that was drawn, and not measured, is white outdoors too.
    if (free | occupied).all() and areas.sum() / 2 > areas[rim].sum() > 0:
        notes.append(f"{areas[rim].sum():,.0f} m² of free cells around the walls count as outdoors")
        areas[rim] = 0
    free = (areas >= min(STRAY, float(areas.max())))[patches] & (areas > 0)[patches]
    shown = np.where(occupied, 0, np.where(free, 255, UNKNOWN)).astype(np.uint8)
    picture = Picture(shown, size, tuple(pose.tolist()))
    walls, inside = (picture.placed(traced(each)) for each in (occupied, free | occupied))
    original = Deferred(Original, (), (), picture)
    scale = f"at {size:g} m a pixel"
    found = Drawing(list(walls), scale, original, notes, pixel=size, is_map=True)
    found.inside, found.source = as_one(inside), "from its free cells"
    return found
