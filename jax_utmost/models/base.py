"""What all measurement models share."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable
from typing import ClassVar, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.common.limits import MAX_SENSORS
from jax_utmost.common.text import range_of
from jax_utmost.common.types import Array, SameArray
from jax_utmost.engine import lanes
from jax_utmost.models import faults, noise
from jax_utmost.models.noise import Whitened
from jax_utmost.models.offsets import Offset

# How many trailing axes of each parameter belong to one scenario.
CORE_AXES = {"cov": 2, "pair_cov": 2, "phi": 2, "sigma": 1, "path_loss": 0, "ranges": 1, "init": 2}
CORE_AXES |= {"prior": 2, "elevation": 1, "azimuth": 1, "elevation_sigma": 1, "speed": 0}

Options = tuple[tuple[str, object], ...]
# What is static in a model: its identity, the names of its arrays, and its options.
Layout = tuple[str, tuple[str, ...], Options]


def scenario_shape(arrays: Iterable[tuple[str, Array]]) -> tuple[int, ...]:
    """The shape to which the scenario axes of named parameters broadcast."""
    shapes = [(name, x.shape[: max(x.ndim - CORE_AXES[name], 0)]) for name, x in arrays]
    try:
        return np.broadcast_shapes(*(shape for _, shape in shapes))
    except ValueError:
        found = ", ".join(f"{name} has {shape}" for name, shape in shapes if shape)
        raise ValueError(f"the shapes of the scenario axes do not broadcast: {found}") from None


def spread(name: str, array: Array, shape: tuple[int, ...], count: int) -> Array:
    """A parameter with all the scenario axes, and with an entry for each sensor if it may have."""
    core = (count,) if CORE_AXES[name] == 1 else array.shape[array.ndim - CORE_AXES[name] :]
    return lanes.namespace(array).broadcast_to(array, shape + core)


def padded_core(name: str, core: tuple[int, ...], room: Callable[[int], int]) -> tuple[int, ...]:
    """The shape of one scenario's parameter, where m sensors take the ``room(m)`` of more."""
    if name == "prior":
        return core
    if name == "init":
        return room(core[0]), core[1]
    return tuple(room(side + 1) - 1 if name == "pair_cov" else room(side) for side in core)


def fill(name: str, block: np.ndarray, values: np.ndarray) -> None:
    """Copy ``values`` ``(rows, ...)`` into larger rows, with padding that passes every check."""
    if block.shape != values.shape:
        block[:] = np.eye(block.shape[-1]) if name.endswith("cov") else name != "phi"
    block[tuple(map(slice, values.shape))] = values


def check_size(count: int) -> None:
    if count > MAX_SENSORS:
        raise ValueError(f"{count:,} sensors are too many: the limit is {MAX_SENSORS:,}")


class Model:
    """The base of `TOA`, `TDOA`, `RSS`, `AOA` and `General`. For another kind, see `Custom`.

    A model states its readings once: reading = `scale` * (`measure` + any `offset`) + noise.
    `rows` is the derivative of `measure`, written out for speed, and `whitener` makes the noise
    independent and of unit variance. The methods serve the package's own solvers, and may change
    between releases.

    >>> isinstance(ju.TOA(sigma=0.1), ju.Model)
    True
    """

    # Names the class in the keys of kernels.
    identity: ClassVar[str]
    built_in: ClassVar[bool]
    # Whether a reading's derivative falls as 1 / range.
    decays_with_range: ClassVar[bool] = False
    # Whether readings depend on the ranges alone.
    by_range: ClassVar[bool] = True
    # Of a reading's deviation.
    unit: str = "m"
    # In a kernel, ones for the rows of the noise that are real and zeros for padding.
    _present: Array | None = None

    def __init__(self, **parameters: ArrayLike | None) -> None:
        given = {name: value for name, value in parameters.items() if value is not None}
        kinds = [name for name in ("cov", "sigma", "pair_cov") if name in parameters]
        if sum(name in given for name in kinds) != 1:
            raise ValueError(
                f"{type(self).__name__} needs its noise as exactly one of {', '.join(kinds)}"
            )
        self.arrays: dict[str, Array] = {
            name: checks.traced_or_real(name, value) for name, value in given.items()
        }
        for name, array in self.arrays.items():
            square = array.ndim >= 2 and array.shape[-1] == array.shape[-2]
            if name.endswith("cov") and not square:
                raise ValueError(
                    f"{name} must be a square matrix or a stack of them, but has shape "
                    f"{array.shape}: give standard deviations as sigma"
                )
            if CORE_AXES[name] and 0 in array.shape[-CORE_AXES[name] :]:
                raise ValueError(f"{name} is empty: it has shape {array.shape}")
            check_size(array.shape[-1] if CORE_AXES[name] and array.ndim else 0)
        if not self.shape and not any(map(checks.is_traced, self.arrays.values())):
            self.arrays = {name: array.astype(np.float64) for name, array in self.arrays.items()}
            with np.errstate(all="ignore"):
                faults.refuse(faults.worded(self.alone(self.count or 2).whitener().checks))
            if np.isposinf(self.arrays.get("sigma", 0)).all():
                raise ValueError(
                    "sigma is infinity for every sensor, so none takes this reading: give a "
                    "finite one for at least one sensor, or leave the model out"
                )

    def __init_subclass__(cls) -> None:
        """A model is a tree of its arrays, so that it can enter a kernel."""
        # Another class of the same name, here or in another process, may compute something else.
        cls.built_in = cls.__module__.startswith("jax_utmost.")
        cls.identity = cls.__name__ if cls.built_in else f"{cls.__name__} {uuid.uuid4()}"

        def rebuild(layout: Layout, leaves: Iterable[Array]) -> Model:
            model = object.__new__(cls)
            names, options = layout[1:]
            vars(model).update(options, arrays=dict(zip(names, leaves, strict=True)))
            return model

        def parts(model: Model) -> tuple[Iterable[Array], Layout]:
            return model.arrays.values(), (cls.identity, tuple(model.arrays), model.options)

        jax.tree_util.register_pytree_node(cls, parts, rebuild)

    def __repr__(self) -> str:
        parts = [
            f"{name}={np.asarray(array).tolist()}"
            if array.size <= 8 and not checks.is_traced(array)
            else f"{name}=<array of shape {array.shape}>"
            for name, array in self.arrays.items()
        ]
        parts += [f"{name}={value!r}" for name, value in self.options]
        return f"{type(self).__name__}({', '.join(parts)})"

    def words(self) -> str:
        """One scenario's noise, for a report."""
        sigma = self.arrays.get("sigma")
        if sigma is not None:
            taken = sigma[np.isfinite(sigma)]
            some = f" at {taken.size} of the sensors" if taken.size < sigma.size else ""
            sizes = range_of(taken.tolist())
            return f"{type(self).__name__} with a deviation of {sizes} {self.unit}{some}"
        cov = self.arrays["cov" if "cov" in self.arrays else "pair_cov"]
        kind = "correlated" if np.count_nonzero(cov) > len(cov) else "independent"
        sizes = range_of(np.sqrt(cov.diagonal()))
        return f"{type(self).__name__} with {kind} deviations of {sizes} {self.unit}"

    @property
    def options(self) -> Options:
        return tuple(each for each in vars(self).items() if each[0] != "arrays")

    @property
    def shape(self) -> tuple[int, ...]:
        """The scenario axes."""
        return scenario_shape(self.arrays.items())

    @property
    def count(self) -> int | None:
        """The number of sensors, if the parameters give it."""
        array = self.arrays["cov" if "cov" in self.arrays else "sigma"]
        if array.ndim == 0 or ("sigma" in self.arrays and array.shape[-1] == 1):
            return None
        return int(array.shape[-1])

    def replaced(self, arrays: dict[str, Array]) -> Self:
        """The same model with other parameters, which are not checked here."""
        other: Self = jax.tree.unflatten(jax.tree.structure(self), map(arrays.get, self.arrays))
        return other

    def among(self, present: Array) -> Self:
        """A model that `fill` has padded, with only the ``present`` sensors ``(m, 1)`` heard."""
        other = self.replaced(self.arrays)
        if "phi" not in self.arrays:
            other._present = present[1:] if "pair_cov" in self.arrays else present
        return other

    def alone(self, count: int) -> Self:
        """A single scenario as one lane. `noise`, `whitener` and `unified` need lanes."""
        return self.replaced(
            {name: spread(name, each, (), count)[..., None] for name, each in self.arrays.items()}
        )

    def noise(self) -> Whitened:
        """The inverse root of the covariance as it was given."""
        if "sigma" in self.arrays:
            found = noise.whiten_sigma(self.arrays["sigma"])
        else:
            name = "cov" if "cov" in self.arrays else "pair_cov"
            found = noise.whiten_covariance(name, self.arrays[name])
        if self._present is None:
            return found
        return found._replace(matrix=found.matrix * self._present[None])

    def whitener(self) -> Whitened:
        """``(k, m, lanes)``, from the sensors' measures to whitened readings."""
        root, error, found = self.noise()
        scale = self.scale
        size = abs(scale) if isinstance(scale, float) else lanes.magnitude(scale)[None, None]
        return Whitened(
            root if isinstance(size, float) and size == 1 else root * size, error, found
        )

    @property
    def has_sensor_noise(self) -> bool:
        """Whether the noise is each sensor's own, and not that of differences or mixes."""
        return not {"pair_cov", "phi"} & set(self.arrays)

    def sensor_root(self, count: int) -> Array:
        """The `whitener` ``(k, m)`` of a single scenario, with any offset still to be fitted."""
        return self.alone(count).whitener().matrix[..., 0]

    def mix(self, count: int) -> np.ndarray:
        """Which readings are taken, whatever their noise: ``(k, m)``, or one or zero for each."""
        return np.ones(count) * np.isfinite(self.arrays.get("sigma", 1))

    def unified(self, whitener: Array) -> tuple[Array, Array]:
        """The paper's Phi, before ranges, and its R. The ``whitener`` has no offset left."""
        root = lanes.by_matrix(lanes.namespace(whitener).linalg.inv, self.noise().matrix)
        return lanes.matmul(root, whitener), lanes.matmul(root, root.swapaxes(0, 1))

    def check_count(self, count: int) -> None:
        """Refuse a number of sensors that does not suit the model."""
        if self.count not in (None, count):
            raise ValueError(
                f"the model's noise is for {self.count} sensors, but there are {count}"
            )

    # The readings. ``paths`` are sensors less targets, ``(n, ...)``.

    def parts(self, dim: int) -> list[Model]:
        """The same readings as models in which all channels have the same noise."""
        return [self]

    def channels(self, dim: int) -> int:
        """The readings that a sensor takes."""
        return 1

    @property
    def scale(self) -> float | Array:
        """What a reading gains with a unit of its measure."""
        return 1.0

    @property
    def offset(self) -> Offset | None:
        return None

    @staticmethod
    def of_range(ranges: Array) -> Array:
        """The measure, for a model that is `by_range`."""
        return ranges

    def measure(self, paths: Array) -> list[Array]:
        """What the sensors measure, ``(...)`` each, before `scale`, offset and noise."""
        return [self.of_range(lanes.length(paths))]

    @staticmethod
    def rows(directions: SameArray) -> list[SameArray]:
        """For each channel ``(n, ...)``: the derivative of `misfit` in ``paths`` at unit range."""
        return [directions]

    def misfit(self, measured: list[Array], paths: Array) -> list[Array]:
        """For each channel, what is predicted less what was measured."""
        return [a - b for a, b in zip(self.measure(paths), measured, strict=True)]

    def disturb(self, paths: np.ndarray, errors: list[np.ndarray]) -> list[Array]:
        """The measures with errors ``(trials, m)`` in each channel."""
        return [a + b for a, b in zip(self.measure(paths), errors, strict=True)]
