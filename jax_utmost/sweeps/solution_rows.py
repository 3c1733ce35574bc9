"""The answers of `optimize`, as the columns of a sweep."""

from collections.abc import Mapping

import jax
import numpy as np
import pyarrow as pa

from jax_utmost.common.types import Tree
from jax_utmost.directions.status import Status
from jax_utmost.engine import devices, xla
from jax_utmost.search.answer import Answer, choices_of
from jax_utmost.search.problem import Problem

RESULTS = pa.schema(
    [
        ("value", pa.float64()),
        *((name, pa.string()) for name in ("status", "cause", "note")),
        *((name, pa.float64()) for name in ("rms", "lower_bound", "efficiency")),
        ("proved", pa.bool_()),
        *((name, pa.int64()) for name in ("starts", "reached")),
    ]
)
OUTPUTS = "scenario", "criterion", *RESULTS.names, "design", "variables", "indices", "shares"


def column_of(values: Tree, missing: np.ndarray | None = None) -> pa.Array:
    """Arrays of any shape become nested lists, and a dict becomes a struct."""
    mask = None if missing is None else pa.array(missing)
    if isinstance(values, Mapping):
        parts = [column_of(each) for each in values.values()]
        return pa.StructArray.from_arrays(parts, list(map(str, values)), mask=mask)
    if values.dtype == object:
        return pa.array([None if x is None else str(x) for x in values], pa.string())
    if values.ndim == 1:
        return pa.array(values, mask=missing)
    rows, each, *rest = values.shape
    offsets = (each * np.arange(rows + 1)).astype(np.int32)
    lists = pa.ListArray.from_arrays(offsets, column_of(values.reshape(rows * each, *rest)))
    return lists if missing is None else lists.take(pa.array(np.arange(rows), mask=missing))


def rows_of_answer(problem: Problem, answer: Answer) -> pa.Table:
    best = answer.solution
    causes, notes = (np.full(problem.size, None, object) for _ in range(2))
    causes[list(answer.faults)] = list(answer.faults.values())
    for rows, words in answer.doubts:
        notes[rows] = [f"{each} {words}" if each else words for each in notes[rows]]
    weights = problem.all_points.weights
    with np.errstate(all="ignore"):
        squares = np.where(weights == 0, 0, (best.sigma**2).sum(-1) * weights)
    columns = {
        "value": best.value,
        "status": pa.array([str(each) for each in Status]).take(np.asarray(best.status)),
        "cause": column_of(causes),
        "note": column_of(notes),
        "rms": np.sqrt(squares.sum(-1)),
    }
    columns |= {name: getattr(best, name) for name in RESULTS.names if name not in columns}
    designs = _designs(problem, best.variables, best.design, best.indices, best.shares)
    missing = np.asarray(best.status == Status.INVALID_INPUT)
    return _with_designs(pa.table(columns, RESULTS), designs, missing)


def _designs(problem: Problem, variables: Tree, design: Tree, indices: Tree, shares: Tree) -> Tree:
    """The design of `Shares` is all the candidates, which no row repeats."""
    if shares is not None:
        return {"shares": shares}
    every = {"design": design, "variables": problem.build and variables, "indices": indices}
    return {name: each for name, each in every.items() if each is not None}


def _with_designs(table: pa.Table, designs: Tree, missing: np.ndarray) -> pa.Table:
    for name, each in designs.items():
        table = table.append_column(name, column_of(each, missing))
    return table


def failed_row(problem: Problem, cause: str) -> pa.Table:
    """For a scenario at which the functions cannot be run."""
    choice, shared = problem.space.draw([0], 1), problem.example
    with devices.outside_any_mesh(), xla.plain_settings():
        variables = jax.eval_shape(problem.space.values, shared[0], shared[2])
        shapes = variables, jax.eval_shape(problem.built, variables, shared[3])
    blank = jax.tree.map(lambda x: np.zeros((1, *x.shape), x.dtype), shapes)
    designs = _designs(problem, blank[0], blank[1], *choices_of(problem, choice, np.ones(1, bool)))
    numbers = dict.fromkeys(("value", "rms", "lower_bound", "efficiency"), np.nan)
    row = {"status": str(Status.INVALID_INPUT), "cause": cause, "proved": False}
    first = pa.Table.from_pylist([row | numbers | {"starts": 0, "reached": 0}], RESULTS)
    return _with_designs(first, designs, np.ones(1, bool))
