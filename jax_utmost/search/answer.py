"""From the best designs of a search to a `Solution`, with its status and its notes."""

from typing import NamedTuple

import jax
import numpy as np

from jax_utmost.common.text import number
from jax_utmost.common.types import Tree
from jax_utmost.directions.bounds.certificate import PROVED
from jax_utmost.directions.status import Status
from jax_utmost.models import diagnosis, precision
from jax_utmost.models.many_bounds import AS_MATRICES, Roots, variances_of
from jax_utmost.search.measures import OwnMeasure
from jax_utmost.search.problem import Problem
from jax_utmost.search.report import AtPoints, Reporter
from jax_utmost.search.solution import Posed, Solution
from jax_utmost.search.tail import tail_mean
from jax_utmost.search.variables import Coordinates, Shares, Subset


class Found(NamedTuple):
    """A row for each scenario."""

    best: Coordinates
    valid: np.ndarray
    feasible: np.ndarray
    excess: np.ndarray  # the largest number that the constraints give
    converged: np.ndarray
    finished: np.ndarray  # whether its search was not cut short
    starts: np.ndarray
    reached: np.ndarray
    lucky: np.ndarray  # whether the default search has seen too little of its best value
    levels: np.ndarray
    bound: np.ndarray  # on the level, or NaN


class Answer(NamedTuple):
    solution: Solution
    faults: dict[int, str]  # the cause for each scenario that is not valid
    warning: str  # names them
    doubts: list[tuple[np.ndarray, str]]  # the notes that are for some scenarios, with their rows


def _pooled(problem: Problem, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over the points. NaN if any that counts is."""
    if problem.worst:
        pooled = np.where(weights > 0, values, -np.inf).max(axis=1)
    elif problem.tail:
        pooled = tail_mean(values, weights, problem.tail)
    else:
        pooled = np.einsum("ij,ij->i", np.where(weights > 0, values, 0), weights)
    spoilt = (np.isnan(values) & (weights > 0)) | np.isnan(weights)
    return np.where(spoilt.any(axis=1), np.nan, pooled)


def _faults(
    problem: Problem, reporter: Reporter, found: Found, value: np.ndarray, at_points: AtPoints
) -> dict[int, str]:
    faults, weights = {}, problem.all_points.weights
    suspects = (found.starts > 0) & (np.isnan(value) | ~found.valid) & ~np.isinf(value)
    for row in np.flatnonzero(suspects).tolist():
        point = int(np.argmax(np.isnan(at_points.size[row]) & (weights[row] > 0)))
        if cause := reporter.fault(found.best, row, point):
            faults[row] = cause
        elif isinstance(problem.criterion, OwnMeasure) and np.isnan(value[row]):
            faults[row] = f"{problem.titles[-1]} gives NaN for the bound at point {point}"
    return faults


def answer_of(
    problem: Problem, reporter: Reporter, found: Found, notes: list[str], remarks: list[str]
) -> Answer:
    """``notes`` are on the search and come first. ``remarks`` are on the arguments."""
    variables, design, at_points = reporter(found.best)
    criterion = problem.criterion
    interests, batch = problem.interests, problem.scenarios is not None
    points = problem.all_points
    with np.errstate(all="ignore"):
        value = _pooled(
            problem, criterion.value(np.asarray(at_points.size), interests), points.weights
        )
        values = criterion.value(np.exp(found.levels), interests)

    found = found._replace(valid=found.valid & ~np.isinf(value))
    status = np.where(found.converged, Status.CONVERGED, Status.NOT_CONVERGED)
    status[~found.feasible] = Status.INFEASIBLE
    status[~found.valid] = Status.SINGULAR
    status[~found.finished] = Status.INTERRUPTED
    faults = _faults(problem, reporter, found, value, at_points)
    if faults and not batch:
        raise ValueError(faults[0])
    status[list(faults)] = Status.INVALID_INPUT
    value[~found.valid] = np.inf
    missing = (status == Status.INVALID_INPUT) | (found.starts == 0)
    for array in jax.tree.leaves((variables, design, value, at_points.crlb)):
        array[missing] = np.nan if array.dtype.kind == "f" else 0
    crlb = np.where(np.isnan(at_points.size)[..., None, None], np.nan, at_points.crlb)

    bounds = crlb if interests <= AS_MATRICES else Roots(crlb)

    named = "; ".join(f"scenario {row}: {cause}" for row, cause in list(faults.items())[:5])
    warning = f"{len(faults)} of {problem.size} scenarios are invalid and give NaN. {named}"
    notes += [warning] if faults else []
    doubts = [(np.flatnonzero(x), words) for x, words in _notes(problem, found, status, at_points)]
    for rows, words in doubts:
        if len(rows):
            more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
            notes.append(f"Scenario {rows[0]}{more}: {words}" if batch else words)
    values[~found.valid[:, None] & ~np.isnan(values)] = np.inf
    with np.errstate(all="ignore"):
        # A gap that is below zero by more than rounding would show a fault, and no bound.
        gap = np.log(criterion.size(value, interests)) - found.bound
        gap = np.where(found.valid & found.feasible & (gap > -1e-6), np.maximum(gap, 0), np.nan)
        lower_bound = value - interests * gap if criterion.logarithmic else value * np.exp(-gap)
    indices, shares = choices_of(problem, found.best, missing)
    fields: dict[str, Tree] = {
        "indices": indices,
        "shares": shares,
        "design": design,
        "variables": variables,
        "crlb": bounds,
        "sigma": np.sqrt(variances_of(bounds)),
        "values": values,
    }
    counts: dict[str, Tree] = {
        "value": value,
        "status": status,
        "starts": found.starts,
        "reached": found.reached * found.valid,
        "lower_bound": lower_bound,
        "efficiency": np.exp(-gap),
        "proved": gap <= PROVED,
    }
    if not batch:
        fields = jax.tree.map(lambda x: x[0], fields)
        counts = {name: x[0].item() for name, x in counts.items()} | {"status": Status(status[0])}
    solution = Solution(
        **fields,
        **counts,
        notes=(*notes, *remarks),
        criterion=criterion.name,
        over="worst" if problem.worst else "mean",
        tail=problem.tail,
        names=problem.traced.names,
        posed=Posed(
            jax.tree.unflatten(problem.space.tree, problem.space.leaves),
            problem.own_points.values if problem.own_points else problem.points,
            bool(problem.own_points),
            problem.build is not None,
        ),
    )
    return Answer(solution, faults, warning, doubts)


def choices_of(problem: Problem, best: Coordinates, missing: np.ndarray) -> tuple[Tree, Tree]:
    """The indices of the subsets, and the shares."""
    space, indices, shares = problem.space, {}, {}
    for (k, variable), own in zip(space.variables.items(), space.split(best), strict=True):
        if isinstance(variable, Subset):
            indices[k] = np.where(missing[:, None], -1, variable.indices(own))
        elif isinstance(variable, Shares):
            shares[k] = np.where(missing[:, None], np.nan, own.x[..., 0])
    return space.shaped(indices), space.shaped(shares)


def _notes(
    problem: Problem, found: Found, status: np.ndarray, at_points: AtPoints
) -> list[tuple[np.ndarray, str]]:
    """Each note that there may be, with the scenarios that it is for."""
    counts = problem.all_points.weights > 0
    counted = np.flatnonzero(counts[np.argmax(status == Status.SINGULAR)])
    singular, answered = status == Status.SINGULAR, found.valid & found.feasible
    unseen = np.asarray(at_points.unseen)[np.argmax(singular), counted]
    rounded = (np.asarray(at_points.rounded) & counts).any(axis=1)
    outside = answered & (found.excess > 0)
    return [
        (singular, f"{Status.SINGULAR.message} {_unseen(problem, unseen, counted)}"),
        (status == Status.INFEASIBLE, Status.INFEASIBLE.message),
        (found.starts == 0, "No start was run, so the results are NaN."),
        (
            (status == Status.INTERRUPTED) & found.valid & ~found.feasible,
            "The design does not meet the constraints.",
        ),
        (
            status == Status.NOT_CONVERGED,
            "The best run ended where the criterion still falls, as it does when a sensor nears a "
            "point of the unknowns. Look at the design, and rule that out with a constraint.",
        ),
        (rounded & (status != Status.INVALID_INPUT) & (found.starts > 0), precision.ROUNDING),
        (
            outside,
            "The constraints leave no room, as for an equation. They are met to "
            f"{number(found.excess[outside].max(initial=0), 2)}.",
        ),
        (
            (status == Status.CONVERGED) & found.lucky,
            "Few random starts reached this value, so another seed may find a better one.",
        ),
    ]


def _unseen(problem: Problem, unseen: np.ndarray, numbers: np.ndarray) -> str:
    """In words, from the changes ``(points, p)`` that a design does not see."""
    if not np.nan_to_num(unseen).any():
        return (
            "The bound is all rounding: the readings hardly differ, or under D some numbers of "
            "interest follow from the others."
        )
    first = np.argmax(unseen.any(axis=1))
    names = problem.readings.unknown_labels(problem.example[1])
    return (
        f"At point {numbers[first]} the readings stay the same when this changes: "
        f"{diagnosis.combination(unseen[first], names)}. Add sensors or a prior, or take a known "
        "number out of the unknowns."
    )
