"""`place`: sensors on real mounts, for a whole region."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.engine import devices
from jax_utmost.models import Model, checks
from jax_utmost.models.criteria import criterion_named
from jax_utmost.models.sensing import check_models, check_points
from jax_utmost.placement import brief as briefs
from jax_utmost.placement.brief import MAX_COUNT, Brief
from jax_utmost.placement.clock import Clock
from jax_utmost.placement.layout import Layout
from jax_utmost.placement.search import Crowded, Search, Singular, scored
from jax_utmost.site.evaluate import check_sensors
from jax_utmost.site.shapes import Obstacle, Shape
from jax_utmost.site.sight import Sight
from jax_utmost.text.progress import progress_bar
from jax_utmost.text.tables import number, percent


def place(
    model: Model | Sequence[Model],
    mounts: Sequence[Shape],
    targets: ArrayLike,
    *,
    count: int | None = None,
    criterion: str = "A",
    over: str = "mean",
    seed: int = 0,
    weights: ArrayLike | None = None,
    accuracy: float | None = None,
    max_count: int | None = None,
    installed: ArrayLike | None = None,
    tied: Mapping[int, int] | None = None,
    current: ArrayLike | None = None,
    min_spacing: float = 0.0,
    min_distance: float = 0.0,
    known: str | Sequence[int | str] | int | None = None,
    growth: float = 0.0,
    reference_range: float = 1.0,
    obstacles: Sequence[Obstacle | Shape] = (),
    max_range: float | None = None,
    min_in_view: int | None = None,
    clearance: float = 0.03,
    keep_out: Sequence[Shape] = (),
    coverage: float = 1.0,
    spare: int = 0,
    time_limit: float | None = None,
    effort: float = 1.0,
    device: Any = None,
    progress: bool = False,
) -> Layout:
    """Find where on ``mounts`` sensors serve ``targets`` ``(t, n)`` best.

    Args:
        model: What the sensors measure. A list is a hybrid.
        mounts: Boxes and prisms that sensors may be in.
        targets: The points to serve.
        count: The number of sensors, installed ones included, if the noise does not give it.
        criterion: ``"A"``, ``"D"`` or ``"E"``.
        over: Minimize its ``"mean"`` or its ``"worst"`` over the targets.
        seed: Seeds the search.
        weights: Each target's weight in the mean. One of zero weight is left out, of the worst too.
        accuracy: In place of ``count``, the `Layout.error` to reach with the fewest sensors.
        max_count: The most sensors to try for that: by default 32 on an open site, else 1,000.
        installed: Sensors that stay where they are, ``(k, n)``. They take the first indices.
        tied: The mount that a sensor must use, by their indices.
        current: Today's layout, to compare with and to start from.
        min_spacing: The least distance from a placed sensor to any other.
        min_distance: The least distance from a placed sensor to any target.
        known: Axes on which the targets' position is known, such as ``"z"``.
        growth: The noise's deviation grows as ``(range / reference_range) ** growth``.
        reference_range: The range in metres at which the noise is as given.
        obstacles: As for `evaluate`, with ``max_range`` and ``min_in_view``.
        clearance: The search counts only on lines of sight that pass obstacles by this many metres.
        keep_out: Shapes that no sensor may be in.
        coverage: The share of the targets that must reach ``accuracy``. On an open site the
            default asks it of the mean or the worst, by ``over``.
        spare: With 1, each target is judged after the worst loss of one sensor.
        time_limit: Seconds after which the search returns its best layout, as it does on Ctrl-C.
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
        sight=Sight.of(obstacles, max_range, min_in_view).grown(
            checks.positive_number("clearance", clearance, or_zero=True)
        ),
        keep_out=tuple(each.shape for each in Sight.of(keep_out, None, None).obstacles),
        spare=checks.whole_number("spare", spare, 0, 1),
        coverage=None,
    )
    if not checks.positive_number("coverage", coverage) <= 1:
        raise ValueError(f"coverage is a share of at most 1, such as 0.95, not {coverage!r}")
    if coverage < 1 or (accuracy is not None and not brief.is_open):
        brief = dataclasses.replace(brief, coverage=float(coverage))
    briefs.require_clearance(brief)
    today = None if current is None else check_sensors(current, "current", dim)
    before = None if today is None else scored(brief, today, np.full(len(today), -1))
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

    limit = None if time_limit is None else checks.positive_number("time_limit", time_limit)

    with progress_bar(progress, None, "rounds") as advance, devices.serial_blas:
        search = Search(brief, seed, found, Clock(limit, advance))
        if accuracy is None:
            name = "count, which includes installed and tied sensors," if least > 1 else "count"
            layout = search.best(checks.whole_number(name, count, least, MAX_COUNT), effort, today)
        else:
            most = (
                max(32 if brief.is_open else MAX_COUNT, least) if max_count is None else max_count
            )
            most = checks.whole_number("max_count", most, least, MAX_COUNT)
            layout = _fewest(
                search, effort, checks.positive_number("accuracy", accuracy), least, most
            )
        layout = search.bounded(layout)
    return dataclasses.replace(layout, before=before, notes=layout.notes + search.clock.notes)


def _fewest(search: Search, effort: float, wanted: float, least: int, most: int) -> Layout:
    """Bracket the count, guessing from the error's fall with its square root."""
    errors: dict[int, float] = {}
    short: Layout | None = None  # the largest that falls short
    enough: Layout | None = None
    low, high, count, cause = least - 1, most + 1, least, None
    while high - low > 1 and not (errors and search.clock.over):
        layout, start = None, None if short is None else short.sensors
        # In a building the first few counts only find the scale.
        share = 1 if search.is_smooth(count) else 0.5 if enough else 0.15
        try:
            layout = search.best(count, effort * share, start, patience=0.2)
            errors[count] = layout.error
        except (Singular, Crowded) as error:
            cause = error
        if layout is None and isinstance(cause, Crowded):
            high = count
        elif layout is not None and layout.error <= wanted:
            high, enough = count, layout
        else:
            low, short = count, layout or short
        guess = (
            count + 1 + count // 4
            if layout is None
            else math.ceil(count * min(layout.error / wanted, 1e3) ** 2)
        )
        if enough and high - low > 3:
            guess = int(np.clip(guess, low + (high - low) // 4, high - (high - low) // 4))
        # More sensors are no use to targets that none of the spots can serve.
        if (
            not enough
            and layout
            and search.building
            and search.building.servable < (search.brief.coverage or 0)
        ):
            raise ValueError(
                f"only {percent(search.building.servable)} of the targets can hear any spot on "
                "the mounts: "
                "lower coverage, add mounts, or leave out the targets inside obstacles"
            )
        # The first few sensors gain far more than the square root, so the guess is held back.
        count = int(np.clip(min(guess, 2 * count), low + 1, max(high - 1, low + 1)))
    if enough is not None:
        return dataclasses.replace(enough, error_by_count=dict(sorted(errors.items())))
    if short is None:
        raise ValueError(str(cause))
    if search.clock.over:
        missed = f"It does not reach the accuracy of {wanted:g} m."
        return dataclasses.replace(short, error_by_count=errors, notes=(*short.notes, missed))
    cure = "lower min_spacing" if isinstance(cause, Crowded) else "raise max_count"
    raise ValueError(
        f"an accuracy of {wanted:g} m cannot be reached: "
        f"{len(short.sensors)} sensors give {number(short.error, 3)} m, and "
        f"it would take about {len(short.sensors) * (short.error / wanted) ** 2:,.0f}. "
        f"Ask for less, lower the noise, add mounts or {cure}"
    )
