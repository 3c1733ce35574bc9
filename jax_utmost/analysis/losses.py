"""What the loss of each reading would cost, as an update of low rank.

In coordinates in which the information is the identity, a loss takes Z Z' from it. With the bound's
root R, the trace then grows by tr(K (I - H)⁻¹), where H = Z'Z and K = Z'R'R Z.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.models.custom_noise import Covariance, Deviations
from jax_utmost.models.elimination import Elimination

# With a smaller share of the information left in some direction, none is.
NOTHING = 1e-10


def _lost(noise: Deviations | Covariance, Q: Array, informs: bool) -> Array:
    """Z for each reading, ``(r, p, any)``. The columns of Q are those of `Linearized`."""
    if isinstance(noise, Deviations):
        count = len(noise.sigma)
        return jnp.stack([Q[:, :count].T, *([Q[:, -count:].T] if informs else [])], -1)
    sizes = [len(each) for each in noise.blocks]
    # Without a reading, what is left is all but one direction of the whitened ones.
    ways = noise.whiten(jnp.eye(sum(sizes)))
    ways /= jnp.linalg.norm(ways, axis=1, keepdims=True)
    lost = (ways @ Q[:, : sum(sizes)].T)[..., None]
    if not informs:
        return lost
    more, first, at = [], 0, Q.shape[1] - sum(size**2 for size in sizes)
    for size in sizes:
        u = ways[first : first + size, first : first + size]
        turned = jnp.einsum("pij,rj->rpi", Q[:, at : at + size**2].reshape(-1, size, size), u)
        along = (turned * u[:, None]).sum(-1, keepdims=True) * u[:, None]
        both = 2**0.5 * turned - (2**0.5 - 1) * along
        more.append(jnp.pad(both, ((0, 0), (0, 0), (0, max(sizes) - size))))
        first, at = first + size, at + size**2
    return jnp.concatenate([lost, jnp.concatenate(more)], -1)


def loss_terms(
    noise: Deviations | Covariance, found: Elimination, informs: bool
) -> tuple[Array, Array]:
    """H and K for each reading."""
    Z = _lost(noise, found.Q, informs)
    return Z.mT @ Z, Z.mT @ (found.root.T @ found.root)[None] @ Z


def traces_without(trace: np.ndarray, H: np.ndarray, K: np.ndarray) -> np.ndarray:
    """``(points, r)``, from the trace at each point."""
    taken, axes = np.linalg.eigh(np.nan_to_num(H))
    needed = np.diagonal(axes.mT @ K @ axes, axis1=-2, axis2=-1)
    missed = np.where(needed > NOTHING**1.5 * trace[:, None, None], np.inf, 0)
    gained = np.where(1 - taken > NOTHING, needed / np.maximum(1 - taken, NOTHING), missed)
    return np.asarray(trace[:, None] + gained.sum(-1))
