"""`evaluate`: the Cramér-Rao bound of sensors at given positions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.engine import devices, lanes
from jax_utmost.engine.small import inverse_gram
from jax_utmost.models import Model
from jax_utmost.models.sensing import Sensing, check_points, check_sensing
from jax_utmost.site.accuracy import Accuracy
from jax_utmost.site.mirror import mirror_notes

# Pairs of a sensor and a target in one chunk, which stays in the cache.
CHUNK = 2**15
# A direction that the unit geometry sees more weakly than this is not seen at all.
WEAKEST = 1e-10


def evaluate(
    model: Model | Sequence[Model],
    sensors: ArrayLike,
    targets: ArrayLike,
    *,
    known: str | Sequence[int | str] | int | None = None,
    growth: float = 0.0,
    reference_range: float = 1.0,
) -> Accuracy:
    """The least error with which ``sensors`` ``(m, n)`` can locate ``targets`` ``(t, n)``.

    Args:
        model: What the sensors measure. A list is a hybrid, whose information adds.
        sensors: Positions in metres.
        targets: One point, a list of them, or a grid ``(..., n)`` whose shape the results keep.
        known: Axes on which the target's position is known, such as ``"z"``.
        growth: The noise's deviation grows as ``(range / reference_range) ** growth``.
        reference_range: The range in metres at which the noise is as given.

    >>> import jax_utmost as ju
    >>> corners = [[1, 0], [0, 1], [-1, 0], [0, -1]]
    >>> print(ju.evaluate(ju.TOA(sigma=0.1), corners, [0, 0]).rms.round(6))
    [0.1]
    """
    sensors = check_sensors(sensors)
    targets = check_points("targets", targets, sensors.shape[1])
    sensing = check_sensing(model, len(sensors), sensors.shape[1], known, growth, reference_range)
    return accuracy_of(sensing, sensors, targets)


def check_sensors(sensors: ArrayLike, name: str = "sensors", dim: int | None = None) -> np.ndarray:
    points = check_points(name, sensors, dim)
    if points.ndim != 2:
        raise ValueError(f"{name} must have shape (m, n), not {points.shape}")
    return points


def accuracy_of(sensing: Sensing, sensors: np.ndarray, targets: np.ndarray) -> Accuracy:
    *shape, n = targets.shape
    flat, geometry = targets.reshape(-1, n), sensing.geometry()
    crlb, dop = np.zeros((len(flat), n, n)), np.zeros((len(flat), n))
    unseen = np.full((len(flat), n), np.nan)
    singular, on_sensor = np.zeros((2, len(flat)), bool)
    free, size = np.array(sensing.free), max(CHUNK // len(sensors), 16)

    def work(first: int) -> None:
        rows = slice(first, first + size)
        offsets = sensors.T[:, :, None] - flat[rows].T[:, None]
        # Coordinates are rounded, so far from the origin a flat layout is only nearly flat.
        rounding = (
            8
            * lanes.epsilon(flat)
            * np.maximum(np.abs(flat[rows]).max(axis=1), np.abs(sensors).max())
        )
        nearest = lanes.length(offsets).min(axis=0)
        on_sensor[rows] = touching = nearest <= rounding
        with np.errstate(all="ignore"):
            real, plain = (each.jacobian(offsets).T for each in (sensing, geometry))
            weakest = np.clip(rounding / nearest, WEAKEST, 1e-6) * len(sensors) ** 0.5
            bound, dilution = inverse_gram(real), inverse_gram(plain)
            doubtful = np.flatnonzero(
                ~touching & ~(np.trace(dilution, axis1=1, axis2=2) < 0.01 / weakest**2)
            )
        if len(doubtful):
            blind, direction, bound[doubtful], dilution[doubtful] = _with_blind_axes(
                real[doubtful], plain[doubtful], weakest[doubtful]
            )
            singular[first + doubtful] = blind
            unseen[first + doubtful[blind]] = direction[blind] @ np.eye(n)[free]
        crlb[rows, free[:, None], free] = bound
        dop[rows, free] = np.sqrt(np.diagonal(dilution, axis1=1, axis2=2))

    list(devices.in_threads(work, range(0, len(flat), size), devices.core_count()))
    crlb[on_sensor], dop[on_sensor] = np.nan, np.nan
    return Accuracy(
        crlb=crlb.reshape(*shape, n, n),
        singular=(singular | on_sensor).reshape(shape),
        unseen=unseen.reshape(*shape, n),
        on_sensor=on_sensor.reshape(shape),
        axis_dop=dop.reshape(*shape, n),
        known=tuple(axis for axis in range(n) if axis not in sensing.free),
        notes=mirror_notes(sensing, sensors),
        sensors=sensors,
        targets=targets,
    )


def _with_blind_axes(
    real: np.ndarray, plain: np.ndarray, weakest: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Whether each is singular, its weakest direction, and the bounds of both Jacobians.

    The bound is the limit as the information along the blind directions goes to zero: infinite
    in every entry that they touch, and exact for the coordinates across them.
    """
    n = plain.shape[-1]
    _, sizes, axes = np.linalg.svd(np.pad(plain, ((0, 0), (0, n), (0, 0))), full_matrices=False)
    blind = sizes < weakest[:, None]
    projector = axes.swapaxes(1, 2) @ (axes * blind[:, :, None])
    touched = np.diagonal(projector, axis1=1, axis2=2) > (10 * weakest[:, None]) ** 2
    infinite = (
        touched[:, :, None]
        & touched[:, None, :]
        & (np.abs(projector) > (10 * weakest[:, None, None]) ** 2)
    )
    bounds = []
    for jacobian in (real, plain):
        turned = (jacobian @ axes.swapaxes(1, 2)) * ~blind[:, None, :]
        seen = inverse_gram(np.concatenate([turned, np.eye(n) * blind[:, None, :]], axis=1))
        finite = axes.swapaxes(1, 2) @ (seen * ~blind[:, None, :]) @ axes
        bounds.append(np.where(infinite, np.copysign(np.inf, projector), finite))
    direction = axes[:, -1]
    leading = np.take_along_axis(direction, np.abs(direction).argmax(axis=1)[:, None], axis=1)
    return blind[:, -1], direction * np.sign(leading) + 0.0, *bounds
