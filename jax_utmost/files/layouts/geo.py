"""GeoJSON, KML, GPX and StationXML as tables, which then go the way of any other."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jax_utmost.common.types import Tree
from jax_utmost.files.formats.geojson import (
    LOCAL,
    as_list,
    features,
    is_geojson,
    is_in_feet,
    reference_system,
    to_degrees,
)
from jax_utmost.files.formats.table import Row, Sheet
from jax_utmost.files.formats.text import parsing
from jax_utmost.files.layouts import headers, plausibility


class _Entry(NamedTuple):
    fields: dict[str, Tree]
    position: list[Tree] | None  # longitude, latitude and any altitude; None if it is not a point


def _under(tree: Tree, tag: str) -> Iterator[dict[str, Tree]]:
    """The elements with a tag, at any depth."""
    for key, value in tree.items() if isinstance(tree, dict) else ():
        for each in as_list(value):
            if key == tag and isinstance(each, dict):
                yield each
            else:
                yield from _under(each, tag)


def _text(tree: Tree) -> Tree:
    return tree.get("value", "") if isinstance(tree, dict) else "" if tree is None else tree


def _geojson(tree: Tree) -> Iterator[_Entry]:
    system = reference_system(tree)
    convert = None if system in (None, LOCAL) else to_degrees(str(system))
    for fields, geometry in features(tree):
        if geometry is None or not geometry["type"].endswith("Point"):
            yield _Entry(fields, None)
            continue
        given = geometry.get("coordinates")
        for position in map(as_list, as_list(given) if geometry["type"] != "Point" else [given]):
            with parsing("GeoJSON"):
                yield _Entry(
                    fields, [*convert(*position[:2]), *position[2:3]] if convert else position[:3]
                )


def _kml(tree: Tree) -> Iterator[_Entry]:
    for mark in _under(tree, "Placemark"):
        data = [*_under(mark, "Data"), *_under(mark, "SimpleData")]
        fields = {"name": mark.get("name")} | {
            str(each.get("name")): each.get("value") for each in data
        }
        for point in list(_under(mark, "Point")) or [{}]:
            text = str(_text(point.get("coordinates")))
            mode = {"altitudeMode": point.get("altitudeMode", "clampToGround")}
            yield _Entry(
                fields | mode, [part.strip() for part in text.split(",")[:3]] if text else None
            )


def _gpx(tree: Tree) -> Iterator[_Entry]:
    """Waypoints, or if there are none the points of routes. A track is not a list of stations."""
    points = list(_under(tree, "wpt")) or list(_under(tree, "rtept"))
    for each in points:
        yield _Entry(each, [each.get("lon"), each.get("lat"), *as_list(each.get("ele"))])
    for each in (*_under(tree, "trk"), *(_under(tree, "rte") if any(_under(tree, "wpt")) else ())):
        yield _Entry(each, None)


def _stations(tree: Tree) -> Iterator[_Entry]:
    for network in _under(tree, "Network"):
        for each in _under(network, "Station"):
            fields = {"station": each.get("code"), "network": network.get("code")}
            dates = {key: each[key] for key in ("startDate", "endDate") if key in each}
            yield _Entry(
                fields | dates, [each.get(key) for key in ("Longitude", "Latitude", "Elevation")]
            )


_XML = {"kml": ("KML", _kml), "gpx": ("GPX", _gpx), "FDSNStationXML": ("StationXML", _stations)}


def holds_places(tree: Tree) -> bool:
    return is_geojson(tree) or (isinstance(tree, dict) and next(iter(tree), None) in _XML)


def _is_local(points: list[list[Tree]]) -> bool:
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        level = np.array([each[:2] for each in points], float)
        return (
            level.shape[1] == 2 and bool(np.isfinite(level).all()) and plausibility.is_local(level)
        )
    return False


def as_sheet(tree: Tree, unit: str | None) -> tuple[Sheet, list[str], bool]:
    """The points of one of these formats, notes on them, and whether they may be plain lengths.

    GeoJSON that looks so is taken so if a ``unit`` is given.
    """
    root = next(iter(tree))
    kind, read = ("GeoJSON", _geojson) if is_geojson(tree) else _XML[str(root)]
    entries = list(read(tree))
    points = [
        (each.fields, [*map(_text, each.position)]) for each in entries if each.position is not None
    ]
    others, notes = len(entries) - len(points), []
    if not points:
        raise ValueError(f"no positions were found: this {kind} file needs points, and has none")
    if others:
        notes.append(
            f"{others:,} of its {len(entries):,} features are not points, and are left out"
        )
    axes = ["longitude", "latitude", "altitude"][: max(2, *(len(each) for _, each in points))]
    keys = list(dict.fromkeys(key for fields, _ in points for key in fields))[:200]
    found = {key: headers.coordinate(key) for key in keys}
    # Programs write an altitude of zero where they have none, and then a property may hold it.
    if all(str(each[2:3]).strip("[]'0.") == "" for _, each in points) and any(
        each and each.axis in ("z", "depth") for each in found.values()
    ):
        axes = axes[:2]
    keys = [
        key
        for key, own in found.items()
        if not own or (len(axes) == 2 and own.axis in ("z", "depth"))
    ]
    system = reference_system(tree) if kind == "GeoJSON" else kind
    local = system is None and _is_local([each for _, each in points])
    if system == LOCAL or (local and unit):
        axes = [axis + " [m]" * (system == LOCAL) for axis in "xyz"[: len(axes)]]
    elif kind == "GeoJSON" and system and len(axes) == 3 and not unit and is_in_feet(system):
        axes[2] += " [ft]"
        notes.append(f"its heights are taken to be in feet, as x and y are in {system}")
    if len(axes) == 3 and any(
        fields.get("altitudeMode", "absolute") != "absolute" for fields, _ in points
    ):
        notes.append(
            "KML gives these altitudes above the ground, and they are taken as above sea level"
        )

    def cell(value: Tree) -> Tree:
        return _text(value) if isinstance(_text(value), str | int | float) else ""

    rows = [
        Row(
            line,
            [
                *map(cell, [*position, "", "", ""][: len(axes)]),
                *(cell(fields.get(key)) for key in keys),
            ],
        )
        for line, (fields, position) in enumerate(points, 1)
    ]
    return (
        Sheet([Row(0, [*axes, *keys]), *rows], None, "", f"{kind} point"),
        notes,
        local and not unit,
    )
