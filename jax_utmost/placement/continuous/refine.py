"""The last stage: one layout to full accuracy, with the limits held exactly, by SciPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from jax_utmost.engine import devices
from jax_utmost.engine.devices import Device
from jax_utmost.engine.kernels import Kernel
from jax_utmost.placement.clock import Clock
from jax_utmost.placement.continuous.adam import Boxed
from jax_utmost.placement.continuous.surrogate import Probe, Surrogate, pooled, probe

# Limits are kept with this relative margin, so that they hold after rounding.
MARGIN = 1e-7
# The most targets, and pairs of points, that one pass treats as constraints.
ACTIVE = 300
# E's smoothing in each pass. The last leaves an error near its inverse.
SHARPNESS = 1e2, 1e4, 1e7
# Stands for the logarithm of a singular layout's value, which a line search must back away from.
SINGULAR = 1e3


class Refined(NamedTuple):
    sensors: np.ndarray
    score: float  # the logarithm of the value's size; infinite if singular or outside the limits
    converged: bool
    iterations: int


def measure(goal: Surrogate, sensors: np.ndarray, device: Device, sharpness: float = 1.0) -> Probe:
    with devices.working_on(device):
        kernel = Kernel(device, probe, goal, key=goal.key)
        found = kernel(goal.data, goal.filled(sensors), np.float64(sharpness))
        exact, smooth, slopes = map(np.asarray, found)
    exact, smooth = (np.where(np.isfinite(x), x, SINGULAR) for x in (exact, smooth))
    return Probe(
        exact, smooth, np.where(np.isfinite(slopes), slopes, 0).swapaxes(0, 1)[: len(sensors)]
    )


class _Limits:
    """The pairs of points that are, or may come, too near. Targets follow the sensors in number."""

    def __init__(self, goal: Surrogate, sensors: np.ndarray) -> None:
        self.goal = goal
        m = len(sensors)
        others = np.concatenate([sensors, goal.targets if goal.min_distance else goal.targets[:0]])
        limits = np.where(np.arange(len(others)) < m, goal.min_spacing, goal.min_distance)
        counted = goal.movable[:, None] & (limits > 0)
        counted[:, :m] &= (np.arange(m)[:, None] < np.arange(m)) | ~goal.movable
        self.first, self.second = np.nonzero(counted)
        self.limit = limits[self.second]
        slack = self.slack(sensors)
        nearest = np.argsort(slack, kind="stable")[:ACTIVE]
        self.first = self.first[nearest]
        self.second = self.second[nearest]
        self.limit = self.limit[nearest]
        self.held = bool((slack >= -MARGIN).all())

    def _offsets(self, sensors: np.ndarray) -> np.ndarray:
        return np.asarray(
            sensors[self.first] - np.concatenate([sensors, self.goal.targets])[self.second]
        )

    def slack(self, sensors: np.ndarray) -> np.ndarray:
        return np.asarray(
            np.linalg.norm(self._offsets(sensors), axis=1) / self.limit - 1 - 2 * MARGIN
        )

    def slopes(self, sensors: np.ndarray) -> np.ndarray:
        offsets = self._offsets(sensors)
        m, n = sensors.shape
        pairs = np.arange(len(self.limit))
        rates = offsets / (np.linalg.norm(offsets, axis=1) * self.limit + 1e-300)[:, None]
        slopes = np.zeros((len(pairs), m + 1, n))
        slopes[pairs, self.first] = rates
        slopes[pairs, np.minimum(self.second, m)] = -rates
        return slopes[:, :m]


def score(goal: Surrogate, sensors: np.ndarray, device: Device) -> float:
    exact = measure(goal, sensors, device).exact
    if exact.max() >= SINGULAR or (
        (goal.min_spacing or goal.min_distance) and not _Limits(goal, sensors).held
    ):
        return np.inf
    return float(pooled(goal, goal.weights, exact, 1.0)[0])


def refine(goal: Surrogate, layout: Boxed, device: Device, clock: Clock) -> Refined:
    """Descend from one layout. The result is never worse than the start."""
    sensors = layout.sensors
    best = Refined(sensors, score(goal, sensors, device), not (layout.high > layout.low).any(), 0)
    if best.converged:
        return best
    passes = list(SHARPNESS[:1] if goal.criterion.smooth else SHARPNESS)
    # Constraints that were left out may come into play, and then a further pass takes them in.
    extra = (
        4
        if goal.min_spacing or goal.min_distance or (goal.worst and len(goal.targets) > ACTIVE)
        else 0
    )
    iterations = 0
    for index, sharpness in enumerate(passes + passes[-1:] * extra):
        sensors, converged, steps = _Pass(
            goal, layout._replace(sensors=sensors), device, sharpness
        ).run(clock)
        iterations += steps
        reached = score(goal, sensors, device)
        settled = np.isfinite(reached) and abs(reached - best.score) < 1e-8
        if reached <= best.score + 1e-12:
            best = Refined(sensors, reached, converged, iterations)
        elif converged and reached <= best.score + 1e-6:
            best = best._replace(converged=True)
        if settled and index >= len(passes):
            break
    return best


class _Pass:
    """One call of SciPy, on shares of the boxes' sides and, for the worst target, a ceiling."""

    def __init__(self, goal: Surrogate, layout: Boxed, device: Device, sharpness: float) -> None:
        self.goal, self.layout, self.device, self.sharpness = goal, layout, device, sharpness
        self.open = layout.high > layout.low
        self.sides = (layout.high - layout.low)[self.open]
        self.limits = _Limits(goal, layout.sensors)
        self._last: tuple[bytes, np.ndarray, np.ndarray] | None = None

    def sensors(self, x: np.ndarray) -> np.ndarray:
        sensors = self.layout.low.copy()
        sensors[self.open] += x[: len(self.sides)] * self.sides
        return np.clip(sensors, self.layout.low, self.layout.high)

    def logs(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each target's value and its gradient ``(t, variables)``."""
        if self._last is None or self._last[0] != x.tobytes():
            found = measure(self.goal, self.sensors(x), self.device, self.sharpness)
            self._last = (
                x.tobytes(),
                np.asarray(found.smooth),
                np.asarray(found.gradient[self.open].T * self.sides),
            )
        return self._last[1:]

    def mean(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        logs, slopes = self.logs(x)
        level, shares = pooled(self.goal, self.goal.weights, logs, 1.0)
        return float(level), np.asarray(shares @ slopes)

    def run(self, clock: Clock) -> tuple[np.ndarray, bool, int]:
        x = (self.layout.sensors - self.layout.low)[self.open] / self.sides
        bounds: list[tuple[float | None, float | None]] = [(0, 1)] * len(x)
        function: Callable[[np.ndarray], tuple[float, np.ndarray]] = self.mean
        constraints = []
        ceiling = int(self.goal.worst)
        if ceiling:
            logs = self.logs(x)[0]
            active = np.argsort(-logs, kind="stable")[:ACTIVE]
            last = np.eye(len(x) + 1)[-1]
            x, bounds, function = (
                np.append(x, logs.max()),
                [*bounds, (None, None)],
                lambda x: (x[-1], last.copy()),
            )
            constraints.append(
                _at_least_zero(
                    lambda x: x[-1] - self.logs(x)[0][active],
                    lambda x: np.pad(-self.logs(x)[1][active], ((0, 0), (0, 1)), constant_values=1),
                )
            )
        if len(self.limits.limit):
            constraints.append(
                _at_least_zero(
                    lambda x: self.limits.slack(self.sensors(x)),
                    lambda x: np.pad(
                        self.limits.slopes(self.sensors(x))[:, self.open] * self.sides,
                        ((0, 0), (0, ceiling)),
                    ),
                )
            )
        # SLSQP's dense Hessian copes with E's sharp valleys, but costs the cube of the variables.
        if constraints or (len(x) <= 100 and not self.goal.criterion.smooth):
            settings: dict[str, Any] = {
                "method": "SLSQP",
                "constraints": constraints,
                "options": {"maxiter": 300, "ftol": 1e-12},
            }
        else:
            settings = {
                "method": "L-BFGS-B",
                "options": {"maxiter": 1000, "ftol": 1e-14, "gtol": 1e-8, "maxcor": 30},
            }

        def watch(_: object) -> None:
            if clock.over:
                raise StopIteration

        try:
            minimize: Callable[..., optimize.OptimizeResult] = optimize.minimize
            result = minimize(function, x, jac=True, bounds=bounds, callback=watch, **settings)
        except StopIteration:  # which SLSQP passes on, before SciPy 1.17
            return self.layout.sensors, False, 0
        found = result.x if np.isfinite(result.x).all() else x
        # Either method reports a failed line search when it is already at the limit of rounding.
        return self.sensors(found), result.nit < settings["options"]["maxiter"], int(result.nit)


def _at_least_zero(
    function: Callable[[np.ndarray], np.ndarray], slopes: Callable[[np.ndarray], np.ndarray]
) -> dict[str, object]:
    return {"type": "ineq", "fun": function, "jac": slopes}
