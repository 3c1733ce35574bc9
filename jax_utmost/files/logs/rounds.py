"""From rows to rounds, and from a track with its own times to positions."""

import numpy as np

# The truth is not interpolated over a gap of more than so many of its usual steps, if it moved.
GAP = 6


def _in_order(sensors: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """A round ends at a break, or where a sensor is heard again."""
    starts, seen = breaks.copy(), set[int]()
    for row, (sensor, broken) in enumerate(zip(sensors.tolist(), breaks.tolist(), strict=True)):
        if broken or sensor in seen:
            starts[row], seen = True, set()
        seen.add(sensor)
    return np.asarray(np.cumsum(starts) - 1)


def _by_turn(sensors: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Within a stop, each sensor's first reading makes one round, its second another, and so on."""
    order = np.lexsort([sensors, stops])
    begins = np.r_[True, (np.diff(sensors[order]) != 0) | (np.diff(stops[order]) != 0)]
    turns = np.empty(len(order), int)
    turns[order] = np.arange(len(order)) - np.flatnonzero(begins)[np.cumsum(begins) - 1]
    return np.unique(stops * len(order) + turns, return_inverse=True)[1]


def rounds_of(
    sensors: np.ndarray, times: np.ndarray | None, positions: np.ndarray, may_wait: bool
) -> np.ndarray:
    """The round of each of one tag's readings, which are in order of time.

    With ``may_wait``, the readings of a round need not be taken together if the tag stands still.
    """
    moves = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    # With no clock, a jump of the tag shows the end of a round.
    breaks = moves > max(0.25, 10 * np.median(moves)) if len(moves) else moves > 0
    if times is not None:
        order = np.argsort(sensors, kind="stable")
        again = np.diff(times[order])[np.diff(sensors[order]) == 0]
        breaks |= np.diff(times) > (np.quantile(again, 0.25) / 2 if len(again) else np.inf)
    found = _in_order(sensors, np.r_[True, breaks])
    if may_wait:
        other = _by_turn(sensors, np.r_[0, np.cumsum(moves > 0)])
        found = other if other.max() < found.max() / 2 else found
    return found


def along(times: np.ndarray, track_times: np.ndarray, track: np.ndarray) -> np.ndarray:
    """Positions ``(t, n)`` on a track, with NaN before it, after it and in its gaps."""
    order = np.argsort(track_times, kind="stable")
    known, track = track_times[order], track[order]
    found = np.column_stack([np.interp(times, known, x, np.nan, np.nan) for x in track.T])
    if len(known) > 1:
        steps, moves = np.diff(known), np.linalg.norm(np.diff(track, axis=0), axis=1)
        gaps = (steps > GAP * np.median(steps[steps > 0] if steps.any() else 0)) & (moves > 0.05)
        step = np.clip(np.searchsorted(known, times) - 1, 0, len(steps) - 1)
        found[gaps[step] & ~np.isin(times, known)] = np.nan
    return found


def rounds_of_pairs(
    pairs: np.ndarray, times: np.ndarray | None, positions: np.ndarray
) -> np.ndarray:
    """As `rounds_of`, for differences between the two sensors of ``pairs`` ``(2, t)``."""
    if times is not None and np.mean(np.diff(times, append=np.inf) == 0) >= 0.5:
        return np.unique(times, return_inverse=True)[1]
    # One end may be a reference that stays, and the other then says when a round is over.
    moving = max(pairs, key=lambda end: np.count_nonzero(np.diff(end)))
    return rounds_of(moving, times, positions, False)


def from_pairs(
    rounds: np.ndarray, pairs: np.ndarray, values: np.ndarray, count: int
) -> tuple[np.ndarray, int]:
    """Readings ``(rounds, count)`` whose differences fit ``values`` best, each of which is that of
    ``pairs[0]`` less that of ``pairs[1]``.

    Also how many pairs are left out, because no chain of others ties them to most of their round.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import spsolve

    cells, ends = np.unique(rounds * count + pairs, return_inverse=True)
    ends = ends.reshape(pairs.shape)
    entries = (
        np.repeat([1.0, -1.0], len(values)),
        (np.tile(np.arange(len(values)), 2), ends.ravel()),
    )
    differences = sparse.csr_array(entries, (len(values), len(cells)))
    normal = differences.T @ differences
    groups = connected_components(normal, directed=False)[1]
    _, firsts, sizes = np.unique(groups, return_index=True, return_counts=True)
    # Differences leave a shift free, so the first sensor of each group is held at zero.
    held = sparse.diags_array(np.bincount(firsts, minlength=len(cells)).astype(float))
    solved = spsolve((normal + held).tocsc(), differences.T @ values, permc_spec="NATURAL")
    order = np.argsort(-sizes, kind="stable")
    largest = order[np.unique(cells[firsts[order]] // count, return_index=True)[1]]
    kept = np.isin(groups, largest)
    readings = np.full((rounds.max() + 1, count), np.nan)
    readings.flat[cells[kept]] = solved[kept]
    return readings, int(np.sum(~kept[ends[0]]))
