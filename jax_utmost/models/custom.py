"""`Custom`, and its `Readings`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common import checks
from jax_utmost.common.types import Arrays, SameTree, Tree
from jax_utmost.engine import lanes, programs
from jax_utmost.models import Model
from jax_utmost.models.custom_noise import Covariance, Deviations, check_constant
from jax_utmost.models.hybrid import check_models
from jax_utmost.models.readings import BuiltInReadings, Correlated, Linearized, Readings
from jax_utmost.models.user_functions import (
    UserFunction,
    arrays,
    call,
    describe,
    flat,
    labels,
    title,
)

MAX_UNKNOWNS, MAX_READINGS = 100, 10_000


def derivatives(function: Callable[[Arrays], SameTree], unknowns: Arrays) -> SameTree:
    """Of each result, with the flat unknowns on a new first axis.

    Each array of the unknowns is taken alone, so that JAX skips what does not depend on it.
    """
    leaves, tree = jax.tree.flatten(unknowns)
    backward_only = programs.uses(
        jax.make_jaxpr(lambda x: function(x))(unknowns), "custom_vjp_call"
    )

    def in_leaf(index: int) -> Tree:
        def of_leaf(x: Array) -> Tree:
            own = [*leaves[:index], x.reshape(leaves[index].shape), *leaves[index + 1 :]]
            return function(jax.tree.unflatten(tree, own))

        x = jnp.ravel(leaves[index])
        if backward_only:
            return jax.tree.map(lambda J: jnp.moveaxis(J, -1, 0), jax.jacrev(of_leaf)(x))
        axes = lanes.sparse(jnp.asarray(np.eye(len(x), dtype=x.dtype)))
        return jax.vmap(lambda dx: jax.jvp(of_leaf, (x,), (dx,))[1])(axes)

    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *map(in_leaf, range(len(leaves))))


class Custom:
    """Your own measurement: what the sensors read, as a JAX function, and its noise.

    ``design`` and ``unknowns`` are dicts of arrays, or single arrays. Where a dict is flattened,
    its keys are sorted. With scenarios, ``readings`` and a function for the noise get theirs as a
    third argument.

    Args:
        readings: ``readings(design, unknowns)`` gives what all the sensors read without noise,
            as an array or a dict of arrays.
        sigma: Standard deviations that broadcast against the readings, a dict of them with the
            readings' keys, or a function of ``(design, unknowns)`` that returns either.
        cov: Or the covariance of the flattened readings, a dict with one for each of their keys,
            or such a function.
        interest: What is to be estimated well: a key of the unknowns, a list of keys, or a
            function of the unknowns. By default all of them. The others are estimated too.
        prior_sigma: The standard deviation of what is known before, for some keys of the unknowns.
        prior: Or its covariance, for some keys. A single matrix is for all the unknowns.
        noise_informs: Whether the noise's dependence on the unknowns counts as information.

    >>> ranges = ju.Custom(lambda sensors, x: jnp.linalg.norm(sensors - x, axis=1), sigma=0.1)
    >>> print(ju.crlb(ranges, np.eye(2), np.zeros(2)).round(4).diagonal())
    [0.01 0.01]
    """

    def __init__(
        self,
        readings: UserFunction,
        *,
        sigma: Tree = None,
        cov: Tree = None,
        interest: str | Sequence[str] | UserFunction | None = None,
        prior_sigma: Tree = None,
        prior: Tree = None,
        noise_informs: bool = False,
    ) -> None:
        if not callable(readings):
            raise ValueError("readings must be a function of (design, unknowns)")
        if (sigma is None) == (cov is None):
            raise ValueError("Custom needs its noise as exactly one of sigma and cov")
        if not (interest is None or callable(interest) or isinstance(interest, str | list | tuple)):
            raise ValueError("interest must be a key of the unknowns, a list of keys or a function")

        def checked(name: str, given: Tree) -> Tree:
            if given is None or (callable(given) and not name.startswith("prior")):
                return given
            given = arrays(name, given)
            check_constant(name, given, matrix=not name.endswith("sigma"))
            return given

        self.readings, self.interest = readings, interest
        self.sigma, self.cov = checked("sigma", sigma), checked("cov", cov)
        self.prior_sigma, self.prior = checked("prior_sigma", prior_sigma), checked("prior", prior)
        self.noise_informs = checks.flag("noise_informs", noise_informs)

    def __repr__(self) -> str:
        return f"Custom({getattr(self.readings, '__name__', 'readings')})"


class OwnReadings(Readings):
    def __init__(self, model: Custom, most: int = MAX_READINGS) -> None:
        self.model, self.most = model, most

    @property
    def functions(self) -> dict[str, UserFunction]:
        return {role: each for role, each in vars(self.model).items() if callable(each)}

    @property
    def noise_title(self) -> str:
        role = "sigma" if self.model.cov is None else "cov"
        return title(role, getattr(self.model, role))

    def readings(self, design: Arrays, unknowns: Arrays, scenario: Arrays) -> Arrays:
        found = call("readings", self.model.readings, scenario, design=design, unknowns=unknowns)
        if not 0 < (count := sum(x.size for x in jax.tree.leaves(found))) <= self.most:
            raise ValueError(
                f"{title('readings', self.model.readings)} gives {count:,} readings: there must be "
                f"from 1 to {self.most:,}"
            )
        return found

    def noise(self, design: Arrays, unknowns: Arrays, scenario: Arrays) -> Deviations | Covariance:
        role = "sigma" if self.model.cov is None else "cov"
        if callable(given := getattr(self.model, role)):
            given = call(role, given, scenario, design=design, unknowns=unknowns)
        kind = Deviations if role == "sigma" else Covariance
        return kind.of(self.noise_title, given, self.readings(design, unknowns, scenario))

    def _keys(self, name: str, keys: Sequence[str], unknowns: Arrays) -> Sequence[str]:
        for key in keys:
            if not isinstance(unknowns, Mapping) or key not in unknowns:
                raise ValueError(
                    f"{name} names {key!r}, which is no key of the unknowns: {describe(unknowns)}"
                )
        if len(set(keys)) < len(keys):
            raise ValueError(f"{name} names an unknown twice: {list(keys)}")
        return keys

    def _of_interest(self, unknowns: Tree) -> list[tuple[str, Arrays]]:
        chosen = self.model.interest
        if chosen is None:
            return [("unknowns", unknowns)]
        if callable(chosen):
            return [("interest", call("interest", chosen, unknowns=unknowns))]
        keys = self._keys("interest", [chosen] if isinstance(chosen, str) else chosen, unknowns)
        return [(key, unknowns[key]) for key in keys]

    def interest(self, unknowns: Arrays) -> Array:
        found = flat([part for _, part in self._of_interest(unknowns)])
        if not 0 < found.size <= MAX_UNKNOWNS:
            raise ValueError(f"interest has {found.size} numbers: give from 1 to {MAX_UNKNOWNS}")
        return found

    def interest_labels(self, unknowns: Arrays) -> list[str]:
        return [each for name, part in self._of_interest(unknowns) for each in labels(part, name)]

    def prior_readings(self, unknowns: Tree) -> Array:
        """A prior is a direct reading of the unknowns. These are whitened."""
        found, taken = [], set[str | None]()
        for name, kind in (("prior_sigma", Deviations), ("prior", Covariance)):
            if (given := getattr(self.model, name)) is None:
                continue
            part = unknowns
            if isinstance(given, Mapping):
                part = {key: unknowns[key] for key in self._keys(name, list(given), unknowns)}
            keys = set(part) if isinstance(part, Mapping) else {None}
            if keys & taken:
                raise ValueError("an unknown has both prior and prior_sigma: give it one")
            taken |= keys
            found += [kind.of(name, given, part, "unknowns").whiten(flat(part))] if keys else []
        return flat(found)

    def plainly(self, design: Arrays, unknowns: Arrays, scenario: Arrays) -> dict[str, Array]:
        readings = flat(self.readings(design, unknowns, scenario))
        noise = self.noise(design, unknowns, scenario)
        weights = noise.whiten(jnp.ones_like(readings))
        return {
            title("readings", self.model.readings): readings,
            self.noise_title: jnp.where(noise.symmetric, weights, jnp.nan),
            title("interest", self.model.interest): self.interest(unknowns),
            "the prior": self.prior_readings(unknowns),
        }

    @property
    def traits(self) -> tuple[bool, ...]:
        return (self.model.noise_informs,)

    def _unwhitened(self, design: Arrays, unknowns: Arrays, scenario: Arrays) -> tuple[Array, ...]:
        """The derivatives of the readings, the prior and the interest, and if those are finite."""

        def everything(unknowns: Arrays) -> tuple[Array, Array, Array]:
            readings = flat(self.readings(design, unknowns, scenario))
            return readings, self.prior_readings(unknowns), self.interest(unknowns)

        return *derivatives(everything, unknowns), jnp.isfinite(flat(everything(unknowns))).all()

    def correlated(self, design: Arrays, unknowns: Arrays, scenario: Arrays) -> Correlated | None:
        noise = self.noise(design, unknowns, scenario)
        if self.model.noise_informs or not isinstance(noise, Covariance):
            return None
        J, prior, G, finite = self._unwhitened(design, unknowns, scenario)
        return Correlated(J, jax.scipy.linalg.block_diag(*noise.blocks), prior, G, finite)

    def linearized(self, design: Arrays, unknowns: Arrays, scenario: Arrays) -> Linearized:
        def noise_of(unknowns: Arrays) -> Deviations | Covariance:
            return self.noise(design, unknowns, scenario)

        J, prior, G, finite = self._unwhitened(design, unknowns, scenario)
        noise = noise_of(unknowns)
        rows = [noise.whiten(J), prior]
        if self.model.noise_informs:
            rows.append(noise.informing(derivatives(noise_of, unknowns)))  # type: ignore[arg-type]
        sound = finite & noise.symmetric
        return Linearized(jnp.concatenate([x for x in rows if x.size], 1), G, sound)


def readings_of(model: Custom | Model | Sequence[Model], most: int = MAX_READINGS) -> Readings:
    """A `Custom` may give at ``most`` so many."""
    if isinstance(model, Custom):
        return OwnReadings(model, most)
    members = model if isinstance(model, list | tuple) else [model]
    if not members or not all(isinstance(each, Model) for each in members):
        raise ValueError(
            "model must be a Custom, or a TOA, TDOA, RSS, AOA or General, or a list of those five"
        )
    return BuiltInReadings(check_models(model, traced=True))


def check_unknowns(point: Arrays) -> None:
    if not 0 < (count := sum(np.size(x) for x in jax.tree.leaves(point))) <= MAX_UNKNOWNS:
        raise ValueError(
            f"a point of the unknowns has {count} numbers: there must be from 1 to {MAX_UNKNOWNS}"
        )
