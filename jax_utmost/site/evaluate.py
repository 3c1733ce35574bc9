"""`evaluate`: the Cramér-Rao bound of sensors at given positions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.engine import devices, lanes
from jax_utmost.engine.small import inverse_gram
from jax_utmost.models import Model
from jax_utmost.models.sensing import Sensing, check_points, check_sensing
from jax_utmost.site.accuracy import Accuracy
from jax_utmost.site.ambiguity import can_have_twins, mirror_notes, twin_notes
from jax_utmost.site.globe import RADII, Frame, SensorFile, as_geodetic
from jax_utmost.site.hearing import Heard, Hearing
from jax_utmost.site.shapes import Obstacle, Shape
from jax_utmost.site.sight import Sight
from jax_utmost.text.tables import point

# Pairs of a sensor and a target in one chunk, which stays in the cache.
CHUNK = 2**15
# A direction that the unit geometry sees more weakly than this is not seen at all.
WEAKEST = 1e-10
# The most targets at which a second solution is sought.
TWINS = 2000


def evaluate(
    model: Model | Sequence[Model],
    sensors: ArrayLike | SensorFile,
    targets: ArrayLike,
    *,
    known: str | Sequence[int | str] | int | None = None,
    growth: float = 0.0,
    reference_range: float = 1.0,
    obstacles: Sequence[Obstacle | Shape] = (),
    max_range: float | None = None,
    min_in_view: int | None = None,
) -> Accuracy:
    """The least error with which ``sensors`` ``(m, n)`` can locate ``targets`` ``(t, n)``.

    Args:
        model: What the sensors measure. A list is a hybrid, whose information adds.
        sensors: Positions in metres, or what `read_layout` returns. If that is in latitude and
            longitude, so are the targets, and errors are east, north and up at each.
        targets: One point, a list of them, or a grid ``(..., n)`` whose shape the results keep.
        known: Axes on which the target's position is known, such as ``"z"``.
        growth: The noise's deviation grows as ``(range / reference_range) ** growth``.
        reference_range: The range in metres at which the noise is as given.
        obstacles: Shapes that block each path that touches them, or multiply its noise. On the
            globe they are in metres, in the layout's local frame.
        max_range: The longest path that is heard, in metres.
        min_in_view: The sensors that a target must hear to be served.

    >>> import jax_utmost as ju
    >>> corners = [[1, 0], [0, 1], [-1, 0], [0, -1]]
    >>> print(ju.evaluate(ju.TOA(sigma=0.1), corners, [0, 0]).rms.round(6))
    [0.1]
    """
    scene = Scene.of(sensors, targets, "targets", Sight.of(obstacles, max_range, min_in_view))
    return scene.accuracy(scene.sensing(model, known, growth, reference_range))


class Scene(NamedTuple):
    """Sensors and targets in one frame of metres. On the globe they have three coordinates."""

    sensors: np.ndarray
    targets: np.ndarray
    sight: Sight
    frame: Frame | None = None
    geodetic: Any = None  # on the globe, the sensors and the targets as they were given

    @classmethod
    def of(
        cls, sensors: ArrayLike | SensorFile, targets: ArrayLike, name: str, sight: Sight
    ) -> Scene:
        given = check_sensors(sensors.sensors if isinstance(sensors, SensorFile) else sensors)
        points = check_points(name, targets, given.shape[1])
        if not isinstance(sensors, SensorFile) or sensors.origin is None:
            return cls(given, points, sight)
        frame = Frame(*sensors.origin)
        own = (
            frame.geodetic(given)[:, : given.shape[1]]
            if sensors.geodetic is None
            else sensors.geodetic
        )
        return cls(frame.local(own), points, sight, frame, (own, points)).at(as_geodetic(points))

    def at(self, targets: np.ndarray) -> Scene:
        """The same with other targets, in the user's coordinates."""
        if self.frame is None:
            return self._replace(targets=targets)
        return self._replace(
            targets=self.frame.local(targets), geodetic=(self.geodetic[0], targets)
        )

    @property
    def dim(self) -> int:
        """The number of coordinates that the user gave."""
        return int((self.geodetic or self)[0].shape[1])

    def sensing(
        self, model: Any, known: Any, growth: float = 0.0, reference: float = 1.0
    ) -> Sensing:
        """With no altitudes, all is at sea level and known to be."""
        return check_sensing(
            model, len(self.sensors), self.dim, known, growth, reference, self.sight.muffles
        )

    def offsets(self, rows: Any, heard: np.ndarray | None = None) -> np.ndarray:
        """Sensors less flat targets ``(n, m, t)``, in each target's own axes.

        With ``heard`` ``(k, t)``, of those sensors for each.
        """
        flat = self.targets.reshape(-1, self.sensors.shape[1])[rows]
        offsets = (
            self.sensors.T[:, :, None] if heard is None else self.sensors.T[:, heard]
        ) - flat.T[:, None]
        return (
            offsets if self.frame is None else np.einsum("tij,jmt->imt", self._turns(rows), offsets)
        )

    def _turns(self, rows: Any) -> np.ndarray:
        assert self.frame is not None
        return self.frame.turns(self.geodetic[1].reshape(-1, self.dim)[rows])

    def words(self, row: int, move: np.ndarray) -> str:
        """A flat target, moved in its own axes, in the user's coordinates."""
        target = self.targets.reshape(-1, len(move))[row]
        if self.frame is None:
            return point((target + move).round(max(3 - int(np.log10(np.ptp(self.sensors))), 0)))
        moved = self.frame.geodetic(target + move @ self._turns(row))
        return point([*moved[:2].round(5), *moved[2 : self.dim].round()])

    def gains(self) -> Any:
        """`Sight.gains` by flat target, ``(t, m)``, or None if all are heard."""
        flat = self.targets.reshape(-1, self.sensors.shape[1])
        return None if self.sight.is_open else self.sight.gains(self.sensors, flat).T.tocsr()

    def accuracy(self, sensing: Sensing, gains: Any = None) -> Accuracy:
        shape = self.targets.shape[:-1]
        count, k = math.prod(shape), self.dim
        fields = _bounds(sensing, self, self.gains() if gains is None else gains)
        sample = np.unique(np.linspace(0, count - 1, min(count, TWINS)).astype(int))
        notes = mirror_notes(sensing, self.sensors[:, :k])
        if can_have_twins(sensing, len(self.sensors)):
            notes += twin_notes(
                sensing, self.offsets(sample).T, lambda k, x: self.words(sample[k], x)
            )
        return Accuracy(
            **{
                name: values[:, *[slice(k)] * (values.ndim - 1)].reshape(
                    *shape, *[k] * (values.ndim - 1)
                )
                for name, values in fields.items()
            },
            known=tuple(axis for axis in range(k) if axis not in sensing.free),
            notes=notes,
            sensors=self.sensors[:, :k],
            targets=self.targets[..., :k],
            scene=self,
            sensing=sensing,
            geodetic=self.geodetic,
        )


def check_sensors(sensors: ArrayLike, name: str = "sensors", dim: int | None = None) -> np.ndarray:
    points = check_points(name, sensors, dim)
    if points.ndim != 2:
        raise ValueError(f"{name} must have shape (m, n), not {points.shape}")
    return points


def accuracy_of(sensing: Sensing, sensors: np.ndarray, targets: np.ndarray) -> Accuracy:
    return Scene(sensors, targets, Sight()).accuracy(sensing)


def _bounds(sensing: Sensing, scene: Scene, gains: Any) -> dict[str, Any]:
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
    hearings = [] if gains is None else [Hearing(sensing), Hearing(geometry, plain=True)]

    def work(first: int) -> None:
        rows, both = slice(first, first + size), [sensing, geometry]
        there: list[Any] = [None, None]
        if gains is None:
            offsets = scene.offsets(rows)
        else:
            heard = Heard.of(gains[rows], hearings[0].every)
            both, there = [each.of(heard) for each in hearings], [heard.gains, np.ceil(heard.gains)]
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
            blind, direction, across[doubtful], bound[doubtful], dilution[doubtful] = (
                _with_blind_axes(real[doubtful], plain[doubtful], weakest[doubtful], level)
            )
            singular[first + doubtful] = blind
            unseen[first + doubtful[blind]] = direction[blind] @ np.eye(n)[free]
        with np.errstate(all="ignore"):
            bearing[rows] = np.sqrt(np.maximum(across, 0)) / distance
        crlb[rows, free[:, None], free] = bound
        dop[rows, free] = np.sqrt(np.diagonal(dilution, axis1=1, axis2=2))

    list(devices.in_threads(work, range(0, len(flat), size), devices.core_count()))
    few = in_view < (scene.sight.min_in_view or 0)
    own = np.isin(np.arange(n), free)
    crlb[few], dop[few] = np.where(np.diag(own), np.inf, 0), np.where(own, np.inf, 0)
    bearing[few] = np.inf
    crlb[on_sensor], dop[on_sensor], bearing[on_sensor] = np.nan, np.nan, np.nan
    flags = {"singular": singular | on_sensor | few, "in_view": in_view, "on_sensor": on_sensor}
    return flags | {"crlb": crlb, "unseen": unseen, "axis_dop": dop, "bearing_error": bearing}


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
