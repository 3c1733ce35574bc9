"""Layouts that one would install."""

import numpy as np
import pytest
from matplotlib import pyplot
from PIL import Image

import jax_utmost as ju
from jax_utmost.files.plans.storey import Storey
from jax_utmost.placement import fewest
from jax_utmost.placement.cautions import cautions
from jax_utmost.placement.problem import Candidates
from jax_utmost.placement.scoring import scored

TARGETS = ju.Box([1, 1], [11, 7]).grid([6, 4])


@pytest.fixture(scope="module")
def in_a_wing():
    walls = [
        ju.Prism([[12, 0], [12, 70]]),
        ju.Prism([[0, 8], [120, 8]]),
        ju.Prism([[5, 0], [5, 2]]),
    ]
    return ju.place(
        ju.TOA(sigma=0.1),
        [ju.Box([0, 0], [120, 70])],
        TARGETS,
        count=4,
        obstacles=walls,
        effort=0.1,
    )


def test_a_plot_frames_the_targets_and_the_sensors(in_a_wing):
    ax = ju.plot.layout(in_a_wing)
    assert -3 < ax.get_xlim()[0] < 1 < 11 < ax.get_xlim()[1] < 15
    assert 7 < ax.get_ylim()[1] < 11
    pyplot.close("all")


def test_sensors_at_one_point_get_a_note(in_a_wing):
    def notes(sensors):
        return cautions(scored(in_a_wing.problem, Candidates(np.array(sensors), np.zeros(4, int))))

    assert not notes([[0.5, 0.5], [11, 0.5], [11, 7.5], [0.5, 7.5]])
    (note,) = notes([[0.5, 0.5], [11, 0.5], [11, 7.5], [11, 7.51]])
    assert note.startswith("2 sensors stand together, at (11, 7.5)")


def test_no_sensor_hangs_on_a_pallet_and_one_on_a_rack_gets_a_note(tmp_path):
    cells = np.zeros((100, 140), np.uint8)
    cells[2:-2, 2:-2], cells[20:28, 30:42], cells[60:70, 40:100] = 254, 0, 0
    Image.fromarray(cells[::-1]).save(tmp_path / "map.png")
    (tmp_path / "map.yaml").write_text("image: map.png\nresolution: 0.1\n")
    plan = ju.read_plan(tmp_path / "map.yaml")
    faces = Storey([plan]).faces(None)
    assert sorted(each.stands_free for each in faces) == [False] * 4 + [True] * 4
    racks = [each for each in faces if each.stands_free]
    assert all(each.points[:, 1].min() > 5.9 for each in racks)
    layout = ju.place(
        ju.TOA(sigma=0.1), racks, TARGETS[:6], count=4, obstacles=plan.obstacles, effort=0.1
    )
    assert any("4 of the sensors hang on things that stand free" in each for each in layout.notes)


def test_under_a_time_limit_the_demand_is_met_before_the_layout_is_thinned(monkeypatch):
    """The time is up after one count, whatever the machine."""
    attempt = fewest.Fewest._attempt

    def once(self, *arguments):
        layout = attempt(self, *arguments)
        self.planner.clock.end = 0
        return layout

    monkeypatch.setattr(fewest.Fewest, "_attempt", once)
    crates = [ju.Box([x, y], [x + 1, y + 1]) for x in (2.4, 5.4, 8.4) for y in (1.5, 5.3)]
    given = {
        "obstacles": crates,
        "accuracy": 0.15,
        "coverage": 0.95,
        "time_limit": 1e4,
        "effort": 0.1,
    }
    layout = ju.place(ju.TOA(sigma=0.1), [ju.Box([0, 0], [12, 8])], TARGETS, **given)
    assert layout.reached
    assert layout.usable >= 0.95
