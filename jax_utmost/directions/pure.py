"""The optimum as a pure JAX function, for a caller's ``jit``, ``vmap`` and ``grad``."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jax_utmost.bfgs.limits import direction_of
from jax_utmost.bfgs.termination import TOLERANCE
from jax_utmost.common import checks
from jax_utmost.common.types import Array, Known, SameTree, Tree
from jax_utmost.directions import device_driver
from jax_utmost.directions.blocks import solve_checked
from jax_utmost.directions.options import MAX_STARTS, check_options
from jax_utmost.directions.problem import DirectionProblem
from jax_utmost.directions.search import plan, scenarios
from jax_utmost.directions.search.scenarios import RawInputs
from jax_utmost.directions.solve import warn_of
from jax_utmost.directions.state import Runs, Scenarios, SharedInputs, Structure
from jax_utmost.directions.validation import check_dim, check_problem
from jax_utmost.engine import lanes, operation, xla
from jax_utmost.models import Model
from jax_utmost.models.base import check_size
from jax_utmost.models.criteria import criterion_named
from jax_utmost.models.information import Roots

# A gradient has only half the digits of the value, so runs go this much further than in `solve`.
TIGHTER = 1e-2
# In float32 the allowance for rounding alone is wider than the usual gap of a proof.
ROUGH_PROOF = 1e-4


class BestDirections(NamedTuple):
    """What `best_directions` returns. The fields are as in a `Design`."""

    directions: jax.Array
    value: jax.Array
    lower_bound: jax.Array
    witness: jax.Array
    converged: jax.Array


def _by_envelope(
    compute: Callable[[Tree], tuple[Tree, Tree, Any]], inputs: Tree
) -> tuple[Tree, Tree]:
    """From a function that gives a value, its slopes in ``inputs``, and more that is held still."""
    sealed = jax.custom_jvp(compute)

    @sealed.defjvp
    def _(*arguments: object) -> NoReturn:
        raise NotImplementedError("the optimal value has first derivatives only")

    @jax.custom_jvp
    def function(inputs: Tree) -> tuple[Tree, Tree]:
        value, _, more = compute(inputs)
        return value, more

    @function.defjvp
    def _(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[Tree, Tree]:
        value, slopes, more = sealed(*primals)
        parts = jax.tree.map(
            lambda a, b: jnp.sum(a * b.astype(a.dtype), range(value.ndim, a.ndim)),
            slopes,
            *tangents,
        )
        change = sum(jax.tree.leaves(parts), jnp.zeros_like(value))
        return (value, more), (change, jax.tree.map(jnp.zeros_like, more))

    return function(inputs)


def _in_lanes(tree: SameTree, axes: int) -> SameTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x.reshape(-1, *x.shape[axes:]), 0, -1), tree)


def _with_axes(tree: SameTree, shape: tuple[int, ...]) -> SameTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0).reshape(shape + x.shape[:-1]), tree)


def best_directions(
    information: Array, criterion: str = "A", *, dim: int = 3, seed: Array | int = 0
) -> BestDirections:
    """The default search of `solve` for the information H'WH, as a pure JAX function of W.

    It follows its input's dtype, and composes with ``jit``, ``vmap`` and the ``grad`` of ``value``.
    The other fields have no gradient. A W that is not finite, symmetric and positive semidefinite,
    or whose rank is below ``dim``, gives NaN in its own lane.

    Args:
        information: W, ``(..., m, m)``. It may be singular, as that of TDOA is.
        criterion: ``"A"``, ``"D"`` or ``"E"``. It is static, as ``dim`` is.
        dim: 2 or 3.
        seed: Seeds the starts.

    >>> print(round(float(ju.best_directions(jnp.eye(6)).value), 4))
    1.5
    """
    rule = criterion_named(criterion)
    n = check_dim(dim)
    W = jnp.asarray(
        information
        if isinstance(information, jax.Array)
        else checks.real_array("information", information)
    )
    if W.ndim < 2 or not n <= W.shape[-1] == W.shape[-2] or W.dtype.kind in "cb":
        raise ValueError(
            f"information must be real and (..., m, m) with m at least {n}, not {W.dtype} {W.shape}"
        )
    check_size(m := W.shape[-1])
    if W.dtype.name not in TOLERANCE:
        W = W.astype(float if W.dtype.kind in "iu" else np.float32)
    shared = plan.shared_inputs(np.zeros((m, n)), np.eye(n), 0, TIGHTER * TOLERANCE[W.dtype.name])
    if W.dtype == np.float32:
        shared = shared._replace(proof=jnp.float32(ROUGH_PROOF), polish=jnp.int32(0))
    if checks.is_traced(seed):
        words: Any = jnp.stack([jnp.uint32(0), jnp.asarray(seed).astype(np.uint32)])
    else:
        words = plan.seed_words(checks.whole_number("seed", seed, 0))
    recipe = device_driver.Recipe(
        rule, Structure(), tuple(plan.default_plan(m, Structure(), m)), True
    )
    value, (H, bound, witness, converged) = _by_envelope(
        functools.partial(_of_information, recipe, shared._replace(seed=words)), W
    )
    return BestDirections(H, value, bound, witness, converged > 0)


@functools.partial(jax.jit, static_argnums=0)
def _of_information(
    recipe: device_driver.Recipe, shared: SharedInputs, W: Array
) -> tuple[Tree, Tree, Any]:
    rule = recipe.criterion
    n = len(shared.fixed)
    shape = W.shape[:-2]
    with xla.plain_settings(jax.config.values["jax_enable_x64"]):
        own, shift = _with_axes(
            scenarios.from_information(_in_lanes(jnp.asarray(W), len(shape)), n), shape
        )
        found = device_driver.search(recipe, shared, own)
        pull = found.unturned.mT @ found.sensitivity @ found.unturned
        # The root is that of W with a little added to its diagonal, whose effect is taken out.
        change = shift * jnp.sum(jnp.diagonal(pull, 0, -2, -1) * jnp.sum(own.factor**2, -2), -1)
        share = change / n if rule.logarithmic else change / (found.value * own.scale)
        value = found.value + (change if rule.logarithmic else change / own.scale)
        slopes = -pull * (1 / own.scale)[..., None, None] ** rule.degree
        results = (
            value,
            slopes,
            (found.directions, found.lower_bound, found.witness, found.converged),
        )
        return jax.tree.map(
            lambda x: jnp.where(
                jnp.expand_dims(share < 0.1, range(len(shape), x.ndim)), x, jnp.nan
            ),
            results,
        )


def optimal_value(
    model: Model | Sequence[Model],
    criterion: str = "A",
    *,
    dim: int = 3,
    ranges: Array | None = None,
    count: int | None = None,
    fixed: Mapping[int, Array] | None = None,
    elevation: tuple[Array, Array] | None = None,
    azimuth: tuple[Array, Array] | None = None,
    prior: Array | None = None,
    known: Known = None,
    starts: int | None = None,
    seed: int = 0,
) -> Array:
    """The ``value`` of `solve`, differentiable in the noise, ``ranges``, the limits and ``prior``.

    By the envelope theorem the optimal directions may be held still, so one solve gives the
    whole gradient. It works under ``jax.grad``, ``jax.jvp``, ``jit`` and ``vmap``, in float64.
    The gradient in a covariance is symmetric. Second derivatives are not available.

    >>> slope = jax.grad(lambda sigma: ju.optimal_value(ju.TOA(sigma=sigma), count=6))(1.0)
    >>> print(round(float(slope), 4))
    3.0
    """
    problem = check_problem(
        model,
        criterion,
        dim,
        count=count,
        fixed=fixed,
        known=known,
        ranges=ranges,
        prior=prior,
        elevation=elevation,
        azimuth=azimuth,
    )
    seed = checks.whole_number("seed", seed, 0)
    if starts is None:
        rounds = plan.default_plan(problem.count, problem.structure, int(problem.free.sum()))
    else:
        rounds = [
            plan.Round(plan.Kind.RANDOM, checks.whole_number("starts", starts, 1, MAX_STARTS))
        ]
    recipe = device_driver.Recipe(
        problem.solved_criterion, problem.structure, tuple(rounds), starts is None
    )
    shared = plan.shared_inputs(
        problem.fixed, problem.open_axes, seed, TIGHTER * TOLERANCE["float64"]
    )
    # What JAX does not trace stays in NumPy, and so in float64.
    leaves, tree = jax.tree.flatten(problem.given)
    traced = {index: leaf for index, leaf in enumerate(leaves) if checks.is_traced(leaf)}
    dtype = jnp.result_type(float, *traced.values())

    def filled(arrays: dict[int, Array], shape: tuple[int, ...]) -> RawInputs:
        cores = [leaf.shape[len(problem.shape) :] for leaf in leaves]
        every = [arrays.get(index, leaf) for index, leaf in enumerate(leaves)]
        wide = (
            lanes.namespace(x).broadcast_to(x, shape + core)
            for x, core in zip(every, cores, strict=True)
        )
        given: RawInputs = jax.tree.unflatten(tree, wide)
        return given

    def of_traced(value: Array, slopes: RawInputs) -> Tree:
        flat = jax.tree.leaves(slopes)
        return jax.tree.map(lambda x: x.astype(dtype), (value, {k: flat[k] for k in traced}))

    def on_device(_: None, platform: str, unbatched: None, arrays: dict[int, Array]) -> Tree:
        extra = next((x.shape[: x.ndim - leaves[index].ndim] for index, x in arrays.items()), ())
        shape = extra + problem.shape
        return of_traced(*_on_device(recipe, shared, filled(arrays, shape), shape))

    def compute(arrays: dict[int, Array]) -> Tree:
        if any(map(checks.is_traced, arrays.values())):
            shapes = (
                jax.ShapeDtypeStruct(problem.shape, dtype),
                {index: jax.ShapeDtypeStruct(x.shape, dtype) for index, x in arrays.items()},
            )
            return *operation.apply(on_device, None, shapes, None, arrays, x64=True), ()
        given = filled(jax.tree.map(np.asarray, arrays), problem.shape)
        value, inputs = _by_stages(dataclasses.replace(problem, given=given), starts, seed)
        with jax.ensure_compile_time_eval(), xla.plain_settings():
            slopes = _slopes(problem.structure, shared, *inputs()) if arrays else RawInputs(())
            return *of_traced(jnp.asarray(value), _with_axes(slopes, problem.shape)), ()

    value: Array = _by_envelope(compute, traced)[0]
    return value


def _by_stages(
    problem: DirectionProblem, starts: int | None, seed: int
) -> tuple[np.ndarray, Callable[[], tuple[Any, ...]]]:
    """The value, and a way to what `_slopes` takes. Known numbers go through the kernels of
    `solve`, which are kept on disk, and bad ones are reported as it does."""
    size = problem.size
    axes = problem.structure.axes(problem.dim)
    rule = problem.solved_criterion
    H, S = np.empty((size, problem.dim, problem.count)), np.empty((size, len(axes), len(axes)))

    def keep(rows: range, best: Runs) -> None:
        H[rows] = np.asarray(best.directions)[: len(rows), :, : problem.count]
        S[rows] = np.asarray(best.S)[: len(rows)]

    tight = TIGHTER * TOLERANCE["float64"]
    options = check_options(
        problem.count, starts=starts, seed=seed, certify=not starts, tolerance=tight
    )
    design = solve_checked(problem, options, watch=keep)
    warn_of(design.causes, size)

    def inputs() -> tuple[Any, ...]:
        own = problem.examine(np.arange(size))[0]
        placed = np.moveaxis(H, 0, -1)
        with np.errstate(all="ignore"):
            C = rule.measure(own.roots.jacobian(placed, axes))[1]
            pull = rule.sensitivity(C, np.moveaxis(S, 0, -1)) / own.scale**rule.degree
        return problem.in_lanes(np.arange(size)), own, placed, np.where(own.fault, np.nan, pull)

    return design.value, inputs


def _on_device(
    recipe: device_driver.Recipe, shared: SharedInputs, given: RawInputs, shape: tuple[int, ...]
) -> tuple[Array, RawInputs]:
    given = _in_lanes(jax.tree.map(lambda x: jnp.asarray(x).astype(float), given), len(shape))
    own = scenarios.examine(recipe.structure, given, shared)[0]
    found = device_driver.search(recipe, shared, _with_axes(own, shape))
    H, sensitivity = _in_lanes((found.unturned, found.sensitivity), len(shape))
    pull = sensitivity / (own.scale**recipe.criterion.degree)[None, None]
    return found.value, _with_axes(_slopes(recipe.structure, shared, given, own, H, pull), shape)


@functools.partial(jax.jit, static_argnums=0)
def _slopes(
    structure: Structure,
    shared: SharedInputs,
    given: RawInputs,
    own: Scenarios,
    H: Array,
    pull: Array,
) -> RawInputs:
    """The value's gradient, where ``pull`` is minus its derivative in the information."""
    n = len(H)

    def change(given: RawInputs) -> Array:
        placed = H
        if structure.limited:
            # What is held still is each sensor's place between its limits, so edges take it along.
            assert own.limits is not None
            share = own.limits.coordinates(H) / (own.limits.reach + lanes.tiny(H))
            limits = given.limits(shared, own.independent, H[0])[0]
            placed = shared.held(direction_of(limits.circles(share * limits.reach)))
        stacked = given.whitened(structure, n)
        roots = Roots.of(stacked.radial, stacked.angular, stacked.prior)
        J = roots.jacobian(placed, structure.axes(n))
        information = lanes.dot(J[:, None], J[None], 2)
        return -jnp.sum(lanes.inner(information, pull))

    slopes: RawInputs = jax.grad(change)(given)
    return slopes
