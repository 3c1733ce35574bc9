"""The method in pure JAX.

These functions take one problem, follow their input's dtype, check only shapes, and compose with
``jit`` and ``vmap`` (``criterion`` is static). `jax_utmost.admm.paper` has the paper's
algorithms as printed.

>>> W, H = jnp.eye(4), jnp.array([[1, 0], [0.8, 0.6], [0.6, 0.8], [0, 1]])
>>> state = ju.admm.step(W, ju.admm.init(W, H))
>>> U = ju.admm.x_update(W, state.H, state.G, state.rho)
>>> ju.admm.h_update(W, state.H, U, state.G, state.rho).shape
(4, 2)
>>> print(round(float(ju.admm.polish(W, state.H).value), 4))
1.0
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
