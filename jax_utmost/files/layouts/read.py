"""Layout files: sensor positions in the forms that people save them in."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jax_utmost.common.checks import check_points
from jax_utmost.common.types import Cell, Tree
from jax_utmost.files.formats import angles, arrays, table, trees
from jax_utmost.files.formats.text import read_text, reading
from jax_utmost.files.formats.units import METRES, RADIANS
from jax_utmost.files.layouts import doubts, geo, points_table, points_tree
from jax_utmost.files.layouts.headers import Coordinate
from jax_utmost.files.layouts.points_table import Points, Where
from jax_utmost.geometry import globe
from jax_utmost.geometry.globe import Frame, SensorFile

# Formats that hold positions in no fixed place, by a mark in their text.
_UNREAD = {
    "a ROS launch file": r"<launch[\s>]|def generate_launch_description",
    "a libconfig file": r"(?m)^\s*[\w-]+\s*[=:]\s*[({\[][^;]{0,100000}+;",
}
# The most notes of a file that are kept.
MOST_NOTES = 30


def read_layout(
    path: str | PathLike[str],
    *,
    columns: str | Sequence[str | int] | None = None,
    unit: str | None = None,
    key: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    where: str | Sequence[str] | Mapping[str, Any] | None = None,
) -> SensorFile:
    """Read sensor positions from a table, a tree, an array, or a file of places on the globe.

    That is CSV, text, XLSX; YAML, JSON, TOML, XML; NumPy, MATLAB, Octave; GeoJSON, KML, KMZ, GPX,
    StationXML and FDSN text. The options settle what a file leaves ambiguous, and an error names
    the one that is needed.

    Args:
        path: The file.
        columns: The columns of x, y and z, by name or by number from 1.
        unit: The unit of lengths that the file gives none for. By default, metres.
        key: The key, sheet or variable that holds the sensors.
        decimal: The decimal mark, ``"."`` or ``","``.
        delimiter: The separator of a text file.
        where: The rows to take, as ``"column=value"``, a list of those, or a mapping. Of several
            values for one column, any will do.

    >>> ju.read_layout("examples/anchors.csv").sensors.shape
    (5, 3)
    """
    path, named = (Path(path), None) if Path(path).exists() else arrays.locate(str(path), Path())
    if columns is not None and not isinstance(columns, str):
        columns = ",".join(map(str, columns))
    with reading(path):
        points = _points(path, columns, unit, key or named, delimiter, conditions(where))
        if not points.cells:
            raise ValueError("no positions were found: it needs rows of x, y and perhaps z")
        points = _with_angles(points)
        values, units = _in_metres(points, unit, decimal)
        notes, on_globe = list(points.notes), points.axes[0].axis == "lat"
        check_points("the layout", values)
        said = re.search("ecef|itrf|geocent", points.source.lower())
        if not on_globe and globe.near_surface(values) and (said or abs(values[:, 2]).min() > 2e4):
            values, on_globe = globe.geodetic(values), True
            notes.append("these are Earth-centred coordinates: errors are east, north and up")
        elif not on_globe and unit is None and units == "m" and not _names_a_unit(points):
            notes += doubts.about_units(points, values)
        notes += doubts.about_repeats(points.names, values)
        frame = Frame(*values[0, :2].tolist()) if on_globe else None
        sensors = frame.local(values)[:, : values.shape[1]] if frame else values
    if len(notes) > MOST_NOTES:
        notes[MOST_NOTES - 3 : -2] = [f"and {len(notes) - MOST_NOTES + 1:,} more notes like these"]
    units = "WGS 84, about the first sensor" if frame else units
    return SensorFile(
        sensors=sensors,
        names=tuple(name or str(index) for index, name in enumerate(points.names)),
        origin=frame and (frame.latitude, frame.longitude, 0.0),
        notes=(f"{path.name}, {points.source}, in {units}", *notes),
        geodetic=values if frame else None,
    )


def conditions(where: Tree) -> Where:
    if isinstance(where, Mapping):
        listed = {
            key: own if isinstance(own, list | tuple) else [own] for key, own in where.items()
        }
        where = [f"{key}={value}" for key, values in listed.items() for value in values]
    found: Where = {}
    for entry in [where] if isinstance(where, str) else where or ():
        column, equals, value = str(entry).partition("=")
        if not equals:
            raise ValueError(f"--where takes column=value, not {entry!r}")
        found.setdefault(column.strip().lower(), []).append(value.strip())
    return found


def _points(
    path: Path,
    columns: str | None,
    unit: str | None,
    key: str | None,
    delimiter: str | None,
    where: Where,
) -> Points:
    kind, suffix = trees.kind_of(path), path.suffix.lower()
    if suffix in arrays.BINARY:
        return points_table.find_points(_array_sheet(path, key), columns or None, unit, where)
    text = ""
    if kind in (None, "XML") and suffix not in (*table.WORKBOOKS, *table.UNREAD, ".kmz"):
        text = read_text(path, table.LIMIT)[:100_000]
        if suffix != ".csv" and not kind:
            kind = (
                "XML"
                if re.match(r"\s*<[?\w][^\n,;]*>", text)
                else "JSON"
                if re.match(r'\s*(\{\s*"|\[\s*[\[{])', text)
                else None
            )
    for name, mark in _UNREAD.items():
        if suffix != ".csv" and (kind is None or "launch" in name) and re.search(mark, text):
            raise ValueError(
                f"this is {name}, which is not read: copy the positions into a CSV file with the "
                "columns name,x,y,z"
            )
    if kind is None:
        sheet = table.one_sheet(table.read_sheets(path, delimiter), key, "--key")
        return points_table.find_points(sheet, columns, unit, where)
    tree = trees.read_document(path, True, kind)
    if not (places := geo.as_sheet(tree)):
        return points_tree.find_points(tree, key, columns, where)
    points = points_table.find_points(places[0], columns, unit, where)
    return points._replace(notes=places[1] + points.notes)


def _names_a_unit(points: Points) -> bool:
    return any(each.unit for each in points.axes) or any(
        points_table.split_unit(cell)[1] for cell in points.cells[0]
    )


def _with_angles(points: Points) -> Points:
    """Columns whose cells or units are degrees are latitude and longitude, whatever their names."""
    level, cells = points.axes[:2], points.cells[0]
    marks = [
        angles.degrees(cell) or (0, (angles.compass(each.unit) or [None])[0])
        for cell, each in zip(cells, level, strict=False)
    ]
    angular = (
        angles.degrees(cell) or angles.compass(each.unit) or each.unit in RADIANS
        for cell, each in zip(cells, level, strict=False)
    )
    if level[0].axis == "lat" or not all(angular):
        return points
    told = marks[0][1] or {"lat": "lon", "lon": "lat"}.get(str(marks[1][1]))
    # On a map x is the longitude.
    if told == "lon" or (told is None and not points.labels[0].isdecimal()):
        level = level[::-1]
        points = points._replace(cells=[[b, a, *rest] for a, b, *rest in points.cells])
    axes = [Coordinate(axis, each.unit) for axis, each in zip(("lat", "lon"), level, strict=True)]
    return points._replace(axes=axes + points.axes[2:])


def _in_degrees(cell: Cell, value: float | None, axis: Coordinate, place: str) -> float | None:
    if value is None and (written := angles.degrees(cell, sure=True)):
        if written[1] not in (None, axis.axis):
            raise ValueError(
                f"{place} has {cell!r} for {axis.axis}: the order is latitude, longitude"
            )
        value = written[0]
    if value is None:
        return None
    value = np.degrees(value) if axis.unit in ("rad", "radians") else value
    if abs(value) > (90 if axis.axis == "lat" else 360):
        raise ValueError(
            f"{place} has {cell!r} for the {'latitude' if axis.axis == 'lat' else 'longitude'}, "
            "which is out of range: the order is latitude, longitude, in degrees. Metres are "
            "named as in --columns x=NAME,y=NAME"
        )
    return -abs(value) if (angles.compass(axis.unit) or (0, 1))[1] < 0 else value


def _array_sheet(path: Path, key: str | None) -> table.Sheet:
    array = arrays.read_array(path, key, "sensors")
    if array.ndim != 2 or array.size > 300_000:
        raise ValueError(f"its array must be a list of positions, but has shape {array.shape}")
    rows = (array.T if len(array) in (2, 3) and array.shape[1] > 4 else array).tolist()
    return table.Sheet([table.Row(line, cells) for line, cells in enumerate(rows, 1)], None)


def _in_metres(points: Points, unit: str | None, decimal: str | None) -> tuple[np.ndarray, str]:
    """The numbers, and the name of their unit. Degrees stay degrees."""
    lengths = [each for each in points.axes if each.axis not in ("lat", "lon")]
    stated = {each.unit for each in lengths}
    for name in (stated if unit is None else {unit.lower()}) - {None} - set(METRES):
        raise ValueError(
            f"the unit {name!r} is not known: give one of m, cm, mm, km, ft or in with --unit"
        )
    known = {METRES[name] for name in stated if name in METRES}
    if unit is None and None in stated and known - {1.0}:
        raise ValueError(
            "only some coordinates name their unit: give that of the others with --unit"
        )
    if unit is not None and stated <= set(METRES) and known - {METRES[unit.lower()]}:
        raise ValueError(
            f"the file gives its own unit, {', '.join(sorted(map(str, stated)))}: leave --unit out"
        )
    split = [[points_table.split_unit(cell) for cell in cells] for cells in points.cells]
    # Degrees have no thousands, so 46.520 is not ambiguous.
    on_globe = points.axes[0].axis == "lat"
    hints = [
        re.sub(r"(?<=[.,]\d{3})$", "0", cell)
        for cell, _ in split[0][:2]
        if on_globe and isinstance(cell, str)
    ]
    hints += re.findall(r"\d[.,]\d(?=\d*['\"′″])", " ".join(hints))
    cells = (cell for row in split for cell, _ in row)
    mark = table.decimal_mark([*hints, *cells], points.delimiter, decimal)
    values, used = np.empty((len(split), len(points.axes))), set()
    for entries, row, place in zip(values, split, points.places, strict=True):
        for index, ((cell, own), (axis, column_unit, _)) in enumerate(
            zip(row, points.axes, strict=True)
        ):
            value: Any = table.number(cell, mark) if isinstance(cell, str | int | float) else None
            if axis in ("lat", "lon"):
                value = _in_degrees(cell, value, points.axes[index], place)
            if value is None or not np.isfinite(value):
                raise ValueError(
                    f"{place} has {table.not_a_number(cell)} for {axis}, "
                    "where a finite number should be"
                )
            if axis not in ("lat", "lon"):
                name = own or (column_unit if column_unit in METRES else (unit or "m").lower())
                used.add(name)
                value *= METRES[name] * (-1 if axis == "depth" else 1)
            entries[index] = value
    return values, " and ".join(sorted(used))
