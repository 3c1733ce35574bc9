"""Readings that are counts. Their noise follows from their means."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common.types import Tree
from jax_utmost.engine import lanes


def _floored(chance: Array) -> Array:
    """A chance near zero is often a difference, such as 1 - cos(x), that is right only to the
    rounding of one. A search would exploit that. With this floor it can only lose information."""
    return chance + 4 * lanes.epsilon(chance)


class CountLaw(NamedTuple):
    reading: str  # what the user's function gives
    outcomes: Callable[[Array], list[Array]]  # the expected count of each, for the means
    draw: Callable[[np.random.Generator, np.ndarray], Tree]

    def deviations(self, means: Array) -> Array:
        """NaN for a mean that cannot be."""
        expected = jnp.stack([_floored(each) for each in self.outcomes(means)])
        return jnp.sqrt(jnp.where((expected > 0).all(0), expected.prod(0), jnp.nan))

    def cost(self, means: Array, counts: Array) -> Array:
        """Minus the log likelihood, less that of a perfect fit."""
        total = jnp.zeros(())
        for expected, seen in zip(self.outcomes(means), self.outcomes(counts), strict=True):
            total += (expected - seen + seen * jnp.log(_floored(seen) / _floored(expected))).sum()
        return total


LAWS = {
    "poisson": CountLaw("a mean count", lambda mean: [mean], lambda rng, mean: rng.poisson(mean)),
    "bernoulli": CountLaw(
        "a probability", lambda p: [p, 1 - p], lambda rng, p: rng.random(p.shape) < p
    ),
}
