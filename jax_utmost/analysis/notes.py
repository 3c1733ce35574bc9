"""Warnings about a layout that no bound shows."""

import numpy as np

from jax_utmost.analysis.accuracy import Accuracy
from jax_utmost.analysis.ambiguity import can_have_twins, mirror_notes, twin_notes
from jax_utmost.analysis.crlb import line_of
from jax_utmost.analysis.twins import twin_moves
from jax_utmost.common.text import percent
from jax_utmost.models.aoa import Azimuth

# The most targets that are looked at for a second solution, or a steep line of sight.
SAMPLE = 2000
# Above this elevation in degrees, a real azimuth is far worse than its stated noise.
STEEP = 80


def notes_on(accuracy: Accuracy) -> tuple[str, ...]:
    scene = accuracy.scene
    count = accuracy.singular.size
    rows = np.unique(np.linspace(0, count - 1, min(count, SAMPLE)).astype(int))
    return (
        *scene.remarks,
        *_second_solutions(accuracy, rows),
        *_in_a_line(accuracy),
        *_overhead(accuracy, rows),
        *scene.sight.notes(scene.sensors, scene.targets),
        *_beyond_the_bound(accuracy),
    )


def _second_solutions(accuracy: Accuracy, rows: np.ndarray) -> tuple[str, ...]:
    some = accuracy.scene.only(rows)
    sensing = accuracy.sensing
    gains = accuracy.gains
    takers = sensing.takers()
    notes = mirror_notes(sensing, accuracy.sensors[takers])

    def words(row: int, move: np.ndarray) -> str:
        settled = some.settled(np.array([row]), move[None], sensing, 1.0 * takers[None])
        return some.words(row, settled[0])

    if can_have_twins(sensing, int(takers.sum())):
        notes += twin_notes(sensing, some.paths(slice(None)).T[:, takers], words)
    if notes and some.region.step == np.inf:
        return notes
    served = accuracy.served.ravel()
    moves = twin_moves(some, sensing, None if gains is None else gains[rows], served[rows])
    twins = np.flatnonzero(~np.isnan(moves[:, 0]))
    if not len(twins):
        return notes
    first = twins[len(twins) // 2]
    share = "about " * (len(rows) < len(served)) + percent(len(twins) / len(rows))
    pair = f"{some.words(first)} and {some.words(first, moves[first])}"
    return (
        *notes,
        f"Twins: {share} of the targets have a second place that fits their readings, such as "
        f"{pair}. They need to hear a sensor off the line or plane of the others.",
    )


def _in_a_line(accuracy: Accuracy) -> tuple[str, ...]:
    scene = accuracy.scene
    if len(accuracy.sensing.free) < 3 or accuracy.served.any() or line_of(scene.sensors) is None:
        return ()
    return ("The sensors lie in a line, so the bearing error is that of the angle from it.",)


def _overhead(accuracy: Accuracy, rows: np.ndarray) -> tuple[str, ...]:
    """The model trusts an azimuth more and more towards the vertical, and a search exploits it."""
    scene = accuracy.scene
    count = len(accuracy.sensors)
    finders = [each.mix(count) for each in accuracy.sensing.models if isinstance(each, Azimuth)]
    if not finders:
        return ()
    x, y, z = scene.paths(rows)
    steep = np.degrees(np.arctan2(abs(z), np.hypot(x, y))) > STEEP
    steep &= np.any(finders, axis=0)[:, None]
    if accuracy.gains is not None:
        steep &= accuracy.gains[rows].toarray().T > 0
    if not steep.any():
        return ()
    sensor, row = np.argwhere(steep)[0]
    return (
        f"Sensor {sensor} sees {scene.words(rows[row])} at an elevation of over {STEEP}°. The "
        "bound takes its azimuth at the stated noise there, which a real direction finder does not "
        "keep.",
    )


def _beyond_the_bound(accuracy: Accuracy) -> tuple[str, ...]:
    """The bound is that of a linear model, which holds only well within the sensors' range."""
    scene = accuracy.scene.flat()
    ranges = np.sum((scene.targets - scene.sensors.mean(axis=0)) ** 2, axis=1)
    squares = accuracy.rms.ravel() ** 2
    far = np.isfinite(squares) & (squares >= ranges + scene.spread**2)
    angles = {"bearing": accuracy.bearing_error, "azimuth": accuracy.azimuth_error}
    causes = {"the error is as large as the range": far} | {
        f"the {name} error passes 90°": (np.isfinite(x) & (x > np.pi / 2)).ravel()
        for name, x in angles.items()
    }
    lost = np.any(list(causes.values()), axis=0)
    if not lost.any():
        return ()
    cause = next(words for words, where in causes.items() if where.any())
    example = scene.words(int(lost.argmax()))
    where = f"At {lost.sum():,} targets, such as {example}," if len(lost) > 1 else "Here"
    return (f"{where} {cause}, so the bound no longer describes a real fix.",)
