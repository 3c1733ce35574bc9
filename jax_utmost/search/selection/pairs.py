"""Exchanges of two members at once, each for a candidate much like it.

At a kink, as where two points are the worst, every single exchange does harm. Two that keep the
balance may still help.
"""

import itertools
from collections.abc import Callable

import numpy as np

from jax_utmost.search.table import InformationTable

# The candidates that are tried for each member, and the most numbers in the trials of one step.
NEAR, MOST_NUMBERS, MOST_STEPS = 6, 2**23, 12


def _near(table: InformationTable, members: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """``(members, NEAR)``, by the distance between their informations at some of the points."""
    rows = table.rows[:: -(-len(table.rows) // 8)]
    own = ((rows @ rows.mT) ** 2).sum((0, 2, 3))
    across = (np.einsum("tmap,tnbp->tmnab", rows[:, members], rows, optimize=True) ** 2).sum(
        (0, 3, 4)
    )
    distances = np.where(allowed, own - 2 * across, np.inf)
    distances[np.arange(len(members)), members] = np.inf
    return np.argsort(distances, axis=1, kind="stable")[:, : min(NEAR, allowed.sum() - 1)]


def improved_in_pairs(
    table: InformationTable,
    members: np.ndarray,
    kept: int,
    repeats: bool,
    is_over: Callable[[], bool],
) -> tuple[np.ndarray, float]:
    """The members, of which the first are ``kept``, and their level."""
    members, free = members.copy(), len(members) - kept
    whole = table.information(np.bincount(members, minlength=table.size))
    level = float(table.level(whole))
    for _ in range(MOST_STEPS):
        allowed = table.usable & (repeats | ~np.isin(np.arange(table.size), members))
        if free < 2 or allowed.sum() < 3 or is_over():
            break
        near = _near(table, members[kept:], allowed)
        each = int((2 * MOST_NUMBERS / whole.size) ** 0.5 / free)
        places, news = (
            np.repeat(np.arange(kept, len(members)), near[:, :each].shape[1]),
            near[:, :each].ravel(),
        )
        pairs = [
            (a, b)
            for a, b in itertools.combinations(range(len(news)), 2)
            if places[a] != places[b] and (repeats or news[a] != news[b])
        ]
        if not pairs:
            break
        new, old = (table.rows[:, x].swapaxes(0, 1) for x in (news, members[places]))
        changes, (first, second) = new.mT @ new - old.mT @ old, np.array(pairs).T
        trials = whole + changes[first] + changes[second]
        with np.errstate(all="ignore"):
            # Rounding may leave a singular trial with a negative eigenvalue.
            levels = np.where(np.linalg.det(trials).min(-1) > 1e-9, table.level(trials), np.inf)
        if not levels[best := int(np.argmin(levels))] < level - 1e-9:
            break
        moves = list(pairs[best])
        members[places[moves]], whole, level = news[moves], trials[best], float(levels[best])
    return members, level
