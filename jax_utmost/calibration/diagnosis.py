"""What a user should act on: swapped ids, a wrong position, a noisy sensor, a log that is thin."""

import itertools

import numpy as np

from jax_utmost.calibration import fitting
from jax_utmost.calibration.fitting import Parameters
from jax_utmost.calibration.laws import ranges_between
from jax_utmost.calibration.survey import Survey
from jax_utmost.common.robust import GAUSSIAN, spread
from jax_utmost.common.text import number, percent

# A sensor is noisy from this multiple of the median deviation.
NOISY = 2.0
# Another explanation is believed if it leaves less than this share of a sensor's spread.
BETTER = 0.65
# A log should span this share of the sensors' area, with so many points.
COVERED, POINTS = 0.25, 5


def _swapped(survey: Survey, slope: float, readings: np.ndarray) -> list[tuple[int, int]]:
    spreads = survey._replace(readings=readings).crossed(slope)
    fits = spreads < BETTER * spreads.diagonal()[:, None]
    nearest = spreads.argmin(axis=1)
    pairs = itertools.combinations(range(len(spreads)), 2)
    return [
        (i, j)
        for i, j in pairs
        if fits[i, j] and fits[j, i] and (nearest[i] == j or nearest[j] == i)
    ]


def _better_place(
    survey: Survey, slope: float, readings: np.ndarray, sensor: int
) -> np.ndarray | None:
    """Where its readings put a sensor, if a fit to half the blocks explains the other half."""
    from scipy.optimize import least_squares

    heard = np.isfinite(readings)
    place = survey.sensors[sensor]
    # Tags at one height say next to nothing of a sensor's height.
    tall = survey.law.by_range and (
        np.ptp(survey.positions[:, 2:], axis=0).sum()
        > 0.1 * np.ptp(survey.positions[:, :2], axis=0).max()
    )
    axes = np.eye(len(place))[: 2 + tall]

    def errors(unknowns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        points, moved = survey.positions[rows], (place + unknowns[1:] @ axes)[None]
        nominal = survey.law.only(sensor).nominal(points, moved, ranges_between(points, moved))
        found = readings[rows] - unknowns[0] - slope * nominal[:, 0]
        return np.asarray(survey.law.wrapped(found))

    def fit(rows: np.ndarray) -> np.ndarray:
        start[0] = np.median(errors(0 * start, rows))
        return np.asarray(
            least_squares(errors, start, loss="soft_l1", f_scale=now, args=(rows,), max_nfev=30).x
        )

    halves = [heard & (survey.blocks % 2 == k) for k in (0, 1)]
    start = np.zeros(1 + len(axes))
    if min(len(np.unique(survey.positions[x].round(2), axis=0)) for x in halves) < len(start) + 1:
        return None
    if not (now := spread(errors(start, heard)[:, None])[0]) > 1e-6:
        return None
    left = np.concatenate([errors(fit(a), b) for a, b in (halves, halves[::-1])])
    if not GAUSSIAN * np.median(np.abs(left)) < BETTER * now:
        return None
    # A place beyond the site stands for something else, such as a wall in the way.
    found = place + fit(heard)[1:] @ axes
    margin = 0.1 * np.ptp(survey.box, axis=0).max()
    return found if (abs(found - np.clip(found, *survey.box)) < margin).all() else None


def sensor_notes(survey: Survey, fit: Parameters) -> list[str]:
    """``fit`` has a slope and a deviation for each sensor, and no growth."""
    names = survey.names
    heard = np.isfinite(fit.offset)
    notes = []
    expected = fit.slope * survey.nominal
    readings = fitting.residuals(survey, fit).values + expected
    pairs = _swapped(survey, fit.slope, readings)
    for i, j in pairs:
        notes.append(
            f"Sensors {names[i]} and {names[j]} seem to be swapped: each one's readings fit the "
            "other's position. Swap their ids, and calibrate again."
        )
    grown = fitting.fitted(survey, fitting.Terms(True, True, True), fit.reference_range).sigma
    ratios = np.minimum(*(each / np.median(each[heard]) for each in (fit.sigma, grown)))
    for sensor in np.setdiff1d(np.flatnonzero(heard), np.array(pairs, int)):
        place = _better_place(survey, fit.slope, readings[:, sensor], sensor)
        if place is not None:
            apart = number(float(np.linalg.norm(place - survey.sensors[sensor])), 2)
            notes.append(
                f"The position of sensor {names[sensor]} seems to be wrong: its readings fit "
                f"{survey.words(place)}, which is {apart} m away. Measure it again, or look for "
                "a wall that delays its signal on one side."
            )
        elif ratios[sensor] > NOISY:
            notes.append(
                f"Sensor {names[sensor]} is {ratios[sensor]:.1f} times as noisy as the median one: "
                "look at its antenna, its mount and what stands in its way."
            )
    if not heard.all():
        listed = ", ".join(names[k] for k in np.flatnonzero(~heard))
        notes.append(
            f"There are too few readings from {listed}. Such a sensor has no offset, is given a "
            "typical deviation, and is left out of fixes."
        )
    return notes


def coverage_notes(survey: Survey) -> list[str]:
    import shapely

    points = np.unique(survey.positions[:, :2].round(2), axis=0)
    heard = survey.sensors[np.isfinite(survey.readings).any(axis=0), :2]
    margin = 0.05 * np.ptp(heard, axis=0).max() + 1e-3
    logged, site = (shapely.MultiPoint(x).convex_hull.buffer(margin) for x in (points, heard))
    if logged.area >= COVERED * site.area and len(points) >= POINTS:
        return []
    few = f", at only {len(points)} point{'s' * (len(points) > 1)}" * (len(points) < POINTS)
    return [
        f"The log covers too little of the site: {percent(min(logged.area / site.area, 1))} of the "
        f"sensors' area{few}. Elsewhere the offsets and the error may differ, so log more widely."
    ]
