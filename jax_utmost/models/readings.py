"""`Readings`: what a design tells of the unknowns at one point, whatever the model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common.types import Arrays, Tree
from jax_utmost.engine import lanes
from jax_utmost.models import faults, hybrid
from jax_utmost.models.base import Model
from jax_utmost.models.sensing import Sensing, terms_of
from jax_utmost.models.user_functions import UserFunction, describe, labels, title


class Linearized(NamedTuple):
    """Derivatives in each of the p unknowns, in the order of `Readings.unknown_labels`."""

    readings: Array  # (p, r), whitened, and with the prior as further readings
    interest: Array  # (p, k)
    sound: Array  # whether what has no part in the derivatives is valid too


class Correlated(NamedTuple):
    readings: Array  # (p, r)
    cov: Array  # (r, r)
    prior: Array  # (p, any), as whitened readings
    interest: Array
    sound: Array


class Readings(ABC):
    """A model with its noise, its prior and its interest, as functions of one design, one point
    of the unknowns and one scenario. A built-in model, a hybrid and a `Custom` each give one."""

    # Whether the second entry of `plainly` is NaN where the first is out of its range.
    has_range = False
    # Whether it comes from an information matrix, whose root has half the digits.
    squared = False

    @abstractmethod
    def linearized(self, design: Arrays, unknowns: Arrays, scenario: Arrays) -> Linearized: ...

    def plainly(self, design: Arrays, unknowns: Arrays, scenario: Arrays) -> dict[str, Array]:
        """What each of its functions gives, by its title. The readings come first."""
        return {"the model": self.linearized(design, unknowns, scenario).readings}

    def correlated(self, design: Arrays, unknowns: Arrays, scenario: Arrays) -> Correlated | None:
        """The same before whitening, if the noise is a covariance."""
        return None

    def unknown_labels(self, point: Arrays) -> list[str]:
        return labels(point, "unknowns")

    def interest_labels(self, point: Arrays) -> list[str]:
        """Call it within a trace."""
        return labels(point, "unknowns")

    @property
    def functions(self) -> dict[str, UserFunction]:
        """Those that the user wrote, by their roles."""
        return {}

    @property
    def titles(self) -> list[str]:
        return [title(role, function) for role, function in self.functions.items()]

    @property
    def traits(self) -> Hashable:
        """What the information depends on, besides what `plainly` computes."""
        return ()


class BuiltInReadings(Readings):
    """The design is the sensors' positions. The unknowns are any offsets, and then the target."""

    def __init__(self, models: Sequence[Model]) -> None:
        self.models = tuple(models)

    @property
    def offset_count(self) -> int:
        """Of the unknown times and powers, each of which shifts all of a model's readings."""
        return len(set(hybrid.offset_numbers(self.models)) - {None})

    @property
    def by_range(self) -> bool:
        return all(each.by_range for each in self.models)

    def unknown_labels(self, point: Arrays) -> list[str]:
        return ["the clock or the power"] * self.offset_count + labels(point, "unknowns")

    def sensing(self, count: int, dim: int) -> Sensing:
        """For so many sensors. The noise may be traced, and is then NaN if it is not valid."""
        for model in self.models:
            model.check_count(count)
        parts, roots = hybrid.split_models(self.models, dim), []
        for model in parts:
            valid = faults.first_failed(model.alone(count).whitener().checks) == 0
            root = model.sensor_root(count)
            root = root.diagonal() if "sigma" in model.arrays else root
            roots.append(jnp.asarray(lanes.namespace(valid).where(valid, root, np.nan), float))
        return Sensing(terms_of(parts), tuple(roots), tuple(range(dim)))

    def linearized(self, design: Tree, unknowns: Tree, scenario: Arrays) -> Linearized:
        shapes = [getattr(each, "shape", ()) for each in (design, unknowns)]
        if len(shapes[0]) != 2 or shapes[1] not in ((2,), (3,)) or shapes[0][1:] != shapes[1]:
            raise ValueError(
                "for a built-in model the design is the sensors' positions (m, n), and a point of "
                f"the unknowns is the target's (n,), with n 2 or 3. They have {describe(design)} "
                f"and {describe(unknowns)}: to make positions from other variables, give build"
            )
        return linearized_at(self.sensing(*design.shape), design, unknowns)


def linearized_at(
    sensing: Sensing, sensors: Array, target: Array, nearest: Array | float = 0.0
) -> Linearized:
    """Ranges below ``nearest`` ``(m, 1)`` earn no more information."""
    columns, effects = sensing.whitened((sensors - target).T[..., None], None, nearest)

    def nothing(*shape: int) -> Array:
        return lanes.sparse(jnp.asarray(np.zeros(shape), sensors.dtype))

    offsets: Tree = [
        [
            jnp.broadcast_to(-effect, part.shape) if term.offset == number else nothing(*part.shape)
            for term, effect, part in zip(sensing.terms, effects, columns[0], strict=True)
        ]
        for number in range(sensing.unknowns - len(sensing.free))
    ]
    rows = jnp.stack([jnp.concatenate(parts)[:, 0] for parts in (*offsets, *columns)])
    if sensing.prior is not None:
        before = jnp.concatenate([nothing(len(offsets), len(sensing.prior)), sensing.prior.T])
        rows = jnp.concatenate([rows, before], axis=1)
    interest = np.eye(sensing.unknowns, len(sensing.free), -len(offsets))
    return Linearized(rows, lanes.sparse(jnp.asarray(interest, rows.dtype)), jnp.array(True))
