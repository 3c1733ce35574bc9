"""What stands between a sensor and a target, and what is known of the target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from jax_utmost.common import checks
from jax_utmost.common.types import Known
from jax_utmost.geometry.shapes import Obstacle, Shape
from jax_utmost.geometry.sight import Sight
from jax_utmost.models import Model
from jax_utmost.models.base import check_size
from jax_utmost.models.sensing import Sensing, Term, check_models, compact, free_axes


@dataclass(frozen=True)
class Environment:
    sight: Sight = field(default_factory=Sight)  # the obstacles and the range
    min_in_view: int = 0
    known: Known = None
    growth: float = 0.0
    reference_range: float = 1.0

    @classmethod
    def of(
        cls,
        model: Model | Sequence[Model],
        obstacles: Sequence[Obstacle | Shape],
        max_range: float | None,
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

    def sensing(self, model: Model | Sequence[Model], count: int, dim: int) -> Sensing:
        """What so many sensors measure here."""
        check_size(count)
        terms, roots = [], []
        for each in check_models(model):
            each.check_count(count)
            root, offset, per_sensor = each.sensor_root(count)
            if (self.growth or self.sight.muffles) and not per_sensor:
                raise ValueError(
                    f"noise can grow {'with range' if self.growth else 'in an obstacle'} only if "
                    "it is given for each sensor, as cov or sigma"
                )
            terms.append(Term(each, each.decays_with_range, offset))
            roots.append(compact(root))
        free = free_axes(self.known, dim)
        return Sensing(tuple(terms), tuple(roots), free, self.growth, self.reference_range)
