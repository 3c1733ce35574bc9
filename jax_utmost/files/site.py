"""Site files: the arguments of `place`."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from jax_utmost.files import units
from jax_utmost.files.layout import read_layout
from jax_utmost.files.schema import Keys, ModelKeys, indexed, refuse_unknown
from jax_utmost.files.text import as_keys
from jax_utmost.models import Model, checks
from jax_utmost.site.mounts import Box, as_box


class BoxKeys(Keys):
    low: list[float]
    high: list[float]

    def box(self) -> Box:
        return Box(self.low, self.high)


class GridKeys(BoxKeys):
    step: Any = None
    points: Any = None


class SurfaceKeys(Keys):
    on: str
    heights: list[float] | None = None


class FileKeys(Keys):
    """A layout file, with the options of `read_layout`."""

    file: str
    columns: str | None = None
    unit: str | None = None
    key: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    where: Any = None


class SiteKeys(ModelKeys):
    version: int = pydantic.Field(1, ge=1)
    name: str | None = None
    models: list[ModelKeys] | None = None
    room: BoxKeys | None = None
    mounts: list[Any]
    targets: Any
    weights: Any = None
    count: int | None = None
    accuracy: Any = None
    max_count: int = 32
    criterion: str = "A"
    over: str = "mean"
    seed: int = 0
    effort: float = 1.0
    installed: Any = None
    current: Any = None
    tied: dict[Any, Any] | None = None
    min_spacing: Any = 0.0
    min_distance: Any = 0.0
    known: Any = None
    growth: float = 0.0
    reference_range: Any = 1.0

    def hybrid(self, folder: Path, count: int | None) -> list[Model]:
        if self.models is None:
            return [self.build(folder, count)]
        for key in self.model_fields_set & set(ModelKeys.model_fields):
            raise ValueError(f"with a list of models, {key} belongs inside each of them")
        return [each.build(folder, count) for each in self.models]

    def noise(self) -> dict[str, Any]:
        """The options that `evaluate` and `place` share."""
        reference = units.length("reference_range", self.reference_range)
        return {"known": self.known, "growth": self.growth, "reference_range": reference}

    def points(self, name: str, folder: Path) -> tuple[np.ndarray | None, tuple[str, ...]]:
        """Points that stand inline, in a layout file or as a grid, with their names if any."""
        value = getattr(self, name)
        try:
            if isinstance(value, str) or (isinstance(value, Mapping) and "file" in value):
                options = FileKeys.of(
                    {"file": value} if isinstance(value, str) else value
                ).model_dump()
                with as_keys(f", in {name} = {{ file = ..., ... }}"):
                    found = read_layout(folder / options.pop("file"), **options)
                for note in found.notes[1:]:
                    warnings.warn(f"{name}: {note}", stacklevel=2)
                if found.origin is not None:
                    raise ValueError(
                        "a site is in metres, "
                        "so use projected coordinates in place of latitude and longitude"
                    )
                return found.sensors, found.names
            if isinstance(value, Mapping):
                grid = GridKeys.of(value)
                step = units.length("step", grid.step) if isinstance(grid.step, str) else grid.step
                return grid.box().grid(grid.points, step=step), ()
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        return None if value is None else checks.finite_array(name, value), ()

    def _mount(self, entry: Any) -> list[Box]:
        if isinstance(entry, list):
            return [
                as_box(
                    "a mount", entry, len(entry[0]) if entry and isinstance(entry[0], list) else 3
                )
            ]
        if isinstance(entry, Mapping) and "on" not in entry:
            return [BoxKeys.of(entry).box()]
        surface = SurfaceKeys.of(entry if isinstance(entry, Mapping) else {"on": entry})
        refuse_unknown("surface", [surface.on], ("walls", "ceiling", "floor"))
        if self.room is None:
            raise ValueError(
                f"{surface.on!r} needs the room: give room = {{low = [...], high = [...]}}"
            )
        room = self.room.box()
        if surface.heights is not None:
            if surface.on != "walls" or len(surface.heights) != 2 or len(room.low) != 3:
                raise ValueError(
                    "heights is the lowest and the highest point on the walls of a 3-D room"
                )
            room = Box([*room.low[:2], surface.heights[0]], [*room.high[:2], surface.heights[1]])
        found = getattr(room, surface.on)()
        return found if isinstance(found, list) else [found]

    def arguments(self, folder: Path) -> dict[str, Any]:
        """The arguments of `place`, with files found from ``folder``."""
        mounts = []
        for index, entry in enumerate(self.mounts):
            try:
                mounts += self._mount(entry)
            except ValueError as error:
                raise ValueError(f"mounts.{index}: {error}") from None
        points = {
            name: self.points(name, folder)[0] for name in ("targets", "installed", "current")
        }
        count = self.count or (
            None if points["current"] is None or self.accuracy else len(points["current"])
        )
        plain = "count", "max_count", "criterion", "over", "seed", "effort"
        lengths = {
            key: units.length(key, getattr(self, key))
            for key in ("accuracy", "min_spacing", "min_distance")
            if getattr(self, key) is not None
        }
        own = {
            "model": self.hybrid(folder, count),
            "mounts": mounts,
            "weights": self.array("weights", folder),
            "tied": indexed("tied", self.tied),
        }
        return own | points | lengths | self.noise() | {key: getattr(self, key) for key in plain}
