"""A jaxpr that was traced for one lane, as a graph of scalar operations."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend import core

from jax_utmost.common.types import Array
from jax_utmost.engine import elementary, lanes, programs
from jax_utmost.engine.fused import arithmetic, arrays, indexing, loops
from jax_utmost.engine.fused.arrays import Parameters, mapped
from jax_utmost.engine.fused.graph import Graph, Untranslatable, each, kind_of, size_of
from jax_utmost.engine.fused.indexing import Input, Value

# A loop of known length is spelt out if that adds no more operations than this.
UNROLLED = 200

_CALLS = {"jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "remat2"}
_IDENTITIES = {"copy", "stop_gradient", "optimization_barrier", "name"}


@functools.cache
def _elementary(name: str, operands: int) -> core.ClosedJaxpr:
    """For single numbers. It has no axes, so it translates for arrays of any shape."""
    with jax.enable_x64(True):
        return jax.make_jaxpr(elementary.FUNCTIONS[name])(*np.zeros(operands))


def _work_in(traced: core.ClosedJaxpr) -> int:
    """About how many operations a program has, with each of its loops counted once."""
    work = 0
    for equation in traced.jaxpr.eqns:
        if inner := programs.inner_programs(equation):
            work += sum(map(_work_in, inner.values()))
        elif equation.primitive.name not in arrays.MOVES:
            work += max((getattr(x.aval, "size", 0) for x in equation.outvars), default=0)
    return work


class Translator:
    def __init__(self) -> None:
        self.graph = Graph()
        self.inputs: dict[int, Input] = {}  # by the identity of the array

    def input(self, array: Array) -> Input:
        return self.inputs.setdefault(id(array), Input(len(self.inputs), array, np.shape(array)))

    def entries(self, values: Sequence[Value]) -> list[np.ndarray]:
        return [indexing.entries(self.graph, value) for value in values]

    def run(self, traced: core.ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(traced, "jaxpr", traced)
        known: dict[core.Var, Value] = dict(zip(jaxpr.invars, arguments, strict=True))
        known |= zip(jaxpr.constvars, map(self.input, getattr(traced, "consts", ())), strict=True)

        def read(atom: core.Var | core.Literal) -> Value:
            if not isinstance(atom, core.Literal):
                return known[atom]
            if np.ndim(atom.val):
                return self.input(atom.val)
            return self.graph.constants(np.asarray(atom.val, programs.shape_of(atom).dtype))

        for equation in jaxpr.eqns:
            found = self._equation(equation, list(map(read, equation.invars)))
            known |= zip(equation.outvars, found, strict=True)
        return list(map(read, jaxpr.outvars))

    def _equation(self, equation: core.JaxprEqn, values: list[Value]) -> Sequence[Value]:
        name = equation.primitive.name
        given = equation.params
        if name in _CALLS:
            return self.run(given["jaxpr"] if "jaxpr" in given else given["call_jaxpr"], values)
        if name == "name" and given["name"] == lanes.SPARSE:
            return [each(self.graph.absent_if_zero, *self.entries(values))]
        if name in _IDENTITIES:
            return values
        if name in ("while", "scan", "cond"):
            return {"while": self._while, "scan": self._scan, "cond": self._cond}[name](
                given, values
            )
        if not equation.outvars or equation.effects:
            raise Untranslatable(f"calls {name}")
        result = programs.shape_of(equation.outvars[0])
        source = values[0] if values else None
        if isinstance(source, Input) and _keeps_order(equation):
            return [source._replace(shape=result.shape)]
        indexing.check_size(result.shape)
        if name in arrays.MOVES:
            moved = arrays.MOVES[name](given, *self.entries(values))
            return list(map(np.asarray, moved if isinstance(moved, list) else [moved]))
        if not result.size and len(equation.outvars) == 1:
            return [np.zeros(result.shape, int)]
        return [np.asarray(self._computed(name, given, result, values))]

    def _computed(
        self, name: str, given: Parameters, result: jax.ShapeDtypeStruct, values: list[Value]
    ) -> np.ndarray:
        graph = self.graph
        if name == "gather":
            return indexing.gather(
                graph, given, values[0], self.entries(values[1:])[0], result.shape
            )
        if name == "dynamic_slice":
            return indexing.dynamic_slice(graph, values[0], result.shape, self.entries(values[1:]))
        operands = self.entries(values)
        if name == "dynamic_update_slice":
            return indexing.dynamic_update_slice(graph, operands[0], operands[1], operands[2:])
        if name in indexing.SCATTERS:
            return indexing.scatter(graph, name, given, *operands)
        if name == "iota":
            return graph.constants(np.indices(result.shape, result.dtype)[given["dimension"]])
        if name in ("empty", "empty2"):
            return graph.constants(np.zeros(result.shape, result.dtype))
        if name == "platform_index" and None in given["platforms"]:
            return graph.constants(np.array(given["platforms"].index(None), result.dtype))
        if name not in _ARITHMETIC:
            raise Untranslatable(f"uses {name}")
        found = self._arithmetic(name, given, kind_of(result.dtype), operands)
        return found.reshape(result.shape) if name in arrays.REDUCTIONS else found

    def _cast(self, kind: str, array: np.ndarray) -> np.ndarray:
        if not array.size or self.graph.kind(array.flat[0]) == kind:
            return array
        return each(functools.partial(arithmetic.cast, self.graph, kind), array)

    def _arithmetic(
        self, name: str, given: Parameters, kind: str, operands: list[np.ndarray]
    ) -> np.ndarray:
        graph = self.graph
        if name in ("mul", "dot_general", "convert_element_type"):  # they may give another kind
            operands = [self._cast(kind, operand) for operand in operands]
        x = operands[0]
        if name == "convert_element_type":
            return x
        if name == "bitcast_convert_type":
            if size_of(kind) != size_of(graph.kind(x.flat[0])):
                raise Untranslatable("splits or joins numbers by their bits")
            return each(functools.partial(graph.converted, "bitcast", kind), x)
        if name == "pow" and (exponent := _small_whole(graph.known(operands[1]))) is not None:
            x = np.broadcast_arrays(*operands)[0]
            return each(functools.partial(arithmetic.power, graph, exponent), x)
        if name == "integer_pow":
            return each(functools.partial(arithmetic.power, graph, given["y"]), x)
        if name in elementary.FUNCTIONS:
            wide = [self._cast("f64", operand) for operand in operands]
            (found,) = self.entries(self.run(_elementary(name, len(wide)), wide))
            return self._cast(kind, found)
        if name in arrays.REDUCTIONS:
            return arrays.REDUCTIONS[name](graph, given, kind, *operands)
        return mapped(graph, name, *operands)

    def _cond(self, given: Parameters, values: list[Value]) -> list[np.ndarray]:
        """Every branch is computed, as under `vmap`."""
        (which,) = self.entries(values[:1])
        branches = given["branches"]
        if (known := self.graph.known(which)) is not None:
            return self.entries(self.run(branches[int(known)], values[1:]))
        found = [self.entries(self.run(branch, values[1:])) for branch in branches]
        return [mapped(self.graph, "select_n", which, *own) for own in zip(*found, strict=True)]

    def _while(self, given: Parameters, values: list[Value]) -> list[np.ndarray]:
        first = given["cond_nconsts"]
        second = first + given["body_nconsts"]

        def with_condition(state: Sequence[Value]) -> list[np.ndarray]:
            (condition,) = self.entries(self.run(given["cond_jaxpr"], [*values[:first], *state]))
            if condition.ndim:  # `vmap` has left a condition for each entry of an axis
                raise Untranslatable("has a while loop under vmap")
            return [condition, *self.entries(state)]

        def body(old: list[np.ndarray]) -> list[np.ndarray]:
            return with_condition(self.run(given["body_jaxpr"], [*values[first:second], *old[1:]]))

        return loops.repeated(self.graph, body, with_condition(values[second:]), masked=True)[1:]

    def _scan(self, given: Parameters, values: list[Value]) -> list[np.ndarray]:
        graph = self.graph
        length = given["length"]
        fixed, state, stacks = programs.parts_of_scan(given, values)
        carried = len(state)

        def one_pass(index: np.ndarray, state: Sequence[Value]) -> list[np.ndarray]:
            rows = [_row(graph, stack, index) for stack in stacks]
            return self.entries(self.run(given["jaxpr"], [*fixed, *state, *rows]))

        order = np.arange(length, dtype=np.int32)[:: -1 if given["reverse"] else 1]
        collected = given["jaxpr"].out_avals[carried:]
        short = (length - 1) * _work_in(given["jaxpr"]) <= UNROLLED
        if collected or short or not 0 < given["unroll"] < length:
            columns = [np.zeros((length, *aval.shape), int) for aval in collected]
            for index in order:
                found = one_pass(graph.constants(np.array(index)), state)
                state = list(found[:carried])
                for column, row in zip(columns, found[carried:], strict=True):
                    column[index] = row
            return self.entries(state) + columns
        step = graph.constant(order[1] - order[0], "s32")
        last = graph.constant(order[-1], "s32")

        def body(old: list[np.ndarray]) -> list[np.ndarray]:
            counting = mapped(graph, "ne", old[1], last), mapped(graph, "add", old[1], step)
            return [*counting, *one_pass(old[1], old[2:])]

        counters = [graph.constants(np.array(start)) for start in (True, order[0])]
        return loops.repeated(graph, body, counters + self.entries(state), masked=False)[2:]


_ARITHMETIC = {
    *arithmetic.RULES,
    *arrays.REDUCTIONS,
    *elementary.FUNCTIONS,
    *("convert_element_type", "bitcast_convert_type", "integer_pow"),
}


def _keeps_order(equation: core.JaxprEqn) -> bool:
    """Whether the result is the operand's own numbers in their order, so it can stay in memory."""
    name = equation.primitive.name
    old, new = (programs.shape_of(side[0]) for side in (equation.invars, equation.outvars))
    reshapes = name == "reshape" and equation.params["dimensions"] is None
    views = name in ("squeeze", "broadcast_in_dim", "convert_element_type")
    return (reshapes or views) and (old.size, old.dtype) == (new.size, new.dtype)


def _small_whole(values: np.ndarray | None) -> int | None:
    """The one whole number that they all are, if it is small enough to multiply out."""
    if values is None or (values != values.flat[0]).any() or values.flat[0] not in range(-8, 9):
        return None
    return int(values.flat[0])


def _row(graph: Graph, stack: Value, index: np.ndarray) -> np.ndarray:
    shape = stack.shape[1:]
    starts = [index, *[np.array(graph.constant(0, "s32"))] * len(shape)]
    return np.asarray(indexing.dynamic_slice(graph, stack, (1, *shape), starts)).reshape(shape)
