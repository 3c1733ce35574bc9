"""Scenario files: the arguments of `solve`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pydantic

from jax_utmost.files.schema import ModelKeys, indexed, model_kind

# The keys that `solve` takes as they are.
SEARCH_KEYS = "starts", "seed", "certify", "method", "rho", "tolerance", "max_iterations", "dtype"


class ScenarioKeys(ModelKeys):
    version: int = pydantic.Field(1, ge=1)
    name: str | None = None
    criterion: str = "A"
    dim: int = 3
    count: int | None = None
    ranges: Any = None
    target: list[float] | None = None
    fixed: dict[Any, Any] | None = None
    init: Any = None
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

    def arguments(self, folder: Path) -> dict[str, Any]:
        """The arguments of `solve`, with files found from ``folder``."""
        ranges, init = (
            self.per_sensor("ranges", folder, model_kind(self.model)),
            self.array("init", folder),
        )
        count = self.count
        if count is None and ranges is not None and ranges.shape[-1:] not in ((), (1,)):
            count = ranges.shape[-1]
        if self.target is not None and (ranges is None or len(self.target) != self.dim):
            raise ValueError(
                f"target needs {self.dim} coordinates, and ranges to place the sensors at"
            )
        return self.search() | {
            "model": self.build(folder, count),
            "criterion": self.criterion,
            "dim": self.dim,
            "count": self.count,
            "ranges": ranges,
            "fixed": indexed("fixed", self.fixed),
            "init": init,
        }
