"""`fused` through the public functions: the same answers, and no slow path in silence."""

import json
import subprocess
import sys
from collections import OrderedDict
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pyarrow.parquet as pq
import pytest

import jax_utmost as ju
from benchmarks.custom_cases import BEST, selection
from jax_utmost.engine import cache, kernels, slow_paths, xla
from jax_utmost.engine.fused import gpu, native
from jax_utmost.engine.slow_paths import SlowPathWarning
from tests import oracles, shapes
from tests.engine.fused import card
from tests.engine.fused.running import CPU, each_job

COV, X = oracles.covariance(0, 6, 70), np.linspace(1, 2, 24).reshape(8, 3)
ONE_START = {"starts": 1, "certify": False}


@pytest.fixture(autouse=True)
def nothing_said(monkeypatch):
    monkeypatch.setattr(slow_paths, "_said", set())


def norms(x):
    return each_job(jnp.linalg.norm, x)


def medians(x):
    return each_job(jnp.median, x)


def run(function=norms, **options):
    """As a new process would."""
    with mock.patch.object(kernels, "_entries", OrderedDict()), kernels.devices.working_on(CPU):
        return kernels.Kernel(CPU, function, **options)(X)


@pytest.mark.parametrize("criterion", "AE")
def test_fused_runs_take_the_steps_that_xla_takes(criterion):
    model = ju.TOA(COV)
    with mock.patch.object(native, "build", side_effect=AssertionError("fused")):
        plain = ju.solve(model, criterion, fused=False, **ONE_START)
    fused = ju.solve(model, criterion, **ONE_START)
    np.testing.assert_allclose(fused.value, plain.value, rtol=1e-6)
    assert np.mean(fused.iterations == plain.iterations) > 0.9
    assert (fused.directions != plain.directions).any()


def test_no_stage_of_solve_is_left_to_xla():
    ju.solve(ju.TOA(COV), "E")
    entries = [entry for key, entry in kernels._entries.items() if key[3] and "6, " in repr(key)]
    refusals = [entry.programs[CPU].result().refusals for entry in entries]
    assert len(refusals) >= 8
    assert not any(refusals)


@shapes.as_released()
def test_a_card_solves_as_the_cpu_does():
    model = ju.TOA(oracles.covariance(0, 4, 70))
    options = {"dim": 2, "tuned": True, "threads": 1, **ONE_START}
    usual = ju.solve(model, **options)
    with (
        card.in_place_of_the_cpu() as launches,
        mock.patch.object(kernels.Kernel, "_tried_on_card", return_value=True),
    ):
        on_card = ju.solve(model, **options)
    assert any(launch.shared for launch in launches)
    np.testing.assert_allclose(on_card.directions, usual.directions, atol=1e-9)
    np.testing.assert_array_equal(on_card.iterations, usual.iterations)


def test_a_kernel_is_tried_on_a_card_once():
    with card.in_place_of_the_cpu(), mock.patch.object(card, "run", wraps=card.run) as ran:
        for calls in (2, 3):
            with kernels.devices.working_on(CPU):
                found = kernels.Kernel(CPU, norms, fused=True)(X)
            np.testing.assert_allclose(found, np.linalg.norm(X, axis=1))
            assert ran.call_count == calls


@pytest.mark.parametrize(
    ("wrong", "words"),
    [("abs.", "differ from XLA's for 100% of the jobs"), ("unknown.", "it failed")],
)
def test_a_card_that_goes_wrong_gets_xlas_kernel(wrong, words):
    spoiled = card.in_place_of_the_cpu(lambda source: source.replace("sqrt.", wrong))
    with spoiled, pytest.warns(SlowPathWarning, match=words):
        np.testing.assert_allclose(run(fused=True), np.linalg.norm(X, axis=1))


def test_a_card_has_fused_kernels_only_if_asked():
    nvidia = mock.Mock(platform="gpu", **{"client.platform_version": "PJRT C API\ncuda 12090"})
    assert slow_paths.fuses(True, nvidia, large=True)
    assert not slow_paths.fuses(False, nvidia, large=True)
    assert not slow_paths.fuses(None, nvidia, large=False)
    with pytest.warns(SlowPathWarning, match="choose with fused=True"):
        assert not slow_paths.fuses(None, nvidia, large=True)
    nvidia.client.platform_version = "rocm 7"
    with pytest.warns(SlowPathWarning, match="for CPUs and NVIDIA cards"):
        assert not slow_paths.fuses(True, nvidia, large=False)


def test_a_card_whose_call_is_gone_gets_xlas_kernel():
    """A CPU knows no such target, as a later XLA might not."""
    call = gpu.call
    with (
        card.in_place_of_the_cpu(),
        mock.patch.object(gpu, "call", call),
        pytest.warns(SlowPathWarning, match="could not be compiled"),
    ):
        np.testing.assert_allclose(run(fused=True), np.linalg.norm(X, axis=1))


def test_a_compiler_that_fails_is_told_of_once_and_not_stored(monkeypatch):
    monkeypatch.setattr(cache, "save", mock.Mock(side_effect=AssertionError("stored")))
    monkeypatch.setattr(cache, "load", lambda path: None)
    monkeypatch.setattr(native, "build", mock.Mock(side_effect=RuntimeError("no such pass")))
    with pytest.warns(SlowPathWarning, match="no such pass") as heard:
        found = [run(fused=True, large=True) for _ in range(2)]
    assert len(heard) == 1
    np.testing.assert_allclose(found[1], np.linalg.norm(X, axis=1))


def test_only_large_work_hears_of_a_slow_path(monkeypatch):
    np.testing.assert_array_equal(run(medians, fused=True), X[:, 1])
    with pytest.warns(SlowPathWarning, match="it uses sort"):  # from the cache
        run(medians, fused=True, large=True)
    monkeypatch.delenv(xla.NO_MARKS, raising=False)
    monkeypatch.setattr(xla, "MARKED_RELEASES", ("0.0.1",))
    run(fused=True, large=True)
    with pytest.warns(SlowPathWarning, match="install jax==0.0.1"):
        run(large=True)


def test_machine_code_is_stored_for_one_processor_and_compiler():
    run(fused=True)
    with mock.patch.object(kernels, "lower", side_effect=RuntimeError("compiled")):
        with mock.patch.object(native, "load", wraps=native.load) as loaded:
            run(fused=True)
        assert loaded.called
        for field in native.Processor._fields:
            other = native.processor()._replace(**{field: "other"})
            with (
                mock.patch.object(native, "processor", return_value=other),
                pytest.raises(RuntimeError, match="compiled"),
            ):
                run(fused=True)


WITHOUT_LLVMLITE = """
import sys
sys.modules["llvmlite"] = None
import numpy as np, jax_utmost as ju
for count in (1, 3000, 3000):
    design = ju.solve(ju.TOA(sigma=np.ones((count, 6))), starts=1, certify=False, tuned=False)
    assert np.allclose(design.value, 1.5)
    print(count, file=sys.stderr)
"""


def test_without_llvmlite_everything_works_and_large_work_is_told_once():
    command = [sys.executable, "-W", "always", "-c", WITHOUT_LLVMLITE]
    told = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert told.startswith("1\n")
    assert told.count("pip install") == 1


@pytest.mark.parametrize("fused", [True, False])
def test_subsets_in_the_arithmetic_of_an_accelerator(fused, monkeypatch):
    """Sums of row numbers must stay 32 bits wide."""
    hints = xla.with_hints
    if not fused:
        monkeypatch.setattr(kernels, "_entries", OrderedDict())
        monkeypatch.setattr(cache, "path_for", lambda *_: None)
        monkeypatch.setattr(xla, "with_hints", lambda function, *_: hints(function, "cuda"))
    found = ju.optimize(**selection(), starts=64, fused=fused)
    assert found.value == pytest.approx(BEST[selection])
    assert found.reached > 32


def test_a_sweep_goes_on_with_the_choice_that_it_was_begun_with(tmp_path, cli):
    axes = {"sigma": {"from": 1, "to": 2, "steps": 600}}
    spec = {"model": "toa", "count": 6, "correlation": 0.3, "sweep": axes, **ONE_START}
    (tmp_path / "sweep.json").write_text(json.dumps(spec))
    cli("sweep sweep.json -o out --no-fused")
    last = sorted((tmp_path / "out").glob("*.parquet"))[-1]
    whole = pq.read_table(last, columns=["directions"])
    last.unlink()
    ju.sweep(spec, tmp_path / "out")
    assert pq.read_table(last, columns=["directions"]).equals(whole)
    last.unlink()
    with pytest.warns(UserWarning, match="was begun with fused=False"):
        ju.sweep(spec, tmp_path / "out", fused=True)
    assert not pq.read_table(last, columns=["directions"]).equals(whole)


def test_fused_must_be_a_flag(tmp_path):
    for call in (
        lambda: ju.solve(ju.TOA(COV), fused="no"),
        lambda: ju.optimize(**selection(), fused="no"),
        lambda: ju.sweep({"model": "toa", "count": 6, "sweep": {"sigma": [1]}}, tmp_path, fused=0),
    ):
        with pytest.raises(ValueError, match="fused must be True, False or None"):
            call()
