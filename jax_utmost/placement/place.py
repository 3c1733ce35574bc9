"""`place`: sensors on real mounts, for a whole region."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.engine import devices
from jax_utmost.models import Model, checks
from jax_utmost.models.criteria import criterion_named
from jax_utmost.models.sensing import check_models, check_points
from jax_utmost.placement import brief as briefs
from jax_utmost.placement.brief import MAX_COUNT, Brief
from jax_utmost.placement.layout import Layout
from jax_utmost.placement.population import WARM_RATES, Population
from jax_utmost.placement.seeds import from_solve
from jax_utmost.site.evaluate import accuracy_of, check_sensors
from jax_utmost.site.mounts import Box
from jax_utmost.text.progress import progress_bar
from jax_utmost.text.tables import number, point


def place(
    model: Model | Sequence[Model],
    mounts: Sequence[Box],
    targets: ArrayLike,
    *,
    count: int | None = None,
    criterion: str = "A",
    over: str = "mean",
    seed: int = 0,
    weights: ArrayLike | None = None,
    accuracy: float | None = None,
    max_count: int = 32,
    installed: ArrayLike | None = None,
    tied: Mapping[int, int] | None = None,
    current: ArrayLike | None = None,
    min_spacing: float = 0.0,
    min_distance: float = 0.0,
    known: str | Sequence[int | str] | int | None = None,
    growth: float = 0.0,
    reference_range: float = 1.0,
    effort: float = 1.0,
    device: Any = None,
    progress: bool = False,
) -> Layout:
    """Find where on ``mounts`` sensors serve ``targets`` ``(t, n)`` best.

    Args:
        model: What the sensors measure. A list is a hybrid.
        mounts: Boxes that sensors may be in.
        targets: The points to serve.
        count: The number of sensors, installed ones included, if the noise does not give it.
        criterion: ``"A"``, ``"D"`` or ``"E"``.
        over: Minimize its ``"mean"`` or its ``"worst"`` over the targets.
        seed: Seeds the search.
        weights: Each target's weight in the mean. One of zero weight is left out, of the worst too.
        accuracy: In place of ``count``, the `Layout.error` to reach with the fewest sensors.
        max_count: The most sensors to try for that.
        installed: Sensors that stay where they are, ``(k, n)``. They take the first indices.
        tied: The mount that a sensor must use, by their indices.
        current: Today's layout, to compare with and to start from.
        min_spacing: The least distance from a placed sensor to any other.
        min_distance: The least distance from a placed sensor to any target.
        known: Axes on which the targets' position is known, such as ``"z"``.
        growth: The noise's deviation grows as ``(range / reference_range) ** growth``.
        reference_range: The range in metres at which the noise is as given.
        effort: Multiplies the length of the search.
        device: ``"cpu"``, ``"gpu"`` or a `jax.Device`.
        progress: Whether to show a progress bar on a terminal.
    """
    points = check_points("targets", targets)
    dim = points.shape[-1]
    points, boxes = points.reshape(-1, dim), briefs.check_mounts(mounts, dim)
    if len(points) > briefs.MAX_TARGETS:
        raise ValueError(
            f"{len(points):,} targets are too many: the limit is {briefs.MAX_TARGETS:,}. "
            "Use a coarser grid"
        )
    kept = (
        np.empty((0, dim))
        if installed is None or not np.size(installed)
        else check_sensors(installed, "installed", dim)
    )
    brief = Brief(
        models=check_models(model),
        mounts=boxes,
        targets=points,
        weights=briefs.check_weights(weights, len(points)),
        criterion=criterion_named(criterion),
        worst=checks.one_of("over", over, ("mean", "worst")) == "worst",
        installed=kept,
        tied=briefs.check_tied(tied, len(kept), len(boxes)),
        spacing=checks.positive_number("min_spacing", min_spacing, or_zero=True),
        clearance=checks.positive_number("min_distance", min_distance, or_zero=True),
        noise={"known": known, "growth": growth, "reference_range": reference_range},
    )
    briefs.require_clearance(brief)
    today = None if current is None else check_sensors(current, "current", dim)
    before = None if today is None else _scored(brief, today, np.full(len(today), -1))
    given = next((each.count for each in brief.models if each.count), None)
    if accuracy is not None and (count is not None or given):
        raise ValueError(
            "accuracy finds the count, so leave count out and give one sigma for all sensors"
        )
    if accuracy is None and count is None:
        count = given or (None if today is None else len(today))
        if count is None:
            raise ValueError(
                "give count, the number of sensors, or accuracy, the error in metres to reach"
            )
    seed, effort = checks.whole_number("seed", seed, 0), checks.positive_number("effort", effort)
    found = devices.find_device(device)
    least = max(len(kept), max(brief.tied, default=-1) + 1, 1)

    with progress_bar(progress, None, "generations") as advance, devices.serial_blas:

        def attempt(count: int, start: np.ndarray | None) -> Layout:
            return search(brief, count, seed, effort, found, start, lambda score: advance(1))

        if accuracy is None:
            name = "count, which includes installed and tied sensors," if least > 1 else "count"
            layout = attempt(checks.whole_number(name, count, least, MAX_COUNT), today)
        else:
            most = checks.whole_number("max_count", max_count, least, MAX_COUNT)
            layout = _fewest(attempt, checks.positive_number("accuracy", accuracy), least, most)
    return dataclasses.replace(layout, before=before)


class _Singular(ValueError):
    """No layout of this many sensors sees every target."""


class _Crowded(ValueError):
    """No layout of this many sensors keeps the distances."""


def _scored(brief: Brief, sensors: np.ndarray, mount: np.ndarray) -> Layout:
    accuracy = accuracy_of(brief.sensing(len(sensors)), sensors, brief.targets)
    value = brief.value(accuracy)
    error = brief.error(value, accuracy)
    return Layout(
        sensors=sensors,
        value=value,
        error=error,
        accuracy=accuracy,
        mount=np.where(mount < len(brief.mounts), mount, -1),
        mounts=tuple(brief.mounts),
        criterion=brief.criterion.name,
        over="worst" if brief.worst else "mean",
        error_by_count={len(sensors): error},
        before=None,
    )


def search(
    brief: Brief,
    count: int,
    seed: int,
    effort: float,
    device: Any,
    start: np.ndarray | None,
    report: Callable[[float], None],
) -> Layout:
    """The best layout of ``count`` sensors. ``start`` is a layout of any size to try too."""
    population = Population(brief, count, seed, device)
    _refuse_singular(brief, population)
    others = from_solve(brief, population, seed)
    if start is not None:
        sensors, _ = population.draw(16)
        sensors[:, : len(start)] = (start - population.origin)[:count]
        sensors, mounts = population.settle(sensors)
        others.append((sensors[0], mounts[0]))
        population.admit(sensors, mounts, np.resize(WARM_RATES, len(sensors)))
    population.evolve(effort, report)
    best = population.finish(others)
    if best is None and (brief.spacing or brief.clearance):
        raise _Crowded(
            f"no layout of {count} sensors was found that keeps min_spacing {brief.spacing:g} m "
            "and "
            f"min_distance {brief.clearance:g} m: lower them, enlarge the mounts, "
            "or use fewer sensors"
        )
    layout = None if best is None else _scored(brief, *best)
    if layout is None or not np.isfinite(layout.value):
        raise _Singular(
            f"every layout of {count} sensors that was found is singular: add a sensor or a mount"
        )
    return layout


def _refuse_singular(brief: Brief, population: Population) -> None:
    """A target that no random layout sees is seen by none."""
    goal, blind = population.coarse, None
    layouts, mounts = population.draw(64)
    if len(brief.mounts) >= len(mounts[0]):
        # Mounts may be points, and two sensors on one would be a poor witness.
        distinct = np.argsort([-len(set(each)) for each in mounts], kind="stable")
        layouts = layouts[distinct]
    for sensors in layouts:
        accuracy = accuracy_of(goal.sensing, sensors, goal.targets)
        blind = accuracy.singular if blind is None else blind & accuracy.singular
        if not blind.any():
            return
    assert blind is not None
    first = int(np.argmax(blind))
    where = point(goal.targets[first] + population.origin)
    if accuracy.on_sensor[first]:
        raise ValueError(
            f"the target at {where} is on top of a sensor that cannot move: leave that target out"
        )
    raise _Singular(
        f"{len(mounts[0])} sensors on these mounts can only give a singular layout: "
        f"from the target at {where}, "
        f"a direction such as {point(accuracy.unseen[first].round(3))} cannot be seen. "
        "Add sensors, "
        "add a mount off their plane or line, or mark that axis as known"
    )


def _fewest(
    attempt: Callable[[int, np.ndarray | None], Layout], wanted: float, least: int, most: int
) -> Layout:
    """Bracket the count, guessing from the error's fall with its square root."""
    errors: dict[int, float] = {}
    short: Layout | None = None  # the largest that falls short
    enough: Layout | None = None
    low, high, count, cause = least - 1, most + 1, least, None
    while high - low > 1:
        layout = None
        try:
            layout = attempt(count, None if short is None else short.sensors)
            errors[count] = layout.error
        except (_Singular, _Crowded) as error:
            cause = error
        if layout is None and isinstance(cause, _Crowded):
            high = count
        elif layout is not None and layout.error <= wanted:
            high, enough = count, layout
        else:
            low, short = count, layout or short
        guess = (
            count + 1 if layout is None else math.ceil(count * min(layout.error / wanted, 1e3) ** 2)
        )
        # The first few sensors gain far more than the square root, so the guess is held back.
        count = int(np.clip(min(guess, 2 * count), low + 1, max(high - 1, low + 1)))
    if enough is not None:
        return dataclasses.replace(enough, error_by_count=dict(sorted(errors.items())))
    if short is None:
        raise ValueError(str(cause))
    cure = "lower min_spacing" if isinstance(cause, _Crowded) else "raise max_count"
    raise ValueError(
        f"an accuracy of {wanted:g} m cannot be reached: "
        f"{len(short.sensors)} sensors give {number(short.error, 3)} m, and "
        f"it would take about {len(short.sensors) * (short.error / wanted) ** 2:,.0f}. "
        f"Ask for less, lower the noise, add mounts or {cure}"
    )
