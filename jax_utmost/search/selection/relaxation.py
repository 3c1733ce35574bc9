"""The best shares of the candidates within limits, by an interior-point method, with a bound.

The bound is the least of a `Tangent` over all such shares, so it holds after any step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jax_utmost.search.selection.tangent import Tangent, terms_of
from jax_utmost.search.table import InformationTable


class Settings(NamedTuple):
    most_steps: int = 150
    working: int = 150  # candidates that are worked on at first, and the most that join at once
    most_rounds: int = 100  # in which others join them


SETTINGS = Settings()


class Limits(NamedTuple):
    """Each candidate counts from ``low`` to ``high`` times, and all together ``total`` times."""

    low: np.ndarray
    high: np.ndarray
    total: float

    @property
    def spare(self) -> float:
        return float(self.total - self.low.sum())

    def only(self, chosen: np.ndarray) -> Limits:
        return Limits(self.low[chosen], self.high[chosen], self.total)

    def even(self) -> np.ndarray:
        room = self.high - self.low
        return np.asarray(self.low + room * self.spare / max(room.sum(), 1e-300))


class Certificate(NamedTuple):
    """No shares w have a level below ``touching`` - log(base worth + w . ``worth``)."""

    touching: float
    worth: np.ndarray
    most: float  # of that sum, within the limits
    marginal: float  # the worth of the last candidate that this takes

    @classmethod
    def of(cls, tangent: Tangent, rows: np.ndarray, limits: Limits) -> Certificate:
        worth = tangent.worth(rows)
        order = np.argsort(-worth)
        room = (limits.high - limits.low)[order]
        taken = np.clip(limits.spare - (np.cumsum(room) - room), 0, room)
        most = tangent.base_worth + worth @ limits.low + worth[order] @ taken
        marginal = worth[order][taken > 0].min(initial=worth.max())
        return cls(tangent.touching, worth, float(most), float(marginal))

    @property
    def bound(self) -> float:
        return float(self.touching - np.log(self.most))

    def narrowed(self, limits: Limits, level: float) -> Limits:
        """Without the whole numbers that cannot lead to a level below this."""
        slack = self.most - np.exp(self.touching - level)
        with np.errstate(all="ignore"):
            moves = np.floor(slack / (abs(self.worth - self.marginal) + 1e-300))
        high = np.where(
            self.worth < self.marginal, np.minimum(limits.high, limits.low + moves), limits.high
        )
        low = np.where(
            self.worth > self.marginal, np.maximum(limits.low, limits.high - moves), limits.low
        )
        return Limits(low, high, limits.total)


class Relaxed(NamedTuple):
    shares: np.ndarray
    level: float  # at those shares
    certificate: Certificate
    work: float  # about the nanoseconds that it took


# Whether a level and a bound are close enough, or the time is up.
Enough = Callable[[float, float], bool]


def relax(
    table: InformationTable, limits: Limits, enough: Enough, start: np.ndarray | None = None
) -> Relaxed:
    """Few of many candidates get a share. So it works on some, and others join if worth it."""
    first = limits.even() if start is None else start
    unit = float(np.exp(table.level(table.information(limits.even()))))
    free = limits.high > limits.low
    size = SETTINGS.working + 2 * int(np.sum(limits.high[free] <= 1) and limits.spare)
    if free.sum() <= 1.5 * size:
        return _within(table, limits, free, first, unit, enough)[0]
    tangent = Tangent(table, table.information(first), unit, 0.1 / terms_of(table))
    best = Relaxed(first, tangent.level, Certificate.of(tangent, table.rows, limits), 0.0)
    working, gap, work = np.zeros(table.size, bool), 1.0, 0.0
    # The most promising may all be alike, so some from everywhere begin too.
    working[np.flatnonzero(free)[:: free.sum() // 40]] = True
    latest = best
    for turn in range(SETTINGS.most_rounds):
        if enough(best.level, best.certificate.bound):
            break
        worth, marginal = latest.certificate.worth, latest.certificate.marginal
        if turn:
            shares = latest.shares - limits.low
            inside = np.median(
                worth[
                    working & (shares > 0.01 * shares.max()) & (latest.shares < limits.high - 0.01)
                ].tolist()
                or marginal
            )
            working &= (shares > 1e-3 * shares.max()) | (
                worth > (1 - 3 * min(gap, 0.03)) * min(inside, marginal)
            )
        outside = np.flatnonzero(free & ~working)
        joining = max(SETTINGS.working // (1 + bool(turn)), size - int(working.sum()))
        working[outside[np.argsort(-worth[outside])[:joining]]] = True

        def nearly(level: float, bound: float, gap: float = gap) -> bool:
            return level - bound < gap / 20 or enough(level, bound + (bound - level) * 3)

        latest, tangent = _within(table, limits, working, latest.shares, unit, nearly, bool(turn))
        latest = latest._replace(certificate=Certificate.of(tangent, table.rows, limits))
        work += latest.work + 2 * table.rows.size
        before = best.level - best.certificate.bound
        best = (latest if latest.level < best.level else best)._replace(
            certificate=max(best.certificate, latest.certificate, key=lambda each: each.bound)
        )
        if (gap := best.level - best.certificate.bound) >= before and gap < 1e-6:
            break
    return best._replace(work=work)


def _within(
    whole: InformationTable,
    limits: Limits,
    free: np.ndarray,
    start: np.ndarray,
    unit: float,
    enough: Enough,
    warm: bool = True,
) -> tuple[Relaxed, Tangent]:
    """With only the ``free`` candidates above their least. A primal-dual method."""
    from scipy import linalg

    table = replace(whole.only(free), base=whole.information(limits.low))
    high = (limits.high - limits.low)[free]
    own = Limits(0 * high, high, limits.spare)
    x, terms = _inside(own, (start - limits.low)[free], 0.1 if warm else 1), terms_of(table)
    movable = len(x) > 1 and 0 < own.total < high.sum()
    barrier, duals, level, bound = 0.03 / max(len(x), 1), None, np.inf, -np.inf

    def at(x: np.ndarray) -> Tangent:
        return Tangent(table, table.information(x), unit, barrier * max(len(x), 1) / terms)

    def merit(tangent: Tangent, x: np.ndarray) -> float:
        return float(tangent.merit - barrier * np.log(x * (high - x)).sum())

    best_x, best = x, (tangent := at(x))
    steps, mark = 0, (0, np.inf)
    while movable and steps < SETTINGS.most_steps:
        steps += 1
        certificate = Certificate.of(tangent, table.rows, own)
        if certificate.bound > bound:
            bound, best = certificate.bound, tangent
        if tangent.level < level:
            level, best_x = tangent.level, x
        mark = (steps, level - bound) if level - bound < 0.9 * mark[1] else mark
        if enough(level, bound) or steps > mark[0] + (4 if level - bound < 1e-6 else 30):
            break
        # The barrier falls only as far as the certificate has caught up with it.
        gap = max(tangent.level - certificate.bound, 1e-13) * tangent.mean
        wanted = gap * (0.05 if terms == 1 else 0.1) / len(x)
        if wanted < barrier / 2:
            barrier = max(wanted, barrier / (100 if terms == 1 else 5))
            tangent = tangent if terms == 1 else at(x)
        slacks = np.array([x, high - x])
        duals = barrier / slacks if duals is None else duals
        gradient = (
            barrier * (1 / slacks[1] - 1 / slacks[0]) - tangent.worth(table.rows) * tangent.mean
        )
        system = tangent.hessian(table.rows)
        system.flat[:: len(x) + 1] += (duals / slacks).sum(axis=0) + 1e-14 * system.diagonal()
        _, solved, failed = linalg.lapack.dposv(
            system.T, np.c_[gradient - gradient @ x / x.sum(), np.ones(len(x))], overwrite_a=True
        )
        if failed or not np.isfinite(solved).all():
            break
        step = solved[:, 1] * solved[:, 0].sum() / solved[:, 1].sum() - solved[:, 0]
        moves = np.array([step, -step])
        length, before = _reach(slacks, moves), merit(tangent, x)
        while length > 1e-8:
            trial = at(x + length * step)
            if (
                merit(trial, x + length * step)
                <= before + 1e-4 * length * (gradient @ step) + 1e-14
            ):
                break
            length /= 2
        else:
            break
        change = (barrier - duals * moves) / slacks - duals
        x, tangent, duals = x + length * step, trial, duals + _reach(duals, change) * change
    shares = limits.low.astype(float)
    shares[free] += best_x
    best.table = whole
    found = Certificate.of(best, whole.rows, limits)
    points, size, c, p = table.rows.shape
    each = 2.5e5 * (1 + (terms > 1)) + points * (
        3e3 + 10 * size * c * p + size**2 * p * min(p, 8) / 30
    )
    return Relaxed(shares, min(level, best.level), found, (steps + 1) * (each + size**3 / 60)), best


def _inside(limits: Limits, start: np.ndarray, even: float) -> np.ndarray:
    """Shares that are near the ``start`` and meet the limits, with a part of them spread evenly."""
    x, room = np.clip(start, 0, limits.high), limits.high.sum()
    if x.sum() > limits.total:
        x = x * limits.total / x.sum()
    elif x.sum() < room:
        x = x + (limits.high - x) * (limits.total - x.sum()) / (room - x.sum())
    return np.asarray(x + even * (limits.even() - x))


def _reach(values: np.ndarray, moves: np.ndarray) -> float:
    """The share of a step that keeps the values above zero."""
    return min(1.0, 0.99 / max(float((-moves / values).max()), 1e-300))
