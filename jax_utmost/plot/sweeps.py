"""Figures of a sweep."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib import colors
from matplotlib.axes import Axes

from jax_utmost.common.text import number
from jax_utmost.plot.drawing import axis_for, literal
from jax_utmost.search.measures import MEASURES
from jax_utmost.sweeps.output import SweepResult

# A parameter with more values than this is cut into as many bins, unless it is a range of up
# to so many steps.
BINS, STEPS = 40, 1000
# A second parameter with up to this many values gives lines, and with more a heat map.
LINES = 6


def _levels(column: pa.ChunkedArray, angle: bool, most: int) -> tuple[np.ndarray, np.ndarray]:
    """A column's levels, and each row's index among them. A list counts as its mean."""
    if pa.types.is_list(column.type):
        whole = column.combine_chunks()
        owners = np.arange(len(whole))
        while pa.types.is_list(whole.type):
            owners, whole = owners[pc.list_parent_indices(whole)], whole.flatten()
        sums = np.bincount(owners, whole.to_numpy(zero_copy_only=False), len(column))
        values = sums / np.maximum(np.bincount(owners, minlength=len(column)), 1)
    else:
        values = column.to_numpy()
    if values.dtype in (object, bool):
        return np.unique(values.astype(str), return_inverse=True)
    values = np.where(np.isfinite(values), values, np.nanmin(values))
    values = np.degrees(values) if angle else values
    levels, index = np.unique(values, return_inverse=True)
    if len(levels) <= most:
        return levels, index
    edges = np.linspace(levels[0], levels[-1], BINS + 1)
    return (edges[1:] + edges[:-1]) / 2, np.minimum(
        np.searchsorted(edges, values, "right") - 1, BINS - 1
    )


def sweep(
    result: SweepResult,
    ax: Axes | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    value: str | None = None,
) -> Axes:
    """The median of column ``value`` against ``x``: a line, or with ``y`` lines or a heat map.

    By default ``x`` and ``y`` are swept parameters, those with plain numbers first. The
    ``value`` is then the rms error, or for your own problem the criterion.

    >>> spec = {"model": "toa", "count": 6, "sweep": {"sigma": [1, 2]}}
    >>> ax = ju.plot.sweep(ju.sweep(spec, "results"))
    """
    angles, value = result._angles, value or ("value" if result._is_own else "rms")
    table = result.read(list(dict.fromkeys([value, *filter(None, (x, y)), *result.swept])))
    if not (pa.types.is_floating(table[value].type) or pa.types.is_integer(table[value].type)):
        raise ValueError(f"the column {value!r} does not hold numbers")
    if x is None:

        def rank(name: str) -> int:
            kind = table[name].type
            if name in angles and not pa.types.is_list(kind) and len(table[name].unique()) == 1:
                return 4
            tests = pa.types.is_floating(kind), name == "count", pa.types.is_string(kind), True
            return tests.index(True)

        names = sorted((name for name in result.swept if name != y), key=rank) or [str(y)]
        x, y = names[0], y or next((name for name in names[1:] if rank(name) < 3), None)
    ranges = {
        k: x for k, x in result.specification["sweep"].items() if isinstance(x, dict) and "to" in x
    }
    xs, column = _levels(table[x], x in angles, STEPS if x in ranges else BINS)
    ys, row = (
        _levels(table[y], y in angles, STEPS if y in ranges else BINS)
        if y
        else (np.zeros(1), 0 * column)
    )
    values = table[value].to_numpy().astype(float)
    medians = np.full((len(ys), len(xs)), np.nan)
    cell = (row * len(xs) + column)[np.isfinite(values)]
    order = np.argsort(cell, kind="stable")
    cells, firsts = np.unique(cell[order], return_index=True)
    for index, group in zip(
        cells, np.split(values[np.isfinite(values)][order], firsts[1:]), strict=False
    ):
        medians.flat[index] = np.median(group)

    def ticks(levels: np.ndarray) -> np.ndarray | list[str]:
        return [literal(level) for level in levels] if levels.dtype.kind == "U" else levels

    ax, metres = axis_for(ax), not result._is_own and (value == "rms" or value.startswith("error_"))
    titles = {"rms": "rms error"}
    if result._is_own:
        name = result.read(["criterion"])["criterion"][0].as_py()
        titles["value"] = MEASURES[name].meaning if name in MEASURES else "your criterion"
    if ranges.get(x, {}).get("log"):
        ax.set_xscale("log")
    label = literal(
        ("median " if len(cells) < len(cell) else "") + titles.get(value, value) + " (m)" * metres
    )
    wide = bool(len(cells)) and 0 < 30 * np.nanmin(medians) < np.nanmax(medians)
    if len(ys) > LINES:
        image = ax.pcolormesh(
            ticks(xs),
            ticks(ys),
            medians,
            shading="nearest",
            norm=colors.LogNorm() if wide else None,
            cmap="viridis_r",
        )
        if ranges.get(y, {}).get("log"):
            ax.set_yscale("log")
        ax.figure.colorbar(image, ax=ax, label=label)
        ax.set_ylabel(literal(y) + " (°)" * (y in angles))
    else:
        for index, level in enumerate(ys):
            # A line goes on across an empty bin, and breaks where every scenario is invalid.
            held = np.unique(column[row == index])
            ax.plot(
                ticks(xs[held]),
                medians[index, held],
                marker=".",
                label=literal(f"{y} {level if isinstance(level, str) else number(level)}")
                + "°" * (y in angles),
            )
        ax.set(ylabel=label, yscale="log" if wide else "linear")
        if y:
            ax.legend()
    ax.set_xlabel(
        literal(f"mean of {x}" if pa.types.is_list(table[x].type) else x) + " (°)" * (x in angles)
    )
    return ax
