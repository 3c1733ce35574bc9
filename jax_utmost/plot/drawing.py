"""What the figures share."""

import functools
import inspect
from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from matplotlib.axes import Axes

from jax_utmost.common.text import printable

Plot = TypeVar("Plot", bound=Callable[..., object])

# The plots of each kind of result, by the name of its class.
_PLOTS = {
    "Accuracy": ("evaluate", "accuracy_map report"),
    "Assessment": ("evaluate for a Custom", ""),
    "Calibration": ("calibrate", "residuals correlations real_against_predicted"),
    "Design": ("solve", "placement paths convergence"),
    "Layout": ("place", "layout error_by_count report"),
    "Plan": ("read_plan", "plan"),
    "Solution": ("optimize", "design starts"),
    "SweepResult": ("sweep", "sweep"),
    "Trial": ("simulate", "estimates"),
}


def checking_its_result(plot: Plot) -> Plot:
    """A plot that is given another kind of result names the right one."""
    name, first = plot.__name__, next(iter(inspect.signature(plot).parameters))
    wanted = {kind: maker for kind, (maker, plots) in _PLOTS.items() if name in plots.split()}

    @functools.wraps(plot)
    def checked(*arguments: object, **options: object) -> object:
        result = arguments[0] if arguments else options.get(first)
        kinds = [each.__name__ for each in type(result).__mro__]
        if wanted.keys().isdisjoint(kinds):
            maker, plots = next((_PLOTS[x] for x in kinds if x in _PLOTS), (None, ""))
            cure = " or ".join(f"plot.{each}" for each in plots.split())
            cure = f"use {cure}" if cure else "print it"
            given = f"that of {maker}: {cure}" if maker else f"of the type {kinds[0]}"
            makers = " or ".join(wanted.values())
            raise ValueError(f"plot.{name} draws the result of {makers}, and this is {given}")
        return plot(*arguments, **options)

    return cast(Plot, checked)


def axis_for(ax: Axes | None, dim: int = 2) -> Axes:
    """The given axis, or a new one."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained").add_subplot(
            projection="3d" if dim == 3 else None
        )
    if (ax.name == "3d") != (dim == 3):
        raise ValueError(
            "this plot needs an axis " + ("with" if dim == 3 else "without") + " projection='3d'"
        )
    return ax


def literal(text: object) -> str:
    """A user's text, which Matplotlib would otherwise read as mathematics between dollar signs."""
    return printable(str(text)).replace("$", r"\$")


def circle(points: int = 121) -> np.ndarray:
    turn = np.linspace(0, 2 * np.pi, points)
    return np.stack([np.cos(turn), np.sin(turn)], axis=1)


def root_of(covariance: np.ndarray) -> np.ndarray:
    """The matrix that takes unit row vectors to the one-sigma ellipse."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))).T)


def legend_above(ax: Axes) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, frameon=False, fontsize="small")
