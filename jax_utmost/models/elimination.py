"""The bound G F⁻¹ G' from a whitened Jacobian A, where F = A'A may be singular. All in lanes.

Gram-Schmidt works on the columns of A, each scaled to unit length, so the units of the unknowns do
not matter, and F's condition number is never squared. A column that depends on the earlier ones
is a combination of unknowns that no reading sees. It does no harm unless the interest needs it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.engine import lanes

# A column depends on the others if less than so many roundings of it are left,
DEPENDENT = 256
# and below this power of one rounding, what is left has too few digits to search by.
DOUBTFUL = 2 / 3
# A dependent column may be only nearly so if more than so many roundings of it are left.
SURELY_DEPENDENT = 16
# Up to so many unknowns the steps are spelt out, which halves their work but compiles for longer.
SPELT_OUT = 8
# More columns than this are split in halves.
BLOCK = 64


class Elimination(NamedTuple):
    """For p unknowns, r readings and k numbers of interest. A T' = Q is orthonormal."""

    Q: Array  # (p, r, ...), with zeros for the columns that are dependent
    T: Array  # (p, p, ...), likewise
    root: Array  # (k, p, ...); the bound is root root'
    blind: Array  # (k, ...), one for each number of interest that cannot be estimated
    unseen: Array  # (p, ...), a change of the unknowns that shows this, or zeros
    doubtful: Array  # whether rounding leaves the bound few digits
    guessed: Array  # whether a column was dropped that may not be dependent

    @property
    def bound(self) -> Array:
        """``(k, k, ...)``, and infinite between two numbers that cannot be estimated."""
        finite = lanes.matmul(self.root, self.root.swapaxes(0, 1))
        return jnp.where(self.blind[:, None] * self.blind[None] > 0, jnp.inf, finite)

    @property
    def root_or_infinity(self) -> Array:
        return jnp.where(self.blind[:, None] > 0, jnp.inf, self.root)

    def pull(self, slope: Array) -> tuple[Array, Array]:
        """The gradients in A and G of a function of the bound, from its ``slope`` in the root."""
        solved, spread = lanes.matmul(self.root, self.T), lanes.matmul(slope, self.Q)
        in_interest = lanes.matmul(slope, self.T)
        return -lanes.matmul(solved.swapaxes(0, 1), spread), in_interest.swapaxes(0, 1)


def _inverse_length(column: Array, mix: Array, axis: int) -> tuple[Array, Array]:
    """Zero for a column that is dependent. Also the square of ``mix``, which scales rounding."""
    square, weight = lanes.dot(column, column, axis), lanes.dot(mix, mix, axis)
    seen = square > (DEPENDENT * lanes.epsilon(column)) ** 2 * weight
    return jnp.where(seen, 1 / jnp.sqrt(jnp.where(seen, square, 1)), 0), weight


def _project_out(j: Array | int, both: tuple[Array, Array]) -> tuple[Array, Array]:
    """Take column j out of the later ones, and do the same to their mixes of the first columns."""
    columns, mixes = both
    shares = lanes.dot(columns, columns[j][None], 1)
    shares = shares * (_inverse_length(columns[j], mixes[j], 0)[0] ** 2)[None]
    shares = jnp.where(lanes.constant(np.arange(len(shares)), shares, 1) > j, shares, 0)[:, None]
    return columns - shares * columns[j][None], mixes - shares * mixes[j][None]


def _in_blocks(columns: Array, mixes: Array) -> tuple[Array, Array]:
    """`_project_out` for every column. A block of them is taken out of the later ones by matrix
    products, and twice, as rounding leaves its own columns not quite orthogonal."""
    if len(columns) <= BLOCK:
        return lax.fori_loop(0, len(columns) - 1, _project_out, (columns, mixes))
    half = len(columns) // 2
    Q, T = _in_blocks(columns[:half], mixes[:half])
    dual = (Q * (_inverse_length(Q, T, 1)[0] ** 2)[:, None]).swapaxes(0, 1)
    columns, mixes = columns[half:], mixes[half:]
    for _ in range(2):
        shares = lanes.matmul(columns, dual)
        columns, mixes = columns - lanes.matmul(shares, Q), mixes - lanes.matmul(shares, T)
    later = _in_blocks(columns, mixes)
    return jnp.concatenate([Q, later[0]]), jnp.concatenate([T, later[1]])


def eliminate(A: Array, G: Array, squared: bool = False) -> Elimination:
    """For the derivatives in each unknown: ``A`` ``(p, r, ...)`` and ``G`` ``(p, k, ...)``.

    If A is the root of a ``squared`` matrix, rounding has cost it twice as many digits.
    """
    eps, held = lanes.epsilon(A), lax.stop_gradient(A)
    scale = 1 / (jnp.sqrt(lanes.dot(held, held, 1)) + lanes.tiny(A))
    G, eye = G * scale[:, None], jnp.broadcast_to(lanes.identity(A), (len(A), len(A), *A.shape[2:]))
    rest = A * scale[:, None], eye
    if len(A) > SPELT_OUT:
        Q, T = _in_blocks(*rest)
    else:
        found = []
        for _ in range(len(A)):
            found.append((rest[0][0], rest[1][0]))
            rest = jax.tree.map(lambda x: x[1:], _project_out(0, rest))
        Q, T = map(jnp.stack, zip(*found, strict=True))
    inverse, weight = _inverse_length(Q, T, 1)
    needs = lanes.matmul(G.swapaxes(0, 1), T.swapaxes(0, 1))
    slight = jnp.sqrt(eps * weight)[None] * lanes.largest(abs(G))[:, None]
    missed = ((inverse == 0)[None] & (abs(needs) > slight)).astype(A.dtype)
    first = lanes.first_of(lanes.largest(missed) > 0) & (lanes.largest(missed) > 0)
    unseen = lanes.total(jnp.where(first[:, None], T, 0))
    loss = lanes.largest(inverse**2 * weight)
    # Of the powers of a late time, each has less left than the one before, by one factor. So what
    # follows a column with little left can fall below rounding, and yet not be dependent.
    unsure = lanes.dot(Q, Q, 1) > (SURELY_DEPENDENT * eps) ** 2 * weight
    unsure |= (weight > 1) & (16 * DEPENDENT * eps * loss > 1)[None]
    return Elimination(
        Q * inverse[:, None],
        T * inverse[:, None] * scale[None],
        needs * inverse[None],
        lanes.largest(missed, 1),
        jnp.where(abs(unseen) > eps**0.5 * lanes.largest(abs(unseen))[None], unseen, 0) * scale,
        loss > eps ** (-DOUBTFUL * (1 if squared else 2)),
        lanes.largest(((inverse == 0) & unsure).astype(A.dtype)) > 0,
    )
