"""What the descent is given, and what it carries from step to step. H is ``(n, m, ...)``."""

from typing import NamedTuple

from jax import Array

from jax_utmost.bfgs import curvature
from jax_utmost.bfgs.charts import Chart
from jax_utmost.bfgs.gauge import Gauge
from jax_utmost.bfgs.limits import Limits
from jax_utmost.models.criteria import Multiplier
from jax_utmost.models.information import Roots


class DescentProblem(NamedTuple):
    roots: Roots
    strength: Array  # `Roots.strength`
    limits: Limits | None
    free: Array  # (m, ...), one or zero
    tolerance: Array  # on the squared, scaled gradient, which estimates the relative excess
    warm: Array  # whether the start is thought to be near an optimum
    polish: Array  # the most steps to take past the tolerance
    limit: Array
    size_to_beat: Array  # infinite if the run must end in full


class Point(NamedTuple):
    """A placement with what one evaluation tells of it."""

    place: Chart
    level: Array
    gradient: Array  # in the chart, times scale
    scale: Array  # each coordinate's curvature to the power -1/2; zero if it is held
    y: Array  # the multipliers of the unit lengths, and then any block for the fixed and the prior
    gauge: Gauge | None  # for E


class Smoothing(NamedTuple):
    """What E needs beyond A and D. Its value does not fall at every step, so the best is kept."""

    multiplier: Multiplier
    penalty: Array
    rank: Array  # the size of the best, or once converged its residual less the tolerance
    size: Array
    best: Array


class DescentState(NamedTuple):
    point: Point
    memory: curvature.Full | curvature.Limited
    direction: Array
    length: Array
    slope: Array
    residual: Array
    iterations: Array
    fresh: Array  # the next trial is accepted as it is, and teaches nothing
    forget: Array  # the next step clears the memory
    done: Array
    settled: Array  # steps since the tolerance was met, that one included
    smoothing: Smoothing | None

    @property
    def converged(self) -> Array:
        return self.settled > 0

    @property
    def best(self) -> Array:
        return self.smoothing.best if self.smoothing else self.point.place.H
