"""When a run ends: it has converged, it has no steps left, or it will not beat the best so far."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_utmost.bfgs.state import DescentProblem, DescentState
from jax_utmost.engine import lanes

# The default relative excess over a local minimum, as estimated, at which a run has converged.
TOLERANCE = {"float64": 1e-9, "float32": 2e-6}


class Termination(NamedTuple):
    """A run of more than ``usual_steps`` has soft directions, along which the same gradient hides
    more, by the cube of the ratio. Its residual must be as much smaller, or it may be on a plateau.
    """

    usual_steps: int
    softest: float  # the most that a gradient is taken to hide
    polished: float = 1e-7  # a polish ends at this share of the tolerance, or when its steps do
    race_share: float = 0.05  # a run gives up once its residual is this share of its lag,
    race_residual: float = 3e-3  # and is below this,
    tie_residual: float = 1e-6  # or below this if it is about to tie

    @classmethod
    def of(cls, smooth: bool, dtype: str) -> "Termination":
        """With many sensors, the error of E's multiplier stalls near a thousandth of the default
        tolerance, so E is asked for less."""
        softest = 4.0 if dtype == "float32" else 1e6 if smooth else 200.0
        return cls(8 if smooth else 40, softest)

    def goal(self, problem: DescentProblem) -> Array:
        tolerance = problem.tolerance
        return tolerance * jnp.where(problem.polish > 0, self.polished, 1).astype(tolerance.dtype)

    def softness(self, state: DescentState, excess_estimate: Array) -> Array:
        slowness = state.iterations.astype(excess_estimate.dtype) / self.usual_steps
        softness = jnp.clip(slowness**3, 1, self.softest)
        return jnp.where(excess_estimate < lanes.epsilon(excess_estimate), 1, softness)

    def race(
        self, accepted: Array, lag: Array, excess_estimate: Array, error: Array | None
    ) -> tuple[Array, Array]:
        """The lanes that will not make up their ``lag`` behind the best, and the estimate with
        the ``error`` of E's multiplier in it, by about which E's merit is short of its value."""
        beaten = excess_estimate < jnp.minimum(self.race_share * lag, self.race_residual)
        whole = excess_estimate if error is None else excess_estimate + error
        return accepted & (beaten | ((whole < self.tie_residual) & (lag > -whole))), whole

    def check(
        self,
        problem: DescentProblem,
        old: DescentState,
        iterations: Array,
        cautious_residual: Array,
        residual: Array,
    ) -> tuple[Array, Array]:
        """The steps since the tolerance was met, and the lanes that need or have no more."""
        # A run that speeds up again was on a plateau.
        met = (cautious_residual <= problem.tolerance) | (
            old.converged & (residual < 100 * problem.tolerance)
        )
        settled = jnp.where(old.done, old.settled, jnp.where(met, old.settled + 1, 0))
        out_of_steps = (iterations >= problem.limit) | (settled > problem.polish)
        return settled, old.done | (cautious_residual <= self.goal(problem)) | out_of_steps
