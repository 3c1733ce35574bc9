"""`place` against SciPy's global optimizers given the same time, and `simulate`'s rate."""

import contextlib
import time
from unittest import mock

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

import jax_utmost as ju
from benchmarks import harness
from jax_utmost.search.multistart import Best

GOOD = 1.005


def new_sites(count):
    """Halls with sensors on their walls, and in every other one on the ceiling too."""
    for index in range(count):
        rng = np.random.default_rng(index)
        room = ju.Box([0, 0, 0.3], [rng.uniform(8, 30), rng.uniform(5, 12), rng.uniform(3, 6)])
        mounts = room.walls() + [room.ceiling()] * (index % 2)
        targets = ju.Box([1, 1, 0.5], [*room.high[:2] - 1, 2]).grid([6, 4, 2])
        yield {
            "name": f"hall-{index}",
            "model": ["toa", "tdoa"][index // 2 % 2],
            "sigma": 0.1,
            "count": int(rng.integers(5, 10)),
            "mounts": [[box.low, box.high] for box in mounts],
            "targets": targets,
            "over": ["mean", "mean", "worst"][index % 3],
        }


class OutOfTime(Exception):
    pass


class Objective:
    """A site's value with its analytic gradient, which logs every gain and keeps the time.

    A sensor's variables are its shares of its mount's sides, and a number that picks the mount.
    """

    def __init__(self, site, seconds):
        self.site, self.targets = site, np.asarray(site["targets"], float)
        self.low, self.high = np.asarray(site["mounts"], float).swapaxes(0, 1)
        self.shape = site["count"], self.targets.shape[1]
        self.begin, self.seconds, self.log = time.perf_counter(), seconds, [(0.0, np.inf)]

    def __call__(self, shares, mounts, sharpness=None):
        sides = (self.high - self.low)[mounts]
        offsets = self.low[mounts] + shares.reshape(self.shape) * sides - self.targets[:, None]
        ranges = np.sqrt((offsets**2).sum(axis=-1, keepdims=True)) + 1e-12
        H = offsets / ranges
        J = H - H.mean(axis=1, keepdims=True) if self.site["model"] == "tdoa" else H
        C = np.linalg.inv(J.swapaxes(1, 2) @ J + 1e-13 * np.eye(self.shape[1]))
        traces = np.abs(np.trace(C, axis1=1, axis2=2))
        worst = self.site["over"] == "worst"
        value, now = traces.max() if worst else traces.mean(), time.perf_counter() - self.begin
        if now > self.seconds:
            raise OutOfTime
        if value * self.site["sigma"] ** 2 < self.log[-1][1]:
            self.log.append((now, value * self.site["sigma"] ** 2))
        if sharpness is None:
            return np.log(value)
        power = sharpness if worst else 1
        weights = (traces / traces.max()) ** power
        G = -2 * J @ (C @ C) * (weights / weights.sum() / traces)[:, None, None]
        gradient = ((G - H * (G * H).sum(axis=-1, keepdims=True)) / ranges).sum(axis=0) * sides
        return np.log(traces.max()) + np.log(weights.mean()) / power, gradient.ravel()

    def bounds(self):
        return [(0, 1)] * int(np.prod(self.shape))

    def with_mounts(self, x):
        size = int(np.prod(self.shape))
        return self(x[:size], np.minimum(x[size:] * len(self.low), len(self.low) - 1).astype(int))


def restarted(objective, rng):
    """For the worst target, a power mean that sharpens."""
    mounts, x = (
        rng.integers(len(objective.low), size=objective.shape[0]),
        rng.random(objective.shape).ravel(),
    )
    for sharpness in (20, 200, 5000) if objective.site["over"] == "worst" else (1,):
        x = optimize.minimize(
            objective, x, (mounts, sharpness), "L-BFGS-B", True, bounds=objective.bounds()
        ).x


def _global(method):
    def run(objective, rng):
        method(objective.with_mounts, objective.bounds() + [(0, 1)] * objective.shape[0], seed=rng)

    return run


PEERS = {
    "L-BFGS-B": restarted,
    "differential_evolution": _global(optimize.differential_evolution),
    "dual_annealing": _global(optimize.dual_annealing),
}


def peer_log(name, site, seconds, seed):
    objective, rng = Objective(site, seconds), np.random.default_rng(seed)
    with contextlib.suppress(OutOfTime), threadpool_limits(1):
        while True:
            PEERS[name](objective, rng)
    return objective.log


def our_log(site, seed):
    """The best value after each batch of descents, and at the end."""
    log, offer, begin = [], Best.offer, time.perf_counter()

    def logged(self, *arguments):
        offer(self, *arguments)
        log.append((time.perf_counter() - begin, float(np.exp(min(self.rank[0], 700)))))

    model = getattr(ju, site["model"].upper())(sigma=site["sigma"])
    with mock.patch.object(Best, "offer", logged):
        layout = ju.place(
            model,
            site["mounts"],
            site["targets"],
            count=site["count"],
            over=site["over"],
            seed=seed,
        )
    return [*log, (time.perf_counter() - begin, layout.value)]


def race(report, site, seeds):
    """Medians over seeds. A peer that never comes within 0.5 % is credited with the whole time."""
    cold = our_log(site, 0)[-1][0]
    logs = {"place": [our_log(site, seed) for seed in range(seeds)]}
    seconds = [log[-1][0] for log in logs["place"]]
    logs |= {
        name: [peer_log(name, site, seconds[seed], seed) for seed in range(seeds)] for name in PEERS
    }
    best = min(
        site.get("best_known", np.inf), *(log[-1][1] for runs in logs.values() for log in runs)
    )
    report.add(
        "time", site=site["name"], with_compilation_s=cold, compiled_s=float(np.median(seconds))
    )
    for name, runs in logs.items():
        reached = [
            next((t for t, value in log if value <= GOOD * best), spent)
            for log, spent in zip(runs, seconds, strict=True)
        ]
        excess = [log[-1][1] / best - 1 for log in runs]
        report.add(
            "sites",
            site=site["name"],
            solver=name,
            least_excess=float(min(excess)),
            largest_excess=float(max(excess)),
            reached=sum(each <= GOOD - 1 for each in map(float, excess)),
            seconds_to_half_percent=float(np.median(reached)),
        )


def main():
    options = harness.parser("sites", __doc__).parse_args()
    report = harness.Report("sites", options.output)
    for site in (
        harness.cases("sites")[1:2] if options.quick else [*harness.cases("sites"), *new_sites(4)]
    ):
        race(report, site, 1 if options.quick else 3)
    sensors, trials = (
        np.loadtxt(harness.DATA / "layouts" / "savetxt.txt"),
        500 if options.quick else 20_000,
    )
    for model in (ju.TOA(sigma=0.1), ju.TDOA(sigma=0.1), ju.RSS(sigma=0.5), ju.AOA(sigma=0.02)):
        first, seconds = (
            harness.timed(ju.simulate, model, sensors, [3, 2, 1], trials=trials)[1]
            for _ in range(2)
        )
        rate = {"trials_per_second": trials / seconds, "first_call_s": first}
        report.add("simulate", model=type(model).__name__, **rate)


if __name__ == "__main__":
    main()
