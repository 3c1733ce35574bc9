"""Which rows of a sweep share a shape, and so one call of the solver."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from jax_utmost.sweeps.axes import Columns, Stack
from jax_utmost.sweeps.parameters import BY_SENSOR, RAGGED, TEXTS


def sensor_counts(columns: Columns, size: int) -> np.ndarray:
    """Each row's number of sensors, from whatever gives it. Zero if nothing does."""
    counts = columns.get("count", np.zeros(size, np.int64))
    for name, column in columns.items():
        if name in BY_SENSOR:
            counts = np.where((counts == 0) & (column.lengths > 1), column.lengths, counts)
        elif isinstance(column, Stack):
            counts = np.where(counts == 0, column.sensors, counts)
    return np.asarray(counts)


def groups(columns: Columns, size: int) -> Iterator[np.ndarray]:
    """The rows that one call of the solver can take."""
    keys = [columns[name] for name in (*TEXTS, "count")]
    keys += [columns[name].lengths for name in RAGGED if name in columns]
    code = np.zeros(size, np.int64)
    for key in keys:
        if (key != key[0]).any():
            inverse = (
                pa.array(key).dictionary_encode().indices.to_numpy()
                if key.dtype == object
                else np.unique(key, return_inverse=True)[1]
            )
            code = np.unique(code * size + inverse, return_inverse=True)[1]
    order = np.argsort(code, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(code[order])) + 1)
