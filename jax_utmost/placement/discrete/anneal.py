"""Pure JAX: annealing over candidate spots, by heat-bath moves.

A move lifts one sensor, scores several spots for it at once, and picks one by its Boltzmann weight.
Targets lie in tiles of neighbours, and a spot lists the tiles that hear it, so the work of a move
grows with its pairs in range. All is float32, in units in which a typical reading is worth one.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jax_utmost.common.types import Array
from jax_utmost.engine import lanes, small
from jax_utmost.models.criteria import Criterion
from jax_utmost.models.sensing import Sensing, triangle

# Information that every target has unasked, so that a singular one has a large, finite cost.
RIDGE = 1e-4
# A target's cost levels off from this multiple of the reference.
CAP = 30.0


class Rules(NamedTuple):
    """What is static."""

    sensing: Sensing
    criterion: Criterion
    least: int  # sensors that a target must hear
    sharp: bool  # whether costs are raised to a power, for the worst target or for a share
    share: bool  # whether a target's cost is about one if it misses the reference, and else zero
    spare: bool

    def __repr__(self) -> str:
        return repr((self.sensing.structure, *self[1:]))


class Table(NamedTuple):
    """The last spot and the last tile are blanks."""

    spots: Array  # (spots, n)
    tiles: Array  # (spots, most), the tiles that hear each
    not_visible: Array  # (spots, tiles), true for the others
    gains: Array  # (spots, most, lanes)
    targets: Array  # (tiles, n, lanes)
    weights: Array  # (tiles, lanes)


class Settings(NamedTuple):
    strengths: Array  # (m, terms), each sensor's root of information
    reference: Array  # the size that costs one
    squarings: Array  # a sharp cost is squared this often
    penalties: Array  # (tiles, lanes), the cost of each sensor that a target lacks
    spacing: Array
    watched: Array  # (tiles, v), the sensors whose loss is tried; only with a spare


class Moves(NamedTuple):
    sensor: Array  # (moves,)
    near: Array  # (moves, k), places in the list of neighbours; negative for a spot from anywhere
    anywhere: Array  # (moves, k)
    noise: Array  # (moves, k), Gumbel noise times the temperature


class Chain(NamedTuple):
    spots: Array  # (m,), where each sensor stands
    sums: Array  # (tiles, entries, lanes): the information's upper triangle, and the sensors heard
    costs: Array  # (tiles, lanes)
    heard: Array  # (tiles, m, lanes), each sensor's gain; only with a spare


def _summed(rows: Array) -> Array:
    # XLA hands a long sum to a library, which would split the loop around it.
    return rows @ jnp.ones(rows.shape[1], rows.dtype)


def _entries(rules: Rules, offsets: Array, gain: Array, strengths: Array) -> list[Array]:
    """What sensors at ``offsets`` ``(n, ...)`` add to the sums of their targets."""
    return [*rules.sensing.information(offsets, gain, strengths), jnp.ceil(gain)]


def _size(rules: Rules, sums: list[Array]) -> Array:
    """The criterion, by elimination: first of the offsets, which come last, then of the axes."""
    k, q = len(rules.sensing.free), rules.sensing.unknowns
    F = {(i, j): each + RIDGE * (i == j) for (i, j), each in zip(triangle(q), sums, strict=False)}
    for last in range(q - 1, k - 1, -1):
        inverse = 1 / jnp.maximum(F[last, last], RIDGE / 2)
        F = {(i, j): F[i, j] - F[i, last] * F[j, last] * inverse for i, j in triangle(last)}
    if k == 1:
        return 1 / jnp.maximum(F[0, 0], RIDGE / 2)

    def at(i: int, j: int) -> Array:
        return F[min(i % k, j % k), max(i % k, j % k)]

    def cofactor(i: int, j: int) -> Array:
        if k == 2:
            return at(i + 1, j + 1) if i == j else -at(0, 1)
        return at(i + 1, j + 1) * at(i + 2, j + 2) - at(i + 1, j + 2) * at(i + 2, j + 1)

    minors = functools.reduce(operator.add, (cofactor(j, j) for j in range(k)))
    determinant = functools.reduce(operator.add, (at(0, j) * cofactor(0, j) for j in range(k)))
    inverse = 1 / jnp.maximum(determinant, RIDGE / 2 * jnp.maximum(minors, RIDGE**2))
    if rules.criterion.logarithmic:
        return jnp.sqrt(inverse) if k == 2 else jnp.cbrt(inverse)
    if rules.criterion.smooth:
        return jnp.maximum(minors, RIDGE**2) * inverse
    adjugate = jnp.stack([jnp.stack([cofactor(i, j) for j in range(k)]) for i in range(k)])
    return jnp.maximum(small.rough_top(adjugate), RIDGE**2) * inverse


def _cost(
    rules: Rules, settings: Settings, size: Array, heard: Array, weight: Array, penalty: Array
) -> Array:
    x = size / settings.reference
    lacking = jnp.maximum(rules.least - heard, jnp.clip(size * (4 * RIDGE) - 1, 0, 1))
    if rules.sharp:
        # Past twice the reference it goes on gently, so that nothing overflows.
        power, beyond = jnp.minimum(x, 2), jnp.clip(x / 2, 1, CAP)
        for index in range(6):
            power = jnp.where(index < settings.squarings, power * power, power)
        cost = power * beyond * (1 + CAP * jnp.maximum(lacking, 0))
        x = cost / (1 + cost) + jnp.minimum(x, CAP) / 200 if rules.share else cost
    elif rules.criterion.logarithmic:
        x = 1 + jnp.log(x)
    else:
        x = jnp.where(x < CAP, x, CAP * (2 - CAP / x))
    return weight * x + penalty * lacking


def _sized(
    rules: Rules, table: Table, settings: Settings, chain: Chain, tiles: Array, sums: list[Array]
) -> Array:
    """The sizes in ``tiles``; with a spare, after the worst loss among the sensors that stand."""
    size = _size(rules, sums)
    if not rules.spare:
        return size
    watched = jnp.moveaxis(settings.watched[tiles], -1, 0)
    offsets = (
        jnp.moveaxis(table.spots[chain.spots[watched]], -1, 0)[..., None]
        - _targets(table, tiles)[:, None]
    )
    strengths = jnp.moveaxis(settings.strengths[watched], -1, 0)[..., None]
    lost = _entries(rules, offsets, chain.heard[tiles[None], watched], strengths)
    return jnp.maximum(
        size, lanes.largest(_size(rules, [a[None] - b for a, b in zip(sums, lost, strict=True)]))
    )


def _targets(table: Table, tiles: Array) -> Array:
    return jnp.moveaxis(table.targets[tiles], -2, 0)


def _with(
    rules: Rules,
    table: Table,
    settings: Settings,
    chain: Chain,
    sensor: Array,
    spots: Array,
    sign: int,
) -> tuple[Any, ...]:
    """The tiles that hear each of ``spots``, and their sums and costs with the sensor there."""
    tiles = table.tiles[spots]
    offsets = jnp.moveaxis(table.spots[spots], -1, 0)[..., None, None] - _targets(table, tiles)
    added = _entries(
        rules, offsets, table.gains[spots].astype(offsets.dtype), settings.strengths[sensor]
    )
    before = chain.sums[tiles]
    sums = [before[..., index, :] + sign * each for index, each in enumerate(added)]
    size = _sized(rules, table, settings, chain, tiles, sums)
    if rules.spare and sign > 0:
        size = jnp.maximum(size, _size(rules, list(jnp.moveaxis(before, -2, 0))))
    return (
        tiles,
        sums,
        _cost(rules, settings, size, sums[-1], table.weights[tiles], settings.penalties[tiles]),
    )


def _changed(
    rules: Rules,
    table: Table,
    settings: Settings,
    chain: Chain,
    sensor: Array,
    spot: Array,
    sign: int,
) -> Chain:
    """The chain with a sensor put down or lifted."""
    if rules.spare:
        own = jnp.arange(chain.heard.shape[1])[None, :, None] == sensor
        gains = table.gains[spot].astype(chain.heard.dtype)[:, None] * (sign > 0)
        heard = chain.heard.at[table.tiles[spot]].set(
            jnp.where(own, gains, chain.heard[table.tiles[spot]]), mode="drop"
        )
        chain = chain._replace(heard=heard)
    chain = chain._replace(spots=lax.dynamic_update_index_in_dim(chain.spots, spot, sensor, 0))
    tiles, sums, costs = _with(rules, table, settings, chain, sensor, spot, sign)
    sums = chain.sums.at[tiles].set(jnp.stack(sums, 1), mode="drop")
    costs = chain.costs.at[tiles].set(costs, mode="drop")
    return chain._replace(sums=sums, costs=costs)


def build(rules: Rules, table: Table, settings: Settings, spots: Array) -> tuple[Chain, Array]:
    """The chain for sensors at ``spots``, and the size at each target."""
    count, _, width = table.targets.shape
    entries, every = len(triangle(rules.sensing.unknowns)) + 1, jnp.arange(count)

    def add(sensor: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        (sums, heard), spot = carry, spots[sensor]
        tiles, gains = table.tiles[spot], table.gains[spot].astype(carry[0].dtype)
        offsets = table.spots[spot][:, None, None] - _targets(table, tiles)
        added = jnp.stack(_entries(rules, offsets, gains, settings.strengths[sensor]), 1)
        return sums.at[tiles].add(added, mode="drop"), heard.at[tiles, sensor].set(
            gains
        ) if rules.spare else None

    zeros = functools.partial(jnp.zeros, dtype=table.targets.dtype)
    first = (
        zeros((count, entries, width)),
        zeros((count, len(spots), width)) if rules.spare else None,
    )
    sums, heard = lax.fori_loop(0, len(spots), add, first)
    chain = Chain(spots, sums, None, heard)
    size = _sized(rules, table, settings, chain, every, list(sums.swapaxes(0, 1)))
    costs = _cost(rules, settings, size, sums[:, -1], table.weights, settings.penalties)
    served = (sums[:, -1] > rules.least - 0.5) & (size * (4 * RIDGE) < 1)
    return chain._replace(costs=costs), jnp.where(served, size, jnp.inf)


def anneal(
    rules: Rules, table: Table, neighbours: Array, settings: Settings, chain: Chain, moves: Moves
) -> Array:
    """The spots of the best layout that the moves pass through, and those of the last."""

    def move(carry: tuple[Any, ...], given: Moves) -> tuple[tuple[Any, ...], None]:
        (chain, best, least), sensor = carry, given.sensor
        here = chain.spots[sensor]
        offered = jnp.where(
            given.near < 0, given.anywhere, neighbours[here][jnp.maximum(given.near, 0)]
        )
        offered = jnp.where(jnp.arange(len(offered)) == 0, here, offered)
        chain = _changed(rules, table, settings, chain, sensor, here, -1)
        costs = _with(rules, table, settings, chain, sensor, offered, 1)[2]
        # A sharp cost spans too many digits to be updated by differences.
        rest = jnp.where(table.not_visible[offered], _summed(chain.costs)[None], 0)
        totals = _summed(lanes.total(costs, 1)) + _summed(rest)
        gaps = table.spots[offered].T[:, :, None] - table.spots[chain.spots].T[:, None]
        others = jnp.arange(len(chain.spots))[None] != sensor
        crowded = jnp.any(others & (lanes.dot(gaps, gaps) < settings.spacing**2), 1)
        pick = jnp.argmin(
            jnp.where(crowded, 1e30, jnp.log(jnp.maximum(totals, 1e-30)) - given.noise)
        )
        chain = _changed(rules, table, settings, chain, sensor, offered[pick], 1)
        total = jnp.where(crowded[pick], jnp.inf, totals[pick])
        return (chain, jnp.where(total < least, chain.spots, best), jnp.minimum(total, least)), None

    chain, best, _ = lax.scan(move, (chain, chain.spots, jnp.float32(jnp.inf)), moves)[0]
    return jnp.stack([best, chain.spots])
