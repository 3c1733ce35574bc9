"""What the commands share: regions and sites from options."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jax_utmost.cli import models, shared
from jax_utmost.cli.options import Hybrid, Noise, Reading, Visibility
from jax_utmost.common.limits import MAX_SENSORS
from jax_utmost.common.text import printable

if TYPE_CHECKING:
    import numpy as np

    from jax_utmost.analysis.accuracy import Accuracy
    from jax_utmost.analysis.rooms import Building
    from jax_utmost.analysis.trial import Trial
    from jax_utmost.files.settings.site import Site
    from jax_utmost.geometry.globe import SensorFile
    from jax_utmost.geometry.shapes import Box
    from jax_utmost.models import Model


def sensors_from(path: Path, reading: Reading, noise: Noise) -> SensorFile:
    from jax_utmost.files.layouts.read import read_layout

    return read_layout(path, **reading._asdict(), decimal=noise.decimal, max_rows=MAX_SENSORS)


def known_from(hybrid: Hybrid) -> dict[str, Any]:
    return shared.given(known=hybrid.known and hybrid.known.replace(",", ""))


def visibility_from(visibility: Visibility) -> dict[str, Any]:
    from jax_utmost.common import units

    reach = visibility.max_range and units.lengths("--max-range", visibility.max_range)
    return shared.given(max_range=reach, min_in_view=visibility.min_in_view)


@contextlib.contextmanager
def on_site(
    path: Path, layout: SensorFile, hybrid: Hybrid, noise: Noise
) -> Iterator[tuple[Site, list[Model], np.ndarray]]:
    """A site file, its models, and a layout in its frame."""
    from jax_utmost.files.settings.site import load_site

    models.refuse_beside_site(hybrid, noise)
    with load_site(path, {**models.file_key(hybrid, noise)}) as site:
        say_floor(site)
        yield site, site.models_for(layout), site.local(layout)


def region_from(text: str, layout: SensorFile) -> Box:
    """The box between two opposite corners, in the layout's coordinates."""
    import jax_utmost as ju

    if text.count(":") != 1:
        raise ValueError(f"--region must be two corners, such as 0,0,1:8,5,1, not {text!r}")
    given = [shared.numbers("--region", corner) for corner in text.split(":")]
    low, high = given
    # Going east from the first corner may cross the date line.
    if (
        layout.origin is not None
        and min(map(len, given)) > 1
        and high[1] < low[1]
        and low[1] - high[1] > 180
    ):
        high[1] += 360
    return ju.Box(low, high)


def read_document(layout: SensorFile, result: Accuracy | Trial) -> dict[str, object]:
    notes = {"read": layout.notes, "notes": (*result.notes, *layout.notes[1:])}
    return shared.fields(layout, "sensors names origin geodetic") | notes


def rooms_document(building: Building) -> dict[str, object]:
    rooms = [each._asdict() for each in building.rooms]
    return {"rooms": rooms, "usable_with_doors_shut": building.usable_when_shut}


def say_floor(site: Site) -> None:
    """Before the work, as a wrong unit or a wrong guess shows here."""
    for plan in site.plans:
        print(printable(f"Read {plan.notes[0]}"), file=sys.stderr)
    if site.plans:
        print(f"Floor: {site.storey.about_floor()}", file=sys.stderr)
