"""Second solutions, which no Cramér-Rao bound shows: a mirror image, and a twin."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_utmost.common.checks import AXES
from jax_utmost.common.text import number
from jax_utmost.models.hybrid import hides_ranges
from jax_utmost.models.sensing import Sensing

# A layout this thin, as a share of its width, is flat, or nearly so.
FLAT, NEARLY_FLAT = 1e-7, 0.05


class Plane(NamedTuple):
    """The plane (a line in 2-D) that fits the sensors best, among those along every known axis."""

    centre: np.ndarray
    normal: np.ndarray
    thickness: float  # the furthest sensor's distance from it, as a share of the layout's width

    def height(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((points - self.centre) @ self.normal)

    def reflect(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(points - 2 * self.height(points)[..., None] * self.normal)


def best_plane(sensors: np.ndarray, free: tuple[int, ...]) -> Plane:
    centre = sensors.mean(axis=0)
    spread = (sensors - centre)[:, free]
    normal = np.zeros(len(centre))
    normal[list(free)] = np.linalg.eigh(spread.T @ spread)[1][:, 0]
    normal *= np.sign(normal[np.argmax(np.abs(normal))])
    width = np.linalg.norm(np.ptp(sensors, axis=0))
    return Plane(centre, normal, float(np.abs((sensors - centre) @ normal).max() / (width or 1)))


def is_blind_to_mirrors(sensing: Sensing) -> bool:
    return all(each.by_range for each in sensing.models)


def mirror_notes(sensing: Sensing, sensors: np.ndarray) -> tuple[str, ...]:
    plane = best_plane(sensors, sensing.free)
    if plane.thickness > NEARLY_FLAT or not is_blind_to_mirrors(sensing):
        return ()
    normal = plane.normal.round(4)
    terms = [
        axis if share == 1 else f"{number(share)} {axis}"
        for axis, share in zip(AXES, normal, strict=False)
        if share
    ]
    equation = (
        f"{' + '.join(terms).replace('+ -', '- ')} = {number(round(plane.centre @ normal, 4), 10)}"
    )
    kind = "plane" if len(normal) == 3 else "line"
    lie, fits = ("in", "equally") if plane.thickness <= FLAT else ("close to", "almost as")
    return (
        f"Mirror ambiguity: the sensors lie {lie} the {kind} {equation}, so a target's mirror "
        f"image in it fits the readings {fits} well. Move a sensor off it, or tell the estimator "
        "which side the target is on.",
    )


def can_have_twins(sensing: Sensing, count: int) -> bool:
    """TDOA can with no sensor to spare, and RSS of unknown power with its sensors on a sphere."""
    if not (is_blind_to_mirrors(sensing) and hides_ranges(sensing.models)):
        return False
    kinds = {each.decays_with_range for each in sensing.models}
    fewest = len(sensing.free) + 1
    return count == fewest if kinds == {False} else kinds == {True} and fewest <= count <= 200


def to_the_targets_side(
    sensing: Sensing, sensors: np.ndarray, fits: np.ndarray
) -> np.ndarray | None:
    """If RSS of unknown power has its sensors on a sphere, the fits that are on the other side of
    it from the origin are inverted in it, which no reading shows. Otherwise None."""
    if not (can_have_twins(sensing, len(sensors)) and sensing.terms[0].model.decays_with_range):
        return None
    squares = np.vecdot(sensors, sensors)
    width = np.ptp(sensors, axis=0).max()
    system = np.column_stack([2 * sensors[:, sensing.free], np.full(len(sensors), width)])
    solution = np.linalg.lstsq(system, squares)[0]
    if np.abs(system @ solution - squares).max() > FLAT * squares.max():
        return None
    centre = np.zeros(sensors.shape[1])
    inside = solution[-1] * width
    centre[list(sensing.free)] = solution[:-1]
    ratio = (inside + centre @ centre) / np.vecdot(fits - centre, fits - centre)[:, None]
    return np.where((ratio - 1) * inside < 0, centre + (fits - centre) * ratio, fits)


def second_solution(
    sensing: Sensing, paths: np.ndarray, heard: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The moves ``(t, n)`` that an unknown offset could hide, and the ranges that they should give.

    ``paths`` are sensors less targets, ``(t, m, n)``. Moving by x adds the same b to every range
    r if 2 (s . x + r b) = |x|^2 - b^2 for each sensor s. It multiplies every square by 1 + 2 b if
    2 (s . x + r^2 b) = |x|^2.
    """
    scaled = next(each for each in sensing.models if each.offset).decays_with_range
    ranges = np.linalg.norm(paths, axis=-1, keepdims=True)
    growth = ranges**2 / ranges.max() if scaled else ranges
    system = np.concatenate([paths[..., sensing.free], growth], axis=-1) * heard[..., None]
    line = np.linalg.pinv(np.nan_to_num(system), rtol=1e-10).sum(axis=-1)
    found = 2 * line / (np.vecdot(line, line) - (2 - scaled) * line[:, -1] ** 2)[:, None]
    moves = found[:, :-1] @ np.eye(paths.shape[-1])[list(sensing.free)]
    b = found[:, -1:]
    return moves, ranges[..., 0] * np.sqrt(1 + 2 * b / ranges.max()) if scaled else ranges[
        ..., 0
    ] + b


def twin_notes(
    sensing: Sensing, paths: np.ndarray, words: Callable[[int, np.ndarray], str]
) -> tuple[str, ...]:
    """Exact second solutions anywhere, where `can_have_twins`. ``words`` names a moved target."""
    count, m, _ = paths.shape
    ranges = np.linalg.norm(paths, axis=-1)
    with np.errstate(all="ignore"):
        moves, shifted = second_solution(sensing, paths, np.ones((count, m)))
        misfit = np.abs(np.linalg.norm(paths - moves[:, None], axis=-1) - shifted).max(axis=1)
        apart = np.linalg.norm(moves, axis=1) / ranges.max()
        twins = np.flatnonzero(
            (misfit < 1e-7 * ranges.max(axis=1)) & (apart > 1e-6) & (apart < 1e7)
        )
    if not len(twins):
        return ()
    first = twins[np.argmin(np.abs(np.log(apart[twins] * ranges.max() / ranges.mean())))]
    share = (
        f" About {max(round(100 * len(twins) / count), 1)} % of the targets have such a twin."
        * (count > 1)
    )
    cause = f"with only {m} sensors, TDOA"
    cure = "Add a sensor"
    if sensing.terms[0].model.decays_with_range:
        shape = "sphere" if len(sensing.free) == 3 else "circle"
        cause = f"the sensors lie on a {shape}, so RSS of unknown power"
        cure = "Add one off it"
    return (
        f"Second solution: {cause} cannot tell {words(first, 0 * moves[0])} from "
        f"{words(first, moves[first])}, which fits the readings equally well.{share} "
        f"{cure}, or tell the estimator the region that the target is in.",
    )
