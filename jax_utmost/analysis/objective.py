"""The one way to score a layout, for `evaluate`, both searches, the report and the commands."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.analysis.accuracy import USABLE_DOP, Accuracy
from jax_utmost.analysis.evaluate import accuracy_of
from jax_utmost.common import checks
from jax_utmost.common.text import number, percent
from jax_utmost.models.criteria import Criterion, criterion_named

# Why a target is not usable. Zero is for one that is.
CAUSES = "usable", "too few in view", "poor geometry", "a twin"


class Score(NamedTuple):
    """As the fields of a `Layout`. Shares are by weight, and hold after any allowed loss."""

    value: float
    error: float
    served: float
    within: float  # the share that is served and within the accuracy
    usable: float
    usable_error: float
    sure_error: float  # ``error``, if a target with a twin is not served
    causes: np.ndarray  # (t,), each target's place in `CAUSES`
    judged: str  # what the error is that of
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Objective:
    criterion: Criterion
    over: str
    weights: np.ndarray  # (t,), with sum one; some may be zero
    accuracy: float | None = None
    coverage: float | None = None  # the share that the error is judged at, if it is not ``over``
    spare: int = 0
    for_share: bool = False  # whether the usable share comes first, and then the error
    wanted_share: float | None = None  # the coverage, if the user gave one

    @classmethod
    def of(
        cls,
        targets: int,
        criterion: str = "A",
        over: str = "mean",
        weights: ArrayLike | None = None,
        accuracy: float | None = None,
        coverage: float | None = None,
        spare: int = 0,
        pooled: bool = True,
    ) -> Objective:
        """From the arguments of `place`. Unless ``pooled``, every target must be accurate."""
        shares = checks.shares(weights, targets, "target")
        share = 1.0 if coverage is None else checks.positive_number("coverage", coverage)
        if not share <= 1:
            raise ValueError(f"coverage is a share of at most 1, such as 0.95, not {coverage!r}")
        return cls(
            criterion_named(criterion),
            checks.one_of("over", over, ("mean", "worst")),
            shares,
            None if accuracy is None else checks.positive_number("accuracy", accuracy),
            share if share < 1 or not (accuracy is None or pooled) else None,
            checks.whole_number("spare", spare, 0, 1),
            wanted_share=None if coverage is None else share,
        )

    @property
    def worst(self) -> bool:
        return self.over == "worst"

    def pooled(self, sizes: np.ndarray, weights: np.ndarray) -> float:
        """The mean or the worst of the criterion's sizes. For D the mean is geometric."""
        if self.worst or np.isinf(sizes).any():
            return float(sizes.max())
        return float(np.exp(self.criterion.mean(np.log(sizes), weights / weights.sum())[0]))

    def judged(self, sizes: np.ndarray, weights: np.ndarray) -> float:
        """The size that stands for a layout: that which the coverage reaches, or else `pooled`."""
        if self.coverage in (None, 1):
            return float(sizes.max()) if self.coverage else self.pooled(sizes, weights)
        return float(np.quantile(sizes, self.coverage, weights=weights, method="inverted_cdf"))

    def _after_losses(self, found: Accuracy) -> Iterator[tuple[np.ndarray, Accuracy]]:
        """Flat targets and their accuracy: all as they are, and with a spare each without the first
        sensor that it hears, then without the second, and so on."""
        yield np.arange(found.singular.size), found
        if not self.spare:
            return
        scene = found.scene.flat()
        gains = scene.gains(found.sensing)
        for rank in range(found.in_view.max()):
            left = gains[rows := np.flatnonzero(found.in_view > rank)]
            left.data[left.indptr[:-1] + rank] = 0
            left.eliminate_zeros()
            yield rows, accuracy_of(scene.only(rows), found.sensing, left, notes=False)

    def sizes(self, found: Accuracy) -> np.ndarray:
        """The criterion's size at each flat target: infinite if not served, NaN on a sensor."""
        values = found.values(self.criterion.name).ravel()
        return np.asarray(self.criterion.size(values, len(found.sensing.free)))

    def _causes(self, found: Accuracy) -> np.ndarray:
        """The first that applies."""
        fewest = found.sensing.fewest(found.scene.dim)
        few = found.singular & (found.in_view < max(found.scene.environment.min_in_view, fewest))
        within = (
            np.sqrt(self.sizes(found)) <= self.accuracy
            if self.accuracy
            else found.dop <= USABLE_DOP
        )
        faults = few, found.singular.ravel() | ~within.ravel(), ~np.isnan(found.twin[..., 0])
        return np.select([each.ravel() for each in faults], [1, 2, 3])

    def score(self, found: Accuracy) -> Score:
        weights = self.weights
        free = len(found.sensing.free)
        (sizes, squares), causes = np.zeros((2, len(weights))), np.zeros(len(weights), int)
        twins = np.zeros(len(weights), bool)
        for rows, each in self._after_losses(found):
            sizes[rows] = np.maximum(sizes[rows], self.sizes(each))
            squares[rows] = np.maximum(squares[rows], each.rms.ravel() ** 2)
            causes[rows] = np.where(causes[rows], causes[rows], self._causes(each))
            twins[rows] |= ~np.isnan(each.twin[..., 0].ravel())
        counted = (weights > 0) & ~np.isnan(sizes)
        lacking = (weights > 0) & np.isposinf(sizes)
        served = np.isfinite(sizes)
        usable = counted & (causes == 0)

        def value(rows: np.ndarray) -> float:
            size = self.pooled(sizes[rows], weights[rows]) if rows.any() else np.nan
            return float(self.criterion.value(size, free))

        def error(sizes: np.ndarray) -> float:
            return self.judged(sizes[counted], weights[counted]) ** 0.5 if counted.any() else np.nan

        judged = f"{percent(self.coverage)} of the targets" if self.coverage else f"the {self.over}"
        notes = []
        if self.coverage:
            notes.append(f"The error is that which {judged} reach.")
        elif self.accuracy and len(sizes) > 1 and not self.for_share:
            notes.append(f"The accuracy is judged by {judged} error over the targets.")
            if left := 1 - self.share(usable | ~counted):
                notes[-1] += (
                    f" That leaves {percent(max(left, 0.001))} of them unusable. To ask it of all, "
                    'give coverage = "100%", or --coverage 100%.'
                )
        if self.spare:
            notes.append(
                "The value, the error and the shares hold after the loss of any one sensor."
            )
        if lacking.any():
            where = found.scene.words(int(lacking.argmax()))
            others = value(counted & ~lacking)
            rest = "" if np.isnan(others) else f" Over the others the value is {number(others, 7)}."
            notes.append(f"Targets that are not served: {lacking.sum():,}, such as {where}.{rest}")
        return Score(
            value=value(counted),
            error=error(sizes),
            served=self.share(served),
            within=self.share(served & (np.sqrt(sizes) <= (self.accuracy or np.inf))),
            usable=self.share(usable),
            usable_error=float(np.average(squares[usable], weights=weights[usable]) ** 0.5)
            if usable.any()
            else np.nan,
            sure_error=error(np.where(twins, np.inf, sizes)),
            causes=causes,
            judged=judged,
            notes=tuple(notes),
        )

    def share(self, rows: np.ndarray) -> float:
        return float(np.average(rows, weights=self.weights / self.weights.max()))
