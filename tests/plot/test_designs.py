"""`plot.design`, from solutions that are made up, so that nothing compiles."""

import numpy as np
import pytest
from matplotlib import pyplot

import jax_utmost as ju
from jax_utmost.search.solution import Posed

BOUND = np.diag([9.0, 1])


@pytest.fixture(autouse=True)
def _closing():
    yield
    pyplot.close("all")


def solution(variables, design, points=((0.0, 30.0),), built=False, shares=None):
    fixed = {"value": 1.0, "status": ju.Status.CONVERGED, "starts": 1, "reached": 1, "notes": ()}
    return ju.Solution(
        **fixed,
        design=design,
        variables=design,
        crlb=BOUND[None],
        values=np.ones(1),
        criterion="A",
        over="mean",
        shares=shares,
        names=("unknowns[0]", "unknowns[1]"),
        posed=Posed(variables, np.array(points), False, built),
    )


def test_positions_come_with_the_points_and_their_ellipses():
    design = {"$a$": np.array([[0.0, 0], [0, 0], [20, 0]]), "tx": np.array([5.0, 5])}
    ax = ju.plot.design(solution({"$a$": ju.Interval(0, 20, (3, 2)), "tx": design["tx"]}, design))
    drawn = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert drawn[r"\$a\$"] == design["$a$"].tolist()
    assert drawn["tx"] == [[5, 5]]
    (ellipse,) = ax.collections[0].get_segments()
    np.testing.assert_allclose(abs(ellipse - [0, 30]).max(0), [3, 1])
    assert [each.get_text() for each in ax.texts] == ["×2"]


@pytest.mark.parametrize(("order", "style"), [(range(8), "-"), ([3, 7, 0, 5, 1, 6, 2, 4], "None")])
def test_a_path_is_joined(order, style):
    points = np.column_stack([np.arange(8.0), np.zeros(8)])[list(order)]
    ax = ju.plot.design(solution(ju.Angle(8), points, built=True))
    assert ax.lines[0].get_linestyle() == style


def test_times_shares_and_angles_each_get_a_panel():
    design = {"time": np.array([0.0, 2, 2]), "turn": np.array([0, np.pi / 2])}
    ax = ju.plot.design(solution({"time": ju.Interval(0, 9, 3), "turn": ju.Angle(2)}, design))
    assert ax.lines[1].get_xydata().tolist() == [[0, 1], [2, 2]]
    assert [each.get_text() for each in ax.figure.axes[1].texts] == ["0.0°", "90.0°"]
    doses, shares = np.array([1.0, 2, 4]), np.array([0.25, 0, 0.75])
    ax = ju.plot.design(solution(ju.Shares(doses), doses, shares=shares))
    assert ax.lines[1].get_xydata().tolist() == [[1, 0.25], [4, 0.75]]


@pytest.mark.parametrize("name", sorted(set(ju.plot.__all__) - {"design", "starts"}))
def test_another_plot_names_the_right_one(name):
    with pytest.raises(ValueError, match="that of optimize: use plot.design"):
        getattr(ju.plot, name)(solution(ju.Angle(2), np.zeros(2)))
