"""The arguments of `optimize`, checked, and notes on those that could be meant another way."""

import contextlib
import operator
from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np

from jax_utmost.common import checks
from jax_utmost.common.types import Arrays, Tree
from jax_utmost.engine import devices, xla
from jax_utmost.models.own_readings import MAX_UNKNOWNS, check_unknowns
from jax_utmost.models.readings import BuiltInReadings, Readings
from jax_utmost.models.user_functions import (
    FunctionFailed,
    UserFunction,
    arrays,
    describe,
    replaced_defaults,
    scenario_arrays,
    title,
)
from jax_utmost.search.measures import OwnMeasure
from jax_utmost.search.problem import Points, Problem
from jax_utmost.search.variables import Shares

MAX_VARIABLES, MAX_POINTS, MAX_CONSTRAINTS = 2_000, 100_000, 10_000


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


def _for_each(role: str, function: UserFunction, scenarios: Arrays) -> Arrays:
    """What it gives, with an axis of scenarios first. It need not be written in JAX."""
    name = title(role, function)
    if scenarios is None:
        raise ValueError(f"{name} is a function of the scenario, so scenarios must be given")

    def at(scenario: Arrays) -> Arrays:
        return arrays(name, function(scenario))

    with devices.working_on(devices.host_or(devices.find_device())), xla.plain_settings():
        with contextlib.suppress(Exception):  # if the function is at fault, it fails below too
            return jax.tree.map(lambda x: np.array(x, float), jax.vmap(at)(scenarios))
        found = []
        for row in range(len(jax.tree.leaves(scenarios)[0])):
            scenario = jax.tree.map(operator.itemgetter(row), scenarios)
            try:
                found.append(at(scenario))
            except Exception as error:
                shown = jax.tree.map(lambda x: x.tolist(), scenario)
                raise FunctionFailed(f"{name} failed for {shown!r:.200}: {error!r}") from error
    if len(shapes := sorted({describe(each) for each in found})) > 1:
        raise ValueError(
            f"{name} must give one shape for all scenarios, but gives {shapes[0]} and {shapes[1]}"
        )
    return jax.tree.map(lambda *x: np.stack(x), *found)


def check_where(
    readings: Readings, unknowns: Tree, weights: Tree, scenarios: Arrays
) -> tuple[Points, Points | None]:
    """The points that all scenarios share. If either is a function, also each scenario's own, in
    which a fault spoils only that scenario."""
    values = _for_each("unknowns", unknowns, scenarios) if callable(unknowns) else None
    example = jax.tree.map(lambda x: np.where(np.isfinite(x[0]), x[0], 0), values)
    points = check_points(readings, unknowns if values is None else example)
    count = len(jax.tree.leaves(points)[0])
    if values is None and not callable(weights):
        return Points(points, checks.shares(weights, count, "point")), None
    size = len(jax.tree.leaves(scenarios)[0]) if scenarios is not None else 0
    if callable(weights):
        given: Tree = _for_each("weights", weights, scenarios)
        if isinstance(given, Mapping) or given.shape != (size, count):
            raise ValueError(f"{title('weights', weights)} must give {count}, one for each point")
        with np.errstate(all="ignore"):
            shares = np.where(given < 0, np.nan, given) / given.sum(1, keepdims=True)
    else:
        shares = np.broadcast_to(checks.shares(weights, count, "point"), (size, count))
    if values is None:
        values = jax.tree.map(lambda x: np.broadcast_to(x, (size, *x.shape)), points)
    values = jax.tree.map(lambda x, like: x.reshape(size, *like.shape), values, points)
    return Points(points, np.full(count, 1 / count)), Points(values, shares)


def check_tail(tail: object, worst: bool) -> float | None:
    if tail is None:
        return None
    if (share := checks.positive_number("tail", tail)) > 1:
        raise ValueError(f"tail is a share of the points, such as 0.1, and not {share:g}")
    if worst:
        raise ValueError("tail takes a mean over the worst points: leave out over='worst'")
    return share if share < 1 else None


def check_problem(problem: Problem) -> tuple[Problem, list[str]]:
    """Trace the functions, and refuse what is beyond the limits. Gives notes for the result."""
    shares = any(isinstance(each, Shares) for each in problem.space.leaves)
    if (count := problem.space.count) > MAX_VARIABLES and not shares:
        raise ValueError(f"the design has {count:,} variables: the limit is {MAX_VARIABLES:,}")
    try:
        traced = problem.traced
    except ValueError as error:
        if not _could_be_one_point(problem):
            raise
        raise ValueError(f"{error}. {ONE_POINT}") from error.__cause__
    if traced.constraints > MAX_CONSTRAINTS:
        raise ValueError(
            f"constraints gives {traced.constraints:,} numbers: the limit is {MAX_CONSTRAINTS:,}"
        )
    if problem.interests > MAX_UNKNOWNS and not problem.criterion.takes_many:
        raise ValueError(
            f"interest has {problem.interests:,} numbers, and this criterion takes {MAX_UNKNOWNS}: "
            "give fewer, or use 'A' or 'G'"
        )
    if isinstance(problem.criterion, OwnMeasure):
        problem = problem.but(criterion=problem.criterion.scaled(problem.interests))
    notes = list(traced.notes)
    if _could_be_one_point(problem):
        notes.append(f"The unknowns were read as {len(problem.weights)} points. {ONE_POINT}.")
    notes += replaced_defaults(problem.functions) if problem.scenarios is not None else []
    return problem, notes


ONE_POINT = "The first axis of the unknowns counts the points: for one point, put [ ] around it"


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
