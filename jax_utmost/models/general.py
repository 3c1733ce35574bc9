"""The paper's unified form."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost import checks
from jax_utmost.models.base import Model, lengths
from jax_utmost.models.noise import EPSILON, Whitened


class General(Model):
    """Any information of the form H' Phi' cov⁻¹ Phi H: k linear mixes of m ranges.

    Args:
        phi: The mix, ``(..., k, m)``.
        cov: Covariance of the mixes, ``(..., k, k)``.
    """

    def __init__(self, phi: ArrayLike, cov: ArrayLike) -> None:
        phi = checks.real_array("phi", phi)
        rows = cov.shape if checks.is_traced(cov) else checks.real_array("cov", cov).shape  # type: ignore[union-attr]
        if phi.ndim < 2 or phi.shape[-2:-1] != rows[-1:]:
            raise ValueError(
                f"phi must have shape (k, m) and cov (k, k), but they have {phi.shape} and {rows}"
            )
        super().__init__(phi=phi, cov=cov)

    @property
    def _count(self) -> int:
        return int(self._arrays["phi"].shape[-1])

    def _whitener(self, count: int) -> Whitened:
        root, error, faults = self._noise(count)
        phi = self._arrays["phi"]
        own = checks.finite_faults("phi", phi)
        phi = checks.mended(phi, own, np.eye(*phi.shape[1:]))
        matrix = root @ phi
        faults = checks.spread(own, len(phi), len(matrix)) | checks.spread(
            faults, len(root), len(matrix)
        )
        return Whitened(matrix, error + 4 * phi.shape[1] * EPSILON, faults)

    def _sensor_root(self, count: int) -> tuple[np.ndarray, bool, bool]:
        return self._whitener(count).matrix[0], False, False

    def _mix(self, count: int) -> np.ndarray:
        return np.asarray(self._arrays["phi"])

    def _measure(self, offsets: Any, xp: Any) -> list[Any]:
        return [lengths(offsets, xp)]
