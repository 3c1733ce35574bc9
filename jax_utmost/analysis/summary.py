"""What `evaluate` returns, as tables."""

import warnings
from collections import Counter

import numpy as np

from jax_utmost.analysis.accuracy import USABLE_DOP, Accuracy
from jax_utmost.analysis.evaluate import accuracy_of
from jax_utmost.analysis.objective import CAUSES, Objective, Score
from jax_utmost.common.checks import AXES
from jax_utmost.common.tables import Table, facts_table
from jax_utmost.common.text import number, percent, point, range_of, rounded_down
from jax_utmost.geometry.globe import COMPASS
from jax_utmost.geometry.shapes import walls_among


def tables(accuracy: Accuracy) -> list[Table]:
    n = accuracy.scene.dim
    count = len(accuracy.sensors)
    axes = (COMPASS if accuracy.geodetic else AXES)[:n]
    errors = {f"{axis} m": accuracy.sigma[..., j] for j, axis in enumerate(axes)}
    errors |= {"rms m": accuracy.rms, "DOP": accuracy.dop}
    if n == 3 and 2 not in accuracy.known:
        errors |= {"HDOP": accuracy.hdop, "VDOP": accuracy.vdop}
    if accuracy.sensing.has_clock:
        errors |= {"TDOP": accuracy.tdop, "GDOP": accuracy.gdop}
    title = f"Least possible error with {count} sensor{'s' * (count > 1)}"
    found = [_by_target(accuracy, title, errors, accuracy.known)]
    if not accuracy.scene.far:
        angles = {"azimuth °": accuracy.azimuth_error}
        if n == 3:
            angles |= {"elevation °": accuracy.elevation_error}
        angles |= {"bearing °": accuracy.bearing_error}
        polar = {"range m": accuracy.range_error} | {k: np.degrees(x) for k, x in angles.items()}
        found.append(_by_target(accuracy, "As seen from the middle of the sensors", polar))
    return [*found, *_ellipses(accuracy), *facts_table(accuracy_facts(accuracy))]


def _by_target(
    accuracy: Accuracy, title: str, figures: dict[str, np.ndarray], known: tuple[int, ...] = ()
) -> Table:
    """A row for each of a few targets, or else their best, median and worst."""
    targets = accuracy.scene.given_targets
    regular = accuracy.served.ravel()
    columns = np.column_stack([each.ravel() for each in figures.values()])

    def row(name: str, entries: np.ndarray) -> list[str]:
        cells = ("-" if np.isnan(x) else number(x) for x in entries)
        return [name, *("known" if j in known else cell for j, cell in enumerate(cells))]

    if len(targets) <= 10:
        return Table(title, ["target", *figures], list(map(row, map(point, targets), columns)))
    first = f"of {regular.sum():,} {'' if regular.all() else 'regular '}targets"
    if not regular.any():
        return Table(title, [first, *figures], [])
    # A target at the sensors' centre has no bearing.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        own = columns[regular]
        ranked = np.nanmin(own, axis=0), np.nanmedian(own, axis=0), np.nanmax(own, axis=0)
    return Table(title, [first, *figures], list(map(row, ("best", "median", "worst"), ranked)))


def _ellipses(accuracy: Accuracy) -> list[Table]:
    """Of a few targets, or else of the worst that is served."""
    targets = accuracy.scene.given_targets
    n = targets.shape[1]
    served = np.flatnonzero(accuracy.served)
    rows = []
    title = f"Error {'ellipse' if n - len(accuracy.known) < 3 else 'ellipsoid'} of one deviation"
    if len(targets) > 10 and len(served):
        served = served[[accuracy.rms.ravel()[served].argmax()]]
        title = f"{title}, where it is worst"
    if not len(served):
        return []
    own = accuracy_of(accuracy.scene.only(served), accuracy.sensing, notes=False)
    for row, target in enumerate(targets[served]):
        x, y, *z = own.ellipse_directions[row, 0]
        # An axis has no front, so the end that points down is taken, or else one of two halves.
        sign = -np.sign(round(sum(z), 9))
        plunge = abs(np.degrees(np.arcsin(np.clip(sum(z), -1, 1))))
        angle = np.arctan2(*((sign or 1) * np.array([x, y] if accuracy.geodetic else [y, x])))
        direction = f"{round(np.degrees(angle), 1) % (360 if sign else 180):.1f}"
        axes = ", ".join(number(each) for each in own.ellipse_axes[row, : n - len(accuracy.known)])
        gap = f"{np.degrees(own.azimuthal_gap[row]):.1f}"
        rows.append([point(target.round(6)), axes, direction, *[f"{plunge:.1f}"] * len(z), gap])
    heading = "longest, ° from north" if accuracy.geodetic else "longest, ° from x"
    return [
        Table(
            title,
            ["target", "half axes m", heading, *["plunge °"] * (n == 3), "azimuthal gap °"],
            rows,
        )
    ]


def accuracy_facts(accuracy: Accuracy) -> list[list[str]]:
    n = accuracy.targets.shape[-1]
    served = accuracy.served.ravel()
    targets = accuracy.scene.given_targets
    facts = []
    if len(targets) > 10 and served.any():
        facts.append(
            [
                "worst at",
                point(targets[np.argmax(np.where(served, accuracy.rms.ravel(), -1))].round(6)),
            ]
        )
    few = accuracy.in_view.ravel() < max(accuracy.scene.environment.min_in_view, 1)
    if accuracy.gains is not None or few.any():
        least, middle, most = np.quantile(accuracy.in_view, [0, 0.5, 1], method="lower")
        spread = (
            f"{least} sensors" if least == most else f"{least} to {most} sensors, median {middle}"
        )
        facts.append(
            [
                "served",
                f"{served.sum():,} of {len(targets):,} targets ({rounded_down(served.mean())})",
            ]
        )
        facts.append(["in view", spread])
    blind = np.flatnonzero(~served & ~few & ~accuracy.on_sensor.ravel())
    if len(blind):
        unseen = point(accuracy.unseen.reshape(-1, n)[blind[0]].round(3))
        where = f"at {point(targets[blind[0]])} the direction {unseen} cannot be seen"
        facts.append(
            [
                "singular",
                f"{len(blind):,} of {len(targets):,}: {where}, and the error along it is infinite",
            ]
        )
    if accuracy.on_sensor.any():
        where = point(targets[np.argmax(accuracy.on_sensor)])
        facts.append(
            [
                "on a sensor",
                f"{accuracy.on_sensor.sum():,} of {len(targets):,}, such as {where}: "
                "no bound is defined there",
            ]
        )
    return facts + [["note", note] for note in accuracy.notes]


def usable_limit(objective: Objective) -> str:
    if objective.accuracy:
        return f"within {objective.accuracy:g} m"
    return f"with a DOP of {USABLE_DOP:g} or less"


def usable_facts(objective: Objective, score: Score, accuracy: Accuracy) -> list[list[str]]:
    """The usable share, and where the rest is and why."""
    limit = usable_limit(objective)
    weighted = (
        " by weight" * bool(np.ptp(objective.weights))
        + ", after the loss of a sensor" * objective.spare
    )
    facts = [
        ["usable", f"{rounded_down(score.usable)} of the targets{weighted}: {limit}, and no twin"]
    ]
    if score.usable:
        facts.append(["error", f"{number(score.usable_error, 3)} m rms over the usable targets"])
    for cause, name in enumerate(CAUSES[1:], 1):
        rows = (score.causes == cause) & (objective.weights > 0)
        if rows.any():
            places = map(
                accuracy.scene.words, accuracy.scene.region.patches(np.flatnonzero(rows))[:3]
            )
            facts.append(
                [name, f"{percent(max(objective.share(rows), 0.001))}, around {', '.join(places)}"]
            )
    return facts


def value_facts(objective: Objective, score: Score) -> list[list[str]]:
    rule = objective.criterion
    facts = []
    meaning = f"{objective.over} " * (len(objective.weights) > 1) + rule.meaning
    if np.isfinite(score.value) or len(objective.weights) == 1:
        facts.append(["value", f"{number(score.value, 7)} {rule.unit}".strip() + f" ({meaning})"])
    if objective.accuracy:
        facts.append(
            [f"within {objective.accuracy:g} m", f"{percent(score.within)} of the targets"]
        )
    return facts + [["note", note] for note in score.notes]


def assumed_facts(accuracy: Accuracy) -> list[list[str]]:
    """The noise, the range and the walls that the figures rest on."""
    environment, sight = accuracy.scene.environment, accuracy.scene.sight
    noise = " and ".join(each.words() for each in accuracy.sensing.models)
    if environment.growth:
        noise += f", times (range / {environment.reference_range:.3g} m)^{environment.growth:.2g}"
    reach = "no limit" if sight.max_range is None else f"{range_of(np.ravel(sight.max_range))} m"
    if environment.min_in_view:
        reach += f"; a target must hear {environment.min_in_view} sensors"
    kinds = Counter(
        "block the signal"
        if x.noise == np.inf
        else f"cost {x.loss:g} dB and {x.noise:g} times the noise"
        for x in walls_among(sight.obstacles)
    )
    walls = "; ".join(f"{count:,} shapes that {kind}" for kind, count in kinds.most_common(6))
    facts = [["noise", noise], ["range", reach], ["walls", walls or "none in the way"]]
    if accuracy.targets.shape[-1] == 3:
        heights = accuracy.scene.given_targets[:, 2]
        known = "known" if 2 in accuracy.known else "estimated too"
        facts.append(["targets", f"at a height of {range_of(heights.ravel())} m, which is {known}"])
    return facts
