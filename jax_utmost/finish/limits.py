"""Limits on each sensor's azimuth and elevation, in lanes of NumPy or JAX.

An angle's coordinate is the tangent of a quarter of its distance from the middle of its arc. That
covers the whole circle from -1 to 1, and needs no trigonometry, which XLA does one lane at a time.
Coordinates are ``(n - 1, m, ...)``: the azimuth's, and in 3-D the elevation's.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from jax_utmost.engine import lanes
from jax_utmost.engine.lanes import Array

Arc = tuple[Array, Array]  # from low to high in radians, (m, ...) each

RIGHT, TURN = math.pi / 2, 2 * math.pi
# Edges lie this far inside, so that rounding does not carry an answer across them.
INSIDE = 4e-15
# A sensor with limits on its azimuth stays this far from the pole, where it would lose it.
OFF_POLE = 1e-10
# An arc of azimuths that is this close to a turn is one.
WHOLE = 1e-6
# Ends that cross by less than this are one angle, rounded in two ways.
CROSSED = 1e-11


def direction_of(circles: Array) -> Array:
    """``(n, m, ...)`` from the angles' cosines and sines ``(2, n - 1, m, ...)``."""
    if circles.shape[1] == 1:
        return circles[:, 0]
    return lanes.namespace(circles).concatenate([circles[:, 0] * circles[:1, 1], circles[1:, 1]])


class Limits(NamedTuple):
    middle: Array  # (2, n - 1, m, ...), its cosine and sine
    reach: Array  # the coordinate of the upper edge
    low: Array  # how far a run may go: over a pole that is no edge, or without end round a circle
    high: Array

    @classmethod
    def of(cls, azimuth: Arc, elevation: Arc | None) -> Limits:
        """An azimuth whose high end is below its low one passes through π."""
        xp, span = lanes.namespace(*azimuth, *(elevation or ())), azimuth[1] - azimuth[0]
        span = xp.clip(xp.where(span < -CROSSED, span + TURN, span), 0, TURN)
        whole = span >= TURN - WHOLE
        middles, halves, opens = [azimuth[0] + span / 2], [span / 2], [(whole, whole)]
        if elevation is not None:
            top = xp.where(whole, RIGHT, RIGHT - OFF_POLE)
            low, high = (xp.where(abs(end) > top, xp.sign(end) * top, end) for end in elevation)
            middles, halves = [*middles, (low + high) / 2], [*halves, (high - low) / 2]
            opens.append((low <= -RIGHT, high >= RIGHT))
        middle, half = xp.stack(middles), xp.maximum(xp.stack(halves) - INSIDE, 0)
        below, above = (xp.stack(each) for each in zip(*opens, strict=True))
        reach = xp.tan(half / 4)
        beyond = xp.where(below & above, xp.inf, reach * (3 - reach**2) / (1 - 3 * reach**2))
        return cls(
            xp.stack([xp.cos(middle), xp.sin(middle)]),
            reach,
            -xp.where(below, beyond, reach),
            xp.where(above, beyond, reach),
        )

    def circles(self, u: Array) -> Array:
        """The cosines and sines ``(2, n - 1, m, ...)`` at these coordinates."""
        scale = 1 / (1 + u**2)
        a, b, (cos, sin) = (1 - u) * (1 + u) * scale, 2 * u * scale, self.middle
        along, across = (a - b) * (a + b), 2 * a * b
        return lanes.namespace(u, cos).stack(
            [cos * along - sin * across, sin * along + cos * across]
        )

    def coordinates(self, H: Array) -> Array:
        """Those of unit directions, each angle moved to its nearer edge if it is outside."""
        u = _coordinates(self.middle, H)
        return lanes.namespace(u).clip(u, -self.reach, self.reach)

    def nearest(self, H: Array) -> Array:
        return direction_of(self.circles(self.coordinates(H)))

    def squeezed(self, H: Array) -> Array:
        """Directions with all of the sphere drawn together into the limits."""
        xp = lanes.namespace(H, self.reach)
        level = xp.stack([xp.ones_like(self.reach), xp.zeros_like(self.reach)])
        widest = xp.stack([level[0, 0], math.tan(RIGHT / 4) * level[0, 0]])[: len(H) - 1]
        return direction_of(self.circles(_coordinates(level, H) * self.reach / widest))


def _coordinates(middle: Array, H: Array) -> Array:
    xp, flat = lanes.namespace(middle, H), lanes.length(H[:2])
    around = xp.where(flat[None] > 1e-14, H[:2] / (flat[None] + 1e-300), middle[:, 0])
    own = [around] if len(H) == 2 else [around, xp.stack([flat, H[2]]) + xp.zeros_like(around)]
    cos, sin = xp.stack(own, axis=1)
    along, across = cos * middle[0] + sin * middle[1], sin * middle[0] - cos * middle[1]
    # A vector at half the angle, in the form that does not cancel.
    a = xp.where(along > 0, 1 + along, abs(across))
    b = xp.where(along > 0, across, xp.where(across < 0, along - 1, 1 - along))
    return b / (a + xp.sqrt(a**2 + b**2))
