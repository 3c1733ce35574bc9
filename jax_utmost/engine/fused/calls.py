"""Fused kernels as calls within a program of XLA, which keeps the work on whole blocks."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jax_utmost.common.types import Array, SameTree, Tree
from jax_utmost.engine.devices import Card
from jax_utmost.engine.fused.graph import Untranslatable
from jax_utmost.engine.fused.native import Source

if TYPE_CHECKING:
    from jax_utmost.engine.fused.jobs import Work


@dataclasses.dataclass(frozen=True)
class Fusion:
    """What becomes of the loops over jobs in one program, while it is traced."""

    card: Card | None  # None for a CPU
    optimized: bool = True  # as a `Source` has it
    sources: list[Source] = dataclasses.field(
        default_factory=list
    )  # to compile before the program, on a CPU
    refusals: list[str] = dataclasses.field(default_factory=list)  # why a loop was left to XLA
    # If it is given, each loop runs on XLA too, and this sees both blocks and their used rows.
    compare: Callable[[object, object, Array], None] | None = None


_current = contextvars.ContextVar[Fusion | None]("fusion", default=None)


@contextlib.contextmanager
def fusing(fusion: Fusion | None) -> Iterator[None]:
    token = _current.set(fusion)
    try:
        yield
    finally:
        _current.reset(token)


def comparing(
    compare: Callable[[object, object, Array], None],
) -> contextlib.AbstractContextManager[None]:
    """Within a program that is being fused."""
    fusion = _current.get()
    return fusing(fusion and dataclasses.replace(fusion, compare=compare))


def fused_or(
    plain: Callable[[], SameTree], parts: tuple[Callable[..., Tree], ...], rows: int, used: Array
) -> SameTree:
    """The block that ``plain`` gives, from one kernel if the program is being fused.

    ``parts`` are the function of `tiles.each_tile`, or the three of `tiles.queue`.
    """
    if (fusion := _current.get()) is None:
        return plain()
    from jax_utmost.engine.fused import jobs

    with fusing(None):
        try:
            work = jobs.queue(*parts) if parts[1:] else jobs.each(*parts)
            found: SameTree = _called(fusion, work, rows, used)
        # A fault of the traced function itself comes again in `plain`.
        except Exception as error:
            own = isinstance(error, Untranslatable)
            fusion.refusals.append(
                str(error) if own else f"could not be translated ({error!r:.200})"
            )
        else:
            if fusion.compare:
                fusion.compare(found, plain(), used)
            return found
        return plain()


def _called(fusion: Fusion, work: Work, rows: int, used: Array) -> Tree:
    from jax_utmost.engine.fused import cpu, gpu

    lanes, tree = jax.tree.flatten(work.shapes)
    blocks = [jax.ShapeDtypeStruct((rows, *each.shape[:-1]), each.dtype) for each in lanes]
    outputs = [each for each in blocks if each.size]
    arguments = jnp.minimum(used, rows).astype(np.int32), *work.inputs
    if fusion.card is None:
        source, call = cpu.call(work.program, outputs, fusion.optimized)
        fusion.sources.append(source)
    else:
        call = gpu.call(gpu.launch_of(work.program, rows, fusion.card), outputs)
    found = iter(call(*arguments))
    every = [next(found) if each.size else jnp.zeros(each.shape, each.dtype) for each in blocks]
    return jax.tree.unflatten(tree, every)
