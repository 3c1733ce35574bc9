"""The A, D and E criteria. Everything that differs between them is here.

Arrays are in lanes, of NumPy or JAX. A *size* is a criterion as a variance: positive, and
proportional to the noise. For A and E that is the value, and for D the determinant's n-th root.
"""

import functools
import operator
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_utmost.common.types import Array, SameArray, Tree
from jax_utmost.engine import lanes, small
from jax_utmost.engine.lanes import namespace
from jax_utmost.models.elimination import eliminate

Size = TypeVar("Size", float, jax.Array, np.ndarray, Array)

# Newton starts within a factor of two of the root of a convex quartic, and from above.
_NEWTON_STEPS = 9


class Multiplier(NamedTuple):
    """The state of an augmented Lagrangian: ``S`` ``(n, n, ...)`` and the penalty ``gain``."""

    S: jax.Array
    gain: jax.Array


class Merit(NamedTuple):
    """A smooth, positive stand-in for a criterion at a CRLB ``C``."""

    level: jax.Array
    slope: jax.Array  # d log(level ** (1 / power)) / dC, times C
    S: jax.Array  # the multiplier that this point suggests


class Measure(ABC):
    """What `optimize` needs of a function of the CRLB. A *level* is the logarithm of a size."""

    name: str
    meaning: str
    smooth = True
    logarithmic = False  # whether the value is a logarithm of the size
    takes_many = False  # whether it needs only the variances, however many there are

    def __repr__(self) -> str:
        return self.name

    def size(self, value: Size, dim: int) -> Size:
        return namespace(value).exp(value / dim) if self.logarithmic else value

    def value(self, size: Size, dim: int) -> Size:
        return dim * namespace(size).log(size) if self.logarithmic else size

    def term(self, size: jax.Array) -> tuple[jax.Array, jax.Array]:
        """What a mean over points adds up, which is the value or a multiple of it, and its
        derivative in the level."""
        return (jnp.log(size), jnp.ones_like(size)) if self.logarithmic else (size, size)

    def level(self, term: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The inverse of `term`, and the same derivative."""
        return (term, jnp.ones_like(term)) if self.logarithmic else (jnp.log(term), term)

    @abstractmethod
    def softened(self, root: jax.Array, doublings: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The size of root root', for a ``root`` ``(n, k, ...)`` with any n, and the gradient of
        its logarithm in the root. A kink is rounded off, by less with each of the ``doublings``."""


class Criterion(Measure):
    """A function of the CRLB's eigenvalues, which every solver of the package takes."""

    unit: str
    degree: int  # the penalty that balances ADMM scales as information ** -degree

    @abstractmethod
    def pool(self, eigenvalues: SameArray) -> SameArray:
        """The size of a CRLB with these eigenvalues ``(n, ...)``."""

    @abstractmethod
    def size_of(self, C: SameArray, pivots: SameArray) -> SameArray:
        """The size of ``C`` ``(n, n, ...)``, whose determinant is the product of ``pivots``."""

    def measure(self, Y: SameArray) -> tuple[SameArray, SameArray]:
        """The size and the CRLB for a whitened Jacobian ``(n, k, ...)``; infinite if singular."""
        factors = small.orthogonalize(Y)
        C = factors.inverse_gram()
        size = self.size_of(C, factors.inverse)
        return namespace(Y).where(size < np.inf, size, np.inf), C

    def power(self, dim: int) -> float:
        """The merit's level, and for D the determinant, is the size to this power."""
        return float(dim if self.logarithmic else 1)

    def pooled_level(self, eigenvalues: SameArray) -> SameArray:
        """`level_of` their `pool`. For D it spares logarithms, which XLA takes lane by lane."""
        return self.pool(eigenvalues)

    def level_of(self, size: SameArray, dim: int) -> SameArray:
        return size**dim if self.logarithmic else size

    def size_at(self, level: SameArray, dim: int) -> SameArray:
        return level ** (1 / dim) if self.logarithmic else level

    def mean(self, logs: SameArray, weights: SameArray) -> tuple[SameArray, SameArray]:
        """From the logarithms of the targets' sizes, that of their mean, and its gradient in them.

        The mean is that of the values, so for D it is geometric. The ``weights`` sum to one.
        """
        if self.logarithmic:
            return weights @ logs, weights
        xp = namespace(logs)
        top = logs.max()
        shares = weights * xp.exp(logs - top)
        return top + xp.log(shares.sum()), shares / shares.sum()

    def steepness(self, information: SameArray) -> SameArray:
        """About how fast the value falls with more information on an axis that has this much."""
        return 1 / information**self.degree

    def urgency(self, information: SameArray) -> SameArray:
        """The worth of more information on an axis with this multiple of the weakest one's."""
        return self.steepness(information)

    @abstractmethod
    def size_from_adjugate(
        self, adjugate: list[list[jax.Array]], trace: jax.Array, scale: jax.Array
    ) -> jax.Array:
        """The size of C = ``adjugate`` * ``scale``, for the 2 x 2 or 3 x 3 adjugate of the
        information, with its ``trace``. It is rough, and the cheapest."""

    @abstractmethod
    def tangent(self, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For NumPy ``(t, n, n)``: a smooth size that is at most the criterion's and is convex in
        the information, and the gradient of its logarithm in C."""

    @abstractmethod
    def relaxed(self, mu: SameArray) -> SameArray:
        """The CRLB's eigenvalues at the optimum of F = diag(mu p), over p > 0 that sum to one."""

    @abstractmethod
    def sensitivity(self, C: SameArray, S: SameArray) -> SameArray:
        """Minus the value's derivative in the information, given the multiplier ``S``."""

    @abstractmethod
    def proximal(self, s: jax.Array, a: jax.Array) -> jax.Array:
        """Minimize criterion(1 / gamma^2) + a |gamma|^2 / 2 - s . gamma over ``(n, ...)``."""

    @abstractmethod
    def merit(self, C: jax.Array, pivots: jax.Array, multiplier: Multiplier) -> Merit:
        """The merit of ``C`` ``(n, n, ...)``, whose determinant is the product of ``pivots``."""


def _quartic_root(s: jax.Array, a: jax.Array, shared: bool) -> jax.Array:
    """Solve g^3 max(a g - s, 0) = 2 for each entry, or if ``shared`` one g for their sum.

    The left side is convex and increasing, so Newton from above never overshoots.
    """
    low = (-lanes.largest(-s)[None] if shared else s) / a
    start = low + jnp.minimum(jnp.sqrt(jnp.sqrt(2 / a)), 2 / (a * low**3 + lanes.tiny(s)))

    def newton(_: jax.Array, g: jax.Array) -> jax.Array:
        # The projection: only entries at or below the floor g feel it.
        active = (a * g >= s) | (s / a <= low)
        excess = jnp.where(active, a * g - s, 0)
        count = active.astype(s.dtype)
        if shared:
            excess = lanes.total(excess)[None]
            count = lanes.total(count)[None]
        return g - (g**3 * excess - 2) / (g**2 * (3 * excess + a * count * g))

    return lax.fori_loop(0, _NEWTON_STEPS, newton, start)


def _symmetric_times(S: jax.Array, b: jax.Array) -> jax.Array:
    """A square is then symmetric as written, so a fused kernel computes half of it."""
    return lanes.matmul(S.swapaxes(0, 1), b)


class _A(Criterion):
    name, meaning, unit, degree = "A", "trace of the CRLB", "m²", 2
    takes_many = True

    def pool(self, eigenvalues: SameArray) -> SameArray:
        return lanes.total(eigenvalues)

    def size_of(self, C: SameArray, pivots: SameArray) -> SameArray:
        return lanes.trace(C)

    def size_from_adjugate(
        self, adjugate: list[list[jax.Array]], trace: jax.Array, scale: jax.Array
    ) -> jax.Array:
        return trace * scale

    def tangent(self, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = np.linalg.trace(C)
        return size, np.eye(C.shape[-1]) / size[:, None, None]

    def relaxed(self, mu: SameArray) -> SameArray:
        roots = 1 / namespace(mu).sqrt(mu)
        return roots * lanes.total(roots)[None]

    def sensitivity(self, C: SameArray, S: SameArray) -> SameArray:
        return lanes.matmul(C, C)

    def proximal(self, s: jax.Array, a: jax.Array) -> jax.Array:
        return _quartic_root(s, a[None], shared=False)

    def merit(self, C: jax.Array, pivots: jax.Array, multiplier: Multiplier) -> Merit:
        level = lanes.trace(C)
        return Merit(level, C * (1 / level)[None, None], multiplier.S)

    def softened(self, root: jax.Array, doublings: jax.Array) -> tuple[jax.Array, jax.Array]:
        size = lanes.inner(root, root)
        return size, root * (2 / size)[None, None]


class _D(Criterion):
    name, meaning, unit, degree = "D", "log determinant of the CRLB", "", 1
    logarithmic = True

    def pool(self, eigenvalues: SameArray) -> SameArray:
        xp = namespace(eigenvalues)
        return xp.exp(lanes.total(xp.log(eigenvalues)) / len(eigenvalues))

    def pooled_level(self, eigenvalues: SameArray) -> SameArray:
        return functools.reduce(operator.mul, list(eigenvalues))

    def size_of(self, C: SameArray, pivots: SameArray) -> SameArray:
        return self.pool(pivots)

    def size_from_adjugate(
        self, adjugate: list[list[jax.Array]], trace: jax.Array, scale: jax.Array
    ) -> jax.Array:
        return jnp.sqrt(scale) if len(adjugate) == 2 else jnp.cbrt(scale)

    def tangent(self, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n = C.shape[-1]
        return np.exp(np.linalg.slogdet(C)[1] / n), np.linalg.inv(C) / n

    def relaxed(self, mu: SameArray) -> SameArray:
        return len(mu) / mu

    def sensitivity(self, C: SameArray, S: SameArray) -> SameArray:
        return C

    def proximal(self, s: jax.Array, a: jax.Array) -> jax.Array:
        return (s + jnp.sqrt(s**2 + 8 * a[None])) / (2 * a[None])

    def merit(self, C: jax.Array, pivots: jax.Array, multiplier: Multiplier) -> Merit:
        return Merit(self.pooled_level(pivots), lanes.identity(C) / len(C), multiplier.S)

    def softened(self, root: jax.Array, doublings: jax.Array) -> tuple[jax.Array, jax.Array]:
        if len(root) > lanes.SMALL:
            found = eliminate(root, root[:, :1])
            size = self.pool(1 / lanes.diagonal(found.T) ** 2)
            slope = lanes.matmul(found.T.swapaxes(0, 1), found.Q) * (2 / len(root))
            return jnp.where(found.doubtful | (size == np.inf), np.nan, size), slope
        factors = small.orthogonalize(root)
        slope = factors.pull(lanes.identity(root) / len(root))[0]
        # The logarithm of a determinant that is all rounding would pass for a fine one.
        left = lanes.largest(factors.inverse * lanes.dot(root, root, 1))
        size = jnp.where(left < lanes.epsilon(root) ** -1.5, 1 / self.pool(factors.inverse), np.nan)
        return size, slope


class _E(Criterion):
    name, meaning, unit, degree = "E", "largest eigenvalue of the CRLB", "m²", 2
    smooth = False

    def pool(self, eigenvalues: SameArray) -> SameArray:
        return lanes.largest(eigenvalues)

    def size_of(self, C: SameArray, pivots: SameArray) -> SameArray:
        size = lanes.trace(C)
        return size * self.pool(small.spectrum(C / size[None, None]).values)

    def size_from_adjugate(
        self, adjugate: list[list[jax.Array]], trace: jax.Array, scale: jax.Array
    ) -> jax.Array:
        top = small.rough_top(jnp.stack([jnp.stack(row) for row in adjugate]))
        return jnp.maximum(top, trace / len(adjugate)) * scale

    def tangent(self, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """<S, C> for an S of trace one, which leans towards the largest eigenvalue."""
        S = np.linalg.matrix_power(C / np.linalg.trace(C)[:, None, None], 4)
        S = S / np.linalg.trace(S)[:, None, None]
        size = np.sum(S * C, axis=(1, 2))
        return size, S / size[:, None, None]

    def urgency(self, information: SameArray) -> SameArray:
        return (information <= 1 + 4000 * lanes.epsilon(information)).astype(information.dtype)

    def relaxed(self, mu: SameArray) -> SameArray:
        return namespace(mu).broadcast_to(lanes.total(1 / mu)[None], mu.shape)

    def sensitivity(self, C: SameArray, S: SameArray) -> SameArray:
        return lanes.matmul(C, lanes.matmul(S, C))

    def proximal(self, s: jax.Array, a: jax.Array) -> jax.Array:
        """Projected Newton on the paper's convex problem in (theta, t), with theta = gamma^2.

        For a given t = 1 / g^2 the best theta is the free minimum projected on theta >= 1 / t.
        Newton's method then runs on g alone.
        """
        return jnp.maximum(s / a[None], _quartic_root(s, a[None], shared=True))

    def merit(self, C: jax.Array, pivots: jax.Array, multiplier: Multiplier) -> Merit:
        """The maximum of <S, C> - |S - S0|^2 / (2 gain) over S >= 0 with trace one.

        Without the second term this is the largest eigenvalue. With it, it is smooth, and has
        the same minimum once S0 is the optimal multiplier.
        """
        S0, gain = multiplier
        eigen = small.spectrum(S0 + gain[None, None] * C)
        # Projection on the simplex: the threshold is the largest that any leading subset asks.
        v = eigen.values
        n = len(C)
        whole = lanes.total(v)
        threshold = jnp.maximum(lanes.largest(v) - 1, (whole - 1) / n)
        if n == 3:
            threshold = jnp.maximum(threshold, (whole + lanes.largest(-v) - 1) / 2)
        S = eigen.rebuild(jnp.maximum(v - threshold[None], 0))
        SC = lanes.matmul(S, C)
        move = S - S0
        cost = jnp.where(gain > 0, lanes.inner(move, move) / (2 * gain), 0)
        level = lanes.trace(SC) - cost
        return Merit(level, SC * (1 / level)[None, None], S)

    def softened(self, root: jax.Array, doublings: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The p-norm of the eigenvalues for p = q + 1, where C^q comes from repeated squaring."""
        C = lanes.matmul(root, root.swapaxes(0, 1))
        whole = lanes.trace(C)

        def squared(
            done: jax.Array, carry: tuple[jax.Array, jax.Array, jax.Array]
        ) -> tuple[jax.Array, jax.Array, jax.Array]:
            power, logarithm, share = carry
            square = _symmetric_times(power, power)
            trace = lanes.trace(square)
            goes_on = done < doublings
            later = square * (1 / trace)[None, None], logarithm + share * jnp.log(trace) / 2
            return lanes.choose(goes_on, (*later, share / 2), carry)

        # C^q over its trace, the logarithm of that trace over q, and 1 / q.
        first = C * (1 / whole)[None, None], jnp.zeros_like(whole), jnp.ones_like(whole)
        power, logarithm, share = lax.fori_loop(jnp.int32(0), doublings.max(), squared, first)
        top = lanes.inner(power, C)
        size = whole * jnp.exp((logarithm + share * jnp.log(top / whole)) / (1 + share))
        return size, _symmetric_times(power, root) * (2 / top)[None, None]


CRITERIA: dict[str, Criterion] = {each.name: each for each in (_A(), _D(), _E())}


class TracedCriterion:
    """Stands for one of several criteria in a kernel, by its traced place in `CRITERIA`.

    A method is worked out for all the ``members``, which costs little, as they act on n numbers.
    E's `DEAR` ones run only for E. An attribute must be the same in all.
    """

    DEAR = "size_of", "proximal"

    def __init__(self, members: tuple[Criterion, ...], place: Array) -> None:
        self.members, self.place = members, place

    measure = Criterion.measure

    def __getattr__(self, name: str) -> Any:
        found = [getattr(each, name) for each in self.members]
        if not callable(found[0]):
            (shared,) = set(found)
            return shared

        def method(*arguments: object) -> Tree:
            result = found[0](*arguments)
            for member, other in zip(self.members[1:], found[1:], strict=True):
                chosen = self.place == place_of(member)
                own = functools.partial(other, *arguments)
                if name in self.DEAR and not member.smooth:
                    result = lanes.only_if(chosen, own, result)
                else:
                    result = jax.tree.map(functools.partial(_picked, chosen), own(), result)
            return result

        return method


def _picked(chosen: jax.Array, new: jax.Array, old: jax.Array) -> jax.Array:
    return old if new is old else jnp.where(chosen, new, old)


def place_of(criterion: Criterion) -> int:
    return list(CRITERIA).index(criterion.name)


def criterion_named(name: object) -> Criterion:
    """Look a criterion up, in either case."""
    if isinstance(name, str) and name.upper() in CRITERIA:
        return CRITERIA[name.upper()]
    choices = ", ".join(f"'{each.name}' ({each.meaning})" for each in CRITERIA.values())
    raise ValueError(f"unknown criterion {name!r}: choose {choices}")
