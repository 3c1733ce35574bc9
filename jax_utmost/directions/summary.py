"""The result of `solve` as tables."""

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.common.tables import Table
from jax_utmost.common.text import number, percent
from jax_utmost.directions.bounds.certificate import PROVED
from jax_utmost.directions.result import Design
from jax_utmost.directions.status import Status
from jax_utmost.models.criteria import CRITERIA


def tables(design: Design, target: ArrayLike | None = None) -> list[Table]:
    *shape, m, n = design.directions.shape
    title = f"{design.criterion}-optimal placement of {m} sensor{'s' * (m > 1)} in {n}-D"
    if shape:
        return [Table(f"{title}, scenarios of shape {tuple(shape)}", [], _overview(design))]
    axes = list("xyz"[:n])
    header = ["sensor", *axes, "azimuth °", "elevation °"][: 2 * n]
    columns = [*design.directions.T, np.degrees(design.azimuths), np.degrees(design.elevations)][
        : 2 * n - 1
    ]
    digits = [4] * n + [1] * (n - 1)
    if design.ranges is not None:
        header += [f"{axis} m" for axis in axes]
        columns += list(design.positions(target).T)
        digits += [int(np.clip(4 - np.log10(design.ranges.max()), 1, 9))] * n
    rows = [
        [str(i), *(f"{round(c[i], d) + 0.0:.{d}f}" for c, d in zip(columns, digits, strict=True))]
        for i in range(m)
    ]
    found = [Table(title, header, rows), Table("", [], _facts(design))]
    if design.optima:
        optima = [[number(each.value, 7), str(each.reached)] for each in design.optima]
        found.append(Table("Local optima", ["value", "starts"], optima))
    return found


def _facts(design: Design) -> list[list[str]]:
    criterion = CRITERIA[design.criterion]
    errors = ", ".join(
        f"{axis} known" if j in design.known else f"{axis} {number(s)} m"
        for j, (axis, s) in enumerate(zip("xyz", design.sigma, strict=False))
    )
    arcs = {"elevation": design.elevation_limits, "azimuth": design.azimuth_limits}
    limits = ", ".join(f"{name} {_span(arc)}" for name, arc in arcs.items() if arc)
    advice = "" if design.status == Status.CONVERGED else f". {design.status.message}"
    return [
        [
            "value",
            f"{number(design.value, 7)} {criterion.unit}".strip() + f" ({criterion.meaning})",
        ],
        *[["limits", limits]] * bool(limits),
        ["proof", verdict(design.gap, design.lower_bound)],
        ["error", f"{errors}; rms {number(design.rms)} m"],
        ["gain", f"{percent(design.gain)} against an evenly spread layout"],
        [
            "status",
            f"{design.status} after {design.iterations} iterations, "
            f"best of {design.starts}{advice}",
        ],
    ]


def _span(arc: tuple[np.ndarray, np.ndarray]) -> str:
    low, high = np.degrees(arc)
    return (
        "by sensor" if np.ptp(low) or np.ptp(high) else f"{number(low[0])}° to {number(high[0])}°"
    )


def _overview(design: Design) -> list[list[str]]:
    solved = Status.CONVERGED, Status.NOT_CONVERGED, Status.INVALID_INPUT
    rows = [[str(status), f"{np.sum(design.status == status):,}"] for status in solved]
    values = design.value[np.isfinite(design.value)]
    if values.size:
        rows.append(["value", f"{number(values.min(), 7)} to {number(values.max(), 7)}"])
    gaps = design.gap[np.isfinite(design.gap)]
    if gaps.size:
        rows.append(["globally optimal", f"{np.sum(design.proved):,}"])
        rows.append(["worst", verdict(gaps.max())])
    return rows


def verdict(gap: float, lower_bound: float | None = None) -> str:
    """What a gap proves, in words. It is rounded up, so that the words stay true."""
    if np.isnan(gap):
        return "no bound (not asked for, or correlated AOA in 3-D takes part, which has none)"
    bound = "" if lower_bound is None else f" (lower bound {number(lower_bound, 7)})"
    if gap <= PROVED:
        return f"globally optimal{bound}"
    step = 10 ** (np.floor(np.log10(100 * gap)) - 1)
    return f"within {np.ceil(100 * gap / step) * step:.3g} % of optimal{bound}"
