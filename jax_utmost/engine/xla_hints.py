"""One pass over a jaxpr that gives hints to XLA's CPU compiler, so that the mathematics need not.

It stores the values that `storage` picks, and marks long stretches as XLA marks the small loops
that it emits as one function. Otherwise each fused operation is compiled and dispatched on its
own, which takes up to twice as long.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jax_utmost.engine import storage
from jax_utmost.engine.programs import inner_programs, pruned

Output = TypeVar("Output")

# A call or a stretch of more equations than this is worth a hint.
LONG = 30
# XLA hands a reduction of so many numbers to a library, which a whole function cannot call.
LIBRARY_REDUCES = 4096
# What the emitter of whole functions is known to take, besides a matrix times a vector.
_FIT = frozenset(
    """abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim cbrt ceil clamp
    concatenate convert_element_type copy cumsum div dynamic_slice dynamic_update_slice eq exp floor
    gather ge gt integer_pow iota is_finite jit le log lt max min mul ne neg not or pad pow
    reduce_and reduce_or rem reshape rev rsqrt scan select_n
    shift_left shift_right_logical sign slice split sqrt square squeeze stack stop_gradient sub tile
    transpose unstack while xor""".split()  # noqa: SIM905
)
_SCATTERS: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda old, new: new,
    "scatter-min": jnp.minimum,
    "scatter-add": jnp.add,
}


class Mode(NamedTuple):
    marks: bool
    blends: bool  # whether masked stores are slow, as they are without AVX-512
    fast_compile: bool  # whether the time to compile counts, and not the time to run


def call(function: Callable[..., Output], mode: Mode, *arguments: object) -> Output:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    # A mark on a value that nothing reads would be dropped with it, which XLA cannot follow.
    with_hints = _rewrite(pruned(traced), mode, False)
    results = core.jaxpr_as_fun(with_hints)(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _rewrite(traced: core.ClosedJaxpr, mode: Mode, marked: bool) -> core.ClosedJaxpr:
    """``marked`` says that the program lies within a whole function."""
    jaxpr, equations = traced.jaxpr, []
    stored = storage.worth_storing(jaxpr, mode.fast_compile)
    for fits, run in itertools.groupby(
        jaxpr.eqns, lambda each: mode.marks and not marked and _fits(each)
    ):
        originals = list(run)
        whole = fits and (len(originals) > LONG or any(map(_is_nested, originals)))
        part = [new for each in originals for new in _hinted(each, stored, mode, marked or whole)]
        equations += _one_function(part, originals, jaxpr) if whole else part
    return core.ClosedJaxpr(jaxpr.replace(eqns=equations), traced.consts)


def _hinted(
    equation: core.JaxprEqn, stored: set[core.Var], mode: Mode, marked: bool
) -> list[core.JaxprEqn]:
    inputs, outputs = equation.invars, equation.outvars
    # XLA would fuse a product with the sum that takes it, in a way that a whole function cannot.
    kept = not stored.isdisjoint(outputs) or (marked and equation.primitive.name == "dot_general")
    raw = outputs if not kept else [core.Var(outputs[0].aval)]
    if _is_nested(equation):
        inner = {
            name: _rewrite(each, mode, marked) for name, each in inner_programs(equation).items()
        }
        new = [equation.replace(params=equation.params | inner, outvars=raw)]
    elif mode.blends and _selects_lanes(equation):
        new = _spliced(_blend, marked, inputs, raw)
    elif marked and _scatters_rows(equation):
        new = _spliced(_row_by_row, equation.primitive.name, inputs, raw)
    else:
        new = [equation.replace(outvars=raw)]
    return new if raw is outputs else new + _spliced(_stored, marked, raw, outputs)


def _is_nested(equation: core.JaxprEqn) -> bool:
    """Whether this is a loop, or a call with something in it that needs a hint."""
    if equation.primitive.name == "jit":
        inner = equation.params["jaxpr"].jaxpr.eqns
        return len(inner) > LONG or any(
            _scatters_rows(each) or _is_nested(each) or each.primitive.name == "dot_general"
            for each in inner
        )
    return equation.primitive.name in ("while", "scan")


def _fits(equation: Any) -> bool:
    """Whether the emitter of whole functions can take an equation."""
    name = equation.primitive.name
    if name == "dot_general":
        return bool(min(source.aval.ndim for source in equation.invars) == 1)
    if name in ("reduce_sum", "reduce_max", "reduce_min"):
        source = equation.invars[0].aval
        return bool(source.dtype.kind != "f" or source.size < LIBRARY_REDUCES)
    if _scatters_rows(equation):
        return True
    inner = (each for program in inner_programs(equation).values() for each in program.jaxpr.eqns)
    return name in _FIT and all(map(_fits, inner))


@functools.lru_cache(1024)
def _template(
    function: Callable[..., object], static: Hashable, *shapes: object
) -> core.ClosedJaxpr:
    return jax.make_jaxpr(functools.partial(function, static))(*shapes).jaxpr


def _spliced(
    function: Callable[..., object],
    static: Hashable,
    inputs: Sequence[core.Var | core.Literal],
    outputs: Sequence[core.Var],
) -> list[core.JaxprEqn]:
    """The equations of ``function(static, *inputs)``, with these variables for its results."""
    template = _template(function, static, *(each.aval for each in inputs))
    names = dict(zip([*template.invars, *template.outvars], [*inputs, *outputs], strict=True))
    return [
        equation.replace(
            invars=[each if hasattr(each, "val") else names[each] for each in equation.invars],
            outvars=[
                cast("core.Var", names.setdefault(each, core.Var(each.aval)))
                for each in equation.outvars
            ],
        )
        for equation in template.eqns
    ]


_identity = jax.jit(lambda *arrays: [jnp.copy(each) for each in arrays])


def _opaque(function: Callable[..., list[Array]], *arrays: Array, **marks: str) -> list[Array]:
    """A call of a jitted function that XLA may not inline. Marking one result marks the call."""
    first, *rest = function(*arrays)
    return [set_xla_metadata(first, inlineable="false", **marks), *rest]


def _stored(marked: bool, x: Array) -> Array:
    # The emitter of whole functions knows no barrier, but nothing fuses across a call either.
    return _opaque(_identity, x)[0] if marked else lax.optimization_barrier(x)


def _selects_lanes(equation: Any) -> bool:
    """Whether this is `jnp.where` on real arrays, with a condition that serves many entries."""
    if equation.params.get("name") != "_where" or len(storage.variables(equation.invars)) != 3:
        return False
    condition, new, old = (each.aval for each in equation.invars)
    alike = new.dtype == old.dtype and new.dtype.kind == "f" and condition.dtype == bool
    # Under vmap the axes may be matched otherwise than from the last.
    for each in equation.params["jaxpr"].jaxpr.eqns:
        axes, last = each.params.get("broadcast_dimensions", ()), old.ndim - 1
        if each.primitive.name == "transpose" or (axes and axes[0] + len(axes) - 1 != last):
            return False
    return bool(alike and 16 <= 4 * condition.size <= old.size)


def _blend(marked: bool, condition: Array, new: Array, old: Array) -> Array:
    """Selection by bits. LLVM would use masked stores, which are several times as slow."""
    bits = f"int{8 * old.dtype.itemsize}"
    a, b = (lax.bitcast_convert_type(each, bits) for each in (new, old))
    mask = _stored(marked, -condition.astype(bits))
    return lax.bitcast_convert_type(b ^ (a ^ b) & mask, old.dtype)


def _scatters_rows(equation: Any) -> bool:
    """Whether this is ``block.at[rows].set(values, mode="drop")``, or its ``min`` or ``add``."""
    if equation.primitive.name not in _SCATTERS or equation.params["mode"].name != "FILL_OR_DROP":
        return False
    block, rows, values = (each.aval.shape for each in equation.invars)
    axes = tuple(equation.params["dimension_numbers"].scatter_dims_to_operand_dims)
    return bool(axes == (0,) and rows[1:] == (1,) and values == (rows[0], *block[1:]))


def _row_by_row(name: str, block: Array, rows: Array, values: Array) -> Array:
    at = functools.partial(lax.dynamic_slice_in_dim, slice_size=1, allow_negative_indices=False)

    def one(index: Array, block: Array) -> Array:
        row = at(rows, index)[0, 0]
        old = at(block, row)
        new = lax.select(
            (row >= 0) & (row < len(block)), _SCATTERS[name](old, at(values, index)), old
        )
        return lax.dynamic_update_slice_in_dim(block, new, row, 0, allow_negative_indices=False)

    return lax.fori_loop(0, len(rows), one, block)


def _one_function(
    part: list[core.JaxprEqn], originals: list[core.JaxprEqn], jaxpr: core.Jaxpr
) -> list[core.JaxprEqn]:
    """``part``, which has replaced ``originals`` in ``jaxpr``, as one marked call."""
    made = dict.fromkeys(each for equation in part for each in equation.outvars)
    read = storage.variables(each for equation in part for each in equation.invars)
    inputs = [each for each in dict.fromkeys(read) if each not in made]
    own = set(map(id, originals))
    later = (each for other in jaxpr.eqns if id(other) not in own for each in other.invars)
    needed = set(storage.variables([*later, *jaxpr.outvars]))
    outputs = [each for each in made if each in needed]
    if not inputs or not outputs:
        return originals
    # XLA aborts on an input that is unused, or that it has found to be a constant and folded in.
    # So one call inside uses them all, and one outside hides what they are.
    outer, inner = ([core.Var(each.aval) for each in inputs] for _ in range(2))
    entry = _spliced(_opaque, _identity, inner, inputs)
    region = jaxpr.replace(constvars=[], invars=inner, outvars=outputs, eqns=entry + part)
    body = core.jaxpr_as_fun(core.ClosedJaxpr(region, []))
    marked = functools.partial(_opaque, xla_cpu_small_call="true")
    whole = _spliced(marked, jax.jit(lambda *arrays: _identity(*body(*arrays))), outer, outputs)
    return _spliced(_opaque, _identity, inputs, outer) + whole
