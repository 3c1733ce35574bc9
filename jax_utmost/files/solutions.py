"""Writing what `optimize` found."""

import csv
import dataclasses
import io
import re
from pathlib import Path

import numpy as np

from jax_utmost.common.types import Tree
from jax_utmost.directions.status import Status
from jax_utmost.files.formats.table import inert
from jax_utmost.files.formats.writing import replacing
from jax_utmost.search.solution import Solution, keyed_leaves

SUFFIXES = ".csv", ".npz", ".mat"
# The most numbers of the bounds' matrices that are written.
MOST_NUMBERS = 2**22


def fields_of(best: Solution) -> dict[str, Tree]:
    names = [each.name for each in dataclasses.fields(best) if each.name not in ("crlb", "posed")]
    fields = {name: getattr(best, name) for name in names}
    fields["status"] = np.array([str(each) for each in Status])[np.asarray(best.status, int)]
    if best.sigma.size * len(best.names) <= MOST_NUMBERS:
        return fields | {"crlb": best.crlb}
    note = "crlb is too large to write, and sigma has the roots of its diagonal."
    return fields | {"crlb": None, "notes": (*best.notes, note)}


def _flat(tree: Tree) -> list[tuple[str, np.ndarray]]:
    return [(".".join(map(str, keys)), np.asarray(each)) for keys, each in keyed_leaves(tree)]


def _design_as_csv(best: Solution) -> str:
    """A line for each row of each array. Three columns or fewer are called x, y and z."""
    batch = np.ndim(best.value)
    arrays = _flat(best.design) + _flat({"indices": best.indices, "shares": best.shares})
    lines = [
        [*[scenario] * batch, inert(name or "design"), row, *np.ravel(entries).tolist()]
        for name, array in arrays
        for scenario, own in enumerate(array if batch else [array])
        for row, entries in enumerate(np.atleast_1d(own))
    ]
    width = max(map(len, lines)) - 2 - batch
    columns = (
        ["value"] if width == 1 else [*"xyz"[:width]] if width <= 3 else map(str, range(width))
    )
    page = io.StringIO()
    csv.writer(page).writerows([[*["scenario"] * batch, "name", "row", *columns], *lines])
    return page.getvalue()


def write_solution(path: Path, best: Solution) -> None:
    arrays: dict[str, Tree] = dict(_flat(fields_of(best)))
    with replacing(path) as file:
        if path.suffix.lower() == ".csv":
            file.write(_design_as_csv(best).encode())
        elif path.suffix.lower() == ".npz":
            np.savez(file, **arrays)
        else:
            from scipy.io import savemat

            plain = {re.sub(r"\W", "_", name, flags=re.ASCII): x for name, x in arrays.items()}
            if len(plain) < len(arrays):
                raise ValueError("two keys of the design have one name in MATLAB: write .npz")
            savemat(file, plain)  # type: ignore[arg-type]
