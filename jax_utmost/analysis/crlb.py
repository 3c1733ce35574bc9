"""The Cramér-Rao bound at each target of a scene, singular ones included."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jax_utmost.analysis.visible_noise import Visible, VisibleNoise
from jax_utmost.common.threads import core_count, in_threads
from jax_utmost.common.types import Sparse
from jax_utmost.engine import lanes
from jax_utmost.engine.small import inverse_gram
from jax_utmost.geometry.globe import RADII
from jax_utmost.models.sensing import Sensing

if TYPE_CHECKING:
    from jax_utmost.analysis.scene import Scene

# Pairs of a sensor and a target in one chunk, which stays in the cache.
CHUNK = 2**15
# A direction that the unit geometry sees more weakly than this is not seen at all.
WEAKEST = 1e-10


def bounds_at(sensing: Sensing, scene: Scene, gains: Sparse) -> dict[str, Any]:
    """The fields of an `Accuracy` that have an entry for each flat target."""
    sensors, n = scene.sensors, scene.sensors.shape[1]
    flat, geometry = scene.targets.reshape(-1, n), sensing.geometry()
    crlb, dop = np.zeros((len(flat), n, n)), np.zeros((len(flat), n))
    unseen, bearing = np.full((len(flat), n), np.nan), np.zeros(len(flat))
    centre = scene._replace(sensors=sensors.mean(axis=0, keepdims=True))
    singular, on_sensor = np.zeros((2, len(flat)), bool)
    in_view = (
        np.full(len(flat), len(sensors)) if gains is None else np.diff(gains.indptr).astype(int)
    )
    free, most = np.array(sensing.free), max(in_view.max(), 1)
    size = max(CHUNK // most if gains is None or sensing.independent else 8 * CHUNK // most**2, 16)
    prior, line = scene.environment.prior_rows(sensing.free), line_of(sensors)
    noises = [] if gains is None else [VisibleNoise(sensing), VisibleNoise(geometry, plain=True)]

    def work(first: int) -> None:
        rows, both = slice(first, first + size), [sensing, geometry]
        there: list[Any] = [None, None]
        if gains is None:
            offsets = scene.offsets(rows)
        else:
            heard = Visible.of(gains[rows], noises[0].every)
            both, there = [each.of(heard) for each in noises], [heard.gains, np.ceil(heard.gains)]
            offsets = np.where(heard.gains > 0, scene.offsets(rows, heard.sensors), 1e30)
        # Coordinates are rounded, so far from the origin a flat layout is only nearly flat.
        reach = np.maximum(np.abs(flat[rows]).max(axis=1), np.abs(sensors).max())
        rounding = 8 * lanes.epsilon(flat) * (reach if scene.frame is None else RADII[1])
        nearest = lanes.length(offsets).min(axis=0)
        on_sensor[rows] = touching = nearest <= rounding
        with np.errstate(all="ignore"):
            real, plain = (
                np.nan_to_num(each.jacobian(offsets, heard=own)).T
                for each, own in zip(both, there, strict=True)
            )
            if len(prior):
                real = np.concatenate([real, np.broadcast_to(prior, (len(real), *prior.shape))], 1)
            weakest = np.clip(rounding / nearest, WEAKEST, 1e-6) * most**0.5
            bound, dilution = inverse_gram(real), inverse_gram(plain)
            doubtful = np.flatnonzero(
                ~touching & ~(np.trace(dilution, axis1=1, axis2=2) < 0.01 / weakest**2)
            )
            sight = centre.offsets(rows)[:, 0]
            distance = lanes.length(sight)
            sight = (sight / np.where(distance > rounding, distance, np.nan)).T
            across = _across(bound, sight[:, free])
        if len(doubtful):
            level = np.eye(n)[free] - sight[doubtful][:, free, None] * sight[doubtful, None]
            if line is not None and len(free) == 3:
                level = _from_the_line(scene.turned(first + doubtful, line), sight[doubtful])
            blind, direction, *found, dilution[doubtful] = _with_blind_axes(
                real[doubtful], plain[doubtful], weakest[doubtful], level
            )
            # With a prior, every direction is seen.
            if not len(prior):
                across[doubtful], bound[doubtful], singular[first + doubtful] = *found, blind
                unseen[first + doubtful[blind]] = direction[blind] @ np.eye(n)[free]
        with np.errstate(all="ignore"):
            bearing[rows] = np.sqrt(np.maximum(across, 0)) / distance
        crlb[rows, free[:, None], free] = bound
        dop[rows, free] = np.sqrt(np.diagonal(dilution, axis1=1, axis2=2))

    list(in_threads(work, range(0, len(flat), size), core_count()))
    few = in_view < scene.environment.min_in_view
    own = np.isin(np.arange(n), free)
    crlb[few], dop[few] = np.where(np.diag(own), np.inf, 0), np.where(own, np.inf, 0)
    bearing[few] = np.inf
    crlb[on_sensor], dop[on_sensor], bearing[on_sensor] = np.nan, np.nan, np.nan
    flags = {"singular": singular | on_sensor | few, "in_view": in_view, "on_sensor": on_sensor}
    return flags | {"crlb": crlb, "unseen": unseen, "axis_dop": dop, "bearing_error": bearing}


def line_of(sensors: np.ndarray) -> np.ndarray | None:
    """Its direction, if the sensors lie on one."""
    _, sizes, axes = np.linalg.svd(sensors - sensors.mean(axis=0), full_matrices=False)
    return axes[0] if len(sizes) > 1 and sizes[1] < 1e-7 * sizes[0] else None


def _from_the_line(line: np.ndarray, sight: np.ndarray) -> np.ndarray:
    """Sensors in a line cannot tell a turn about it. This keeps the move that changes the angle
    from it, and along the line itself every move across it."""
    turn = line - np.vecdot(line, sight)[:, None] * sight
    size = np.vecdot(turn, turn)[:, None, None]
    across = np.eye(3) - sight[:, :, None] * sight[:, None]
    return np.where(size > 1e-18, turn[:, :, None] * turn[:, None] / (size + 1e-300), across)


def _across(bound: np.ndarray, sight: np.ndarray) -> np.ndarray:
    """The variance across a line of sight."""
    along = np.einsum("ti,tij,tj->t", sight, bound, sight)
    return np.asarray(np.trace(bound, axis1=1, axis2=2) - along)


def _with_blind_axes(
    real: np.ndarray, plain: np.ndarray, weakest: np.ndarray, level: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Whether each is singular, its weakest direction, the variance across the line of sight, and
    the bounds of both Jacobians. ``level`` takes a row vector to its part across that line.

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
    bounds, variances = [], []
    for jacobian in (real, plain):
        turned = (jacobian @ axes.swapaxes(1, 2)) * ~blind[:, None, :]
        seen = inverse_gram(np.concatenate([turned, np.eye(n) * blind[:, None, :]], axis=1))
        finite = axes.swapaxes(1, 2) @ (seen * ~blind[:, None, :]) @ axes
        variances.append((level * (finite @ level)).sum(axis=(1, 2)))
        bounds.append(np.where(infinite, np.copysign(np.inf, projector), finite))
    direction = axes[:, -1]
    leading = np.take_along_axis(direction, np.abs(direction).argmax(axis=1)[:, None], axis=1)
    lost = np.linalg.norm(projector @ level, axis=(1, 2)) > 10 * weakest
    across = np.where(lost, np.inf, variances[0])
    return blind[:, -1], direction * np.sign(leading) + 0.0, across, *bounds
