"""A log's chosen columns as arrays. The file is read in pieces, so no cell is kept as text."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jax_utmost.common.types import Cell
from jax_utmost.files.formats import table
from jax_utmost.files.formats.table import Row
from jax_utmost.files.formats.text import MEGABYTE, TooLarge
from jax_utmost.files.layouts.points_table import Where
from jax_utmost.files.logs import cells
from jax_utmost.files.logs import columns as naming
from jax_utmost.files.logs.cells import Quantity
from jax_utmost.files.logs.columns import Column

LIMIT, MAX_ROWS = 250 * MEGABYTE, 5_000_000
# Rows that are read at once: first enough to show the decimal mark, and then so few that they do
# not wake the garbage collector, which would double the time.
FIRST_PIECE, PIECE = 1000, 200
# A header is looked for in so many rows from the top.
TOP = 30
# A column with a larger share of damaged cells is not one of numbers.
DAMAGED = 0.2

Role = str | int  # a role's name, or a sensor's index


class Texts(NamedTuple):
    """A column of ids."""

    names: list[str]
    codes: np.ndarray


class Records:
    """A file, with its header found."""

    def __init__(
        self, path: Path, sensors: Sequence[str], delimiter: str | None, key: str | None
    ) -> None:
        rows, self.delimiter, length = table.read_rows(path, LIMIT, delimiter, key)
        top = list(itertools.islice(rows, TOP))
        heads = [len(x.cells) > 1 and naming.is_header(x.cells, sensors) for x in top]
        data = (
            index
            for index, (_, own, comment) in enumerate(top)
            if not (comment or heads[index]) and len(own) > 1 and any(map(cells.is_quantity, own))
        )
        if (first := next(data, None)) is None:
            raise ValueError("it has no rows of numbers")
        self.first, self.width = top[first], max(len(row.cells) for row in top[first:])
        above = list(itertools.compress(top[:first], heads))
        self.units: list[str] = (table.units_in(above[-1]) or []) if len(above) > 1 else []
        above = above[: -1 if self.units else None]
        self.header: list[Cell] = above[-1].cells if above else []
        self.rows: Iterator[Row] = itertools.chain(top[first:], rows)
        self.length = length - first

    def shown(self) -> str:
        """The first row with its columns' numbers, for a message."""
        return ", ".join(f"{k}: {str(x)[:24]}" for k, x in enumerate(self.first.cells[:16], 1))

    def unit_of(self, column: Column) -> str | None:
        return column.unit or "".join(self.units[column.place : column.place + 1]) or None

    def places(self, where: Where, roles: dict[str, Column]) -> dict[int, list[str]]:
        """Conditions by the columns' places. A condition may name a role too."""
        return {(roles.get(x) or naming.find(x, self.header)).place: v for x, v in where.items()}


class Gathered:
    """The chosen columns of the rows that have been read so far."""

    def __init__(
        self,
        records: Records,
        numbers: dict[Role, Quantity],
        texts: dict[str, Column],
        where: dict[int, list[str]],
        decimal: str | None,
    ) -> None:
        self.records, self.quantities, self.ids = records, numbers, texts
        self.where, self.decimal = where, decimal
        self.width = 1 + max(
            [x.place for x in numbers.values()] + [x.place for x in texts.values()]
        )
        if self.width > max(records.width, len(records.header)):
            raise ValueError(f"there is no column {self.width}: the first row is {records.shown()}")
        self.parts: dict[Role, list[np.ndarray]] = {role: [] for role in (*numbers, *texts)}
        self.names: dict[str, dict[Cell, int]] = {role: {} for role in texts}
        self.damaged: dict[Role, list[tuple[int, Cell]]] = {role: [] for role in numbers}
        self.mark: str | None = None
        self.left_out = Counter[str]()  # rows, by cause
        self.others = dict[str, None]()  # some values that do not meet the conditions
        self.count = 0
        self.finished = False

    def read(self, most: float = np.inf) -> None:
        """On to the end, or until so many rows have been taken."""
        while self.count < most and not self.finished:
            size = PIECE if self.count else FIRST_PIECE
            piece = list(itertools.islice(self.records.rows, size))
            self.finished = len(piece) < size
            if self.count + self.left_out.total() + len(piece) > MAX_ROWS:
                raise TooLarge(f"the log is too large: the limit is {MAX_ROWS:,} rows")
            if piece := self._wanted(piece):
                self._add(piece)
        if not self.count:
            raise ValueError(
                f"no row meets --where: the values are {', '.join([*self.others][:12])}"
            )
        for role, damaged in self.damaged.items():
            if len(damaged) > DAMAGED * self.count:
                (line, cell), column = damaged[0], self.quantities[role]
                column.size(table.split_unit(cell, cells.UNITS)[1])
                wanted = "a time, such as 12.5 or 2024-05-01 09:30:00"
                raise ValueError(
                    f"line {line} has {table.not_a_number(cell)} in column {column.place + 1}, "
                    f"where {wanted if column.is_time else 'a number'} should be"
                )

    def _wanted(self, rows: list[Row]) -> list[Row]:
        piece = [row for row in rows if not row.comment and row.cells != self.records.header]
        self.left_out["are comments or repeat the header"] += len(rows) - len(piece)
        for place, values in self.where.items():
            own = [row.cells[place] if place < len(row.cells) else "" for row in piece]
            wanted = {x: table.as_text(x).lower() in map(str.lower, values) for x in set(own)}
            if len(self.others) < 12:
                self.others |= dict.fromkeys(map(table.as_text, own[:200]))
            piece = list(itertools.compress(piece, map(wanted.get, own)))
            self.left_out["do not meet --where"] += len(own) - len(piece)
        return piece

    def _add(self, piece: list[Row]) -> None:
        by_column = list(itertools.zip_longest(*(row.cells for row in piece), fillvalue=""))
        by_column += [("",) * len(piece)] * (self.width - len(by_column))
        if self.mark is None:
            every = (x for each in self.quantities.values() for x in by_column[each.place])
            sample = (table.split_unit(cell, cells.UNITS)[0] for cell in every if cell != "")
            self.mark = table.decimal_mark(sample, self.records.delimiter, self.decimal)
        for role, quantity in self.quantities.items():
            own = by_column[quantity.place]
            values, bad = cells.numbers(own, self.mark, quantity)
            self.parts[role].append(values)
            self.damaged[role] += [(piece[row].line, own[row]) for row in bad]
        for role, column in self.ids.items():
            names = self.names[role]
            codes = [names.setdefault(x, len(names)) for x in by_column[column.place]]
            self.parts[role].append(np.array(codes, int))
        self.count += len(piece)

    def numbers(self, role: Role) -> np.ndarray:
        """In the column's unit, with NaN where a cell is empty or damaged."""
        return np.concatenate(self.parts[role])

    def texts(self, role: str) -> Texts:
        """A role that has no column has one empty id."""
        if role not in self.ids:
            return Texts([""], np.zeros(self.count, int))
        return Texts([*map(table.as_text, self.names[role])], np.concatenate(self.parts[role]))

    def damaged_cells(self) -> Counter[str]:
        found = list(itertools.chain(*self.damaged.values()))
        if not found:
            return Counter()
        line, cell = min(found, key=lambda each: each[0])
        return Counter(
            {f"are not numbers (line {line} has {table.not_a_number(cell)})": len(found)}
        )
