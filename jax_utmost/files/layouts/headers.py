"""What a column's or a key's name says: which coordinate, and in which unit."""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

from jax_utmost.common.types import Cell
from jax_utmost.common.units import METRES
from jax_utmost.files.formats import angles
from jax_utmost.files.layouts.choices import Ambiguous, Choice

_SPELLINGS = {
    "x": "x px xpos posx xcoord east easting eastings e rechtswert ost ostwert",
    "y": "y py ypos posy ycoord north northing northings n hochwert nord nordwert",
    "z": "z pz zpos posz zcoord up u height h alt altitude elev elevation ele elv höhe hoehe hohe "
    "hauteur altura stel высота 高程 高度 海拔",
    "depth": "depth down tiefe глубина 深度",
    "lat": "lat latitude latitud breite breitengrad stla широта 纬度",
    "lon": "lon long lng longitude longitud länge längengrad stlo долгота 经度",
}
_AXIS = {word: axis for axis, words in _SPELLINGS.items() for word in words.split()}
# The columns of a table of directions.
SKY = ["az", "el", "range"]
SENSOR_WORDS = "anchor|anker|sensor|mic|microphone|hydrophone|receiver|beacon|station|node|antenna"
_FILLER = re.compile(
    rf"(?:{SENSOR_WORDS})s?|pos|position|coord|coords|coordinates?|koordinate|loc|location|point|axis"
    r"|utm|enu|local|world|map|gps|wgs|84|deg|degrees?|decimal|dd|ellipsoid|ellipsoidal|msl|value|wert"
)
# A name with one of these words is of something else than a position.
_OTHER = re.compile(
    r"err|error|std|sd|sigma|var|variance|acc|accuracy|uncertainty|rms|vel|velocity|speed|rot|angle|"
    r"offset|delta|diff|min|minutes?|sec|seconds?|max|size|dir|direction|normal|unit|units|mode"
)
_ANGLE = re.compile(r"az|azi|azimuth|bearing|heading|yaw|pitch|roll|pan|tilt|theta|phi")
_DEGREES = re.compile(r"°|(?<![a-z])(?:deg(?:rees?)?|rad(?:ians?)?)(?![a-z])", re.IGNORECASE)
_NAME = re.compile(
    rf"(?:(?:{SENSOR_WORDS}|point|device) ?)?(?:name|id|label|no|nr|number"
    "|bezeichnung|имя|название|名称|站名)?"
)


class Coordinate(NamedTuple):
    axis: str  # x, y, z, depth, lat or lon, or one of `SKY`
    unit: str | None  # as written, and perhaps not a known one
    weak: bool = False  # a lone letter that may mean something else


def words(name: Cell) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)[:200])
    return re.findall(r"[^\W\d_]+|\d+", spaced.lower())


def coordinate(name: Cell) -> Coordinate | None:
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
    # In "Longitude (W)" the second word is a unit.
    if len(found) == 2 and _AXIS.get(found[0]) == (angles.compass(f"deg {found[1]}") or [""])[0]:
        unit = f"deg {found.pop()}"
    elif len(found) == 1 and _AXIS.get(found[0]) in ("lat", "lon") and unit:
        unit = f"deg {unit}" if angles.compass(f"deg {unit}") else unit
    axes = {_AXIS.get(word) for word in found}
    if len(axes) != 1 or None in axes:
        return None
    return Coordinate(str(axes.pop()), unit, found in (["e"], ["n"], ["u"], ["h"]))


def is_name(name: Cell) -> bool:
    return bool(words(name)) and bool(_NAME.fullmatch(" ".join(words(name))))


def may_be_length(name: Cell) -> bool:
    """Whether nothing in a name says that its numbers are an id, an error, an angle or the like."""
    other = any(_OTHER.fullmatch(word) or _ANGLE.fullmatch(word) for word in words(name))
    return not (other or is_name(name) or _DEGREES.search(str(name)))


def _is_angle(name: Cell, names: list[Cell]) -> bool:
    """An elevation in degrees, or one with no unit beside an azimuth, is where a sensor points."""
    found = words(name)
    aimed = any(
        word.startswith("az")
        for each in names[:500]
        for word in words(each)
        if _ANGLE.fullmatch(word)
    )
    return bool(_DEGREES.search(str(name))) or (aimed and found[-1].startswith("el"))


def _loosely(name: Cell) -> tuple[tuple[str, ...], Coordinate] | None:
    """For a name such as ``deploy_lat`` or ``z_ground``: its other words, and its coordinate."""
    found = words(
        re.sub(r"(?i)(?<=[a-z]{2})(lat|latitude|lon|long|longitude)$", r" \1", str(name)[:200])
    )
    known = [word for word in found if word in _AXIS and word not in "enuh"]
    if len({_AXIS[word] for word in known}) != 1 or any(map(_OTHER.fullmatch, found)):
        return None
    unit = found[-1] if found[-1] in METRES else None
    return tuple(word for word in found if word not in (*known, unit)), Coordinate(
        _AXIS[known[0]], unit
    )


def option_for(names: list[Cell], indices: Iterable[int]) -> str:
    """A value of --columns, with numbers for the names that a shell or a list would break up."""
    return ",".join(label(names[index], index) for index in indices)


def label(name: Cell, index: int) -> str:
    return str(name) if re.fullmatch(r"[^\W\d][\w.-]*", str(name)) else str(index + 1)


def coordinates(names: list[Cell]) -> dict[int, Coordinate] | None:
    """The coordinate columns in the order x, y, z (or lat, lon, z), if the names hold a set."""
    found = {index: each for index, name in enumerate(names) if (each := coordinate(name))}
    loose = {
        index: guess
        for index, name in enumerate(names[:500])
        if index not in found and (guess := _loosely(name))
    }
    if not _has_pair(each.axis for each in found.values()):
        for stem in {stem for stem, _ in loose.values()}:
            group = {index: each for index, (own, each) in loose.items() if own == stem}
            if _has_pair(each.axis for each in group.values()):
                found |= group
    angles = {k for k, x in found.items() if x.axis == "z" and _is_angle(names[k], names)}
    found = {index: each for index, each in found.items() if index not in angles}
    heights = {
        k: x
        for k, (_, x) in loose.items()
        if x.axis in ("z", "depth") and not _is_angle(names[k], names)
    }
    if len(heights) == 1 and not any(each.axis in ("z", "depth") for each in found.values()):
        found |= heights
    strong = {each.axis for each in found.values() if not each.weak}
    taken = (
        strong
        | ({"x", "y"} if "lat" in strong else set())
        | ({"z"} if "depth" in strong else set())
    )
    found = {index: each for index, each in found.items() if not (each.weak and each.axis in taken)}
    axes = [each.axis for each in found.values()]
    if not _has_pair(axes):
        return None
    slots = [{"x": 0, "lat": 0, "y": 1, "lon": 1}.get(axis, 2) for axis in axes]
    if len(set(slots)) < len(slots):
        listed = ", ".join(repr(str(names[index])) for index in found)
        raise Ambiguous(f"the coordinates are ambiguous among {listed}", _sets(names, found))
    return dict(item for _, item in sorted(zip(slots, found.items(), strict=True)))


def _sets(names: list[Cell], found: dict[int, Coordinate]) -> list[Choice]:
    """Each pair of level coordinates with each height, or with its own if each pair has one."""

    def places(*axes: str) -> list[int]:
        return sorted(index for index, each in found.items() if each.axis in axes)

    pairs = [
        pair
        for a, b in (("lat", "lon"), ("x", "y"))
        for pair in zip(places(a), places(b), strict=False)
    ]
    heights = places("z", "depth")
    if len(heights) == len(pairs):
        own = dict(zip(sorted(pairs), heights, strict=True))
        return [Choice(option_for(names, [*pair, own[pair]])) for pair in pairs]
    every = itertools.product(pairs, [[each] for each in heights] or [[]])
    return [Choice(option_for(names, [*pair, *height])) for pair, height in every]


def _has_pair(axes: Iterable[str]) -> bool:
    found = set(axes)
    return {"x", "y"} <= found or {"lat", "lon"} <= found


def chosen_columns(columns: str, names: list[Cell]) -> dict[int, Coordinate]:
    """The columns of an option such as ``2,3,4``, ``east,north`` or ``lat=2,lon=3``."""
    entries = [each.strip() for each in columns.split(",")]
    lowered = [str(name).strip().lower() for name in names]
    found = {}
    for default, entry in zip("xyz", entries, strict=False):
        axis, _, name = entry.rpartition("=")
        if name.lower() not in lowered and not (name.isdecimal() and int(name) > 0):
            raise ValueError(
                f"there is no column {name!r}: --columns takes names, or numbers from 1"
            )
        index = lowered.index(name.lower()) if name.lower() in lowered else int(name) - 1
        header = names[index] if index < len(names) else ""
        loose = _loosely(header)
        own = coordinate(header) or (loose[1] if loose else None)
        last = words(header)[1:][-1:]
        unit = last[0] if last and last[0] in METRES else None
        if axis.lower() in SKY:
            angle = "rad" if last and last[0].startswith("rad") else None
            found[index] = Coordinate(axis.lower(), unit or angle)
            continue
        axis = _AXIS.get(axis.lower(), axis) or (
            own.axis if own and own.axis not in "xyz" else default
        )
        found[index] = Coordinate(axis, own.unit if own else unit)
    if [each.axis for each in found.values()][:2] in (["lon", "lat"], ["y", "x"]):
        first, second, *rest = found.items()
        found = dict([second, first, *rest])
    axes = [each.axis for each in found.values()]
    if len(found) == len(entries) and axes in (SKY, SKY[:2]):
        return found
    if (
        len(found) != len(entries)
        or axes[:2] not in (["x", "y"], ["lat", "lon"])
        or axes[2:] not in ([], ["z"], ["depth"])
    ):
        raise ValueError(
            "--columns takes two or three different columns, in the order x,y,z or lat,lon,z, "
            "or directions as az=NAME,el=NAME"
        )
    return found
