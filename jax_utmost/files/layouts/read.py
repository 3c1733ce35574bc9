"""Layout files: sensor positions in the forms that people save them in."""

import math
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

from jax_utmost.common.types import Tree
from jax_utmost.files.formats import arrays
from jax_utmost.files.formats.text import reading
from jax_utmost.files.layouts import plausibility, readings
from jax_utmost.files.layouts.choices import Choice
from jax_utmost.files.layouts.points_table import Rows, Where
from jax_utmost.files.layouts.sources import naming_the_format, open_layout
from jax_utmost.geometry.globe import Frame, SensorFile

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
    where: str | Sequence[str] | Mapping[str, object] | None = None,
    max_rows: int | None = None,
) -> SensorFile:
    """Read sensor positions from a table, a tree, an array, or a file of places on the globe.

    That is CSV, text, XLSX; YAML, JSON, TOML, XML; NumPy, MATLAB, Octave; GeoJSON, KML, KMZ, GPX,
    StationXML, FDSN text and HYPO71 stations; and the DXF that `place` writes. If a file can be
    read in several ways, the error shows each with the options that choose it.

    Args:
        path: The file.
        columns: The columns of x, y and z, by name or by number from 1. ``"rows"`` reads
            an array that has a row for each axis, and ``"az=2,el=3"`` azimuths and elevations.
        unit: The unit of lengths that the file gives none for. By default, metres.
        key: The key, sheet or variable that holds the sensors.
        decimal: The decimal mark, ``"."`` or ``","``.
        delimiter: The separator of a text file.
        where: The rows to take, as ``"column=value"``, a list of those, or a mapping. Of several
            values for one column, any will do.
        max_rows: A file with more positions is refused before it is read through.

    >>> ju.read_layout("examples/anchors.csv").sensors.shape
    (5, 3)
    """
    path, named = (Path(path), None) if Path(path).exists() else arrays.locate(str(path), Path())
    if columns is not None and not isinstance(columns, str):
        columns = ",".join(map(str, columns))
    given = Choice(columns or None, unit, key or named)
    rows = Rows(conditions(where), max_rows or math.inf)
    with reading(path), naming_the_format(path):
        source = readings.Source(open_layout(path, given.key, delimiter, rows), decimal)
        _, points, values, units, on_globe, *_ = readings.decide(source, given)
        notes = points.notes + plausibility.about_repeats(points.names, values)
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
        far=[each.axis for each in points.axes] == ["az", "el"],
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
