"""Which values of a program are worth storing.

XLA's CPU fusion recomputes a cheap intermediate in each of its readers, which compounds along a
chain to ten times the work. One pass over the jaxpr finds the values where that does not pay.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from jax.extend import core

# Store a value when recomputing it takes this many operations for each of its elements,
WORTH = 12
# or when spelling it out for each reader would add this many to the code.
LONGEST = 150

_VIEWS = {"broadcast_in_dim", "reshape", "squeeze", "slice", "split"}
_COSTS = {
    **dict.fromkeys(["div", "sqrt", "rsqrt", "exp", "log", "pow"], 8),
    **dict.fromkeys(["gather", "transpose", "concatenate", "stack", "pad"], 8),
}
# Their results are in memory anyway.
_STORED = {
    "while",
    "scan",
    "cond",
    "dot_general",
    "dynamic_update_slice",
    "scatter",
    "scatter-min",
    "scatter-add",
}


def variables(atoms: Iterable[Any]) -> list[Any]:
    """Without the literals."""
    return [atom for atom in atoms if not hasattr(atom, "val")]


def worth_storing(jaxpr: Any, fast_compile: bool) -> set[core.Var]:
    """The variables to compute once. If ``fast_compile``, only those that keep the code short."""
    reads: dict[core.Var, float] = defaultdict(float, dict.fromkeys(variables(jaxpr.outvars), 1.0))
    places: dict[core.Var, float] = defaultdict(float, reads)
    # XLA turns a division by a root into its own inverse root, which it does not vectorize.
    divisors = set(variables(each.invars[1] for each in jaxpr.eqns if each.primitive.name == "div"))
    for equation in reversed(jaxpr.eqns):
        view = equation.primitive.name in _VIEWS
        for out in equation.outvars if view else equation.outvars[:1]:
            for source in variables(equation.invars):
                share = out.aval.size / max(source.aval.size, 1)
                reads[source] += share * reads[out] if view else max(share, 1)
                places[source] += places[out] if view else 1
                if view and out in divisors:
                    divisors.add(source)

    costs: dict[core.Var, float] = defaultdict(float)
    stored: set[core.Var] = set()
    constant: set[core.Var] = set()
    for equation in jaxpr.eqns:
        name, sources = equation.primitive.name, variables(equation.invars)
        if constant.issuperset(sources):
            constant.update(equation.outvars)
        elif name in _VIEWS:
            costs |= dict.fromkeys(equation.outvars, costs[sources[0]])
        elif name not in _STORED and len(equation.outvars) == 1:
            (out,) = equation.outvars
            cost = _COSTS.get(name, 1) + sum(costs[source] for source in set(sources))
            dear = cost * (reads[out] - 1) > WORTH or (name == "sqrt" and out in divisors)
            if cost * (places[out] - 1) > LONGEST or (dear and not fast_compile):
                stored.add(out)
            else:
                costs[out] = cost
    return stored
