"""`calibrate`: from readings at known positions to the noise, and to an error that comes true."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from jax_utmost.analysis.environment import Environment
from jax_utmost.analysis.evaluate import accuracy_of
from jax_utmost.analysis.scene import Scene
from jax_utmost.calibration import belief, diagnosis, fitting, selection, wild
from jax_utmost.calibration.fitting import Parameters, Terms
from jax_utmost.calibration.locator import Locator
from jax_utmost.calibration.result import Calibration, HeldOut
from jax_utmost.calibration.survey import Survey
from jax_utmost.common.text import number
from jax_utmost.common.threads import serial_blas
from jax_utmost.common.types import Known
from jax_utmost.engine import devices
from jax_utmost.engine.devices import DeviceLike
from jax_utmost.geometry.globe import SensorFile

# `evaluate` takes every sensor as heard. Where a round hears at least this share of them, and the
# lost readings raise the error by at most this factor, the scale makes up for them.
MOSTLY_HEARD, ABSORBED = 0.6, 5.0
# The most rounds that the final fit takes.
ROUNDS = 100_000


def calibrate(
    kind: str,
    sensors: ArrayLike | SensorFile,
    positions: ArrayLike,
    readings: ArrayLike,
    *,
    known: Known = None,
    device: DeviceLike = None,
) -> Calibration:
    """Fit the noise of ``sensors`` ``(m, n)`` to readings that were taken at known positions.

    Args:
        kind: ``"toa"``, ``"tdoa"``, ``"rss"`` or ``"aoa"``.
        sensors: Positions in metres, or what `read_layout` returns, which names them too.
        positions: The tag's true position in each round, ``(t, n)``, in order of time. It is
            in latitude, longitude and altitude if the sensors' file is.
        readings: ``(t, m)``, with NaN where nothing was heard. TOA's are ranges in metres, and
            RSS's are in dB. TDOA's are in metres too, with any shift that a round shares, so
            differences will do if the reference's column is zero. AOA's are the tag's bearings
            from the sensors in radians, either from x towards y or clockwise from north.
        known: Axes on which a fix is told the position, such as ``"z"``.
        device: ``"cpu"``, ``"gpu"`` or a `jax.Device`.

    Raises:
        ValueError: If the readings do not follow the ranges in a believable way. The message
            names the likeliest cause, such as a unit, a sign or missing heights.

    >>> rng = np.random.default_rng(0)
    >>> sensors, walk = ju.Box([0, 0], [8, 5]).grid([3, 2]), rng.uniform(0, [8, 5], (300, 2))
    >>> ranges = np.linalg.norm(walk[:, None] - sensors, axis=2)
    >>> fit = ju.calibrate("toa", sensors, walk, ranges + 0.5 + rng.normal(0, 0.1, ranges.shape))
    >>> fit.method, round(float(fit.offset.mean()), 1), round(fit.sigma, 1)
    ('offsets', 0.5, 0.1)
    """
    if isinstance(sensors, SensorFile) and sensors.origin:
        positions = sensors.local(positions)
    return calibration_of(Survey.of(kind, sensors, positions, readings, known), device)


def calibration_of(survey: Survey, device: DeviceLike, unit: float = 1.0) -> Calibration:
    """``unit`` is the size that a file's numbers were taken to have, for the advice."""
    where = devices.find_device(device)
    with serial_blas:
        survey, runs, notes = belief.believed(survey, unit)
        some = survey.thinned(selection.ROUNDS)
        heard = np.isfinite(survey.readings)
        reference = float(number(np.median(survey.ranges[heard]), 2))
        plain = fitting.fitted(some, Terms(slope=True, deviations=True), reference)
        notes += diagnosis.sensor_notes(some, plain)
        scores = selection.held_out(some, reference, where)
        geometry = _bound(some, plain, as_heard=True)
        chosen = selection.choose(scores, some.blocks, geometry)
        fit = chosen.fit(survey.thinned(ROUNDS), reference)
        notes += wild.notes_on(survey, fit)
    real = scores[chosen].squares
    far_off = real > selection.tame_limit(real, geometry)
    notes += wild.fix_notes(real, far_off)
    scale = _scale(some, fit, np.where(far_off, np.nan, real))
    errors = {x.label: float(np.nanmean(own.squares[~far_off]) ** 0.5) for x, own in scores.items()}
    belief.check_scale(scale.factor, errors[chosen.label], some)
    return Calibration(
        model=fit.model(some.sensors.shape[1], scale.factor),
        growth=fit.growth,
        reference_range=reference,
        offset=survey.law.wrapped(fit.offset),
        slope=fit.slope,
        sigma=scale.sigma,
        error=errors[chosen.label],
        raw_error=errors["no fit"],
        scale=scale.factor,
        scale_uncertainty=scale.uncertainty,
        method=chosen.label,
        errors=errors,
        names=survey.names,
        notes=(*notes, *scale.notes, *diagnosis.coverage_notes(some)),
        rounds=len(survey.positions),
        period=survey.period,
        run_starts=runs.starts,
        run_offsets=survey.law.wrapped(fit.offset + runs.shifts),
        wild_fixes=int(far_off.sum()),
        held_out=HeldOut(some, np.where(np.isnan(scale.errors), np.nan, real**0.5), scale.errors),
        locator=Locator(some, fit, chosen.robust, where),
    )


class Scale(NamedTuple):
    """What makes the bound of the fitted noise meet the real errors."""

    factor: float
    uncertainty: float
    sigma: float  # the one independent deviation that does so
    errors: np.ndarray  # (t,), as predicted
    notes: list[str]


def _scale(survey: Survey, fit: Parameters, real: np.ndarray) -> Scale:
    """From the squared errors ``(t,)`` of the fixes that count."""
    every, own = (_bound(survey, fit, as_heard) for as_heard in (False, True))
    both = np.isfinite(real + every + own)
    if not both.any():
        raise ValueError(
            "the layout is singular at the logged positions: mark an axis as known, such as z"
        )
    real, every, own = np.where(both, [real, every, own], np.nan)
    m, count = len(survey.sensors), np.isfinite(survey.readings[both]).sum(axis=1).mean()
    loss = np.sqrt(np.nanmean(own) / np.nanmean(every))
    as_heard = bool(count < MOSTLY_HEARD * m or loss > ABSORBED)
    # Among few sensors the geometry varies so much that its worst rounds would rule a plain mean.
    bound, weights = (own, 1 / own) if as_heard else (every, np.ones(len(real)))
    mean = max(np.nanmean(weights * real), 1e-24)
    factor = float(np.sqrt(mean / np.nanmean(weights * bound)))
    doubt = selection.standard_error(weights * (real - factor**2 * bound), survey.blocks) / mean / 2
    pooled = np.nanmean((weights * _bound(survey, fit, as_heard, pooled=True))[both])
    note = (
        f"A round hears {count:.1f} of the {m} sensors on average, and the deviations are for the "
        "sensors that are heard. evaluate takes all as heard, unless it is given their max_range, "
        f"and would then predict an error {number(loss, 2)} times too small."
    )
    sigma = float(np.sqrt(mean / pooled))
    return Scale(factor, factor * doubt, sigma, factor * bound**0.5, [note] * as_heard)


def _bound(survey: Survey, fit: Parameters, as_heard: bool, pooled: bool = False) -> np.ndarray:
    """The squared errors ``(t,)`` that `evaluate` gives at the logged positions."""
    dim = survey.sensors.shape[1]
    model = fit.model(dim, pooled=pooled)
    known = [axis for axis in range(dim) if axis not in survey.free]
    environment = Environment.of(model, (), None, None, known, fit.growth, fit.reference_range)
    scene = Scene.of(survey.sensors, survey.positions, "positions", environment)
    heard = np.isfinite(survey.readings)
    gains = csr_array(1.0 * heard) if as_heard and not heard.all() else None
    return accuracy_of(scene, scene.sensing(model), gains, notes=False).rms ** 2
