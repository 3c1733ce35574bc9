"""DXF drawings: layers, blocks, clips and references to other drawings."""

from __future__ import annotations

import codecs
import contextlib
import functools
import io
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import ezdxf.recover
import shapely
from ezdxf.lldxf.encoding import decode_dxf_unicode
from ezdxf.math import Matrix44
from ezdxf.xclip import XClip
from shapely.geometry.base import BaseGeometry

from jax_utmost.common.units import METRES
from jax_utmost.files.formats.text import check_size, parsing, reading
from jax_utmost.files.plans import drawing
from jax_utmost.files.plans.drawing import Deferred, Drawing, Original, check_corners, matching
from jax_utmost.files.plans.dxf_entities import (
    DRAWN,
    Broken,
    Entity,
    filled,
    kind_of,
    label_of,
    shapes_of,
)

SURVEY_FOOT = 1200 / 3937
# By the header's $INSUNITS.
_NAMED = {1: "in", 2: "ft", 4: "mm", 5: "cm", 6: "m", 7: "km", 10: "yd", 13: "um", 14: "dm"}
UNITS = {code: (name, METRES[name]) for code, name in _NAMED.items()} | {
    3: ("miles", 1609.344),
    15: ("dam", 10.0),
    16: ("hm", 100.0),
    21: ("US survey feet", SURVEY_FOOT),
    22: ("US survey inches", SURVEY_FOOT / 12),
    23: ("US survey yards", SURVEY_FOOT * 3),
}
TEXTS = "TEXT", "MTEXT"
CUT_SHORT = "the file is cut short"
# The most other drawings that one may refer to.
MOST_REFERENCES = 20


class Block(NamedTuple):
    """What is visible in a block, by its own layers. Layer 0 takes that of the reference to it."""

    entities: dict[str, list[Entity]]
    references: list[tuple[Entity, str, Block]]  # each with its layer
    counts: Counter[tuple[str, str]]  # by layer and kind, with those of the blocks within
    base: tuple[float, ...] = (0, 0, 0)  # of another drawing, the point by which it is inserted


class Dxf:
    def __init__(self, path: Path, host: Dxf | None = None, alias: str = "") -> None:
        """``host`` is the drawing that refers to this one, by the name ``alias``."""
        self.path, self.host, self.alias = path, host, alias
        self.opened: dict[Path, Dxf | None] = host.opened if host else {}
        self.opened[path.resolve()] = None
        self.missing: set[str] = set()
        check_size(path.stat().st_size, drawing.LIMIT)
        logging.getLogger("ezdxf").addHandler(logging.NullHandler())
        data = path.read_bytes()
        self.is_cut_short = b"SECTION" in data[:2000] and b"EOF" not in data.rstrip(b"\0")[-2000:]
        with parsing("DXF"):
            try:
                self.document = ezdxf.filemanagement.readfile(path)
            except (OSError, ezdxf.lldxf.const.DXFStructureError):
                tidy = re.sub(
                    rb"(?<![ \t])[ \t]++(?=\r?\n)", b"", data.removeprefix(codecs.BOM_UTF8)
                )
                self.document = ezdxf.recover.read(io.BytesIO(tidy))[0]
            # Where there is no header, ezdxf makes one up.
            self.code = self.document.header.get("$INSUNITS", 0) * (b"$INSUNITS" in data)
            self.unit = UNITS.get(self.code)
            states = {decode_dxf_unicode(x.dxf.name).lower(): x for x in self.document.layers}
            self.frozen = {name for name, each in states.items() if each.is_frozen()}
            self.hidden = self.frozen | {name for name, each in states.items() if each.is_off()}
            self.listed = set(states)
            self._block = functools.cache(self._read_block)
            self.space = self._block(self.document.modelspace().block_record_name)
        self.opened[path.resolve()] = self

    def _layer(self, name: str) -> str:
        """A hidden layer of a referred drawing goes by the name that its host knows it by. What the
        host says of that name counts first."""
        if self.host is None:
            return name
        known = f"{self.alias}|{name}"
        if known.lower() not in self.host.listed:
            self.host.hidden |= {known.lower()} if name.lower() in self.hidden else set()
            self.host.frozen |= {known.lower()} if name.lower() in self.frozen else set()
        return self.host._layer(known if known.lower() in self.host.hidden else name)

    def _read_block(self, name: str) -> Block:
        found, block = Block(defaultdict(list), [], Counter()), self.document.blocks.get(name)
        if block is not None and block.block is not None and block.block.is_xref:
            return self._referred(block.block.dxf.xref_path or name, name) or found
        for entity in block or ():
            known = entity.dxf.is_supported("layer")
            layer = self._layer(decode_dxf_unicode(entity.dxf.layer)) if known else "0"
            if known and entity.dxf.invisible:
                continue
            if entity.dxftype() == "INSERT":
                inner = self._block(entity.dxf.name)
                found.references.append((entity, layer, inner))
                for (own, kind), count in inner.counts.items():
                    found.counts[layer if own == "0" else own, kind] += count * entity.mcount  # type: ignore[attr-defined]
            else:
                found.entities[layer].append(entity)
                found.counts[layer, kind_of(entity)] += 1
        return found

    def _referred(self, name: str, alias: str) -> Block | None:
        """Another drawing, if it is there as DXF beside this one."""
        path = self.path.parent / f"{PureWindowsPath(name).stem}.dxf"
        if (
            path.resolve() not in self.opened
            and len(self.opened) <= MOST_REFERENCES
            and path.is_file()
        ):
            with reading(path):
                Dxf(path, self, alias)
        if (other := self.opened.get(path.resolve())) is None:
            self.missing.add(name)
            return None
        self.missing |= other.missing
        return other.space._replace(base=tuple(other.document.header.get("$INSBASE", (0, 0, 0))))

    def layers(self, drawn: bool) -> Counter[str]:
        counts: Counter[str] = Counter()
        for (layer, kind), count in self.space.counts.items():
            counts += {layer: count * (kind in DRAWN or not drawn)}  # type: ignore[operator]
        return counts

    def walk(
        self, layers: set[str], size: float
    ) -> Iterator[tuple[Entity, Matrix44, BaseGeometry | None]]:
        """Each entity on these layers, its transform to metres, and any area that clips it."""
        named = {each.lower() for each in layers}

        @functools.cache
        def wanted(block: int, outer: str) -> list[tuple[Entity, str, Block]]:
            found = []
            for entity, own, inner in blocks[block].references:
                layer = outer if own == "0" else own
                shown = layer.lower() not in self.frozen - named
                if shown and any((layer if x == "0" else x) in layers for x, _ in inner.counts):
                    found.append((entity, layer, inner))
            return found

        def within(
            block: Block, outer: str, matrix: Matrix44, clip: BaseGeometry | None
        ) -> Iterator[Entity]:
            blocks[id(block)] = block
            for own, entities in block.entities.items():
                if (outer if own == "0" else own) in layers:
                    yield from ((each, matrix, clip) for each in entities)
            for entity, layer, inner in wanted(id(block), outer):
                for each in entity.multi_insert() if entity.mcount > 1 else [entity]:
                    placed = each.matrix44() * matrix
                    clipped = _clipped(entity, placed, clip)
                    placed = Matrix44.translate(*(-x for x in inner.base)) * placed
                    yield from within(inner, layer, placed, clipped)

        blocks: dict[int, Block] = {}
        return within(self.space, "0", Matrix44.scale(size), None)

    def shapes(self, layers: set[str], size: float) -> tuple[list[BaseGeometry], Counter[str]]:
        """What is drawn on these layers, and the kinds of entity that are left out."""
        check_corners(2 * sum(self.layers(drawn=False)[each] for each in layers))
        shapes, left, corners = [], Counter[str](), 0
        with parsing("DXF"):
            for entity, matrix, clip in self.walk(layers, size):
                try:
                    found = shapes_of(entity, matrix) if kind_of(entity) in DRAWN else None
                except Broken:
                    left["HATCH whose boundary is not closed"] += 1
                    continue
                left[kind_of(entity)] += found is None
                for each in found or ():
                    shapes.append(each if clip is None else each.intersection(clip))
                    check_corners(corners := corners + int(shapely.get_num_coordinates(each)))
        return shapes, +left

    def original(self, size: float) -> Original:
        """The visible layers, the smallest first, for as long as they are within the limit."""
        layers, room, lines, labels = set(), drawing.MAX_CORNERS / 4, [], []
        for name, count in self.layers(drawn=False).most_common()[::-1]:
            if name.lower() not in self.hidden and (room := room - count) > 0:
                layers.add(name)
        for entity, matrix, clip in self.walk(layers, size):
            with contextlib.suppress(ValueError), parsing("DXF"):
                if entity.dxftype() in TEXTS:
                    labels.append(label_of(entity, matrix))
                elif kind_of(entity) in DRAWN:
                    lines += [x if clip is None else x & clip for x in shapes_of(entity, matrix)]
        return Original(tuple(lines), tuple(labels))

    def areas(self, layers: set[str], size: float) -> list[BaseGeometry]:
        """What the lines and hatches of some layers enclose."""
        shapes = self.shapes(layers, size)[0]
        rings = [each for each in shapes if each.geom_type == "LineString" and each.is_closed]
        loose = shapely.union_all([x for x in shapes if not x.area and not x.is_closed])
        faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(loose)))
        return [
            *(filled(shapely.get_coordinates(x)) for x in rings),
            *faces,
            *(x for x in shapes if x.area),
        ]


def _clipped(
    reference: Entity, matrix: Matrix44, outer: BaseGeometry | None
) -> BaseGeometry | None:
    clip = XClip(reference)
    if not (clip.has_clipping_path and clip.is_clipping_enabled):
        return outer
    corners = list(clip.get_block_clipping_path().vertices)
    if len(corners) == 2:
        (a, b), (c, d) = corners
        corners = [(a, b), (c, b), (c, d), (a, d)]  # type: ignore[list-item]
    own = filled([each.xyz[:2] for each in matrix.transform_vertices(corners)])  # type: ignore[arg-type]
    return own if outer is None else own & outer


def read_dxf(path: Path, wanted: list[str], unit: str | None, floor: str | None) -> Drawing:
    file, notes = Dxf(path), []
    every, drawn = file.layers(drawn=False), file.layers(drawn=True)
    if file.is_cut_short:
        if not drawn:
            raise ValueError(f"{CUT_SHORT}: copy or export it again")
        notes.append(f"{CUT_SHORT}, so walls may be missing: copy or export it again")
    shown = {name: count for name, count in drawn.items() if name.lower() not in file.hidden}
    floors = matching(drawn, floor) if floor else set()
    if not wanted:
        drawing.require_choice({name: count for name, count in shown.items() if name not in floors})
    found = (
        set().union(*(matching(every, each) for each in wanted)) if wanted else set(every) - floors
    )
    exact = {each.lower() for each in wanted}
    hidden = {name for name in found if name.lower() in file.hidden - exact}
    if hidden:
        notes.append(
            f"frozen or switched-off layers are left out: {', '.join(sorted(hidden))}. "
            "To read one, give its exact name"
        )
    size = METRES[unit.lower()] if unit else file.unit[1] if file.unit else 1.0
    walls, left = file.shapes(found - hidden, size)
    if left:
        notes.append(
            f"left out: {', '.join(f'{count:,} {kind}' for kind, count in sorted(left.items()))}"
        )
    for name in sorted(file.missing):
        notes.append(
            f"it refers to the drawing {name}, which is left out: put it beside this one as DXF"
        )
    scale = f"in {file.unit[0]}, as its header says" if file.unit else "in m"
    if not (unit or file.unit):
        notes.append("the drawing states no unit, and is taken to be in metres")
    scale = f"in the given unit, {unit}" if unit else scale
    result = Drawing(
        walls, scale, Deferred(file.original, size), notes, unit=size, unit_code=file.code
    )
    others = {x for x in shown if x not in found and shown[x] < 5000 and drawing.SOLIDS.search(x)}
    with contextlib.suppress(ValueError):
        result.suspects = file.shapes(others, size)[0] if others else []
    if floor:
        result.inside = shapely.union_all(file.areas(floors, size))
        return result
    for kind, pattern in (("outlines", drawing.OUTLINES), ("rooms", drawing.ROOMS)):
        names = {x for x in shown if x not in found and shown[x] < 5000 and pattern.search(x)}
        with contextlib.suppress(ValueError):
            setattr(result, kind, file.areas(names, size))
    return result
