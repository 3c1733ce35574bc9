"""What `solve` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost import checks
from jax_utmost.criteria import CRITERIA
from jax_utmost.design.certificate import PROVED
from jax_utmost.report import Printable, Table, number, percent
from jax_utmost.status import Status


class History(NamedTuple):
    """The winning run, from its start to the result. Shorter runs repeat their last entry.

    In the finish every iterate is feasible, so the primal residual is zero, and the dual one is
    the length of the scaled gradient. Both are NaN at the start.
    """

    value: np.ndarray  # (..., steps)
    primal_residual: np.ndarray
    dual_residual: np.ndarray
    directions: np.ndarray  # (..., steps, m, n)


class Optimum(NamedTuple):
    """A local optimum, and the number of starts that converged to its value."""

    value: float
    directions: np.ndarray
    reached: int


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Design(Printable):
    """The best directions for sensors around one target. Arrays lead with the scenario axes.

    Attributes:
        directions: Unit vectors from the target to each sensor, ``(..., m, n)``.
        crlb: The Cramér-Rao bound in m², ``(..., n, n)``.
        value: Its trace (A), log determinant (D) or largest eigenvalue (E).
        lower_bound: No placement has a lower value. NaN if no bound was sought or is known.
        gap: The most that a better placement could save, as a share of the variance.
        witness: The y of the bound, ``(..., m)``, for `check_bound`.
        status: A `Status`, or an integer array of them.
        iterations: Steps of the winning run.
        starts: Starts spent.
        gain: The share of the value (for D, the determinant) saved against an even spread.
        criterion: ``"A"``, ``"D"`` or ``"E"``.
        ranges: The given ranges, ``(..., m)``, or None.
        causes: Why each invalid scenario is so, by its index tuple.
        history: A `History`, if it was asked for.
        optima: If asked for, a list of `Optimum`, best first; for a batch, an array of lists.
    """

    directions: np.ndarray
    crlb: np.ndarray
    value: Any
    lower_bound: Any
    gap: Any
    witness: np.ndarray
    status: Any
    iterations: Any
    starts: Any
    gain: Any
    criterion: str
    ranges: np.ndarray | None
    causes: dict[tuple[int, ...], str]
    history: History | None
    optima: Any

    @property
    def sigma(self) -> np.ndarray:
        """The least error along each axis in metres, ``(..., n)``."""
        return np.asarray(np.sqrt(np.diagonal(self.crlb, axis1=-2, axis2=-1)))

    @property
    def rms(self) -> Any:
        """The least root mean square distance from the target, in metres."""
        return np.sqrt(np.trace(self.crlb, axis1=-2, axis2=-1))

    @property
    def proved(self) -> Any:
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

    def _tables(self, target: ArrayLike | None = None) -> list[Table]:
        *shape, m, n = self.directions.shape
        title = f"{self.criterion}-optimal placement of {m} sensors in {n}-D"
        if shape:
            return [Table(f"{title}, scenarios of shape {tuple(shape)}", [], self._overview())]
        axes = list("xyz"[:n])
        header = ["sensor", *axes, "azimuth °", "elevation °"][: 2 * n]
        columns = [*self.directions.T, np.degrees(self.azimuths), np.degrees(self.elevations)][
            : 2 * n - 1
        ]
        digits = [4] * n + [1] * (n - 1)
        if self.ranges is not None:
            header += [f"{axis} m" for axis in axes]
            columns += list(self.positions(target).T)
            digits += [int(np.clip(4 - np.log10(self.ranges.max()), 1, 9))] * n
        rows = [
            [
                str(i),
                *(f"{round(c[i], d) + 0.0:.{d}f}" for c, d in zip(columns, digits, strict=True)),
            ]
            for i in range(m)
        ]
        tables = [Table(title, header, rows), Table("", [], self._facts())]
        if self.optima:
            found = [[number(each.value, 7), str(each.reached)] for each in self.optima]
            tables.append(Table("Local optima", ["value", "starts"], found))
        return tables

    def _facts(self) -> list[list[str]]:
        criterion = CRITERIA[self.criterion]
        errors = ", ".join(
            f"{axis} {number(s)} m" for axis, s in zip("xyz", self.sigma, strict=False)
        )
        advice = "" if self.status == Status.CONVERGED else f". {self.status.message}"
        return [
            [
                "value",
                f"{number(self.value, 7)} {criterion.unit}".strip() + f" ({criterion.meaning})",
            ],
            ["proof", verdict(self.gap, self.lower_bound)],
            ["error", f"{errors}; rms {number(self.rms)} m"],
            ["gain", f"{percent(self.gain)} against an evenly spread layout"],
            [
                "status",
                f"{self.status} after {self.iterations} iterations, best of {self.starts}{advice}",
            ],
        ]

    def _overview(self) -> list[list[str]]:
        rows = [[str(status), f"{np.sum(self.status == status):,}"] for status in Status]
        values = self.value[np.isfinite(self.value)]
        if values.size:
            rows.append(["value", f"{number(values.min(), 7)} to {number(values.max(), 7)}"])
        gaps = self.gap[np.isfinite(self.gap)]
        if gaps.size:
            rows.append(["globally optimal", f"{np.sum(self.proved):,}"])
            rows.append(["worst", verdict(gaps.max())])
        return rows


def verdict(gap: float, lower_bound: float | None = None) -> str:
    """What a gap proves, in words. It is rounded up, so that the words stay true."""
    if np.isnan(gap):
        return "no bound (not asked for, or AOA in 3-D with correlated noise, which has none)"
    bound = "" if lower_bound is None else f" (lower bound {number(lower_bound, 7)})"
    if gap <= PROVED:
        return f"globally optimal{bound}"
    step = 10 ** (np.floor(np.log10(100 * gap)) - 1)
    return f"within {np.ceil(100 * gap / step) * step:.3g} % of optimal{bound}"
