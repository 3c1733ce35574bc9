"""`simulate` for a `Custom`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jax_utmost.analysis.fit import fit
from jax_utmost.analysis.simulate_layout import Sampling
from jax_utmost.analysis.trial import Trial, trial_of
from jax_utmost.common.checks import TracedError
from jax_utmost.common.threads import in_threads
from jax_utmost.engine import devices, programs, xla
from jax_utmost.engine.kernels import Kernel
from jax_utmost.models import crlb, diagnosis, precision
from jax_utmost.models.crlb import Given
from jax_utmost.models.custom import OwnReadings
from jax_utmost.models.user_functions import flat

# Trials in one call, which share one random stream.
CHUNK = 128


def _estimates(readings: OwnReadings, given: Given, draws: Array) -> tuple[Array, Array]:
    """The kernel: the interest ``(trials, k)``, fitted with these draws, and its truth."""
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
    return jnp.where(jnp.isnan(found[:, :1]), jnp.nan, interest), readings.interest(point)


def simulate_custom(readings: OwnReadings, given: Given, sampling: Sampling) -> Trial:
    if (bound := crlb.at(readings, given)) is None:
        raise TracedError("a constant of the model")
    if bound.unseen.any():
        raise ValueError(
            "the interest cannot be estimated, as the readings stay the same when this changes: "
            + diagnosis.combination(bound.unseen, readings.unknown_labels(given.unknowns))
        )
    names: list[str] = []

    def drawn(given: Given) -> tuple[Array, Array]:
        names.extend(readings.interest_labels(given.unknowns))
        return flat(readings.readings(*given)), readings.prior_readings(given.unknowns)

    with devices.working_on(sampling.device), xla.plain_settings():
        noisy, prior = jax.eval_shape(drawn, given)
        shape = noisy.size + prior.size, CHUNK
        traced = precision.in_float64(lambda *x: _estimates(readings, *x), given, np.zeros(shape))
    key = repr((programs.fingerprint(traced), jax.tree.structure(given)))
    kernel = Kernel(sampling.device, _estimates, readings, key=key)

    def work(chunk: int) -> list[np.ndarray]:
        draws = np.random.default_rng([sampling.seed, chunk]).standard_normal(shape)
        with devices.working_on(sampling.device):
            return [np.asarray(each) for each in kernel(given, draws)]

    chunks = in_threads(work, range(-(-sampling.trials // CHUNK)), programs.safe_threads(traced))
    estimates, (truth, *_) = zip(*chunks, strict=True)
    errors = np.concatenate(estimates)[: sampling.trials] - truth
    notes = ["Each fit starts at the true values, so a second solution far away does not show."]
    if prior.size:
        notes.append("The centre of the prior is drawn anew in each trial.")
    return trial_of(errors, bound.matrix, given.design, truth, notes + bound.notes, tuple(names))
