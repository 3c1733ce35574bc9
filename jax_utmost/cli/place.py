"""`jax-utmost place`."""

import functools
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jax_utmost.cli import options, shared
from jax_utmost.cli.options import text
from jax_utmost.text.tables import tables_of


def place(
    site: Annotated[
        Path, Argument(help="A site in TOML, YAML or JSON. Options override its keys.")
    ],
    *,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="Write the layout to this .csv file."),
    ] = None,
    count: options.Count = None,
    accuracy: Annotated[
        str | None, text("Or find the fewest sensors that reach this error, such as 15cm.")
    ] = None,
    criterion: options.Criterion = None,
    over: options.Over = None,
    current: Annotated[
        Path | None, text("Today's layout, to show before and after.", "FILE")
    ] = None,
    min_spacing: Annotated[str | None, text("The least distance between sensors.")] = None,
    min_distance: Annotated[
        str | None, text("The least distance from a sensor to any target.")
    ] = None,
    effort: Annotated[float | None, text("Multiplies the length of the search.")] = None,
    seed: options.Seed = None,
    run: options.Running,
    show: options.Showing,
) -> None:
    """Place sensors on walls, ceilings and frames, for a whole region."""
    import jax_utmost as ju
    from jax_utmost.files.layout import write_layout
    from jax_utmost.files.site import SiteKeys
    from jax_utmost.files.text import reading

    shared.check_output(show.plot)
    shared.check_output(output, (".csv",), (*shared.files_named_in(site), current or site))
    shared.use_cache(not run.no_cache)
    overrides = shared.given(
        count=count,
        accuracy=accuracy,
        criterion=criterion,
        over=over,
        min_spacing=min_spacing,
        min_distance=min_distance,
        effort=effort,
        seed=seed,
        current=current and str(current.absolute()),
    )
    with reading(site):
        keys = SiteKeys.of(shared.overridden(site, overrides))
        arguments, kept = keys.arguments(site.parent), keys.points("installed", site.parent)[1]
    layout = ju.place(**arguments, device=run.device, progress=True)
    if show.json:
        shared.print_json(_document(layout))
    else:
        shared.print_tables(tables_of(layout))
    if output:
        write_layout(
            output,
            layout.sensors,
            [*kept, *(f"S{i}" for i in range(len(kept), len(layout.sensors)))],
        )
    if show.plot:
        shared.draw(show.plot, _panels(layout))


def _document(layout: Any) -> dict[str, Any]:
    return shared.fields(layout, "sensors value error mount criterion over error_by_count") | {
        "accuracy": shared.fields(layout.accuracy, "targets crlb sigma rms singular dop notes"),
        "before": layout.before and _document(layout.before),
    }


def _panels(layout: Any) -> list[Any]:
    import numpy as np

    from jax_utmost import plot

    both = {"before": layout.before, "after": layout} if layout.before else {"": layout}
    errors = np.concatenate(
        [each.accuracy.rms[np.isfinite(each.accuracy.rms)] for each in both.values()]
    )

    def panel(name: str, ax: Any) -> None:
        plot.layout(both[name], ax, limits=(errors.min(), errors.max()) if name else None)
        ax.title.set_text(f"{name}: " * bool(name) + ax.get_title())

    panels = [(functools.partial(panel, name), 2) for name in both]
    return panels + [(functools.partial(plot.error_by_count, layout), 2)] * (
        len(layout.error_by_count) > 1
    )
