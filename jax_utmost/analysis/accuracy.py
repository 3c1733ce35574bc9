"""What `evaluate` returns."""

import functools
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.sparse import csr_array

from jax_utmost.analysis.scene import Scene
from jax_utmost.analysis.twins import twin_moves
from jax_utmost.common import checks
from jax_utmost.common.tables import Described
from jax_utmost.models.criteria import criterion_named
from jax_utmost.models.sensing import Sensing

# With no accuracy to judge by, a target is usable up to this dilution of precision.
USABLE_DOP = 5.0


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Accuracy(Described):
    """The best accuracy that any unbiased estimator can have. Arrays lead with the targets.

    Attributes:
        crlb: The Cramér-Rao bound in m², ``(t, n, n)``. It is infinite along a direction that
            cannot be seen, and zero along a known axis.
        singular: Where there is no finite bound or too few sensors are in view, ``(t,)``.
        unseen: There, a unit direction that cannot be seen, ``(t, n)``; elsewhere NaN.
        on_sensor: Targets on top of a sensor, ``(t,)``. They count as singular, with NaN errors.
        axis_dop: Dilution of precision along each axis, ``(t, n)``: the error that the geometry
            gives when every reading is worth one metre and independent.
        tdop: The same for the unknown time of TDOA, times the speed, ``(t,)``. It is zero for the
            other models, and pools the times of a hybrid that has several.
        bearing_error: The rms error in radians of the direction from the sensors' mean position to
            the target, ``(t,)``. It can be finite where the range cannot be seen. For sensors in a
            line, it is the error of the angle from that line. It and the next three are NaN for a
            target among the sensors that cannot be told from their mean position.
        range_error: The error in metres of the distance from that position, ``(t,)``.
        azimuth_error: The error in radians of the azimuth from there, ``(t,)``. It is NaN for a
            target that is straight above or below, or cannot be told from one.
        elevation_error: That of the elevation, ``(t,)``. It is zero in 2-D.
        known: The indices of the known axes.
        notes: Warnings that no bound shows, such as a mirror solution.
        sensors: The sensors, ``(m, n)``.
        targets: The targets, ``(t, n)``.
        geodetic: For latitudes and longitudes, the sensors and the targets as they were given.
            Errors are then east, north and up at each target, and ``sensors`` and ``targets`` are
            in the layout's local frame.
        in_view: The number of sensors that each target hears, ``(t,)``.
        scene: With ``sensing`` and ``gains``, what the maps need for more targets. They may change.

    >>> ju.evaluate(ju.TOA(sigma=0.1), [[1, 0], [0, 1], [-1, 0], [0, -1]], [0, 0]).dop.round(3)
    array([1.])
    """

    crlb: np.ndarray
    singular: np.ndarray
    unseen: np.ndarray
    on_sensor: np.ndarray
    axis_dop: np.ndarray
    tdop: np.ndarray
    bearing_error: np.ndarray
    range_error: np.ndarray
    azimuth_error: np.ndarray
    elevation_error: np.ndarray
    known: tuple[int, ...]
    notes: tuple[str, ...]
    sensors: np.ndarray
    targets: np.ndarray
    in_view: np.ndarray
    scene: Scene
    sensing: Sensing
    gains: csr_array | None = None
    geodetic: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def sigma(self) -> np.ndarray:
        """The error along each axis in metres, ``(t, n)``."""
        return np.asarray(np.sqrt(np.diagonal(self.crlb, axis1=-2, axis2=-1)))

    @property
    def rms(self) -> np.ndarray:
        """The root mean square distance from the target in metres, ``(t,)``."""
        return np.asarray(np.sqrt(np.trace(self.crlb, axis1=-2, axis2=-1)))

    @property
    def dop(self) -> np.ndarray:
        """The dilution of precision over all axes, which GPS calls PDOP, ``(t,)``."""
        return np.asarray(np.linalg.norm(self.axis_dop, axis=-1))

    @property
    def gdop(self) -> np.ndarray:
        """The dilution of precision over all axes and the time, as in GPS, ``(t,)``."""
        return np.asarray(np.hypot(self.dop, self.tdop))

    @property
    def hdop(self) -> np.ndarray:
        """The dilution of precision over x and y, or east and north, ``(t,)``."""
        return np.asarray(np.linalg.norm(self.axis_dop[..., :2], axis=-1))

    @property
    def vdop(self) -> np.ndarray:
        """That along z, ``(t,)``. It is zero in 2-D, and where z is known."""
        return np.asarray(np.linalg.norm(self.axis_dop[..., 2:], axis=-1))

    @functools.cached_property
    def _ellipse(self) -> tuple[np.ndarray, np.ndarray]:
        finite = np.isfinite(self.crlb).all(axis=(-2, -1))[..., None]
        values, vectors = np.linalg.eigh(np.where(finite[..., None], self.crlb, 0))
        vectors = vectors.mT[..., ::-1, :]
        largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=-1)[..., None], -1)
        axes = np.where(finite, np.sqrt(np.maximum(values[..., ::-1], 0)), np.nan)
        return axes, np.where(finite[..., None], vectors * np.sign(largest) + 0.0, np.nan)

    @property
    def ellipse_axes(self) -> np.ndarray:
        """The half axes of the error ellipse or ellipsoid of one deviation, in metres, ``(t, n)``.

        The longest comes first. They are NaN where there is no finite bound.
        """
        return self._ellipse[0]

    @property
    def ellipse_directions(self) -> np.ndarray:
        """The unit direction of each of those axes, as the rows of ``(t, n, n)``."""
        return self._ellipse[1]

    @functools.cached_property
    def azimuthal_gap(self) -> np.ndarray:
        """The widest level angle in which a target hears no sensor, in radians, ``(t,)``."""
        gaps = np.empty(self.singular.size)
        step = 1 + 2**17 // len(self.sensors)
        for first in range(0, len(gaps), step):
            rows = slice(first, first + step)
            x, y = self.scene.paths(rows)[:2]
            # A sensor straight above or below has no azimuth.
            heard = np.hypot(x, y) > 1e-6
            heard &= True if self.gains is None else self.gains[rows].toarray().T > 0
            angles = np.sort(np.where(heard, np.arctan2(y, x), np.nan), axis=0)
            around = 2 * np.pi - np.nan_to_num(np.fmax.reduce(angles) - angles[0])
            gaps[rows] = np.fmax(np.fmax.reduce(np.diff(angles, axis=0), initial=0), around)
        return gaps.reshape(self.singular.shape)

    @property
    def served(self) -> np.ndarray:
        """The targets that hear enough sensors, and have a finite error, ``(t,)``."""
        return np.asarray(~self.singular)

    @functools.cached_property
    def twin(self) -> np.ndarray:
        """Another place that fits a target's readings, ``(t, n)``, or NaN if there is none.

        It is over ten deviations away and among the targets, and hears the same sensors. With
        fewer than nine targets it may be anywhere, or for `place` anywhere on the site.
        It is in the frame of ``targets``.
        """
        scene = self.scene.flat()
        places = twin_moves(scene, self.sensing, self.gains, self.served.ravel())
        if len(rows := np.flatnonzero(~np.isnan(places[:, 0]))):
            places[rows] = scene.moved(rows, places[rows])
        return places[:, : self.targets.shape[-1]].reshape(self.targets.shape)

    def usable(self, error: float | None = None, criterion: str = "A") -> np.ndarray:
        """The targets ``(t,)`` that are served, have no twin, and are within this error in metres.

        With no error, the limit is a DOP of 5.
        """
        if error is None:
            within = self.dop <= USABLE_DOP
        else:
            within = np.sqrt(self._sizes(criterion)) <= checks.real_array("error", error)
        return np.asarray(self.served & within & np.isnan(self.twin[..., 0]))

    def share_within(self, accuracy: float = np.inf, criterion: str = "A") -> float:
        """The share of the targets that are served with at most this error in metres."""
        sizes = self._sizes(criterion)
        return float(np.mean(np.isfinite(sizes) & (np.sqrt(sizes) <= accuracy)))

    def values(self, criterion: str = "A") -> np.ndarray:
        """The criterion at each target, over the axes that are not known, ``(t,)``."""
        free = np.delete(np.arange(self.crlb.shape[-1]), self.known)
        values = np.where(self.on_sensor, np.nan, np.inf)
        regular = self.crlb[~self.singular][:, free][:, :, free]
        rule = criterion_named(criterion)
        values[~self.singular] = rule.value(rule.pool(np.linalg.eigvalsh(regular).T), len(free))
        return values

    def _sizes(self, criterion: str) -> np.ndarray:
        return np.asarray(
            criterion_named(criterion).size(self.values(criterion), len(self.sensing.free))
        )


def at_targets(accuracy: Accuracy, rows: np.ndarray) -> Accuracy:
    """At some of the flat targets."""
    axes = accuracy.singular.ndim
    arrays = {
        name: x.reshape(-1, *x.shape[axes:])[rows]
        for name in (each.name for each in fields(accuracy))
        if isinstance(x := getattr(accuracy, name), np.ndarray) and name != "sensors"
    }
    gains = None if accuracy.gains is None else accuracy.gains[rows]
    return replace(accuracy, **arrays, scene=accuracy.scene.only(rows), gains=gains)
