"""The rows of one file of a log: times, true positions, sensors and readings, in their units."""

import functools
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jax_utmost.common import units
from jax_utmost.common.units import METRES, RADIANS, SECONDS
from jax_utmost.files.formats import table
from jax_utmost.files.layouts.points_table import Where
from jax_utmost.files.logs import cells
from jax_utmost.files.logs.cells import Quantity
from jax_utmost.files.logs.columns import AXES, Column, Columns, columns_of
from jax_utmost.files.logs.records import Gathered, Records, Role, Texts
from jax_utmost.geometry.globe import SensorFile

# Strengths whose median is below this are in dBm, where none can be positive.
WEAK = -20
# Bearings that name no unit are degrees if they go beyond this.
FULL_TURN = 7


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
    negate: bool = False
    missing: Sequence[float] = ()


def _size(kind: str, speed: str | None, unit: str | None) -> float:
    """Of a unit: in metres, in seconds for a time, and in radians or decibels for those models."""
    sizes = {"time": SECONDS, "aoa": RADIANS, "rss": {"db": 1.0, "dbm": 1.0}}.get(kind, METRES)
    if unit and unit[0] in "0123456789.":  # a tick, such as 15.65ps
        count, name = units.multiple("--unit", unit)
        return count * _size(kind, speed, name)
    if kind in ("toa", "tdoa") and unit in SECONDS:
        return SECONDS[unit] * units.speed_of(speed, "a reading")
    if unit is not None and unit not in sizes:
        usual = {"time": "s or ms", "aoa": "deg or rad", "rss": "dB"}.get(
            kind, "m, cm, mm, ft or ns"
        )
        raise ValueError(f"the unit {unit!r} does not suit {kind}: give {usual}")
    return 1.0 if unit is None else sizes[unit]


def _degrees(unit: str | None) -> float:
    return float(np.degrees(_size("aoa", None, unit or "deg")))


def place_columns(columns: Columns, sensors: SensorFile) -> tuple[Columns, list[str]]:
    """With only those coordinates that the sensors have too, and their roles."""
    level, other = ["x", "y"], ["lat", "lon"]
    level, other = (other, level) if sensors.origin else (level, other)
    if set(other) <= set(columns.roles) and not set(level) <= set(columns.roles):
        kinds = "metres", "latitude and longitude"
        own, theirs = kinds if sensors.origin else kinds[::-1]
        raise ValueError(
            f"its true positions are in {own}, and the sensors in {theirs}: give both alike, or "
            f"name the columns with --columns {level[0]}=N,{level[1]}=N"
        )
    return columns._replace(roles={k: x for k, x in columns.roles.items() if k not in other}), level


class Track:
    """A file's times, tags and true positions, and any other columns that are asked for."""

    def __init__(
        self, records: Records, columns: Columns, sensors: SensorFile, options: LogOptions
    ) -> None:
        self.sensors, self.options = sensors, options
        ids = {x: own for x, own in columns.roles.items() if x in ("tag", "sensor", "from")}
        wanted: dict[Role, Column] = {x: own for x, own in columns.roles.items() if x not in ids}
        if columns.sensors:
            wanted.pop("reading", None), ids.pop("sensor", None)
            wanted.update(columns.sensors.items())
        self.units = {role: records.unit_of(own) for role, own in wanted.items()}
        quantities = {role: self._quantity(role, own.place) for role, own in wanted.items()}
        where = records.places(options.where, columns.roles)
        self.table = Gathered(records, quantities, ids, where, options.decimal)

    def _quantity(self, role: Role, place: int) -> Quantity:
        unit, (kind, *_), speed = self.units[role], self.options, self.options.speed
        if role in ("lat", "lon"):
            return Quantity(place, unit, _degrees)
        if role in AXES:
            size = functools.partial(_size, "a position", None)
            return Quantity(place, unit or self.units.get("x"), size)
        if role == "time":
            own = unit if unit in SECONDS else None
            return Quantity(place, own, functools.partial(_size, role, None), is_time=True)
        # The option's unit may be that of the positions alone.
        if kind == "rss" or (kind == "aoa" and not unit and self.options.unit in METRES):
            return Quantity(place, None, functools.partial(_size, kind, None))
        size = functools.partial(_size, kind, speed)
        return Quantity(place, unit or self.options.unit, size, is_arrival=kind == "tdoa")

    def _scaled(self, role: Role) -> np.ndarray:
        quantity = self.table.quantities[role]
        return self.table.numbers(role) * quantity.size(quantity.unit)

    def times(self) -> np.ndarray | None:
        """In seconds."""
        if "time" not in self.units:
            return None
        found = self.table.numbers("time")
        return found * cells.tick(found, self.units["time"])

    def positions(self) -> np.ndarray:
        """In the sensors' frame, with NaN where one is not known."""
        n, height = self.sensors.sensors.shape[1], self.options.height
        axes = ["lat", "lon"] if self.sensors.origin else ["x", "y"]
        found = [self._scaled(axis) for axis in axes]
        if n == 3 and "z" in self.units:
            found.append(self._scaled("z"))
        elif n == 3 and height is not None:
            found.append(np.full(self.table.count, height))
        elif n == 3:
            raise ValueError("it has no z, and the sensors have: give the tag's with --height")
        points = np.column_stack(found)
        if self.sensors.origin and (known := np.isfinite(points).all(axis=1)).any():
            points[known] = self.sensors.local(points[known])
        return points


class Entries(NamedTuple):
    """A row for each reading, or if there are no ``sensors`` for each round."""

    times: np.ndarray | None
    tags: Texts
    sensors: np.ndarray | None  # (t,); -1 where a row has no id
    references: np.ndarray | None  # (t,), the sensor that a difference is from
    values: np.ndarray  # (t,) or (t, m)
    unit: float  # the size that the readings' numbers were taken to have
    dropped: Counter[str]  # cells, by cause


class LogFile(Track):
    def __init__(self, path: Path, sensors: SensorFile, options: LogOptions) -> None:
        self.path = path
        records = Records(path, sensors.names, options.delimiter, options.key)
        super().__init__(records, self._columns(records, sensors, options), sensors, options)

    def _columns(self, records: Records, sensors: SensorFile, options: LogOptions) -> Columns:
        names, width = sensors.names, records.width
        found = columns_of(options.columns, records.header, names, options.kind)
        if (
            options.truth
            and not (records.header or options.columns)
            and width == 1 + len(names) > 3
        ):
            return columns_of(f"time=1,reading=2:{width}", [], names)
        if options.truth:
            roles = {x: own for x, own in found.roles.items() if x not in AXES}
            found, needed = found._replace(roles=roles), ["time"]
        else:
            found, needed = place_columns(found, sensors)
        # A file that is named after a sensor needs no column of ids.
        named = [k for k, name in enumerate(names) if name.lower() == self.path.stem.lower()]
        if named and not found.sensors and "reading" in found.roles and "sensor" not in found.roles:
            found = found._replace(sensors={named[0]: found.roles["reading"]})
        needed += [] if found.sensors else ["reading", "sensor"]
        if lacking := [role for role in needed if role not in found.roles]:
            raise ValueError(
                f"no column is known to hold the {', '.join(lacking)}: give --columns, such as "
                "time=1,x=2,y=3,z=4,reading=5,sensor=6 for a row for each reading, or reading=5:12 "
                f"for a row for each round. The first row is {records.shown()}"
            )
        used = {each.place for each in (*found.roles.values(), *found.sensors.values())}
        first = zip(records.header, records.first.cells, strict=False)
        spare = [
            name
            for k, (name, x) in enumerate(first)
            if k not in used and table.is_number(x) and not any(columns_of(None, [name], names))
        ]
        unheard = [name for index, name in enumerate(names) if index not in found.sensors]
        # Differences leave out their reference.
        lacks_some = len(found.sensors) + len(spare) > 2 and len(unheard) > (options.kind == "tdoa")
        if found.sensors and spare and lacks_some and not named and not options.columns:
            raise ValueError(
                f"the column {spare[0]!r} matches no sensor, and sensor {unheard[0]} has no "
                f"column: rename it, or give --columns {unheard[0]}=COLUMN"
            )
        return found

    @property
    def by_round(self) -> bool:
        return sum(isinstance(role, int) for role in self.units) > 1

    def entries(self) -> Entries:
        names, count = self.sensors.names, self.table.count
        own = [role for role in self.units if isinstance(role, int)]
        dropped = self.table.damaged_cells()
        found, unit = self._readings([*own] or ["reading"], dropped)
        sensors, references = None, None
        if "from" in self.table.ids and self.options.kind == "tdoa":
            ids = self.table.texts("from")
            # A column of that name may hold something else, such as the tag.
            if {name.lower() for name in ids.names} & {name.lower() for name in names}:
                references = _indices(ids, names)
        if self.by_round:
            values = np.full((count, len(names)), np.nan)
            values[:, own] = found
            if references is not None:
                rows = np.flatnonzero((references >= 0) & np.isfinite(found).any(axis=1))
                values[rows, references[rows]] = np.nan_to_num(values[rows, references[rows]])
        else:
            values = found[:, 0]
            sensors = np.full(count, own[0]) if own else _indices(self.table.texts("sensor"), names)
        tags = self.table.texts("tag")
        return Entries(self.times(), tags, sensors, references, values, unit, dropped)

    def _readings(self, roles: list[Role], dropped: Counter[str]) -> tuple[np.ndarray, float]:
        """``(t, roles)``, and the size of their unit."""
        kind, quantities = self.options.kind, [self.table.quantities[role] for role in roles]
        values = np.column_stack([self.table.numbers(role) for role in roles])

        def drop(cause: str, which: np.ndarray) -> None:
            dropped[cause] += int(which.sum())
            values[which] = np.nan

        drop("are given as --missing", np.isin(values, self.options.missing))
        values *= -1 if self.options.negate else 1
        if kind == "toa":
            drop('are 0 or -1, which means "not heard"', np.isin(values, (0, -1)))
        if kind == "rss" and (values < 0).any() and np.median(values[values < 0]) < WEAK:
            drop("are 0 or more, which no strength in dBm is", values >= 0)
        sizes = np.array([each.size(each.unit) for each in quantities])
        if kind == "aoa" and len(distinct := np.unique(np.abs(values[np.isfinite(values)]))):
            bare = np.array([each.unit is None for each in quantities])
            sizes[bare & (np.quantile(distinct, 0.8) > FULL_TURN)] = RADIANS["deg"]
        return values * sizes, float(sizes[0])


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
