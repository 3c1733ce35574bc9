"""The A, D and E criteria. Everything that differs between them is here."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost import lanes
from jax_utmost.information import largest_eigenvalue

# Newton starts within a factor of two of the root of a convex quartic, and from above.
_NEWTON_STEPS = 9


class Multiplier(NamedTuple):
    """The state of an augmented Lagrangian: ``S`` ``(n, n, ...)`` and the penalty ``gain``."""

    S: Array
    gain: Array


class Merit(NamedTuple):
    """A smooth, positive stand-in for a criterion at a CRLB ``C``."""

    level: Array
    slope: Array  # d log(level ** exponent) / dC, times C
    S: Array  # the multiplier that this point suggests


class Criterion(ABC):
    """A function of the CRLB to minimize."""

    name: str
    meaning: str
    unit: str
    degree: int  # the penalty that balances ADMM scales as information ** -degree
    smooth = True
    logarithmic = False  # whether the value is a logarithm of the size

    @abstractmethod
    def of_eigenvalues(self, eigenvalues: Any, xp: Any = np) -> Any:
        """The value, from the CRLB's eigenvalues on the last axis."""

    def of_jacobian(self, Y: Array) -> Array:
        """The value for a whitened Jacobian stored as ``(n, k, ...)``."""
        factors = lanes.orthogonalize(Y)
        return self.of_size(self.size_of(factors.inverse_gram(), factors.inverse), len(Y), jnp)

    @abstractmethod
    def size_of(self, C: Array, pivots: Array) -> Array:
        """The `size` of ``C`` ``(n, n, ...)``, whose determinant is the product of ``pivots``."""

    def sizes(self, crlb: np.ndarray, log_determinant: np.ndarray) -> np.ndarray:
        """The `size` of CRLBs ``(..., n, n)`` with known log determinants; infinite if singular."""
        with np.errstate(all="ignore"):
            trace = sum(crlb[..., j, j] for j in range(crlb.shape[-1]))
            finite = np.isfinite(trace) & np.isfinite(log_determinant)
            return np.where(finite, self._sizes(crlb, log_determinant, trace, finite), np.inf)

    @abstractmethod
    def _sizes(self, crlb: Any, log_determinant: Any, trace: Any, finite: Any) -> Any: ...

    def size(self, value: Any, dim: int, xp: Any = np) -> Any:
        """The value as a variance: positive, and proportional to the noise."""
        return value

    def of_size(self, size: Any, dim: int, xp: Any = np) -> Any:
        """The inverse of `size`."""
        return size

    def rescaled(self, value: Array, factor: Array, dim: int) -> Array:
        """The value when the CRLB is multiplied by ``factor``."""
        return value * factor

    def urgency(self, information: np.ndarray) -> np.ndarray:
        """The worth of more information on an axis with this multiple of the weakest one's."""
        return np.asarray(information**-self.degree)

    @abstractmethod
    def relaxed(self, mu: np.ndarray) -> np.ndarray:
        """The CRLB's eigenvalues at the optimum of F = diag(mu p), over p > 0 that sum to one."""

    @abstractmethod
    def sensitivity(self, crlb: np.ndarray, S: np.ndarray) -> np.ndarray:
        """Minus the value's derivative in the information, given the multiplier ``S``."""

    @abstractmethod
    def proximal(self, s: Array, a: Array) -> Array:
        """Minimize criterion(1 / gamma^2) + a |gamma|^2 / 2 - s . gamma over ``(n, ...)``."""

    @abstractmethod
    def merit(self, C: Array, pivots: Array, multiplier: Multiplier) -> Merit:
        """The merit of ``C`` ``(n, n, ...)``, whose determinant is the product of ``pivots``."""

    def exponent(self, dim: int) -> float:
        """The power of the merit's level that is a variance."""
        return 1.0


def _quartic_root(s: Array, a: Array, shared: bool) -> Array:
    """Solve g^3 max(a g - s, 0) = 2 for each entry, or if ``shared`` one g for their sum.

    The left side is convex and increasing, so Newton from above never overshoots.
    """
    low = (-lanes.largest(-s)[None] if shared else s) / a
    start = low + jnp.minimum(jnp.sqrt(jnp.sqrt(2 / a)), 2 / (a * low**3 + lanes.tiny(s)))

    def newton(_: Array, g: Array) -> Array:
        # The projection: only entries at or below the floor g feel it.
        active = (a * g >= s) | (s / a <= low)
        excess, count = jnp.where(active, a * g - s, 0), active.astype(s.dtype)
        if shared:
            excess, count = lanes.total(excess)[None], lanes.total(count)[None]
        return g - (g * excess - 2 / g**2) / (3 * excess + a * count * g)

    return lax.fori_loop(0, _NEWTON_STEPS, newton, start)


class _A(Criterion):
    name, meaning, unit, degree = "A", "trace of the CRLB", "m²", 2

    def of_eigenvalues(self, eigenvalues: Any, xp: Any = np) -> Any:
        return xp.sum(eigenvalues, axis=-1)

    def size_of(self, C: Array, pivots: Array) -> Array:
        return lanes.trace(C)

    def _sizes(self, crlb: Any, log_determinant: Any, trace: Any, finite: Any) -> Any:
        return trace

    def relaxed(self, mu: np.ndarray) -> np.ndarray:
        return np.asarray(mu**-0.5 * np.sum(mu**-0.5, axis=-1, keepdims=True))

    def sensitivity(self, crlb: np.ndarray, S: np.ndarray) -> np.ndarray:
        return np.asarray(crlb @ crlb)

    def proximal(self, s: Array, a: Array) -> Array:
        return _quartic_root(s, a[None], shared=False)

    def merit(self, C: Array, pivots: Array, multiplier: Multiplier) -> Merit:
        level = lanes.keep(lanes.trace(C))
        return Merit(level, C * lanes.keep(1 / level)[None, None], multiplier.S)


class _D(Criterion):
    name, meaning, unit, degree = "D", "log determinant of the CRLB", "", 1
    logarithmic = True

    def of_eigenvalues(self, eigenvalues: Any, xp: Any = np) -> Any:
        return xp.sum(xp.log(eigenvalues), axis=-1)

    def size_of(self, C: Array, pivots: Array) -> Array:
        return jnp.exp(lanes.total(jnp.log(pivots)) / len(C))

    def _sizes(self, crlb: Any, log_determinant: Any, trace: Any, finite: Any) -> Any:
        return self.size(log_determinant, crlb.shape[-1])

    def size(self, value: Any, dim: int, xp: Any = np) -> Any:
        return xp.exp(value / dim)

    def of_size(self, size: Any, dim: int, xp: Any = np) -> Any:
        return dim * xp.log(size)

    def rescaled(self, value: Array, factor: Array, dim: int) -> Array:
        return value + dim * jnp.log(factor)

    def relaxed(self, mu: np.ndarray) -> np.ndarray:
        return np.asarray(mu.shape[-1] / mu)

    def sensitivity(self, crlb: np.ndarray, S: np.ndarray) -> np.ndarray:
        return crlb

    def proximal(self, s: Array, a: Array) -> Array:
        return (s + jnp.sqrt(s**2 + 8 * a[None])) / (2 * a[None])

    def merit(self, C: Array, pivots: Array, multiplier: Multiplier) -> Merit:
        level = functools.reduce(jnp.multiply, list(pivots))
        return Merit(level, lanes.identity(C) / len(C), multiplier.S)

    def exponent(self, dim: int) -> float:
        return 1 / dim


class _E(Criterion):
    name, meaning, unit, degree = "E", "largest eigenvalue of the CRLB", "m²", 2
    smooth = False

    def of_eigenvalues(self, eigenvalues: Any, xp: Any = np) -> Any:
        return xp.max(eigenvalues, axis=-1)

    def size_of(self, C: Array, pivots: Array) -> Array:
        size = lanes.trace(C)
        return size * lanes.largest(lanes.spectrum(C / size[None, None]).values)

    def _sizes(self, crlb: Any, log_determinant: Any, trace: Any, finite: Any) -> Any:
        return largest_eigenvalue(np.where(finite[..., None, None], crlb, 0))

    def urgency(self, information: np.ndarray) -> np.ndarray:
        return np.where(information > 1 + 1e-12, 0.0, 1.0)

    def relaxed(self, mu: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.sum(1 / mu, axis=-1, keepdims=True), mu.shape)

    def sensitivity(self, crlb: np.ndarray, S: np.ndarray) -> np.ndarray:
        return np.asarray(crlb @ S @ crlb)

    def proximal(self, s: Array, a: Array) -> Array:
        """Projected Newton on the paper's convex problem in (theta, t), with theta = gamma^2.

        For a given t = 1 / g^2 the best theta is the free minimum projected on theta >= 1 / t.
        Newton's method then runs on g alone.
        """
        return jnp.maximum(s / a[None], _quartic_root(s, a[None], shared=True))

    def merit(self, C: Array, pivots: Array, multiplier: Multiplier) -> Merit:
        """The maximum of <S, C> - |S - S0|^2 / (2 gain) over S >= 0 with trace one.

        Without the second term this is the largest eigenvalue. With it, it is smooth, and has
        the same minimum once S0 is the optimal multiplier.
        """
        S0, gain = multiplier
        eigen = lanes.spectrum(lanes.keep(S0 + gain[None, None] * C))
        # Projection on the simplex: the threshold is the largest that any leading subset asks.
        v, n = eigen.values, len(C)
        whole = lanes.total(v)
        threshold = jnp.maximum(lanes.largest(v) - 1, (whole - 1) / n)
        if n == 3:
            threshold = jnp.maximum(threshold, (whole + lanes.largest(-v) - 1) / 2)
        S = eigen.rebuild(lanes.keep(jnp.maximum(v - threshold[None], 0)))
        SC = lanes.matmul(S, C)
        move = S - S0
        cost = jnp.where(gain > 0, lanes.inner(move, move) / (2 * gain), 0)
        level = lanes.keep(lanes.trace(SC) - cost)
        return Merit(level, SC * lanes.keep(1 / level)[None, None], S)


CRITERIA: dict[str, Criterion] = {each.name: each for each in (_A(), _D(), _E())}


def criterion_named(name: object) -> Criterion:
    """Look a criterion up, in either case."""
    if isinstance(name, str) and name.upper() in CRITERIA:
        return CRITERIA[name.upper()]
    choices = ", ".join(f"'{each.name}' ({each.meaning})" for each in CRITERIA.values())
    raise ValueError(f"unknown criterion {name!r}: choose {choices}")
