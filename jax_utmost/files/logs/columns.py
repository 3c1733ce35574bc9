"""Which column of a log holds what."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jax_utmost.common.types import Cell
from jax_utmost.common.units import METRES, RADIANS, SECONDS
from jax_utmost.files.formats import table
from jax_utmost.files.layouts import headers
from jax_utmost.files.logs.cells import UNITS, is_quantity

AXES = "x", "y", "z", "lat", "lon"
# In a pair of TDOA, the reading is the range to its sensor less that to the one that it is from.
ROLES = "time", *AXES, "reading", "sensor", "from", "tag"
_SENSOR = rf"(?:{headers.SENSOR_WORDS}|ap|responder|gateway|bssid)"
_ID = rf"(?:{_SENSOR}(?: id)?|id)"
# The words and the units of each kind of reading.
_KINDS = {
    "range": ("range|distance|dist|toa|tdoa|tof|rtt", {*METRES, *SECONDS}),
    "rss": ("rssi?|power", {"db", "dbm"}),
    "aoa": ("bearing|azimuth|angle|aoa|doa", {*RADIANS}),
}
_READING = "|".join(["reading|measurement|measured|value", *(x for x, _ in _KINDS.values())])
_PAIR = {
    "from": rf"(?:{_ID} )?(?:from|ref|reference|master)(?: {_ID})?|{_ID} [ai1]",
    "sensor": rf"(?:{_ID} )?to(?: {_ID})?|{_ID} [bj2]",
}
_NAMES = {
    "time": r"(?:unix |epoch )?(?:t|time|timestamp|time stamp|stamp|datetime|date time|ts|zeit)",
    "reading": rf"(?:(?:measured|raw) )?(?:{_READING})",
    "sensor": rf"{_SENSOR}(?: (?:id|name|no|number|mac|address))?|id",
    "tag": r"(?:tag|source|target|device|transmitter|emitter)(?: (?:id|name|no|number|mac))?",
}
_ALIASES = {"readings": "reading", "t": "time", "to": "sensor", "alt": "z"}
_TRUE = re.compile(r"(?i)(?<![a-z])(?:true|truth|gt|ground|ref|reference|real|tag|actual)(?![a-z])")
_UNIT = re.compile(r"(?i)(.+?)(?:[ _]([^\W\d_]+)|\s*[(\[]\s*([^\W\d_]+|°)\s*[)\]])")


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
    return (match[1], unit) if match and unit in UNITS else (text, None)


def _sensor_in(name: str, sensors: Sequence[str]) -> int | None:
    """From a name such as A3, range_A3, AP3 RTT or anchor 3."""
    ending = rf"[ _:.-]+(?:{_READING})$"
    bare = [
        re.sub(rf"(?i)^(?:(?:{words})[ _:.-]*)+|{ending}", "", name)
        for words in (_READING, f"{_READING}|{_SENSOR}")
    ]
    lowered = [each.lower() for each in sensors]
    for spelling in (name, *bare, re.sub(r"^[rd]_?", "", name)):
        if spelling in sensors or spelling.lower() in lowered:
            return (
                sensors.index(spelling) if spelling in sensors else lowered.index(spelling.lower())
            )
    return None


def is_header(cells: list[Cell], sensors: Sequence[str]) -> bool:
    """Sensors may be numbered, so a header can be mostly numbers."""
    found = _named(cells, (), "").roles
    texts = [x for x in cells if not is_quantity(x) and not re.match(r"\d+[-:]\d", str(x))]
    return (
        bool(found)
        or len(texts) == len(cells)
        or {*map(table.as_text, cells)} >= {*sensors} != set()
    )


class _Named(NamedTuple):
    """Every column that a header offers for each role, and for each sensor."""

    roles: dict[str, list[Column]]
    sensors: dict[int, list[Column]]


def _named(header: list[Cell], sensors: Sequence[str], kind: str) -> _Named:
    roles: dict[str, list[Column]] = {}
    own: dict[int, list[Column]] = {}
    for place, cell in enumerate(header):
        name, unit = without_unit(cell)
        words, axis = " ".join(headers.words(name)), headers.coordinate(_TRUE.sub(" ", name))
        role = next(
            (role for role, pattern in _NAMES.items() if re.fullmatch(pattern, words)), None
        )
        if axis and axis.axis in AXES and not axis.weak and not re.search(_SENSOR, words):
            role = axis.axis
        sensor = _sensor_in(name, sensors)
        if sensor is not None and (role is None or (name in sensors and role in roles)):
            own.setdefault(sensor, []).append(Column(place, unit))
        elif role:
            roles.setdefault(role, []).append(Column(place, unit))
    if "reading" in roles:
        # Beside the sensors' own columns, a lone angle or power is something else.
        others = _suiting(roles.pop("reading"), header, kind, only=len(own) > 2)
        roles |= {"reading": others} if others else {}
    own = {sensor: _suiting(each, header, kind) for sensor, each in own.items()}
    if kind == "tdoa":
        # A name such as anchor_1 is one end of a pair, unless each sensor has its own column.
        taken = {x.place for each in own.values() for x in each if len(own) > 2}
        for role, pattern in _PAIR.items():
            names = enumerate(" ".join(headers.words(cell)) for cell in header)
            ends = [Column(k) for k, x in names if re.fullmatch(pattern, x) and k not in taken]
            roles |= {role: ends} if len(ends) == 1 and role not in roles else {}
    return _Named(roles, own)


def _suiting(
    columns: list[Column], header: list[Cell], kind: str, only: bool = False
) -> list[Column]:
    """Of ranges and strengths side by side, those of the model, or unless ``only`` any."""

    def rank(column: Column) -> int:
        words = headers.words(header[column.place])
        kinds = [
            name
            for name, (pattern, units) in _KINDS.items()
            if column.unit in units or any(re.fullmatch(pattern, word) for word in words)
        ]
        return 0 if (kind if kind in _KINDS else "range") in kinds else 1 + bool(kinds)

    best = min(map(rank, columns))
    return [each for each in columns if rank(each) == best and not (only and best == 2)]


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


def columns_of(
    option: str | None, header: list[Cell], sensors: Sequence[str], kind: str = ""
) -> Columns:
    """What the header says, with an option such as ``time=1,reading=2:9`` in its place."""
    named, own = _named(header, sensors, kind)
    given: dict[str, list[Column]] = {}
    for entry in filter(None, map(str.strip, (option or "").split(","))):
        role, _, name = (part.strip() for part in entry.partition("="))
        role = role if role in sensors else _ALIASES.get(role, role)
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
    ids = {*sensors} - {"time", "x", "y", "z", "reading", "sensor", "tag"}
    chosen = {sensors.index(x): given.pop(x)[0] for x in list(given) if x in ids and given[x]}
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
        if len(each) > 1 and role in ("lat", "lon") and {"x", "y"} <= set(roles):
            roles[role] = []
        elif len(each) > 1:
            listed = " and ".join(str(x.place + 1) for x in each)
            raise ValueError(
                f"columns {listed} could be the {role}: choose one with --columns {role}=N"
            )
    single = {role: each[0] for role, each in roles.items() if each}
    if chosen or {"reading", "sensor"} <= set(single):
        return Columns(single, chosen)
    left = {k: [x for x in each if x.place not in taken] for k, each in own.items()}
    for sensor, each in left.items():
        if len(each) > 1:
            raise ValueError(
                f"columns {each[0].place + 1} and {each[1].place + 1} both hold sensor "
                f"{sensors[sensor]}: choose with --columns {sensors[sensor]}=N, for each sensor"
            )
    return Columns(single, {sensor: each[0] for sensor, each in left.items() if each})
