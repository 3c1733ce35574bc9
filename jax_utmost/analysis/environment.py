"""What stands between a sensor and a target, and what is known of the target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.common.types import Known
from jax_utmost.geometry.shapes import Obstacle, Shape
from jax_utmost.geometry.sight import Sight
from jax_utmost.models import Model, faults
from jax_utmost.models.base import check_size
from jax_utmost.models.hybrid import check_models, split_models
from jax_utmost.models.noise import whiten_covariance
from jax_utmost.models.sensing import Sensing, compact, free_axes, terms_of


@dataclass(frozen=True)
class Environment:
    sight: Sight = field(default_factory=Sight)  # the obstacles and the range
    min_in_view: int = 0
    known: Known = None
    growth: float = 0.0
    reference_range: float = 1.0
    prior: np.ndarray | None = None  # the covariance of what is known of the position before

    @classmethod
    def of(
        cls,
        model: Model | Sequence[Model],
        obstacles: Sequence[Obstacle | Shape],
        max_range: ArrayLike | None,
        min_in_view: int | None,
        known: Known,
        growth: float = 0.0,
        reference_range: float = 1.0,
    ) -> Environment:
        """From the arguments of `evaluate`, which are checked here."""
        exponents = (x.arrays.get("path_loss") for x in check_models(model))
        return cls(
            Sight.of(obstacles, max_range, float(next(filter(None, exponents), 2.0))),
            0 if min_in_view is None else checks.whole_number("min_in_view", min_in_view, 0),
            known,
            checks.positive_number("growth", growth, or_zero=True),
            checks.positive_number("reference_range", reference_range),
        )

    def in_dimension(self, dim: int) -> Environment:
        return replace(self, sight=self.sight.in_dimension(dim))

    def with_prior(self, prior: ArrayLike, dim: int) -> Environment:
        matrix = checks.finite_array("prior", prior)
        if matrix.shape != (dim, dim):
            raise ValueError(f"a prior must have shape ({dim}, {dim}), not {matrix.shape}")
        with np.errstate(all="ignore"):
            faults.refuse(
                faults.worded(whiten_covariance("prior", matrix[..., None], "axis").checks)
            )
        return replace(self, prior=matrix)

    def sensing(self, model: Model | Sequence[Model], count: int, dim: int) -> Sensing:
        """What so many sensors measure here."""
        check_size(count)
        self.sight.check_count(count)
        given = check_models(model)
        for each in given:
            each.check_count(count)
            if (self.growth or self.sight.muffles) and not each.has_sensor_noise:
                raise ValueError(
                    f"noise can grow {'with range' if self.growth else 'in an obstacle'} only if "
                    "it is given for each sensor, as cov or sigma"
                )
        models = split_models(given, dim)
        roots = tuple(compact(np.asarray(each.sensor_root(count))) for each in models)
        free = free_axes(self.known, dim)
        prior = None
        if self.prior is not None:
            prior = np.linalg.cholesky(np.linalg.inv(self.prior)[np.ix_(free, free)]).T
        return Sensing(terms_of(models), roots, free, self.growth, self.reference_range, prior)
