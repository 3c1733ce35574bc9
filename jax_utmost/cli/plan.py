"""`jax-utmost plan`. It does not load JAX."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from jax_utmost.cli import options, shared
from jax_utmost.cli.options import text
from jax_utmost.common.tables import tables_of

if TYPE_CHECKING:
    from jax_utmost import Obstacle, Plan


def plan(
    file: Annotated[
        Path, Argument(help="A DXF, PDF or GeoJSON file, an image, a ROS map, or a site file.")
    ],
    *,
    layers: Annotated[
        list[str] | None, text("The layers of the walls, such as 'A-WALL*'. May be repeated.")
    ] = None,
    unit: Annotated[str | None, text("The drawing's unit, in place of the one it states.")] = None,
    scale: Annotated[
        str | None, text("The metres of a pixel, a PDF's 1:100, or X,Y:X,Y:DISTANCE.")
    ] = None,
    floor: Annotated[str | None, text("The layer that outlines the floor.", "LAYER")] = None,
    min_thickness: Annotated[
        str | None, text("In an image or a PDF, thinner strokes are no walls.")
    ] = None,
    page: Annotated[int | None, text("The page of a PDF, from 1.")] = None,
    doors: Annotated[str | None, text("open (the default), shut, none, or a material.")] = None,
    report: Annotated[
        Path | None, text("Write a page with zoom and coordinates to this .html file.", "FILE")
    ] = None,
    show: options.Showing,
) -> None:
    """Show the floor, the walls and the doors that are read from a drawing."""
    import numpy as np

    from jax_utmost.files.plans.storey import Storey
    from jax_utmost.geometry.rooms import lintels_among
    from jax_utmost.plot.backdrop import Backdrop

    shared.check_output(show.plot)
    shared.check_output(report, (".html", ".htm"))
    given = shared.given(
        layers=(layers and [name for each in layers for name in each.split(",")]) or None,
        unit=unit,
        scale=scale,
        floor=floor,
        min_thickness=min_thickness,
        page=page,
        doors=doors,
    )
    plans, obstacles = _read(file, given)
    storey = Storey(plans)
    backdrop = Backdrop(plans, storey.floor())
    notes = [each.notes[0] for each in plans] + storey.notes()
    if show.json:
        corners = np.concatenate([each.bounds for each in plans])
        bounds = corners.min(axis=0), corners.max(axis=0)
        found = [each.opening.points for each in lintels_among(obstacles)]
        document = {"floor_area": storey.floor().area, "bounds": bounds, "doors": found}
        shared.print_json(document | {"notes": notes})
    else:
        shared.print_tables(tables_of(storey))
    if report:
        from jax_utmost.plot.page import write_page

        write_page(report, file.name, backdrop, obstacles, views=[{"facts": storey.facts()}])
    if show.plot:
        from jax_utmost.plot.plans import draw_plan

        shared.draw(show.plot, [(lambda ax: draw_plan(ax, backdrop, obstacles), 2)])


def _read(file: Path, given: dict[str, Any]) -> tuple[list["Plan"], list["Obstacle"]]:
    """A site file's plans and all its obstacles, or those of a drawing."""
    import warnings

    from jax_utmost.files.formats import trees
    from jax_utmost.files.formats.text import reading
    from jax_utmost.files.plans.read import read_plan

    with reading(file):
        tree = trees.read_document(file) if trees.kind_of(file) in ("TOML", "YAML", "JSON") else {}
    if not isinstance(tree, dict) or not {"plan", "mounts", "targets"} & set(tree):
        found = read_plan(file, **given)
        return [found], found.obstacles
    from jax_utmost.files.settings.site import load_site

    if not (own := tree.get("plan")):
        raise ValueError(f"{file} names no plan")
    tables = [
        {"file": x} if isinstance(x, str) else x for x in (own if isinstance(own, list) else [own])
    ]
    overrides = {"plan": [x | given if isinstance(x, dict) else x for x in tables]}
    # The notes are printed with the result.
    with warnings.catch_warnings(action="ignore"), load_site(file, overrides) as site:
        return site.plans, site.obstacles
