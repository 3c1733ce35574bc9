"""The `Readings` of a `Custom`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common.types import Arrays, Tree
from jax_utmost.models import Model
from jax_utmost.models.counts import LAWS
from jax_utmost.models.custom import Custom
from jax_utmost.models.custom_noise import Covariance, Deviations
from jax_utmost.models.derivatives import Replay, derivatives
from jax_utmost.models.hybrid import check_models
from jax_utmost.models.matrix_root import root_of
from jax_utmost.models.readings import BuiltInReadings, Correlated, Linearized, Readings
from jax_utmost.models.user_functions import UserFunction, call, describe, flat, labels, title

MAX_UNKNOWNS, MAX_READINGS, MAX_INTEREST = 500, 10_000, 10_000


class OwnReadings(Readings):
    """What every `Custom` has: its interest and its prior."""

    def __init__(self, model: Custom) -> None:
        self.model = model

    @property
    def functions(self) -> dict[str, UserFunction]:
        return {role: each for role, each in vars(self.model).items() if callable(each)}

    @property
    def traits(self) -> tuple[object, ...]:
        return self.model.noise_informs, self.model.noise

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
        if not 0 < found.size <= MAX_INTEREST:
            raise ValueError(
                f"interest has {found.size:,} numbers: give from 1 to {MAX_INTEREST:,}"
            )
        return found

    def interest_labels(self, point: Arrays) -> list[str]:
        return [each for name, part in self._of_interest(point) for each in labels(part, name)]

    def prior_readings(self, unknowns: Tree, scenario: Arrays) -> Array:
        """A prior is a direct reading of the unknowns. These are whitened."""
        found, taken = [], set[str | None]()
        for name, kind in (("prior_sigma", Deviations), ("prior", Covariance)):
            if callable(given := getattr(self.model, name)):
                given = call(name, given, scenario)
            if given is None:
                continue
            part = unknowns
            if isinstance(given, Mapping):
                part = {key: unknowns[key] for key in self._keys(name, list(given), unknowns)}
            keys = set(part) if isinstance(part, Mapping) else {None}
            if keys & taken:
                raise ValueError("an unknown has both prior and prior_sigma: give it one")
            taken |= keys
            if keys:
                noise = kind.of(name, given, part, "unknowns")
                found.append(noise.whiten(flat(part)) * jnp.where(noise.symmetric, 1, jnp.nan))
        return flat(found)

    def _plainly_beside(self, unknowns: Arrays, scenario: Arrays) -> dict[str, Array]:
        role = "prior" if callable(self.model.prior) else "prior_sigma"
        return {
            title("interest", self.model.interest): self.interest(unknowns),
            title(role, getattr(self.model, role)): self.prior_readings(unknowns, scenario),
        }


class NoisyReadings(OwnReadings):
    """Of a `Custom` with readings, which may give at ``most`` so many."""

    def __init__(self, model: Custom, most: int = MAX_READINGS) -> None:
        super().__init__(model)
        self.most, self.law = most, LAWS.get(model.noise)
        self.has_range = self.law is not None

    @property
    def _noise_title(self) -> str:
        if self.law:
            return f"{title('readings', self.model.readings)} as {self.law.reading}"
        role = "sigma" if self.model.cov is None else "cov"
        return title(role, getattr(self.model, role))

    def readings(self, design: Arrays, unknowns: Arrays, scenario: Arrays) -> Arrays:
        function = self.functions["readings"]
        found = call("readings", function, scenario, design=design, unknowns=unknowns)
        if not 0 < (count := sum(x.size for x in jax.tree.leaves(found))) <= self.most:
            raise ValueError(
                f"{title('readings', function)} gives {count:,} readings: there must be from 1 to "
                f"{self.most:,}"
            )
        return found

    def noise(
        self, readings: Arrays, design: Arrays, unknowns: Arrays, scenario: Arrays
    ) -> Deviations | Covariance:
        """A count carries as much information as a Gaussian reading of the same variance."""
        if self.law:
            return Deviations(self.law.deviations(flat(readings)))
        role = "sigma" if self.model.cov is None else "cov"
        if callable(given := getattr(self.model, role)):
            given = call(role, given, scenario, design=design, unknowns=unknowns)
        kind = Deviations if role == "sigma" else Covariance
        return kind.of(self._noise_title, given, readings)

    def plainly(self, design: Arrays, unknowns: Arrays, scenario: Arrays) -> dict[str, Array]:
        readings = self.readings(design, unknowns, scenario)
        noise = self.noise(readings, design, unknowns, scenario)
        weights = noise.whiten(jnp.ones_like(flat(readings)))
        return {
            title("readings", self.model.readings): flat(readings),
            self._noise_title: jnp.where(noise.symmetric, weights, jnp.nan),
            **self._plainly_beside(unknowns, scenario),
        }

    def _unwhitened(self, design: Arrays, unknowns: Arrays, scenario: Arrays) -> tuple[Tree, ...]:
        """The readings. The derivatives of those, the prior and the interest. If all are finite."""

        def everything(unknowns: Arrays) -> tuple[Arrays, Array, Array]:
            readings = self.readings(design, unknowns, scenario)
            return readings, self.prior_readings(unknowns, scenario), self.interest(unknowns)

        replay = Replay(everything, unknowns)
        values, (J, *others) = replay(unknowns), derivatives(replay, unknowns)
        J = jnp.concatenate([each.reshape(len(each), -1) for each in jax.tree.leaves(J)], axis=1)
        return values[0], J, *others, jnp.isfinite(flat(values)).all()

    def correlated(self, design: Arrays, unknowns: Arrays, scenario: Arrays) -> Correlated | None:
        if self.model.noise_informs or self.model.cov is None:
            return None
        readings, J, prior, G, finite = self._unwhitened(design, unknowns, scenario)
        noise = self.noise(readings, design, unknowns, scenario)
        assert isinstance(noise, Covariance)
        return Correlated(J, jax.scipy.linalg.block_diag(*noise.blocks), prior, G, finite)

    def linearized(self, design: Arrays, unknowns: Arrays, scenario: Arrays) -> Linearized:
        readings, J, prior, G, finite = self._unwhitened(design, unknowns, scenario)

        def noise_of(unknowns: Arrays) -> Deviations | Covariance:
            return self.noise(readings, design, unknowns, scenario)

        noise = noise_of(unknowns)
        rows = [noise.whiten(J), prior]
        if self.model.noise_informs:
            rows.append(noise.informing(derivatives(noise_of, unknowns)))  # type: ignore[arg-type]
        sound = finite & noise.symmetric
        return Linearized(jnp.concatenate([x for x in rows if x.size], 1), G, sound)


class InformationReadings(OwnReadings):
    """Of a `Custom` that gives its information. The columns of a root stand in for readings."""

    has_range = squared = True

    def _information(self, design: Arrays, unknowns: Arrays, scenario: Arrays) -> Array:
        function, count = self.functions["information"], flat(unknowns).size
        found: Tree = call("information", function, scenario, design=design, unknowns=unknowns)
        if isinstance(found, Mapping) or not (
            found.shape == (count, count) or found.size == count == 1
        ):
            raise ValueError(
                f"{title('information', function)} gives {describe(found)}, but there are {count} "
                f"unknowns: it must be a matrix ({count}, {count})"
            )
        return jnp.asarray(found, float).reshape(count, count)

    def plainly(self, design: Arrays, unknowns: Arrays, scenario: Arrays) -> dict[str, Array]:
        name = title("information", self.model.information)
        information = self._information(design, unknowns, scenario)
        return {
            name: information.sum(0),
            f"{name} as a matrix": root_of(information).sum(0),
            **self._plainly_beside(unknowns, scenario),
        }

    def linearized(self, design: Arrays, unknowns: Arrays, scenario: Arrays) -> Linearized:
        def beside(unknowns: Arrays) -> tuple[Array, Array]:
            return self.prior_readings(unknowns, scenario), self.interest(unknowns)

        prior, G = derivatives(beside, unknowns)
        rows = root_of(self._information(design, unknowns, scenario)), prior
        finite = jnp.isfinite(flat(beside(unknowns))).all()
        return Linearized(jnp.concatenate([x for x in rows if x.size], 1), G, finite)


def own_readings(model: Custom, most: int = MAX_READINGS) -> OwnReadings:
    return InformationReadings(model) if model.readings is None else NoisyReadings(model, most)


def readings_of(model: Custom | Model | Sequence[Model], most: int = MAX_READINGS) -> Readings:
    """A `Custom` may give at ``most`` so many."""
    if isinstance(model, Custom):
        return own_readings(model, most)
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
