"""What `evaluate` returns, as tables."""

import warnings

import numpy as np

from jax_utmost.analysis.accuracy import Accuracy, at_targets
from jax_utmost.common.checks import AXES
from jax_utmost.common.tables import Table, facts_table
from jax_utmost.common.text import number, point, rounded_down
from jax_utmost.geometry.globe import COMPASS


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
    own = at_targets(accuracy, served)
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
