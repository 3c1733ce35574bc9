"""Figures of sensors at positions, seen from above."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import collections, colors, patches, ticker

from jax_utmost.analysis.accuracy import Accuracy
from jax_utmost.analysis.simulate import Trial
from jax_utmost.common.checks import AXES
from jax_utmost.common.text import number, percent
from jax_utmost.common.types import Axis
from jax_utmost.geometry.globe import unwrapped
from jax_utmost.geometry.shapes import Prism, Shape
from jax_utmost.placement.layout import Layout
from jax_utmost.plot import maps
from jax_utmost.plot.drawing import axis_for, circle, literal, root_of


def _view(targets: np.ndarray) -> list[int]:
    """The two axes to draw: the plan, unless the targets form an upright sheet."""
    spread = np.flatnonzero(np.ptp(targets, axis=0) > 0).tolist()
    return spread if len(spread) == 2 else [0, 1]


def accuracy_map(
    accuracy: Accuracy,
    ax: Axis = None,
    *,
    names: Sequence[str] | None = None,
    limits: tuple[float, float] | None = None,
) -> Axis:
    """The rms error over a region, with the sensors. Of targets in a column it shows the worst.

    ``names`` label the sensors, and ``limits`` fix the colour scale in metres.

    >>> floor = ju.Box([-2, -2], [2, 2]).grid(80)
    >>> ax = ju.plot.accuracy_map(ju.evaluate(ju.TOA(sigma=0.1), np.eye(3, 2), floor))
    """
    ax, accuracy = axis_for(ax), maps.refined(accuracy)
    sensors, targets = accuracy.sensors, maps.given_targets(accuracy)
    n, labels, order = sensors.shape[1], [f"{axis} (m)" for axis in AXES], [0, 1, 2]
    if accuracy.geodetic:
        labels, order = ["longitude (°)", "latitude (°)", "altitude (m)"], [1, 0, 2]
        sensors, targets = accuracy.geodetic[0][:, order[:n]], targets[:, order[:n]]
        for each in (sensors, targets):
            each[:, 0] = unwrapped(each[:, 0], targets[0, 0])
    view = _view(targets)
    rows = maps.worst_in_columns(accuracy, [order[axis] for axis in view])
    image, extend = _paint(ax, targets[rows][:, view], accuracy.rms.ravel()[rows], limits)
    if view == [0, 1]:
        _draw_obstacles(ax, accuracy)
    marks = {
        "color": "white",
        "markeredgecolor": "black",
        "markersize": 8 if len(sensors) < 50 else 5,
    }
    ax.plot(*sensors[:, view].T, "^", label="sensors", clip_on=False, zorder=4, **marks)
    ax.set(xlabel=labels[view[0]], ylabel=labels[view[1]], aspect="equal")
    if accuracy.geodetic:
        ax.set_aspect(1 / np.cos(np.radians(targets[:, 1].mean())) if view == [0, 1] else "auto")
        if view[0] == 0:
            ax.xaxis.set_major_formatter(
                lambda x, _: f"{round(float(unwrapped(x, 0)), 6) + 0.0:.9g}"
            )
    wide = np.ptp(np.concatenate([targets, sensors])[:, view], axis=0)
    narrow = wide[0] > 2.5 * wide[1] and not accuracy.geodetic
    ax.use_sticky_edges = False
    ax.margins(0.05 if narrow else 0.1, 0.4 if narrow else 0.1)
    # An inset follows the map's own size, which its aspect has fixed.
    bar = ax.inset_axes([1.03, 0, 0.02 if narrow else 0.035, 1])
    stacked = f", worst over {AXES[3 - sum(view)]}" if n == 3 and len(rows) < len(targets) else ""
    ax.figure.colorbar(
        image,
        cax=bar,
        label=f"rms error (m){stacked}".replace(", ", ",\n" if narrow else ", "),
        extend=extend,
    )
    _label_sensors(ax, sensors, view, names)
    _legend(ax)
    return ax


def _paint(
    ax: Axis, points: np.ndarray, errors: np.ndarray, limits: tuple[float, float] | None
) -> tuple[Any, str]:
    """Cells if the points lie on a grid, and else dots. Returns them, and the colour bar's ends."""
    low, high = limits or maps.limits_of(errors)
    scale = colors.LogNorm if 0 < 20 * low < high else colors.Normalize
    style = {"norm": scale(low, max(high, low * 1.001)), "cmap": "viridis_r"}
    lacking = np.isinf(errors)
    if lines := maps.lattice(points):
        cells = np.full((len(lines[1]), len(lines[0])), np.nan)
        cells[np.searchsorted(lines[1], points[:, 1]), np.searchsorted(lines[0], points[:, 0])] = (
            errors
        )
        mesh = functools.partial(ax.pcolormesh, *lines, shading="nearest", rasterized=True)
        image = mesh(np.ma.masked_invalid(cells), **style)
        if lacking.any():
            mesh(np.ma.masked_equal(np.isinf(cells), False), cmap=colors.ListedColormap(["C3"]))
            ax.plot([], [], "s", color="C3", label="not served")
    else:
        image = ax.scatter(*points.T, c=np.ma.masked_invalid(errors), s=30, **style)
        if lacking.any():
            ax.plot(*points[lacking].T, "x", color="C3", markersize=4, label="not served")
    return image, "max" if (errors[~lacking] > high * 1.001).any() else "neither"


def _draw_obstacles(ax: Axis, accuracy: Accuracy) -> None:
    obstacles, frame = accuracy.scene.sight.obstacles, accuracy.scene.frame
    if obstacles:
        outlines = [_corners(each.shape, [0, 1]) for each in obstacles]
        outlines = [frame.geodetic(each)[:, 1::-1] for each in outlines] if frame else outlines
        greys = ["0.15" if each.noise == np.inf else "0.6" for each in obstacles]
        widths = [1.5 if len(each) == 2 else 0.4 for each in outlines]
        ax.add_collection(
            collections.PolyCollection(outlines, color=greys, linewidths=widths, zorder=3)
        )


def _corners(shape: Shape, view: list[int]) -> np.ndarray:
    if isinstance(shape, Prism) and view == [0, 1]:
        return shape.points
    low, high = shape.low[view], shape.high[view]
    return np.array([low, [high[0], low[1]], high, [low[0], high[1]]])


def _label_sensors(
    ax: Axis, sensors: np.ndarray, view: list[int], names: Sequence[str] | None
) -> None:
    """Each label takes the first free place around its sensor, and is left out if there is none."""
    ax.autoscale_view()
    ax.apply_aspect()
    # In points, and shrunk, as the layout will still take room for the colour bar.
    spots = ax.transData.transform(sensors[:, view]) * 0.8 * 72 / ax.figure.dpi
    taken = [np.concatenate([spot - 4, spot + 4]) for spot in spots]
    level = sensors.shape[1] == 2 or np.ptp(sensors[:, 3 - sum(view)]) < 0.005
    for index, (sensor, spot) in enumerate(
        zip(sensors[:60], spots, strict=False) if len(sensors) <= 60 else ()
    ):
        hidden = (
            ""
            if level
            else f" ({AXES[3 - sum(view)]} {number(round(sensor[3 - sum(view)], 2), 6)})"
        )
        text = literal(names[index] if names else index) + hidden
        width = 4.3 * len(text) + 2
        places = [
            (-width / 2, 6),
            (-width / 2, -15),
            (6, -4),
            (-6 - width, -4),
            (-width / 2, 16),
            (-width / 2, -25),
        ]
        if spot[1] < spots[:, 1].mean():
            places[:2] = places[1::-1]
        for offset in places:
            box = np.concatenate([spot + offset, spot + offset + (width, 9)])
            if all((box[:2] >= other[2:]).any() or (other[:2] >= box[2:]).any() for other in taken):
                taken.append(box)
                backing = {"facecolor": "white", "alpha": 0.7, "edgecolor": "none", "pad": 0.6}
                middle = offset[0] + width / 2, offset[1] + 2
                ax.annotate(
                    text,
                    sensor[view],
                    middle,
                    textcoords="offset points",
                    ha="center",
                    fontsize="x-small",
                    bbox=backing,
                    zorder=5,
                )
                break


def _legend(ax: Axis) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize="small")


def layout(result: Layout, ax: Axis = None, *, limits: tuple[float, float] | None = None) -> Axis:
    """A layout from `place` over its accuracy map, with the mounts.

    >>> found = ju.place(ju.TOA(sigma=0.1), [ju.Box([0, 0], [8, 5])], [[4, 2]], count=4)
    >>> ax = ju.plot.layout(found)
    """
    ax = accuracy_map(result.accuracy, ax, limits=limits)
    view = _view(result.accuracy.targets)
    spots = np.array([each.low[view] for each in result.mounts if (each.low == each.high).all()])
    outlines = [_corners(each, view) for each in result.mounts if (each.low != each.high).any()]
    style: Any = {"facecolor": "none", "edgecolor": "0.55", "linewidth": 1.5, "zorder": 1.5}
    for index, corners in enumerate(outlines):
        ax.add_patch(patches.Polygon(corners, label=None if index else "mounts", **style))
    if len(spots):
        ax.plot(*spots.T, ".", color="0.45", markersize=3, label="spots")
    ax.autoscale_view()
    _legend(ax)
    ax.set_title(
        f"{len(result.sensors)} sensors, "
        + (
            f"error {number(result.error, 3)} m"
            if np.isfinite(result.error)
            else f"{percent(result.served)} served"
        ),
        fontsize="medium",
        pad=24,
    )
    return ax


def error_by_count(result: Layout, ax: Axis = None) -> Axis:
    """The error that `place` reached with each number of sensors that it tried.

    >>> found = ju.place(ju.TOA(sigma=0.1), [ju.Box([0, 0], [8, 5])], [[4, 2]], count=4)
    >>> ax = ju.plot.error_by_count(found)
    """
    ax = axis_for(ax)
    ax.plot(list(result.error_by_count), list(result.error_by_count.values()), "o-")
    ax.plot(
        len(result.sensors),
        result.error,
        "o",
        markersize=12,
        fillstyle="none",
        color="C3",
        label="chosen",
    )
    ax.set(xlabel="sensors", ylabel=f"{result.over} error (m)", ylim=(0, None))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.legend()
    return ax


def estimates(trial: Trial, ax: Axis = None) -> Axis:
    """The errors of simulated estimates, with the ellipse in which the bound puts 95 % of them.

    In 3-D it shows the two axes with the largest errors.

    >>> ax = ju.plot.estimates(ju.simulate(ju.TOA(sigma=0.01), np.eye(3, 2), [1, 1]))
    """
    ax = axis_for(ax)
    view = np.sort(np.argsort(np.diagonal(trial.crlb))[-2:])
    ax.plot(
        *(trial.estimates - trial.target)[:5000, view].T,
        ".",
        markersize=2,
        alpha=0.5,
        label="estimates",
    )
    ellipse = np.sqrt(-2 * np.log(0.05)) * circle() @ root_of(trial.crlb[np.ix_(view, view)])
    ax.plot(*ellipse.T, color="C3", label="95 % by the CRLB")
    ax.set(xlabel=f"error in {AXES[view[0]]} (m)", ylabel=f"error in {AXES[view[1]]} (m)")
    ax.set_aspect("equal", adjustable="datalim")
    _legend(ax)
    return ax
