"""`InformationTable`: what each candidate tells about each point."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jax_utmost.models.criteria import Criterion

_EPSILON = float(np.finfo(float).eps)
# Information that every subset has unasked, as a share of a typical one's. It can only lower a
# value, so a bound stays one.
RIDGE = 1e-11


@dataclass(frozen=True)
class InformationTable:
    """For N candidates with c whitened readings each, T points and p unknowns.

    At each point the unknowns are changed so that a typical choice has the identity as its
    information, and the k last are those of interest. The bound is then that of those, times
    ``scales`` on both sides.
    """

    rows: np.ndarray  # (T, N, c, p)
    base: np.ndarray  # (T, p, p), the information that every choice has
    scales: np.ndarray  # (T, k)
    weights: np.ndarray  # (T,), positive and with sum one
    criterion: Criterion
    worst: bool
    usable: np.ndarray  # (N,); the others have no finite readings, and their rows are zero
    rounding: float  # the relative error of a value; infinite if all choices are singular
    # If candidates are correlated, the covariance of any two's readings: (T or 1, N, N, c, c).
    links: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        rows: np.ndarray,
        fixed: np.ndarray,
        interest: np.ndarray,
        weights: np.ndarray,
        criterion: Criterion,
        worst: bool,
        count: int,
        links: np.ndarray | None = None,
    ) -> InformationTable:
        """For choices of ``count``, from derivatives in any unknowns: the candidates' ``rows``,
        which are overwritten, the ``fixed`` readings ``(T, any, p)``, and the ``interest``
        ``(T, any, p)``."""
        rows = np.ascontiguousarray(rows)  # so that ``flat`` below is a view
        points, size, _, p = rows.shape
        usable = np.isfinite(rows).all(axis=(0, 2, 3))
        valid = (
            np.isfinite(fixed).all()
            and np.isfinite(weights).all()
            and np.isfinite(interest).all()
            and usable.any()
        )
        rows[:, ~usable] = 0
        fixed, interest = (np.where(valid, each, 0) for each in (fixed, interest))
        flat = rows.reshape(points, -1, p)
        step = max(2**18 // flat[0].size, 1)
        parts = [slice(first, first + step) for first in range(0, points, step)]
        whole = np.concatenate([np.linalg.qr(flat[part], mode="r") for part in parts])
        typical = np.concatenate(
            [whole * (count / size) ** 0.5, fixed, np.zeros((points, p, p))], 1
        )
        change, unseen, scales, rounding = _canonical(typical, interest, criterion)
        for part in parts:
            flat[part] = flat[part] @ change[part]
        if links is None and rows.shape[2] > p:
            rows = np.asarray(np.linalg.qr(rows, mode="r"))
        base = (fixed @ change).mT @ (fixed @ change) + unseen
        rounding = rounding if valid else np.inf
        worst = worst and points > 1
        return cls(rows, base, scales, weights, criterion, worst, usable, rounding, links)

    @property
    def size(self) -> int:
        return int(self.rows.shape[1])

    def only(self, chosen: np.ndarray) -> InformationTable:
        links = None if self.links is None else self.links[:, chosen][:, :, chosen]
        return replace(self, rows=self.rows[:, chosen], usable=self.usable[chosen], links=links)

    def information(self, shares: np.ndarray) -> np.ndarray:
        """``(T, p, p)``, of independent candidates that each count so often."""
        chosen = np.flatnonzero(shares)
        rows = self.rows[:, chosen] * np.sqrt(shares[chosen])[:, None, None]
        flat = rows.reshape(len(rows), -1, rows.shape[-1])
        return np.asarray(self.base + flat.mT @ flat)

    def level(self, information: np.ndarray) -> np.ndarray:
        """The logarithm of the criterion's size, for any ``(..., T, p, p)``."""
        k, ridge = self.scales.shape[1], RIDGE * np.eye(information.shape[-1])
        bound = np.linalg.inv(information + ridge)[..., -k:, -k:]
        variances = np.linalg.eigvalsh(bound * self.scales[:, None] * self.scales[..., None])
        sizes = self.criterion.pool(np.moveaxis(np.maximum(variances, 1e-300), -1, 0))
        if self.worst:
            return np.asarray(np.log(sizes.max(axis=-1)))
        if self.criterion.logarithmic:
            return np.asarray(np.log(sizes) @ self.weights)
        return np.asarray(np.log(sizes @ self.weights))


def _canonical(
    typical: np.ndarray, interest: np.ndarray, criterion: Criterion
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The change of the unknowns ``(T, p, p)``, the projector on what no reading sees, and the
    table's scales and rounding."""
    p = typical.shape[-1]
    lengths = np.linalg.norm(typical, axis=1, keepdims=True)
    lengths = np.where(lengths > 0, lengths, 1)
    _, singular, axes = np.linalg.svd(typical / lengths, full_matrices=False)
    seen = singular > 256 * _EPSILON * p**0.5
    needs = interest / lengths @ axes.mT
    blind = (abs(needs) * ~seen[:, None] > 1e-8 * np.linalg.norm(needs, axis=2)[..., None]).any()
    inverse = np.where(seen, 1 / np.where(seen, singular, 1), 0)[:, None]
    needs = needs * inverse
    sizes = np.linalg.norm(needs, axis=2, keepdims=True) + 1e-300
    # D does not depend on the units of the interest, which may be far apart.
    _, scales, turn = np.linalg.svd(
        needs / sizes if criterion.logarithmic else needs, len(needs[0]) < p
    )
    if criterion.logarithmic:
        blind |= len(needs[0]) > p or scales.min() < 1e-12
        logs = np.log(scales + 1e-300).sum(axis=1) + np.log(sizes).sum(axis=(1, 2))
        scales = np.ones_like(scales) * np.exp(logs / len(needs[0]))[:, None]
    blind |= not scales.any()
    turn = turn.mT[..., ::-1]
    change = axes.mT / lengths.mT * inverse @ turn
    rounding = np.inf if blind else 1e-12 + 8 * _EPSILON * float(inverse.max())
    return change, turn.mT * ~seen[:, None] @ turn, scales[:, ::-1], rounding
