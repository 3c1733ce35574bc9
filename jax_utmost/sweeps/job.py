"""`Job`: what a sweep runs. `solve` and `optimize` each have one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jax_utmost.common.types import Tree
from jax_utmost.engine.devices import Device


class Worker(NamedTuple):
    """What a part is solved with."""

    device: Device
    threads: int
    fused: bool | None
    # Is told of scenarios that are done. It raises an exception if the sweep is to stop.
    advance: Callable[[int], None]


class Job(ABC):
    specification: Tree  # the keys of the sweep file
    inputs: dict[str, str]  # the SHA-256 of each file of data that it reads
    size: int  # the number of scenarios
    part_rows: int
    swept: list[str]  # the columns that vary
    model: Tree = None  # for the user's own, a record of what it computes
    most_threads: int | None = None  # that may run it at once on a CPU

    @abstractmethod
    def solve(self, scenarios: np.ndarray, worker: Worker) -> pa.Table:
        """A row for each. It depends on no other scenario, and has at least the columns
        ``scenario``, ``criterion``, ``value``, ``status`` and ``cause``."""
