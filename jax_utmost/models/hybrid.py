"""A list of models, whose information adds. A single model is a list of one."""

from collections.abc import Sequence

import numpy as np

from jax_utmost.common.checks import TracedError, is_traced
from jax_utmost.common.types import Array
from jax_utmost.engine import lanes
from jax_utmost.models import offsets
from jax_utmost.models.base import Model
from jax_utmost.models.noise import Whitened


def list_models(model: Model | Sequence[Model]) -> list[Model]:
    """One model, or a list of them for a hybrid."""
    given: list[object] = list(model) if isinstance(model, list | tuple) else [model]
    models = [each for each in given if isinstance(each, Model)]
    if not models or len(models) < len(given):
        raise ValueError(
            "model must be a TOA, TDOA, RSS, AOA or General, or a list of them. A Custom is for "
            "optimize, crlb and simulate"
        )
    shared = [each.offset for each in models if each.offset and each.offset.name]
    for name in {each.name for each in shared}:
        if len({each.rate is None for each in shared if each.name == name}) > 1:
            raise ValueError(
                f"only some of the models on the clock {name!r} have a speed: give it for each, "
                "or for none if their signals are equally fast"
            )
    return models


def check_models(model: Model | Sequence[Model], traced: bool = False) -> list[Model]:
    """`list_models`, each with a single scenario, and with known numbers unless ``traced``."""
    models = list_models(model)
    for each in models:
        for name, array in each.arrays.items():
            if not traced and is_traced(array):
                raise TracedError(f"the model's {name}")
        if each.shape:
            raise ValueError(
                f"the model has scenario axes of shape {each.shape}, which only solve takes: "
                "give one cov or sigma"
            )
    return models


def split_models(models: Sequence[Model], dim: int) -> list[Model]:
    """With each model replaced by its `Model.parts`."""
    return [part for each in models for part in each.parts(dim)]


def offset_numbers(models: Sequence[Model]) -> tuple[int | None, ...]:
    return offsets.numbered([each.offset for each in models])


def whiteners(models: Sequence[Model]) -> list[Whitened]:
    """Each model's `Model.whitener` in lanes, with the offsets eliminated.

    Stacked, and times 1 / ranges for those that decay with range, they are a root of W. For TDOA
    that is the W of the differences from any reference, without their ill-conditioned covariance.
    """
    found = [each.whitener() for each in models]
    # Differences that were given as such have no offset left to eliminate.
    own = [None if "pair_cov" in each.arrays else each.offset for each in models]
    numbers = offsets.numbered(own)
    roots = [each.matrix for each in found]
    effects = [_effect(offset, root) for offset, root in zip(own, roots, strict=True)]
    left = offsets.eliminated(numbers, effects, roots)
    for members in offsets.sharing(numbers):
        for index in members:
            root = roots[index]
            matrix = left[index]
            rounding: Array | float = 8 * root.shape[1] * lanes.epsilon(root)
            if len(members) == 1:
                matrix = _with_zero_sums(root, matrix)
            else:
                whole = sum(lanes.inner(left[each], left[each]) for each in members)
                rounding = rounding * (lanes.inner(root, root) / whole) ** 0.5
            found[index] = Whitened(matrix, found[index].error + rounding, found[index].checks)
    return found


def _effect(offset: offsets.Offset | None, root: Array) -> Array:
    """``(k, 1, lanes)``, what a unit of the offset adds to the whitened readings."""
    if offset is None:
        return root[:, :1]
    effect = lanes.total(root, 1)[:, None]
    return effect if offset.rate is None else effect * offset.rate[None, None]


def _with_zero_sums(root: Array, matrix: Array) -> Array:
    """The strongest sensor's column has lost its digits, but the columns must sum to zero."""
    xp = lanes.namespace(root)
    squares = lanes.dot(root, root)
    strongest = lanes.first_of(squares == lanes.largest(squares)[None])[None]
    others = lanes.total(xp.where(strongest, 0, matrix), 1)
    return xp.where(strongest, -others[:, None], matrix)


def hides_ranges(models: Sequence[Model]) -> bool:
    """Whether ranges are read, but only up to an offset. Two speeds on one clock reveal them."""
    ranging = [each for each in models if each.by_range]
    if not ranging or not all(each.offset for each in ranging):
        return False
    rates = [each.offset.rate for each in ranging if each.offset]
    groups = offsets.sharing(offset_numbers(ranging))
    return all(np.array_equal(rates[own[0]], rates[k]) for own in groups for k in own[1:])  # type: ignore[arg-type]


def fewest_sensors(models: Sequence[Model], dim: int, unknowns: int) -> int:
    """The fewest that can find so many of a target's coordinates."""
    ranges = any(each.by_range for each in models)
    angles = min(sum(each.channels(dim) for each in models if not each.by_range), dim - 1)
    return -(-(unknowns + hides_ranges(models)) // (ranges + angles))
