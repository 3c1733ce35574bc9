"""Every kernel, lowered for CUDA: no library call or callback in a loop, and exact products."""

import functools
import re
from unittest import mock

import jax
import numpy as np
import pytest

import jax_utmost as ju
from jax_utmost import admm
from jax_utmost.admm import block
from jax_utmost.design import local
from jax_utmost.engine import devices
from jax_utmost.models.criteria import CRITERIA
from jax_utmost.placement import refine
from tests import oracles


def lowered(function, *arguments):
    return devices.lower(function, jax.devices("cpu")[0], *arguments, platform="cuda").as_text()


def check(text, calls_outside_loops=0):
    assert "callback" not in text
    assert text.count("stablehlo.custom_call") == calls_outside_loops
    for product in re.findall(r"stablehlo\.dot_general.*", text):
        assert "precision = [HIGHEST, HIGHEST]" in product


def block_text(criterion, m, n, dtype, platform="gpu"):
    tile, size, steps = local.tiling(platform, m)
    numbers = np.ones(m, dtype), np.eye(3, dtype=dtype), dtype(1e-6), *np.ones(4, np.int32)
    shapes = [jax.ShapeDtypeStruct(shape, dtype) for shape in ((size, m, m), (size, m, n))]
    kernel = functools.partial(block.solve_block, CRITERIA[criterion], block.Shape(tile, steps, 0))
    return lowered(kernel, *shapes, block.Settings(*numbers))


@pytest.mark.parametrize(
    ("criterion", "m", "n", "dtype"),
    [
        ("A", 6, 3, np.float32),
        ("D", 64, 3, np.float64),
        ("E", 6, 3, np.float64),
        ("E", 1000, 2, np.float32),
    ],
)
def test_the_solver_kernel(criterion, m, n, dtype):
    text = block_text(criterion, m, n, dtype)
    check(text)
    assert "stablehlo.while" in text
    assert dtype == np.float64 or "xf64>" not in text


def test_the_program_does_not_grow_with_the_sensors():
    lengths = [block_text("A", m, 3, np.float64, "cpu").count("\n") for m in (16, 256, 2000)]
    assert max(lengths) < 1.5 * lengths[0]


def test_the_gpu_tiling_gives_the_same_answers():
    model = ju.TOA(oracles.covariance(0, 6, 40))
    with mock.patch.object(local, "tiling", return_value=local.Tiling(8, 32, 8)):
        blocked = ju.solve(model, starts=2)
    np.testing.assert_allclose(blocked.value, ju.solve(model, starts=2).value, rtol=1e-9)


def test_a_marked_region_gives_the_same_numbers_with_an_input_that_xla_drops():
    def whole(x, unused):
        def region():
            return jax.lax.fori_loop(0, 3, lambda _, x: 2 * fusion.keep(x + 1), x), 0 * unused

        return fusion.as_one_function(region)[0]

    arguments = np.arange(64.0), np.arange(64)
    kernel = devices.compiled("region", whole, jax.devices("cpu")[0], *arguments)
    with jax.enable_x64(True):
        np.testing.assert_array_equal(kernel(*arguments), 8 * np.arange(64) + 14)


def test_the_public_functions():
    W, H = np.eye(6), oracles.directions(0, 6, 3)
    check(lowered(lambda W, H: admm.step(W, admm.init(W, H, "E"), "E"), W, H))
    check(lowered(admm.polish, W, H))
    problem = admm.paper.setup(W.astype("float32"), W.astype("float32"))
    check(
        lowered(
            lambda H: admm.paper.step(problem, admm.paper.init(problem, H), 1.0),
            H.astype("float32"),
        )
    )
    # One eigendecomposition, before the loops.
    check(lowered(admm.run, W, H), calls_outside_loops=1)


class Captured(Exception):
    """Ends a call once its kernel has been seen."""


def test_the_kernels_of_place():
    texts, goals = [], []

    def capture(key, function, device, *arguments):
        texts.append(lowered(function, *arguments))
        goals.append(getattr(function, "__wrapped__", function).args[0])
        raise Captured

    models, room = (
        [ju.TDOA(oracles.covariance(0, 5)), ju.AOA(sigma=0.1)],
        ju.Box([0, 0, 0], [4, 4, 3]),
    )
    with mock.patch.object(runtime, "compiled", capture):
        with pytest.raises(Captured):
            ju.place(
                models,
                room.walls(),
                [[1, 1, 1], [2, 2, 1]],
                criterion="E",
                over="worst",
                min_spacing=1,
            )
        with pytest.raises(Captured):
            refine.measure(goals[0], oracles.ANCHORS, devices.find_device())
    assert len(set(texts)) == 2
    for text in texts:
        check(text)
