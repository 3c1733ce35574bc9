import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jax_utmost as ju
from jax_utmost.bfgs.coupling import first_step
from jax_utmost.engine import kernels
from tests import oracles, shapes

SEEDS, CRITERIA = st.integers(0, 10**6), st.sampled_from("ADE")


@pytest.mark.parametrize("count", [5, 10, 15, 20, 25])
@pytest.mark.parametrize("criterion", "ADE")
def test_table_1(criterion, count):
    design = ju.solve(ju.TOA(sigma=1), criterion, count=count)
    assert design.value == pytest.approx(
        {"A": 9 / count, "D": np.log(27 / count**3), "E": 3 / count}[criterion], rel=1e-6
    )
    assert design.proved
    assert design.status is ju.Status.CONVERGED


@pytest.mark.parametrize("criterion", "ADE")
@pytest.mark.parametrize("scale", [1e-18, 1, 1e12])
@pytest.mark.parametrize(
    "w", [[1, 2, 3, 4, 5, 6], [1e6, 1, 1, 1, 1, 1], [1, 1e6, 2, 1e6, 1, 1], [1e6, 1e3, 1, 1, 1, 1]]
)
def test_the_diagonal_closed_form(criterion, scale, w):
    design = ju.solve(ju.TOA(np.diag(scale / np.array(w, float))), criterion)
    expected = oracles.of_information(criterion, oracles.peeled(np.array(w) / scale, 3))
    assert abs(oracles.excess(criterion, design.value, expected)) < 3e-7
    assert design.proved


@pytest.mark.parametrize("criterion", "ADE")
def test_ranges_from_a_metre_to_ten_kilometres(criterion):
    ranges = 10 ** np.random.default_rng(0).uniform(0, 4, (200, 6))
    ranges[:, :2] = 1, 1e4
    design = ju.solve(ju.RSS(sigma=4, path_loss=3), criterion, ranges=ranges)
    expected = [
        oracles.of_information(criterion, oracles.peeled((30 / np.log(10) / 4 / row) ** 2, 3))
        for row in ranges
    ]
    assert np.abs(oracles.excess(criterion, design.value, np.array(expected))).max() < 3e-7
    assert design.proved.all()
    assert (design.status == ju.Status.CONVERGED).all()


@pytest.mark.parametrize("criterion", "ADE")
@pytest.mark.parametrize("case", oracles.cases("paper"), ids=lambda case: case["name"])
def test_the_examples_of_the_paper(case, criterion):
    design = ju.solve(oracles.model_of(case), criterion, ranges=case.get("ranges"))
    best, axes = case[criterion]["best_known"], case[criterion]["axes_layout"]
    assert design.value == pytest.approx(best, rel=1e-6)
    assert design.gain == pytest.approx(
        1 - (np.exp(best - axes) if criterion == "D" else best / axes)
    )
    W = oracles.weights(case["model"], np.array(case["cov"]), case.get("ranges"))
    np.testing.assert_allclose(
        design.crlb @ design.directions.T @ W @ design.directions, np.eye(3), atol=1e-9
    )


@pytest.mark.parametrize(
    ("model", "dim", "count", "expected"),
    [
        (ju.TOA(sigma=1), 2, 2, 2),
        (ju.TDOA(sigma=1), 3, 4, 9 / 4),
        (ju.TOA(sigma=1), 3, 1000, 9e-3),
        (ju.AOA(sigma=1), 3, 2, 2.5),
    ],
)
def test_from_the_fewest_sensors_to_a_thousand(model, dim, count, expected):
    design = ju.solve(model, dim=dim, count=count, ranges=1)
    assert design.value == pytest.approx(expected, rel=1e-6)
    assert design.proved


@given(SEEDS, CRITERIA)
def test_sensor_order_reference_and_units_change_nothing(seed, criterion):
    cov, rng = oracles.covariance(seed, 6), np.random.default_rng(seed)
    order, reference, scale = (
        rng.permutation(6),
        int(rng.choice([0, 4])),
        10 ** rng.uniform(-18, 12),
    )
    K = oracles.differences(6, reference)
    expected = ju.solve(ju.TDOA(cov), criterion).value
    same = [
        ju.TDOA(cov[np.ix_(order, order)]),
        ju.TDOA(pair_cov=K @ cov @ K.T, reference=reference),
        ju.General(K, K @ cov @ K.T),
    ]
    for model in same:
        assert abs(oracles.excess(criterion, ju.solve(model, criterion).value, expected)) < 1e-6
    scaled = ju.solve(ju.TDOA(scale * cov), criterion).value
    assert (
        abs(
            oracles.excess(
                criterion,
                scaled - 3 * np.log(scale) if criterion == "D" else scaled / scale,
                expected,
            )
        )
        < 1e-6
    )


@given(SEEDS, CRITERIA)
def test_rotating_fixed_sensors_changes_no_value(seed, criterion):
    model, held = ju.TOA(oracles.covariance(seed, 6)), oracles.directions(seed, 2, 3)
    designs = [
        ju.solve(model, criterion, fixed={1: a, 4: b}, starts=64)
        for a, b in (held, held @ oracles.rotation(seed))
    ]
    assert abs(oracles.excess(criterion, designs[0].value, designs[1].value)) < 1e-6
    np.testing.assert_allclose(designs[0].directions[[1, 4]], held, atol=1e-15)


@pytest.mark.parametrize("criterion", "ADE")
def test_one_fixed_sensor_costs_nothing(criterion):
    model = ju.TOA(oracles.covariance(1, 6, 20))
    held = ju.solve(model, criterion, fixed={2: [0, 3, 4]})
    assert (
        np.abs(oracles.excess(criterion, held.value, ju.solve(model, criterion).value)).max() < 1e-6
    )
    assert (held.status == ju.Status.CONVERGED).all()


@pytest.mark.parametrize("criterion", "AE")
@shapes.as_released()
def test_an_answer_depends_on_neither_batch_nor_threads(criterion):
    cov = oracles.covariance(2, 6, 300)
    whole = ju.solve(ju.TDOA(cov), criterion, threads=3)
    for rows, threads in ((7, 1), (slice(299, 100, -1), 1), (slice(5, 8), 2)):
        part = ju.solve(ju.TDOA(cov[rows]), criterion, threads=threads)
        for field in ("directions", "value", "lower_bound", "iterations"):
            np.testing.assert_array_equal(getattr(part, field), getattr(whole, field)[rows])


def test_one_compilation_serves_every_batch_size():
    ju.solve(ju.TDOA(oracles.covariance(0, 6)))
    compiled = set(kernels._entries)
    for size in (2, 65, 5000):
        ju.solve(
            ju.TDOA(oracles.covariance(0, 6, size)),
            starts=1,
            certify=False,
            max_iterations=size + 60,
        )
    assert set(kernels._entries) == compiled


def test_scenario_axes_broadcast():
    sigma, ranges, loss = (
        np.array([1.0, 2])[:, None, None],
        np.outer([1, 2, 3], np.ones(6)),
        np.array([[2], [4]]),
    )
    design = ju.solve(ju.RSS(sigma=sigma, path_loss=loss, unit="ln"), ranges=ranges)
    np.testing.assert_allclose(design.value, 1.5 * np.outer([1 / 4, 1 / 4], [1, 4, 9]), rtol=1e-8)
    assert design.crlb.shape == (2, 3, 3, 3)
    np.testing.assert_allclose(
        np.linalg.norm(design.positions([1, 2, 3]) - [1, 2, 3], axis=-1),
        np.broadcast_to(ranges, (2, 3, 6)),
    )


def test_round_trip_and_general_rows():
    assert ju.solve(ju.TOA(sigma=1, round_trip=True), count=6).value == pytest.approx(1.5 / 4)
    lengths = np.array([3.0, 1, 1, 1, 0, 2])
    expected = oracles.of_information("A", oracles.peeled(2 * lengths**2, 3))
    assert ju.solve(
        ju.General(np.tile(np.diag(lengths), (2, 1)), np.eye(12))
    ).value == pytest.approx(expected)


@pytest.mark.parametrize("criterion", "ADE")
def test_single_starts_end_at_local_minima(criterion):
    """SciPy can gain nothing from them. For E it works on the epigraph."""
    cov = oracles.covariance(4, 6, 2000)
    design = ju.solve(ju.TOA(cov), criterion, starts=1, certify=False)
    assert np.mean(design.status == ju.Status.CONVERGED) >= 0.99
    assert np.isnan(design.gap).all()
    for W, H, value in zip(np.linalg.inv(cov[:5]), design.directions, design.value, strict=False):

        def information(x, W=W):
            H = oracles.unit(x[:18].reshape(6, 3))
            return np.linalg.eigvalsh(H.T @ W @ H)

        if criterion == "E":
            floor = {"type": "ineq", "fun": lambda x: information(x) - x[-1]}
            x = optimize.minimize(
                lambda x: -x[-1], np.append(H, 1 / value), constraints=floor, tol=1e-12
            ).x
        else:
            x = optimize.minimize(
                lambda x: oracles.of_information(criterion, information(x)), H.ravel(), tol=1e-9
            ).x
        assert (
            oracles.excess(criterion, value, oracles.of_information(criterion, information(x)))
            < 1e-6
        )


@pytest.mark.parametrize("criterion", "ADE")
def test_float32_is_accurate_and_its_bounds_stay_true(criterion):
    model = ju.TDOA(oracles.covariance(5, 6, 200))
    exact, rough = ju.solve(model, criterion), ju.solve(model, criterion, dtype="float32")
    assert np.quantile(oracles.excess(criterion, rough.value, exact.value), 0.99) < 1e-4
    assert (rough.lower_bound <= exact.value).all()
    assert rough.value.dtype == np.float64


@pytest.mark.parametrize("criterion", "AE")
def test_history_runs_from_the_given_start_to_the_result(criterion):
    cov, init = oracles.covariance(6, 6, 2), 3 * oracles.directions(0, 6, 3)
    design = ju.solve(ju.TOA(cov), criterion, init=init, starts=1, history=True)
    history = design.history
    np.testing.assert_allclose(history.directions[:, 0], [init / 3] * 2)
    np.testing.assert_allclose(history.directions[:, -1], design.directions, atol=1e-12)
    np.testing.assert_allclose(
        history.value[1],
        [oracles.value(criterion, np.linalg.inv(cov[1]), H) for H in history.directions[1]],
    )
    assert (history.dual_residual[:, -1] < 1e-4).all()
    searched = ju.solve(ju.TOA(cov[0]), criterion, history=True)
    assert searched.history.primal_residual[1] > 0
    np.testing.assert_array_equal(
        searched.directions, ju.solve(ju.TOA(cov[0]), criterion).directions
    )


@pytest.mark.parametrize("criterion", "ADE")
def test_a_run_that_is_cut_short_says_so_and_keeps_its_best(criterion):
    cov, init = oracles.covariance(7, 6), oracles.directions(1, 6, 3)
    designs = [
        ju.solve(ju.TOA(cov), criterion, init=init, starts=1, max_iterations=k, certify=False)
        for k in range(1, 9)
    ]
    assert {design.status for design in designs} == {ju.Status.NOT_CONVERGED}
    values = [
        oracles.value(criterion, np.linalg.inv(cov), H)
        for H in (init, *(each.directions for each in designs))
    ]
    assert (np.diff(values) <= 1e-12).all()
    assert values[-1] == pytest.approx(designs[-1].value)
    assert "max_iterations" in repr(designs[-1])


@pytest.mark.parametrize("criterion", "ADE")
def test_singular_and_optimal_starts(criterion):
    best = ju.solve(ju.TOA(sigma=1), criterion, count=6)
    for init in (np.ones((6, 3)), np.tile(np.eye(3)[:2], (3, 1)), best.directions):
        design = ju.solve(ju.TOA(sigma=1), criterion, init=init, starts=1)
        assert design.value == pytest.approx(best.value, rel=1e-6)
        assert design.status == ju.Status.CONVERGED


def test_angles_and_printing():
    design = ju.solve(ju.TOA(sigma=0.1), count=6, ranges=5)
    flat = np.cos(design.elevations)
    rebuilt = np.stack(
        [flat * np.cos(design.azimuths), flat * np.sin(design.azimuths), np.sin(design.elevations)],
        1,
    )
    np.testing.assert_allclose(rebuilt, design.directions, atol=1e-12)
    for page in (repr(design), design._repr_html_()):
        assert all(words in page for words in ("globally optimal", "azimuth", "x 0.07071 m", "x m"))


@pytest.mark.parametrize(("criterion", "scenarios"), [("A", 600), ("E", 40)])
def test_a_run_on_a_plateau_goes_on_until_it_converges(criterion, scenarios):
    """Autoregressive noise gives many sensors long, flat valleys."""
    rng, index = np.random.default_rng(0), np.arange(64)
    sigma = np.exp(rng.uniform(-0.7, 0.7, (600, 64))) * rng.uniform(50, 300, (600, 64))
    cov = rng.uniform(0.2, 0.85, (600, 1, 1)) ** np.abs(index[:, None] - index)
    model, options = (
        ju.TOA((cov * sigma[:, None] * sigma[..., None])[:scenarios]),
        {"criterion": criterion, "starts": 1, "certify": False},
    )
    first = ju.solve(model, **options)
    tighter = ju.solve(model, init=first.directions, tolerance=1e-13, **options)
    assert (first.status == ju.Status.CONVERGED).all()
    assert (first.value <= tighter.value * (1 + 1e-6)).all()


def test_what_is_proved_has_converged():
    design = ju.solve(ju.TOA(oracles.covariance(0, 6, 300)), max_iterations=16, starts=4)
    assert (design.status == ju.Status.NOT_CONVERGED).any()
    assert design.proved.any()
    assert (design.status[design.proved] == ju.Status.CONVERGED).all()


@pytest.mark.parametrize("starts", [None, 1])
def test_float64_finishes_what_float32_cannot(starts):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(400, 6, 6)))[0]
    model = ju.TDOA((Q * np.logspace(0, -10, 6)) @ Q.mT)
    rough = ju.solve(model, dtype="float32", starts=starts)
    assert (rough.status == ju.Status.CONVERGED).all()
    assert (rough.lower_bound <= ju.solve(model).value).all()


@pytest.mark.parametrize("scale", [1e-18, 1e18])
def test_general_at_any_scale(scale):
    model = ju.General(np.eye(6), scale * np.eye(6))
    assert ju.solve(model).value == pytest.approx(1.5 * scale)
    assert ju.solve(model, fixed={0: [1, 0, 0]}).value == pytest.approx(1.5 * scale)
    assert ju.check_bound(model, np.ones(6)) == pytest.approx(1.5 * scale)


def test_a_long_run_is_preconditioned_and_its_history_follows_it():
    """Without the preconditioner these runs take about 275 steps."""
    apart = np.abs(np.arange(64)[:, None] - np.arange(64))
    sigma = np.exp(np.random.default_rng(0).uniform(-0.7, 0.7, (8, 64)))
    cov = 0.7**apart * sigma[:, None] * sigma[..., None]
    design = ju.solve(ju.TOA(cov), starts=1, certify=False)
    assert first_step(64, True) < design.iterations.mean() < 200
    one = ju.solve(ju.TOA(cov[0]), starts=1, certify=False, history=True)
    assert one.value == design.value[0]
    assert one.history.value[-2] == pytest.approx(one.value, rel=1e-8)
