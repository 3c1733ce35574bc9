"""The keys of a site file."""

from typing import Any

import pydantic

from jax_utmost.common import units
from jax_utmost.common.types import Known, Tree
from jax_utmost.files.settings.keys import Keys
from jax_utmost.files.settings.schema import PriorKeys


class ShapeKeys(Keys):
    """A box, a prism, or a part of the room or of the plan's outline."""

    low: list[float] | None = None
    high: list[float] | None = None
    points: Tree = None
    on: str | None = None
    heights: list[float] | None = None


class GridKeys(ShapeKeys):
    step: Tree = None


class WallKeys(Keys):
    noise: float | None = None
    loss: Tree = None
    material: str | None = None

    @pydantic.field_validator("loss")
    @classmethod
    def _in_decibels(cls, loss: object) -> float:
        return units.decibels("loss", loss)


class ObstacleKeys(ShapeKeys, WallKeys):
    pass


class FileKeys(Keys):
    """A layout file, with the options of `read_layout`."""

    file: str
    columns: str | None = None
    unit: str | None = None
    key: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    where: object = None


class PlanKeys(WallKeys):
    """A floor plan, with the options of `read_plan`."""

    file: str
    layers: list[str] | str | None = None
    unit: str | None = None
    scale: object = None
    heights: list[float] | None = None
    floor: object = None
    ignore: object = ()
    min_thickness: object = None
    page: int = 1
    doors: str | None = None
    door_height: object = 2.1
    mount: bool | None = None


class SiteKeys(PriorKeys):
    version: int = pydantic.Field(1, ge=1)
    name: str | None = None
    geodetic: bool = False
    plan: object = None
    obstacles: list[Tree] = pydantic.Field(default_factory=list)
    room: Tree = None
    mounts: list[Tree] = pydantic.Field(default_factory=list)
    spots: object = None
    keep_out: list[Tree] = pydantic.Field(default_factory=list)
    targets: object = None
    weights: object = None
    count: int | None = None
    accuracy: object = None
    coverage: object = None
    spare: int = 0
    max_count: int | None = None
    criterion: str = "A"
    over: str = "mean"
    seed: int = 0
    effort: float = 1.0
    time_limit: float | None = None
    installed: object = None
    current: object = None
    tied: dict[Any, Tree] | None = None
    min_spacing: object = 0.0
    min_distance: object = 0.0
    max_range: object = None
    min_in_view: int | None = None
    clearance: object = None
    standoff: object = None
    known: Known = None
    growth: float = 0.0
    reference_range: object = 1.0

    def lengths(self, *names: str) -> dict[str, float]:
        return {
            name: units.length(name, getattr(self, name))
            for name in names
            if getattr(self, name) is not None
        }
