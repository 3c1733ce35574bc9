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
    stalled: float = 1e-6  # a smaller gap that stops closing is at the limit of rounding
    # The barrier aims at this share of the gap, and falls by at most this factor in a step.
    smooth_fall: tuple[float, float] = 0.05, 100
    kinked_fall: tuple[float, float] = 0.05, 10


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
    def of(cls, tangent: Tangent, table: InformationTable, limits: Limits) -> Certificate:
        worth = tangent.worth(table.rows)
        order = np.argsort(-worth)
        room = (limits.high - limits.low)[order]
        taken = np.clip(limits.spare - (np.cumsum(room) - room), 0, room)
        most = tangent.worth_of(table.base) + worth @ limits.low + worth[order] @ taken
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
    # If each counts once at most, it takes more of them than the total.
    size = SETTINGS.working + (2 * int(limits.spare) if (limits.high[free] <= 1).any() else 0)
    if free.sum() <= 1.5 * size:
        return _Interior(table, limits, free, unit).solved(first, enough)
    tangent = Tangent(table, table.information(first), unit, 0.1 / terms_of(table))
    best = latest = Relaxed(first, tangent.level, Certificate.of(tangent, table, limits), 0.0)
    working, gap, work = np.zeros(table.size, bool), 1.0, 0.0
    # The most promising may all be alike, so some from everywhere begin too.
    working[np.flatnonzero(free)[:: free.sum() // 40]] = True
    for turn in range(SETTINGS.most_rounds):
        if enough(best.level, best.certificate.bound):
            break
        if turn:
            working &= _are_needed(latest, limits, gap)
        outside = np.flatnonzero(free & ~working)
        joining = max(SETTINGS.working // (2 if turn else 1), size - int(working.sum()))
        working[outside[np.argsort(-latest.certificate.worth[outside])[:joining]]] = True
        start = latest.shares if turn else None
        latest = _Interior(table, limits, working, unit).solved(start, enough, gap / 20)
        work += latest.work + 2 * table.rows.size
        before = best.level - best.certificate.bound
        best = (latest if latest.level < best.level else best)._replace(
            certificate=max(best.certificate, latest.certificate, key=lambda each: each.bound)
        )
        if (gap := best.level - best.certificate.bound) >= before and gap < SETTINGS.stalled:
            break
    return best._replace(work=work)


def _are_needed(latest: Relaxed, limits: Limits, gap: float) -> np.ndarray:
    """The candidates that have a share, or are worth nearly as much as those with part of one."""
    worth, usual = latest.certificate.worth, latest.certificate.marginal
    shares = latest.shares - limits.low
    if (partly := (shares > 0.01 * shares.max()) & (latest.shares < limits.high - 0.01)).any():
        usual = min(usual, float(np.median(worth[partly])))
    return np.asarray((shares > 1e-3 * shares.max()) | (worth > (1 - 3 * min(gap, 0.03)) * usual))


class _Interior:
    """A primal-dual method for x, the shares of the ``free`` candidates above their least."""

    def __init__(
        self, whole: InformationTable, limits: Limits, free: np.ndarray, unit: float
    ) -> None:
        self.whole, self.limits, self.free, self.unit = whole, limits, free, unit
        self.table = replace(whole.only(free), base=whole.information(limits.low))
        self.high = (limits.high - limits.low)[free]
        self.own = Limits(0 * self.high, self.high, limits.spare)
        self.size, self.terms = max(len(self.high), 1), terms_of(whole)
        self.barrier = 0.03 / self.size  # its weight at each limit

    def _at(self, x: np.ndarray) -> Tangent:
        softness = self.barrier * self.size / self.terms
        return Tangent(self.table, self.table.information(x), self.unit, softness)

    def _merit(self, tangent: Tangent, x: np.ndarray) -> float:
        return float(tangent.merit - self.barrier * np.log(x * (self.high - x)).sum())

    def _newton(
        self, x: np.ndarray, tangent: Tangent, duals: np.ndarray, fall: float
    ) -> tuple[np.ndarray, Tangent, np.ndarray] | None:
        """The same three after a step that keeps the sum of x, or None if none helps.

        The barrier has just lost the share ``fall`` of its weight. A kink's curvature at the new
        weight would hold the step back, so it follows the path of the minima from the old one.
        """
        from scipy.linalg import lapack

        slacks, rows = np.array([x, self.high - x]), self.table.rows
        pulls = tangent.worth(rows) * tangent.mean
        if turns := fall and self.terms > 1:
            near = Tangent(
                self.table, self.table.information(x), self.unit, 0.999 * tangent.softness
            )
            pulls += (near.worth(rows) * near.mean - pulls) * fall / 0.001
        gradient = self.barrier * (1 / slacks[1] - 1 / slacks[0]) - pulls
        system = tangent.hessian(rows)
        system.flat[:: len(x) + 1] += (duals / slacks).sum(axis=0) + 1e-14 * system.diagonal()
        sides = np.c_[gradient - gradient @ x / x.sum(), np.ones(len(x))]
        _, solved, failed = lapack.dposv(system.T, sides, overwrite_a=True)
        if failed or not np.isfinite(solved).all():
            return None
        step = solved[:, 1] * solved[:, 0].sum() / solved[:, 1].sum() - solved[:, 0]
        moves = np.array([step, -step])
        change = (self.barrier - duals * moves) / slacks - duals
        length, before = _reach(slacks, moves), self._merit(self._at(x) if turns else tangent, x)
        while length > 1e-8:
            trial = self._at(moved := x + length * step)
            if self._merit(trial, moved) <= before + 1e-4 * length * (gradient @ step) + 1e-14:
                return moved, trial, duals + _reach(duals, change) * change
            length /= 2
        return (x, self._at(x), duals) if turns else None

    def solved(self, start: np.ndarray | None, enough: Enough, aim: float = 0.0) -> Relaxed:
        """Once the gap among the free candidates is below ``aim``, it ends if others should join.
        The certificate is over all."""
        x = self.own.even()
        if start is not None:
            x = 0.9 * _inside(self.own, (start - self.limits.low)[self.free]) + 0.1 * x
        movable = len(x) > 1 and 0 < self.own.total < self.high.sum()
        best_x, best = x, (tangent := self._at(x))
        level, bound, duals = tangent.level, -np.inf, None
        steps, looks, idle, mark = 0, 0, 0, np.inf
        while movable and steps < SETTINGS.most_steps:
            steps += 1
            own = Certificate.of(tangent, self.table, self.own).bound
            bound, best = (own, tangent) if own > bound else (bound, best)
            level, best_x = (tangent.level, x) if tangent.level < level else (level, best_x)
            idle, mark = (0, level - bound) if level - bound < 0.9 * mark else (idle + 1, mark)
            if idle > (4 if mark < SETTINGS.stalled else 30):
                break
            if level - bound < aim or enough(level, bound):
                overall = Certificate.of(best, self.whole, self.limits).bound if aim else bound
                looks += bool(aim)
                if enough(level, overall) or level - overall > 2 * (level - bound):
                    break
            # The barrier falls only as far as the certificate has caught up with it.
            share, fastest = SETTINGS.smooth_fall if self.terms == 1 else SETTINGS.kinked_fall
            wanted = share * max(tangent.level - own, 1e-13) * tangent.mean / self.size
            fall = 1 - max(wanted / self.barrier, 1 / fastest) if wanted < self.barrier / 2 else 0
            self.barrier *= 1 - fall
            duals = self.barrier / np.array([x, self.high - x]) if duals is None else duals
            if (later := self._newton(x, tangent, duals, fall)) is None:
                break
            x, tangent, duals = later
        shares = self.limits.low.astype(float)
        shares[self.free] += best_x
        certificate = Certificate.of(best, self.whole, self.limits)
        work = (steps + 1) * self._work_of_step + 2 * looks * self.whole.rows.size
        return Relaxed(shares, level, certificate, work)

    @property
    def _work_of_step(self) -> float:
        points, size, c, p = self.table.rows.shape
        at_point = 3e3 + 10 * size * c * p + size**2 * p * min(p, 8) / 30
        return float((2.5e5 if self.terms == 1 else 5e5) + points * at_point + size**3 / 60)


def _inside(limits: Limits, start: np.ndarray) -> np.ndarray:
    """Shares that are near the ``start`` and meet the limits."""
    x, room = np.clip(start, 0, limits.high), limits.high.sum()
    if x.sum() > limits.total:
        x = x * limits.total / x.sum()
    elif x.sum() < room:
        x = x + (limits.high - x) * (limits.total - x.sum()) / (room - x.sum())
    return np.asarray(x)


def _reach(values: np.ndarray, moves: np.ndarray) -> float:
    """The share of a step that keeps the values above zero."""
    return min(1.0, 0.99 / max(float((-moves / values).max()), 1e-300))
