"""Limits, hybrids, priors and fixed sensors: the quality of the search, its proofs and its cost."""

import itertools

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

import jax_utmost as ju
from benchmarks import harness, problems
from benchmarks.host_peers import gradient_tolerance, log_value_and_gradient
from benchmarks.search import excess_of, summarize

FAMILIES = [
    *("above", "sector", "own_sectors", "known_height", "unknown_power", "plane", "hybrid"),
    *("hybrid_angles", "bearings", "prior", "prior_two_sensors", "two_fixed"),
]


def arguments_of(case):
    """Those of `solve`, for a stored case."""
    arguments = {key: case[key] for key in case.keys() - {"name", "models", *"ADE"}}
    if "fixed" in case:
        arguments["fixed"] = {int(index): each for index, each in case["fixed"].items()}
    models = [
        getattr(ju, each["kind"].upper())(**{key: each[key] for key in each.keys() - {"kind"}})
        for each in case["models"]
    ]
    return arguments | {"model": models}


def draw(family, kind, size, count, seed=0):
    """The arguments of `solve` for a batch like the stored cases of that name."""
    count, rng = 2 if family == "prior_two_sensors" else count, np.random.default_rng(seed)
    batch, other = (problems.draw(kind, size, count, seed=seed + k) for k in (0, 100))
    own = getattr(ju, kind.upper())(batch.cov)
    unknown = ju.RSS(batch.cov, path_loss=3, known_power=False)
    bearings = ju.AOA(other.cov * 0.03**2)

    def uniform(low, high, width=1):
        return rng.uniform(low, high, (size, width))

    above = {"elevation": (uniform(0.03, 0.27), uniform(0.55, 1.3))}
    first, firsts = uniform(-3, 3), uniform(-3, 3, count)
    sector = {"azimuth": (first, first + uniform(1.1, 3.5))}
    factor = rng.normal(size=(size, 3, 5))
    prior = {"prior": factor @ factor.mT * (0.2 if kind != "rss" else 2)}
    return {"model": own, "ranges": batch.ranges / 7} | {
        "above": above,
        "sector": above | sector,
        "own_sectors": {"elevation": (-0.35, 1.05), "azimuth": (firsts, firsts + 1.6)},
        "known_height": above | sector | {"known": "z"},
        "unknown_power": {"model": unknown},
        "plane": sector | {"model": unknown, "dim": 2},
        "hybrid": {"model": [own, ju.RSS(other.cov * 4, path_loss=3)]},
        "hybrid_angles": above | {"model": [own, bearings]},
        "bearings": {"model": bearings},
        "prior": prior,
        "prior_two_sensors": prior,
        "two_fixed": {"fixed": dict(enumerate(rng.normal(size=(2, 3))))},
    }[family]


def outside(design):
    """The number of sensors that stand outside their limits."""
    count = 0
    if design.elevation_limits:
        low, high = design.elevation_limits
        count += np.sum((design.elevations < low) | (design.elevations > high))
    if design.azimuth_limits:
        low, high = design.azimuth_limits
        count += np.sum((design.azimuths - low) % (2 * np.pi) > high - low)
    return int(count)


def _rows(design, best):
    axes = design.crlb.shape[-1] - len(design.known)
    excess = excess_of(design.criterion, design.value, best, axes)
    columns = map(np.atleast_1d, (excess, design.gap, design.starts))
    return [(design.criterion, *row) for row in zip(*columns, strict=True)]


def stored(report, criteria, names=""):
    found = [
        (case["name"], ju.solve(criterion=criterion, **arguments_of(case)), case[criterion])
        for case, criterion in itertools.product(harness.cases("limits"), criteria)
        if case["name"].startswith(names)
    ]
    for title, prefix in (("stored", ""), ("stored, two fixed", "two_fixed")):
        chosen = [each[1:] for each in found if each[0].startswith(prefix)]
        # The stored values have nine digits.
        rows = [row for design, own in chosen for row in _rows(design, own["best_known"])]
        strays = sum(outside(design) for design, _ in chosen)
        summarize(report, title, rows, tolerance=1e-4, rounding=2e-8, outside=strays)


def drawn(report, family, count, size, criteria, starts):
    """The best known value is that of many random starts under another seed."""
    rows, strays = [], 0
    for criterion, (seed, kind) in itertools.product(criteria, enumerate(["toa", "tdoa", "rss"])):
        arguments = draw(family, kind, size, count, seed) | {"criterion": criterion}
        design = ju.solve(**arguments)
        rows += _rows(design, ju.solve(**arguments, starts=starts, seed=1, certify=False).value)
        strays += outside(design)
    summarize(report, f"{family}, {count} sensors", rows, tolerance=1e-4, outside=strays)


def cost(report, size, repeats, families=("above", "sector", "prior")):
    """With 8 starts for A, against the same noise with nothing else. Both warm, and in turns."""
    for family, certify in itertools.product(families, (True, False)):
        own = draw(family, "toa", size, 6)
        seconds = [
            [
                harness.timed(ju.solve, **arguments, starts=8, certify=certify)[1]
                for arguments in (own, {"model": own["model"]})
            ]
            for _ in range(repeats + 1)
        ]
        with_it, plain = np.median(seconds[1:], axis=0)
        report.add("cost", problem=family, certify=certify, ratio=with_it / plain)


def directions(angles):
    cos, sin = np.cos(angles), np.sin(angles)
    return np.stack([cos[0] * cos[1], sin[0] * cos[1], sin[1]], axis=-1)


def scipy_angles(W, start, low, high):
    """L-BFGS-B for A over azimuths and elevations ``(2, m)``, with the exact gradient."""

    def objective(x):
        cos, sin = np.cos(x).reshape(2, -1), np.sin(x).reshape(2, -1)
        H = np.array([cos[0] * cos[1], sin[0] * cos[1], sin[1]]).T
        try:
            value, G = log_value_and_gradient("A", W, H, 1.0)
        except np.linalg.LinAlgError:  # a step has put the sensors in two corners
            return 40.0, 0 * x
        tilt = G[:, 2] * cos[1] - sin[1] * (G[:, 0] * cos[0] + G[:, 1] * sin[0])
        return value, np.concatenate([G[:, 1] * H[:, 0] - G[:, 0] * H[:, 1], tilt])

    bounds = optimize.Bounds(low.ravel(), high.ravel())
    options = {"gtol": gradient_tolerance(len(W)) / 2, "ftol": 1e-13}
    return optimize.minimize(
        objective, start.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).fun


def against_scipy(report, size, few):
    """Eight starts each, on one thread. SciPy takes the first ``few`` scenarios."""
    for family in ("above", "sector"):
        own = draw(family, "toa", size, 6)
        ends = own.get("azimuth", (-np.inf, np.inf)), own["elevation"]
        low, high = (
            np.stack([np.broadcast_to(end, (size, 6)) for end in pair])
            for pair in zip(*ends, strict=True)
        )
        rng = np.random.default_rng(0)
        angles = rng.uniform(np.maximum(low, -np.pi), np.minimum(high, 3 * np.pi), (8, *low.shape))
        options = own | {"init": directions(angles.swapaxes(0, 1)), "starts": 1, "certify": False}
        ju.solve(**options, threads=1)
        design, ours = harness.timed(ju.solve, **options, threads=1)
        W = np.linalg.inv(own["model"].arrays["cov"])
        jobs = [
            (W[row], start[:, row], low[:, row], high[:, row])
            for start in angles
            for row in range(few)
        ]
        with threadpool_limits(1):
            logs, theirs = harness.timed(list, itertools.starmap(scipy_angles, jobs))
        ratio = design.value[:, :few].min(axis=0) / np.exp(logs).reshape(8, few).min(axis=0)
        report.add(
            "against_scipy",
            problem=family,
            times_as_fast=theirs / few / (ours / size),
            we_are_lower=float(np.mean(ratio < 1 - 1e-4)),
            scipy_is_lower=float(np.mean(ratio > 1 + 1e-4)),
        )


def main():
    parser = harness.parser("limits", __doc__)
    parts = ["stored", "drawn", "cost", "scipy"]
    parser.add_argument("--only", nargs="*", choices=parts, default=parts)
    parser.add_argument("--sensors", nargs="*", type=int, default=[6], help="of drawn problems")
    options = parser.parse_args()
    report, quick = harness.Report("limits", options.output), options.quick
    criteria = "A" if quick else "ADE"
    if "stored" in options.only:
        stored(report, criteria, "sector" * quick)
    if "drawn" in options.only:
        for count, family in itertools.product(options.sensors, ["sector"] if quick else FAMILIES):
            drawn(report, family, count, 3 if quick else 60, criteria, 16 if quick else 512)
    if "cost" in options.only:
        cost(report, *((8, 1, ["sector"]) if quick else (8192, 5)))
    if "scipy" in options.only:
        against_scipy(report, *((4, 2) if quick else (4096, 200)))


if __name__ == "__main__":
    main()
