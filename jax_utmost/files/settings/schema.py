"""What scenario, sweep and site files share: the keys of a model."""

from __future__ import annotations

import importlib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pydantic
from numpy.typing import ArrayLike

from jax_utmost.common import checks, units
from jax_utmost.common.types import Tree
from jax_utmost.files.formats import arrays
from jax_utmost.files.settings.keys import Keys, refuse_unknown
from jax_utmost.files.settings.noise import NoiseKeys, read_noise

if TYPE_CHECKING:  # The models load JAX, which reading a site's plan must not.
    from jax_utmost.models import Model
    from jax_utmost.models.faults import Faults

MODELS = {"toa": "TOA", "tdoa": "TDOA", "rss": "RSS", "aoa": "AOA", "general": "General"}
# The keys that only some models take.
OWN_KEYS = {
    "round_trip": "toa",
    "reference": "tdoa",
    "pair_cov": "tdoa",
    "clock": "tdoa",
    "elevation_sigma": "aoa",
    "path_loss": "rss",
    "unit": "rss",
    "known_power": "rss",
    "phi": "general",
}
CORRELATIONS = "equal", "autoregressive"


class ModelKeys(Keys):
    """A measurement model. Arrays stand inline, or as the name of a file."""

    model: str | None = None
    sigma: object = None
    cov: object = None
    pair_cov: object = None
    phi: object = None
    correlation: float | None = None
    correlation_kind: str = "equal"
    speed: object = None
    clock: str | None = None
    elevation_sigma: object = None
    round_trip: bool | None = None
    reference: int | None = None
    path_loss: float | None = None
    unit: str | None = None
    known_power: bool | None = None
    decimal: str | None = None

    def array(self, name: str, folder: Path) -> np.ndarray | None:
        """The matrix under a key."""
        value = getattr(self, name)
        if isinstance(value, str):
            return arrays.read_array(*arrays.locate(value, folder), name, self.decimal)
        return None if value is None else checks.real_array(name, value)

    def per_sensor(self, name: str, folder: Path, kind: str) -> np.ndarray | None:
        """``sigma`` or ``ranges``: one quantity, a list of them, or a file."""
        value = getattr(self, name)
        if names_file(value):
            array = self.array(name, folder)
            assert array is not None
            return array.ravel() if array.ndim == 2 and 1 in array.shape else array

        def convert(entry: object) -> object:
            if isinstance(entry, list):
                return [convert(each) for each in entry]
            return self.quantity(name, entry, kind)

        return None if value is None else checks.real_array(name, convert(value))

    def quantity(self, name: str, value: object, kind: str) -> float:
        if name in ("sigma", "elevation_sigma"):
            return units.deviation(value, kind, self.speed, self.unit or "dB", name)
        return units.length(name, value)

    def refuse_foreign(self, kinds: Iterable[str], given: Iterable[str] = ()) -> None:
        for key, owner in OWN_KEYS.items():
            if (getattr(self, key) is not None or key in given) and owner not in kinds:
                raise ValueError(f"{key} belongs to the model {owner}: leave it out")

    def size(self, folder: Path) -> int | None:
        """The number of sensors, if the noise gives it."""
        alone = self.model_copy(update={"correlation": None})
        return alone.build(folder, None).count

    def build(self, folder: Path, count: int | None) -> Model:
        from jax_utmost.models import faults
        from jax_utmost.models.base import check_size

        kind = model_kind(self.model)
        self.refuse_foreign([kind])
        noise = {name: self.array(name, folder) for name in ("cov", "pair_cov", "phi")}
        noise["sigma"] = self.per_sensor("sigma", folder, kind)
        checks.one_of("correlation_kind", self.correlation_kind, CORRELATIONS)
        if self.correlation is not None:
            sigma = noise.pop("sigma")
            if sigma is None or noise["cov"] is not None:
                raise ValueError("correlation goes with sigma, and not with a covariance")
            count = sigma.shape[-1] if sigma.shape[-1:] not in ((), (1,)) else count
            if count is None:
                raise ValueError("correlation needs the number of sensors: give count")
            if np.isinf(sigma).any():
                raise ValueError("correlation needs a finite sigma for every sensor")
            check_size(checks.whole_number("count", count, 1))
            faults.refuse(faults.worded([faults.positive("sigma", np.atleast_2d(sigma).T)]))
            faults.refuse(
                correlation_faults(np.array([self.correlation]), self.correlation_kind, count)
            )
            noise["cov"] = covariance(
                sigma, correlations(self.correlation, self.correlation_kind, count)
            )
        return self.model_of(kind, noise, folder)

    def model_of(self, kind: str, parameters: dict[str, Any], folder: Path = Path()) -> Model:
        """A model from arrays, with those of these keys' options that it takes."""
        names = "round_trip", "reference", "path_loss", "unit", "known_power", "clock"
        options = {key: getattr(self, key) for key in names}
        options["elevation_sigma"] = self.per_sensor("elevation_sigma", folder, "aoa")
        if self.clock and self.speed is not None and kind == "tdoa":
            options["speed"] = units.speed_of(self.speed)
        given = {
            k: v
            for k, v in (options | parameters).items()
            if v is not None and OWN_KEYS.get(k, kind) == kind
        }
        if kind == "general" and set(given) != {"phi", "cov"}:
            raise ValueError("the model general takes phi and cov (--phi and --cov), and no sigma")
        model: Model = getattr(importlib.import_module("jax_utmost.models"), MODELS[kind])(**given)
        return model


# The keys that a noise file stands for.
FITTED = {*ModelKeys.model_fields, "models", "growth", "reference_range"} - {"decimal"}


class HybridKeys(ModelKeys):
    """One model, or a list of them."""

    models: list[ModelKeys] | None = pydantic.Field(None, min_length=1)
    noise: object = None

    def fitted(self, folder: Path) -> NoiseKeys | None:
        """The noise file that stands for the model, if there is one."""
        if self.noise is None:
            return None
        for key in sorted(self.model_fields_set & FITTED):
            raise ValueError(f"noise gives the model, so leave {key} out")
        return read_noise(self.noise, folder)

    def refuse_loose(self) -> None:
        for key in self.model_fields_set & set(ModelKeys.model_fields):
            raise ValueError(f"with a list of models, {key} belongs inside each of them")

    def hybrid(self, folder: Path, count: int | None) -> list[Model]:
        if noise := self.fitted(folder):
            return [ModelKeys.of(noise.for_count(count)).build(folder, count)]
        if self.models is None:
            return [self.build(folder, count)]
        self.refuse_loose()
        # A model whose noise gives the number of sensors tells the others.
        sizes = (each.size(folder) for each in self.models)
        count = count or next(filter(None, sizes), None)
        return [each.build(folder, count) for each in self.models]


class PriorKeys(HybridKeys):
    """With what is known of the position before the readings."""

    prior: object = None
    prior_sigma: object = None

    def known_before(self, folder: Path, dim: int) -> np.ndarray | None:
        """The prior's covariance."""
        from jax_utmost.models import faults

        given = self.per_sensor("prior_sigma", folder, "")
        if given is None:
            return None if self.prior is None else np.asarray(self.array("prior", folder))
        if self.prior is not None:
            raise ValueError("give the prior as one of prior and prior_sigma")
        deviations = np.atleast_1d(given)
        faults.refuse(faults.worded([faults.positive("prior_sigma", deviations.reshape(1, -1))]))
        return prior_of(deviations, checks.whole_number("dim", dim, 2, 3))


def prior_of(deviations: np.ndarray, dim: int) -> np.ndarray:
    """Covariances ``(..., n, n)`` from ``prior_sigma`` ``(..., 1)`` or ``(..., n)``."""
    if deviations.shape[-1] not in (1, dim):
        raise ValueError(
            f"prior_sigma needs one deviation or {dim}, one for each axis, "
            f"and has {deviations.shape[-1]}"
        )
    return np.asarray(np.eye(dim) * deviations[..., None] ** 2)


def model_kind(name: object) -> str:
    if name is None:
        raise ValueError(f"no model is given: choose {', '.join(MODELS)}")
    refuse_unknown("model", [str(name).lower()], MODELS)
    return str(name).lower()


def names_file(value: object) -> bool:
    """Whether a value is a file's name, and not a quantity such as ``10cm``."""
    if (
        not isinstance(value, str)
        or value.replace(".", "", 1).replace("e", "", 1).replace("-", "").isdecimal()
    ):
        return False
    return (
        "/" in value
        or Path(value.partition(":")[0] if ":" in value[2:] else value).suffix[1:2].isalpha()
    )


def correlations(rho: ArrayLike, kind: str, count: int) -> np.ndarray:
    """``(..., m, m)``: ``rho`` between all sensors, or to the power of their distance in order."""
    apart = np.abs(np.arange(count)[:, None] - np.arange(count))
    with np.errstate(all="ignore"):
        powers = np.asarray(rho, float)[..., None] ** np.arange(count if kind != "equal" else 2)
    return powers.take(apart, axis=-1, mode="clip")


def correlation_faults(rho: np.ndarray, kind: str, count: int) -> Faults:
    least = -1 / max(count - 1, 1) if kind == "equal" else -1
    return {
        int(
            row
        ): f"an {kind} correlation of {rho[row]:g} among {count} sensors is not positive definite: "
        f"it must lie above {least:.3g} and below 1"
        for row in np.flatnonzero(~((rho > least) & (rho < 1)))
    }


def covariance(sigma: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    sigma = np.atleast_1d(sigma)
    return np.asarray(correlation * (sigma[..., :, None] * sigma[..., None, :]))


def overridden(tree: Tree, overrides: dict[str, Any]) -> dict[str, Any]:
    """A file's keys, with options in their place."""
    if not isinstance(tree, dict):
        raise ValueError("expected a table of keys and values")
    for rivals in ({"sigma", "cov", "pair_cov"}, {"prior", "prior_sigma"}):
        if rivals & set(overrides):
            tree = {key: value for key, value in tree.items() if key not in rivals}
    # An accuracy in place of a count asks for the fewest sensors. A count keeps the accuracy.
    if "accuracy" in overrides and "accuracy" not in tree:
        tree = {key: value for key, value in tree.items() if key != "count"}
    if "noise" in overrides:
        tree = {key: value for key, value in tree.items() if key not in FITTED}
    elif {"model", "models"} & set(overrides):
        tree.pop("noise", None)
    if "models" in overrides:
        tree = {key: value for key, value in tree.items() if key not in ModelKeys.model_fields}
    elif "model" in overrides:
        tree.pop("models", None)
    return tree | overrides
