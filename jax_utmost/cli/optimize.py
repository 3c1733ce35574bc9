"""`jax-utmost optimize`."""

import contextvars
import threading
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from jax_utmost.cli import interrupts, options, shared
from jax_utmost.cli.options import text
from jax_utmost.common.tables import tables_of


def optimize(
    file: Annotated[
        Path,
        Argument(help="A Python file that defines problem, a dict of the arguments. It is run."),
    ],
    *,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write the answer as .json, .npz or .mat, or the design as .csv.",
        ),
    ] = None,
    criterion: Annotated[str | None, text("A, D, E or G, in place of the file's.")] = None,
    starts: Annotated[int | None, text("Exactly this many starts.")] = None,
    seed: options.Seed = None,
    time_limit: Annotated[float | None, text("Seconds after which the search ends.")] = None,
    show: options.Showing,
    run: options.Running,
    fused: options.Fused = None,
) -> None:
    """Find the best design for your own model."""
    import jax_utmost as ju
    from jax_utmost.files import solutions
    from jax_utmost.files.problem import run_problem_file, showing_lines_of
    from jax_utmost.search.optimize import stopping

    shared.check_output(show.plot)
    shared.check_output(output, (".json", *solutions.SUFFIXES))
    shared.use_cache(not run.no_cache)
    overrides = shared.given(
        criterion=criterion,
        starts=starts,
        seed=seed,
        time_limit=time_limit,
        device=run.device,
        fused=fused,
    )
    stop, context = threading.Event(), contextvars.copy_context()
    context.run(stopping.set, stop)
    with shared.for_json_alone(show.json):
        arguments = run_problem_file(file) | overrides
        with interrupts.winding_up(stop), showing_lines_of(file):
            best = context.run(ju.optimize, **arguments)
    if output and output.suffix.lower() == ".json":
        shared.write_json(output, solutions.fields_of(best))
    elif output:
        solutions.write_solution(output, best)
    if show.json:
        shared.print_json(solutions.fields_of(best))
    else:
        shared.print_tables(tables_of(best))
    if show.plot:
        shared.draw(show.plot, [(lambda ax: ju.plot.design(best, ax), 2)])
    if stop.is_set():
        raise Exit(interrupts.CODE)
