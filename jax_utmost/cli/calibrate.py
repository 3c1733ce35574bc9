"""`jax-utmost calibrate`."""

import functools
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jax_utmost.cli import options, shared
from jax_utmost.cli.options import text
from jax_utmost.common.tables import Table, tables_of


def calibrate(
    log: Annotated[Path, Argument(help="A table with a row for each reading or for each round.")],
    *,
    sensors: Annotated[Path, text("The sensors' ids and positions, as for evaluate.", "FILE")],
    model: Annotated[str, text("toa, tdoa or rss.")],
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="Write the noise to this .toml file."),
    ] = None,
    truth: Annotated[
        Path | None, text("The true positions with their times, if the log has none.", "FILE")
    ] = None,
    known: Annotated[
        str | None, text("Axes on which a fix is told the position, such as z.")
    ] = None,
    columns: Annotated[
        str | None,
        text(
            "By name or by number from 1, such as time=1,x=2,y=3,z=4,reading=5,sensor=9,tag=10. "
            "For a row for each round, reading=5:12 in the sensors' order."
        ),
    ] = None,
    truth_columns: Annotated[str | None, text("Those of the truth, if not time, x, y, z.")] = None,
    where: Annotated[
        list[str] | None, text("Take only such rows. May be repeated.", "COLUMN=VALUE")
    ] = None,
    unit: Annotated[str | None, text("The log's unit, such as mm or ns, if it names none.")] = None,
    speed: Annotated[str | None, text("For readings as times: light, air, water, or m/s.")] = None,
    height: Annotated[str | None, text("The tag's z, if the log has none.")] = None,
    decimal: Annotated[str | None, text("The log's decimal mark, . or ,")] = None,
    delimiter: Annotated[str | None, text("The log's separator.")] = None,
    key: Annotated[str | None, text("The sheet of a workbook that holds the log.")] = None,
    run: options.Running,
    show: options.Showing,
) -> None:
    """Fit the noise to a log of readings at known positions."""
    import jax_utmost as ju
    from jax_utmost.calibration.survey import KINDS, MAX_SENSORS
    from jax_utmost.common import checks
    from jax_utmost.files.formats import units
    from jax_utmost.files.layouts.read import conditions
    from jax_utmost.files.logs.read import LogOptions, read_log
    from jax_utmost.files.settings.noise import write_noise

    shared.check_output(show.plot)
    shared.check_output(output, (".toml",))
    shared.use_cache(not run.no_cache)
    kind = checks.one_of("model", model.lower(), KINDS)
    layout = ju.read_layout(sensors, max_rows=MAX_SENSORS)
    level = None if height is None else units.length("--height", height)
    tracked, written = (columns, truth, truth_columns), (decimal, delimiter, key)
    given = LogOptions(
        kind, conditions(where), *tracked, unit and unit.lower(), speed, level, *written
    )
    found = read_log(log, layout, given)
    axes = known and known.replace(",", "")
    fit = ju.calibrate(kind, *found[:3], known=axes, device=run.device)
    if output:
        write_noise(output, fit)
    notes = [*layout.notes[1:], *found.notes[1:]]
    if show.json:
        names = "growth reference_range offset slope sigma deviations error raw_error scale "
        document = shared.fields(fit, names + "scale_uncertainty method errors names rounds")
        noise = {"model": {"kind": kind, **fit.model.arrays}}
        shared.print_json(noise | document | {"read": found.notes, "notes": [*notes, *fit.notes]})
    else:
        read = Table(f"Read {found.notes[0]}", [], [["note", note] for note in notes])
        shared.print_tables([read, *tables_of(fit)])
    if show.plot:
        panels = ju.plot.residuals, ju.plot.correlations, ju.plot.real_against_predicted
        shared.draw(show.plot, [(functools.partial(panel, fit), 2) for panel in panels])
