"""A drone takes ten bearings of a beacon, and must stay 300 m from it. How should it fly?"""

import jax.numpy as jnp
import numpy as np

import jax_utmost as ju

STEPS, SECONDS = 10, 5
beacons = np.array([[700.0, 0], [650, 120], [780, -90]])  # where it may be


def path(controls):
    """The position after each step, from a start at the origin that faces along x."""
    course = jnp.cumsum(controls["turn"])
    moves = jnp.stack([jnp.cos(course), jnp.sin(course)], axis=1)
    return jnp.cumsum(SECONDS * controls["speed"][:, None] * moves, axis=0)


def keep_away(positions):
    return 300 - jnp.linalg.norm(positions[:, None] - beacons, axis=2)


# The errors of bearings that are close in time are alike.
apart = abs(np.arange(STEPS)[:, None] - np.arange(STEPS))
model = ju.AOA(cov=np.radians(2) ** 2 * 0.6**apart)
controls = {"turn": ju.Interval(-0.5, 0.5, STEPS), "speed": ju.Interval(5, 15, STEPS)}
best = ju.optimize(model, controls, beacons, build=path, constraints=keep_away)
print(best)
print("The path:", best.design.round().tolist())
