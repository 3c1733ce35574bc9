"""`jax-utmost calibrate`."""

import functools
from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Argument, Option

from jax_utmost.cli import options, shared
from jax_utmost.cli.options import text
from jax_utmost.common.tables import Table, tables_of


class SensorsReading(NamedTuple):
    """The options that read a layout in other commands."""

    sensors_columns: Annotated[str | None, text("The columns of the sensors' x, y and z.")]
    sensors_unit: Annotated[str | None, text("The unit of the sensors' file, if it names none.")]
    sensors_key: Annotated[str | None, text("The key, sheet or variable that holds the sensors.")]
    sensors_decimal: Annotated[str | None, text("The decimal mark of the sensors' file.")]
    sensors_delimiter: Annotated[str | None, text("The separator of the sensors' file.")]
    sensors_where: Annotated[list[str] | None, text("Take only such sensors.", "COLUMN=VALUE")]


def calibrate(
    log: Annotated[
        list[Path],
        Argument(
            help="Tables with a row for each reading or for each round, such as one a sensor."
        ),
    ],
    *,
    sensors: Annotated[Path, text("The sensors' ids and positions, as for evaluate.", "FILE")],
    model: Annotated[str, text("toa, tdoa, rss or aoa.")],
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
            "For a row for each round, reading=5:12 in the sensors' order. For pairs of TDOA, "
            "from=5,to=6. On the globe, lat=2,lon=3."
        ),
    ] = None,
    truth_columns: Annotated[str | None, text("Those of the truth, if not time, x, y, z.")] = None,
    where: Annotated[
        list[str] | None, text("Take only such rows. May be repeated.", "COLUMN=VALUE")
    ] = None,
    unit: Annotated[
        str | None, text("The log's unit, such as mm, ns, 15.65ps or deg, if it names none.")
    ] = None,
    speed: Annotated[str | None, text("For readings as times: light, air, water, or m/s.")] = None,
    negate: Annotated[bool, Option("--negate", help="Change the sign of the readings.")] = False,
    missing: Annotated[
        list[float] | None, text('A reading that means "not heard". May be repeated.', "NUMBER")
    ] = None,
    height: Annotated[str | None, text("The tag's z, if the log has none.")] = None,
    decimal: Annotated[str | None, text("The log's decimal mark, . or ,")] = None,
    delimiter: Annotated[str | None, text("The log's separator.")] = None,
    key: Annotated[str | None, text("The sheet of a workbook that holds the log.")] = None,
    sensors_reading: SensorsReading,
    run: options.Running,
    show: options.Showing,
) -> None:
    """Fit the noise to a log of readings at known positions."""
    import jax_utmost as ju
    from jax_utmost.calibration.calibrate import calibration_of
    from jax_utmost.calibration.laws import KINDS
    from jax_utmost.calibration.survey import MAX_SENSORS, Survey
    from jax_utmost.common import checks, units
    from jax_utmost.files.formats.text import with_prefix
    from jax_utmost.files.layouts.read import conditions
    from jax_utmost.files.logs.entries import LogOptions
    from jax_utmost.files.logs.read import read_log
    from jax_utmost.files.settings.noise import write_noise

    shared.check_output(show.plot)
    shared.check_output(output, (".toml",))
    shared.use_cache(not run.no_cache)
    kind = checks.one_of("model", model.lower(), tuple(KINDS))
    own = {name.removeprefix("sensors_"): x for name, x in sensors_reading._asdict().items()}
    try:
        layout = ju.read_layout(sensors, **own, max_rows=MAX_SENSORS)
    except ValueError as error:
        raise ValueError(with_prefix(str(error), "sensors")) from None
    given = LogOptions(
        kind,
        conditions(where),
        columns=columns,
        truth=truth,
        truth_columns=truth_columns,
        unit=unit and unit.lower(),
        speed=speed,
        height=None if height is None else units.length("--height", height),
        decimal=decimal,
        delimiter=delimiter,
        key=key,
        negate=negate,
        missing=missing or (),
    )
    found = read_log(log, layout, given)
    try:
        axes = known and known.replace(",", "")
        survey = Survey.of(kind, found.sensors, found.positions, found.readings, axes)
        fit = calibration_of(survey, run.device, found.unit)
    except ValueError as error:
        raise ValueError(f"{error}.\nRead {'; '.join(found.notes)}") from None
    if output:
        write_noise(output, fit)
    notes = [*(with_prefix(note, "sensors") for note in layout.notes[1:]), *found.notes[1:]]
    if show.json:
        names = "growth reference_range offset slope sigma deviations error raw_error scale "
        names += "scale_uncertainty method errors names rounds wild_fixes clockwise "
        names += "period run_starts run_offsets"
        document = shared.fields(fit, names)
        noise = {"model": {"kind": kind, **fit.model.arrays}}
        shared.print_json(noise | document | {"read": found.notes, "notes": [*notes, *fit.notes]})
    else:
        read = Table(f"Read {found.notes[0]}", [], [["note", note] for note in notes])
        shared.print_tables([read, *tables_of(fit)])
    if show.plot:
        panels = ju.plot.residuals, ju.plot.correlations, ju.plot.real_against_predicted
        shared.draw(show.plot, [(functools.partial(panel, fit), 2) for panel in panels])
