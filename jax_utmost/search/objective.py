"""What a run minimizes: the logarithm of the criterion over all the points. All in lanes.

The kinks of E, G and the worst point are rounded off by a p-norm, with p = 2 ** ``doublings``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.common.types import Arrays, Tree
from jax_utmost.engine import lanes
from jax_utmost.engine.lanewise import lanewise
from jax_utmost.models.elimination import eliminate
from jax_utmost.search.problem import Points, Problem
from jax_utmost.search.tail import softened_tail_mean
from jax_utmost.search.variables import Coordinates


class Shared(NamedTuple):
    """What all runs share. The points that count come in chunks ``(chunks, points, ...)``."""

    data: Tree  # of the `Space`
    points: Arrays
    weights: Array  # zero for the repeats that fill the last chunks
    counted: Array  # the number of points

    @classmethod
    def of(cls, problem: Problem, most: int) -> Shared:
        """With at most so many points in a chunk."""
        counted = np.flatnonzero(problem.weights)
        room = problem.room or len(counted)
        chunks = -(-room // most)
        rows = np.resize(counted, (chunks, -(-room // chunks)))
        weights = problem.weights[rows] * (np.arange(rows.size) < len(counted)).reshape(rows.shape)
        points = jax.tree.map(lambda x: x[rows], problem.points)
        return cls(problem.space.data, points, weights, np.int32(len(counted)))  # type: ignore[arg-type]

    def chunks_of(self, own: Points) -> Points:
        """Of points that have an axis of jobs first. The heaviest stands in for any that does not
        count, as the functions need not be valid there."""
        spare = self.weights.size - own.weights.shape[1]
        weights = np.pad(own.weights, ((0, 0), (0, spare)))
        rows = np.where(weights > 0, np.arange(weights.shape[1]), weights.argmax(1)[:, None])
        jobs, shape = np.arange(len(rows))[:, None, None], (len(rows), *self.weights.shape)
        points = jax.tree.map(lambda x: x[jobs, rows.reshape(shape)], own.values)
        return Points(points, weights.reshape(shape))


class _Sums(NamedTuple):
    top: Array  # for the worst point, the largest logarithm so far, to which the rest are relative
    total: Array
    gradient: Array


class _Chunk(NamedTuple):
    """Each array is ``(points, lanes)``."""

    sizes: Array
    weights: Array
    pull: Callable[[Array], Array]  # the gradient of the points' levels, summed with these shares


def _chunk(
    problem: Problem,
    data: Tree,
    at: Points,
    choice: Coordinates,
    scenario: Arrays,
    doublings: Array,
) -> _Chunk:
    """``at`` has lanes if the problem's scenarios have their own points."""
    own = problem.own_points is not None

    def forward(given: Tree, choice: Coordinates, scenario: Arrays, own_points: Arrays) -> Tree:
        data, points = given[0], own_points if own else given[1]

        def at(x: Array) -> Tree:
            return problem.linearized(data, points, choice._replace(x=x), scenario)[:2]

        return jax.vjp(problem.reversible(at), choice.x)

    shared, laned = (None, at.values) if own else (at.values, None)
    (A, G), backward = lanewise(forward, (data, shared), choice, scenario, laned)
    found = eliminate(A, G, problem.readings.squared)
    size, slope = problem.criterion.softened(found.root, doublings[None])

    def pull(shares: Array) -> Array:
        pulls = found.pull(slope * shares[None, None])
        return lanewise(lambda _, pull, pulls: pull(pulls)[0], None, backward, pulls)

    size = jnp.where(found.doubtful | (lanes.largest(found.blind) > 0), jnp.nan, size)
    return _Chunk(size, at.weights if own else at.weights[:, None], pull)


def level_of(
    problem: Problem,
    shared: Shared,
    own: Points | None,
    choice: Coordinates,
    scenario: Arrays,
    doublings: Array,
) -> tuple[Array, Array]:
    """The level and its gradient. It is not finite at a design that is singular or nearly so."""
    criterion, sharpness = problem.criterion, (1 << doublings).astype(float)
    points = own or Points(shared.points, shared.weights)
    if lanes.for_fusion.get() and not (own or problem.tail):
        # One point at a time, so that the code does not grow with them.
        points = jax.tree.map(lambda x: x.reshape(-1, 1, *x.shape[2:]), points)
    width = points.weights.shape[1]
    counted = shared.counted if problem.room else int(np.count_nonzero(problem.weights))
    chunks = lax.div(counted - 1, np.int32(width)) + 1 if problem.room else -(-counted // width)

    def chunk(index: Array | int) -> _Chunk:
        at = jax.tree.map(lambda x: x[index], points)
        return _chunk(problem, shared.data, at, choice, scenario, doublings)

    if problem.tail:
        return _of_tail(problem, chunk, len(points.weights), sharpness)

    def add(index: Array | int, sums: _Sums) -> _Sums:
        sizes, weights, pull = chunk(index)
        top, kept = sums.top, jnp.ones_like(sums.top)
        if problem.worst:
            top = jnp.maximum(sums.top, lanes.largest(jnp.log(sizes)))
            kept = jnp.exp(sharpness * (sums.top - top))
            terms = shares = (weights > 0) * jnp.exp(sharpness[None] * (jnp.log(sizes) - top[None]))
        else:
            terms, shares = (weights * each for each in criterion.term(sizes))
        return _Sums(
            top, kept * sums.total + lanes.total(terms), kept[None] * sums.gradient + pull(shares)
        )

    zero = jnp.zeros_like(choice.x[0])
    first = _Sums(zero - jnp.inf, zero, jnp.zeros_like(choice.x))
    single = len(points.weights) == 1
    top, total, gradient = add(0, first) if single else lax.fori_loop(0, chunks, add, first)
    if problem.worst:
        return top + jnp.log(total) / sharpness, gradient / total[None]
    level, rate = criterion.level(total)
    return level, gradient / rate[None]


def _of_tail(
    problem: Problem, chunk: Callable[[Array | int], _Chunk], chunks: int, sharpness: Array
) -> tuple[Array, Array]:
    """Two passes over the points, as each one's share follows from the sizes at all."""
    criterion, share, lone = (
        problem.criterion,
        problem.tail or 1.0,
        chunk(0) if chunks == 1 else None,
    )
    sizes, weights = lone[:2] if lone else lax.map(lambda k: chunk(k)[:2], jnp.arange(chunks))

    def pooled(sizes: Array) -> Array:
        terms, rates = criterion.term(sizes.reshape(-1, sizes.shape[-1]))
        each = weights.reshape(len(terms), -1)
        width = lanes.dot(each, rates) / sharpness
        return criterion.level(softened_tail_mean(terms, each, share, width))[0]

    level, slopes = jax.vjp(pooled, sizes)
    shares = slopes(jnp.ones_like(level))[0] * sizes
    if lone:
        return level, lone.pull(shares)
    first = jnp.zeros((problem.space.size, *level.shape))
    return level, lax.fori_loop(0, chunks, lambda k, sum_: sum_ + chunk(k).pull(shares[k]), first)
