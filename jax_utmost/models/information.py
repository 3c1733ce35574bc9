"""The information about one target, F = P + H'WH + Σ V'ΩV, by its roots. All in lanes.

H are the directions, and each V holds a unit vector across every line of sight.
"""

from __future__ import annotations

from typing import NamedTuple

import jax

from jax_utmost.common.types import Array, SameArray
from jax_utmost.engine import lanes
from jax_utmost.engine.lanes import Operator
from jax_utmost.models.aoa import AOA

# The coordinates that are estimated.
Axes = tuple[int, ...]


def taken(x: SameArray, axes: Axes) -> SameArray:
    """The rows of ``(n, ...)`` on these axes."""
    return x if len(axes) == len(x) else lanes.namespace(x).stack([x[axis] for axis in axes])


def embedded(x: SameArray, axes: Axes, dim: int) -> SameArray:
    """The inverse of `taken`, with zeros on the other axes."""
    xp = lanes.namespace(x)
    if len(axes) == dim:
        return x
    return xp.stack([x[axes.index(j)] if j in axes else xp.zeros_like(x[0]) for j in range(dim)])


def embedded_matrix(x: SameArray, axes: Axes, dim: int) -> SameArray:
    """The same for a symmetric matrix."""
    return embedded(embedded(x, axes, dim).swapaxes(0, 1), axes, dim)


class Forces(NamedTuple):
    """What a pull on the Jacobian does to the vectors that it is made of."""

    radial: jax.Array | None  # on H, (n, m, ...)
    angular: list[jax.Array]  # on each V
    prior: jax.Array | None  # on the axes, (k, k, ...)


class Roots(NamedTuple):
    """A part that the problem lacks is None."""

    radial: Operator | None  # of W
    angular: Operator | None = None  # of Ω
    prior: Array | None = None  # of P on the estimated axes, laid out as a Jacobian

    @classmethod
    def of(cls, radial: Array | None, angular: Array | None, prior: Array | None) -> Roots:
        first, second = (None if each is None else Operator.of(each) for each in (radial, angular))
        return cls(first, second, prior)

    def strength(self, like: SameArray) -> SameArray:
        """The diagonal of W + Ω, shaped as one vector of ``like``."""
        first, *other = (x.column_squares(like) for x in (self.radial, self.angular) if x)
        return first + other[0] if other else first

    def jacobian(
        self, H: SameArray, axes: Axes, across: list[SameArray] | None = None
    ) -> SameArray:
        """The whitened Jacobian ``(k, readings, ...)``. ``across`` is V, if it is at hand."""
        parts = [self.radial.times(taken(H, axes))] if self.radial else []
        if self.angular:
            parts += [self.angular.times(taken(V, axes)) for V in across or AOA.rows(H)]
        xp = lanes.namespace(*parts, self.prior)
        if self.prior is not None:
            parts.append(xp.broadcast_to(self.prior, self.prior.shape[:2] + parts[0].shape[2:]))
        return xp.concatenate(parts, axis=1) if parts[1:] else parts[0]

    def forces(self, pull: jax.Array, axes: Axes, dim: int) -> Forces:
        """The transpose of `jacobian`, for square roots."""
        operators = [self.radial] * bool(self.radial) + [self.angular] * (dim - 1)
        found, at = [], 0
        for each in filter(None, operators):
            part = pull[:, at : at + len(each.entries)]
            at = at + len(each.entries)
            found.append(embedded(each.transposed_times(part), axes, dim))
        radial = found.pop(0) if self.radial else None
        if self.prior is None:
            return Forces(radial, found, None)
        return Forces(radial, found, lanes.dot(pull[None, :, at:], self.prior[:, None], 2))
