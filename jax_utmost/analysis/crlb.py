"""The Cramér-Rao bound at each target of a scene, singular ones included."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jax_utmost.analysis.scene import Scene
from jax_utmost.analysis.visible_noise import Visible, VisibleNoise
from jax_utmost.common.threads import core_count, in_threads
from jax_utmost.engine import lanes
from jax_utmost.engine.small import inverse_gram
from jax_utmost.geometry.globe import RADII
from jax_utmost.models import AOA
from jax_utmost.models.sensing import Sensing

# Pairs of a sensor and a target in one chunk, which stays in the cache.
CHUNK = 2**15
# A direction that the unit geometry sees more weakly than this is not seen at all.
WEAKEST = 1e-10


class Bounds(NamedTuple):
    """The fields of an `Accuracy` that have an entry for each flat target."""

    crlb: np.ndarray
    axis_dop: np.ndarray
    tdop: np.ndarray
    range_error: np.ndarray
    azimuth_error: np.ndarray
    elevation_error: np.ndarray
    bearing_error: np.ndarray
    unseen: np.ndarray
    singular: np.ndarray
    on_sensor: np.ndarray
    in_view: np.ndarray


class Viewpoint(NamedTuple):
    """How flat targets are seen from the middle of the sensors."""

    axes: np.ndarray  # (n, n, t): along the line of sight, level across it, and in 3-D upward
    distance: np.ndarray  # NaN at the middle itself
    level_distance: np.ndarray  # NaN straight above or below it

    @classmethod
    def of(cls, scene: Scene, rows: slice, rounding: np.ndarray) -> "Viewpoint":
        middle = scene._replace(sensors=scene.sensors.mean(axis=0, keepdims=True))
        path = middle.paths(rows)[:, 0]
        distance, level = (
            np.where(x > rounding, x, np.nan) for x in map(lanes.length, (path, path[:2]))
        )
        return cls(np.stack([path / distance, *AOA.rows(path / distance)]), distance, level)

    def errors(self, variances: np.ndarray, across: np.ndarray, spread: float) -> np.ndarray:
        """In range, azimuth, elevation and bearing, from the variances ``(n, t)`` along the axes
        and the whole variance ``across`` the line of sight."""
        along, level, *upward = np.sqrt(np.maximum(variances, 0))
        bearing = np.sqrt(np.maximum(across, 0)) / self.distance
        elevation = upward[0] / self.distance if upward else 0 * self.distance
        # Every move away from the vertical changes the elevation.
        elevation = np.where(np.isnan(self.level_distance), bearing, elevation)

        azimuth = level / self.level_distance

        def is_lost(angle: np.ndarray, distance: np.ndarray) -> np.ndarray:
            """Among the sensors, a target that cannot be told from their middle has no angle."""
            return np.isnan(distance) | (distance <= spread) & (np.pi / 2 < angle) & (
                angle < np.inf
            )

        azimuth[is_lost(azimuth, self.level_distance)] = np.nan
        errors = np.stack([along, azimuth, elevation, bearing])
        errors[:, is_lost(bearing, self.distance)] = np.nan
        return errors


def bounds_at(sensing: Sensing, scene: Scene, gains: csr_array | None) -> Bounds:
    sensors = scene.sensors
    n = scene.sensors.shape[1]
    flat = scene.targets.reshape(-1, n)
    count = len(flat)
    crlb, dop, tdop = np.zeros((count, n, n)), np.zeros((count, n)), np.zeros(count)
    errors = np.zeros((4, count))  # as `Viewpoint.errors`
    unseen = np.full((count, n), np.nan)
    singular, on_sensor = np.zeros((2, count), bool)
    in_view = np.full(count, len(sensors)) if gains is None else np.diff(gains.indptr).astype(int)
    most = max(in_view.max(), 1)
    size = max(CHUNK // most if gains is None or sensing.independent else 8 * CHUNK // most**2, 16)
    free = np.array(sensing.free)
    line = line_of(sensors)
    geometry = sensing.geometry()
    noises = [] if gains is None else [VisibleNoise(sensing), VisibleNoise(geometry)]

    def work(first: int) -> None:
        rows = slice(first, first + size)
        noisy = sensing
        plain = geometry
        trust = None
        heard = None
        if gains is None:
            paths = scene.paths(rows)
        else:
            visible = Visible.of(gains[rows], noises[0].every)
            noisy, plain = (each.of(visible) for each in noises)
            trust = visible.gains
            heard = np.ceil(visible.gains)
            paths = np.where(trust > 0, scene.paths(rows, visible.sensors), 1e30)
        # Coordinates are rounded, so far from the origin a flat layout is only nearly flat.
        reach = np.maximum(np.abs(flat[rows]).max(axis=1), np.abs(sensors).max())
        rounding = 8 * lanes.epsilon(flat) * np.maximum(reach, RADII[1] if scene.frame else 0)
        nearest = lanes.length(paths).min(axis=0)
        on_sensor[rows] = nearest <= rounding
        with np.errstate(all="ignore"):
            in_metres = plain.whitened(paths, heard)
            J = np.nan_to_num(noisy.jacobian(noisy.whitened(paths, trust))).T
            G = np.nan_to_num(plain.jacobian(in_metres)).T
            bound, dilution = inverse_gram(J), inverse_gram(G)
            weakest = np.clip(rounding / nearest, WEAKEST, 1e-6) * most**0.5
            clear = np.trace(dilution, axis1=1, axis2=2) < 0.01 / weakest**2
            view = Viewpoint.of(scene, rows, rounding)
            axes = view.axes[:, free]
            variances = lanes.dot(lanes.dot(axes[:, :, None], bound.T[None], 1), axes, 1)
            across = variances[1:].sum(axis=0)
        if len(doubtful := np.flatnonzero(~on_sensor[rows] & ~clear)):
            moves = axes[..., doubtful].T
            if line is not None and len(free) == 3:
                turned = scene.turned(first + doubtful, line)
                moves = np.concatenate([moves, _from_the_line(turned, moves[..., 0])], axis=2)
            blind, direction, own, finite, dilution[doubtful] = _with_blind_axes(
                J[doubtful], G[doubtful], weakest[doubtful], moves
            )
            # With a prior, every direction is seen.
            if sensing.prior is None:
                variances[:, doubtful] = own[:n]
                across[doubtful] = (own[n:] if len(own) > n else own[1:]).sum(axis=0)
                bound[doubtful] = finite
                singular[first + doubtful] = blind
                unseen[first + doubtful[blind]] = direction[blind] @ np.eye(n)[free]
        with np.errstate(all="ignore"):
            errors[:, rows] = view.errors(variances, across, scene.spread)
            tdop[rows] = np.sqrt(plain.clock_variance(in_metres, dilution))
        crlb[rows, free[:, None], free] = bound
        dop[rows, free] = np.sqrt(np.diagonal(dilution, axis1=1, axis2=2))

    list(in_threads(work, range(0, count, size), core_count()))
    few = in_view < scene.environment.min_in_view
    estimated = np.isin(np.arange(n), free)
    crlb[few] = np.where(np.diag(estimated), np.inf, 0)
    dop[few] = np.where(estimated, np.inf, 0)
    errors[:, few] = np.inf
    tdop[(few | (in_view == 0)) & sensing.has_clock] = np.inf
    for values in (crlb, dop, tdop, errors.T):
        values[on_sensor] = np.nan
    singular |= on_sensor | few
    along, azimuth, elevation, bearing = errors
    return Bounds(
        crlb, dop, tdop, along, azimuth, elevation, bearing, unseen, singular, on_sensor, in_view
    )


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


def _with_blind_axes(
    real: np.ndarray, plain: np.ndarray, weakest: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Whether each is singular, its weakest direction, the variances ``(k, t)`` along the k columns
    of ``moves``, and the bounds of both Jacobians.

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
        variances.append((moves * (finite @ moves)).sum(axis=1))
        bounds.append(np.where(infinite, np.copysign(np.inf, projector), finite))
    direction = axes[:, -1]
    leading = np.take_along_axis(direction, np.abs(direction).argmax(axis=1)[:, None], axis=1)
    lost = np.linalg.norm(projector @ moves, axis=1) > 10 * weakest[:, None]
    along = np.where(lost, np.inf, variances[0]).T
    return blind[:, -1], direction * np.sign(leading) + 0.0, along, *bounds
