"""Latitudes and longitudes as people write them."""

import re

from jax_utmost.common.types import Cell

_PART = r"(\d{1,3}(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"""([NSEWO]?)\s*([-+−]?){_PART}\s*(?:(°|º|˚|deg|d|:)?\s*(?:(?<![\d.,]){_PART}\s*['′’m:]?\s*
    (?:(?<![\d.,]){_PART}\s*(?:["″”]|''|′′|s)?)?)?)\s*([NSEWO]?)""",
    re.VERBOSE,
)


def degrees(cell: Cell, sure: bool = False) -> tuple[float, str | None] | None:
    """The degrees in a cell such as ``46°31'12"N``, and "lat" or "lon" if a letter tells which.

    Unless the column is ``sure`` to hold angles, a name such as N1 or 7E is not taken for one.
    """
    match = isinstance(cell, str) and len(cell) < 40 and _ANGLE.fullmatch(cell.strip().lstrip("'"))
    if not match:
        return None
    before, sign, whole, mark, minutes, seconds, after = match.groups()
    letter, parts = before + after, [each for each in (whole, minutes, seconds) if each]
    plain = mark not in ("°", "º", "˚") and not (
        letter and (minutes or re.search(r"[.,]\d{3}", whole))
    )
    numbers = [float(each.replace(",", ".")) for each in parts]
    if (plain and not sure) or len(letter) > 1 or max(numbers[1:], default=0) > 60:
        return None
    if not all(each.isdecimal() for each in parts[:-1]):
        return None
    amount = sum(each / 60**index for index, each in enumerate(numbers))
    axis = None if not letter else "lat" if letter in "NS" else "lon"
    return -amount if sign in ("-", "−") or letter in ("S", "W") else amount, axis


def compass(unit: str | None) -> tuple[str, int] | None:
    """For a unit such as ``degrees_west``: "lat" or "lon", and the sign that it gives."""
    match = re.fullmatch(r"(?:deg(?:rees?)?|°)?[_ ]?(n|north|s|south|e|east|w|west)", unit or "")
    if not match or unit == "s":
        return None
    return "lat" if match[1][0] in "ns" else "lon", -1 if match[1][0] in "sw" else 1
