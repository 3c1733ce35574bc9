"""The arguments of `optimize`, checked, and the design that a choice of the variables makes."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common import checks
from jax_utmost.common.types import Arrays, Tree
from jax_utmost.custom.functions import UserFunction, call, describe, differentiating, flat, title
from jax_utmost.custom.model import (
    BuiltInReadings,
    Linearized,
    OwnReadings,
    Readings,
    check_unknowns,
)
from jax_utmost.custom.variables import Coordinates, Space
from jax_utmost.engine import programs, xla
from jax_utmost.models.criteria import Criterion

MAX_POINTS, MAX_CONSTRAINTS = 100_000, 10_000


class Traced(NamedTuple):
    key: str  # for all that the kernels compute
    readings: int
    constraints: int
    threads: int


@dataclass(frozen=True)
class Problem:
    readings: Readings
    space: Space
    build: UserFunction | None
    constraints: UserFunction | None
    criterion: Criterion
    worst: bool
    points: Arrays  # each array has a leading axis of them
    weights: np.ndarray  # with sum one
    scenarios: Arrays  # each array has a leading axis of them; or None

    @property
    def size(self) -> int:
        """The number of scenarios."""
        return 1 if self.scenarios is None else len(jax.tree.leaves(self.scenarios)[0])

    @property
    def titles(self) -> list[str]:
        """Of the user's functions."""
        own = vars(self.readings.model) if isinstance(self.readings, OwnReadings) else {}
        given = own | {"build": self.build, "constraints": self.constraints}
        return [title(role, function) for role, function in given.items() if callable(function)]

    def design(self, data: Tree, choice: Coordinates, scenario: Arrays) -> Arrays:
        variables = self.space.values(data, choice)
        if self.build is None:
            return variables
        return call("build", self.build, scenario, variables=variables)

    def violations(self, data: Tree, choice: Coordinates, scenario: Arrays) -> Array:
        """What the constraints give, in a row."""
        if self.constraints is None:
            return jnp.zeros(0)
        design = self.design(data, choice, scenario)
        found = call("constraints", self.constraints, scenario, design=design)
        name = title("constraints", self.constraints)
        if any(each.dtype == bool for each in jax.tree.leaves(found)):
            raise ValueError(f"{name} must return numbers: for a >= b, return b - a")
        if (row := flat(found)).size > MAX_CONSTRAINTS:
            raise ValueError(f"{name} gives {row.size:,} numbers: the limit is {MAX_CONSTRAINTS:,}")
        return row

    def linearized(
        self, data: Tree, points: Arrays, choice: Coordinates, scenario: Arrays
    ) -> Linearized:
        """At each of some points, on a last axis."""
        design = self.design(data, choice, scenario)
        return jax.vmap(lambda x: self.readings.linearized(design, x, scenario), 0, -1)(points)

    def plainly(
        self, data: Tree, point: Arrays, choice: Coordinates, scenario: Arrays
    ) -> dict[str, Array]:
        """What each of the user's functions gives, by its title, in the order of their calls."""
        design = self.design(data, choice, scenario)
        return {
            title("build", self.build): flat(design),
            **self.readings.plainly(design, point, scenario),
            title("constraints", self.constraints): self.violations(data, choice, scenario),
        }

    @functools.cached_property
    def example(self) -> tuple[Tree, Arrays, Coordinates, Arrays]:
        """Arguments for `plainly`."""
        every = self.points, self.space.draw([0], 1), self.scenarios
        point, choice, scenario = jax.tree.map(lambda x: x[0], every)
        return self.space.data, point, choice, scenario

    @functools.cached_property
    def traced(self) -> Traced:
        """It is traced at every call of `optimize`, as a function's constants may have changed."""
        sizes: dict[str, int] = {}

        def plainly(*given: Tree) -> list[Array]:
            found = self.plainly(*given)
            sizes.update({name: each.size for name, each in found.items()})
            return list(found.values())

        def with_derivatives(
            data: Tree, point: Arrays, choice: Coordinates, scenario: Arrays
        ) -> object:
            def results(x: Array) -> Tree:
                own = choice._replace(x=x)
                found = self.readings.linearized(self.design(data, own, scenario), point, scenario)
                return found[:2], self.violations(data, own, scenario)

            found, pull = jax.vjp(results, choice.x)
            return found, pull(found)

        with xla.plain_settings():
            whole = [jax.make_jaxpr(plainly)(*self.example)]
            _, readings, *_, constraints = sizes.values()
            if programs.uses(whole[0], "custom_jvp_call", "custom_vjp_call"):
                with differentiating(self.titles):
                    whole.append(jax.make_jaxpr(with_derivatives)(*self.example))
        kinds = [type(each).__name__ for each in (self.readings, *self.space.leaves)]
        layout = jax.tree.structure(self.example), self.space.tree, kinds, self.readings.traits
        key = repr((list(map(programs.fingerprint, whole)), layout))
        return Traced(key, readings, constraints, programs.safe_threads(whole[0]))


def check_points(readings: Readings, unknowns: object) -> Arrays:
    def finite(name: str, tree: object) -> Arrays:
        if isinstance(tree, Mapping):
            return {key: finite(f"{name}[{key!r}]", each) for key, each in tree.items()}
        return checks.finite_array(name, tree)

    points = finite("unknowns", unknowns)
    if isinstance(readings, BuiltInReadings) and isinstance(points, np.ndarray) and points.ndim:
        points = points.reshape(-1, points.shape[-1])
    counts = {each.shape[:1] for each in jax.tree.leaves(points)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(
            "each array of unknowns needs a leading axis of points, all of one length, but they "
            f"have {describe(points)}: for one point, give shapes such as (1, 3) and (1,)"
        )
    if (count := counts.pop()[0]) > MAX_POINTS:
        raise ValueError(f"unknowns has {count:,} points: the limit is {MAX_POINTS:,}")
    check_unknowns(jax.tree.map(lambda x: x[0], points))
    return points


def scenario_arrays(name: str, tree: Tree) -> Arrays:
    """Whole numbers and booleans stay so. A list is an array, and a tuple is a tree."""
    if tree is None or checks.is_traced(tree):
        return tree
    if isinstance(tree, Mapping):
        return {key: scenario_arrays(f"{name}[{key!r}]", each) for key, each in tree.items()}
    if isinstance(tree, tuple):
        parts, layout = jax.tree.flatten(tree, is_leaf=lambda x: x is not tree)
        return jax.tree.unflatten(layout, [scenario_arrays(name, each) for each in parts])
    if getattr(tree, "dtype", None) == np.dtype(bool):
        return np.asarray(tree)
    array = checks.real_array(name, tree)
    return array.astype(np.float64 if array.dtype.kind == "f" else np.int64, copy=False)


def check_scenarios(scenarios: object) -> Arrays:
    found = scenario_arrays("scenarios", scenarios)
    counts = {each.shape[:1] for each in jax.tree.leaves(found)}
    if found is not None and (len(counts) != 1 or counts & {(), (0,)}):
        raise ValueError(
            "each array of scenarios needs a leading axis, all of one length, but they have "
            + ", ".join(str(each.shape) for each in jax.tree.leaves(found))
        )
    return found
