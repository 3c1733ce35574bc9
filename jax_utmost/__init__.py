"""Optimal sensor placement for source localization.

The names below, `jax_utmost.admm` and `jax_utmost.plot` are the public interface. They load on
first use, so importing the package is instant and changes no setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jax_utmost import admm, plot
    from jax_utmost.design.pure import best_directions, optimal_value
    from jax_utmost.design.recheck import check_bound
    from jax_utmost.design.result import Design, History, Optimum
    from jax_utmost.design.solve import solve
    from jax_utmost.files.layout import read_layout
    from jax_utmost.files.plans import Plan, read_plan
    from jax_utmost.models import AOA, RSS, TDOA, TOA, General, Model
    from jax_utmost.placement.layout import Layout
    from jax_utmost.placement.place import place
    from jax_utmost.search.status import ScenarioWarning, Status
    from jax_utmost.site.accuracy import Accuracy
    from jax_utmost.site.evaluate import evaluate
    from jax_utmost.site.globe import SensorFile
    from jax_utmost.site.shapes import Box, Obstacle, Prism
    from jax_utmost.site.simulate import Trial, simulate
    from jax_utmost.sweeps.output import SweepResult, load_sweep
    from jax_utmost.sweeps.run import sweep

__version__ = "0.1.0"

_HOMES = {
    "design.pure": "best_directions optimal_value",
    "design.recheck": "check_bound",
    "design.result": "Design History Optimum",
    "design.solve": "solve",
    "files.layout": "read_layout",
    "site.globe": "SensorFile",
    "models": "AOA RSS TDOA TOA General Model",
    "site.accuracy": "Accuracy",
    "site.evaluate": "evaluate",
    "placement.layout": "Layout",
    "site.shapes": "Box Obstacle Prism",
    "files.plans": "Plan read_plan",
    "placement.place": "place",
    "site.simulate": "Trial simulate",
    "search.status": "ScenarioWarning Status",
    "sweeps.output": "SweepResult load_sweep",
    "sweeps.run": "sweep",
}

__all__ = [
    "AOA",
    "RSS",
    "TDOA",
    "TOA",
    "Accuracy",
    "Box",
    "Design",
    "General",
    "History",
    "Layout",
    "Model",
    "Obstacle",
    "Optimum",
    "Plan",
    "Prism",
    "ScenarioWarning",
    "SensorFile",
    "Status",
    "SweepResult",
    "Trial",
    "admm",
    "best_directions",
    "check_bound",
    "evaluate",
    "load_sweep",
    "optimal_value",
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
