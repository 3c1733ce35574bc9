"""The installer's sheet."""

import dataclasses
import math
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jax_utmost.analysis.accuracy import Accuracy
from jax_utmost.analysis.objective import CAUSES, Objective
from jax_utmost.analysis.summary import assumed_facts, usable_facts, usable_limit
from jax_utmost.common.types import Tree
from jax_utmost.geometry.walk import to_walls, walk
from jax_utmost.placement.layout import Layout
from jax_utmost.placement.summary import headline, layout_facts
from jax_utmost.plot import maps
from jax_utmost.plot.backdrop import Backdrop, PlanLike
from jax_utmost.plot.page import write_page


class View(NamedTuple):
    label: str
    accuracy: Accuracy
    objective: Objective
    facts: list[list[str]]
    names: Sequence[str] | None
    places: np.ndarray | None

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
            facts = usable_facts(objective, objective.score(result), result)
            return cls(label, result, objective, facts, names, places)
        objective = result.problem.objective
        facts = [["result", headline(result)]] * (not result.reached)
        facts += usable_facts(objective, result.score, result.accuracy)
        notes = [row for row in layout_facts(result) if row[1] not in result.score.notes]
        return cls(label, result.accuracy, objective, facts + notes, names, places)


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
    obstacles = layouts[0].accuracy.scene.sight.obstacles
    edges = backdrop.edges(obstacles)
    painted = [_map(each, backdrop) for each in layouts]
    views = [_sensors(each, edges) | own for each, own in zip(layouts, painted, strict=True)]
    errors = np.array([each for view in painted for each in view["errors"] if each is not None])
    usable = {"limit": usable_limit(layouts[0].objective), "causes": CAUSES}
    write_page(
        path, title, backdrop, obstacles, views=views, scale=maps.limits_of(errors), usable=usable
    )


def _sensors(view: View, edges: np.ndarray) -> dict[str, object]:
    accuracy, names = view.accuracy, view.names
    places, m = accuracy.geodetic[0] if accuracy.geodetic else view.places, len(accuracy.sensors)
    if names is not None and len(names) != m:
        raise ValueError(f"there are {m} sensors, and {len(names)} names")
    notes = [["note", note] for note in accuracy.notes if not note.startswith("Twins")]
    tapes = to_walls(accuracy.sensors, edges)
    return {
        "label": view.label,
        "facts": view.facts + assumed_facts(accuracy) + notes,
        "names": [f"S{index}" for index in range(m)] if names is None else list(map(str, names)),
        "sensors": accuracy.sensors.tolist(),
        "places": None if places is None else np.asarray(places)[:, :2].tolist(),
        "walk": walk(accuracy.sensors, accuracy.scene.sight).tolist(),
        "tapes": [[move.round(3).tolist() for move in each] for each in tapes],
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
