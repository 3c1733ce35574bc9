"""Figures from results. Each function draws on a given or a new Matplotlib axis, and returns it."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jax_utmost.plot.calibration import correlations, real_against_predicted, residuals
    from jax_utmost.plot.custom import starts
    from jax_utmost.plot.designs import design
    from jax_utmost.plot.directions import convergence, paths, placement
    from jax_utmost.plot.plans import plan
    from jax_utmost.plot.sheet import report
    from jax_utmost.plot.sites import accuracy_map, error_by_count, estimates, layout
    from jax_utmost.plot.sweeps import sweep

# They load on first use, so that a plan is drawn without loading JAX.
_HOMES = {
    "calibration": "correlations real_against_predicted residuals",
    "custom": "starts",
    "designs": "design",
    "directions": "convergence paths placement",
    "plans": "plan",
    "sheet": "report",
    "sites": "accuracy_map error_by_count estimates layout",
    "sweeps": "sweep",
}

__all__ = [
    "accuracy_map",
    "convergence",
    "correlations",
    "design",
    "error_by_count",
    "estimates",
    "layout",
    "paths",
    "placement",
    "plan",
    "real_against_predicted",
    "report",
    "residuals",
    "starts",
    "sweep",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            from jax_utmost.plot.drawing import checking_its_result

            plot = getattr(importlib.import_module(f"{__name__}.{home}"), name)
            globals()[name] = checking_its_result(plot)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
