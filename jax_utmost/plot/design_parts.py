"""What there is to draw of a `Solution`: its arrays, the kind of each, and the points."""

from __future__ import annotations

from typing import Literal, NamedTuple

import jax
import numpy as np

from jax_utmost.common import checks
from jax_utmost.common.types import Tree
from jax_utmost.models.user_functions import labels
from jax_utmost.search.solution import Solution, keyed_leaves
from jax_utmost.search.variables import AmongCandidates, Angle, Direction, Interval, Variable

Kind = Literal["positions", "path", "directions", "angles", "values"]


class Part(NamedTuple):
    name: str
    kind: Kind
    values: np.ndarray
    variable: Variable | None  # None if it is fixed or built
    candidates: np.ndarray | None = None
    shares: np.ndarray | None = None


class Targets(NamedTuple):
    name: str
    points: np.ndarray  # (t, n)
    bounds: np.ndarray | None  # (t, n, n), if these unknowns are of interest


def _is_path(points: np.ndarray, built: bool) -> bool:
    """Whether each point is beside the one before, as it seldom is by chance."""
    if not (5 if built else 10) <= len(points) <= 4000:
        return False
    apart = np.linalg.norm(points[:, None] - points, axis=-1)
    nearest = np.where(np.eye(len(points), dtype=bool), np.inf, apart).min(1)
    steps = np.diagonal(apart, 1)
    return bool(
        steps.min() > 0 and (steps.mean() < 1.5 * nearest.mean() or np.ptp(steps) < 1e-6 * steps[0])
    )


def _kind(values: np.ndarray, variable: Variable | None, dims: set[int], path: bool | None) -> Kind:
    if isinstance(variable, Angle):
        return "angles"
    if isinstance(variable, Direction) and values.shape[1] <= 3:
        return "directions"
    if values.ndim == 2 and values.shape[1] in (2, 3):
        free = not isinstance(variable, AmongCandidates)
        return (
            "path"
            if free and (_is_path(values, variable is None) if path is None else path)
            else "positions"
        )
    # One position, such as a transmitter's, looks like two times. Its company tells them apart.
    return "positions" if values.ndim == 1 and len(values) in dims else "values"


def one_of(solution: Solution, scenario: int, tree: Tree) -> Tree:
    return jax.tree.map(lambda x: x[scenario], tree) if np.ndim(solution.value) else tree


def parts_of(solution: Solution, scenario: int, path: bool | None) -> list[Part]:
    if solution.posed is None:
        raise ValueError("this Solution was not made by optimize, so its variables are not known")
    checks.whole_number("scenario", scenario, 0, np.size(solution.value) - 1)
    found = list(keyed_leaves(one_of(solution, scenario, solution.design)))
    if not all(np.isfinite(values).all() for _, values in found):
        raise ValueError("this scenario has no design, so there is nothing to draw")
    variables = {} if solution.posed.built else dict(keyed_leaves(solution.posed.design))
    shares = dict(keyed_leaves(one_of(solution, scenario, solution.shares)))
    dims, parts = {x.shape[1] for _, x in found if x.ndim == 2} & {2, 3}, []
    for keys, values in found:
        own = next((keys[:n] for n in range(len(keys) + 1) if keys[:n] in variables), None)
        variable = variables[own] if own is not None else None
        variable = variable if isinstance(variable, Variable) else None
        kind, candidates = _kind(values, variable, dims, path), None
        if isinstance(variable, AmongCandidates):
            candidates = dict(keyed_leaves(variable.candidates, own or ()))[keys]
            kind = "values" if values.ndim == 1 else kind
        if variable or solution.posed.built or kind != "values":
            name = ".".join(map(str, keys)) or "design"
            parts.append(Part(name, kind, values, variable, candidates, shares.get(own or ())))
    return parts


def limits_of(part: Part) -> tuple[np.ndarray, np.ndarray] | None:
    """Those that all of its rows share."""
    if not isinstance(part.variable, Interval):
        return None
    rows = -1, *part.values.shape[1:]
    if part.kind != "values":
        rows = -1, part.values.shape[-1]
    low, high = (end.reshape(rows) for end in part.variable.data)
    return low.min(0), high.max(0)


def targets_of(solution: Solution, scenario: int, dim: int) -> Targets | None:
    """The unknowns that are a position, and first any that are of interest."""
    assert solution.posed is not None
    points = solution.posed.points
    points = jax.tree.map(lambda x: x[scenario], points) if solution.posed.by_scenario else points
    found = []
    for keys, values in keyed_leaves(points):
        if values.shape[1:] == (dim,):
            own, bounds = labels(values[0], str(keys[-1]) if keys else "unknowns"), None
            if set(own) <= set(solution.names):
                rows = [solution.names.index(each) for each in own]
                bounds = one_of(solution, scenario, solution.crlb)[:, rows][:, :, rows]
            found.append(Targets(".".join(map(str, keys)) or "points", values, bounds))
    return min(found, key=lambda each: each.bounds is None, default=None)
