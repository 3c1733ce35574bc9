"""The optimum as a pure JAX function, for a caller's ``jit``, ``vmap`` and ``grad``."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.design.door import check_dim, check_problem
from jax_utmost.design.options import MAX_STARTS
from jax_utmost.design.problem import Problem
from jax_utmost.design.solve import warn_of
from jax_utmost.engine import lanes, operation, xla
from jax_utmost.finish.bfgs import TOLERANCE
from jax_utmost.finish.limits import direction_of
from jax_utmost.models import Model, checks, faults
from jax_utmost.models.base import check_size
from jax_utmost.models.criteria import criterion_named
from jax_utmost.models.information import Roots
from jax_utmost.search import plan, scenarios, whole
from jax_utmost.search.scenarios import Given
from jax_utmost.search.state import Scenarios, Task, Traits

# A gradient has only half the digits of the value, so runs go this much further than in `solve`.
TIGHTER = 1e-2
# In float32 the allowance for rounding alone is wider than the usual gap of a proof.
ROUGH_PROOF = 1e-4


class BestDirections(NamedTuple):
    """What `best_directions` returns. The fields are as in a `Design`."""

    directions: Array
    value: Array
    lower_bound: Array
    witness: Array
    converged: Array


def _by_envelope(compute: Callable[[Any], tuple[Any, Any, Any]], inputs: Any) -> tuple[Any, Any]:
    """From a function that gives a value, its slopes in ``inputs``, and more that is held still."""
    sealed = jax.custom_jvp(compute)

    @sealed.defjvp
    def _(*arguments: Any) -> Any:
        raise NotImplementedError("the optimal value has first derivatives only")

    @jax.custom_jvp
    def function(inputs: Any) -> tuple[Any, Any]:
        value, _, more = compute(inputs)
        return value, more

    @function.defjvp
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        value, slopes, more = sealed(*primals)
        parts = jax.tree.map(
            lambda a, b: jnp.sum(a * b.astype(a.dtype), range(value.ndim, a.ndim)),
            slopes,
            *tangents,
        )
        change = sum(jax.tree.leaves(parts), jnp.zeros_like(value))
        return (value, more), (change, jax.tree.map(jnp.zeros_like, more))

    return function(inputs)


def _in_lanes(tree: Any, axes: int) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x.reshape(-1, *x.shape[axes:]), 0, -1), tree)


def _with_axes(tree: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0).reshape(shape + x.shape[:-1]), tree)


def best_directions(
    information: Any, criterion: str = "A", *, dim: int = 3, seed: Any = 0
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

    >>> import jax.numpy as jnp, jax_utmost as ju
    >>> print(round(float(ju.best_directions(jnp.eye(6)).value), 4))
    1.5
    """
    rule, n = criterion_named(criterion), check_dim(dim)
    W = jnp.asarray(
        information
        if isinstance(information, Array)
        else checks.real_array("information", information)
    )
    if W.ndim < 2 or not n <= W.shape[-1] == W.shape[-2] or W.dtype.kind in "cb":
        raise ValueError(
            f"information must be real and (..., m, m) with m at least {n}, not {W.dtype} {W.shape}"
        )
    check_size(m := W.shape[-1])
    if W.dtype.name not in TOLERANCE:
        W = W.astype(float if W.dtype.kind in "iu" else np.float32)
    task = plan.new_task(np.zeros((m, n)), np.eye(n), 0, TIGHTER * TOLERANCE[W.dtype.name])
    if W.dtype == np.float32:
        task = task._replace(proof=np.float32(ROUGH_PROOF), polish=np.int32(0))
    if checks.is_traced(seed):
        words: Any = jnp.stack([jnp.uint32(0), seed.astype(np.uint32)])
    else:
        words = plan.seed_words(checks.whole_number("seed", seed, 0))
    recipe = whole.Recipe(rule, Traits(), tuple(plan.default_plan(m, Traits(), m)), True)
    value, (H, bound, witness, converged) = _by_envelope(
        functools.partial(_of_information, recipe, task._replace(seed=words)), W
    )
    return BestDirections(H, value, bound, witness, converged > 0)


@functools.partial(jax.jit, static_argnums=0)
def _of_information(recipe: whole.Recipe, task: Task, W: Array) -> tuple[Any, Any, Any]:
    rule, n, shape = recipe.criterion, len(task.fixed), W.shape[:-2]
    with xla.plain_settings(jax.config.values["jax_enable_x64"]):
        own, shift = _with_axes(scenarios.from_information(_in_lanes(W, len(shape)), n), shape)
        found = whole.search(recipe, task, own)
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
    ranges: Any = None,
    count: int | None = None,
    fixed: Any = None,
    elevation: tuple[Any, Any] | None = None,
    azimuth: tuple[Any, Any] | None = None,
    prior: Any = None,
    known: str | Sequence[int | str] | int | None = None,
    starts: int | None = None,
    seed: int = 0,
) -> Array:
    """The ``value`` of `solve`, differentiable in the noise, ``ranges``, the limits and ``prior``.

    By the envelope theorem the optimal directions may be held still, so one solve gives the
    whole gradient. It works under ``jax.grad``, ``jax.jvp``, ``jit`` and ``vmap``, by the search
    of `best_directions` in float64. The gradient in a covariance is symmetric. Second derivatives
    are not available.

    >>> import jax, jax_utmost as ju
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
        rounds = plan.default_plan(problem.count, problem.traits, int(problem.free.sum()))
    else:
        rounds = [
            plan.Round(plan.Kind.RANDOM, checks.whole_number("starts", starts, 1, MAX_STARTS))
        ]
    recipe = whole.Recipe(problem.solved_criterion, problem.traits, tuple(rounds), starts is None)
    task = plan.new_task(problem.fixed, problem.open_axes, seed, TIGHTER * TOLERANCE["float64"])
    # What JAX does not trace stays in NumPy, and so in float64.
    leaves, tree = jax.tree.flatten(problem.given)
    traced = {index: leaf for index, leaf in enumerate(leaves) if checks.is_traced(leaf)}
    dtype = jnp.result_type(float, *traced.values())

    def filled(arrays: dict[int, Any], shape: tuple[int, ...]) -> Given:
        cores = [leaf.shape[len(problem.shape) :] for leaf in leaves]
        every = [arrays.get(index, leaf) for index, leaf in enumerate(leaves)]
        wide = (
            lanes.namespace(x).broadcast_to(x, shape + core)
            for x, core in zip(every, cores, strict=True)
        )
        given: Given = jax.tree.unflatten(tree, wide)
        return given

    def value_and_slopes(_: None, platform: str, shared: None, arrays: dict[int, Any]) -> Any:
        extra = next((x.shape[: x.ndim - leaves[index].ndim] for index, x in arrays.items()), ())
        value, slopes = _of_model(
            recipe, task, filled(arrays, extra + problem.shape), extra + problem.shape
        )
        flat = jax.tree.leaves(slopes)
        return jax.tree.map(
            lambda x: x.astype(dtype), (value, {index: flat[index] for index in arrays})
        )

    def compute(arrays: dict[int, Any]) -> Any:
        if any(map(checks.is_traced, arrays.values())):
            shapes = (
                jax.ShapeDtypeStruct(problem.shape, dtype),
                {index: jax.ShapeDtypeStruct(x.shape, dtype) for index, x in arrays.items()},
            )
            return *operation.apply(value_and_slopes, None, shapes, None, arrays, x64=True), ()
        _report_faults(dataclasses.replace(problem, given=filled(arrays, problem.shape)))
        with jax.ensure_compile_time_eval(), xla.plain_settings():
            return *value_and_slopes(None, "", None, arrays), ()

    value: Array = _by_envelope(compute, traced)[0]
    return value


def _report_faults(problem: Problem) -> None:
    """Where the numbers are known, bad ones are reported as `solve` does."""
    causes = faults.worded(problem.examine(np.arange(problem.size))[1])
    if not problem.shape:
        faults.refuse(causes)
    warn_of(problem.indexed(causes), problem.size)


def _of_model(
    recipe: whole.Recipe, task: Task, given: Given, shape: tuple[int, ...]
) -> tuple[Array, Given]:
    """Three programs, so that outside ``jit`` all models share one compiled search."""
    given = _in_lanes(jax.tree.map(lambda x: jnp.asarray(x).astype(float), given), len(shape))
    own = _examine(recipe.traits, given, task)
    found = whole.search(recipe, task, _with_axes(own, shape))
    pull = _in_lanes((found.unturned, found.sensitivity), len(shape))
    return found.value, _with_axes(_slopes(recipe, given, task, own, *pull), shape)


_examine = jax.jit(lambda *arguments: scenarios.examine(*arguments)[0], static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _slopes(
    recipe: whole.Recipe, given: Given, task: Task, own: Scenarios, H: Array, sensitivity: Array
) -> Given:
    """The value's gradient is that of minus the sensitivity's product with the information."""
    traits, n = recipe.traits, len(H)

    def change(given: Given) -> Array:
        placed = H
        if traits.limited:
            # What is held still is each sensor's place between its limits, so edges take it along.
            share = own.limits.coordinates(H) / (own.limits.reach + lanes.tiny(H))
            limits = given.limits(task, own.independent, H[0])[0]
            placed = task.held(direction_of(limits.circles(share * limits.reach)))
        J = Roots.of(*given.whitened(traits, n)[:3]).jacobian(placed, traits.axes(n))
        information = lanes.dot(J[:, None], J[None], 2)
        return -jnp.sum(lanes.inner(information, sensitivity) / own.scale**recipe.criterion.degree)

    slopes: Given = jax.grad(change)(given)
    return slopes
