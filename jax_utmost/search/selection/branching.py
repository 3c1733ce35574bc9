"""Branch and bound: raising the relaxation's bound to the best subset, if that is quick."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_utmost.search.selection.relaxation import Limits, Relaxed, relax
from jax_utmost.search.table import InformationTable


class Settings(NamedTuple):
    close: float = 2e-7  # a bound this near the best level closes a branch
    listed: float = 3e4  # a branch is enumerated if its informations have fewer numbers than this


SETTINGS = Settings()


class Branched(NamedTuple):
    bound: float
    counts: np.ndarray | None  # how often each candidate is in a better subset, if one was found
    level: float


class _Branch(NamedTuple):
    bound: float
    number: int
    among: np.ndarray  # the candidates that it still has
    limits: Limits
    shares: np.ndarray


def branch(
    table: InformationTable,
    limits: Limits,
    root: Relaxed,
    level: float,
    work: float,
    stopped: Callable[[], bool],
) -> Branched:
    """``level`` is that of the best subset so far. The lowest branch is split first, and it gives
    up once the gap closes too slowly for the ``work`` that is left."""
    numbers, spent, best = itertools.count(), 0.0, None
    waiting: list[_Branch] = []

    def add(bound: float, among: np.ndarray, own: Limits, shares: np.ndarray) -> None:
        if own.low.sum() <= own.total <= own.high.sum() and bound < level - SETTINGS.close:
            kept = np.flatnonzero(own.high)
            heapq.heappush(
                waiting, _Branch(bound, next(numbers), among[kept], own.only(kept), shares[kept])
            )

    def enough(value: float, bound: float) -> bool:
        return bound >= level - SETTINGS.close or value - bound < (level - value) / 5 or stopped()

    first = root.certificate.bound
    add(
        first,
        np.arange(table.size),
        root.certificate.narrowed(limits, level - SETTINGS.close),
        root.shares,
    )
    while waiting and waiting[0].bound < level - SETTINGS.close and not stopped():
        closed = (waiting[0].bound - first) / (level - first)
        if spent >= work or (spent > work / 8 and closed < 0.6 * (spent / work) ** 0.5):
            break
        bound, _, among, own, shares = heapq.heappop(waiting)
        part = table.only(among)
        if (listed := _all_choices(part, own)) is not None:
            levels = _levels(part, own, listed)
            spent += 1e5 + len(listed) * len(part.base) * (1500 + 60 * part.base[0].size)
            if levels.min() < level - SETTINGS.close:
                level, best = float(levels.min()), np.zeros(table.size)
                best[among] = own.low + np.bincount(listed[levels.argmin()], minlength=len(among))
            continue
        found = relax(part, own, enough, shares)
        spent += found.work
        if (bound := max(bound, found.certificate.bound)) >= level - SETTINGS.close:
            continue
        own = found.certificate.narrowed(own, level - SETTINGS.close)
        split = np.where(own.high > own.low, 0.5 - abs(found.shares % 1 - 0.5), -1)
        # Leaving out a candidate with a large share raises the bound most.
        index = int(
            np.argmax(
                split
                * np.sqrt(found.shares - own.low + 1e-9, where=split > 0, out=np.ones(len(split)))
            )
        )
        if split[index] < 0:
            add(bound, among, own, found.shares)
            continue
        edge = np.clip(np.floor(found.shares[index]), own.low[index], own.high[index] - 1)
        low, high = own.low.copy(), own.high.copy()
        low[index], high[index] = edge + 1, edge
        for half in (own._replace(low=low), own._replace(high=high)):
            add(bound, among, half, found.shares)
    return Branched(
        min([level - SETTINGS.close, *(each.bound for each in waiting[:1])]), best, level
    )


def _all_choices(table: InformationTable, limits: Limits) -> np.ndarray | None:
    """``(choices, spare)``, the candidates beyond the least, if there are few choices."""
    room, spare = (limits.high - limits.low).astype(int), int(limits.spare)
    free, repeats = np.flatnonzero(room), room.max(initial=0) > 1
    if spare in (0, room.sum()):
        return np.repeat(np.arange(len(room)), room * bool(spare))[None]
    ways = math.comb(len(free) + (spare - 1) * int(repeats), spare)
    if ways > SETTINGS.listed / (table.base.size + 4 * spare):
        return None
    choose = itertools.combinations_with_replacement if repeats else itertools.combinations
    listed = np.array(list(choose(free.tolist(), spare)))
    counts = (listed[:, :, None] == listed[:, None]).sum(axis=2) if repeats else 1
    return np.asarray(listed[(counts <= room[listed]).all(axis=1)])


def _levels(table: InformationTable, limits: Limits, listed: np.ndarray) -> np.ndarray:
    rows = np.moveaxis(table.rows[:, listed], 0, 1)
    rows = rows.reshape(*rows.shape[:2], -1, rows.shape[-1])
    return table.level(table.information(limits.low) + rows.mT @ rows)
