import numpy as np
import pyproj
import pytest

import jax_utmost as ju
from tests import oracles

WIDE = oracles.DATA / "inputs" / "wide_network.csv"
PLACES = np.loadtxt(WIDE, delimiter=",", skiprows=1, usecols=(1, 2, 3))


def about(target, places):
    """By PROJ's own topocentric frame."""
    frame = pyproj.Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 "
        "+lat_0={} +lon_0={} +h_0={}".format(*target)
    )
    return np.array(frame.transform(*places.T[[1, 0, 2]])).T


def layout(folder, places):
    np.savetxt(
        folder / "a.csv",
        places,
        delimiter=",",
        header=",".join(["lat", "lon", "alt"][: places.shape[1]]),
    )
    return ju.read_layout(folder / "a.csv")


@pytest.mark.parametrize("known", [None, "z"])
@pytest.mark.parametrize("east", [0, 171.5])
def test_errors_are_east_north_and_up_at_each_target_in_any_order_and_place(tmp_path, known, east):
    models, targets = (
        [ju.TDOA(sigma=15), ju.AOA(sigma=0.01)],
        ju.Box([47, 7, 3000], [49, 10, 3000]).grid(3),
    )
    expected = [
        ju.evaluate(models, about(each, PLACES), [0, 0, 0], known=known).crlb[0] for each in targets
    ]
    for places in (PLACES, PLACES[::-1]):
        moved = np.column_stack(
            [places[:, 0], (places[:, 1] + east + 180) % 360 - 180, places[:, 2]]
        )
        found = ju.evaluate(
            models, layout(tmp_path, moved), targets + np.array([0, east, 0]), known=known
        )
        np.testing.assert_allclose(found.crlb, expected, rtol=1e-6, atol=1e-6)


def test_without_altitudes_all_is_at_sea_level(tmp_path):
    found = ju.evaluate(ju.TOA(sigma=1), layout(tmp_path, PLACES[:, :2]), [48.2, 8.4])
    expected = ju.evaluate(
        ju.TOA(sigma=1), about([48.2, 8.4, 0], PLACES * [1, 1, 0]), [0, 0, 0], known="z"
    )
    np.testing.assert_allclose(found.sigma, expected.sigma[:, :2], rtol=1e-9)
    trial = ju.simulate(ju.TOA(sigma=1), layout(tmp_path, PLACES[:, :2]), [48.2, 8.4], trials=3000)
    assert trial.mse == pytest.approx(found.rms[0] ** 2, rel=0.1)


def test_simulated_errors_are_in_the_axes_of_the_target():
    region = ju.Box([47, 7, 1500], [49, 10, 20_000])
    trial = ju.simulate(
        ju.TDOA(sigma=1), ju.read_layout(WIDE), [48.2, 8.4, 9000], trials=4000, region=region
    )
    expected = ju.evaluate(ju.TDOA(sigma=1), about([48.2, 8.4, 9000], PLACES), [0, 0, 0]).sigma[0]
    np.testing.assert_allclose(np.std(trial.estimates, axis=0), expected, rtol=0.05)


def test_the_second_solution_of_tdoa_is_named():
    sensors = np.array([[0, 0], [9000, 1000], [4000, 8000]])
    (note,) = ju.evaluate(ju.TDOA(sigma=1), sensors, [-1500, -1200]).notes
    assert "cannot tell (-1500, -1200) from (123, -43)" in note
    assert not ju.evaluate(ju.TDOA(sigma=1), sensors, [4000, 3000]).notes
    assert not ju.evaluate(ju.TDOA(sigma=1), [*sensors, [0, 7000]], [-1500, -1200]).notes
