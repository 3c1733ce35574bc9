"""Angle of arrival."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.common.types import Array, SameArray
from jax_utmost.engine import lanes
from jax_utmost.models import faults
from jax_utmost.models.base import Model

# What may leak between the angles, in deviations of the noise that is left; and five degrees.
LEAK, STEP = 0.2, math.pi / 36


def across(cos: SameArray, sin: SameArray, flat: SameArray, height: SameArray) -> list[SameArray]:
    """The level and the upward unit vector across a line of sight, from the cosine and sine of
    its azimuth, and those of its elevation."""
    stack = lanes.namespace(cos).stack
    return [stack([-sin, cos, 0 * height]), stack([-height * cos, -height * sin, flat])]


def pull_on_angles(circles: SameArray, forces: list[SameArray]) -> list[SameArray]:
    """The gradient in the azimuth, and in 3-D the elevation, of the sum of force . `across`.

    ``circles`` are the angles' cosines and sines, ``(2, n - 1, ...)``.
    """
    around = circles[:, 0]
    swing = -lanes.dot(around, forces[0][:2])
    if len(forces) == 1:
        return [swing]
    cos, sin = around
    flat, height = circles[:, 1]
    upward = forces[1]
    swing = swing - height * (cos * upward[1] - sin * upward[0])
    return [swing, -flat * lanes.dot(around, upward[:2]) - height * upward[2]]


class AOA(Model):
    """Each sensor measures the target's bearing.

    In 3-D that is two angles across the line of sight, one horizontal and one vertical. Both
    have the given noise, and are independent of each other. With ``elevation_sigma`` they are
    instead the usual azimuth and elevation about the vertical, each with its own noise.

    Args:
        cov: Covariance of the angles in rad², ``(..., m, m)``.
        sigma: Or their standard deviations in rad, a scalar or ``(..., m)``.
        elevation_sigma: The deviation of the elevation in rad, a scalar or ``(m,)``. Infinity
            means an azimuth alone. A scalar holds for the sensors that take an azimuth.

    >>> ju.evaluate(ju.AOA(sigma=0.02), [[1, 0], [0, 1], [-1, 0], [0, -1]], [0, 0]).rms.round(3)
    array([0.02])
    """

    unit = "rad"
    decays_with_range = True
    by_range = False

    def __init__(
        self,
        cov: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        elevation_sigma: ArrayLike | None = None,
    ) -> None:
        own = elevation_sigma
        if own is not None and not checks.is_traced(own):
            own = checks.real_array("elevation_sigma", own)
            if own.ndim > 1:
                raise ValueError(f"elevation_sigma must be a scalar or (m,), not {own.shape}")
            usable = faults.positive("elevation_sigma", own.reshape(-1, 1), or_infinite=True)
            faults.refuse(faults.worded([usable]))
        super().__init__(cov=cov, sigma=sigma, elevation_sigma=own)

    @property
    def count(self) -> int | None:
        elevations = self.arrays["elevation_sigma"].size if self.has_elevation_noise else 1
        azimuths = super().count
        if elevations > 1 and azimuths not in (None, elevations):
            raise ValueError(
                f"elevation_sigma is for {elevations} sensors, and the azimuth's noise for "
                f"{azimuths}: give one value, or one for each sensor"
            )
        return int(elevations) if elevations > 1 else azimuths

    @property
    def has_elevation_noise(self) -> bool:
        return "elevation_sigma" in self.arrays

    def parts(self, dim: int) -> list[Model]:
        if not self.has_elevation_noise:
            return [self]
        noise = dict(self.arrays)
        sigma = noise.pop("elevation_sigma")
        if dim == 2:
            return [AOA(**noise)]
        if sigma.size == 1 and "sigma" in noise:
            xp = lanes.namespace(sigma, noise["sigma"])
            sigma = xp.where(noise["sigma"] == np.inf, np.inf, sigma.reshape(()))
        if not checks.is_traced(sigma) and np.isinf(sigma).all():
            return [Azimuth(**noise)]
        return [Azimuth(**noise), Elevation(sigma=sigma)]

    def steepest(self) -> Array:
        """The steepest elevation that an answer may have if the noise is correlated.

        An error in azimuth turns a sensor's two angles into each other, by its deviation times the
        tangent of the elevation. Correlated errors cancel only while that is small.
        """
        root = self.noise().matrix
        xp = lanes.namespace(root)
        variances = (
            lanes.diagonal(self.arrays["cov"])
            if "cov" in self.arrays
            else self.arrays["sigma"] ** 2
        )
        variances = xp.where(variances < np.inf, variances, 0)
        limit = xp.arctan(LEAK / lanes.largest(variances * lanes.length(root)))
        # In steps, so that a small change in the noise leaves it as it is.
        return xp.clip(xp.floor(limit / STEP), 9, 17) * STEP

    def channels(self, dim: int) -> int:
        return dim - 1

    @staticmethod
    def rows(directions: SameArray) -> list[SameArray]:
        xp = lanes.namespace(directions)
        x, y = directions[:2]
        if len(directions) == 2:
            return [xp.stack([-y, x])]
        # Straight up or down any azimuth will do, and zero is taken.
        upright = x**2 + y**2 < 1e-24
        flat = xp.sqrt(xp.where(upright, 1.0, x**2 + y**2))
        cos = xp.where(upright, 1.0, x / flat)
        return across(cos, y / flat, xp.where(upright, 0.0, flat), directions[2])

    def measure(self, paths: Array) -> list[Array]:
        """The components of the unit direction, which unlike angles have no pole and no wrap."""
        return list(lanes.unit(paths))

    def misfit(self, measured: list[Array], paths: Array) -> list[Array]:
        """The angle from the measured to the predicted direction, split between the channels."""
        xp = lanes.namespace(paths)
        seen = xp.stack(measured)
        predicted = lanes.unit(paths)
        parts = [lanes.dot(axis, predicted) for axis in AOA.rows(seen)]
        sine = xp.sqrt(sum(part**2 for part in parts) + 1e-300)
        return [part * xp.arctan2(sine, lanes.dot(seen, predicted)) / sine for part in parts]

    def disturb(self, paths: np.ndarray, errors: list[np.ndarray]) -> list[Array]:
        true = lanes.unit(paths)
        turn = np.sum([e * axis for e, axis in zip(errors, AOA.rows(true), strict=True)], axis=0)
        angle = lanes.length(turn)
        return list(np.cos(angle) * true + np.sinc(angle / math.pi) * turn)


class Azimuth(AOA):
    """The first part of an `AOA` with ``elevation_sigma``: a bearing as seen from above."""

    def channels(self, dim: int) -> int:
        return 1

    def measure(self, paths: Array) -> list[Array]:
        flat = lanes.length(paths[:2]) + lanes.tiny(paths)
        return [paths[0] / flat, paths[1] / flat]

    @staticmethod
    def rows(directions: SameArray) -> list[SameArray]:
        """They grow as one over the level distance, but straight up there is no azimuth."""
        x, y, z = directions
        # The floor keeps one sensor that is almost overhead from swamping the others' digits.
        square = lanes.namespace(x).maximum(x**2 + y**2, lanes.epsilon(x) ** (2 / 3))
        return [lanes.namespace(x).stack([-y / square, x / square, 0 * z])]

    def misfit(self, measured: list[Array], paths: Array) -> list[Array]:
        cos, sin = measured
        x, y = paths[:2]
        return [lanes.namespace(cos, x).arctan2(cos * y - sin * x, cos * x + sin * y)]

    def disturb(self, paths: np.ndarray, errors: list[np.ndarray]) -> list[Array]:
        azimuths = np.arctan2(paths[1], paths[0]) + errors[0]
        return [np.cos(azimuths), np.sin(azimuths)]


class Elevation(Model):
    """The second part: the angle above the level."""

    unit = "rad"
    decays_with_range = True
    by_range = False

    def __init__(self, sigma: ArrayLike) -> None:
        super().__init__(sigma=sigma)

    def measure(self, paths: Array) -> list[Array]:
        return [lanes.namespace(paths).arctan2(paths[2], lanes.length(paths[:2]))]

    @staticmethod
    def rows(directions: SameArray) -> list[SameArray]:
        return AOA.rows(directions)[1:]
