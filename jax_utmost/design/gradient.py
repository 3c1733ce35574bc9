"""The optimal value as a function that JAX can differentiate."""

from __future__ import annotations

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost import checks
from jax_utmost.design.options import Options, check_options
from jax_utmost.design.problem import Problem, check_problem
from jax_utmost.design.search import Search
from jax_utmost.design.solve import solve_checked, warn_of
from jax_utmost.models import Model
from jax_utmost.models.base import CORE_AXES, take


def optimal_value(
    model: Model,
    criterion: str = "A",
    *,
    dim: int = 3,
    ranges: Any = None,
    count: int | None = None,
    fixed: Any = None,
    starts: int | None = None,
    seed: int = 0,
) -> Array:
    """The ``value`` of `solve`, differentiable in ``cov``, ``pair_cov``, ``sigma`` and ``ranges``.

    By the envelope theorem the optimal directions may be held still, so one solve gives the
    whole gradient. It works under ``jax.grad``, ``jax.jvp``, ``jit`` and ``vmap``. The gradient
    in a covariance is symmetric. Second derivatives are not available.

    >>> import jax, jax_utmost as ju
    >>> slope = jax.grad(lambda sigma: ju.optimal_value(ju.TOA(sigma=sigma), count=6))(1.0)
    >>> print(round(float(slope), 4))
    3.0
    """
    problem = check_problem(model, criterion, dim, ranges, count, fixed)
    options = check_options(
        problem.count, starts=starts, seed=seed, certify=starts is None, tolerance=1e-11
    )
    every = model._arrays | problem.arrays
    # What JAX does not trace stays on the host, in float64.
    traced = {name: array for name, array in every.items() if checks.is_traced(array)}
    if "phi" in traced:
        raise ValueError("phi cannot be traced: give it as a NumPy array")
    dtype = jnp.result_type(float, *traced.values())
    cores = {"cov": every.get("cov"), "pair_cov": every.get("pair_cov")}
    shapes = {
        name: problem.shape + (cores[name].shape[-2:] if name in cores else (problem.count,))  # type: ignore[union-attr]
        for name in traced
    }
    layout = (
        jax.ShapeDtypeStruct(problem.shape, dtype),
        {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes.items()},
    )

    def on_host(numbers: dict[str, Any]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        arrays = every | {name: np.asarray(array) for name, array in numbers.items()}
        known = dataclasses.replace(
            problem,
            model=model._with({name: arrays[name] for name in model._arrays}),
            arrays={name: arrays[name] for name in problem.arrays},
        )
        value, slopes = _value_and_slopes(known, options)
        return value.astype(dtype), {
            name: slopes[name].reshape(shapes[name]).astype(dtype) for name in numbers
        }

    def compute(numbers: dict[str, Any]) -> Any:
        if not any(map(checks.is_traced, numbers.values())):
            return jax.tree.map(jnp.asarray, on_host(numbers))

        def callback(numbers: dict[str, Any]) -> Any:
            # A fresh thread is outside the running computation and the caller's JAX settings.
            arrays = jax.tree.map(np.asarray, numbers)
            with ThreadPoolExecutor(1) as pool:
                return pool.submit(on_host, arrays).result()

        return jax.pure_callback(callback, layout, numbers, vmap_method="sequential")

    @jax.custom_jvp
    def value(numbers: dict[str, Any]) -> Array:
        return compute(numbers)[0]

    @value.defjvp
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Array, Array]:
        result, slopes = compute(primals[0])
        change = jnp.zeros_like(result)
        for name, slope in slopes.items():
            tangent = jnp.broadcast_to(tangents[0][name], slope.shape).astype(dtype)
            change += jnp.sum(slope * tangent, axis=tuple(range(-CORE_AXES[name], 0)))
        return result, change

    return value(traced)


def _value_and_slopes(
    problem: Problem, options: Options
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The optimal values, and their gradients in flat scenarios."""
    m, model = problem.count, problem.model
    noise = next(name for name in ("cov", "pair_cov", "sigma") if name in model._arrays)
    core = (m,) if noise == "sigma" else model._arrays[noise].shape[-2:]
    slopes = {
        noise: np.full((problem.size, *core), np.nan),
        "ranges": np.full((problem.size, m), np.nan),
    }

    def visit(search: Search) -> None:
        rows, directions = search.scenarios.rows, search.best.directions
        own = model._take(problem.shape, rows)
        root = own._whitener(m).matrix
        ranges = (
            take("ranges", problem.arrays["ranges"], problem.shape, rows)
            if model._fades
            else np.ones((1, 1))
        )
        crlb = problem.bound(root / ranges[:, None, :], directions).crlb
        # At a repeated eigenvalue of E only the optimal multiplier gives the true derivative.
        S = _top_projector(crlb) if problem.bearings else search.best.S
        sensitivity = problem.criterion.sensitivity(crlb, S)
        by_cov, by_range = 0.0, 0.0
        for channel in model._rows(directions):
            whitened = root @ (channel / ranges[:, :, None])
            pulled = own._noise_gradient(m, whitened)
            by_cov = by_cov + pulled @ sensitivity @ pulled.swapaxes(1, 2)
            by_range = (
                by_range
                + 2
                * np.sum(channel * (root.swapaxes(1, 2) @ whitened @ sensitivity), -1)
                / ranges**2
            )
        if noise == "sigma":
            by_cov = 2 * own._arrays["sigma"] * np.diagonal(by_cov, axis1=1, axis2=2)
        slopes[noise][rows], slopes["ranges"][rows] = by_cov, by_range * model._fades

    design = solve_checked(problem, options, visit=visit)
    warn_of(design)
    return np.asarray(design.value), slopes


def _top_projector(crlb: np.ndarray) -> np.ndarray:
    """The even mix of the axes that share the largest variance."""
    values, vectors = np.linalg.eigh(crlb)
    top = values >= values[:, -1:] * (1 - 1e-5)
    return np.asarray(
        (vectors * (top / top.sum(axis=1, keepdims=True))[:, None, :]) @ vectors.swapaxes(1, 2)
    )
