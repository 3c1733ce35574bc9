"""The straight line through a log's readings, with no prior and past any wild ones."""

from typing import NamedTuple

import numpy as np

from jax_utmost.calibration.survey import Survey
from jax_utmost.common.robust import GAUSSIAN, median

STEPS = 12


class Step(NamedTuple):
    """Of weighted least squares. The slope changes by pull / information, if no prior holds it."""

    offset: np.ndarray  # (m,), the change if the slope stays
    offset_by_slope: np.ndarray  # (m,), what that gains with a unit of slope
    pull: float
    information: float


def step(survey: Survey, errors: np.ndarray, weights: np.ndarray) -> Step:
    """From the ``errors`` ``(t, m)`` of the present line, which count where they have weight."""
    errors, shares = survey.law.less_offset(np.where(weights > 0, errors, 0), weights)
    f = survey.law.less_offset(survey.nominal, weights)[0]
    normal = np.diag(weights.sum(axis=0)) - weights.T @ shares
    mixed, pull = (weights * f).sum(axis=0), (weights * errors).sum(axis=0)
    # The offsets are eliminated first. For TDOA their sum is free, and it stays as it is.
    inverse = np.linalg.pinv(normal, rtol=1e-11, hermitian=True)
    whole = np.sum(weights * f * f)
    information = whole - mixed @ inverse @ mixed
    return Step(
        inverse @ pull,
        -inverse @ mixed,
        float(np.sum(weights * f * errors) - mixed @ inverse @ pull),
        float(information) if information > 1e-10 * whole else 0.0,
    )


def medians(survey: Survey, slope: float) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor's offset ``(m,)`` and what is left ``(t, m)``, from medians alone."""
    offset = np.zeros((1, len(survey.sensors)))
    values = survey.readings - slope * survey.nominal
    for _ in range(1 + 2 * survey.law.round_offsets):
        values = values - survey.law.shift(values - offset)
        offset = median(values, 0)
    return offset[0], values - offset


class Line(NamedTuple):
    offset: np.ndarray  # (m,)
    slope: float
    slope_error: float  # infinite if the log cannot show a slope
    residuals: np.ndarray  # (t, m), with NaN where nothing was heard or nothing checks it
    deviations: np.ndarray  # (m,); NaN for a sensor that was not heard

    @property
    def deviation(self) -> float:
        """That of the median sensor."""
        return float(median(self.deviations, 0)[0])

    @property
    def misfit(self) -> float:
        """The mean size of a residual, in which a wild one counts as a large one."""
        sizes = np.abs(self.residuals[np.isfinite(self.residuals)])
        return float(np.minimum(sizes, 6 * np.median(sizes)).mean()) if len(sizes) else 0.0


def line(survey: Survey, slope: float | None = None) -> Line:
    """With a Cauchy loss, and with the best slope if none is given."""
    if survey.law.by_range:
        return _line(survey, survey.law.traits.slope if slope is None else slope, slope is None)
    slope = 1 if slope is None else slope
    survey = survey._replace(nominal=slope * survey.nominal).unwrapped()
    return _line(survey, 1, False)._replace(slope=slope)


def _line(survey: Survey, slope: float, free: bool) -> Line:
    heard = np.isfinite(survey.readings)
    counts = heard.sum(axis=1, keepdims=True)
    # A round's own offset takes up the noise of one of its readings.
    freedom = (counts - survey.law.round_offsets) / np.maximum(counts, 1)
    checked = heard & (freedom > 0)
    offset, errors = medians(survey, slope)
    width, information = np.inf, 0.0
    for _ in range(STEPS):
        sizes = np.abs(errors[checked])
        before = width
        width = 2 * GAUSSIAN * (np.median(sizes) or np.mean(sizes)) if len(sizes) else 0
        if not width > 0 or abs(width - before) < 0.01 * width:
            break
        weights = np.where(checked, 1 / (1 + np.minimum(np.abs(errors) / width, 1e20) ** 2), 0)
        found = step(survey, errors, weights)
        information = found.information
        change = found.pull / information if free and information else 0.0
        moved = found.offset + change * found.offset_by_slope
        offset, slope = offset + moved, slope + change
        errors = survey.law.less_offset(errors - moved - change * survey.nominal, weights)[0]
    errors = np.where(checked, errors / np.sqrt(np.maximum(freedom, 0.5)), np.nan)
    deviations = np.where(checked.any(axis=0), GAUSSIAN * median(np.abs(errors), 0)[0], np.nan)
    doubt = width / 2 / information**0.5 if information else np.inf
    return Line(offset, float(slope), float(doubt), errors, deviations)
