"""The settings of `solve`, checked, with their defaults in one place."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from jax_utmost.bfgs.termination import TOLERANCE
from jax_utmost.common import checks
from jax_utmost.common.threads import core_count
from jax_utmost.directions.search.plan import most_steps
from jax_utmost.engine import devices
from jax_utmost.engine.devices import Device, DeviceLike

MAX_STARTS = 1_000_000
MAX_ITERATIONS = 1_000_000


@dataclass(frozen=True)
class SolverOptions:
    starts: int | None
    seed: int
    certify: bool
    method: str
    rho: float | None
    tolerance: float
    max_iterations: int
    history: bool
    optima: bool
    dtype: str
    device: Device
    threads: int
    tuned: bool | None
    fused: bool | None

    @property
    def bounded(self) -> bool:
        """Whether bounds are computed, to report them or to end the search."""
        return self.certify or self.starts is None

    @property
    def has_iterations_left(self) -> bool:
        """Whether a run has steps to spare, for ADMM before it and for float64 after it."""
        return self.max_iterations >= 50


def check_threads(threads: int | None) -> int:
    return core_count() if threads is None else checks.whole_number("threads", threads, 1)


def check_options(
    count: int,
    *,
    starts: int | None = None,
    seed: int = 0,
    certify: bool = True,
    method: str = "auto",
    rho: float | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    history: bool = False,
    optima: bool = False,
    dtype: DTypeLike = "float64",
    device: DeviceLike = None,
    threads: int | None = None,
    tuned: bool | None = None,
    fused: bool | None = None,
) -> SolverOptions:
    paper = checks.one_of("method", method, ("auto", "paper")) == "paper"
    if paper and rho is None:
        raise ValueError("method 'paper' needs rho, its penalty: the paper gives none, so try 1")
    if rho is not None and not paper:
        raise ValueError("rho belongs to method 'paper': the default method finds its own")
    if optima and starts is None:
        raise ValueError("optima needs a number of starts to count over, such as starts=64")
    try:
        precision = np.dtype(dtype).name
    except TypeError:
        precision = str(dtype)
    checks.one_of("dtype", precision, tuple(TOLERANCE))
    if starts is not None:
        starts = checks.whole_number("starts", starts, 1, MAX_STARTS)
    if tolerance is None:
        # For the paper's method it bounds the squares of ADMM's two residuals.
        tolerance = TOLERANCE[precision] ** (4 / 3 if paper else 1)
    if max_iterations is None:
        max_iterations = 1000 if paper else most_steps(count)
    return SolverOptions(
        starts=starts or (1 if paper else None),
        seed=checks.whole_number("seed", seed, 0),
        certify=bool(certify),
        method=method,
        rho=checks.positive_number("rho", rho) if paper else None,
        tolerance=checks.positive_number("tolerance", tolerance),
        max_iterations=checks.whole_number("max_iterations", max_iterations, 1, MAX_ITERATIONS),
        history=bool(history),
        optima=bool(optima),
        dtype=precision,
        device=devices.find_device(device),
        threads=check_threads(threads),
        tuned=checks.optional_flag("tuned", tuned),
        fused=checks.optional_flag("fused", fused),
    )
