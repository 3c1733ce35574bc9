"""Received signal strength."""

import math

from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.common.types import Array
from jax_utmost.engine import lanes
from jax_utmost.models import faults
from jax_utmost.models.base import Model
from jax_utmost.models.noise import Whitened
from jax_utmost.models.offsets import Offset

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
        if path_loss is None:
            raise ValueError("path_loss must be real numbers, not NoneType")
        super().__init__(cov=cov, sigma=sigma, path_loss=path_loss)

    @property
    def scale(self) -> Array:
        return -_PER_NEPER[self.unit] * self.arrays["path_loss"]

    @property
    def offset(self) -> Offset | None:
        return None if self.known_power else Offset(is_time=False)

    @staticmethod
    def of_range(ranges: Array) -> Array:
        return lanes.namespace(ranges).log(ranges)

    def noise(self) -> Whitened:
        root, error, found = super().noise()
        path_loss = faults.positive("path_loss", self.arrays["path_loss"][None])
        return Whitened(root, error, (*found, path_loss))
