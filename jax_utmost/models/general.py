"""The paper's unified form."""

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.engine import lanes
from jax_utmost.models import faults
from jax_utmost.models.base import Model
from jax_utmost.models.noise import Whitened


class General(Model):
    """Any information of the form H' Phi' cov⁻¹ Phi H: k linear mixes of m ranges.

    Args:
        phi: The mix, ``(..., k, m)``.
        cov: Covariance of the mixes, ``(..., k, k)``.

    >>> ju.General(phi=[[1, -1, 0], [0, 1, -1]], cov=np.eye(2)).count
    3
    """

    def __init__(self, phi: ArrayLike, cov: ArrayLike) -> None:
        phi = checks.real_array("phi", phi)
        rows = checks.traced_or_real("cov", cov).shape
        if phi.ndim < 2 or phi.shape[-2:-1] != rows[-1:]:
            raise ValueError(
                f"phi must have shape (k, m) and cov (k, k), but they have {phi.shape} and {rows}"
            )
        super().__init__(phi=phi, cov=cov)

    @property
    def count(self) -> int:
        return int(self.arrays["phi"].shape[-1])

    def whitener(self) -> Whitened:
        root, error, found = self.noise()
        phi = self.arrays["phi"]
        error = error + 4 * len(phi) * lanes.epsilon(phi)
        return Whitened(lanes.matmul(root, phi), error, (*found, faults.finite("phi", phi)))

    def mix(self, count: int) -> np.ndarray:
        return np.asarray(self.arrays["phi"])
