"""`vmap` with the batch on the last axis of every intermediate value.

JAX's own moves the batch to the front as it sees fit. A user's small axes then lie innermost,
where a CPU cannot vectorize them. Here each operation is given the lanes last, sums are folded as
in `lanes`, and an operation that has been done before is not done again.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jax_utmost.common.types import SameTree
from jax_utmost.engine import elementary, lanes, programs

# These name the axes that they act on, so one more at the end changes nothing.
_BY_AXIS = frozenset(
    """argmax argmin concatenate cumprod cumsum reduce_and reduce_max reduce_min reduce_or
    reduce_prod rev split squeeze stack unstack""".split()  # noqa: SIM905
)
_CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"})


class _Value(NamedTuple):
    array: Array
    laned: bool


def lanewise(function: Callable[..., SameTree], shared: object, *laned: object) -> SameTree:
    """``function(shared, *one)`` for each lane of ``laned``, with the lanes last in its results.

    Derivatives must be taken inside ``function``, as custom rules for them are dropped here.
    """
    if lanes.for_fusion.get():  # there is one lane
        found = function(shared, *jax.tree.map(lambda x: lax.squeeze(x, [-1]), laned))
        return jax.tree.map(lambda x: lax.expand_dims(x, [-1]), found)
    width = jax.tree.leaves(laned)[0].shape[-1]
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), laned)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(shared, *one)
    if programs.uses(traced, "pure_callback"):
        # Equinox guards its errors by a branch that all lanes share, which only `vmap` keeps so.
        whole = functools.partial(core.jaxpr_as_fun(traced), *jax.tree.leaves(shared))
        found = jax.vmap(whole, -1, -1)(*jax.tree.leaves(laned))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)
    values = [_Value(x, False) for x in jax.tree.leaves(shared)]
    values += [_Value(x, True) for x in jax.tree.leaves(laned)]
    interpreter = _Interpreter(width)
    results = map(interpreter.with_lanes, interpreter.run(traced, values))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _running_sum(x: Array, axis: int, reverse: bool) -> Array:
    """XLA's own is not vectorized."""
    x = jnp.moveaxis(x, axis, 0)
    counted = np.tri(len(x), dtype=bool) if reverse else np.tri(len(x), dtype=bool).T
    counted = counted.reshape(counted.shape + (1,) * (x.ndim - 1))
    return jnp.moveaxis(lanes.total(jnp.where(counted, x[:, None], 0)), 0, axis)


class _Interpreter:
    def __init__(self, width: int) -> None:
        self.width = width
        # With the inputs, which must live for their ids to stay theirs.
        self.done: dict[Hashable, tuple[list[_Value], list[_Value]]] = {}
        self.literals: dict[Hashable, _Value] = {}

    def run(self, traced: core.ClosedJaxpr, arguments: list[_Value]) -> list[_Value]:
        jaxpr = traced.jaxpr
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        known |= zip(jaxpr.constvars, (_Value(x, False) for x in traced.consts), strict=True)

        def read(atom: Any) -> _Value:
            if not hasattr(atom, "val"):
                return known[atom]
            array = np.asarray(atom.val, atom.aval.dtype)
            key = array.dtype, array.shape, array.tobytes()
            return self.literals.setdefault(key, _Value(array, False))  # type: ignore[arg-type]

        for equation in jaxpr.eqns:
            inputs = list(map(read, equation.invars))
            if equation.primitive.name in _CALLS:
                (called,) = programs.inner_programs(equation).values()
                results = self.run(called, inputs)
            else:
                key = equation.primitive, *equation.params.items(), *(id(x.array) for x in inputs)
                if key not in self.done:
                    self.done[key] = inputs, self.apply(equation, inputs, jaxpr)
                results = self.done[key][1]
            known |= zip(equation.outvars, results, strict=True)
        return list(map(read, jaxpr.outvars))

    def with_lanes(self, value: _Value, shape: tuple[int, ...] | None = None) -> Array:
        """The value with its lanes, broadcast to ``shape``."""
        array, laned = value
        own = array.shape[:-1] if laned else array.shape
        shape = own if shape is None else shape
        if laned and own == shape:
            return array
        axes = *range(len(own)), *[len(shape)] * laned
        return lax.broadcast_in_dim(array, (*shape, self.width), axes)

    def apply(self, equation: core.JaxprEqn, inputs: list[_Value], within: Any) -> list[_Value]:
        arrays, laned = [x.array for x in inputs], any(x.laned for x in inputs)
        found = self.by_rule(equation, inputs) if laned else None
        if found is None:
            plain = functools.partial(programs.evaluate, equation, within)
            axes = [-1 if x.laned else None for x in inputs]
            found = (jax.vmap(plain, tuple(axes), -1) if laned else plain)(*arrays)
        return [_Value(x, laned) for x in jax.tree.leaves(found)]

    def by_rule(self, equation: Any, inputs: list[_Value]) -> Array | list[Array] | None:
        name, given, x = equation.primitive.name, equation.params, inputs[0].array
        shape = equation.outvars[0].aval.shape if equation.outvars else ()
        if name in ("sin", "cos") and x.dtype == np.float64 and not lanes.for_accelerator.get():
            return elementary.FUNCTIONS[name](x)
        if name == "cumsum" and 0 < shape[given["axis"]] <= lanes.SMALL:
            return _running_sum(x, given["axis"], given["reverse"])
        if name in programs.ELEMENTWISE:
            operands = [self.with_lanes(each, shape) for each in inputs]
            return equation.primitive.bind(*operands, **given)  # type: ignore[no-any-return]
        if name in _BY_AXIS:
            return equation.primitive.bind(*map(self.with_lanes, inputs), **given)  # type: ignore[no-any-return]
        if name == "broadcast_in_dim":
            axes = *given["broadcast_dimensions"], len(shape)
            return lax.broadcast_in_dim(x, (*shape, self.width), axes)
        if name == "reshape" and given["dimensions"] is None:
            return lax.reshape(x, (*shape, self.width))
        if name == "transpose":
            return lax.transpose(x, (*given["permutation"], len(shape)))
        if name == "slice":
            ends = (*given["start_indices"], 0), (*given["limit_indices"], self.width)
            return lax.slice(x, *ends, given["strides"] and (*given["strides"], 1))
        if name == "pad" and not inputs[1].laned:
            return lax.pad(x, inputs[1].array, (*given["padding_config"], (0, 0, 0)))
        if name == "reduce_sum" and x.size:
            return functools.reduce(lanes.total, sorted(given["axes"], reverse=True), x)
        if name == "dot_general" and all(each.array.size for each in inputs):
            found = self.product(inputs, *given["dimension_numbers"])
            return found.astype(equation.outvars[0].aval.dtype)
        return None

    def product(
        self, inputs: list[_Value], summed: list[list[int]], paired: list[list[int]]
    ) -> Array:
        """Both operands are laid out as (summed, paired, the left's own, the right's own)."""
        operands, own = list(map(self.with_lanes, inputs)), []
        for side, x in enumerate(operands):
            taken = *summed[side], *paired[side]
            own.append([axis for axis in range(x.ndim - 1) if axis not in taken])
            x = x.transpose(*taken, *own[side], x.ndim - 1)
            operands[side] = x.reshape(-1, *x.shape[len(summed[side]) :])
        front = 1 + len(paired[0])
        middle = front + len(own[0])
        left = jnp.expand_dims(operands[0], range(middle, middle + len(own[1])))
        right = jnp.expand_dims(operands[1], range(front, middle))
        return jnp.asarray(lanes.dot(left, right))
