"""The limits of a block of scenarios, checked. In lanes of NumPy or JAX."""

from __future__ import annotations

import math

import numpy as np

from jax_utmost.engine import lanes
from jax_utmost.engine.lanes import Array
from jax_utmost.finish.limits import CROSSED, RIGHT, TURN, Arc, Limits
from jax_utmost.models import faults
from jax_utmost.models.faults import Check
from jax_utmost.search.state import Task

# An angle may pass its range by this, as 1.5708 does, and a fixed sensor its limits by the second.
ROUNDED, STRAY = 1e-4, 1e-6


def _quoted(arc: Arc, bad: Array, lane: int) -> str:
    """The first bad sensor's arc in degrees, and that sensor if the others' differ."""
    sensor, ends = int(np.argmax(bad[:, lane])), np.degrees([end[:, lane] for end in arc])
    whose = "" if (ends == ends[:, :1]).all() else f" for sensor {sensor}"
    return f"{ends[0, sensor]:.6g}° to {ends[1, sensor]:.6g}°{whose}"


def check_arc(name: str, arc: Arc) -> tuple[Check, ...]:
    """For ``"elevation"`` or ``"azimuth"``."""
    (low, high), most = arc, RIGHT if name == "elevation" else 2 * TURN
    wild = (abs(low) > most + ROUNDED) | (abs(high) > most + ROUNDED)
    wild = wild | (abs(high - low) > TURN + ROUNDED)
    crossed = low > high + CROSSED
    rule = "lie between -π/2 and π/2" if name == "elevation" else "span one turn at most"

    def in_degrees(lane: int) -> str:
        ends = (f"{end[np.argmax(wild[:, lane]), lane]:g}" for end in arc)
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
    azimuth: Arc | None, elevation: Arc | None, steepest: Array | None, like: Array, task: Task
) -> tuple[Limits, tuple[Check, ...]]:
    """For the free sensors, with `AOA.steepest` among them. ``like`` is ``(m, lanes)``."""
    xp, free = lanes.namespace(like), task.free > 0
    arcs, checks = {"azimuth": azimuth, "elevation": elevation}, []
    widest = [(xp.full_like(like, -end), xp.full_like(like, end)) for end in (math.pi, RIGHT)]
    solid = len(task.fixed) == 3
    for name, arc in arcs.items():
        if arc is not None:
            checks += [*check_arc(name, arc), _holds_fixed(name, arc, task)]
    around, tilt = (
        tuple(xp.where(free, *ends) for ends in zip(arc or whole, whole, strict=True))
        for arc, whole in zip(arcs.values(), widest, strict=True)
    )
    if steepest is not None:
        top, given = xp.where(free, steepest[None], RIGHT), tilt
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


def _holds_fixed(name: str, arc: Arc, task: Task) -> Check:
    xp, (x, y, *z), (low, high) = lanes.namespace(*arc, task.fixed), task.fixed, arc
    flat = xp.sqrt(x**2 + y**2)
    if name == "elevation":
        angle = xp.arctan2(z[0], flat)
        outside = (angle < low - STRAY) | (angle > high + STRAY)
    else:
        angle, span = (
            xp.arctan2(y, x),
            xp.where(high < low - CROSSED, high - low + TURN, high - low),
        )
        outside = (flat > STRAY) & ((angle - low + STRAY) % TURN > span + 2 * STRAY)
    outside = outside & task.pinned

    def words(lane: int) -> str:
        sensor = int(np.argmax(outside[:, lane]))
        ends = np.degrees([angle[sensor, 0], low[sensor, lane], high[sensor, lane]])
        return (
            f"fixed sensor {sensor} has an {name} of {ends[0]:.6g}°, outside its limits of "
            f"{ends[1]:.6g}° to {ends[2]:.6g}°: move it, or give it limits of its own"
        )

    return Check(outside, words)
