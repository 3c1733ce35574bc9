"""General and tuned kernels as users get them, and the accelerator's arithmetic, with oracles."""

import dataclasses
import multiprocessing
import subprocess
import sys
import warnings
from collections import OrderedDict
from unittest import mock

import jax
import numpy as np
import pytest

import jax_utmost as ju
from jax_utmost.directions import blocks
from jax_utmost.directions.validation import check_problem
from jax_utmost.engine import kernels, xla
from jax_utmost.engine.tiles import Tiling
from jax_utmost.sweeps.read import read_sweep
from tests import oracles, shapes

COV = oracles.covariance(0, 6, 40)


def assert_right(design, criterion, cov):
    """The value is that of the directions, and the bound is that of the witness."""
    values = [
        oracles.value(criterion, np.linalg.inv(own), H)
        for own, H in zip(cov, design.directions, strict=True)
    ]
    np.testing.assert_allclose(design.value, values, rtol=1e-9)
    checked = ju.check_bound(ju.TOA(cov[0]), design.witness[0], criterion)
    assert checked == pytest.approx(design.lower_bound[0], rel=1e-6)
    assert (design.lower_bound <= design.value).all()


@pytest.mark.parametrize("criterion", "AE")
@shapes.as_released()
def test_a_new_count_compiles_nothing(criterion):
    ju.solve(ju.TOA(COV), criterion)
    with mock.patch.object(kernels, "lower", side_effect=AssertionError("compiled")):
        for count in (3, 7, 16):
            cov = oracles.covariance(count, count, 20)
            assert_right(ju.solve(ju.TOA(cov), criterion), criterion, cov)


@shapes.as_released()
def test_a_large_call_is_tuned_and_a_pinned_answer_does_not_depend_on_its_batch():
    cov = oracles.covariance(1, 6, 2048)
    large, general = ju.solve(ju.TOA(cov)), ju.solve(ju.TOA(cov), tuned=False)
    assert_right(large, "A", cov)
    assert np.mean(np.isclose(large.value, general.value, rtol=1e-7)) > 0.995
    for tuned, whole in ((True, large), (None, general)):
        for rows in (5, slice(100, 140)):
            part = ju.solve(ju.TOA(cov[rows]), tuned=tuned, threads=1)
            np.testing.assert_array_equal(part.directions, whole.directions[rows])
    with pytest.raises(ValueError, match="tuned must be True, False or None"):
        ju.solve(ju.TOA(COV), tuned="yes")


def test_tuned_counts_that_are_padded_alike_keep_their_own_kernels():
    """Equal, independent sensors give 9 / m."""
    for count in (96, 90):
        design = ju.solve(ju.TOA(sigma=1), count=count, starts=1, certify=False, tuned=True)
        assert design.value == pytest.approx(9 / count)


def test_tuned_kernels_take_fewer_sensors_than_dimensions():
    """Two sensors at right angles each halve the variance of the prior along their axis."""
    options = {"count": 2, "prior": np.eye(3), "starts": 2, "certify": False, "tuned": True}
    assert ju.solve(ju.TOA(sigma=1), **options).value == pytest.approx(2)


@pytest.mark.parametrize(("draws", "tuned"), [(100, False), (4000, True)])
def test_a_sweep_chooses_by_the_work_of_each_shape(draws, tuned):
    axes = {"count": list(range(4, 17)), "criterion": list("ADE"), "wishart": draws}
    assert read_sweep({"model": "toa", "sigma": 1, "sweep": axes}).plan.tuned == tuned


def test_an_accelerator_has_three_sizes_of_block_for_all_batches():
    sizes = {Tiling.of("gpu", 6, 2**power).block for power in range(11, 24)}
    assert len(sizes) == 2
    assert Tiling.of("gpu", 16, None).block < min(sizes)


@pytest.mark.parametrize(
    ("criterion", "count", "options"),
    [
        ("E", 6, {}),
        ("A", 5, {"elevation": (0.1, 0.8), "starts": 16}),
        pytest.param("D", 40, {"starts": 2}, marks=pytest.mark.slowest),
    ],
)
def test_the_arithmetic_of_an_accelerator(criterion, count, options, monkeypatch):
    """Its reductions, stacks and tiling, run on this device."""
    cov = oracles.covariance(2, count, 8)
    usual, hints = ju.solve(ju.TOA(cov), criterion, **options), xla.with_hints
    monkeypatch.setattr(kernels, "_entries", OrderedDict())
    monkeypatch.setattr(kernels.cache, "path_for", lambda *_: None)
    monkeypatch.setattr(xla, "with_hints", lambda function, *_: hints(function, "cuda"))
    monkeypatch.setattr(blocks, "tier_of", lambda problem, *_: (problem, Tiling(8, 8, 32, 8, True)))
    design = ju.solve(ju.TOA(cov), criterion, threads=1, **options)
    assert_right(design, criterion, cov)
    np.testing.assert_allclose(design.value, usual.value, rtol=1e-5)
    np.testing.assert_array_equal(design.proved, usual.proved)


def test_a_mesh_and_a_guard_on_transfers_do_no_harm(monkeypatch):
    whole = ju.solve(ju.TOA(COV), starts=1, certify=False)
    monkeypatch.setattr(kernels, "_entries", OrderedDict())
    kernels.devices._sent.cache_clear()
    with jax.set_mesh(jax.make_mesh((1,), ("x",))), jax.transfer_guard("disallow"):
        np.testing.assert_array_equal(
            ju.solve(ju.TOA(COV), starts=1, certify=False).value, whole.value
        )
    np.testing.assert_array_equal(ju.solve(ju.TOA(COV), starts=1, certify=False).value, whole.value)


TWO_DEVICES = """
import os
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=3"
from unittest import mock
import jax, numpy as np
from jax_utmost.engine import devices, kernels

def doubled(x):
    return 2 * x

def run(device):
    with devices.working_on(device):
        found = kernels.Kernel(device, doubled)(np.ones(3))
    assert found.devices() == {device} and found.tolist() == [2, 2, 2]

first, second, third = jax.devices("cpu")
with jax.set_mesh(jax.make_mesh((3,), ("x",), devices=jax.devices("cpu"))):
    run(second)
with mock.patch.object(kernels, "lower", side_effect=AssertionError("compiled")):
    run(first)
    assert len(kernels._entries) == 1
    kernels._entries.clear()
    run(third)
"""


def test_devices_of_one_kind_share_a_compilation_in_memory_and_on_disk():
    subprocess.run([sys.executable, "-c", TWO_DEVICES], check=True)


def six_alike():
    return ju.solve(ju.TOA(sigma=1), count=6).value


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_worker_fails_at_once():
    six_alike()
    with warnings.catch_warnings(action="ignore"):
        pool = multiprocessing.get_context("fork").Pool(1)
    with pool, pytest.raises(RuntimeError, match="spawn"):
        pool.apply_async(six_alike).get(60)


@pytest.mark.parametrize(
    ("model", "bands"),
    [
        (ju.TOA(COV), 5),
        (ju.RSS(COV), 5),
        (ju.RSS(sigma=np.arange(1, 7)), 0),
        (ju.RSS(COV, known_power=False), None),
        (ju.TDOA(COV), None),
        ([ju.TOA(COV), ju.RSS(COV)], None),
    ],
)
def test_a_fused_kernel_skips_only_true_zeros_of_the_root(model, bands):
    problem = dataclasses.replace(check_problem(model, "A", 3, ranges=5), tuned=True, room=int)
    static = problem.static(Tiling.of("cpu", 6, 2048, fused=True))
    factor = problem.examine(np.arange(problem.size))[0].factor
    assert static.bands == bands
    np.testing.assert_array_equal(static.sparse(factor), factor)
