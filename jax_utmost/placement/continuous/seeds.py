"""Starts for `place` from the optimal directions that `solve` finds."""

import numpy as np

from jax_utmost.directions.solve import solve
from jax_utmost.models.sensing import has_own_rows
from jax_utmost.placement.continuous.population import Population
from jax_utmost.placement.problem import PlacementProblem

# Directions say little once the targets spread over this share of the distance to the mounts.
COMPACT = 0.1


def from_solve(
    problem: PlacementProblem, population: Population, seed: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """A layout and its mounts, if the site is close to the problem that `solve` answers.

    It helps only where noise is correlated: otherwise there are no poor local minima to avoid,
    and compiling the solver would take longer than the whole search.
    """
    goal = population.goal
    model = problem.models[0]
    plain = (
        len(problem.models) == 1
        and len(goal.sensing.free) == problem.dim
        and population.movable.all()
        and len(goal.sensing.terms) == 1
        and not has_own_rows(goal.sensing.models[0])
        and goal.sensing.prior is None
    )
    if not plain or goal.sensing.roots[0].ndim == 1:
        return []
    points, mounts = population.draw(2048)
    distances = np.linalg.norm(points, axis=-1) + 1e-300
    if np.linalg.norm(goal.targets, axis=1).max() > COMPACT * np.median(distances):
        return []
    ranges = np.quantile(distances, 0.05, axis=0) + 1e-30
    design = solve(
        model,
        problem.objective.criterion.name,
        dim=problem.dim,
        ranges=ranges,
        seed=seed,
        certify=False,
        device=population.device,
    )
    aligned = (np.vecdot(points, design.directions) / distances).argmax(axis=0)
    chosen = aligned, np.arange(len(aligned))
    return [(points[chosen], mounts[chosen])]
