"""`jax-utmost simulate`."""

from pathlib import Path
from typing import Annotated, Any

from jax_utmost.cli import layouts, options, shared
from jax_utmost.cli.models import for_layout
from jax_utmost.cli.options import text
from jax_utmost.common.tables import tables_of


def simulate(
    layout: options.LayoutFile,
    *,
    target: Annotated[
        str,
        text(
            "The true position in metres, or in latitude, longitude and altitude if the layout is.",
            "X,Y,Z",
        ),
    ],
    hybrid: options.Hybrid,
    trials: Annotated[float, text("The number of noisy draws.", "INTEGER")] = 1000,
    seed: options.Seed = None,
    region: Annotated[
        str | None, text("The corners of the box that the estimator searches.", "X,Y,Z:X,Y,Z")
    ] = None,
    site: Annotated[
        Path | None, text("Take the model and the building from a site file.", "FILE")
    ] = None,
    visibility: options.Visibility,
    noise: options.Noise,
    reading: options.Reading,
    run: options.Running,
    show: options.Showing,
) -> None:
    """Check a layout's bound against a maximum-likelihood estimator."""
    import jax_utmost as ju

    shared.check_output(show.plot)
    shared.use_cache(not run.no_cache)
    found = layouts.sensors_from(layout, reading, noise)
    truth: Any = shared.numbers("--target", target)
    box = layouts.region_from(region, found) if region else None
    sensors: Any = found
    if site:
        with layouts.on_site(site, found, hybrid, noise) as (own, models, sensors):
            settings, on_globe = own.environment(), found.origin is not None
        truth, box = own.at(truth, on_globe), box and ju.Box(*own.at([box.low, box.high], on_globe))
    else:
        models, settings = for_layout(hybrid, noise, found)
    settings |= layouts.known_from(hybrid) | layouts.visibility_from(visibility)
    count: Any = int(trials) if float(trials).is_integer() else trials
    trial = ju.simulate(
        models,
        sensors,
        truth,
        trials=count,
        seed=seed or 0,
        region=box,
        device=run.device,
        **settings,
    )
    if show.json:
        names = "target mse mse_standard_error bias bias_standard_error crlb failed notes estimates"
        shared.print_json(shared.fields(trial, names) | layouts.read_document(found, trial))
    else:
        shared.print_tables([*tables_of(found), *tables_of(trial)])
    if show.plot:
        shared.draw(show.plot, [(lambda ax: ju.plot.estimates(trial, ax), 2)])
