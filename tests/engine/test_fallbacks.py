"""Each private feature of JAX can fail, and memory can run out."""

import os
from collections import OrderedDict
from unittest import mock

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest

import jax_utmost as ju
from jax_utmost.directions.host_driver import BlockSearch
from jax_utmost.engine import cache, devices, kernels, operation, xla, xla_hints
from jax_utmost.engine.kernels import Kernel
from jax_utmost.sweeps.team import Team
from tests import oracles

CPU, X = jax.devices("cpu")[0], np.linspace(1, 2, 64).reshape(8, 8)
ROWS = np.array([2, 9, 0, 2, 8, 1, 7, 7])


def program(x, unused):
    """With all that is steered: stored values, a selection, a scatter, constants and a loop."""

    def step(_, x):
        scaled = x / jnp.sqrt(x[:1] + np.arange(8.0))
        return jnp.where(x[:1] > 1.05, scaled, x).at[ROWS].add(scaled, mode="drop") + 0 * unused

    return jax.lax.fori_loop(0, 3, step, x)


def expected():
    x = X
    for _ in range(3):
        scaled = x / np.sqrt(x[:1] + np.arange(8.0))
        x = np.where(x[:1] > 1.05, scaled, x)
        np.add.at(x, ROWS[ROWS < 8], scaled[ROWS < 8])
    return x


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the program as a new process would, with its cache in ``tmp_path``."""
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    monkeypatch.setattr(cache, "declined", False)

    def call():
        monkeypatch.setattr(kernels, "_entries", OrderedDict())
        with devices.working_on(CPU):
            found = Kernel(CPU, program)(X, np.int32(3))
        np.testing.assert_allclose(found, expected(), rtol=1e-14)

    yield call
    jax.config.update("jax_compilation_cache_dir", before)


@pytest.mark.parametrize(
    "broken",
    [
        mock.patch.object(xla, "CPU_OPTIONS", {"no_such_option": 1}),
        mock.patch.object(xla_hints, "_rewrite", side_effect=AttributeError),
        mock.patch.object(xla_hints, "set_xla_metadata", None),
        mock.patch.object(xla, "_serializer", side_effect=ImportError),
        mock.patch.object(xla, "_accept_keep_loops", side_effect=ImportError),
        mock.patch.object(xla, "_listen", side_effect=AttributeError),
    ],
)
def test_a_kernel_gives_the_same_numbers_without_a_feature(broken, run, caplog, tmp_path):
    xla_hints._template.cache_clear()
    with broken, caplog.at_level("INFO", "jax_utmost"):
        run()
    assert "going on without" in caplog.text


@pytest.mark.parametrize("releases", [xla.MARKED_RELEASES, ()])
def test_this_release_needs_no_fallback(releases, run, caplog, tmp_path):
    with mock.patch.object(xla, "MARKED_RELEASES", releases), caplog.at_level("INFO", "jax_utmost"):
        assert cache.folder() == tmp_path
        run()
        with mock.patch.object(kernels, "lower", side_effect=AssertionError("not from the cache")):
            run()
    assert not caplog.text


@pytest.mark.parametrize("features", ["avx2", "avx2 avx512f"])
def test_either_way_to_select_gives_the_same_numbers(features, run):
    with (
        mock.patch.object(xla, "processor_features", return_value=features),
        mock.patch.object(xla_hints, "_selects_lanes", wraps=xla_hints._selects_lanes) as asked,
    ):
        run()
    assert asked.called == (features == "avx2")


def test_marks_need_a_tested_jaxlib_and_can_be_turned_off(monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", xla.MARKED_RELEASES[-1])
    path = cache.path_for("name", None, CPU)
    assert xla.marks_are_safe()
    with mock.patch.dict(os.environ, {xla.NO_MARKS: "1"}):
        assert not xla.marks_are_safe()
        assert cache.path_for("name", None, CPU) != path
    monkeypatch.setattr(jaxlib, "__version__", xla.MARKED_RELEASES[-1] + "0")
    assert not xla.marks_are_safe()


def test_loops_are_kept_only_in_our_own_compilations():
    from jax._src import compiler

    xla._accept_keep_loops()
    for overrides in ({xla.KEEP_LOOPS: True}, {}):
        options = compiler.get_compile_options(1, 1, env_options_overrides=overrides)
        assert (xla.KEEP_LOOPS.encode() in options.SerializeAsString()) == bool(overrides)


def test_a_setting_that_jax_has_dropped_is_skipped(caplog):
    with caplog.at_level("INFO", "jax_utmost"):
        xla.set_if_known("jax_no_such_setting", None)
    assert "going on without" in caplog.text


def test_an_operation_works_without_its_primitive():
    def double(x):
        return operation.apply(lambda *given: 2 * given[-1], None, x, None, x, x64=False)

    with mock.patch.object(xla, "late_primitive", side_effect=ImportError):
        np.testing.assert_array_equal(jax.jit(jax.vmap(double))(np.arange(3)), [0, 2, 4])


@pytest.mark.parametrize("rank", [0, 1])
def test_without_the_store_the_first_process_does_the_work(rank):
    with (
        mock.patch.object(jax.distributed, "is_initialized", return_value=True),
        mock.patch.object(jax, "process_index", return_value=rank),
        mock.patch.object(xla, "store_of_processes", side_effect=ImportError),
    ):
        assert Team().idle == bool(rank)


@pytest.mark.parametrize(("fits", "error"), [(20, ValueError), (0, jax.errors.JaxRuntimeError)])
def test_running_out_of_memory_gives_a_smaller_block_or_one_line(fits, error):
    model, run, tried = ju.TOA(oracles.covariance(0, 6, 1500)), BlockSearch.run, []

    def limited(search):
        tried.append(search.stages.static.tiling.block)
        if search.stages.static.tiling.block > fits:
            raise error("RESOURCE_EXHAUSTED: Out of memory while allocating")
        return run(search)

    options = {"starts": 1, "certify": False, "threads": 1}
    whole = ju.solve(model, **options)
    with mock.patch.object(BlockSearch, "run", limited):
        if fits:
            np.testing.assert_allclose(ju.solve(model, **options).value, whole.value, rtol=1e-12)
            assert (tried[0], set(tried[1:])) == (256, {16}), "each size is compiled"
            return
        stages = mock.patch.object(
            Kernel, "_entry", side_effect=jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")
        )
        with stages, pytest.raises(MemoryError, match="is out of memory: use fewer"):
            ju.solve(model, **options)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine without a GPU")
def test_a_plugin_that_failed_gives_its_cause():
    plugin = mock.Mock()
    plugin.name, plugin.load().initialize.side_effect = "xla_cuda12", RuntimeError("cuInit failed")
    with (
        mock.patch.object(devices.metadata, "entry_points", return_value=[plugin]),
        mock.patch.object(devices, "_platforms", return_value=None),
        pytest.raises(ValueError, match=r"installed but failed \(cuInit failed\)"),
    ):
        ju.solve(ju.TOA(sigma=1), count=6, device="gpu")
