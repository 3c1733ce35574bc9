"""The augmented Lagrangian of the constraints. All in lanes, with a row for each constraint.

Each stage of a run measures the constraints anew where it begins, so neither their units nor the
width of the variables' limits matter.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common.types import Arrays, Tree
from jax_utmost.engine import lanes
from jax_utmost.engine.lanewise import lanewise
from jax_utmost.search.problem import Problem
from jax_utmost.search.variables import Coordinates


class PenaltySettings(NamedTuple):
    """A *slope* is how much a constraint changes over the length in which the criterion changes by
    about itself. That length is at most ``longest`` of a variable's range."""

    longest: float = 0.25
    probes: int = 3  # directions in which a slope is measured
    margin: float = 4e-8  # a run aims so many slopes inside a constraint
    equal: float = 1e-9  # two that make an equation are met to so many
    first: float = 4.0  # the strength in the first stage,
    last: float = 1e10  # and the most that it grows to
    stuck: float = 1e-5  # a larger violation that a stage has not halved is in a trap


SETTINGS = PenaltySettings()


class Penalty(NamedTuple):
    """All but ``before`` and ``refuge`` are in the units of the user's function."""

    values: Array  # at the run's design
    multipliers: Array
    slopes: Array
    scales: Array  # a violation of so much counts as one
    ceilings: Array  # for the scales of those that the run has been trapped behind
    before: Array  # the largest scaled violation at the end of the stage before
    refuge: Array  # the latest coordinates that met the constraints, or NaN

    @classmethod
    def at(cls, x: Array, count: int) -> Penalty:
        zeros = jnp.zeros((count, *x.shape[1:]))
        return cls(zeros, zeros, zeros, zeros + 1, zeros + jnp.inf, zeros[0] + jnp.inf, jnp.nan * x)

    def measured(
        self, problem: Problem, data: Tree, scenario: Arrays, choice: Coordinates, gradient: Array
    ) -> Penalty:
        """With the slopes and scales at a design where the criterion has this ``gradient``."""
        space, step = problem.space, 1e-4
        lengths = step / jnp.maximum(space.largest_by_variable(abs(gradient)), 1 / SETTINGS.longest)
        rng, shape = np.random.default_rng(0), (SETTINGS.probes, space.size)
        directions = rng.uniform(0.3, 1.5, shape) * rng.choice([-1, 1], shape)

        def probed(data: Tree, scenario: Arrays, choice: Coordinates, lengths: Array) -> Tree:
            def at(x: Array) -> Array:
                return problem.violations(data, choice._replace(x=x), scenario)

            moves = directions * lengths[None]
            leaves = space.bounded[None] & (abs(choice.x[None] + moves - 0.5) > 0.5)
            here = at(choice.x)
            changes = jax.vmap(at)(choice.x[None] + jnp.where(leaves, -moves, moves)) - here[None]
            return here, jnp.where(abs(changes) < jnp.inf, abs(changes), 0).mean(0) / step

        values, slopes = lanewise(probed, data, scenario, choice, lengths)
        slopes = slopes if space.is_continuous else jnp.zeros_like(slopes)
        scales = jnp.minimum(abs(values) + slopes, self.ceilings)
        scales = jnp.where(scales > 0, scales, self.scales)
        # Exchanges would otherwise go to and fro across a constraint that they miss by little.
        ceilings = jnp.where((values > 0) & (slopes == 0), scales, self.ceilings)
        return self._replace(slopes=slopes, scales=scales, ceilings=ceilings)

    def term(
        self, problem: Problem, data: Tree, scenario: Arrays, choice: Coordinates, strength: Array
    ) -> tuple[Array, Array, Array]:
        """What is added to the level at a trial, its gradient, and the constraints' values."""

        def term(data: Tree, scenario: Arrays, choice: Coordinates, *rest: Array) -> Tree:
            margins, multipliers, rho = rest

            def at(x: Array) -> Array:
                return problem.violations(data, choice._replace(x=x), scenario)

            def of(x: Array) -> tuple[Array, Array]:
                values = problem.reversible(at)(x)
                active = jnp.maximum(values + margins, -multipliers / rho)
                return (active * (multipliers + rho * active / 2)).sum(), values

            return jax.value_and_grad(of, has_aux=True)(choice.x)

        given = SETTINGS.margin * self.slopes, self.multipliers, self._rho(strength)
        (value, values), gradient = lanewise(term, data, scenario, choice, *given)
        return value, gradient, values

    def _rho(self, strength: Array) -> Array:
        return strength[None] / self.scales**2

    def _active(self, strength: Array) -> Array:
        inside = self.values + SETTINGS.margin * self.slopes
        return jnp.maximum(inside, -self.multipliers / self._rho(strength))

    @property
    def excess(self) -> Array:
        """Zero or less if the design meets every constraint."""
        return jnp.asarray(lanes.largest(self.values))

    @property
    def is_nearly_met(self) -> Array:
        return jnp.asarray(lanes.largest(self.values - SETTINGS.equal * self.slopes) <= 0)

    def is_settled(self, strength: Array) -> Array:
        """Whether each constraint is idle, or is held at its margin."""
        error = abs(self._active(strength)) - SETTINGS.margin / 2 * self.slopes
        return jnp.asarray(lanes.largest(error) <= 0)

    @property
    def _worst(self) -> Array:
        return jnp.asarray(lanes.largest(self.values / self.scales))

    @property
    def can_flee(self) -> Array:
        """A weak penalty lets a sensor fall into a forbidden place where the criterion has no
        floor, such as onto a source. It then starts again from outside, with a stronger one."""
        trapped = self._worst > jnp.maximum(self.before / 2, SETTINGS.stuck)
        return trapped & (abs(self.refuge[0]) < jnp.inf)

    def for_next_stage(self, strength: Array, flees: Array, forgets: Array) -> Penalty:
        multipliers = self.multipliers + self._rho(strength) * self._active(strength)
        trapped = flees[None] & (self.values > SETTINGS.stuck * self.scales)
        return self._replace(
            multipliers=jnp.where((flees | forgets)[None], 0, multipliers),
            ceilings=jnp.where(trapped, self.scales, self.ceilings),
            before=jnp.where(forgets, jnp.inf, self._worst),
        )
