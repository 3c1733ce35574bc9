"""The settings of `solve`, checked, with their defaults in one place."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jax_utmost import checks, runtime
from jax_utmost.admm.finish import TOLERANCE

# ADMM steps before the finish. More of them cost more than they save.
OPENING_STEPS = 3
# Steps past the tolerance when a proof is wanted, as the bound can be less exact than the value.
POLISH_STEPS = 12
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
    dtype: np.dtype
    device: Any
    threads: int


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
        max_iterations = 1000 if paper else min(250 + 50 * count, 10_000)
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
        dtype=np.dtype(precision),
        device=runtime.find_device(device),
        threads=runtime.thread_count(threads),
    )
