"""Peers in JAX. Each is a function of stacks of W and of starts, to be jitted."""

import contextlib
import functools
import itertools
from unittest import mock

import jax
import jax.numpy as jnp
import optax
from jax import lax

from benchmarks.host_peers import gradient_tolerance, sharpnesses
from jax_utmost import admm
from jax_utmost.engine import lanes, small


def _log_value(criterion, W, sharpness, x):
    H = x / jnp.linalg.norm(x, axis=1, keepdims=True)
    F = H.T @ (W @ H)
    if criterion == "E":
        return jax.nn.logsumexp(-sharpness * jnp.log(jnp.linalg.eigvalsh(F))) / sharpness
    # Closed forms, which are faster here than LAPACK.
    minors = [F[j - 1, j - 1] * F[j - 2, j - 2] - F[j - 1, j - 2] ** 2 for j in range(3)]
    log_determinant = jnp.log(jnp.linalg.det(F))
    return -log_determinant / 3 if criterion == "D" else jnp.log(sum(minors)) - log_determinant


def optax_lbfgs(criterion, W, start):
    tolerance = gradient_tolerance(len(W)) * (1 if W.dtype == jnp.float64 else 10)

    def stage(x, sharpness):
        objective = functools.partial(_log_value, criterion, W, sharpness)
        return minimized(objective, x, tolerance, 3000), None

    return lax.scan(stage, start, jnp.array(sharpnesses(criterion), W.dtype))[0]


def minimized(objective, start, tolerance, most_steps):
    optimizer = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(objective)
    # Rounding can keep a sharp function's gradient up, so a run also ends when the value stalls.
    stall = 1e-13 if start.dtype == jnp.float64 else 0.0

    def step(carry):
        x, state, _ = carry
        value, grad = value_and_grad(x, state=state)
        update, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=objective)
        return optax.apply_updates(x, update), state, value

    def going(carry):
        _, state, before = carry
        count, grad, value = (optax.tree.get(state, name) for name in ("count", "grad", "value"))
        return (count == 0) | (
            (count < most_steps) & (optax.tree.norm(grad) > tolerance) & (before - value > stall)
        )

    first = start, optimizer.init(start), jnp.array(jnp.inf, start.dtype)
    return lax.while_loop(going, step, first)[0]


def _eigh(M):
    values, vectors = jnp.linalg.eigh(M)
    return small.Spectrum(values, lambda new: (vectors * new[None]) @ vectors.T)


def _qr(Y):
    Q, R = jnp.linalg.qr(Y.T)
    T = jnp.linalg.inv(R).T
    pivots = jnp.diag(T)[:, None]
    return small.Orthogonal(Q.T / pivots, T / pivots, pivots[:, 0] ** 2)


def _eigh_of_weights(eigh, M):
    """On a CPU, stacks of large matrices from every thread would deadlock: see `lanes.in_turn`."""
    if len(M) <= 3:
        return eigh(M)
    in_turn = jax.custom_batching.sequential_vmap(lambda M: eigh(M))
    return lax.platform_dependent(M, cpu=in_turn, default=eigh)


def plain_vmap(criterion, W, starts):
    """Our own algorithm with the batch axis first, and `jnp.linalg` for its small matrices."""
    plain = {
        "spectrum": _eigh,
        "orthogonalize": _qr,
        "dot": lambda a, b, axis=0: jnp.sum(a * b, axis),
        "total": lambda x, axis=0: jnp.sum(x, axis),
    }
    with contextlib.ExitStack() as stack:
        eigh = functools.partial(_eigh_of_weights, jnp.linalg.eigh)
        stack.enter_context(mock.patch.object(jnp.linalg, "eigh", eigh))
        for module, name in itertools.product((lanes, small), plain):
            if hasattr(module, name):
                stack.enter_context(mock.patch.object(module, name, plain[name]))
        return jax.vmap(lambda W, H: admm.run(W, H, criterion, admm_steps=3).H)(W, starts)


JAX_PEERS = {
    "Optax, lax.map": lambda criterion, W, H: lax.map(
        lambda pair: optax_lbfgs(criterion, *pair), (W, H)
    ),
    "Optax, vmap": lambda criterion, W, H: jax.vmap(functools.partial(optax_lbfgs, criterion))(
        W, H
    ),
    "ours, plain vmap": plain_vmap,
}
