"""Checking noise, and whitening it: M with M'M the inverse of the covariance. All in lanes."""

from typing import NamedTuple

import numpy as np

from jax_utmost.common.types import Array
from jax_utmost.engine import factors, lanes
from jax_utmost.models import faults
from jax_utmost.models.faults import Check

# Correlations may differ across the diagonal by a few roundings of float32.
ASYMMETRY = 1e-6
# Past this relative error in the inverse, a covariance counts as singular.
WORST_ERROR = 0.05


class Whitened(NamedTuple):
    """A lane that fails a check holds no meaning."""

    matrix: Array  # (k, m, lanes)
    error: Array  # bounds the relative rounding error of matrix' matrix
    checks: tuple[Check, ...]


def whiten_sigma(sigma: Array) -> Whitened:
    """From deviations ``(m, lanes)``. A sensor with an infinite one takes no reading."""
    matrix = lanes.identity(sigma[:, None]) * (1 / sigma)[None]
    error = lanes.namespace(sigma).full_like(sigma[0], 4 * lanes.epsilon(sigma))
    return Whitened(matrix, error, (faults.positive("sigma", sigma, or_infinite=True),))


def correlation_of(matrix: Array, scale: Array) -> tuple[Array, Array]:
    """The symmetric part of a matrix scaled on both sides, and where it is not symmetric."""
    scaled = matrix * (scale[:, None] * scale[None])
    skew = scaled - scaled.swapaxes(0, 1)
    return scaled - skew / 2, ~(abs(skew) <= ASYMMETRY)


def whiten_covariance(name: str, cov: Array, entry: str = "sensor") -> Whitened:
    """From covariances ``(m, m, lanes)``. Scaling to correlations makes it free of units."""
    variances = lanes.diagonal(cov)
    scale = 1 / lanes.namespace(cov).sqrt(variances)
    correlation, uneven = correlation_of(cov, scale)
    inverse = factors.cholesky(correlation).inverse
    # Cholesky's backward error is at most m eps in each correlation, and in practice far less;
    # the trace of the inverse bounds what the inverse makes of it.
    error = (len(cov) + 8) * lanes.epsilon(cov) * lanes.inner(inverse, inverse)

    def asymmetric(lane: int) -> str:
        i, j = np.argwhere(uneven[..., lane])[0]
        return (
            f"{name} is not symmetric: entry [{i}, {j}] is {cov[i, j, lane]:.9g} "
            f"and entry [{j}, {i}] is {cov[j, i, lane]:.9g}"
        )

    def indefinite(lane: int) -> str:
        weakest = np.linalg.eigh(np.clip(correlation[..., lane], -1e6, 1e6))[1][:, 0]
        first, second = sorted(np.argsort(-np.abs(weakest))[:2])
        smallest = np.linalg.eigvalsh(cov[..., lane])[0]
        detail = ", which is zero to rounding" if smallest >= 0 else ""
        entries = "axes" if entry == "axis" else "sensors"
        return (
            f"{name} is not positive definite (smallest eigenvalue {smallest:.3g}{detail}): "
            f"check the correlations of {entries} {first} and {second}"
        )

    checks = (
        faults.finite(name, cov),
        faults.positive(f"{name} is not positive definite: its diagonal", variances, entry),
        Check(uneven, asymmetric),
        Check(~(error < WORST_ERROR), indefinite),
    )
    return Whitened(inverse * scale[None], error, checks)
