"""Runs of different lengths in one kernel, and what the compiler makes of their state."""

import functools
import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import machine_code
from jax_utmost.engine import devices, lanes, tiles
from jax_utmost.engine.fused import gpu, jobs
from tests.engine.fused import test_translator
from tests.engine.fused.running import BACK_ENDS, CPU, compiled_and_run, fused


class Hailstone(NamedTuple):
    number: jax.Array
    steps: jax.Array
    sums: jax.Array  # (2, 2), symmetric
    done: jax.Array


def parts(numbers):
    def load(jobs):
        number = tiles.gather(numbers, jobs)
        state = Hailstone(number, 0 * jobs, jnp.zeros((2, 2, len(jobs)), "float32"), number == 1)
        return number % 2 == 0, state

    def step(began_even, old):
        number = jnp.where(old.number % 2 == 0, old.number // 2, 3 * old.number + 1)
        pair = jnp.stack([began_even, number % 2 == 1]).astype("float32")
        new = Hailstone(number, old.steps + 1, old.sums + pair[:, None] * pair[None], number == 1)
        return lanes.choose(old.done, old, new)

    return load, step, lambda end: (end.steps, end.sums, end.done)


def hailstones(numbers, used):
    return tiles.queue(*parts(numbers), tiles.Tiling(8, 8, 8, 1), len(numbers), used)


def in_python(number):
    began_even, pairs = number % 2 == 0, []
    while number != 1:
        number = 3 * number + 1 if number % 2 else number // 2
        pairs.append([began_even, number % 2])
    pairs = np.reshape(pairs, (-1, 2))
    return len(pairs), pairs.T @ pairs


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_every_job_gets_its_own_result(back_end):
    """Some are done before their first step, and one takes 111."""
    numbers = np.random.default_rng(0).integers(1, 30, 700)
    steps, sums = map(np.array, zip(*map(in_python, numbers), strict=True))
    counts = 0, 1, 9, 700

    def several(numbers):
        return jax.lax.map(functools.partial(hailstones, numbers), np.array(counts, np.int32))

    found, refusals = compiled_and_run(several, numbers, back_end=back_end)
    assert not refusals
    for place, used in enumerate(counts):
        for own, expected in zip(found, (steps, sums, np.ones(700, bool)), strict=True):
            np.testing.assert_array_equal(own[place, :used], expected[:used])


def test_a_symmetric_matrix_keeps_one_half():
    with devices.working_on(CPU):
        program = jobs.queue(*parts(jnp.arange(5))).program
    assert [program.values[cell].kind for cell in program.state].count("f32") == 3


def test_only_a_sparse_zero_absorbs_nan():
    def products(x):
        return x * np.eye(2)[0], x * lanes.sparse(jnp.eye(2))[0]

    plain, sparse = fused(products, np.array([[np.nan], [3.0]]))
    np.testing.assert_array_equal(plain, [[np.nan, np.nan], [3, 0]])
    np.testing.assert_array_equal(sparse, [[np.nan, 0], [3, 0]])


def test_python_goes_on_while_a_kernel_runs():
    """The kernel waits for a flag in its input, which only another thread of Python can set."""
    script = """
import threading, jax, jax.numpy as jnp, numpy as np
from jax_utmost.engine import devices, tiles
from jax_utmost.engine.kernels import Kernel

def waiting(flags):
    def until_set(jobs):
        return jax.lax.while_loop(lambda n: flags[n[0] % 2] == 0, lambda n: n + 1, jobs)
    return tiles.each_tile(until_set, 1, 1, np.int32(1))

flags, cpu = devices.aligned((8,)), jax.devices("cpu")[0]
flags[:] = 1
with devices.working_on(cpu):
    kernel = Kernel(cpu, waiting, fused=True)
    assert kernel(flags)[0] == 0
    flags[:] = 0
    threading.Timer(0.3, flags.fill, [1]).start()
    assert kernel(flags)[0] != 0
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_code_loads_when_memory_is_scattered():
    """LLVM aborts if a kernel's constants land more than 2 GB from its code."""
    script = """
import mmap, random
from jax_utmost.engine.fused import native

text = "define double @handler(double %x) { %y = fmul double %x, 1.5  ret double %y }"
code, held = native._machine(True).emit_object(native._llvm().parse_assembly(text)), []
native.jax.ffi.register_ffi_target = lambda *_, **__: None
random.seed(0)
for number in range(400):
    held.append(mmap.mmap(-1, random.choice([4096, 8192, 2**30]), mmap.MAP_PRIVATE, 0))
    if number % 3 == 0:
        held.pop(random.randrange(len(held))).close()
    native.load(str(number), code)
"""
    if sys.platform != "linux":
        pytest.skip("reserves 100 GB of addresses as Linux does")
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.skipif(not machine_code.tool("ptxas"), reason="needs NVIDIA's assembler")
def test_nvidias_assembler_takes_every_instruction(tmp_path):
    rng = np.random.default_rng(0)
    kinds = *test_translator.REALS, *test_translator.WHOLES, "bool"
    inputs = [test_translator.drawn(rng, dtype, (9, 3)) for dtype in kinds * 2]

    def random(rows):
        own = (x[..., 0] for x in tiles.gather(jax.tree.map(jnp.asarray, inputs), rows))
        return [x[..., None] for x in test_translator.random_program(0, *own)]

    with devices.working_on(CPU), jax.numpy_dtype_promotion("standard"):
        works = jobs.each(random), jobs.queue(*parts(jnp.arange(5)))
    for work in works:
        (tmp_path / "k.ptx").write_text(gpu.launch_of(work.program, 9, devices.Card(2, 512)).source)
        subprocess.run([machine_code.tool("ptxas"), "-O0", "k.ptx"], cwd=tmp_path, check=True)
