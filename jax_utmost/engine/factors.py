"""Cholesky factors, roots and singular values of matrices in lanes.

Small matrices are worked across the lanes, which is several times as fast as a library call for
each. Large ones go to the library.
"""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_utmost.common.types import Array, SameArray
from jax_utmost.engine import lanes

# Jacobi's method ends when what is left off the diagonal raises no eigenvalue by this share.
LEFT_OVER = {"float64": 1e-9, "float32": 1e-5}
# The most sweeps for a bound, and those that follow a small change.
MOST_SWEEPS, SWEEPS = 20, 2
# Of a large matrix, so many leading eigenvectors are followed through small changes.
TRACKED = 6
# If the last one's eigenvalue passes this share of a wanted one, others may overtake them unseen.
CROWDED = 0.9
# A triangle with at least this side is inverted in two halves.
HALVED = 100

# The columns, the lanes that go on, the sweeps so far, and the ceilings.
Sweeping = tuple[jax.Array, jax.Array, jax.Array, jax.Array]


class Roots(NamedTuple, Generic[SameArray]):
    """With NaN in a lane that is not positive definite."""

    upper: SameArray  # U'U = A
    inverse: SameArray  # M'M = A^-1


def cholesky(A: SameArray) -> Roots[SameArray]:
    xp = lanes.namespace(A)
    if len(A) > lanes.SMALL:
        roots = (
            _on_host(np.asarray(A))
            if xp is np
            else lanes.in_turn(_on_device, jnp.moveaxis(A, -1, 0))
        )
        return Roots(*(xp.moveaxis(each, 0, -1) for each in roots))
    index = xp.arange(len(A))[:, None]

    def eliminate(j: Array, carry: Roots) -> Roots:
        rest, inverse = carry
        pivot = (1 / xp.sqrt(rest[j, j]))[None]
        upper, row = xp.where(index >= j, rest[j] * pivot, 0), inverse[j] * pivot
        # What a step leaves alone is selected, so that a fused kernel has no code for it.
        row = xp.where(index <= j, row, 0)
        here, below = (index == j)[:, None], (index > j)[:, None]
        rest = xp.where(below & (index > j)[None], rest - upper[:, None] * upper[None], rest)
        inverse = xp.where(
            below & (index <= j)[None], inverse - upper[:, None] * row[None], inverse
        )
        return Roots(xp.where(here, upper[None], rest), xp.where(here, row[None], inverse))

    return lanes.repeat(len(A), eliminate, Roots(A, lanes.identity(A) + xp.zeros_like(A)))


def _on_device(stack: jax.Array) -> Roots:
    """LAPACK stores by columns, so these transposes save it copies."""
    upper = lax.linalg.cholesky(stack.mT, symmetrize_input=False).mT
    return Roots(upper, _inverse_transpose(upper))


def _inverse_transpose(upper: jax.Array) -> jax.Array:
    """By halves. LAPACK's solve would work through the identity's zeros, at thrice the cost."""
    side, half = upper.shape[-1], upper.shape[-1] // 2
    if side < HALVED or lanes.for_accelerator.get():
        eye = jnp.broadcast_to(jnp.eye(side, dtype=upper.dtype), upper.shape)
        return lax.linalg.triangular_solve(upper.mT, eye.mT, lower=True, transpose_a=True).mT
    first = _inverse_transpose(upper[:, :half, :half])
    last = _inverse_transpose(upper[:, half:, half:])
    corner = -lanes.product(last, lanes.product(upper[:, :half, half:].mT, first))
    return jnp.block([[first, jnp.zeros_like(corner.mT)], [corner, last]])


def _on_host(A: np.ndarray) -> Roots:
    from scipy.linalg import lapack

    roots = Roots(*np.full((2, *A.T.shape), np.nan))
    for lane, matrix in enumerate(A.T):
        lower, failed = lapack.dpotrf(matrix, lower=True)
        if not failed:
            roots.upper[lane], roots.inverse[lane] = lower.T, lapack.dtrtri(lower, lower=True)[0]
    return roots


def is_diagonal(A: SameArray) -> SameArray:
    return ~lanes.anywhere((A != 0) & (lanes.identity(A) == 0))


def square_root_of(root: SameArray) -> SameArray:
    """``(m, m, lanes)`` with the same root' root as ``(k, m, lanes)``, by Gram-Schmidt."""
    xp, (k, m, _) = lanes.namespace(root), root.shape
    if k <= m:
        return xp.pad(root, ((0, m - k), (0, 0), (0, 0))) if k < m else root
    if m > lanes.SMALL:
        return lanes.by_matrix(lambda stack: xp.linalg.qr(stack, mode="r"), root)
    index = xp.arange(m)[:, None]

    def eliminate(j: Array, carry: tuple[SameArray, SameArray]) -> tuple[SameArray, SameArray]:
        rest, upper = carry
        size = lanes.length(rest[:, j])
        unit = rest[:, j] * xp.where(size == 0, 0, 1 / size)[None]
        row = xp.where(index >= j, lanes.dot(unit[:, None], rest), 0)
        return rest - unit[:, None] * row[None], xp.where((index == j)[:, None], row[None], upper)

    return lanes.repeat(m, eliminate, (root, root[:m]))[1]


def _next_round(m: int) -> np.ndarray:
    """A round-robin tournament, as the seat from which each of ``m`` columns moves to its own.

    Seats i and i + m // 2 meet. With an odd ``m`` the last sits out, and else the first stays.
    """
    half = m // 2
    ring = np.r_[1 - m % 2 : half, 2 * half - 1 : half - 1 : -1, 2 * half : m]
    seats = np.arange(m, dtype=np.int32)
    seats[ring] = np.roll(ring, -1)
    return seats


def _jacobi_sweep(Z: jax.Array, live: jax.Array, sweeps: int = 1) -> jax.Array:
    """Turn each pair of columns ``Z[i]`` once to right angles, in the ``live`` lanes."""
    m = len(Z)
    half = m // 2
    if not half:
        return Z

    def tangent_of(Z: jax.Array) -> jax.Array:
        first, second = Z[:half], Z[half : 2 * half]
        across = lanes.dot(first, second, 1)
        excess = (_squares(first) - _squares(second)) / 2
        tangent = across / (jnp.abs(excess) + jnp.sqrt(excess**2 + across**2) + lanes.tiny(Z))
        return jnp.where(live[None], jnp.where(excess < 0, -tangent, tangent), 0)

    def turn(_: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        # A turn is orthogonal only if both columns use the very same tangent, which for equal
        # lengths is all rounding. One that a loop carries cannot be computed twice.
        Z, tangent = carry
        first, second, idle = jnp.split(Z, [half, 2 * half])
        cosine = (1 / jnp.sqrt(1 + tangent**2))[:, None]
        sine = tangent[:, None] * cosine
        Z = jnp.concatenate([cosine * first + sine * second, cosine * second - sine * first, idle])
        Z = Z.at[_next_round(m)].get(mode="promise_in_bounds")
        return Z, tangent_of(Z)

    # After a whole sweep each column is back in its seat. XLA would drop a loop of one pass.
    rounds = max(sweeps * (m - 1 + m % 2), 2)
    return lax.fori_loop(0, rounds, turn, (Z, tangent_of(Z)))[0]


def _squares(Z: jax.Array) -> jax.Array:
    return lanes.dot(Z, Z, 1)


def towards_principal(Z: jax.Array) -> jax.Array:
    """Columns ``Z[i]`` with the same sum of outer products, and nearer to its eigenvectors.

    After a small change to columns that were orthogonal, one call is enough.
    """
    if len(Z) <= lanes.SMALL:
        return _jacobi_sweep(Z, jnp.ones(Z.shape[2:], bool), SWEEPS)
    return lanes.by_matrix(lambda stack: _principal(lanes.product(stack.mT, stack), len(Z)), Z)


def _principal(stack: jax.Array, count: int) -> jax.Array:
    """Eigenvectors as rows, rising to the largest, each times the root of its eigenvalue."""
    values, vectors = jnp.linalg.eigh(stack, symmetrize_input=False)
    return (vectors.mT * jnp.sqrt(jnp.maximum(values, 0))[:, :, None])[:, -count:]


def leading_columns(M: jax.Array) -> jax.Array:
    """The `TRACKED` longest orthogonal columns ``Z[i]`` of those whose outer products sum to M."""
    return lanes.by_matrix(lambda stack: _principal(stack, TRACKED), M)


def towards_leading(M: jax.Array, Z: jax.Array, wanted: int) -> jax.Array:
    """`leading_columns` of one matrix from those of a near one, in a third of the time or less.

    It is the best in the span of the columns, their products with M, and their solutions with M
    shifted to the last ``wanted`` eigenvalue. These tell apart the eigenvalues that meet there.
    """
    squares = _squares(Z)[:, 0]
    crowded = squares[0] > CROWDED * squares[-wanted]
    return lax.cond(crowded, lambda: leading_columns(M), lambda: _tracked(M, Z, wanted))


def _tracked(M: jax.Array, Z: jax.Array, wanted: int) -> jax.Array:
    A, V = M[..., 0], lanes.unit(Z[..., 0].T + lanes.tiny(Z)).T
    pushed = lanes.product(V, A)
    shift = (1 + 1e-4) * lanes.dot(V[-wanted], pushed[-wanted])
    solved = jnp.linalg.solve(A - shift * lanes.identity(A), V.T)
    basis = jnp.linalg.qr(jnp.concatenate([V.T, solved, pushed.T], axis=1))[0]
    within = lanes.product(basis.T, lanes.product(A, basis))
    return lanes.product(_principal(within[None], TRACKED)[0], basis.T)[..., None]


def settling_calls(m: int) -> int:
    """The calls of `towards_principal` that bring any columns close."""
    return 1 if m > lanes.SMALL else 3 if m <= 8 else 4


def singular_ceilings(Z: jax.Array, count: int) -> jax.Array:
    """Upper bounds ``(count, lanes)`` on the largest singular values, rounding included."""
    m, eps = len(Z), lanes.epsilon(Z)
    if m > lanes.SMALL:
        values = lanes.by_matrix(lambda stack: jnp.linalg.svd(stack, compute_uv=False), Z)
        return values[:count] + 2 * m * eps * values[:1]

    def sweep(carry: Sweeping) -> Sweeping:
        Z, live, sweeps, _ = carry
        Z = _jacobi_sweep(Z, live)
        # Gershgorin's discs of the Gram matrix, weighted so that large columns swamp no others.
        squares, gram = _squares(Z), lanes.dot(Z[:, None], Z[None], 2)
        top = lanes.leading(squares, count)
        weights = jnp.sqrt(jnp.maximum(squares, lanes.dot(top[-1], squares)[None])) + lanes.tiny(Z)
        discs = weights * lanes.dot(jnp.abs(gram) * (1 - lanes.identity(Z)), 1 / weights[:, None])
        sweeps = sweeps + live.astype(Z.dtype)
        loose = lanes.anywhere(discs > LEFT_OVER[Z.dtype.name] * weights**2)
        return Z, live & loose & (sweeps < MOST_SWEEPS), sweeps, squares + discs

    first = Z, jnp.ones(Z.shape[2:], bool), jnp.zeros_like(Z[0, 0]), Z[:, 0]
    _, _, sweeps, ceilings = lax.while_loop(lambda carry: carry[1].any(), sweep, first)
    values = jnp.sqrt(lanes.dot(lanes.leading(ceilings, count), ceilings[None], 1))
    return values + (2 * m * eps * sweeps)[None] * values[:1]
