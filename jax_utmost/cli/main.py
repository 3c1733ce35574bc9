"""`jax-utmost`: the commands, and one place that turns errors into messages."""

import sys
import warnings
from typing import Annotated

import typer

from jax_utmost import __version__
from jax_utmost.cli import (
    benchmark,
    calibrate,
    evaluate,
    optimize,
    options,
    place,
    plan,
    shared,
    simulate,
    solve,
    sweep,
)
from jax_utmost.common.text import printable
from jax_utmost.files.formats.inputs import watching

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    solve.solve,
    optimize.optimize,
    sweep.sweep,
    evaluate.evaluate,
    simulate.simulate,
    calibrate.calibrate,
    plan.plan,
    place.place,
):
    app.command(no_args_is_help=True)(options.flattened(command))
app.command()(options.flattened(benchmark.benchmark))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Where should sensors stand so that a source is located best?"""


def _warn(message: object, *where: object, **more: object) -> None:
    shared.NOTES.append(str(message))
    print(f"warning: {printable(str(message))}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), watching(shared.protect):
        warnings.showwarning, shared.NOTES[:], shared.OUTPUTS[:] = _warn, [], []
        try:
            sys.exit(app(arguments, prog_name="jax-utmost", standalone_mode=False) or 0)
        except (ValueError, OSError, MemoryError) as error:
            own = isinstance(error, OSError) and error.strerror and not error.filename
            message = error.strerror if own else str(error) or "out of memory"  # type: ignore[union-attr]
            print(f"error: {printable(str(message))}", file=sys.stderr)
            sys.exit(1 if isinstance(error, OSError | MemoryError) else 2)
        except Exception as error:
            # Typer's own errors, whose class moves between its releases.
            if not hasattr(error, "format_message"):
                raise
            message = error.format_message()
            print(
                message if "Usage:" in message else f"error: {printable(message)}", file=sys.stderr
            )
            sys.exit(2)
