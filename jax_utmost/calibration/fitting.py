"""Fitting offsets, a slope, deviations, their growth and their correlation, past wild readings."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jax_utmost.calibration import line
from jax_utmost.calibration.laws import Law
from jax_utmost.calibration.survey import Survey
from jax_utmost.common.robust import median
from jax_utmost.models import Model

# A reading more than so many deviations off is wild, and counts for nothing in a fit.
WILD = 4.5
ROUNDS = 8
# Each sensor's variance is drawn towards the pooled one, as if by so many more readings.
POOLING = 10
MOST_GROWTH = 2.0


class Terms(NamedTuple):
    """What a model has besides an offset for each sensor and one deviation."""

    slope: bool = False
    deviations: bool = False
    growth: bool = False


class Parameters(NamedTuple):
    law: Law
    offset: np.ndarray  # (m,); NaN for a sensor that was not heard
    slope: float
    sigma: np.ndarray  # (m,), of the readings at the reference range
    growth: float
    reference_range: float
    correlation: np.ndarray | None = None

    def deviations(self, ranges: np.ndarray) -> np.ndarray:
        # A power law would trust a reading without limit as the tag nears its sensor.
        ratio = np.maximum(ranges / self.reference_range, 0.05) ** self.growth if self.growth else 1
        return np.broadcast_to(self.sigma * ratio, ranges.shape)

    def model(self, dim: int, scale: float = 1.0, pooled: bool = False) -> Model:
        """With the noise times ``scale``, or if ``pooled`` with that as the one deviation."""
        sigma = scale * self.sigma / (self.slope if self.law.is_length else 1)
        noise: dict[str, Any] = {"sigma": scale if pooled else sigma}
        if self.correlation is not None and not pooled:
            noise = {"cov": self.correlation * np.outer(sigma, sigma)}
        return self.law.traits.model(dim, self.slope, **noise)


class Residuals(NamedTuple):
    """Each is ``(t, m)``."""

    values: np.ndarray  # NaN where nothing was heard
    standard: np.ndarray  # in deviations; zero where nothing was heard, or a wild reading
    kept: np.ndarray
    leverage: np.ndarray  # a reading's share in its round's own offset, which only TDOA has


def residuals(survey: Survey, fit: Parameters) -> Residuals:
    values = survey.readings - fit.offset - fit.slope * survey.nominal
    deviations = fit.deviations(survey.ranges)
    values = values - survey.law.shift(values)
    kept = np.abs(values) < WILD * deviations
    values, leverage = survey.law.less_offset(values, kept / deviations**2)
    kept &= leverage < 1 - 1e-9
    return Residuals(values, np.where(kept, values / deviations, 0), kept, leverage * kept)


def unfitted(survey: Survey) -> Parameters:
    """The readings as they are. RSS still needs a power, so it has one for all sensors."""
    m = len(survey.sensors)
    slope = survey.law.traits.slope
    power = median((survey.readings - slope * survey.nominal).ravel(), 0)
    return Parameters(
        survey.law, np.zeros(m) + power * (survey.kind == "rss"), slope, np.ones(m), 0, 1
    )


def _first(survey: Survey, slope: float, reference_range: float) -> Parameters:
    """From medians."""
    offset, errors = line.medians(survey, slope)
    # A generous start, as a reading that is dropped now may never come back.
    sigma = 2.5 * median(np.abs(errors), 0)[0]
    sigma = np.maximum(sigma, max(np.median(sigma), np.nanmean(np.abs(errors)) / 20, 1e-9))
    return Parameters(survey.law, offset, slope, sigma, 0.0, reference_range)


def _linear(survey: Survey, fit: Parameters, found: Residuals, slope: bool) -> Parameters:
    """One step of weighted least squares for the offsets, and with a prior for the slope."""
    step = line.step(survey, found.values, found.kept / fit.deviations(survey.ranges) ** 2)
    change = 0.0
    if slope and survey.law.traits.slope_spread:
        prior = survey.law.traits.slope_spread**-2
        usual = survey.slope or survey.law.traits.slope
        change = (step.pull + prior * (usual - fit.slope)) / (step.information + prior)
    offset = fit.offset + step.offset + change * step.offset_by_slope
    return fit._replace(offset=offset, slope=fit.slope + change)


def _spread(survey: Survey, fit: Parameters, found: Residuals, growth: bool) -> Parameters:
    """One step for the deviations, and one of Fisher's scoring for their growth."""
    squares = found.standard**2
    freedom = found.kept - found.leverage
    counts = freedom.sum(axis=0)
    variances = fit.sigma**2 * squares.sum(axis=0) / np.maximum(counts, 1e-9)
    typical = np.median(variances[counts > 0]) if counts.any() else 0.0
    sigma = np.sqrt((counts * variances + POOLING * typical) / (counts + POOLING))
    # Readings without noise, or rounded to the same value, must not give a singular model.
    sigma = np.maximum(sigma, max(1e-3 * sigma.max(), 1e-9 * np.abs(survey.nominal).mean()))
    if not growth:
        return fit._replace(sigma=sigma)
    logs = np.log(np.maximum(survey.ranges / fit.reference_range, 0.05))
    middle = (freedom * logs).sum(axis=0) / np.maximum(counts, 1e-9)
    logs -= middle
    score = np.sum(logs * (squares * (fit.sigma / sigma) ** 2 - freedom))
    step = np.clip(score / (2 * np.sum(freedom * logs**2) + 10), -0.4, 0.4)
    growth_now = float(np.clip(fit.growth + step, 0, MOST_GROWTH))
    return fit._replace(sigma=sigma * np.exp((fit.growth - growth_now) * middle), growth=growth_now)


def _by_block(survey: Survey, *factors: np.ndarray) -> np.ndarray:
    """For each block, the product over its rounds of two arrays ``(t, k)``."""
    rows = (survey.blocks == block for block in np.unique(survey.blocks))
    return np.array([factors[0][each].T @ factors[1][each] for each in rows])


def _mean_and_variance(sums: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mean over blocks, and its variance if only the blocks are independent."""
    total = np.maximum(counts.sum(axis=0), 1)
    blocks = len(sums)
    mean = sums.sum(axis=0) / total
    return mean, ((sums - mean * counts) ** 2).sum(axis=0) / total**2 * blocks / max(blocks - 1, 1)


def _shrunk_offsets(survey: Survey, fit: Parameters, found: Residuals) -> np.ndarray:
    """Towards their mean, as far as their differences could be chance (empirical Bayes)."""
    ones = np.ones((len(found.kept), 1))
    heard = np.isfinite(survey.readings).any(axis=0)
    weights = found.kept * (fit.sigma / fit.deviations(survey.ranges)) ** 2
    sums = (_by_block(survey, ones, x) for x in (weights * np.nan_to_num(found.values), weights))
    doubt = _mean_and_variance(*sums)[1]
    doubt = doubt[0] + 1e-300
    spread = fit.offset[heard].var()
    for _ in range(10):
        weights = heard / (doubt + spread)
        mean = np.average(fit.offset, weights=weights)
        spread = max(
            np.average((fit.offset - mean) ** 2 - doubt, weights=(weights / weights.max()) ** 2), 0
        )
    offset = mean + (fit.offset - mean) * spread / (spread + doubt)
    return np.where(heard, offset - offset[heard].mean() * survey.law.round_offsets, np.nan)


def fitted(survey: Survey, terms: Terms, reference_range: float) -> Parameters:
    """Each sensor has its own deviation while the fit runs, so a noisy one is not taken as wild."""
    fit = _first(survey, (terms.slope and survey.slope) or survey.law.traits.slope, reference_range)
    for _ in range(ROUNDS):
        before = fit
        fit = _linear(survey, fit, residuals(survey, fit), terms.slope)
        fit = _spread(survey, fit, found := residuals(survey, fit), terms.growth)
        if np.abs(np.log(fit.sigma / before.sigma)).max() + abs(fit.growth - before.growth) < 5e-3:
            break
    fit = fit._replace(offset=_shrunk_offsets(survey, fit, found))
    if terms.deviations:
        return fit
    pooled = np.average(fit.sigma**2, weights=found.kept.sum(axis=0) + 1e-9) ** 0.5
    return fit._replace(sigma=np.full_like(fit.sigma, pooled))


def correlated(survey: Survey, fit: Parameters) -> Parameters:
    """With the residuals' correlations, shrunk towards none as far as the blocks disagree on them.

    The rule is Schäfer and Strimmer's. What TDOA's own offset takes out of a round is put back
    as it would be for independent noise, which changes no bound.
    """
    _, z, kept, leverage = residuals(survey, fit)
    both = np.concatenate([z, leverage**0.5])
    twice = survey._replace(blocks=np.tile(survey.blocks, 2))
    sums, counts = _by_block(twice, both, both), _by_block(survey, 1.0 * kept, 1.0 * kept)
    mean, doubt = _mean_and_variance(sums, counts)
    apart = ~np.eye(len(mean), dtype=bool)
    share = np.clip(1 - doubt[apart].sum() / (np.sum(mean[apart] ** 2) + 1e-300), 0, 1)
    values, vectors = np.linalg.eigh(np.where(apart, share * mean, 1))
    # Pairs that were heard in different rounds need not make a positive matrix.
    matrix = vectors * np.maximum(values, max(-2 * values[0], 0.02)) @ vectors.T
    scale = matrix.diagonal() ** -0.5
    return fit._replace(correlation=(matrix + matrix.T) / 2 * np.outer(scale, scale))


def surprise(survey: Survey, fit: Parameters, kept: np.ndarray) -> np.ndarray:
    """Minus the log-likelihood ``(t,)`` of each round's ``kept`` readings, but for a constant."""
    deviations = fit.deviations(survey.ranges)
    m = len(survey.sensors)
    z = np.where(kept, residuals(survey, fit).values / deviations, 0)
    columns = np.stack([z, kept / deviations], axis=-1)
    total = np.sum(kept * np.log(deviations), axis=1)
    if fit.correlation is not None:
        roots = np.linalg.cholesky(
            np.where(kept[:, None] & kept[:, :, None], fit.correlation, np.eye(m))
        )
        columns = np.linalg.solve(roots, columns)
        total += np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
    (squares, mixed), (_, weight) = np.moveaxis(columns.mT @ columns, 0, -1)
    if survey.law.round_offsets:
        # The round's own offset is integrated out.
        squares += np.log(weight + 1e-300) - mixed**2 / (weight + 1e-300)
    return np.asarray(total + squares / 2)
