"""Where should three tags sit on a robot, so that four anchors find its position and heading?"""

import jax.numpy as jnp
import numpy as np

import jax_utmost as ju

ANCHORS = np.array([[0.0, 0], [12, 0], [12, 8], [0, 8]])
ARM = 1.5  # how far the gripper reaches ahead, in metres


def in_the_room(offsets, robot):
    cos, sin = jnp.cos(robot["heading"]), jnp.sin(robot["heading"])
    return robot["position"] + offsets @ jnp.array([[cos, sin], [-sin, cos]])


def ranges(tags, robot):
    return jnp.linalg.norm(in_the_room(tags, robot)[:, None] - ANCHORS, axis=2)


def gripper(robot):
    """Its position weighs metres against radians in the way that matters."""
    return in_the_room(jnp.array([ARM, 0]), robot)


def spacing(tags):
    return 0.2 - jnp.linalg.norm(tags - jnp.roll(tags, 1, axis=0), axis=1)


rng = np.random.default_rng(0)
poses = {"position": rng.uniform([2, 2], [10, 6], (20, 2)), "heading": rng.uniform(0, 6.28, 20)}
deck = ju.Interval([-0.5, -0.3], [0.5, 0.3], (3, 2))
model = ju.Custom(ranges, sigma=0.05, interest=gripper)
best = ju.optimize(model, deck, poses, constraints=spacing)
print(best)
print(ju.simulate(model, best.design, {"position": [4, 3], "heading": 0.5}))
