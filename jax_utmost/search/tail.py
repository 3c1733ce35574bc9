"""The mean over the worst share of the points, by weight.

It is the least over t of t + mean(max(value - t, 0)) / share (Rockafellar and Uryasev, 2000).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.engine import lanes

BISECTIONS = 56


def tail_mean(values: np.ndarray, weights: np.ndarray, share: float) -> np.ndarray:
    """Along the last axis, where the ``weights`` sum to one."""
    order = np.argsort(-values, axis=-1)
    values, weights = (np.take_along_axis(x, order, -1) for x in (values, weights))
    taken = np.diff(np.minimum(weights.cumsum(-1), share), prepend=0)
    return np.asarray((np.where(taken > 0, values, 0) * taken).sum(-1) / share)


def softened_tail_mean(values: Array, weights: Array, share: float, width: Array) -> Array:
    """Along the first axis, in lanes, with each maximum rounded off over this ``width``."""

    def hinges(values: Array, width: Array, t: Array) -> tuple[Array, Array]:
        return values - t[None], jnp.sqrt((values - t[None]) ** 2 + width[None] ** 2)

    # At the best t the mean does not change with t, so t needs no derivative.
    held, held_width = lax.stop_gradient((values, width))

    def bisected(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        above, length = hinges(held, held_width, middle)
        too_low = lanes.dot(weights, 1 + above / length) > 2 * share
        return lanes.choose(too_low, (middle, ends[1]), (ends[0], middle))

    margin = held_width / min(share, 1 - share) ** 0.5
    ends = -lanes.largest(-held) - margin, lanes.largest(held) + margin
    t = lax.fori_loop(0, BISECTIONS, bisected, ends)[0]
    above, length = hinges(values, width, t)
    return t + lanes.dot(weights, above + length) / (2 * share)
