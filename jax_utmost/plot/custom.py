"""The figure of a search by `optimize`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from jax_utmost.common import checks
from jax_utmost.plot.drawing import axis_for, legend_above
from jax_utmost.search.measures import MEASURES

if TYPE_CHECKING:
    from jax_utmost.search.solution import Solution


def starts(solution: Solution, ax: Axes | None = None, *, scenario: int = 0) -> Axes:
    """The values at which the starts of `optimize` ended, from the best to the worst.

    Each step is a local optimum. A wide lowest step makes it likely that nothing better exists.

    >>> ax = ju.plot.starts(ju.optimize(ju.TOA(sigma=1), ju.Direction(4), np.zeros((1, 3))))
    """
    every, criterion = np.atleast_2d(solution.values), MEASURES.get(solution.criterion)
    own = every[checks.whole_number("scenario", scenario, 0, len(every) - 1)]
    values, best = np.sort(own[np.isfinite(own)]), np.ravel(solution.value)[scenario]
    if not len(values):
        raise ValueError("no start ended at a valid design, so there is nothing to draw")
    ax = axis_for(ax)
    ax.plot(np.arange(1, len(values) + 1), values, ".", label="a start")
    ax.axhline(best, color="C3", linewidth=1, label=f"best, {best:.6g}", zorder=1)
    # Without a least height, rounding would fill the figure when all the starts agree.
    logarithmic = criterion is not None and criterion.logarithmic
    margin = 0.01 * (1 if logarithmic else abs(best) or 1)
    if values[-1] - best < 5 * margin:
        ax.set_ylim(best - margin, best + 6 * margin)
    elif not logarithmic and values[-1] > 10 * best > 0:
        ax.set_yscale("log")
    failed = np.isinf(own).sum()
    left_out = f", without {failed:,} that ended singular or infeasible" * bool(failed)
    pooled = f"{solution.over} " * (solution.sigma.shape[-2] > 1)
    ax.set(
        xlabel=f"starts in order{left_out}",
        ylabel=pooled + (criterion.meaning if criterion else "criterion"),
    )
    legend_above(ax)
    return ax
