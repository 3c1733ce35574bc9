"""Algebra on small matrices, with the batch on the last axis.

An array such as ``(n, m, lanes)`` holds one problem in each lane, so every operation is a plain
vector instruction across problems. Without the last axis the same functions work on one problem
and compose with ``vmap``. They take NumPy and JAX arrays alike.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import operator
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from numpy.typing import DTypeLike

from jax_utmost.common.types import Array, SameArray, SameTree, Tree

# The most terms that one sum spells out, so that compile time does not grow with the problem.
UNROLLED = 16
# Past this size one matrix is work enough for a library call.
SMALL = 32
# The numbers in a vector register, and the sides of the matrices that `Operator` cuts into strips.
STRIP = 8
STRIPPED = range(96, 257, 2 * STRIP)
# The name under which `sparse` passes its arrays to the translator.
SPARSE = "jax_utmost_sparse"
# Set while tracing for an accelerator, which does better with its own reductions and whole stacks.
for_accelerator = contextvars.ContextVar("for_accelerator", default=False)
# Set, with the above, while tracing one lane for a fused kernel, which spells out every number.
for_fusion = contextvars.ContextVar("for_fusion", default=False)


@contextlib.contextmanager
def tracing(mode: contextvars.ContextVar[bool]) -> Iterator[None]:
    token = mode.set(True)
    try:
        yield
    finally:
        mode.reset(token)


def namespace(*arrays: object) -> ModuleType:
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def _fold(combine: Callable[[Array, Array], Array], factors: tuple[Array, ...], axis: int) -> Array:
    """Reduce the product of ``factors`` over an axis, by combining slices in turn.

    On a CPU that is three to ten times as fast as XLA's own reduction. A long axis is first
    folded in `UNROLLED` chunks, which keeps the code short at any length.
    """
    # `lax` traces in a third of the time that the operators do, but promotes no types.
    dtype, length = jnp.result_type(*factors), factors[0].shape[axis]
    factors = tuple(jnp.asarray(x, dtype) for x in factors)
    if for_fusion.get() or (for_accelerator.get() and length <= UNROLLED):
        reduce = lax.reduce_sum if combine is lax.add else lax.reduce_max
        return reduce(functools.reduce(lax.mul, factors), [axis % factors[0].ndim])
    chunk = -(-length // UNROLLED)
    sizes = [min(chunk, length - at) for at in range(0, length, chunk)]
    slices = (lax.split(x, sizes, axis) for x in factors)
    parts = [functools.reduce(lax.mul, each) for each in zip(*slices, strict=True)]
    if length % chunk:
        widths = [(0, -length % chunk if each == axis else 0) for each in range(parts[-1].ndim)]
        neutral = 0 if combine is lax.add else -np.inf
        parts[-1] = jnp.pad(parts[-1], widths, constant_values=neutral)
    folded = functools.reduce(combine, parts)
    return lax.squeeze(folded, [axis]) if chunk == 1 else _fold(combine, (folded,), axis)


def total(x: SameArray, axis: int = 0) -> SameArray:
    """Sum over a leading axis."""
    return x.sum(axis) if namespace(x) is np else _fold(lax.add, (x,), axis)


def largest(x: SameArray, axis: int = 0) -> SameArray:
    """Maximum over a leading axis."""
    return x.max(axis) if namespace(x) is np else _fold(lax.max, (x,), axis)


def dot(a: SameArray, b: Array, axis: int = 0) -> SameArray:
    """Sum of ``a * b`` over an axis; the other axes broadcast. The product is never stored."""
    if namespace(a, b) is np:
        return np.einsum("i...,i...->...", *(np.moveaxis(np.asarray(x), axis, 0) for x in (a, b)))
    return _fold(lax.add, (a, b), axis)


def inner(a: SameArray, b: Array) -> SameArray:
    """Inner product over the two leading axes."""
    return total(dot(a, b))


def product(a: SameArray, b: Array) -> SameArray:
    """``a @ b`` in full precision, where a GPU would otherwise round to TF32."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")


def in_turn(function: Callable[..., SameTree], *stacks: Array) -> SameTree:
    """A function that calls LAPACK, of stacks ``(lanes, i, j)``. A CPU gets one matrix at a time.

    There jaxlib shares a stack out to XLA's threads and waits for it on one of them. As many calls
    at once as there are threads wait for ever.
    """
    if namespace(*stacks) is np or len(stacks[0]) == 1 or for_accelerator.get():
        return function(*stacks)
    results = lax.map(lambda ones: function(*ones), [each[:, None] for each in stacks])
    return jax.tree.map(lambda x: x[:, 0], results)


def by_matrix(function: Callable[[SameArray], SameArray], matrix: SameArray) -> SameArray:
    """The same for a function with one result, applied to ``(i, j, lanes)``."""
    xp = namespace(matrix)
    return xp.moveaxis(in_turn(function, xp.moveaxis(matrix, -1, 0)), 0, -1)


def matmul(a: SameArray, b: Array) -> SameArray:
    """``(i, j, ...) x (j, k, ...) -> (i, k, ...)``."""
    if len(b) > SMALL and len(a) > 3:
        xp = namespace(a, b)
        stacks = (xp.moveaxis(x, (0, 1), (-2, -1)) for x in (a, b))
        return xp.moveaxis(product(*stacks), (-2, -1), (0, 1))
    return dot(a[:, :, None], b[None], 1)


def sparse(x: SameArray) -> SameArray:
    """A constant whose zeros stand for no term at all. A fused kernel has no code for them."""
    return checkpoint_name(x, SPARSE) if for_fusion.get() and namespace(x) is jnp else x


def constant(values: np.ndarray, like: SameArray, axes: int) -> SameArray:
    """``values`` with a unit axis for each lane axis of ``like``, which has ``axes`` others."""
    shaped = values.reshape(values.shape + (1,) * (like.ndim - axes))
    return sparse(namespace(like).asarray(shaped, like.dtype))


def identity(like: SameArray) -> SameArray:
    """The identity that broadcasts against ``like``, ``(n, ..., lanes)`` with two leading axes."""
    index = namespace(like).arange(len(like))
    eye = (index[:, None] == index[None]).astype(like.dtype)
    return sparse(eye.reshape(eye.shape + (1,) * (like.ndim - 2)))


def diagonal(a: SameArray) -> SameArray:
    if len(a) <= UNROLLED and namespace(a) is jnp and not for_fusion.get():
        return total(jnp.where(identity(a) > 0, a, 0))
    return a[np.arange(len(a)), np.arange(len(a))]


def trace(a: SameArray) -> SameArray:
    return functools.reduce(operator.add, (a[j, j] for j in range(len(a))))


def cast(tree: SameTree, dtype: DTypeLike) -> SameTree:
    """A tree with its floats in ``dtype``."""
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, tree)


def epsilon(x: Array) -> float:
    return float(np.finfo(x.dtype).eps)


def tiny(x: Array) -> float:
    """A floor for divisors, whose square is still a normal number."""
    return float(np.finfo(x.dtype).tiny) ** 0.5


def magnitude(x: SameArray) -> SameArray:
    """`abs`, with a type."""
    return namespace(x).abs(x)


def length(x: SameArray) -> SameArray:
    return namespace(x).sqrt(dot(x, x))


def unit(x: SameArray) -> SameArray:
    """Scale ``(n, ...)`` to unit length along the first axis."""
    return x * (1 / length(x))[None]


def choose(condition: Array, new: SameTree, old: SameTree) -> SameTree:
    """``new`` in the lanes where ``condition`` holds, for arrays or trees of them."""

    def one(new: Array, old: Array) -> Array:
        wide = condition.reshape((1,) * (new.ndim - condition.ndim) + condition.shape)
        return namespace(wide, new).where(wide, new, old)

    return jax.tree.map(one, new, old)


def first_of(mask: SameArray) -> SameArray:
    """True at the first true entry of ``(m, ...)`` alone."""
    xp = namespace(mask)
    order = -xp.arange(len(mask), dtype=np.float32).reshape(-1, *(1,) * (mask.ndim - 1))
    return order == largest(xp.where(mask, order, -np.inf))[None]


def anywhere(mask: SameArray) -> SameArray:
    """The lanes of ``(..., lanes)`` that hold a true entry."""
    if for_fusion.get():
        return namespace(mask).any(mask, tuple(range(mask.ndim - 1)))
    counts = mask.astype(np.float32)
    while counts.ndim > 1:
        counts = total(counts)
    return counts > 0


def repeat(count: int, body: Callable[..., SameTree], first: SameTree) -> SameTree:
    """``body(index, carry)`` ``count`` times, as one loop in XLA.

    A fused kernel spells it out, as its arrays cannot be indexed by a number that is computed.
    """
    if namespace(*jax.tree.leaves(first)) is np:
        return functools.reduce(lambda carry, index: body(index, carry), range(count), first)
    return lax.fori_loop(0, count, body, first, unroll=for_fusion.get())


def for_each(function: Callable[[Array], tuple[Array, ...]], arrays: list[Array]) -> Tree:
    """Each result, for all the ``arrays``. A CPU compiles it once, and a GPU launches less."""
    if for_accelerator.get():
        return list(zip(*map(function, arrays), strict=True))
    return lax.map(function, jnp.stack(arrays))


def only_if(condition: jax.Array, compute: Callable[[], SameTree], otherwise: SameTree) -> SameTree:
    """A branch, as a loop of one pass or none, which XLA can emit within a whole function."""
    passes = condition.astype(np.int32)
    return lax.fori_loop(np.int32(0), passes, lambda *_: compute(), otherwise)


def loop(
    goes_on: Callable[[SameTree], object], body: Callable[[SameTree], SameTree], first: SameTree
) -> SameTree:
    """`lax.while_loop`, for NumPy too."""
    if namespace(*jax.tree.leaves(first)) is jnp:
        return lax.while_loop(goes_on, body, first)
    while goes_on(first):
        first = body(first)
    return first


def leading(values: SameArray, count: int) -> SameArray:
    """Ones ``(count, m, ...)`` that pick the largest of ``values`` ``(m, ...)``, falling."""
    index = constant(np.arange(len(values)), values, 1)
    a, b = values[:, None], values[None]
    ahead = (a > b) | ((a == b) & (index[:, None] < index[None]))
    rank = total(ahead.astype(values.dtype))
    return (rank[None] == index[:count, None]).astype(values.dtype)


def ceiling(W: Operator, diagonal: SameArray) -> SameArray:
    """A diagonal matrix ``(m, ...)`` above ``W``: Gershgorin's, after scaling to a unit diagonal.

    Unlike the largest eigenvalue it is exact for a diagonal ``W``, however uneven.
    """
    root = namespace(diagonal).sqrt(diagonal) + tiny(diagonal)
    return root * Operator(magnitude(W.entries)).times((1 / root)[None])[0]


class Operator(NamedTuple):
    """A ``(k, m)`` matrix in each lane: ``(k, m, lanes)``, or ``(k, m)`` for one problem.

    A lone matrix is applied to one vector at a time. XLA emits those products inline, and they
    are five times as fast as its matrix product with three columns. One that is too large for the
    nearest cache is read only once for all the vectors, in strips.
    """

    entries: Array

    @classmethod
    def of(cls, entries: Array) -> Operator:
        return cls(entries[..., 0] if entries.shape[-1] == 1 else entries)

    def _in_strips(self, x: Array) -> bool:
        lone = self.entries.ndim == 2 and namespace(x) is jnp and not for_accelerator.get()
        return lone and len(x) > 1 and all(side in STRIPPED for side in self.entries.shape)

    def times(self, x: SameArray) -> SameArray:
        """Apply to each of ``x``'s ``n`` vectors: ``(n, m, ...) -> (n, k, ...)``."""
        if self.entries.ndim == 2 and x.size > x.shape[0] * x.shape[1]:
            return product(self.entries, x)
        if self._in_strips(x):
            strips = self.entries.reshape(len(self.entries), 1, -1, STRIP)
            sums = total(dot(strips, x.reshape(1, len(x), -1, STRIP), 2), 2)
            return sums.T.reshape(len(x), -1, *x.shape[2:])
        if self.entries.ndim == 2:
            return _each(lambda vector: product(self.entries, vector), x)
        return dot(self.entries[None], x[:, None], 2)

    def transposed_times(self, x: SameArray) -> SameArray:
        """Apply the transpose: ``(n, k, ...) -> (n, m, ...)``."""
        if self._in_strips(x):
            strips = self.entries.reshape(-1, 2 * STRIP, 1, self.entries.shape[1])
            sums = total(dot(strips, x.reshape(len(x), -1).T.reshape(-1, 2 * STRIP, len(x), 1), 1))
            return sums.reshape(len(x), -1, *x.shape[2:])
        if self.entries.ndim == 2:
            return _each(lambda vector: product(vector, self.entries), x)
        return matmul(x, self.entries)

    def gram(self) -> Operator:
        """The transpose times the matrix."""
        A = self.entries
        return Operator(product(A.T, A) if A.ndim == 2 else matmul(A.swapaxes(0, 1), A))

    def column_squares(self, like: SameArray) -> SameArray:
        """The diagonal of `gram`, shaped as one vector of ``like``."""
        return dot(self.entries, self.entries).reshape(like.shape[1:])


def _each(apply: Callable[[Array], Array], x: SameArray) -> SameArray:
    results = [apply(vector.ravel()) for vector in x]
    return namespace(*results).stack(results).reshape(len(x), -1, *x.shape[2:])
