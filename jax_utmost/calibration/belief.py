"""The one test that a log is believable, before any advice or noise comes of it.

The line through its readings must be plausible for the site, and no other way of reading the log
may fit much better. Those other ways are also what a refusal offers as the cause.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jax_utmost.calibration.counters import with_period
from jax_utmost.calibration.laws import KINDS
from jax_utmost.calibration.line import Line, line
from jax_utmost.calibration.placeholders import placeholders_in
from jax_utmost.calibration.runs import Runs, as_one_run
from jax_utmost.calibration.survey import Survey
from jax_utmost.common.robust import median
from jax_utmost.common.text import about, number
from jax_utmost.common.units import METRES, SECONDS, SPEEDS

# The most rounds that are looked at.
ROUNDS = 1000
# Readings follow tightly if the line leaves less than this share of their spread.
TIGHT = 0.4
# Plausible slopes. Tight ones may be steeper: such a line is right in any unit, as for feet.
SLOPES, PATH_LOSSES, STEEPEST = (0.5, 2.5), (0.3, 8.0), 12.0
# A slope that is further than this factor from one gets a note.
NEAR_ONE = 1.6
# A tag that stays within this share of the site need not show a slope. It fails only if that is
# surely below the second number.
STILL, LEAST_SLOPE = 0.1, 0.2
# Readings are errors of range if they are less than this share of it, or so many are negative.
SMALL, NEGATIVE = 0.25, 0.25
# At fewer points than these, the errors of each point may favour a rival by chance.
POINTS = 8
# The fitted deviations are multiplied by no more than this to explain the real error.
LARGEST_SCALE = 30.0

_NEAR_ZERO = "the readings do not follow the ranges, but lie around zero"
_LENGTHS = {name: METRES[name] for name in ("m", "mm", "cm", "dm", "ft", "in", "km")}
_TIMES = {"light": ("ps", "ns", "us", "s"), "air": ("us", "ms", "s"), "water": ("us", "ms", "s")}
# Metres in a unit, by the options that name it.
_UNITS = {f"--unit {name}": size for name, size in _LENGTHS.items()} | {
    f"--unit {name} --speed {speed}": SECONDS[name] * SPEEDS[speed]
    for speed, names in _TIMES.items()
    for name in names
}
_UNITS["--unit 15.65ps --speed light"] = 15.65e-12 * SPEEDS["light"]  # the tick of UWB chips


class Verdict(NamedTuple):
    line: Line
    unexplained: float  # the share of the readings' spread that the line leaves
    fault: str | None


class Rival(NamedTuple):
    """Another way to read the log."""

    survey: Survey
    advice: str
    # It refutes a plausible log if it leaves less than this share of that one's misfit.
    decisive: float = 0.0
    worth_a_note: float = 0.0


def believed(survey: Survey, unit: float = 1.0) -> tuple[Survey, Runs, list[str]]:
    """The readings to fit, their runs, and notes on what is left out; or a refusal with its cause.

    ``unit`` is the size in metres or radians that a file's numbers were taken to have.
    """
    notes = []
    if placeholders := placeholders_in(survey.thinned(5 * ROUNDS)):
        for value in placeholders:
            notes.append(
                f"{np.sum(survey.readings == value):,} readings are exactly "
                f"{number(value / unit, 12)} at all sorts of ranges. That is taken to mean "
                '"not heard", and they are left out.'
            )
        try:
            survey = survey.without(np.isin(survey.readings, placeholders))
        except ValueError as error:
            raise ValueError(f"{error}. {' '.join(notes)}") from None
    survey = survey._replace(placeholders=placeholders)
    if not survey.law.by_range:
        survey = _either_way_round(survey)
    if survey.law.clockwise:
        notes.append("The bearings run clockwise, so their offsets are counted from north, or y.")
    survey, wraps = with_period(survey, unit)
    survey, runs = as_one_run(survey)
    notes += wraps + runs.notes
    some = survey.thinned(ROUNDS)
    plain = _verdict(some)
    notes += _against_rivals(some, plain, unit)
    strays = plain.line.deviations > _widest(some, plain.line)
    for sensor in np.flatnonzero(strays):
        notes.append(
            f"The {np.isfinite(survey.readings[:, sensor]).sum():,} readings of sensor "
            f"{survey.names[sensor]} do not follow its {_measure(survey)}, and are left out: they "
            f"scatter by {survey.amount(plain.line.deviations[sensor])}. Check its column, its "
            "unit and its position."
        )
    survey = survey.without(strays) if strays.any() else survey
    if _is_steep(survey, plain.line):
        survey = survey._replace(slope=plain.line.slope)
    return survey.unwrapped(), runs, notes + _oddities(some, plain.line, unit)


def check_scale(scale: float, error: float, survey: Survey) -> None:
    """The last part of the test, which needs the fixes."""
    if scale > LARGEST_SCALE and error > 1e-3 * survey.size:
        cure = "mark z as known (--known z), or " * (2 in survey.free)
        raise ValueError(
            f"the readings fit, but their fixes are {about(error)} m off, which is "
            f"{scale:,.0f} times what their noise explains. The layout has a second solution, as "
            f"sensors in one plane or line do: {cure}move a sensor"
        )


def _either_way_round(survey: Survey) -> Survey:
    """Mathematicians' bearings run from x towards y, and a compass's from north towards east."""
    laws = (survey.law._replace(clockwise=each) for each in (False, True))
    both = (survey._replace(law=law).at(survey.positions) for law in laws)
    return min(both, key=lambda each: line(each.thinned(ROUNDS)).deviation)


def _measure(survey: Survey) -> str:
    return "ranges" if survey.law.by_range else "bearings"


def _is_still(survey: Survey) -> bool:
    return bool(np.linalg.norm(np.ptp(survey.positions, axis=0)) < STILL * survey.size)


def _is_steep(survey: Survey, fit: Line) -> bool:
    return survey.law.is_length and not 1 / NEAR_ONE < fit.slope < NEAR_ONE


def _widest(survey: Survey, fit: Line) -> float:
    return survey.law.traits.widest * (
        survey.size * max(fit.slope, 1) if survey.law.is_length else 1
    )


def _are_errors(survey: Survey, fit: Line, unexplained: float) -> bool:
    """Offsets of minus each sensor's range would fit those, if the tag hardly moves or if they
    grow with the range."""
    heard = np.isfinite(survey.readings)
    if not survey.law.is_length or unexplained < TIGHT or not heard.any():
        return False
    ranges = np.where(heard, survey.ranges, np.nan)
    own, true = (
        median(x - survey.law.shift(x), 0)[0][heard.any(0)] for x in (survey.readings, ranges)
    )
    still = _is_still(survey)
    if survey.law.round_offsets:
        return bool(
            still and np.ptp(true) > STILL * survey.size and np.ptp(own) < SMALL * np.ptp(true)
        )
    follows = not still and abs(fit.slope - 1) < 0.2 and unexplained < 0.7
    small = still and np.median(abs(own)) < SMALL * np.median(true)
    return bool(small or (NEGATIVE < np.mean(survey.readings[heard] < 0) < 0.95 and not follows))


def _verdict(survey: Survey) -> Verdict:
    fit, flat = line(survey), line(survey, 0)
    unexplained = fit.misfit / flat.misfit if flat.misfit else 1.0
    tight, still = unexplained < TIGHT, _is_still(survey)
    low, high = PATH_LOSSES if survey.kind == "rss" else SLOPES
    if still and not tight and fit.slope + 4 * fit.slope_error > LEAST_SLOPE:
        fit = line(survey, survey.law.traits.slope)
    shown = abs(fit.slope) > 3 * fit.slope_error if survey.law.by_range else unexplained < 1
    site = f" on a site of {about(survey.size)} m" * survey.law.is_length
    scatter = f"they scatter by {survey.amount(fit.deviation)}{site}"
    heard = np.isfinite(fit.deviations)
    offset = float(np.median(fit.offset[heard])) if heard.any() else 0.0
    fault = None
    if _are_errors(survey, fit, unexplained):
        fault = _NEAR_ZERO
    elif not (shown or tight or still) or (fit.slope < low and not tight):
        slope = f"their slope is {number(fit.slope, 2)}, and " * survey.law.by_range
        fault = f"the readings do not follow the {_measure(survey)}: {slope}{scatter}"
    elif not low <= fit.slope <= (STEEPEST if tight else high):
        fault = (
            f"the readings do not follow the ranges as they should: their slope is "
            f"{about(fit.slope)}, and not about {survey.law.traits.slope:g}"
        )
    elif fit.deviation > _widest(survey, fit):
        fault = f"the readings do not follow the {_measure(survey)}: {scatter}"
    elif survey.kind == "toa" and abs(offset) > survey.size and not tight:
        fault = f"the readings do not follow the ranges: they are {survey.amount(offset)} off{site}"
    elif np.spacing(median(np.abs(survey.readings).ravel(), 0)[0]) > max(fit.deviation / 3, 1e-3):
        fault = "the readings are so large that their last digits are lost"
    return Verdict(fit, unexplained, fault)


def _against_rivals(survey: Survey, plain: Verdict, unit: float) -> list[str]:
    """Refuse the log if it has a fault or a decisive rival. Lesser rivals become notes."""
    few = len(np.unique(survey.positions.round(2), axis=0)) < POINTS
    if not plain.fault and (few or plain.line.deviation < 1e-6):
        return []
    fitting, notes = [], []
    for rival in _rivals(survey, plain, unit):
        if not (plain.fault or rival.decisive):
            continue
        own = _verdict(rival.survey)
        if own.fault or _oddities(rival.survey, own.line, unit):
            continue
        # A tag that stands still fits almost any model, with offsets.
        if (
            plain.fault == _NEAR_ZERO
            and rival.survey.kind != survey.kind
            and own.unexplained > TIGHT
        ):
            continue
        if own.unexplained <= (1.05 if plain.fault else rival.decisive) * plain.unexplained:
            fitting.append((own.unexplained, rival.advice))
        elif own.unexplained < rival.worth_a_note * plain.unexplained:
            notes.append(f"The offsets may be wrong. {rival.advice}.")
    errors = "If they are errors of range, add the true ranges to them"
    if fitting:
        # Of those that fit about as well, the first is the commoner mistake.
        least = min(fitting)[0]
        advice = next(words for misfit, words in fitting if misfit <= 2 * least)
        fault = (
            plain.fault or "the fit is far worse than it could be, so its offsets would be wrong"
        )
        raise ValueError(f"{fault}. {advice}" + (f". {errors}" if fault == _NEAR_ZERO else ""))
    if plain.fault == _NEAR_ZERO:
        raise ValueError(f"{_NEAR_ZERO}. {errors}")
    if plain.fault:
        lost = np.spacing(np.nanmax(np.abs(survey.readings))) > 1e-3 and survey.law.round_offsets
        raise ValueError(
            f"{plain.fault}. Take each round's first arrival off the others while they are still "
            "whole numbers or text"
            if lost
            else f"{plain.fault}. Check that the right columns are read (--columns), and then the "
            "model, the order of the sensors and the truth's clock"
        )
    return notes


def _unit_for(survey: Survey, factor: float) -> tuple[str, float] | None:
    """The options of the unit that is about ``factor`` metres, and its size."""
    name = min(_UNITS, key=lambda each: abs(math.log(_UNITS[each] / factor)))
    # A foot and a nanosecond of light differ by less than a slope can tell.
    twins = {"--unit ft", "--unit ns --speed light"}
    words = " or ".join(sorted(twins)) if name in twins else name
    near = abs(math.log(_UNITS[name] / factor)) < 0.2
    return (words, _UNITS[name]) if near and survey.law.is_length else None


def _rivals(survey: Survey, plain: Verdict, unit: float) -> Iterator[Rival]:
    readings, positions, law = survey.readings, survey.positions, survey.law
    slope = plain.line.slope
    if survey.kind == "toa" and _is_still(survey):
        slope = median((readings / survey.ranges).ravel(), 0)[0]
    if slope > 0 and (found := _unit_for(survey, unit / slope)):
        yield Rival(
            survey._replace(readings=readings * found[1] / unit),
            f"They seem to be in another unit: give {found[0]}, or correct the unit in the header. "
            f"In Python, multiply them by {number(found[1] / unit, 4)}",
        )
    if not survey.law.by_range:
        for name, size in (("deg", math.pi / 180), ("rad", 1)):
            turned = _either_way_round(survey._replace(readings=readings * size / unit))
            yield Rival(turned, f"They seem to be in {name}: give --unit {name}. Python takes rad")
    else:
        sign = (
            "Their minus sign seems to be missing" if law.kind == "rss" else "Their sign is wrong"
        )
        yield Rival(survey._replace(readings=-readings), f"{sign}: give --negate, or negate them")
    distinct, counts = np.unique(readings[np.isfinite(readings)], return_counts=True)
    if 0.1 < counts.max() / counts.sum() < 1:
        common = distinct[counts.argmax()]
        shown = number(common / unit, 12)
        yield Rival(
            survey._replace(readings=np.where(readings == common, np.nan, readings)),
            f'{counts.max() / counts.sum():.0%} of them are {shown}, which seems to mean "not '
            f'heard": give --missing={shown}, or put NaN in their place',
        )
    for other in (law._replace(kind=kind) for kind in KINDS if kind != law.kind):
        if law.by_range and other.by_range:
            advice = f"They fit another model: give --model {other.kind}, or choose other --columns"
            yield Rival(survey._replace(law=other).at(positions), advice, 0.1 * other.round_offsets)
    if law.is_length:
        yield _without_drift(survey)
    if survey.frame is None:
        yield from _other_positions(survey, plain)
    if survey.sensors.shape[1] == 2 and survey.law.by_range:
        yield _with_heights(survey)
    if plain.fault and not survey.law.round_offsets:
        yield _in_another_order(survey)


def _without_drift(survey: Survey) -> Rival:
    errors, half = survey.readings - survey.nominal, len(survey.readings) // 2
    rounds = (survey.numbers[-half:] - survey.numbers[:half])[:, None]
    rates = median(survey.changes(errors[-half:], errors[:half]) / rounds, 0)
    fastest = int(abs(rates).argmax())
    advice = (
        f"They drift steadily, that of sensor {survey.names[fastest]} by "
        f"{survey.amount(abs(rates).max() * np.ptp(survey.numbers))} over the log, as when clocks "
        "are not synchronized: take the drift off the readings"
    )
    steady = survey._replace(readings=survey.readings - rates * survey.numbers[:, None])
    return Rival(steady, advice, decisive=1e-9, worth_a_note=0.5)


def _other_positions(survey: Survey, plain: Verdict) -> Iterator[Rival]:
    positions, sensors = survey.positions, survey.sensors
    swapped = survey.at(positions[:, [1, 0, 2][: sensors.shape[1]]])
    yield Rival(swapped, "The true x and y seem to be swapped: name them with --columns", 0.5)
    for name in ("mm", "cm", "ft"):
        size = _LENGTHS[name]
        # Feet are near enough to metres for a tight line, and the others are not.
        decisive = 0.5 * (name == "ft" or plain.unexplained > TIGHT)
        smaller = survey._replace(sensors=sensors * size)
        truth = f"name the unit in the header, as in x [{name}]"
        layout = f"give --sensors-unit {name}"
        for what, cure, other in (
            ("true positions", truth, survey.at(positions * size)),
            ("sensors", layout, smaller.at(positions)),
            (
                "sensors and the true positions",
                f"{layout}, and {truth}",
                smaller.at(positions * size),
            ),
        ):
            yield Rival(other, f"The {what} seem to be in {name}: {cure}", decisive)


def _with_heights(survey: Survey) -> Rival:
    def above(height: float) -> Survey:
        raised = np.pad(survey.sensors, ((0, 0), (0, 1)), constant_values=height)
        return survey._replace(sensors=raised).at(np.pad(survey.positions, ((0, 0), (0, 1))))

    heights = survey.size * np.array([0.02, 0.04, 0.07, 0.12, 0.2, 0.35])
    height = min(heights, key=lambda each: line(above(each)).misfit)
    advice = (
        f"The sensors lack heights, and seem to be about {about(height, 2)} m above or below the "
        "tag: add a column z to their file, give --known z, and give the tag's --height if the log "
        "has none"
    )
    return Rival(above(height), advice, decisive=0.8, worth_a_note=0.95)


def _in_another_order(survey: Survey) -> Rival:
    from scipy.optimize import linear_sum_assignment

    columns = linear_sum_assignment(survey.thinned(200).crossed(survey.law.traits.slope).T)[1]
    names = survey.names
    moved = [f"{names[k]} has those of {names[i]}" for i, k in enumerate(columns) if i != k]
    return Rival(
        survey._replace(readings=survey.readings[:, columns]),
        f"The sensors' readings seem to be swapped: {', '.join(moved[:8])}. Correct their ids or "
        "their order",
    )


def _oddities(survey: Survey, fit: Line, unit: float) -> list[str]:
    """Notes on what is believed only because the readings follow so tightly."""
    notes = []
    if _is_steep(survey, fit):
        found = _unit_for(survey, unit / fit.slope)
        other = "of a round trip" if fit.slope > 1 else "in another unit than the positions"
        cause = f"in another unit (give {found[0]})" if found else other
        notes.append(
            f"The readings grow by {about(fit.slope)} for each metre of range, so they may be "
            f"{cause}. The fit allows for that."
        )
    elif survey.kind == "toa" and np.abs(fit.offset).max() > survey.size:
        notes.append(
            "An offset is larger than the site, as it is where a device's own delay has not been "
            "taken off."
        )
    return notes
