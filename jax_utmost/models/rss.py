"""Received signal strength."""

from __future__ import annotations

import math
from typing import Any

from numpy.typing import ArrayLike

from jax_utmost import checks
from jax_utmost.models.base import Model, lengths
from jax_utmost.models.noise import Whitened

_PER_NEPER = {"dB": 10 / math.log(10), "ln": 1.0}


class RSS(Model):
    """Each sensor measures a power that falls with range, from a source of known power.

    Args:
        cov: Covariance of the readings in dB², ``(..., m, m)``.
        sigma: Or their standard deviations in dB, a scalar or ``(..., m)``.
        path_loss: The path-loss exponent: a scalar, or one for each scenario.
        unit: ``"dB"``, or ``"ln"`` for noise in the natural logarithm of power, as in the paper.
    """

    _fades = True

    def __init__(
        self,
        cov: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        path_loss: ArrayLike = 2.0,
        unit: str = "dB",
    ) -> None:
        self.unit = checks.one_of("unit", unit, tuple(_PER_NEPER))
        super().__init__(cov=cov, sigma=sigma, path_loss=checks.real_array("path_loss", path_loss))

    def _whitener(self, count: int) -> Whitened:
        root, error, faults = self._noise(count)
        path_loss = self._arrays["path_loss"]
        own = checks.positive_faults("path_loss", path_loss[:, None])
        slope = _PER_NEPER[self.unit] * checks.mended(path_loss, own, 1.0)
        matrix = slope[:, None, None] * root
        faults = checks.spread(own, len(slope), len(matrix)) | checks.spread(
            faults, len(root), len(matrix)
        )
        return Whitened(matrix, error, faults)

    def _measure(self, offsets: Any, xp: Any) -> list[Any]:
        return [xp.log(lengths(offsets, xp))]
