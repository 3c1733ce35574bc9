"""The fewest sensors that reach an accuracy."""

import dataclasses
import math

import numpy as np

from jax_utmost.common.text import number, percent
from jax_utmost.placement.layout import Layout, noting
from jax_utmost.placement.planner import Planner
from jax_utmost.placement.problem import Attempt, Crowded, Singular

# From so many sensors on, the error falls with the square root of their count, and foretells it.
MANY = 32


def fewest(planner: Planner, most: int) -> Layout:
    """Bracket the count, guessing from the error's fall with its square root."""
    problem, errors = planner.problem, dict[int, float]()
    wanted, count = problem.objective.accuracy or 0.0, problem.constraints.fewest
    short: Layout | None = None  # the largest that falls short
    enough: Layout | None = None
    low, high, needed = count - 1, most + 1, 0.0
    cause: ValueError | None = None
    while high - low > 1 and not (errors and planner.clock.over):
        layout = None
        try:
            # The first few counts only find the scale.
            start = short.sensors if short else None
            attempt = Attempt(count, start, 0.5 if enough else 0.15, 0.2)
            layout = planner.best(attempt)
            errors[count] = layout.error
        except (Singular, Crowded) as error:
            cause = error
        if layout is None and isinstance(cause, Crowded):
            high = count
        elif layout is not None and layout.error <= wanted:
            high, enough = count, layout
        else:
            low, short = count, layout or short
        needed = count * (layout.error / wanted) ** 2 if layout else count + 1 + count // 4
        # The first few sensors gain far more than the square root, so the guess is held back.
        guess = math.ceil(min(needed, 2 * count))
        if enough and high - low > 3:
            guess = int(np.clip(guess, low + (high - low) // 4, high - (high - low) // 4))
        elif layout and not enough:
            if planner.discrete.servable < (problem.objective.coverage or 0):
                raise ValueError(
                    f"only {percent(planner.discrete.servable)} of the targets can hear any spot "
                    "on the mounts: lower coverage, add mounts, or leave out targets in obstacles"
                )
            if problem.environment.sight.is_open and count >= MANY and needed > most:
                break
        count = int(np.clip(min(guess, 2 * count), low + 1, max(high - 1, low + 1)))
    if enough is not None:
        return dataclasses.replace(enough, error_by_count=dict(sorted(errors.items())))
    if short is None:
        raise ValueError(str(cause))
    if planner.clock.over:
        missed = f"It does not reach the accuracy of {wanted:g} m."
        return noting(dataclasses.replace(short, error_by_count=errors), missed)
    cure = "lower min_spacing" if isinstance(cause, Crowded) else "raise max_count"
    raise ValueError(
        f"an accuracy of {wanted:g} m cannot be reached: {len(short.sensors)} sensors give "
        f"{number(short.error, 3)} m, and it would take about "
        f"{len(short.sensors) * (short.error / wanted) ** 2:,.0f}. "
        f"Ask for less, lower the noise, add mounts or {cure}"
    )
