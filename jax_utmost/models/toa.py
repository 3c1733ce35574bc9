"""Time of arrival."""

from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.models.base import Model


class TOA(Model):
    """Each sensor measures its range.

    Args:
        cov: Covariance of the range errors in m², ``(..., m, m)``.
        sigma: Or their standard deviations in m, a scalar or ``(..., m)``. In every model, a sensor
            with a ``sigma`` of infinity does not take the reading.
        round_trip: Whether the noise is that of the two-way path, which is twice the range.

    >>> ju.TOA(sigma=[0.1, 0.1, 0.2]).count
    3
    """

    def __init__(
        self,
        cov: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        round_trip: bool = False,
    ) -> None:
        self.round_trip = checks.flag("round_trip", round_trip)
        super().__init__(cov=cov, sigma=sigma)

    @property
    def scale(self) -> float:
        return 2.0 if self.round_trip else 1.0
