"""What a search solves. `optimize` builds one from its arguments, and `place` from a site."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jax_utmost.common.types import Arrays, SameTree, Tree
from jax_utmost.engine import devices, programs
from jax_utmost.models import precision
from jax_utmost.models.criteria import Measure
from jax_utmost.models.derivatives import by_forward_mode, differentiating, may_limit_the_mode
from jax_utmost.models.own_readings import MAX_UNKNOWNS
from jax_utmost.models.readings import Linearized, Readings
from jax_utmost.models.user_functions import UserFunction, call, flat, title
from jax_utmost.search.measures import OwnMeasure
from jax_utmost.search.space import Space
from jax_utmost.search.variables import Coordinates


class Traced(NamedTuple):
    key: str  # for all that the kernels compute
    readings: int
    constraints: int
    threads: int
    work: float  # about how many numbers the functions compute for one point
    notes: list[str]
    names: tuple[str, ...]  # of the numbers of interest
    programs: list[core.ClosedJaxpr]  # of `Problem.plainly`, and then any of derivatives
    forward: bool  # whether only forward mode can take the functions' derivatives


class Points(NamedTuple):
    """Where the unknowns may lie. Each array has an axis of points."""

    values: Arrays
    weights: Tree  # with sum one


@dataclass(frozen=True)
class Problem:
    readings: Readings
    space: Space
    build: UserFunction | None
    constraints: UserFunction | None
    criterion: Measure
    worst: bool
    points: Arrays  # each array has a leading axis of them
    weights: np.ndarray  # with sum one
    scenarios: Arrays = None  # each array has a leading axis of them
    room: int = 0  # if it is given, one kernel serves any number of points up to this
    owners: np.ndarray | None = None  # for `Shares`, the row of each reading, or -1 for none
    tail: float | None = None  # the mean is over this worst share of the points
    # Each scenario's, if they differ. ``points`` and ``weights`` then give only the shapes.
    own_points: Points | None = None

    @property
    def size(self) -> int:
        """The number of scenarios."""
        return 1 if self.scenarios is None else len(jax.tree.leaves(self.scenarios)[0])

    @property
    def unknowns(self) -> int:
        return len(self.readings.unknown_labels(self.example[1]))

    @property
    def interests(self) -> int:
        return len(self.traced.names)

    @property
    def all_points(self) -> Points:
        """With an axis of scenarios first."""
        shared = Points(self.points, self.weights)
        return self.own_points or jax.tree.map(
            lambda x: np.broadcast_to(x, (self.size, *x.shape)), shared
        )

    @property
    def functions(self) -> dict[str, UserFunction]:
        """Those that the user wrote, by their roles."""
        own = {"build": self.build, "constraints": self.constraints}
        own["criterion"] = getattr(self.criterion, "function", None)
        return self.readings.functions | {role: each for role, each in own.items() if each}

    @property
    def titles(self) -> list[str]:
        return [title(role, function) for role, function in self.functions.items()]

    def but(self, traced: Traced | None = None, **changes: Tree) -> Problem:
        """With changes that alter nothing that the functions compute."""
        other = replace(self, **changes)
        vars(other)["traced"] = traced or self.traced
        return other

    def reversible(self, function: Callable[[Array], SameTree]) -> Callable[[Array], SameTree]:
        """A function of the coordinates that calls the user's, made fit for reverse mode."""
        return by_forward_mode(function) if self.traced.forward else function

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
        names: list[str] = []

        def plainly(*given: Tree) -> list[Array]:
            found = self.plainly(*given)
            sizes[:] = [each.size for each in found.values()]
            names[:] = self.readings.interest_labels(given[1])
            return list(found.values())

        def with_derivatives(
            forward: bool, data: Tree, point: Arrays, choice: Coordinates, scenario: Arrays
        ) -> object:
            def results(x: Array) -> Tree:
                own = choice._replace(x=x)
                found = self.readings.linearized(self.design(data, own, scenario), point, scenario)
                return found[:2], self.violations(data, own, scenario)

            found, pull = jax.vjp(by_forward_mode(results) if forward else results, choice.x)
            return found, pull(found)

        def in_mode(forward: bool) -> core.ClosedJaxpr:
            with differentiating(self.titles, plain):
                traced = functools.partial(with_derivatives, forward)
                return precision.in_float64(traced, *self.example)

        forward = False
        with devices.outside_any_mesh():
            whole = [plain := precision.in_float64(plainly, *self.example)]
            if may_limit_the_mode(plain):
                try:
                    whole.append(in_mode(forward))
                except ValueError:
                    whole.append(in_mode(forward := True))
            if isinstance(own := self.criterion, OwnMeasure) and len(names) <= MAX_UNKNOWNS:
                with differentiating(
                    self.titles[-1:], precision.in_float64(own, np.eye(len(names)))
                ):
                    whole.append(precision.in_float64(jax.value_and_grad(own), np.eye(len(names))))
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
            threads=min(map(programs.safe_threads, whole)),
            work=programs.work(plain),
            notes=precision.coarse_constants(plain),
            names=tuple(names),
            programs=whole,
            forward=forward,
        )
