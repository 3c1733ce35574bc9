"""`jax-utmost evaluate`."""

from pathlib import Path
from typing import Annotated, Any

from jax_utmost.cli import layouts, options, shared
from jax_utmost.cli.options import text
from jax_utmost.text.tables import Table, number, tables_of

# Points along the longest side of a region, when no step is given.
POINTS = 41


def evaluate(
    layout: options.LayoutFile,
    *,
    hybrid: options.Hybrid,
    target: Annotated[
        list[str] | None,
        text(
            "A target in metres, or in latitude, longitude and altitude if the layout is. "
            "May be repeated.",
            "X,Y,Z",
        ),
    ] = None,
    region: Annotated[
        str | None, text("Or a grid of targets between two corners.", "X,Y,Z:X,Y,Z")
    ] = None,
    step: Annotated[str | None, text("The grid's spacing, such as 0.5 or 20cm.")] = None,
    site: Annotated[
        Path | None,
        text("Or take the model and the targets from a site file.", "FILE"),
    ] = None,
    noise: options.Noise,
    criterion: options.Criterion = None,
    over: options.Over = None,
    reading: options.Reading,
    show: options.Showing,
) -> None:
    """The least possible error of a layout, at a target or over a region."""
    import jax_utmost as ju
    from jax_utmost.models.criteria import criterion_named
    from jax_utmost.placement.brief import pooled_value

    shared.check_output(show.plot)
    found = ju.read_layout(layout, **reading._asdict(), decimal=noise.decimal)
    count = len(found.sensors)
    if sum(map(bool, (target, region, site))) != 1 or (step and not region):
        raise ValueError("give one of --target, --region (with --step if you like) and --site")
    settings: dict[str, Any] = {}
    weights = None
    if site:
        from jax_utmost.files.site import SiteKeys
        from jax_utmost.files.text import reading as naming

        if hybrid.model or hybrid.sigma or shared.given(**noise._replace(decimal=None)._asdict()):
            raise ValueError("--site gives the model, so leave the model's options out")
        with naming(site):
            keys = SiteKeys.of(shared.overridden(site, {}))
            if found.origin is not None:
                raise ValueError("this site is in metres, and the layout in latitude and longitude")
            models, settings = keys.hybrid(site.parent, count), keys.noise()
            targets, weights = (
                keys.points("targets", site.parent)[0],
                keys.array("weights", site.parent),
            )
        criterion, over = criterion or keys.criterion, over or keys.over
    else:
        models = layouts.models_from(hybrid, noise, count)
        targets = (
            _grid(layouts.region_from(region, found), step, found)
            if region
            else [shared.numbers("--target", each) for each in target or ()]
        )
    settings |= layouts.known_from(hybrid)
    rule, over = criterion_named(criterion or "A"), over or "mean"
    accuracy = ju.evaluate(models, found, targets, **settings)  # type: ignore[arg-type]
    value = pooled_value(accuracy, rule, over, weights)
    if show.json:
        results = shared.fields(
            accuracy, "targets crlb sigma rms singular unseen on_sensor dop axis_dop notes"
        )
        shared.print_json(
            results
            | {"criterion": rule.name, "over": over, "value": value}
            | layouts.read_document(found, accuracy)
        )
    else:
        pooled = f"{over} " * (len(accuracy.targets) > 1)
        facts = Table(
            "",
            [],
            [["value", f"{number(value, 7)} {rule.unit}".strip() + f" ({pooled}{rule.meaning})"]],
        )
        shared.print_tables([*tables_of(found), *tables_of(accuracy), facts])
    if show.plot:
        shown = (
            ju.evaluate(models, found, _surroundings(accuracy), **settings) if target else accuracy
        )

        def panel(ax: Any) -> None:
            ju.plot.accuracy_map(shown, ax, names=found.names)
            if target:
                marks = (
                    accuracy.geodetic[1][:, 1::-1] if accuracy.geodetic else accuracy.targets[:, :2]
                )
                ax.plot(*marks.T, "*", color="C3", markersize=12)

        shared.draw(show.plot, [(panel, 2)])


def _grid(box: Any, step: str | None, layout: Any) -> Any:
    import numpy as np

    from jax_utmost.files import units
    from jax_utmost.site.globe import METRES_A_DEGREE

    metres = np.ones(len(box.low))
    if layout.origin is not None:
        metres[:2] = METRES_A_DEGREE * np.cos(np.radians([0, np.clip(0, box.low[0], box.high[0])]))
    longest = ((box.high - box.low) * metres).max()
    return box.grid(
        step=(units.length("--step", step) if step else longest / (POINTS - 1) or 1) / metres
    )


def _surroundings(accuracy: Any) -> Any:
    """A level grid through the first target, over the sensors and the targets."""
    import numpy as np

    import jax_utmost as ju
    from jax_utmost.site.globe import unwrapped

    sensors, targets = accuracy.geodetic or (accuracy.sensors, accuracy.targets)
    points = np.concatenate([sensors, targets])
    if accuracy.geodetic:
        points[:, 1] = unwrapped(points[:, 1], targets[0, 1])
    margin = 0.1 * np.ptp(points[:, :2] if accuracy.geodetic else points, axis=0).max()
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    if accuracy.geodetic:
        low[0], high[0] = max(low[0], -90), min(high[0], 90)
    low[2:] = high[2:] = targets[0, 2:]
    return ju.Box(low, high).grid(150)
