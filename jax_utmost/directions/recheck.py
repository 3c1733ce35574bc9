"""The witness's bound of docs/proof.md in plain NumPy, apart from the solver's own code for it."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.common.types import Array, Known
from jax_utmost.directions.problem import DirectionProblem
from jax_utmost.directions.result import ByScenario
from jax_utmost.directions.validation import check_problem
from jax_utmost.models import Model


def check_bound(
    model: Model | Sequence[Model],
    witness: ArrayLike,
    criterion: str = "A",
    *,
    dim: int = 3,
    ranges: ArrayLike | None = None,
    fixed: Mapping[int, ArrayLike] | None = None,
    elevation: tuple[ArrayLike, ArrayLike] | None = None,
    azimuth: tuple[ArrayLike, ArrayLike] | None = None,
    prior: ArrayLike | None = None,
    known: Known = None,
    block: ArrayLike | None = None,
) -> ByScenario:
    """The value below which no placement can go, by a ``witness`` ``(..., m)``.

    Any positive witness gives a true bound. That of a `Design` gives its ``lower_bound``, before
    the solver's allowance for rounding, but under limits the solver may have a higher one. Invalid
    scenarios give NaN, and so does AOA in 3-D, unless it is independent and alone.

    ``block`` is a design's ``witness_block``. If a prior or fixed sensors call for one and none is
    given, the best is sought, which is slow. The other arguments are those of `solve`.

    >>> print(round(ju.check_bound(ju.TOA(sigma=1.0), [1, 1, 1, 1, 1, 1]), 12))
    1.5
    """
    y = np.atleast_1d(checks.real_array("witness", witness)).astype(np.float64)
    if (y <= 0).any():
        raise ValueError("every entry of the witness must be positive")
    values = {"ranges": ranges, "prior": prior, "elevation": elevation, "azimuth": azimuth}
    problem = check_problem(
        model, criterion, dim, count=y.shape[-1], fixed=fixed, known=known, **values
    )
    structure = problem.structure
    axes = list(problem.structure.axes(dim))
    if block is not None and not structure.block:
        raise ValueError("block belongs to a prior or to fixed sensors: give them, as to solve")
    found = problem.examine(np.arange(problem.size))[0]

    def unscaled(root: Array | None) -> np.ndarray:
        assert root is not None
        with np.errstate(all="ignore"):
            root = np.moveaxis(np.where(found.fault, np.nan, root * np.sqrt(found.scale)), -1, 0)
        return root.reshape(problem.shape + root.shape[1:])

    if structure.angular:
        with np.errstate(divide="ignore"):
            variances = _bearing_variances(unscaled(found.angular))
        variances = variances if structure.closed else variances * np.nan
        return problem.criterion.value(problem.criterion.pool(variances.T).T, dim)
    root = unscaled(found.factor)  # W = root' root
    free = problem.free if structure.block else np.ones(problem.count, bool)
    reach = 1.0
    if problem.given.elevation and 2 not in axes:
        reach = np.cos(np.clip(0, *problem.given.elevation))[..., None, :]
    columns = (root * reach / np.sqrt(y)[..., None, :])[..., free]
    total = y[..., free].sum(-1)
    if not structure.block:
        return problem.criterion.value(_size(problem, columns, total), len(axes))
    held = root @ problem.fixed[:, axes]
    if structure.prior:
        held = np.concatenate([held, unscaled(found.prior).mT], axis=-2)
        columns = np.pad(columns, [(0, 0)] * (columns.ndim - 2) + [(0, len(axes)), (0, 0)])
    if block is None:
        sought = np.vectorize(_sought, signature="(a,b),(),(a,c)->()", excluded={0})
        size = sought(problem, columns, total, held)[()]
    else:
        size = _with_block(problem, columns, total, held, _root_of(block, dim, axes))
    return problem.criterion.value(size, len(axes))


def _size(problem: DirectionProblem, columns: np.ndarray, trace: np.ndarray | float) -> Array:
    """The bound as a size, from a root of M and the trace of Y."""
    unknowns = problem.dim - len(problem.known)
    valid = np.isfinite(columns.sum(axis=(-2, -1)))
    columns = np.where(valid[..., None, None], columns, 0)
    mu = np.linalg.svd(columns, compute_uv=False)[..., :unknowns] ** 2
    mu = np.where(valid[..., None], mu, np.nan) * np.asarray(trace)[..., None]
    return problem.criterion.pool(problem.criterion.relaxed(mu.T)).T


def _root_of(block: ArrayLike, dim: int, axes: list[int]) -> np.ndarray:
    """L with L L' the block on the axes that are estimated. An invalid scenario's stays NaN."""
    B = checks.real_array("block", block).astype(np.float64)
    if B.shape[-2:] != (dim, dim):
        raise ValueError(f"block must have shape (..., {dim}, {dim}), not {B.shape}")
    B = (B + B.mT)[..., axes, :][..., axes] / 2
    valid = np.isfinite(B.sum(axis=(-2, -1), keepdims=True))
    try:
        return np.where(valid, np.linalg.cholesky(np.where(valid, B, np.eye(len(axes)))), np.nan)
    except np.linalg.LinAlgError:
        raise ValueError("block must be positive definite") from None


def _with_block(
    problem: DirectionProblem,
    columns: np.ndarray,
    total: np.ndarray | float,
    held: np.ndarray,
    L: np.ndarray,
) -> Array:
    parts = columns, np.linalg.solve(L, held.mT).mT
    shape = np.broadcast_shapes(*(each.shape[:-1] for each in parts))
    root = np.concatenate([np.broadcast_to(x, shape + x.shape[-1:]) for x in parts], axis=-1)
    return _size(problem, root, total + (L**2).sum(axis=(-2, -1)))


def _sought(
    problem: DirectionProblem, columns: np.ndarray, total: float, held: np.ndarray
) -> float:
    """The highest bound of one scenario over the blocks. Each that is tried is a true one."""
    from scipy import optimize

    if not np.isfinite(columns.sum() + held.sum()):
        return np.nan
    # In the principal axes of what is held, the best block is not far from diagonal.
    across, sizes, _ = np.linalg.svd(held, full_matrices=False)
    held = (across * sizes)[:, sizes > 1e-12 * sizes[0]]
    k = held.shape[1]
    unit = np.diag(sizes[:k] / (np.linalg.norm(columns) or 1) * len(columns) ** 0.5)

    def loss(x: np.ndarray) -> float:
        L = np.diag(np.exp(np.clip(x[:k], -18, 18)))
        L[np.tril_indices(k, -1)] = x[k:]
        return -float(np.log(_with_block(problem, columns, total, held, unit @ L)))

    x = np.zeros(k * (k + 1) // 2)
    for _ in range(2 * bool(k)):
        x = optimize.minimize(loss, x, method="BFGS", tol=1e-9).x
        x = optimize.minimize(loss, x, method="Nelder-Mead", tol=1e-9).x
    return float(np.exp(-loss(x)))


def _bearing_variances(root: np.ndarray) -> np.ndarray:
    """Independent bearings in 3-D need no witness, as their optimum has a closed form."""
    weights = np.diagonal(root, axis1=-2, axis2=-1) ** 2
    independent = (root**2 == weights[..., None] * np.eye(root.shape[-1])).all(axis=(-2, -1))
    weights = np.sort(np.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(1, 0)]), axis=-1)
    first = weights[..., -1]
    second = weights[..., -2]
    rest = weights[..., :-2].sum(axis=-1)
    low = np.minimum(np.minimum(rest, (second + rest) / 2), (first + second + rest) / 3)
    first, second = np.maximum(first, low), np.maximum(second, low)
    information = np.stack([second + low, first + low, first + second], axis=-1)
    return np.where(independent[..., None], 1 / information, np.nan)
