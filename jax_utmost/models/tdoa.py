"""Time difference of arrival."""

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.common.types import Array
from jax_utmost.engine import lanes
from jax_utmost.models import faults
from jax_utmost.models.base import Model
from jax_utmost.models.noise import Whitened
from jax_utmost.models.offsets import Offset


class TDOA(Model):
    """Sensors measure the differences of their ranges from that of a reference sensor.

    Args:
        cov: Covariance of each sensor's own range error in m², ``(..., m, m)``.
        sigma: Or its standard deviation in m, a scalar or ``(..., m)``.
        pair_cov: Or the covariance of the differences, ``(..., m - 1, m - 1)``, in the order of
            the sensors with the reference left out.
        reference: The reference sensor's index. It changes results only with ``pair_cov``.
        speed: The signal's speed in m/s. It changes results only with ``clock``.
        clock: A name for the unknown time of sending. The models of a hybrid that give the same
            name share that time, and a reading in metres is then range + speed * time.

    >>> ju.TDOA(pair_cov=np.eye(3) + 1).count
    4
    """

    clock: str | None = None

    def __init__(
        self,
        cov: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        pair_cov: ArrayLike | None = None,
        reference: int = 0,
        speed: ArrayLike | None = None,
        clock: str | None = None,
    ) -> None:
        self.reference = checks.whole_number("reference", reference, 0)
        if clock is not None:
            if not isinstance(clock, str) or not clock:
                raise ValueError(f'clock must be a name, such as "origin", not {clock!r}')
            if pair_cov is not None:
                raise ValueError(
                    "differences have lost the time of sending, so pair_cov cannot share a clock: "
                    "give each sensor's own noise as cov or sigma"
                )
            self.clock = clock
        super().__init__(cov=cov, sigma=sigma, pair_cov=pair_cov, speed=speed)
        if self.count:
            self.check_count(self.count)

    @property
    def offset(self) -> Offset:
        return Offset(is_time=True, name=self.clock, rate=self.arrays.get("speed"))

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

    def noise(self) -> Whitened:
        root, error, found = super().noise()
        if "speed" in self.arrays:
            found += (faults.positive("speed", self.arrays["speed"][None]),)
        return Whitened(root, error, found)

    def whitener(self) -> Whitened:
        whitened = super().whitener()
        if "pair_cov" not in self.arrays:
            return whitened
        root = whitened.matrix
        return whitened._replace(matrix=lanes.matmul(root, self._differences(root)))

    def sensor_root(self, count: int) -> Array:
        """Differences get a further reading, of the sensors' sum, which the offset takes whole."""
        root = super().sensor_root(count)
        if "pair_cov" not in self.arrays:
            return root
        variance_of_sum = count * self.arrays["pair_cov"].diagonal().mean() / 2
        xp = lanes.namespace(root)
        return xp.vstack([root, xp.full(count, variance_of_sum**-0.5)])

    def unified(self, whitener: Array) -> tuple[Array, Array]:
        R = super().unified(whitener)[1]
        K = self._differences(R)
        if "pair_cov" in self.arrays:
            return K, R
        return K, lanes.matmul(K, lanes.matmul(R, K.swapaxes(0, 1)))
