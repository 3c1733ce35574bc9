"""What `evaluate` returns, as tables."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from jax_utmost.common.checks import AXES
from jax_utmost.common.tables import Table
from jax_utmost.common.text import number, percent, point
from jax_utmost.geometry.globe import COMPASS

if TYPE_CHECKING:
    from jax_utmost.analysis.accuracy import Accuracy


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

    def row(name: str, entries: np.ndarray) -> list[str]:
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
    title = f"Least possible error with {count} sensor{'s' * (count > 1)}"
    facts = accuracy_facts(accuracy)
    return [Table(title, header, rows)] + [Table("", [], facts)] * bool(facts)


def accuracy_facts(accuracy: Accuracy) -> list[list[str]]:
    n, served, sight = accuracy.targets.shape[-1], accuracy.served.ravel(), accuracy.scene.sight
    targets = (accuracy.geodetic[1] if accuracy.geodetic else accuracy.targets).reshape(-1, n)
    facts = []
    if len(targets) > 10 and served.any():
        facts.append(
            [
                "worst at",
                point(targets[np.argmax(np.where(served, accuracy.rms.ravel(), -1))].round(6)),
            ]
        )
    few = accuracy.in_view.ravel() < max(accuracy.scene.environment.min_in_view, 1)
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
