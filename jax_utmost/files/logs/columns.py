"""Which column of a log holds what."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jax_utmost.common.types import Cell
from jax_utmost.files.formats import table
from jax_utmost.files.formats.units import METRES, SECONDS
from jax_utmost.files.layouts import headers

ROLES = "time", "x", "y", "z", "reading", "sensor", "tag"
_SENSOR = rf"(?:{headers.SENSOR_WORDS}|ap|responder|gateway|bssid)"
_READING = "reading|range|distance|dist|rssi?|toa|tdoa|tof|rtt|measurement|measured|value|power"
_NAMES = {
    "time": r"(?:unix |epoch )?(?:t|time|timestamp|time stamp|stamp|datetime|date time|ts|zeit)",
    "reading": rf"(?:(?:measured|raw) )?(?:{_READING})",
    "sensor": rf"{_SENSOR}(?: (?:id|name|no|number|mac|address))?|id",
    "tag": r"(?:tag|source|target|device|transmitter|emitter)(?: (?:id|name|no|number|mac))?",
}
_TRUE = re.compile(r"(?i)(?<![a-z])(?:true|truth|gt|ground|ref|reference|real|tag|actual)(?![a-z])")
_UNIT = re.compile(r"(?i)(.+?)(?:[ _]([^\W\d_]+)|\s*[(\[]\s*([^\W\d_]+)\s*[)\]])")


class Column(NamedTuple):
    place: int  # from zero
    unit: str | None = None


class Columns(NamedTuple):
    roles: dict[str, Column]
    sensors: dict[int, Column]  # in a log with a row for each round, each sensor's readings


def without_unit(name: Cell) -> tuple[str, str | None]:
    text = table.as_text(name)[:200]
    match = _UNIT.fullmatch(text)
    unit = match and (match[2] or match[3]).lower()
    return (match[1], unit) if match and unit in (*METRES, *SECONDS, "db", "dbm") else (text, None)


def _sensor_in(name: str, sensors: Sequence[str]) -> int | None:
    """From a name such as A3, range_A3 or anchor 3."""
    bare = re.sub(rf"(?i)^(?:(?:{_READING}|{_SENSOR})[ _:.-]*)+|[ _:.-]+(?:{_READING})$", "", name)
    lowered = [each.lower() for each in sensors]
    for spelling in (name, bare, re.sub(r"^[rd]_?", "", name)):
        if spelling in sensors or spelling.lower() in lowered:
            return (
                sensors.index(spelling) if spelling in sensors else lowered.index(spelling.lower())
            )
    return None


def is_header(cells: list[Cell], sensors: Sequence[str]) -> bool:
    """Sensors may be numbered, so a header can be mostly numbers."""
    found = _named(cells, ())[0]
    texts = [x for x in cells if not table.is_number(x) and not re.match(r"\d+[-:]\d", str(x))]
    return (
        bool(found)
        or len(texts) == len(cells)
        or {*map(table.as_text, cells)} >= {*sensors} != set()
    )


def _named(
    header: list[Cell], sensors: Sequence[str]
) -> tuple[dict[str, list[Column]], dict[int, Column]]:
    roles: dict[str, list[Column]] = {}
    own: dict[int, Column] = {}
    for place, cell in enumerate(header):
        name, unit = without_unit(cell)
        words, axis = " ".join(headers.words(name)), headers.coordinate(_TRUE.sub(" ", name))
        role = next(
            (role for role, pattern in _NAMES.items() if re.fullmatch(pattern, words)), None
        )
        if axis and axis.axis in "xyz" and not axis.weak and not re.search(_SENSOR, words):
            role = axis.axis
        sensor = _sensor_in(name, sensors)
        if sensor is not None and (role is None or (name in sensors and role in roles)):
            if sensor in own:
                raise ValueError(
                    f"two columns hold sensor {sensors[sensor]}: choose with --columns"
                )
            own[sensor] = Column(place, unit)
        elif role:
            roles.setdefault(role, []).append(Column(place, unit))
    return roles, own


def find(name: str, header: list[Cell]) -> Column:
    """A column by its name, or by its number from 1."""
    names = [table.as_text(each).lower() for each in header]
    bare = [without_unit(each)[0].lower() for each in header]
    place = next((x.index(name.lower()) for x in (names, bare) if name.lower() in x), None)
    if name.isdecimal() and int(name) > 0:
        place = int(name) - 1
    if place is None:
        choices = ", ".join(map(repr, names[:30])) or "numbers from 1, as it has no header"
        raise ValueError(f"there is no column {name!r}: choose from {choices}")
    return Column(place, without_unit(header[place])[1] if place < len(header) else None)


def columns_of(option: str | None, header: list[Cell], sensors: Sequence[str]) -> Columns:
    """What the header says, with an option such as ``time=1,reading=2:9`` in its place."""
    named, own = _named(header, sensors)
    given: dict[str, list[Column]] = {}
    for entry in filter(None, map(str.strip, (option or "").split(","))):
        role, _, name = (part.strip() for part in entry.partition("="))
        role = {"readings": "reading", "t": "time"}.get(role, role)
        if not name or role not in (*ROLES, *sensors):
            raise ValueError(
                f"--columns takes ROLE=COLUMN, where a role is {', '.join(ROLES)} or a sensor's "
                f"id, and not {entry!r}"
            )
        if span := re.fullmatch(r"(\d{1,4})[:-](\d{1,4})(?::([1-9]\d?))?", name):
            places = range(int(span[1]), int(span[2]) + 1, int(span[3] or 1))
            given.setdefault(role, []).extend(find(str(each), header) for each in places)
        else:
            given.setdefault(role, []).append(find(name, header))
    chosen = {sensors.index(x): given.pop(x)[0] for x in list(given) if x not in ROLES and given[x]}
    if len(given.get("reading", ())) > 1:
        if len(given["reading"]) != len(sensors):
            raise ValueError(
                f"--columns gives {len(given['reading'])} columns of readings for {len(sensors)} "
                "sensors: give one for each, in their order"
            )
        chosen = dict(enumerate(given.pop("reading")))
    taken = {each.place for columns in (*given.values(), chosen.values()) for each in columns}
    roles = {
        role: [x for x in each if x.place not in taken] for role, each in named.items()
    } | given
    for role, each in roles.items():
        if len(each) > 1:
            listed = " and ".join(str(x.place + 1) for x in each)
            raise ValueError(
                f"columns {listed} could be the {role}: choose one with --columns {role}=N"
            )
    single = {role: each[0] for role, each in roles.items() if each}
    long = {"reading", "sensor"} <= set(single) and not chosen
    return Columns(
        single, {} if long else chosen or {k: x for k, x in own.items() if x.place not in taken}
    )
