"""What `place` returns, as tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jax_utmost.common.checks import AXES
from jax_utmost.common.tables import Table, facts_table, tables_of
from jax_utmost.common.text import number, percent

if TYPE_CHECKING:
    from jax_utmost.placement.layout import Layout


def layout_facts(layout: Layout) -> list[list[str]]:
    notes = [["note", note] for note in layout.notes]
    if not np.isfinite(layout.gap):
        return notes
    words = (
        f"no layout of {len(layout.sensors)} sensors on {len(layout.bound_spots):,} spots of the "
        f"mounts has a value below {number(layout.lower_bound)}, so none saves more than "
        f"{percent(np.ceil(1000 * layout.gap) / 1000)}"
    )
    return [["bound", words], *notes]


def of_layout(layout: Layout, places: np.ndarray | None = None) -> list[Table]:
    (m, n), rows = layout.sensors.shape, []
    for index, (sensor, mount) in enumerate(zip(layout.sensors, layout.mount, strict=True)):
        rows.append([str(index), *(f"{round(x, 3) + 0.0:.3f}" for x in sensor)])
        rows[-1].append("installed" if mount < 0 else str(mount))
        rows[-1] += [] if places is None else [f"{x:.8f}" for x in places[index, :2]]
    header = ["sensor", *(f"{axis} m" for axis in AXES[:n]), "mount"]
    header += [] if places is None else ["latitude", "longitude"]
    goal = f"{layout.over} {layout.problem.objective.criterion.meaning}"
    title = f"{m} sensors for the {goal} over {layout.accuracy.singular.size:,} targets"
    layouts = {"before": layout.before, "after": layout} if layout.before else {"found": layout}
    scores = [
        [name, str(len(each.sensors)), number(each.value, 7), number(each.error)]
        for name, each in layouts.items()
    ]
    tables = [
        Table(title, header, rows),
        Table("", ["layout", "sensors", "value", "error m"], scores),
    ]
    if len(layout.error_by_count) > 1:
        curve = [[str(count), number(error)] for count, error in layout.error_by_count.items()]
        tables.append(Table("Accuracy against count", ["sensors", "error m"], curve))
    return tables + facts_table(layout_facts(layout)) + tables_of(layout.accuracy)
