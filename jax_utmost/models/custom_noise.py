"""The noise of the user's readings, and the prior of the unknowns, for one design and one point."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common import checks
from jax_utmost.common.types import Arrays, Tree
from jax_utmost.engine import lanes
from jax_utmost.models import faults
from jax_utmost.models.elimination import DOUBTFUL
from jax_utmost.models.noise import ASYMMETRY, whiten_covariance
from jax_utmost.models.user_functions import describe, flat

# The most rows of a covariance that is not a constant. Up to the second number its factorization is
# spelt out, which can be fused, and beyond it LAPACK takes it.
MAX_VARYING, SPELT_OUT = 128, 16


def check_constant(name: str, given: Tree, matrix: bool) -> None:
    """Refuse deviations or covariances that are known to be bad."""
    if isinstance(given, Mapping):
        for key, each in given.items():
            check_constant(f"{name}[{key!r}]", each, matrix)
    elif checks.is_traced(given):
        pass
    elif matrix:
        _inverse_root(name, given)
    elif not (given > 0).all():
        raise ValueError(f"{name} must be positive, but holds {given[~(given > 0)].flat[0]}")


def _square(name: str, cov: Array | np.ndarray) -> Array:
    if cov.size != 1 and (cov.ndim != 2 or cov.shape[0] != cov.shape[1]):
        raise ValueError(
            f"{name} must be a square matrix, but has shape {cov.shape}: give standard deviations "
            f"as {'prior_sigma' if name.startswith('prior') else 'sigma'}"
        )
    return cov.reshape(1, 1) if cov.size == 1 else cov  # type: ignore[return-value]


def _inverse_root(name: str, cov: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        found = whiten_covariance(name, _square(name, cov)[..., None])
        faults.refuse(faults.worded(found.checks))
    return np.asarray(found.matrix[..., 0])


def _parts(name: str, given: Tree, like: Arrays, whose: str) -> list[tuple[str, Tree, Tree]]:
    """What is ``given`` beside the part of ``like`` that it is for, with the keys sorted."""
    if not isinstance(given, Mapping):
        return [(name, given, like)]
    if not isinstance(like, Mapping) or set(given) != set(like):
        raise ValueError(
            f"{name} has the keys {sorted(given)}, but the {whose} are {describe(like)}: "
            "give it the same keys"
        )
    return [
        part
        for key in sorted(like)
        for part in _parts(f"{name}[{key!r}]", given[key], like[key], whose)
    ]


class Deviations(NamedTuple):
    """Independent noise."""

    sigma: Array  # (r,)

    @classmethod
    def of(cls, name: str, given: Tree, like: Arrays, whose: str = "readings") -> "Deviations":
        spread = []
        for own, sigma, part in _parts(name, given, like, whose):
            for leaf in jax.tree.leaves(part):
                try:
                    spread.append(jnp.broadcast_to(sigma, leaf.shape))
                except ValueError:
                    raise ValueError(
                        f"{own} has shape {sigma.shape}, which does not broadcast to the shape "
                        f"{leaf.shape} of the {whose}"
                    ) from None
        return cls(flat(spread))

    def whiten(self, x: Array) -> Array:
        """``(..., r)`` in units of the noise, and NaN if that is not valid."""
        return x * jnp.where(self.sigma > 0, 1 / self.sigma, jnp.nan)

    def informing(self, change: "Deviations") -> Array:
        """Further whitened readings ``(p, r)``, from the noise's derivatives in the unknowns."""
        return 2**0.5 * self.whiten(change.sigma)

    def colour(self, white: Array) -> Array:
        """The inverse of `whiten`. A reading that is not taken gets no noise."""
        return white * jnp.where(self.sigma < jnp.inf, self.sigma, 0)

    @property
    def log_size(self) -> Array:
        """Half the log determinant of the covariance."""
        return jnp.log(jnp.where(self.sigma < jnp.inf, self.sigma, 1)).sum()

    @property
    def symmetric(self) -> bool:
        return True


class Covariance(NamedTuple):
    """Correlated noise, in blocks that are independent of each other."""

    blocks: tuple[Array, ...]
    roots: tuple[np.ndarray | None, ...]  # the inverse root of each block that is a constant

    @classmethod
    def of(cls, name: str, given: Tree, like: Arrays, whose: str = "readings") -> "Covariance":
        blocks, roots = [], []
        for own, cov, part in _parts(name, given, like, whose):
            size, constant = sum(x.size for x in jax.tree.leaves(part)), isinstance(cov, np.ndarray)
            if len(_square(own, cov)) != size:
                raise ValueError(
                    f"{own} has shape {cov.shape}, but there are {size} {whose}: it must be "
                    f"({size}, {size})"
                )
            if size > MAX_VARYING and not constant:
                raise ValueError(
                    f"{own} has {size} rows, and the limit for a function is {MAX_VARYING}: give "
                    "an array, or a dict of smaller blocks"
                )
            blocks.append(jnp.asarray(_square(own, cov), float))
            roots.append(_inverse_root(own, cov) if constant else None)
        return cls(tuple(blocks), tuple(roots))

    def whiten(self, x: Array) -> Array:
        parts = jnp.split(x, np.cumsum([len(each) for each in self.blocks[:-1]], dtype=int), -1)
        white = [
            _substituted(block, part) if root is None else part @ jnp.asarray(root.T, x.dtype)
            for block, root, part in zip(self.blocks, self.roots, parts, strict=True)
        ]
        return jnp.concatenate(white, -1)

    def informing(self, change: "Covariance") -> Array:
        """Their products are tr(R⁻¹ dR R⁻¹ dR) / 2."""
        rows = [
            _substituted(block, _substituted(block, own).mT).reshape(len(own), -1)
            for block, own in zip(self.blocks, change.blocks, strict=True)
        ]
        return jnp.concatenate(rows, -1) / 2**0.5

    def colour(self, white: Array) -> Array:
        # Whitening multiplies by M, and its inverse is R M'.
        back = white @ self.whiten(jnp.eye(len(white))).T
        return jax.scipy.linalg.block_diag(*self.blocks) @ back

    @property
    def log_size(self) -> Array:
        return -jnp.log(self.whiten(jnp.eye(sum(map(len, self.blocks)))).diagonal()).sum()

    @property
    def symmetric(self) -> Array:
        even = [
            ASYMMETRY**2 * R.diagonal()[:, None] * R.diagonal()[None] >= (R - R.T) ** 2
            for R in self.blocks
        ]
        return flat(even).all()


def _substituted(cov: Array, x: Array) -> Array:
    """L⁻¹ x along the last axis, for Cholesky's L. NaN unless ``cov`` is clearly definite."""
    floors, white = lanes.epsilon(cov) ** DOUBTFUL * cov.diagonal(), []
    if len(cov) > SPELT_OUT:
        root = jnp.linalg.cholesky(cov)
        solved = jax.scipy.linalg.solve_triangular(root, x.reshape(-1, len(cov)).T, lower=True)
        definite = (root.diagonal() ** 2 > abs(floors)).all()
        return solved.T.reshape(x.shape) * jnp.where(definite, 1, jnp.nan)
    for floor in floors:
        pivot = 1 / jnp.sqrt(jnp.where(cov[0, 0] > abs(floor), cov[0, 0], jnp.nan))
        row = cov[0, 1:] * pivot
        white.append(x[..., :1] * pivot)
        cov, x = cov[1:, 1:] - row[:, None] * row[None], x[..., 1:] - white[-1] * row
    return jnp.concatenate(white, -1)
