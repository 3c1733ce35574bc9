"""`evaluate`: the Cramér-Rao bound of sensors at given positions."""

import dataclasses
from collections.abc import Sequence
from typing import overload

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from jax_utmost.analysis import summary
from jax_utmost.analysis.accuracy import Accuracy
from jax_utmost.analysis.assessment import Assessment
from jax_utmost.analysis.crlb import bounds_at
from jax_utmost.analysis.environment import Environment
from jax_utmost.analysis.evaluate_custom import evaluate_custom
from jax_utmost.analysis.notes import notes_on
from jax_utmost.analysis.scene import Scene
from jax_utmost.common.types import Known, Tree
from jax_utmost.geometry.globe import SensorFile
from jax_utmost.geometry.shapes import Obstacle, Shape
from jax_utmost.models import Model
from jax_utmost.models.custom import Custom
from jax_utmost.models.own_readings import own_readings
from jax_utmost.models.sensing import Sensing
from jax_utmost.models.user_functions import failures_named


@overload
def evaluate(
    model: Custom, sensors: Tree, targets: Tree, *, scenario: Tree = None
) -> Assessment: ...


@overload
def evaluate(
    model: Model | Sequence[Model],
    sensors: ArrayLike | SensorFile,
    targets: ArrayLike,
    **site: Tree,
) -> Accuracy: ...


def evaluate(  # type: ignore[misc]
    model: Custom | Model | Sequence[Model],
    sensors: Tree,
    targets: Tree,
    *,
    known: Known = None,
    growth: float = 0.0,
    reference_range: float = 1.0,
    obstacles: Sequence[Obstacle | Shape] = (),
    max_range: ArrayLike | None = None,
    min_in_view: int | None = None,
    prior: ArrayLike | None = None,
    scenario: Tree = None,
) -> Accuracy | Assessment:
    """The least error with which ``sensors`` ``(m, n)`` can locate ``targets`` ``(t, n)``.

    For a `Custom`, ``sensors`` is the design and ``targets`` has the points of the unknowns, on a
    leading axis. The result is then an `Assessment`, and the arguments for a site do not apply.

    Args:
        model: What the sensors measure. A list is a hybrid, whose information adds.
        sensors: Positions in metres, or what `read_layout` returns. If that is in latitude and
            longitude, so are the targets, and errors are east, north and up at each.
        targets: One point, a list of them, or a grid ``(..., n)`` whose shape the results keep.
        known: Axes on which the target's position is known, such as ``"z"``.
        growth: The noise's deviation grows as ``(range / reference_range) ** growth``.
        reference_range: The range in metres at which the noise is as given.
        obstacles: Shapes that block each path that touches them, or multiply its noise. On the
            globe they are in metres, in the layout's local frame.
        max_range: The longest path that is heard, in metres: one for all sensors, or one for each.
        min_in_view: The sensors that a target must hear to be served.
        prior: The covariance ``(n, n)`` of what is known of a target's position before the
            readings, as for `solve`. The dilutions of precision leave it out.
        scenario: What the functions of a `Custom` get as a last argument.

    >>> corners = [[1, 0], [0, 1], [-1, 0], [0, -1]]
    >>> print(ju.evaluate(ju.TOA(sigma=0.1), corners, [0, 0]).rms.round(6))
    [0.1]
    """
    if isinstance(model, Custom):
        for_sites = known, max_range, min_in_view, prior
        if obstacles or growth or any(each is not None for each in for_sites):
            raise ValueError(
                "known, obstacles, max_range, min_in_view, growth and prior are for the built-in "
                "models: a Custom says all that itself"
            )
        readings = own_readings(model)
        with failures_named(readings.titles):
            return evaluate_custom(readings, sensors, targets, scenario)
    if scenario is not None:
        raise ValueError("scenario is for the functions of a Custom: leave it out")
    environment = Environment.of(
        model, obstacles, max_range, min_in_view, known, growth, reference_range
    )
    scene = Scene.of(sensors, targets, "targets", environment)
    if prior is not None:
        scene = scene._replace(environment=scene.environment.with_prior(prior, scene.dim))
    return accuracy_of(scene, scene.sensing(model))


def accuracy_of(
    scene: Scene, sensing: Sensing, gains: csr_array | None = None, notes: bool = True
) -> Accuracy:
    """``gains`` stand in for the scene's own."""
    if gains is None and not (scene.sight.is_open and sensing.takers().all()):
        gains = scene.gains(sensing)
    dim = scene.dim

    def shaped(values: np.ndarray) -> np.ndarray:
        """As the targets are, and without the third axis that the globe adds to two."""
        inner = values.ndim - 1
        return values[:, *[slice(dim)] * inner].reshape(*scene.targets.shape[:-1], *[dim] * inner)

    bounds = bounds_at(sensing, scene, gains)
    found = Accuracy(
        **{name: shaped(values) for name, values in bounds._asdict().items()},
        known=tuple(axis for axis in range(dim) if axis not in sensing.free),
        notes=(),
        describe=summary.tables,
        sensors=scene.sensors[:, :dim],
        targets=scene.targets[..., :dim],
        scene=scene,
        sensing=sensing,
        gains=gains,
        geodetic=scene.geodetic,
    )
    return dataclasses.replace(found, notes=notes_on(found)) if notes else found
