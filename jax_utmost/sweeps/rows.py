"""Scenarios from the rows of a CSV, XLSX or Parquet table."""

import difflib
import functools
import itertools
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jax_utmost.files.formats import table
from jax_utmost.files.formats.text import parsing, reading
from jax_utmost.sweeps.axes import Axis, Columns, Ragged
from jax_utmost.sweeps.parameters import BY_SENSOR, ENDS, PARAMETERS, RAGGED, TEXTS, named

KNOWN = named("text", "count", "number", "sensors", limit=False)
LIMITS = named("sensors", "axes", limit=True)
_BARE = [(name, "") for name in RAGGED]
# A quantity in its parameter's unit, from its name, its text, and the row's model if it has one.
Convert = Callable[[str, object, str | None], object]


def table_axis(
    path: Path, sheet: str | None, decimal: str | None, convert: Convert, limits: bool
) -> tuple[Axis, int]:
    """The axis, and the most sensors that a row has. Other columns are carried to the output.

    So are those of `LIMITS`, unless ``limits`` is set.
    """
    known = KNOWN + LIMITS * limits
    with reading(path):
        cells = (
            _parquet(path)
            if path.suffix.lower() == ".parquet"
            else _text(path, sheet, decimal, known)
        )
        size = len(next(iter(cells.values()), []))
        if not size:
            raise ValueError("the table has no rows")
        for header in cells:
            if not limits and _parameter(header, LIMITS)[0]:
                warnings.warn(
                    f"{path.name}: the column {header!r} is only carried to the output. "
                    "To solve with it, set table_limits = true",
                    stacklevel=2,
                )
        columns = _columns(cells, convert, known)
    widths = [columns[name].values.shape[1] for name in BY_SENSOR if name in columns]
    widths += [int(columns["count"].max())] if "count" in columns else []
    return Axis(
        size, lambda indices: {name: column[indices] for name, column in columns.items()}
    ), max(widths, default=0)


def own_columns(path: Path, sheet: str | None, decimal: str | None) -> dict[str, np.ndarray]:
    """Of a table whose header has the user's own keys. A column of mostly text is one of labels."""
    with reading(path):
        if path.suffix.lower() == ".parquet":
            return {
                name: np.stack(each.tolist()) if each.size and np.ndim(each[0]) else each
                for name, each in _parquet(path).items()
            }
        found = table.one_sheet(table.read_sheets(path), sheet, f"{path.name}:NAME")
        header = _own_header(found)
        body = _body(path, found, header)
        if body and table.units_in(body[0]):
            line = body.pop(0).line
            warnings.warn(f"{path.name}: the units in line {line} are not applied", stacklevel=2)
        cells = _cells(header, body)
        mark = table.decimal_mark(itertools.chain(*cells.values()), found.delimiter, decimal)
        columns = {}
        for name, column in cells.items():
            values = [np.nan if cell == "" else table.number(cell, mark) for cell in column]
            if values.count(None) > len(values) / 2:
                columns[name] = np.array([table.as_text(cell) for cell in column], object)
                continue
            if None in values:
                first = values.index(None)
                warnings.warn(
                    f"{path.name}: the column {name!r} is NaN in {values.count(None)} of its rows, "
                    f"as in line {body[first].line}, which has {table.not_a_number(column[first])}",
                    stacklevel=2,
                )
            columns[name] = np.array(values, float)
        return columns


def _own_header(sheet: table.Sheet) -> table.Row:
    """The first of the fullest rows above the numbers, so that a title is passed over."""
    rows = [row for row in sheet.rows if not row.comment] or sheet.rows
    above = list(itertools.takewhile(lambda row: not any(map(table.is_number, row.cells)), rows))
    if not above:
        raise ValueError(f"line {rows[0].line} must name the columns, but has a number")
    return max(above, key=lambda row: sum(cell != "" for cell in row.cells))


def _body(path: Path, sheet: table.Sheet, header: table.Row) -> list[table.Row]:
    """The rows of scenarios, with a warning for each that only looks like one."""
    body = [row for row in sheet.rows if row.line > header.line and not row.comment]
    notes = [
        table.comment_note(row, "a scenario's cells")
        for row in sheet.rows
        if row.comment
        and row.line > header.line
        and len(row.cells) >= len(header.cells) - 1
        and any(map(table.is_number, row.cells))
    ]
    if body and table.is_summary(body[-1]):
        notes.append(f"line {body.pop().line} is named as a total or a mean, and is left out")
    for note in notes[:30]:
        warnings.warn(f"{path.name}: {note}", stacklevel=2)
    return body


def _cells(header: table.Row, body: list[table.Row]) -> dict[str, list[table.Cell]]:
    for row in body:
        if len(row.cells) > len(header.cells):
            raise ValueError(
                f"line {row.line} has more cells than the header, perhaps from decimal commas: "
                "separate the cells with semicolons"
            )
    names = [str(cell) or f"column_{index + 1}" for index, cell in enumerate(header.cells)]
    if len(set(names)) < len(names):
        raise ValueError("two columns have the same name")
    return {
        name: [row.cells[i] if i < len(row.cells) else "" for row in body]
        for i, name in enumerate(names)
    }


def _choices(known: tuple[str, ...]) -> str:
    return ", ".join(known) + "; columns of limits need table_limits = true" * (known == KNOWN)


def _parquet(path: Path) -> dict[str, np.ndarray]:
    path.stat()
    with parsing("Parquet"):
        found = pq.read_table(path)
    names = [name for name in found.column_names if not name.startswith("__index_level_")]
    decoded = {
        name: found[name].cast(found[name].type.value_type)
        if pa.types.is_dictionary(found[name].type)
        else found[name]
        for name in names
    }
    return {name: column.to_numpy(zero_copy_only=False) for name, column in decoded.items()}


def _parameter(header: str, known: tuple[str, ...]) -> tuple[str, int | None, str]:
    """A header such as ``Sigma 2 [cm]`` as its parameter, its sensor and its unit."""
    match = re.fullmatch(
        r"([a-z_ -]*?)[_ ]?(\d*)\s*(?:[(\[](.*)[)\]])?", header.strip().lower()[:100]
    )
    name = re.sub("[ -]", "_", match[1]) if match else ""
    name = "ranges" if name == "range" else name
    if not match or name not in known or (match[2] and name not in RAGGED):
        return "", None, ""
    return name, int(match[2]) if match[2] else None, match[3] or ""


def _text(
    path: Path, name: str | None, decimal: str | None, known: tuple[str, ...]
) -> dict[str, np.ndarray]:
    parameter = functools.partial(_parameter, known=known)
    sheet = table.one_sheet(table.read_sheets(path), name, f"{path.name}:NAME")
    headers = [
        row
        for row in sheet.rows[:100]
        if any(parameter(str(cell))[0] for cell in row.cells)
        and not any(map(table.is_number, row.cells))
    ]
    if not headers:
        raise ValueError(f"no header names any of {_choices(known)}")
    header = max(headers, key=lambda row: sum(bool(parameter(str(cell))[0]) for cell in row.cells))
    body = _body(path, sheet, header)
    if body and (units := table.units_in(body[0])):
        body.pop(0)
        labelled = [
            f"{cell} [{unit}]" if unit and parameter(str(cell))[::2] in _BARE else cell
            for cell, unit in itertools.zip_longest(header.cells, units, fillvalue="")
        ]
        header = header._replace(cells=labelled)
    cells = _cells(header, body)
    numeric = [name for name in cells if parameter(name)[0] not in ("", *TEXTS)]
    mark = table.decimal_mark(
        (cell for name in numeric for cell in cells[name]), sheet.delimiter, decimal
    )
    columns = {}
    for name, column in cells.items():
        if name in numeric:
            for row, cell in zip(body, column, strict=True):
                if sheet.delimiter is None and str(cell).startswith("="):
                    raise ValueError(f"line {row.line} has {table.not_a_number(cell)} for {name}")
            values = [table.number(cell, mark) for cell in column]
            entries = [
                str(c).replace(mark, ".") or None if v is None else v
                for c, v in zip(column, values, strict=True)
            ]
        else:
            entries = [table.as_text(cell) for cell in column]
        columns[name] = np.array(entries, object)
    return columns


def _columns(cells: dict[str, np.ndarray], convert: Convert, known: tuple[str, ...]) -> Columns:
    columns: Columns = {}
    spread: dict[str, dict[int, list[Any]]] = {}
    models = next(
        (column for header, column in cells.items() if _parameter(header, known)[0] == "model"),
        None,
    )
    size, taken = len(next(iter(cells.values()))), {_parameter(each, known)[0] for each in cells}
    # The first cell of each row that is not a number, which makes that row invalid.
    faults = np.full(size, None, object)

    def numbers(name: str, unit: str, column: np.ndarray) -> list[Any]:
        if column.dtype.kind in "iuf" and not unit and name not in ENDS:
            return [None if x != x else x for x in column.tolist()]
        found: list[Any] = []
        for row, cell in enumerate(column):
            try:
                if name in ENDS and (cell is None or (isinstance(cell, float) and cell != cell)):
                    found.append(None)
                elif cell is None or isinstance(cell, np.ndarray):
                    found.append(cell if cell is None else cell.astype(float))
                elif name in RAGGED and (unit or isinstance(cell, str) or name in ENDS):
                    text = f"{cell}{unit}" if table.is_number(str(cell)) else str(cell)
                    found.append(convert(name, text, None if models is None else models[row]))
                else:
                    found.append(float(cell))
            except (TypeError, ValueError) as error:
                faults[row] = faults[row] or (
                    str(error) if name in RAGGED else f"{name} must be a number, not {cell!r}"
                )
                found.append(np.nan)
        return found

    for header, column in cells.items():
        name, sensor, unit = _parameter(header, known)
        if not name:
            close = difflib.get_close_matches(header.lower(), known, 1, 0.85)
            if close and close[0] not in taken and _could_be(close[0], column, convert):
                raise ValueError(f"unknown column {header!r}: did you mean {close[0]!r}?")
            columns[f"table.{header}"] = column
        elif (
            name in columns or (sensor is None and name in spread) or sensor in spread.get(name, {})
        ):
            raise ValueError(f"{name} is given by two columns")
        elif name in TEXTS:
            texts = [str(cell or "").strip() for cell in column]
            columns[name] = np.array(
                [text.upper() if name == "criterion" else text.lower() for text in texts], object
            )
        elif sensor is not None:
            spread.setdefault(name, {})[sensor] = numbers(name, unit, column)
        elif name in RAGGED:
            columns[name] = Ragged.of(
                [PARAMETERS[name].open_end if x is None else x for x in numbers(name, unit, column)]
            )
        else:
            columns[name] = np.array(numbers(name, "", column), float)
    for name, parts in spread.items():
        given = np.array([parts[sensor] for sensor in sorted(parts)], object).T
        # Rows with fewer sensors leave their last cells empty.
        lengths = given.shape[1] - np.argmax(np.not_equal(given, None)[:, ::-1], axis=1)  # type: ignore[call-overload]
        columns[name] = Ragged(given.astype(float), lengths, False)
    if "count" in columns:
        count = np.nan_to_num(columns["count"], nan=0, posinf=-1, neginf=-1)
        for row in np.flatnonzero((count % 1 != 0) | (count < 0) | (count > 1e9)):
            faults[row] = f"count must be a whole number of sensors, not {columns['count'][row]:g}"
            count[row] = 0
        columns["count"] = count.astype(np.int64)
    if not set(columns) & set(known):
        raise ValueError(f"no column is named as any of {_choices(known)}")
    return columns | {"fault": faults}


def _could_be(name: str, column: np.ndarray, convert: Convert) -> bool:
    """Whether the first cells would suit a parameter. If not, a header like its name is a label."""
    for cell in map(str, column[:20]):
        number = table.number(cell, "." if "." in cell else ",")
        try:
            convert(name, cell if number is None else number if number % 1 else int(number), None)
        except ValueError:
            if cell:
                return False
    return True
