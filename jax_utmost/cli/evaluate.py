"""`jax-utmost evaluate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from jax_utmost.cli import layouts, options, shared
from jax_utmost.cli.models import for_layout
from jax_utmost.cli.options import text
from jax_utmost.common.tables import Table, tables_of
from jax_utmost.common.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jax_utmost import Accuracy, Box, SensorFile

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
        text("Or take the model, the building and the targets from a site file.", "FILE"),
    ] = None,
    accuracy: Annotated[
        str | None, text("Give the share of the targets within this error.")
    ] = None,
    coverage: options.Coverage = None,
    visibility: options.Visibility,
    noise: options.Noise,
    before: options.Prior,
    criterion: options.Criterion = None,
    over: options.Over = None,
    reading: options.Reading,
    report: options.Report = None,
    show: options.Showing,
) -> None:
    """The least possible error of a layout, at a target or over a region."""
    import numpy as np

    import jax_utmost as ju
    from jax_utmost.analysis.facts import usable_facts, value_facts
    from jax_utmost.analysis.objective import Objective
    from jax_utmost.common import units
    from jax_utmost.files.settings.schema import PriorKeys
    from jax_utmost.plot.backdrop import Backdrop

    shared.check_output(show.plot)
    shared.check_output(report, (".html", ".htm"))
    found = layouts.sensors_from(layout, reading, noise)
    if (target and region) or not (target or region or site) or (step and not region):
        raise ValueError("give one of --target, --region (with --step if you like) and --site")
    sensors: Any = found
    asked, tables, backdrop = {}, tables_of(found), Backdrop()
    targets: Any = [shared.numbers("--target", each) for each in target or ()]
    if region:
        targets = _grid(layouts.region_from(region, found), step, found)
    if site:
        with layouts.on_site(site, found, hybrid, noise) as (own, models, sensors):
            settings, asked = own.environment(), own.objective()
            if target or region:
                targets = own.at(targets, found.origin is not None)
            else:
                targets, asked["weights"] = own.targets().values()
            settings["prior"] = own.keys.known_before(own.folder, np.shape(targets)[-1])
            backdrop = Backdrop.of_site(own)
            if target or region:
                backdrop = backdrop._replace(floor=Backdrop.of(own.plans).floor)
        tables += tables_of(own.storey)
    else:
        models, settings = for_layout(hybrid, noise, found)
    settings |= layouts.known_from(hybrid) | layouts.visibility_from(visibility)
    if keys := before.keys():
        settings["prior"] = PriorKeys.of(keys).known_before(Path(), np.shape(targets[0])[-1])
    limit = accuracy and units.length("accuracy", accuracy)
    asked |= shared.given(criterion=criterion, over=over, accuracy=limit)
    asked |= shared.given(coverage=coverage and units.share("--coverage", coverage))
    result = ju.evaluate(models, sensors, targets, **settings)
    pooled = result.scene.sight.is_open and asked.get("coverage") is None
    objective = Objective.of(result.singular.size, **asked, pooled=pooled)
    score = objective.score(result)
    building = backdrop.building(result, objective, score)
    if report:
        from jax_utmost.plot.sheet import View, write_sheet

        view = View.of("Layout", result, found.names, found.geodetic, objective)
        write_sheet(report, layout.name, [view], backdrop)
    if show.json:
        names = "targets crlb sigma rms singular unseen on_sensor in_view served"
        names += " dop axis_dop hdop vdop gdop tdop twin"
        names += " bearing_error range_error azimuth_error elevation_error"
        names += " ellipse_axes ellipse_directions azimuthal_gap"
        document = shared.fields(result, names) | layouts.read_document(found, result)
        document |= {
            "share_served": score.served,
            "share_within": objective.accuracy and score.within,
        }
        document |= layouts.rooms_document(building)
        document |= {"criterion": objective.criterion.name, "over": objective.over}
        shared.print_json(document | shared.fields(score, "value error judged usable usable_error"))
    else:
        lead = [Table("", [], usable_facts(objective, score, result) + building.facts())]
        lead = (lead + building.table()) * (result.singular.size > 1)
        shared.print_tables(
            [*lead, *tables, *tables_of(result), Table("", [], value_facts(objective, score))]
        )
    if show.plot:
        shown = (
            ju.evaluate(models, sensors, _surroundings(result), **settings) if target else result
        )

        def panel(ax: "Axes") -> None:
            ju.plot.accuracy_map(shown, ax, names=found.names, plan=backdrop)
            if target:
                marks = result.geodetic[1][:, 1::-1] if result.geodetic else result.targets[:, :2]
                ax.plot(*marks.T, "*", color="C3", markersize=12)

        shared.draw(show.plot, [(panel, 2)])


def _grid(box: "Box", step: str | None, layout: "SensorFile") -> Array:
    import numpy as np

    from jax_utmost.common import units
    from jax_utmost.geometry.globe import METRES_A_DEGREE

    metres = np.ones(len(box.low))
    if layout.origin is not None:
        metres[:2] = METRES_A_DEGREE * np.cos(np.radians([0, np.clip(0, box.low[0], box.high[0])]))
    longest = ((box.high - box.low) * metres).max()
    return box.grid(
        step=(units.length("--step", step) if step else longest / (POINTS - 1) or 1) / metres
    )


def _surroundings(accuracy: "Accuracy") -> Array:
    """A level grid through the first target, over the sensors and the targets."""
    import numpy as np

    import jax_utmost as ju
    from jax_utmost.geometry.globe import unwrapped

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
