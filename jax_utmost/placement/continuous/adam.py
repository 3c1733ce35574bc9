"""The batched first stage: projected Adam from many layouts at once."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jax_utmost.common.threads import in_threads
from jax_utmost.engine import devices, lanes
from jax_utmost.engine.devices import Device
from jax_utmost.engine.kernels import Kernel
from jax_utmost.placement.continuous.surrogate import Data, Surrogate, intrusion, pooled, probe

# Layouts in one call on a CPU. More would fall out of the cache.
BATCH = 16
# A run's steps are a multiple of this. An accelerator takes so many without waiting for the host.
STRIDE = 20
# The softmax over targets, and E's smoothing, sharpen between these over a run.
SHARPNESS = 8.0, 400.0
# The last step is this share of the first.
LAST_RATE = 0.01
# The weight of a broken limit against the logarithm of the value.
PENALTY = 2.0


# The layout, the moments of Adam, and the best layout with its score.
Descent = tuple[Array, optax.OptState, Array, Array]


class Boxed(NamedTuple):
    """Layouts ``(..., m, n)``, each sensor with the corners of the box that holds it."""

    sensors: np.ndarray
    low: np.ndarray
    high: np.ndarray


def descend_one(
    goal: Surrogate, steps: Array, data: Data, sensors: Array, low: Array, high: Array, rate: Array
) -> tuple[Array, Array]:
    """The best layout that one run meets, and its score. Steps are shares of each box's sides."""
    optimizer = optax.scale_by_adam(b1=0.7, b2=0.9, eps=1e-12)

    def step(index: Array, carry: Descent) -> Descent:
        sensors, moments, best, best_score = carry
        progress = index / steps
        sharpness = SHARPNESS[0] * (SHARPNESS[1] / SHARPNESS[0]) ** progress
        found = probe(goal, data, sensors, sharpness)
        level, shares = pooled(goal, data.weights, found.exact, sharpness)
        gradient = jnp.stack([lanes.product(part, shares) for part in found.gradient], -1)
        broken, push = jax.value_and_grad(functools.partial(intrusion, goal, data))(sensors)
        score = level + PENALTY * broken
        best = jnp.where(score < best_score, sensors, best)
        gradient = jnp.nan_to_num((gradient + PENALTY * push) * (high - low), posinf=0, neginf=0)
        update, moments = optimizer.update(gradient, moments)
        moved = sensors - rate * LAST_RATE**progress**2 * (high - low) * update
        return (
            optax.projections.projection_box(moved, low, high),
            moments,
            best,
            jnp.fmin(score, best_score),
        )

    first = sensors, optimizer.init(sensors), sensors, jnp.array(jnp.inf)

    def stride(number: Array, carry: Descent) -> Descent:
        return lax.fori_loop(0, STRIDE, lambda at, now: step(number * STRIDE + at, now), carry)

    return lax.fori_loop(0, steps // STRIDE, stride, first)[2:]


def descend_all(goal: Surrogate, steps: Array, data: Data, *layouts: Array) -> tuple[Array, Array]:
    return jax.vmap(functools.partial(descend_one, goal, steps, data))(*layouts)


def descend(
    goal: Surrogate, layouts: Boxed, rates: np.ndarray, steps: int, device: Device, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Run Adam on layouts ``(starts, m, n)``. Returns them moved, and their scores."""
    size = BATCH if device.platform == "cpu" else 16 * BATCH
    count = len(rates)
    kernel = Kernel(device, descend_all, goal, key=(goal.key, optax.__version__))
    parts = *map(goal.filled, layouts), rates

    def one(first: int) -> list[np.ndarray]:
        chosen = np.arange(first, first + size) % count
        with devices.working_on(device):
            ended = kernel(np.int64(steps), goal.data, *(part[chosen] for part in parts))
            return [np.asarray(part) for part in ended]

    ends = in_threads(one, range(0, count, size), threads)
    sensors, scores = (np.concatenate(part)[:count] for part in zip(*ends, strict=True))
    return sensors[:, : len(goal.movable)], scores
