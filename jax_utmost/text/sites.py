"""What `read_layout`, `evaluate`, `simulate` and `place` return, as tables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jax_utmost.models.criteria import CRITERIA
from jax_utmost.models.sensing import AXES
from jax_utmost.text.tables import Table, number, point

if TYPE_CHECKING:
    from jax_utmost import Accuracy, Layout, SensorFile, Trial

COMPASS = "east", "north", "up"


def of_file(file: SensorFile) -> list[Table]:
    axes = COMPASS if file.origin else AXES
    header = ["sensor", *(f"{axis} m" for axis in axes[: file.sensors.shape[1]])]
    rows = [
        [name, *(number(round(x, 4), 12) for x in sensor)]
        for name, sensor in zip(file.names, file.sensors, strict=True)
    ]
    notes = [["note", note] for note in file.notes[1:]]
    read = Table(f"Read {len(rows)} sensors from {file.notes[0]}", header, rows)
    return [read] + [Table("", [], notes)] * bool(notes)


def of_accuracy(accuracy: Accuracy) -> list[Table]:
    n = accuracy.targets.shape[-1]
    targets = (accuracy.geodetic[1] if accuracy.geodetic else accuracy.targets).reshape(-1, n)
    columns = np.column_stack(
        [accuracy.sigma.reshape(-1, n), accuracy.rms.ravel(), accuracy.dop.ravel()]
    )
    header = [
        "target",
        *(f"{axis} m" for axis in (COMPASS if accuracy.geodetic else AXES)[:n]),
        "rms m",
        "DOP",
    ]

    def row(name: str, entries: Any) -> list[str]:
        return [
            name,
            *("known" if j in accuracy.known else number(x) for j, x in enumerate(entries)),
        ]

    regular, facts = ~accuracy.singular.ravel(), []
    if len(targets) <= 10:
        rows = [
            row(point(target), entries) for target, entries in zip(targets, columns, strict=True)
        ]
    else:
        summaries: dict[str, Any] = (
            {"best": np.min, "median": np.median, "worst": np.max} if regular.any() else {}
        )
        header[0] = (
            f"of {regular.sum():,} regular targets"
            if not regular.all()
            else f"of {len(targets):,} targets"
        )
        rows = [row(name, each(columns[regular], axis=0)) for name, each in summaries.items()]
        if regular.any():
            facts.append(
                ["worst at", point(targets[np.argmax(np.where(regular, columns[:, n], -1))])]
            )
    blind = np.flatnonzero((accuracy.singular & ~accuracy.on_sensor).ravel())
    if len(blind):
        unseen = point(accuracy.unseen.reshape(-1, n)[blind[0]].round(3))
        where = f"at {point(targets[blind[0]])} the direction {unseen} cannot be seen"
        facts.append(
            [
                "singular",
                f"{len(blind):,} of {len(targets):,}: {where}, and the error along it is infinite",
            ]
        )
    if accuracy.on_sensor.any():
        where = point(targets[np.argmax(accuracy.on_sensor)])
        facts.append(
            [
                "on a sensor",
                f"{accuracy.on_sensor.sum():,} of {len(targets):,}, such as {where}: "
                "no bound is defined there",
            ]
        )
    facts += [["note", note] for note in accuracy.notes]
    title = f"Least possible error with {len(accuracy.sensors)} sensors"
    return [Table(title, header, rows)] + [Table("", [], facts)] * bool(facts)


def of_trial(trial: Trial) -> list[Table]:
    bound = np.trace(trial.crlb)
    errors = zip(AXES, trial.bias, trial.bias_standard_error, strict=False)
    rows = [
        ["mse", f"{number(trial.mse)} ± {number(trial.mse_standard_error, 2)} m²"],
        ["bound", f"{number(bound)} m² (trace of the CRLB)"],
        ["mse / bound", f"{trial.mse / bound:.3f} ± {trial.mse_standard_error / bound:.3f}"],
        [
            "bias",
            ", ".join(f"{axis} {number(b, 2)} ± {number(e, 2)} m" for axis, b, e in errors),
        ],
        ["failed fits", f"{trial.failed:,}"],
        *(["note", note] for note in trial.notes),
    ]
    return [
        Table(f"{len(trial.estimates):,} estimates of a target at {point(trial.target)}", [], rows)
    ]


def of_layout(layout: Layout) -> list[Table]:
    m, n = layout.sensors.shape
    rows = [
        [
            str(index),
            *(f"{round(x, 3) + 0.0:.3f}" for x in sensor),
            "installed" if mount < 0 else str(mount),
        ]
        for index, (sensor, mount) in enumerate(zip(layout.sensors, layout.mount, strict=True))
    ]
    goal = f"{layout.over} {CRITERIA[layout.criterion].meaning}"
    title = f"{m} sensors for the {goal} over {layout.accuracy.singular.size:,} targets"
    layouts = {"before": layout.before, "after": layout} if layout.before else {"found": layout}
    scores = [
        [name, str(len(each.sensors)), number(each.value, 7), number(each.error)]
        for name, each in layouts.items()
    ]
    tables = [
        Table(title, ["sensor", *(f"{axis} m" for axis in AXES[:n]), "mount"], rows),
        Table("", ["layout", "sensors", "value", "error m"], scores),
    ]
    if len(layout.error_by_count) > 1:
        curve = [[str(count), number(error)] for count, error in layout.error_by_count.items()]
        tables.append(Table("Accuracy against count", ["sensors", "error m"], curve))
    return tables + of_accuracy(layout.accuracy)
