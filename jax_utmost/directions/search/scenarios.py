"""The first stage: from noise and ranges, or from W, to checked roots. All in lanes."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_utmost.bfgs.limits import RIGHT, Arc, Limits, limits_of
from jax_utmost.common.types import Array, SameArray, Tree
from jax_utmost.directions.state import (
    Scenarios,
    SearchState,
    SharedInputs,
    StaticShape,
    Structure,
    blank,
)
from jax_utmost.engine import factors, lanes, small, tiles
from jax_utmost.engine.lanes import Operator
from jax_utmost.models import AOA, General, Model, faults, hybrid, noise
from jax_utmost.models.faults import Check
from jax_utmost.models.information import Axes, embedded, taken

# A W counts as positive semidefinite if this share of its diagonal makes it definite.
MOST_SHIFT = {"float64": 1e-6, "float32": 1e-3}
# The rounding error of a bound that comes from the factors of its block, at the floor of a witness.
BLOCK_ERROR = 1e-10


class StackedRoots(NamedTuple):
    """As `Roots`, of any height and not yet scaled."""

    radial: Array | None
    angular: Array | None
    prior: Array | None
    error: Array
    checks: tuple[Check, ...]


class RawInputs(NamedTuple):
    """What varies by scenario. What is not given is None."""

    models: tuple[Model, ...]
    ranges: Array | None = None  # (m,)
    init: Array | None = None  # (m, n)
    prior: Array | None = None  # (n, n)
    elevation: Arc | None = None  # (low, high), each (m,)
    azimuth: Arc | None = None

    def named(self) -> list[tuple[str, Array]]:
        """The arrays with their names, in the order of the tree's leaves."""
        own = [item for each in self.models for item in each.arrays.items()]
        rest = zip(self._fields[1:], self[1:], strict=True)
        return own + [(name, x) for name, value in rest for x in jax.tree.leaves(value)]

    def whitened(self, structure: Structure, dim: int) -> StackedRoots:
        """Roots stack, as the information of a hybrid adds."""
        found = hybrid.whiteners(self.models)
        stacks: tuple[list[Array], ...] = [], []
        for model, own in zip(self.models, found, strict=True):
            stacks[structure.angular and not model.by_range].append(
                self.over_ranges(model, own.matrix)
            )
        prior = None
        if self.prior is not None:
            found.append(noise.whiten_covariance("prior", self.prior, "axis"))
            prior = found[-1].matrix.swapaxes(0, 1)
            flat_bearings = not structure.angular and not self.models[0].by_range
            prior = taken(AOA.rows(prior)[0] if flat_bearings else prior, structure.axes(dim))
        checks = tuple(check for own in found for check in own.checks)
        if all("sigma" in each.arrays for each in self.models):
            checks += (self._all_take_readings(),)
        if self.ranges is not None:
            checks += (faults.positive("ranges", self.ranges),)
        radial, angular = (
            lanes.namespace(*each).concatenate(each) if each else None for each in stacks
        )
        return StackedRoots(
            radial,
            angular,
            prior,
            functools.reduce(operator.add, (own.error for own in found)),
            checks,
        )

    def _all_take_readings(self) -> Check:
        idle = functools.reduce(operator.and_, (x.arrays["sigma"] == np.inf for x in self.models))
        return Check(
            idle,
            lambda lane: (
                f"sensor {np.argmax(idle[:, lane])} takes no reading, as its sigma is infinity"
                f"{' in every model' * (len(self.models) > 1)}: leave it out"
            ),
        )

    def over_ranges(self, model: Model, matrix: Array) -> Array:
        if self.ranges is None or not model.decays_with_range:
            return matrix
        return matrix * (1 / self.ranges)[None]

    def limits(
        self, shared: SharedInputs, independent: Array, like: Array
    ) -> tuple[Limits, tuple[Check, ...]]:
        """`limits_of` these scenarios. Bearings in 3-D that are not ``independent`` add one."""
        xp = lanes.namespace(like)
        steepest = None
        bearings = [each.steepest() for each in self.models if isinstance(each, AOA)]
        if bearings and len(shared.fixed) == 3:
            steepest = xp.where(independent, RIGHT, -lanes.largest(-xp.stack(bearings)))
        return limits_of(
            self.azimuth, self.elevation, steepest, like, shared.fixed, shared.free > 0
        )


def generic(dim: int, count: int) -> np.ndarray:
    """A placement ``(n, m, 1)`` that is singular only if all are."""
    return np.asarray(lanes.unit(np.random.default_rng(1).normal(size=(dim, count, 1))))


def start_of(init: SameArray, shared: SharedInputs) -> tuple[SameArray, tuple[Check, ...]]:
    """A given start ``(m, n, lanes)`` as unit directions ``(n, m, lanes)``."""
    xp = lanes.namespace(init)
    init = xp.where(shared.pinned[:, None], shared.fixed.swapaxes(0, 1), init)
    largest = lanes.largest(abs(init), 1)
    zero = Check(
        largest == 0,
        lambda lane: f"init has a zero direction for sensor {np.argmin(largest[:, lane])}",
    )
    return lanes.unit(init.swapaxes(0, 1) / largest[None]), (faults.finite("init", init), zero)


def _full_rank(given: RawInputs, own: Scenarios, shared: SharedInputs, axes: Axes) -> Check:
    xp = lanes.namespace(own.scale)
    n, m, _ = shared.fixed.shape
    H = xp.broadcast_to(generic(n, m), (n, m, len(own.scale)))
    if own.limits is None:
        # Each sensor is scaled to its own strength, so that a weak one counts.
        lengths = lanes.length(own.factor)
        lengths = xp.where(
            shared.free > 0, lengths, lanes.largest(lengths * (1 - shared.free))[None]
        )
        H = shared.held(H) / xp.where(lengths > 0, lengths, 1)[None]
    else:
        H = shared.held(own.limits.squeezed(H))
    Y = own.roots.jacobian(H, axes)
    pivots = small.orthogonalize(Y).inverse

    def words(lane: int) -> str:
        held = "" if shared.free.all() else " with these fixed sensors"
        if given.elevation or given.azimuth:
            weakest = np.linalg.svd(np.pad(Y[..., lane], ((0, 0), (0, n))))[0][:, -1]
            unseen = embedded(weakest * np.sign(weakest[np.argmax(abs(weakest))]), axes, n)
            if isinstance(given.models[0], AOA) and own.angular is None:
                unseen = AOA.rows(unseen)[0]
            return (
                f"the limits leave the target unobservable{held}: wherever the sensors stand, some "
                f"direction such as {(unseen.round(3) + 0).tolist()} is not seen. Widen them, or "
                "give known or a prior"
            )
        rank = min(np.linalg.matrix_rank(Y[..., lane], rtol=1e-12), len(Y) - 1)
        what = "phi" if isinstance(given.models[0], General) else f"the information of {m} sensors"
        return (
            f"every placement is singular: {what}{held} has rank {rank}, "
            f"and {len(Y)}-D needs {len(Y)} independent measurements"
        )

    return Check(~(pivots * lanes.inner(Y, Y)[None] < 1e24), words)


def is_simple(given: RawInputs, structure: Structure) -> bool:
    """Whether the geometry alone tells if the information is singular."""
    model, *others = given.models
    special = isinstance(model, General) or (model.decays_with_range and model.offset is not None)
    return not (others or special or structure.known or structure.limited or structure.prior)


def examine(
    structure: Structure, given: RawInputs, shared: SharedInputs
) -> tuple[Scenarios, tuple[Check, ...]]:
    """Scenarios in lanes, of NumPy or JAX, and the checks that their ``fault`` counts through."""
    n = len(shared.fixed)
    whitened = given.whitened(structure, n)
    own, extreme = _scaled(whitened, n)
    checks = whitened.checks
    if given.init is not None:
        checks += start_of(given.init, shared)[1]
    if structure.on_angles:
        like = (own.factor if own.angular is None else own.angular)[0]
        limits, more = given.limits(shared, own.independent, like)
        own = own._replace(limits=limits)
        checks = checks + more
    if not structure.prior and not is_simple(given, structure):
        checks += (_full_rank(given, own, shared, structure.axes(n)),)
    checks += (extreme,)
    if structure.tangent and structure.radial:
        own = own._replace(ceiling=_ceiling(given, structure) / own.scale[None])
    if not structure.angular and (structure.block or structure.known):
        own = own._replace(
            witness_root=_witness_root(given, own, shared, structure),
            error=own.error + BLOCK_ERROR * structure.block,
        )
    return own._replace(fault=faults.first_failed(checks)), checks


def _scaled(whitened: StackedRoots, dim: int) -> tuple[Scenarios, Check]:
    prior = None if whitened.prior is None else whitened.prior.swapaxes(0, 1)
    roots: Tree = whitened.radial, whitened.angular, prior
    xp = lanes.namespace(*roots)
    scale = (
        functools.reduce(operator.add, (lanes.inner(x, x) for x in roots if x is not None)) / dim
    )
    most = float(np.finfo(scale.dtype).max) ** 0.81
    extreme = ~((scale > 1 / most) & (scale < most))
    shrink = 1 / xp.sqrt(xp.where(scale > 0, scale, 1))[None, None]
    square: Tree = [x if x is None else factors.square_root_of(x * shrink) for x in roots]
    radial, angular = square[:2]
    if square[2] is not None:
        square[2] = square[2].swapaxes(0, 1)
    independent = factors.is_diagonal(radial if angular is None else angular)
    check = Check(extreme, lambda _: "the information overflows or vanishes: use other units")
    fault = faults.first_failed([check])
    return Scenarios(
        radial, scale, xp.asarray(whitened.error), independent, fault, angular, square[2]
    ), check


def _ceiling(given: RawInputs, structure: Structure) -> jax.Array:
    """An unknown offset only lowers W, so independent sensors keep their own weights."""
    found: Any = 0.0
    for model in given.models:
        if model.by_range or not structure.angular:
            root = given.over_ranges(model, model.whitener().matrix)
            found = found + lanes.ceiling(Operator(root).gram(), lanes.dot(root, root))
    return found


def _witness_root(
    given: RawInputs, own: Scenarios, shared: SharedInputs, structure: Structure
) -> jax.Array:
    """A root of W for the rows that docs/proof.md bounds: the free sensors, and then the axes."""
    xp = lanes.namespace(own.factor)
    axes = structure.axes(len(shared.fixed))
    root = own.factor * shared.free[None] if structure.block else own.factor
    if given.elevation and 2 in structure.known:
        low, high = given.elevation
        root = root * xp.cos(xp.clip(xp.clip(0 * low, low, high), -RIGHT, RIGHT))[None]
    if not structure.block:
        return root
    held = lanes.dot(own.factor[:, None], taken(shared.fixed, axes)[None], 2)
    root = xp.concatenate([root, held], axis=1)
    if own.prior is None:
        return root
    return xp.concatenate(
        [root, xp.pad(own.prior.swapaxes(0, 1), ((0, 0), (len(root), 0), (0, 0)))]
    )


def prepare(
    static: StaticShape, given: RawInputs, shared: SharedInputs, used: jax.Array
) -> tuple[Scenarios, SearchState]:
    """The stage, for a block of which the first ``used`` rows count."""

    def examined(rows: jax.Array) -> Scenarios:
        own = tiles.gather(given, rows)
        models = tuple(each.among(static.present(shared.free)) for each in own.models)
        return examine(static.structure, own._replace(models=models), shared)[0]

    scenarios = static.tiling.over_block(examined, used)
    return scenarios, blank(static, scenarios, used)


def from_information(W: jax.Array, dim: int) -> tuple[Scenarios, jax.Array]:
    """Scenarios for a ``W`` that may be singular, and the share of its diagonal that was added.

    The share is more than the rounding of the root, so a bound for that root holds for W.
    """
    m = len(W)
    weights = lanes.diagonal(W)
    lengths = jnp.sqrt(weights)
    unit, uneven = noise.correlation_of(W, 1 / jnp.where(weights == 0, 1, lengths))

    def attempt(
        carry: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        shift = jnp.where(carry[2], 16 * carry[0], carry[0])
        upper = factors.cholesky(shift[None, None] * lanes.identity(W) + unit).upper
        failed = lanes.anywhere(~(jnp.abs(upper) < jnp.inf))
        return shift, upper, failed & (16 * shift <= MOST_SHIFT[W.dtype.name])

    least = jnp.full_like(W[0, 0], (m + 4) * lanes.epsilon(W) / 16)
    first = least, W, jnp.ones(least.shape, bool)
    shift, upper, _ = lax.while_loop(lambda carry: carry[2].any(), attempt, first)
    own, extreme = _scaled(StackedRoots(upper * lengths[None], None, None, 0 * shift, ()), dim)
    return own._replace(fault=faults.first_failed((Check(uneven, str), extreme))), shift
