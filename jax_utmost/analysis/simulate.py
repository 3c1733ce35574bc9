"""`simulate`, for a built-in model or for the user's own readings."""

from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from jax_utmost.analysis.environment import Environment
from jax_utmost.analysis.simulate_custom import simulate_custom
from jax_utmost.analysis.simulate_layout import Sampling, simulate_layout
from jax_utmost.analysis.trial import Trial
from jax_utmost.common import checks
from jax_utmost.common.types import Known, Tree
from jax_utmost.engine import devices
from jax_utmost.engine.devices import DeviceLike
from jax_utmost.geometry.shapes import Obstacle, Shape
from jax_utmost.models import Model
from jax_utmost.models.crlb import checked
from jax_utmost.models.custom import Custom
from jax_utmost.models.own_readings import NoisyReadings
from jax_utmost.models.user_functions import failures_named
from jax_utmost.search.variables import Interval

MAX_TRIALS = 100_000_000


def simulate(
    model: Custom | Model | Sequence[Model],
    sensors: Tree,
    target: Tree,
    *,
    trials: int = 1000,
    seed: int = 0,
    known: Known = None,
    region: Shape | Interval | Mapping[str, Interval] | None = None,
    obstacles: Sequence[Obstacle | Shape] = (),
    max_range: ArrayLike | None = None,
    min_in_view: int | None = None,
    growth: float = 0.0,
    reference_range: float = 1.0,
    device: DeviceLike = None,
    scenario: Tree = None,
) -> Trial:
    """Draw noisy readings, locate the target from each, and compare the errors with the bound.

    For a `Custom`, ``sensors`` is the design and ``target`` is one point of the unknowns. Without
    a ``region`` each fit then starts at the true values. The arguments for a site do not apply.

    Args:
        model: What the sensors measure. A list is a hybrid.
        sensors: Positions in metres, ``(m, n)``, or what `read_layout` returns. If that is in
            latitude and longitude, so are the target and the region, and errors are east, north
            and up at the target.
        target: The true position, ``(n,)``.
        trials: The number of draws.
        seed: Seeds the noise.
        known: Axes on which the estimator is told the position, such as ``"z"``.
        region: Where the estimator searches. By default, well around the sensors and the target.
            Of a prism, it takes the box around it. For a `Custom` it is an `Interval`, or a
            dict of them for some of the unknowns.
        obstacles: As for `evaluate`, with ``max_range`` and ``min_in_view``. The estimator is told
            which sensors are heard, and how well.
        growth: As for `evaluate`, with ``reference_range``. The estimator is told each deviation.
        device: ``"cpu"``, ``"gpu"`` or a `jax.Device`.
        scenario: What the functions of a `Custom` get as a last argument.

    >>> trial = ju.simulate(ju.TOA(sigma=0.01), [[1, 0], [0, 1], [-1, 0], [0, -1]], [0, 0])
    >>> round(trial.mse / 0.01**2)
    1
    """
    sampling = Sampling(
        checks.whole_number("trials", trials, 2, MAX_TRIALS),
        checks.whole_number("seed", seed, 0),
        devices.find_device(device),
    )
    if not isinstance(model, Custom):
        if scenario is not None:
            raise ValueError("scenario is for the functions of a Custom: leave it out")
        if isinstance(region, Interval | Mapping):
            raise ValueError("for a built-in model the region is a Box or a Prism")
        environment = Environment.of(
            model, obstacles, max_range, min_in_view, known, growth, reference_range
        )
        return simulate_layout(model, sensors, target, environment, region, sampling)
    if obstacles or growth or any(x is not None for x in (known, max_range, min_in_view)):
        raise ValueError(
            "known, obstacles, max_range, min_in_view and growth are for the built-in models: a "
            "Custom says all that in its readings and its noise"
        )
    if model.readings is None:
        raise ValueError("simulate draws readings, and a model given by its information has none")
    readings = NoisyReadings(model)
    with failures_named(readings.titles):
        return simulate_custom(readings, checked(sensors, target, scenario), region, sampling)
