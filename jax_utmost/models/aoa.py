"""Angle of arrival."""

import math

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.common.types import Array
from jax_utmost.engine import lanes
from jax_utmost.models.base import Model

# What may leak between the angles, in deviations of the noise that is left; and five degrees.
LEAK, STEP = 0.2, math.pi / 36


def across(cos: Array, sin: Array, flat: Array, height: Array) -> list[Array]:
    """The level and the upward unit vector across a line of sight, from the cosine and sine of
    its azimuth, and those of its elevation."""
    stack = lanes.namespace(cos).stack
    return [stack([-sin, cos, 0 * height]), stack([-height * cos, -height * sin, flat])]


class AOA(Model):
    """Each sensor measures the target's bearing.

    In 3-D that is two angles across the line of sight, one horizontal and one vertical. Both
    have the given noise, and are independent of each other.

    Args:
        cov: Covariance of the angles in rad², ``(..., m, m)``.
        sigma: Or their standard deviations in rad, a scalar or ``(..., m)``.

    >>> ju.evaluate(ju.AOA(sigma=0.02), [[1, 0], [0, 1], [-1, 0], [0, -1]], [0, 0]).rms.round(3)
    array([0.02])
    """

    unit = "rad"
    decays_with_range = True
    by_range = False

    def __init__(self, cov: ArrayLike | None = None, *, sigma: ArrayLike | None = None) -> None:
        super().__init__(cov=cov, sigma=sigma)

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
        limit = xp.arctan(LEAK / lanes.largest(variances * lanes.length(root)))
        # In steps, so that a small change in the noise leaves it as it is.
        return xp.clip(xp.floor(limit / STEP), 9, 17) * STEP

    def channels(self, dim: int) -> int:
        return dim - 1

    @staticmethod
    def rows(directions: Array) -> list[Array]:
        xp, (x, y) = lanes.namespace(directions), directions[:2]
        if len(directions) == 2:
            return [xp.stack([-y, x])]
        # Straight up or down any azimuth will do, and zero is taken.
        upright = x**2 + y**2 < 1e-24
        flat = xp.sqrt(xp.where(upright, 1.0, x**2 + y**2))
        cos = xp.where(upright, 1.0, x / flat)
        return across(cos, y / flat, xp.where(upright, 0.0, flat), directions[2])

    def measure(self, offsets: np.ndarray) -> list[np.ndarray]:
        """The components of the unit direction, which unlike angles have no pole and no wrap."""
        return list(lanes.unit(offsets))

    def misfit(self, measured: list[np.ndarray], offsets: np.ndarray) -> list[np.ndarray]:
        """The angle from the measured to the predicted direction, split between the channels."""
        xp = lanes.namespace(offsets)
        seen, predicted = xp.stack(measured), lanes.unit(offsets)
        parts = [lanes.dot(axis, predicted) for axis in self.rows(seen)]
        sine = xp.sqrt(sum(part**2 for part in parts) + 1e-300)
        return [part * xp.arctan2(sine, lanes.dot(seen, predicted)) / sine for part in parts]

    def disturb(self, offsets: np.ndarray, errors: list[np.ndarray]) -> list[np.ndarray]:
        true = lanes.unit(offsets)
        turn = sum(e * axis for e, axis in zip(errors, self.rows(true), strict=True))
        angle = lanes.length(turn)
        return list(np.cos(angle) * true + np.sinc(angle / math.pi) * turn)
