"""Pure JAX: annealing over candidate spots, by heat-bath moves.

A move lifts one sensor, scores several spots for it at once, and picks one by its Boltzmann weight.
Targets lie in tiles of neighbours, and a spot lists the tiles that hear it, so the work of a move
grows with its pairs in range.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jax_utmost.common.types import Array
from jax_utmost.engine import lanes
from jax_utmost.models.sensing import triangle
from jax_utmost.placement.discrete.costs import RIDGE, Rules, Settings, cost_of, entries, size_of

# What two sensors on one spot cost, in targets. It decides between layouts that are as good.
CROWDING = 0.5


class SpotTable(NamedTuple):
    """The last spot and the last tile are blanks."""

    spots: Array  # (spots, n)
    tiles: Array  # (spots, most), the tiles that hear each
    not_visible: Array  # (spots, tiles), true for the others
    gains: Array  # (spots, most, lanes)
    targets: Array  # (tiles, n, lanes)
    weights: Array  # (tiles, lanes)
    needed: Array | None  # as the gains, the range that each path takes, if sensors have their own
    seats: Array | None  # (spots,), as `Constraints.seats`, if any spot takes only one sensor


class Moves(NamedTuple):
    sensor: Array  # (moves,)
    near: Array  # (moves, k), places in the list of neighbours; negative for a spot from anywhere
    anywhere: Array  # (moves, k)
    noise: Array  # (moves, k), Gumbel noise times the temperature


class Chain(NamedTuple):
    spots: jax.Array  # (m,), where each sensor stands
    sums: (
        jax.Array
    )  # (tiles, entries, lanes): the information's upper triangle, and the sensors heard
    costs: jax.Array  # (tiles, lanes)
    heard: jax.Array  # (tiles, m, lanes), each sensor's gain; without a spare m is zero


def _summed(rows: Array) -> Array:
    # XLA hands a long sum to a library, which would split the loop around it.
    return rows @ jnp.ones(rows.shape[1], rows.dtype)


def _sized(
    rules: Rules,
    table: SpotTable,
    settings: Settings,
    chain: Chain,
    tiles: Array,
    sums: Sequence[Array],
) -> Array:
    """The sizes in ``tiles``; with a spare, after the worst loss among the sensors that stand."""
    size = size_of(rules, settings, sums, _targets(table, tiles))
    if settings.watched is None:
        return size
    watched = jnp.moveaxis(settings.watched[tiles], -1, 0)
    paths = (
        jnp.moveaxis(table.spots[chain.spots[watched]], -1, 0)[..., None]
        - _targets(table, tiles)[:, None]
    )
    strengths = jnp.moveaxis(settings.strengths[watched], -1, 0)[..., None]
    lost = entries(rules, paths, chain.heard[tiles[None], watched], strengths)
    left = [a[None] - b for a, b in zip(sums, lost, strict=True)]
    return jnp.maximum(
        size, lanes.largest(size_of(rules, settings, left, _targets(table, tiles)[:, None]))
    )


def _targets(table: SpotTable, tiles: Array) -> Array:
    return jnp.moveaxis(table.targets[tiles], -2, 0)


def _gains(table: SpotTable, settings: Settings, sensor: Array, spots: Array) -> Array:
    """``(..., most, lanes)``, of this sensor on each of ``spots``."""
    gains = table.gains[spots]
    if table.needed is None or settings.reach is None:
        return gains
    return jnp.where(table.needed[spots] <= settings.reach[sensor], gains, 0)


def _with(
    rules: Rules,
    table: SpotTable,
    settings: Settings,
    chain: Chain,
    sensor: Array,
    spots: Array,
    sign: int,
) -> tuple[Array, Sequence[Array], Array]:
    """The tiles that hear each of ``spots``, and their sums and costs with the sensor there."""
    tiles = table.tiles[spots]
    paths = jnp.moveaxis(table.spots[spots], -1, 0)[..., None, None] - _targets(table, tiles)
    gains = _gains(table, settings, sensor, spots)
    added = entries(rules, paths, gains, settings.strengths[sensor])
    before = chain.sums[tiles]
    sums = [before[..., index, :] + sign * each for index, each in enumerate(added)]
    size = _sized(rules, table, settings, chain, tiles, sums)
    if rules.spare and sign > 0:
        size = jnp.maximum(
            size,
            size_of(rules, settings, list(jnp.moveaxis(before, -2, 0)), _targets(table, tiles)),
        )
    return (
        tiles,
        sums,
        cost_of(rules, settings, size, sums[-1], table.weights[tiles], settings.penalties[tiles]),
    )


def _changed(
    rules: Rules,
    table: SpotTable,
    settings: Settings,
    chain: Chain,
    sensor: Array,
    spot: Array,
    sign: int,
) -> Chain:
    """The chain with a sensor put down or lifted."""
    if rules.spare:
        own = jnp.arange(chain.heard.shape[1])[None, :, None] == sensor
        gains = _gains(table, settings, sensor, spot)[:, None] * (sign > 0)
        heard = chain.heard.at[table.tiles[spot]].set(
            jnp.where(own, gains, chain.heard[table.tiles[spot]]), mode="drop"
        )
        chain = chain._replace(heard=heard)
    chain = chain._replace(spots=lax.dynamic_update_index_in_dim(chain.spots, spot, sensor, 0))
    tiles, sums, costs = _with(rules, table, settings, chain, sensor, spot, sign)
    return chain._replace(
        sums=chain.sums.at[tiles].set(jnp.stack(sums, 1), mode="drop"),
        costs=chain.costs.at[tiles].set(costs, mode="drop"),
    )


def build(
    rules: Rules, table: SpotTable, settings: Settings, spots: jax.Array
) -> tuple[Chain, Array]:
    """The chain for sensors at ``spots``, and the size at each target."""
    count, _, width = table.targets.shape
    kinds = len(triangle(rules.sensing.unknowns + rules.twins)) + 1
    every = jnp.arange(count)

    def add(sensor: Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        sums, heard = carry
        spot = spots[sensor]
        tiles = table.tiles[spot]
        gains = _gains(table, settings, sensor, spot)
        paths = table.spots[spot][:, None, None] - _targets(table, tiles)
        added = jnp.stack(entries(rules, paths, gains, settings.strengths[sensor]), 1)
        return sums.at[tiles].add(added, mode="drop"), heard.at[tiles, sensor].set(
            gains
        ) if rules.spare else heard

    zeros = functools.partial(jnp.zeros, dtype=table.targets.dtype)
    first = (zeros((count, kinds, width)), zeros((count, len(spots) * rules.spare, width)))
    sums, heard = lax.fori_loop(0, len(spots), add, first)
    chain = Chain(spots, sums, sums[:, 0], heard)
    size = _sized(rules, table, settings, chain, every, list(sums.swapaxes(0, 1)))
    costs = cost_of(rules, settings, size, sums[:, -1], table.weights, settings.penalties)
    served = (sums[:, -1] > rules.least - 0.5) & (size * (4 * RIDGE) < 1)
    return chain._replace(costs=costs), jnp.where(served, size, jnp.inf)


def anneal(
    rules: Rules,
    table: SpotTable,
    neighbours: Array,
    settings: Settings,
    chain: Chain,
    moves: Moves,
) -> Array:
    """The spots of the best layout that the moves pass through, and those of the last."""

    def move(
        carry: tuple[Chain, jax.Array, jax.Array], given: Moves
    ) -> tuple[tuple[Chain, jax.Array, jax.Array], None]:
        chain, best, least = carry
        sensor = given.sensor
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
        if table.seats is not None:
            seats = table.seats[offered][:, None]
            crowded |= jnp.any(others & (seats >= 0) & (seats == table.seats[chain.spots][None]), 1)
        level = totals
        if rules.usable:
            near = jnp.maximum(1 - lanes.dot(gaps, gaps) / settings.crowding**2, 0)
            level = totals + CROWDING * _summed(jnp.where(others, near, 0))
        pick = jnp.argmin(
            jnp.where(crowded, 1e30, jnp.log(jnp.maximum(level, 1e-30)) - given.noise)
        )
        chain = _changed(rules, table, settings, chain, sensor, offered[pick], 1)
        total = jnp.where(crowded[pick], jnp.inf, totals[pick])
        return (chain, jnp.where(total < least, chain.spots, best), jnp.minimum(total, least)), None

    chain, best, _ = lax.scan(move, (chain, chain.spots, jnp.float32(jnp.inf)), moves)[0]
    return jnp.stack([best, chain.spots])
