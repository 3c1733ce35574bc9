"""Every private or experimental feature of JAX and XLA that the package uses.

Each is tried under `optional`. Where a new JAX has dropped one, the package is slower, not broken.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import logging
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_utmost.engine import storage

Output = TypeVar("Output")

# Barriers last only while the pass that drops them is off. Host threads spread the work.
CPU_OPTIONS: dict[str, str | int | bool] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
}
# The releases on which the marks of `_one_function` are known to be safe: XLA aborts on a bad one.
MARKED_RELEASES = "0.10.", "0.12."
# What the emitter of whole functions lacks, besides products of two matrices.
_UNFIT = "scatter", "sort", "cholesky", "triangular", "eigh", "svd", "qr", "geqrf", "householder"

_log = logging.getLogger("jax_utmost")


def optional(feature: Callable[[], Output], fallback: Callable[[], Output]) -> Output:
    try:
        return feature()
    except Exception as error:
        _log.info("going on without a feature of JAX: %r", error)
    return fallback()


@contextlib.contextmanager
def plain_settings(x64: bool = True) -> Iterator[None]:
    """The settings under which kernels are traced, whatever the caller has chosen."""
    with (
        jax.enable_x64(x64),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
    ):
        yield


def compile_lowered(lowered: Any, platform: str) -> Any:
    if platform != "cpu":
        return lowered.compile()
    return optional(lambda: lowered.compile(CPU_OPTIONS), lowered.compile)


def steered(function: Callable[..., Output], platform: str) -> Callable[..., Output]:
    """``function`` with its intermediates stored where that pays, and its loops as CPU functions."""

    def rewritten(*arguments: Any) -> Output:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        marks = jax.__version__.startswith(MARKED_RELEASES)
        results = _as_function(_rewrite(traced, marks, False))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    if platform != "cpu":
        return function
    return lambda *arguments: optional(lambda: rewritten(*arguments), lambda: function(*arguments))


def _as_function(traced: Any) -> Callable[..., list[Array]]:
    from jax.extend import core

    return core.jaxpr_as_fun(traced)


def _programs(value: Any) -> list[Any]:
    """The programs in a parameter of an equation."""
    return [
        each for each in (value if type(value) is tuple else [value]) if hasattr(each, "consts")
    ]


def _fits_one_function(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "dot_general":
        return min(source.aval.ndim for source in equation.invars) == 1
    inner = [each for value in equation.params.values() for each in _programs(value)]
    return not name.startswith(_UNFIT) and all(
        _fits_one_function(each) for program in inner for each in program.jaxpr.eqns
    )


def _rewrite(traced: Any, marks: bool, marked: bool) -> Any:
    """A program with its barriers. ``marked`` says that it lies within a whole function."""
    from jax.extend import core

    jaxpr, equations = traced.jaxpr, []
    stored = storage.worth_storing(jaxpr)
    for fits, run in itertools.groupby(
        jaxpr.eqns, lambda equation: marks and not marked and _fits_one_function(equation)
    ):
        originals, part = list(run), []
        whole = fits and (len(originals) > 30 or any(map(_is_loop, originals)))
        for equation in originals:
            if _is_loop(equation):
                inner = {
                    name: _rewrite(value, marks, marked or whole)
                    for name, value in equation.params.items()
                    if hasattr(value, "consts")
                }
                equation = equation.replace(params=equation.params | inner)
            outputs, within = equation.outvars, marked or whole
            raw = outputs if stored.isdisjoint(outputs) else [core.Var(outputs[0].aval)]
            if _selects_lanes(equation):
                blend = _blend(*(each.aval for each in equation.invars), within)
                part += _spliced(blend, equation.invars, raw)
            else:
                part.append(equation.replace(outvars=raw))
            if raw is not outputs:
                part += _spliced(_barrier(raw[0].aval, within), raw, outputs)
        equations += _one_function(part, originals, jaxpr) if whole else part
    return core.ClosedJaxpr(jaxpr.replace(eqns=equations), traced.consts)


def _is_loop(equation: Any) -> bool:
    return equation.primitive.name in ("while", "scan")


def _spliced(template: Any, inputs: list[Any], outputs: list[Any]) -> list[Any]:
    """A template's equations, between these variables."""
    from jax.extend import core

    names = dict(zip(template.jaxpr.invars, inputs, strict=True))
    names |= zip(template.jaxpr.outvars, outputs, strict=True)
    return [
        equation.replace(
            invars=[each if hasattr(each, "val") else names[each] for each in equation.invars],
            outvars=[names.setdefault(each, core.Var(each.aval)) for each in equation.outvars],
        )
        for equation in template.jaxpr.eqns
    ]


_identity = jax.jit(lambda *arrays: [jnp.copy(each) for each in arrays])


def _call(function: Callable[..., list[Array]], *arrays: Any, **marks: str) -> list[Array]:
    """A call of a jitted function that XLA may not inline. Marking one result marks the call."""
    from jax.experimental.xla_metadata import set_xla_metadata

    first, *rest = function(*arrays)
    return [set_xla_metadata(first, inlineable="false", **marks), *rest]


def _stored(x: Array, marked: bool) -> Array:
    # The emitter of whole functions knows no barrier, but nothing fuses across a call either.
    return _call(_identity, x)[0] if marked else lax.optimization_barrier(x)


@functools.lru_cache(1024)
def _barrier(aval: Any, marked: bool) -> Any:
    return jax.make_jaxpr(functools.partial(_stored, marked=marked))(aval)


def _selects_lanes(equation: Any) -> bool:
    """Whether this is `jnp.where` on real arrays, with a condition that serves many entries."""
    if equation.params.get("name") != "_where" or len(storage.variables(equation.invars)) != 3:
        return False
    condition, new, old = (each.aval for each in equation.invars)
    alike = new.dtype == old.dtype and new.dtype.kind == "f" and condition.dtype == bool
    return bool(alike and 16 <= 4 * condition.size <= old.size)


@functools.lru_cache(1024)
def _blend(condition: Any, new: Any, old: Any, marked: bool) -> Any:
    """Selection by bits. LLVM would use masked stores, which are several times as slow."""

    def blend(condition: Array, new: Array, old: Array) -> Array:
        bits = f"int{8 * old.dtype.itemsize}"
        a, b = (lax.bitcast_convert_type(each, bits) for each in (new, old))
        return lax.bitcast_convert_type(
            b ^ (a ^ b) & _stored(-condition.astype(bits), marked), old.dtype
        )

    return jax.make_jaxpr(blend)(condition, new, old)


def _one_function(part: list[Any], originals: list[Any], jaxpr: Any) -> list[Any]:
    """Equations as one call, with the mark that XLA puts on loops that it emits as one function.

    Otherwise it dispatches each fused operation on its own, which is half the time of a step.
    """
    from jax.extend import core

    made = dict.fromkeys(each for equation in part for each in equation.outvars)
    read = storage.variables(each for equation in part for each in equation.invars)
    inputs = [each for each in dict.fromkeys(read) if each not in made]
    own = set(map(id, originals))
    later = (each for other in jaxpr.eqns if id(other) not in own for each in other.invars)
    needed = set(storage.variables([*later, *jaxpr.outvars]))
    outputs = [each for each in made if each in needed]
    if not inputs or not outputs:
        return originals
    # XLA aborts on an input that it finds unused, so one call uses them all.
    shapes = [each.aval for each in inputs]
    outer = [core.Var(each) for each in shapes]
    entry = _spliced(jax.make_jaxpr(functools.partial(_call, _identity))(*shapes), outer, inputs)
    region = jaxpr.replace(constvars=[], invars=outer, outvars=outputs, eqns=entry + part)
    body = _as_function(core.ClosedJaxpr(region, []))
    call = functools.partial(
        _call, jax.jit(lambda *a: _identity(*body(*a))), xla_cpu_small_call="true"
    )
    return _spliced(jax.make_jaxpr(call)(*shapes), inputs, outputs)


def can_serialize() -> bool:
    return optional(lambda: bool(_serializer()), lambda: False)


def _serializer() -> Any:
    from jax.experimental import serialize_executable

    return serialize_executable


def serialize(compiled: Any) -> Any:
    return _serializer().serialize(compiled), "custom_call_target" in compiled.as_text()


def deserialize(stored: Any, device: Any) -> Any:
    parts, calls_library = stored
    if calls_library:
        # JAX binds LAPACK only when it lowers a call of it.
        jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    return _serializer().deserialize_and_load(*parts, device.client, [device])


def store_of_processes() -> tuple[Any, int, int]:
    """The key-value client of `jax.distributed`, this process's number, and how many there are."""
    from jax._src.distributed import global_state

    return global_state.client, global_state.process_id, global_state.num_processes


@functools.cache
def late_primitive() -> Any:
    """The primitive behind `operation.apply`. Its parameter ``call`` has all the rules."""
    from jax.extend import core
    from jax.interpreters import batching, mlir

    primitive = core.Primitive("jax_utmost_search")
    primitive.multiple_results = True
    jitted = jax.jit(primitive.bind, static_argnames="call")

    def eagerly(*leaves: Any, call: Any) -> Any:
        with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
            return jitted(*leaves, call=call)

    def lower(platform: str, context: Any, *leaves: Any, call: Any) -> Any:
        with plain_settings(call.x64):
            return mlir.lower_fun(functools.partial(call.lowered, platform))(context, *leaves)

    def batch(leaves: Any, axes: Any, call: Any) -> Any:
        return call.batched(primitive.bind, leaves, axes), [0] * len(call.results)

    primitive.def_impl(eagerly)
    primitive.def_abstract_eval(
        lambda *_, call: [jax.core.ShapedArray(x.shape, x.dtype) for x in call.results]
    )
    mlir.register_lowering(primitive, functools.partial(lower, "gpu"))
    mlir.register_lowering(primitive, functools.partial(lower, "cpu"), platform="cpu")
    batching.primitive_batchers[primitive] = batch
    return primitive
