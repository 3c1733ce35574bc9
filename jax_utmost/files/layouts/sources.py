"""Parsing a layout file of any format, once, for all its readings."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from jax_utmost.files.formats import arrays, table, trees
from jax_utmost.files.formats.table import Row, Sheet
from jax_utmost.files.formats.text import TooLarge, read_text
from jax_utmost.files.layouts import geo, points_table, points_tree
from jax_utmost.files.layouts.choices import POSSIBLE, Choice
from jax_utmost.files.layouts.points_table import Points, Rows
from jax_utmost.files.layouts.stations import stations_in

# Formats that hold positions in no fixed place, by a mark in their text.
_UNREAD = {
    "a ROS launch file": r"<launch[\s>]|def generate_launch_description",
    "a libconfig file": r"(?m)^\s*[\w-]+\s*[=:]\s*[({\[][^;]{0,100000}+;",
}
# These are read where they happen to be a table too, so their marks only explain a failure.
_HARDLY_READ = {
    "JSON Lines, with an object on each line": r"\A\s*\{.*\}[ \t]*\n\s*\{",
    "an INI file, with sections and keys": r"(?m)^\s*\[[\w .:-]+\][ \t]*\n\s*[\w.-]+\s*[=:]",
    "text with a labelled line for each axis": r"(?im)^.{0,40}\bx\s*[:=].*\d.*\n.{0,40}\by\s*[:=]",
}


def _array(path: Path, key: str | None) -> Sheet:
    array = arrays.read_array(path, key, "sensors")
    if array.ndim != 2 or array.size > 300_000:
        raise ValueError(f"its array must be a list of positions, but has shape {array.shape}")
    return Sheet(
        [Row(line, cells) for line, cells in enumerate(array.tolist(), 1)], None, "", "row"
    )


def _drawn(path: Path) -> Sheet:
    """The sensors of a DXF file that `place` wrote."""
    from jax_utmost.files.layouts.export import MARK
    from jax_utmost.files.plans.dxf import Dxf

    rows: list[Row] = []
    for each in Dxf(path).document.modelspace().query("POINT"):
        if each.has_xdata(MARK):
            size, dim, *name = (tag.value for tag in each.get_xdata(MARK))
            place = [size * x for x in each.dxf.location.xyz[:dim]]
            rows.append(Row(len(rows) + 1, [bytes.fromhex("".join(name)).decode(), *place]))
    if not rows:
        raise ValueError("of DXF files, only those that place wrote are layouts: export it as CSV")
    header = ["name", "x [m]", "y [m]", "z [m]"][: len(rows[0].cells)]
    return Sheet([Row(0, [*header]), *rows], None, "", "DXF point")


def _from_places(tree: object, rows: Rows, choice: Choice) -> Points:
    sheet, notes, may_be_local = geo.as_sheet(tree, choice.unit)
    points = points_table.find_points(sheet, rows, choice)
    others = [Choice(unit="m", doubt=POSSIBLE)] * may_be_local
    return points._replace(notes=notes + points.notes, others=[*points.others, *others])


def _from_stations(sheet: Sheet, notes: list[str], rows: Rows, choice: Choice) -> Points:
    points = points_table.find_points(sheet, rows, choice)
    return points._replace(notes=notes + points.notes)


def _unread(name: str) -> ValueError:
    return ValueError(
        f"this is {name}, which is not read: copy the positions into a CSV file with the columns "
        "name,x,y,z"
    )


@contextlib.contextmanager
def naming_the_format(path: Path) -> Iterator[None]:
    """A failure that offers no reading may come of a format that is not read."""
    try:
        yield
    except ValueError as error:
        known = trees.kind_of(path) not in (None, "JSON") or path.suffix.lower() == ".csv"
        if not (known or isinstance(error, TooLarge) or " gives " in str(error)):
            with path.open("rb") as file:
                top = file.read(100_000).decode(errors="replace").replace("\r", "").lstrip("\ufeff")
            for name, mark in _HARDLY_READ.items():
                if re.search(mark, top):
                    raise _unread(name) from error
        raise


def open_layout(
    path: Path, key: str | None, delimiter: str | None, rows: Rows
) -> Callable[[Choice], Points]:
    kind, suffix, text = trees.kind_of(path), path.suffix.lower(), ""
    if suffix in (*arrays.BINARY, ".dxf"):
        return functools.partial(
            points_table.find_points, _drawn(path) if suffix == ".dxf" else _array(path, key), rows
        )
    if kind in (None, "XML") and suffix not in (*table.WORKBOOKS, *table.UNREAD, ".kmz"):
        text = read_text(path, table.LIMIT)
    top = "" if suffix == ".csv" else text[:100_000]
    if not kind and re.match(r"\s*<[?\w][^\n,;]*>", top):
        kind = "XML"
    elif not kind and re.match(r'\s*(\{\s*"|\[\s*[\[{])', top):
        kind = "JSON"
    for name, mark in _UNREAD.items():
        if (kind is None or "launch" in name) and re.search(mark, top):
            raise _unread(name)
    if kind is None:
        # A station's channels may each have a line, so only far too many lines are sure to be.
        if not rows.where and text.count("\n") > min(30 * rows.most, rows.most + 50_000):
            rows.check(len(re.findall(r"(?m)^[^#%\n\d]*\d", text)) - points_table.TOP)
        if top and not delimiter and (stations := stations_in(text)):
            return functools.partial(_from_stations, *stations, rows)
        sheet = table.one_sheet(table.read_sheets(path, delimiter), key, "--key")
        return functools.partial(points_table.find_points, sheet, rows)
    tree = trees.read_document(path, True, kind)
    if geo.holds_places(tree):
        return functools.partial(_from_places, tree, rows)
    return functools.partial(points_tree.find_points, points_tree.with_matrices(tree), rows)
