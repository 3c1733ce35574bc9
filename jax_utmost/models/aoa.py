"""Angle of arrival."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.models.base import Model, lengths


class AOA(Model):
    """Each sensor measures the target's bearing.

    In 3-D that is two angles across the line of sight, one horizontal and one vertical. Both
    have the given noise, and are independent of each other.

    Args:
        cov: Covariance of the angles in rad², ``(..., m, m)``.
        sigma: Or their standard deviations in rad, a scalar or ``(..., m)``.
    """

    _fades = True
    _by_range = False

    def __init__(self, cov: ArrayLike | None = None, *, sigma: ArrayLike | None = None) -> None:
        super().__init__(cov=cov, sigma=sigma)

    def _fewest(self, dim: int) -> int:
        return 2

    def _channels(self, dim: int) -> int:
        return dim - 1

    def _rows(self, directions: Any, xp: Any = np) -> list[Any]:
        x, y = directions[..., 0], directions[..., 1]
        if directions.shape[-1] == 2:
            return [xp.stack([-y, x], axis=-1)]
        # Straight up or down any azimuth will do, and zero is taken.
        upright = x**2 + y**2 < 1e-24
        flat = xp.sqrt(xp.where(upright, 1.0, x**2 + y**2))
        cos, sin, z = xp.where(upright, 1.0, x / flat), y / flat, directions[..., 2]
        return [
            xp.stack([-sin, cos, 0 * z], axis=-1),
            xp.stack([-z * cos, -z * sin, xp.where(upright, 0.0, flat)], axis=-1),
        ]

    def _measure(self, offsets: Any, xp: Any) -> list[Any]:
        """The components of the unit direction, which unlike angles have no pole and no wrap."""
        return [offsets[..., j] / lengths(offsets, xp) for j in range(offsets.shape[-1])]

    def _misfit(self, measured: list[Any], offsets: Any, xp: Any) -> list[Any]:
        """The angle from the measured to the predicted direction, split between the channels."""
        seen, predicted = xp.stack(measured, axis=-1), self._measure(offsets, xp)

        def along(axis: Any) -> Any:
            return sum(axis[..., j] * part for j, part in enumerate(predicted))

        across = [along(axis) for axis in self._rows(seen, xp)]
        sine = xp.sqrt(sum(part**2 for part in across) + 1e-300)
        return [part * xp.arctan2(sine, along(seen)) / sine for part in across]

    def _disturb(self, offsets: np.ndarray, errors: list[np.ndarray]) -> list[np.ndarray]:
        true = np.stack(self._measure(offsets, np), axis=-1)
        turn = sum(e[..., None] * axis for e, axis in zip(errors, self._rows(true), strict=True))
        angle = lengths(turn, np)[..., None]
        return list(np.moveaxis(np.cos(angle) * true + np.sinc(angle / math.pi) * turn, -1, 0))
