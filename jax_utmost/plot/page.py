"""One self-contained HTML page, for a plan alone or for the installer."""

import base64
import io
import json
import math
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import shapely

from jax_utmost.files.formats.writing import replacing
from jax_utmost.files.plans.drawing import Picture
from jax_utmost.files.plans.walls import Shapes, areas_of, parts_of
from jax_utmost.geometry.rooms import lintels_among
from jax_utmost.geometry.shapes import Obstacle, footprint, walls_among
from jax_utmost.plot.backdrop import Backdrop, reduced, strokes


def _paths(shapes: Shapes) -> list[list[list[float]]]:
    return [each.round(3).tolist() for each in strokes(shapes)]


def _picture(picture: Picture) -> dict[str, object]:
    from PIL import Image

    (light, size, pose), file = reduced(picture), io.BytesIO()
    Image.fromarray(light & 0xF0 | light >> 4).save(file, "png", compress_level=3)
    data = base64.b64encode(file.getvalue()).decode()
    return {"source": f"data:image/png;base64,{data}", "size": size, "pose": pose}


def _walls(obstacles: Sequence[Obstacle], blocks: bool) -> dict[str, object]:
    own = parts_of([footprint(x.shape) for x in obstacles if (x.noise == math.inf) == blocks])
    lines = own[shapely.get_dimensions(own) == 1]
    return {"solids": _paths(areas_of(own)), "lines": _paths(lines), "blocks": blocks}


def write_page(
    path: Path, title: str, backdrop: Backdrop, obstacles: Sequence[Obstacle], **content: object
) -> None:
    """``content`` has the ``views``, and for maps their ``scale`` and what is ``usable``."""
    originals = backdrop.originals()
    page = content | {
        "title": title,
        "floor": None if backdrop.floor is None else _paths(backdrop.floor),
        "room": [] if backdrop.room is None else _paths(backdrop.room),
        "walls": [_walls(walls_among(obstacles), blocks) for blocks in (False, True)],
        "doors": _paths([footprint(each.shape) for each in lintels_among(obstacles)]),
        "guessed": _paths(backdrop.guessed()),
        "suspects": _paths(backdrop.suspects()),
        "lines": _paths([line for each in originals for line in each.lines]),
        "labels": [x for each in originals for x in each.labels if math.isfinite(sum(x[1:]))],
        "pictures": [_picture(each.picture) for each in originals if each.picture],
    }
    # No text can end the script element or open a comment in it.
    data = json.dumps(page, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    folder = resources.files("jax_utmost.plot")
    template, script = (folder.joinpath(f"page.{x}").read_text("utf-8") for x in ("html", "js"))
    with replacing(path) as file:
        file.write(template.replace("{{script}}", script).replace("{{data}}", data).encode())
