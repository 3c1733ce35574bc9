import numpy as np
import pytest

import jax_utmost as ju
from tests import oracles

EYE, TOA = np.eye(4), ju.TOA(sigma=1)


def with_entry(value, *places):
    cov = np.eye(4)
    for place in places:
        cov[place] = value
    return cov


BAD = [
    ("exactly one of", lambda: ju.TOA()),
    ("exactly one of", lambda: ju.TDOA(EYE, pair_cov=EYE)),
    ("square matrix", lambda: ju.TOA(np.ones((3, 4)))),
    ("square matrix", lambda: ju.TOA([1, 2, 3])),
    ("rows of equal length", lambda: ju.TOA([[1, 0], [0]])),
    ("complex", lambda: ju.TOA(EYE + 0j)),
    ("not text", lambda: ju.TOA(sigma="0.1")),
    ("NaN or infinity at \\[1, 2\\]", lambda: ju.TOA(with_entry(np.nan, (1, 2)))),
    ("NaN or infinity", lambda: ju.TOA(with_entry(np.inf, (1, 1)))),
    ("not symmetric: entry \\[0, 3\\]", lambda: ju.TOA(with_entry(0.1, (0, 3)))),
    ("not symmetric", lambda: ju.TOA(1e-18 * with_entry(0.1, (0, 3)))),
    (
        "not positive definite .* -0.5.*sensors 1 and 3",
        lambda: ju.TOA(with_entry(1.5, (1, 3), (3, 1))),
    ),
    ("not positive definite", lambda: ju.TOA(np.ones((4, 4)))),
    ("not positive definite", lambda: ju.TOA(np.ones((20, 20)))),
    ("not positive definite", lambda: ju.TOA(with_entry(0, (2, 2)))),
    ("sigma must be positive: sensor 1", lambda: ju.TOA(sigma=[1, 0, 1])),
    ("path_loss must be positive", lambda: ju.RSS(sigma=1, path_loss=0)),
    ("unknown unit", lambda: ju.RSS(sigma=1, unit="W")),
    ("reference 4", lambda: ju.TDOA(EYE, reference=4)),
    ("phi must have shape", lambda: ju.General(np.ones((3, 4)), EYE)),
    ("ranges must be positive", lambda: ju.solve(ju.RSS(sigma=1), ranges=[1, -2, 3])),
    ("ranges must be positive", lambda: ju.solve(ju.RSS(sigma=np.ones((2, 3))), ranges=0)),
    ("needs ranges", lambda: ju.solve(ju.AOA(EYE))),
    ("too few sensors", lambda: ju.solve(ju.TDOA(sigma=1), count=3)),
    ("too few sensors", lambda: ju.solve(TOA, count=1, dim=2)),
    ("limit is 2,000", lambda: ju.solve(TOA, count=10**9)),
    ("give count", lambda: ju.solve(TOA)),
    ("disagree", lambda: ju.solve(ju.TOA(EYE), ranges=[1, 2, 3])),
    ("do not broadcast", lambda: ju.solve(ju.RSS(sigma=np.ones((2, 4))), ranges=np.ones((3, 4)))),
    ("unknown criterion 'T'", lambda: ju.solve(TOA, "T", count=4)),
    ("dim must be 2 or 3", lambda: ju.solve(TOA, dim=4, count=4)),
    ("whole number", lambda: ju.solve(TOA, count=4.5)),
    ("starts must be at least 1", lambda: ju.solve(TOA, count=4, starts=0)),
    ("init must have shape", lambda: ju.solve(TOA, init=np.ones((4, 2)))),
    ("zero direction for sensor 3", lambda: ju.solve(TOA, init=np.eye(4, 3))),
    ("non-zero direction", lambda: ju.solve(TOA, count=4, fixed={0: [0, 0, 0]})),
    ("index of a fixed sensor", lambda: ju.solve(TOA, count=4, fixed={4: [1, 0, 0]})),
    (
        "make the problem singular",
        lambda: ju.solve(TOA, count=3, fixed={0: [1, 0, 0], 1: [-2, 0, 0]}),
    ),
    (
        "make the problem singular",
        lambda: ju.solve(ju.TDOA(EYE), fixed={0: [1, 0, 0], 1: [1, 0, 0]}),
    ),
    ("every placement is singular", lambda: ju.solve(ju.General(np.ones((4, 4)), EYE))),
    ("needs rho", lambda: ju.solve(TOA, count=4, method="paper")),
    ("rho belongs", lambda: ju.solve(TOA, count=4, rho=1)),
    ("unknown dtype", lambda: ju.solve(TOA, count=4, dtype="float16")),
    ("pip install", lambda: ju.solve(TOA, count=4, device="tpu")),
    ("unknown device", lambda: ju.solve(TOA, count=4, device="abacus")),
    ("model must be a TOA", lambda: ju.solve([ju.TOA(sigma=1), "rss"], count=6)),
]


@pytest.mark.parametrize(("cause", "call"), BAD)
def test_bad_input_names_its_cause(cause, call):
    with pytest.raises(ValueError, match=cause):
        call()


def test_asymmetry_at_rounding_level_is_accepted():
    cov = oracles.covariance(0, 6)
    rounded = cov * (1 + 1e-8 * np.triu(np.ones((6, 6)), 1))
    assert ju.solve(ju.TOA(rounded)).value == pytest.approx(ju.solve(ju.TOA(cov)).value, rel=1e-6)


def test_bad_scenarios_of_a_batch_get_nan_and_one_warning():
    cov, ranges = oracles.covariance(0, 6, 2, 3), np.ones((2, 3, 6))
    good = ju.solve(ju.RSS(cov), ranges=ranges)
    cov[0, 1, 2, 2], cov[1, 0, 0, 1], ranges[1, 2, 4] = np.nan, 99, -1
    with pytest.warns(ju.ScenarioWarning, match=r"scenario \(0, 1\): cov holds NaN") as caught:
        design = ju.solve(ju.RSS(cov), ranges=ranges)
    bad = design.status == ju.Status.INVALID_INPUT
    assert len(caught) == 1
    assert list(design.causes) == [(0, 1), (1, 0), (1, 2)] == list(map(tuple, np.argwhere(bad)))
    for field in ("value", "directions", "crlb", "lower_bound", "gap"):
        assert np.isnan(getattr(design, field)[bad]).all()
        np.testing.assert_array_equal(getattr(design, field)[~bad], getattr(good, field)[~bad])


def test_batches_that_are_empty_or_wholly_invalid():
    assert ju.solve(ju.TOA(np.empty((0, 6, 6)))).directions.shape == (0, 6, 3)
    with pytest.warns(ju.ScenarioWarning):
        assert np.isnan(ju.solve(ju.TOA(sigma=np.zeros((2, 6)))).value).all()
