"""Offsets that jump in time, as they do when a recorder starts again.

A wall makes errors jump too, where the tag passes it. Fitting those away would promise an accuracy
that no fix has. So a jump begins a new run only if the tag's place cannot be the cause.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from jax_utmost.calibration import counters, line
from jax_utmost.calibration.survey import Survey
from jax_utmost.common.robust import GAUSSIAN, median


class Settings(NamedTuple):
    window: int = 7  # rounds on each side of a moment, which a run must also have
    jump: float = 6.0  # times the usual change across a window
    near: float = 0.03  # two rounds are at one place within this share of the site
    revisits: int = 8  # so many rounds at places that were visited across the jump can decide
    unlike: float = 2.5  # times the noise of a difference, from which such rounds disagree
    better: float = 0.8  # runs, or a slope, must leave less than this share of the misfit
    sample: int = 3000


SETTINGS = Settings()


class Runs(NamedTuple):
    starts: np.ndarray  # the number of each one's first round
    shifts: np.ndarray  # (runs, m), each one's offsets less the last one's; NaN if not heard
    notes: list[str]


def _steps(survey: Survey, errors: np.ndarray) -> np.ndarray:
    """``(t - 2 window + 1, m)``: the median change across each moment that has a whole window."""
    width, block = SETTINGS.window, 1 + 2**17 // errors.shape[1]
    moments = np.arange(width, len(errors) - width + 1)
    found = []
    for part in np.split(moments, range(block, len(moments), block)):
        pairs = np.stack(
            [survey.changes(errors[part + k], errors[part - 1 - k]) for k in range(width)]
        )
        enough = np.isfinite(pairs).sum(0) > width // 2
        found.append(np.where(enough, median(pairs, 0)[0], np.nan))
    return np.concatenate(found)


def _usual(values: np.ndarray) -> np.ndarray:
    """The deviation of each column about zero, and no less than is usual among them."""
    sizes = GAUSSIAN * median(abs(values[:: 1 + len(values) // 20_000]), 0)[0]
    return np.asarray(
        np.maximum(sizes, max(np.median(sizes[sizes > 0]) if sizes.any() else 0, 1e-6))
    )


def _slope(survey: Survey) -> float:
    """From the changes within a window, which few jumps spoil. Unless that explains them much
    better, it is the one of the physics."""
    usual, width = survey.law.traits.slope, SETTINGS.window
    later = np.arange(width, len(survey.readings), 1 + len(survey.readings) // SETTINGS.sample)
    nominal = np.where(np.isnan(survey.readings), np.nan, survey.nominal)
    y, x = (survey.changes(each[later], each[later - width]) for each in (survey.readings, nominal))
    if not (survey.law.by_range and (moved := abs(x) > 0).any()):
        return usual
    x, y = x[moved], y[moved]
    order = np.argsort(y / x)
    weights = abs(x[order]).cumsum()
    found = float((y / x)[order[np.searchsorted(weights, weights[-1] / 2)]])
    misfits = [np.quantile(abs(y - slope * x), 0.75) for slope in (usual, found)]
    return found if misfits[1] < SETTINGS.better * misfits[0] else usual


def _moments(survey: Survey, errors: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The first round after each jump, and the usual change across a window."""
    width = SETTINGS.window
    steps = _steps(survey, errors)
    sizes = np.nan_to_num(abs(steps) / (usual := _usual(steps)))
    beyond = np.flatnonzero(
        (sizes.max(1) > SETTINGS.jump) | (median(sizes, 1)[:, 0] > SETTINGS.jump / 2)
    )
    found: list[int] = []
    for group in (
        np.split(beyond, np.flatnonzero(np.diff(beyond) > width // 2) + 1) if len(beyond) else ()
    ):
        # Each round near it sides with the rounds before or with those after.
        low, high = group[0] + width - 2, min(group[-1] + width + 2, len(errors) - 1)
        middle = errors[low:high, None]
        misfits = []
        for side in (errors[max(low - width, 0) : low], errors[high : high + width]):
            apart = median(survey.changes(middle, side[None]), 1)[:, 0]
            misfits.append(np.minimum(abs(apart) / usual, 3 * SETTINGS.jump).sum(1))
        moment = low + int(np.argmin(np.cumsum(np.r_[0, misfits[0] - misfits[1]])))
        if width <= moment <= len(errors) - width and moment >= [0, *found][-1] + width:
            found.append(moment)
    return found, usual


def _drift(survey: Survey, errors: np.ndarray, ends: list[int]) -> np.ndarray:
    """How far each sensor's errors wander between the jumps, beyond their noise."""
    shuffled = np.random.default_rng(0).permutation
    anywhere = np.concatenate([shuffled(np.arange(*each)) for each in itertools.pairwise(ends)])
    sample = np.arange(1, len(errors), 1 + len(errors) // SETTINGS.sample)
    far, near = (
        _usual(survey.changes(errors[sample], errors[other]))
        for other in (anywhere[sample], sample - 1)
    )
    return np.asarray(np.sqrt(np.maximum(far**2 - near**2, 0)))


class _Jump(NamedTuple):
    moment: int
    sizes: np.ndarray  # (m,), zero for the sensors that do not jump
    of_time: bool | None  # None if the log cannot tell whether the tag's place is the cause


def _judged(
    survey: Survey, errors: np.ndarray, usual: np.ndarray, first: int, moment: int, last: int
) -> _Jump | None:
    """The jump between two stretches that have no other, if it lasts."""
    before = np.linspace(first, moment - 1, min(moment - first, 40)).astype(int)
    after = np.linspace(moment, last - 1, min(last - moment, 40)).astype(int)
    across = survey.changes(errors[after, None], errors[before][None])
    sizes = median(across.reshape(-1, len(usual)), 0)[0]
    inner = [survey.changes(errors[x], errors[np.roll(x, len(x) // 2)]) for x in (before, after)]
    noise = np.maximum(_usual(np.concatenate(inner)), usual)
    if not (jumping := abs(sizes) > SETTINGS.unlike * noise).any():
        return None
    jump = _Jump(moment, np.where(jumping, sizes, 0), None)
    if survey.law.is_length and abs(sizes).max() > survey.size:
        return jump._replace(of_time=True)
    own, others = (
        np.r_[before, after],
        np.arange(0, len(errors), 1 + len(errors) // SETTINGS.sample),
    )
    apart = np.linalg.norm(survey.positions[own, None] - survey.positions[others], axis=2)
    apart[(own < moment)[:, None] == (others < moment)] = np.inf
    # Places on both sides of a wall are near too, so the rounds beside the jump do not count.
    apart[:, abs(others - moment) < SETTINGS.window] = np.inf
    revisits = apart.min(1) < SETTINGS.near * survey.size
    if revisits.sum() >= max(SETTINGS.revisits, len(own) / 5):
        unlike = abs(survey.changes(errors[own], errors[others[apart.argmin(1)]]))[revisits]
        shares = (
            median(unlike, 0)[0][jumping]
            / np.minimum(abs(sizes) / 2, SETTINGS.unlike * noise)[jumping]
        )
        return jump._replace(of_time=bool(np.median(shares) > 1))
    # A tag that leaps in the middle of its walk has begun another recording.
    paces = np.linalg.norm(
        np.diff(survey.positions[max(moment - 20, first) : min(moment + 20, last)], axis=0), axis=1
    )
    leap = np.linalg.norm(survey.positions[moment] - survey.positions[moment - 1])
    walks = (
        min(np.linalg.norm(np.ptp(survey.positions[x], axis=0)) for x in (before, after))
        > 0.1 * survey.size
    )
    most = jumping.sum() >= max(np.isfinite(across).any((0, 1)).sum() / 3, 2)
    return jump._replace(of_time=True if walks and most and leap > 10 * np.median(paces) else None)


def _named(survey: Survey, jumps: list[_Jump]) -> str:
    rounds = [f"{survey.numbers[each.moment] + 1:,}" for each in jumps]
    sizes = abs(np.array([each.sizes for each in jumps]))
    sensors = [name for name, own in zip(survey.names, sizes.T, strict=True) if own.any()]
    who = "most sensors" if len(sensors) > 4 else ", ".join(sensors)
    where = ", ".join(rounds[:12]) + (f" and {len(rounds) - 12:,} more" if rounds[12:] else "")
    plural = "s" if rounds[1:] else ""
    return f"of {who} jump by up to {survey.amount(sizes.max())} at round{plural} {where}"


def _offsets(run: Survey, slope: float) -> np.ndarray:
    """NaN for a sensor that is not heard."""
    found = line.line(run.thinned(SETTINGS.sample), slope).offset
    return np.where(np.isfinite(run.readings).any(0), found, np.nan)


def _joined(survey: Survey, slope: float, ends: list[int]) -> tuple[Survey, np.ndarray]:
    """With each run between these ``ends`` unwrapped and shifted, and the shifts."""
    runs = [survey.only(slice(*each)) for each in itertools.pairwise(ends)]
    if survey.period:
        runs = [each._replace(readings=counters.unwrapped(each)) for each in runs]
    shifts = np.zeros((1, len(survey.sensors)))
    if runs[1:]:
        offsets = np.array([_offsets(each, slope) for each in runs])
        last = len(runs) - 1 - np.isnan(offsets[::-1]).argmin(0)
        shifts = offsets - offsets[last, range(len(last))]
        shifts = survey.law.wrapped(shifts - survey.law.shift(shifts))
    readings = [each.readings - np.nan_to_num(x) for each, x in zip(runs, shifts, strict=True)]
    return survey._replace(readings=np.concatenate(readings)), shifts


def as_one_run(survey: Survey) -> tuple[Survey, Runs]:
    """With the readings unwrapped, and moved to the offsets of the last run."""
    jumps, slope, count = [], survey.law.traits.slope, len(survey.readings)
    if count >= 4 * SETTINGS.window:
        slope = _slope(survey)
        errors = survey.readings - slope * survey.nominal
        moments, usual = _moments(survey, errors)
        ends = [0, *moments, count]
        judged = (_judged(survey, errors, usual, *ends[k : k + 3]) for k in range(len(moments)))
        # Runs would fit away errors that only drift, so a jump must stand out from that.
        drift = _drift(survey, errors, ends)
        for each in filter(None, judged):
            if (abs(each.sizes) > SETTINGS.jump * drift).any():
                jumps.append(each)
            elif (abs(each.sizes) > SETTINGS.unlike * drift).any() and each.of_time is not False:
                jumps.append(each._replace(of_time=None))
    whole, shifts = _joined(survey, slope, ends := [0, count])

    def misfit(survey: Survey) -> float:
        return line.line(survey.thinned(SETTINGS.sample), slope).misfit

    notes = []
    if restarts := [each for each in jumps if each.of_time]:
        cuts = [0, *(each.moment for each in restarts), count]
        joined = _joined(survey, slope, cuts)
        huge = survey.law.is_length and max(abs(x.sizes).max() for x in restarts) > survey.size
        if huge or misfit(joined[0]) < SETTINGS.better * misfit(whole):
            (whole, shifts), ends = joined, cuts
            jumps = [each for each in jumps if not each.of_time]
            notes.append(
                f"The offsets {_named(survey, restarts)}, as when a clock starts again. Each of "
                f"the {len(shifts):,} runs gets its own, and those shown are the last run's. The "
                "error holds only if you calibrate again after each restart."
            )
    if unexplained := [each for each in jumps if each.of_time is not False]:
        notes.append(
            f"The errors {_named(survey, unexplained)}, and the cause was not found. It may be the "
            "tag's place, so they count as noise. If a clock restarted there, fit each run alone."
        )
    return whole, Runs(survey.numbers[ends[:-1]], shifts, notes)
