"""`simulate` for a `Custom`."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jax_utmost.analysis import valleys
from jax_utmost.analysis.fit import Fits, Ground, Likelihood, deviations_at, fit
from jax_utmost.analysis.simulate_layout import Sampling
from jax_utmost.analysis.trial import Trial, trial_of
from jax_utmost.common.checks import TracedError
from jax_utmost.common.threads import in_threads
from jax_utmost.common.types import Tree
from jax_utmost.engine import devices, programs
from jax_utmost.engine.kernels import Kernel
from jax_utmost.models import crlb, diagnosis, precision
from jax_utmost.models.crlb import Given
from jax_utmost.models.own_readings import NoisyReadings
from jax_utmost.models.user_functions import flat

# Trials in one call, which share one random stream.
CHUNK = 128


def _likelihood(readings: NoisyReadings, given: Given) -> Likelihood:
    """The draws are standard normal, for the readings and then the prior. A count is its own."""
    design, point, scenario = given
    (truth, unravel), informs = ravel_pytree(point), readings.model.noise_informs
    exact = readings.readings(*given)
    noise, count = readings.noise(exact, *given), len(flat(exact))

    def cost(x: Array, draws: Array) -> Array:
        own = design, unravel(x), scenario
        before = readings.prior_readings(unravel(x - truth), scenario) - draws[count:]
        expected = readings.readings(*own)
        if readings.law:
            return readings.law.cost(flat(expected), draws[:count]) + (before**2).sum() / 2
        misfit = flat(expected) - flat(exact) - noise.colour(draws[:count])
        weights = readings.noise(expected, *own) if informs else noise
        squares = (flat([weights.whiten(misfit), before]) ** 2).sum() / 2
        return squares + (weights.log_size if informs else 0)

    return Likelihood(cost, lambda x: readings.linearized(design, unravel(x), scenario).readings)


def at_the_truth(readings: NoisyReadings, given: Given) -> tuple[Array, ...]:
    """The kernel: the readings, the prior's, the interest, and the unknowns' deviations."""
    prior = readings.prior_readings(given.unknowns, given.scenario)
    deviations = deviations_at(readings.linearized(*given).readings)
    return flat(readings.readings(*given)), prior, readings.interest(given.unknowns), deviations


def fitted(
    readings: NoisyReadings, given: Given, ground: Ground, starts: Array, draws: Array
) -> tuple[Fits, Array]:
    """The kernel: the fits, and their interest ``(trials, k)``."""
    found = fit(_likelihood(readings, given), ground, starts, draws)
    unravel = ravel_pytree(given.unknowns)[1]
    return found, jax.vmap(lambda x: readings.interest(unravel(x)))(found.x.T)


def costs_at(readings: NoisyReadings, given: Given, places: Array, draws: Array) -> Array:
    """The kernel: ``(places, trials)``."""
    costs = jax.vmap(_likelihood(readings, given).cost, (None, 1))
    found: Array = lax.map(lambda x: costs(x, draws), places.T)
    return found


class _Estimator:
    def __init__(
        self, readings: NoisyReadings, given: Given, region: Tree, sampling: Sampling
    ) -> None:
        self.readings, self.given, self.sampling = readings, given, sampling
        self.names: list[str] = []

        def everything(given: Given) -> object:
            self.names[:] = readings.interest_labels(given.unknowns)
            return readings.plainly(*given), at_the_truth(readings, given)

        with devices.outside_any_mesh():
            traced = precision.in_float64(everything, given)
        self.key = repr((programs.fingerprint(traced), jax.tree.structure(given), readings.traits))
        self.threads = programs.safe_threads(traced)
        self.means, self.prior, self.truth, deviations = self._run(at_the_truth)
        unknowns = np.concatenate([np.ravel(each) for each in jax.tree.leaves(given.unknowns)])
        self.ground = Ground(unknowns, deviations, *valleys.limits_of(region, given.unknowns))  # type: ignore[arg-type]
        self.valleys = self._scouted() if np.isfinite(self.ground.low).any() else None

    def _run(self, function: Callable[..., object], *arguments: object) -> Tree:
        device, quick = self.sampling.device, function is at_the_truth
        kernel = Kernel(device, function, self.readings, key=self.key, fast_compile=quick)
        with devices.working_on(device):
            return jax.tree.map(np.asarray, kernel(self.given, *arguments))

    def _draws(self, rng: np.random.Generator) -> np.ndarray:
        draws = rng.standard_normal((len(self.means) + len(self.prior), CHUNK))
        if law := self.readings.law:
            draws[: len(self.means)] = law.draw(rng, np.tile(self.means.clip(0), (CHUNK, 1)).T)
        return draws

    def _scouted(self) -> valleys.Valleys:
        seed = self.sampling.seed
        starts = np.split(valleys.scouts(self.ground, seed), valleys.SCOUTS // CHUNK, axis=1)

        def ends(chunk: int) -> np.ndarray:
            draws = self._draws(np.random.default_rng([seed, chunk, 1]))
            return np.asarray(self._run(fitted, self.ground, starts[chunk], draws)[0].x)

        found = list(in_threads(ends, range(len(starts)), self.threads))
        return valleys.Valleys(np.concatenate(found, axis=1), self.ground)

    def estimates(self, chunk: int) -> np.ndarray:
        """Of the interest, ``(CHUNK, k)``, with NaN where the likeliest fit has failed."""
        rng = np.random.default_rng([self.sampling.seed, chunk])
        draws, starts = self._draws(rng), np.tile(self.ground.truth[:, None], (1, 1, CHUNK))
        if self.valleys:
            starts = self.valleys.starts(self._run(costs_at, self.valleys.ends, draws))
        every = [self._run(fitted, self.ground, each, draws) for each in starts]
        fits, interest = jax.tree.map(lambda *x: np.stack(x), *every)
        # Chance decides between equal fits, such as mirror images, and not their order.
        ranks = fits.cost + 1e-5 * (rng.random(fits.cost.shape) + ~fits.converged)
        best = ranks.argmin(axis=0), np.arange(CHUNK)
        return np.where(fits.converged[best][:, None], interest[best], np.nan)


def simulate_custom(
    readings: NoisyReadings, given: Given, region: Tree, sampling: Sampling
) -> Trial:
    if (bound := crlb.at(readings, given)) is None:
        raise TracedError("a constant of the model")
    if bound.unseen.any():
        raise ValueError(
            "the interest cannot be estimated, as the readings stay the same when this changes: "
            + diagnosis.combination(bound.unseen, readings.unknown_labels(given.unknowns))
        )
    estimator = _Estimator(readings, given, region, sampling)
    chunks = in_threads(estimator.estimates, range(-(-sampling.trials // CHUNK)), estimator.threads)
    errors = np.concatenate(list(chunks))[: sampling.trials] - estimator.truth
    notes = []
    if not estimator.valleys:
        notes.append(
            "Each fit starts at the true values, so a second solution far away does not show. "
            "Give a region to search in."
        )
    if len(estimator.prior):
        notes.append("The centre of the prior is drawn anew in each trial.")
    names = tuple(estimator.names)
    failure = "ran to the edge of the region" if estimator.valleys else "ran away"
    notes += bound.notes
    return trial_of(errors, bound.matrix, given.design, estimator.truth, notes, names, failure)
