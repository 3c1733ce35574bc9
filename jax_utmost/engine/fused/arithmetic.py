"""JAX's operations on single numbers, made of the graph's. Each edge case is as XLA has it."""

import functools
from collections.abc import Callable

import numpy as np

from jax_utmost.engine.fused.graph import KINDS, Graph, Untranslatable, size_of


def _like(graph: Graph, value: float, number: int) -> int:
    return graph.constant(value, graph.kind(number))


def _compared(operation: str, graph: Graph, a: int, b: int) -> int:
    if graph.kind(a) == "bool":
        a, b = (cast(graph, "s32", each) for each in (a, b))
    return graph.apply(operation, a, b)


def _compared_by_bits(operation: str, graph: Graph, *operands: int) -> int:
    """In the total order by which JAX sorts and searches."""
    if graph.kind(operands[0])[0] != "f":
        return _compared(operation, graph, *operands)
    kind = "s" + graph.kind(operands[0])[1:]
    last = graph.constant(2 ** (8 * size_of(kind) - 1) - 1, kind)
    ranks = []
    for bits in (graph.converted("bitcast", kind, operand) for operand in operands):
        negative = graph.apply("lt", bits, _like(graph, 0, bits))
        ranks.append(graph.apply("select", negative, graph.apply("xor", bits, last), bits))
    return graph.apply(operation, *ranks)


def _extreme(largest: bool, graph: Graph, a: int, b: int) -> int:
    """NaN wins, and of the two zeros the positive one is larger."""
    kind = graph.kind(a)
    a, b = max(a, b), min(a, b)
    if kind == "bool":
        return graph.apply("or" if largest else "and", a, b)
    ordered = (a, b) if largest else (b, a)
    if kind[0] != "f":
        return graph.apply("select", graph.apply("lt", *ordered), b, a)
    if b < 0 and not np.isnan(value := graph.values[b]):
        wins_a_tie = value == 0 and np.signbit(value) != largest
        return graph.apply("select", graph.apply("le" if wins_a_tie else "lt", *ordered), b, a)
    return graph.add("max" if largest else "min", kind, (a, b))


def _divided(operation: str, graph: Graph, a: int, b: int) -> int:
    """A processor would trap on the divisors 0 and -1."""
    kind = graph.kind(a)
    if kind[0] == "f":
        if operation == "rem":
            raise Untranslatable("takes the remainder of real numbers")
        return graph.apply(operation, a, b)
    by_zero = graph.apply("eq", b, _like(graph, 0, b))
    negates = graph.apply("eq", b, _like(graph, -1, b)) if kind[0] == "s" else by_zero
    divisor = graph.apply("select", graph.apply("or", by_zero, negates), _like(graph, 1, b), b)
    found = graph.apply(operation, a, divisor)
    if operation == "rem":
        return graph.apply("select", by_zero, a, found)
    found = graph.apply("select", negates, _negated(graph, a), found)
    return graph.apply("select", by_zero, _like(graph, -1, a), found)


def _shifted(operation: str, sign: str, graph: Graph, a: int, b: int) -> int:
    own = graph.kind(a)
    kind = sign + own[1:]
    length = graph.converted("bitcast", "u" + own[1:], b)
    last = _like(graph, 8 * size_of(own) - 1, length)
    short = graph.converted("bitcast", kind, _extreme(False, graph, length, last))
    found = graph.apply(operation, graph.converted("bitcast", kind, a), short)
    if sign == "u":
        found = graph.apply(
            "select", graph.apply("le", length, last), found, _like(graph, 0, found)
        )
    return graph.converted("bitcast", own, found)


def _negated(graph: Graph, a: int) -> int:
    if graph.kind(a)[0] == "f":
        return graph.apply("neg", a)
    return graph.apply("sub", _like(graph, 0, a), a)


def _magnitude(graph: Graph, a: int) -> int:
    if graph.kind(a)[0] == "f":
        return graph.apply("abs", a)
    return _extreme(True, graph, a, _negated(graph, a))


def _sign(graph: Graph, a: int) -> int:
    zero = _like(graph, 0, a)
    below = graph.apply("select", graph.apply("lt", a, zero), _like(graph, -1, a), a)
    return graph.apply("select", graph.apply("lt", zero, a), _like(graph, 1, a), below)


def _clamped(graph: Graph, low: int, a: int, high: int) -> int:
    return _extreme(False, graph, _extreme(True, graph, a, low), high)


def _chosen(graph: Graph, which: int, *cases: int) -> int:
    if graph.kind(which) == "bool":
        return graph.apply("select", which, cases[-1], cases[0])
    found = cases[0]
    for place, case in enumerate(cases[1:], 1):
        reached = graph.apply("le", _like(graph, place, which), which)
        found = graph.apply("select", reached, case, found)
    return found


def power(graph: Graph, exponent: int, a: int) -> int:
    if exponent <= 0:
        one = _like(graph, 1, a)
        return graph.apply("div", one, power(graph, -exponent, a)) if exponent else one
    if exponent == 1:
        return a
    half = power(graph, exponent // 2, a)
    even = graph.apply("mul", half, half)
    return graph.apply("mul", even, a) if exponent % 2 else even


def _polynomial(graph: Graph, x: int, *coefficients: int) -> int:
    """The lowest power comes first."""
    found = coefficients[-1]
    for each in coefficients[-2::-1]:
        found = graph.apply("add", graph.apply("mul", found, x), each)
    return found


def _one_minus_square(graph: Graph, a: int) -> int:
    return graph.apply("mul", *(graph.apply(x, _like(graph, 1, a), a) for x in ("add", "sub")))


def cast(graph: Graph, kind: str, a: int) -> int:
    """A real number that no whole one of this kind is near gives the last, and NaN gives zero."""
    own = graph.kind(a)
    if own == kind:
        return a
    if kind == "bool":
        return graph.apply("ne", a, _like(graph, 0, a))
    if own == "bool":
        number = graph.apply("select", a, graph.constant(1, kind), graph.constant(0, kind))
        if number >= 0:
            graph.masks[number] = a
        return number
    if own[0] != "f" or kind[0] == "f":
        return graph.converted("cast", kind, a)
    ends = np.iinfo(np.dtype(KINDS[kind]).name)
    above = graph.apply("le", _like(graph, float(ends.max + 1), a), a)
    outside = graph.apply("or", above, graph.apply("ne", a, a))
    lowest = _like(graph, float(ends.min), a)
    within = graph.apply("select", outside, _like(graph, 0, a), _extreme(True, graph, a, lowest))
    whole = graph.converted("cast", kind, within)
    return graph.apply("select", above, graph.constant(ends.max, kind), whole)


def _plain(operation: str) -> Callable[..., int]:
    return lambda graph, *operands: graph.apply(operation, *operands)


# By the name of the primitive. Each takes the graph, and then the operands.
RULES: dict[str, Callable[..., int]] = {
    **{name: _plain(name) for name in ("add", "sub", "mul", "sqrt", "floor")},
    **{name: _plain(name) for name in ("and", "or", "xor", "not")},
    **{name: functools.partial(_compared, name) for name in ("lt", "le", "eq", "ne")},
    **{f"{name}_to": functools.partial(_compared_by_bits, name) for name in ("lt", "le", "eq")},
    "gt": lambda graph, a, b: _compared("lt", graph, b, a),
    "ge": lambda graph, a, b: _compared("le", graph, b, a),
    "add_any": _plain("add"),
    "div": functools.partial(_divided, "div"),
    "rem": functools.partial(_divided, "rem"),
    "max": functools.partial(_extreme, True),
    "min": functools.partial(_extreme, False),
    "shift_left": functools.partial(_shifted, "shl", "u"),
    "shift_right_logical": functools.partial(_shifted, "shr", "u"),
    "shift_right_arithmetic": functools.partial(_shifted, "shr", "s"),
    "neg": _negated,
    "abs": _magnitude,
    "sign": _sign,
    "clamp": _clamped,
    "select_n": _chosen,
    "square": lambda graph, a: graph.apply("mul", a, a),
    "one_minus_square": _one_minus_square,
    "polynomial": _polynomial,
    "fmuladd": lambda graph, a, b, c: _polynomial(graph, a, c, b),
    "rsqrt": lambda graph, a: graph.apply("div", _like(graph, 1, a), graph.apply("sqrt", a)),
    "ceil": lambda graph, a: graph.apply("neg", graph.apply("floor", graph.apply("neg", a))),
    "is_finite": lambda graph, a: graph.apply("lt", graph.apply("abs", a), _like(graph, np.inf, a)),
}
