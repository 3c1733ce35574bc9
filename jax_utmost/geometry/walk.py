"""For the installer: the order in which to visit sensors, and where each is from the walls."""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from jax_utmost.geometry.sight import Sight

# A wall between two stops is worth a detour of so many metres.
DETOUR = 6.0
# Two walls fix a place if the cosine between them is below this. A shorter side, in metres, is the
# end of a wall, and a tape is no longer than the last.
SQUARE, SHORTEST, TAPE = 0.75, 0.29, 20.0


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


def to_walls(
    sensor: np.ndarray, edges: np.ndarray, avoided: BaseGeometry, mount: BaseGeometry | None
) -> list[np.ndarray]:
    """The level vectors to two of ``edges`` ``(k, 2, 2)`` that the sensor faces squarely: its own
    wall or else the nearest, and the nearest that runs across that one.

    A tape touches nothing that is ``avoided``. ``mount`` is the sensor's wall, if it is on one.
    """
    sides, place = edges[:, 1] - edges[:, 0], sensor[:2]
    lengths = np.hypot(*sides.T) + 1e-300
    directions = sides / lengths[:, None]
    along = np.vecdot(place - edges[:, 0], directions)
    moves = edges[:, 0] + along[:, None] * directions - place
    distances = np.hypot(*moves.T)
    facing = (along >= 0) & (along <= lengths) & (lengths >= SHORTEST) & (distances <= TAPE)
    order = distances.copy()
    if mount is not None:
        (x, y), size = np.diff(shapely.get_coordinates(mount), axis=0)[0], mount.length
        beside = distances <= mount.distance(shapely.Point(place)) + 0.1
        order[beside & (abs(directions @ [x, y]) > 0.95 * size)] -= TAPE
    in_the_way = shapely.linestrings(edges[lengths >= SHORTEST / 3])
    found: list[int] = []
    for wall in np.flatnonzero(facing)[np.argsort(order[facing], kind="stable")]:
        if found and abs(directions[found[0]] @ directions[wall]) >= SQUARE:
            continue
        tape = shapely.LineString(place + np.outer([1e-3, 0.999], moves[wall]))
        if not (avoided.dwithin(tape, 0.02) or shapely.crosses(in_the_way, tape).any()):
            found.append(wall)
        if len(found) == 2:
            break
    return list(moves[found])
