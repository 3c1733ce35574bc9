"""Optimal sensor placement for source localization.

The names below, `jax_utmost.admm` and `jax_utmost.plot` are the public interface. They load on
first use, so importing the package is instant and changes no setting.

The examples in docstrings run from a checkout, after ``import jax, jax.numpy as jnp,
numpy as np, jax_utmost as ju``.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jax_utmost import admm, plot
    from jax_utmost.analysis.accuracy import Accuracy
    from jax_utmost.analysis.assessment import Assessment
    from jax_utmost.analysis.evaluate import evaluate
    from jax_utmost.analysis.simulate import simulate
    from jax_utmost.analysis.trial import Trial
    from jax_utmost.calibration.calibrate import calibrate
    from jax_utmost.calibration.result import Calibration
    from jax_utmost.directions.pure import best_directions, optimal_value
    from jax_utmost.directions.recheck import check_bound
    from jax_utmost.directions.result import Design, History, Optimum
    from jax_utmost.directions.solve import solve
    from jax_utmost.directions.status import ScenarioWarning, Status
    from jax_utmost.files.layouts.read import read_layout
    from jax_utmost.files.plans.read import Plan, read_plan
    from jax_utmost.geometry.globe import SensorFile
    from jax_utmost.geometry.shapes import Box, Obstacle, Prism
    from jax_utmost.models import AOA, RSS, TDOA, TOA, General, Model
    from jax_utmost.models.crlb import crlb
    from jax_utmost.models.custom import Custom
    from jax_utmost.placement.layout import Layout
    from jax_utmost.placement.place import place
    from jax_utmost.search.optimize import optimize
    from jax_utmost.search.solution import Solution
    from jax_utmost.search.variables import Angle, Direction, Interval, Shares, Subset
    from jax_utmost.sweeps.output import SweepResult, load_sweep
    from jax_utmost.sweeps.run import sweep

__version__ = "0.1.0"

_HOMES = {
    "calibration.calibrate": "calibrate",
    "calibration.result": "Calibration",
    "models.crlb": "crlb",
    "models.custom": "Custom",
    "search.optimize": "optimize",
    "search.solution": "Solution",
    "search.variables": "Angle Direction Interval Shares Subset",
    "directions.pure": "best_directions optimal_value",
    "directions.recheck": "check_bound",
    "directions.result": "Design History Optimum",
    "directions.solve": "solve",
    "files.layouts.read": "read_layout",
    "geometry.globe": "SensorFile",
    "models": "AOA RSS TDOA TOA General Model",
    "analysis.accuracy": "Accuracy",
    "analysis.assessment": "Assessment",
    "analysis.evaluate": "evaluate",
    "placement.layout": "Layout",
    "geometry.shapes": "Box Obstacle Prism",
    "files.plans.read": "Plan read_plan",
    "placement.place": "place",
    "analysis.trial": "Trial",
    "analysis.simulate": "simulate",
    "directions.status": "ScenarioWarning Status",
    "sweeps.output": "SweepResult load_sweep",
    "sweeps.run": "sweep",
}

__all__ = [
    "AOA",
    "RSS",
    "TDOA",
    "TOA",
    "Accuracy",
    "Angle",
    "Assessment",
    "Box",
    "Calibration",
    "Custom",
    "Design",
    "Direction",
    "General",
    "History",
    "Interval",
    "Layout",
    "Model",
    "Obstacle",
    "Optimum",
    "Plan",
    "Prism",
    "ScenarioWarning",
    "SensorFile",
    "Shares",
    "Solution",
    "Status",
    "Subset",
    "SweepResult",
    "Trial",
    "admm",
    "best_directions",
    "calibrate",
    "check_bound",
    "crlb",
    "evaluate",
    "load_sweep",
    "optimal_value",
    "optimize",
    "place",
    "plot",
    "read_layout",
    "read_plan",
    "simulate",
    "solve",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name in ("admm", "plot"):
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
