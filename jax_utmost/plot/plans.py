"""What was read from a floor plan, over its drawing."""

from collections.abc import Sequence

import numpy as np
import shapely
from matplotlib import collections, patches, path, transforms
from matplotlib.axes import Axes
from shapely.geometry.base import BaseGeometry

from jax_utmost.files.plans.read import Plan
from jax_utmost.geometry.rooms import lintels_among
from jax_utmost.geometry.shapes import Obstacle, footprint, walls_among
from jax_utmost.plot.backdrop import Backdrop, reduced, strokes
from jax_utmost.plot.drawing import axis_for, legend_above, literal

FLOOR, WALL, DOOR, GUESSED, SUSPECT = "#8fd0ff", "#d62728", "#1a9641", "#ff9f1c", "#8e44ad"


def outline_of(area: BaseGeometry) -> path.Path:
    rings = (path.Path(each, closed=True) for each in strokes(area))
    return path.Path.make_compound_path(*rings)


def draw_original(ax: Axes, backdrop: Backdrop) -> None:
    """Only its ink, so that it can lie over a map. It does not move the axis's limits."""
    for lines, _, picture in backdrop.originals():
        ink = collections.LineCollection(strokes(lines), color="k", alpha=0.35, linewidths=0.3)
        ax.add_collection(ink, autolim=False).set_zorder(2.5)
        if picture:
            from matplotlib.image import AxesImage

            light, size, (x, y, turn) = reduced(picture)
            step = -(-max(light.shape) // 1500)
            shade = np.zeros((*light[::step, ::step].shape, 4), np.uint8)
            shade[..., 3] = (255 - light[::step, ::step]) // 2
            placed = transforms.Affine2D().scale(size * step).rotate(turn).translate(x, y)
            extent = 0, shade.shape[1], 0, shade.shape[0]
            image = AxesImage(ax, origin="lower", extent=extent, transform=placed + ax.transData)
            image.set(data=shade, zorder=2.5, in_layout=False, clip_path=ax.patch)
            ax.add_image(image)


def draw_plan(ax: Axes, backdrop: Backdrop, obstacles: Sequence[Obstacle]) -> Axes:
    assert backdrop.floor is not None
    floor = patches.PathPatch(outline_of(backdrop.floor), color=FLOOR, linewidth=0, label="floor")
    ax.add_patch(floor)
    walls = [shapely.get_coordinates(footprint(each.shape)) for each in walls_among(obstacles)]
    widths = [1.2 if len(each) == 2 else 0.3 for each in walls]
    ax.add_collection(collections.PolyCollection(walls, color=WALL, linewidths=widths, zorder=3))
    ax.plot([], [], color=WALL, label="walls")
    marked = {
        "doors": (DOOR, [footprint(each.shape) for each in lintels_among(obstacles)]),
        "wall or furniture": (GUESSED, backdrop.guessed()),
    }
    for label, (colour, shapes) in marked.items():
        if shapes:
            ax.add_collection(
                collections.PolyCollection(
                    strokes(shapes),
                    color=colour,
                    linewidths=2 if label == "doors" else 0,
                    zorder=3.5,
                )
            )
            ax.plot([], [], color=colour, label=label)
    if suspects := backdrop.suspects():
        ax.add_collection(collections.LineCollection(strokes(suspects), color=SUSPECT, zorder=3.5))
        ax.plot([], [], color=SUSPECT, label="left out")
    draw_original(ax, backdrop)
    ax.margins(0.08)
    ax.autoscale_view()
    ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    read = "".join(f"{each.notes[0]}\n" for each in backdrop.plans[:3])
    title = f"{read}floor {backdrop.floor.area:,.1f} m²"
    ax.set_title(literal(title), fontsize="small", pad=24)
    legend_above(ax)
    return ax


def plan(result: Plan, ax: Axes | None = None) -> Axes:
    """The floor, the walls and the doors that `read_plan` found, over the original drawing.

    >>> ax = ju.plot.plan(ju.read_plan("examples/office.dxf", layers="WALLS"))
    """
    return draw_plan(axis_for(ax), Backdrop.of(result), result.obstacles)
