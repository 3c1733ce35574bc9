"""One objective: what is asked does not depend on the search, or on the command that scores."""

from pathlib import Path

import numpy as np
import pytest

import jax_utmost as ju
from tests.placement.test_buildings import FLOOR, SITE, TARGETS, TOA, placed

TWO_ROOMS = """
model = "toa"
sigma = 0.1
obstacles = [{ low = [5.9, 0], high = [6.1, 6] }]
mounts = [[[0, 0], [12, 6]]]
targets = { low = [2, 3], high = [10, 3], step = 4 }
"""
ANCHORS = np.array([[0, 0], [4, 0], [2, 6], [8, 0], [12, 0]])


@pytest.fixture
def rooms(cli):
    """Targets at x = 2 and 10, and one in the wall. The right one hears only two sensors."""
    np.savetxt("anchors.csv", ANCHORS, delimiter=",", header="x,y", comments="")

    def evaluate(keys, options="--json", code=0):
        Path("site.toml").write_text(TWO_ROOMS + keys)
        return cli(f"evaluate anchors.csv --site site.toml {options}", code)

    return evaluate


def test_the_same_open_site_needs_the_same_count_however_it_is_drawn():
    prism, far = ju.Prism([[0, 0], [12, 0], [12, 6], [0, 6]]), ju.Box([100, 0], [101, 1])
    layouts = [
        ju.place(TOA, [mount], TARGETS, accuracy=0.114, keep_out=keep_out, effort=0.1)
        for mount, keep_out in ((FLOOR, []), (prism, []), (FLOOR, [far]))
    ]
    # No three sensors do better than 2 sigma / sqrt(3) = 0.1155.
    assert [len(each.sensors) for each in layouts] == [4, 4, 4]
    for each in layouts:
        assert each.error == pytest.approx(np.mean(each.accuracy.rms**2) ** 0.5)
        assert "by the mean" in each.notes[0]


def test_evaluate_takes_the_spare_and_the_weights_of_a_site(rooms):
    assert rooms("")["share_served"] == 1
    assert rooms("spare = 1")["share_served"] == 0.5
    for weights in ("[3, 50, 1]", "[3, 1]"):
        found = rooms(f"spare = 1\nweights = {weights}\naccuracy = 1")
        assert found["targets"] == [[2, 3], [10, 3]]
        assert found["share_served"] == found["share_within"] == pytest.approx(0.75)


def test_place_is_never_worse_than_the_current_layout_in_silence():
    good = placed(count=6, effort=0.3, clearance=0)
    again = placed(current=good.sensors, effort=0.001, seed=1)
    assert again.value <= good.value
    corner = ju.place(
        TOA, [ju.Box([0, 0], [1, 6])], TARGETS, current=good.sensors, effort=0.001, **SITE
    )
    assert "not on the mounts" in " ".join(corner.notes)


def test_a_slanting_wall_touches_targets_only_if_it_is_near_them():
    targets, wall = ju.Box([2, 2], [6, 6]).grid(step=1), ju.Prism([[0, 26], [26, 0]])
    assert ju.place(ju.RSS(sigma=4), [wall], targets, count=4, effort=0.01).served == 1
    with pytest.raises(ValueError, match="touches"):
        ju.place(ju.RSS(sigma=4), [ju.Prism([[0, 8.5], [8.5, 0]])], targets, count=4)


@pytest.mark.parametrize("plan", ['{ file = "f.png", scale = 0.1 }', '"map.yaml"'])
def test_no_command_overwrites_an_input(rooms, cli, plan):
    from PIL import Image

    Image.fromarray(np.pad(np.full((70, 130), 255, np.uint8), 2)).save("f.png")
    Path("map.yaml").write_text("image: f.png\nresolution: 0.1\n")
    before = Path("f.png").read_bytes()
    assert "one of the inputs" in rooms(f"plan = {plan}\ncount = 4", "--plot f.png", 2)
    for command in ("place site.toml", "simulate anchors.csv --site site.toml --target 2,3"):
        assert "one of the inputs" in cli(f"{command} --plot ./f.png", 2)
    assert Path("f.png").read_bytes() == before
