"""What a column's or a key's name says: which coordinate, and in which unit."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from jax_utmost.files.units import METRES

_SPELLINGS = {
    "x": "x px xpos posx xcoord east easting eastings e rechtswert ost ostwert",
    "y": "y py ypos posy ycoord north northing northings n hochwert nord nordwert",
    "z": "z pz zpos posz zcoord up u height h alt altitude elev elevation ele höhe hoehe hohe "
    "hauteur altura",
    "depth": "depth down tiefe",
    "lat": "lat latitude breite breitengrad",
    "lon": "lon long lng longitude länge längengrad",
}
_AXIS = {word: axis for axis, words in _SPELLINGS.items() for word in words.split()}
SENSOR_WORDS = "anchor|anker|sensor|mic|microphone|hydrophone|receiver|beacon|station|node|antenna"
_FILLER = re.compile(
    rf"(?:{SENSOR_WORDS})s?|pos|position|coord|coords|coordinates?|koordinate|loc|location|point|axis"
    r"|utm|enu|local|world|map|gps|wgs|84|deg|degrees?|decimal|dd|ellipsoid|ellipsoidal|msl|value|wert"
)
_NAME = re.compile(
    rf"(?:(?:{SENSOR_WORDS}|point|device) ?)?(?:name|id|label|no|nr|number|bezeichnung)?"
)


class Coordinate(NamedTuple):
    axis: str  # x, y, z, depth, lat or lon
    unit: str | None  # as written, and perhaps not a known one
    weak: bool = False  # a lone letter that may mean something else


def words(name: Any) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)[:200])
    return re.findall(r"[^\W\d_]+|\d+", spaced.lower())


def coordinate(name: Any) -> Coordinate | None:
    """The coordinate that a name such as ``X [mm]`` or ``pos_y`` stands for."""
    found = [word for word in words(name) if not _FILLER.fullmatch(word)]
    bracket = re.search(r"[(\[]\s*([^\W\d_]+)\s*[)\]]", str(name)[:200])
    unit = None
    if len(found) > 1 and (found[-1] in METRES or (bracket and bracket[1].lower() == found[-1])):
        unit = found.pop()
        found = found[:-1] if found[-1] == "in" else found
    # "X (east)" says one thing twice.
    if unit in _AXIS and unit not in METRES:
        found, unit = [*found, unit], None
    axes = {_AXIS.get(word) for word in found}
    if len(axes) != 1 or None in axes:
        return None
    return Coordinate(str(axes.pop()), unit, found in (["e"], ["n"], ["u"], ["h"]))


def is_name(name: Any) -> bool:
    return bool(words(name)) and bool(_NAME.fullmatch(" ".join(words(name))))


def coordinates(names: list[Any]) -> dict[int, Coordinate] | None:
    """The coordinate columns in the order x, y, z (or lat, lon, z), if the names hold a set."""
    found = {index: each for index, name in enumerate(names) if (each := coordinate(name))}
    strong = {each.axis for each in found.values() if not each.weak}
    taken = (
        strong
        | ({"x", "y"} if "lat" in strong else set())
        | ({"z"} if "depth" in strong else set())
    )
    found = {index: each for index, each in found.items() if not (each.weak and each.axis in taken)}
    axes = [each.axis for each in found.values()]
    if not ({"x", "y"} <= set(axes) or {"lat", "lon"} <= set(axes)):
        return None
    slots = [{"x": 0, "lat": 0, "y": 1, "lon": 1}.get(axis, 2) for axis in axes]
    if len(set(slots)) < len(slots):
        listed = ", ".join(repr(str(names[index])) for index in found)
        raise ValueError(
            f"the coordinates are ambiguous among {listed}: name two or three with --columns"
        )
    return dict(item for _, item in sorted(zip(slots, found.items(), strict=True)))


def chosen_columns(columns: Any, names: list[Any]) -> dict[int, Coordinate]:
    """The columns of an option such as ``2,3,4``, ``east,north`` or ``lat=2,lon=3``."""
    entries = [
        str(each).strip() for each in (columns.split(",") if isinstance(columns, str) else columns)
    ]
    lowered = [str(name).strip().lower() for name in names]
    found = {}
    for default, entry in zip("xyz", entries, strict=False):
        axis, _, name = entry.rpartition("=")
        if name.lower() not in lowered and not (name.isdecimal() and int(name) > 0):
            raise ValueError(
                f"there is no column {name!r}: --columns takes names, or numbers from 1"
            )
        index = lowered.index(name.lower()) if name.lower() in lowered else int(name) - 1
        own = coordinate(names[index]) if index < len(names) else None
        last = words(names[index])[1:][-1:] if index < len(names) else []
        unit = last[0] if last and last[0] in METRES else None
        axis = _AXIS.get(axis, axis) or (own.axis if own and own.axis not in "xyz" else default)
        found[index] = Coordinate(axis, own.unit if own else unit)
    axes = [each.axis for each in found.values()]
    if (
        len(found) != len(entries)
        or axes[:2] not in (["x", "y"], ["lat", "lon"])
        or axes[2:] not in ([], ["z"], ["depth"])
    ):
        raise ValueError(
            "--columns takes two or three different columns, in the order x,y,z or lat,lon,z"
        )
    return found
