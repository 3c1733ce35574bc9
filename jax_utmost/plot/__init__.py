"""Figures from results. Each function draws on a given or a new Matplotlib axis, and returns it."""

from jax_utmost.plot.directions import convergence, paths, placement
from jax_utmost.plot.report import report
from jax_utmost.plot.sites import accuracy_map, error_by_count, estimates, layout
from jax_utmost.plot.sweeps import sweep

__all__ = [
    "accuracy_map",
    "convergence",
    "error_by_count",
    "estimates",
    "layout",
    "paths",
    "placement",
    "report",
    "sweep",
]
