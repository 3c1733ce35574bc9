"""Where a fit starts if it is not told the truth: in the likeliest of the valleys of a region."""

import contextlib
from collections.abc import Mapping

import jax
import numpy as np

from jax_utmost.analysis.fit import Ground
from jax_utmost.common.types import Arrays, Tree
from jax_utmost.models.user_functions import describe, labels
from jax_utmost.search.variables import Interval

# So many fits from all over the region find its valleys, each with noise of its own.
SCOUTS = 2048
# A trial is fitted from so many of those.
STARTS = 16
# The ends of fits are in one valley if no unknown differs by so many deviations.
WIDTH = 4


def limits_of(region: Tree, point: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """For the flat unknowns. Those that the ``region`` leaves out have no limits."""

    def ends(name: str, region: Tree, part: Tree) -> list[np.ndarray]:
        if isinstance(region, Mapping) and isinstance(part, Mapping) and set(region) <= set(part):
            return [
                each
                for key in sorted(part)
                for each in ends(f"{name}[{key!r}]", region.get(key), part[key])
            ]
        if region is None:
            return [np.tile([-np.inf, np.inf], (x.size, 1)) for x in jax.tree.leaves(part)]
        if isinstance(region, Interval) and not isinstance(part, Mapping):
            with contextlib.suppress(ValueError):
                return [np.stack([np.broadcast_to(x, part.shape).ravel() for x in region.data], 1)]
        raise ValueError(
            f"{name} has {describe(region)}, and its unknowns have {describe(part)}: give an "
            "Interval of their shape, or a dict of Intervals for some of their keys"
        )

    low, high = np.concatenate(ends("region", region, point)).T
    truth = np.concatenate([np.ravel(each) for each in jax.tree.leaves(point)])
    for name, lower, true, upper in zip(labels(point, "unknowns"), low, truth, high, strict=True):
        if not lower < true < upper:
            raise ValueError(
                f"the true value {true:g} of {name} must lie inside the region, which is from "
                f"{lower:g} to {upper:g}"
            )
    return low, high


def scouts(ground: Ground, seed: int) -> np.ndarray:
    """``(p, SCOUTS)``, spread evenly. An unknown without limits has its true value, as has every
    one in the first, so that the true valley is not missed however narrow it is."""
    from scipy.stats import qmc

    limited = np.flatnonzero(np.isfinite(ground.low))
    starts = np.tile(ground.truth, (SCOUTS, 1))
    shares = qmc.Sobol(len(limited), seed=np.random.default_rng(seed)).random(SCOUTS)
    starts[1:, limited] = qmc.scale(shares[1:], ground.low[limited], ground.high[limited])
    return starts.T


class Valleys:
    """The ends ``(p, n)`` of the scouts' fits, in groups."""

    def __init__(self, ends: np.ndarray, ground: Ground) -> None:
        self.ends = ends
        seen = np.asarray(ground.deviations) > 0
        scaled = ends[seen].T / np.asarray(ground.deviations)[seen]
        self.groups = np.full(len(scaled), -1)
        for index, end in enumerate(scaled):
            if self.groups[index] < 0:
                self.groups[(self.groups < 0) & (abs(scaled - end).max(1) <= WIDTH)] = index

    def starts(self, costs: np.ndarray) -> np.ndarray:
        """``(any, p, trials)``, from each end's ``costs`` ``(n, trials)``. The best end of each of
        the best groups."""
        costs, chosen = np.where(np.isnan(costs), np.inf, costs), []
        for _ in range(min(STARTS, len(set(self.groups)))):
            chosen.append(best := costs.argmin(axis=0))
            costs[self.groups[:, None] == self.groups[best]] = np.inf
        return np.stack([self.ends[:, each] for each in chosen])
