"""A checked sweep of `solve`: its axes, and what its scenarios share."""

from __future__ import annotations

import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jax_utmost.bfgs.limits import check_arc
from jax_utmost.common import checks
from jax_utmost.common.limits import MAX_SENSORS
from jax_utmost.common.types import Tree
from jax_utmost.directions.options import check_options
from jax_utmost.engine.tiles import is_large
from jax_utmost.files.formats import arrays
from jax_utmost.files.settings.keys import indexed, refuse_unknown
from jax_utmost.files.settings.scenario import ARCS, ScenarioKeys
from jax_utmost.files.settings.schema import MODELS, ModelKeys, model_kind, names_file
from jax_utmost.models import Model, faults
from jax_utmost.models.sensing import free_axes
from jax_utmost.sweeps import axes
from jax_utmost.sweeps.axes import Axis, Columns, Grid, Ragged, Stack
from jax_utmost.sweeps.groups import groups, sensor_counts
from jax_utmost.sweeps.parameters import BY_SENSOR, COVARIANCES, PARAMETERS, RAGGED, TEXTS, named
from jax_utmost.sweeps.rows import table_axis


class SweepKeys(ScenarioKeys):
    sweep: dict[str, Any]
    # Without it such columns are labels, which is what stored sweeps took them for.
    table_limits: bool = False


class SweepPlan:
    def __init__(self, tree: Tree, folder: Path) -> None:
        self.keys, self.folder = SweepKeys.of(tree), folder
        self.row_kinds: list[str] = []  # the models of a table's rows
        self.others: list[ModelKeys] = []
        if noise := self.keys.fitted(folder):
            count = 0 if {"count", "table"} & set(self.keys.sweep) else self.keys.count
            own = {key: x for key, x in noise.for_count(count).items() if x is not None}
            self.keys = SweepKeys.of(tree | own | {"noise": None})
        if self.keys.models:
            # The first model of a hybrid is the one whose noise may vary.
            self.keys.refuse_loose()
            self.others, first = self.keys.models[1:], tree["models"][0]
            self.keys = SweepKeys.of(tree | first | {"models": None})
        self.specification = json.loads(json.dumps(tree, default=str))
        keys, swept = self.keys, dict(self.keys.sweep)
        refuse_unknown("key in sweep", swept, (*PARAMETERS, "together"))
        together = swept.pop("together", [])
        if not swept:
            raise ValueError(
                "the sweep table is empty: list what varies, such as sigma = [0.1, 0.2]"
            )
        if keys.init is not None or keys.target is not None:
            raise ValueError("a sweep takes no init or target")
        self.kinds = [] if keys.model is None else [model_kind(keys.model)]
        self.width = (
            0 if keys.count is None else checks.whole_number("count", keys.count, 1, MAX_SENSORS)
        )
        self.axes: dict[str, Axis] = {}
        self.sensors = next(filter(None, (each.size(folder) for each in self.others)), 0)
        self.width = max(self.width, self.sensors)
        # Random draws for each sensor come last, when the most sensors are known.
        for name in sorted(
            swept,
            key=lambda name: (
                name in BY_SENSOR and isinstance(swept[name], Mapping),
                name != "model",
                list(PARAMETERS).index(name),
            ),
        ):
            if name in BY_SENSOR and isinstance(swept[name], Mapping):
                self._widen(self.shared)
            try:
                self.axes[name] = self._axis(name, swept[name])
            except ValueError as error:
                raise ValueError(f"sweep.{name}: {error}") from None
            self._widen(self.axes[name].at(np.zeros(1, np.int64)))
        self._widen(self.shared)
        self.varied = self._varied_names()
        self.grid = Grid(
            {name: self.axes[name] for name in PARAMETERS if name in self.axes}, together
        )
        self.size = self.grid.size
        self._check()

    def _convert(self, name: str, value: object, model: str | None = None) -> Any:
        """A deviation with a unit must suit its row's ``model``, or else every one."""
        if name != "sigma":
            return PARAMETERS[name].convert(name, value)
        kinds = [model_kind(model)] if model else self.kinds or self.row_kinds or ["toa"]
        return [self.keys.quantity(name, value, kind) for kind in kinds][-1]

    def _axis(self, name: str, value: Tree) -> Axis:
        convert, keys = functools.partial(self._convert, name), self.keys
        if name == "wishart":
            return axes.wishart_axis(value, checks.whole_number("seed", keys.seed, 0))
        if name == "table":
            axis, width = table_axis(
                *arrays.locate(str(value), self.folder),
                keys.decimal,
                self._convert,
                keys.table_limits,
            )
            self.width = max(self.width, min(width, MAX_SENSORS))
            models = set(axis.at(np.arange(axis.size)).get("model", ()))
            self.row_kinds = [kind for kind in MODELS if kind in models]
            return axis
        if name in ARCS:
            return axes.arcs_axis(name, value)
        if name in named("matrix") or (name in RAGGED and names_file(value)):
            return axes.stack_axis(name, value, self.folder, keys.decimal)
        if isinstance(value, Mapping) and name not in TEXTS:
            if name == "count":
                ends = value.get("uniform") or [value.get("from"), value.get("to")]
                self.width = max([self.width, *(convert(end) for end in ends if end is not None)])
            return axes.numeric_axis(
                name,
                PARAMETERS[name],
                value,
                convert,
                checks.whole_number("seed", keys.seed, 0),
                max(self.width, 1),
            )
        values = value if isinstance(value, list) else [value]
        axis = axes.listed_axis(name, values, convert)
        if name == "model":
            self.kinds = [convert(each) for each in values]
        if name == "count":
            self.width = max(self.width, *values)
        return axis

    def _widen(self, columns: Columns) -> None:
        for name, column in columns.items():
            if isinstance(column, Ragged | Stack) and name != "prior_sigma":
                self.width = max(
                    self.width,
                    column.sensors if isinstance(column, Stack) else column.values.shape[1],
                )

    @functools.cached_property
    def shared(self) -> Columns:
        """What the scenario keys give, as columns of one row."""
        keys, row = self.keys, np.zeros(1, np.int64)
        columns: Columns = {}
        for name in named("text", "count", "number"):
            if getattr(keys, name) is not None:
                columns |= axes.listed_axis(
                    name, [getattr(keys, name)], functools.partial(self._convert, name)
                ).at(row)
        for name in named("sensors", limit=False):
            for kind in self.kinds or self.row_kinds or ["toa"]:
                if (values := keys.per_sensor(name, self.folder, kind)) is not None:
                    if values.ndim > 1:
                        raise ValueError(
                            f"{name} has several scenarios: move it into the sweep table"
                        )
                    columns[name] = Ragged.of([values])
        for name, arc in keys.arcs().items():
            if max(end.ndim for end in arc) > 1:
                raise ValueError(f"{name} has several scenarios: move it into the sweep table")
            columns |= {f"{name}_low": Ragged.of([arc[0]]), f"{name}_high": Ragged.of([arc[1]])}
        matrices = {name: keys.array(name, self.folder) for name in COVARIANCES}
        for name, matrix in (
            matrices | {"prior": keys.known_before(self.folder, keys.dim)}
        ).items():
            if matrix is not None:
                if matrix.ndim != 2:
                    raise ValueError(
                        f"{name} must be one matrix: a stack belongs in the sweep table"
                    )
                columns |= axes.stack_axis(name, matrix[None], self.folder, None).at(row)
        if self.phi is not None:
            columns.setdefault("count", np.array([self.phi.shape[-1]]))
        if self.sensors:
            columns.setdefault("count", np.array([self.sensors]))
        return columns

    @functools.cached_property
    def phi(self) -> np.ndarray | None:
        return self.keys.array("phi", self.folder)

    @functools.cached_property
    def tuned(self) -> bool:
        """Whether each shape has work enough for its own kernels. It holds for the whole sweep,
        so that no result depends on the part that it is in. A sample of the rows has the shapes."""
        sample = np.random.default_rng(0).integers(self.size, size=min(self.size, 1024))
        shapes = sum(1 for _ in groups(self.columns(sample), len(sample)))
        return is_large(self.size * (self.keys.starts or 1) // shapes, self.width)

    def partners(self, count: int) -> list[Model]:
        """The models of a hybrid after the first."""
        return [each.build(self.folder, count) for each in self.others]

    def _varied_names(self) -> list[str]:
        names = [
            name
            for key in PARAMETERS
            if key in self.axes
            for name in self.axes[key].at(np.zeros(1, np.int64))
        ]
        for name in (*names, *self.axes):
            if names.count(name) > 1 or name in self.keys.model_fields_set:
                raise ValueError(
                    f"{name} is given twice: leave it out of the sweep or out of the rest"
                )
        return [name for name in names if name != "fault"]

    def _check(self) -> None:
        """Refuse at once what would make every scenario invalid."""
        keys, given = self.keys, set(self.varied) | set(self.shared)
        if "model" not in given:
            model_kind(None)
        if self.kinds:
            keys.refuse_foreign(self.kinds, self.varied)
        if len(given & {"sigma", *COVARIANCES}) != 1:
            raise ValueError("a sweep needs its noise as exactly one of sigma, cov and pair_cov")
        if len(given & {"correlation", "wishart", *COVARIANCES}) > 1:
            raise ValueError("choose one of correlation, wishart and a covariance")
        kinds = {*self.kinds, *(model_kind(each.model) for each in self.others)}
        if "ranges" not in given and kinds & {"rss", "aoa"}:
            raise ValueError(
                "RSS and AOA need ranges: each sensor's distance from the target in metres"
            )
        if self.width < 2 and "count" not in given:
            raise ValueError("the number of sensors is not known: give count")
        if self.width > MAX_SENSORS or keys.dim not in (2, 3):
            raise ValueError(f"dim must be 2 or 3, and the sensors at most {MAX_SENSORS:,}")
        if keys.unit is not None:
            checks.one_of("unit", keys.unit, ("dB", "ln"))
        indexed("fixed", keys.fixed)
        free_axes(keys.known, keys.dim)
        check_options(self.width, **keys.search())
        self._check_limits(given)

    def _check_limits(self, given: set[str]) -> None:
        dim = self.keys.dim
        if {"prior", "prior_sigma"} <= {*self.varied, *self.keys.model_fields_set}:
            raise ValueError("give the prior as one of prior and prior_sigma")
        if "prior" in given:
            stack = self.columns(np.zeros(1, np.int64))["prior"]
            if (shape := stack.matrices(stack.indices, 0).shape[1:]) != (dim, dim):
                raise ValueError(f"a prior must have shape ({dim}, {dim}), not {shape}")
        if dim == 2 and {"elevation_low", "elevation_high"} & given:
            raise ValueError("elevation has no meaning in 2-D: leave it out, or use dim = 3")
        if len({"azimuth_low", "azimuth_high"} & given) == 1:
            raise ValueError(
                "azimuth needs both ends: give azimuth = [low, high] outside the sweep"
            )
        for name, (low, high) in self.keys.arcs().items():
            if not any(each.startswith(name) for each in self.varied) and low.shape == high.shape:
                faults.refuse(
                    faults.worded(check_arc(name, (low.reshape(-1, 1), high.reshape(-1, 1))))
                )

    def columns(self, scenarios: np.ndarray) -> Columns:
        """Every parameter of these scenarios."""
        columns = {
            name: column[np.zeros(len(scenarios), int)] for name, column in self.shared.items()
        }
        columns |= self.grid.at(scenarios)
        columns["count"] = sensor_counts(columns, len(scenarios))
        return columns
