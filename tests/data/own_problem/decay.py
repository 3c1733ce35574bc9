import jax.numpy as jnp

import jax_utmost as ju


def decay(time, u):
    return u[0] * jnp.exp(-u[1] * time)


problem = {
    "model": ju.Custom(decay, sigma=lambda time, u, s: s["sigma"]),
    "design": ju.Interval(0, 10, 2),
    "unknowns": lambda s: [[1, s["rate"]]],
    "criterion": "D",
    "starts": 8,
}
