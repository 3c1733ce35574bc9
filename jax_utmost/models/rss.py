"""Received signal strength."""

import math

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.engine import lanes
from jax_utmost.models import faults
from jax_utmost.models.base import Model
from jax_utmost.models.noise import Whitened

_PER_NEPER = {"dB": 10 / math.log(10), "ln": 1.0}


class RSS(Model):
    """Each sensor measures a power that falls with range.

    Args:
        cov: Covariance of the readings in dB², ``(..., m, m)``.
        sigma: Or their standard deviations in dB, a scalar or ``(..., m)``.
        path_loss: The path-loss exponent: a scalar, or one for each scenario.
        unit: ``"dB"``, or ``"ln"`` for noise in the natural logarithm of power, as in the paper.
        known_power: Whether the source's power is known. If not, it is estimated too.

    >>> corners = [[1, 0], [0, 1], [-1, 0], [0, -1]]
    >>> ju.evaluate(ju.RSS(sigma=4, path_loss=3), corners, [0, 0]).rms.round(3)
    array([0.307])
    """

    decays_with_range = True
    known_power = True

    def __init__(
        self,
        cov: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        path_loss: ArrayLike = 2.0,
        unit: str = "dB",
        known_power: bool = True,
    ) -> None:
        if not checks.flag("known_power", known_power):
            self.known_power = False
        self.unit = checks.one_of("unit", unit, tuple(_PER_NEPER))
        if not checks.is_traced(path_loss):
            path_loss = checks.real_array("path_loss", path_loss)
        super().__init__(cov=cov, sigma=sigma, path_loss=path_loss)

    @property
    def spent(self) -> int:
        return int(not self.known_power)

    def with_known_offset(self) -> Whitened:
        (root, error, found), path_loss = self.noise(), self.arrays["path_loss"][None]
        matrix = _PER_NEPER[self.unit] * path_loss[None] * root
        return Whitened(matrix, error, (*found, faults.positive("path_loss", path_loss)))

    def measure(self, offsets: np.ndarray) -> list[np.ndarray]:
        return [lanes.namespace(offsets).log(lanes.length(offsets))]
