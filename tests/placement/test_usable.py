"""`place` for the usable share. The floor is that of the other tests of buildings."""

import numpy as np
import pytest
import shapely
from scipy.spatial.distance import pdist

import jax_utmost as ju
from jax_utmost.files.settings.site import load_site
from jax_utmost.geometry.sight import Sight
from jax_utmost.geometry.walk import to_walls, walk
from tests.oracles import DATA
from tests.placement.test_buildings import SITE, TARGETS, TOA, WALL, placed

SITES = DATA / "faults" / "sites"


def test_a_count_with_an_accuracy_gives_the_largest_usable_share():
    layout, plain = placed(count=4, accuracy=0.2, standoff=0.5), placed(count=4, standoff=0.5)
    again = ju.evaluate(TOA, layout.sensors, TARGETS, **SITE)
    assert layout.usable == pytest.approx(again.usable(0.2).mean())
    assert layout.usable_error == pytest.approx(np.mean(again.rms[again.usable(0.2)] ** 2) ** 0.5)
    assert plain.accuracy.usable(0.2).mean() <= layout.usable < 1
    assert WALL.outline.distance(shapely.points(layout.sensors)).min() >= 0.5
    assert repr(layout).startswith("4 sensors make")
    short = placed(count=4, accuracy=0.2, standoff=0.5, coverage=0.99)
    assert repr(short).startswith("The accuracy of 0.2 m was not reached")


def test_too_few_sensors_for_small_rooms(cli):
    found = cli(f"place {SITES}/small_rooms.toml --effort 0.3 --json")
    assert found["usable"] > 0.7
    assert found["usable_error"] < 0.3
    assert pdist(found["sensors"]).min() > 0.3


def test_a_corridor_with_sensors_on_its_middle_has_twins(cli):
    found = cli(f"place {SITES}/corridor.toml --effort 0.1 --json")
    twins = np.array(found["accuracy"]["twin"], float)
    assert 0.2 < np.isfinite(twins[:, 0]).mean() < 1 - found["usable"]
    assert any(note.startswith("Twins") for note in found["accuracy"]["notes"])


def test_the_fewest_hold_between_the_targets(cli):
    found = cli(f"place {SITES}/field.toml --accuracy 1m --effort 0.2 --json")
    between = ju.Box([0.5, 0.5, 0.3], [19.5, 19.5, 0.3]).grid(step=0.25)
    assert len(found["sensors"]) == 3
    assert ju.evaluate(TOA, found["sensors"], between, known="z").usable(1).all()


def test_names_stay_apart_and_a_mirror_above_the_ceiling_is_no_twin(cli):
    found = cli(f"place {SITES}/names.toml --json")
    assert len(set(found["names"])) == 4
    assert found["usable"] == 1


def test_a_grid_that_is_too_fine_is_refused_before_it_is_made(cli):
    assert "about 13,447,601 points" in cli(f"place {SITES}/fine_grid.toml", 2)


def test_a_map_paints_nothing_outside_the_floor():
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    with load_site(SITES / "smear.toml") as site:
        targets, room = site.targets()["targets"], ju.Prism(site.target_area())
    found = ju.evaluate(TOA, [[0, 0, 3], [10, 0, 3], [9, 4, 3]], targets, known="z")
    for plan, outside in ((None, (5, 8)), (room, (5, 4.15))):
        canvas = FigureCanvasAgg(Figure())
        ax = ju.plot.accuracy_map(found, canvas.figure.add_subplot(), plan=plan)
        canvas.draw()
        image = np.asarray(canvas.buffer_rgba())[::-1]
        x, y = ax.transData.transform([outside, (5, 2)]).astype(int).T
        assert (image[y, x] == 255).all(axis=1).tolist() == [True, False]


def test_a_walk_and_the_distances_from_the_walls():
    row = np.column_stack([[5, 1, 4, 0, 3, 2.0], np.zeros(6)])
    assert row[walk(row, Sight()), 0].tolist() == [0, 1, 2, 3, 4, 5]
    # In a corridor the two nearest walls are parallel, and would not fix the place.
    edges = np.array([each.points for each in ju.Prism(shapely.box(0, 0, 20, 2)).walls()])
    found = to_walls(np.array([6, 0.5]), edges, shapely.Polygon(), None)
    np.testing.assert_allclose(found, [[0, -0.5], [-6, 0]], atol=1e-9)
