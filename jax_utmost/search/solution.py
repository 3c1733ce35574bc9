"""What `optimize` returns."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np

from jax_utmost.common.tables import Printable, Table
from jax_utmost.common.text import number
from jax_utmost.common.types import Tree
from jax_utmost.directions.status import Status
from jax_utmost.directions.summary import verdict

# A table shows so many numbers of an array.
SHOWN = 48


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution(Printable):
    """The best design that a search found. Only a choice among candidates has a lower bound.

    With ``scenarios``, every array has their axis first.

    Attributes:
        design: The design, as the model takes it.
        variables: The values of the variables. They differ from ``design`` only with ``build``.
        value: The mean or the worst of the criterion over the points. It is infinite if the
            interest cannot be estimated.
        crlb: The bound at each point, ``(points, k, k)``.
        status: How the search ended, as a `Status`.
        starts: The number of starts that were run.
        reached: How many of them ended at the best value, to 1e-5.
        values: The value at which each start ended. It is infinite for a start that ended
            singular or outside the constraints, and NaN for one that a scenario did not need.
            A very large batch keeps only the first ones.
        notes: What a reader of these figures should know.
        criterion: ``"A"``, ``"D"`` or ``"E"``.
        over: ``"mean"`` or ``"worst"``.
        indices: The chosen rows of a `Subset`. For a design that is a dict, a dict with the keys
            of its subsets. None if it has none, and -1 for a scenario without an answer.
        shares: Likewise for `Shares`.
        lower_bound: No design has a lower value. NaN if there is no bound.
        efficiency: The least share of the best possible information that this design has: the
            bound over the value, and for D exp((bound - value) / k).
        proved: Whether that is within 1e-6 of one.

    >>> best = ju.optimize(ju.TOA(sigma=1), ju.Direction(4), np.zeros((1, 3)))
    >>> print(round(best.value, 6), best.status, best.design.shape)
    2.25 converged (4, 3)
    """

    design: Tree
    variables: Tree
    value: float | np.ndarray
    crlb: np.ndarray
    status: Status | np.ndarray
    starts: int | np.ndarray
    reached: int | np.ndarray
    values: np.ndarray
    notes: tuple[str, ...]
    criterion: str
    over: str
    indices: Tree = None
    shares: Tree = None
    lower_bound: float | np.ndarray = np.nan
    efficiency: float | np.ndarray = np.nan
    proved: bool | np.ndarray = False

    def _tables(self) -> list[Table]:
        points, notes = self.crlb.shape[-3], [["note", note] for note in self.notes]
        title = f"criterion {self.criterion}" + f", {self.over} of {points:,} points" * (points > 1)
        if isinstance(self.status, Status):
            rows = [["value", number(float(self.value), 7)], ["status", str(self.status)]]
            if not np.isnan(self.efficiency):
                rows.insert(
                    1, ["proof", verdict(1 - float(self.efficiency), float(self.lower_bound))]
                )
            if self.shares is None:
                rows.append(["reached", f"by {self.reached:,} of {self.starts:,} starts"])
                rows += _entries("design", self.variables)
            for chosen in jax.tree.leaves(self.indices):
                rows.append(["indices", _listed(list(map(str, chosen)))])
            for shares in jax.tree.leaves(self.shares):
                order = np.argsort(-shares, kind="stable")[: np.sum(shares > 1e-6)]
                rows.append(
                    ["shares", _listed([f"row {k}: {number(shares[k], 4)}" for k in order])]
                )
            return [Table(f"The best design found under {title}", [], rows + notes)]
        counts = {status: np.sum(self.status == status) for status in Status}
        rows = [[str(status), f"{count:,}"] for status, count in counts.items() if count]
        values = np.asarray(self.value)
        if len(finite := values[np.isfinite(values)]):
            rows.append(["value", f"{number(finite.min(), 7)} to {number(finite.max(), 7)}"])
        if len(known := np.asarray(self.efficiency)[np.isfinite(self.efficiency)]):
            rows.append(["globally optimal", f"{np.sum(self.proved):,}"])
            rows.append(["worst", verdict(1 - known.min())])
        rows.append(["starts", f"{np.sum(self.starts):,} in all"])
        return [Table(f"{len(values):,} scenarios under {title}", [], rows + notes)]


def _listed(items: list[str]) -> str:
    more = f", and {len(items) - SHOWN:,} more" if len(items) > SHOWN else ""
    return ", ".join(items[:SHOWN]) + more


def _entries(name: str, tree: Tree) -> list[list[str]]:
    if isinstance(tree, Mapping):
        return [row for key, each in tree.items() for row in _entries(str(key), each)]
    if tree.size > SHOWN:
        return [[name, f"an array of shape {tree.shape}"]]
    # What is left of a zero after the search is not worth showing.
    tidy = np.where(abs(tree) < 1e-5 * abs(tree).max(initial=0), 0, tree)
    rows = tidy.reshape(len(tidy), -1) if tidy.ndim > 1 else [tidy.ravel()]
    texts = [", ".join(number(x, 5) for x in row) for row in rows]
    return [[name, "  ".join(f"({text})" for text in texts) if tidy.ndim > 1 else texts[0]]]
