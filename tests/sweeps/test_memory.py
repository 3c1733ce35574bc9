"""A lack of memory is never stored as a fault of the input."""

from unittest import mock

import numpy as np
import pytest

import jax_utmost as ju
from jax_utmost.engine.kernels import Kernel
from jax_utmost.sweeps import solve_job

SPEC = {"model": "toa", "count": 6, "sweep": {"sigma": [1, 2]}}
EXHAUSTED = ValueError("RESOURCE_EXHAUSTED: Out of memory allocating 4096 bytes")


@pytest.mark.parametrize(
    ("fault", "raised"), [(EXHAUSTED, MemoryError), (ValueError("the driver failed"), ValueError)]
)
def test_a_fault_of_the_device_ends_the_sweep(fault, raised, tmp_path):
    with mock.patch.object(Kernel, "_entry", side_effect=fault), pytest.raises(raised):
        ju.sweep(SPEC, tmp_path)
    np.testing.assert_allclose(ju.sweep(SPEC, tmp_path).read()["value"], [1.5, 6])


def test_resuming_repairs_a_part_that_blames_the_input(tmp_path):
    with mock.patch.object(solve_job, "check_method", side_effect=EXHAUSTED):
        assert ju.sweep(SPEC, tmp_path).read()["status"].to_pylist() == ["invalid_input"] * 2
    np.testing.assert_allclose(ju.sweep(SPEC, tmp_path).read()["value"], [1.5, 6])
