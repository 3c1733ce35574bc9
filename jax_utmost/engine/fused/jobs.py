"""Work on a block of jobs, written for one lane, as a `Program` and the arrays that it reads."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.extend import core

from jax_utmost.common.types import Array, Tree
from jax_utmost.engine import lanes, programs
from jax_utmost.engine.fused import loops
from jax_utmost.engine.fused.arrays import mapped
from jax_utmost.engine.fused.graph import Loop, kind_of
from jax_utmost.engine.fused.schedule import Program, scheduled
from jax_utmost.engine.fused.translate import Translator

_JOB = jax.ShapeDtypeStruct((1,), np.int32)


class Work(NamedTuple):
    program: Program
    inputs: list[Array]
    shapes: Tree  # of one lane's results. The program has an output for each that is not empty


def _traced(function: Callable[..., object], *shapes: object) -> tuple[core.ClosedJaxpr, Tree]:
    with lanes.tracing(lanes.for_accelerator), lanes.tracing(lanes.for_fusion):
        # A function of its own, as JAX would hand back a trace that was made for XLA.
        traced, results = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*shapes)
    return programs.pruned(programs.expanded(traced)), results


def _from_job(translator: Translator, traced: core.ClosedJaxpr) -> list[np.ndarray]:
    job = np.array([translator.graph.add("job", "s32")])
    return translator.entries(translator.run(traced, [job]))


def _work(
    translator: Translator, steps: Loop | None, results: list[np.ndarray], shapes: Tree
) -> Work:
    kinds = [kind_of(each.dtype) for each in jax.tree.leaves(shapes) if each.size]
    program = scheduled(translator.graph, steps, [each for each in results if each.size], kinds)
    inputs = [each.array for each in translator.inputs.values()]
    return Work(program, [inputs[number] for number in program.inputs], shapes)


def each(function: Callable[[Array], object]) -> Work:
    """As `tiles.each_tile`."""
    translator = Translator()
    traced, shapes = _traced(function, _JOB)
    return _work(translator, None, _from_job(translator, traced), shapes)


def queue(
    load: Callable[[Array], tuple[object, Tree]],
    step: Callable[[Tree, Tree], Tree],
    result: Callable[[Tree], object],
) -> Work:
    """As `tiles.queue`."""
    translator = Translator()
    graph = translator.graph
    loading, both = _traced(load, _JOB)
    stepping = _traced(step, *both)[0]
    kept = zip(stepping.out_avals, jax.tree.leaves(both[1]), strict=True)
    assert all((a.shape, a.dtype) == (b.shape, b.dtype) for a, b in kept), "a step changes a type"
    ending, shapes = _traced(result, both[1])
    fixed = len(jax.tree.leaves(both[0]))

    def with_condition(arrays: list[np.ndarray]) -> list[np.ndarray]:
        state = jax.tree.unflatten(jax.tree.structure(both[1]), arrays[fixed:])
        return [mapped(graph, "not", state.done), *arrays]

    def body(old: list[np.ndarray]) -> list[np.ndarray]:
        state = translator.entries(translator.run(stepping, old[1:]))
        return with_condition(old[1 : 1 + fixed] + state)

    def is_shared(number: int) -> bool:
        return graph.nodes[number].operation in ("constant", "read")

    initial = with_condition(_from_job(translator, loading))
    steps, arrays = loops.carry(graph, body, initial, at_hand=is_shared)
    results = translator.entries(translator.run(ending, arrays[1 + fixed :]))
    return _work(translator, steps, results, shapes)
