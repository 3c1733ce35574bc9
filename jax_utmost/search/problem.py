"""What a search solves. `optimize` builds one from its arguments, and `place` from a site."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common.types import Arrays, Tree
from jax_utmost.engine import devices, programs
from jax_utmost.models import precision
from jax_utmost.models.criteria import Criterion
from jax_utmost.models.readings import Linearized, Readings
from jax_utmost.models.user_functions import UserFunction, call, differentiating, flat, title
from jax_utmost.search.space import Space
from jax_utmost.search.variables import Coordinates


class Traced(NamedTuple):
    key: str  # for all that the kernels compute
    readings: int
    constraints: int
    threads: int
    work: float  # about how many numbers the functions compute for one point
    notes: list[str]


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
    scenarios: Arrays = None  # each array has a leading axis of them
    room: int = 0  # if it is given, one kernel serves any number of points up to this
    owners: np.ndarray | None = None  # for `Shares`, the row of each reading, or -1 for none

    @property
    def size(self) -> int:
        """The number of scenarios."""
        return 1 if self.scenarios is None else len(jax.tree.leaves(self.scenarios)[0])

    @property
    def unknowns(self) -> int:
        return len(self.readings.unknown_labels(self.example[1]))

    @property
    def functions(self) -> dict[str, UserFunction]:
        """Those that the user wrote, by their roles."""
        own = {"build": self.build, "constraints": self.constraints}
        return self.readings.functions | {role: each for role, each in own.items() if each}

    @property
    def titles(self) -> list[str]:
        return [title(role, function) for role, function in self.functions.items()]

    def with_owners(self, owners: np.ndarray) -> Problem:
        other = replace(self, owners=owners)
        vars(other)["traced"] = self.traced
        return other

    def design(self, data: Tree, choice: Coordinates, scenario: Arrays) -> Arrays:
        return self.built(self.space.values(data, choice), scenario)

    def built(self, variables: Arrays, scenario: Arrays) -> Arrays:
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
        return flat(found)

    def linearized(
        self, data: Tree, points: Arrays, choice: Coordinates, scenario: Arrays
    ) -> Linearized:
        """At each of some points, on a last axis."""
        design = self.design(data, choice, scenario)
        found = jax.vmap(lambda x: self.readings.linearized(design, x, scenario), 0, -1)(points)
        if self.owners is None:
            return found
        efforts = jnp.sqrt(jnp.append(choice.x, 1.0))[self.owners]
        return found._replace(readings=found.readings * efforts[None, :, None])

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
        sizes: list[int] = []

        def plainly(*given: Tree) -> list[Array]:
            found = self.plainly(*given)
            sizes[:] = [each.size for each in found.values()]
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

        with devices.outside_any_mesh():
            whole = [plain := precision.in_float64(plainly, *self.example)]
            if programs.uses(plain, "custom_jvp_call", "custom_vjp_call"):
                with differentiating(self.titles):
                    whole.append(precision.in_float64(with_derivatives, *self.example))
        kinds = [type(each).__name__ for each in (self.readings, *self.space.leaves)]
        layout: tuple[object, ...] = (
            jax.tree.structure(self.example),
            self.space.tree,
            kinds,
            self.readings.traits,
        )
        layout += (self.space.repeats.tolist(),)
        return Traced(
            key=repr((list(map(programs.fingerprint, whole)), layout)),
            readings=sizes[1],
            constraints=sizes[-1],
            threads=programs.safe_threads(plain),
            work=programs.work(plain),
            notes=precision.coarse_constants(plain),
        )
