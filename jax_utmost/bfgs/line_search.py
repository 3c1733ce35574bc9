"""Backtracking, at one trial a step: a lane that is refused tries again while others move on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_utmost.bfgs.state import DescentState, Point
from jax_utmost.engine import lanes


def log_ratio(a: Array, b: Array) -> Array:
    """Close to log(a / b), which XLA would compute one lane at a time."""
    return 2 * (a - b) / (a + b)


class Verdict(NamedTuple):
    accepted: Array
    change: Array  # in the logarithm of the size
    expected: Array  # the change that the slope promised
    norm: Array  # of the trial's gradient, squared
    finite: Array


class LineSearch(NamedTuple):
    armijo: float = 1e-4  # the share of the expected fall that a step must make
    noise: int = 50  # a step may raise the value by this many roundings
    shortest: float = 1e-7  # a search that needs a shorter step has failed

    def judge(self, state: DescentState, trial: Point, power: float) -> Verdict:
        change = log_ratio(trial.level, state.point.level) / power
        norm = lanes.inner(trial.gradient, trial.gradient)
        finite = norm < jnp.inf
        expected = state.length * state.slope
        lower = change <= self.armijo * expected + self.noise * lanes.epsilon(norm)
        return Verdict(~state.done & finite & (state.fresh | lower), change, expected, norm, finite)

    def next_length(
        self, state: DescentState, trial: Point, verdict: Verdict, onward: Array
    ) -> Array:
        """No sensor turns by more than 30°. A refused step shrinks to a parabola's minimum."""
        parabola = verdict.expected / (2 * (verdict.expected - verdict.change))
        reach = lanes.largest(lanes.dot(onward, onward * trial.scale**2))
        shrink = jnp.where(verdict.finite, jnp.clip(parabola, 0.1, 0.5), 0.1)
        return jnp.where(
            verdict.accepted, 1 / jnp.sqrt(jnp.maximum(3 * reach, 1)), state.length * shrink
        )
