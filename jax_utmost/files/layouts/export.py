"""Writing a layout as CSV, GeoJSON or DXF."""

import csv
import io
import json
import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jax_utmost.common.checks import AXES
from jax_utmost.common.text import printable
from jax_utmost.files.formats import geojson, table
from jax_utmost.files.formats.writing import replacing

SUFFIXES = ".csv", ".geojson", ".json", ".dxf"
# The application under whose name a DXF point keeps its unit, its dimension and its exact name.
MARK = "JAX_UTMOST"


def write_layout(
    path: Path,
    sensors: np.ndarray,
    names: Sequence[str],
    places: np.ndarray | None = None,
    drawn_in: tuple[float, int] = (1.0, 6),
) -> None:
    """`read_layout` reads each back. CSV and GeoJSON hold ``places``, the latitudes,
    longitudes and altitudes, if there are any. DXF is ``drawn_in`` a unit of so many metres,
    with this code in its header."""
    if path.suffix.lower() == ".dxf":
        text = _dxf(sensors / drawn_in[0], names, *drawn_in)
    else:
        text = (_csv if path.suffix.lower() == ".csv" else _geojson)(sensors, names, places)
    with replacing(path) as file:
        file.write(text.encode())


def _csv(sensors: np.ndarray, names: Sequence[str], places: np.ndarray | None) -> str:
    units = ["latitude", "longitude", "altitude [m]"]
    header = [f"{axis} [m]" for axis in AXES] if places is None else units
    rows = [["name", *header[: sensors.shape[1]]]]
    for name, sensor in zip(names, sensors if places is None else places, strict=True):
        # Four digits, as 1.234 could be thousands.
        numbers = (np.format_float_positional(x + 0.0, min_digits=4) for x in sensor)
        rows.append([table.escaped(name), *numbers])
    return "".join(map(_csv_line, rows))


def _csv_line(cells: list[str]) -> str:
    """The writer quotes a carriage return only if its lines end with one."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\r\n").writerow(cells)
    return line.getvalue().removesuffix("\r\n") + "\n"


def _geojson(sensors: np.ndarray, names: Sequence[str], places: np.ndarray | None) -> str:
    points = sensors if places is None else places[:, [1, 0, 2][: places.shape[1]]]
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {"type": "Point", "coordinates": each},
        }
        for name, each in zip(names, points.tolist(), strict=True)
    ]
    system = (
        {"crs": {"type": "name", "properties": {"name": geojson.LOCAL}}} if places is None else {}
    )
    return json.dumps({"type": "FeatureCollection", **system, "features": features}, indent=1)


def _dxf(sensors: np.ndarray, names: Sequence[str], unit: float, code: int) -> str:
    from ezdxf.filemanagement import new

    document, page = new(units=code), io.StringIO()
    size = float(np.ptp(sensors, axis=0).max() or 1) / 80
    document.header["$PDMODE"], document.header["$PDSIZE"] = 34, size
    document.appids.add(MARK)
    for layer in ("SENSORS", "SENSOR-NAMES"):
        document.layers.add(layer, color=1)
    for name, (x, y, *z) in zip(names, sensors.tolist(), strict=True):
        pieces = [(1000, each) for each in textwrap.wrap(name.encode().hex(), 250)]
        drawn = document.modelspace().add_point((x, y, *z), {"layer": "SENSORS"})
        drawn.set_xdata(MARK, [(1040, unit), (1070, 2 + len(z)), *pieces])
        # CAD programs read %% and ^ as the start of a code.
        text = printable(name).replace("\n", " ").replace("^", "^ ")
        text = text.replace("%", "%%%") if "%%" in text else text
        document.modelspace().add_text(
            text, height=size, dxfattribs={"layer": "SENSOR-NAMES", "insert": (x + size, y, *z)}
        )
    document.write(page)
    return page.getvalue()
