"""Where sensors may move. A chart holds a placement, and gives each sensor n - 1 coordinates.

Directions are ``(n, m, ...)``. Steps and gradients are ``(n - 1, m, ...)``.
"""

from __future__ import annotations

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.bfgs.limits import Limits, direction_of
from jax_utmost.engine import lanes
from jax_utmost.models.aoa import across, pull_on_angles
from jax_utmost.models.information import Forces

# A change of azimuth counts as at least this share of one of elevation, in squares.
NEAR_POLE = 0.1


class Spheres(NamedTuple):
    """Unit vectors, each with a tangent frame that it carries along."""

    basis: Array  # (n, n, m, ...): the frame's n - 1 vectors, and then the direction

    @classmethod
    def at(cls, H: Array) -> Spheres:
        """With frames carried from the nearer pole. All have the same handedness."""
        n = len(H)
        side = jnp.where(H[-1:] < 0, -1, 1).astype(H.dtype)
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

    def move(self, step: Array, limits: Limits | None) -> Spheres:
        """Turn each basis by two reflections: in the plane across H + step / 2, and across H."""
        last = lanes.constant(np.arange(len(self.basis))[:, None] == len(step), step, 2)
        half = jnp.pad(step, [(0, 1)] + [(0, 0)] * (step.ndim - 1)) + 2 * last
        share = 1 / (2 + lanes.dot(step, step) / 2)
        middle = lanes.dot(self.basis, half[:, None]) * share[None]
        return Spheres((1 - 2 * last)[:, None] * (self.basis - half[:, None] * middle[None]))

    def across(self) -> list[Array]:
        """Bearings need `Angles`."""
        return []

    def along(self, forces: Forces) -> Array:
        """Forces in the coordinates."""
        assert forces.radial is not None
        return lanes.dot(self.frames, forces.radial[None], 1)

    def scale(self, metric: Array, force: Array, limits: Limits | None) -> Array:
        """Each coordinate's curvature to the power -1/2, from the sensors' own ``(m, ...)``."""
        return 1 / jnp.sqrt(metric)[None]


class Angles(NamedTuple):
    """Azimuths and elevations: within limits, or for bearings, which are tied to the vertical."""

    u: Array  # as `Limits` has them
    circles: Array

    @classmethod
    def at(cls, H: Array, limits: Limits) -> Angles:
        u = limits.coordinates(H)
        return cls(u, limits.circles(u))

    @property
    def H(self) -> Array:
        return direction_of(self.circles)

    def move(self, step: Array, limits: Limits | None) -> Angles:
        """By the addition of tangents. A step ends at an edge, or goes on round a whole circle."""
        assert limits is not None
        top = self.u + step / 4
        bottom = 1 - self.u * step / 4
        wraps = (limits.high == jnp.inf) & (abs(top) > bottom)
        u = jnp.where(wraps, -bottom, top) / jnp.where(wraps, top, bottom)
        u = jnp.clip(u, limits.low, limits.high)
        return Angles(u, limits.circles(u))

    def across(self) -> list[Array]:
        (cos, *flat), (sin, *height) = self.circles
        return across(cos, sin, *flat, *height) if flat else [jnp.stack([-sin, cos])]

    def along(self, forces: Forces) -> Array:
        """Each angle moves a direction along a vector across it, and turns those vectors too."""
        parts = []
        if forces.radial is not None:
            level, *upward = self.across()
            swing = lanes.dot(level[:2], forces.radial[:2])
            tilt = [lanes.dot(each, forces.radial) for each in upward]
            parts.append([swing * self.circles[0, 1], *tilt] if upward else [swing])
        if forces.angular:
            parts.append(pull_on_angles(self.circles, forces.angular))
        return jnp.stack([functools.reduce(operator.add, own) for own in zip(*parts, strict=True)])

    def scale(self, metric: Array, force: Array, limits: Limits | None) -> Array:
        """Coleman and Li's scaling: the force over the room that it has counts as curvature.

        A scaled step then ends at the edge, and an angle that is pressed against one stays.
        """
        assert limits is not None
        room = jnp.minimum(4 * jnp.where(force > 0, limits.high - self.u, self.u - limits.low), 1e3)
        own = metric[None]
        if len(force) == 2:
            own = jnp.stack([metric * (self.circles[0, 1] ** 2 + NEAR_POLE), metric])
        return jnp.sqrt(room / (own * room + abs(force) + lanes.tiny(metric)))


Chart = Spheres | Angles
