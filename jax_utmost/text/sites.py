"""What the readers, `evaluate`, `simulate` and `place` return, as tables."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from jax_utmost.models.criteria import CRITERIA
from jax_utmost.models.sensing import AXES
from jax_utmost.text.tables import Table, number, percent, point

if TYPE_CHECKING:
    from jax_utmost import Accuracy, Layout, Plan, SensorFile, Trial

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


def of_plan(plan: Plan) -> list[Table]:
    return [Table(f"Read {plan.notes[0]}", [], [["note", note] for note in plan.notes[1:]])]


def of_accuracy(accuracy: Accuracy) -> list[Table]:
    n = accuracy.targets.shape[-1]
    targets = (accuracy.geodetic[1] if accuracy.geodetic else accuracy.targets).reshape(-1, n)
    figures = {
        **{
            f"{axis} m": accuracy.sigma[..., j]
            for j, axis in enumerate((COMPASS if accuracy.geodetic else AXES)[:n])
        },
        "rms m": accuracy.rms,
        "DOP": accuracy.dop,
        **(
            {"HDOP": accuracy.hdop, "VDOP": accuracy.vdop}
            if n == 3 and 2 not in accuracy.known
            else {}
        ),
        "bearing °": np.degrees(accuracy.bearing_error),
    }
    header, columns = ["target", *figures], np.column_stack([x.ravel() for x in figures.values()])

    def row(name: str, entries: Any) -> list[str]:
        return [
            name,
            *("known" if j in accuracy.known else number(x) for j, x in enumerate(entries)),
        ]

    regular = accuracy.served.ravel()
    if len(targets) <= 10:
        rows = [
            row(point(target), entries) for target, entries in zip(targets, columns, strict=True)
        ]
    else:
        summaries: dict[str, Any] = (
            {"best": np.nanmin, "median": np.nanmedian, "worst": np.nanmax} if regular.any() else {}
        )
        header[0] = (
            f"of {regular.sum():,} regular targets"
            if not regular.all()
            else f"of {len(targets):,} targets"
        )
        # A target at the sensors' centre has no bearing.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            rows = [row(name, each(columns[regular], axis=0)) for name, each in summaries.items()]
    count = len(accuracy.sensors)
    title, facts = (
        f"Least possible error with {count} sensor{'s' * (count > 1)}",
        accuracy_facts(accuracy),
    )
    return [Table(title, header, rows)] + [Table("", [], facts)] * bool(facts)


def accuracy_facts(accuracy: Accuracy) -> list[list[str]]:
    n, served, sight = accuracy.targets.shape[-1], accuracy.served.ravel(), accuracy.scene.sight
    targets, facts = (
        (accuracy.geodetic[1] if accuracy.geodetic else accuracy.targets).reshape(-1, n),
        [],
    )
    if len(targets) > 10 and served.any():
        facts.append(
            [
                "worst at",
                point(targets[np.argmax(np.where(served, accuracy.rms.ravel(), -1))].round(6)),
            ]
        )
    few = accuracy.in_view.ravel() < max(sight.min_in_view or 0, 1)
    if not sight.is_open or few.any():
        least, middle, most = np.quantile(accuracy.in_view, [0, 0.5, 1], method="lower")
        share = percent(np.floor(1000 * served.mean()) / 1000)
        facts.append(["served", f"{served.sum():,} of {len(targets):,} targets ({share})"])
        facts.append(
            [
                "in view",
                f"{least} sensors"
                if least == most
                else f"{least} to {most} sensors, median {middle}",
            ]
        )
    if few.any():
        facts.append(
            [
                "too few in view",
                f"{few.sum():,} of {len(targets):,}, such as "
                f"{point(targets[few.argmax()].round(6))}",
            ]
        )
    blind = np.flatnonzero(~served & ~few & ~accuracy.on_sensor.ravel())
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
    return facts + [["note", note] for note in accuracy.notes]


def layout_facts(layout: Layout) -> list[list[str]]:
    facts = [["note", note] for note in layout.notes]
    if np.isfinite(layout.gap):
        words = (
            f"no layout of {len(layout.sensors)} sensors on {len(layout.bound_spots):,} spots of "
            "the mounts has a value "
            f"below {number(layout.lower_bound)}, so none saves more than "
            f"{percent(np.ceil(1000 * layout.gap) / 1000)}"
        )
        facts.insert(0, ["bound", words])
    return facts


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


def of_layout(layout: Layout, places: Any = None) -> list[Table]:
    m, n = layout.sensors.shape
    rows = [
        [
            str(index),
            *(f"{round(x, 3) + 0.0:.3f}" for x in sensor),
            "installed" if mount < 0 else str(mount),
        ]
        for index, (sensor, mount) in enumerate(zip(layout.sensors, layout.mount, strict=True))
    ]
    header = ["sensor", *(f"{axis} m" for axis in AXES[:n]), "mount"]
    if places is not None:
        header += ["latitude", "longitude"]
        rows = [
            [*row, *(f"{x:.8f}" for x in place[:2])]
            for row, place in zip(rows, places, strict=True)
        ]
    goal = f"{layout.over} {CRITERIA[layout.criterion].meaning}"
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
    facts = layout_facts(layout)
    return tables + [Table("", [], facts)] * bool(facts) + of_accuracy(layout.accuracy)
