"""The `Job` of `optimize`: the user's own problem, with a scenario for each row."""

import contextlib
import json
import warnings
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np
import pyarrow as pa
import pydantic

from jax_utmost.common import checks
from jax_utmost.common.types import Arrays, Tree
from jax_utmost.engine import programs
from jax_utmost.files.problem import check_arguments, run_problem_file, showing_lines_of
from jax_utmost.files.settings.keys import Keys
from jax_utmost.models.user_functions import FunctionFailed
from jax_utmost.search.arguments import check_scenarios, check_where
from jax_utmost.search.descender import work_of_run
from jax_utmost.search.problem import Points
from jax_utmost.search.request import USUAL_STARTS, Effort, Request
from jax_utmost.search.space import rows_of
from jax_utmost.sweeps import records
from jax_utmost.sweeps.axes import Grid
from jax_utmost.sweeps.job import Job, Worker
from jax_utmost.sweeps.own_axes import own_axis
from jax_utmost.sweeps.solution_rows import OUTPUTS, column_of, failed_row, rows_of_answer

# A part has at most so many scenarios, numbers in its results, and operations, which take a minute.
PART_ROWS, PART_NUMBERS, PART_WORK = 2**12, 2**22, 1e11


class ProblemKeys(Keys):
    version: int = pydantic.Field(1, ge=1)
    name: str | None = None
    problem: object
    seed: int = pydantic.Field(0, ge=0)  # of the draws
    decimal: str | None = None
    sweep: dict[str, object]


class OptimizeJob(Job):
    def __init__(self, tree: Tree, folder: Path) -> None:
        keys = ProblemKeys.of(tree)
        self.file = (
            folder / Path(keys.problem).expanduser() if isinstance(keys.problem, str) else None
        )
        self.specification = json.loads(
            json.dumps(tree | {"problem": self.file and keys.problem}, default=str)
        )
        self._read_axes(keys, folder)
        self.arguments = run_problem_file(self.file) if self.file else check_arguments(keys.problem)
        self.fused = checks.optional_flag("fused", self.arguments.pop("fused", None))
        self.arguments.pop("progress", None)
        for name in ("time_limit", "device"):
            if self.arguments.pop(name, None) is not None:
                warnings.warn(f"a sweep does not take the problem's {name}", stacklevel=2)
        self.fixed = self._fixed(check_scenarios(self.arguments.pop("scenarios", None)))
        with showing_lines_of(self.file):
            self.request = self._first_request()
            sample = np.linspace(0, self.size - 1, min(self.size, records.PROBES)).astype(int)
            self.model = records.record_of(self._request([*filter(self._runs, sample)]))
        for note in (*self.request.remarks, *self._unused()):
            warnings.warn(note, stacklevel=2)
        problem = self.request.problem
        points, k = len(problem.weights), problem.interests
        numbers = points * k * max(k, problem.unknowns) + problem.space.count
        work = work_of_run(problem, points) * (self.request.starts or USUAL_STARTS)
        self.part_rows = self.grid.part_rows(
            int(min(PART_ROWS, PART_NUMBERS / numbers, PART_WORK / work))
        )
        self.most_threads = problem.traced.threads

    def _read_axes(self, keys: ProblemKeys, folder: Path) -> None:
        swept, axes = dict(keys.sweep), {}
        together = swept.pop("together", [])
        if not swept:
            raise ValueError("the sweep table is empty: list what varies, such as range = [10, 20]")
        for name, value in swept.items():
            try:
                axes[name] = own_axis(name, value, folder, keys.seed, keys.decimal)
            except ValueError as error:
                raise ValueError(f"sweep.{name}: {error}") from None
        columns = [each for axis in axes.values() for each in axis.at(np.zeros(1, int)).items()]
        self.columns = [name for name, _ in columns]
        self.swept = [name for name, each in columns if each.dtype != object]
        folded = [name.lower() for name in self.columns]  # as databases do
        for name in self.columns:
            if name.lower() in OUTPUTS or folded.count(name.lower()) > 1:
                raise ValueError(f"the output has another column {name!r}: rename that key")
        # Sorted, so that the order of the keys does not decide which scenario has which number.
        self.grid = Grid(dict(sorted(axes.items())), together)
        self.size = self.grid.size

    def _fixed(self, scenarios: Tree) -> dict[str, Arrays]:
        """The problem's own scenario gives what the sweep does not vary."""
        if scenarios is None:
            return {}
        lone = len(jax.tree.leaves(scenarios)[0]) == 1
        if not isinstance(scenarios, Mapping) or not (lone or set(scenarios) <= set(self.swept)):
            raise ValueError(
                "in a sweep the problem's scenarios must be a dict with one value for each key "
                "that is not swept"
            )
        return {key: each for key, each in scenarios.items() if key not in self.swept}

    def _scenarios(self, rows: Tree) -> Arrays:
        columns = self.grid.at(np.asarray(rows, int))
        fixed = jax.tree.map(lambda x: x.repeat(len(rows), 0), self.fixed)
        return check_scenarios(fixed | {name: columns[name] for name in self.swept})

    def _first_request(self) -> Request:
        """For one scenario, which gives the shapes. Any one may be at fault."""
        for row in np.random.default_rng(0).integers(self.size, size=16):
            with contextlib.suppress(FunctionFailed):
                return Request.of(**self.arguments, scenarios=self._scenarios([row]))
        return Request.of(**self.arguments, scenarios=self._scenarios([0]))

    def _own_points(self, scenarios: Arrays) -> Points | None:
        problem, given = self.request.problem, self.arguments
        shared, own = check_where(
            problem.readings, given["unknowns"], given.get("weights"), scenarios
        )
        if jax.tree.map(np.shape, shared.values) != jax.tree.map(np.shape, problem.points):
            raise ValueError("unknowns must give one shape for all scenarios")
        return own

    def _request(self, rows: Tree) -> Request:
        if not len(rows):
            return self.request
        scenarios, init = self._scenarios(rows), self.request.init
        problem = self.request.problem.but(
            scenarios=scenarios, own_points=self._own_points(scenarios)
        )
        return self.request._replace(
            problem=problem, init=init and rows_of(init, np.zeros(len(rows), int))
        )

    def _runs(self, row: int) -> bool:
        with contextlib.suppress(FunctionFailed):
            return bool(self._request([row]))
        return False

    def _unused(self) -> list[str]:
        problem: Tree = self.request.problem
        paths = [path[0].key for path, _ in jax.tree.flatten_with_path(problem.scenarios)[0]]
        flags = programs.used_arguments(problem.traced.programs[0])[::-1][: len(paths)]
        used = {key for key, flag in zip(paths[::-1], flags, strict=True) if flag}
        for key in set(self.swept) - used if problem.own_points else ():
            try:
                self._own_points(
                    {k: x for k, x in problem.scenarios.items() if k != key} | {"": np.zeros(1)}
                )
            except ValueError:
                used.add(key)
        return [
            f"no function of the problem uses the scenario's {key!r}, so it changes nothing"
            for key in self.swept
            if key not in used
        ]

    def solve(self, scenarios: np.ndarray, worker: Worker) -> pa.Table:
        with showing_lines_of(self.file):
            results = self._results(scenarios, worker)
        columns = self.grid.at(scenarios)
        given = {name: column_of(columns[name]) for name in self.columns}
        criterion = [self.request.problem.criterion.name] * len(scenarios)
        outputs = {name: results[name] for name in results.column_names}
        return pa.table({"scenario": scenarios, **given, "criterion": criterion, **outputs})

    def _results(self, rows: np.ndarray, worker: Worker) -> pa.Table:
        """A function that raises an error spoils its whole batch, which is then halved."""
        fused = self.fused if worker.fused is None else worker.fused
        how = worker.device, fused, self.request.is_large(self.size), lambda _: worker.advance(0)
        try:
            request = self._request(rows)
            found = rows_of_answer(
                request.problem, request.answer(Effort(*how, threads=worker.threads))
            )
        except FunctionFailed as error:
            if len(rows) > 1:
                return pa.concat_tables(
                    self._results(each, worker) for each in np.array_split(rows, 2)
                )
            found = failed_row(self.request.problem, str(error))
        worker.advance(len(rows))
        return found
