"""The method in pure JAX.

These functions take one problem, follow their input's dtype, check only shapes, and compose with
``jit`` and ``vmap`` (``criterion`` is static). `jax_utmost.admm.paper` has the paper's
algorithms as printed.
"""

from jax_utmost.admm import paper
from jax_utmost.admm.single import (
    Result,
    State,
    h_update,
    init,
    polish,
    run,
    run_batch,
    step,
    x_update,
)

__all__ = [
    "Result",
    "State",
    "h_update",
    "init",
    "paper",
    "polish",
    "run",
    "run_batch",
    "step",
    "x_update",
]
