"""True positions from a file of their own."""

from pathlib import Path

import numpy as np

from jax_utmost.common.text import number
from jax_utmost.files.formats.text import reading
from jax_utmost.files.logs import rounds
from jax_utmost.files.logs.columns import AXES, Columns, columns_of
from jax_utmost.files.logs.entries import LogOptions, Track, place_columns
from jax_utmost.files.logs.records import Records, Texts
from jax_utmost.geometry.globe import SensorFile


def read_truth(path: Path, sensors: SensorFile, options: LogOptions) -> Track:
    try:
        with reading(path):
            return _track(Records(path, (), None, None), sensors, options)
    except ValueError as error:
        raise ValueError(str(error).replace("--columns", "--truth-columns")) from None


def _track(records: Records, sensors: SensorFile, options: LogOptions) -> Track:
    columns = columns_of(options.truth_columns, records.header, ())
    usual = ["time", "lat", "lon", "z"] if sensors.origin else ["time", "x", "y", "z"]
    entries = [f"{role}={place}" for place, role in enumerate(usual, 1)]
    if not (records.header or options.truth_columns) and (width := len(records.first.cells)) >= 3:
        columns = columns_of(",".join(entries[: min(width, sensors.sensors.shape[1] + 1)]), [], ())
    columns, level = place_columns(columns, sensors)
    if not {"time", *level} <= set(columns.roles):
        raise ValueError(
            f"its time, {' and '.join(level)} are not known: give --columns, such as "
            f"{','.join(entries)}. The first row is {records.shown()}"
        )
    kept = {x: own for x, own in columns.roles.items() if x in ("time", "tag", *AXES)}
    track = Track(records, Columns(kept, {}), sensors, options._replace(where={}))
    track.table.read()
    return track


def positions_at(truth: Track, times: np.ndarray, tags: Texts) -> np.ndarray:
    """At each of a log's rows, with NaN where the truth has none."""
    track, known, own_tags = truth.positions(), truth.times(), truth.table.texts("tag")
    assert known is not None
    found = np.full((len(times), track.shape[1]), np.nan)
    sound = np.isfinite(track.sum(axis=1) + known)
    if len(tags.names) > 1 and "tag" not in truth.table.ids:
        raise ValueError(
            f"it is one track, and the log has the tags {', '.join(tags.names[:12])}: choose "
            f"one with --where tag={tags.names[0]}, or give it a column of tags"
        )
    if len(own_tags.names) > 1 and not set(own_tags.names) & set(tags.names):
        raise ValueError(f"none of its tags, {', '.join(own_tags.names[:12])}, is named in the log")
    alone = len(own_tags.names) == len(tags.names) == 1
    for code, tag in enumerate(tags.names):
        own = np.array([name == tag or alone for name in own_tags.names])
        if (mine := sound & own[own_tags.codes]).any():
            rows = tags.codes == code
            found[rows] = rounds.along(times[rows], known[mine], track[mine])
    if np.isnan(found).all():
        raise ValueError(
            f"the clocks do not overlap: the log runs from {_span(times)} s, and the truth from "
            f"{_span(known)} s. Give both the same zero, unit and time zone"
        )
    return found


def _span(times: np.ndarray) -> str:
    ends = np.nanmin(times, initial=np.inf), np.nanmax(times, initial=-np.inf)
    return " to ".join(number(each, 13) for each in ends)
