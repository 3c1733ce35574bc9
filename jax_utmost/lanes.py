"""Algebra on small matrices, with the batch on the last axis.

An array such as ``(n, m, lanes)`` holds one problem in each lane, so every operation is a
plain vector instruction across problems, and none is a library call. Without the last axis the
same functions work on one problem and compose with ``vmap``.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Longer sums are reductions, so that compile time does not grow with the number of sensors.
UNROLLED = 16

# XLA's CPU fusion recomputes a cheap intermediate in each of its readers, which compounds along a
# chain to ten times the work. `keep` stops that, but only while the pass that drops barriers is
# off, so kernels compiled for a CPU pass these options.
CPU_OPTIONS: dict[str, str | int | bool] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "cse_barrier_expander",
}


def keep(x: Array) -> Array:
    """Compute ``x`` once and store it."""
    return lax.optimization_barrier(x)


def _entry(x: Array, index: int, axis: int) -> Array:
    return lax.index_in_dim(x, index, axis, keepdims=False)


def total(x: Array, axis: int = 0) -> Array:
    """Sum over a leading axis. Slices added in turn are thrice as fast as XLA's reduction."""
    if x.shape[axis] > UNROLLED:
        return jnp.sum(x, axis)
    return functools.reduce(operator.add, (_entry(x, j, axis) for j in range(x.shape[axis])))


def largest(x: Array) -> Array:
    """Maximum over the first axis."""
    return jnp.max(x, 0) if len(x) > UNROLLED else functools.reduce(jnp.maximum, list(x))


def dot(a: Array, b: Array, axis: int = 0) -> Array:
    """Sum of ``a * b`` over an axis; the other axes broadcast. The product is never stored."""
    if a.shape[axis] > UNROLLED:
        return jnp.sum(a * b, axis)
    terms = (_entry(a, j, axis) * _entry(b, j, axis) for j in range(a.shape[axis]))
    return functools.reduce(operator.add, terms)


def inner(a: Array, b: Array) -> Array:
    """Inner product over the two leading axes."""
    return total(keep(dot(a, b))) if a.shape[1] <= UNROLLED else keep(total(dot(a, b)))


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


@functools.partial(jax.tree_util.register_dataclass, data_fields=["entries"], meta_fields=["dense"])
@dataclass(frozen=True)
class Operator:
    """A ``(k, m)`` matrix in each lane, laid out for the fastest product at its size.

    ``entries`` is ``(k, m, lanes)``, or if ``dense`` it is ``(lanes, k, m)``.
    """

    entries: Array
    dense: bool

    @classmethod
    def of(cls, matrices: Array) -> Operator:
        """From one matrix, or from ``(lanes, k, m)``."""
        if matrices.ndim == 2 or matrices.shape[-1] > UNROLLED:
            return cls(matrices, True)
        return cls(keep(jnp.moveaxis(matrices, 0, -1)), False)

    def times(self, x: Array) -> Array:
        """Apply to each of ``x``'s ``n`` vectors: ``(n, m, ...) -> (n, k, ...)``."""
        if self.dense:
            return jnp.einsum("...km,nm...->nk...", self.entries, x, precision="highest")
        return keep(dot(self.entries[None], x[:, None], 2))

    def transposed_times(self, x: Array) -> Array:
        """Apply the transpose: ``(n, k, ...) -> (n, m, ...)``."""
        if self.dense:
            return jnp.einsum("...km,nk...->nm...", self.entries, x, precision="highest")
        return matmul(x, self.entries)

    def gram(self) -> Operator:
        """The transpose times the matrix."""
        A = self.entries
        if self.dense:
            return Operator(jnp.einsum("...ki,...kj->...ij", A, A, precision="highest"), True)
        return Operator(keep(dot(A[:, :, None], A[:, None])), False)

    def column_squares(self) -> Array:
        """The diagonal of `gram`, ``(m, ...)``."""
        A = self.entries
        return jnp.sum(A * A, -2).T if self.dense else dot(A, A)

    def diagonal(self) -> Array:
        A = self.entries
        return (jnp.diagonal(A, 0, -2, -1) if self.dense else jnp.diagonal(A)).T


class Orthogonal(NamedTuple):
    """``Y T' = Q`` with orthogonal columns of squared length ``1 / inverse``."""

    Q: Array  # (n, k, ...)
    T: Array  # (n, n, ...)
    inverse: Array  # (n, ...)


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
    """Eigenvalues of a symmetric 2 x 2 or 3 x 3 matrix, to rounding of its norm.

    No eigenvector is formed, so repeated eigenvalues need no care. In 3-D the eigenvalue
    furthest from the other two is a well-conditioned root of the characteristic cubic. Taking
    its projector out leaves a 2 x 2 problem, mean plus or minus spread.
    """
    n, eye = len(M), identity(M)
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


def _square_norm(M: Array) -> Array:
    n = len(M)
    terms = (M[i, j] ** 2 * (1 if i == j else 2) for i in range(n) for j in range(i, n))
    return functools.reduce(operator.add, terms)


def _furthest_eigenvalue(B: Array) -> tuple[Array, Array]:
    """For a traceless ``B``, the eigenvalue of largest size and its projector."""
    size = keep(jnp.sqrt(_square_norm(B) / 6) + tiny(B))
    A = keep(B * keep(1 / size)[None, None])
    determinant = keep(
        A[0, 0] * (A[1, 1] * A[2, 2] - A[1, 2] ** 2)
        - A[0, 1] * (A[0, 1] * A[2, 2] - 2 * A[1, 2] * A[0, 2])
        - A[0, 2] ** 2 * A[1, 1]
    )
    # The root of x^3 - 3 x = r in [sqrt 3, 2]: a fit good to 1e-3, then Newton. XLA's arccos
    # and cosine are scalar calls.
    r = jnp.abs(determinant)
    x = 1.7320508 + r * (0.1606944 - 0.0133599 * r)
    for _ in range(3):
        x = (2 * x**3 + r) / (3 * x**2 - 3)
    x = keep(jnp.where(determinant < 0, -x, x))
    root, scale = x[None, None], keep(1 / (3 * x**2 - 3))[None, None]
    square = dot(A[:, :, None], A[None], 1)
    return x * size, keep((square + root * A + (root**2 - 3) * identity(B)) * scale)
