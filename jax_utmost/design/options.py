"""The settings of `solve`, checked, with their defaults in one place."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jax_utmost.engine import devices
from jax_utmost.finish.bfgs import TOLERANCE
from jax_utmost.models import checks
from jax_utmost.search.plan import most_steps

MAX_STARTS = 1_000_000
MAX_ITERATIONS = 1_000_000


@dataclass(frozen=True)
class Options:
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
    device: Any
    threads: int

    @property
    def bounded(self) -> bool:
        """Whether bounds are computed, to report them or to end the search."""
        return self.certify or self.starts is None

    @property
    def roomy(self) -> bool:
        """Whether a run has steps to spare, for ADMM before it and for float64 after it."""
        return self.max_iterations >= 50


def check_threads(threads: Any) -> int:
    return devices.core_count() if threads is None else checks.whole_number("threads", threads, 1)


def check_options(
    count: int,
    *,
    starts: Any = None,
    seed: Any = 0,
    certify: Any = True,
    method: Any = "auto",
    rho: Any = None,
    tolerance: Any = None,
    max_iterations: Any = None,
    history: Any = False,
    optima: Any = False,
    dtype: Any = "float64",
    device: Any = None,
    threads: Any = None,
) -> Options:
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
        precision = dtype
    checks.one_of("dtype", precision, tuple(TOLERANCE))
    if starts is not None:
        starts = checks.whole_number("starts", starts, 1, MAX_STARTS)
    if tolerance is None:
        # For the paper's method it bounds the squares of ADMM's two residuals.
        tolerance = TOLERANCE[precision] ** (4 / 3 if paper else 1)
    if max_iterations is None:
        max_iterations = 1000 if paper else most_steps(count)
    return Options(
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
    )
