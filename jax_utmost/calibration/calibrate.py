"""`calibrate`: from readings at known positions to the noise, and to an error that comes true."""

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.analysis.environment import Environment
from jax_utmost.analysis.evaluate import accuracy_of
from jax_utmost.analysis.scene import Scene
from jax_utmost.calibration import diagnosis, fitting, selection
from jax_utmost.calibration.fitting import Parameters, Terms
from jax_utmost.calibration.locator import Locator
from jax_utmost.calibration.result import Calibration, HeldOut
from jax_utmost.calibration.survey import Survey
from jax_utmost.common.text import number, percent
from jax_utmost.common.threads import serial_blas
from jax_utmost.common.types import Known
from jax_utmost.engine import devices
from jax_utmost.engine.devices import DeviceLike
from jax_utmost.geometry.globe import SensorFile
from jax_utmost.models import Model

# Readings follow the ranges from this slope on. One that is further than this factor from one
# suggests another unit.
LEAST_SLOPE, NEAR_ONE = 0.2, 1.6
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
        kind: ``"toa"``, ``"tdoa"`` or ``"rss"``.
        sensors: Positions in metres, or what `read_layout` returns, which names them too.
        positions: The tag's true position in each round, ``(t, n)``, in order of time.
        readings: ``(t, m)``, with NaN where nothing was heard. TOA's are ranges in metres, and
            RSS's are in dB. TDOA's are in metres too, with any shift that a round shares, so
            differences will do if the reference's column is zero.
        known: Axes on which a fix is told the position, such as ``"z"``.
        device: ``"cpu"``, ``"gpu"`` or a `jax.Device`.

    >>> rng = np.random.default_rng(0)
    >>> sensors, walk = ju.Box([0, 0], [8, 5]).grid([3, 2]), rng.uniform(0, [8, 5], (300, 2))
    >>> ranges = np.linalg.norm(walk[:, None] - sensors, axis=2)
    >>> fit = ju.calibrate("toa", sensors, walk, ranges + 0.5 + rng.normal(0, 0.1, ranges.shape))
    >>> fit.method, round(float(fit.offset.mean()), 1), round(fit.sigma, 1)
    ('offsets', 0.5, 0.1)
    """
    survey = Survey.of(kind, sensors, positions, readings, known)
    where = devices.find_device(device)
    some = survey.thinned(selection.ROUNDS)
    heard = np.isfinite(survey.readings)
    reference = float(number(np.median(survey.ranges[heard]), 2))
    with serial_blas:
        plain = fitting.fitted(some, Terms(slope=True, deviations=True), reference)
        notes = _slope_notes(plain) + diagnosis.sensor_notes(some, plain)
        scores = selection.held_out(some, reference, where)
        chosen = selection.choose(scores, some.blocks)
        fit = chosen.fit(survey.thinned(ROUNDS), reference)
        wild = np.abs(fitting.residuals(survey, fit).values) > fitting.WILD * fit.deviations(
            survey.ranges
        )
    real = scores[chosen].squares
    bound = _bound(some, fit, fit.model())
    both = np.isfinite(real + bound)
    if not both.any():
        raise ValueError(
            "the layout is singular at the logged positions: mark an axis as known, such as z"
        )
    real, bound = np.where(both, real, np.nan), np.where(both, bound, np.nan)
    mean = max(np.nanmean(real), 1e-24)
    scale = float(np.sqrt(mean / np.nanmean(bound)))
    doubt = selection.standard_error(real - scale**2 * bound, some.blocks) / mean / 2
    pooled = np.nanmean(_bound(some, fit, fit.model(1, pooled=True))[both])
    if wild.sum() > 0.001 * heard.sum():
        notes.append(
            f"{wild.sum():,} readings ({percent(wild.sum() / heard.sum())}) are wild, and are left "
            "out of the fit."
        )
    errors = {each.label: float(np.nanmean(own.squares) ** 0.5) for each, own in scores.items()}
    return Calibration(
        model=fit.model(scale),
        growth=fit.growth,
        reference_range=reference,
        offset=fit.offset,
        slope=fit.slope,
        sigma=float(np.sqrt(mean / pooled)),
        error=errors[chosen.label],
        raw_error=errors["no fit"],
        scale=scale,
        scale_uncertainty=scale * doubt,
        method=chosen.label,
        errors=errors,
        names=survey.names,
        notes=(*notes, *diagnosis.coverage_notes(some)),
        rounds=len(survey.positions),
        held_out=HeldOut(some, real**0.5, scale * bound**0.5),
        locator=Locator(some, fit, chosen.robust, where),
    )


def _slope_notes(fit: Parameters) -> list[str]:
    if not fit.slope > LEAST_SLOPE:
        raise ValueError(
            f"the readings do not follow the ranges (their slope is {number(fit.slope, 2)}): check "
            "the model, the columns, the units, the order of the sensors and the truth's clock"
        )
    if fit.kind == "rss" or 1 / NEAR_ONE < fit.slope < NEAR_ONE:
        return []
    return [
        f"The readings grow by {number(fit.slope, 3)} for each metre of range, so they may be in "
        "another unit or of a round trip. The fit allows for that."
    ]


def _bound(survey: Survey, fit: Parameters, model: Model) -> np.ndarray:
    """The squared errors ``(t,)`` that `evaluate` gives at the logged positions."""
    known = [axis for axis in range(survey.sensors.shape[1]) if axis not in survey.free]
    environment = Environment.of(model, (), None, None, known, fit.growth, fit.reference_range)
    scene = Scene.of(survey.sensors, survey.positions, "positions", environment)
    return accuracy_of(scene, scene.sensing(model), notes=False).rms ** 2
