"""The axes of a sweep whose keys are the user's own."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jax_utmost.common import checks
from jax_utmost.common.types import Tree
from jax_utmost.files.formats import arrays
from jax_utmost.files.settings.schema import names_file
from jax_utmost.sweeps import axes, rows
from jax_utmost.sweeps.axes import Axis
from jax_utmost.sweeps.parameters import Parameter

_NUMBER = Parameter("number")


def own_axis(name: str, value: Tree, folder: Path, seed: int, decimal: str | None) -> Axis:
    """Its columns are arrays. Those of objects are labels, which the functions do not get."""
    if isinstance(value, Mapping):
        return axes.numeric_axis(name, _NUMBER, value, lambda x: _NUMBER.convert(name, x), seed)
    if name == "table" and isinstance(value, str):
        columns = rows.own_columns(*arrays.locate(value, folder), decimal)
    elif names_file(value):
        columns = {name: np.array(arrays.read_array(*arrays.locate(value, folder), name, decimal))}
        if not value.lower().endswith(arrays.BINARY) and columns[name].shape[1:] == (1,):
            columns[name] = columns[name][:, 0]
    else:
        listed = np.array(value if isinstance(value, list) else [value], object)
        if text := [each for each in listed.flat if isinstance(each, str)]:
            raise ValueError(f"{text[0]!r} is no number: give plain numbers in your own units")
        flags = listed.size and all(isinstance(each, bool) for each in listed.flat)
        columns = {name: listed.astype(bool) if flags else checks.real_array(name, listed.tolist())}
    if not all(each.ndim and each.size for each in columns.values()):
        raise ValueError("it has no values")
    size = len(next(iter(columns.values())))
    return Axis(size, lambda indices: {key: each[indices] for key, each in columns.items()})
