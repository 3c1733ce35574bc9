"""Measurement models: what a sensor measures, and with what noise."""

from jax_utmost.models.aoa import AOA
from jax_utmost.models.base import Model
from jax_utmost.models.general import General
from jax_utmost.models.rss import RSS
from jax_utmost.models.tdoa import TDOA
from jax_utmost.models.toa import TOA

__all__ = ["AOA", "RSS", "TDOA", "TOA", "General", "Model"]
