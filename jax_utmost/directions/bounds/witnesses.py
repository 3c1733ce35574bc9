"""A witness Y, in lanes: a positive y for each sensor, and perhaps a positive definite block B.

B is for the k axes, which stand in for the fixed sensors and the prior. Its rows follow y in one
vector. The trace of Y is one.
"""

import jax.numpy as jnp
from jax import Array

from jax_utmost.directions.state import SharedInputs, StaticShape
from jax_utmost.engine import factors, lanes, small
from jax_utmost.models.information import embedded_matrix, taken

# No eigenvalue of a witness is a smaller share of the largest. A floor costs the bound that share,
# and without one the largest singular value would swamp the others in rounding.
FLOOR = {"float64": 3e-9, "float32": 1e-5}


def _split(static: StaticShape, witness: Array) -> tuple[Array, Array]:
    return witness[: static.sensors], witness[static.sensors :].reshape(*[static.unknowns] * 2, -1)


def _joined(y: Array, B: Array) -> Array:
    return jnp.concatenate([y, B.reshape(-1, B.shape[-1])])


def _gram(rows: Array) -> Array:
    return lanes.dot(rows[:, :, None], rows[:, None])


def positive(static: StaticShape, y: Array) -> Array:
    """Eigenvalues for a witness, from numbers of any quality. Padding takes no share."""
    counted = jnp.pad(static.present(y), ((0, len(y) - static.sensors), (0, 0)), constant_values=1)
    y = jnp.where(abs(y) < jnp.inf, abs(y), 0)
    y = jnp.maximum(y, FLOOR[y.dtype.name] * lanes.largest(y)[None] + lanes.tiny(y))
    return y * (1 / lanes.dot(y, counted))[None]


def tidied(static: StaticShape, multipliers: Array) -> Array:
    """A witness from multipliers of any quality."""
    if not static.structure.block:
        return positive(static, multipliers)
    y, B = _split(static, jnp.where(abs(multipliers) < jnp.inf, multipliers, 0))
    eigen = small.spectrum((B + B.swapaxes(0, 1)) / 2)
    values = positive(static, jnp.concatenate([y, eigen.values]))
    return _joined(values[: len(y)], eigen.rebuild(values[len(y) :]))


def folded(static: StaticShape, shared: SharedInputs, y: Array) -> Array:
    """The witness that does what a diagonal one does."""
    if not static.structure.block:
        return y
    B = _gram((shared.fixed * jnp.sqrt(y)[None]).swapaxes(0, 1))
    return tidied(static, _joined(y * shared.free, B))


def published(
    static: StaticShape, shared: SharedInputs, witness: Array
) -> tuple[Array, Array | None]:
    """y and B ``(n, n)``. A fixed sensor's y is its part of B, so y alone is a fair witness too."""
    if not static.structure.block:
        return witness, None
    y, B = _split(static, witness)
    rows = taken(shared.fixed, static.axes)
    inverse = factors.cholesky(_gram(rows.swapaxes(0, 1)) + 1e-9 * lanes.identity(B)).inverse
    duals = lanes.matmul(_gram(inverse), rows)
    return y + abs(lanes.dot(duals, lanes.matmul(B, duals))), embedded_matrix(
        B, static.axes, static.dim
    )


def scaled(static: StaticShape, root: Array, witness: Array) -> Array:
    """Columns ``Z[i]`` whose outer products sum to M = Y^(-1/2) W Y^(-1/2)."""
    m = static.sensors
    Z = root[:, :m] * (1 / jnp.sqrt(witness[:m]))[None]
    if not static.structure.block:
        return Z
    inverse = factors.cholesky(_split(static, witness)[1]).inverse
    return jnp.concatenate([Z, lanes.dot(root[:, None, m:], inverse[None], 2)], axis=1)


def unscaled(static: StaticShape, Z: Array, witness: Array) -> Array:
    m = static.sensors
    root = Z[:, :m] * jnp.sqrt(witness[:m])[None]
    if not static.structure.block:
        return root
    upper = factors.cholesky(_split(static, witness)[1]).upper
    return jnp.concatenate([root, lanes.matmul(Z[:, m:], upper)], axis=1)


def moved(static: StaticShape, witness: Array, step: Array) -> Array:
    """By about exp(step) between the two halves of Y's Cholesky factorization."""
    m = static.sensors
    y = witness[:m] * (2 + step[:m]) / (2 - step[:m])
    if not static.structure.block:
        return positive(static, y)
    upper = factors.cholesky(_split(static, witness)[1]).upper
    X = _split(static, step)[1]
    half = lanes.identity(X) + X / 2 + lanes.matmul(X, X) / 8
    return tidied(static, _joined(y, _gram(lanes.matmul(half, upper))))


def _trace_slope(static: StaticShape, witness: Array) -> tuple[Array, Array]:
    y, B = _split(static, witness)
    return y, _gram(factors.cholesky(B).upper.swapaxes(0, 1))


def gradient(static: StaticShape, witness: Array, vectors: Array, shares: Array) -> Array:
    """Of minus the bound's logarithm in a step, from M's eigenvectors and their shares in it."""
    m = static.sensors
    own = lanes.dot(vectors[:, :m] ** 2, shares[:, None])
    if not static.structure.block:
        return witness - own
    y, B = _trace_slope(static, witness)
    return _joined(y - own, B - _gram(vectors[:, m:] * jnp.sqrt(shares)[:, None]))


def sizes(static: StaticShape, witness: Array) -> Array:
    """About the curvature in each entry of a step."""
    if not static.structure.block:
        return witness
    y, B = _trace_slope(static, witness)
    return _joined(y, (lanes.diagonal(B)[:, None] + lanes.diagonal(B)[None]) / 2)


def even(static: StaticShape, root: Array) -> Array:
    """About the identity, on what ``root`` depends on."""
    if not static.structure.block:
        return static.present(root)
    m = static.sensors
    B = _gram(root[:, static.sensors :])
    used = (lanes.dot(root[:, :m], root[:, :m]) > 0).astype(root.dtype)
    return _joined(used, B * (len(B) / (lanes.trace(B) + lanes.tiny(B)))[None, None])
