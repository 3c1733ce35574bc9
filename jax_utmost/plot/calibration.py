"""Figures of what `calibrate` found."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jax_utmost.calibration import fitting
from jax_utmost.calibration.result import Calibration
from jax_utmost.plot.drawing import axis_for, legend_above, literal


def residuals(fit: Calibration, ax: Axes | None = None) -> Axes:
    """The readings less the fitted model, against range, with a colour for each sensor.

    >>> sensors, walk = ju.Box([0, 0], [8, 5]).grid([3, 2]), ju.Box([1, 1], [7, 4]).grid(8)
    >>> fit = ju.calibrate("toa", sensors, walk, np.linalg.norm(walk[:, None] - sensors, axis=2))
    >>> ax = ju.plot.residuals(fit)
    """
    ax, survey, own = axis_for(ax), fit.held_out.survey, fit.locator.fit
    size, unit = survey.law.traits.printed_unit
    values = size * fitting.residuals(survey, own).values
    for index, name in enumerate(fit.names):
        label = " " + literal(name[-12:]) if len(fit.names) <= 16 else None
        colour = colormaps["tab20"](2 * index % 20 + index // 10 % 2)
        ax.plot(
            survey.ranges[:, index],
            values[:, index],
            ".",
            ms=2,
            c=colour,
            label=label,
            rasterized=True,
        )
    ranges = np.quantile(survey.ranges[np.isfinite(values)], np.linspace(0, 1, 50))
    band = 2 * size * own._replace(sigma=np.median(own.sigma)).deviations(ranges)
    ax.plot(ranges, band, "k--", ranges, -band, "k--", linewidth=1)
    # Wild readings would take up the whole axis.
    limit = 1.3 * max(band.max(), np.nanquantile(np.abs(values), 0.98))
    ax.set(xlabel="range (m); dashes at two typical deviations", ylim=(-limit, limit))
    ax.set_ylabel(f"residual ({unit})")
    if len(fit.names) <= 16:
        style = {"markerscale": 4, "fontsize": "x-small", "handletextpad": 0, "columnspacing": 0.5}
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, **style)
    return ax


def correlations(fit: Calibration, ax: Axes | None = None) -> Axes:
    """The shrunk correlations of the sensors' residuals, whether or not the model has them.

    >>> sensors, walk = ju.Box([0, 0], [8, 5]).grid([3, 2]), ju.Box([1, 1], [7, 4]).grid(8)
    >>> fit = ju.calibrate("toa", sensors, walk, np.linalg.norm(walk[:, None] - sensors, axis=2))
    >>> ax = ju.plot.correlations(fit)
    """
    ax, own = axis_for(ax), fit.locator.fit
    used = own.correlation is not None
    matrix = (own if used else fitting.correlated(fit.held_out.survey, own)).correlation
    assert matrix is not None
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    if len(fit.names) <= 30:
        ticks, names = range(len(fit.names)), [literal(name[-12:]) for name in fit.names]
        ax.set_xticks(ticks, names, rotation=90, fontsize="x-small")
        ax.set_yticks(ticks, names, fontsize="x-small")
    ax.set_title("correlation" + ", which the model leaves out" * (not used), fontsize="medium")
    return ax


def real_against_predicted(fit: Calibration, ax: Axes | None = None) -> Axes:
    """The real error of held-out fixes, against the error that `evaluate` predicts for them.

    >>> sensors, walk = ju.Box([0, 0], [8, 5]).grid([3, 2]), ju.Box([1, 1], [7, 4]).grid(8)
    >>> fit = ju.calibrate("toa", sensors, walk, np.linalg.norm(walk[:, None] - sensors, axis=2))
    >>> ax = ju.plot.real_against_predicted(fit)
    """
    ax, (_, real, predicted) = axis_for(ax), fit.held_out
    order = np.argsort(predicted)[: np.isfinite(predicted).sum()]
    ax.plot(predicted, real, ".", markersize=2, alpha=0.4, label="fixes", rasterized=True)
    groups = np.array_split(order, min(len(order), 6))
    means = ([np.mean(each[rows] ** 2) ** 0.5 for rows in groups] for each in (predicted, real))
    ax.plot(*means, "o-", color="C1", label="their rms")
    ax.axline((0, 0), slope=1, color="k", linewidth=1, label="as predicted")
    ax.set(xlabel="predicted rms error (m)", ylabel="real error (m)")
    ends = [1.2 * np.quantile(each[order], 0.98) + 1e-9 for each in (predicted, real)]
    ax.set(xlim=(0, ends[0]), ylim=(0, max(ends)))
    legend_above(ax)
    return ax
