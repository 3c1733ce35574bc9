"""One step for every layout file: list its readings, test each, and take one that stands alone.

A reading is what the file gives with some options. So advice is always a reading that was tried.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_utmost.common.checks import check_points
from jax_utmost.common.text import number
from jax_utmost.files.formats import table
from jax_utmost.files.layouts import plausibility, sky
from jax_utmost.files.layouts import values as cells
from jax_utmost.files.layouts.choices import IMPLAUSIBLE, LIKELY, Ambiguous, Choice
from jax_utmost.files.layouts.points_table import Points
from jax_utmost.geometry import globe

# The most choices that are tried, and the most that a message shows.
TRIED, SHOWN = 24, 5


class Source(NamedTuple):
    """A file that has been parsed."""

    find: Callable[[Choice], Points]
    decimal: str | None


class Reading(NamedTuple):
    choice: Choice
    points: Points
    values: np.ndarray  # in metres, or on the globe in degrees and metres
    units: str
    on_globe: bool
    doubt: int
    objection: str
    others: list[Choice]

    def words(self) -> str:
        """With its first row."""
        kinds = ["latitude", "longitude", "altitude"] if self.on_globe else "xyz"
        units = "°° " if self.on_globe else "   "
        parts = (
            f"{kind} {number(value, 9)}{unit.strip() or ' m'}"
            for kind, value, unit in zip(kinds, self.values[0], units, strict=False)
        )
        count = f"{len(self.values):,} sensor{'s' * (len(self.values) > 1)}"
        size = (
            "in degrees"
            if self.on_globe
            else f"{number(np.ptp(self.values, axis=0).max(), 7)} m across"
        )
        return f"{count} {size} from {self.points.source}, the first at {', '.join(parts)}"


def _reading(source: Source, choice: Choice, guessed: bool) -> Reading:
    points = source.find(choice)
    if not points.cells:
        raise ValueError("no positions were found: it needs rows of x, y and perhaps z")
    if points.axes[0].axis == "az":
        return _of_directions(points, choice, source.decimal)
    points = cells.without_letter_o(cells.with_angles(cells.without_unplaced(points)))
    try:
        values, units = cells.in_metres(points, choice.unit, source.decimal)
    except cells.NoHeight as error:
        level = (
            f"{x.axis}={label}" for x, label in zip(points.axes[:2], points.labels, strict=False)
        )
        flat, _ = _tried(source, [Choice(",".join(level))], choice, guessed)
        without = f". Or leave out all heights: {_advice(flat, choice, '')}" if flat else ""
        raise ValueError(f"{error}{without}") from None
    check_points("the layout", values)
    on_globe, others = points.axes[0].axis == "lat", list(points.others)
    doubt, objection = plausibility.objection(points, values, guessed)
    said = re.search("ecef|itrf|geocent", points.source.lower())
    if not on_globe and globe.near_surface(values) and (said or abs(values[:, 2]).min() > 2e4):
        values, on_globe = globe.geodetic(values), True
        points.notes.append("these are Earth-centred coordinates: errors are east, north and up")
    elif choice.unit is None and not cells.names_a_unit(points):
        others += plausibility.other_units(points, values, guessed)
    return Reading(choice, points, values, units, on_globe, choice.doubt + doubt, objection, others)


def _of_directions(points: Points, choice: Choice, decimal: str | None) -> Reading:
    mark = table.decimal_mark((x for row in points.cells for x in row), points.delimiter, decimal)
    units = [each.unit for each in points.axes[:2]] + [
        x.unit or choice.unit for x in points.axes[2:]
    ]
    values = sky.positions(points.cells, points.places, units, mark)
    distance = "" if points.axes[2:] else f", {sky.FAR / 1000:,.0f} km away"
    points.notes.append(
        f"these are directions from the origin{distance}. Azimuths run clockwise from north, so x "
        "is east, y north and z up"
    )
    angles = "radians" if units[0] == "rad" else "degrees"
    return Reading(choice, points, values, angles, False, choice.doubt, "", [])


def _tried(
    source: Source, choices: list[Choice], outer: Choice, guessed: bool
) -> tuple[list[Reading], list[tuple[Choice, str]]]:
    """The choices that are readings, and why each of the others fails."""
    found, failures = [], []
    for choice in choices[:TRIED]:
        try:
            found.append(_reading(source, choice.within(outer), guessed))
        except ValueError as error:
            failures.append((choice, str(error)))
    return found, failures


def _with_rivals(source: Source, first: Reading, guessed: bool) -> list[Reading]:
    rivals, _ = _tried(source, first.others, first.choice, guessed)
    # Once another unit is in question, metres have to be asked for too.
    if (
        any(x.on_globe != first.on_globe or x.units != first.units for x in rivals)
        and first.units == "m"
        and not first.on_globe
    ):
        first = first._replace(choice=first.choice._replace(unit="m"))
    return [first, *rivals]


def _advice(readings: list[Reading], given: Choice, mark: str) -> str:
    return mark.join(
        f"{x.choice.flags(given) or 'as it is'} gives {x.words()}" for x in readings[:SHOWN]
    )


def decide(source: Source, given: Choice) -> Reading:
    """The file's plain reading if it is likelier than any other, with those in a note."""
    try:
        plain = _reading(source, given, False)
    except Ambiguous as error:
        found, failures = _tried(source, error.choices, given, not error.alone)
        if failures and not found:
            choice, cause = failures[0]
            raise ValueError(f"{error}. With {choice.flags(given)}, {cause}") from None
        believed = [each for each in found if each.doubt < IMPLAUSIBLE]
        if not (error.alone and len(believed) == 1):
            every = [x for each in believed for x in _with_rivals(source, each, not error.alone)]
            raise _refusal(str(error), every, given) from None
        (plain,) = believed
    plain, *rivals = _with_rivals(source, plain, False)
    rivals = sorted((x for x in rivals if x.doubt < IMPLAUSIBLE), key=lambda each: each.doubt)
    if plain.doubt >= IMPLAUSIBLE and not given.key:
        raise _refusal(
            f"{plain.points.source} holds no sensors, as {plain.objection}", rivals, given
        )
    if rivals and rivals[0].doubt <= LIKELY:
        raise _refusal("it can be read in more than one way", [*rivals, plain], given)
    notes = [f"{plain.objection}: check that they are positions"] * bool(plain.objection)
    if rivals:
        confirm = f" To confirm it, give {flags}." if (flags := plain.choice.flags(given)) else ""
        notes.append(
            f"it is read as {plain.words()}.{confirm} Otherwise {_advice(rivals, given, '; ')}"
        )
    return plain._replace(points=plain.points._replace(notes=plain.points.notes + notes))


def _refusal(cause: str, readings: list[Reading], given: Choice) -> ValueError:
    believed = (each for each in readings if each.doubt < IMPLAUSIBLE)
    ranked = sorted(believed, key=lambda each: (each.doubt, not each.on_globe))
    if not ranked:
        return ValueError(
            f"{cause}. No reading of it is plausible: name the coordinates with --columns, or copy "
            "them into a CSV file with the header name,x,y,z"
        )
    listed = _advice(ranked, given, "\n  ")
    return ValueError(f"{cause}:\n  {listed}\nChoose one, such as {ranked[0].choice.flags(given)}")
