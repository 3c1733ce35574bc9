"""Choosing a model by the real error of fixes in blocks that it was not fitted to."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jax_utmost.calibration import fitting
from jax_utmost.calibration.fitting import Parameters, Terms
from jax_utmost.calibration.laws import Law
from jax_utmost.calibration.locator import Locator
from jax_utmost.calibration.survey import Survey
from jax_utmost.common.threads import core_count, in_threads
from jax_utmost.engine.devices import Device

FOLDS = 5
# The most rounds that take part in the choice.
ROUNDS = 3000
# A model is as good as the best within so many standard errors, or this share of its squared
# error. Past the last share it never is.
DOUBT, CLOSE, FAR = 1.5, 0.05, 0.08
# A term that adds less than this to a round's log-likelihood is not worth having.
LIKELIER = 0.02
# A fix is wild if it is so many times as far off as is usual for its geometry. More than this
# share of such fixes are the noise itself, and count in it.
WILD_FIX, FEW = 15.0, 0.05


class Candidate(NamedTuple):
    name: str
    terms: Terms | None  # None takes the readings as they are
    correlated: bool = False
    robust: bool = False

    @property
    def label(self) -> str:
        return self.name + ", robust" * self.robust

    def fit(self, survey: Survey, reference_range: float) -> Parameters:
        if self.terms is None:
            return fitting.unfitted(survey)
        found = fitting.fitted(survey, self.terms, reference_range)
        return fitting.correlated(survey, found) if self.correlated else found


def candidates(law: Law) -> Iterator[Candidate]:
    """The simplest first. Each adds to the one before."""
    yield Candidate("no fit", None)
    steps = [
        Candidate("offsets", Terms()),
        Candidate("+ path loss" if law.kind == "rss" else "+ slope", Terms(True)),
        Candidate("+ a deviation for each sensor", Terms(True, True)),
        Candidate("+ growth with range", Terms(True, True, True)),
        Candidate("+ correlation", Terms(True, True, True), True),
    ]
    # A bearing has no slope.
    for each in steps if law.by_range else steps[:1] + steps[2:]:
        yield from (each, each._replace(robust=True))


class Score(NamedTuple):
    """Of each held-out round, ``(t,)``."""

    squares: np.ndarray  # of the errors, with NaN where there is no fix
    surprise: np.ndarray


def held_out(survey: Survey, reference_range: float, device: Device) -> dict[Candidate, Score]:
    every = list(candidates(survey.law))
    scores = {each: Score(*np.full((2, len(survey.positions)), np.nan)) for each in every}

    def work(fold: int) -> None:
        rows = survey.blocks % FOLDS == fold
        if rows.all() or not rows.any():
            return
        rest, own = survey.only(~rows), survey.only(rows)
        fits = {each.name: each.fit(rest, reference_range) for each in every if not each.robust}
        kept = fitting.residuals(own, fits[every[-1].name]).kept
        surprise = {name: fitting.surprise(own, fit, kept) for name, fit in fits.items()}
        for each in every:
            if (fit := fits[each.name]).slope > 0:
                fixes = Locator(survey, fit, each.robust, device).locate(
                    own.readings, own.positions
                )
                scores[each].squares[rows] = np.sum((fixes - own.positions) ** 2, axis=1)
                scores[each].surprise[rows] = surprise[each.name]

    list(in_threads(work, range(FOLDS), core_count()))
    # All are judged on the same rounds. One that fails in many, as with a negative slope, is out.
    counts = {each: np.isfinite(own.squares).sum() for each, own in scores.items()}
    most = max(count for each, count in counts.items() if each.terms)
    scores = {each: own for each, own in scores.items() if counts[each] >= most}
    common = np.isfinite(sum(own.squares for own in scores.values()))
    if not common.any():
        raise ValueError("too few readings: no held-out round gives a fix. Log for longer")
    return {each: Score(*np.where(common, own, np.nan)) for each, own in scores.items()}


def standard_error(values: np.ndarray, blocks: np.ndarray) -> float:
    """Of the mean of those that are not NaN, if only the blocks are independent."""
    known = np.isfinite(values)
    sums = np.bincount(blocks[known], values[known] - values[known].mean())
    count = len(np.unique(blocks[known]))
    return float(np.sqrt(sums @ sums * count / max(count - 1, 1)) / known.sum())


def _as_good(
    values: dict[Candidate, np.ndarray],
    blocks: np.ndarray,
    doubt: float,
    limits: tuple[float, float],
) -> list[Candidate]:
    """Those whose mean is within so many standard errors of the lowest, held to ``limits``."""
    best = min(values.values(), key=np.nanmean)
    return [
        each
        for each, own in values.items()
        if np.nanmean(own - best) <= np.clip(doubt * standard_error(own - best, blocks), *limits)
    ]


def tame_limit(squares: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """The squared errors ``(t,)`` beyond which fixes are wild, from those that geometry gives."""
    ratios = (squares / bound)[np.isfinite(squares + bound)]
    usual, high = np.quantile(ratios, [0.5, 1 - FEW]) if len(ratios) else (np.inf, np.inf)
    return np.where(np.isfinite(bound), max(WILD_FIX**2 * usual, high, 1e-12) * bound, np.inf)


def choose(scores: dict[Candidate, Score], blocks: np.ndarray, bound: np.ndarray) -> Candidate:
    """Of the fitted models whose fixes the log cannot tell from the best, the simplest that also
    explains the readings. Fixes alone would miss a true term that this layout happens to hide."""
    squares = {each: own.squares for each, own in scores.items() if each.terms}
    # A wild fix counts against a model, but does not decide alone.
    limit = np.min([tame_limit(own, bound) for own in squares.values()], axis=0)
    squares = {each: np.minimum(own, limit) for each, own in squares.items()}
    least = min(map(np.nanmean, squares.values())) + 1e-12
    good = _as_good(squares, blocks, DOUBT, (CLOSE * least, FAR * least))
    surprise = {each: scores[each].surprise for each in good}
    return _as_good(surprise, blocks, 2 * DOUBT, (LIKELIER, np.inf))[0]
