"""Time difference of arrival."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost import checks
from jax_utmost.information import unit_rows
from jax_utmost.models.base import Model, lengths
from jax_utmost.models.noise import EPSILON, Whitened


class TDOA(Model):
    """Sensors measure the differences of their ranges from that of a reference sensor.

    Args:
        cov: Covariance of each sensor's own range error in m², ``(..., m, m)``.
        sigma: Or its standard deviation in m, a scalar or ``(..., m)``.
        pair_cov: Or the covariance of the differences, ``(..., m - 1, m - 1)``, in the order of
            the sensors with the reference left out.
        reference: The reference sensor's index. It changes results only with ``pair_cov``.
    """

    _spent = 1

    def __init__(
        self,
        cov: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        pair_cov: ArrayLike | None = None,
        reference: int = 0,
    ) -> None:
        self.reference = checks.whole_number("reference", reference, 0)
        super().__init__(cov=cov, sigma=sigma, pair_cov=pair_cov)
        if self._count:
            self._check_count(self._count)

    @property
    def _count(self) -> int | None:
        if "pair_cov" in self._arrays:
            return int(self._arrays["pair_cov"].shape[-1]) + 1
        return super()._count

    def _check_count(self, count: int) -> None:
        super()._check_count(count)
        if self.reference >= count:
            raise ValueError(
                f"reference {self.reference} is not one of the {count} sensors, 0 to {count - 1}"
            )

    def _differences(self, count: int) -> np.ndarray:
        """The paper's K."""
        self._check_count(count)
        eye = np.eye(count)
        return np.asarray(np.delete(eye, self.reference, axis=0) - eye[self.reference])

    def _whitener(self, count: int) -> Whitened:
        root, error, faults = self._noise(count)
        if "pair_cov" in self._arrays:
            matrix = root @ self._differences(count)
        else:
            # Differencing removes a common offset. Projecting it out after whitening gives the
            # same W for every reference, and never forms the ill-conditioned K cov K'.
            offset = unit_rows(root @ np.ones(count))[:, :, None]
            matrix = root - offset * (offset.swapaxes(1, 2) @ root)
            # The strongest sensor's column has cancelled, but the columns must sum to zero.
            scenarios = np.arange(len(root))
            strongest = np.einsum("skm,skm->sm", root, root).argmax(axis=1)
            matrix[scenarios, :, strongest] = 0
            matrix[scenarios, :, strongest] = -(matrix @ np.ones(count))
        return Whitened(matrix, error + 8 * count * EPSILON, faults)

    def _sensor_root(self, count: int) -> tuple[np.ndarray, bool, bool]:
        if "pair_cov" in self._arrays:
            return self._whitener(count).matrix[0], False, False
        return self._noise(count).matrix[0], True, True

    def _unified(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        K, root = self._differences(count), self._noise(count).matrix
        if "pair_cov" not in self._arrays:
            upper = np.asarray(np.linalg.qr((K @ np.linalg.inv(root)).swapaxes(1, 2), mode="r"))
            root = np.linalg.inv(upper.swapaxes(1, 2))
        return K[None], root

    def _measure(self, offsets: Any, xp: Any) -> list[Any]:
        return [lengths(offsets, xp)]
