"""`optimize` on nine choices among candidates, against an exchange in NumPy and against CVXPY."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import jax_utmost as ju
from benchmarks import harness, selection_peers, study
from benchmarks.selection_cases import BEST, CASES, RELAXED, linear_d_large

SECTIONS = "quality", "rates", "shares", "cold"
COLD = "import jax_utmost as ju; from benchmarks import selection_cases as c; ju.optimize(**c.{}())"


def _excess(best, values, other):
    """As a share of the variance."""
    logarithmic = best.criterion == "D"
    return np.expm1((values - other) / best.crlb.shape[-1]) if logarithmic else values / other - 1


def quality(report, names, seeds):
    for name in names:
        case = CASES[name]
        found, seconds = zip(
            *(harness.timed(ju.optimize, **case(), seed=k) for k in range(seeds)), strict=True
        )
        excess = _excess(found[0], np.array([each.value for each in found]), BEST[case])
        report.add(
            "quality",
            case=name,
            seeds=seeds,
            at_best=int(np.sum(excess < 1e-4)),
            worst=excess.max(),
            proved=sum(each.proved for each in found),
            efficiency=found[0].efficiency,
            bound_over_relaxation=_excess(
                found[0], found[0].lower_bound, RELAXED.get(case, np.nan)
            ),
            seconds=float(np.median(seconds)),
        )


def rates(report, names, seconds):
    """Ours is a whole call, with its table and its bound. The peer's table is ready made."""
    ratios = []
    with ProcessPoolExecutor(harness.CORES, multiprocessing.get_context("spawn")) as pool:
        for name in names:
            case, best = CASES[name](), BEST[CASES[name]]
            table = selection_peers.tabulated(case)
            jobs = [
                pool.submit(selection_peers.exchanges, table, k, seconds)
                for k in range(harness.CORES)
            ]
            values, times = zip(*(job.result() for job in jobs), strict=True)
            theirs = np.concatenate(values)
            ju.optimize(**case, starts=1)
            ours, taken = harness.timed(ju.optimize, **case, starts=min(6 * len(theirs), 100_000))
            rate, peer = ours.starts / taken, len(theirs) / np.mean(times)
            ratios.append(rate / peer)
            report.add(
                "rates",
                case=name,
                starts_per_second=rate,
                numpy=peer,
                times_as_fast=rate / peer,
                at_best=np.mean(_excess(ours, ours.values, best) < 1e-4),
                numpy_at_best=np.mean(_excess(ours, theirs, best) < 1e-4),
            )
    report.add("against_numpy", geometric_mean=np.exp(np.log(ratios).mean()))


def shares(report, quick):
    case = linear_d_large()
    for unknowns in (3,) if quick else (10, 20):
        rows = case["design"].candidates[: 50 if quick else None, :unknowns]
        for criterion in "D" if quick else "ADE":
            given = case["model"], ju.Shares(rows), np.zeros((1, unknowns)), criterion
            ju.optimize(*given)
            ours, seconds = harness.timed(ju.optimize, *given)
            value, theirs = selection_peers.shares_by_cvxpy(rows, criterion)
            row = {"seconds": seconds, "cvxpy": theirs, "times_as_fast": theirs / seconds}
            row |= {"proved": ours.proved, "excess": _excess(ours, ours.value, value)}
            report.add("shares", criterion=criterion, unknowns=unknowns, **row)


def main():
    parser = harness.parser("selection", __doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    report, quick = harness.Report("selection", options.output), options.quick
    names = ["linear_a"] if quick else options.cases
    if "quality" in options.only:
        quality(report, names, 1 if quick else options.seeds)
    if "rates" in options.only:
        rates(report, names, 0.1 if quick else 1.5)
    if "shares" in options.only:
        shares(report, quick)
    for name in [*names, "many_candidates"] if "cold" in options.only and not quick else ():
        with tempfile.TemporaryDirectory() as home:
            cost = study.in_a_new_process(study.ROOT, home, "-c", COLD.format(name))
        report.add("cold", case=name, **cost)


if __name__ == "__main__":
    main()
