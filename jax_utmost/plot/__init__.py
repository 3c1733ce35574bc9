"""Figures from results. Each function draws on a Matplotlib axis, or on a new one, and returns it."""

from jax_utmost.plot.directions import convergence, paths, placement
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
    "sweep",
]
