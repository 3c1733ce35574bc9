"""Limits on each sensor's azimuth and elevation, in lanes of NumPy or JAX.

An angle's coordinate is the tangent of a quarter of its distance from the middle of its arc. That
covers the whole circle from -1 to 1, and needs no trigonometry, which XLA does one lane at a time.
Coordinates are ``(n - 1, m, ...)``: the azimuth's, and in 3-D the elevation's.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jax_utmost.common.types import Array, SameArray
from jax_utmost.engine import lanes
from jax_utmost.models import faults
from jax_utmost.models.faults import Check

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


def direction_of(circles: SameArray) -> SameArray:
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
        xp = lanes.namespace(*azimuth, *(elevation or ()))
        span = azimuth[1] - azimuth[0]
        span = xp.clip(xp.where(span < -CROSSED, span + TURN, span), 0, TURN)
        whole = span >= TURN - WHOLE
        middles = [azimuth[0] + span / 2]
        halves = [span / 2]
        opens = [(whole, whole)]
        if elevation is not None:
            top = xp.where(whole, RIGHT, RIGHT - OFF_POLE)
            low, high = (xp.where(abs(end) > top, xp.sign(end) * top, end) for end in elevation)
            middles = [*middles, (low + high) / 2]
            halves = [*halves, (high - low) / 2]
            opens.append((low <= -RIGHT, high >= RIGHT))
        middle = xp.stack(middles)
        half = xp.maximum(xp.stack(halves) - INSIDE, 0)
        below, above = (xp.stack(each) for each in zip(*opens, strict=True))
        reach = xp.tan(half / 4)
        beyond = xp.where(below & above, xp.inf, reach * (3 - reach**2) / (1 - 3 * reach**2))
        return cls(
            xp.stack([xp.cos(middle), xp.sin(middle)]),
            reach,
            -xp.where(below, beyond, reach),
            xp.where(above, beyond, reach),
        )

    def circles(self, u: SameArray) -> SameArray:
        """The cosines and sines ``(2, n - 1, m, ...)`` at these coordinates."""
        scale = 1 / (1 + u**2)
        a = (1 - u) * (1 + u) * scale
        b = 2 * u * scale
        cos, sin = self.middle
        along = (a - b) * (a + b)
        across = 2 * a * b
        return lanes.namespace(u, cos).stack(
            [cos * along - sin * across, sin * along + cos * across]
        )

    def coordinates(self, H: SameArray) -> SameArray:
        """Those of unit directions, each angle moved to its nearer edge if it is outside."""
        u = _coordinates(self.middle, H)
        return lanes.namespace(u).clip(u, -self.reach, self.reach)

    def nearest(self, H: SameArray) -> SameArray:
        return direction_of(self.circles(self.coordinates(H)))

    def squeezed(self, H: SameArray) -> SameArray:
        """Directions with all of the sphere drawn together into the limits."""
        xp = lanes.namespace(H, self.reach)
        level = xp.stack([xp.ones_like(self.reach), xp.zeros_like(self.reach)])
        widest = xp.stack([level[0, 0], math.tan(RIGHT / 4) * level[0, 0]])[: len(H) - 1]
        return direction_of(self.circles(_coordinates(level, H) * self.reach / widest))


def _coordinates(middle: SameArray, H: SameArray) -> SameArray:
    xp = lanes.namespace(middle, H)
    flat = lanes.length(H[:2])
    around = xp.where(flat[None] > 1e-14, H[:2] / (flat[None] + 1e-300), middle[:, 0])
    own = [around] if len(H) == 2 else [around, xp.stack([flat, H[2]]) + xp.zeros_like(around)]
    cos, sin = xp.stack(own, axis=1)
    along = cos * middle[0] + sin * middle[1]
    across = sin * middle[0] - cos * middle[1]
    # A vector at half the angle, in the form that does not cancel.
    a = xp.where(along > 0, 1 + along, abs(across))
    b = xp.where(along > 0, across, xp.where(across < 0, along - 1, 1 - along))
    return b / (a + xp.sqrt(a**2 + b**2))


# An angle may pass its range by this, as 1.5708 does, and a fixed sensor its limits by the second.
ROUNDED, STRAY = 1e-4, 1e-6


def _quoted(arc: Arc, bad: Array, lane: int) -> str:
    """The first bad sensor's arc in degrees, and that sensor if the others' differ."""
    sensor = int(np.argmax(bad[:, lane]))
    ends = np.degrees([end[:, lane] for end in arc])
    whose = "" if (ends == ends[:, :1]).all() else f" for sensor {sensor}"
    return f"{ends[0, sensor]:.6g}° to {ends[1, sensor]:.6g}°{whose}"


def check_arc(name: str, arc: Arc) -> tuple[Check, ...]:
    """For ``"elevation"`` or ``"azimuth"``."""
    low, high = arc
    most = RIGHT if name == "elevation" else 2 * TURN
    wild = (lanes.magnitude(low) > most + ROUNDED) | (lanes.magnitude(high) > most + ROUNDED)
    wild = wild | (lanes.magnitude(high - low) > TURN + ROUNDED)
    crossed = low > high + CROSSED
    rule = "lie between -π/2 and π/2" if name == "elevation" else "span one turn at most"

    def in_degrees(lane: int) -> str:
        ends = (f"{end[int(np.argmax(wild[:, lane])), lane]:g}" for end in arc)
        return (
            f"{name} is in radians and must {rule}, but it is {' to '.join(ends)}: "
            "if those are degrees, use np.radians"
        )

    def empty(lane: int) -> str:
        return (
            f"elevation leaves no direction: it runs from {_quoted(arc, crossed, lane)}. "
            "Give the low end first"
        )

    checks = faults.finite(name, low), faults.finite(name, high), Check(wild, in_degrees)
    return (*checks, Check(crossed, empty)) if name == "elevation" else checks


def limits_of(
    azimuth: Arc | None,
    elevation: Arc | None,
    steepest: Array | None,
    like: Array,
    fixed: Array,
    free: Array,
) -> tuple[Limits, tuple[Check, ...]]:
    """For the free sensors, with `AOA.steepest` among them.

    ``like`` is ``(m, lanes)``, the ``fixed`` directions ``(n, m, 1)``, and ``free`` ``(m, 1)``.
    """
    xp = lanes.namespace(like)
    arcs = {"azimuth": azimuth, "elevation": elevation}
    checks = []
    widest = [(xp.full_like(like, -end), xp.full_like(like, end)) for end in (math.pi, RIGHT)]
    solid = len(fixed) == 3
    for name, arc in arcs.items():
        if arc is not None:
            checks += [*check_arc(name, arc), _holds_fixed(name, arc, fixed)]
    around, tilt = (
        tuple(xp.where(free, *ends) for ends in zip(arc or whole, whole, strict=True))
        for arc, whole in zip(arcs.values(), widest, strict=True)
    )
    if steepest is not None:
        top = xp.where(free, steepest[None], RIGHT)
        given = tilt
        low, high = tilt = (
            xp.where(tilt[0] < -top, -top, tilt[0]),
            xp.where(tilt[1] > top, top, tilt[1]),
        )
        crossed = low > high + CROSSED

        def too_steep(lane: int) -> str:
            return (
                f"elevation leaves no direction: it runs from {_quoted(given, crossed, lane)}, "
                "and bearings with this correlated noise hold only within "
                f"{np.degrees(steepest[lane]):.0f}° of the horizon"
            )

        checks.append(Check(crossed, too_steep))
    return Limits.of(around, tilt if solid else None), tuple(checks)


def _holds_fixed(name: str, arc: Arc, fixed: Array) -> Check:
    xp = lanes.namespace(*arc, fixed)
    x, y, *z = fixed
    low, high = arc
    flat = xp.sqrt(x**2 + y**2)
    if name == "elevation":
        angle = xp.arctan2(z[0], flat)
        outside = (angle < low - STRAY) | (angle > high + STRAY)
    else:
        angle = xp.arctan2(y, x)
        span = xp.where(high < low - CROSSED, high - low + TURN, high - low)
        turns = (angle - low + STRAY) / TURN  # a remainder could not be fused
        outside = (flat > STRAY) & (
            (turns - lanes.namespace(turns).floor(turns)) * TURN > span + 2 * STRAY
        )
    outside = outside & (lanes.dot(fixed, fixed) > 0)

    def words(lane: int) -> str:
        sensor = int(np.argmax(outside[:, lane]))
        ends = np.degrees([angle[sensor, 0], low[sensor, lane], high[sensor, lane]])
        return (
            f"fixed sensor {sensor} has an {name} of {ends[0]:.6g}°, outside its limits of "
            f"{ends[1]:.6g}° to {ends[2]:.6g}°: move it, or give it limits of its own"
        )

    return Check(outside, words)
