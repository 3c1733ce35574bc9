"""Where sensors may move. A chart holds a placement, and gives each sensor n - 1 coordinates.

Directions are ``(n, m, ...)``. Steps and gradients are ``(n - 1, m, ...)``.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.engine import lanes, small
from jax_utmost.models.aoa import across

# The tangent of half of an elevation just short of the pole, so that the azimuth is not lost.
UPRIGHT = 1 - 1e-8


class Spheres(NamedTuple):
    """Unit vectors, each with a tangent frame that it carries along."""

    basis: Array  # (n, n, m, ...): the frame's n - 1 vectors, and then the direction

    @classmethod
    def at(cls, H: Array) -> Spheres:
        """With frames carried from the nearer pole. All have the same handedness."""
        n, side = len(H), jnp.where(H[-1:] < 0, -1, 1).astype(H.dtype)
        axes = lanes.constant(np.eye(n)[:, :, None], H, 2)
        lifted = H + axes[-1] * side
        mirrored = axes - lifted[:, None] * lifted[None] * (1 / (1 + side * H[-1:]))[None]
        index = lanes.constant(np.arange(n)[:, None], H, 2)
        return cls(
            jnp.where(index == 0, side, jnp.where(index == n - 1, -side, 1))[:, None] * mirrored
        )

    @property
    def H(self) -> Array:
        return self.basis[-1]

    @property
    def frames(self) -> Array:
        return self.basis[:-1]

    def move(self, step: Array) -> Spheres:
        """Turn each basis by two reflections: in the plane across H + step / 2, and across H."""
        last = lanes.constant(np.arange(len(self.basis))[:, None] == len(step), step, 2)
        half = jnp.pad(step, [(0, 1)] + [(0, 0)] * (step.ndim - 1)) + 2 * last
        middle = lanes.dot(self.basis, half[:, None]) / (2 + lanes.dot(step, step) / 2)[None]
        return Spheres((1 - 2 * last)[:, None] * (self.basis - half[:, None] * middle[None]))

    def rows(self) -> list[Array]:
        """The rows of the Jacobian, for each channel."""
        return [self.H]

    def along(self, forces: list[Array]) -> Array:
        """Forces on the `rows`, in the coordinates."""
        return lanes.dot(self.frames, forces[0][None], 1)

    def turning_part(self, gradient: Array, metric: Array, turns: Array) -> Array:
        """The part of a gradient that turns the layout as a whole.

        Turning changes no criterion, but it does change an augmented Lagrangian, whose multiplier
        stays behind. ``turns`` ``(3, 3, ...)`` projects on the axes that no fixed sensor holds,
        and ``metric`` ``(m, ...)`` weighs the sensors.
        """
        H = self.H
        if len(H) == 2:
            rate = turns[2, 2] * lanes.total(gradient[0]) / lanes.total(metric)
            return (metric * rate[None])[None]
        # A turn about one tangent moves a sensor along the other.
        first, second = self.frames
        moments = lanes.total(second * gradient[:1] - first * gradient[1:], 1)
        eye = lanes.identity(turns)
        spread = lanes.dot((H * metric[None])[:, None], H[None], 2)
        inertia = lanes.trace(spread)[None, None] * eye - spread
        held = lanes.matmul(turns, lanes.matmul(inertia, turns)) + eye - turns
        rate = small.solve_symmetric(held, lanes.dot(turns, moments[None], 1))[:, None]
        along = lanes.constant(np.eye(2)[:, :, None], H, 2)
        moves = along[0] * lanes.dot(second, rate)[None] - along[1] * lanes.dot(first, rate)[None]
        return metric[None] * moves


class Angles(NamedTuple):
    """Azimuths and elevations, for bearings in 3-D, whose two channels are tied to the vertical.

    Each is a point on a circle. The tangent of half the elevation is ``steepest`` times the second
    circle's sine, so an optimum at the limit is a smooth one, and no step needs trigonometry.
    """

    circles: Array  # (2, 2, m, ...): the cosines, then the sines
    steepest: Array  # (m, ...)

    @classmethod
    def at(cls, H: Array, steepest: Array) -> Angles:
        steepest = jnp.minimum(steepest, UPRIGHT)
        flat = jnp.sqrt(H[0] ** 2 + H[1] ** 2)
        upright = flat < 1e-12
        # On the limit itself the gradient vanishes, so a start from beyond it begins inside.
        sine = H[2] / (1 + flat) / steepest
        sine = jnp.clip(jnp.where(abs(sine) > 1 + 1e-7, 0.99 * jnp.sign(sine), sine), -1, 1)
        cosines = jnp.where(upright, 1, H[0] / flat), jnp.sqrt(1 - sine**2)
        return cls(jnp.array([cosines, [jnp.where(upright, 0, H[1] / flat), sine]]), steepest)

    def _elevation(self) -> tuple[Array, Array, Array]:
        """Its cosine and sine, and its rate of change along the circle."""
        tangent = self.steepest * self.circles[1, 1]
        scale = 1 / (1 + tangent**2)
        flat = (1 - tangent) * (1 + tangent) * scale
        return flat, 2 * tangent * scale, 2 * self.steepest * self.circles[0, 1] * scale

    @property
    def H(self) -> Array:
        flat, height, _ = self._elevation()
        return jnp.concatenate([self.circles[:, 0] * flat[None], height[None]])

    def move(self, step: Array) -> Angles:
        cosines, sines = self.circles
        moved = jnp.stack([cosines - step * sines, sines + step * cosines])
        return self._replace(circles=lanes.unit(moved))

    def rows(self) -> list[Array]:
        return across(self.circles[0, 0], self.circles[1, 0], *self._elevation()[:2])

    def along(self, forces: list[Array]) -> Array:
        (level, upward), (_, height, rate) = forces, self._elevation()
        swing = lanes.dot(self.circles[:, 0], level[:2]) + height * lanes.dot(
            self.rows()[0], upward
        )
        return -jnp.stack([swing, rate * lanes.dot(self.H, upward)])

    def turning_part(self, gradient: Array, metric: Array, turns: Array) -> Array:
        """Only a turn about the vertical changes nothing."""
        upright = (turns[2, 2] > 1 - 1e-9).astype(gradient.dtype)
        rate = upright * lanes.total(gradient[0]) / lanes.total(metric)
        return jnp.stack([metric * rate[None], jnp.zeros_like(metric)])


Chart = Spheres | Angles
