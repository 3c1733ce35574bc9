"""One self-contained page for the installer."""

import json
from collections.abc import Sequence
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from jax_utmost.analysis.accuracy import Accuracy
from jax_utmost.analysis.summary import accuracy_facts
from jax_utmost.common.text import number
from jax_utmost.files.formats.writing import replacing
from jax_utmost.geometry.shapes import footprint
from jax_utmost.placement.layout import Layout
from jax_utmost.placement.summary import layout_facts
from jax_utmost.plot import maps


class View(NamedTuple):
    label: str
    accuracy: Accuracy
    facts: list[list[str]]
    names: Sequence[str] | None
    places: np.ndarray | None


def report(
    result: Layout | Accuracy,
    path: str | PathLike[str],
    *,
    title: str = "Sensor layout",
    names: Sequence[str] | None = None,
    names_before: Sequence[str] | None = None,
    places: np.ndarray | None = None,
) -> None:
    """Write the plan, the accuracy map and the sensors as an HTML page that needs no network.

    ``names`` and ``names_before`` label the sensors, and ``places`` are their latitudes and
    longitudes, if they have any.

    >>> ju.plot.report(ju.evaluate(ju.TOA(sigma=0.1), np.eye(3, 2), [1, 1]), "report.html")
    """
    if isinstance(result, Accuracy):
        views = [View("Layout", result, [], names, places)]
    else:
        views = [
            View(
                "After" if result.before else "Layout",
                result.accuracy,
                layout_facts(result),
                names,
                places,
            )
        ]
        if before := result.before:
            views.append(View("Before", before.accuracy, layout_facts(before), names_before, None))
    write_report(Path(path), title, views)


def write_report(path: Path, title: str, layouts: list[View]) -> None:
    views, accuracy = list(map(_view, layouts)), layouts[0].accuracy
    errors = np.array([each for view in views for each in view["errors"] if each is not None])
    page = {
        "title": title,
        "views": views,
        "scale": maps.limits_of(errors),
        "obstacles": [
            {
                "corners": shapely.get_coordinates(footprint(each.shape)).tolist(),
                "blocks": each.noise == np.inf,
            }
            for each in accuracy.scene.sight.obstacles
        ],
    }
    # No text can end the script element or open a comment in it.
    data = json.dumps(page, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    template = resources.files("jax_utmost.plot").joinpath("report.html").read_text("utf-8")
    with replacing(path) as file:
        file.write(template.replace("{{data}}", data).encode())


def _view(view: View) -> dict[str, Any]:
    label, accuracy, facts, names, places = view
    places = accuracy.geodetic[0] if accuracy.geodetic else places
    m, n = accuracy.sensors.shape
    if names is not None and len(names) != m:
        raise ValueError(f"there are {m} sensors, and {len(names)} names")
    fine = maps.refined(accuracy)
    rows = maps.worst_in_columns(fine, [0, 1])
    scene = fine.scene.only(rows)
    gains, points = scene.gains(), scene.targets[:, :n]
    facts = facts + accuracy_facts(accuracy)
    served = accuracy.rms[accuracy.served]
    if served.size:
        facts.insert(
            0,
            [
                "rms error",
                f"median {number(np.median(served), 3)} m, worst {number(served.max(), 3)} m",
            ],
        )
    return {
        "label": label,
        "facts": facts,
        "names": [f"S{index}" for index in range(m)] if names is None else list(map(str, names)),
        "sensors": accuracy.sensors.tolist(),
        "places": None if places is None else np.asarray(places)[:, :2].tolist(),
        "cell": maps.spacing(points[:, :2]).tolist(),
        "points": points.round(4).tolist(),
        "errors": [
            float(f"{each:.4g}") if np.isfinite(each) else None for each in fine.rms.ravel()[rows]
        ],
        "heard": None
        if gains is None
        else [each.tolist() for each in np.split(gains.indices, gains.indptr[1:-1])],
    }
