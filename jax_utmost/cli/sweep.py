"""`jax-utmost sweep`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jax_utmost.cli import interrupts, options, shared
from jax_utmost.cli.options import text
from jax_utmost.common.tables import tables_of


def sweep(
    file: Annotated[
        Path,
        Argument(help="A sweep in TOML, YAML or JSON. If it names a Python file, that is run."),
    ],
    *,
    output: Annotated[
        Path,
        Option(
            "--output",
            "-o",
            metavar="DIR",
            help="The folder of Parquet parts. A second run goes on from them.",
        ),
    ],
    noise: options.NoiseFile = None,
    csv: Annotated[Path | None, text("Also write the table as CSV.", "FILE")] = None,
    show: options.Showing,
    x: Annotated[str | None, Option("--x", help="The column along the plot.")] = None,
    y: Annotated[
        str | None, Option("--y", help="A second column, for several lines or a heat map.")
    ] = None,
    run: options.Running,
    fused: options.Fused = None,
    threads: Annotated[int | None, text("Host threads, by default one for each core.")] = None,
    coordinator: Annotated[
        str | None, text("Where process 0 of a shared sweep listens.", "HOST:PORT")
    ] = None,
    processes: Annotated[int | None, text("How many processes share the sweep.")] = None,
    process_id: Annotated[int | None, text("This one's number, from 0.")] = None,
) -> None:
    """Solve many scenarios into a folder that survives interruption."""
    import jax

    import jax_utmost as ju
    from jax_utmost.sweeps import team

    for path in (show.plot, csv):
        if path and path.absolute().parent == output.absolute():
            raise ValueError(
                f"write {path.name} outside {output}: some readers refuse a folder of mixed files"
            )
    shared.check_output(show.plot)
    shared.check_output(csv, (".csv",))
    shared.use_cache(not run.no_cache)
    interrupts.last_words += ": the finished parts are kept, and the same command goes on from them"
    team.join(output, coordinator, processes, process_id)
    try:
        with shared.for_json_alone(show.json):
            result = ju.sweep(
                file, output, noise=noise, device=run.device, threads=threads, fused=fused
            )
    except OSError as error:
        raise OSError(
            error.errno,
            f"{error.strerror if not error.filename else error}. Finished parts are kept, "
            "and the same command goes on from them",
        ) from error
    first = jax.process_index() == 0
    if jax.distributed.is_initialized():
        jax.distributed.shutdown()
    if not first:
        return
    if csv:
        result.to_csv(csv)
    if show.json:
        shared.print_json({"folder": str(output), **result.summary})
    else:
        shared.print_tables(tables_of(result))
    if show.plot:
        shared.draw(show.plot, [(lambda ax: ju.plot.sweep(result, ax, x=x, y=y), 2)])
