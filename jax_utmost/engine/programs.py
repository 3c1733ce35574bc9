"""Traced programs: what they compute, whatever the functions in them are called."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import partial_eval

from jax_utmost.common.threads import core_count

Item = TypeVar("Item")

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 floor fmuladd ge gt imag
    integer_pow is_finite le log log1p log2 logistic lt max min mul ne neg not one_minus_square or
    polynomial pow real rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan
    tanh xor""".split()  # noqa: SIM905
)
_LAPACK = "cholesky", "eig", "eigh", "lu", "qr", "schur", "svd", "triangular_solve"
# Parameters that only name a call, or that hold its rules for derivatives.
_UNREAD = "name", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"


def inner_programs(equation: core.JaxprEqn) -> dict[str, core.ClosedJaxpr]:
    return {name: each for name, each in equation.params.items() if hasattr(each, "consts")}


def shape_of(atom: Any) -> jax.ShapeDtypeStruct:
    """Of a variable or a literal."""
    return cast(jax.ShapeDtypeStruct, atom.aval)


def parts_of_scan(given: Mapping[str, Any], operands: list[Item]) -> list[list[Item]]:
    """The constants, the carry and the stacks. JAX 0.11 changed how a scan tells them apart."""
    if "ft_in" in given:
        return [list(part) for part in given["ft_in"].update(operands).unpack()]
    first = given["num_consts"]
    second = first + given["num_carry"]
    return [operands[:first], operands[first:second], operands[second:]]


def pruned(traced: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """Without the equations that no result needs."""
    live = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), True)[0]
    return core.ClosedJaxpr(live, traced.consts)


def used_arguments(traced: core.ClosedJaxpr) -> list[bool]:
    """Whether any result needs each."""
    return list(partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals))[1])


def expanded(traced: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """With XLA's primitives in place of those that newer releases of JAX make of them."""
    lower = getattr(partial_eval, "lower_jaxpr2", None)
    return lower(traced) if lower and getattr(traced, "is_high", False) else traced


def as_function(traced: Any) -> Callable[..., object]:
    """What `jax.jit` has traced, to be called within another trace."""
    flat = core.jaxpr_as_fun(traced.jaxpr)
    tree = jax.tree.structure(traced.out_info)
    return lambda *arguments: jax.tree.unflatten(tree, flat(*jax.tree.leaves(arguments)))


def evaluate(equation: core.JaxprEqn, program: core.Jaxpr, *arguments: Array) -> list[Array]:
    """One equation of a program, for other arguments."""
    inputs, outputs = (
        [core.Var(each.aval) for each in side] for side in (equation.invars, equation.outvars)
    )
    alone = program.replace(
        constvars=[],
        invars=inputs,
        outvars=outputs,
        eqns=[equation.replace(invars=[*inputs], outvars=outputs)],
        effects=equation.effects,
    )
    return list(core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))(*arguments))


def _words(item: Any) -> Iterator[str | bytes]:
    """All that a program or one of its parameters consists of."""
    if hasattr(item, "eqns"):
        jaxpr = getattr(item, "jaxpr", item)
        yield from _words(getattr(item, "consts", ()))
        numbers: dict[object, int] = {}

        def atoms(row: Sequence[core.Var | core.Literal]) -> Iterator[str | bytes]:
            for atom in row:
                if hasattr(atom, "val"):
                    yield from _words(np.asarray(atom.val))
                else:
                    yield f"{numbers.setdefault(atom, len(numbers))} {atom.aval}"
            yield "end"

        yield from atoms([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            yield from atoms([*equation.invars, *equation.outvars])
            yield from _words([each for each in equation.params.items() if each[0] not in _UNREAD])
        yield from atoms(jaxpr.outvars)
    elif isinstance(item, list | tuple):
        for each in item:
            yield from _words(each)
        yield "end"
    elif isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
        yield from _words(jax.random.key_data(item))
    elif hasattr(item, "__array__") and not isinstance(item, type | jax.core.Tracer):
        array = np.asarray(item)
        yield from (f"{array.dtype} {array.shape}", array.tobytes())
    elif hasattr(item, "callback_func"):
        # A call back into Python is known only by its identity, unless all it does is to fail.
        only_fails = str(getattr(item.callback_func, "__module__", "")) == "equinox._errors"
        yield "an error" if only_fails else f"callback {id(item)}"
    else:
        yield repr(item)


def within(equation: core.JaxprEqn) -> list[Any]:
    """The programs that an equation calls, closed or not."""
    given = (x if isinstance(x, tuple | list) else [x] for x in equation.params.values())
    return [each for own in given for each in own if hasattr(each, "eqns")]


def _equations(program: Any) -> Iterator[core.JaxprEqn]:
    """Those of the programs within it too."""
    for equation in program.eqns:
        yield equation
        for inner in within(equation):
            yield from _equations(inner)


def constants(traced: core.ClosedJaxpr) -> Iterator[object]:
    yield from traced.consts
    for equation in _equations(traced):
        yield from (atom.val for atom in equation.invars if hasattr(atom, "val"))
        yield from (x for inner in within(equation) for x in getattr(inner, "consts", ()))


def calls_outside_jax(traced: core.ClosedJaxpr) -> bool:
    """Whether a program has a loop, a branch or a ``jit`` whose body may be someone's own."""
    home = os.path.dirname(jax.__file__) + os.sep
    for equation in _equations(traced):
        name = equation.primitive.name
        for inner in () if name.startswith("custom_") else within(equation):
            if name != "jit" or not _source(inner).startswith(home):
                return True
    return False


def comes_from(traced: core.ClosedJaxpr, package: str) -> bool:
    """Whether the body of any of a program's loops or calls is written in this package."""
    inner = (each for equation in _equations(traced) for each in within(equation))
    return any(f"{os.sep}{package}{os.sep}" in _source(each) for each in inner)


def _source(program: Any) -> str:
    return str(getattr(getattr(program, "jaxpr", program).debug_info, "func_filename", None))


def work(program: Any) -> float:
    """About how many numbers a program computes. A ``while`` is taken to make a hundred passes."""
    total = 0.0
    for equation in program.eqns:
        passes = 100 if equation.primitive.name == "while" else equation.params.get("length", 1)
        sizes = [getattr(atom.aval, "size", 0) for atom in (*equation.invars, *equation.outvars)]
        total += passes * sum(map(work, within(equation))) or max(sizes, default=0)
    return total


def uses(traced: core.ClosedJaxpr, *primitives: str) -> bool:
    return any(equation.primitive.name in primitives for equation in _equations(traced))


def safe_threads(traced: core.ClosedJaxpr) -> int:
    """How many threads may run a program at once, in lanes on a CPU.

    jaxlib shares a stack of matrices out to XLA's threads, and waits for it on one of them. So if
    the program calls LAPACK, some of those must stay free.
    """
    return max(core_count() // 2, 1) if uses(traced, *_LAPACK) else core_count()


def fingerprint(traced: core.ClosedJaxpr, lasting: bool = False) -> str:
    """The same for two programs only if they compute the same, with the same constants.

    Custom rules for derivatives are not in it, unless the program is one of derivatives.
    A ``lasting`` one is the same in another process, and so cannot tell callbacks apart.
    """
    digest = hashlib.sha256()
    for word in _words(traced):
        if lasting and isinstance(word, str):
            word = re.sub(r"^callback \d+| at 0x\w+", "", word)
        data = word.encode() if isinstance(word, str) else word
        digest.update(len(data).to_bytes(8) + data)
    return digest.hexdigest()
