"""What the figures share."""

import numpy as np
from matplotlib.axes import Axes

from jax_utmost.common.text import printable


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
