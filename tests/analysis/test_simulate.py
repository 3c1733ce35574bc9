import numpy as np
import pytest
from scipy import optimize

import jax_utmost as ju
from jax_utmost.analysis.descent import Batch
from jax_utmost.analysis.estimator import Estimator
from jax_utmost.engine.devices import find_device
from tests import oracles
from tests.oracles import ANCHORS

TARGET, COV = np.array([3.0, 2, 1]), oracles.covariance(0, 5)


def meets_the_bound(trial):
    assert trial.failed == 0
    assert abs(trial.mse - np.trace(trial.crlb)) < 4 * trial.mse_standard_error < 0.15 * trial.mse
    assert (np.abs(trial.bias) <= 4 * trial.bias_standard_error).all()


@pytest.mark.parametrize("kind", ["toa", "tdoa", "rss", "aoa"])
@pytest.mark.parametrize("dim", [2, 3])
def test_at_small_noise_the_mse_is_the_trace_of_the_bound(kind, dim):
    meets_the_bound(
        ju.simulate(
            oracles.model_for(kind, 1e-6 * COV), ANCHORS[:, :dim], TARGET[:dim], trials=3000
        )
    )


@pytest.mark.parametrize(
    ("model", "sensors", "target", "options"),
    [
        ([ju.TDOA(sigma=0.01), ju.AOA(sigma=0.002)], ANCHORS, [12, 2, 1], {}),
        (ju.TDOA(pair_cov=1e-5 * COV[:4, :4], reference=3), ANCHORS, TARGET, {}),
        (ju.TOA(sigma=0.01, round_trip=True), ANCHORS, TARGET, {"known": "z"}),
        (ju.TOA(sigma=1e-3), ANCHORS + 1.6e7, TARGET + 1.6e7, {}),
        (ju.TOA(sigma=0.01), ANCHORS * [1, 1, 0], TARGET, {}),
        (ju.AOA(sigma=1e-3), ANCHORS, [0, 0, 0], {}),
    ],
    ids=["hybrid outside", "pairs", "known height", "map coordinates", "flat", "under a sensor"],
)
def test_other_setups_meet_the_bound(model, sensors, target, options):
    meets_the_bound(ju.simulate(model, sensors, target, trials=3000, **options))


def test_fits_are_as_likely_as_those_of_scipy():
    model, root = ju.TOA(0.1 * COV), np.linalg.inv(np.linalg.cholesky(0.1 * COV))
    measured = np.linalg.norm(ANCHORS - TARGET, axis=1) + np.random.default_rng(
        0
    ).multivariate_normal(np.zeros(5), 0.1 * COV, 20)
    search = Estimator([model], ANCHORS, np.array([[-8.0] * 3, [14] * 3]), find_device())
    costs = search.locate(Batch([[measured.T]], [root])).cost
    for ranges, cost in zip(measured, costs, strict=True):
        fit = optimize.least_squares(
            lambda x, ranges=ranges: root @ (np.linalg.norm(ANCHORS - x, axis=1) - ranges), TARGET
        )
        assert cost <= 2 * fit.cost + 1e-6


def test_failed_fits_are_counted_and_seeds_repeat():
    def run(seed):
        return ju.simulate(
            ju.TOA(sigma=0.1), ANCHORS, TARGET, seed=seed, region=ju.Box(TARGET - 0.2, TARGET + 0.2)
        )

    trial = run(1)
    assert 0 < trial.failed == np.isnan(trial.estimates[:, 0]).sum()
    assert "left out" in repr(trial)
    assert trial.mse == run(1).mse != run(2).mse


def test_a_singular_layout_is_refused():
    with pytest.raises(ValueError, match=r"\(0, 0, 1\) cannot be seen"):
        ju.simulate(ju.TOA(sigma=1), ANCHORS * [1, 1, 0], [1, 1, 0])
