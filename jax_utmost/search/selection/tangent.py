"""The criterion as a convex function of how often each candidate counts, and its tangent.

One over the size is concave in the information F, and grows in proportion to it. So at any F it
gives matrices P with size(F') >= size(F) / <P, F'> for every F'. That stays true if E's largest
eigenvalue and the worst point give way to any mean of eigenvalues and points, which can only be
smaller. The means here are those of a logarithmic barrier. docs/proof.md has the steps.
"""

from __future__ import annotations

import numpy as np

from jax_utmost.search.table import RIDGE, InformationTable


def _barrier(values: np.ndarray, softness: float) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the least of t - ``softness`` sum log(t - values), and its gradient."""
    top = values.max(axis=1, keepdims=True)
    gaps, above = (top - values) / softness, np.ones_like(top)
    for _ in range(40):  # Newton's method on one over the gradient's sum, from below
        shares = 1 / (above + gaps)
        total = shares.sum(axis=1, keepdims=True)
        if total.max() < 1 + 1e-12:
            break
        above += total * (total - 1) / (shares**2).sum(axis=1, keepdims=True)
    return (top + softness * above)[:, 0] + softness * np.log(shares).sum(axis=1), shares / total


def terms_of(table: InformationTable) -> int:
    """The number of values whose largest is taken."""
    points, k = table.scales.shape
    return (points if table.worst else 1) * (1 if table.criterion.smooth else k)


class Tangent:
    """At ``information``. Sizes are divided by ``unit``, and ``softness`` is the barrier's weight.

    ``merit`` is the smooth function to descend on, ``level`` the exact logarithm of the size, and
    ``touching`` the logarithm of the mean at which the tangent touches.
    """

    def __init__(
        self, table: InformationTable, information: np.ndarray, unit: float, softness: float
    ) -> None:
        self.table, self.softness = table, softness
        criterion, (points, k), p = table.criterion, table.scales.shape, information.shape[-1]
        ridged = information + (RIDGE + 1e-15 * information.max()) * np.eye(p)
        # Rows times this are whitened by the information, with the interest along the bound's axes.
        self.turn = np.linalg.inv(np.linalg.cholesky(ridged)).mT
        root = self.turn[:, -k:, -k:] * table.scales[..., None] / unit**0.5
        if criterion.smooth:
            # Its trace and determinant need no axes, if the slope is kept as a matrix.
            logs = (
                2 * np.log(abs(root.diagonal(0, 1, 2))).mean(1) if criterion.logarithmic else None
            )
            values = (root**2).sum(axis=(1, 2)) if logs is None else logs
            self.merit, shares = float(values @ table.weights), table.weights
            if table.worst:
                (self.merit,), (shares,) = _barrier(values[None], softness)
            exact, mean = values.max() if table.worst else self.merit, values @ shares
            slope = np.eye(k) / k**0.5 if criterion.logarithmic else root.mT
            self.shares, self.bending = shares, np.full((points, k), 2.0 - criterion.logarithmic)
            self.slope = self.turn[..., -k:] @ slope * np.sqrt(shares)[:, None, None]
        else:
            _, singular, axes = np.linalg.svd(root)
            values = singular**2
            self.turn[..., -k:] = self.turn[..., -k:] @ axes.mT
            merits, shares = _barrier(values.reshape(1, -1) if table.worst else values, softness)
            self.weights = np.ones(1) if table.worst else table.weights
            self.merit, self.shares = float(merits @ self.weights), shares.reshape(points, k)
            exact = values.max() if table.worst else values.max(axis=1) @ table.weights
            pulls = self.shares * self.weights[:, None] * values
            mean, self.bending = pulls.sum(), 2 + self.shares * values / softness
            self.slope = self.turn[..., -k:] * np.sqrt(pulls)[:, None]
        logs = (exact, mean) if criterion.logarithmic else np.log([exact, mean])
        self.level, self.touching = np.add(logs, np.log(unit)).tolist()
        self.mean = 1.0 if criterion.logarithmic else float(mean)

    def pulls(self, rows: np.ndarray) -> np.ndarray:
        """``(T, N, c, k)``. Their squares add up to minus the merit's gradient."""
        return np.asarray(rows.reshape(len(rows), -1, rows.shape[-1]) @ self.slope).reshape(
            *rows.shape[:3], -1
        )

    def worth(self, rows: np.ndarray) -> np.ndarray:
        """<P, each candidate's information>."""
        step = max(2**18 // rows[:, 0].size, 1)
        parts = (self.pulls(rows[:, at : at + step]) for at in range(0, rows.shape[1], step))
        return np.concatenate([np.einsum("tnck,tnck->n", x, x) for x in parts]) / self.mean

    def worth_of(self, information: np.ndarray) -> float:
        return float(np.vdot(information @ self.slope, self.slope)) / self.mean

    def hessian(self, rows: np.ndarray) -> np.ndarray:
        """Of the merit, in the shares of these candidates."""
        table, (points, *_, p), k = self.table, rows.shape, self.slope.shape[-1]
        pulls, bending = self.pulls(rows), np.hstack([np.full((points, p - k), 2.0), self.bending])
        white = rows.reshape(points, -1, p) @ (self.turn * np.sqrt(bending)[:, None])
        found = _paired(pulls, white.reshape(rows.shape))
        if not table.criterion.smooth:
            # The barrier's ceiling follows the shares, which takes some curvature away.
            mixed = np.einsum("tnck,tk->tn", pulls**2, self.shares)
            sums = (self.shares**2).sum(axis=1)
            if table.worst:
                mixed, sums = mixed.sum(axis=0, keepdims=True), sums.sum(keepdims=True)
            found -= mixed.T / (self.softness * sums * self.weights) @ mixed
        elif table.worst:
            each = np.einsum("tnck,tnck->tn", pulls, pulls)
            each -= np.outer(self.shares, self.shares @ each / (self.shares @ self.shares))
            found += each.T @ each / self.softness
        return found


def _paired(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The sum of (a_i . a_j)(b_i . b_j) over the points, and over the readings of i and of j."""
    points, size, c, _ = a.shape
    if a.shape[-1] * b.shape[-1] <= 100 * c * c:
        products = (a.mT @ b).swapaxes(0, 1).reshape(size, -1)
        return np.asarray(products @ products.T)
    found = np.zeros((size * c, size * c))
    for x, y in zip(a.reshape(points, size * c, -1), b.reshape(points, size * c, -1), strict=True):
        found += (x @ x.T) * (y @ y.T)
    return found if c == 1 else np.asarray(found.reshape(size, c, size, c).sum(axis=(1, 3)))
