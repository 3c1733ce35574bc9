"""What all measurement models share."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost import checks
from jax_utmost.models import noise
from jax_utmost.models.noise import Whitened

# Work grows with the cube of the number of sensors, and memory with its square.
MAX_SENSORS = 2000

# How many trailing axes of each parameter belong to one scenario.
CORE_AXES = {"cov": 2, "pair_cov": 2, "phi": 2, "sigma": 1, "path_loss": 0, "ranges": 1, "init": 2}


def scenario_shape(arrays: dict[str, Any]) -> tuple[int, ...]:
    """The shape to which the scenario axes of named parameters broadcast."""
    shapes = {
        name: array.shape[: max(array.ndim - CORE_AXES[name], 0)] for name, array in arrays.items()
    }
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the shapes of the scenario axes do not broadcast: {found}") from None


def take(name: str, array: np.ndarray, shape: tuple[int, ...], rows: np.ndarray) -> np.ndarray:
    """Flat scenarios ``rows`` of a parameter in float64, or one row if all scenarios share it."""
    axes = CORE_AXES[name]
    core = array.shape[array.ndim - axes :] if array.ndim >= axes else (1,)
    if array.size == np.prod(core):
        return array.reshape(1, *core).astype(np.float64)
    chosen = np.broadcast_to(array, shape + core)[np.unravel_index(rows, shape)]
    return np.asarray(chosen, np.float64)


def check_size(count: int) -> None:
    if count > MAX_SENSORS:
        raise ValueError(f"{count:,} sensors are too many: the limit is {MAX_SENSORS:,}")


class Model(ABC):
    """The base of `TOA`, `TDOA`, `RSS`, `AOA` and `General`. It is not meant to be extended.

    A sensor in the unit direction h from the target gives one reading in each of its channels.
    `_rows` is their derivative in the target's position, and `_whitener` maps the m readings
    of a channel to independent ones of unit variance.
    """

    # Whether a reading's derivative falls as 1 / range.
    _fades: ClassVar[bool] = False
    # Whether readings depend on the ranges alone.
    _by_range: ClassVar[bool] = True
    # Readings that are spent on an unknown offset.
    _spent: ClassVar[int] = 0

    def __init__(self, **parameters: ArrayLike | None) -> None:
        given = {name: value for name, value in parameters.items() if value is not None}
        kinds = [name for name in ("cov", "sigma", "pair_cov") if name in parameters]
        if sum(name in given for name in kinds) != 1:
            raise ValueError(
                f"{type(self).__name__} needs its noise as exactly one of {', '.join(kinds)}"
            )
        self._arrays: dict[str, Any] = {
            name: value if checks.is_traced(value) else checks.real_array(name, value)
            for name, value in given.items()
        }
        for name, array in self._arrays.items():
            square = array.ndim >= 2 and array.shape[-1] == array.shape[-2]
            if name.endswith("cov") and not square:
                raise ValueError(
                    f"{name} must be a square matrix or a stack of them, but has shape "
                    f"{array.shape}: give standard deviations as sigma"
                )
            if CORE_AXES[name] and 0 in array.shape[-CORE_AXES[name] :]:
                raise ValueError(f"{name} is empty: it has shape {array.shape}")
            check_size(array.shape[-1] if CORE_AXES[name] and array.ndim else 0)
        self._shape = scenario_shape(self._arrays)
        if not self._shape and not any(map(checks.is_traced, self._arrays.values())):
            self._arrays = {name: array.astype(np.float64) for name, array in self._arrays.items()}
            checks.refuse(self._take((), np.zeros(1, int))._whitener(self._count or 2).faults)

    def __repr__(self) -> str:
        parts = [
            f"{name}={np.asarray(array).tolist()}"
            if array.size <= 8 and not checks.is_traced(array)
            else f"{name}=<array of shape {array.shape}>"
            for name, array in self._arrays.items()
        ]
        parts += [f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_"]
        return f"{type(self).__name__}({', '.join(parts)})"

    @property
    def _count(self) -> int | None:
        """The number of sensors, if the parameters give it."""
        array = self._arrays["cov" if "cov" in self._arrays else "sigma"]
        if array.ndim == 0 or ("sigma" in self._arrays and array.shape[-1] == 1):
            return None
        return int(array.shape[-1])

    def _with(self, arrays: dict[str, Any]) -> Self:
        """The same model with other parameters, which are not checked here."""
        other = copy.copy(self)
        other._arrays, other._shape = arrays, scenario_shape(arrays)
        return other

    def _take(self, shape: tuple[int, ...], rows: np.ndarray) -> Self:
        """The flat scenarios ``rows`` of ``shape``. The methods below need such a model."""
        return self._with({name: take(name, a, shape, rows) for name, a in self._arrays.items()})

    def _noise(self, count: int) -> Whitened:
        """The inverse root of the covariance as it was given."""
        if "sigma" in self._arrays:
            return noise.whiten_sigma(self._arrays["sigma"], count)
        name = "cov" if "cov" in self._arrays else "pair_cov"
        return noise.whiten_covariance(name, self._arrays[name])

    def _whitener(self, count: int) -> Whitened:
        """``(1 or scenarios, k, m)``; times 1 / ranges if the model fades, it is a root of W."""
        return self._noise(count)

    def _noise_gradient(self, count: int, whitened: np.ndarray) -> np.ndarray:
        """Pull whitened vectors ``(scenarios, k, n)`` back to the axes of the given covariance."""
        return np.asarray(self._noise(count).matrix.swapaxes(1, 2) @ whitened)

    def _sensor_root(self, count: int) -> tuple[np.ndarray, bool, bool]:
        """A whitener of one scenario, whether an offset is left to fit, and whether its columns
        are each sensor's own noise."""
        return self._whitener(count).matrix[0], False, True

    def _mix(self, count: int) -> np.ndarray:
        """Which readings are taken, whatever their noise: ``(k, m)``, or ones for all."""
        return np.ones(count)

    def _unified(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The paper's Phi, before ranges, and an inverse root of its R."""
        root = self._noise(count).matrix
        return np.linalg.solve(root, self._whitener(count).matrix), root

    def _check_count(self, count: int) -> None:
        """Refuse a number of sensors that does not suit the model."""
        if self._count not in (None, count):
            raise ValueError(
                f"the model's noise is for {self._count} sensors, but there are {count}"
            )

    def _fewest(self, dim: int) -> int:
        """The fewest sensors that can locate a target."""
        return dim + self._spent

    def _channels(self, dim: int) -> int:
        return 1

    def _rows(self, directions: Any, xp: Any = np) -> list[Any]:
        """For each channel ``(..., m, n)``: the derivative at unit range, up to one sign."""
        return [directions]

    @abstractmethod
    def _measure(self, offsets: Any, xp: Any) -> list[Any]:
        """For each channel ``(..., m)``: the readings, from sensors less target ``(..., m, n)``."""

    def _misfit(self, measured: list[Any], offsets: Any, xp: Any) -> list[Any]:
        """Predicted less measured readings."""
        return [a - b for a, b in zip(self._measure(offsets, xp), measured, strict=True)]

    def _disturb(self, offsets: np.ndarray, errors: list[np.ndarray]) -> list[np.ndarray]:
        """The readings with errors ``(trials, m)`` in each channel."""
        return [a + b for a, b in zip(self._measure(offsets, np), errors, strict=True)]


def lengths(offsets: Any, xp: Any) -> Any:
    return xp.sqrt(sum(offsets[..., j] ** 2 for j in range(offsets.shape[-1])))
