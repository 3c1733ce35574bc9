"""The door of `place`: a checked site."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jax_utmost.models import Model, checks
from jax_utmost.models.criteria import Criterion
from jax_utmost.models.sensing import Sensing, check_sensing
from jax_utmost.site.accuracy import Accuracy
from jax_utmost.site.evaluate import Scene
from jax_utmost.site.shapes import Box, Shape, as_shape
from jax_utmost.site.sight import Sight

MAX_COUNT = 1000
MAX_TARGETS = 100_000


@dataclass(frozen=True)
class Brief:
    """A site, for any number of sensors. Installed sensors come first."""

    models: list[Model]
    mounts: list[Shape]
    targets: np.ndarray  # (t, n)
    weights: np.ndarray  # (t,), with sum one; some may be zero
    criterion: Criterion
    worst: bool
    installed: np.ndarray  # (k, n)
    tied: dict[int, int]
    spacing: float
    clearance: float
    noise: dict[str, Any]  # known, growth and reference_range
    sight: Sight  # with the clearance that lines of sight keep
    keep_out: tuple[Shape, ...]
    spare: int
    coverage: float | None  # the share of targets that the error is judged at, if it is not pooled

    @property
    def is_open(self) -> bool:
        """Whether it is boxes with nothing in the way, and so smooth in the sensors' positions."""
        boxes = all(isinstance(each, Box) for each in self.mounts)
        return boxes and self.sight.is_open and not (self.keep_out or self.spare or self.coverage)

    @property
    def dim(self) -> int:
        return int(self.targets.shape[1])

    def sensing(self, count: int) -> Sensing:
        return check_sensing(self.models, count, self.dim, **self.noise, muffled=self.sight.muffles)

    def judged(self, sensors: np.ndarray) -> tuple[Accuracy, np.ndarray]:
        """A layout's accuracy, and the criterion at each target, after the worst loss if it has a
        spare.
        """
        scene, sensing = (
            Scene(sensors, self.targets, self.sight.grown(0)),
            self.sensing(len(sensors)),
        )
        gains = scene.sight.gains(sensors, self.targets).T.tocsr() if self.spare else None
        accuracy = scene.accuracy(sensing, gains)
        values = accuracy.values(self.criterion.name)
        if gains is None:
            return accuracy, values
        # Each target loses the first sensor that it hears, then the second, and so on.
        for rank in range(accuracy.in_view.max()):
            rows = np.flatnonzero(accuracy.in_view > rank)
            left = gains[rows]
            left.data[left.indptr[:-1] + rank] = 0
            left.eliminate_zeros()
            without = scene._replace(targets=self.targets[rows]).accuracy(sensing, left)
            values[rows] = np.maximum(values[rows], without.values(self.criterion.name))
        return accuracy, values

    def error(self, value: float, values: np.ndarray, accuracy: Accuracy) -> float:
        """The value, or else the criterion that the coverage reaches, as a distance in metres."""
        if self.coverage:
            known = ~np.isnan(values) & (self.weights > 0)
            value = np.quantile(
                values[known], self.coverage, weights=self.weights[known], method="inverted_cdf"
            )
        return float(np.sqrt(self.criterion.size(value, self.dim - len(accuracy.known))))


def pooled_value(values: np.ndarray, over: str, weights: Any = None) -> float:
    """The mean or worst of a criterion, over the targets that have weight and are on no sensor."""
    worst = checks.one_of("over", over, ("mean", "worst")) == "worst"
    shares = check_weights(weights, values.size) * ~np.isnan(values.ravel())
    if not shares.any():
        return np.nan
    values, shares = values.ravel()[shares > 0], shares[shares > 0]
    return float(values.max() if worst else values @ shares / shares.sum())


def check_mounts(mounts: Any, dim: int) -> list[Shape]:
    boxes = [mounts] if isinstance(mounts, Shape) else mounts
    if not isinstance(boxes, list | tuple | np.ndarray) or not len(boxes):
        raise ValueError("mounts must be a list of at least one Box(low, high) or Prism(points)")
    return [as_shape(f"mount {index}", box, dim) for index, box in enumerate(boxes)]


def check_weights(weights: Any, count: int) -> np.ndarray:
    shares = np.ones(count) if weights is None else checks.finite_array("weights", weights).ravel()
    if len(shares) != count or (shares < 0).any() or not shares.any():
        raise ValueError(
            f"weights must be {count} numbers, one for each target, none negative and not all zero"
        )
    return np.asarray(shares / shares.sum())


def check_tied(tied: Any, installed: int, mounts: int) -> dict[int, int]:
    if tied is not None and not isinstance(tied, Mapping):
        raise ValueError("tied must map a sensor's index to its mount's, such as {0: 2}")
    return {
        checks.whole_number(
            "the index of a tied sensor (installed ones come first)", sensor, installed
        ): checks.whole_number(f"the mount of tied sensor {sensor}", mount, 0, mounts - 1)
        for sensor, mount in (tied or {}).items()
    }


def require_clearance(brief: Brief) -> None:
    """RSS and AOA reward a sensor without limit for closing in on a target."""
    fading = [type(model).__name__ for model in brief.models if model.fades]
    if not fading or brief.clearance:
        return
    targets = brief.targets
    for index, box in enumerate(brief.mounts):
        distances = np.linalg.norm(targets - np.clip(targets, box.low, box.high), axis=1)
        neighbours = np.sort(np.linalg.norm(targets - targets[distances.argmin()], axis=1))
        within = (box.low <= targets.max(axis=0)).all() and (box.high >= targets.min(axis=0)).all()
        if within and distances.min() <= neighbours[:2].max():
            raise ValueError(
                f"mount {index} touches the region of the targets, "
                f"and {fading[0]} gains without limit "
                "as a sensor nears one: set min_distance, the least distance from any target, "
                "or move the mount"
            )
