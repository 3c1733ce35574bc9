"""From positions to a `Layout`. The answers of every search are scored here."""

import math

from jax_utmost.placement import summary
from jax_utmost.placement.layout import Layout
from jax_utmost.placement.problem import Candidates, PlacementProblem


def scored(problem: PlacementProblem, found: Candidates) -> Layout:
    objective = problem.objective
    accuracy = problem.accuracy(found.points)
    score = objective.score(accuracy)
    return Layout(
        sensors=found.points,
        value=score.value,
        error=score.error,
        served=score.served,
        usable=score.usable,
        usable_error=score.usable_error,
        lower_bound=math.nan,
        gap=math.nan,
        bound_spots=found.points[:0],
        notes=score.notes,
        accuracy=accuracy,
        mount=found.mounts,
        mounts=tuple(problem.constraints.mounts),
        criterion=objective.criterion.name,
        over=objective.over,
        error_by_count={len(found.points): score.error},
        before=None,
        problem=problem,
        score=score,
        describe=summary.tables,
    )
