"""Tables of azimuths and elevations, such as a satellite receiver's view of the sky."""

import re

import numpy as np

from jax_utmost.common.types import Cell
from jax_utmost.common.units import METRES, RADIANS
from jax_utmost.files.formats import table
from jax_utmost.files.layouts import headers

# With no column of ranges, sensors are put about as far as navigation satellites are, in metres.
FAR = 2e7
_NAMES = {"az": "az|azi|azim|azimuth", "el": "el|ele|elev|elevation", "range": "range|distance"}
# Numbers that a receiver lists beside the angles, and that are no coordinates.
_BESIDE = re.compile(r"prn|sv|svid|sat|satellite|snr|cn|cno|ss|used|signal|strength|gnssid")


def columns_in(names: list[Cell]) -> str | None:
    """The value of --columns, if the names hold an azimuth and an elevation."""
    found = {
        axis: headers.label(name, index)
        for axis, pattern in _NAMES.items()
        for index, name in enumerate(names[:200])
        if any(re.fullmatch(pattern, word) for word in headers.words(name))
    }
    return ",".join(map("=".join, found.items())) if {"az", "el"} <= set(found) else None


def may_be_coordinate(name: Cell) -> bool:
    own = "|".join([*_NAMES.values(), _BESIDE.pattern])
    words = headers.words(str(name).replace("/", ""))
    return headers.may_be_length(name) and not any(re.fullmatch(own, each) for each in words)


def positions(
    cells: list[list[Cell]], places: list[str], units: list[str | None], mark: str
) -> np.ndarray:
    """East, north and up ``(m, 3)``. Azimuths run clockwise from north, as on a compass."""
    values = np.full((len(cells), 3), FAR)
    for own, row, place in zip(values, cells, places, strict=True):
        for index, (name, cell, unit) in enumerate(zip(_NAMES, row, units, strict=False)):
            sizes, default = (METRES, "m") if name == "range" else (RADIANS, "deg")
            cell, written = table.split_unit(cell, sizes)
            unit = written or unit
            number = table.number(cell, mark) if isinstance(cell, str | int | float) else None
            if number is None or not np.isfinite(number):
                raise ValueError(
                    f"{place} has {table.not_a_number(cell)} for {name}, where a finite number "
                    "should be"
                )
            own[index] = number * sizes[unit if unit in sizes else default]
        if abs(own[1]) > np.pi / 2 + 1e-4 or own[2] <= 0:
            raise ValueError(
                f"{place} has an elevation beyond 90°, or a range that is not positive"
            )
    azimuth, elevation, distance = values.T
    level = distance * np.cos(elevation)
    return np.column_stack(
        [level * np.sin(azimuth), level * np.cos(azimuth), distance * np.sin(elevation)]
    )
