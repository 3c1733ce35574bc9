"""Orthogonal columns and eigenvalues in up to three dimensions, in lanes and in closed form."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple

import numpy as np

from jax_utmost.common.types import SameArray
from jax_utmost.engine.lanes import constant, dot, identity, inner, namespace, tiny, trace

# The largest root of x^3 - 3 x = r as a polynomial in r - 1 for r up to 2, highest power
# first. It is good to 1e-9, and so one Newton step from exact.
_NODES = np.cos((np.arange(10) + 0.5) * np.pi / 10)
_ROOT_SERIES = np.linalg.solve(
    np.vander(_NODES), 2 * np.cos(np.arccos((_NODES + 1) / 2) / 3)
).tolist()


@dataclass(frozen=True)
class Orthogonal(Generic[SameArray]):
    """``Y T' = Q`` with orthogonal columns of squared length ``1 / inverse``."""

    Q: SameArray  # (n, k, ...)
    T: SameArray  # (n, n, ...)
    inverse: SameArray  # (n, ...)

    def inverse_gram(self) -> SameArray:
        """C = (Y'Y)^-1. Its determinant is the product of ``inverse``."""
        return dot(self.T[:, :, None], (self.T * self.inverse[:, None])[:, None])

    def pull(self, slope: SameArray) -> tuple[SameArray, SameArray]:
        """2 Y C ``slope``, laid out as Y, and the trace of C ``slope``.

        For ``slope`` = (df / dC) C, the first is minus the gradient of f in Y.
        """
        K = 2 * self.inverse[:, None] * dot(self.T[:, :, None], slope[None], 1)
        return dot(K[:, :, None], self.Q[:, None]), inner(self.T, K) / 2


def orthogonalize(Y: SameArray) -> Orthogonal[SameArray]:
    """Modified Gram-Schmidt on the ``n`` columns of ``Y``, stored as ``(n, k, ...)``.

    Forming Y'Y instead would square the condition number, and one dominant sensor would then
    cost all the digits that the line search needs.
    """
    n, T = len(Y), identity(Y)
    for j in range(n - 1):
        products = dot(Y[j : j + 1], Y, 1)
        share = (constant(np.arange(n) > j, Y, 2) * products / products[j : j + 1])[:, None]
        Y = Y - share * Y[j : j + 1]
        T = T - share * T[j : j + 1]
    return Orthogonal(Y, T, 1 / dot(Y, Y, 1))


def inverse_gram(stack: np.ndarray) -> np.ndarray:
    """(J'J)^-1 for NumPy ``(..., k, n)``. A singular one gives huge or non-finite entries."""
    with np.errstate(all="ignore"):
        return np.asarray(orthogonalize(stack.T).inverse_gram().T)


class Spectrum(NamedTuple, Generic[SameArray]):
    """Eigenvalues ``(n, ...)`` in no order, and the matrix with others in their place."""

    values: SameArray
    rebuild: Callable[[SameArray], SameArray]


def spectrum(M: SameArray) -> Spectrum[SameArray]:
    """Eigenvalues of a symmetric matrix of up to 3 x 3, to rounding of its norm.

    No eigenvector is formed, so repeated eigenvalues need no care. In 3-D the eigenvalue
    furthest from the other two is a well-conditioned root of the characteristic cubic. Taking
    its projector out leaves a 2 x 2 problem, mean plus or minus spread.
    """
    n, eye, xp = len(M), identity(M), namespace(M)
    if n == 1:
        return Spectrum(M[0], lambda new: new[None])
    mean = trace(M) / n
    B = M - mean[None, None] * eye
    if n == 2:
        lone, projector, D = xp.zeros_like(mean), xp.zeros_like(eye), B
    else:
        size, A, x = _furthest_root(B)
        root, square = x[None, None], dot(A[:, :, None], A[None], 1)
        projector = (square + root * A + (root**2 - 3) * eye) * (1 / (3 * root**2 - 3))
        lone = x * size
        D = B + lone[None, None] * (0.5 * eye - 1.5 * projector)
    spread = xp.sqrt(_square_norm(D) / 2) + tiny(M)
    signs = constant(np.array([1.0, -1.0, 0.0][:n]), M, 2)
    shares = constant(np.array([-0.5, -0.5, 1.0][:n]), M, 2)

    def rebuild(new: SameArray) -> SameArray:
        middle = ((new[0] + new[1]) / 2)[None, None]
        slope = ((new[0] - new[1]) / (2 * spread))[None, None]
        return middle * eye + (new[-1][None, None] - middle) * projector + slope * D

    return Spectrum(mean[None] + shares * lone[None] + signs * spread[None], rebuild)


def rough_top(M: SameArray) -> SameArray:
    """The largest eigenvalue, for less than `spectrum` costs. A double one has half the digits."""
    xp, mean = namespace(M), trace(M) / len(M)
    B = M - mean[None, None] * identity(M)
    if len(M) == 2:
        return mean + xp.sqrt(_square_norm(B) / 2)
    size, _, x = _furthest_root(B)
    return mean + size * xp.maximum(x, xp.sqrt(xp.maximum(3 - 0.75 * x**2, 0)) - x / 2)


def _square_norm(M: SameArray) -> SameArray:
    n = len(M)
    terms = (M[i, j] ** 2 * (1 if i == j else 2) for i in range(n) for j in range(i, n))
    return functools.reduce(operator.add, terms)


def _furthest_root(B: SameArray) -> tuple[SameArray, SameArray, SameArray]:
    """For a traceless ``B``: its size, B over that, and the latter's eigenvalue of largest size."""
    xp = namespace(B)
    size = xp.sqrt(_square_norm(B) / 6) + tiny(B)
    A = B * (1 / size)[None, None]
    signed = determinant(A)
    # The root of x^3 - 3 x = r in [sqrt 3, 2]. XLA's arccos and cosine are scalar calls.
    r = xp.abs(signed)
    x = functools.reduce(lambda x, term: x * (r - 1) + term, _ROOT_SERIES)
    x = (2 * x**3 + r) / (3 * x**2 - 3)
    return size, A, xp.where(signed < 0, -x, x)


def determinant(A: SameArray) -> SameArray:
    """Of a symmetric 3 x 3 matrix."""
    return (
        A[0, 0] * (A[1, 1] * A[2, 2] - A[1, 2] ** 2)
        - A[0, 1] * (A[0, 1] * A[2, 2] - 2 * A[1, 2] * A[0, 2])
        - A[0, 2] ** 2 * A[1, 1]
    )
