"""The one way to score a layout, for `evaluate`, both searches, the report and the commands."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.common.text import number, percent
from jax_utmost.models.criteria import Criterion, criterion_named

if TYPE_CHECKING:
    from jax_utmost.analysis.accuracy import Accuracy


class Score(NamedTuple):
    """As the fields of a `Layout`. Shares are by weight, and hold after any allowed loss."""

    value: float
    error: float
    served: float
    within: float  # the share that is served and within the accuracy
    judged: str  # what the error is that of
    notes: tuple[str, ...]
    facts: list[list[str]]


@dataclass(frozen=True)
class Objective:
    criterion: Criterion
    over: str
    weights: np.ndarray  # (t,), with sum one; some may be zero
    accuracy: float | None = None
    coverage: float | None = None  # the share that the error is judged at, if it is not ``over``
    spare: int = 0

    @classmethod
    def of(
        cls,
        targets: int,
        criterion: str = "A",
        over: str = "mean",
        weights: ArrayLike | None = None,
        accuracy: float | None = None,
        coverage: float = 1.0,
        spare: int = 0,
        open_site: bool = True,
    ) -> Objective:
        """From the arguments of `place`. An ``open_site`` has no obstacle and no range."""
        shares = np.ones(targets) if weights is None else checks.finite_array("weights", weights)
        if shares.size != targets or (shares < 0).any() or not shares.any():
            raise ValueError(
                f"weights must be {targets} numbers, one for each target, none negative and not "
                "all zero"
            )
        if not checks.positive_number("coverage", coverage) <= 1:
            raise ValueError(f"coverage is a share of at most 1, such as 0.95, not {coverage!r}")
        return cls(
            criterion_named(criterion),
            checks.one_of("over", over, ("mean", "worst")),
            shares.ravel() / shares.sum(),
            None if accuracy is None else checks.positive_number("accuracy", accuracy),
            float(coverage) if coverage < 1 or not (accuracy is None or open_site) else None,
            checks.whole_number("spare", spare, 0, 1),
        )

    @property
    def worst(self) -> bool:
        return self.over == "worst"

    def pooled(self, sizes: np.ndarray, weights: np.ndarray) -> float:
        """The mean or the worst of the criterion's sizes. For D the mean is geometric."""
        if self.criterion.logarithmic and not self.worst:
            return float(np.exp(np.average(np.log(sizes), weights=weights)))
        return float(sizes.max() if self.worst else np.average(sizes, weights=weights))

    def judged(self, sizes: np.ndarray, weights: np.ndarray) -> float:
        """The size that stands for a layout: that which the coverage reaches, or else `pooled`."""
        if self.coverage in (None, 1):
            return float(sizes.max()) if self.coverage else self.pooled(sizes, weights)
        return float(np.quantile(sizes, self.coverage, weights=weights, method="inverted_cdf"))

    def sizes(self, found: Accuracy) -> np.ndarray:
        """The size at each flat target, after the worst loss if there is a spare. A target that is
        not served has infinity, and one on a sensor NaN."""
        values, scene = found.values(self.criterion.name).ravel(), found.scene.flat()
        gains = scene.sight.gains(scene.sensors, scene.targets).T.tocsr() if self.spare else None
        # Each target loses the first sensor that it hears, then the second, and so on.
        for rank in range(found.in_view.max() * self.spare):
            rows = np.flatnonzero(found.in_view > rank)
            left = gains[rows]  # type: ignore[index]
            left.data[left.indptr[:-1] + rank] = 0
            left.eliminate_zeros()
            without = scene.only(rows).accuracy(found.sensing, left)
            values[rows] = np.maximum(values[rows], without.values(self.criterion.name))
        return np.asarray(self.criterion.size(values, len(found.sensing.free)))

    def score(self, found: Accuracy) -> Score:
        sizes, weights = self.sizes(found), self.weights
        counted, lacking = (weights > 0) & ~np.isnan(sizes), (weights > 0) & np.isposinf(sizes)

        def value(rows: np.ndarray) -> float:
            size = self.pooled(sizes[rows], weights[rows]) if rows.any() else np.nan
            return float(self.criterion.value(np.float64(size), len(found.sensing.free)))

        def share(rows: np.ndarray) -> float:
            return float(np.average(rows, weights=weights / weights.max()))

        served = np.isfinite(sizes)
        within = share(served & (np.sqrt(sizes) <= (self.accuracy or np.inf)))
        error = self.judged(sizes[counted], weights[counted]) ** 0.5 if counted.any() else np.nan
        judged = f"{percent(self.coverage)} of the targets" if self.coverage else f"the {self.over}"
        meaning = f"{self.over} " * (len(sizes) > 1) + self.criterion.meaning
        facts = [
            [
                "value",
                f"{number(value(counted), 7)} {self.criterion.unit}".strip() + f" ({meaning})",
            ]
        ]
        if self.accuracy:
            facts.append([f"within {self.accuracy:g} m", f"{percent(within)} of the targets"])
        if self.spare or np.ptp(weights):
            facts.append(
                ["served", f"{percent(share(served))} by weight" + ", after a loss" * self.spare]
            )
        notes = []
        if self.coverage:
            notes.append(f"The error is that which {judged} reach.")
        elif self.accuracy and len(sizes) > 1:
            notes.append(f"The accuracy is judged by {judged} error over the targets.")
        if self.spare:
            notes.append("The value and the error hold after the loss of any one sensor.")
        if lacking.any():
            where, others = found.scene.words(int(lacking.argmax())), value(counted & ~lacking)
            rest = "" if np.isnan(others) else f" Over the others the value is {number(others, 7)}."
            notes.append(f"{lacking.sum():,} targets are not served, such as {where}.{rest}")
        return Score(value(counted), error, share(served), within, judged, tuple(notes), facts)
