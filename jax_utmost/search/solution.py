"""What `optimize` returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from jax_utmost.common.tables import Printable, Table
from jax_utmost.common.text import number
from jax_utmost.common.types import Tree
from jax_utmost.directions.status import Status
from jax_utmost.directions.summary import verdict
from jax_utmost.models.many_bounds import Matrices, variances_of

# A table shows so many numbers of an array.
SHOWN = 48


def keyed_leaves(tree: Tree, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Tree]]:
    """The entries of nested dicts in their own order, each with the keys that lead to it."""
    if isinstance(tree, Mapping):
        for key, each in tree.items():
            yield from keyed_leaves(each, (*path, key))
    elif tree is not None:
        yield path, tree


class Posed(NamedTuple):
    """What was asked, as far as a picture needs it."""

    design: Tree  # with its variables
    points: Tree
    by_scenario: bool  # whether the points have an axis of scenarios
    built: bool  # whether a function makes the design of the variables


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution(Printable):
    """The best design that a search found. Only a choice among candidates has a lower bound.

    With ``scenarios``, every array has their axis first.

    Attributes:
        design: The design, as the model takes it.
        variables: The values of the variables. They differ from ``design`` only with ``build``.
        value: The mean or the worst of the criterion over the points. It is infinite if the
            interest cannot be estimated.
        crlb: The bound at each point, ``(points, k, k)``. For over 100 numbers of interest it is
            worked out only when it is read.
        sigma: The deviation of each number of interest at each point, ``(points, k)``.
        names: What each number of interest is called.
        status: How the search ended, as a `Status`.
        starts: The number of starts that were run.
        reached: How many of them ended at the best value, to 1e-5.
        values: The value at which each start ended. It is infinite for a start that ended
            singular or outside the constraints, and NaN for one that a scenario did not need.
            A very large batch keeps only the first ones.
        notes: What a reader of these figures should know.
        criterion: ``"A"``, ``"D"``, ``"E"``, ``"G"``, or ``"custom"`` for a function.
        over: ``"mean"`` or ``"worst"``.
        tail: The worst share of the points to which the mean keeps, or None.
        indices: The chosen rows of a `Subset`. For a design that is a dict, a dict with the keys
            of its subsets. None if it has none, and -1 for a scenario without an answer.
        shares: Likewise for `Shares`.
        lower_bound: No design has a lower value. NaN if there is no bound.
        efficiency: The least share of the best possible information that this design has: the
            bound over the value, and for D exp((bound - value) / k).
        proved: Whether that is within 1e-6 of one.
        posed: What `plot.design` needs. It may change.

    >>> best = ju.optimize(ju.TOA(sigma=1), ju.Direction(4), np.zeros((1, 3)))
    >>> print(round(best.value, 6), best.status, best.design.shape)
    2.25 converged (4, 3)
    """

    design: Tree
    variables: Tree
    value: float | np.ndarray
    crlb: Matrices = Matrices()  # noqa: RUF009  (a descriptor)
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
    tail: float | None = None
    sigma: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    names: tuple[str, ...] = ()
    posed: Posed | None = None

    @property
    def _pooling(self) -> str:
        """In words, or none for one point."""
        points = variances_of(vars(self)["crlb"]).shape[-2]
        share = f"the worst {number(100 * self.tail)} % of " if self.tail else ""
        return f"{self.over} of {share}{points:,} points" if points > 1 else ""

    def _tables(self) -> list[Table]:
        notes = [["note", note] for note in self.notes]
        title = "your criterion" if self.criterion == "custom" else f"criterion {self.criterion}"
        title += f", {self._pooling}" if self._pooling else ""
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
