"""Plans in GeoJSON: walls, rooms and outlines, on one level."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import compress

import numpy as np
import shapely
from numpy.typing import ArrayLike

from jax_utmost.common import checks, units
from jax_utmost.common.types import Tree
from jax_utmost.files.formats import geojson
from jax_utmost.files.formats.text import parsing
from jax_utmost.files.plans import drawing
from jax_utmost.files.plans.drawing import Deferred, Drawing, Original, matching
from jax_utmost.geometry.globe import Frame, unwrapped
from jax_utmost.geometry.rooms import Label

# Properties that say what a feature is, and those that say which storey it is on.
KINDS = "type", "layer", "Layer", "class", "category", "kind", "indoor"
LEVELS = "level", "level_id", "floor", "storey", "ordinal"
NAMES = "name", "ref", "roomnumber", "label"
# The first that a feature's kinds match tells what it is.
ROLES = {
    "walls": re.compile(r"walls?$|column|pillar|structure|^(brick|concrete|glass|wood)$", re.I),
    "voids": re.compile(r"opentobelow|void|courtyard", re.I),
    "openings": re.compile(r"door|window|opening", re.I),
    "outlines": drawing.OUTLINES,
    "rooms": drawing.ROOMS,
}
# A door is cut out of the rooms' edges that lie this near to it, in metres.
DOOR_DEPTH = 0.15


def _labels(properties: dict[str, object], keys: tuple[str, ...] | None) -> set[str]:
    """Such as ``type=wall``, for some keys or for all that have text."""
    found = set()
    for key, value in properties.items():
        if key in LEVELS and keys == LEVELS and isinstance(value, str | int | float):
            text = value if isinstance(value, str) else f"{value:g}"
            found |= {f"{key}={each}" for each in text.split(";")}
        elif isinstance(value, str) and key not in LEVELS and (keys is None or key in keys):
            found.add(f"{key}={value}")
    return found


def _role(properties: dict[str, object]) -> str | None:
    values = [each.partition("=")[2] for each in _labels(properties, (*KINDS, "feature_type"))]
    return next((role for role, words in ROLES.items() if any(map(words.search, values))), None)


def _selection(every: list[dict[str, object]], wanted: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The features on the chosen level, and those that a chosen kind names."""
    levels, labels = ([_labels(own, keys) for own in every] for keys in (LEVELS, None))
    storeys = Counter(each for own in levels for each in own)
    counts = storeys + Counter(each for own in labels for each in own)
    chosen = set().union(*(matching(counts, each) for each in wanted))
    if not wanted:
        drawing.require_choice(Counter(each for own in every for each in _labels(own, KINDS)))
    here = chosen & set(storeys)
    if not here and max(Counter(x.partition("=")[0] for x in storeys).values(), default=0) > 1:
        raise ValueError(
            f"it has several storeys: add one to layers, from {drawing.listing(storeys)}"
        )
    on_level = np.array([not (here and own) or bool(own & here) for own in levels], bool)
    return on_level, on_level & np.array([bool(own & chosen) for own in labels], bool)


def _in_metres(
    shapes: np.ndarray,
    system: str | None,
    unit: str | None,
    origin: ArrayLike | None,
    walls: np.ndarray,
) -> tuple[np.ndarray, str, Frame | None]:
    corners = shapely.get_coordinates(shapes)
    if system is None and 359 < np.ptp(corners[:, 0]) <= 360:
        corners[:, 0] = unwrapped(corners[:, 0], corners[:, 0].max())
    own = np.repeat(walls, shapely.get_num_coordinates(shapes))
    # No building is a degree wide.
    if (
        unit
        or system == geojson.LOCAL
        or (system is None and np.ptp(corners[own], axis=0).max() > 1)
    ):
        size = units.METRES[(unit or "m").lower()]
        return (
            shapely.transform(shapes, lambda xy: xy * size),
            f"in {unit or 'm'}, and not in degrees",
            None,
        )
    places = (np.transpose(geojson.to_degrees(system)(*corners.T)) if system else corners)[:, ::-1]
    first = places[own].min(axis=0) if origin is None else checks.finite_array("origin", origin)
    frame = Frame(*first.ravel()[:2].tolist())
    shapes = shapely.set_coordinates(shapes.copy(), frame.local(places)[:, :2])
    return shapes, f"east and north of {frame.latitude:.7f}, {frame.longitude:.7f}", frame


def _names(
    every: Iterable[dict[str, object]], shapes: np.ndarray, chosen: np.ndarray
) -> Iterator[Label]:
    """Of the chosen areas that have one. An outline names the building, and no room."""
    for own, shape in compress(zip(every, shapes, strict=True), chosen):
        name = next(filter(None, map(own.get, NAMES)), None)
        name = next(iter(name.values())) if isinstance(name, dict) else name
        if name and _role(own) not in ("outlines", "openings"):
            ((x, y),) = shapely.get_coordinates(shape.point_on_surface())
            yield Label(" ".join(str(name).split())[:26], x, y, 1e-6, 0)


def read_features(
    tree: Tree, wanted: list[str], unit: str | None, origin: ArrayLike | None, floor: str | None
) -> Drawing:
    if not geojson.is_geojson(tree):
        raise ValueError("this is not GeoJSON")
    features = [
        each for each in geojson.features(tree) if each[1] and "Point" not in each[1]["type"]
    ]
    every = [own for own, _ in features]
    on_level, named = _selection(every, wanted)
    roles = np.array([_role(own) for own in every], object)[on_level]
    chosen = named[on_level] if named.any() else ~np.isin(roles, ["openings", "voids"])
    with parsing("GeoJSON"):
        kept = (shape for (_, shape), here in zip(features, on_level, strict=True) if here)
        shapes = np.array([shapely.geometry.shape(each) for each in kept], object)
    corners = shapely.get_coordinates(shapes)
    if not shapely.get_num_coordinates(shapes[chosen]).any() or not np.isfinite(corners).all():
        raise ValueError(
            "no walls were found in it: it needs lines or polygons, with finite numbers"
        )
    shapes, scale, frame = _in_metres(shapes, geojson.reference_system(tree), unit, origin, chosen)
    shapes = shapely.make_valid(shapely.force_2d(shapes))

    areas = shapely.area(shapes) > 0
    found = Drawing([], scale, Deferred(Original, tuple(shapes)), frame=frame)
    found.unit = units.METRES[(unit or "m").lower()]
    for role in ("outlines", "rooms", "voids"):
        setattr(found, role, list(shapes[areas & (roles == role)]))
    found.labels = tuple(_names(compress(every, on_level), shapes, areas & (roles != "walls")))
    found.openings = list(shapes[(roles == "openings") & ~chosen])
    found.suspects = list(shapes[(roles == "walls") & ~chosen])
    spaces = chosen & areas & np.isin(roles, ["rooms", "outlines", "voids"])
    if spaces.any():
        doors = [x.buffer(DOOR_DEPTH, cap_style="flat") for x in found.openings if not x.area]
        edges = [x.boundary for x in shapely.get_parts(shapes[spaces]) if x.area]
        found.walls.append(shapely.union_all(edges, grid_size=1e-3) - shapely.union_all(doors))
    found.walls += list(shapes[chosen & ~spaces])
    if floor:
        labels = [_labels(own, None) for own, here in zip(every, on_level, strict=True) if here]
        names = matching(Counter(each for own in labels for each in own), floor)
        found.inside = shapely.union_all(shapes[areas & [bool(own & names) for own in labels]])
    return found
