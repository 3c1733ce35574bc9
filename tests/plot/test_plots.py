import numpy as np
import pytest
from matplotlib.figure import Figure

import jax_utmost as ju
from tests import oracles


def axis(dim=2):
    return Figure().add_subplot(projection="3d" if dim == 3 else None)


def test_a_design_in_two_dimensions():
    design = ju.solve(ju.TOA(oracles.covariance(0, 6)), dim=2, history=True)
    value, bound = ju.plot.convergence(design, axis()).lines
    np.testing.assert_array_equal(value.get_ydata(), design.history.value)
    assert bound.get_ydata()[0] == design.lower_bound
    ellipse = ju.plot.placement(design, axis()).patches[0].get_xy()
    assert np.ptp(np.sum(ellipse @ np.linalg.inv(design.crlb) * ellipse, axis=1)) < 1e-9
    np.testing.assert_allclose(
        ju.plot.paths(design, axis()).lines[1].get_xydata()[-1], design.directions[0], atol=1e-12
    )


def test_plots_say_what_they_need():
    design = ju.solve(ju.TOA(sigma=1), count=6)
    with pytest.raises(ValueError, match="history=True"):
        ju.plot.convergence(design, axis())
    with pytest.raises(ValueError, match="projection='3d'"):
        ju.plot.placement(design, axis())
    with pytest.raises(ValueError, match="one scenario"):
        ju.plot.placement(ju.solve(ju.TOA(sigma=np.ones((2, 6)))), axis(3))


def test_a_map_shows_the_worst_height_and_marks_singular_points():
    grid = ju.Box([1, 1, 0], [4, 3, 1]).grid([4, 3, 2])
    accuracy = ju.evaluate(ju.TOA(sigma=0.1), oracles.ANCHORS, grid)
    shown = ju.plot.accuracy_map(accuracy, axis()).collections[0].get_array()
    worst, corners = accuracy.rms.reshape(4, 3, 2).max(axis=2).T, np.ix_([0, -1], [0, -1])
    assert shown.size > 100 * worst.size
    np.testing.assert_allclose(shown[corners], worst[corners])
    flat = ju.evaluate(ju.TOA(sigma=0.1), oracles.ANCHORS * [1, 1, 0], grid)
    errors, unserved = ju.plot.accuracy_map(flat, axis()).collections[:2]
    assert (errors.get_array().count(), unserved.get_array().count()) == (0, shown.size)


def test_a_sweep_as_lines_and_as_a_heat_map(tmp_path):
    axes = {"sigma": [1, 2, 3], "correlation": {"from": 0, "to": 0.7, "steps": 8}}
    result = ju.sweep({"model": "toa", "count": 6, "sweep": axes}, tmp_path)
    expected = 1.5 * np.outer(1 - np.linspace(0, 0.7, 8), [1, 4, 9])
    lines = ju.plot.sweep(result, axis(), value="value").lines
    np.testing.assert_allclose([line.get_ydata() for line in lines], expected.T)
    image = ju.plot.sweep(result, axis(), x="sigma", y="correlation", value="value").collections[0]
    np.testing.assert_allclose(image.get_array(), expected)
    with pytest.raises(ValueError, match="no column 'sigm'"):
        ju.plot.sweep(result, axis(), x="sigm")
