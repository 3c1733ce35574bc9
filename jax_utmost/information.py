"""From whitened Jacobians to Cramér-Rao bounds, in NumPy float64."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Bound(NamedTuple):
    crlb: np.ndarray  # (..., n, n)
    log_determinant: np.ndarray


def cramer_rao(jacobian: np.ndarray) -> Bound:
    """The inverse of J'J for ``(..., k, n)``. A singular one gives huge or non-finite entries.

    Gram-Schmidt on J keeps the digits that forming J'J would lose to a dominant sensor, and
    across a batch it is several times as fast as a LAPACK call for each.
    """
    n = jacobian.shape[-1]
    columns = [np.ascontiguousarray(jacobian[..., j]) for j in range(n)]
    mixes = [np.broadcast_to(row, (*jacobian.shape[:-2], n)) for row in np.eye(n)]
    crlb = np.zeros((*jacobian.shape[:-2], n, n))
    log_determinant = np.zeros(jacobian.shape[:-2])
    with np.errstate(all="ignore"):
        for j in range(n):
            square = row_dot(columns[j], columns[j])
            for later in range(j + 1, n):
                share = (row_dot(columns[j], columns[later]) / square)[..., None]
                columns[later] = columns[later] - share * columns[j]
                mixes[later] = mixes[later] - share * mixes[j]
            root = mixes[j] / np.sqrt(square)[..., None]
            crlb += root[..., :, None] * root[..., None, :]
            log_determinant -= np.log(square)
    return Bound(crlb, log_determinant)


def largest_eigenvalue(crlb: np.ndarray) -> np.ndarray:
    """For ``(..., n, n)``. In 3-D the characteristic cubic is five times as fast as LAPACK."""
    if crlb.shape[-1] != 3:
        return np.asarray(np.linalg.eigvalsh(crlb)[..., -1])
    flat = crlb.reshape(-1, 9)
    with np.errstate(all="ignore"):
        mean = (flat[:, 0] + flat[:, 4] + flat[:, 8]) / 3
        a, b = flat[:, 0] / mean - 1, flat[:, 4] / mean - 1
        c = -a - b
        ab, ac, bc = (flat[:, index] / mean for index in (1, 2, 5))
        size = np.sqrt((a * a + b * b + c * c) / 6 + (ab * ab + ac * ac + bc * bc) / 3) + 1e-30
        determinant = a * (b * c - bc * bc) - ab * (ab * c - 2 * bc * ac) - ac * ac * b
        cosine = np.clip(determinant / (2 * size * size * size), -1, 1)
        found = mean * (1 + 2 * size * np.cos(np.arccos(cosine) / 3))
    # The root loses digits where the two largest meet, away from the third.
    unsure = ~(size * size < 100 * (1 + cosine))
    found[unsure] = np.linalg.eigvalsh(flat[unsure].reshape(-1, 3, 3))[:, -1]
    return found.reshape(crlb.shape[:-2])


def row_dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Inner products along the last axis."""
    return np.asarray(np.einsum("...i,...i->...", a, b))


def unit_rows(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.sqrt(row_dot(vectors, vectors))[..., None])
