"""Algebra on small matrices, with the batch on the last axis.

An array such as ``(n, m, lanes)`` holds one problem in each lane, so every operation is a
plain vector instruction across problems, and none is a library call. Without the last axis the
same functions work on one problem and compose with ``vmap``.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.fusion import keep

# The most terms that one sum spells out, so that compile time does not grow with the problem.
UNROLLED = 16
# The largest root of x^3 - 3 x = r as a polynomial in r - 1 for r up to 2, highest power
# first. It is good to 1e-9, and so one Newton step from exact.
_NODES = np.cos((np.arange(10) + 0.5) * np.pi / 10)
_ROOT_SERIES = np.linalg.solve(
    np.vander(_NODES), 2 * np.cos(np.arccos((_NODES + 1) / 2) / 3)
).tolist()


def _fold(combine: Callable[[Array, Array], Array], factors: tuple[Array, ...], axis: int) -> Array:
    """Reduce the product of ``factors`` over an axis, by combining slices in turn.

    That is three to ten times as fast as XLA's own reduction. A long axis is first folded in
    `UNROLLED` chunks, which keeps the code short at any length.
    """
    length = factors[0].shape[axis]
    chunk = -(-length // UNROLLED)
    parts = [
        functools.reduce(
            operator.mul,
            (lax.slice_in_dim(x, first, min(first + chunk, length), axis=axis) for x in factors),
        )
        for first in range(0, length, chunk)
    ]
    if length % chunk:
        widths = [(0, -length % chunk if each == axis else 0) for each in range(parts[-1].ndim)]
        parts[-1] = jnp.pad(
            parts[-1], widths, constant_values=0 if combine is operator.add else -np.inf
        )
    folded = functools.reduce(combine, parts)
    return jnp.squeeze(folded, axis) if chunk == 1 else _fold(combine, (keep(folded),), axis)


def total(x: Array, axis: int = 0) -> Array:
    """Sum over a leading axis."""
    return _fold(operator.add, (x,), axis)


def largest(x: Array) -> Array:
    """Maximum over the first axis."""
    return _fold(jnp.maximum, (x,), 0)


def dot(a: Array, b: Array, axis: int = 0) -> Array:
    """Sum of ``a * b`` over an axis; the other axes broadcast. The product is never stored."""
    return _fold(operator.add, (a, b), axis)


def inner(a: Array, b: Array) -> Array:
    """Inner product over the two leading axes."""
    return dot(a.reshape(-1, *a.shape[2:]), b.reshape(-1, *b.shape[2:]))


def matmul(a: Array, b: Array) -> Array:
    """``(i, j, ...) x (j, k, ...) -> (i, k, ...)``."""
    return keep(dot(a[:, :, None], b[None], 1))


def constant(values: np.ndarray, like: Array, axes: int) -> Array:
    """``values`` with a unit axis for each lane axis of ``like``, which has ``axes`` others."""
    return jnp.asarray(values.reshape(values.shape + (1,) * (like.ndim - axes)), like.dtype)


def identity(like: Array) -> Array:
    """The identity that broadcasts against ``like``, ``(n, ..., lanes)`` with two leading axes."""
    return constant(np.eye(len(like)), like, 2)


def trace(a: Array) -> Array:
    return functools.reduce(operator.add, (a[j, j] for j in range(len(a))))


def tiny(x: Array) -> float:
    """A floor for divisors, whose square is still a normal number."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.5


def unit(x: Array) -> Array:
    """Scale ``(n, m, ...)`` to unit length along the first axis."""
    return keep(x * keep(1 / jnp.sqrt(dot(x, x)))[None])


class Operator(NamedTuple):
    """A ``(k, m)`` matrix in each lane: ``(k, m, lanes)``, or ``(k, m)`` for one problem.

    A lone matrix is applied to one vector at a time. XLA emits those products inline, and they
    are five times as fast as its matrix product with three columns.
    """

    entries: Array

    @classmethod
    def of(cls, matrices: Array) -> Operator:
        """From ``(lanes, k, m)``."""
        return cls(matrices[0] if len(matrices) == 1 else keep(jnp.moveaxis(matrices, 0, -1)))

    def times(self, x: Array) -> Array:
        """Apply to each of ``x``'s ``n`` vectors: ``(n, m, ...) -> (n, k, ...)``."""
        if self.entries.ndim == 2:
            return _each(lambda vector: product(self.entries, vector), x)
        return keep(dot(self.entries[None], x[:, None], 2))

    def transposed_times(self, x: Array) -> Array:
        """Apply the transpose: ``(n, k, ...) -> (n, m, ...)``."""
        if self.entries.ndim == 2:
            return _each(lambda vector: product(vector, self.entries), x)
        return matmul(x, self.entries)

    def gram(self) -> Operator:
        """The transpose times the matrix."""
        A = self.entries
        return Operator(product(A.T, A) if A.ndim == 2 else keep(dot(A[:, :, None], A[:, None])))

    def column_squares(self, like: Array) -> Array:
        """The diagonal of `gram`, shaped as one vector of ``like``."""
        return dot(self.entries, self.entries).reshape(like.shape[1:])


def product(a: Array, b: Array) -> Array:
    """``a @ b`` in full precision, where a GPU would otherwise round to TF32."""
    return jnp.matmul(a, b, precision="highest")


def _each(apply: Callable[[Array], Array], x: Array) -> Array:
    return keep(
        jnp.stack([apply(vector.ravel()) for vector in x]).reshape(len(x), -1, *x.shape[2:])
    )


class Orthogonal(NamedTuple):
    """``Y T' = Q`` with orthogonal columns of squared length ``1 / inverse``."""

    Q: Array  # (n, k, ...)
    T: Array  # (n, n, ...)
    inverse: Array  # (n, ...)

    def inverse_gram(self) -> Array:
        """C = (Y'Y)^-1."""
        return keep(dot(self.T[:, :, None], keep(self.T * self.inverse[:, None])[:, None]))

    def pull(self, slope: Array) -> tuple[Array, Array]:
        """2 Y C ``slope``, laid out as Y, and the trace of C ``slope``.

        For ``slope`` = (df / dC) C, the first is minus the gradient of f in Y.
        """
        K = keep(2 * dot(keep(self.T * self.inverse[:, None])[:, :, None], slope[None], 1))
        return keep(dot(K[:, :, None], self.Q[:, None])), keep(inner(self.T, K) / 2)


def orthogonalize(Y: Array) -> Orthogonal:
    """Modified Gram-Schmidt on the ``n`` columns of ``Y``, stored as ``(n, k, ...)``.

    Forming Y'Y instead would square the condition number, and one dominant sensor would then
    cost all the digits that the line search needs.
    """
    n = len(Y)
    T = identity(Y)
    for j in range(n - 1):
        products = keep(dot(Y[j : j + 1], Y, 1))
        later = constant(np.arange(n) > j, Y, 2)
        share = keep(later * products / products[j : j + 1])[:, None]
        Y = keep(Y - share * Y[j : j + 1])
        T = T - share * T[j : j + 1]
    return Orthogonal(Y, keep(T), keep(1 / dot(Y, Y, 1)))


class Spectrum(NamedTuple):
    """Eigenvalues ``(n, ...)`` in no order, and the matrix with others in their place."""

    values: Array
    rebuild: Callable[[Array], Array]


def spectrum(M: Array) -> Spectrum:
    """Eigenvalues of a symmetric matrix of up to 3 x 3, to rounding of its norm.

    No eigenvector is formed, so repeated eigenvalues need no care. In 3-D the eigenvalue
    furthest from the other two is a well-conditioned root of the characteristic cubic. Taking
    its projector out leaves a 2 x 2 problem, mean plus or minus spread.
    """
    n, eye = len(M), identity(M)
    if n == 1:
        return Spectrum(M[0], lambda new: new[None])
    mean = trace(M) / n
    B = keep(M - mean[None, None] * eye)
    if n == 2:
        lone, projector = jnp.zeros_like(mean), jnp.zeros_like(eye)
        D = B
    else:
        lone, projector = _furthest_eigenvalue(B)
        D = keep(B + lone[None, None] * (0.5 * eye - 1.5 * projector))
    spread = keep(jnp.sqrt(_square_norm(D) / 2) + tiny(M))
    signs = constant(np.array([1.0, -1.0, 0.0][:n]), M, 2)
    shares = constant(np.array([-0.5, -0.5, 1.0][:n]), M, 2)

    def rebuild(new: Array) -> Array:
        middle = ((new[0] + new[1]) / 2)[None, None]
        slope = keep((new[0] - new[1]) / (2 * spread))[None, None]
        return keep(middle * eye + (new[-1][None, None] - middle) * projector + slope * D)

    return Spectrum(keep(mean[None] + shares * lone[None] + signs * spread[None]), rebuild)


def rough_top(M: Array) -> Array:
    """The largest eigenvalue, for less than `spectrum` costs. A double one has half the digits."""
    mean = trace(M) / len(M)
    B = keep(M - mean[None, None] * identity(M))
    if len(M) == 2:
        return keep(mean + jnp.sqrt(_square_norm(B) / 2))
    size, _, x = _furthest_root(B)
    return keep(mean + size * jnp.maximum(x, jnp.sqrt(jnp.maximum(3 - 0.75 * x**2, 0)) - x / 2))


def _square_norm(M: Array) -> Array:
    n = len(M)
    terms = (M[i, j] ** 2 * (1 if i == j else 2) for i in range(n) for j in range(i, n))
    return functools.reduce(operator.add, terms)


def _furthest_root(B: Array) -> tuple[Array, Array, Array]:
    """For a traceless ``B``: its size, B over that, and the latter's eigenvalue of largest size."""
    size = keep(jnp.sqrt(_square_norm(B) / 6) + tiny(B))
    A = keep(B * keep(1 / size)[None, None])
    determinant = keep(
        A[0, 0] * (A[1, 1] * A[2, 2] - A[1, 2] ** 2)
        - A[0, 1] * (A[0, 1] * A[2, 2] - 2 * A[1, 2] * A[0, 2])
        - A[0, 2] ** 2 * A[1, 1]
    )
    # The root of x^3 - 3 x = r in [sqrt 3, 2]. XLA's arccos and cosine are scalar calls.
    r = jnp.abs(determinant)
    x = functools.reduce(lambda x, term: x * (r - 1) + term, _ROOT_SERIES)
    x = (2 * x**3 + r) / (3 * x**2 - 3)
    return size, A, keep(jnp.where(determinant < 0, -x, x))


def _furthest_eigenvalue(B: Array) -> tuple[Array, Array]:
    """For a traceless ``B``, the eigenvalue of largest size and its projector."""
    size, A, x = _furthest_root(B)
    root, scale = x[None, None], keep(1 / (3 * x**2 - 3))[None, None]
    square = dot(A[:, :, None], A[None], 1)
    return x * size, keep((square + root * A + (root**2 - 3) * identity(B)) * scale)
