"""Finding named points in a table."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jax_utmost.common.types import Cell
from jax_utmost.common.units import METRES
from jax_utmost.files.formats import angles, table
from jax_utmost.files.formats.table import Row, Sheet
from jax_utmost.files.formats.text import TooLarge
from jax_utmost.files.layouts import headers, sky
from jax_utmost.files.layouts.choices import LIKELY, POSSIBLE, ROWS, Ambiguous, Choice
from jax_utmost.files.layouts.headers import Coordinate

# A header is looked for in this many rows from the top.
TOP = 100


class Points(NamedTuple):
    """Points as the file has them."""

    names: list[str]
    cells: list[list[Cell]]
    places: list[str]  # where each stands in the file
    axes: list[Coordinate]
    source: str
    notes: list[str]
    labels: list[str]  # the coordinates, as --columns would name them
    delimiter: str | None = None
    others: Sequence[Choice] = ()  # other ways to take its points
    header: Sequence[str] = ()


Where = dict[str, list[str]]  # the values that each column may have


class Rows(NamedTuple):
    """Which to take, and how many may be."""

    where: Where
    most: float

    def check(self, count: int) -> None:
        if count > self.most:
            raise TooLarge(
                f"it has too many positions: the limit is {self.most:,}. Choose some with --where"
            )


def matches(fields: Mapping[Any, object], where: Where) -> bool:
    """Whether a row is wanted. Case does not count, and 2024 is 2024.0."""
    found = {str(key).strip().lower(): value for key, value in fields.items()}

    def same(cell: object, value: str) -> bool:
        if not isinstance(cell, str | int | float):
            return False
        numbers = table.number(cell, "."), table.number(value, ".")
        return table.as_text(cell).lower() == value.lower() or None is not numbers[0] == numbers[1]

    return all(
        any(same(found.get(key), value) for value in values) for key, values in where.items()
    )


def refuse_unmatched(rows: Sequence[Mapping[Any, object]], where: Where) -> None:
    names = list(dict.fromkeys(str(key).strip().lower() for row in rows for key in row))
    for key in where:
        if key not in names:
            raise ValueError(
                f"--where names no column {key!r}: choose from {', '.join(names[:30])}"
            )
    if not any(matches(row, where) for row in rows):
        key = next(iter(where))
        cells = (
            cell for row in rows for name, cell in row.items() if str(name).strip().lower() == key
        )
        seen = ", ".join(list(dict.fromkeys(map(str, cells)))[:12])
        raise ValueError(f"no row meets --where: {key} has the values {seen}")


def is_length(cell: Cell) -> bool:
    return table.is_number(table.split_unit(cell)[0]) or angles.degrees(cell) is not None


def _cell(row: Row, index: int) -> Cell:
    return row.cells[index] if index < len(row.cells) else ""


def find_points(sheet: Sheet, wanted: Rows, choice: Choice) -> Points:
    (columns, unit, *_), where = choice, wanted.where
    if columns == ROWS or (not columns and sheet.row == "row" and _lies_down(sheet.rows)):
        turned = zip(
            *(row.cells for row in _data_rows([x for x in sheet.rows if not x.comment])),
            strict=False,
        )
        rows = [Row(line, list(cells)) for line, cells in enumerate(turned, 1)]
        points = find_points(
            Sheet(rows, sheet.delimiter, "", "column"),
            wanted,
            choice._replace(columns="1,2,3"[: 2 * len(rows[0].cells) - 1] if rows else "1,2"),
        )
        return points._replace(source="its rows")
    rows = _upright(_one_row_a_station(sheet.rows))
    header, found = _header(rows, columns)
    body = [row for row in rows if not row.comment and (header is None or row.line > header.line)]
    if header is None:
        body = _data_rows(body)
        found = (
            headers.chosen_columns(columns, [])
            if columns
            else _guess_columns(rows, body, sheet.delimiter)
        )
    elif body and (units := _units(body[0], found)):
        body.pop(0)
        found = {
            index: each._replace(unit=unit) if unit else each
            for (index, each), unit in zip(found.items(), units, strict=True)
        }
    if not body:
        raise ValueError("no positions were found: it needs rows of x, y and perhaps z")
    if unit is None and not any(each.unit for each in found.values()):
        _refuse_stray_unit([row for row in rows if row.line < body[0].line and row is not header])
    if not where:
        wanted.check(len(body) - TOP)
    label = _name_column(header, body, found)
    names = header.cells if header else []
    labels = [headers.label(_cell(header, index) if header else "", index) for index in found]
    source, notes = _source(header, found, sheet), _left_out(rows, body, header, found)
    points = Points([], [], [], list(found.values()), source, notes, labels, sheet.delimiter)
    if not columns:
        pairs = _projected(names) if points.axes[0].axis == "lat" else []
        level = (headers.option_for(names, pair) for pair in pairs)
        others = [Choice(",".join([each, *labels[2:]]), doubt=POSSIBLE) for each in level]
        used = [*found, label, *itertools.chain(*pairs)]
        others += _heights(names, body, used, labels) if len(found) == 2 else []
        others += _turned(body, POSSIBLE) if header is None else []
        points = points._replace(others=others)
    points = points._replace(header=[str(each) for each in names])
    everyone = body
    if where:
        fields = [
            dict(enumerate(row.cells, 1)) | dict(zip(names, row.cells, strict=False))
            for row in body
        ]
        refuse_unmatched(fields, where)
        body = [row for row, own in zip(body, fields, strict=True) if matches(own, where)]
    for row in body:
        cells = [_cell(row, index) for index in found]
        prose = sheet.delimiter == " " and sum(map(is_length, row.cells)) < 2 and row is body[-1]
        if (
            all(cell == "" for cell in cells)
            or (len(row.cells) == 1 and not is_length(row.cells[0]))
            or prose
        ):
            text = str(_cell(row, label or 0))[:40]
            notes.append(f"{sheet.row} {row.line} has no position and is left out: {text!r}")
            continue
        if table.is_summary(row):
            if _sums_up(row, everyone, found):
                notes.append(f"line {row.line} is a total or a mean, and is left out")
                continue
            notes.append(
                f"line {row.line} is named like a total, but is none, and counts as a sensor"
            )
        if header and [str(cell) for cell in row.cells] == [str(cell) for cell in header.cells]:
            continue
        if (
            header
            and sheet.delimiter in (",", " ")
            and any(map(is_length, row.cells[len(header.cells) :]))
        ):
            raise ValueError(
                f"line {row.line} has more cells than the header, perhaps from decimal commas or "
                "a space in a name: quote them, or separate the cells with semicolons"
            )
        name = _cell(row, label) if label is not None else ""
        points.names.append(
            table.as_typed(str(name))
            if sheet.delimiter
            else name
            if sheet.row != "line" and isinstance(name, str)
            else table.as_text(name)
        )
        points.cells.append(cells)
        points.places.append(f"{sheet.row} {row.line}")
        wanted.check(len(points.places))
    return points


def _one_row_a_station(rows: list[Row]) -> list[Row]:
    """FDSN text may have a row for each channel, whose elevation is already that of the sensor."""
    names = [str(cell).lower() for cell in rows[0].cells] if rows else []
    if names[:7] != [
        "network",
        "station",
        "location",
        "channel",
        "latitude",
        "longitude",
        "elevation",
    ]:
        return rows
    kept = {(*row.cells[:3], *row.cells[4:7]): row._replace(cells=row.cells[:7]) for row in rows}
    return list(kept.values())


def _left_out(
    rows: list[Row], body: list[Row], header: Row | None, found: dict[int, Coordinate]
) -> list[str]:
    """Notes on the rows outside the table that hold a position all the same."""
    used = {row.line for row in (*body, header) if row}
    notes = []
    for row in rows:
        # In a comment, a space after the mark or in the name may have moved the cells along.
        ends = [_cell(row, index) for index in found], row.cells[-len(found) :]
        if row.line not in used and any(
            len(own) >= len(found) and all(map(is_length, own)) for own in ends
        ):
            above = f"line {row.line} has a position, but stands above the table and is left out"
            notes.append(table.comment_note(row, "a position") if row.comment else above)
    return notes


def _heights(
    names: list[Cell], body: list[Row], used: list[int | None], labels: list[str]
) -> list[Choice]:
    """A layout in 2-D may have its heights in a column that is not named as one."""
    return [
        Choice(",".join([*labels, headers.label(name, index)]), doubt=POSSIBLE)
        for index, name in enumerate(names[:200])
        if index not in used and headers.may_be_length(name) and is_length(_cell(body[0], index))
    ][:4]


def _projected(names: list[Cell]) -> list[tuple[int, int]]:
    """Beside degrees there may be metres on a map, under names such as UTMx and UTMy."""
    return [
        (k, k + 1)
        for k, (x, y) in enumerate(itertools.pairwise(str(x).lower() for x in names[:200]))
        if x != y and y in (x.replace("x", "y"), x.replace("east", "north"), x.replace("e", "n"))
    ][:2]


def _counts(rows: list[Row], index: int) -> bool:
    """Whether a column numbers the rows."""
    texts = [table.as_text(_cell(row, index)) for row in rows]
    return all(map(str.isdecimal, texts)) and all(
        int(b) - int(a) == 1 for a, b in itertools.pairwise(texts)
    )


def _turned(rows: list[Row], doubt: int) -> list[Choice]:
    """Two or three rows of nothing but numbers may be x, y and z."""
    widths = {len(row.cells) for row in rows[:4]}
    plain = len(rows) in (2, 3) and all(is_length(cell) for row in rows for cell in row.cells[:99])
    return [Choice(ROWS, doubt=doubt)] if plain and len(widths) == 1 and min(widths) > 2 else []


def _lies_down(rows: list[Row]) -> bool:
    """An array seldom has a column of ids, so a wide one has a row for each axis."""
    width = len(rows[0].cells) if rows else 0
    return len(rows) in (2, 3) and (width > 4 or (width == 4 and not _counts(rows, 0)))


def _sums_up(row: Row, body: list[Row], found: dict[int, Coordinate]) -> bool:
    """Whether a row is the total or the mean of the others, or has no position of its own."""

    def numbers(row: Row) -> list[Any]:
        cells = (str(table.split_unit(_cell(row, index))[0]) for index in found)
        return [
            table.number(cell, "," if cell.rfind(",") > cell.rfind(".") else ".") for cell in cells
        ]

    own = numbers(row)
    others = [
        each for each in (numbers(x) for x in body if not table.is_summary(x)) if None not in each
    ]
    if None in own or not others:
        return bool(others)
    totals, room = np.sum(others, axis=0), 0.02 * np.ptp(others, axis=0).max()
    return any(np.abs(totals / count - own).max() <= room for count in (1, len(others)))


def _units(row: Row, found: dict[int, Coordinate]) -> list[str] | None:
    """The coordinates' units, if this row gives them. A named row of dashes is a sensor."""
    units = table.units_in(row._replace(cells=[_cell(row, index) for index in found]))
    return units if units and (all(units) or table.units_in(row)) else None


def _upright(rows: list[Row]) -> list[Row]:
    """A table with x, y and z as its rows, turned so that they are columns."""
    wide = [row for row in rows if len(row.cells) > 2 and not row.comment]
    labelled = (
        [
            row
            for row in wide
            if headers.coordinate(row.cells[0]) and all(map(is_length, row.cells[1:]))
        ]
        if len(wide) <= 4
        else []
    )
    if len(labelled) < max(len(wide) - 1, 2) or not headers.coordinates(
        [row.cells[0] for row in labelled]
    ):
        return rows
    turned = itertools.zip_longest(*(row.cells for row in wide), fillvalue="")
    return [Row(line, list(cells)) for line, cells in enumerate(turned, 1)]


def _header(rows: list[Row], columns: str | None) -> tuple[Row | None, dict[int, Coordinate]]:
    if columns:
        texts = [
            row
            for row in itertools.takewhile(
                lambda row: sum(map(is_length, row.cells)) < 2, rows[:TOP]
            )
            if len(row.cells) > 1
        ]
        for row in reversed(texts[1:]):
            try:
                return row, headers.chosen_columns(columns, row.cells)
            except ValueError:
                continue
        return (texts[0], headers.chosen_columns(columns, texts[0].cells)) if texts else (None, {})
    header: tuple[Row | None, dict[int, Coordinate]] = None, {}
    for row in rows[:TOP]:
        if header[0] and sum(map(is_length, row.cells)) >= 2:
            break
        if not (header[0] and _units(row, header[1])) and (found := headers.coordinates(row.cells)):
            header = row, found
    return header


def _data_rows(rows: list[Row]) -> list[Row]:
    """The rows below any titles. A short row just above full ones is data, to be refused later."""
    for first, row in enumerate(rows):
        numbers = sum(map(is_length, row.cells))
        if numbers >= 2 and 2 * numbers >= sum(cell != "" for cell in row.cells) - 1:
            return rows[first:]
        if numbers >= 2 and len(row.cells) == len(rows[-1].cells):
            return rows[first:]
    return []


def _guess_columns(
    rows: list[Row], body: list[Row], delimiter: str | None
) -> dict[int, Coordinate]:
    full = [row for row in body if sum(map(is_length, row.cells)) >= 2]
    if not full:
        return {}
    width = max(len(row.cells) for row in full)
    above = [
        row
        for row in rows
        if row.line < body[0].line and len(row.cells) == width and not row.comment
    ]
    # Units, or a damaged first row, may stand between the header and the numbers.
    names = next((row.cells for row in reversed(above) if sky.columns_in(row.cells)), [])
    if directions := sky.columns_in(names):
        others = [
            k
            for k in range(width)
            if is_length(_cell(full[0], k)) and sky.may_be_coordinate(names[k])
        ]
        raise Ambiguous(
            "its sensors may be given by their azimuths and elevations, or by other columns",
            [Choice(directions), *_runs(names, others)],
            alone=len(others) < 2,
        )
    if above and delimiter != " ":
        names = above[-1].cells
        lengths = [
            k
            for k in range(width)
            if is_length(_cell(full[0], k)) and headers.may_be_length(names[k])
        ]
        listed = ", ".join(repr(str(cell)) for cell in names[:12])
        raise Ambiguous(
            f"none of the columns {listed} is named as x and y are", _runs(names, lengths)
        )
    numeric = [
        i
        for i in range(min(width, 50))
        if 2 * sum(is_length(_cell(row, i)) for row in full) > len(full)
    ]
    if delimiter == "," and len({len(row.cells) for row in full}) > 1:
        raise ValueError(
            "the rows differ in length, perhaps from decimal commas: "
            "separate the cells with semicolons"
        )
    first = [table.as_text(_cell(row, numeric[0])) for row in full] if numeric else []
    ids = all(text.isdecimal() for text in first) and len(set(first)) == len(first)
    counting = len(first) > 2 and _counts(full, numeric[0])
    fractional = any(
        not table.as_text(_cell(row, i)).lstrip("-").isdecimal()
        for row in full
        for i in numeric[1:]
    )
    if len(numeric) == 4 and (counting or (ids and fractional and numeric[0] == 0)):
        numeric = numeric[1:]
    elif len(numeric) not in (2, 3) or (len(numeric) == 3 and counting and numeric[0] == 0):
        raise Ambiguous(
            f"with no header it is ambiguous which of {len(numeric)} columns of numbers are an "
            "id, x, y and z",
            _turned(full, LIKELY if len(numeric) > 4 else POSSIBLE) + _runs([""] * width, numeric),
        )
    return {index: Coordinate(axis, None) for index, axis in zip(numeric, "xyz", strict=False)}


def _runs(names: list[Cell], numeric: list[int]) -> list[Choice]:
    """Each three columns of numbers in a row, and each two, which leave more unexplained."""
    return [
        Choice(
            headers.option_for(names, numeric[first : first + size]),
            doubt=int(size < min(len(numeric), 3)),
        )
        for size in (3, 2)
        for first in range(min(len(numeric) - size + 1, 8))
    ]


def _refuse_stray_unit(titles: list[Row]) -> None:
    for row in titles:
        text = " ".join(map(str, row.cells))
        for word in headers.words(text):
            if METRES.get(word, 1) != 1 and word not in ("in", "um", "dm", "yard", "foot"):
                raise ValueError(
                    f"line {row.line} mentions {word}, but the columns name no unit: "
                    "give it with --unit"
                )


def _name_column(header: Row | None, body: list[Row], found: dict[int, Coordinate]) -> int | None:
    others = [
        index
        for index in range(min(max(len(row.cells) for row in body[:TOP]), 50))
        if index not in found and any(_cell(row, index) != "" for row in body[:TOP])
    ]
    named = [index for index in others if header and headers.is_name(_cell(header, index))]
    texts = [index for index in named or others if not is_length(_cell(body[0], index))]
    leading = [index for index in others if index < min(found)]
    return next(
        iter(texts + named if named else [i for i in texts if i in leading] + leading + texts), None
    )


def _source(header: Row | None, found: dict[int, Coordinate], sheet: Sheet) -> str:
    if sheet.row not in ("line", "row", "column") and header:
        return f"the {', '.join(str(header.cells[index]) for index in found)} of each {sheet.row}"
    names = [str(_cell(header, index)) if header else str(index + 1) for index in found]
    return f"columns {', '.join(names)}" + (f" of sheet {sheet.name}" if sheet.name else "")
