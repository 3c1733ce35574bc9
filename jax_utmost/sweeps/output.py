"""Reading a sweep's folder: the table, a summary, and CSV."""

import csv
import functools
import io
import json
from collections import Counter
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jax_utmost.common.tables import Printable, Table
from jax_utmost.common.text import number, percent
from jax_utmost.common.types import Tree
from jax_utmost.directions.bounds.certificate import PROVED
from jax_utmost.files.formats.table import inert
from jax_utmost.files.formats.text import parsing, reading
from jax_utmost.files.formats.writing import replacing
from jax_utmost.sweeps import folder as folders
from jax_utmost.sweeps.parameters import ENDS


class SweepResult(Printable):
    """The output of a sweep. Nothing large is read until it is asked for.

    Attributes:
        folder: Where the parts are.
        scenarios: The number of scenarios in the whole sweep.
        complete: Whether all of them are there.
        specification: The sweep file's keys.
        swept: The names of the columns that vary.
        versions: The packages that wrote the first part.

    >>> ju.sweep({"model": "toa", "count": 6, "sweep": {"sigma": [1, 2]}}, "results").swept
    ['sigma']
    """

    def __init__(self, folder: Path, manifest: folders.Manifest, parts: list[int]) -> None:
        self.folder, self._parts = folder, parts
        self.scenarios: int = manifest["scenarios"]
        self.complete = len(parts) == folders.part_count(manifest)
        self.specification: dict[str, Any] = manifest["specification"]
        self.swept: list[str] = manifest["swept"]
        self._is_own = "model" in manifest
        self._angles = set() if self._is_own else set(ENDS) & set(self.swept)
        self.versions: dict[str, str] = manifest["versions"]

    def _each(self, columns: list[str] | None = None) -> Iterator[pa.Table]:
        for index in self._parts:
            path = folders.part_path(self.folder, index)
            try:
                with (
                    reading(path),
                    parsing("Parquet"),
                    pq.ParquetFile(path, page_checksum_verification=True) as file,
                ):
                    part = file.read(columns, use_threads=False)
            except ValueError as error:
                raise ValueError(
                    f"{error}. Run the sweep again, which solves that part anew"
                ) from None
            yield part.replace_schema_metadata()

    def read(self, columns: list[str] | None = None) -> pa.Table:
        """All rows in order as a `pyarrow.Table`, with all columns or the named ones."""
        table = pa.concat_tables(self._each(columns))
        for name in set(columns or ()) - set(table.column_names):
            known = pq.read_schema(folders.part_path(self.folder, self._parts[0])).names
            raise ValueError(f"the sweep has no column {name!r}: choose from {', '.join(known)}")
        return table

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write the table as CSV. Lists become JSON text, and NaN an empty cell."""
        with replacing(Path(path)) as file:
            for position, part in enumerate(self._each()):
                page = io.StringIO()
                writer = csv.writer(page)
                if position == 0:
                    writer.writerow(map(inert, part.column_names))
                writer.writerows(
                    zip(
                        *([_cell(x) for x in column.to_pylist()] for column in part.columns),
                        strict=True,
                    )
                )
                file.write(page.getvalue().encode())

    @functools.cached_property
    def summary(self) -> dict[str, Any]:
        """Counts of each status and of proofs, and for each criterion the best and worst rows."""
        statuses: Counter[str] = Counter()
        causes: dict[str, int] = {}
        ends: dict[str, dict[str, Any]] = {"best": {}, "worst": {}}
        proved = 0
        shown = list(dict.fromkeys(["scenario", "criterion", "value", *self.swept]))
        for part in self._each([*shown, "status", "proved" if self._is_own else "gap", "cause"]):
            statuses.update(
                {
                    each["values"]: each["counts"]
                    for each in part["status"].value_counts().to_pylist()
                }
            )
            flags = part["proved"] if self._is_own else part["gap"].to_numpy() <= PROVED
            proved += int(np.sum(np.asarray(flags)))
            if part["cause"].null_count < len(part) and len(causes) < 3:
                for row in (
                    part.select(["cause", "scenario"])
                    .drop_null()
                    .slice(0, 3 - len(causes))
                    .to_pylist()
                ):
                    causes.setdefault(row["cause"], row["scenario"])
            criteria = part["criterion"].combine_chunks().dictionary_encode()
            values = part["value"].to_numpy()
            for code, name in enumerate(criteria.dictionary.to_pylist()):
                own = np.where(criteria.indices.to_numpy() == code, values, np.nan)
                for end, sign in (("best", 1), ("worst", -1)) if not np.isnan(own).all() else ():
                    row = part.select(shown).slice(int(np.nanargmin(sign * own)), 1).to_pylist()[0]
                    if (
                        name not in ends[end]
                        or sign * row["value"] < sign * ends[end][name]["value"]
                    ):
                        ends[end][name] = row
        invalid = [{"scenario": scenario, "cause": cause} for cause, scenario in causes.items()]
        return {
            "scenarios": self.scenarios,
            "status": dict(statuses),
            "proved": proved,
            **ends,
            "invalid_examples": invalid,
        }

    def _tables(self) -> list[Table]:
        summary = self.summary
        rows = sum(summary["status"].values())
        facts = [[name, f"{count:,}"] for name, count in summary["status"].items()]
        if (proved := summary["proved"]) or not self._is_own:
            facts.append(["globally optimal", f"{proved:,} ({percent(proved / rows)})"])
        for name in summary["best"]:
            for end in ("best", "worst"):
                row = summary[end][name]
                where = ", ".join(
                    f"{key} {_short(row[key], key in self._angles)}"
                    for key in self.swept
                    if key != "criterion"
                )
                facts.append(
                    [
                        f"{end} {name}",
                        f"{number(row['value'], 7)} in scenario {row['scenario']}: {where}",
                    ]
                )
        facts += [
            [f"scenario {each['scenario']}", each["cause"]] for each in summary["invalid_examples"]
        ]
        if self._is_own and (
            noted := sum(len(x) - x["note"].null_count for x in self._each(["note"]))
        ):
            facts.append(["notes", f"{noted:,} of the rows have one, in the column 'note'"])
        share = "" if self.complete else f"{rows:,} of "
        return [Table(f"{share}{self.scenarios:,} scenarios in {self.folder}", [], facts)]


def _cell(value: object) -> object:
    if isinstance(value, list | dict):
        return json.dumps(value)
    return inert(value) if isinstance(value, str) else "" if value != value else value


def load_sweep(folder: str | PathLike[str], *, partial: bool = False) -> SweepResult:
    """Open a sweep's folder. One that is not finished is refused, unless ``partial`` is set.

    >>> _ = ju.sweep({"model": "toa", "count": 6, "sweep": {"sigma": [1, 2]}}, "results")
    >>> ju.load_sweep("results").complete
    True
    """
    manifest, parts = folders.survey(Path(folder))
    if manifest is None or not parts:
        raise ValueError(f"{folder} holds no parts of a sweep")
    result = SweepResult(Path(folder), manifest, parts)
    if not (result.complete or partial):
        raise ValueError(
            f"{folder} has {len(parts):,} of {folders.part_count(manifest):,} parts: "
            "run the sweep again to finish it, or load it with partial=True"
        )
    return result


def _short(value: Tree, angle: bool) -> str:
    if isinstance(value, list):
        return f"[{', '.join(_short(x, angle) for x in value[:8])}{', …' * (len(value) > 8)}]"
    if angle:
        return f"{number(np.degrees(value))}°"
    return number(value) if isinstance(value, float) else str(value)
