"""`evaluate` and `simulate` for a `Custom`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_utmost as ju

RANGES = ju.Custom(lambda sensors, x: jnp.linalg.norm(sensors - x[None], axis=1), sigma=0.01)
LAGS = abs(np.subtract.outer(range(4), range(4)))


@pytest.mark.parametrize("kind", ["sigma", "cov"])
def test_the_bound_and_each_loss_equal_the_gaussian_information(kind):
    """The noise informs, and grows with the gain."""
    x, pattern = np.array([0.0, 1, 2, 4]), 0.6**LAGS if kind == "cov" else np.eye(4)
    noise = {
        "sigma": lambda x, u: (1 + x) ** u["gain"],
        "cov": lambda x, u: pattern * jnp.outer(1 + x, 1 + x) ** u["gain"],
    }
    model = ju.Custom(
        lambda x, u: u["offset"] + u["gain"] * x,
        **{kind: noise[kind]},
        prior_sigma={"offset": 2},
        interest=["offset", "gain"],
        noise_informs=True,
    )

    def bound(gain, kept):
        spread = np.outer(1 + x, 1 + x)[np.ix_(kept, kept)]
        R, J = pattern[np.ix_(kept, kept)] * spread**gain, np.c_[np.ones(4), x][kept]
        change = np.linalg.solve(R, R * np.log(spread))
        more = np.diag([1 / 4, np.trace(change @ change) / 2])
        return np.linalg.inv(J.T @ np.linalg.solve(R, J) + more)

    found = ju.evaluate(model, x, {"offset": [0, 1], "gain": [0.3, 0.7]})
    assert found.names == ("offset", "gain")
    for point, gain in enumerate([0.3, 0.7]):
        whole = bound(gain, [0, 1, 2, 3])
        np.testing.assert_allclose(found.crlb[point], whole)
        np.testing.assert_allclose(found.sigma[point] ** 2, whole.diagonal())
        assert found.rms[point] ** 2 == pytest.approx(whole.trace())
        without = [bound(gain, np.delete(range(4), k)).trace() for k in range(4)]
        np.testing.assert_allclose(found.rms_without[point] ** 2, without)


def test_what_cannot_be_estimated_is_said():
    found = ju.evaluate(RANGES, [[0, 0], [1, 0]], [[3, 0], [1, 1]])
    assert np.isinf(found.sigma).tolist() == [[False, True], [False, False]]
    assert np.isinf(found.rms_without[1]).all()
    assert "unknowns[1] by 1" in found.notes[0]
    assert "no estimate" in repr(found)
    with pytest.raises(ValueError, match="at point 1, readings has no finite derivative"):
        ju.evaluate(RANGES, [[0, 0], [1, 0]], [[3, 1], [1, 0]])
    with pytest.raises(ValueError, match="for the built-in models"):
        ju.evaluate(RANGES, [[0, 0], [1, 0]], [[3, 1]], known="x")


def test_one_point_without_its_axis_gets_a_note():
    model = ju.Custom(lambda gain, u: gain.sum() * u, sigma=1)
    assert "read as 2 points" in ju.evaluate(model, [1], [3, 1]).notes[0]


def test_a_region_shows_the_outliers_that_a_periodogram_has():
    times, rng = np.arange(32.0), np.random.default_rng(0)
    model = ju.Custom(
        lambda t, u: u["gain"] * jnp.cos(u["rate"] * t + u["phase"]), sigma=1.1, interest="rate"
    )
    point, region = {"gain": 1, "rate": 1.1, "phase": 0.3}, {"rate": ju.Interval(0.2, 3)}
    trial = ju.simulate(model, times, point, region=region, trials=1024)
    readings = np.cos(1.1 * times + 0.3) + 1.1 * rng.normal(size=(4000, 32))
    phases = np.linspace(0.2, 3, 500)[:, None] * times
    waves = np.linalg.qr(np.stack([np.cos(phases), np.sin(phases)], -1))[0]
    fitted = phases[((readings @ waves) ** 2).sum(-1).argmax(0), 1]
    expected = np.mean(abs(fitted - 1.1) > 0.2)
    assert np.mean(abs(trial.estimates - 1.1) > 0.2) == pytest.approx(expected, rel=0.25)
    assert trial.mse > 50 * trial.crlb[0, 0]
    with pytest.raises(ValueError, match="1.1 of rate must lie inside"):
        ju.simulate(model, times, point, region={"rate": ju.Interval(2, 3)})
    with pytest.raises(ValueError, match="a dict of Intervals"):
        ju.simulate(model, times, point, region={"speed": ju.Interval(2, 3)})


def test_a_mirror_image_takes_half_the_fits():
    trial = ju.simulate(RANGES, [[0, 0], [1, 0], [2, 0]], [1.3, 2], region=ju.Interval(-5, 5))
    assert np.mean(trial.estimates[:, 1] < 0) == pytest.approx(0.5, abs=0.06)


def test_yes_or_no_readings_fail_where_they_are_separated():
    model = ju.Custom(lambda dose, u: jax.nn.sigmoid(u[0] + u[1] * dose), noise="bernoulli")
    trial, p = ju.simulate(model, np.repeat([-1.5, 1.5], 8), [0, 1]), 1 / (1 + np.exp(-1.5))
    assert trial.failed / 1000 == pytest.approx(1 - (1 - p**8 - (1 - p) ** 8) ** 2, abs=0.05)
    # Each fit is the logit of a share of eight.
    shares = 1 / (1 + np.exp(-trial.estimates @ [1, 1.5]))
    np.testing.assert_allclose(np.nan_to_num(8 * shares - np.round(8 * shares)), 0, atol=1e-3)


def test_the_share_of_yes_answers_reaches_its_bound():
    model = ju.Custom(lambda t, u: u * t, noise="bernoulli")
    trial = ju.simulate(model, np.ones(60), 0.4, trials=2000)
    assert trial.estimates.mean() == pytest.approx(0.4, abs=0.005)
    assert trial.mse == pytest.approx(0.4 * 0.6 / 60, rel=0.1)


def test_a_count_reaches_its_bound_even_if_it_is_zero():
    trial = ju.simulate(ju.Custom(lambda t, u: u * t, noise="poisson"), [2.0], 1.0, trials=4000)
    assert (trial.failed, trial.crlb[0, 0]) == (0, pytest.approx(0.5))
    assert trial.mse == pytest.approx(0.5, rel=0.1)


def test_a_fit_that_runs_away_has_failed():
    """No rate fits a reading that is not positive."""
    trial = ju.simulate(ju.Custom(lambda t, u: t / u**2, sigma=1), [1.0], 1.0, trials=2000)
    assert trial.failed / 2000 == pytest.approx(0.1587, abs=0.025)
    assert trial.mse < 100
