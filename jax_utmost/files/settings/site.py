"""Site files: the arguments of `place`."""

from __future__ import annotations

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from numpy.typing import ArrayLike
from shapely.geometry.base import BaseGeometry

from jax_utmost.common import checks, units
from jax_utmost.common.limits import MAX_SENSORS
from jax_utmost.common.text import number
from jax_utmost.common.types import Tree
from jax_utmost.files.formats.text import as_keys, reading
from jax_utmost.files.formats.trees import read_document
from jax_utmost.files.layouts.read import read_layout
from jax_utmost.files.plans.read import read_plan
from jax_utmost.files.plans.storey import Storey
from jax_utmost.files.settings.keys import indexed, refuse_unknown
from jax_utmost.files.settings.schema import ModelKeys, overridden
from jax_utmost.files.settings.site_keys import (
    FileKeys,
    GridKeys,
    ObstacleKeys,
    PlanKeys,
    ShapeKeys,
    SiteKeys,
)
from jax_utmost.geometry.globe import Frame, SensorFile, unwrapped
from jax_utmost.geometry.shapes import (
    Box,
    EmptyGrid,
    Obstacle,
    Prism,
    Shape,
    Spot,
    footprint,
    grid_size,
)
from jax_utmost.geometry.sight import Sight

if TYPE_CHECKING:
    from jax_utmost.models import Model

# Past this width in metres the Earth's curvature passes two metres.
FLAT_EARTH = 5000


@contextlib.contextmanager
def _within(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


class Site:
    """A site file with its plans read. On the globe, x and y run east and north from ``frame``."""

    def __init__(self, keys: SiteKeys, folder: Path) -> None:
        self.keys, self.folder, self.plans = keys, folder, []
        self.frame: Frame | None = None
        self.noise = keys.fitted(folder)
        self.names: dict[str, tuple[str, ...]] = {}
        for entry in (
            keys.plan if isinstance(keys.plan, list) else [keys.plan] * (keys.plan is not None)
        ):
            with _within("plan"):
                options = PlanKeys.of(
                    {"file": entry} if isinstance(entry, str) else entry
                ).model_dump()
                plan = read_plan(folder / options.pop("file"), **options, origin=self.frame)
            if keys.geodetic and plan.origin is None:
                raise ValueError("plan: a site in latitude and longitude needs a plan in them too")
            self.frame = self.frame or (plan.origin and Frame(*plan.origin))
            self.plans.append(plan)
        self.storey = Storey(self.plans)
        for note in self.storey.notes():
            warnings.warn(f"plan: {note}", stacklevel=2)
        self.obstacles = [*self.storey.obstacles]
        for index, entry in enumerate(keys.obstacles):
            with _within(f"obstacles.{index}"):
                own = ObstacleKeys.of(self._table(entry))
                self.obstacles += [
                    Obstacle.of(each, own.material, noise=own.noise, loss=own.loss)
                    for each in self._shapes(own)
                ]

    def at(self, points: ArrayLike, geodetic: bool = False) -> np.ndarray:
        """Points of the file in metres. On the globe z stays the altitude."""
        given = checks.finite_array("a point", points)
        if not (geodetic or self.keys.geodetic) or given.shape[-1:] not in ((2,), (3,)):
            return given
        self.frame = self.frame or Frame(*given.reshape(-1, given.shape[-1])[0, :2].tolist())
        return np.concatenate([self.frame.local(given[..., :2])[..., :2], given[..., 2:]], axis=-1)

    def places(self, points: np.ndarray) -> np.ndarray | None:
        """On the globe, the inverse of `at`."""
        if self.frame is None:
            return None
        flat = np.pad(points[:, :2], ((0, 0), (0, 1)))
        for _ in range(3):
            found = self.frame.geodetic(flat)
            flat[:, 2] -= found[:, 2]
        return np.column_stack([found[:, 0], unwrapped(found[:, 1], 0), points[:, 2:]])

    def local(self, layout: SensorFile) -> np.ndarray:
        if layout.geodetic is not None and not (self.frame or self.keys.geodetic):
            raise ValueError(
                "the layout is in latitude and longitude, and the site in metres: "
                "set geodetic = true, and give all its points as latitude, longitude and altitude"
            )
        if layout.geodetic is None and self.keys.geodetic:
            raise ValueError("the site is in latitude and longitude, and the layout in metres")
        return layout.sensors if layout.geodetic is None else self.at(layout.geodetic, True)

    @staticmethod
    def _table(entry: Tree) -> Tree:
        if isinstance(entry, list) and len(entry) == 2:
            return {"low": entry[0], "high": entry[1]}
        return {"on": entry} if isinstance(entry, str) else entry

    def _shapes(self, keys: ShapeKeys, inset: float = 0.0) -> list[Shape]:
        if keys.low is not None or keys.high is not None:
            if keys.low is None or keys.high is None or keys.on or keys.heights:
                raise ValueError("a box has both low and high, and no heights")
            if not self.keys.geodetic:
                return [Box(keys.low, keys.high)]
            low, high = self.at([keys.low, keys.high])
            # A side of no length in degrees has none in metres.
            return [Box(low, np.where(np.equal(keys.low, keys.high), low, high))]
        if keys.on is None:
            if keys.points is None:
                raise ValueError("a shape needs low and high, or points and perhaps heights")
            return [Prism(self.at(keys.points), keys.heights)]
        refuse_unknown("surface", [keys.on], ("walls", "ceiling", "floor", "plan"))
        room_keys = ShapeKeys.of(self._table(self.keys.room or "plan"))
        if keys.on == "plan" or (room_keys.on == "plan" and self.plans):
            return self._on_plan(keys, room_keys.heights)
        if self.keys.room is None:
            raise ValueError(
                f"{keys.on!r} needs the room: give room = {{low = [...], high = [...]}}"
            )
        with _within("room"):
            if room_keys.on not in (None, "plan"):
                raise ValueError("it is a box, a prism or the plan")
            (room,) = self._shapes(room_keys)
        if keys.heights is not None:
            if keys.on != "walls" or len(keys.heights) != 2 or len(room.low) != 3:
                raise ValueError(
                    "heights is the lowest and the highest point on the walls of a 3-D room"
                )
            low, high = keys.heights
            room = (
                Prism(room.points, keys.heights)
                if isinstance(room, Prism)
                else Box([*room.low[:2], low], [*room.high[:2], high])
            )
        if inset:
            if (inner := footprint(room).buffer(-inset, join_style="mitre")).is_empty:
                raise ValueError(f"a standoff of {inset:g} m leaves nothing of the room")
            shift = np.array([inset, inset, 0])[: len(room.low)]
            room = (
                Prism(inner, room.heights)
                if isinstance(room, Prism)
                else Box(room.low + shift, room.high - shift)
            )
        found = getattr(room, keys.on)()
        return found if isinstance(found, list) else [found]

    def _on_plan(self, keys: ShapeKeys, room: list[float] | None) -> list[Shape]:
        if not self.plans:
            raise ValueError("'plan' needs a plan")
        heights = keys.heights or (None if keys.on == "plan" else room)
        if keys.on in ("floor", "ceiling"):
            if not room or keys.heights:
                raise ValueError(f'{keys.on!r} needs room = {{ on = "plan", heights = [0, 3] }}')
            heights = [room[keys.on == "ceiling"]] * 2
        floor = self.storey.floor(heights)
        if not floor.area:
            raise self._no_floor()
        return [*self.storey.faces(heights)] if keys.on == "walls" else [Prism(floor, heights)]

    def _no_floor(self) -> ValueError:
        return ValueError(
            f"no target fits on the floor, which has {number(self.storey.floor().area, 2)} m². "
            f"Is the unit right, and are the layers? It was read as {self.plans[0].notes[0]}"
        )

    def drawn_in(self) -> tuple[float, int]:
        """The metres in a unit of the first DXF plan, and the code of the unit that it states."""
        found = (each.drawing for each in self.plans if each.drawing.unit_code is not None)
        return next(((each.unit, each.unit_code or 0) for each in found), (1.0, 6))

    def _area(self, keys: ShapeKeys) -> BaseGeometry | None:
        area = shapely.union_all([footprint(each) for each in self._shapes(keys)])
        return area if area.area else None

    def room_area(self) -> BaseGeometry | None:
        """The floor of a room that is no plan, or None."""
        keys = ShapeKeys.of(self._table(self.keys.room or "plan"))
        return None if keys.on else self._area(keys)

    def target_area(self) -> BaseGeometry | None:
        """What a grid of targets covers, or else a plan's floor, or None."""
        if isinstance(self.keys.targets, Mapping) and "file" not in self.keys.targets:
            return self._area(GridKeys.of(self.keys.targets))
        return self.storey.floor() if self.plans else None

    def shapes(self, name: str) -> list[Shape]:
        found, inset = [], self.keys.lengths("standoff").get("standoff", 0) * (name == "mounts")
        for index, entry in enumerate(getattr(self.keys, name)):
            with _within(f"{name}.{index}"):
                found += self._shapes(ShapeKeys.of(self._table(entry)), inset)
        return found

    def _points(self, name: str, most: float = math.inf) -> np.ndarray | None:
        """Points that stand inline, in a layout file or as a grid of about ``most`` at most."""
        value = getattr(self.keys, name)
        with _within(name):
            if isinstance(value, str) or (isinstance(value, Mapping) and "file" in value):
                options = FileKeys.of(
                    {"file": value} if isinstance(value, str) else value
                ).model_dump()
                limit = MAX_SENSORS if name in ("installed", "current") else None
                limit = limit if most == math.inf else int(most)
                with as_keys(f", in {name} = {{ file = ..., ... }}"):
                    found = read_layout(
                        self.folder / options.pop("file"), **options, max_rows=limit
                    )
                for note in found.notes[1:]:
                    warnings.warn(f"{name}: {note}", stacklevel=2)
                self.names[name] = found.names
                return self.local(found)
            if not isinstance(value, Mapping):
                return None if value is None else self.at(value)
            grid = GridKeys.of(value)
            step = units.length("step", grid.step) if isinstance(grid.step, str) else grid.step
            counts = grid.points if grid.low is not None or grid.on else None
            shapes = self._shapes(grid)
            if grid.on == "plan":
                # The lattice starts at the building's corner, whatever the thickness of its walls.
                shapes = [Prism(self.storey.inside, grid.heights)]
            if (size := sum(grid_size(each, counts, step) for each in shapes)) > 2 * most:
                raise ValueError(
                    f"about {size:,.0f} points are too many: the limit is {most:,}. Raise step"
                )
            try:
                return np.concatenate([each.grid(counts, step=step) for each in shapes])
            except EmptyGrid as error:
                raise self._no_floor() if grid.on == "plan" else error from None

    def _is_clear(self, name: str, points: np.ndarray) -> np.ndarray:
        """Nobody stands in a wall or within a centimetre of one. A low-loss shape may be a zone,
        such as a hedge or a crowd, so only a plan's own walls count among those."""
        value = getattr(self.keys, name)
        drawn = len(self.storey.obstacles)
        walls = (
            *self.obstacles[:drawn],
            *(x for x in self.obstacles[drawn:] if x.noise == math.inf),
        )
        if not (walls and isinstance(value, Mapping)) or "file" in value:
            return np.ones(len(points), bool)
        return ~Sight(walls).in_dimension(points.shape[-1]).grown(0.01).solids.holds(points)

    def points(self, name: str) -> np.ndarray | None:
        """A grid leaves out what is in a wall."""
        points = self._points(name)
        return None if points is None else points[self._is_clear(name, points)]

    def targets(self, most: float = math.inf) -> dict[str, np.ndarray | None]:
        """With their weights. Those of a grid may count its points in walls, or leave them out."""
        points, weights = self._points("targets", most), self.keys.array("weights", self.folder)
        if points is None:
            raise ValueError("the key 'targets' is missing")
        clear = self._is_clear("targets", points)
        if len(clear) and not clear.any():
            raise self._no_floor() if self.plans else ValueError("every target is in an obstacle")
        if weights is not None and weights.size == len(clear) and not clear.all():
            weights = np.ravel(weights)[clear]
        return {"targets": points[clear], "weights": weights}

    def environment(self) -> dict[str, Any]:
        """The arguments that make an `Environment`."""
        keys = self.keys
        plain: dict[str, Any] = {x: getattr(keys, x) for x in ("known", "growth", "min_in_view")}
        plain |= keys.lengths("reference_range") | {"obstacles": self.obstacles}
        if keys.max_range is not None:
            plain["max_range"] = units.lengths("max_range", keys.max_range)
        return plain | (self.noise.growth_keys() if self.noise else {})

    def models_for(self, layout: SensorFile) -> list[Model]:
        if self.noise is None:
            return self.keys.hybrid(self.folder, len(layout.sensors))
        keys = self.noise.for_layout(layout, self.local(layout))
        return [ModelKeys.of(keys).build(self.folder, None)]

    def _models_to_place(self, count: int | None) -> list[Model]:
        """With a noise file, new sensors are pooled. Installed ones keep their own fit, unless
        layouts of other sensors or counts are to be scored too."""
        if self.noise is None:
            return self.keys.hybrid(self.folder, count)
        kept = self.names.get("installed", ()) if count and self.keys.current is None else ()
        keys = self.noise.model_keys([*kept, *[None] * ((count or 0) - len(kept))])
        return [ModelKeys.of(keys).build(self.folder, None)]

    def objective(self) -> dict[str, Any]:
        """The arguments that make an `Objective`, but for the weights."""
        keys = self.keys
        plain = {"criterion": keys.criterion, "over": keys.over, "spare": keys.spare}
        coverage = None if keys.coverage is None else units.share("coverage", keys.coverage)
        return plain | keys.lengths("accuracy") | {"coverage": coverage}

    def arguments(self, most_targets: float = math.inf) -> dict[str, Any]:
        """The arguments of `place`."""
        keys, targets, mounts = self.keys, self.targets(most_targets), self.shapes("mounts")
        points = {name: self.points(name) for name in ("installed", "current")} | targets
        if (spots := self.points("spots")) is not None:
            names = self.names.get("spots") or itertools.repeat("")
            mounts += [
                Spot(each, name) for each, name in zip(np.atleast_2d(spots), names, strict=False)
            ]
        if not mounts:
            raise ValueError("the key 'mounts' is missing: give it, or a list of spots")
        if (
            self.frame
            and np.ptp(
                [corner[:2] for each in mounts for corner in (each.low, each.high)], axis=0
            ).max()
            > FLAT_EARTH
        ):
            warnings.warn(
                "the site is taken as flat, which over this width misjudges heights: "
                "evaluate the written layout without --site for its errors on the ellipsoid",
                stacklevel=2,
            )
        count = keys.count or (
            None if points["current"] is None or keys.accuracy else len(points["current"])
        )
        ranges = self.environment().get("max_range")
        if isinstance(ranges, list) and ranges[1:]:
            count = count or len(ranges)
        dim = np.asarray(targets["targets"]).shape[-1]
        plain = "count", "max_count", "seed", "effort", "time_limit"
        own = {
            "model": self._models_to_place(count),
            "mounts": mounts,
            "keep_out": self.shapes("keep_out"),
            "tied": indexed("tied", keys.tied),
            "prior": keys.known_before(self.folder, dim),
        }
        lengths = keys.lengths("min_spacing", "min_distance", "clearance", "standoff")
        own |= points | lengths | self.environment() | self.objective()
        return own | {key: getattr(keys, key) for key in plain}


@contextlib.contextmanager
def load_site(path: Path, overrides: dict[str, Any] | None = None) -> Iterator[Site]:
    """A site file with options in place of its keys. Errors within this name the file."""
    with reading(path):
        yield Site(SiteKeys.of(overridden(read_document(path), overrides or {})), path.parent)
