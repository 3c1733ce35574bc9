"""The features of a GeoJSON tree, and its reference system."""

import re
from collections.abc import Iterator

from jax_utmost.common.types import Tree
from jax_utmost.files.formats.text import parsing

GEOMETRIES = {"Point", "LineString", "Polygon"}
GEOMETRIES |= {f"Multi{each}" for each in GEOMETRIES} | {"GeometryCollection"}
# The name of the reference system in a GeoJSON file whose coordinates are plain metres.
LOCAL = "local metres"


def as_list(tree: object) -> list[Tree]:
    return tree if isinstance(tree, list) else [] if tree is None else [tree]


def is_geojson(tree: object) -> bool:
    kind = tree.get("type") if isinstance(tree, dict) else None
    return isinstance(kind, str) and kind in {"FeatureCollection", "Feature", *GEOMETRIES}


def features(tree: Tree, properties: Tree = None) -> Iterator[tuple[dict[str, Tree], Tree]]:
    """Each plain geometry of GeoJSON with its properties. It is None where a feature has none."""
    kind = tree["type"] if is_geojson(tree) else None
    if kind in ("FeatureCollection", "GeometryCollection"):
        for each in as_list(tree.get("features", tree.get("geometries"))):
            yield from features(each, properties)
    elif kind == "Feature":
        own = tree.get("properties") if isinstance(tree.get("properties"), dict) else {}
        # The Indoor Mapping Data Format says beside the properties what a feature is.
        indoor = {key: tree[key] for key in ("feature_type",) if key in tree}
        yield from features(
            tree.get("geometry"), own | {"id": own.get("id", tree.get("id"))} | indoor
        )
    elif tree and not kind:
        named = tree.get("type") if isinstance(tree, dict) else tree
        raise ValueError(f"{str(named)[:40]!r} is no type of GeoJSON, such as Feature or Point")
    else:
        yield properties or {}, tree or None


def reference_system(tree: Tree) -> str | None:
    """The one that old GeoJSON may name, unless it is the usual longitude and latitude."""
    named = re.search(r"'name': '([^']*)'", repr(tree.get("crs")))
    return None if not named or re.search("CRS84|:4326$|:4979$", named[1]) else named[1]


def is_in_feet(system: str) -> bool:
    """Of its heights if it has any, and else of x and y."""
    from pyproj import CRS

    with parsing("GeoJSON"):
        return "foot" in CRS(system).axis_info[-1].unit_name.lower()


def to_degrees(system: str) -> Tree:
    """A function from coordinates in a reference system to longitudes and latitudes."""
    from pyproj import Transformer

    with parsing("GeoJSON"):
        return Transformer.from_crs(system, "EPSG:4326", always_xy=True).transform
