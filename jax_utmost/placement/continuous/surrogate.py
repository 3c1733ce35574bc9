"""The criterion at each target and its gradient in the sensors' positions, in JAX."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_utmost.common.types import Array
from jax_utmost.engine import lanes, small
from jax_utmost.engine.tiles import room_for
from jax_utmost.models.criteria import Criterion, Multiplier
from jax_utmost.models.sensing import Sensing


def _room(count: int) -> int:
    """Finer steps than `solve` takes: here every sensor costs a derivative at every target."""
    return next((size for size in (3, 4, 6, 8, 11, 14) if count <= size), room_for(count))


@dataclass(frozen=True)
class Surrogate:
    """The `Objective` as a smooth function, to descend on: the mean or the worst, within limits.

    Its kernels serve nearby counts too, which are padded with sensors that measure nothing.
    """

    sensing: Sensing
    criterion: Criterion
    worst: bool
    targets: np.ndarray  # (t, n)
    weights: np.ndarray  # (t,), positive, with sum one
    movable: np.ndarray  # (m,); the limits below do not hold for the others
    min_spacing: float = 0.0
    min_distance: float = 0.0  # from every target

    @functools.cached_property
    def key(self) -> Hashable:
        """All that a compiled kernel depends on."""
        limits = bool(self.min_spacing), bool(self.min_distance)
        structure = self.sensing._replace(roots=self.data.roots).structure
        return structure, self.criterion.name, self.worst, self.targets.shape, limits

    @functools.cached_property
    def data(self) -> Data:
        count = len(self.movable)

        def padded(x: Array) -> np.ndarray:
            return np.pad(x, [(0, _room(max(side, count)) - side) for side in x.shape])

        roots = tuple(map(padded, self.sensing.roots))
        present = padded(np.ones(count))
        limits = np.array(self.min_spacing, float), np.array(self.min_distance, float)
        movable = padded(self.movable * 1.0)
        return Data(
            roots, self.sensing.prior, self.targets, self.weights, present, movable, *limits
        )

    @functools.cached_property
    def _nowhere(self) -> float:
        return float(2 * np.abs(self.targets).max() + 1)

    def filled(self, sensors: np.ndarray) -> np.ndarray:
        """Points ``(..., m, n)`` with the padding, which stands clear of the targets."""
        *outer, count, dim = sensors.shape
        points = np.full((*outer, len(self.data.present), dim), self._nowhere)
        points[..., :count, :] = sensors
        return points


class Data(NamedTuple):
    """The numbers of a `Surrogate`, as arguments of a kernel."""

    roots: tuple[Array, ...]
    prior: Array | None
    targets: Array
    weights: Array
    present: Array  # one for a sensor, and zero for padding
    movable: Array
    min_spacing: Array
    min_distance: Array


class Probe(NamedTuple):
    exact: Array  # (t,), the logarithm of the criterion's size
    smooth: Array  # the same with E's kink rounded off
    gradient: Array  # (n, m, t), of smooth


def probe(goal: Surrogate, data: Data, sensors: jax.Array, sharpness: jax.Array) -> Probe:
    """Evaluate ``sensors`` ``(m, n)`` at every target. E is smoothed to about 1 / ``sharpness``."""
    sensing = goal.sensing._replace(roots=data.roots, prior=data.prior)
    criterion = goal.criterion

    def total(x: Array) -> Array:
        # The sums only fit an offset, and at a least-squares fit their derivative drops out.
        return lanes.total(lax.stop_gradient(x))

    nearest = (data.min_distance * data.movable)[:, None] if goal.min_distance else 0.0
    paths = sensors.T[:, :, None] - data.targets.T[:, None]
    columns, pull_back = jax.vjp(
        lambda x: sensing.jacobian(sensing.whitened(x, None, nearest), total), paths
    )
    factors = small.orthogonalize(jnp.asarray(columns))
    C = factors.inverse_gram()
    n = len(columns)
    exact = criterion.size_of(C, factors.inverse)
    even = jnp.broadcast_to(lanes.identity(C) / n, C.shape)
    merit = criterion.merit(C, factors.inverse, Multiplier(even, sharpness / exact))
    (gradient,) = pull_back(-factors.pull(merit.slope)[0])
    smooth = jnp.log(merit.level) / criterion.power(n)
    return Probe(smooth if criterion.smooth else jnp.log(exact), smooth, gradient)


def pooled(
    goal: Surrogate, weights: Array, logs: Array, sharpness: Array | float
) -> tuple[Array, Array]:
    """The logarithm of the mean or of the worst size, and each target's share in its gradient.

    For the worst, the shares are a softmax of the given ``sharpness``.
    """
    if not goal.worst:
        return goal.criterion.mean(logs, weights)
    top = logs.max()
    shares = lanes.namespace(logs).exp(sharpness * (logs - top))
    return top, shares / shares.sum()


def intrusion(goal: Surrogate, data: Data, sensors: Array) -> Array:
    """How far the limits are broken, as shares of them, summed over the sensors."""

    def short(others: Array, limit: Array, counted: Array) -> Array:
        squares = sum(
            (sensors[:, j, None] - others[None, :, j]) ** 2 for j in range(sensors.shape[1])
        )
        return jnp.sum(
            jnp.max(counted * jax.nn.relu(1 - jnp.sqrt(squares + 1e-300) / limit), axis=1)
        )

    amount = jnp.zeros(())
    if goal.min_distance:
        amount += short(data.targets, data.min_distance, data.movable[:, None])
    if goal.min_spacing:
        pairs = data.movable[:, None] * data.present * (1 - jnp.eye(len(sensors)))
        amount += short(sensors, data.min_spacing, pairs)
    return amount
