"""What `solve` returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.common.tables import Described
from jax_utmost.directions.bounds.certificate import PROVED

# A number for a single scenario and an array for a batch, which only the call can tell.
ByScenario: TypeAlias = Any


class History(NamedTuple):
    """The winning run, from its start to the result. Shorter runs repeat their last entry.

    In the finish every iterate is feasible, so the primal residual is zero, and the dual one is
    the length of the scaled gradient. Both are NaN at the start.

    >>> print(ju.solve(ju.TOA(sigma=1.0), count=6, history=True).history.value[-1].round(6))
    1.5
    """

    value: np.ndarray  # (..., steps)
    primal_residual: np.ndarray
    dual_residual: np.ndarray
    directions: np.ndarray  # (..., steps, m, n)


class Optimum(NamedTuple):
    """A local optimum, and the number of starts that converged to its value.

    >>> ju.solve(ju.TOA(sigma=1.0), count=6, starts=8, optima=True).optima[0].reached
    8
    """

    value: float
    directions: np.ndarray
    reached: int


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Design(Described):
    """The best directions for sensors around one target. Arrays lead with the scenario axes.

    Attributes:
        directions: Unit vectors from the target to each sensor, ``(..., m, n)``.
        crlb: The Cramér-Rao bound in m², ``(..., n, n)``. It is zero along a known axis.
        value: Its trace (A), log determinant (D) or largest eigenvalue (E).
        lower_bound: No placement has a lower value. NaN if no bound was sought or is known.
        gap: The most that a better placement could save, as a share of the variance.
        witness: The y of the bound, ``(..., m)``, for `check_bound`.
        witness_block: Its B, ``(..., n, n)``, where a prior or fixed sensors give it one, or None.
        status: A `Status`, or an integer array of them.
        iterations: Steps of the winning run.
        starts: Starts spent.
        gain: The share of the value (for D, the determinant) saved against an even spread.
        criterion: ``"A"``, ``"D"`` or ``"E"``.
        ranges: The given ranges, ``(..., m)``, or None.
        known: The indices of the known axes.
        elevation_limits: The given ``(low, high)``, each ``(..., m)``, or None.
        azimuth_limits: Likewise.
        causes: Why each invalid scenario is so, by its index tuple.
        history: A `History`, if it was asked for.
        optima: If asked for, a list of `Optimum`, best first; for a batch, an array of lists.

    >>> ju.solve(ju.TOA(sigma=1.0), count=6).positions([0, 0, 1], ranges=5).shape
    (6, 3)
    """

    directions: np.ndarray
    crlb: np.ndarray
    value: ByScenario
    lower_bound: ByScenario
    gap: ByScenario
    witness: np.ndarray
    status: ByScenario
    iterations: ByScenario
    starts: ByScenario
    gain: ByScenario
    criterion: str
    ranges: np.ndarray | None
    causes: dict[tuple[int, ...], str]
    history: History | None
    optima: Any
    witness_block: np.ndarray | None = None
    known: tuple[int, ...] = ()
    elevation_limits: tuple[np.ndarray, np.ndarray] | None = None
    azimuth_limits: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def sigma(self) -> np.ndarray:
        """The least error along each axis in metres, ``(..., n)``."""
        return np.asarray(np.sqrt(np.diagonal(self.crlb, axis1=-2, axis2=-1)))

    @property
    def rms(self) -> ByScenario:
        """The least root mean square distance from the target, in metres."""
        return np.sqrt(np.trace(self.crlb, axis1=-2, axis2=-1))

    @property
    def proved(self) -> ByScenario:
        """Whether the placement is globally optimal to 1e-6."""
        return self.gap <= PROVED

    @property
    def azimuths(self) -> np.ndarray:
        """Radians from the x axis towards the y axis, ``(..., m)``."""
        return np.asarray(np.arctan2(self.directions[..., 1], self.directions[..., 0]))

    @property
    def elevations(self) -> np.ndarray:
        """Radians above the x-y plane, ``(..., m)``; zero in 2-D."""
        flat = np.hypot(self.directions[..., 0], self.directions[..., 1])
        return np.asarray(np.arctan2(self.directions[..., 2:].sum(axis=-1), flat))

    def positions(
        self, target: ArrayLike | None = None, ranges: ArrayLike | None = None
    ) -> np.ndarray:
        """Sensor positions ``(..., m, n)`` about a target ``(..., n)``, by default the origin.

        ``ranges`` is a scalar or ``(..., m)``, by default those given to `solve`.
        """
        *_, m, n = self.directions.shape
        if ranges is None and self.ranges is None:
            raise ValueError("positions needs ranges, as none were given to solve")
        distances = self.ranges if ranges is None else checks.finite_array("ranges", ranges)
        assert distances is not None
        if ranges is not None and (distances <= 0).any():
            raise ValueError("ranges must be positive")
        centre = np.zeros(n) if target is None else checks.finite_array("target", target)
        if centre.shape[-1:] != (n,) or distances.shape[-1:] not in ((), (1,), (m,)):
            raise ValueError(
                f"target must have {n} coordinates and ranges 1 or {m} entries, but their shapes "
                f"are {centre.shape} and {distances.shape}"
            )
        return np.asarray(centre[..., None, :] + distances[..., None] * self.directions)
