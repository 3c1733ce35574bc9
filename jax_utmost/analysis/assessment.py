"""What `evaluate` returns for a `Custom`."""

from dataclasses import dataclass

import numpy as np

from jax_utmost.common.tables import Printable, Table, facts_table
from jax_utmost.common.text import number
from jax_utmost.models.many_bounds import Matrices

# A table shows so many numbers of interest, and so many readings.
SHOWN = 12


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Assessment(Printable):
    """How well a design estimates the interest of a `Custom` at best. Arrays lead with the points.

    Attributes:
        crlb: The Cramér-Rao bound, ``(points, k, k)``. For over 100 numbers of interest it is
            worked out only when it is read.
        sigma: The deviation of each number of interest, ``(points, k)``. It is infinite for one
            that cannot be estimated.
        rms: The root of the bound's trace, ``(points,)``.
        names: What each number of interest is called.
        rms_without: The same as ``rms`` if one reading is lost, ``(points, readings)``. A model
            that is given by its information has no readings.
        reading_names: What each reading is called.
        notes: What a reader of these figures should know.

    >>> line = ju.Custom(lambda x, u: u["offset"] + u["slope"] * x, sigma=1)
    >>> found = ju.evaluate(line, [-1, -1, 1, 1], {"offset": [0], "slope": [0]})
    >>> found.names, found.sigma.round(6), found.rms_without.round(3)
    (('offset', 'slope'), array([[0.5, 0.5]]), array([[0.866, 0.866, 0.866, 0.866]]))
    """

    crlb: Matrices = Matrices()  # noqa: RUF009  (a descriptor)
    sigma: np.ndarray
    rms: np.ndarray
    names: tuple[str, ...]
    rms_without: np.ndarray
    reading_names: tuple[str, ...]
    notes: tuple[str, ...]

    def _tables(self) -> list[Table]:
        points = len(self.rms)

        def row(name: str, values: np.ndarray) -> list[str]:
            shown = values
            if points > SHOWN // 2:
                shown = np.sort(values)[[0, points // 2, -1]]
            return [name, *map(number, shown)]

        header = [f"point {k}" for k in range(points)]
        header = header if points <= SHOWN // 2 else ["best", "median", "worst"]
        chosen = np.sort(np.argsort(-self.sigma.max(0), kind="stable")[:SHOWN])
        rows = [row(self.names[k], self.sigma[:, k]) for k in chosen]
        title = "Least possible deviation" + (f" at {points:,} points" if points > 1 else "")
        if len(chosen) < len(self.names):
            title += f": the {SHOWN} largest of {len(self.names):,}"
        tables = [Table(title, ["of", *header], [*rows, row("rms of all", self.rms)])]
        if self.rms_without.size and np.isfinite(self.rms).any():
            tables.append(self._losses())
        return tables + facts_table([["note", note] for note in self.notes])

    def _losses(self) -> Table:
        finite = np.isfinite(self.rms)
        with np.errstate(all="ignore"):
            rises = self.rms_without[finite] / self.rms[finite, None] - 1
        rows = [
            [self.reading_names[k], *map(_rise, (rises[:, k].mean(), rises[:, k].max()))]
            for k in np.argsort(-rises.mean(0).round(9), kind="stable")[:SHOWN]
        ]
        title = "What the loss of one reading adds to the rms"
        if len(rows) < len(self.reading_names):
            title += f": the {SHOWN} dearest of {len(self.reading_names):,}"
        if len(self.rms) == 1:
            return Table(title, ["without", "more"], [each[:2] for each in rows])
        return Table(title, ["without", "on average", "at worst"], rows)


def _rise(share: float) -> str:
    return f"{100 * share:,.1f} %" if np.isfinite(share) else "no estimate"
