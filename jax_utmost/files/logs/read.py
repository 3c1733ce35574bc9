"""A log and its truth, as the arguments of `calibrate`."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jax_utmost.calibration.survey import MAX_ENTRIES
from jax_utmost.common.text import number
from jax_utmost.files.formats import table, units
from jax_utmost.files.formats.text import TooLarge, reading
from jax_utmost.files.formats.units import METRES, SECONDS
from jax_utmost.files.layouts.points_table import Where
from jax_utmost.files.logs import rounds
from jax_utmost.files.logs.columns import Column, Columns, columns_of
from jax_utmost.files.logs.records import Records, Texts, where_in
from jax_utmost.geometry.globe import SensorFile


class LogOptions(NamedTuple):
    kind: str
    where: Where
    columns: str | None = None
    truth: Path | None = None
    truth_columns: str | None = None
    unit: str | None = None
    speed: str | None = None
    height: float | None = None
    decimal: str | None = None
    delimiter: str | None = None
    key: str | None = None


class Log(NamedTuple):
    sensors: SensorFile
    positions: np.ndarray  # (t, n)
    readings: np.ndarray  # (t, m)
    notes: list[str]  # what was read, and then what was left out


@dataclasses.dataclass
class Rows:
    """The columns of one file."""

    numbers: dict[str | int, np.ndarray]  # by role, or by a sensor's index
    texts: dict[str, Texts]
    units: dict[str | int, str | None]

    @classmethod
    def of(cls, records: Records, columns: Columns, options: LogOptions) -> "Rows":
        ids = {x: own for x, own in columns.roles.items() if x in ("tag", "sensor")}
        wanted: dict[str | int, Column] = {
            x: own for x, own in columns.roles.items() if x not in ids
        }
        if columns.sensors:
            wanted.pop("reading", None), ids.pop("sensor", None)
            wanted.update(columns.sensors.items())
        where = where_in(options.where, records, columns.roles)
        numbers, texts = records.read(wanted, ids, where, options.decimal)
        return cls(numbers, texts, {x: records.unit_of(own) for x, own in wanted.items()})

    @property
    def tags(self) -> Texts:
        return self.texts.get(
            "tag", Texts([""], np.zeros(len(next(iter(self.numbers.values()))), int))
        )

    def positions(self, n: int, options: LogOptions) -> np.ndarray:
        if n == 3 and "z" not in self.numbers and options.height is None:
            raise ValueError("it has no z, and the sensors have: give the tag's with --height")
        axes = [x for x in "xyz"[:n] if x in self.numbers]
        sizes = [_size(self.units[x] or self.units["x"], options) for x in axes]
        found = np.column_stack([self.numbers[x] for x in axes]) * sizes
        return np.pad(found, ((0, 0), (0, n - len(axes))))

    def readings(self, role: str | int, options: LogOptions) -> np.ndarray:
        """Devices write 0 or -1 for a range that they lack, and 0 or more for a strength."""
        values = self.numbers[role]
        if options.kind == "rss":
            return np.where((values >= 0) & (np.sum(values < 0) > 0), np.nan, values)
        values = np.where(np.isin(values, (0, -1)) & (options.kind == "toa"), np.nan, values)
        return values * _size(self.units[role] or options.unit, options)


def _size(unit: str | None, options: LogOptions) -> float:
    """The metres in a unit of length, or in a unit of time at the signal's speed."""
    if unit in SECONDS:
        return SECONDS[unit] * units.speed_of(options.speed, "a reading")
    if unit not in (None, *METRES):
        raise ValueError(
            f"the unit {unit!r} does not suit {options.kind}: give m, cm, mm, ft or ns"
        )
    return METRES[unit or "m"]


def _log_columns(records: Records, names: tuple[str, ...], options: LogOptions) -> Columns:
    found, width = columns_of(options.columns, records.header, names), records.width
    if options.truth and not (records.header or options.columns) and width == 1 + len(names) > 3:
        return columns_of(f"time=1,reading=2:{width}", [], names)
    needed = ["time"] if options.truth else ["x", "y"]
    needed += [] if found.sensors else ["reading", "sensor"]
    if lacking := [role for role in needed if role not in found.roles]:
        raise ValueError(
            f"no column is known to hold the {', '.join(lacking)}: give --columns, such as "
            "time=1,x=2,y=3,z=4,reading=5,sensor=6 for a row for each reading, or reading=5:12 "
            f"for a row for each round. The first row is {records.shown()}"
        )
    used = {each.place for each in (*found.roles.values(), *found.sensors.values())}
    cells = zip(records.header, records.first.cells, strict=False)
    spare = [name for k, (name, x) in enumerate(cells) if k not in used and table.is_number(x)]
    unheard = [name for index, name in enumerate(names) if index not in found.sensors]
    # Differences leave out their reference.
    if found.sensors and spare and len(unheard) > (options.kind == "tdoa") and not options.columns:
        raise ValueError(
            f"the column {spare[0]!r} matches no sensor, and sensor {unheard[0]} has no column: "
            f"rename it, or give --columns {unheard[0]}=COLUMN"
        )
    if options.truth:
        found = found._replace(roles={x: own for x, own in found.roles.items() if x not in "xyz"})
    return found


def _indices(ids: Texts, names: tuple[str, ...]) -> np.ndarray:
    """Each row's sensor, or -1 where it has no id."""
    lowered, found = [name.lower() for name in names], []
    for name in ids.names:
        if name and name not in names and lowered.count(name.lower()) != 1:
            raise ValueError(
                f"the id {name[:40]!r} matches no sensor: they are {', '.join(names[:30])}. Ids "
                "are text, so 01 is not 1. Add it to the sensors, or choose rows with --where"
            )
        found.append(
            names.index(name) if name in names else lowered.index(name.lower()) if name else -1
        )
    return np.array(found)[ids.codes]


def _truth(path: Path, log: Rows, n: int, options: LogOptions) -> tuple[np.ndarray, Rows]:
    """The position at each of the log's rows."""
    records = Records(path, (), None, None)
    columns = columns_of(options.truth_columns, records.header, ())
    if not (records.header or options.truth_columns) and len(records.first.cells) >= 3:
        usual = ("time=1", "x=2", "y=3", "z=4")[: min(len(records.first.cells), n + 1)]
        columns = columns_of(",".join(usual), [], ())
    if not {"time", "x", "y"} <= set(columns.roles):
        raise ValueError(
            "its time, x and y are not known: give --truth-columns, such as time=1,x=2,y=3,z=4. "
            f"The first row is {records.shown()}"
        )
    kept = {x: own for x, own in columns.roles.items() if x not in ("reading", "sensor")}
    truth = Rows.of(records, Columns(kept, {}), options._replace(where={}))
    track, known, times = truth.positions(n, options), truth.numbers["time"], log.numbers["time"]
    found, sound = np.full((len(times), n), np.nan), np.isfinite(track.sum(axis=1) + known)
    if len(log.tags.names) > 1 and "tag" not in truth.texts:
        raise ValueError(
            f"it is one track, and the log has the tags {', '.join(log.tags.names[:12])}: choose "
            f"one with --where tag={log.tags.names[0]}, or give it a column of tags"
        )
    if len(truth.tags.names) > 1 and not set(truth.tags.names) & set(log.tags.names):
        raise ValueError(
            f"none of its tags, {', '.join(truth.tags.names[:12])}, is named in the log"
        )
    for code, tag in enumerate(log.tags.names):
        own = np.array(
            [
                x == tag or len(truth.tags.names) == len(log.tags.names) == 1
                for x in truth.tags.names
            ]
        )
        if (mine := sound & own[truth.tags.codes]).any():
            rows = log.tags.codes == code
            found[rows] = rounds.along(times[rows], known[mine], track[mine])
    if np.isnan(found).all():
        spans = (
            " to ".join(
                number(f(x, initial=s), 13) for f, s in ((np.nanmin, np.inf), (np.nanmax, -np.inf))
            )
            for x in (times, known)
        )
        raise ValueError(
            "the clocks do not overlap: the log runs from {} s, and the truth from {} s. Give both "
            "the same zero, unit and time zone".format(*spans)
        )
    return found, truth


def _in_rounds(
    log: Rows,
    kept: np.ndarray,
    sensors: np.ndarray,
    values: np.ndarray,
    positions: np.ndarray,
    m: int,
    kind: str,
) -> tuple[np.ndarray, np.ndarray]:
    """From a row for each reading. ``kept`` are the sound rows, in order of time."""
    times, each, count = log.numbers.get("time"), np.empty(len(kept), int), 0
    codes = log.tags.codes[kept]
    for own in np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1]):
        if len(rows := kept[own]):
            clock = None if times is None else times[rows]
            each[own] = count + rounds.rounds_of(
                sensors[rows], clock, positions[rows], kind != "tdoa"
            )
            count = each[own].max() + 1
    if count * m > MAX_ENTRIES:
        raise TooLarge(
            f"the log is too large: the limit is {MAX_ENTRIES:,} for rounds times sensors"
        )
    readings, order = np.full((count, m), np.nan), np.argsort(np.unique(each, return_index=True)[1])
    readings[each, sensors[kept]] = values[kept]
    means = np.column_stack([np.bincount(each, x) / np.bincount(each) for x in positions[kept].T])
    return means[order], readings[order]


def read_log(path: Path, sensors: SensorFile, options: LogOptions) -> Log:
    names, n = sensors.names, sensors.sensors.shape[1]
    if len(set(names)) < len(names):
        raise ValueError("two sensors have the same name, so a log cannot tell them apart")
    with reading(path):
        records = Records(path, names, options.delimiter, options.key)
        columns = _log_columns(records, names, options)
        log = Rows.of(records, columns, options)
        if columns.sensors:
            blank, ids = np.full(len(log.tags.codes), np.nan), None
            each = (
                log.readings(k, options) if k in columns.sensors else blank
                for k in range(len(names))
            )
            values = np.column_stack(list(each))
        else:
            values, ids = log.readings("reading", options), _indices(log.texts["sensor"], names)
        positions, truth = (None, log) if options.truth else (log.positions(n, options), log)
    if options.truth:
        with reading(options.truth):
            positions, truth = _truth(options.truth, log, n, options)
    assert positions is not None
    times = log.numbers.get("time", np.arange(len(values)))
    faults = {
        "have no time": np.isnan(times),
        "have no reading": np.isnan(values).all(axis=1)
        if ids is None
        else np.isnan(values) | (ids < 0),
        "have no true position": np.isnan(positions).any(axis=1),
    }
    causes = np.select(list(faults.values()), range(1, 4))
    records.left_out.update(
        dict(zip(faults, np.bincount(causes, minlength=4)[1:].tolist(), strict=True))
    )
    kept = np.flatnonzero(causes == 0)
    kept = kept[np.argsort(times[kept], kind="stable")]
    left = ", ".join(f"{count:,} that {cause}" for cause, count in (+records.left_out).items())
    if not len(kept):
        raise ValueError(f"{path}: too few readings, as every row is left out: {left}")
    if ids is None:
        positions, readings = positions[kept], values[kept]
    else:
        positions, readings = _in_rounds(
            log, kept, ids, values, positions, len(names), options.kind
        )
    tags = f" of {len(log.tags.names)} tags" * (len(log.tags.names) > 1)
    notes = [
        f"{path.name}: {np.isfinite(readings).sum():,} readings in {len(readings):,} rounds{tags}"
    ]
    found = Log(sensors, positions, readings, notes + [f"rows left out: {left}"] * bool(left))
    height = None if "z" in truth.numbers else options.height
    return _with_reference(
        _in_one_unit(found, options, bool(truth.units["x"]), height), options.kind
    )


def _misfit(log: Log, kind: str) -> float:
    """How badly the readings follow the ranges, whatever the offsets."""
    some = slice(None, None, 1 + len(log.readings) // 2000)
    ranges = np.linalg.norm(log.positions[some, None] - log.sensors.sensors, axis=2) + 1e-9
    errors = np.ma.masked_invalid(
        log.readings[some] - (-20 * np.log10(ranges) if kind == "rss" else ranges)
    )
    errors = errors - np.ma.median(errors, axis=1)[:, None] * (kind == "tdoa")
    return float(np.ma.mean(np.abs(errors - np.ma.median(errors, axis=0) * (kind != "toa"))))


def _in_one_unit(log: Log, options: LogOptions, labelled: bool, height: float | None) -> Log:
    """The option's unit is that of the readings. It is that of the positions too, and of the
    sensors, where they name none and the readings then fit better."""
    size, choices = METRES.get(options.unit or "m", 1.0), []
    sized = dataclasses.replace(log.sensors, sensors=log.sensors.sensors * size)
    for sensors, factor, what in (
        (log.sensors, 1, ""),
        (log.sensors, 1 if labelled else size, "the true positions"),
        (sized, 1 if labelled else size, "the sensors and the true positions"),
    ):
        positions = log.positions * factor
        positions[:, 2:] = positions[:, 2:] if height is None else height
        notes = log.notes + [f"{what} are taken to be in {options.unit} too"] * bool(what)
        choices.append(Log(sensors, positions, log.readings, notes))
    if size == 1:
        return choices[0]
    # A strength says nothing of the scale of all lengths, so there the unit is the positions'.
    return min(
        choices[options.kind == "rss" :], key=lambda each: round(_misfit(each, options.kind), 6)
    )


def _with_reference(log: Log, kind: str) -> Log:
    """Differences leave their reference out. If the readings show it, its column becomes zero."""
    silent = np.flatnonzero(np.isnan(log.readings).all(axis=0))
    if kind != "tdoa" or len(silent) != 1:
        return log
    filled = log._replace(readings=log.readings.copy())
    filled.readings[:, silent] = 0
    ranges = np.linalg.norm(log.positions[:, None] - log.sensors.sensors, axis=2)
    errors = log.readings - ranges + ranges[:, silent]
    errors = np.ma.masked_invalid(errors[:: 1 + len(errors) // 2000])
    if np.ma.median(np.abs(errors - np.ma.median(errors, axis=0))) > 4 * _misfit(log, kind) + 1e-9:
        return log
    filled.notes.append(f"the readings are differences from sensor {log.sensors.names[silent[0]]}")
    return filled
