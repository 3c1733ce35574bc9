"""Scenario files: the arguments of `solve`."""

from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from jax_utmost.common import checks, units
from jax_utmost.common.types import Known, Tree
from jax_utmost.files.settings.keys import indexed
from jax_utmost.files.settings.schema import PriorKeys

# The keys that `solve` takes as they are.
SEARCH_KEYS = "starts", "seed", "certify", "method", "rho", "tolerance", "max_iterations", "dtype"


# Each limit, and the largest bare number that is taken for radians.
ARCS = {"elevation": np.pi / 2, "azimuth": 2 * np.pi}


def arc_of(name: str, ends: object) -> tuple[np.ndarray, np.ndarray]:
    """In radians, from ``[low, high]``. Each end is an angle, or a list for the sensors."""

    def convert(entry: object) -> object:
        if isinstance(entry, list):
            return [convert(each) for each in entry]
        return units.angle(name, entry, ARCS[name])

    if not isinstance(ends, list) or len(ends) != 2:
        raise ValueError(
            f'{name} must be [low, high], such as ["5deg", "60deg"], and not {repr(ends)[:60]}. '
            "For limits that differ by sensor, each end is a list"
        )
    low, high = (checks.real_array(name, convert(end)).astype(float) for end in ends)
    return low, high


class ScenarioKeys(PriorKeys):
    version: int = pydantic.Field(1, ge=1)
    name: str | None = None
    criterion: str = "A"
    dim: int = 3
    count: int | None = None
    ranges: object = None
    target: list[float] | None = None
    fixed: dict[Any, Tree] | None = None
    elevation: object = None
    azimuth: object = None
    known: Known = None
    init: object = None
    starts: int | None = None
    seed: int = 0
    certify: bool = True
    method: str = "auto"
    rho: float | None = None
    tolerance: float | None = None
    max_iterations: int | None = None
    dtype: str = "float64"

    def search(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in SEARCH_KEYS}

    def arcs(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        given = {name: getattr(self, name) for name in ARCS}
        return {name: arc_of(name, ends) for name, ends in given.items() if ends is not None}

    def arguments(self, folder: Path) -> dict[str, Any]:
        """The arguments of `solve`, with files found from ``folder``."""
        ranges = self.per_sensor("ranges", folder, "")
        init = self.array("init", folder)
        arcs = self.arcs()
        count = self.count
        for each in (ranges, *(end for arc in arcs.values() for end in arc)):
            if count is None and each is not None and each.shape[-1:] not in ((), (1,)):
                count = each.shape[-1]
        if self.target is not None and (ranges is None or len(self.target) != self.dim):
            raise ValueError(
                f"target needs {self.dim} coordinates, and ranges to place the sensors at"
            )
        return (
            self.search()
            | arcs
            | {
                "model": self.hybrid(folder, count),
                "prior": self.known_before(folder, self.dim),
                "known": self.known,
                "criterion": self.criterion,
                "dim": self.dim,
                "count": self.count,
                "ranges": ranges,
                "fixed": indexed("fixed", self.fixed),
                "init": init,
            }
        )
