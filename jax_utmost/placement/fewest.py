"""The fewest sensors that make the targets usable at an accuracy, also between the targets."""

import dataclasses
import math

import numpy as np

from jax_utmost.analysis.evaluate import accuracy_of
from jax_utmost.analysis.scene import Scene
from jax_utmost.common.text import number, percent
from jax_utmost.placement.layout import Layout, rank
from jax_utmost.placement.planner import Planner
from jax_utmost.placement.problem import Attempt, Crowded, Singular

# From so many sensors on, the error falls with the square root of their count, and foretells it.
MANY = 32
# Between the targets, the share that is usable may fall short of the coverage by this much.
SLACK = 0.01
# About so many points between the targets are checked.
CHECKED = 2000
# The shares of the full effort for a count: while the scale is sought, and after.
EFFORTS = 0.25, 0.5
# So many times the count that might just do is likely to be enough, with hardly any search.
AMPLE = 3.5


class Fewest:
    def __init__(self, planner: Planner, most: int) -> None:
        self.planner = planner
        self.problem = (problem := planner.problem)
        self.most = most
        self.wanted = problem.objective.accuracy or 0.0
        self.coverage = problem.objective.coverage
        each = min(math.ceil(CHECKED / len(problem.targets)), 8)
        points, own = problem.region.between(problem.environment.sight, each)
        weights = problem.objective.weights[own]
        self.between = points if weights.any() else None
        coverage = self.coverage and max(self.coverage - SLACK, self.coverage / 2)
        self.check = dataclasses.replace(problem.objective, weights=weights, coverage=coverage)
        self.errors: dict[int, float] = {}
        self.margin = 0.0  # by which the targets' usable share must pass the coverage
        # Under a time limit a layout that meets the demand comes first, and is then thinned.
        is_open = planner.searched.environment.sight.is_open
        self.hurried = math.isfinite(planner.clock.end) and not is_open

    def _error(self, layout: Layout) -> tuple[float, float]:
        """The worse of the errors at the targets and between them, and the lower usable share."""
        error = layout.score.sure_error
        problem = self.problem
        if error > self.wanted or self.between is None:
            return error, layout.usable
        scene = Scene(layout.sensors, self.between, problem.environment, problem.region)
        score = self.check.score(accuracy_of(scene, layout.accuracy.sensing, notes=False))
        self.margin = max(layout.usable - score.usable - SLACK / 2, 0)
        return max(error, score.sure_error), min(layout.usable, score.usable + SLACK)

    def _first_count(self) -> int:
        """Each target needs a few sensors in view, and a good spot is heard by so many of them."""
        problem = self.problem
        if self.planner.searched.environment.sight.is_open:
            return problem.constraints.fewest
        table = self.planner.discrete.visibility()
        free = len(problem.sensing(MANY).free)
        if table.servable < (self.coverage or 0):
            raise ValueError(
                f"only {percent(table.servable)} of the targets can hear any spot on the mounts: "
                "lower coverage, add mounts, or leave out targets in obstacles"
            )
        heard = np.quantile(np.diff(table.gains.indptr), 0.75) / len(table.targets)
        each = max(problem.environment.min_in_view, free + 1) + problem.objective.spare
        return math.ceil(each / max(heard, 1e-3))

    def _attempt(self, count: int, start: Layout | None, bracketed: bool) -> Layout:
        sensors = None if start is None else _most_needed(start, count)
        attempt = Attempt(count, sensors, EFFORTS[bracketed], 0.25)
        if self.coverage:
            # To stop at the bare coverage may fail between the targets, and so cost a count.
            spare = (1 - self.coverage) / 2 * (self.hurried and not bracketed)
            enough = min(self.coverage + max(self.margin, spare), 1)
            return self.planner.run(attempt._replace(usable=True, enough=enough))
        layout = self.planner.run(attempt._replace(effort=0.5))
        if layout.error <= self.wanted < layout.score.sure_error and count > len(
            layout.accuracy.sensing.free
        ):
            other = self.planner.run(attempt._replace(start=layout.sensors, usable=True))
            return min(layout, other, key=lambda each: each.score.sure_error)
        return layout

    def _guess(self, count: int, error: float, usable: float) -> float:
        """The error falls with the square root of the count, and the missed share exponentially."""
        by_error = count * min(error / self.wanted, 1e3) ** 2
        if not self.coverage:
            return by_error if np.isfinite(error) else count + 1 + count // 4
        missed, allowed = max(1 - usable, 0.002), max(1 - self.coverage, 0.002)
        by_share = count * (math.log(allowed) / math.log(min(missed, 0.9))) ** 0.7
        return min(by_error, by_share) if error > self.wanted else min(by_share, 0.9 * count)

    def run(self) -> Layout:
        """Bracket the count."""
        clock = self.planner.clock
        low = self.problem.constraints.fewest - 1
        high = self.most + 1
        first = self._first_count() * (AMPLE if self.hurried else 1)
        count = int(np.clip(first, low + 1, self.most))
        enough = None
        shorts: list[Layout] = []
        cause: ValueError | None = None
        while high - low > 1 + high // 50 * bool(enough) and not (self.errors and clock.over):
            try:
                layout = self._attempt(
                    count, enough or (shorts[-1] if shorts else None), bool(enough)
                )
                self.errors[count], usable = self._error(layout)
            except (Singular, Crowded) as error:
                cause = error
                guess = count + 1.0 + count // 4
                low, high = (low, count) if isinstance(error, Crowded) else (count, high)
            else:
                guess = self._guess(count, self.errors[count], usable)
                if self.errors[count] <= self.wanted:
                    high, enough = count, layout
                else:
                    low = count
                    shorts = [*shorts, layout]
                    guess = 2.0 * count if self.hurried and not enough else max(guess, 1.08 * count)
                    hopeless = (
                        count * (layout.usable_error if layout.usable else layout.error) ** 2
                        > self.most * self.wanted**2
                    )
                    if not enough and count >= MANY and np.isfinite(layout.error) and hopeless:
                        break
            if enough and shorts and high - low > 3:
                guess = np.clip(guess, low + (high - low) // 3, high - (high - low) // 3)
            # The first few sensors gain far more than the square root, so the guess is held back.
            count = int(np.clip(math.ceil(min(guess, 2 * count)), low + 1, max(high - 1, low + 1)))
        # A larger layout can always do as the smaller one does, with its other sensors anywhere.
        counts = sorted(self.errors)
        errors = dict(
            zip(
                counts,
                np.minimum.accumulate([self.errors[k] for k in counts]).tolist(),
                strict=True,
            )
        )
        if enough is not None:
            return dataclasses.replace(enough, error_by_count=errors)
        if not shorts:
            raise ValueError(str(cause))
        if clock.over:
            best = min(shorts, key=lambda each: (-each.usable, rank(each)))
            return dataclasses.replace(best, error_by_count=errors, reached=False)
        raise self._unreachable(shorts[-1], isinstance(cause, Crowded))

    def _unreachable(self, short: Layout, crowded: bool) -> ValueError:
        count = len(short.sensors)
        found = f"make {percent(short.usable)} of the targets usable"
        if self.wanted < short.error < np.inf:
            needed = count * (short.error / self.wanted) ** 2
            found = f"give {number(short.error, 3)} m, and it would take about {needed:,.0f}"
        cure = "lower min_spacing or add spots" if crowded else "raise max_count"
        return ValueError(
            f"an accuracy of {self.wanted:g} m cannot be reached: {count} sensors {found}. Ask for "
            f"less, lower the noise, add mounts or {cure}"
        )


def _most_needed(layout: Layout, count: int) -> np.ndarray:
    """A start for so many sensors. Those go whose targets hear the most others."""
    gains = layout.accuracy.gains
    fixed = layout.problem.constraints.fewest
    if gains is None or count >= len(layout.sensors):
        return layout.sensors
    heard = (gains > 0).astype(float)
    kept = np.ones(len(layout.sensors), bool)
    for _ in range(len(kept) - count):
        worth = heard.T @ np.maximum(heard @ kept, 1) ** -4.0
        kept[fixed + np.argmin(np.where(kept, worth, np.inf)[fixed:])] = False
    return layout.sensors[kept]
