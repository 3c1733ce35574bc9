"""The bound that knows the limits: a tangent to the criterion, and each sensor's best against it.

It is tight for independent sensors that can balance one another. The proof is in docs/proof.md.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.bfgs.limits import INSIDE, Limits
from jax_utmost.directions.state import Scenarios, SharedInputs, StaticShape
from jax_utmost.engine import lanes, small
from jax_utmost.models.information import embedded_matrix

# Cells across the azimuths and across the elevations.
CELLS = 16, 8
# This share of the tangent's trace is added to each of its eigenvalues, to cover rounding.
MARGIN = 1e-13


def bound(
    static: StaticShape, shared: SharedInputs, own: Scenarios, H: Array, multiplier: Array
) -> Array:
    """A size that no placement within the limits goes below, from a good one ``H``. In lanes."""
    criterion = static.criterion
    roots = own.roots
    J = roots.jacobian(H, static.axes)
    S = criterion.sensitivity(criterion.measure(J)[1], multiplier)
    eigen = small.spectrum(S / lanes.trace(S)[None, None])
    values = jnp.maximum(eigen.values, 0) + MARGIN
    S = eigen.rebuild(values + MARGIN)
    reached = lanes.inner(J, lanes.matmul(S, J))

    # Sensor i can add at most q(h) - q(H[i]) to <S, F>, with q(h) = weight h'Sh + h . slope.
    S = embedded_matrix(S, static.axes, static.dim)
    slope = jnp.zeros_like(H)
    weight = slope[0]
    if roots.radial:
        assert own.ceiling is not None
        weight = own.ceiling
        rest = roots.radial.transposed_times(roots.radial.times(H)) - weight[None] * H
        slope = 2 * lanes.matmul(S, rest)
    if roots.angular:
        weight = weight - roots.angular.column_squares(H)
    here = lanes.dot(H, weight[None] * lanes.matmul(S, H) + slope)
    assert own.limits is not None
    gains = _highest(S[:, :, None] * weight[None, None], slope, own.limits) - here
    most = reached + lanes.dot(shared.free, jnp.maximum(gains, 0))
    return criterion.pool(criterion.relaxed(1 / values)) / most


def _between(a: Array, b: Array, curvature: Array, reach: Array, cells: int) -> Array:
    """The most in a cell, for these ends and no second derivative below -``curvature``."""
    slack = curvature * (8 * reach / cells) ** 2 / 2
    return jnp.maximum(a, b) + jnp.maximum(slack - abs(a - b), 0) ** 2 / (4 * slack + lanes.tiny(a))


def _highest(A: Array, b: Array, limits: Limits) -> Array:
    """At least the most of h'Ah + b . h for each sensor. It is exact where that is on an edge.

    In either angle the function is a sum of waves, whose heights bound its second derivative.
    """
    reach = limits.reach + INSIDE
    flat = len(A) == 2
    curvature = 2 * jnp.sqrt((A[0, 0] - A[1, 1]) ** 2 + 4 * A[0, 1] ** 2) + lanes.length(b[:2])
    if not flat:
        curvature = curvature + lanes.length(A[2, :2])
        ticks = lanes.constant(np.linspace(-1, 1, CELLS[1] + 1)[:, None], reach[1], 1)
        tilts = limits._replace(middle=limits.middle[:, 1:]).circles(ticks * reach[1:])

    def on_meridian(tick: Array) -> Array:
        around = limits._replace(middle=limits.middle[:, 0]).circles(tick * reach[0])
        square = lanes.dot(around, lanes.dot(A[:2, :2], around[:, None]))
        linear = lanes.dot(around, b[:2])
        if flat:
            return square + linear
        cos, sin = tilts
        mixed = 2 * lanes.dot(around, A[2, :2])
        q = cos * (square[None] * cos + mixed[None] * sin + linear[None])
        q = q + sin * (A[2, 2][None] * sin + b[2][None])
        own = 2 * jnp.sqrt((square - A[2, 2]) ** 2 + mixed**2) + jnp.sqrt(linear**2 + b[2] ** 2)
        return lanes.largest(_between(q[1:], q[:-1], own[None], jnp.asarray(reach[1:]), CELLS[1]))

    def cell(carry: tuple[Array, Array], tick: Array) -> tuple[tuple[Array, Array], None]:
        last, most = carry
        here = on_meridian(tick)
        return (here, jnp.maximum(most, _between(last, here, curvature, reach[0], CELLS[0]))), None

    lowest = jnp.full_like(curvature, -jnp.inf)
    return lax.scan(cell, (lowest, lowest), jnp.linspace(-1, 1, CELLS[0] + 1))[0][1]
