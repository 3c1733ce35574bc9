"""The arguments of `optimize`, checked, and notes on those that could be meant another way."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np

from jax_utmost.common import checks
from jax_utmost.common.types import Arrays
from jax_utmost.models.custom import check_unknowns
from jax_utmost.models.readings import BuiltInReadings, Readings
from jax_utmost.models.user_functions import describe, replaced_defaults, scenario_arrays
from jax_utmost.search.problem import Problem
from jax_utmost.search.variables import Shares

MAX_VARIABLES, MAX_POINTS, MAX_CONSTRAINTS = 500, 100_000, 10_000


def check_points(readings: Readings, unknowns: object) -> Arrays:
    def finite(name: str, tree: object) -> Arrays:
        if isinstance(tree, Mapping):
            return {key: finite(f"{name}[{key!r}]", each) for key, each in tree.items()}
        return checks.finite_array(name, tree)

    points = finite("unknowns", unknowns)
    if isinstance(readings, BuiltInReadings) and isinstance(points, np.ndarray) and points.ndim:
        points = points.reshape(-1, points.shape[-1])
    counts = {each.shape[:1] for each in jax.tree.leaves(points)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(
            "each array of unknowns needs a leading axis of points, all of one length, but they "
            f"have {describe(points)}: for one point, give shapes such as (1, 3) and (1,)"
        )
    if (count := counts.pop()[0]) > MAX_POINTS:
        raise ValueError(f"unknowns has {count:,} points: the limit is {MAX_POINTS:,}")
    check_unknowns(jax.tree.map(lambda x: x[0], points))
    return points


def check_scenarios(scenarios: object) -> Arrays:
    found = scenario_arrays("scenarios", scenarios)
    counts = {each.shape[:1] for each in jax.tree.leaves(found)}
    if found is not None and (len(counts) != 1 or counts & {(), (0,)}):
        raise ValueError(
            "each array of scenarios needs a leading axis, all of one length, but they have "
            + ", ".join(str(each.shape) for each in jax.tree.leaves(found))
        )
    return found


def check_problem(problem: Problem) -> list[str]:
    """Trace the functions, and refuse what is beyond the limits. Gives notes for the result."""
    shares = any(isinstance(each, Shares) for each in problem.space.leaves)
    if (count := problem.space.count) > MAX_VARIABLES and not shares:
        raise ValueError(f"the design has {count:,} variables: the limit is {MAX_VARIABLES}")
    try:
        traced = problem.traced
    except ValueError as error:
        if not _could_be_one_point(problem):
            raise
        raise ValueError(f"{error}. {_ONE_POINT}") from error.__cause__
    if traced.constraints > MAX_CONSTRAINTS:
        raise ValueError(
            f"constraints gives {traced.constraints:,} numbers: the limit is {MAX_CONSTRAINTS:,}"
        )
    notes = list(traced.notes)
    if _could_be_one_point(problem):
        notes.append(f"The unknowns were read as {len(problem.weights)} points. {_ONE_POINT}.")
    return notes + (replaced_defaults(problem.functions) if problem.scenarios is not None else [])


_ONE_POINT = "The first axis of the unknowns counts the points: for one point, put [ ] around it"


def _could_be_one_point(problem: Problem) -> bool:
    """Whether the points are single numbers, and the functions would take them all as a vector."""
    count = len(problem.weights)
    if not 1 < count <= 100 or any(each.ndim > 1 for each in jax.tree.leaves(problem.points)):
        return False
    points = jax.tree.map(lambda x: x[None], problem.points)
    try:
        return bool(replace(problem, points=points, weights=np.ones(1)).traced)
    except Exception:  # whatever the user's function raises
        return False
