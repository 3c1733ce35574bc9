"""Shared clocks, direction finders, mixed networks, ranges for each sensor, and priors."""

import itertools

import jax
import numpy as np
import pytest

import jax_utmost as ju
from tests import oracles

FAULTS = "{data}/faults/layouts"
TURNS = 2 * np.pi * np.arange(5) / 5
STATIONS = np.vstack([1e4 * np.column_stack([np.cos(TURNS), np.sin(TURNS), 0 * TURNS]), [0, 0, 0]])
QUAKE = np.array([15e3, 0, -8e3])
SENSORS = np.vstack([oracles.ANCHORS, [1, 3, 3.1]])
TARGET = np.array([3.0, 2, 1])
INF = np.inf


def waves(clock="origin", sigma=(300, 350)):
    return [
        ju.TDOA(sigma=a, speed=b, clock=clock) for a, b in zip(sigma, (6e3, 3.5e3), strict=True)
    ]


def bound_of(readings, unknowns, step=1e-6):
    """By central differences of whitened readings."""
    steps = step * np.eye(len(unknowns))
    J = np.array([(readings(unknowns + x) - readings(unknowns - x)) / (2 * x.sum()) for x in steps])
    return np.linalg.inv(J @ J.T)[:3, :3]


def arrivals(stations):
    def readings(x):
        ranges = np.linalg.norm(stations - x[:3], axis=1)
        return np.concatenate([(ranges / 6e3 + x[3]) / 0.05, (ranges / 3.5e3 + x[3]) / 0.1])

    return readings


def angles(sensors, x):
    east, north, up = (x - sensors).T
    return np.arctan2(north, east), np.arctan2(up, np.hypot(east, north))


def test_an_earthquake_has_one_origin_time():
    shared, apart = (ju.evaluate(waves(x), STATIONS, QUAKE) for x in ("origin", None))
    expected = bound_of(arrivals(STATIONS), np.append(QUAKE, 0), 0.1)
    np.testing.assert_allclose(shared.crlb[0], expected, rtol=1e-6, atol=1e-2)
    np.testing.assert_allclose(ju.crlb(waves(), STATIONS, QUAKE), expected, rtol=1e-5, atol=0.1)
    assert shared.rms == pytest.approx(646.8, abs=0.05)
    assert apart.rms == pytest.approx(1731, abs=0.5)
    hidden = ju.evaluate(waves(), STATIONS, QUAKE, max_range=2.2e4)
    near = np.linalg.norm(STATIONS - QUAKE, axis=1) < 2.2e4
    assert hidden.rms == pytest.approx(ju.evaluate(waves(), STATIONS[near], QUAKE).rms)


def test_one_clock_and_one_speed_is_one_model_with_both_readings():
    first, second = np.random.default_rng(0).uniform(0.1, 1, (2, 6))
    both = [ju.TDOA(sigma=each, clock="a") for each in (first, second)]
    pooled = ju.TDOA(sigma=(first**-2 + second**-2) ** -0.5)
    np.testing.assert_allclose(*(ju.evaluate(x, SENSORS, TARGET).crlb for x in (both, pooled)))


def test_solve_shares_a_clock(cli):
    line = "--model tdoa --sigma 50ms --speed 6000 --model tdoa --sigma 100ms --speed 3500"
    design = ju.solve(waves(), count=6, elevation=np.radians([10, 80]))
    expected = bound_of(arrivals(design.positions(ranges=1e4)), np.zeros(4), 0.1)
    assert design.value == pytest.approx(np.trace(expected), rel=1e-5)
    assert design.lower_bound <= design.value
    np.savetxt("stations.csv", STATIONS, delimiter=",", header="x,y,z", comments="")
    found = cli(f"evaluate stations.csv {line} --clock origin --target 15000,0,-8000 --json")
    assert found["rms"] == pytest.approx([646.8], abs=0.05)


@pytest.mark.parametrize(
    "models",
    [
        waves(sigma=(0.01, 0.02)),
        [ju.AOA(sigma=0.002, elevation_sigma=[0.004, INF, 0.004, INF, 0.01, 0.01])],
    ],
)
def test_the_estimator_reaches_the_bound(models):
    trial = ju.simulate(models, SENSORS, TARGET, trials=2000)
    assert trial.failed == 0
    assert abs(trial.mse - trial.crlb.trace()) < 3.5 * trial.mse_standard_error


def test_azimuth_and_elevation_have_their_own_noise():
    model = ju.AOA(sigma=0.02, elevation_sigma=0.05)
    expected = bound_of(lambda x: (angles(SENSORS, x) / np.array([[0.02], [0.05]])).ravel(), TARGET)
    np.testing.assert_allclose(ju.evaluate(model, SENSORS, TARGET).crlb[0], expected, rtol=1e-6)
    np.testing.assert_allclose(ju.crlb(model, SENSORS, TARGET), expected, rtol=1e-5)
    flat = ju.evaluate(ju.AOA(sigma=0.02), SENSORS[:, :2], TARGET[:2])
    assert ju.evaluate(model, SENSORS[:, :2], TARGET[:2]).rms == flat.rms
    alone = ju.AOA(sigma=0.02, elevation_sigma=INF)
    assert ju.evaluate(alone, SENSORS, TARGET).unseen.tolist() == [[0, 0, 1]]
    level = ju.evaluate(alone, SENSORS, TARGET, known="z")
    assert (level.rms, level.dop) == (pytest.approx(flat.rms), pytest.approx(flat.dop))
    assert "over 80°" in ju.evaluate(alone, SENSORS, [1.01, 3, 1], known="z").notes[0]
    with pytest.raises(ValueError, match="elevation_sigma.*optimize"):
        ju.solve(model, count=6, ranges=1)


def test_some_sensors_take_ranges_and_others_bearings():
    ranging = np.arange(6) < 4
    models = [
        ju.TDOA(sigma=np.where(ranging, 0.1, INF)),
        ju.AOA(sigma=np.where(ranging, INF, 0.02)),
    ]
    F = oracles.fisher("tdoa", 0.01 * np.eye(4), SENSORS[:4], TARGET)
    F += oracles.fisher("aoa", 0.0004 * np.eye(2), SENSORS[4:], TARGET)
    np.testing.assert_allclose(ju.evaluate(models, SENSORS, TARGET).crlb[0], np.linalg.inv(F), 1e-6)
    design = ju.solve(models, ranges=5)
    assert design.value == pytest.approx(
        ju.evaluate(models, design.positions(), [0, 0, 0]).rms ** 2
    )
    # Four ranges and four angles, each good to 10 cm, spread evenly over three axes.
    assert (design.value, design.lower_bound) == pytest.approx((9 / 800, 9 / 800), rel=1e-6)
    with pytest.raises(ValueError, match="sensor 4 takes no reading"):
        ju.solve(models[0])


def test_a_sensor_that_takes_no_reading_changes_nothing():
    line, targets = [[0, 0], [5, 0], [10, 0]], ju.Box([0, -2], [10, 2]).grid([6, 2])
    without = ju.evaluate(ju.TOA(sigma=0.1), line, targets)
    found = ju.evaluate(ju.TOA(sigma=[0.1, 0.1, 0.1, INF]), [*line, [4, 2]], targets)
    for name in ("crlb", "dop", "in_view", "twin", "on_sensor"):
        np.testing.assert_allclose(getattr(found, name), getattr(without, name), atol=1e-12)
    assert found.notes == without.notes


def test_a_bearing_that_is_out_of_range_breaks_no_twin():
    models = [ju.TOA(sigma=[0.1, 0.1, 0.1, INF]), ju.AOA(sigma=[INF, INF, INF, 0.01])]
    sensors = [[0, 0], [5, 0], [10, 0], [-3, 1]]
    twins = [ju.evaluate(models, sensors, [4, 2], max_range=x).twin[0] for x in (None, 7)]
    np.testing.assert_allclose(twins, [[np.nan, np.nan], [4, -2]], atol=1e-6)


def test_dilution_and_polar_errors_by_their_definitions():
    found = ju.evaluate(ju.TDOA(sigma=0.1), SENSORS, TARGET + 4)
    G = np.column_stack([oracles.unit(SENSORS - TARGET - 4), np.ones(6)])
    Q = np.linalg.inv(G.T @ G)
    assert found.gdop == pytest.approx(Q.trace() ** 0.5)
    assert found.tdop == pytest.approx(Q[3, 3] ** 0.5)

    def polar(x):
        middle = SENSORS.mean(axis=0, keepdims=True)
        return np.array([np.linalg.norm(x - middle), *np.ravel(angles(middle, x))])

    J = np.array([polar(TARGET + 4 + x) - polar(TARGET + 4 - x) for x in 1e-6 * np.eye(3)]) / 2e-6
    errors = np.ravel([found.range_error, found.azimuth_error, found.elevation_error])
    np.testing.assert_allclose(errors**2, np.diag(J.T @ found.crlb[0] @ J), rtol=1e-6)
    ranged = ju.evaluate(ju.TOA(sigma=0.1), SENSORS, TARGET)
    assert (ranged.tdop, ranged.gdop) == (0, ranged.dop)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (
            "hill.csv --model aoa --sigma 5deg --elevation-sigma inf --known z --target 1250,0,10",
            {"singular": True, "range_error": None},
        ),
        (
            "sky.csv --model tdoa --sigma 1 --target 0,0,0",
            {"gdop": 2.346, "dop": 2.118, "hdop": 1.126, "vdop": 1.794, "tdop": 1.008},
        ),
        (
            "reach.csv --model tdoa --sigma 1.5 --max-range 150,400,400,150,300 --target 125,125",
            {"in_view": 3, "rms": 3.674},
        ),
        (
            "corners.csv --model tdoa --sigma 400 --known z --target 1500,600,3",
            {"bearing_error": None, "range_error": None},
        ),
        (
            "ring.csv --model tdoa --sigma 6us --speed air --target 0.3473,0,1.9696",
            {"azimuth_error": np.radians(6.47), "elevation_error": np.radians(1.32)},
        ),
    ],
)
def test_layouts_that_people_have(cli, line, expected):
    found = cli(f"evaluate {FAULTS}/{line} --json")
    assert {name: found[name][0] for name in expected} == pytest.approx(expected, abs=6e-4)


def test_tables_of_directions(cli, tmp_path):
    path = tmp_path / "sky.txt"
    path.write_text("PRN Elev(rad) Az(rad) SNR range_km\n3 0 1.5707963268 40 2\n7 0.5 0 35 1\n")
    expected = [[2000, 0, 0], [0, 1000 * np.cos(0.5), 1000 * np.sin(0.5)]]
    np.testing.assert_allclose(ju.read_layout(path).sensors, expected, atol=1e-6)
    path.write_text("id,a,b,c,azimuth,elevation\nA,0,0,1,40,10\nB,5,1,2,90,5\nC,2,4,2,180,5\n")
    with pytest.raises(ValueError, match="(?s)az=azimuth,el=elevation.*--columns a,b,c"):
        ju.read_layout(path)
    error = cli(f"evaluate {FAULTS}/sky.csv --model rss --sigma 1 --target 0,0,0", 2)
    assert "column named range" in error


SPOTS = ju.Box([0, 0], [10, 6]).grid([4, 3])
AREA = ju.Box([1, 1], [9, 5]).grid([3, 2]) + 0.1


@pytest.mark.parametrize(
    ("models", "site"),
    [
        (waves(sigma=(0.1, 0.2)), {"max_range": 100}),
        ([ju.TOA(sigma=0.1)], {"max_range": [6, 20, 9], "prior": [[0.02, 0.01], [0.01, 0.5]]}),
    ],
)
def test_place_finds_the_best_of_all_choices(models, site):
    def value(rows):
        return ju.evaluate(models, SPOTS[list(rows)], AREA, **site).values().mean()

    every = itertools.permutations if "prior" in site else itertools.combinations
    spots = [ju.Box(each, each) for each in SPOTS[::2]]
    best = min(map(value, every(range(0, 12, 2), 3)))
    layout = ju.place(models, spots, AREA, count=3, min_spacing=1, effort=0.3, **site)
    assert layout.value == pytest.approx(best, rel=1e-9)
    assert 0.3 * best < layout.lower_bound <= best


def test_place_looks_where_the_prior_is_weak(cli, tmp_path):
    site = "model = 'toa'\nsigma = 1\ncount = 1\nroom = [[-5, -5], [5, 5]]\nmounts = ['walls']\n"
    (tmp_path / "site.toml").write_text(site + "targets = [[0, 0]]\nprior_sigma = [1, 3]\n")
    found = cli("place site.toml --json -o one.csv")
    assert np.abs(found["sensors"]) == pytest.approx(np.array([[0, 5]]), abs=1e-3)
    assert found["value"] == pytest.approx(1 + 1 / (1 + 1 / 9))
    assert found["lower_bound"] == pytest.approx(found["value"], rel=0.01)
    assert cli("evaluate one.csv --site site.toml --json")["value"] == pytest.approx(found["value"])


def test_place_takes_a_layout_as_it_was_read():
    read = ju.read_layout(oracles.ROOT / "examples" / "anchors.csv")
    room = ju.Box([0, 0, 0], [8, 5, 3])
    layout = ju.place(ju.TOA(sigma=0.1), [room], TARGET, count=5, installed=read, current=read)
    expected = ju.evaluate(ju.TOA(sigma=0.1), read, TARGET).values()[0]
    assert layout.value == layout.before.value == pytest.approx(expected)


def test_the_general_model_has_an_option_for_its_mix(cli):
    np.savetxt("phi.csv", oracles.differences(5), delimiter=",")
    np.savetxt("cov.csv", np.eye(4) + 1, delimiter=",")
    line = "evaluate {examples}/anchors.csv --target 3,2,1 --json --model"
    mixed = cli(f"{line} general --phi phi.csv --cov cov.csv")
    assert mixed["rms"] == pytest.approx(cli(f"{line} tdoa --sigma 1")["rms"])
    assert "--phi" in cli(f"{line} general --cov cov.csv", 2)


def _placed(**more):
    return ju.place(ju.TOA(sigma=1), [ju.Box([0, 0], [8, 5])], [[4, 2]], **more)


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("pair_cov cannot share", lambda: ju.TDOA(pair_cov=np.eye(3), clock="a")),
        ("clock must be a name", lambda: ju.TDOA(sigma=1, clock=True)),
        ("speed must be positive", lambda: ju.TDOA(sigma=1, speed=0)),
        ("only some.*speed", lambda: ju.solve([waves()[0], ju.TDOA(sigma=1, clock="origin")])),
        ("infinity for every sensor", lambda: ju.TOA(sigma=[INF, INF])),
        ("elevation_sigma must be positive", lambda: ju.AOA(sigma=1, elevation_sigma=-INF)),
        ("elevation_sigma is for 2", lambda: ju.AOA(sigma=[1, 1, 1], elevation_sigma=[1, 1])),
        ("max_range has 2 values", lambda: _placed(count=3, max_range=[5, 6])),
        ("one for each sensor", lambda: _placed(max_range=[5, np.nan])),
        (
            "keep_out 0 has masked",
            lambda: _placed(count=3, keep_out=[np.ma.masked_less(np.eye(2), 1)]),
        ),
        (
            "path_loss is traced",
            lambda: jax.jit(lambda x: ju.evaluate(ju.RSS(sigma=1, path_loss=x), SENSORS, TARGET))(
                2.0
            ),
        ),
    ],
)
def test_errors_name_the_cause(cause, call):
    with pytest.raises(ValueError, match=cause):
        call()
