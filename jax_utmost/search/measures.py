"""The criteria that only `optimize` takes: G, and a function of the user's own."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.engine import devices, lanes, xla
from jax_utmost.engine.lanewise import lanewise
from jax_utmost.models.criteria import CRITERIA, Measure, Size
from jax_utmost.models.user_functions import UserFunction, call, describe, title


class LargestVariance(Measure):
    name, meaning = "G", "largest variance of the interest"
    smooth, takes_many = False, True

    def softened(self, root: Array, doublings: Array) -> tuple[Array, Array]:
        """The p-norm of the variances, for p = 2 ** ``doublings``."""
        variances, sharpness = lanes.dot(root, root, 1), 2.0**doublings
        top = lanes.largest(variances)
        # No variance may come out above the largest by rounding, which p would magnify.
        ratios = jnp.minimum(variances * (1 / top)[None], 1)
        powers = jnp.exp((jnp.minimum(sharpness, 2.0**40) - 1)[None] * jnp.log(ratios + 1e-300))
        total = lanes.dot(powers, ratios)
        size = top * jnp.exp(jnp.log(total) / sharpness)
        return size, root * (powers * (2 / (top * total))[None])[:, None]


@dataclass(frozen=True)
class OwnMeasure(Measure):
    """``function(bound)``, which may have either sign.

    The size is 1 + value / ``scale``, and the inverse of that for a negative value. So the search's
    tolerances are relative to the value, down to the scale.
    """

    function: UserFunction = field(compare=False, repr=False)  # `Problem.traced` stands for it
    scale: float = 1.0

    name, meaning = "custom", "criterion"

    def __call__(self, bound: Array) -> Array:
        found = call("criterion", self.function, bound=bound)
        if not isinstance(found, Array) or found.size != 1:
            name = title("criterion", self.function)
            raise ValueError(f"{name} must return one number, not {describe(found)}")
        return found.reshape(()).astype(float)

    def scaled(self, count: int) -> "OwnMeasure":
        """For so many numbers of interest. A function that vanishes with the noise, or without it,
        has units, and gets a scale of next to nothing. A logarithm gets one."""
        rows = np.random.default_rng(0).normal(size=(count, 2 * count + 8))
        bound = rows @ rows.T / rows.shape[1]
        with devices.working_on(devices.host_or(devices.find_device())), xla.plain_settings():
            ends = [abs(float(self(jnp.asarray(bound * each)))) for each in (1e-60, 1e60)]
        least = np.nanmin([*ends, 1.0])
        return OwnMeasure(self.function, 10.0 ** round(np.log10(max(least, 1e-150))))

    def size(self, value: Size, dim: int) -> Size:
        xp = lanes.namespace(value)
        return (1 + xp.abs(value) / self.scale) ** xp.sign(value)

    def value(self, size: Size, dim: int) -> Size:
        xp = lanes.namespace(size)
        return self.scale * xp.where(size < 1, 1 - 1 / size, size - 1)

    def term(self, size: Array) -> tuple[Array, Array]:
        value = self.value(size, 1)
        return value, self.scale + abs(value)

    def level(self, term: Array) -> tuple[Array, Array]:
        rate = self.scale + abs(term)
        return jnp.sign(term) * jnp.log(rate * (1 / self.scale)), rate

    def softened(self, root: Array, doublings: Array) -> tuple[Array, Array]:
        at_one = jax.value_and_grad(lambda root: self(lanes.product(root, root.T)))
        value, slope = lanewise(lambda _, roots: jax.vmap(at_one, -1, -1)(roots), None, root)
        rate = self.scale + abs(value)
        size = jnp.where(value < 0, self.scale / rate, rate * (1 / self.scale))
        return size, slope * (1 / rate)[None, None]


MEASURES: dict[str, Measure] = {**CRITERIA, "G": LargestVariance()}


def measure_of(criterion: object) -> Measure:
    if callable(criterion):
        return OwnMeasure(criterion)
    if isinstance(criterion, str) and criterion.upper() in MEASURES:
        return MEASURES[criterion.upper()]
    choices = ", ".join(f"'{each.name}' ({each.meaning})" for each in MEASURES.values())
    raise ValueError(f"unknown criterion {criterion!r}: choose {choices}, or give a function")
