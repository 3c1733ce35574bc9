"""Every kernel, lowered for CUDA: no callback, no library call for few sensors, exact products."""

import re

import jax
import numpy as np
import pytest

import jax_utmost as ju
from benchmarks.gpu import kernels_of_place, kernels_of_solve
from jax_utmost import admm
from jax_utmost.engine import kernels
from jax_utmost.engine.tiles import Tiling
from tests import oracles


def lowered(function, *arguments):
    return kernels.lower(function, "cuda", *arguments).as_text()


def check(text, library_calls=0):
    assert "callback" not in text
    assert library_calls is None or text.count("stablehlo.custom_call") == library_calls
    for product in re.findall(r"stablehlo\.dot_general.*", text):
        assert "precision = [HIGHEST, HIGHEST]" in product


@pytest.mark.parametrize(
    ("criterion", "m", "dtype"), [("A", 6, "float32"), ("E", 6, "float64"), ("D", 1000, "float64")]
)
def test_the_stages_of_solve(criterion, m, dtype):
    for name, (function, arguments) in kernels_of_solve(m, criterion, 1000, dtype=dtype)[1].items():
        text = lowered(function, *arguments)
        check(text, None if m > 32 and name in ("prepare", "check", "tighten") else 0)
        assert name != "finish" or "stablehlo.while" in text


def test_the_program_does_not_grow_with_the_sensors():
    finishes = [kernels_of_solve(m, "A", 1000)[1]["finish"] for m in (64, 256, 2000)]
    lengths = [lowered(function, *arguments).count("\n") for function, arguments in finishes]
    assert max(lengths) < 1.5 * lengths[0]


def test_blocks_are_sized_by_the_work_and_by_the_memory():
    assert Tiling.within_caller("gpu", 6, 1).block <= 64
    assert Tiling.of("gpu", 6, 16384).tile >= 16384
    assert Tiling.of("gpu", 6, 10**9, 1e9).tile < Tiling.of("gpu", 6, 10**9, 8e10).tile
    assert Tiling.of("gpu", 2000, 10**9, 16e9).tile <= 2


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
    check(lowered(admm.run, W, H), library_calls=1)
    traced = jax.jit(ju.best_directions).trace(W.astype("float32"))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    check(text)
    assert "f64" not in text


def test_the_kernels_of_place():
    for function, arguments in kernels_of_place().values():
        check(lowered(function, *arguments))


@pytest.mark.parametrize(
    "options", [{"prior": np.eye(3)}, {"method": "paper", "rho": 1.0, "max_iterations": 3}]
)
def test_lapack_gets_one_matrix_at_a_time_on_a_cpu(options, monkeypatch):
    """Stacks from several threads deadlock jaxlib. A prior takes 30 sensors past 32 rows."""
    texts, lower = [], kernels.lower

    def recorded(*arguments, **named):
        program = lower(*arguments, **named)
        texts.append(program.as_text())
        return program

    monkeypatch.setattr(kernels, "lower", recorded)
    monkeypatch.setattr(kernels.cache, "path_for", lambda *_: None)
    model = ju.TOA(oracles.covariance(0, 30, 16))
    design = ju.solve(model, starts=1, certify="prior" in options, threads=1, **options)
    assert np.isfinite(design.value).all()
    stacks = re.findall(r"custom_call @lapack.*? : \(tensor<(\d+)x\d+x\d+x", "".join(texts))
    assert set(stacks) == {"1"}
