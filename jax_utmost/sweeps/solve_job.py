"""The `Job` of `solve`: a part's scenarios grouped by shape, solved, and laid out as a table."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jax_utmost.common import checks
from jax_utmost.common.checks import AXES
from jax_utmost.common.types import Tree
from jax_utmost.directions.blocks import solve_checked
from jax_utmost.directions.options import check_options
from jax_utmost.directions.problem import DirectionProblem
from jax_utmost.directions.status import Status
from jax_utmost.directions.validation import check_method, check_problem
from jax_utmost.files.settings import schema
from jax_utmost.files.settings.keys import indexed
from jax_utmost.files.settings.scenario import ARCS
from jax_utmost.models.base import check_size
from jax_utmost.models.faults import Faults, positive, worded
from jax_utmost.sweeps.axes import Columns, Ragged, Stack
from jax_utmost.sweeps.groups import groups
from jax_utmost.sweeps.job import Job, Worker
from jax_utmost.sweeps.parameters import BY_SENSOR, COVARIANCES, PARAMETERS
from jax_utmost.sweeps.plan import SweepPlan

# A part holds at most this many scenarios, and this many entries of their covariances.
PART_ROWS, PART_ENTRIES = 2**14, 2**20

_FLOATS = "value", "lower_bound", "gap", "rms", "gain"
_COUNTS = "iterations", "starts"


class SolveJob(Job):
    def __init__(self, tree: Tree, folder: Path) -> None:
        self.plan = plan = SweepPlan(tree, folder)
        self.specification, self.size = plan.specification, plan.size
        self.part_rows = plan.grid.part_rows(min(PART_ROWS, PART_ENTRIES // plan.width**2))
        self.swept = [name for name in plan.varied if not name.startswith("table.")]

    def solve(self, scenarios: np.ndarray, worker: Worker) -> pa.Table:
        return _solved(self.plan, scenarios, worker)


def _solved(plan: SweepPlan, scenarios: np.ndarray, worker: Worker) -> pa.Table:
    device, threads, fused, advance = worker
    columns, size, dim = plan.columns(scenarios), len(scenarios), plan.keys.dim
    counts = columns["count"]
    results = {name: np.full(size, np.nan) for name in _FLOATS} | {
        name: np.zeros(size, np.int64) for name in _COUNTS
    }
    status, causes = np.full(size, int(Status.INVALID_INPUT)), np.full(size, None, object)
    errors, directions = np.full((size, dim), np.nan), np.full((size, plan.width, dim), np.nan)
    drawn = np.full((size, plan.width**2 if "wishart" in columns else 0), np.nan)
    for rows in groups(columns, size):
        # Usually all rows are one group, and sound. Then nothing needs picking out.
        whole = len(rows) == size
        own = columns if whole else {name: column[rows] for name, column in columns.items()}
        count = int(counts[rows[0]])
        # Only a fault of the input is stored. Any other ends the sweep, which can then be resumed.
        try:
            problem, faults, correlation = _posed(plan, own)
            options = check_options(
                count,
                **plan.keys.search(),
                device=device,
                threads=threads,
                tuned=plan.tuned,
                fused=fused,
            )
            check_method(problem, options)
        except ValueError as error:
            causes[rows] = str(error)
            advance(len(rows))
            continue
        design = solve_checked(problem, options, advance)
        faults = {index[0]: cause for index, cause in design.causes.items()} | faults
        good: np.ndarray | slice = (
            np.delete(np.arange(len(rows)), list(faults)) if faults else slice(None)
        )
        kept = good if whole else rows[good]
        for name, column in results.items():
            column[kept] = getattr(design, name)[good]
        status[kept], errors[kept] = design.status[good], design.sigma[good]
        directions[kept, :count] = design.directions[good]
        causes[rows[list(faults)]] = list(faults.values())
        if "wishart" in columns and correlation is not None:
            drawn[rows, : count**2] = correlation.reshape(len(rows), -1)
    if "fault" in columns:
        causes = np.where(columns["fault"].astype(bool), columns["fault"], causes)
    solved = np.where(status == Status.INVALID_INPUT, 0, counts)
    outputs = {
        **{name: results[name] for name in _FLOATS[:3]},
        "status": pa.array([str(each) for each in Status]).take(status),
        "cause": pa.array(causes, pa.string()),
        **{f"error_{axis}": errors[:, j] for j, axis in enumerate(AXES[:dim])},
        **{name: results[name] for name in (*_FLOATS[3:], *_COUNTS)},
        "directions": _lists(directions, solved),
    }
    if "wishart" in columns:
        outputs["correlation_matrix"] = _lists(drawn, solved**2)
    for each in plan.others:
        columns["model"] = columns["model"] + f"+{schema.model_kind(each.model)}"
    table: dict[str, Any] = {"scenario": scenarios}
    for name in dict.fromkeys(("model", "criterion", "count", *plan.varied)):
        label = name.removeprefix("table.")
        taken = label != name and label.lower() in (*table, *outputs, *plan.varied)
        table[f"table_{label}" if taken else label] = _stored(
            columns[name], np.minimum(counts, plan.width)
        )
    return pa.table(table | outputs)


def _posed(plan: SweepPlan, columns: Columns) -> tuple[DirectionProblem, Faults, np.ndarray | None]:
    """For rows that share a shape: the problem, the invalid ones' causes, the correlations."""
    keys, size = plan.keys, len(columns["count"])
    kind, count = schema.model_kind(columns["model"][0]), int(columns["count"][0])
    if not count:
        raise ValueError("the number of sensors is not known: give count")
    check_size(count)
    given: dict[str, Any] = {"phi": plan.phi, "path_loss": columns.get("path_loss")}
    for name in BY_SENSOR:
        if name in columns:
            given[name] = columns[name].values[:, : columns[name].lengths[0] or count]
            if given[name].shape[1] not in (1, count):
                raise ValueError(
                    f"{name} has {given[name].shape[1]} values, but there are {count} sensors"
                )
    for name in (*COVARIANCES, "prior"):
        if name in columns:
            given[name] = columns[name].matrices(columns[name].indices, count)
    faults: Faults = {}
    correlation = None
    if "wishart" in columns:
        correlation = columns["wishart"].matrices(columns["wishart"].indices, count)
    elif "correlation" in columns:
        shape = checks.one_of(
            "correlation_kind", columns["correlation_kind"][0], schema.CORRELATIONS
        )
        correlation = schema.correlations(columns["correlation"], shape, count)
        faults = schema.correlation_faults(columns["correlation"], shape, count)
    if correlation is not None:
        faults |= worded([positive("sigma", given["sigma"].T)])
        given["cov"] = schema.covariance(given.pop("sigma"), correlation)
        given["cov"][list(faults)] = np.nan
    ranges, prior = given.pop("ranges", None), given.pop("prior", None)
    if "prior_sigma" in columns:
        deviations = columns["prior_sigma"].values[:, : columns["prior_sigma"].lengths[0]]
        prior = schema.prior_of(deviations, keys.dim)
        bad = worded([positive("prior_sigma", deviations.T, "axis")])
        prior[list(bad)], faults = np.nan, faults | bad
    arcs = {
        name: [given.pop(end, PARAMETERS[end].open_end) for end in (f"{name}_low", f"{name}_high")]
        for name in ARCS
        if f"{name}_low" in given or f"{name}_high" in given
    }
    models = [keys.model_of(kind, given), *plan.partners(count)]
    problem = check_problem(
        models,
        columns["criterion"][0],
        keys.dim,
        # A table of mixed models leaves ranges empty where a model needs none.
        ranges=ranges if any(each.decays_with_range for each in models) else None,
        count=count,
        fixed=indexed("fixed", keys.fixed),
        known=keys.known,
        prior=prior,
        **arcs,
    )
    if "fault" in columns:
        faults |= {
            int(row): columns["fault"][row] for row in np.flatnonzero(columns["fault"].astype(bool))
        }
    assert problem.shape == (size,)
    return problem, faults, correlation


def _lists(values: np.ndarray, lengths: np.ndarray) -> pa.Array:
    """The first ``lengths`` entries of each row, as lists; rows of vectors give lists of lists."""
    if (lengths == values.shape[1]).all():
        kept = values.reshape(-1, *values.shape[2:])
    else:
        kept = values[np.arange(values.shape[1]) < lengths[:, None]]
    entries = pa.array(kept.ravel(), pa.float64())
    if kept.ndim == 2:
        entries = pa.ListArray.from_arrays(
            np.arange(0, kept.size + 1, kept.shape[1], dtype=np.int32), entries
        )
    return pa.ListArray.from_arrays(
        np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32), entries
    )


def _stored(column: Any, counts: np.ndarray) -> Any:
    if isinstance(column, Stack):
        return column.indices
    if isinstance(column, Ragged):
        return (
            column.values[:, 0]
            if column.scalar
            else _lists(column.values, np.where(column.lengths, column.lengths, counts))
        )
    if column.dtype == object:
        # Arrow converts a column that is all text many times as fast.
        with contextlib.suppress(pa.ArrowException, OverflowError):
            if (texts := pa.array(column)).type == pa.string():
                return texts
        return pa.array([x if x is None else str(x) for x in column], pa.string())
    return column
