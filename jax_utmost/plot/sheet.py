"""The installer's sheet."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from jax_utmost.analysis.accuracy import Accuracy
from jax_utmost.analysis.facts import assumed_facts, usable_facts, usable_limit
from jax_utmost.analysis.objective import CAUSES, Objective, Score
from jax_utmost.common.types import Tree
from jax_utmost.geometry.rooms import lintels_among
from jax_utmost.geometry.shapes import Shape, footprint, span, walls_among
from jax_utmost.geometry.walk import to_walls, walk
from jax_utmost.placement.layout import Layout
from jax_utmost.placement.summary import headline, layout_facts
from jax_utmost.plot import maps
from jax_utmost.plot.backdrop import Backdrop, PlanLike
from jax_utmost.plot.page import write_page

# A tape is held level, and reaches a wall that ends up to this many metres below the sensor.
BELOW = 0.5


class View(NamedTuple):
    label: str
    accuracy: Accuracy
    objective: Objective
    score: Score
    facts: list[list[str]]  # besides the usable share
    names: Sequence[str] | None
    places: np.ndarray | None
    mounts: Sequence[Shape | None]  # of each sensor, where that is known

    @classmethod
    def of(
        cls,
        label: str,
        result: Layout | Accuracy,
        names: Sequence[str] | None,
        places: np.ndarray | None = None,
        objective: Objective | None = None,
    ) -> "View":
        if isinstance(result, Accuracy):
            objective = objective or Objective.of(result.singular.size)
            nowhere = [None] * len(result.sensors)
            return cls(
                label, result, objective, objective.score(result), [], names, places, nowhere
            )
        facts = [["result", headline(result)]] * (not result.reached)
        facts += [row for row in layout_facts(result) if row[1] not in result.score.notes]
        mounts = [None if each < 0 else result.mounts[each] for each in result.mount]
        objective = result.problem.objective
        return cls(label, result.accuracy, objective, result.score, facts, names, places, mounts)


def report(
    result: Layout | Accuracy,
    path: str | PathLike[str],
    *,
    title: str = "Sensor layout",
    names: Sequence[str] | None = None,
    names_before: Sequence[str] | None = None,
    places: np.ndarray | None = None,
    plan: PlanLike = None,
) -> None:
    """Write the installer's sheet: one HTML page with the map and the sensors. It needs no network.

    ``names`` and ``names_before`` label the sensors, and ``places`` are their latitudes and
    longitudes, if they have any. ``plan`` is what `read_plan` returned, or a room as a shape. The
    map is then drawn on its floor alone, and distances are given from its walls.

    >>> ju.plot.report(ju.evaluate(ju.TOA(sigma=0.1), np.eye(3, 2), [1, 1]), "report.html")
    """
    before = result.before if isinstance(result, Layout) else None
    views = [View.of("After" if before else "Layout", result, names, places)]
    views += [View.of("Before", before, names_before)] if before else []
    write_sheet(Path(path), title, views, Backdrop.of(plan))


def write_sheet(path: Path, title: str, layouts: list[View], backdrop: Backdrop) -> None:
    sight = layouts[0].accuracy.scene.sight
    obstacles = [*sight.obstacles, *sight.overhead]
    painted = [_map(each, backdrop) for each in layouts]
    views = [_sensors(each, backdrop) | own for each, own in zip(layouts, painted, strict=True)]
    errors = np.array([each for view in painted for each in view["errors"] if each is not None])
    usable = {"limit": usable_limit(layouts[0].objective), "causes": CAUSES}
    write_page(
        path, title, backdrop, obstacles, views=views, scale=maps.limits_of(errors), usable=usable
    )


def _tapes(view: View, backdrop: Backdrop) -> list[list[np.ndarray]]:
    """To walls that stand at about the sensor's height, and not through a door or to a guess."""
    sight = view.accuracy.scene.sight
    walls = walls_among(sight.obstacles)
    doors = [footprint(each.shape) for each in lintels_among([*sight.obstacles, *sight.overhead])]
    avoided = shapely.GeometryCollection([*doors, *backdrop.guessed()])
    tops = np.array([span(each.shape)[1] for each in walls])

    @functools.cache
    def edges(lowest: float) -> np.ndarray:
        return backdrop.edges([x for x, top in zip(walls, tops, strict=True) if top >= lowest])

    found = []
    for sensor, mount in zip(view.accuracy.sensors, view.mounts, strict=True):
        lowest = tops[tops >= sensor[2:].max(initial=-np.inf) - BELOW].min(initial=np.inf)
        line = footprint(mount) if mount and footprint(mount).geom_type == "LineString" else None
        found.append(to_walls(sensor, edges(lowest), avoided, line))
    return found


def _sensors(view: View, backdrop: Backdrop) -> dict[str, object]:
    accuracy, names = view.accuracy, view.names
    places, m = accuracy.geodetic[0] if accuracy.geodetic else view.places, len(accuracy.sensors)
    if names is not None and len(names) != m:
        raise ValueError(f"there are {m} sensors, and {len(names)} names")
    building = backdrop.building(accuracy, view.objective, view.score)
    facts = [row for row in view.facts if row[0] == "result"]
    facts += usable_facts(view.objective, view.score, accuracy) + building.facts()
    facts += [row for row in view.facts if row[0] != "result"] + assumed_facts(accuracy)
    facts += [["note", note] for note in accuracy.notes if not note.startswith("Twins")]
    return {
        "label": view.label,
        "facts": facts + backdrop.doubts(),
        "rooms": next(iter(building.table(None)), None),
        "names": [f"S{index}" for index in range(m)] if names is None else list(map(str, names)),
        "sensors": accuracy.sensors.tolist(),
        "places": None if places is None else np.asarray(places)[:, :2].tolist(),
        "walk": walk(accuracy.sensors, accuracy.scene.sight).tolist(),
        "tapes": [[move.round(3).tolist() for move in each] for each in _tapes(view, backdrop)],
    }


def _map(view: View, backdrop: Backdrop) -> dict[str, Tree]:
    fine = maps.refined(view.accuracy, backdrop.floor)
    count, n = fine.singular.size, fine.sensors.shape[1]
    causes = dataclasses.replace(view.objective, weights=np.ones(count)).score(fine).causes
    rows = maps.worst_in_columns(fine, [0, 1], causes > 0)
    scene, twins = fine.scene.only(rows), fine.twin.reshape(-1, n)[rows].round(3).tolist()
    gains = None if fine.gains is None else fine.gains[rows]
    points = scene.targets[:, :n]
    errors = fine.rms.ravel()[rows].tolist()
    return {
        "cell": maps.spacing(points[:, :2]).tolist(),
        "points": points.round(4).tolist(),
        "errors": [float(f"{each:.4g}") if math.isfinite(each) else None for each in errors],
        "causes": causes[rows].tolist(),
        "twins": {index: each for index, each in enumerate(twins) if math.isfinite(each[0])},
        "heard": None
        if gains is None
        else [each.tolist() for each in np.split(gains.indices, gains.indptr[1:-1])],
    }
