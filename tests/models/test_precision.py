"""No bound rests on rounding, or on a stale constant, in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_utmost as ju
from benchmarks.custom_cases import distance
from tests import oracles

CORNERS = np.array([[0, 0], [30, 0], [0, 30], [30, 30]]) + np.array([5e6 + 0.3, 4e7 + 1.7])
TARGET = CORNERS[0] + [3, 1]
SIGHT = oracles.unit(CORNERS - TARGET)
EXACT = np.linalg.inv(SIGHT.T @ SIGHT)
SIGNAL = np.cos(np.linspace(0, 2.2, 12))
CLOCK = ju.Custom(
    lambda t, u: u["size"] * SIGNAL + u["clock"] @ jnp.stack([t**0, t, t * t]),
    sigma=1,
    interest="size",
)
POINT = {"size": 1.0, "clock": np.zeros(3)}


def test_known_numbers_are_in_float64_and_still_act_as_an_array_of_jax():
    bound = ju.crlb(ju.TOA(sigma=1), CORNERS, TARGET).block_until_ready()
    np.testing.assert_allclose(2 * bound, 2 * EXACT, rtol=1e-8)
    assert bound.dtype == np.trace(bound).dtype == np.float64
    assert bound.at[0, 0].set(7)[0, 0] == 7


def test_a_constant_that_jax_has_cached_in_float32_is_restored_or_refused(monkeypatch):
    stations = CORNERS.copy()

    def readings(_, target):
        return distance(jnp.asarray(stations), target[None])

    kept = jax.make_jaxpr(lambda *x: readings(*x))(0, TARGET)
    # Clearing every cache would slow the other tests down.
    cache = [kept]
    monkeypatch.setattr(jax, "clear_caches", cache.clear)
    with pytest.raises(ValueError, match="float32.*jax_enable_x64"):
        ju.crlb(ju.Custom(readings, sigma=1), 0, TARGET)
    cache.append(kept)
    del kept
    np.testing.assert_allclose(ju.crlb(ju.Custom(readings, sigma=1), 0, TARGET), EXACT, rtol=1e-8)


def test_a_constant_that_the_user_has_rounded_gets_a_warning():
    stations = jnp.asarray(CORNERS - [4.9e6, 3.99e7])
    with pytest.warns(UserWarning, match=r"shape \(4, 2\) is in float32"):
        ju.crlb(ju.Custom(lambda _, x: distance(stations, x), sigma=1), 0, TARGET - [4.9e6, 3.99e7])


def test_a_global_in_the_body_of_a_scan_is_read_anew():
    gain = 1.0

    def step(total, row):
        return total, gain * row

    model = ju.Custom(lambda _, x: jax.lax.scan(step, 0.0, x)[1], sigma=1)
    assert ju.crlb(model, 0, [0.0])[0, 0] == 1
    gain = 2.0
    assert ju.crlb(model, 0, [0.0])[0, 0] == 1 / 4


@pytest.mark.parametrize("span", [600, 20, 3e4])
def test_a_nuisance_that_rounding_hides_gets_a_warning(span):
    times = np.linspace(0, span, 12)
    exact = np.linalg.pinv(np.c_[SIGNAL, np.vander(times / span, 3)])[0]
    assert ju.crlb(CLOCK, times, POINT)[0, 0] == pytest.approx(exact @ exact)
    with pytest.warns(UserWarning, match="rests on rounding"):
        ju.crlb(CLOCK, 1.7e9 + times / (1 + (span > 600) * 5), POINT)


def test_in_a_trace_such_a_bound_is_not_a_number():
    bound = jax.jit(lambda times: ju.crlb(CLOCK, times, POINT)[0, 0])
    assert bound(np.linspace(0, 6, 12)) == pytest.approx(70.87, rel=1e-3)
    assert np.isnan(bound(np.linspace(0, 6, 12) + 3e3))


def test_a_scenario_in_the_place_of_a_default_gets_a_warning():
    with pytest.warns(UserWarning, match="the default of 'gain'"):
        assert ju.crlb(ju.Custom(lambda _, x, gain=1: gain * x, sigma=1), 0, 0.0, 2.0) == 1 / 4
