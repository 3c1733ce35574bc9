"""Pure JAX: improving subsets by exchanges, with a start in each lane.

A step lifts one member, and scores every candidate in its place. With F the information of the
others and R'R its inverse, a candidate's readings x give z = R x. The bound then falls by a term of
the rank of x, by Woodbury's identity. If the noise is correlated, x is what the others' readings
do not foretell of the candidate's. A step starts from the members alone, so no error builds up.
"""

from __future__ import annotations

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.engine import elementary, factors, lanes, small, tiles
from jax_utmost.engine.tiles import Tiling
from jax_utmost.models.criteria import Criterion


class Settings(NamedTuple):
    ridge: float = 1e-8  # gives a singular subset a large, finite value
    gain: float = 1e-7  # the least fall in the level that is worth an exchange
    cooling: float = 10.0  # a run that is heated ends so many times as cool
    most_sweeps: int = 200  # over the members, once a run is cold
    multiplied: int = 6  # with more unknowns than this, z comes from a product of matrices
    # E with over three numbers of interest is worked out for so many candidates, which A picks.
    screened: int = 32
    squarings: int = 16  # of a matrix, for its largest eigenvalue


SETTINGS = Settings()


class Shape(NamedTuple):
    """What is static."""

    criterion: Criterion
    worst: bool
    block: int  # candidates that are scored together
    tiling: Tiling

    @property
    def first_stage(self) -> int:
        """Stage 0 has A in place of E, and the 4-norm in place of the worst point. Stage 1 has the
        32-norm, and stage 2 is exact. The kinks alone would give too many local minima."""
        return 0 if self.worst or not self.criterion.smooth else 2


class Table(NamedTuple):
    """An `InformationTable` whose candidates come first, and fill whole blocks."""

    rows: Array  # (N, T, c, p)
    base: Array  # (p, p, T)
    scales: Array  # (k, T)
    weights: Array
    barred: Array  # (N,), infinite for a candidate that may not be chosen, and else zero
    links: Array | None  # (N, N, T or 1, c, c)
    kept: Array  # so many first members stay
    repeats: Array


class Run(NamedTuple):
    members: Array  # (n,)
    stage: Array
    heat: Array  # the first temperature, as a change in the level
    hot_steps: Array
    seed: Array
    steps: Array
    idle: Array  # members that have been lifted since the last exchange
    level: Array
    best: Array  # the members at the lowest level while it was hot,
    lowest: Array  # and that level
    ended: Array
    left: Array  # steps, in this call
    done: Array


class _Lifted(NamedTuple):
    """What the other members give. Each array ends in axes of points and lanes."""

    inverse: Array  # (p, p), R
    root: Array  # (k, k); the bound is root root'
    whitener: Array | None  # (n c, n c), of their correlated readings
    white: Array | None  # (n c, p), those readings


def _taken(x: Array, index: Array) -> Array:
    return x.at[index].get(mode="clip")


def _lifted(table: Table, members: Array, others: Array) -> _Lifted:
    (_, points, c, p), (n, width) = table.rows.shape, members.shape
    rows = _taken(table.rows, members) * others[..., None, None, None]
    rows = rows.transpose(0, 3, 4, 2, 1).reshape(n * c, p, points, width)
    whitener = None
    if table.links is not None:
        links = table.links.at[members[:, None], members[None]].get(mode="clip")
        both = others[:, None] * others[None] * (1 - np.eye(n))[..., None]
        links = (links * both[..., None, None, None]).transpose(0, 4, 1, 5, 3, 2)
        cov = links.reshape(n * c, n * c, -1) + (1 + 1e-12) * np.eye(n * c)[..., None]
        whitener = factors.cholesky(cov).inverse.reshape(n * c, n * c, -1, width)
        rows = lanes.dot(whitener[:, :, None], rows[None], 1)
    base = table.base + SETTINGS.ridge * np.eye(p)[..., None]
    information = base[..., None] + lanes.dot(rows[:, :, None], rows[:, None])
    inverse = factors.cholesky(information.reshape(p, p, -1)).inverse.reshape(information.shape)
    k = len(table.scales)
    root = inverse[-k:, -k:].swapaxes(0, 1) * table.scales[:, None, :, None]
    return _Lifted(inverse, root, whitener, None if whitener is None else rows)


# Its entries on the first axis. Few are kept apart, so that XLA fuses all the work on them.
Vector = Array | list[Array]


def _applied(M: Array, x: Vector, lower: bool = False) -> Vector:
    """``(i, p, T, lanes)``, which may be ``lower`` triangular, times ``(p, W, T, lanes or 1)``."""
    if M.shape[1] > SETTINGS.multiplied:
        x = jnp.asarray(x)
        if x.shape[-1] == 1 and M.shape[2] == x.shape[2]:
            return jnp.einsum("pwt,iptl->iwtl", x[..., 0], M)
        return jnp.asarray(lanes.dot(M[:, :, None], x[None], 1))
    ends = range(1, len(M) + 1) if lower else [len(x)] * len(M)
    return [_dot([M[i, j][None] for j in range(end)], x[:end]) for i, end in enumerate(ends)]


def _dot(a: Vector, b: Vector) -> Array:
    if isinstance(a, list) or isinstance(b, list):
        return functools.reduce(operator.add, (a[j] * b[j] for j in range(len(a))))
    return jnp.asarray(lanes.dot(a, b))


def _less(a: Vector, share: Array | float, b: Vector) -> Vector:
    if isinstance(a, list) or isinstance(b, list):
        return [a[j] - share * b[j] for j in range(len(a))]
    return a - share * b


def _eliminated(
    z: list[Vector], vectors: list[Vector], sign: int = 1
) -> tuple[Array, list[tuple[Array, Vector]]]:
    """For I + ``sign`` z z' = L D L', with a row for each reading: its determinant, and the rows of
    L⁻¹ ``vectors``, each after its entry of 1 / D."""
    gram = [[(a == b) + sign * _dot(z[a], z[b]) for b in range(a + 1)] for a in range(len(z))]
    vectors, pivots = list(vectors), []
    for a, row in enumerate(gram):
        pivots.append(row[a] if sign > 0 else jnp.where(row[a] > 1e-10, row[a], jnp.nan))
        for b in range(a + 1, len(z)):
            share = gram[b][a] / pivots[a]
            for other in range(a + 1, b + 1):
                gram[b][other] -= share * gram[other][a]
            if vectors:
                vectors[b] = _less(vectors[b], share, vectors[a])
    found = [(1 / pivot, each) for pivot, each in zip(pivots, vectors, strict=False)]
    return functools.reduce(operator.mul, pivots), found


def _innovations(lifted: _Lifted, x: list[Vector], links: Array) -> list[Vector]:
    """What the others' readings do not foretell of ``x``, given ``links`` ``(c, n c, W, ...)``."""
    assert lifted.whitener is not None
    assert lifted.white is not None
    shares = [_applied(lifted.whitener, each, lower=True) for each in links]
    foretold = [_applied(lifted.white.swapaxes(0, 1), each) for each in shares]
    _, found = _eliminated(shares, [_less(a, 1.0, b) for a, b in zip(x, foretold, strict=True)], -1)
    return [jax.tree.map(functools.partial(operator.mul, jnp.sqrt(w)), row) for w, row in found]


def _top(bound: Array) -> Array:
    """The largest eigenvalue of ``(k, k, ...)``."""
    if len(bound) <= 3:
        return jnp.asarray(small.rough_top(bound))

    def squared(_: Array, power: Array) -> Array:
        square = lanes.dot(power[:, :, None], power[:, None])
        return square * (1 / lanes.trace(square))[None, None]

    first = bound * (1 / lanes.trace(bound))[None, None]
    return jnp.asarray(lanes.inner(lax.fori_loop(0, SETTINGS.squarings, squared, first), bound))


def _levels(
    shape: Shape, table: Table, lifted: _Lifted, x: list[Vector], stage: Array, top: bool
) -> Array:
    """``(W, lanes)``, with each of the readings ``x`` added. Unless ``top``, E is taken as A."""
    root, k, weights = lifted.root, len(lifted.root), table.weights[None, :, None]
    z = [_applied(lifted.inverse, each, lower=True) for each in x]
    if shape.criterion.logarithmic:
        change = _eliminated(z, [])[0]
        if k < len(lifted.inverse):
            change = change / _eliminated([each[:-k] for each in z], [])[0]
        before = 2 * lanes.total(elementary.log(abs(lanes.diagonal(root))))
        logs = (before[None] - elementary.log(change)) * (1 / k)
        if not shape.worst:
            return jnp.asarray(lanes.dot(logs, weights, 1))
        sizes = elementary.exp(logs)
    else:
        in_interest = lanes.dot(root[:, :, None], lifted.inverse[None, -k:], 1)
        _, found = _eliminated(z, [_applied(in_interest, each) for each in x])
        sizes = lanes.inner(root, root)[None] - sum(w * _dot(u, u) for w, u in found)
        if top:
            bound = lanes.dot(root[:, None], root[None], 2)[:, :, None]
            for w, u in ((w, jnp.asarray(u)) for w, u in found):
                bound -= w[None, None] * u[:, None] * u[None]
            sizes = jnp.where((stage > 0)[None, None], _top(bound), sizes)
        if not shape.worst:
            return elementary.log(jnp.asarray(lanes.dot(sizes, weights, 1)))
    largest = lanes.largest(sizes, 1)
    fourth = (sizes * (1 / largest)[:, None]) ** 4
    total = lanes.total(jnp.where((stage == 0)[None, None], fourth, fourth**8), 1)
    share = jnp.where(stage == 0, 1 / 4, jnp.where(stage == 1, 1 / 32, 0))
    return elementary.log(largest) + share[None] * elementary.log(total)


def _noise(index: Array, run: Run) -> Array:
    """About exponential, from a hash of the candidate, the run and the step."""
    bits = (run.seed + 7919 * run.steps).astype(np.uint32)[None] * np.uint32(0x9E3779B9)
    bits ^= index.astype(np.uint32) * np.uint32(0x85EBCA6B)
    for factor in (0x7FEB352D, 0x846CA68B):
        bits = (bits ^ lax.shift_right_logical(bits, np.uint32(15))) * np.uint32(factor)
    uniform = (lax.shift_right_logical(bits, np.uint32(8)).astype(np.int32) + 1).astype(np.float32)
    # The bits of a float are about its logarithm.
    return (151 - lax.bitcast_convert_type(uniform, np.int32).astype(float) / 2**23) * np.log(2)


def _least(costs: Array, index: Array) -> Array:
    """The first ``index`` at which ``costs`` ``(m, ...)`` are least."""
    least = costs == -lanes.largest(-costs)[None]
    return (-lanes.largest(jnp.where(least, -index.astype(float), -(2.0**30)))).astype(np.int32)


def _step(shape: Shape, table: Table, _: None, run: Run) -> Run:
    (count, width), size, k = run.members.shape, len(table.rows), len(table.scales)
    free, lane = count - table.kept, np.arange(width, dtype=np.int32)
    here = np.arange(count, dtype=np.int32)[:, None] == (table.kept + run.steps % free)[None]
    others = (~here).astype(float)
    member = lanes.total(jnp.where(here, run.members, 0))
    lifted = _lifted(table, run.members, others)
    kinked = not shape.criterion.smooth and k > 1

    def levels_of(offers: Array, rows: Array, top: bool) -> Array:
        """For ``offers`` ``(W, lanes or 1)``, whose ``rows`` have those axes first."""
        x: list[Vector] = list(rows.transpose(3, 4, 0, 2, 1))
        if table.links is not None:
            links = table.links.at[run.members[:, None], offers[None]].get(mode="clip")
            links = (links * others[:, None, :, None, None, None]).transpose(5, 0, 4, 1, 3, 2)
            x = _innovations(lifted, x, links.reshape(len(x), -1, *links.shape[3:]))
        found = _levels(shape, table, lifted, x, run.stage, top)
        return jnp.where(abs(found) < jnp.inf, found, jnp.inf)

    offers = jnp.arange(size, dtype=np.int32)[:, None]
    blocks = [x.reshape(-1, shape.block, 1, *x.shape[1:]) for x in (offers[:, 0], table.rows)]
    levels = lax.map(lambda x: levels_of(x[0], x[1], kinked and k <= 3), blocks).reshape(
        size, width
    )
    taken = jnp.where(here | table.repeats, size, run.members)
    barred = jnp.broadcast_to(table.barred[:, None], levels.shape)
    barred = barred.at[taken, lane[None]].set(jnp.inf, mode="drop")
    hot = run.steps < run.hot_steps
    cooled = 1 + (SETTINGS.cooling - 1) * run.steps / jnp.maximum(run.hot_steps, 1)
    heat = jnp.where(hot, run.heat / cooled, 0)[None]
    place = member
    if kinked and k > 3:
        buckets = next(
            x for x in (SETTINGS.screened, 16, 8) if size % x == 0 and (x * k < 400 or x == 8)
        )
        costs = (levels + barred - heat * _noise(offers, run)).reshape(-1, buckets, width)
        offers = jnp.concatenate([_least(costs, offers.reshape(-1, buckets, 1)), member[None]])
        levels, barred = (
            levels_of(offers, _taken(table.rows, offers), True),
            jnp.take_along_axis(barred, offers, 0, mode="clip"),
        )
        place = jnp.full_like(member, buckets)
    costs = levels + barred - heat * _noise(offers, run)
    chosen = _least(costs, jnp.arange(len(costs), dtype=np.int32)[:, None])
    now, offered = (levels.at[each, lane].get(mode="clip") for each in (place, chosen))
    allowed = costs.at[chosen, lane].get(mode="clip") < jnp.inf
    moves = allowed & (hot | (offered < now - SETTINGS.gain))
    new = jnp.broadcast_to(offers, costs.shape).at[chosen, lane].get(mode="clip")
    members = jnp.where(here & moves[None], new[None], run.members)
    later = _onward(
        shape, run._replace(members=members, level=jnp.where(moves, offered, now)), moves, free
    )
    return lanes.choose(run.done, run, later)


def _onward(shape: Shape, run: Run, moved: Array, free: Array) -> Run:
    hot, steps = run.steps < run.hot_steps, run.steps + 1
    best, lowest = lanes.choose(
        hot & (run.level < run.lowest), (run.members, run.level), (run.best, run.lowest)
    )
    idle = jnp.where(hot, 0, jnp.where(moved, 1, run.idle + 1))
    settled = (idle >= free) | (steps > run.hot_steps + SETTINGS.most_sweeps * free)
    ended = settled & (run.stage == 2)
    following = jnp.minimum(run.stage + 1, 2) if shape.worst else 2
    cools = steps == run.hot_steps
    return run._replace(
        members=lanes.choose(cools, best, run.members),
        level=jnp.where(cools, lowest, run.level),
        stage=jnp.where(settled, following, run.stage),
        steps=steps,
        idle=jnp.where(settled, 0, idle),
        best=best,
        lowest=lowest,
        ended=ended,
        left=run.left - 1,
        done=ended | (run.left <= 1),
    )


def exchange(shape: Shape, table: Table, runs: Run, used: Array) -> Run:
    """The kernel: the first ``used`` rows of ``runs``, each after its steps that are ``left``."""
    found: Run = tiles.queue(
        lambda rows: (None, tiles.gather(runs, rows)),
        functools.partial(_step, shape, table),
        lambda run: run,
        shape.tiling,
        shape.tiling.jobs,
        used,
    )
    return found
