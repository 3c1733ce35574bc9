"""`jax-utmost place`."""

import contextvars
import functools
import itertools
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jax_utmost.cli import interrupts, layouts, options, shared
from jax_utmost.cli.options import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jax_utmost import Layout
    from jax_utmost.plot.backdrop import Backdrop


def place(
    site: Annotated[
        Path, Argument(help="A site in TOML, YAML or JSON. Options override its keys.")
    ],
    *,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write the layout to this .csv, .dxf or .geojson file.",
        ),
    ] = None,
    noise: options.NoiseFile = None,
    count: options.Count = None,
    accuracy: Annotated[
        str | None, text("The usable error, such as 30cm. With no count, it finds the fewest.")
    ] = None,
    coverage: options.Coverage = None,
    spare: Annotated[
        int | None, text("With 1, the layout must outlast the loss of any one sensor.")
    ] = None,
    visibility: options.Visibility,
    before: options.Prior,
    criterion: options.Criterion = None,
    over: options.Over = None,
    current: Annotated[
        Path | None, text("Today's layout, to show before and after.", "FILE")
    ] = None,
    min_spacing: Annotated[str | None, text("The least distance between sensors.")] = None,
    min_distance: Annotated[
        str | None, text("The least distance from a sensor to any target.")
    ] = None,
    standoff: Annotated[str | None, text("The least distance from a sensor to any wall.")] = None,
    effort: Annotated[float | None, text("Multiplies the length of the search.")] = None,
    time_limit: Annotated[
        float | None, text("Seconds after which the best layout so far is given.")
    ] = None,
    seed: options.Seed = None,
    report: options.Report = None,
    run: options.Running,
    show: options.Showing,
) -> None:
    """Place sensors on walls, ceilings and frames, for a whole region."""
    import jax_utmost as ju
    from jax_utmost.files.layouts import export
    from jax_utmost.files.settings.site import load_site
    from jax_utmost.placement import summary
    from jax_utmost.placement.clock import stop_request
    from jax_utmost.placement.problem import MAX_TARGETS
    from jax_utmost.plot.backdrop import Backdrop

    shared.check_output(show.plot)
    shared.check_output(report, (".html", ".htm"))
    shared.check_output(output, export.SUFFIXES)
    shared.use_cache(not run.no_cache)
    overrides = shared.given(
        noise=noise and str(noise.absolute()),
        count=count,
        accuracy=accuracy,
        criterion=criterion,
        over=over,
        min_spacing=min_spacing,
        min_distance=min_distance,
        standoff=standoff,
        effort=effort,
        seed=seed,
        coverage=coverage,
        spare=spare,
        time_limit=time_limit,
        **visibility._asdict(),
        **before.keys(),
        current=current and str(current.absolute()),
    )
    with load_site(site, overrides) as own:
        layouts.say_floor(own)
        arguments = own.arguments(MAX_TARGETS)
        backdrop = Backdrop.of_site(own)
    stop, context = threading.Event(), contextvars.copy_context()
    context.run(stop_request.set, stop)
    with interrupts.winding_up(stop):
        layout = context.run(ju.place, **arguments, device=run.device, progress=True)
        kept, places = own.names.get("installed", ()), own.places(layout.sensors)
        fresh = (f"S{index}" for index in itertools.count(len(kept)) if f"S{index}" not in kept)
        names = [*kept, *itertools.islice(fresh, len(layout.sensors) - len(kept))]
        if output:
            export.write_layout(output, layout.sensors, names, places, own.drawn_in())
    building = backdrop.building(layout.accuracy, layout.problem.objective, layout.score)
    if show.json:
        more = {"names": names, "geodetic": places, "read": [plan.notes[0] for plan in own.plans]}
        shared.print_json(_document(layout) | more | layouts.rooms_document(building))
    else:
        shared.print_tables(summary.tables(layout, places, names, building))
    if report:
        names_before = own.names.get("current")
        ju.plot.report(
            layout,
            report,
            title=own.keys.name or site.stem,
            names=names,
            names_before=names_before,
            places=places,
            plan=backdrop,
        )
    if show.plot:
        shared.draw(show.plot, _panels(layout, backdrop))
    if stop.is_set():
        sys.exit(interrupts.CODE)


def _document(layout: "Layout") -> dict[str, object]:
    names = "sensors value error mount criterion over error_by_count served lower_bound gap notes"
    fields = "targets crlb sigma rms singular dop hdop vdop bearing_error notes in_view served twin"
    fields += " gdop tdop range_error azimuth_error elevation_error"
    return shared.fields(layout, f"{names} bound_spots usable usable_error reached") | {
        "accuracy": shared.fields(layout.accuracy, fields),
        "before": layout.before and _document(layout.before),
    }


def _panels(layout: "Layout", backdrop: "Backdrop") -> list[shared.Panel]:
    import numpy as np

    from jax_utmost import plot
    from jax_utmost.plot.maps import limits_of

    both = {"before": layout.before, "after": layout} if layout.before else {"": layout}
    limits = limits_of(np.concatenate([each.accuracy.rms.ravel() for each in both.values()]))

    def panel(name: str, ax: "Axes") -> None:
        plot.layout(both[name], ax, limits=limits if name else None, plan=backdrop)
        ax.title.set_text(f"{name}: " * bool(name) + ax.get_title())

    panels = [(functools.partial(panel, name), 2) for name in both]
    return panels + [(functools.partial(plot.error_by_count, layout), 2)] * (
        int(np.isfinite(list(layout.error_by_count.values())).sum()) > 1
    )
