"""Constants that a device writes where it heard nothing, such as 100000 or -200."""

import numpy as np

from jax_utmost.calibration.fitting import WILD
from jax_utmost.calibration.line import line
from jax_utmost.calibration.survey import Survey
from jax_utmost.common.robust import median, repeated

# A value at the end of the readings' span is a placeholder, or a receiver's limit, from this share.
COMMON = 0.01


def placeholders_in(survey: Survey) -> tuple[float, ...]:
    """Values that recur at different ranges, and lie off the others' line or at their very end."""
    readings = survey.readings
    suspects = [x for x in repeated(readings) if _is_widespread(survey, readings == x)]
    rest = np.where(np.isin(readings, suspects), np.nan, readings)
    if not suspects or np.isnan(rest).all():
        return ()
    fit = line(survey._replace(readings=rest))
    errors = readings - fit.offset - fit.slope * survey.nominal
    errors = survey.law.wrapped(errors - survey.law.shift(np.where(np.isnan(rest), np.nan, errors)))
    found, absolute = [], survey.law.by_range and not survey.law.round_offsets
    for value in suspects:
        cells = (readings == value) & np.isfinite(rest).any(axis=1, keepdims=True)
        own = np.where(cells, errors, np.nan)
        # A sensor that reads nothing else, as TDOA's reference, has no offset but what these give.
        own -= np.where(np.isnan(rest).all(axis=0), median(own, 0), 0)
        off = median(np.abs(own).ravel(), 0)[0] > WILD * fit.deviation
        beyond = absolute and not np.nanmin(rest) < value < np.nanmax(rest)
        if off or (beyond and np.sum(readings == value) > COMMON * np.isfinite(readings).sum()):
            found.append(value)
    return tuple(found)


def _is_widespread(survey: Survey, cells: np.ndarray) -> bool:
    """A tag that stands still rightly repeats a reading."""
    return bool(np.ptp(survey.ranges[cells]) > 0.02 * survey.size)
