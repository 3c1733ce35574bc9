"""Each target's twin: another place that fits its readings, among the sensors that it hears.

The candidates are its mirror image in the line or plane that fits those sensors best, and the
second solution that an unknown offset allows. Either is refined to the place nearby that fits best.
They move along the free axes only.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from jax_utmost.analysis.ambiguity import second_solution
from jax_utmost.analysis.scene import Scene
from jax_utmost.analysis.visible_noise import Visible, VisibleNoise
from jax_utmost.common.threads import core_count, in_threads
from jax_utmost.engine import lanes, small
from jax_utmost.models.sensing import Sensing

# A twin is more than so many deviations away, and its whitened readings differ by less in norm.
APART, ALIKE = 10.0, 3.0
# The most steps by which a place is refined.
STEPS = 8
# Pairs of a sensor and a target in one chunk.
CHUNK = 2**16


def _mirror(paths: np.ndarray, heard: np.ndarray, free: list[int]) -> np.ndarray:
    """The moves ``(t, n)`` to the mirror images, from sensors less targets ``(t, m, n)``."""
    own = paths[..., free] * heard[..., None]
    centre = own.sum(axis=1) / np.maximum(heard.sum(axis=1), 1)[:, None]
    spread = own - centre[:, None] * heard[..., None]
    normal = np.linalg.eigh(spread.mT @ spread)[1][..., 0]
    return np.asarray(
        2 * np.vecdot(centre, normal)[:, None] * normal @ np.eye(paths.shape[-1])[free]
    )


def _refined(
    sensing: Sensing, paths: np.ndarray, gains: np.ndarray, moves: np.ndarray, deviation: np.ndarray
) -> np.ndarray:
    """Moves ``(n, t)`` to far places that fit the readings, by Gauss-Newton from these; or NaN."""
    found, live, moves = np.full_like(moves, np.nan), np.arange(moves.shape[1]), moves.copy()
    last = np.zeros(len(live))  # the length of the step before
    for step in range(STEPS + 1):
        own = sensing.of_targets(live)
        residuals = own.residuals(paths[..., live], moves[:, live], gains[:, live])
        misfit, distance = lanes.length(residuals), lanes.length(moves[:, live])
        far = distance > APART * deviation[live]
        # On the way, a place may fit only because it lies in the target's own long valley.
        alike = far & (misfit < ALIKE) & (last[live] < 0.3 * deviation[live])
        found[:, live[alike]] = moves[:, live[alike]]
        going = far & ~alike & ((step == 0) | (last[live] > 0.1 * deviation[live]))
        if step == STEPS or not len(live := live[going]):
            break
        own = sensing.of_targets(live)
        J = own.slopes_of_residuals(paths[..., live], moves[:, live], gains[:, live])
        pull = lanes.dot(J, residuals[None, :, going], 1)
        change = -lanes.dot(small.orthogonalize(J).inverse_gram(), pull[:, None])
        last[live] = lanes.length(change)
        # A long step would leave the valley.
        change *= np.minimum(0.4 * distance[going] / last[live], 1)
        moves[np.ix_(np.array(sensing.free), live)] += np.nan_to_num(change)
    return found


def twin_moves(
    scene: Scene, sensing: Sensing, gains: csr_array | None, served: np.ndarray
) -> np.ndarray:
    """From each flat target to its twin, ``(t, n)`` in the target's own axes, or NaN."""
    moves = np.full(scene.targets.shape, np.nan)
    every = np.flatnonzero(served)
    ranging = sensing.takers(only_ranges=True)
    if not ranging.any() or not len(every):
        return moves
    noise = VisibleNoise(sensing)
    m = len(scene.sensors)
    most = m if gains is None else np.diff(gains.indptr).max()
    size = max(CHUNK // most if gains is None or sensing.independent else 4 * CHUNK // most**2, 16)

    def work(first: int) -> None:
        rows = every[first : first + size]
        own = sensing
        if gains is None:
            heard = Visible(
                np.broadcast_to(np.arange(m)[:, None], (m, len(rows))), np.ones((m, len(rows)))
            )
        else:
            own = noise.of(heard := Visible.of(gains[rows], noise.every))
        paths = np.where(heard.gains > 0, scene.paths(rows, heard.sensors), 1.0)
        there = (heard.gains.T > 0) & ranging[heard.sensors.T]
        with np.errstate(all="ignore"):
            candidates = [_mirror(paths.T, there, list(sensing.free))]
            if any(each.offset for each in sensing.models):
                candidates.append(second_solution(sensing, paths.T, there)[0])
            deviation = own.deviation(paths, heard.gains)
            for move in candidates:
                move = _refined(own, paths, heard.gains, move.T, deviation).T
                found = np.flatnonzero(~np.isnan(move[:, 0]) & np.isnan(moves[rows, 0]))
                if len(found):
                    margins = ALIKE * deviation[found]
                    found = found[_is_possible(scene, gains, rows[found], move[found], margins)]
                    moves[rows[found]] = move[found]

    list(in_threads(work, range(0, len(every), size), core_count()))
    if scene.frame and len(rows := np.flatnonzero(~np.isnan(moves[:, 0]))):
        heard = np.ones((len(rows), m)) if gains is None else 1.0 * (gains[rows].toarray() > 0)
        moves[rows] = scene.settled(rows, moves[rows], sensing, heard * ranging)
    return moves


def _is_possible(
    scene: Scene, gains: csr_array | None, rows: np.ndarray, moves: np.ndarray, margins: np.ndarray
) -> np.ndarray:
    """Whether each place is in the region, and hears all that its target does."""
    places = scene.moved(rows, moves)
    possible = scene.region.holds(places, margins)
    if gains is not None and possible.any():
        theirs = scene.sight.gains(scene.sensors, places[possible]).T
        own = gains[rows[possible]]
        possible[possible] = sparse.csr_array(own.multiply(theirs) > 0).sum(axis=1) == np.diff(
            own.indptr
        )
    return possible
