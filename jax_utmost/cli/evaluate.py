"""`jax-utmost evaluate`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jax_utmost.cli import layouts, shared
from jax_utmost.report import Table, number

# Points along the longest side of a region, when no step is given.
POINTS = 41


def evaluate(
    layout: layouts.File,
    model: layouts.Models = None,
    sigma: layouts.Sigmas = None,
    target: Annotated[
        list[str] | None,
        Option(
            metavar="X,Y,Z",
            help="A target in metres, or in latitude, longitude and altitude if the layout is. "
            "May be repeated.",
        ),
    ] = None,
    region: Annotated[
        str | None, Option(metavar="X,Y,Z:X,Y,Z", help="Or a grid of targets between two corners.")
    ] = None,
    step: Annotated[str | None, Option(help="The grid's spacing, such as 0.5 or 20cm.")] = None,
    site: Annotated[
        Path | None,
        Option(metavar="FILE", help="Or take the model and the targets from a site file."),
    ] = None,
    speed: shared.Speed = None,
    cov: shared.Cov = None,
    correlation: shared.Correlation = None,
    path_loss: shared.PathLoss = None,
    known: layouts.Known = None,
    criterion: shared.Criterion = None,
    over: Annotated[
        str | None,
        Option(help="The value is the mean (the default) or the worst over the targets."),
    ] = None,
    columns: layouts.Columns = None,
    unit: layouts.Unit = None,
    key: layouts.Key = None,
    decimal: shared.Decimal = None,
    delimiter: layouts.Delimiter = None,
    json: shared.Json = False,
    plot: shared.Plot = None,
) -> None:
    """The least possible error of a layout, at a target or over a region."""
    import jax_utmost as ju
    from jax_utmost.criteria import criterion_named
    from jax_utmost.site.brief import pooled_value

    shared.check_output(plot)
    found = ju.read_layout(
        layout, columns=columns, unit=unit, key=key, decimal=decimal, delimiter=delimiter
    )
    count = len(found.sensors)
    if sum(map(bool, (target, region, site))) != 1 or (step and not region):
        raise ValueError("give one of --target, --region (with --step if you like) and --site")
    noise: dict[str, Any] = {}
    weights = None
    if site:
        from jax_utmost.files.site import SiteKeys
        from jax_utmost.files.text import reading

        if shared.given(
            model=model or None,
            sigma=sigma or None,
            speed=speed,
            cov=cov,
            correlation=correlation,
            path_loss=path_loss,
        ):
            raise ValueError("--site gives the model, so leave the model's options out")
        with reading(site):
            keys = SiteKeys.of(shared.overridden(site, {}))
            models, noise = keys.hybrid(site.parent, count), keys.noise()
            targets, weights = (
                keys.points("targets", site.parent)[0],
                keys.array("weights", site.parent),
            )
        criterion, over = criterion or keys.criterion, over or keys.over
    else:
        models = layouts.models_from(
            model,
            sigma,
            count,
            speed=speed,
            cov=cov,
            correlation=correlation,
            path_loss=path_loss,
            decimal=decimal,
        )
        targets = (
            _grid(layouts.region_from(region, found), step)
            if region
            else found.local([shared.numbers("--target", each) for each in target or ()])
        )
    noise |= shared.given(known=known and known.replace(",", ""))
    rule, over = criterion_named(criterion or "A"), over or "mean"
    accuracy = ju.evaluate(models, found.sensors, targets, **noise)  # type: ignore[arg-type]
    value = pooled_value(accuracy, rule, over, weights)
    if json:
        results = shared.fields(
            accuracy, "targets crlb sigma rms singular unseen on_sensor dop axis_dop notes"
        )
        shared.print_json(
            results
            | {"criterion": rule.name, "over": over, "value": value}
            | layouts.read_document(found)
        )
    else:
        pooled = f"{over} " * (len(accuracy.targets) > 1)
        facts = Table(
            "",
            [],
            [["value", f"{number(value, 7)} {rule.unit}".strip() + f" ({pooled}{rule.meaning})"]],
        )
        shared.print_tables([*found._tables(), *accuracy._tables(), facts])
    if plot:
        shown = (
            ju.evaluate(models, found.sensors, _surroundings(accuracy), **noise)
            if target
            else accuracy
        )

        def panel(ax: Any) -> None:
            ju.plot.accuracy_map(shown, ax, names=found.names)
            if target:
                ax.plot(*accuracy.targets[:, :2].T, "*", color="C3", markersize=12)

        shared.draw(plot, [(panel, 2)])


def _grid(box: Any, step: str | None) -> Any:
    from jax_utmost.files import units

    return box.grid(
        step=units.length("--step", step)
        if step
        else (box.high - box.low).max() / (POINTS - 1) or 1
    )


def _surroundings(accuracy: Any) -> Any:
    """A level grid through the first target, over the sensors and the targets."""
    import numpy as np

    import jax_utmost as ju

    points = np.concatenate([accuracy.sensors, accuracy.targets])
    margin = 0.1 * np.ptp(points, axis=0).max()
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    low[2:] = high[2:] = accuracy.targets[0, 2:]
    return ju.Box(low, high).grid(150)
