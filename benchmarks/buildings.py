"""`place` in buildings, against greedy selection and annealing with the same time."""

import itertools
import time

import numpy as np
import shapely
from scipy.spatial import KDTree

import jax_utmost as ju
from benchmarks import harness
from jax_utmost.files.settings.site import load_site
from jax_utmost.geometry.sight import Sight

# The peers' spots, and what an unserved target costs them in m².
SPOTS, FINE = 1500, 1e4


class Peers:
    """NumPy over a grid of spots. A move updates only the targets that hear its two spots."""

    def __init__(self, case, mounts, site):
        self.case, targets, step = case, np.array(case["targets"], float), 0.2
        while len(spots := np.concatenate([each.grid(step=step) for each in mounts])) > SPOTS:
            step *= 1.15
        self.spots, self.near = spots, KDTree(spots).query(spots, 24)[1]
        gains = Sight.of(site["obstacles"], site["max_range"]).gains(spots, targets)
        self.heard, self.shares = np.split(gains.indices, gains.indptr[1:-1]), []
        self.dim = targets.shape[1] - bool(case["known"])
        for spot, heard in zip(spots, self.heard, strict=True):
            offsets = (spot - targets[heard]).T
            rows = offsets[: self.dim] / (np.linalg.norm(offsets, axis=0) + 1e-12)
            rows = np.vstack([rows, np.ones(len(heard))])
            self.shares.append((rows[:, None] * rows[None]).astype(np.float32))
        self.empty = np.zeros((self.dim + 1, self.dim + 1, len(targets)))

    def costs(self, sums):
        F, mean, count = sums[:-1, :-1], sums[-1, :-1], sums[-1, -1]
        if self.case["model"] == "tdoa":
            F = F - mean[:, None] * mean[None] / np.maximum(count, 1)
        F = F + 1e-4 * np.eye(self.dim)[..., None]
        if self.dim == 2:
            trace = (F[0, 0] + F[1, 1]) / (F[0, 0] * F[1, 1] - F[0, 1] ** 2)
        else:
            minors = sum(F[i, i] * F[i - 1, i - 1] - F[i, i - 1] ** 2 for i in range(3))
            trace = minors / np.sum(F[0] * np.cross(F[1], F[2], axis=0), axis=0)
        lacking = np.maximum(self.case["min_in_view"] - np.round(count), 0)
        return np.abs(trace) * self.case["sigma"] ** 2 + FINE * lacking

    def pooled(self, costs):
        if self.case["over"] == "worst":
            return np.log(np.mean(costs**20)) / 20
        return np.log(costs.mean())

    def greedy(self, rng, seconds):
        """Add the best of as many spots as the time allows, one sensor after another."""
        sums, chosen, begin = self.empty.copy(), [], time.perf_counter()
        for turn in range(1, self.case["count"] + 1):
            now, gains = self.costs(sums), {}
            for spot in rng.permutation(len(self.spots)):
                heard = self.heard[spot]
                gains[spot] = np.sum(now[heard] - self.costs(sums[..., heard] + self.shares[spot]))
                if time.perf_counter() - begin > seconds * turn / self.case["count"]:
                    break
            chosen.append(max(gains, key=gains.get))
            sums[..., self.heard[chosen[-1]]] += self.shares[chosen[-1]]
        return chosen

    def annealing(self, rng, seconds):
        """Metropolis moves from a greedy start, cooled by the clock."""
        begin, layout = time.perf_counter(), self.greedy(rng, seconds / 10)
        sums = self.empty.copy()
        for spot in layout:
            sums[..., self.heard[spot]] += self.shares[spot]
        costs = self.costs(sums)
        now = self.pooled(costs)
        best, temperature = (
            (now, list(layout)),
            0.02 if self.case["over"] == "worst" else 0.03 / len(layout),
        )
        while (spent := (time.perf_counter() - begin) / seconds) < 1:
            sensor = rng.integers(len(layout))
            old = layout[sensor]
            new = (
                rng.choice(self.near[old]) if rng.random() < 0.75 else rng.integers(len(self.spots))
            )
            trial, own = sums.copy(), costs.copy()
            trial[..., self.heard[old]] -= self.shares[old]
            trial[..., self.heard[new]] += self.shares[new]
            changed = np.flatnonzero((trial != sums).any(axis=(0, 1)))
            own[changed] = self.costs(trial[..., changed])
            if (value := self.pooled(own)) < now + temperature * 0.03**spent * rng.exponential():
                sums, costs, now, layout[sensor] = trial, own, value, new
                best = min(best, (now, list(layout)))
        return best[1]


def building(report, case, effort):
    site = {key: case[key] for key in ("max_range", "min_in_view", "known")}
    site["obstacles"] = [ju.Prism(**each) for each in case["obstacles"]]
    model = getattr(ju, case["model"].upper())(sigma=case["sigma"])
    mounts = [ju.Prism(**each) for each in case["mounts"]]
    goal = {"count": case["count"], "over": case["over"], "effort": effort}
    with harness.PeakMemory() as memory:
        layout, seconds = harness.timed(ju.place, model, mounts, case["targets"], **goal, **site)

    def add(solver, sensors, **more):
        found = ju.evaluate(model, sensors, case["targets"], **site)
        value = (np.max if case["over"] == "worst" else np.mean)(found.values()[found.served])
        scores = {"served": found.share_within(), "against_best": value / case["best_known"]}
        report.add("buildings", building=case["name"], solver=solver, **scores, **more)

    add("place", layout.sensors, seconds=seconds, peak_mb=memory.peak, gap=layout.gap)
    peers = Peers(case, mounts, site)
    for search in (peers.greedy, peers.annealing):
        add(search.__name__, peers.spots[search(np.random.default_rng(0), seconds)])


def drawn_floor(seed, length, depth):
    """Rooms of uneven width on both sides of a corridor, each with a door, and some cupboards."""
    rng, walls = np.random.default_rng(seed), []
    for near, far in ((depth / 2 - 1, 0), (depth / 2 + 1, depth)):
        cuts = np.cumsum(rng.choice([1.8, 3.5, 4.5, 6, 9], 40))
        cuts = [0, *cuts[cuts < length - 2], length]
        for west, east in itertools.pairwise(cuts):
            door = rng.uniform(west + 0.2, east - 1.1)
            walls += [[(west, near), (door, near)], [(door + 0.9, near), (east, near)]]
            walls.append([(east, near), (east, far)])
    solid = shapely.union_all(shapely.buffer(shapely.linestrings(walls), 0.06, cap_style="square"))
    return shapely.box(0, 0, length, depth) - solid, [ju.Prism(x) for x in shapely.get_parts(solid)]


def floors(report, quick):
    """Too few sensors for every room. The yardstick is ten times the effort under another seed."""
    model, site = ju.TOA(sigma=0.1), {"max_range": 20, "min_in_view": 3, "known": "z"}
    for seed, (length, depth, count) in enumerate([(24, 12, 18), (40, 14, 30), (60, 18, 40)]):
        floor, walls = drawn_floor(seed, length, depth)
        targets = ju.Prism(floor.buffer(-0.1), (1.2, 1.2)).grid(step=length / 56)
        given = model, [ju.Prism(floor, (2.7, 2.7))], targets
        goal = site | {"obstacles": walls, "count": count, "accuracy": 0.3}
        layout, seconds = harness.timed(ju.place, *given, **goal, effort=0.01 if quick else 1)
        longer = layout if quick else ju.place(*given, **goal, effort=10, seed=1)
        shares = {"usable": layout.usable, "best_known": longer.usable}
        report.add("floors", size=f"{length} x {depth} m", count=count, **shares, seconds=seconds)
        if quick:
            return
    with load_site(harness.DATA / "faults" / "sites" / "warehouse.toml") as warehouse:
        arguments = warehouse.arguments() | {"accuracy": 0.3, "coverage": 0.95}
    layout, seconds = harness.timed(ju.place, **arguments)
    report.add("fewest", count=len(layout.sensors), usable=layout.usable, seconds=seconds)


def scale(report):
    rng, model = np.random.default_rng(0), ju.TDOA(sigma=0.1)
    corners = rng.uniform(0, [190, 95], (200, 2))
    racks = [ju.Box([*each, 0], [*(each + rng.uniform(1, 5, 2)), 4]) for each in corners]
    sensors = rng.uniform([0, 0, 5], [200, 100, 7], (120, 3))
    floor = ju.Box([0, 0, 1], [200, 100, 1]).grid([400, 250, 1])
    for reach in (30, None):
        seconds = harness.timed(
            ju.evaluate, model, sensors, floor, obstacles=racks, max_range=reach
        )[1]
        report.add("evaluate", max_range=reach, seconds=seconds)
    hall, floor = ju.Box([0, 0, 0], [80, 40, 8]), ju.Box([1, 1, 1], [79, 39, 1]).grid([200, 100, 1])
    layout, seconds = harness.timed(
        ju.place, model, [*hall.walls(), hall.ceiling()], floor, count=60
    )
    report.add("open hall", seconds=seconds, gap=layout.gap)


def main():
    options = harness.parser("buildings", __doc__).parse_args()
    report = harness.Report("buildings", options.output)
    for case in harness.cases("buildings")[: 1 if options.quick else None]:
        building(report, case, 0.01 if options.quick else 1.0)
    floors(report, options.quick)
    if not options.quick:
        scale(report)


if __name__ == "__main__":
    main()
