"""The one reader of tables: delimited text and workbooks, as rows of cells."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Container, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, cast

from jax_utmost.common.types import Cell
from jax_utmost.common.units import METRES, RADIANS, SECONDS
from jax_utmost.files.formats import angles
from jax_utmost.files.formats.text import MEGABYTE, check_archive, parsing, read_text

LIMIT = 20 * MEGABYTE
MAX_CELLS = 5_000_000
WORKBOOKS, UNREAD = (".xlsx", ".xlsm"), (".xls", ".ods", ".numbers")

_GROUPS = "[ '’\u00a0\u202f]"
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:{re.escape(other)}|{_GROUPS})\d{{3}})+)(?:{re.escape(mark)}\d*)?"
        rf"|{re.escape(mark)}\d+)(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_UNITS = {"", "db", "dd", "decimal degrees", *METRES, *SECONDS, *RADIANS}
_COMMENT, _BEFORE_UNIT = re.compile(r"\s*(#+|%|//)"), re.compile(r"\s+(?=[(\[][^\W\d]+[)\]])")
_WITH_UNIT = re.compile(r"(.{0,40}\d)\s*([^\W\d]+|°)")
_ESCAPED = re.compile(r"'(?:[-=+@#%'\s]|//)")
_SUMMARY = re.compile(
    r"(?:(?:grand )?totals?|sum|summe|gesamt|mean|average|mittelwert|centroid):?", re.IGNORECASE
)


class Row(NamedTuple):
    line: int  # counted from one
    cells: list[Cell]  # stripped text, or from a workbook also numbers
    comment: str = ""  # the mark that makes it one


class Sheet(NamedTuple):
    """The rows that are not empty."""

    rows: list[Row]
    delimiter: str | None  # None for a workbook, and " " for any white space
    name: str = ""
    row: str = "line"  # what a row is called


def _tidy(cell: str) -> str:
    return cell.replace("−", "-").replace("–", "-").strip().strip("'\"").strip()


def number(cell: Cell, decimal: str) -> float | None:
    """The number in a cell, if it is one with this decimal mark."""
    if not isinstance(cell, str):
        return None if isinstance(cell, bool) or abs(cell) > 1e308 else float(cell)
    cell = _tidy(cell)
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    return float(
        re.sub(f"{_GROUPS}|{'[.]' if decimal == ',' else ','}", "", cell).replace(",", ".")
    )


def split_unit(cell: Cell, units: Container[str] = METRES) -> tuple[Cell, str | None]:
    """A cell such as ``2.45 m`` as its number and its unit, if that is one of ``units``."""
    match = isinstance(cell, str) and _WITH_UNIT.fullmatch(cell.strip())
    return (match[1], match[2].lower()) if match and match[2].lower() in units else (cell, None)


def is_number(cell: Cell) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def units_in(row: Row) -> list[str] | None:
    """Each cell's unit, if the row holds nothing else, as one below a header may."""
    units = [str(cell).strip("[]() -–").lower() for cell in row.cells]
    return units if all(unit in _UNITS or angles.compass(unit) for unit in units) else None


def is_summary(row: Row) -> bool:
    """Whether a row is labelled as a spreadsheet's total or mean."""
    first = next((cell for cell in row.cells if cell != ""), "")
    return bool(_SUMMARY.fullmatch(str(first)))


def decimal_mark(cells: Iterable[Cell], delimiter: str | None, given: str | None = None) -> str:
    """The decimal mark of some cells. In 7,820 it could be either, and other cells must tell."""
    if given is not None:
        if given not in (".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {given!r}")
        return given
    only: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    bare = False
    for cell in cells:
        if not isinstance(cell, str):
            continue
        if "," not in cell and "." in only:
            continue
        point, comma = number(cell, "."), number(cell, ",")
        if (point is None) != (comma is None):
            only.setdefault("," if point is None else ".", cell)
        elif point != comma:
            doubtful.setdefault("," if "," in cell else ".", cell)
        else:
            bare |= bool(point)
    if len(only) == 2:
        raise ValueError(
            f"the numbers mix decimal marks, as in {only['.']} and {only[',']}: use one"
        )
    if only or not doubtful:
        return next(iter(only), ".")
    mark = next(iter(doubtful))
    # Semicolons go with decimal commas. Thousands marks show beside numbers that have no mark.
    usual = (mark == ",") == (delimiter == ";")
    if len(doubtful) == 1 and (usual or (mark == "." and not bare)):
        return mark
    raise ValueError(
        f"{doubtful[mark]} is ambiguous, as '{mark}' may mark decimals or thousands: "
        "say which is the decimal mark with --decimal . or --decimal ,"
    )


def read_sheets(path: Path, delimiter: str | None = None) -> list[Sheet]:
    """Every sheet that has a number in it. A text file is one sheet."""
    if path.suffix.lower() in UNREAD:
        raise ValueError(f"{path.suffix} files are not read: save it as .xlsx or .csv")
    if path.suffix.lower() in WORKBOOKS:
        sheets = _workbook(path)
    else:
        sheets = [_delimited(read_text(path, LIMIT), delimiter)]
    filled = [
        sheet for sheet in sheets if any(is_number(c) for row in sheet.rows for c in row.cells)
    ]
    return filled or sheets[:1]


def one_sheet(sheets: list[Sheet], name: str | None, option: str) -> Sheet:
    chosen = [sheet for sheet in sheets if name in (None, sheet.name)]
    if len(chosen) != 1:
        names = ", ".join(repr(sheet.name) for sheet in sheets)
        cause = "there are several sheets" if chosen else f"there is no sheet {name!r}"
        raise ValueError(f"{cause}: choose one of {names} with {option}")
    return chosen[0]


def _trimmed(cells: Iterable[Cell]) -> list[Cell]:
    row = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
    while row and row[-1] == "":
        row.pop()
    return row


def _workbook(path: Path) -> list[Sheet]:
    """A formula with no stored value stands as its text, and so is not taken for a blank."""
    import openpyxl

    check_archive(path, "workbook", LIMIT)
    sheets, seen = [], 0
    with parsing("workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles, which are not read
        data = path.read_bytes()
        books = [
            openpyxl.load_workbook(io.BytesIO(data), True, data_only=each) for each in (True, False)
        ]
        for page, source in zip(*(book.worksheets for book in books), strict=True):
            page.reset_dimensions()
            source.reset_dimensions()
            rows = []
            for line, (stored, typed) in enumerate(zip(page, source.values, strict=True), 1):
                seen += len(stored) + 1
                if seen > MAX_CELLS:
                    raise ValueError(f"it has more than {MAX_CELLS:,} cells")
                values = (
                    getattr(formula, "text", formula)
                    if cell.value is None and cell.data_type == "n"
                    else cell.value
                    for cell, formula in zip(stored, typed, strict=True)
                )
                cells = _trimmed(
                    v if isinstance(v, int | float) else "" if v is None else str(v) for v in values
                )
                rows += [Row(line, cells)] if cells else []
            sheets.append(Sheet(rows, None, page.title))
    return sheets


def not_a_number(cell: Cell) -> str:
    """How a message names a cell that should hold a number."""
    if str(cell).startswith("="):
        return "a formula with no stored value (open the file in a spreadsheet, and save it)"
    return repr(cell)[:40] if cell != "" else "nothing"


def comment_note(row: Row, what: str) -> str:
    return (
        f"line {row.line} begins with {row.comment} and is left out as a comment, though it has "
        f"{what}: if that is part of a name, put the name in double quotes"
    )


def _split(lines: list[str], delimiter: str) -> Iterator[Row]:
    comments: dict[int, str] = {}

    def bare() -> Iterator[str]:
        for index, line in enumerate(lines):
            if mark := _COMMENT.match(line):
                # A stray quotation mark in a comment must not swallow the lines after it.
                comments[index], line = mark[1], line[mark.end() :].replace('"', "")
            if delimiter == " ":
                line = _BEFORE_UNIT.sub("", line) if "(" in line or "[" in line else line
                line = line.replace("\t", " ").strip()
            yield line + "\n"

    reader, line = csv.reader(bare(), delimiter=delimiter, skipinitialspace=True), 0
    with parsing("CSV"):
        for raw in reader:
            cells, mark = list(map(str.strip, raw)), comments.get(line, "")
            while cells and not cells[-1]:
                cells.pop()
            open_ended = reader.line_num > line + 1 or (raw and raw[-1].endswith("\n"))
            if open_ended and sum(each.count('"') for each in lines[line : reader.line_num]) % 2:
                raise ValueError(f"a quotation mark on line {line + 1} is never closed")
            # A spreadsheet's #N/A, or a name such as #3, begins data and not a comment.
            if mark and cells and re.match(r"#(\d+\s*[,;\t]|[A-Z/0]+[!?]|N/A)", lines[line]):
                cells[0], mark = "#" + cells[0], ""
            if cells:
                yield Row(line + 1, cast("list[Cell]", cells), mark)
            line = reader.line_num


def _split_unquoted(lines: list[str], delimiter: str) -> Iterator[Row]:
    """As `_split`, and faster, for text with no quotation marks."""
    for index, line in enumerate(lines, 1):
        if line[:1] in "#%/" or line[0].isspace():
            yield from (row._replace(line=index) for row in _split([line], delimiter) if line)
            continue
        cells: list[Cell] = list(map(str.strip, line.split(delimiter)))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(index, cells)


def _lines(text: str, delimiter: str | None) -> tuple[list[str], str]:
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        lines[0], delimiter = "", delimiter or declared[1]
    named = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if len(delimiter := named or _sniff(lines)) != 1:
        raise ValueError(f"delimiter must be one character, tab or space, not {delimiter!r}")
    return lines, delimiter


class Stream(NamedTuple):
    """One sheet of a table that is too long to hold as cells."""

    rows: Iterator[Row]
    delimiter: str | None
    length: int  # about how many rows there are, without comments


def read_rows(
    path: Path, limit: int, delimiter: str | None = None, key: str | None = None
) -> Stream:
    if path.suffix.lower() in (*WORKBOOKS, *UNREAD):
        rows = one_sheet(read_sheets(path), key, "--key").rows
        return Stream(iter(rows), None, len(rows))
    text = read_text(path, limit)
    lines, delimiter = _lines(text, delimiter)
    length = len(lines) - lines.count("") - sum(text.count(f"\n{x}") for x in ("#", "%", "//"))
    split = _split if delimiter == " " or '"' in text else _split_unquoted
    return Stream(split(lines, delimiter), delimiter, length)


def _delimited(text: str, delimiter: str | None) -> Sheet:
    lines, delimiter = _lines(text, delimiter)
    if text.count(delimiter) + len(lines) > MAX_CELLS:
        raise ValueError(f"the file is too large: it has more than {MAX_CELLS:,} cells")
    rows = list(_split(lines, delimiter))
    if (
        delimiter == "\t"
        and len({row.cells.count("") for row in rows[-50:] if len(row.cells) > 1}) > 1
    ):
        # Tabs that only line columns up leave empty cells in different places.
        packed = [row._replace(cells=[cell for cell in row.cells if cell]) for row in rows]
        if len({len(row.cells) for row in packed if len(row.cells) > 1}) == 1:
            rows = packed
    return Sheet(rows, delimiter)


def _sniff(lines: list[str]) -> str:
    """The separator that leaves numbers in the most rows."""
    filled = (
        line for line in lines if re.search(r"\d", line) and not re.match(r"\s*(#\D|%|//)", line)
    )
    sample = [line[:2000] for line in itertools.islice(filled, 200)]

    def rows_with_numbers(mark: str) -> int:
        split = (
            next(csv.reader([line.strip(" ")], delimiter=mark, skipinitialspace=True))
            for line in sample
        )
        return sum(
            len(cells) > 1
            and any(
                re.fullmatch(r"[-+−–]?[\d.,'eE+\- \u00a0\u202f]*\d\.?\s*[a-z°]{0,3}", _tidy(c))
                or angles.degrees(c)
                for c in cells
            )
            for cells in split
        )

    counts = {mark: rows_with_numbers(mark) for mark in "\t;|,"}
    # Between decimal commas, white space shows as a gap between two digits.
    if (
        sample
        and sum(
            bool(
                re.fullmatch(r"[^,]*(?:\d,\d[^,]*)+", line)
                and re.search(r"\d\s+[-+−]?\d+,\d|\d,\d+\s+[-+−]?\d", line)
            )
            for line in sample
        )
        > len(sample) / 2
        and not any(re.search(r"[^\d\s],|\d\.\d", line) for line in sample[-3:])
    ):
        counts[","] = 0
    best = max(counts, key=lambda mark: counts[mark])
    if counts[best] * 2 >= max(len(sample), 1):
        return best
    header = next((line for line in lines if line.strip()), "")
    single = all(len(line.split()) == 1 for line in sample)
    return next((mark for mark in "\t;," if mark in header and single), " ")


def as_text(cell: Cell) -> str:
    """A cell as the name that a user sees in it."""
    if isinstance(cell, str):
        return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell
    return str(int(cell)) if float(cell).is_integer() else str(cell)


def inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return (
        f"'{text}"
        if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
        else text
    )


def escaped(name: str) -> str:
    """A name that is `inert`, is no comment, and that `as_typed` gives back."""
    return f"'{name}" if _ESCAPED.match(f"'{name}") else name


def as_typed(cell: str) -> str:
    return cell[1:] if _ESCAPED.match(cell) else as_text(cell)
