"""What a run minimizes: the logarithm of the criterion over all the points. All in lanes.

The kinks of E and of the worst point are rounded off by a p-norm, with p = 2 ** ``doublings``.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.common.types import Arrays, Tree
from jax_utmost.engine import lanes
from jax_utmost.engine.lanewise import lanewise
from jax_utmost.models.elimination import eliminate
from jax_utmost.search.problem import Problem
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


class _Sums(NamedTuple):
    top: Array  # for the worst point, the largest logarithm so far, to which the rest are relative
    total: Array
    gradient: Array


def level_of(
    problem: Problem, shared: Shared, choice: Coordinates, scenario: Arrays, doublings: Array
) -> tuple[Array, Array]:
    """The level and its gradient. It is not finite at a design that is singular or nearly so."""
    criterion, sharpness = problem.criterion, (1 << doublings).astype(float)

    if lanes.for_fusion.get():  # one point at a time, so that the code does not grow with them
        points, weights = jax.tree.map(
            lambda x: x.reshape(-1, 1, *x.shape[2:]), (shared.points, shared.weights)
        )
        shared = shared._replace(points=points, weights=weights)
    width = shared.weights.shape[1]
    counted = shared.counted if problem.room else int(np.count_nonzero(problem.weights))
    chunks = lax.div(counted - 1, np.int32(width)) + 1 if problem.room else -(-counted // width)

    def forward(given: Tree, choice: Coordinates, scenario: Arrays) -> Tree:
        data, points = given
        return jax.vjp(
            lambda x: problem.linearized(data, points, choice._replace(x=x), scenario)[:2], choice.x
        )

    def add(index: Array | int, sums: _Sums) -> _Sums:
        points, weights = jax.tree.map(lambda x: x[index], (shared.points, shared.weights))
        (A, G), backward = lanewise(forward, (shared.data, points), choice, scenario)
        found, weights = eliminate(A, G), weights[:, None]
        size, slope = criterion.softened(found.root, doublings[None])
        size = jnp.where(found.doubtful | (lanes.largest(found.blind) > 0), jnp.nan, size)
        top, kept = sums.top, jnp.ones_like(sums.top)
        if problem.worst:
            top = jnp.maximum(sums.top, lanes.largest(jnp.log(size)))
            kept = jnp.exp(sharpness * (sums.top - top))
            terms = shares = (weights > 0) * jnp.exp(sharpness[None] * (jnp.log(size) - top[None]))
        elif criterion.logarithmic:
            terms, shares = weights * jnp.log(size), weights
        else:
            terms = shares = weights * size
        pulls = found.pull(slope * shares[None, None])
        (gradient,) = lanewise(lambda _, pull, pulls: pull(pulls), None, backward, pulls)
        return _Sums(
            top, kept * sums.total + lanes.total(terms), kept[None] * sums.gradient + gradient
        )

    zero = jnp.zeros_like(choice.x[0])
    first = _Sums(zero - jnp.inf, zero, jnp.zeros_like(choice.x))
    single = len(shared.weights) == 1
    top, total, gradient = add(0, first) if single else lax.fori_loop(0, chunks, add, first)
    if problem.worst:
        return top + jnp.log(total) / sharpness, gradient / total[None]
    return (total, gradient) if criterion.logarithmic else (jnp.log(total), gradient / total[None])
