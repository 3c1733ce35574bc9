"""Pure JAX: the estimator's search of a grid and its Gauss-Newton descent, with a lane a fix.

The unknowns ``(p, lanes)`` are the n coordinates, and then any offset that the readings share.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_utmost.common.types import Array
from jax_utmost.engine import lanes, small
from jax_utmost.models import Model, offsets
from jax_utmost.models.hybrid import offset_numbers

STEPS = 100
# A fit has converged when its next step is this many standard deviations.
TOLERANCE = 1e-4
# The scale of a Cauchy loss that is so wide that it is least squares.
PLAIN = 1e9


class SearchSpace(NamedTuple):
    """What all lanes share."""

    sensors: Array  # (n, m)
    box: Array  # (2, n), the corners of the search, which are equal along a known axis
    indices: Array  # (n, points), each grid point's place on the `Starts.lines`


class Starts(NamedTuple):
    """Where to look, given the sensors that are heard. One lane stands for all that hear alike."""

    lines: Array  # (n, side, lanes), the grid's coordinates along each axis
    cell: Array  # (lanes,), the diagonal of its finest cell
    mirror: Array  # (2, n, lanes), a point of those sensors' plane and its normal


class Batch(NamedTuple):
    """With ``gains`` there is one model of one channel, and each lane has its own noise."""

    readings: Sequence[Sequence[Array]]  # (m, lanes) for each model and channel
    roots: Sequence[
        Array | None
    ]  # whiteners (k, m); with gains (m, m, lanes) of the correlation, or None
    gains: Array | None = None  # (m, lanes), one over each deviation; zero where nothing was heard
    known: Array | None = None  # (n, lanes), the position along the known axes
    scale: Array | None = None  # of the Cauchy loss, in deviations
    effects: Sequence[Array] | None = None  # without gains, that of each model's offset, (k,)


class Fit(NamedTuple):
    positions: Array
    cost: Array
    converged: Array


class Walk(NamedTuple):
    """A descent on its way."""

    number: Array  # of the step
    here: Array
    cost: Array
    step: Array
    gain: Array  # that the whole step promises
    length: Array  # the share of the step to try
    done: Array


class FitProblem(NamedTuple):
    models: tuple[Model, ...]
    offset: bool
    search: SearchSpace
    starts: Starts
    batch: Batch

    def misfits(self, positions: Array) -> list[list[Array]]:
        """Predicted less measured ``(m, k, lanes)``, at k positions ``(n, k, lanes)`` for each."""
        paths = self.search.sensors[:, :, None, None] - positions[:, None]
        return [
            model.misfit([part[:, None] for part in own], paths)
            for model, own in zip(self.models, self.batch.readings, strict=True)
        ]

    def whitened(self, values: Sequence[Sequence[Array]]) -> Array:
        """Each model's values ``(m, ...)`` as one stack, less what the offsets can explain."""
        parts = [
            jnp.concatenate([jnp.tensordot(root, each, 1) for each in own])
            for root, own in zip(self.batch.roots, values, strict=True)
            if root is not None
        ]
        effects = [x.reshape(-1, *[1] * (parts[0].ndim - 1)) for x in self.batch.effects or ()]
        return jnp.concatenate(offsets.eliminated(offset_numbers(self.models), effects, parts))

    def residuals(self, unknowns: Array) -> Array:
        """``(readings, k, lanes)``, whose squares sum to the cost."""
        roots, gains, scale = self.batch.roots, self.batch.gains, self.batch.scale
        misfits = self.misfits(unknowns[: len(self.search.sensors)])
        if gains is None or scale is None:
            return self.whitened(misfits)
        z = (misfits[0][0] + unknowns[-1:] * self.offset) * gains[:, None]
        z = jnp.sign(z) * scale * jnp.sqrt(jnp.log1p((z / scale) ** 2))
        return z if roots[0] is None else lanes.dot(roots[0][:, :, None], z[None], 1)

    def placed(self, positions: Array) -> Array:
        """Within the box, or at what is known. ``positions`` lead with their axes."""
        low, high = self.search.box.reshape(2, -1, *[1] * (positions.ndim - 1))
        inside = jnp.clip(positions, low, high)
        if self.batch.known is None:
            return inside
        known = self.batch.known.reshape(len(low), *[1] * (positions.ndim - 2), -1)
        return jnp.where(low < high, inside, known)

    def grid_costs(self, grid: Array) -> Array:
        """``(points, lanes)``. Shared noise makes them one product. Otherwise they are sums of
        absolute misfits, which a wild reading cannot rule."""
        gains = self.batch.gains
        if gains is None:
            paths = self.search.sensors[:, :, None] - grid[:, None, :, 0]
            seen = self.whitened(self.batch.readings)
            expected = self.whitened([model.measure(paths) for model in self.models])
            middle = expected.mean(axis=1, keepdims=True)
            expected = expected - middle
            return (expected**2).sum(axis=0)[:, None] - 2 * expected.T @ (seen - middle)
        misfit = self.misfits(self.placed(grid))[0][0]
        gains = gains[:, None]
        weights = gains
        for _ in range(2 * self.offset):
            misfit = misfit - (lanes.dot(weights, misfit) / lanes.total(weights))[None]
            weights = gains / (jnp.abs(misfit) + self.starts.cell)
        return lanes.dot(gains, jnp.abs(misfit))


def _descend(problem: FitProblem, start: Array) -> Fit:
    """Gauss-Newton within the box. Each lane's step length follows a parabola of its cost."""
    n, count = start.shape
    low, high = problem.search.box[..., None]
    if problem.offset and problem.batch.gains is not None:
        misfit = problem.misfits(start[:, None])[0][0][:, 0]
        heard = jnp.where(problem.batch.gains > 0, misfit, jnp.nan)
        start = jnp.concatenate([start, -jnp.nanmedian(heard, axis=0, keepdims=True)])
    size = 1e-7 * problem.starts.cell
    eye = np.eye(len(start))[..., None]

    def looked_at(here: Array) -> tuple[Array, Array, Array]:
        """The cost, the next step, and what that should gain."""
        found = problem.residuals(here[:, None] + size * np.pad(eye, ((0, 0), (1, 0), (0, 0))))
        r = found[:, 0]
        slopes = jnp.moveaxis(found[:, 1:] - found[:, :1], 1, 0)
        gradient = lanes.dot(slopes, r[None], 1)
        # An axis is held where it is known, or where the fit presses against the box.
        pressed = jnp.where(gradient[:n] > 0, here[:n] <= low, here[:n] >= high)
        free = ~jnp.pad(pressed | (low == high), ((0, len(here) - n), (0, 0)))
        slopes, gradient = jnp.where(free[:, None], slopes, 0), jnp.where(free, gradient, 0)
        # A little damping carries a fit through places where the geometry is singular.
        damping = (1e-6 * jnp.sqrt(lanes.inner(slopes, slopes)) + 1e-100)[None, None] * eye
        inverse = small.orthogonalize(jnp.concatenate([slopes, damping], axis=1)).inverse_gram()
        step = -lanes.dot(inverse, gradient[:, None])
        return lanes.dot(r, r), size * step, -lanes.dot(step, gradient)

    def advance(now: Walk) -> Walk:
        trial = now.here + now.length[None] * now.step
        trial = jnp.concatenate([problem.placed(trial[:n]), trial[n:]])
        found = looked_at(trial)
        change = found[0] - now.cost
        lower = (change < 0) & ~now.done
        t = now.length
        curvature = jnp.maximum(change + 2 * t * now.gain, 1e-300)
        length = jnp.fmin(jnp.fmax(jnp.fmin(t**2 * now.gain / curvature, 3 * t), 0.1 * t), 4)
        still = jnp.where(lower, -change < TOLERANCE**2 / 100, t < 1e-9)
        done = now.done | (now.number > 0) & (now.gain < TOLERANCE**2) | still
        moved = lanes.choose(lower, (trial, *found), (now.here, now.cost, now.step, now.gain))
        return Walk(now.number + 1, *moved, jnp.where(now.number > 0, length, 1), done)

    zeros = jnp.zeros(count)
    first = Walk(jnp.int32(0), start, zeros + jnp.inf, 0 * start, zeros, zeros + 1, zeros > 0)
    end = lax.while_loop(lambda now: (now.number <= STEPS) & ~now.done.all(), advance, first)
    here, cost, done = end.here, end.cost, end.done
    edge = (((here[:n] <= low) | (here[:n] >= high)) & (low < high)).any(axis=0)
    return Fit(here[:n], cost, done & ~edge & jnp.isfinite(cost))


def locate(
    models: tuple[Model, ...], offset: bool, search: SearchSpace, starts: Starts, batch: Batch
) -> Fit:
    """The likeliest of several fits, as a coarse grid can rank two valleys wrongly.

    They start from the best grid point, the best one well away from it, and the best fit's mirror
    image in the plane of the sensors that are heard. Lanes with their own noise have a coarser
    grid, and start from the middle of those sensors too.
    """
    problem = FitProblem(models, offset, search, starts, batch)
    costs = problem.grid_costs(jnp.take_along_axis(starts.lines, search.indices[..., None], 1))
    best = search.indices[:, costs.argmin(axis=0)]
    apart = (search.indices[:, :, None] - best[:, None]).astype(costs.dtype)
    near = lanes.dot(apart, apart) < 4 * lanes.total(1.0 * (search.box[0] < search.box[1]))
    next_best = search.indices[:, jnp.where(near, jnp.inf, costs).argmin(axis=0)]
    first, second = (
        jnp.take_along_axis(starts.lines, each[:, None], 1)[:, 0] for each in (best, next_best)
    )
    centre, normal = starts.mirror

    # A little off the middle, which may be on a sensor or a plane of symmetry.
    middle = centre + np.array([0.13, 0.07, 0.11])[: len(centre), None] * starts.cell
    middle = jnp.broadcast_to(middle, first.shape)

    def from_start(index: Array, fits: tuple[Fit, Array]) -> tuple[Fit, Array]:
        best, last = fits
        image = best.positions - 2 * lanes.dot(best.positions - centre, normal)[None] * normal
        points = [first, second, image]
        own, counts = problem, jnp.array(True)
        if batch.scale is not None:
            # Far from the fix a robust loss is flat, so least squares leads from the middle.
            points[2:2] = middle, last
            counts = index != 2
            own = own._replace(batch=batch._replace(scale=jnp.where(counts, batch.scale, PLAIN)))
        other = _descend(own, problem.placed(jnp.stack(points)[index]))
        margin = jnp.where(other.converged & ~best.converged, -1e-6, 1e-6)
        better = counts & (other.cost < best.cost - margin)
        return lanes.choose(better, other, best), other.positions

    none = Fit(first, jnp.full(first.shape[1], jnp.inf), jnp.zeros(first.shape[1], bool))
    found: Fit = lax.fori_loop(0, 3 if batch.scale is None else 5, from_start, (none, first))[0]
    return found
