"""Figures of sensors at positions, seen from above."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import cm, collections, colors, patches, ticker
from matplotlib.axes import Axes

from jax_utmost.analysis.accuracy import Accuracy
from jax_utmost.analysis.trial import Trial
from jax_utmost.common.checks import AXES
from jax_utmost.common.text import number, rounded_down
from jax_utmost.geometry.globe import unwrapped
from jax_utmost.geometry.shapes import Prism, Shape, walls_among
from jax_utmost.placement.layout import Layout
from jax_utmost.plot import maps
from jax_utmost.plot.backdrop import Backdrop, PlanLike
from jax_utmost.plot.drawing import axis_for, circle, legend_above, literal, root_of
from jax_utmost.plot.plans import draw_original, outline_of

TWIN = "#f07ad8"


def _view(targets: np.ndarray) -> list[int]:
    """The two axes to draw: the plan, unless the targets form an upright sheet."""
    spread = np.flatnonzero(np.ptp(targets, axis=0) > 0).tolist()
    return spread if len(spread) == 2 else [0, 1]


def accuracy_map(
    accuracy: Accuracy,
    ax: Axes | None = None,
    *,
    names: Sequence[str] | None = None,
    limits: tuple[float, float] | None = None,
    plan: PlanLike = None,
) -> Axes:
    """The rms error over a region, with the sensors. Of targets in a column it shows the worst.

    ``names`` label the sensors, and ``limits`` fix the colour scale in metres. ``plan`` is what
    `read_plan` returned, or a room as a shape: the map is then drawn on its floor alone.

    >>> floor = ju.Box([-2, -2], [2, 2]).grid(80)
    >>> ax = ju.plot.accuracy_map(ju.evaluate(ju.TOA(sigma=0.1), np.eye(3, 2), floor))
    """
    backdrop = Backdrop.of(None if accuracy.geodetic else plan)
    ax, accuracy = axis_for(ax), maps.refined(accuracy, backdrop.floor)
    sensors, targets = accuracy.sensors, accuracy.scene.given_targets
    n, labels, order = sensors.shape[1], [f"{axis} (m)" for axis in AXES], [0, 1, 2]
    if accuracy.geodetic:
        labels, order = ["longitude (°)", "latitude (°)", "altitude (m)"], [1, 0, 2]
        sensors, targets = accuracy.geodetic[0][:, order[:n]], targets[:, order[:n]]
        for each in (sensors, targets):
            each[:, 0] = unwrapped(each[:, 0], targets[0, 0])
    view = _view(targets)
    rows = maps.worst_in_columns(
        accuracy, [order[axis] for axis in view], accuracy.singular.ravel()
    )
    points, painted = targets[rows][:, view], len(ax.collections)
    image, extend = _paint(ax, points, accuracy.rms.ravel()[rows], limits)
    if (twins := ~np.isnan(accuracy.twin[..., 0].ravel()[rows])).any():
        _mark(ax, points, twins, TWIN, "has a twin")
    if view == [0, 1]:
        if backdrop.floor is not None:
            for painting in ax.collections[painted:]:
                painting.set_clip_path(outline_of(backdrop.floor), ax.transData)
        draw_original(ax, backdrop)
        _draw_obstacles(ax, accuracy)
    size = 8 if len(sensors) < 50 else 5
    ax.plot(
        *sensors[:, view].T, "w^", mec="black", ms=size, label="sensors", clip_on=False, zorder=4
    )
    ax.set(xlabel=labels[view[0]], ylabel=labels[view[1]], aspect="equal")
    if accuracy.geodetic:
        ax.set_aspect(1 / np.cos(np.radians(targets[:, 1].mean())) if view == [0, 1] else "auto")
        if view[0] == 0:
            ax.xaxis.set_major_formatter(
                lambda x, _: f"{round(float(unwrapped(np.array(x), 0)), 6) + 0.0:.9g}"
            )
    wide = np.ptp(np.concatenate([targets, sensors])[:, view], axis=0)
    narrow = wide[0] > 2.5 * wide[1] and not accuracy.geodetic
    ax.use_sticky_edges = False
    ax.margins(0.05 if narrow else 0.1, 0.4 if narrow else 0.1)
    # An inset follows the map's own size, which its aspect has fixed.
    bar = ax.inset_axes((1.03, 0, 0.02 if narrow else 0.035, 1))
    stacked = f", worst over {AXES[3 - sum(view)]}" if n == 3 and len(rows) < len(targets) else ""
    ax.figure.colorbar(
        image,
        cax=bar,
        label=f"rms error (m){stacked}".replace(", ", ",\n" if narrow else ", "),
        extend=extend,
    )
    _label_sensors(ax, sensors, view, names)
    legend_above(ax)
    return ax


def _paint(
    ax: Axes, points: np.ndarray, errors: np.ndarray, limits: tuple[float, float] | None
) -> tuple[cm.ScalarMappable, str]:
    """Cells if the points lie on a grid, and else dots. Returns them, and the colour bar's ends."""
    low, high = limits or maps.limits_of(errors)
    scale = colors.LogNorm if 0 < 20 * low < high else colors.Normalize
    norm = scale(low, max(high, low * 1.001))
    image: cm.ScalarMappable
    lacking = np.isinf(errors)
    if lines := maps.lattice(points):
        image = _cells(ax, lines, points, errors, norm=norm, cmap="viridis_r")
    else:
        image = ax.scatter(
            points[:, 0],
            points[:, 1],
            c=np.ma.masked_invalid(errors),
            s=30,
            norm=norm,
            cmap="viridis_r",
        )
    if lacking.any():
        _mark(ax, points, lacking, "C3", "not served")
    return image, "max" if (errors[~lacking] > high * 1.001).any() else "neither"


def _cells(
    ax: Axes, lines: list[np.ndarray], points: np.ndarray, values: np.ndarray, **style: Any
) -> collections.QuadMesh:
    cells = np.full((len(lines[1]), len(lines[0])), np.nan)
    cells[np.searchsorted(lines[1], points[:, 1]), np.searchsorted(lines[0], points[:, 0])] = values
    return ax.pcolormesh(
        *lines, np.ma.masked_invalid(cells), shading="nearest", rasterized=True, **style
    )


def _mark(ax: Axes, points: np.ndarray, marked: np.ndarray, colour: str, label: str) -> None:
    if lines := maps.lattice(points):
        _cells(ax, lines, points, np.where(marked, 1, np.nan), cmap=colors.ListedColormap([colour]))
        ax.plot([], [], "s", color=colour, label=label)
    else:
        ax.plot(*points[marked].T, "x", color=colour, markersize=4, label=label)


def _draw_obstacles(ax: Axes, accuracy: Accuracy) -> None:
    obstacles, frame = walls_among(accuracy.scene.sight.obstacles), accuracy.scene.frame
    if obstacles:
        outlines = [_corners(each.shape, [0, 1]) for each in obstacles]
        outlines = [frame.geodetic(each)[:, 1::-1] for each in outlines] if frame else outlines
        greys = ["0.15" if each.noise == np.inf else "0.6" for each in obstacles]
        widths = [1.5 if len(each) == 2 else 0.4 for each in outlines]
        walls = collections.PolyCollection(outlines, color=greys, linewidths=widths, zorder=3)
        # The frame is that of the targets and the sensors, which may be one wing of a building.
        ax.add_collection(walls, autolim=False)


def _corners(shape: Shape, view: list[int]) -> np.ndarray:
    if isinstance(shape, Prism) and view == [0, 1]:
        return shape.points
    low, high = shape.low[view], shape.high[view]
    return np.array([low, [high[0], low[1]], high, [low[0], high[1]]])


def _label_sensors(
    ax: Axes, sensors: np.ndarray, view: list[int], names: Sequence[str] | None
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


def layout(
    result: Layout,
    ax: Axes | None = None,
    *,
    limits: tuple[float, float] | None = None,
    plan: PlanLike = None,
) -> Axes:
    """A layout from `place` over its `accuracy_map`, with the mounts.

    >>> found = ju.place(ju.TOA(sigma=0.1), [ju.Box([0, 0], [8, 5])], [[4, 2]], count=4)
    >>> ax = ju.plot.layout(found)
    """
    ax = accuracy_map(result.accuracy, ax, limits=limits, plan=plan)
    view = _view(result.accuracy.targets)
    spots = np.array([each.low[view] for each in result.mounts if (each.low == each.high).all()])
    outlines = [_corners(each, view) for each in result.mounts if (each.low != each.high).any()]
    style: Any = {"facecolor": "none", "edgecolor": "0.55", "linewidth": 1.5, "zorder": 1.5}
    for index, corners in enumerate(() if Backdrop.of(plan).plans else outlines):
        ax.add_artist(patches.Polygon(corners, label=None if index else "mounts", **style))
    if len(spots):
        ax.plot(*spots.T, ".", color="0.45", markersize=3, label="spots")
    ax.autoscale_view()
    legend_above(ax)
    title = f"{len(result.sensors)} sensors, {rounded_down(result.usable)} usable"
    error = f", with {number(result.usable_error, 3)} m rms" * bool(result.usable)
    ax.set_title(title + error, fontsize="medium", pad=24)
    return ax


def error_by_count(result: Layout, ax: Axes | None = None) -> Axes:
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
    ax.set(xlabel="sensors", ylabel=f"error of {result.score.judged} (m)", ylim=(0, None))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.legend()
    return ax


def estimates(trial: Trial, ax: Axes | None = None) -> Axes:
    """The errors of simulated estimates, with the ellipse in which the bound puts 95 % of them.

    Of more than two numbers it shows the two with the largest errors, and of one a histogram.

    >>> ax = ju.plot.estimates(ju.simulate(ju.TOA(sigma=0.01), np.eye(3, 2), [1, 1]))
    """
    ax = axis_for(ax)
    labels = [f"error in {literal(name)}" for name in trial.names or ()]
    labels = labels or [f"error in {axis} (m)" for axis in AXES]
    if len(trial.crlb) == 1:
        errors = (trial.estimates - trial.target)[:, 0]
        ax.hist(errors[np.isfinite(errors)], 40, label="estimates")
        reach = 1.96 * trial.crlb[0, 0] ** 0.5
        ax.axvspan(-reach, reach, color="C3", alpha=0.15, label="95 % by the CRLB")
        ax.set(xlabel=labels[0], ylabel="trials")
        legend_above(ax)
        return ax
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
    ax.set(xlabel=labels[view[0]], ylabel=labels[view[1]])
    ax.set_aspect("auto" if trial.names else "equal", adjustable="datalim")
    legend_above(ax)
    return ax
