"""The bound of docs/proof.md in plain NumPy, apart from the solver's own code for it."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.design.door import check_problem
from jax_utmost.models import Model, checks


def check_bound(
    model: Model,
    witness: ArrayLike,
    criterion: str = "A",
    *,
    dim: int = 3,
    ranges: ArrayLike | None = None,
) -> Any:
    """The value below which no placement can go, by a ``witness`` ``(..., m)``.

    Any positive witness gives a true bound. That of a `Design` gives its ``lower_bound``, before
    the solver's allowance for rounding. Invalid scenarios, and correlated AOA in 3-D, give NaN.

    >>> import jax_utmost as ju
    >>> print(round(ju.check_bound(ju.TOA(sigma=1.0), [1, 1, 1, 1, 1, 1]), 12))
    1.5
    """
    y = np.atleast_1d(checks.real_array("witness", witness)).astype(np.float64)
    if (y <= 0).any():
        raise ValueError("every entry of the witness must be positive")
    problem = check_problem(model, criterion, dim, ranges, y.shape[-1])
    found = problem.examine(np.arange(problem.size))[0]
    with np.errstate(all="ignore"):
        root = np.where(found.fault, np.nan, found.factor * np.sqrt(found.scale))
    root = np.moveaxis(root, -1, 0).reshape(problem.shape + root.shape[:2])  # W = root' root

    if problem.bearings:
        variances = _bearing_variances(root)
    else:
        scaled = root / np.sqrt(y)[..., None, :]
        valid = np.isfinite(scaled.sum(axis=(-2, -1)))[..., None]
        mu = np.linalg.svd(np.nan_to_num(scaled), compute_uv=False)[..., :dim] ** 2
        mu = np.where(valid, mu, np.nan) * y.sum(axis=-1, keepdims=True)
        variances = problem.criterion.relaxed(mu.T).T
    return problem.criterion.value(problem.criterion.pool(variances.T).T, dim)


def _bearing_variances(root: np.ndarray) -> np.ndarray:
    """Independent bearings in 3-D need no witness, as their optimum has a closed form."""
    weights = np.diagonal(root, axis1=-2, axis2=-1) ** 2
    independent = (root**2 == weights[..., None] * np.eye(root.shape[-1])).all(axis=(-2, -1))
    weights = np.sort(weights, axis=-1)
    first, second, rest = weights[..., -1], weights[..., -2], weights[..., :-2].sum(axis=-1)
    low = np.minimum(np.minimum(rest, (second + rest) / 2), (first + second + rest) / 3)
    first, second = np.maximum(first, low), np.maximum(second, low)
    information = np.stack([second + low, first + low, first + second], axis=-1)
    return np.where(independent[..., None], 1 / information, np.nan)
