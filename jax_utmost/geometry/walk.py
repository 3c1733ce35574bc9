"""For the installer: the order in which to visit sensors, and where each is from the walls."""

import numpy as np
import shapely

from jax_utmost.geometry.sight import Sight

# A wall between two stops is worth a detour of so many metres.
DETOUR = 6.0
# Two walls fix a place if the cosine between them is below this. A side that is shorter than a
# door's jamb is no wall.
SQUARE, SHORTEST = 0.75, 0.09


def walk(sensors: np.ndarray, sight: Sight) -> np.ndarray:
    """A short path through all, from the south-west. It does not depend on their order."""
    by_place = np.lexsort((*sensors.T, sensors[:, :2].sum(axis=1)))
    points, order = sensors[by_place], list(range(len(sensors)))[:1]
    costs = np.linalg.norm(points[:, None] - points, axis=-1)
    if sight.obstacles and len(points):
        level = np.column_stack([points[:, :2], np.ones_like(points[:, 2:])])
        heard = Sight(sight.obstacles).gains(level, level).toarray()
        costs += DETOUR * ((heard < 1) | (heard.T < 1))
    for _ in range(len(points) - 1):
        order.append(
            int(np.where(np.isin(np.arange(len(points)), order), np.inf, costs[order[-1]]).argmin())
        )
    # Reverse stretches while that shortens it. The last stop leads anywhere at no cost.
    path, costs, gained = np.append(order, len(points)).astype(int), np.pad(costs, (0, 1)), True
    while gained:
        gained = False
        for first in range(1, len(points) - 1):
            before = path[first - 1]
            start = path[first]
            ends = path[first + 1 : -1]
            after = path[first + 2 :]
            gains = (
                costs[before, start]
                + costs[ends, after]
                - costs[before, ends]
                - costs[start, after]
            )
            if gains.max() > 1e-9:
                last = first + 2 + gains.argmax()
                path[first:last], gained = path[first:last][::-1].copy(), True
    return by_place[path[:-1]]


def to_walls(sensors: np.ndarray, edges: np.ndarray) -> list[list[np.ndarray]]:
    """From each sensor, the level vectors to the nearest of ``edges`` ``(k, 2, 2)`` that it faces
    squarely, and to the nearest that runs across that one. Parallel walls would not fix it."""
    lines, sides = np.asarray(shapely.linestrings(edges)), edges[:, 1] - edges[:, 0]
    tree, lengths = shapely.STRtree(lines), np.hypot(*sides.T) + 1e-300
    found: list[list[np.ndarray]] = [[] for _ in sensors]
    for own, sensor in zip(found, sensors[:, :2], strict=True):
        along = np.vecdot(sensor - edges[:, 0], sides) / lengths**2
        moves = edges[:, 0] + along[:, None] * sides - sensor
        facing = np.flatnonzero((along >= 0) & (along <= 1) & (lengths >= SHORTEST))
        first = None
        for wall in facing[np.argsort(np.hypot(*moves[facing].T))]:
            direction = sides[wall] / lengths[wall]
            tape = shapely.linestrings([sensor + 1e-3 * moves[wall], sensor + 0.999 * moves[wall]])
            if (first is None or abs(first @ direction) < SQUARE) and not (
                lengths[tree.query(tape, "crosses")] >= SHORTEST
            ).any():
                own.append(moves[wall])
                if first is not None:
                    break
                first = direction
    return found
