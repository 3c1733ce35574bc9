"""The figure of a design that `optimize` found."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Rectangle

from jax_utmost.common.text import about
from jax_utmost.plot.design_parts import Part, Targets, limits_of, parts_of, targets_of
from jax_utmost.plot.drawing import axis_for, circle, legend_above, literal, root_of
from jax_utmost.search.solution import Solution

# The most panels, ellipses, and values that stand on one line.
PANELS, ELLIPSES, ON_A_LINE = 6, 60, 24
MARKERS = "o^sDv"


def design(
    solution: Solution, ax: Axes | None = None, *, scenario: int = 0, path: bool | None = None
) -> Axes:
    """The design, drawn to suit each variable: positions, a path, angles, times or shares.

    Positions come with the points of the unknowns and their error ellipses, if those are positions
    too. In 3-D they are seen from above and from the side. Where there are several panels, they
    share the room of ``ax``, and the first is returned.

    Args:
        scenario: Which one of a batch.
        path: Whether positions are joined in their order. By default they are if each lies beside
            the one before.

    >>> ax = ju.plot.design(ju.optimize(ju.TOA(sigma=1), ju.Direction(4), np.zeros((1, 3))))
    """
    parts, panels = parts_of(solution, scenario, path), list[Callable[[Axes], None]]()
    spatial = [each for each in parts if each.kind in ("positions", "path", "directions")]
    for dim in sorted({each.values.shape[-1] for each in spatial}):
        own = [each for each in spatial if each.values.shape[-1] == dim]
        targets = targets_of(solution, scenario, dim)
        if dim == 2 and not targets:  # as for sensors on the ground, below a source
            targets = targets_of(solution, scenario, 3)
        if any(each.kind == "directions" for each in own) and targets and targets.points.any():
            targets = None
        for view in ([0, 1], [0, 2])[: dim - 1]:
            panels.append(functools.partial(_map, own, targets, view))
    for part in parts:
        if part.kind == "angles" and part.values.size <= ON_A_LINE:
            panels.append(functools.partial(_angles, part))
        elif part.kind in ("angles", "values"):
            panels.append(functools.partial(_values, part))
    if not panels:
        raise ValueError("the design has no variable, so there is nothing to draw")
    axes = _split(ax, min(len(panels), PANELS))
    for panel, each in zip(panels, axes, strict=False):
        panel(each)
    if len(panels) > PANELS:
        axes[-1].set_title(f"{len(panels) - PANELS} more variables are not shown", fontsize="small")
    return axes[0]


def _split(given: Axes | None, count: int) -> list[Axes]:
    ax, columns = axis_for(given), min(count, 2 if count == 4 else 3)
    if count == 1:
        return [ax]
    rows, figure, place = -(-count // columns), ax.figure, ax.get_subplotspec()
    if place is None:
        raise ValueError(f"this design needs {count} panels: give an axis of a subplot, or none")
    whole = ax.get_figure(root=True)
    if whole and len(whole.axes) == 1:
        width, height = whole.get_size_inches()
        whole.set_size_inches(max(width, 4.8 * columns), max(height, 4 * rows))
    grid = place.subgridspec(rows, columns)
    ax.set_subplotspec(grid[0])
    return [ax, *(figure.add_subplot(grid[k]) for k in range(1, count))]


def _piles(points: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    """The first of each group that would be drawn as one, and how many it has."""
    first = (abs(points[:, None] - points).max(-1) <= 4e-3 * size).argmax(1)
    return np.unique(first, return_counts=True)


def _count_piles(ax: Axes, points: np.ndarray, size: float) -> None:
    for index, count in zip(*_piles(points, size), strict=True) if len(points) <= 500 else ():
        if count > 1:
            ax.annotate(f"×{count}", points[index], (5, 5), textcoords="offset points", fontsize=8)


def _map(parts: list[Part], targets: Targets | None, view: list[int], ax: Axes) -> None:
    every = [np.atleast_2d(each.values)[:, view] for each in parts]
    size = (
        float(
            np.ptp(np.vstack(every + ([targets.points[:, view]] if targets else [])), axis=0).max()
        )
        or 1
    )
    for index, (part, points) in enumerate(zip(parts, every, strict=True)):
        colour, name = f"C{index + (index >= 3)}", literal(part.name)
        if (limits := limits_of(part)) and (
            sides := (limits[1] - limits[0])[view]
        ).max() < 4 * size:
            ax.add_patch(
                Rectangle(tuple(limits[0][view]), *sides, color=colour, alpha=0.08, linewidth=0)
            )
        if part.candidates is not None:
            ax.plot(*part.candidates[:20_000, view].T, ".", color="0.75", markersize=3, zorder=1)
        if part.kind == "directions":
            ax.plot(*circle().T, color="0.8", linewidth=1)
            ax.add_collection(
                LineCollection([[(0, 0), x] for x in points], colors=colour, linewidths=0.8)
            )
        if part.shares is not None:
            used = part.shares > 1e-6
            areas = 300 * part.shares[used] / part.shares.max()
            ax.scatter(
                points[used, 0],
                points[used, 1],
                areas,
                colour,
                alpha=0.7,
                label=f"{name}: area by share",
            )
        elif part.kind == "path":
            ax.plot(*points.T, ".-", color=colour, label=f"{name}, from ▶")
            ax.plot(*points[0], ">", color=colour, markersize=9)
        else:
            ax.plot(*points.T, MARKERS[index % len(MARKERS)], color=colour, label=name, zorder=3)
            _count_piles(ax, points, size)
    if targets:
        _draw_targets(targets, view, size, ax)
    ax.set(xlabel="xyz"[view[0]], ylabel="xyz"[view[1]])
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")


def _draw_targets(targets: Targets, view: list[int], size: float, ax: Axes) -> None:
    points = targets.points[:, view]
    dots = "+" if len(points) <= ELLIPSES else ","
    ax.plot(*points[:20_000].T, dots, color="C3", label=f"{literal(targets.name)} of the unknowns")
    if targets.bounds is None:
        return
    finite = np.flatnonzero(np.isfinite(targets.bounds).all((1, 2)))
    shown = np.random.default_rng(0).permutation(finite)[:ELLIPSES]
    rings = np.array([circle() @ root_of(targets.bounds[k][np.ix_(view, view)]) for k in shown])
    if not rings.any():
        return
    # The largest gets a radius that can be seen, by a round factor.
    wanted = size * 0.15 / max(len(shown), 2) ** 0.35 / np.linalg.norm(rings, axis=-1).max()
    power = 10 ** np.floor(np.log10(wanted))
    factor = (
        1.0
        if 0.2 < wanted < 3
        else power * max(k for k in (1, 2, 5) if k * power <= wanted * 1.001)
    )
    label = "error of one deviation" + (f", ×{about(factor)}" if factor != 1 else "")
    outlines = list(points[shown, None] + factor * rings)
    ax.add_collection(LineCollection(outlines, colors="C3", linewidths=0.8, label=label))
    ax.autoscale_view()


def _angles(part: Part, ax: Axes) -> None:
    points = np.stack([np.cos(part.values.ravel()), np.sin(part.values.ravel())], axis=1)
    ax.plot(*circle().T, color="0.8", linewidth=1)
    ax.add_collection(LineCollection([[(0, 0), x] for x in points], linewidths=0.8))
    ax.plot(*points.T, "o", label=literal(part.name))
    for index, count in zip(*_piles(points, 2), strict=True):
        words = f"{np.degrees(part.values.ravel()[index]):.1f}°" + (
            f" ×{count}" if count > 1 else ""
        )
        ax.annotate(words, points[index] * [1.35, 1.2], ha="center", va="center", fontsize=8)
    ax.set(xlim=(-1.6, 1.6), ylim=(-1.45, 1.45), aspect="equal")
    ax.set_axis_off()
    legend_above(ax)


def _values(part: Part, ax: Axes) -> None:
    """Few stand on a line, as times do. Many that differ are a course, and go in their order."""
    name, limits = literal(part.name), limits_of(part)
    values = np.degrees(part.values) if part.kind == "angles" else np.atleast_1d(part.values)
    if part.shares is not None:
        places, used = values if values.ndim == 1 else np.arange(len(values)), part.shares > 1e-6
        _stems(ax, places[used], part.shares[used], places)
        ax.set(xlabel=name if values.ndim == 1 else "row of the candidates", ylabel="share")
        return
    if values.ndim == 1 and part.kind == "values":
        room = part.candidates if part.candidates is not None else np.array(limits or values)
        firsts, counts = _piles(values[:, None], np.ptp(values) or 1)
        if (
            part.candidates is not None
            or len(values) <= ON_A_LINE
            or len(firsts) <= len(values) / 8
        ):
            _stems(
                ax, values[firsts], counts, room if np.ptp(room) < 20 * np.ptp(values) else values
            )
            ax.set(xlabel=name, ylabel="how many")
            ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
            return
    ax.plot(
        values.reshape(len(values), -1)[:, :10],
        ".-" if part.kind == "values" else ".",
        linewidth=0.8,
    )
    ax.set(xlabel="index", ylabel=name + (" (°)" if part.kind == "angles" else ""))


def _stems(ax: Axes, places: np.ndarray, heights: np.ndarray, room: np.ndarray) -> None:
    ax.plot(room[:20_000], 0 * room[:20_000], "|", color="0.6", clip_on=False)
    ax.vlines(places, 0, heights)
    ax.plot(places, heights, "o")
    for place, height in zip(places, heights, strict=True) if len(places) <= 10 else ():
        words = f"{round(place / (np.ptp(room) or 1), 6) and place:.4g}"
        ax.annotate(
            words, (place, height), (0, 6), textcoords="offset points", ha="center", fontsize=8
        )
    ax.set_ylim(0, 1.25 * heights.max())
