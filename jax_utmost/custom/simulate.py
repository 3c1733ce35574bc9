"""`simulate`, for a built-in model or for the user's own readings."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from jax_utmost.analysis.environment import Environment
from jax_utmost.analysis.simulate import Sampling, simulate_layout
from jax_utmost.analysis.trial import Trial, trial_of
from jax_utmost.common import checks
from jax_utmost.common.threads import in_threads
from jax_utmost.common.types import Known, Tree
from jax_utmost.custom import diagnosis
from jax_utmost.custom.crlb import Given, checked, key_of, of_numbers
from jax_utmost.custom.fit import fit
from jax_utmost.custom.functions import flat
from jax_utmost.custom.model import Custom, OwnReadings
from jax_utmost.engine import devices, programs, xla
from jax_utmost.engine.devices import DeviceLike
from jax_utmost.engine.kernels import Kernel
from jax_utmost.geometry.shapes import Obstacle, Shape
from jax_utmost.models import Model

MAX_TRIALS = 100_000_000
# Trials of a `Custom` in one call, which share one random stream.
CHUNK = 128


def simulate(
    model: Custom | Model | Sequence[Model],
    sensors: Tree,
    target: Tree,
    *,
    trials: int = 1000,
    seed: int = 0,
    known: Known = None,
    region: Shape | None = None,
    obstacles: Sequence[Obstacle | Shape] = (),
    max_range: ArrayLike | None = None,
    min_in_view: int | None = None,
    growth: float = 0.0,
    reference_range: float = 1.0,
    device: DeviceLike = None,
    scenario: Tree = None,
) -> Trial:
    """Draw noisy readings, locate the target from each, and compare the errors with the bound.

    For a `Custom`, ``sensors`` is the design and ``target`` is one point of the unknowns. Each fit
    then starts at the true values, and the arguments that describe a site do not apply.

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
            Of a prism, it takes the box around it.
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
        environment = Environment.of(
            model, obstacles, max_range, min_in_view, known, growth, reference_range
        )
        return simulate_layout(model, sensors, target, environment, region, sampling)
    if obstacles or growth or any(x is not None for x in (known, region, max_range, min_in_view)):
        raise ValueError(
            "known, region, obstacles, max_range, min_in_view and growth are for the built-in "
            "models: a Custom says all that in its readings and its noise"
        )
    return _simulate_own(OwnReadings(model), checked(sensors, target, scenario), sampling)


def _estimates(readings: OwnReadings, given: Given, draws: Array) -> Array:
    """The kernel: the interest ``(trials, k)``, fitted to readings with these draws."""
    design, point, scenario = given
    (truth, unravel), informs = ravel_pytree(point), readings.model.noise_informs
    exact, noise = flat(readings.readings(*given)), readings.noise(*given)

    def likelihood(x: Array, draws: Array) -> tuple[Array, Array]:
        own = design, unravel(x), scenario
        misfit = flat(readings.readings(*own)) - exact - noise.colour(draws[: len(exact)])
        weights = readings.noise(*own) if informs else noise
        before = readings.prior_readings(unravel(x - truth)) - draws[len(exact) :]
        cost = (flat([weights.whiten(misfit), before]) ** 2).sum() / 2
        return cost + (weights.log_size if informs else 0), readings.linearized(*own).readings

    found = fit(likelihood, truth, draws).T
    interest = jax.vmap(lambda x: readings.interest(unravel(x)))(found)
    return jnp.where(jnp.isnan(found[:, :1]), jnp.nan, interest)


def _simulate_own(readings: OwnReadings, given: Given, sampling: Sampling) -> Trial:
    bound, unseen = of_numbers(readings, given, key_of(readings, given))
    if unseen.any():
        raise ValueError(
            "the interest cannot be estimated, as the readings stay the same when this changes: "
            + diagnosis.combination(unseen, given.unknowns)
        )
    with devices.working_on(sampling.device), xla.plain_settings():
        *_, truth, prior = plain = list(readings.plainly(*given).values())
        shape, names = (plain[0].size + prior.size, CHUNK), readings.interest_labels(given.unknowns)
        traced = jax.make_jaxpr(lambda *x: _estimates(readings, *x))(given, np.zeros(shape))
    key = repr((programs.fingerprint(traced), jax.tree.structure(given)))
    kernel = Kernel(sampling.device, _estimates, readings, key=key)

    def work(chunk: int) -> np.ndarray:
        draws = np.random.default_rng([sampling.seed, chunk]).standard_normal(shape)
        with devices.working_on(sampling.device):
            return np.asarray(kernel(given, draws))

    chunks = in_threads(work, range(-(-sampling.trials // CHUNK)), programs.safe_threads(traced))
    errors = np.concatenate(list(chunks))[: sampling.trials] - np.asarray(truth)
    notes = ["Each fit starts at the true values, so a second solution far away does not show."]
    if prior.size:
        notes.append("The centre of the prior is drawn anew in each trial.")
    return trial_of(errors, bound, given.design, np.asarray(truth), notes, tuple(names))
