"""A hash of the expression behind each number that a program gives.

Each number of the arguments has a hash of its own. Two results have the same hash only if they
are the same function of the same numbers. So a result depends on an argument only if its hash
changes with that one's, and this holds for all values, which no trial with numbers could show.

The hash of a constant zero is zero, and a product with it is too. The results of an operation
without a rule depend on all that it is given.
"""

from __future__ import annotations

import zlib
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jax_utmost.engine import programs, xla
from jax_utmost.engine.fused.arrays import MOVES, Parameters

_BY_ENTRY = programs.ELEMENTWISE | {"name"}
_KEEPS_ZERO = "abs", "convert_element_type", "copy", "neg", "sqrt", "square", "stop_gradient"
_CALLS = "jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"
# Each of these takes a stack of matrices, one at a time.
_BY_MATRIX = "cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"
# The most equations that one call goes through. A scan beyond that is an operation without a rule.
MOST_EQUATIONS = 50_000
# Those of SplitMix64.
_FACTORS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


def mixed(*parts: np.ndarray | str) -> np.ndarray:
    """An odd hash of the parts in their order, which broadcast."""
    found = _FACTORS[:1]
    for part in parts:
        own = zlib.crc32(part.encode()) if isinstance(part, str) else part
        found = (found ^ np.asarray(own).astype(np.uint64, copy=False)) * _FACTORS[1]
        found ^= found >> 29
    found *= _FACTORS[2]
    found ^= found >> 32
    found |= 1
    return found if any(getattr(each, "ndim", 0) for each in parts) else found.reshape(())


def _places(shape: Sequence[int], axes: Iterable[int]) -> np.ndarray:
    """A number for each place along these axes."""
    own = set(axes)
    sides = [side if axis in own else 1 for axis, side in enumerate(shape)]
    return np.arange(np.prod(sides, dtype=int), dtype=np.uint64).reshape(sides)


def folded(x: np.ndarray, axes: Iterable[int]) -> np.ndarray:
    """One hash for all that lies along these axes, in its order. They stay, of length one."""
    own = tuple(axes)
    return np.asarray(mixed(x, _places(x.shape, own)).sum(own, keepdims=True))


class _Value(NamedTuple):
    hashes: np.ndarray
    known: Any = None  # its numbers, if it is a constant


def _constant(value: Any) -> _Value:
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        return _Value(np.broadcast_to(mixed(str(jax.random.key_data(value))), value.shape), value)
    known = np.asarray(value)
    halves = [known.real, known.imag] if known.dtype.kind == "c" else [known]
    bits = [x if x.dtype.kind in "biu" else x.astype(float).view(np.uint64) for x in halves]
    return _Value(np.where(known == 0, np.uint64(0), mixed("constant", *bits)), known)


class Expressions:
    """Call it with an array of hashes for each argument. It keeps the constants between calls."""

    def __init__(self, traced: core.ClosedJaxpr) -> None:
        self.traced = programs.expanded(traced)
        # With what each was made from, which must live for its id to stay its own.
        self.constants: dict[Hashable, tuple[object, list[_Value]]] = {}
        self.left = 0

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        self.left = MOST_EQUATIONS
        return [each.hashes for each in self._run(self.traced, list(map(_Value, arguments)))]

    def _kept(self, value: object, dtype: Any = None) -> _Value:
        if id(value) not in self.constants:
            own = value if dtype is None else np.asarray(value, dtype)
            self.constants[id(value)] = value, [_constant(own)]
        return self.constants[id(value)][1][0]

    def _run(self, traced: Any, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr, consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        values |= zip(jaxpr.constvars, map(self._kept, consts), strict=True)

        def read(atom: Any) -> _Value:
            return self._kept(atom.val) if hasattr(atom, "val") else values[atom]

        self.left -= len(jaxpr.eqns)
        for equation in jaxpr.eqns:
            inputs = list(map(read, equation.invars))
            if all(each.known is not None for each in inputs):
                results = self._evaluated(equation, jaxpr, inputs)
            else:
                results = self._applied(equation, inputs)
            values |= zip(equation.outvars, results, strict=True)
        return list(map(read, jaxpr.outvars))

    def _evaluated(self, equation: Any, jaxpr: core.Jaxpr, inputs: list[_Value]) -> list[_Value]:
        known = [each.known for each in inputs]
        if (key := (id(equation), *map(id, known))) not in self.constants:
            if equation.primitive.name in MOVES and all(isinstance(x, np.ndarray) for x in known):
                found: Any = MOVES[equation.primitive.name](equation.params, *known)
            else:
                typed: Any = (
                    x.astype(atom.aval.dtype) if isinstance(x, np.ndarray) else x
                    for x, atom in zip(known, equation.invars, strict=True)
                )
                found = programs.evaluate(equation, jaxpr, *typed)
            self.constants[key] = known, list(map(_constant, jax.tree.leaves(found)))
        return self.constants[key][1]

    def _applied(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        name, given = equation.primitive.name, equation.params
        shapes = [each.aval.shape for each in equation.outvars]
        if name in _CALLS:
            return self._run(programs.within(equation)[0], inputs)
        if name == "custom_linear_solve":
            sizes = np.cumsum([0, *given["const_lengths"]])
            return self._run(
                given["jaxprs"].solve, inputs[sizes[2] : sizes[3]] + inputs[sizes[4] :]
            )
        if name == "scan" and 0 < given["length"] * len(given["jaxpr"].eqns) < self.left:
            return self._scanned(given, inputs)
        if name == "cond":
            ends = [self._run(each, inputs[1:]) for each in given["branches"]]
            return [
                _Value(mixed(inputs[0].hashes, *(x.hashes for x in own)))
                for own in zip(*ends, strict=True)
            ]
        found = _by_rule(name, given, inputs, shapes)
        if found is None and xla.works_by_entry(equation.primitive):
            found = mixed(f"{name} {given}", *(each.hashes for each in inputs))
            found = found if shapes == [found.shape] else None  # as when a random key is split
        if found is None:
            found = _along(f"{name} {id(equation)}", inputs, shapes, 0)
        return [
            _Value(np.broadcast_to(x, shape))
            for x, shape in zip(jax.tree.leaves(found), shapes, strict=True)
        ]

    def _scanned(self, given: Parameters, inputs: list[_Value]) -> list[_Value]:
        fixed, carry, stacks = programs.parts_of_scan(given, inputs)
        order, rows = -1 if given["reverse"] else 1, []
        for index in range(given["length"])[::order]:
            own = [
                _Value(x.hashes[index, ...], None if x.known is None else x.known[index, ...])
                for x in stacks
            ]
            found = self._run(given["jaxpr"], fixed + carry + own)
            carry = found[: len(carry)]
            rows.append([each.hashes for each in found[len(carry) :]])
        return carry + [_Value(np.stack(each)) for each in zip(*rows[::order], strict=True)]


def _along(name: str, inputs: list[_Value], shapes: list[Any], stacked: int) -> list[np.ndarray]:
    """Each result depends on all the inputs that share its place on the first ``stacked`` axes."""
    parts = (folded(x.hashes, range(stacked, x.hashes.ndim)) for x in inputs)
    whole = mixed(name, *(x.reshape(x.shape[:stacked]) for x in parts))
    return [
        mixed(
            str(number),
            whole.reshape(whole.shape + (1,) * (len(shape) - stacked)),
            _places(shape, range(stacked, len(shape))),
        )
        for number, shape in enumerate(shapes)
    ]


def _unless_zero(zero: np.ndarray, found: np.ndarray) -> np.ndarray:
    return np.where(zero, np.uint64(0), found)


def _by_rule(
    name: str, given: Parameters, inputs: list[_Value], shapes: list[Any]
) -> np.ndarray | list[np.ndarray] | None:
    arrays = [each.hashes for each in inputs]
    x, title = arrays[0], f"{name} {given}" if name in _BY_ENTRY else name
    if name in MOVES:
        return MOVES[name](given, *arrays)
    if name == "select_n" and inputs[0].known is not None:
        return np.asarray(np.choose(inputs[0].known.astype(int), arrays[1:]))
    if name in ("add", "add_any", "sub"):
        return np.where(arrays[1] == 0, x, mixed(title, *arrays))
    if name in ("mul", "div"):
        return _unless_zero((x == 0) | ((arrays[1] == 0) & (name == "mul")), mixed(title, *arrays))
    if name == "polynomial":
        return _unless_zero(~np.any(np.broadcast_arrays(*arrays[1:]), 0), mixed(title, *arrays))
    if name in _BY_ENTRY:
        return _unless_zero((x == 0) & (name in _KEEPS_ZERO), mixed(title, *arrays))
    if name.startswith("reduce_") and "axes" in given:  # in any order
        total = np.asarray(x.sum(tuple(given["axes"])))
        return _unless_zero(total == 0, mixed(name, total))
    if name == "dot_general":
        return _product(given, *arrays)
    if name in _BY_MATRIX or name == "lu_pivots_to_permutation":
        return _along(f"{name} {given}", inputs, shapes, x.ndim - 1 - (name in _BY_MATRIX))
    if name == "fft":
        return _along(f"{name} {given}", inputs, shapes, x.ndim - len(given["fft_lengths"]))
    if name == "gather":
        return _gathered(given, *inputs)
    if name == "sort" or name.startswith(("cum", "argm")):
        axes = given.get("axes") or [given.get("axis", given.get("dimension"))]
        whole = mixed(f"{name} {given}", *(folded(each, axes) for each in arrays))
        if name.startswith("argm"):
            return whole.reshape(shapes[0])
        return [mixed(str(k), whole, _places(x.shape, axes)) for k in range(len(shapes))]
    return _indexed(name, given, inputs)


def _product(given: Parameters, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    summed, paired = given["dimension_numbers"]
    first, second = list(range(left.ndim)), list(range(left.ndim, left.ndim + right.ndim))
    for own, other in zip((*summed[0], *paired[0]), (*summed[1], *paired[1]), strict=True):
        second[other] = own
    free = [axis for axis in first + second if (first + second).count(axis) == 1]
    total = np.asarray(np.einsum(left, first, right, second, [*paired[0], *free]))
    return _unless_zero(total == 0, mixed("product", total))


def _gathered(given: Parameters, operand: _Value, indices: _Value) -> np.ndarray:
    numbers, x = given["dimension_numbers"], operand.hashes

    def taken(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        found = lax.gather(
            x, indices, numbers, given["slice_sizes"], mode=given["mode"], fill_value=1
        )
        return np.asarray(found)

    if indices.known is not None:
        return taken(x, indices.known)
    # A computed index may reach any place along its axes.
    axes = numbers.start_index_map
    reached = taken(
        mixed(folded(x, axes), _places(x.shape, axes)), np.zeros(indices.hashes.shape, int)
    )
    chosen = folded(indices.hashes, [indices.hashes.ndim - 1])[..., 0]
    return mixed(reached, np.expand_dims(chosen, numbers.offset_dims))


def _indexed(name: str, given: Parameters, inputs: list[_Value]) -> np.ndarray | None:
    """Operations at known indices move the hashes as they do numbers."""
    x, known = inputs[0].hashes, [each.known for each in inputs]
    if name in ("scatter", "scatter-add") and known[1] is not None:
        scatter = lax.scatter if name == "scatter" else lax.scatter_add
        numbers = given["dimension_numbers"]
        found = np.asarray(scatter(x, known[1], inputs[2].hashes, numbers, mode=given["mode"]))
        return found if name == "scatter" else _unless_zero(found == 0, mixed(name, found))
    if name == "dynamic_slice" and all(each is not None for each in known[1:]):
        return np.asarray(lax.dynamic_slice(x, list(map(int, known[1:])), given["slice_sizes"]))
    if name == "dynamic_update_slice" and all(each is not None for each in known[2:]):
        return np.asarray(lax.dynamic_update_slice(x, inputs[1].hashes, list(map(int, known[2:]))))
    return None
