"""The first stage: from noise and ranges, or from W, to a checked root of W. All in lanes."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_utmost.engine import factors, lanes, small, tiles
from jax_utmost.engine.lanes import Array
from jax_utmost.models import AOA, General, Model, faults, noise
from jax_utmost.models.faults import Check
from jax_utmost.search.state import Form, Scenarios, State, Task, blank

# A W counts as positive semidefinite if this share of its diagonal makes it definite.
MOST_SHIFT = {"float64": 1e-6, "float32": 1e-3}


class Given(NamedTuple):
    """What varies by scenario."""

    model: Model
    ranges: Any  # (m,), or None
    init: Any  # (m, n), or None

    def root(self) -> noise.Whitened:
        """A root ``(k, m, lanes)`` of W."""
        root, error, checks = self.model.whitener()
        if self.ranges is not None:
            checks += (faults.positive("ranges", self.ranges),)
        return noise.Whitened(self.faded(root), error, checks)

    def faded(self, matrix: Array) -> Array:
        return matrix * (1 / self.ranges)[None] if self.model.fades else matrix


def generic(dim: int, count: int) -> np.ndarray:
    """A placement ``(n, m, 1)`` that is singular only if all are."""
    return np.asarray(lanes.unit(np.random.default_rng(1).normal(size=(dim, count, 1))))


def start_of(init: Array, task: Task) -> tuple[Array, tuple[Check, ...]]:
    """A given start ``(m, n, lanes)`` as unit directions ``(n, m, lanes)``."""
    xp = lanes.namespace(init)
    init = xp.where(task.free[:, None] > 0, init, task.fixed.swapaxes(0, 1))
    largest = lanes.largest(abs(init), 1)
    zero = Check(
        largest == 0,
        lambda lane: f"init has a zero direction for sensor {np.argmin(largest[:, lane])}",
    )
    return lanes.unit(init.swapaxes(0, 1) / largest[None]), (faults.finite("init", init), zero)


def _full_rank(root: Array, task: Task) -> Check:
    """With each sensor scaled to its own strength, so that a weak one counts."""
    xp, n, lengths = lanes.namespace(root), len(task.fixed), lanes.length(root)
    lengths = xp.where(task.free > 0, lengths, lanes.largest(lengths * (1 - task.free))[None])
    H = task.held(lanes.constant(generic(n, len(lengths)), root, 3))
    Y = lanes.dot(root[None], (H / xp.where(lengths > 0, lengths, 1)[None])[:, None], 2)
    pivots = small.orthogonalize(Y).inverse

    def words(lane: int) -> str:
        held = "" if task.free.all() else " with these fixed sensors"
        rank = min(np.linalg.matrix_rank(Y[..., lane], rtol=1e-12), n - 1)
        return (
            f"every placement is singular: phi{held} has rank {rank}, "
            f"and {n}-D needs {n} independent measurements"
        )

    return Check(~(pivots * lanes.inner(Y, Y)[None] < 1e24), words)


def examine(given: Given, task: Task) -> tuple[Scenarios, tuple[Check, ...]]:
    """Scenarios in lanes, of NumPy or JAX, and the checks that their ``fault`` counts through."""
    root, error, checks = given.root()
    if given.init is not None:
        checks += start_of(given.init, task)[1]
    if isinstance(given.model, General):
        checks += (_full_rank(root, task),)
    found, checks = _scaled(root, error, checks, len(task.fixed))
    if isinstance(given.model, AOA) and len(task.fixed) == 3:
        limit = given.model.steepest(given.model.noise().matrix)
        found = found._replace(steepest=lanes.namespace(limit).where(found.independent, 1, limit))
    return found, checks


def _scaled(
    root: Array, error: Array, checks: tuple[Check, ...], dim: int
) -> tuple[Scenarios, tuple[Check, ...]]:
    xp, (k, m, _) = lanes.namespace(root), root.shape
    if k > m:
        root = lanes.by_matrix(lambda stack: xp.linalg.qr(stack, mode="r"), root)
    elif k < m:
        root = xp.pad(root, ((0, m - k), (0, 0), (0, 0)))
    scale, most = lanes.inner(root, root) / dim, float(np.finfo(root.dtype).max) ** 0.81
    extreme = ~((scale > 1 / most) & (scale < most))
    checks += (Check(extreme, lambda _: "the information overflows or vanishes: use other units"),)
    coupled = lanes.anywhere((root != 0) & (lanes.identity(root) == 0))
    factor = root * (1 / xp.sqrt(scale))[None, None]
    return Scenarios(factor, scale, error, ~coupled, faults.first_failed(checks)), checks


def prepare(form: Form, given: Given, task: Task, used: Array) -> tuple[Scenarios, State]:
    """The stage, for a block of which the first ``used`` rows count."""
    tile, block = form.tiling[:2]
    scenarios = tiles.each_tile(
        lambda rows: examine(tiles.gather(given, rows), task)[0], tile, block, used
    )
    return scenarios, blank(form, scenarios, used)


def from_information(W: Array, dim: int) -> tuple[Scenarios, Array]:
    """Scenarios for a ``W`` that may be singular, and the share of its diagonal that was added.

    The share is more than the rounding of the root, so a bound for that root holds for W.
    """
    m, weights = len(W), lanes.diagonal(W)
    lengths = jnp.sqrt(weights)
    unit, uneven = noise.correlation_of(W, 1 / jnp.where(weights == 0, 1, lengths))

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift = jnp.where(carry[2], 16 * carry[0], carry[0])
        upper = factors.cholesky(unit + shift[None, None] * lanes.identity(W)).upper
        failed = lanes.anywhere(~(abs(upper) < jnp.inf))
        return shift, upper, failed & (16 * shift <= MOST_SHIFT[W.dtype.name])

    least = jnp.full_like(W[0, 0], (m + 4) * lanes.epsilon(W) / 16)
    first = least, W, jnp.ones(least.shape, bool)
    shift, upper, _ = lax.while_loop(lambda carry: carry[2].any(), attempt, first)
    return _scaled(upper * lengths[None], 0 * shift, (Check(uneven, str),), dim)[0], shift
