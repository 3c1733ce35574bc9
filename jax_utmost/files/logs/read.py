"""The files of a log and its truth, as the arguments of `calibrate`."""

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jax_utmost.calibration.survey import MAX_ENTRIES
from jax_utmost.common.robust import repeated
from jax_utmost.common.text import number
from jax_utmost.common.units import METRES
from jax_utmost.files.formats.text import TooLarge, reading
from jax_utmost.files.logs import rounds
from jax_utmost.files.logs.entries import LogFile, LogOptions, Track
from jax_utmost.files.logs.truth import positions_at, read_truth
from jax_utmost.geometry.globe import SensorFile


class Log(NamedTuple):
    sensors: SensorFile
    positions: np.ndarray  # (t, n), in the sensors' frame of metres
    readings: np.ndarray  # (t, m)
    notes: list[str]  # what was read, and then what was left out
    unit: float = 1.0  # the size that the readings' numbers were taken to have


class Rows(NamedTuple):
    """The sound rows of one or more files."""

    times: np.ndarray  # or the rows' numbers
    tags: np.ndarray
    positions: np.ndarray
    sensors: np.ndarray  # (t, k): no column for a round, one for a reading, two for a pair
    values: np.ndarray

    def only(self, rows: np.ndarray) -> "Rows":
        return Rows(*(each[rows] for each in self))


@dataclasses.dataclass
class Tally:
    """What is left out, by cause, and what was seen."""

    rows: Counter[str] = dataclasses.field(default_factory=Counter)
    cells: Counter[str] = dataclasses.field(default_factory=Counter)
    tags: dict[str, int] = dataclasses.field(default_factory=dict)
    unit: float = 1.0

    def notes(self) -> list[str]:
        return [
            f"{what} left out: " + ", ".join(f"{n:,} that {cause}" for cause, n in (+own).items())
            for what, own in (("rows", self.rows), ("cells", self.cells))
            if +own
        ]


def read_log(paths: Sequence[Path], sensors: SensorFile, options: LogOptions) -> Log:
    m = len(sensors.names)
    if len(set(sensors.names)) < m:
        raise ValueError("two sensors have the same name, so a log cannot tell them apart")
    files = []
    for path in paths:
        with reading(path):
            files.append(LogFile(path, sensors, options))
    if not options.where:
        _check_size(sum(each.table.records.length for each in files if each.by_round), m)
    truth = read_truth(options.truth, sensors, options) if options.truth else None
    # Reading stops where the rounds could first be too many, and then where they seem to be.
    most = MAX_ENTRIES / m + 1
    while True:
        for each in files:
            with reading(each.path):
                each.table.read(most)
        if all(each.table.finished for each in files):
            break
        count = 0
        with contextlib.suppress(_Unfit):
            count = len(_in_rounds(files, truth).readings)
        most *= max(1.2, 1.02 * MAX_ENTRIES / (count * m)) if count else 2
    placed = truth or files[0]
    found = _in_rounds(files, truth)
    if "z" in placed.units and sensors.sensors.shape[1] == 2:
        found.notes.append("the true z is left out, as the sensors lack heights")
    if options.kind == "rss" and (kept := np.sum(found.readings >= 0)):
        found.notes.append(f"{kept:,} strengths are 0 dB or more, and none of them is dropped")
    if sensors.origin is None:
        found = _in_one_unit(found, options, placed)
    return _with_reference(found, options.kind)


class _Unfit(ValueError):
    """A fault that the rest of a log may still mend."""


def _check_size(count: int, m: int) -> None:
    if count * m > MAX_ENTRIES:
        raise TooLarge(
            f"the log is too large: it has {count:,} rounds or more of {m} sensors, and the limit "
            f"is {MAX_ENTRIES:,} for rounds times sensors. Take a part of it"
        )


def _sound_rows(file: LogFile, truth: Track | None, tally: Tally) -> Rows:
    with reading(file.path):
        times, tags, sensors, references, values, tally.unit, dropped = file.entries()
        positions = None if truth else file.positions()
    times = np.arange(len(values), dtype=float) if times is None else times
    if truth:
        try:
            positions = positions_at(truth, times, tags)
        except ValueError as error:
            raise _Unfit(f"{file.options.truth}: {error}") from None
    assert positions is not None
    ends = [] if sensors is None else [each for each in (sensors, references) if each is not None]
    ids = np.array(ends, int).reshape(len(ends), len(values)).T
    faults = {
        "have no time": np.isnan(times),
        "have no reading": np.isnan(values.reshape(len(values), -1)).all(axis=1),
        "have no sensor's id": (ids < 0).any(axis=1),
        "have no true position": np.isnan(positions).any(axis=1),
    }
    causes = np.select(list(faults.values()), range(1, len(faults) + 1))
    counts = np.bincount(causes, minlength=len(faults) + 1)[1:].tolist()
    tally.rows += file.table.left_out + Counter(dict(zip(faults, counts, strict=True)))
    tally.cells += dropped
    codes = np.array([tally.tags.setdefault(name, len(tally.tags)) for name in tags.names])
    return Rows(times, codes[tags.codes], positions, ids, values).only(causes == 0)


def _runs(parts: list[Rows]) -> list[Rows]:
    """Files of different sensors were logged together, and files that share one in turn."""
    runs: list[tuple[set[int], list[Rows]]] = []
    for part in filter(lambda each: len(each.times), parts):
        heard = set(np.flatnonzero(np.bincount(part.sensors[:, :1].ravel())).tolist())
        width = part.sensors.shape[1]
        fitting = (x for x in runs if not heard & x[0] and x[1][0].sensors.shape[1] == width > 0)
        if (run := next(fitting, None)) is None:
            runs.append(run := (set(), []))
        run[0].update(heard)
        run[1].append(part)
    joined = (Rows(*map(np.concatenate, zip(*each, strict=True))) for _, each in runs)
    return [each.only(np.argsort(each.times, kind="stable")) for each in joined]


def _in_rounds(files: list[LogFile], truth: Track | None) -> Log:
    tally, sensors = Tally(), files[0].sensors
    m, timed = len(sensors.names), all("time" in each.units for each in files)
    found: list[tuple[np.ndarray, np.ndarray]] = []
    for rows in _runs([_sound_rows(each, truth, tally) for each in files]):
        if rows.sensors.shape[1] == 2:
            rows = _without_placeholders(rows, sensors.sensors, tally)
        by_round = not rows.sensors.shape[1]
        each = np.arange(len(rows.times)) if by_round else _round_of(rows, timed, files[0].options)
        _check_size(int(each.max()) + 1 + sum(len(readings) for _, readings in found), m)
        found.append((rows.positions, rows.values) if by_round else _grouped(rows, each, m, tally))
    name = ", ".join(each.path.name for each in files[:4]) + " and more" * (len(files) > 4)
    if not found:
        raise _Unfit(f"{name}: too few readings, as no row is sound: {'; '.join(tally.notes())}")
    positions, readings = map(np.concatenate, zip(*found, strict=True))
    tags = f" of {len(tally.tags)} tags" * (len(tally.tags) > 1)
    read = f"{name}: {np.isfinite(readings).sum():,} readings in {len(readings):,} rounds{tags}"
    return Log(sensors, positions, readings, [read, *tally.notes()], tally.unit)


def _round_of(rows: Rows, timed: bool, options: LogOptions) -> np.ndarray:
    """Of each row of a log with a row for each reading."""
    found, count = np.empty(len(rows.times), int), 0
    for own in np.split(np.argsort(rows.tags, kind="stable"), np.cumsum(np.bincount(rows.tags))):
        if not len(own):
            continue
        times, ids, positions = (
            rows.times[own] if timed else None,
            rows.sensors[own].T,
            rows.positions[own],
        )
        if len(ids) == 2:
            found[own] = count + rounds.rounds_of_pairs(ids, times, positions)
        else:
            found[own] = count + rounds.rounds_of(ids[0], times, positions, options.kind != "tdoa")
        count = found[own].max() + 1
    return found


def _grouped(rows: Rows, each: np.ndarray, m: int, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    """Each round's mean position and its readings, in the order in which the rounds begin."""
    if rows.sensors.shape[1] == 2:
        readings, lost = rounds.from_pairs(each, rows.sensors.T, rows.values, m)
        tally.rows["share no sensor with the other pairs of their round"] += lost
    else:
        readings = np.full((each.max() + 1, m), np.nan)
        readings[each, rows.sensors[:, 0]] = rows.values
    means = np.column_stack([np.bincount(each, x) / np.bincount(each) for x in rows.positions.T])
    order = np.argsort(np.unique(each, return_index=True)[1])
    return means[order], readings[order]


def _without_placeholders(pairs: Rows, sensors: np.ndarray, tally: Tally) -> Rows:
    """Once pairs are joined into rounds, a constant that means "not heard" no longer shows."""
    for value in repeated(pairs.values):
        same = (pairs.values == value) & (pairs.sensors[:, 0] != pairs.sensors[:, 1])
        ranges = np.linalg.norm(sensors[pairs.sensors[same]] - pairs.positions[same, None], axis=2)
        if same.any() and np.std(ranges @ [1, -1]) > 0.1 * np.ptp(sensors, axis=0).max():
            cause = f'read {number(value / tally.unit, 12)} anywhere, which means "not heard"'
            tally.rows[cause] += int(same.sum())
            pairs = pairs.only(~same)
    return pairs


def _misfit(log: Log, kind: str) -> float:
    """How badly the readings follow the ranges, whatever the offsets."""
    some = slice(None, None, 1 + len(log.readings) // 2000)
    ranges = np.linalg.norm(log.positions[some, None] - log.sensors.sensors, axis=2) + 1e-9
    errors = np.ma.masked_invalid(
        log.readings[some] - (-20 * np.log10(ranges) if kind == "rss" else ranges)
    )
    errors = errors - np.ma.median(errors, axis=1)[:, None] * (kind == "tdoa")
    return float(np.ma.mean(np.abs(errors - np.ma.median(errors, axis=0) * (kind != "toa"))))


def _in_one_unit(log: Log, options: LogOptions, placed: Track) -> Log:
    """The option's unit is that of the readings. It is that of the positions too, and of the
    sensors, where they name none and the readings then fit better."""
    if (size := METRES.get(options.unit or "m", 1.0)) == 1:
        return log
    factors = np.full(log.positions.shape[1], 1 if placed.units["x"] else size)
    # A height that was given is in metres already.
    factors[2:] = factors[2:] if "z" in placed.units else 1
    sized = dataclasses.replace(log.sensors, sensors=log.sensors.sensors * size)
    choices = [log] + [
        log._replace(
            sensors=sensors,
            positions=log.positions * factors,
            notes=[*log.notes, f"{what} are taken to be in {options.unit} too"],
        )
        for sensors, what in (
            (log.sensors, "the true positions"),
            (sized, "the sensors and the true positions"),
        )
    ]
    # Strengths and bearings say nothing of the scale of all lengths, so the unit is the positions'.
    if options.kind == "aoa":
        return choices[1]
    misfits = [round(_misfit(each, options.kind), 6) for each in choices]
    # Where no choice fits, the plain one stays, so that a refusal can name the readings' unit.
    misfits[0] = np.inf if options.kind == "rss" else misfits[0] / 2
    return choices[int(np.argmin(misfits))]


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
