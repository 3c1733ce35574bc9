"""From the cells of points to metres or degrees."""

import itertools
import re

import numpy as np

from jax_utmost.common.types import Cell
from jax_utmost.common.units import METRES, RADIANS
from jax_utmost.files.formats import angles, table
from jax_utmost.files.layouts.headers import Coordinate
from jax_utmost.files.layouts.points_table import Points

# Words of languages in which O is west (oeste, ouest), and in which it is east (Ost, oost).
_WEST = re.compile(r"\b(?:latitud|longitud|nombre|altura|altitud|nom|nome|hauteur|oeste|ouest)\b")
_EAST = re.compile(r"breite|länge|höhe|hoehe|\bost\b|breedte|lengte|hoogte")


# Programs write such numbers for a sensor that has no position yet.
HUGE, NINES = 1e15, {-999, -9999, -99999, -999999, -12345}


class NoHeight(ValueError):
    """A sensor lacks its third coordinate."""


def without_unplaced(points: Points) -> Points:
    """Less the sensors with a huge coordinate such as -1e20, or with -999 for both level ones."""
    rows = ([table.number(x, ".") or 0 for x in row if isinstance(x, Cell)] for row in points.cells)
    placed = [
        not any(abs(y) >= HUGE for y in x) and sum(y in NINES for y in x[:2]) < 2 for x in rows
    ]
    if all(placed) or not any(placed):
        return points
    named = zip(points.names, points.places, placed, strict=True)
    lost = [name or place for name, place, kept in named if not kept]
    listed = ", ".join(lost[:12]) + f" and {len(lost) - 12:,} more" * (len(lost) > 12)
    shown = ", ".join(map(str, points.cells[placed.index(False)]))
    return points._replace(
        names=list(itertools.compress(points.names, placed)),
        cells=list(itertools.compress(points.cells, placed)),
        places=list(itertools.compress(points.places, placed)),
        notes=[*points.notes, f"{listed}: left out, as {shown} is a placeholder and no position"],
    )


def names_a_unit(points: Points) -> bool:
    return any(each.unit for each in points.axes) or any(
        table.split_unit(cell)[1] for cell in points.cells[0]
    )


def with_angles(points: Points) -> Points:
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


def in_metres(points: Points, unit: str | None, decimal: str | None) -> tuple[np.ndarray, str]:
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
    split = [[table.split_unit(cell) for cell in cells] for cells in points.cells]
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
            value = table.number(cell, mark) if isinstance(cell, str | int | float) else None
            if axis in ("lat", "lon"):
                value = _in_degrees(cell, value, points.axes[index], place)
            if value is None or not np.isfinite(value):
                raise (NoHeight if index == 2 else ValueError)(
                    f"{place} has {table.not_a_number(cell)} for {axis}, where a finite number "
                    "should be: fill it in, or take that sensor out of the file"
                )
            if axis not in ("lat", "lon"):
                name = own or (column_unit if column_unit in METRES else (unit or "m").lower())
                used.add(name)
                value *= METRES[name] * (-1 if axis == "depth" else 1)
            entries[index] = value
    return values, " and ".join(sorted(used))


def without_letter_o(points: Points) -> Points:
    """O is told from the other letters of its column, or from the header's language."""
    letters = {x for _, cell, *_ in points.cells for x in re.findall("[EWO]", str(cell))}
    if points.axes[1].axis != "lon" or "O" not in letters:
        return points
    header = " ".join([*points.header, *points.labels]).lower()
    west, east = "E" in letters or _WEST.search(header), "W" in letters or _EAST.search(header)
    if bool(west) == bool(east):
        raise ValueError(
            "does the O of its longitudes mean west (oeste, ouest) or east (Ost)? Write W or E"
        )
    cells = [
        [a, b.replace("O", "EW"[bool(west)]) if isinstance(b, str) else b, *c]
        for a, b, *c in points.cells
    ]
    note = f"the O of its longitudes is taken as {'west' if west else 'east'}"
    return points._replace(cells=cells, notes=[*points.notes, note])
