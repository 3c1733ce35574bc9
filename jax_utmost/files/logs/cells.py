"""From a log's cells to numbers: with units, as dates, and with more digits than a float has."""

import contextlib
import datetime
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from jax_utmost.calibration.counters import ARRIVAL_PERIOD
from jax_utmost.common.types import Cell
from jax_utmost.common.units import METRES, RADIANS, SECONDS
from jax_utmost.files.formats import table

UNITS = {*METRES, *SECONDS, *RADIANS, "db", "dbm"}

_MISSING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "none", "null", "inf", "-inf", "?"}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# With points the day comes first. With slashes it may or may not, so that is not read.
_DATES = [
    re.compile(rf"(?:[a-z]{{3,9}},? )?{pattern}(?:[ t_,]+|:)")
    for pattern in (
        r"(?P<year>\d{4})[-/](?P<month>\d\d?|[a-z]{3})[-/](?P<day>\d\d?)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
        r"(?P<day>\d\d?)\.?[-/ ](?P<month>[a-z]{3})[a-z]*\.?[-/ ](?P<year>\d{4})",
        r"(?P<month>[a-z]{3})[a-z]*\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]
_ZONE = r" ?([ap]m)? ?(?:z|utc|gmt)?(?:([-+−])(\d\d?):?(\d\d)?)?"
_TIME = re.compile(r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)" + _ZONE)
# After a date, ISO 8601 may leave the colons out.
_BASIC_TIME = re.compile(r"(?<=t)(\d\d):?(\d\d):?(\d\d(?:[.,]\d+)?)?" + _ZONE)


class Quantity(NamedTuple):
    """What a column of numbers holds."""

    place: int
    unit: str | None
    # The size of a unit, or a ValueError that says why it does not suit.
    size: Callable[[str | None], float]
    is_time: bool = False
    is_arrival: bool = False


def is_quantity(cell: Cell) -> bool:
    return table.is_number(table.split_unit(cell, UNITS)[0])


def seconds(cell: Cell) -> Decimal | None:
    """From a date and time, or a time of day, with all its digits."""
    text = str(cell).lower()
    date = next(filter(None, (each.match(text) for each in _DATES)), None)
    start = date.end() if date else 0
    if not (time := _TIME.fullmatch(text, start) or (date and _BASIC_TIME.fullmatch(text, start))):
        return None
    hour, minute, second, half, sign, *zone = time.groups()
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    found = 3600 * hours + 60 * int(minute) + Decimal((second or "0").replace(",", "."))
    if sign:
        found -= (60 if sign == "+" else -60) * (60 * int(zone[0]) + int(zone[1] or 0))
    if not date:
        return found
    with contextlib.suppress(ValueError):
        month = (
            int(date["month"]) if date["month"].isdecimal() else _MONTHS.index(date["month"]) + 1
        )
        day = datetime.date(int(date["year"]), month, int(date["day"]))
        return found + 86400 * (day - datetime.date(1970, 1, 1)).days
    return None


def _number(cell: Cell, mark: str, column: Quantity) -> float | None:
    if str(cell).lower() in _MISSING:
        return np.nan
    if (column.is_time or column.is_arrival) and (moment := seconds(cell)) is not None:
        return float(moment) if column.is_time else _reduced(moment, "s", column)
    bare, unit = table.split_unit(cell, UNITS)
    if (value := table.number(bare, mark)) is None or unit is None:
        return value
    with contextlib.suppress(ValueError):
        return value * column.size(unit) / column.size(column.unit)
    return None


def _reduced(arrival: Decimal, unit: str | None, column: Quantity) -> float:
    """In the column's unit. Arrivals count only up to a shift, so their leading digits go."""
    size = column.size(unit)
    period = Decimal(f"{ARRIVAL_PERIOD / size:.9g}")
    return float(arrival % period) * size / column.size(column.unit)


def _remainder(cell: Cell, mark: str, column: Quantity) -> float:
    bare, unit = table.split_unit(cell, UNITS)
    digits = re.sub(rf"[^-\deE{mark}]", "", str(bare).replace("−", "-")).replace(mark, ".")
    return _reduced(Decimal(digits), unit or column.unit, column)


def numbers(cells: Sequence[Cell], mark: str, column: Quantity) -> tuple[np.ndarray, list[int]]:
    """In the column's unit, with the indices of the cells that are damaged."""
    damaged = []
    try:
        # The plain case is many times as fast.
        plain = (
            cells if mark == "." else [str(x).replace(".", "x").replace(",", ".") for x in cells]
        )
        values = np.array([x if x != "" else "nan" for x in plain] if "" in plain else plain, float)
    except ValueError:
        known = {cell: _number(cell, mark, column) for cell in set(cells)}
        damaged = [row for row, cell in enumerate(cells) if known[cell] is None]
        values = np.array([known[x] for x in cells], float)
    values[~np.isfinite(values)] = np.nan
    if column.is_arrival:
        periods = np.abs(values) * (column.size(column.unit) / ARRIVAL_PERIOD)
        for row in np.flatnonzero((periods > 0.5) & (periods < 1e20)).tolist():
            # A workbook's number has lost its digits already, which must stay plain to see.
            if isinstance(cell := cells[row], str) and is_quantity(cell):
                values[row] = _remainder(cells[row], mark, column)
    return values, damaged


def tick(times: np.ndarray, unit: str | None) -> float:
    """Seconds in a unit of time. Milliseconds or less since 1970 show by their size."""
    if unit in SECONDS:
        return SECONDS[unit]
    size = np.nanmax(times, initial=0)
    return next((tick for tick in (1e-3, 1e-6, 1e-9) if 9e8 < size * tick < 5e9), 1.0)
