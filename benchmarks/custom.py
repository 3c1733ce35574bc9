"""`optimize` on eight problems of the user's own, against SciPy and Optax."""

import functools
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

import jax_utmost as ju
from benchmarks import harness, jax_peers, study
from benchmarks.custom_cases import BEST, CASES

SMOOTH = list(CASES)[:6]
SECTIONS = "quality", "rates", "cold", "growth"
COLD = "import jax_utmost as ju; from benchmarks import custom_cases as c; ju.optimize(**c.{}())"


def peers_problem(name):
    """As a skilled user would write it: the logarithm of the criterion, in a unit box, with the
    information scaled to a unit diagonal. Also which coordinates are angles."""
    case = CASES[name]()
    model, design = case["model"], case["design"]
    as_array = functools.partial(jnp.asarray, dtype=float)
    points = jax.tree.map(as_array, case["unknowns"], is_leaf=lambda x: isinstance(x, list))

    def end(side, angle):
        ends = jax.tree.map(lambda x: getattr(x, side, np.full(x.shape, angle)), design)
        return ravel_pytree(ends)

    (low, unravel), high = end("low", 0.0), end("high", 2 * np.pi)[0]

    def variance(design, point):
        def whitened(flat):
            readings = model.readings(design, unravel_point(flat))
            sigma = model.sigma(design, point) if callable(model.sigma) else model.sigma
            return ravel_pytree(jax.tree.map(jnp.divide, readings, sigma))[0]

        def by_key(of):
            if not isinstance(point, dict):
                return jnp.full(point.shape, of(None))
            return ravel_pytree({key: jnp.full(x.shape, of(key)) for key, x in point.items()})[0]

        flat, unravel_point = ravel_pytree(point)
        prior = model.prior_sigma if model.prior_sigma is not None else np.inf
        known = by_key(lambda key: prior.get(key, np.inf) if isinstance(prior, dict) else prior)
        J = jax.jacfwd(whitened)(flat)
        F = J.T @ J + jnp.diag(known**-2.0)
        scale = jnp.diag(F) ** -0.5
        root = jnp.linalg.cholesky(F * scale[:, None] * scale)
        inverse = jax.scipy.linalg.solve_triangular(root, jnp.diag(scale), lower=True)
        return (inverse**2).sum(0) @ by_key(lambda key: float(model.interest in (None, key)))

    def objective(x):
        own = unravel(low + x * (high - low))
        return jnp.log(jax.vmap(functools.partial(variance, own))(points).mean())

    return objective, np.isnan(end("low", np.nan)[0])


def by_scipy(name, seed, seconds):
    """In a worker process: the values of as many starts as fit, and their time."""
    from threadpoolctl import threadpool_limits

    jax.config.update("jax_cpu_enable_async_dispatch", False)
    with jax.enable_x64(True), threadpool_limits(1):
        objective, angles = peers_problem(name)
        both, rng = jax.jit(jax.value_and_grad(objective)), np.random.default_rng(seed)

        def plain(x):
            value, gradient = map(np.asarray, both(x))
            return (value, gradient) if np.isfinite(value) else (1e3, np.zeros_like(x))

        bounds = [(None, None) if angle else (0, 1) for angle in angles]
        plain(rng.random(len(angles)))
        values, began = [], time.perf_counter()
        while time.perf_counter() - began < seconds:
            start = rng.random(len(angles))
            values.append(optimize.minimize(plain, start, (), "L-BFGS-B", True, bounds=bounds).fun)
        return np.exp(values), time.perf_counter() - began


def by_optax(name, count):
    """Optax has no bounds, so a sine keeps each variable within its own."""
    with jax.enable_x64(True):
        objective, angles = peers_problem(name)

    def unbounded(y):
        return objective(jnp.where(angles, y / (2 * np.pi), (1 + jnp.sin(y)) / 2))

    def run(y):
        return unbounded(jax_peers.minimized(unbounded, y, 1e-4, 500))

    def batch(seed):
        with jax.enable_x64(True):
            starts = np.random.default_rng(seed).uniform(-np.pi, np.pi, (count, len(angles)))
            return np.exp(np.asarray(runs(starts)))

    runs = jax.jit(jax.vmap(run))
    batch(0)
    with ThreadPoolExecutor(harness.CORES) as pool:
        seeds = range(1, 1 + harness.CORES)
        return harness.timed(lambda: np.concatenate(list(pool.map(batch, seeds))))


def _row(name, values, seconds):
    at_best = float(np.mean(values <= BEST[CASES[name]] * (1 + 1e-4)))
    rate = values.size / seconds
    return {"starts_per_second": rate, "at_best": at_best, "at_best_per_second": rate * at_best}


def rates(report, names, quick):
    ratios, spawn = [], multiprocessing.get_context("spawn")
    for name in names:
        batch = CASES[name]() | {"scenarios": np.zeros(2 if quick else 16), "starts": 1024}
        ju.optimize(**batch | {"starts": 1})
        found, seconds = harness.timed(ju.optimize, **batch)
        rows = {"jax-utmost": _row(name, found.values, seconds)}
        with ProcessPoolExecutor(harness.CORES, spawn) as pool:
            jobs = [
                pool.submit(by_scipy, name, seed, 0.1 if quick else 3)
                for seed in range(harness.CORES)
            ]
            values, times = zip(*(job.result() for job in jobs), strict=True)
        rows["SciPy L-BFGS-B"] = _row(name, np.concatenate(values), np.mean(times))
        if not quick:
            rows["Optax, vmap"] = _row(name, *by_optax(name, 64))
        for solver, row in rows.items():
            lead = {f"our_{key}": x / max(row[key], 1e-9) for key, x in rows["jax-utmost"].items()}
            del lead["our_at_best"]
            report.add("rates", case=name, solver=solver, **row, **lead)
            ratios += [list(lead.values())] * solver.startswith("SciPy")
    starts, at_best = np.exp(np.log(ratios).mean(axis=0)).tolist()
    report.add("against_scipy", mean_for_starts=starts, mean_for_starts_at_best=at_best)


def quality(report, names, seeds):
    for name in names:
        case, best = CASES[name](), BEST[CASES[name]]
        found = [ju.optimize(**case, seed=seed) for seed in range(seeds)]
        errors = np.array([(each.value - best) / abs(best) for each in found])
        row = {"seeds": seeds, "at_best": int(np.sum(errors < 1e-4)), "worst": errors.max()}
        report.add("quality", case=name, **row, starts=np.mean([each.starts for each in found]))


def growth(report):
    case = CASES["multistatic"]() | {"starts": 64}

    def seconds(**more):
        ju.optimize(**case | more)
        return np.median([harness.timed(ju.optimize, **case | more)[1] for _ in range(3)])

    def points(count):
        return np.random.default_rng(0).uniform(20, 80, (count, 2))

    report.add(
        "growth",
        ten_times_the_scenarios=seconds(scenarios=np.zeros(400)) / seconds(scenarios=np.zeros(40)),
        ten_times_the_points=seconds(unknowns=points(5000)) / seconds(unknowns=points(500)),
    )


def main():
    parser = harness.parser("custom", __doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    options = parser.parse_args()
    report, quick = harness.Report("custom", options.output), options.quick
    if "quality" in options.only:
        quality(report, ["multistatic"] if quick else CASES, 1 if quick else 20)
    if "rates" in options.only:
        rates(report, ["multistatic"] if quick else SMOOTH, quick)
    for name in CASES if "cold" in options.only and not quick else ():
        with tempfile.TemporaryDirectory() as home:
            cost = study.in_a_new_process(study.ROOT, home, "-c", COLD.format(name))
        report.add("cold", case=name, **cost)
    if "growth" in options.only and not quick:
        growth(report)


if __name__ == "__main__":
    main()
