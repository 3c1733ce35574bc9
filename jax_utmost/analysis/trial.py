"""What `simulate` returns."""

from dataclasses import dataclass

import numpy as np

from jax_utmost.common.checks import AXES
from jax_utmost.common.tables import Printable, Table
from jax_utmost.common.text import number, point
from jax_utmost.common.types import Tree


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Trial(Printable):
    """Maximum-likelihood estimates under simulated noise. The statistics leave out failed fits.

    For a `Custom`, the target is the interest in its own units, and the sensors are the design.

    Attributes:
        mse: The mean squared distance from the target in m², to compare with the CRLB's trace.
        mse_standard_error: Its standard error.
        bias: The mean error along each axis in metres, ``(n,)``.
        bias_standard_error: Its standard error, ``(n,)``.
        crlb: The Cramér-Rao bound in m², ``(n, n)``.
        estimates: ``(trials, n)``: ``target`` plus the errors, and NaN for failed fits.
        failed: The number of fits that did not converge, ran away, or ended on the region's edge.
        notes: What a reader of these figures should know.
        sensors: The sensors, ``(m, n)``.
        target: The true position, ``(n,)``.
        names: For a `Custom`, what each number of interest is called.

    >>> ju.simulate(ju.TOA(sigma=0.01), [[1, 0], [0, 1], [-1, 0], [0, -1]], [0, 0]).estimates.shape
    (1000, 2)
    """

    mse: float
    mse_standard_error: float
    bias: np.ndarray
    bias_standard_error: np.ndarray
    crlb: np.ndarray
    estimates: np.ndarray
    failed: int
    notes: tuple[str, ...]
    sensors: Tree
    target: np.ndarray
    names: tuple[str, ...] | None = None

    def _tables(self) -> list[Table]:
        bound = np.trace(self.crlb)
        errors = zip((self.names or AXES)[:24], self.bias, self.bias_standard_error, strict=False)
        unit, square = ("", "") if self.names else (" m", " m²")
        rows = [
            ["mse", f"{number(self.mse)} ± {number(self.mse_standard_error, 2)}{square}"],
            ["bound", f"{number(bound)}{square} (trace of the CRLB)"],
            ["mse / bound", f"{self.mse / bound:.3f} ± {self.mse_standard_error / bound:.3f}"],
            [
                "bias",
                ", ".join(f"{axis} {number(b, 2)} ± {number(e, 2)}{unit}" for axis, b, e in errors),
            ],
            ["failed fits", f"{self.failed:,}"],
            *(["note", note] for note in self.notes),
        ]
        return [
            Table(
                f"{len(self.estimates):,} estimates of a target at {point(self.target[:24])}",
                [],
                rows,
            )
        ]


def trial_of(
    errors: np.ndarray,
    crlb: np.ndarray,
    sensors: Tree,
    target: np.ndarray,
    notes: list[str],
    names: tuple[str, ...] | None = None,
    failure: str = "ran to the edge of the region",
) -> Trial:
    good = errors[np.isfinite(errors[:, 0])]
    failed = len(errors) - len(good)
    if len(good) < 2:
        good = np.full((2, errors.shape[1]), np.nan)
    if failed:
        notes.append(
            f"{failed:,} fits did not converge or {failure}. They are left out, which makes the "
            "MSE look smaller than it is."
        )
    squares = (good**2).sum(axis=1)
    root = len(good) ** 0.5
    return Trial(
        mse=float(squares.mean()),
        mse_standard_error=float(squares.std(ddof=1) / root),
        bias=good.mean(axis=0),
        bias_standard_error=good.std(axis=0, ddof=1) / root,
        crlb=crlb,
        estimates=errors + target,
        failed=failed,
        notes=tuple(notes),
        sensors=sensors,
        target=target,
        names=names,
    )
