"""Matrices and stacks of them from .csv, .xlsx, .npy, .npz and .mat files."""

import codecs
import re
from pathlib import Path

import numpy as np

from jax_utmost.common import checks
from jax_utmost.files.formats import table
from jax_utmost.files.formats.inputs import announce
from jax_utmost.files.formats.text import (
    MEGABYTE,
    check_archive,
    check_size,
    parsing,
    read_text,
    reading,
)

BINARY = ".npy", ".npz", ".mat"
# .npz and .mat files are read whole. A .npy file is mapped, and may have any size.
LIMIT = 1000 * MEGABYTE


def locate(reference: str, folder: Path) -> tuple[Path, str | None]:
    """The file and the variable or sheet in a reference such as ``noise.mat:R``."""
    named = re.fullmatch(r"(.*\.(?:npz|mat|xlsx|xlsm)):(.+)", reference, re.IGNORECASE)
    path = folder / Path(named[1] if named else reference).expanduser()
    announce(path, reference)
    return path, named[2] if named else None


def read_array(
    path: Path, key: str | None = None, hint: str = "", decimal: str | None = None
) -> np.ndarray:
    """The array in a file. Of several, that named ``key``, or else ``hint``."""
    with reading(path):
        suffix = path.suffix.lower()
        if suffix not in BINARY:
            return _from_table(
                table.one_sheet(table.read_sheets(path), key, f"{path.name}:NAME"), decimal
            )
        found: np.ndarray
        if suffix == ".npy":
            with parsing("NumPy"):
                found = np.lib.format.open_memmap(path, mode="r")
        else:
            found = (
                _from_archive(path, key, hint)
                if suffix == ".npz"
                else _from_matlab(path, key, hint)
            )
        return checks.real_array("its array", found)


def _choose(names: list[str], key: str | None, hint: str, path: Path) -> str:
    key = key or (names[0] if len(names) == 1 else hint)
    if key not in names:
        raise ValueError(
            f"it holds {', '.join(names) or 'no array'}: name one, "
            f"as in {path.name}:{(names or ['NAME'])[0]}"
        )
    return key


def _from_archive(path: Path, key: str | None, hint: str) -> np.ndarray:
    check_archive(path, "NumPy", LIMIT)
    with parsing("NumPy"):
        archive = np.load(path, allow_pickle=False)
    with archive:
        name = _choose(archive.files, key, hint, path)
        with parsing("NumPy"):
            return archive[name]


def _from_matlab(path: Path, key: str | None, hint: str) -> np.ndarray:
    from scipy import io

    check_size(path.stat().st_size, LIMIT)
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith((b"MATLAB 7.3", b"\x89HDF", b"Octave-1")):
        raise ValueError(
            "MATLAB's -v7.3 files and Octave's binary ones are not read: save it again with -v7"
        )
    if start.startswith((b"#", b"%", codecs.BOM_UTF8, codecs.BOM_UTF16)):
        return _from_octave(path, key, hint)
    if re.fullmatch(rb"[-+.\deE\s]+", start):
        return _from_table(table.read_sheets(path)[0], ".")
    with parsing("MATLAB"):
        shapes = {name: shape for name, shape, _ in io.whosmat(path)}
    name = _choose(list(shapes), key, hint, path)
    check_size(8 * int(np.prod(shapes[name], dtype=float)), LIMIT)
    with parsing("MATLAB"):
        array = io.loadmat(path, variable_names=[name])[name]
    array = array.toarray() if hasattr(array, "toarray") else array
    return _restacked(array)


def _restacked(array: np.ndarray) -> np.ndarray:
    """MATLAB stacks matrices along its last axis. In a cube, symmetry tells which one that is."""
    if array.ndim == 3 and array.shape[0] == array.shape[1] and array.dtype.kind in "iuf":
        with np.errstate(all="ignore"):
            symmetric = np.isclose(array, array.swapaxes(0, 1), atol=0).all(axis=(0, 1))
        if array.shape[1] != array.shape[2] or symmetric[0]:
            return np.moveaxis(array, -1, 0)
    return array


def _from_octave(path: Path, key: str | None, hint: str) -> np.ndarray:
    """Octave's text format: each variable is some lines of ``# key: value``, and its numbers."""
    parts = re.split(r"(?m)^[#%] name: (\S+) *\n", read_text(path, table.LIMIT))
    variables = dict(zip(parts[1::2], parts[2::2], strict=True))
    text = variables[_choose(list(variables), key, hint, path)]
    facts = dict(re.findall(r"(?m)^[#%] (\w+): (.*\S)", text))
    kind = facts.get("type", "")
    if not re.fullmatch(r"(global )?(u?int\d+ |float )?(diagonal )?(matrix|scalar)", kind):
        raise ValueError(f"Octave's type {kind!r} is not read: save a plain matrix")
    with parsing("Octave"):
        numbers = np.array(re.sub(r"(?m)^[#%].*", "", text).replace("NA", "nan").split(), float)
        if "ndims" in facts:
            sides = numbers[: int(facts["ndims"])].astype(int)
            return _restacked(numbers[len(sides) :].reshape(sides, order="F"))
        if "diagonal" in kind:
            check_size(8 * len(numbers) ** 2, LIMIT)
            return np.diag(numbers)
        return numbers.reshape(int(facts.get("rows", 1)), int(facts.get("columns", 1)))


def _from_table(sheet: table.Sheet, decimal: str | None) -> np.ndarray:
    """The block of numbers, without titles, a header or a column of names."""
    rows = [row for row in sheet.rows if not row.comment]
    width = len(rows[-1].cells) if rows else 0

    def is_data(row: table.Row) -> bool:
        numbers = sum(map(table.is_number, row.cells))
        return (
            numbers > 0
            and 2 * numbers >= min(width, len(row.cells) + 1)
            and (len(row.cells) > 1 or width == 1)
        )

    while rows and not is_data(rows[0]):
        rows.pop(0)
    if not rows:
        raise ValueError("it holds no numbers")
    above = [row for row in sheet.rows if row.line < rows[0].line and len(row.cells) == width]
    # pandas writes an index under an empty corner, and numbers its columns if they have no names.
    numbered = [table.as_text(cell) for cell in rows[0].cells]
    labels = [str(index) for index in range(width)]
    indexed = numbered == ["", *labels[:-1]] or bool(above and above[-1].cells[0] == "")
    if numbered == ["", *labels[:-1]] or (numbered == labels and len(rows) == width + 1):
        rows = rows[1:]
    skip = 0
    while skip < width - 1 and not any(
        table.is_number(c) for row in rows for c in row.cells[skip : skip + 1]
    ):
        skip += 1
    skip = max(skip, int(indexed))
    mark = table.decimal_mark(
        (cell for row in rows for cell in row.cells[skip:]), sheet.delimiter, decimal
    )
    matrix = np.empty((len(rows), width - skip))
    for entries, row in zip(matrix, rows, strict=True):
        if len(row.cells) != width:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, and the last line has {width}"
            )
        for column, cell in enumerate(row.cells[skip:]):
            value = table.number(cell, mark)
            if value is None and str(cell).lower().lstrip("+-") not in ("nan", "inf"):
                raise ValueError(
                    f"line {row.line} has {table.not_a_number(cell)} where a number should be"
                )
            entries[column] = float(cell) if value is None else value
    return matrix
