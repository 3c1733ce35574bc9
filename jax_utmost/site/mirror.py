"""The mirror solution of a flat layout, which no Cramér-Rao bound shows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jax_utmost.models.sensing import AXES, Sensing
from jax_utmost.text.tables import number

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
    return all(term.model.by_range for term in sensing.terms)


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
        f"Mirror ambiguity: the sensors lie {lie} the {kind} {equation}, "
        "so a target's mirror image "
        f"in it fits the readings {fits} well. Move a sensor off it, or tell the estimator which "
        "side the target is on.",
    )
