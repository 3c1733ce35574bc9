"""The bounds at many points, of so many numbers of interest that their matrices would be huge."""

from typing import NamedTuple

import numpy as np

# Up to so many numbers of interest, a result holds its bounds as matrices.
AS_MATRICES = 100


class Roots(NamedTuple):
    """The bound is root root'. The row of a number that cannot be estimated is infinite."""

    root: np.ndarray  # (..., k, p)

    @property
    def matrices(self) -> np.ndarray:
        blind = np.isinf(self.root).any(-1)
        finite = np.where(blind[..., None], 0, self.root)
        found: np.ndarray = finite @ finite.mT
        if blind.any():
            found[blind[..., None] & blind[..., None, :]] = np.inf
        return found


def variances_of(bounds: np.ndarray | Roots) -> np.ndarray:
    if isinstance(bounds, Roots):
        return np.asarray((bounds.root**2).sum(-1))
    return np.diagonal(bounds, axis1=-2, axis2=-1)


class Matrices:
    """A dataclass's field ``crlb``. If it is given as `Roots`, it is worked out when first read."""

    def __get__(self, result: object, owner: type | None = None) -> np.ndarray:
        if result is None:
            raise AttributeError("crlb")  # so that the field has no default
        if isinstance(held := vars(result)["crlb"], Roots):
            vars(result)["crlb"] = held.matrices
        return np.asarray(vars(result)["crlb"])

    def __set__(self, result: object, bounds: np.ndarray | Roots) -> None:
        vars(result)["crlb"] = bounds
