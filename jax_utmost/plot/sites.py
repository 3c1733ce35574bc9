"""Figures of sensors at positions, seen from above."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colors, patches, ticker

from jax_utmost.models.sensing import AXES
from jax_utmost.placement.layout import Layout
from jax_utmost.plot.drawing import axis_for, circle, literal, root_of
from jax_utmost.site.accuracy import Accuracy
from jax_utmost.site.globe import unwrapped
from jax_utmost.site.simulate import Trial
from jax_utmost.text.tables import number


def _view(targets: np.ndarray) -> list[int]:
    """The two axes to draw: the plan, unless the targets form an upright sheet."""
    spread = np.flatnonzero(np.ptp(targets, axis=0) > 0).tolist()
    return spread if len(spread) == 2 else [0, 1]


def accuracy_map(
    accuracy: Accuracy,
    ax: Any = None,
    *,
    names: Sequence[str] | None = None,
    limits: tuple[float, float] | None = None,
) -> Any:
    """The rms error over a region, with the sensors. Of targets in a column it shows the worst.

    ``names`` label the sensors, and ``limits`` fix the colour scale in metres.
    """
    ax, n = axis_for(ax), accuracy.sensors.shape[1]
    sensors, targets = accuracy.sensors, accuracy.targets.reshape(-1, n)
    labels = [f"{axis} (m)" for axis in AXES]
    if accuracy.geodetic:
        sensors, targets = (each.reshape(-1, n)[:, [1, 0, 2][:n]] for each in accuracy.geodetic)
        for each in (sensors, targets):
            each[:, 0] = unwrapped(each[:, 0], targets[0, 0])
        labels = ["longitude (°)", "latitude (°)", "altitude (m)"]
    view = _view(targets)
    (xs, column), (ys, row) = (np.unique(targets[:, axis], return_inverse=True) for axis in view)
    cells, first, owner = np.unique(row * len(xs) + column, return_index=True, return_inverse=True)
    worst = np.full(len(cells), np.nan)
    np.fmax.at(worst, owner, accuracy.rms.ravel())
    finite = worst[np.isfinite(worst)]
    # A few nearly singular points must not take up the whole scale.
    low, high = limits or (
        (finite.min(), min(finite.max(), 2 * np.quantile(finite, 0.95)))
        if finite.size
        else (0.0, 1.0)
    )
    logarithmic = 0 < 20 * low < high
    style = {
        "norm": (colors.LogNorm if logarithmic else colors.Normalize)(low, max(high, low * 1.001)),
        "cmap": "viridis_r",
    }
    if len(cells) == len(xs) * len(ys) and min(len(xs), len(ys)) > 1:
        image = ax.pcolormesh(
            xs,
            ys,
            np.ma.masked_invalid(worst.reshape(len(ys), len(xs))),
            shading="nearest",
            rasterized=True,
            **style,
        )
    else:
        image = ax.scatter(*targets[first][:, view].T, c=np.ma.masked_invalid(worst), s=30, **style)
    if np.isinf(worst).any():
        ax.plot(
            *targets[first][np.isinf(worst)][:, view].T,
            "x",
            color="C3",
            markersize=4,
            label="singular",
        )
    stacked = f", worst over {AXES[3 - sum(view)]}" if n == 3 and len(cells) < len(targets) else ""
    wide = np.ptp(np.concatenate([targets, sensors])[:, view], axis=0)
    ax.figure.colorbar(
        image,
        ax=ax,
        label=f"rms error (m){stacked}",
        extend="max" if finite.size and finite.max() > high * 1.001 else "neither",
        location="bottom" if wide[0] > 2.5 * wide[1] else "right",
        shrink=0.8,
    )
    ax.plot(
        *sensors[:, view].T,
        "^",
        color="white",
        markeredgecolor="black",
        markersize=9,
        label="sensors",
        clip_on=False,
    )
    _label_sensors(ax, sensors, view, names)
    ax.set(xlabel=labels[view[0]], ylabel=labels[view[1]], aspect="equal")
    if accuracy.geodetic:
        ax.set_aspect(1 / np.cos(np.radians(targets[:, 1].mean())) if view == [0, 1] else "auto")
        if view[0] == 0:
            ax.xaxis.set_major_formatter(
                lambda x, _: f"{round(float(unwrapped(x, 0)), 6) + 0.0:.9g}"
            )
    ax.use_sticky_edges = False
    ax.margins(0.12 if wide[0] < 2.5 * wide[1] else 0.05, 0.12 if wide[0] < 2.5 * wide[1] else 0.5)
    _legend(ax)
    return ax


def _label_sensors(
    ax: Any, sensors: np.ndarray, view: list[int], names: Sequence[str] | None
) -> None:
    labels: dict[tuple[float, ...], list[str]] = {}
    size = np.ptp(sensors[:, view], axis=0).max() or 1.0
    for index, sensor in enumerate(sensors if len(sensors) <= 32 else []):
        hidden = (
            f" ({AXES[3 - sum(view)]} {number(round(sensor[3 - sum(view)], 2), 6)})"
            if len(sensor) == 3
            else ""
        )
        spot = next(
            (each for each in labels if np.abs(sensor[view] - each).max() < 0.04 * size),
            tuple(sensor[view]),
        )
        labels.setdefault(spot, []).append(literal(names[index] if names else index) + hidden)
    for spot, texts in labels.items():
        below = spot[1] < sensors[:, view[1]].mean()
        backing = {"facecolor": "white", "alpha": 0.7, "edgecolor": "none", "pad": 1}
        ax.annotate(
            "\n".join(texts),
            spot,
            (0, -8 if below else 8),
            textcoords="offset points",
            ha="center",
            va="top" if below else "bottom",
            fontsize="x-small",
            bbox=backing,
        )


def _legend(ax: Any) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize="small")


def layout(result: Layout, ax: Any = None, *, limits: tuple[float, float] | None = None) -> Any:
    """A layout from `place` over its accuracy map, with the mounts."""
    ax = accuracy_map(result.accuracy, ax, limits=limits)
    view = _view(result.accuracy.targets)
    for index, box in enumerate(result.mounts):
        outline = patches.Rectangle(
            tuple(box.low[view]),
            *(box.high - box.low)[view],
            fill=False,
            edgecolor="0.45",
            linewidth=2,
            zorder=1.5,
            label=None if index else "mounts",
        )
        ax.add_patch(outline)
    ax.autoscale_view()
    _legend(ax)
    ax.set_title(
        f"{len(result.sensors)} sensors, {result.over} error {number(result.error, 3)} m",
        fontsize="medium",
        pad=24,
    )
    return ax


def error_by_count(result: Layout, ax: Any = None) -> Any:
    """The error that `place` reached with each number of sensors that it tried."""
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


def estimates(trial: Trial, ax: Any = None) -> Any:
    """The errors of simulated estimates, with the ellipse in which the bound puts 95 % of them.

    In 3-D it shows the two axes with the largest errors.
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
