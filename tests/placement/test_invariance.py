"""The same question gets the same answer, whichever search runs and however it is put."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jax_utmost as ju
from tests import oracles

ROOM, TARGETS = ju.Box([0, 0], [10, 6]), ju.Box([1, 1], [9, 5]).grid([5, 3])
CHAIN = ju.TOA(0.01 * 0.9 ** abs(np.subtract.outer(range(6), range(6))))
LINE, SITES = [[0, 0], [5, 0], [10, 0]], oracles.DATA / "faults" / "sites"
MODELS = ju.TOA(sigma=0.2), ju.TDOA(sigma=0.1), ju.RSS(sigma=0.3, known_power=False)
seeds = st.integers(0, 2**32 - 1)


@pytest.fixture(scope="module")
def plain():
    return ju.place(CHAIN, ROOM.walls(), TARGETS)


@settings(max_examples=4)
@given(seeds)
def test_limits_that_no_layout_meets_change_nothing(plain, seed):
    rng = np.random.default_rng(seed)
    corner = 100 * oracles.unit(rng.normal(size=2))
    far = [ju.Box(corner, corner + 5)]
    limits = {"keep_out": far, "obstacles": far, "max_range": rng.uniform(15, 1e6)}
    some = {name: limits[name] for name in rng.permutation(list(limits))[: rng.integers(1, 4)]}
    assert ju.place(CHAIN, ROOM.walls(), TARGETS, **some).error == pytest.approx(plain.error, 1e-9)


def test_correlation_counts_behind_a_wall(plain):
    post = ju.Prism([[4, 2.2], [4.1, 2.2]])
    layout = ju.place(CHAIN, ROOM.walls(), TARGETS, obstacles=[post], effort=0.5)
    assert plain.error == pytest.approx(0.0244, abs=5e-5)
    assert layout.error == pytest.approx(plain.error, rel=0.02)


def test_a_harmless_keep_out_area_changes_nothing_whichever_search_it_brings():
    """The least value is that of a flat layout, and every search pays to avoid its mirror image."""
    room = ju.Box([0, 0, 0], [4, 3.5, 2.9])
    targets = ju.Box([0.5, 0.5, 0.57], [3.5, 3, 0.57]).grid(5)
    given = ju.TOA(sigma=0.1), [ju.Box([0, 0, 2], room.high)], targets
    free, box, prism = (
        ju.place(*given, count=4, keep_out=areas, effort=0.5)
        for areas in ([], [ju.Box([1.9, 1.6], [2, 1.7])], [ju.Prism([[2, 2], [2.1, 2], [2, 2.1]])])
    )
    flat = ju.evaluate(given[0], [[x, y, 2] for x in (0, 4) for y in (0, 3.5)], targets)
    assert "Mirror" in flat.notes[0]
    for layout in (free, box, prism):
        assert not layout.accuracy.notes
        assert layout.value == pytest.approx(free.value, rel=1e-6 if layout is box else 2e-3)


@settings(max_examples=6)
@given(seeds)
def test_no_sensor_stands_in_a_box_that_is_kept_out(seed):
    rng = np.random.default_rng(seed)
    areas = [ju.Box(x - 1.5, x + 1.5) for x in rng.uniform(ROOM.low, ROOM.high, (5, 2))]
    areas.append(ju.Box([-1, -1], [4, 2]))
    layout = ju.place(MODELS[0], ROOM.walls(), TARGETS, count=5, keep_out=areas, tied={4: 3})
    for area in areas:
        assert not ((area.low <= layout.sensors) & (layout.sensors <= area.high)).all(axis=1).any()
    assert (layout.mount[4], layout.sensors[4, 1]) == (3, 6)
    assert layout.gap < 0.1


def best_choice(spots, targets, count):
    rows = oracles.unit(spots[:, None] - targets)
    information = rows[..., None] * rows[..., None, :]
    choices = np.array(list(itertools.combinations(range(len(spots)), count)))
    return np.linalg.trace(np.linalg.inv(information[choices].sum(axis=1))).mean(axis=1).min()


@settings(max_examples=6)
@given(seeds)
def test_five_of_24_spots(seed):
    rng = np.random.default_rng(seed)
    spots = rng.uniform([-100, -100, 10], [100, 100, 30], (24, 3))
    targets = rng.uniform([-50, -50, 0], [50, 50, 0], (5, 3))
    layout = ju.place(ju.TOA(sigma=1), targets=targets, spots=spots, count=5)
    assert len(set(layout.mount)) == 5
    assert layout.value == pytest.approx(best_choice(spots, targets, 5), rel=1e-6)


def test_a_spot_takes_one_sensor(cli):
    spots, targets = (ju.read_layout(SITES / f"{x}7.csv").sensors for x in ("spots", "targets"))
    found = cli("place {data}/faults/sites/select7.toml --json")
    assert found["value"] == pytest.approx(best_choice(spots, targets, 5))
    with pytest.raises(ValueError, match="more than the spots"):
        ju.place(ju.TOA(sigma=1), [], targets, spots=spots[:5], installed=spots[:1], count=6)


def test_clearance_costs_no_service_from_spots_on_corners():
    # Only the spot on the corner sees the first target, through a gap of 2.5 cm.
    walls = [ju.Box([0, -1], [4, 0]), ju.Box([6, 0.015], [6.2, 3.9]), ju.Box([5, -1], [7, -0.01])]
    given = {"spots": [[4, 0], [12, 5], [2, 6]], "count": 2, "obstacles": walls, "effort": 0.1}
    layout = ju.place(ju.TOA(sigma=0.1), [], [[12, 0], [2, 4]], **given)
    assert layout.served == 1
    assert "clearance was given up" in " ".join(layout.notes)


def test_coverage_decides_on_an_open_site(cli):
    line = "place {data}/faults/sites/open.toml --json --effort 0.1"
    mean, every, four = (cli(line + x) for x in ("", " --coverage 100%", " --count 4"))
    assert (len(mean["sensors"]), mean["reached"]) == (3, True)
    assert f"leaves {100 - 100 * mean['usable']:.1f} %" in mean["notes"][0]
    assert "--coverage 100%" in mean["notes"][0]
    assert (len(every["sensors"]), every["usable"], four["usable"]) == (4, 1, 1)
    three = cli(line + " --count 3")
    assert three["reached"]
    assert max(three["accuracy"]["rms"]) > 0.3 > three["usable_error"]
    assert not cli(line + " --count 3 --coverage 100%")["reached"]


@settings(max_examples=12)
@given(seeds, st.sampled_from(MODELS))
def test_twins_survive_a_shift_a_turn_and_repeats(seed, model):
    rng = np.random.default_rng(seed)
    sensors, targets = rng.uniform([0, 2], [10, 4], (4, 2)), ROOM.grid([9, 6]) + 0.01
    turn, shift = oracles.rotation(seed, 2), rng.normal(size=2) * 1e6
    rows = np.repeat(np.arange(len(targets)), rng.integers(1, 6, len(targets)))
    found = ju.evaluate(model, sensors, targets)
    moved = ju.evaluate(model, sensors @ turn + shift, targets[rows] @ turn + shift)
    np.testing.assert_allclose(moved.twin, found.twin[rows] @ turn + shift, rtol=0, atol=1e-3)
    np.testing.assert_array_equal(moved.usable(0.5), found.usable(0.5)[rows])


@pytest.mark.parametrize("points", [[11, 5], [101, 4], [6, 46]])
def test_twins_do_not_depend_on_the_spacing(points):
    found = ju.evaluate(ju.TOA(sigma=0.1), LINE, ju.Box([0, -2], [10, 2.5]).grid(points))
    y, has_twin = found.targets[:, 1], ~np.isnan(found.twin[:, 0])
    assert has_twin[(abs(y) > 0.55) & (y < 2.25)].all()
    assert not has_twin[(abs(y) < 0.45) | (y > 2.35)].any()


def test_a_mirror_image_is_refined_and_named_with_enough_digits():
    sensors = ju.read_layout(oracles.DATA / "faults" / "layouts" / "twin_sensors.csv")
    targets = ju.Box([0, 0], [20, 12]).grid([21, 13]).reshape(21, 13, 2)
    np.testing.assert_allclose(ju.evaluate(MODELS[2], sensors, targets).twin[17, 7], [17, 5], 0.01)
    corner = np.array([583200, 5.3e6])
    corridor = ju.Box([0, -0.4], [3, 0.4]).grid([6, 2]) + corner
    assert "5300000.4)" in ju.evaluate(ju.TOA(sigma=0.01), LINE + corner, corridor).notes[1]
