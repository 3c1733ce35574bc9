"""`jax-utmost simulate`."""

from typing import Annotated

from typer import Option

from jax_utmost.cli import layouts, shared


def simulate(
    layout: layouts.File,
    target: Annotated[
        str,
        Option(
            metavar="X,Y,Z",
            help="The true position in metres, or in latitude, "
            "longitude and altitude if the layout is.",
        ),
    ],
    model: layouts.Models = None,
    sigma: layouts.Sigmas = None,
    trials: Annotated[int, Option(help="The number of noisy draws.")] = 1000,
    seed: shared.Seed = None,
    region: Annotated[
        str | None,
        Option(metavar="X,Y,Z:X,Y,Z", help="The corners of the box that the estimator searches."),
    ] = None,
    speed: shared.Speed = None,
    cov: shared.Cov = None,
    correlation: shared.Correlation = None,
    path_loss: shared.PathLoss = None,
    known: layouts.Known = None,
    columns: layouts.Columns = None,
    unit: layouts.Unit = None,
    key: layouts.Key = None,
    decimal: shared.Decimal = None,
    delimiter: layouts.Delimiter = None,
    json: shared.Json = False,
    plot: shared.Plot = None,
) -> None:
    """Check a layout's bound against a maximum-likelihood estimator."""
    import jax_utmost as ju

    shared.check_output(plot)
    found = ju.read_layout(
        layout, columns=columns, unit=unit, key=key, decimal=decimal, delimiter=delimiter
    )
    options = {"speed": speed, "cov": cov, "correlation": correlation, "path_loss": path_loss}
    trial = ju.simulate(
        layouts.models_from(model, sigma, len(found.sensors), decimal=decimal, **options),
        found.sensors,
        found.local(shared.numbers("--target", target)),
        trials=trials,
        seed=seed or 0,
        known=known and known.replace(",", ""),
        region=layouts.region_from(region, found) if region else None,
    )
    if json:
        names = "target mse mse_standard_error bias bias_standard_error crlb failed notes estimates"
        shared.print_json(shared.fields(trial, names) | layouts.read_document(found))
    else:
        shared.print_tables([*found._tables(), *trial._tables()])
    if plot:
        shared.draw(plot, [(lambda ax: ju.plot.estimates(trial, ax), 2)])
