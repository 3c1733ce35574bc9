"""`evaluate` for a `Custom`."""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.analysis.assessment import Assessment
from jax_utmost.analysis.losses import loss_terms, traces_without
from jax_utmost.common.checks import TracedError, is_traced
from jax_utmost.common.types import Arrays, Tree
from jax_utmost.engine import devices, programs
from jax_utmost.engine.kernels import Kernel
from jax_utmost.models import crlb, diagnosis, precision
from jax_utmost.models.crlb import Given
from jax_utmost.models.elimination import eliminate
from jax_utmost.models.many_bounds import AS_MATRICES, Roots, variances_of
from jax_utmost.models.own_readings import NoisyReadings, OwnReadings
from jax_utmost.models.user_functions import labels, replaced_defaults
from jax_utmost.search.arguments import ONE_POINT, check_points

# The most numbers that one call works on, and the most losses that a result holds.
BLOCK, MOST_LOSSES = 2**20, 2**26


class _AtPoint(NamedTuple):
    root: Array  # as in `Roots`, and NaN if the input is bad
    unseen: Array
    rounded: Array
    losses: tuple[Array, Array] | None


def _at_point(readings: OwnReadings, given: Given) -> _AtPoint:
    A, G, sound = readings.linearized(*given)
    found, losses = eliminate(A, G, readings.squared), None
    if isinstance(readings, NoisyReadings):
        noise = readings.noise(readings.readings(*given), *given)
        losses = loss_terms(noise, found, readings.model.noise_informs)
    root = jnp.where(sound & jnp.isfinite(found.root).all(), found.root_or_infinity, jnp.nan)
    return _AtPoint(root, found.unseen, found.doubtful | found.guessed, losses)


def assessed(readings: OwnReadings, design: Arrays, points: Arrays, scenario: Arrays) -> _AtPoint:
    """The kernel."""
    return jax.vmap(lambda point: _at_point(readings, Given(design, point, scenario)))(points)


def _takes(readings: OwnReadings, given: Given) -> bool:
    with contextlib.suppress(Exception), devices.outside_any_mesh():  # whatever the user's raise
        return bool(precision.in_float64(lambda given: readings.plainly(*given), given))
    return False


def _rows(points: Arrays, rows: np.ndarray | int) -> Arrays:
    return jax.tree.map(lambda x: x.take(rows, 0, mode="clip"), points)


def evaluate_custom(
    readings: OwnReadings, design: Tree, unknowns: Tree, scenario: Tree
) -> Assessment:
    points, device = check_points(readings, unknowns), devices.find_device()
    given, count = crlb.checked(design, _rows(points, 0), scenario), len(jax.tree.leaves(points)[0])
    names: list[str] = []
    reading_names: list[str] = []

    def named(given: Given) -> _AtPoint:
        names[:] = readings.interest_labels(given.unknowns)
        if isinstance(readings, NoisyReadings):
            reading_names[:] = labels(readings.readings(*given), "readings")
        return _at_point(readings, given)

    scalars = count > 1 and all(each.ndim == 1 for each in jax.tree.leaves(points))
    try:
        with devices.outside_any_mesh():
            traced = precision.in_float64(named, given)
    except ValueError as error:
        raise ValueError(f"{error}. {ONE_POINT}" if scalars else str(error)) from error.__cause__
    if any(map(is_traced, [*traced.consts, *jax.tree.leaves(given)])):
        raise TracedError("the design or the model")
    size = max(each.size for each in traced.out_avals) * len(traced.out_avals)
    block = int(np.clip(BLOCK // (size * len(readings.unknown_labels(given.unknowns))), 1, 256))
    block = min(block, 8 if count <= 8 else block)
    key = repr((programs.fingerprint(traced), jax.tree.structure(given), block))
    kernel = Kernel(device, assessed, readings, key=key, fast_compile=count * size < BLOCK)
    notes = precision.coarse_constants(traced)
    if scalars and count <= 100 and _takes(readings, given._replace(unknowns=points)):
        notes.append(f"The unknowns were read as {count} points. {ONE_POINT}.")
    if count * len(reading_names) > MOST_LOSSES:
        notes.append("The cost of losing each reading is left out: it needs fewer points.")
        reading_names.clear()

    def of_block(first: int) -> tuple[np.ndarray, ...]:
        own = _rows(points, first + np.arange(block))
        with devices.working_on(device):
            found = jax.tree.map(np.asarray, kernel(given.design, own, given.scenario))
        trace = variances_of(Roots(found.root)).sum(-1)
        without = traces_without(trace, *found.losses) if reading_names else np.zeros((block, 0))
        return found.root, found.unseen, found.rounded, without

    blocks = map(of_block, range(0, count, block))
    root, unseen, rounded, without = (np.concatenate(x)[:count] for x in zip(*blocks, strict=True))
    if len(spoilt := np.flatnonzero(np.isnan(root).any((1, 2)))):
        try:
            crlb.at(readings, given._replace(unknowns=_rows(points, int(spoilt[0]))))
        except ValueError as error:
            raise ValueError(f"at point {spoilt[0]}, {error}") from None
    if len(blind := np.flatnonzero(unseen.any(1))):
        change = diagnosis.combination(unseen[blind[0]], readings.unknown_labels(given.unknowns))
        notes.append(
            f"Some of the interest cannot be estimated at {len(blind):,} of the points. At point "
            f"{blind[0]} the readings stay the same when this changes: {change}."
        )
    notes += [precision.ROUNDING] if rounded.any() else []
    notes += replaced_defaults(readings.functions) if scenario is not None else []
    variances = variances_of(Roots(root))
    return Assessment(
        crlb=Roots(root).matrices if len(names) <= AS_MATRICES else Roots(root),
        sigma=np.sqrt(variances),
        rms=np.sqrt(variances.sum(-1)),
        names=tuple(names),
        rms_without=np.sqrt(without),
        reading_names=tuple(reading_names),
        notes=tuple(notes),
    )
