"""Checking noise, and whitening it: M with M'M the inverse of the covariance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jax_utmost import checks
from jax_utmost.checks import Faults

EPSILON = float(np.finfo(np.float64).eps)
# Correlations may differ across the diagonal by a few roundings of float32.
ASYMMETRY = 1e-6
# Past this relative error in the inverse, a covariance counts as singular.
WORST_ERROR = 0.05
# Up to this size, steps across the whole batch beat a LAPACK call for each matrix.
_SMALL = 12


class Whitened(NamedTuple):
    """Flat scenarios. Those with faults hold a stand-in."""

    matrix: np.ndarray  # (scenarios, k, m)
    error: np.ndarray  # bounds the relative rounding error of matrix' matrix
    faults: Faults


def whiten_sigma(sigma: np.ndarray, count: int) -> Whitened:
    """From deviations ``(scenarios, 1 or count)``."""
    faults = checks.positive_faults("sigma", sigma)
    matrix = np.eye(count) / checks.mended(sigma, faults, 1.0)[:, None, :]
    return Whitened(matrix, np.full(len(sigma), 4 * EPSILON), faults)


def whiten_covariance(name: str, cov: np.ndarray) -> Whitened:
    """From covariances ``(scenarios, m, m)``. Scaling to correlations makes it free of units."""
    count = cov.shape[-1]
    eye = np.eye(count)
    faults = checks.finite_faults(name, cov)
    variances = np.diagonal(cov, axis1=1, axis2=2)
    diagonal = checks.positive_faults(f"{name} is not positive definite: its diagonal", variances)
    faults = diagonal | faults
    cov = checks.mended(cov, faults, eye)
    scale = 1 / np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    with np.errstate(all="ignore"):
        correlation = cov * (scale[:, :, None] * scale[:, None, :])
        skew = correlation - correlation.swapaxes(1, 2)
        uneven = ~(np.abs(skew) <= ASYMMETRY)
        for row in np.flatnonzero(uneven.any(axis=(1, 2))) if uneven.any() else ():
            i, j = np.argwhere(uneven[row])[0]
            faults[int(row)] = (
                f"{name} is not symmetric: entry [{i}, {j}] is {cov[row, i, j]:.9g} "
                f"and entry [{j}, {i}] is {cov[row, j, i]:.9g}"
            )
        correlation = checks.mended(correlation - skew / 2, faults, eye)
        inverse = _inverse_root(correlation)
        # Cholesky's backward error is at most m eps in each correlation, and in practice far
        # less; the trace of the inverse bounds what the inverse makes of it.
        error = (count + 8) * EPSILON * np.einsum("sij,sij->s", inverse, inverse)
    for row in np.flatnonzero(~(error < WORST_ERROR)):
        faults[int(row)] = _indefinite(name, cov[row], correlation[row])
    inverse *= scale[:, None, :]
    return Whitened(checks.mended(inverse, faults, eye), checks.mended(error, faults, 0), faults)


def _inverse_root(matrices: np.ndarray) -> np.ndarray:
    """The inverse of each Cholesky factor, with NaN where there is none."""
    count = matrices.shape[-1]
    if count > _SMALL:
        from scipy.linalg import lapack

        inverses = np.full(matrices.shape, np.nan)
        for matrix, inverse in zip(matrices, inverses, strict=True):
            factor, failed = lapack.dpotrf(matrix, lower=True)
            if not failed:
                inverse[:] = lapack.dtrtri(factor, lower=True)[0]
        return inverses
    rest = np.moveaxis(matrices, 0, -1).copy()
    inverses = np.zeros_like(rest)
    for j in range(count):
        inverses[j, j] = 1
        pivot = 1 / np.sqrt(rest[j, j])
        column = rest[j, j + 1 :] * pivot
        inverses[j, : j + 1] *= pivot
        rest[j + 1 :, j + 1 :] -= column[:, None] * column
        inverses[j + 1 :, : j + 1] -= column[:, None] * inverses[j, : j + 1]
    return np.ascontiguousarray(np.moveaxis(inverses, -1, 0))


def _indefinite(name: str, cov: np.ndarray, correlation: np.ndarray) -> str:
    weakest = np.linalg.eigh(np.clip(correlation, -1e6, 1e6))[1][:, 0]
    first, second = sorted(np.argsort(-np.abs(weakest))[:2])
    smallest = np.linalg.eigvalsh(cov)[0]
    detail = ", which is zero to rounding" if smallest >= 0 else ""
    return (
        f"{name} is not positive definite (smallest eigenvalue {smallest:.3g}{detail}): "
        f"check the correlations of sensors {first} and {second}"
    )
