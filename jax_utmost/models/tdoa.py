"""Time difference of arrival."""

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.common.types import Array
from jax_utmost.engine import lanes
from jax_utmost.models.base import Model
from jax_utmost.models.noise import Whitened


class TDOA(Model):
    """Sensors measure the differences of their ranges from that of a reference sensor.

    Args:
        cov: Covariance of each sensor's own range error in m², ``(..., m, m)``.
        sigma: Or its standard deviation in m, a scalar or ``(..., m)``.
        pair_cov: Or the covariance of the differences, ``(..., m - 1, m - 1)``, in the order of
            the sensors with the reference left out.
        reference: The reference sensor's index. It changes results only with ``pair_cov``.

    >>> ju.TDOA(pair_cov=np.eye(3) + 1).count
    4
    """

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
        if self.count:
            self.check_count(self.count)

    @property
    def spent(self) -> int:
        return 1

    @property
    def count(self) -> int | None:
        if "pair_cov" in self.arrays:
            return int(self.arrays["pair_cov"].shape[-1]) + 1
        return super().count

    def check_count(self, count: int) -> None:
        super().check_count(count)
        self._check_reference(count)

    def _check_reference(self, count: int) -> None:
        if self.reference >= count:
            raise ValueError(
                f"reference {self.reference} is not one of the {count} sensors, 0 to {count - 1}"
            )

    def _differences(self, like: Array) -> Array:
        """The paper's K, for the lanes of a root of the noise."""
        eye = np.eye(len(like) + ("pair_cov" in self.arrays))
        self._check_reference(len(eye))
        K = lanes.constant(np.delete(eye, self.reference, axis=0) - eye[self.reference], like, 2)
        return lanes.namespace(like).broadcast_to(K, (*K.shape[:2], like.shape[-1]))

    def with_known_offset(self) -> Whitened:
        """Differences have lost it for good."""
        whitened = self.noise()
        if "pair_cov" not in self.arrays:
            return whitened
        root = whitened.matrix
        return whitened._replace(matrix=lanes.matmul(root, self._differences(root)))

    def unified(self) -> tuple[Array, Array]:
        R = super().unified()[1]
        K = self._differences(R)
        if "pair_cov" in self.arrays:
            return K, R
        return K, lanes.matmul(K, lanes.matmul(R, K.swapaxes(0, 1)))
