"""The bound against closed forms, NumPy's inverse and `evaluate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jax_utmost as ju
from jax_utmost.engine.lanewise import lanewise
from jax_utmost.models.criteria import CRITERIA
from jax_utmost.models.elimination import eliminate
from tests import oracles

RNG = np.random.default_rng(0)
SENSORS, TARGET, COV = RNG.normal(size=(6, 3)) * 10, np.array([1.0, 2, 3]), oracles.covariance(0, 6)
POINT = {"position": TARGET, "clock": 0.0}
SIGHT = (TARGET - SENSORS) / np.linalg.norm(TARGET - SENSORS, axis=1)[:, None]
J = np.column_stack([np.ones(6), SIGHT])  # the keys are sorted


def arrivals(sensors, unknowns):
    return jnp.linalg.norm(sensors - unknowns["position"], axis=1) + unknowns["clock"]


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("cov", [COV, lambda *_: jnp.asarray(COV)], ids=["constant", "function"])
def test_interest_prior_and_correlation(cov):
    prior = np.diag([0.25, 0, 0, 0])
    prior[1:, 1:] = np.linalg.inv(COV[:3, :3])
    whole = np.linalg.inv(J.T @ np.linalg.solve(COV, J) + prior)
    known = {"cov": cov, "prior_sigma": {"clock": 2}, "prior": {"position": COV[:3, :3]}}
    found = ju.crlb(ju.Custom(arrivals, interest=["position", "clock"], **known), SENSORS, POINT)
    np.testing.assert_allclose(found, whole[np.ix_(*[[1, 2, 3, 0]] * 2)], rtol=1e-10)
    distance = ju.Custom(arrivals, interest=lambda x: jnp.linalg.norm(x["position"]), **known)
    along = TARGET / np.linalg.norm(TARGET)
    np.testing.assert_allclose(ju.crlb(distance, SENSORS, POINT), [[along @ whole[1:, 1:] @ along]])


@pytest.mark.parametrize(
    "noise", [{"sigma": lambda _, x: x / 2}, {"cov": lambda _, x: x**2 / 4 * jnp.eye(3)}]
)
def test_noise_that_informs(noise):
    """Each reading of N(x, x²/4) has the information 4/x² + 2/x²."""
    model = ju.Custom(lambda _, x: x * jnp.ones(3), noise_informs=True, **noise)
    assert ju.crlb(model, 0, 5.0)[0, 0] == pytest.approx(25 / 18)


@pytest.mark.parametrize(
    "model",
    [
        ju.TDOA(pair_cov=COV[1:, 1:], reference=2),
        ju.General(COV[:4], COV[:4, :4]),
        [ju.TOA(COV, round_trip=True), ju.AOA(COV / 100), ju.RSS(sigma=3, known_power=False)],
    ],
)
def test_built_in_models_agree_with_evaluate(model):
    expected = ju.evaluate(model, SENSORS, TARGET).crlb[0]
    np.testing.assert_allclose(ju.crlb(model, SENSORS, TARGET), expected, rtol=1e-9)


def test_it_composes_with_jit_vmap_and_grad():
    def error(sigma, sensors):
        return jnp.trace(ju.crlb(ju.TDOA(sigma=sigma), sensors, TARGET))

    def plain(sensors):
        return np.trace(ju.evaluate(ju.TDOA(sigma=2), sensors, TARGET).crlb[0])

    slopes = jax.jit(jax.vmap(jax.grad(error, (0, 1)), (0, None)))(jnp.array([2.0, -1]), SENSORS)
    change = 1e-6 * RNG.normal(size=SENSORS.shape)
    expected = (plain(SENSORS + change) - plain(SENSORS - change)) / 2
    assert np.sum(slopes[1][0] * change) == pytest.approx(expected, rel=1e-6)
    assert slopes[0][0] == pytest.approx(plain(SENSORS))
    assert np.isnan(jax.jit(error)(-1.0, SENSORS))
    closed = jax.grad(lambda a: ju.crlb(ju.Custom(lambda _, x: a * x, sigma=1), 0, 1.0)[0, 0])
    assert closed(2.0) == pytest.approx(-2 / 2**3)


@pytest.mark.parametrize("traced", ["sensors", "sigma"])
def test_a_traced_evaluate_points_to_crlb(traced):
    def rms(sigma, sensors):
        return ju.evaluate(ju.TOA(sigma=sigma), sensors, TARGET).rms

    with pytest.raises(ValueError, match="use crlb"):
        jax.grad(rms, int(traced == "sensors"))(1.0, SENSORS)


def test_only_an_unseen_interest_is_infinite():
    def readings(_, x):
        return jnp.stack([x[0], x[0], 3 * (x[1] + 1e9 * x[2])])

    found = ju.crlb(ju.Custom(readings, sigma=1), 0, np.zeros(4))
    np.testing.assert_allclose(found.diagonal(), [0.5, np.inf, np.inf, np.inf])
    total = ju.Custom(readings, sigma=1, interest=lambda x: x[0] + x[1] + 1e9 * x[2])
    assert ju.crlb(total, 0, np.zeros(4))[0, 0] == pytest.approx(1 / 2 + 1 / 9)


@jax.jit
def _bound(A, G):
    return eliminate(A, G).bound


@given(st.integers(0, 2**32))
def test_units_and_a_repeated_nuisance_change_nothing(seed):
    rng = np.random.default_rng(seed)
    A, G, units = rng.normal(size=(4, 7)), rng.normal(size=(4, 2)), 10 ** rng.uniform(-12, 12, 5)
    mix = rng.normal(size=4)
    wide = [np.insert(x, 2, mix @ x, axis=0) * units[:, None] for x in (A, G)]
    np.testing.assert_allclose(_bound(*wide), G.T @ np.linalg.solve(A @ A.T, G), rtol=1e-6)


@pytest.mark.parametrize("name", "ADE")
def test_the_hand_made_gradients_equal_autodiff(name):
    def plain(A, G):
        variances = jnp.linalg.eigvalsh(G.T @ jnp.linalg.solve(A @ A.T, G))
        mean = {
            "A": variances.sum(),
            "D": variances.prod() ** 0.25,
            "E": jnp.linalg.norm(variances, 9),
        }
        return jnp.log(mean[name])

    @jax.jit
    def by_hand(A, G):
        found = eliminate(A, G)
        size, slope = CRITERIA[name].softened(found.root, jnp.int32(3))
        return jnp.log(size), found.pull(slope)

    given = RNG.normal(size=(5, 8)), RNG.normal(size=(5, 4))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        both = by_hand(*given), jax.value_and_grad(plain, (0, 1))(*given)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-8, 1e-12), *both)


def test_lanewise_equals_vmap():
    def function(shared, x, index):
        stack = jnp.einsum("ijk,ikl->lij", shared, jnp.stack([x, 2 * x]))
        steps = jax.lax.scan(lambda a, b: (a * b, a), 1.0, x[0])[1]
        return {
            "products": stack.sum((0, 2)) + jnp.pad(x[::-1, ::2], 1).max(),
            "rows": jnp.where(x > 0, x, shared[0, 0, 0])[index].cumsum() + steps,
            "library": jnp.linalg.inv(x @ x.T).trace() + jax.nn.relu(x).argmax(),
            "waves": jnp.sin(1e3 * x) + jax.lax.cumsum(jnp.cos(5 * x), 1, reverse=True),
            "constant": shared.sum(),
        }

    given = RNG.normal(size=(2, 5, 3)), RNG.normal(size=(3, 4, 8)), RNG.integers(3, size=8)
    with jax.numpy_dtype_promotion("standard"):
        found = jax.jit(lambda *x: lanewise(function, *x))(*given)
        expected = jax.jit(jax.vmap(function, (None, -1, -1), -1))(*given)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-11, 1e-14), found, expected)


def in_numpy(sensors, unknowns):
    return np.linalg.norm(sensors - unknowns["position"], axis=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"readings": in_numpy}, r"readings \(in_numpy\) cannot be traced by JAX: use jax.numpy"),
        ({"readings": lambda _, x: x["time"]}, "readings asks for the key 'time'.*'clock'"),
        ({"readings": lambda d, x: d + x["position"][:2]}, r"readings failed.*shape \(6, 3\)"),
        ({"readings": lambda d: d}, r"readings must take \(design, unknowns\)"),
        ({"readings": lambda d, x: None}, "must return an array"),
        ({"readings": lambda d, x: jnp.log(x["clock"] - 1)}, "readings gives NaN"),
        ({"readings": lambda d, x: jnp.sqrt(x["clock"])}, "readings has no finite derivative"),
        ({"sigma": np.ones(5)}, r"sigma has shape \(5,\), which does not broadcast"),
        ({"sigma": {"range": 1}}, "sigma has the keys"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": lambda *_: -1.0}, "sigma is NaN or not positive"),
        ({"sigma": None, "cov": np.eye(5)}, r"there are 6 readings"),
        ({"sigma": None, "cov": lambda *_: jnp.ones((6, 6))}, "cov is not a symmetric, positive"),
        ({"sigma": None, "cov": lambda *_: jnp.tri(6)}, "cov is not a symmetric, positive"),
        ({"interest": "speed"}, "interest names 'speed', which is no key"),
        ({"prior_sigma": {"speed": 1}}, "prior_sigma names 'speed'"),
    ],
)
def test_an_error_names_the_function_and_the_cure(arguments, message):
    with pytest.raises(ValueError, match=message):
        ju.crlb(ju.Custom(**{"readings": arrivals, "sigma": 1} | arguments), SENSORS, POINT)


@pytest.mark.parametrize("noise", [{"sigma": np.linspace(0.01, 0.03, 6)}, {"cov": COV / 1e4}])
def test_a_fit_reaches_the_bound(noise):
    model = ju.Custom(arrivals, interest="position", prior_sigma={"clock": 0.01}, **noise)
    trial = ju.simulate(model, SENSORS, POINT, trials=4000)
    assert (trial.failed, trial.names[2]) == (0, "position[2]")
    assert abs(trial.mse - np.trace(trial.crlb)) < 4 * trial.mse_standard_error
    np.testing.assert_allclose(np.cov(trial.estimates.T), trial.crlb, atol=0.1 * trial.crlb.max())
    assert "m²" not in repr(trial)
    with pytest.raises(ValueError, match="are for the built-in models"):
        ju.simulate(model, SENSORS, POINT, known="z")
