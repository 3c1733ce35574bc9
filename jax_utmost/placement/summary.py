"""What `place` returns, as tables."""

from collections.abc import Sequence

import numpy as np

from jax_utmost.analysis.facts import usable_facts
from jax_utmost.analysis.rooms import Building
from jax_utmost.common.checks import AXES
from jax_utmost.common.tables import Table, facts_table, tables_of
from jax_utmost.common.text import number, percent, rounded_down
from jax_utmost.placement.layout import Layout

# A bound that leaves more than this share open tells nothing.
WIDEST_GAP = 0.5


def headline(layout: Layout) -> str:
    objective = layout.problem.objective
    count = len(layout.sensors)
    who = "1 sensor makes" if count == 1 else f"{count} sensors make"
    found = f"{who} {rounded_down(layout.usable)} of the targets usable"
    return (
        found
        if layout.reached
        else f"The accuracy of {objective.accuracy:g} m was not reached: {found}"
    )


def layout_facts(layout: Layout) -> list[list[str]]:
    notes = [["note", note] for note in layout.notes]
    if not layout.gap <= WIDEST_GAP or layout.problem.objective.coverage:
        return notes
    saving = percent(np.ceil(1000 * layout.gap) / 1000)
    others = f"{len(layout.sensors)} sensors on {len(layout.bound_spots):,} sampled spots"
    return [["bound", f"no {others} lower the value by more than {saving}"], *notes]


def tables(
    layout: Layout,
    places: np.ndarray | None = None,
    names: Sequence[str] = (),
    building: Building | None = None,
) -> list[Table]:
    building = building or Building.of(layout.accuracy, layout.problem.objective, layout.score)
    m, n = layout.sensors.shape
    rows = []
    for index, (sensor, mount) in enumerate(zip(layout.sensors, layout.mount, strict=True)):
        rows.append(
            [names[index] if names else str(index), *(f"{round(x, 3) + 0.0:.3f}" for x in sensor)]
        )
        rows[-1].append("installed" if mount < 0 else str(mount))
        rows[-1] += [] if places is None else [f"{x:.8f}" for x in places[index, :2]]
    header = ["sensor", *(f"{axis} m" for axis in AXES[:n]), "mount"]
    header += [] if places is None else ["latitude", "longitude"]
    objective = layout.problem.objective
    goal = "usable share" if objective.for_share else f"{layout.over} {objective.criterion.meaning}"
    title = f"{m} sensors for the {goal} over {layout.accuracy.singular.size:,} targets"
    layouts = {"before": layout.before, "after": layout} if layout.before else {"found": layout}

    def finite(value: float, digits: int) -> str:
        return number(value, digits) if np.isfinite(value) else "-"

    scores = [
        [name, str(len(x.sensors)), rounded_down(x.usable), finite(x.value, 7), finite(x.error, 4)]
        for name, x in layouts.items()
    ]
    found = [
        Table(
            headline(layout),
            [],
            usable_facts(objective, layout.score, layout.accuracy) + building.facts(),
        ),
        *building.table(),
        Table(title, header, rows),
        Table("", ["layout", "sensors", "usable", "value", "error m"], scores),
    ]
    if len(layout.error_by_count) > 1:
        curve = [[str(count), finite(error, 4)] for count, error in layout.error_by_count.items()]
        found.append(Table("Accuracy against count", ["sensors", "error m"], curve))
    return found + facts_table(layout_facts(layout)) + tables_of(layout.accuracy)
