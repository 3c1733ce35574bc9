"""Arrival times from a counter that wraps, as a UWB chip's 40 bits do every 17 seconds."""

import numpy as np

from jax_utmost.calibration.survey import Survey, less_the_first
from jax_utmost.common.text import about

# A file's arrival times are kept modulo this many metres, which a float holds to 0.02 mm.
ARRIVAL_PERIOD = 1e11
# Jumps that are alike to this share are by one period. It takes so many, unless it is a round one.
ALIKE, FEWEST = 1e-4, 6


def _round_period(period: float, unit: float, doubt: float) -> tuple[float, str] | None:
    for base in (2, 10):
        power = round(np.log(period / unit) / np.log(base))
        if abs(base**power * unit - period) <= doubt:
            return base**power * unit, f"{base}^{power} of the log's units"
    return None


def with_period(survey: Survey, unit: float) -> tuple[Survey, list[str]]:
    """From one round to the next, a counter that wraps jumps against the others by a little more
    than all its readings span."""
    if not survey.law.round_offsets:
        return survey, []
    some = survey.readings[:: 1 + len(survey.readings) // 5000]
    span = float(np.nanmax(survey.readings) - np.nanmin(survey.readings))
    if span < 2 * survey.size or np.ptp(np.nanquantile(some, [0.1, 0.9])) < 0.3 * span:
        return survey, []
    jumps = abs(less_the_first(np.diff(survey.readings - survey.nominal, axis=0)))
    jumps = np.sort(jumps[(jumps > span - survey.size) & (jumps < 1.9 * span)])
    if not len(jumps):
        return survey, []
    doubt = max(ALIKE * span, 0.2 * survey.size)
    ends = np.searchsorted(jumps, jumps + doubt)
    first = int(np.argmax(ends - np.arange(len(jumps))))
    period = float(np.median(alike := jumps[first : ends[first]]))
    if abs(period - ARRIVAL_PERIOD) < 1e-6 * period:
        return survey._replace(period=period), []
    known = _round_period(period, unit, max(doubt / 4, 1e-6 * period))
    if not known and len(alike) < max(FEWEST, len(jumps) / 2):
        return survey, []
    period, words = known or (period, f"{about(period, 7)} m")
    note = (
        f"The readings are those of a counter that wraps after {words}, and they are unwrapped. "
        "Take the differences between sensors modulo that, once their offsets are off."
    )
    return survey._replace(period=period), [note]


def unwrapped(survey: Survey) -> np.ndarray:
    """The readings of one run, with whole periods added so that each sensor has one offset."""
    period, errors = survey.period or np.inf, survey.readings - survey.nominal
    phases = np.nan_to_num(np.exp(2j * np.pi * (errors / period)))
    some = phases[:: 1 + len(phases) // 2000]
    offsets = np.linalg.eigh(some.T @ some.conj())[1][:, -1]
    expected = np.angle(phases @ offsets.conj())[:, None] + np.angle(offsets)
    return np.asarray(survey.readings - period * np.round(errors / period - expected / (2 * np.pi)))
