"""Layout files: sensor positions in the forms that people save them in."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.files import arrays, documents, points_table, points_tree, table
from jax_utmost.files.points_table import Points
from jax_utmost.files.text import reading
from jax_utmost.files.units import METRES
from jax_utmost.files.writing import replacing
from jax_utmost.models.sensing import AXES, check_points
from jax_utmost.text.tables import Printable


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SensorFile(Printable):
    """What was read from a layout file.

    Attributes:
        sensors: Positions in metres, ``(m, n)``. For latitude and longitude they are east, north
            and up from ``origin``.
        names: The sensors' names, or their indices if the file has none.
        origin: The latitude, longitude and altitude of the local frame, or None.
        notes: Where in the file the positions stood, and anything that was left out.
    """

    sensors: np.ndarray
    names: tuple[str, ...]
    origin: tuple[float, float, float] | None
    notes: tuple[str, ...]

    def local(self, points: ArrayLike) -> np.ndarray:
        """Points ``(..., n)`` in the frame of ``sensors``.

        They are given in metres, or as latitude, longitude and altitude if the file is.
        """
        given = check_points("the target", points, self.sensors.shape[1])
        return (given if self.origin is None else _east_north_up(given, self.origin)).reshape(
            np.shape(points)
        )


def read_layout(
    path: str | PathLike[str],
    *,
    columns: str | Sequence[str | int] | None = None,
    unit: str | None = None,
    key: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
) -> SensorFile:
    """Read sensor positions from a CSV, text, XLSX, YAML, JSON, TOML, XML, NumPy or MATLAB file.

    The options settle what a file leaves ambiguous, and an error names the one that is needed.

    Args:
        path: The file.
        columns: The columns of x, y and z, by name or by number from 1.
        unit: The unit of lengths that the file gives none for. By default, metres.
        key: The key, sheet or variable that holds the sensors.
        decimal: The decimal mark, ``"."`` or ``","``.
        delimiter: The separator of a text file.
    """
    path = Path(path)
    if columns is not None and not isinstance(columns, str):
        columns = ",".join(map(str, columns))
    with reading(path):
        suffix = path.suffix.lower()
        if suffix in documents.SUFFIXES:
            points = points_tree.find_points(
                documents.read_document(path, as_text=True), key, columns
            )
        elif suffix in arrays.BINARY:
            points = points_table.find_points(_array_sheet(path, key), columns or None, unit)
        else:
            sheet = table.one_sheet(table.read_sheets(path, delimiter), key, "--key")
            points = points_table.find_points(sheet, columns, unit)
        if not points.cells:
            raise ValueError("no positions were found: it needs rows of x, y and perhaps z")
        sensors, units = _in_metres(points, unit, decimal)
        origin = None
        if points.axes[0].axis == "lat":
            origin = float(sensors[0, 0]), float(sensors[0, 1]), 0.0
            sensors, units = _east_north_up(sensors, origin), "WGS 84, about the first sensor"
    return SensorFile(
        sensors=sensors,
        names=tuple(name or str(index) for index, name in enumerate(points.names)),
        origin=origin,
        notes=(f"{path.name}, {points.source}, in {units}", *points.notes),
    )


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
    mark = table.decimal_mark((cell for row in split for cell, _ in row), points.delimiter, decimal)
    values, used = np.empty((len(split), len(points.axes))), set()
    for entries, row, place in zip(values, split, points.places, strict=True):
        for index, ((cell, own), (axis, column_unit, _)) in enumerate(
            zip(row, points.axes, strict=True)
        ):
            value: Any = table.number(cell, mark) if isinstance(cell, str | int | float) else None
            if value is None or not np.isfinite(value):
                raise ValueError(
                    f"{place} has {repr(cell)[:40] if cell != '' else 'nothing'} for {axis}, "
                    "where a finite number should be"
                )
            if axis not in ("lat", "lon"):
                name = own or (column_unit if column_unit in METRES else (unit or "m").lower())
                used.add(name)
                value *= METRES[name] * (-1 if axis == "depth" else 1)
            entries[index] = value
    return values, " and ".join(sorted(used))


def _east_north_up(points: np.ndarray, origin: tuple[float, float, float]) -> np.ndarray:
    from pyproj import Transformer

    if (np.abs(points[..., 0]) > 90).any() or (np.abs(points[..., 1]) > 360).any():
        raise ValueError(
            "a latitude is beyond 90° or a longitude beyond 360°: the order is latitude, longitude"
        )
    latitude, longitude, altitude = origin
    frame = Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 "
        f"+lat_0={latitude!r} +lon_0={longitude!r} +h_0={altitude!r}"
    )
    flat = points.reshape(-1, points.shape[-1])
    local = frame.transform(
        flat[:, 1].tolist(), flat[:, 0].tolist(), flat[:, 2:].sum(axis=1).tolist()
    )
    return np.array(local).T[:, : points.shape[-1]].reshape(points.shape)


def write_layout(path: Path, sensors: np.ndarray, names: Sequence[str]) -> None:
    """A CSV file that `read_layout` reads back exactly."""
    page = io.StringIO()
    writer = csv.writer(page, lineterminator="\n")
    writer.writerow(["name", *(f"{axis} [m]" for axis in AXES[: sensors.shape[1]])])
    for name, sensor in zip(names, sensors, strict=True):
        # A name that begins like a comment would hide its row, and 1.234 could be thousands.
        safe = f"'{name}" if name.startswith(("#", "%", "//")) else table.inert(name)
        writer.writerow(
            [safe, *(np.format_float_positional(x + 0.0, min_digits=4) for x in sensor)]
        )
    with replacing(path) as file:
        file.write(page.getvalue().encode())
