"""The figures of `jax-utmost benchmark`."""

import numpy as np
from matplotlib.axes import Axes

from jax_utmost.benchmark.report import Report
from jax_utmost.plot.drawing import literal


def _labels(report: Report) -> list[str]:
    return list(dict.fromkeys(row.label for row in report.rows))


def by_task(report: Report, ax: Axes) -> None:
    """A bar for each row, on a scale of ratios."""
    tasks = list(dict.fromkeys(row.task for row in report.rows))
    labels = _labels(report)
    height = 0.8 / len(labels)
    rates = [row.rate for row in report.rows if row.rate] or [1.0]
    left = 10 ** np.floor(np.log10(min(rates) / 2))
    for place, label in enumerate(labels):
        rows = [row for row in report.rows if row.label == label]
        middles = [tasks.index(row.task) - 0.4 + (place + 0.5) * height for row in rows]
        lengths = [(row.rate or left) - left for row in rows]
        bars = ax.barh(middles, lengths, height, left, color=f"C{place}", label=literal(label))
        words = [
            "crashed" if row.error else f"{row.rate:,.0f}" + ("" if row.agrees else ", differs")
            for row in rows
        ]
        ax.bar_label(bars, words, padding=2, fontsize="x-small")
    ax.set(xscale="log", xlim=(left, 6 * max(rates)), xlabel="scenarios a second")
    ax.set_yticks(range(len(tasks)), tasks)
    ax.invert_yaxis()
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")


def by_batch(report: Report, ax: Axes) -> None:
    """The rows that were timed at several sizes of batch."""
    for row in report.rows:
        if len(row.rates) > 1:
            colour = f"C{_labels(report).index(row.label)}"
            ax.loglog(list(row.rates), list(row.rates.values()), "o-", color=colour)
            ax.set_title(f"task {row.task}", fontsize="medium")
    ax.set(xlabel="scenarios in a batch", ylabel="scenarios a second")
