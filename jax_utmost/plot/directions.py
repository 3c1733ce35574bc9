"""Figures of one scenario's `Design`."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from mpl_toolkits.mplot3d import Axes3D

from jax_utmost.common.text import number
from jax_utmost.directions.result import Design, History
from jax_utmost.directions.summary import verdict
from jax_utmost.models.criteria import CRITERIA
from jax_utmost.plot.drawing import axis_for, circle, root_of

# Past this many sensors, their numbers would hide the picture.
LABELLED = 24


def _single(design: Design) -> None:
    if design.directions.ndim != 2:
        raise ValueError(
            "this plot shows one scenario, and the design holds a batch: solve one alone"
        )


def _history(design: Design) -> History:
    _single(design)
    if design.history is None:
        raise ValueError("this plot needs the iterates: solve with history=True")
    return design.history


def _limits(ax: Axes, design: Design) -> None:
    """Where sensors may stand: grey if all share it, and else in the colour of its first sensor."""
    count, dim = design.directions.shape
    if not (design.azimuth_limits or design.elevation_limits):
        return
    ends = [
        *(design.azimuth_limits or (-np.pi, np.pi)),
        *(design.elevation_limits or ((-np.pi / 2, np.pi / 2) if dim == 3 else (0, 0))),
    ]
    rows = np.column_stack([np.broadcast_to(end, count) for end in ends])
    firsts = np.sort(np.unique(rows, axis=0, return_index=True)[1])[:LABELLED]
    for place, sensor in enumerate(firsts):
        first, last, low, high = rows[sensor]
        span = last - first + 2 * np.pi * (last < first)
        around, tilt = np.meshgrid(first + np.linspace(0, span, 61), np.linspace(low, high, 19))
        grid = np.stack(
            [np.cos(around) * np.cos(tilt), np.sin(around) * np.cos(tilt), np.sin(tilt)]
        )
        colour, label = f"C{sensor}" if firsts[1:].size else "0.35", None if place else "limits"
        if dim == 2:
            arc = grid[:2, 0] * (1 - min(0.05, 0.5 / len(firsts)) * place)
            ax.plot(*arc, color=colour, alpha=0.35, linewidth=6, solid_capstyle="butt", label=label)
            continue
        assert isinstance(ax, Axes3D)
        ax.plot_surface(*grid, color=colour, alpha=0.12, linewidth=0, shade=False)
        edges = [grid[:, 0], grid[:, -1], *[grid[..., 0], grid[..., -1]] * int(span < 6.283)]
        for edge in edges:
            ax.plot(*edge, color=colour, linewidth=0.9, linestyle="--", label=label)
            label = None


def _sphere(ax: Axes | None, design: Design) -> Axes:
    dim = design.directions.shape[1]
    ax = axis_for(ax, dim)
    _limits(ax, design)
    ring = np.pad(circle(), ((0, 0), (0, dim - 2)))
    for shift in range(1 if dim == 2 else 3):
        ax.plot(*np.roll(ring, shift, axis=1).T, color="0.8", linewidth=0.8)
    for name in "xyz"[:dim]:
        ax.set(**{f"{name}lim": (-1.25, 1.25), f"{name}label": name, f"{name}ticks": [-1, 0, 1]})
    ax.set_aspect("equal")
    return ax


def _sensors(ax: Axes, directions: np.ndarray) -> None:
    for index, direction in enumerate(directions):
        ax.plot(*direction[:, None], "o", color=f"C{index}")
        if len(directions) <= LABELLED:
            # Sensors that share a direction get one label.
            near = np.flatnonzero(np.linalg.norm(directions - direction, axis=1) < 0.12)
            if near[0] == index or np.any(
                np.linalg.norm(directions[: near[0]] - directions[near[0]], axis=1) < 0.12
            ):
                place_and_text: list[Any] = [
                    *(1.14 * direction),
                    ",".join(map(str, near[near >= index])),
                ]
                ax.text(*place_and_text, ha="center", va="center")


def placement(design: Design, ax: Axes | None = None) -> Axes:
    """The directions about the target, their limits, and the one-sigma error ellipse's shape.

    >>> ax = ju.plot.placement(ju.solve(ju.TOA(sigma=1.0), count=6))
    """
    _single(design)
    dim, ax = design.directions.shape[1], _sphere(ax, design)
    for index, direction in enumerate(design.directions):
        ax.plot(*np.stack([0 * direction, direction], axis=1), color=f"C{index}", linewidth=1)
    _sensors(ax, design.directions)
    root = root_of(design.crlb)
    longest = float(np.linalg.norm(root[-1]))
    root = 0.4 * root / longest
    label = f"1σ error, longest half-axis {number(longest, 3)} m"
    if dim == 2:
        ax.fill(*(circle() @ root).T, color="C3", alpha=0.25, label=label)
    else:
        around, tilt = circle(25), np.linspace(0, np.pi, 13)[:, None]
        ball = np.stack(
            [
                np.sin(tilt) * around[:, 0],
                np.sin(tilt) * around[:, 1],
                np.cos(tilt) + 0 * around[:, 0],
            ],
            -1,
        )
        assert isinstance(ax, Axes3D)
        ax.plot_wireframe(
            *np.moveaxis(ball @ root, -1, 0), color="C3", alpha=0.3, linewidth=0.5, label=label
        )
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), frameon=False, fontsize="small")
    proof = "" if np.isnan(design.gap) else f", {verdict(design.gap)}"
    ax.set_title(f"{design.criterion} = {number(design.value, 5)}{proof}", fontsize="medium")
    return ax


def convergence(design: Design, ax: Axes | None = None) -> Axes:
    """The value at each iteration of the winning run, and the lower bound.

    >>> ax = ju.plot.convergence(ju.solve(ju.TOA(sigma=1.0), count=6, history=True))
    """
    values, ax = _history(design).value, axis_for(ax)
    criterion = CRITERIA[design.criterion]
    ax.plot(values, marker="." if len(values) < 100 else None, label="value")
    if np.isfinite(design.lower_bound):
        ax.axhline(
            design.lower_bound, color="0.3", linestyle="--", linewidth=1, label="lower bound"
        )
    if not criterion.logarithmic and values[np.isfinite(values)].max() > 10 * design.value:
        ax.set_yscale("log")
    ax.set(
        xlabel="iteration",
        ylabel=f"{criterion.meaning}{f' ({criterion.unit})' * bool(criterion.unit)}",
    )
    ax.legend()
    return ax


def paths(design: Design, ax: Axes | None = None) -> Axes:
    """Each sensor's path from its start (open mark) to its place. In 2-D it spirals outwards.

    >>> ax = ju.plot.paths(ju.solve(ju.TOA(sigma=1.0), count=6, history=True))
    """
    steps = _history(design).directions
    dim, ax = steps.shape[-1], _sphere(ax, design)
    # Several points a step, so that a long step follows the sphere and does not cut through it.
    shares = np.linspace(0, 1, 8, endpoint=False)[:, None, None]
    dense = np.concatenate(
        [*(a + shares * (b - a) for a, b in itertools.pairwise(steps)), steps[-1:]]
    )
    dense /= np.linalg.norm(dense, axis=-1, keepdims=True) + 1e-300
    if dim == 2:
        dense *= np.linspace(0.4, 1, len(dense))[:, None, None]
    for index in range(steps.shape[1]):
        ax.plot(*dense[:, index].T, color=f"C{index}", linewidth=1)
        ax.plot(*dense[:1, index].T, "o", color=f"C{index}", markerfacecolor="white")
    _sensors(ax, design.directions)
    ax.set_title("Paths from the start (open marks)", fontsize="medium")
    return ax
