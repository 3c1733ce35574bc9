"""Solves a second against every peer, on every device that JAX sees."""

import itertools

import jax
import numpy as np

from benchmarks import harness, problems
from benchmarks.harness import timed
from benchmarks.host_peers import HOST_PEERS
from benchmarks.jax_peers import JAX_PEERS
from benchmarks.race import OURS, Race, useful

KINDS = "toa", "tdoa", "rss"
SCENARIOS = {4: 24576, 6: 24576, 16: 6144, 64: 384, 256: 54}
SECTIONS = "headline", "sizes", "batches", "single"


def _time_against_a(batch, criterion, device):
    """In turns, as the machine's speed may drift."""

    def seconds(criterion):
        return timed(batch.solve, criterion, starts=1, certify=False, device=device)[1]

    return float(np.median([seconds(criterion) / seconds("A") for _ in range(5)]))


def headline(report, device, quick):
    """Six sensors, float64, each model apart."""
    seconds, many, searched = (0.1, 256, 64) if quick else (2.0, 32768, 4096)
    for kind in KINDS[: 1 if quick else 3]:
        case = {"device": str(device), "model": kind}

        def race(scenarios, criterion, kind=kind):
            return Race([kind], 6, scenarios, criterion, "float64", device, seconds)

        one = race(many, "A")
        ours = report.add("headline", **case, task="one start", **one.ours(5))
        names = ["Optax, lax.map", "SciPy L-BFGS-B"] + ["Optax, vmap"] * (not quick)
        rates = {
            name: useful(report.add("headline", **case, task="one start", **one.peer(name)))
            for name in names
        }
        optax = max(rate for name, rate in rates.items() if "Optax" in name)
        search = report.add(
            "headline",
            **case,
            task="search with proof",
            **race(searched, "A").ours(5, starts=None, certify=True),
        )
        ratios = {
            "against_optax": useful(ours) / optax,
            "against_scipy": useful(ours) / rates["SciPy L-BFGS-B"],
            # Sixteen starts are sixteen independent solves.
            "search_against_optax_16": useful(search) / (optax / 16),
        }
        for criterion in "" if quick else "DE":
            task = f"one start, {criterion}"
            report.add("headline", **case, task=task, **race(many, criterion).ours(1))
            ratios[f"{criterion}_time_against_A"] = _time_against_a(one.sets[0], criterion, device)
        report.add("ratios", **case, **ratios)


def sizes(report, device, quick, counts):
    cells = [
        *itertools.product(counts, "ADE", ["float64"]),
        *itertools.product({6} & set(counts), "ADE", ["float32"]),
    ]
    for count, criterion, dtype in cells[:1] if quick else cells:
        race = Race(
            KINDS,
            count,
            192 if quick else SCENARIOS[count],
            criterion,
            dtype,
            device,
            0.1 if quick else 0.8,
        )
        case = {"device": str(device), "sensors": count, "criterion": criterion, "dtype": dtype}
        ours = report.add("sizes", **case, **race.ours())
        names = [
            *JAX_PEERS,
            *(HOST_PEERS if device.platform == "cpu" and dtype == "float64" else ()),
        ]
        best = max((report.add("sizes", **case, **race.peer(name)) for name in names), key=useful)
        report.add(
            "leads",
            **case,
            fastest_peer=best["solver"],
            lead=useful(ours) / useful(best) if useful(best) else None,
        )


def batches(report, devices, quick):
    rates = {}
    for device, dtype in itertools.product(
        devices, ["float64"] if quick else ["float64", "float32"]
    ):
        for scenarios in (1, 100) if quick else (1, 10, 100, 1000, 10_000, 100_000):
            row = Race(["toa"], 6, scenarios, "A", dtype, device, 1.0).ours(
                3 if scenarios > 1000 else 21
            )
            report.add("batches", device=str(device), dtype=dtype, scenarios=scenarios, **row)
            rates.setdefault((device, dtype), {})[scenarios] = row["solves_per_second"]
    for (device, dtype), own in rates.items():
        if device.platform != "cpu":
            wins = [size for size, rate in own.items() if rate > rates[devices[0], dtype][size]]
            report.add(
                "against_cpu",
                device=str(device),
                dtype=dtype,
                wins_from_batch=min(wins, default=None),
            )


def single(report):
    one = problems.draw("toa", 101, 6)
    times = [timed(one.part(row).solve, "A", starts=1, certify=False)[1] for row in range(len(one))]
    report.add("single", seconds=float(np.median(times)))


def draw(document, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    rows = [row for row in document["sizes"] if row["dtype"] == "float64"]
    lines = list(dict.fromkeys((row["solver"], row["device"]) for row in rows))
    several = len({device for _, device in lines}) > 1
    for ax, criterion in zip(figure.subplots(1, 3, sharey=True), "ADE", strict=True):
        for index, (solver, device) in enumerate(lines):
            own = [
                row
                for row in rows
                if (row["solver"], row["device"], row["criterion"]) == (solver, device, criterion)
            ]
            label = (f"{solver} ({device})" if several else solver) if criterion == "A" else None
            rates = [useful(row) or np.nan for row in own]
            ax.plot(
                [row["sensors"] for row in own],
                rates,
                "o-",
                color=f"C{index}",
                label=label,
                markersize=4,
                linewidth=3 if solver == OURS else 1,
            )
        ax.set(
            xscale="log",
            yscale="log",
            xlabel="sensors",
            title=f"criterion {criterion}",
            xlim=(3.3, 310),
            ylim=(0.1, 3e6),
        )
        ax.set_xticks(list(SCENARIOS), list(map(str, SCENARIOS)))
        ax.tick_params(which="minor", bottom=False, labelbottom=False)
        ax.grid(alpha=0.3)
    figure.axes[0].set_ylabel("converged solves a second")
    figure.legend(loc="outside right center", frameon=False)
    hardware = document["machine"]
    figure.suptitle(
        f"{hardware['cores']} cores of {hardware['processor']}, JAX {hardware['versions']['jax']}, "
        "float64",
        fontsize="medium",
    )
    figure.savefig(path, dpi=100)


def main():
    parser = harness.parser("speed", __doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument(
        "--sensors", nargs="+", type=int, choices=list(SCENARIOS), default=list(SCENARIOS)
    )
    options = parser.parse_args()
    report = harness.Report("speed", options.output)
    devices = list(dict.fromkeys([jax.devices("cpu")[0], jax.devices()[0]]))
    for device in devices:
        if "headline" in options.only:
            headline(report, device, options.quick)
        if "sizes" in options.only:
            sizes(report, device, options.quick, [6] if options.quick else options.sensors)
            draw(report.document, options.output / "speed.png")
    if "batches" in options.only:
        batches(report, devices, options.quick)
    if "single" in options.only:
        single(report)
    if len(devices) == 1:
        print("JAX sees no GPU, so there is no table of CPU against GPU.")


if __name__ == "__main__":
    main()
