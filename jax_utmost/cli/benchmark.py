"""`jax-utmost benchmark`."""

import functools
from typing import Annotated

import typer

from jax_utmost.cli import options, shared
from jax_utmost.cli.options import text


def benchmark(
    *,
    device: Annotated[
        str | None, text("What to hold against the CPU, such as gpu:1. By default, any GPU.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="One small batch for each task.")] = False,
    show: options.Showing,
) -> None:
    """Time this machine with and without fused kernels, and check their answers."""
    from jax_utmost.benchmark import run

    shared.check_output(show.plot)
    report = run.benchmark(device, quick)
    if show.json:
        shared.print_json(report._asdict() | {"rows": [row._asdict() for row in report.rows]})
    else:
        shared.print_tables(report.tables())
    if show.plot:
        from jax_utmost.plot.benchmark import by_batch, by_task

        curves = any(len(row.rates) > 1 for row in report.rows)
        panels = (by_task, by_batch) if curves else (by_task,)
        shared.draw(show.plot, [(functools.partial(panel, report), 2) for panel in panels])
    if not report.passed:
        raise typer.Exit(1)
