"""Notes on what a fit leaves out as wild. If that is much, it may have a pattern."""

import numpy as np

from jax_utmost.calibration import fitting
from jax_utmost.calibration.fitting import Parameters
from jax_utmost.calibration.survey import Survey
from jax_utmost.common.robust import GAUSSIAN
from jax_utmost.common.text import about, percent

# The shares of wild readings that are worth a note, and a search for their cause.
FEW, MANY = 0.001, 0.03
# A pattern has at least this share of them.
MOST = 0.75


def _gathered(survey: Survey, wild: np.ndarray) -> list[str]:
    """At one sensor, in one stretch of time, or at one place."""
    rounds, found = np.nonzero(wild)[0], []
    if (counts := wild.sum(0)).max() >= MOST * len(rounds):
        found.append(f"come from sensor {survey.names[counts.argmax()]}")
    most = int(MOST * len(rounds))
    first = int(np.argmin(rounds[most:] - rounds[: len(rounds) - most]))
    some = survey.positions[rounds[:: 1 + len(rounds) // 2000]]
    middle = np.median(some, axis=0)
    radius = np.quantile(np.linalg.norm(some - middle, axis=1), MOST)
    if rounds[first + most] - rounds[first] < len(wild) / 4:
        begins, ends = survey.numbers[rounds[[first, first + most]]] + 1
        found.append(f"lie between rounds {begins:,} and {ends:,}")
    elif np.mean(np.linalg.norm(survey.positions - middle, axis=1) <= radius) < 1 / 4:
        found.append(f"are taken within {about(radius, 2)} m of {survey.words(middle)}")
    return found


def _alike(survey: Survey, errors: np.ndarray, deviation: float) -> list[str]:
    size = float(np.median(abs(errors)))
    slips = GAUSSIAN * np.median(abs(abs(errors) - size)) < 2 * deviation < size / 5
    if slips and np.mean(abs(abs(errors) - size) < 4 * deviation) >= MOST:
        return [f"are off by the same {survey.amount(size)}, as when a cycle or a tick slips"]
    if survey.law.is_length and np.mean(errors > 0) >= 0.9:
        return ["are too long, as when a signal is blocked and its reflection is heard"]
    return []


def notes_on(survey: Survey, fit: Parameters) -> list[str]:
    errors, deviations = fitting.residuals(survey, fit).values, fit.deviations(survey.ranges)
    wild = abs(errors) > fitting.WILD * deviations
    if (share := wild.sum() / np.isfinite(survey.readings).sum()) <= FEW:
        return []
    note = f"{wild.sum():,} readings ({percent(share)}) are wild, and are left out of the fit."
    if share < MANY:
        return [note]
    patterns = _gathered(survey, wild) + _alike(survey, errors[wild], float(np.median(fit.sigma)))
    if patterns:
        return [f"{note} Most of them {', and '.join(patterns)}."]
    return [
        f"{note} Their cause was not found: they keep to no sensor, time, place or size. Look at "
        "the residuals before you trust this fit."
    ]


def fix_notes(squares: np.ndarray, wild: np.ndarray) -> list[str]:
    errors = np.sqrt(squares[np.isfinite(squares)])
    return [
        f"{wild.sum():,} of {len(errors):,} held-out fixes are wild, up to "
        f"{about(errors.max())} m off, and are left out of the errors and the scale. With them "
        f"the rms error is {about(np.mean(errors**2) ** 0.5)} m, and the median "
        f"{about(np.median(errors))} m."
    ] * bool(wild.any())
