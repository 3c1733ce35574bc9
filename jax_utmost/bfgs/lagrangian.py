"""The augmented Lagrangian that smooths E: when and how far its multiplier moves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_utmost.bfgs.state import DescentProblem, Smoothing
from jax_utmost.bfgs.termination import Termination
from jax_utmost.engine import lanes, small
from jax_utmost.models.criteria import Multiplier


class Lagrangian(NamedTuple):
    """Penalties are relative to the value."""

    termination: Termination
    last_penalty: float  # as high as rounding allows
    error_weight: float  # holds E's error from its multiplier to 1e-6, and in float32 to 5e-5
    cold_penalty: float = 2.0
    warm_penalty: float = 12.0  # high, to stay in the start's valley
    growth: float = 1.25
    overshoot: float = 0.6  # the multiplier's step is lengthened by this over the penalty
    a_first: float = 3e-3  # a cold start follows A to this residual, which avoids poor minima

    @classmethod
    def of(cls, termination: Termination, dtype: str) -> "Lagrangian":
        return cls(termination, *{"float64": (100.0, 2e3), "float32": (30.0, 1e3)}[dtype])

    def update(
        self,
        smoothing: Smoothing,
        problem: DescentProblem,
        trial: tuple[Array, Array, Array],
        accepted: Array,
        residual: Array,
    ) -> tuple[Smoothing, Array, Array, Array]:
        """Move the multiplier where the inner problem is solved as well as the multiplier is known.

        ``trial`` is H, its CRLB and the multiplier that it suggests. Returns the residual with the
        multiplier's own error in it, the lanes that moved, and that error.
        """
        H, C, S = trial
        S0, gain = smoothing.multiplier
        penalty = smoothing.penalty
        value = small.rough_top(C)
        distance = lanes.inner(S - S0, S - S0)
        started = penalty > 0
        error = distance / jnp.maximum(penalty, 1)
        enough = jnp.where(started, error + self.termination.goal(problem) / 100, self.a_first)
        moved = accepted & ((residual < enough) | (~started & problem.warm))
        # The value exceeds <S, C> by at most about |S - S0| / penalty.
        slack = jnp.where(started, error / jnp.maximum(penalty, 1) * self.error_weight, jnp.inf)
        residual = jnp.where(accepted, jnp.maximum(residual, slack), residual)
        first = jnp.where(problem.warm, self.warm_penalty, self.cold_penalty).astype(H.dtype)
        raised = jnp.clip(self.growth * penalty, first, self.last_penalty)
        # A stationary point beats any other, even if some earlier valley was lower. Among them the
        # residual decides, as the rough value cannot tell them apart.
        rank = jnp.where(residual <= problem.tolerance, residual - problem.tolerance, value)
        better = accepted & (rank < smoothing.rank)
        # The multiplier's step falls short by about 1 / penalty. Its first value is the optimal one
        # for axes that trade information at fixed rates, at the optimum of A.
        square = lanes.matmul(C, C)
        onward = S + (self.overshoot / jnp.maximum(penalty, 1))[None, None] * (S - S0)
        S = lanes.choose(started, onward, square * (1 / lanes.trace(square))[None, None])
        smoothing = Smoothing(
            Multiplier(lanes.choose(moved, S, S0), jnp.where(moved, raised / value, gain)),
            jnp.where(moved, raised, penalty),
            *lanes.choose(
                better, (rank, value, H), (smoothing.rank, smoothing.size, smoothing.best)
            ),
        )
        return smoothing, residual, moved, jnp.where(started, error, jnp.inf)
