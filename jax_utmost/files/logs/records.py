"""A log's chosen columns as arrays. The file is read in pieces, so no cell is kept as text."""

import contextlib
import datetime
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jax_utmost.common.types import Cell
from jax_utmost.files.formats import table
from jax_utmost.files.formats.table import Row
from jax_utmost.files.formats.text import MEGABYTE, TooLarge
from jax_utmost.files.formats.units import SECONDS
from jax_utmost.files.layouts.points_table import Where
from jax_utmost.files.logs import columns as naming
from jax_utmost.files.logs.columns import Column

LIMIT, MAX_ROWS, PIECE = 250 * MEGABYTE, 5_000_000, 1000
# A header is looked for in so many rows from the top.
TOP = 30
_MISSING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "none", "null", "inf", "-inf", "?"}
_MOMENT = re.compile(
    r"(?:(\d{4})[-/](\d\d?)[-/](\d\d?)[ T_]+)?(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)"
    r" ?(Z|[-+]\d\d:?\d\d)?"
)


class Texts(NamedTuple):
    """A column of ids."""

    names: list[str]
    codes: np.ndarray


def _seconds(cell: Cell) -> float | None:
    """From a date and time, or a time of day."""
    # With points the day comes first. With slashes it may or may not, so that is not read.
    text = re.sub(r"^(\d\d?)\.(\d\d?)\.(\d{4})", r"\3-\2-\1", str(cell))
    if not (match := _MOMENT.fullmatch(text)):
        return None
    *day, hour, minute, second, zone = match.groups()
    seconds = 3600 * int(hour) + 60 * int(minute) + float(second.replace(",", "."))
    if zone and zone != "Z":
        seconds -= int(zone[:3]) * 3600 + int(zone[0] + zone[-2:]) * 60
    with contextlib.suppress(ValueError):
        return seconds + 86400 * (
            datetime.date(*map(int, day)).toordinal() - 719163 if day[0] else 0
        )
    return None


class Records:
    def __init__(
        self, path: Path, sensors: Sequence[str], delimiter: str | None, key: str | None
    ) -> None:
        rows, self.delimiter = table.read_rows(path, LIMIT, delimiter, key)
        top = list(itertools.islice(rows, TOP))
        heads = [len(x.cells) > 1 and naming.is_header(x.cells, sensors) for x in top]
        data = (
            index
            for index, (_, cells, comment) in enumerate(top)
            if not (comment or heads[index]) and len(cells) > 1 and any(map(table.is_number, cells))
        )
        if (first := next(data, None)) is None:
            raise ValueError("it has no rows of numbers")
        self.first, self.width = top[first], max(len(row.cells) for row in top[first:])
        above = list(itertools.compress(top[:first], heads))
        self.units: list[str] = (table.units_in(above[-1]) or []) if len(above) > 1 else []
        above = above[: -1 if self.units else None]
        self.header: list[Cell] = above[-1].cells if above else []
        self.rows: Iterator[Row] = itertools.chain(top[first:], rows)
        self.left_out = Counter[str]()  # rows, by cause

    def shown(self) -> str:
        """The first row with its columns' numbers, for a message."""
        return ", ".join(f"{k}: {str(x)[:24]}" for k, x in enumerate(self.first.cells[:16], 1))

    def unit_of(self, column: Column) -> str | None:
        return column.unit or "".join(self.units[column.place : column.place + 1]) or None

    def _pieces(self, where: dict[int, list[str]]) -> Iterator[list[Row]]:
        count, matched, seen = 0, False, dict[str, None]()
        while piece := list(itertools.islice(self.rows, PIECE)):
            if (count := count + len(piece)) > MAX_ROWS:
                raise TooLarge(f"the log is too large: the limit is {MAX_ROWS:,} rows")
            piece = [row for row in piece if not row.comment and row.cells != self.header]
            for place, values in where.items():
                cells, before = _cells(piece, place), len(piece)
                wanted = {x: table.as_text(x).lower() in map(str.lower, values) for x in set(cells)}
                seen |= dict.fromkeys(map(table.as_text, cells[:200] if len(seen) < 12 else ()))
                piece = list(itertools.compress(piece, map(wanted.get, cells)))
                self.left_out["do not meet --where"] += before - len(piece)
            matched |= bool(piece)
            yield piece
        if not matched:
            raise ValueError(f"no row meets --where: the values are {', '.join(list(seen)[:12])}")

    def read(
        self,
        numbers: dict[str | int, Column],
        texts: dict[str, Column],
        where: dict[int, list[str]],
        decimal: str | None,
    ) -> tuple[dict[str | int, np.ndarray], dict[str, Texts]]:
        """Numbers are NaN where a cell is empty or damaged, and times are in seconds."""
        widest = max(each.place for each in (*numbers.values(), *texts.values()))
        if widest >= max(self.width, len(self.header)):
            raise ValueError(f"there is no column {widest + 1}: the first row is {self.shown()}")
        parts: dict[str | int, list[np.ndarray]] = {role: [] for role in (*numbers, *texts)}
        names: dict[str, dict[Cell, int]] = {role: {} for role in texts}
        damaged: dict[str | int, list[tuple[int, Cell]]] = {role: [] for role in numbers}
        mark = None
        for piece in filter(None, self._pieces(where)):
            by_column = list(itertools.zip_longest(*(row.cells for row in piece), fillvalue=""))
            by_column += [("",) * len(piece)] * (widest + 1 - len(by_column))
            sample = (x for each in numbers.values() for x in by_column[each.place])
            mark = mark or table.decimal_mark(sample, self.delimiter, decimal)
            for role, column in numbers.items():
                values, bad = _numbers(by_column[column.place], mark, role == "time")
                parts[role].append(values)
                damaged[role] += [(piece[row].line, by_column[column.place][row]) for row in bad]
            for role, column in texts.items():
                own = names[role]
                codes = [own.setdefault(x, len(own)) for x in by_column[column.place]]
                parts[role].append(np.array(codes, int))
        found = {role: np.concatenate(each) for role, each in parts.items()}
        for role, cells in damaged.items():
            if len(cells) > 0.2 * len(found[role]):
                wanted = (
                    "a time, such as 12.5 or 2024-05-01 09:30:00" if role == "time" else "a number"
                )
                raise ValueError(
                    f"line {cells[0][0]} has {table.not_a_number(cells[0][1])} in column "
                    f"{numbers[role].place + 1}, where {wanted} should be"
                )
        if "time" in found:
            found["time"] *= _tick(found["time"], self.unit_of(numbers["time"]))
        ids = {x: Texts([*map(table.as_text, names[x])], found.pop(x)) for x in texts}
        return found, ids


def where_in(where: Where, records: Records, roles: dict[str, Column]) -> dict[int, list[str]]:
    """By the columns' places. A condition may name a role too."""
    return {(roles.get(x) or naming.find(x, records.header)).place: v for x, v in where.items()}


def _cells(rows: list[Row], place: int) -> list[Cell]:
    return [cells[place] if place < len(cells) else "" for _, cells, _ in rows]


def _numbers(cells: Sequence[Cell], mark: str, is_time: bool) -> tuple[np.ndarray, list[int]]:
    """With the indices of the cells that are damaged."""
    with contextlib.suppress(ValueError):
        # The plain case is many times as fast.
        plain = (
            cells if mark == "." else [str(x).replace(".", "x").replace(",", ".") for x in cells]
        )
        values = np.array([x if x != "" else "nan" for x in plain] if "" in plain else plain, float)
        return np.where(np.isfinite(values), values, np.nan), []
    known: dict[Cell, float | None] = {}
    for cell in set(cells):
        value = np.nan if str(cell).lower() in _MISSING else _seconds(cell) if is_time else None
        known[cell] = table.number(cell, mark) if value is None else value
    damaged = [row for row, cell in enumerate(cells) if known[cell] is None]
    return np.array([known[x] for x in cells], float), damaged


def _tick(times: np.ndarray, unit: str | None) -> float:
    """Seconds in a unit of time. Milliseconds or less since 1970 show by their size."""
    if unit in SECONDS:
        return SECONDS[unit]
    size = np.nanmax(times, initial=0)
    return next((tick for tick in (1e-3, 1e-6, 1e-9) if 9e8 < size * tick < 5e9), 1.0)
