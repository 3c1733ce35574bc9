"""Whitened readings that have a given information matrix, which may be singular."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_utmost.engine import lanes
from jax_utmost.models.elimination import DEPENDENT, SPELT_OUT


def _step(j: Array | int, rest: Array, mixes: Array) -> tuple[Array, Array, Array]:
    """Cholesky's column j, which is zero if only rounding is left of it, and what then remains."""
    seen = rest[j, j] > DEPENDENT * lanes.epsilon(rest) * (mixes[j] ** 2).sum()
    pivot = jnp.where(seen, 1 / jnp.sqrt(jnp.where(seen, rest[j, j], 1)), 0)
    column = jnp.where(jnp.arange(len(rest)) >= j, rest[j] * pivot, 0)
    taken = column[:, None] * (pivot * mixes[j])[None]
    return column, rest - column[:, None] * column[None], mixes - taken


def _by_lapack(F: Array) -> Array:
    """LAPACK factors the part that is not singular. Only if some is does a loop have to find it."""
    held, eye = lax.stop_gradient(F), jnp.eye(len(F), dtype=F.dtype)

    def look(now: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        j, seen, rest, mixes = now
        column, rest, mixes = _step(j, rest, mixes)
        return j + 1, seen.at[j].set(column[j] > 0), rest, mixes

    regular = jnp.linalg.cholesky(held).diagonal().min() > lanes.epsilon(F) ** 0.25
    first = jnp.where(regular, len(F), 0), jnp.ones(len(F), bool), held, eye
    seen = lax.while_loop(lambda now: now[0] < len(F), look, first)[1]
    lower = jnp.linalg.cholesky(jnp.where(seen[:, None] & seen[None], F, eye))
    return jax.scipy.linalg.solve_triangular(lower, jnp.where(seen[:, None], F, 0), lower=True).T


def root_of(information: Array) -> Array:
    """A ``(p, p)`` with A A' = F. It is NaN unless F is symmetric and positive semidefinite."""
    diagonal = abs(lax.stop_gradient(information).diagonal())
    scale = jnp.sqrt(jnp.maximum(diagonal, 1e-60 * diagonal.max()) + lanes.tiny(diagonal))
    F = information * (1 / scale)[:, None] * (1 / scale)[None]
    rest, mixes, columns = (F + F.T) / 2, jnp.eye(len(F), dtype=F.dtype), []
    if len(F) > SPELT_OUT:
        root = _by_lapack(rest)
    else:
        for j in range(len(F)):
            column, rest, mixes = _step(j, rest, mixes)
            columns.append(column)
        root = jnp.stack(columns, axis=1)
    missed = abs(lax.stop_gradient(F - lanes.product(root, root.T))).max()
    return root * jnp.where(missed < lanes.epsilon(F) ** 0.375, scale, jnp.nan)[:, None]
