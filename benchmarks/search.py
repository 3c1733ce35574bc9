"""How often the default search finds the global optimum, and how often it proves it."""

import itertools
import time

import numpy as np
from threadpoolctl import threadpool_limits

import jax_utmost as ju
from benchmarks import harness, problems
from benchmarks.host_peers import scipy_lbfgs


def model_of(case):
    options = {key: case[key] for key in ("path_loss", "unit") if key in case}
    return getattr(ju, case["model"].upper())(case["cov"], **options)


def summarize(report, name, results, tolerance=1e-5, rounding=1e-9, **more):
    """Each result is a criterion, the excess over the best known value, the gap, and the starts."""
    for criterion in ("A", "D", "E", "all"):
        chosen = [row[1:] for row in results if criterion in (row[0], "all")]
        if chosen:
            excess, gap, starts = np.array(chosen).T
            report.add(
                "search",
                problems=name,
                criterion=criterion,
                runs=len(gap),
                at_best=float(np.mean(excess <= tolerance)),
                proved=float(np.mean(gap <= 1e-6)),
                within_1_percent=float(np.mean(gap <= 0.01)),
                worst_gap=float(gap.max()),
                false_bounds=int(np.sum((1 + excess) * (1 - gap) > 1 + rounding)),
                mean_starts=float(starts.mean()),
                **more,
            )


def excess_of(criterion, value, best, dim):
    return np.expm1((value - best) / dim) if criterion == "D" else value / best - 1


def stored(report, quick):
    results = []
    for case, criterion in itertools.product(harness.cases("random"), "A" if quick else "ADE"):
        if not quick or (case["dim"], len(case["cov"])) == (3, 6):
            design = ju.solve(model_of(case), criterion, dim=case["dim"], ranges=case.get("ranges"))
            excess = excess_of(criterion, design.value, case[criterion]["best_known"], case["dim"])
            results.append((criterion, excess, design.gap, design.starts))
    summarize(report, "stored", results)


def drawn(report, name, shapes, each, starts, criteria):
    """The best known value is that of many random starts under another seed."""
    results = []
    for (count, dim), criterion in itertools.product(shapes, criteria):
        for seed, kind in enumerate(["toa", "tdoa", "rss"] + ["aoa"] * (dim == 2)):
            batch = problems.draw(kind, each, count, dim, seed + 1)
            design = batch.solve(criterion)
            best, unproved = design.value.copy(), np.flatnonzero(~design.proved)
            best[unproved] = (
                batch.part(unproved).solve(criterion, starts=starts, seed=1, certify=False).value
            )
            excess = excess_of(criterion, design.value, best, dim)
            results += [
                (criterion, *row) for row in zip(excess, design.gap, design.starts, strict=True)
            ]
    summarize(report, name, results)


def against_scipy(report, count, criteria):
    """SciPy restarts for as long as we took, once for each core, and finishes its last run."""
    ratios = []
    for criterion, (seed, kind) in itertools.product(criteria, enumerate(["toa", "tdoa", "rss"])):
        batch = problems.draw(kind, 3, count, seed=seed + 1)
        for row, W in enumerate(batch.weights()):
            design, seconds = harness.timed(batch.part(row).solve, criterion)
            deadline, found = time.perf_counter() + seconds * harness.CORES, []
            with threadpool_limits(1):
                while not found or time.perf_counter() < deadline:
                    found.append(
                        scipy_lbfgs(
                            criterion, W * 3 / W.trace(), problems.starts((count, 3), len(found))
                        )
                    )
            ratios.append(
                problems.size(criterion, W, design.directions)
                / problems.size(criterion, W, found).min()
            )
    worse = int(np.sum(np.array(ratios) > 1 + 1e-6))
    report.add(
        "against_scipy",
        sensors=count,
        problems=len(ratios),
        worse=worse,
        largest_excess=float(max(ratios) - 1),
    )


def main():
    parser = harness.parser("search", __doc__)
    parser.add_argument(
        "--sensors", nargs="*", type=int, default=[32, 100, 300], help="the large sizes"
    )
    options = parser.parse_args()
    report, criteria = harness.Report("search", options.output), "A" if options.quick else "ADE"
    stored(report, options.quick)
    if options.quick:
        drawn(report, "drawn", [(6, 3)], 3, 16, criteria)
        against_scipy(report, 6, criteria)
        return
    drawn(report, "drawn", list(itertools.product((4, 6, 10, 16), (2, 3))), 45, 192, criteria)
    for count in options.sensors:
        drawn(
            report,
            f"{count} sensors",
            [(count, 3)],
            max(600 // count // 3 * 3, 3),
            max(6400 // count, 16),
            criteria,
        )
        against_scipy(report, count, criteria)


if __name__ == "__main__":
    main()
