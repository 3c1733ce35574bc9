"""`place`: sensors on real mounts, for a whole region."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.analysis.environment import Environment
from jax_utmost.analysis.objective import Objective
from jax_utmost.analysis.scene import check_sensors
from jax_utmost.common import checks
from jax_utmost.common.checks import check_points
from jax_utmost.common.progress import status_line
from jax_utmost.common.threads import serial_blas
from jax_utmost.common.types import Known
from jax_utmost.engine import devices
from jax_utmost.engine.devices import DeviceLike
from jax_utmost.geometry.globe import SensorFile
from jax_utmost.geometry.region import Region
from jax_utmost.geometry.shapes import Obstacle, Shape
from jax_utmost.models import Model
from jax_utmost.models.hybrid import check_models
from jax_utmost.placement.candidates import MountSurface
from jax_utmost.placement.cautions import cautions
from jax_utmost.placement.clock import Clock
from jax_utmost.placement.constraints import Constraints
from jax_utmost.placement.fewest import Fewest
from jax_utmost.placement.layout import Layout, noting, rank
from jax_utmost.placement.planner import Planner
from jax_utmost.placement.problem import (
    MAX_COUNT,
    Candidates,
    PlacementProblem,
    SearchOptions,
    own_count,
)
from jax_utmost.placement.scoring import scored


def place(
    model: Model | Sequence[Model],
    mounts: Sequence[Shape] | None = None,
    targets: ArrayLike | None = None,
    *,
    count: int | None = None,
    criterion: str = "A",
    over: str = "mean",
    seed: int = 0,
    weights: ArrayLike | None = None,
    accuracy: float | None = None,
    max_count: int | None = None,
    installed: ArrayLike | SensorFile | None = None,
    tied: Mapping[int, int] | None = None,
    current: ArrayLike | SensorFile | None = None,
    min_spacing: float = 0.0,
    min_distance: float = 0.0,
    known: Known = None,
    growth: float = 0.0,
    reference_range: float = 1.0,
    obstacles: Sequence[Obstacle | Shape] = (),
    max_range: ArrayLike | None = None,
    min_in_view: int | None = None,
    clearance: float = 0.03,
    keep_out: Sequence[Shape] = (),
    coverage: float | None = None,
    spare: int = 0,
    time_limit: float | None = None,
    effort: float = 1.0,
    device: DeviceLike = None,
    progress: bool = False,
    standoff: float = 0.0,
    prior: ArrayLike | None = None,
    spots: ArrayLike | SensorFile | None = None,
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
        accuracy: The error in metres at which a target is usable. With a count, the search goes for
            the largest usable share. Without one, for the fewest sensors that reach it.
        max_count: The most sensors to try for that, by default 1,000.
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
        coverage: The share of the targets that must reach ``accuracy``. Without it or a count,
            all must, but on a site with no obstacle and no range only the mean or the worst.
        spare: With 1, each target is judged after the worst loss of one sensor.
        time_limit: Seconds after which the search returns its best layout, as it does on Ctrl-C.
        effort: Multiplies the length of the search.
        device: ``"cpu"``, ``"gpu"`` or a `jax.Device`. By default the search among walls runs
            on the CPU, and the search on open sites on JAX's default device.
        progress: Whether to show progress on a terminal.
        standoff: The least distance from a placed sensor to any obstacle.
        prior: The covariance ``(n, n)`` of what is known of a target's position before the
            readings, as for `evaluate`.
        spots: Allowed positions ``(k, n)``, in place of ``mounts`` or beside them. Each takes one
            sensor at most. As mounts, they count after the others.

    >>> layout = ju.place(ju.TOA(sigma=0.1), [ju.Box([0, 0], [8, 5])], [[4, 2]], count=4)
    >>> round(layout.error, 3)
    0.1
    """
    if targets is None:
        raise ValueError("place needs targets, the points to serve")
    points = check_points("targets", targets)
    points, dim = points.reshape(-1, points.shape[-1]), points.shape[-1]
    environment = Environment.of(
        model, obstacles, max_range, min_in_view, known, growth, reference_range
    )
    environment = environment.in_dimension(dim)
    if prior is not None:
        environment = environment.with_prior(prior, dim)
    models = check_models(model)
    today = None if current is None else check_sensors(current, "current", dim)
    if count is None:
        count = own_count(models, environment)
    if count is None and accuracy is None:
        if today is None:
            raise ValueError("give count, the number of sensors, or accuracy, the error in metres")
        count = len(today)
    pooled = count is not None or (environment.sight.is_open and coverage is None)
    objective = Objective.of(
        len(points), criterion, over, weights, accuracy, coverage, spare, pooled
    )
    objective = dataclasses.replace(objective, for_share=None not in (count, accuracy))
    distances = {"min_spacing": min_spacing, "min_distance": min_distance}
    distances |= {"clearance": clearance, "standoff": standoff}
    constraints = Constraints.of(dim, mounts, spots, installed, tied, keep_out, distances)
    constraints = constraints.out_of_doorways(environment.sight)
    site = np.array([corner[:dim] for x in constraints.mounts for corner in (x.low, x.high)])
    region = Region(points, site)
    problem = PlacementProblem(models, points, environment, objective, constraints, region)

    before = None if today is None else scored(problem, Candidates(today, np.full(len(today), -1)))
    least = constraints.fewest
    if count is not None:
        name = "count, which includes installed and tied sensors," if least > 1 else "count"
        count = checks.whole_number(name, count, least, MAX_COUNT)
    most = MAX_COUNT if max_count is None or count else max_count
    most = checks.whole_number("max_count", most, least, MAX_COUNT)
    seed = checks.whole_number("seed", seed, 0)
    effort = checks.positive_number("effort", effort)
    limit = None if time_limit is None else checks.positive_number("time_limit", time_limit)

    with status_line(progress) as show, serial_blas:
        clock = Clock(limit, show)
        found = devices.find_device(device)
        annealer = devices.host_or(found) if device is None else found
        options = SearchOptions(seed, effort, found, annealer, clock)

        def search(problem: PlacementProblem) -> Layout:
            planner = Planner(problem, options)
            layout = planner.best(count, today) if count else Fewest(planner, most).run()
            layout = planner.in_order(planner.spread(layout) if count else layout)
            layout = planner.bounded(planner.no_worse(layout, before) if before else layout)
            return noting(layout, *MountSurface(problem).notes(), *cautions(layout))

        layout = _with_or_without_clearance(search, problem, clock)
    if objective.for_share:
        layout = dataclasses.replace(layout, reached=layout.usable >= (coverage or 0))
    return noting(dataclasses.replace(layout, before=before), *clock.notes)


def _with_or_without_clearance(
    search: Callable[[PlacementProblem], Layout], problem: PlacementProblem, clock: Clock
) -> Layout:
    """A user's own spots cannot move out of the way, so the margin must not cost them service."""
    limits = problem.constraints
    if not (limits.clearance and limits.has_points and problem.environment.sight.obstacles):
        return search(problem)
    exact = dataclasses.replace(problem, constraints=dataclasses.replace(limits, clearance=0.0))
    note = "The clearance was given up, as it would leave targets unserved from these spots."
    try:
        layout = search(problem)
    except ValueError:
        return noting(search(exact), note)
    if layout.served >= (problem.objective.coverage or 1) or clock.over:
        return layout
    other = search(exact)
    return (
        noting(other, note)
        if other.served > layout.served and rank(other) <= rank(layout)
        else layout
    )
