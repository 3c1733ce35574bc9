"""Annealing for the largest usable share, and then the least error."""

import numpy as np

from jax_utmost.analysis.accuracy import USABLE_DOP
from jax_utmost.analysis.ambiguity import is_blind_to_mirrors
from jax_utmost.models.criteria import CRITERIA
from jax_utmost.models.sensing import Sensing
from jax_utmost.placement.discrete.cooling import Cooling, Rank
from jax_utmost.placement.discrete.costs import Rules
from jax_utmost.placement.discrete.visibility import VisibilityTable
from jax_utmost.placement.problem import Attempt

# The first and last temperature, as a share of each sensor's part in the cost.
TEMPERATURES = 0.35, 0.08
# A search that starts from a layout of another size keeps most of it.
WARM = 0.4
# The first slope of a missed target's cost towards being usable. It is flattened as the run cools.
SLOPE = 1.0
# Single precision must not call a target usable that is not.
MARGIN = 0.999


class UsableCooling(Cooling):
    finer_spots = 24

    def __init__(self, visibility: VisibilityTable, attempt: Attempt) -> None:
        # The search for the fewest sensors tries many counts, each from the last one's layout.
        self.moves_each = 2000 if attempt.enough is None else 800
        super().__init__(visibility, attempt)
        accuracy = self.objective.accuracy
        self.slope = SLOPE
        self.reference = MARGIN * (accuracy**2 / self.scale if accuracy else USABLE_DOP**2)
        self.penalties = np.ones_like(visibility.reachable)
        warm = attempt.start is not None and attempt.enough is not None
        self.temperatures = TEMPERATURES[0] * (WARM if warm else 1), TEMPERATURES[1]
        self.chains = 2

    def _rules(self, sensing: Sensing, least: int) -> Rules:
        if not self.objective.accuracy:
            sensing = sensing._replace(prior=None)  # which a DOP leaves out
        problem = self.visibility.problem
        spare = self.objective.spare
        needed = sensing.fewest(problem.dim)
        criterion = self.objective.criterion if self.objective.accuracy else CRITERIA["A"]
        twins = is_blind_to_mirrors(sensing)
        return Rules(
            sensing, criterion, max(least, needed + spare), False, False, bool(spare), True, twins
        )

    def _score(self, sizes: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
        usable = sizes <= self.reference
        value = self.objective.pooled(sizes[usable], weights[usable]) if usable.any() else 0
        return round(float(np.average(~usable, weights=weights)), 6), value

    def _usable_share(self) -> float:
        return 1 - self.best[0].missed

    def _is_over(self) -> bool:
        enough = self.attempt.enough
        return enough is not None and not self.best[0].misplaced and self._usable_share() >= enough

    def _adapt(self, ranks: list[Rank], sizes: np.ndarray) -> None:
        """Where every target must be usable, one that stays missed weighs more and more."""
        self.slope = SLOPE * max(1 - self.done / 0.75, 0.05)
        if self.attempt.enough == 1:
            missed = ~(sizes <= self.reference) & (self.visibility.reachable > 0)
            self.penalties = np.where(missed, np.minimum(1.2 * self.penalties, 100), self.penalties)
