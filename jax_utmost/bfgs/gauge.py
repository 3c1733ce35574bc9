"""E's multiplier turns with the layout.

Turning a layout as a whole changes the criterion little or not at all. It would change an augmented
Lagrangian whose multiplier stayed behind, and the descent would chase that. So each step's mean
turn, by weighted least squares, is applied to the multiplier too. H is ``(k, m, ...)``.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from jax_utmost.engine import lanes, small


class Gauge(NamedTuple):
    arms: Array  # H, with each sensor's weight
    inertia: Array  # in 3-D the tensor, and in 2-D a matrix whose trace is the moment

    @classmethod
    def at(cls, H: Array, weights: Array) -> Gauge:
        arms = H * (weights / lanes.total(weights)[None])[None]
        spread = lanes.dot(arms[:, None], H[None], 2)
        # A layout on one line has no inertia about it.
        whole = lanes.trace(spread) + 100 * lanes.epsilon(H) ** 0.75
        return cls(arms, whole[None, None] * lanes.identity(spread) - spread)

    def _rate(self, moments: Array) -> Array:
        """The turn, as a skew matrix, for the skew part of ``moments``."""
        skew = moments - moments.swapaxes(0, 1)
        A = self.inertia
        if len(A) == 2:
            return skew / lanes.trace(A)[None, None]
        return lanes.matmul(A, lanes.matmul(skew, A)) * (1 / small.determinant(A))[None, None]

    def carried(self, S: Array, H: Array) -> Array:
        """``S`` after the step to ``H``, turned by Cayley's formula."""
        rate = self._rate(lanes.dot(H[:, None], self.arms[None], 2))
        share = 1 / (1 + lanes.inner(rate, rate) / 8)
        R = lanes.identity(S) + (rate + lanes.matmul(rate, rate) / 2) * share[None, None]
        return lanes.dot(lanes.matmul(R, S)[:, None], R[None], 2)

    def force(self, slope: Array) -> Array:
        """What that adds to the force on H, for a merit with this `Merit.slope`."""
        return lanes.matmul(2 * self._rate(slope), self.arms)
