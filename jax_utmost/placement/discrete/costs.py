"""Pure JAX: what a target costs in the annealing, from the sums of what its sensors tell it.

All is float32, in units in which a typical reading is worth one.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_utmost.analysis.twins import ALIKE, APART
from jax_utmost.common.types import Array
from jax_utmost.models.criteria import Criterion
from jax_utmost.models.offsets import Triangle, eliminated_from_information
from jax_utmost.models.sensing import Sensing, triangle

# Information that every target has unasked, so that a singular one has a large, finite cost.
RIDGE = 1e-4
# A target's cost levels off from this multiple of the reference.
CAP = 30.0
# A usable target costs this much at the limit of the accuracy, and any other about one.
USABLE_COST = 0.02


class Rules(NamedTuple):
    """What is static."""

    sensing: Sensing
    criterion: Criterion
    least: int  # sensors that a target must hear
    sharp: bool  # whether costs are raised to a power, for the worst target or for a share
    share: bool  # whether a target's cost is about one if it misses the reference, and else zero
    spare: bool
    usable: bool = False  # whether that reference is the accuracy, and the usable share counts
    twins: bool = False

    def __repr__(self) -> str:
        return repr(self._asdict() | {"sensing": self.sensing.structure})


class Settings(NamedTuple):
    strengths: Array  # (m, terms), each sensor's root of information
    reference: Array  # the size that costs one
    squarings: Array  # a sharp cost is squared this often
    penalties: Array  # (tiles, lanes), the cost of each sensor that a target lacks, or of a miss
    spacing: Array
    watched: Array | None  # (tiles, v), the sensors whose loss is tried; only with a spare
    slope: Array  # of the cost of a miss, towards being usable
    deviation: Array  # of a typical reading, as a length
    bounds: Array  # (2, n), the corners of the region
    crowding: Array  # the distance within which two sensors cost a little
    prior: Array | None  # its information on the free axes
    reach: Array | None  # (m,), each sensor's own range, if they differ


def entries(rules: Rules, paths: Array, gain: Array, strengths: Array) -> list[Array]:
    """What sensors at ``paths`` ``(n, ...)`` add to the sums of their targets."""
    return [*rules.sensing.information(paths, gain, strengths, rules.twins), jnp.ceil(gain)]


def _adjugate(F: Triangle, k: int) -> tuple[list[list[jax.Array]], jax.Array, jax.Array]:
    """Of the leading k x k block, with its trace and the block's determinant."""

    def at(i: int, j: int) -> jax.Array:
        return F[min(i % k, j % k), max(i % k, j % k)]

    def cofactor(i: int, j: int) -> jax.Array:
        if k == 1:
            return jnp.ones_like(F[0, 0])
        if k == 2:
            return at(i + 1, j + 1) if i == j else -at(0, 1)
        return at(i + 1, j + 1) * at(i + 2, j + 2) - at(i + 1, j + 2) * at(i + 2, j + 1)

    rows = [[cofactor(i, j) for j in range(k)] for i in range(k)]
    minors = functools.reduce(operator.add, (rows[j][j] for j in range(k)))
    return rows, minors, functools.reduce(operator.add, (at(0, j) * rows[0][j] for j in range(k)))


def _size(rules: Rules, F: Triangle) -> jax.Array:
    if (k := len(rules.sensing.free)) == 1:
        return 1 / jnp.maximum(F[0, 0], RIDGE / 2)
    adjugate, minors, determinant = _adjugate(F, k)
    inverse = 1 / jnp.maximum(determinant, RIDGE / 2 * jnp.maximum(minors, RIDGE**2))
    return rules.criterion.size_from_adjugate(adjugate, jnp.maximum(minors, RIDGE**2), inverse)


def _likeness(rules: Rules, settings: Settings, F: Triangle, targets: Array) -> Array:
    """Above one where a target has a mirror twin, by how well that fits.

    A mirror at distance d with normal n changes each range r by 2 d (n . s - d) / r, where s leads
    to the sensor. So the misfit is a quadratic form of F in (n, -d), which is least along the
    weakest direction that is left when the last unknown is fitted. Walls are not looked at, so this
    finds more twins than `twin_moves` does.
    """
    free, last = rules.sensing.free, rules.sensing.unknowns
    adjugate, minors, determinant = _adjugate(
        eliminated_from_information(F, last, RIDGE / 2), len(free)
    )
    minors = jnp.maximum(minors, RIDGE**2)
    centre = [F[j, last] / F[last, last] for j in range(len(free))]
    moves = [2 * sum(map(operator.mul, row, centre)) / minors for row in adjugate]
    square = 2 * sum(map(operator.mul, moves, centre)) / settings.deviation**2
    possible = square > (0.9 * APART) ** 2
    for axis, move in zip(free, moves, strict=True):
        place = targets[axis] + move
        possible &= (place > settings.bounds[0, axis]) & (place < settings.bounds[1, axis])
    misfit = square * jnp.maximum(determinant, 0) / minors
    return jnp.where(possible, jnp.minimum(ALIKE**2 / (misfit + 1e-3), 4), 0)


def size_of(rules: Rules, settings: Settings, sums: Sequence[Array], targets: Array) -> Array:
    """The criterion. A twin counts as a size beyond the reference."""
    q = rules.sensing.unknowns
    pairs = zip(triangle(q + rules.twins), sums, strict=False)
    F = {(i, j): jnp.asarray(each) + RIDGE * (i == j) for (i, j), each in pairs}
    if settings.prior is not None:
        for i, j in triangle(len(rules.sensing.free)):
            F[i, j] = F[i, j] + settings.prior[i, j]
    for offset in range(q - 1, len(rules.sensing.free) - 1, -1):
        F = eliminated_from_information(F, offset, RIDGE / 2)
    if not rules.twins:
        return _size(rules, F)
    likeness = _likeness(rules, settings, F, targets)
    return jnp.maximum(_size(rules, F), jnp.where(likeness > 1, likeness * settings.reference, 0))


def cost_of(
    rules: Rules, settings: Settings, size: Array, heard: Array, weight: Array, penalty: Array
) -> jax.Array:
    x = size / settings.reference
    if rules.usable:
        lacking = rules.least - heard
        miss = jnp.where(lacking > 0.5, 0.4 + 0.6 * lacking / max(rules.least, 1), 0.4 - 0.4 / x)
        missed = penalty * (1 - settings.slope * (1 - miss))
        return jnp.asarray(weight) * jnp.where((x <= 1) & (lacking < 0.5), USABLE_COST * x, missed)
    lacking = jnp.maximum(rules.least - heard, jnp.clip(size * (4 * RIDGE) - 1, 0, 1))
    if rules.sharp:
        # Past twice the reference it goes on gently, so that nothing overflows.
        power = jnp.minimum(x, 2)
        beyond = jnp.clip(x / 2, 1, CAP)
        for index in range(6):
            power = jnp.where(index < settings.squarings, power * power, power)
        cost = power * beyond * (1 + CAP * jnp.maximum(lacking, 0))
        x = cost / (1 + cost) + jnp.minimum(x, CAP) / 200 if rules.share else cost
    elif rules.criterion.logarithmic:
        x = 1 + jnp.log(x)
    else:
        x = jnp.where(x < CAP, x, CAP * (2 - CAP / x))
    return jnp.asarray(weight * x + penalty * lacking)
