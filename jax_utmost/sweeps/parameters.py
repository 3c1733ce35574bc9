"""The parameters of a sweep. All that differs between them is in one table."""

import functools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from jax_utmost.common import checks, units
from jax_utmost.common.limits import MAX_SENSORS
from jax_utmost.files.settings.scenario import ARCS
from jax_utmost.files.settings.schema import CORRELATIONS, model_kind
from jax_utmost.models.criteria import criterion_named

# A value for each sensor, or each axis, is held as `Ragged`, and a matrix as a `Stack`. A source
# gives other parameters.
Kind = Literal["text", "count", "number", "sensors", "axes", "matrix", "source"]


def _number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"{value!r} is not a number")
    return float(value)


class Parameter(NamedTuple):
    kind: Kind
    convert: Callable[[str, object], float | str] = _number  # one value, from its name and entry
    limit: bool = False  # a table's column of this name counts only with table_limits
    open_end: float = math.nan  # for the end of an arc, the one that leaves every direction open


def _end(arc: str, open_end: float) -> Parameter:
    return Parameter("sensors", functools.partial(units.angle, most=ARCS[arc]), True, open_end)


# From the slowest axis to the fastest. Those that need their own compilation come first.
PARAMETERS = {
    "criterion": Parameter("text", lambda _, value: criterion_named(value).name),
    "count": Parameter("count", functools.partial(checks.whole_number, least=1, most=MAX_SENSORS)),
    "model": Parameter("text", lambda _, value: model_kind(value)),
    "table": Parameter("source"),
    "correlation_kind": Parameter("text", functools.partial(checks.one_of, choices=CORRELATIONS)),
    "cov": Parameter("matrix"),
    "pair_cov": Parameter("matrix"),
    "wishart": Parameter("source"),
    "correlation": Parameter("number"),
    "path_loss": Parameter("number"),
    "sigma": Parameter("sensors"),  # its unit is the model's, so the plan converts it
    "ranges": Parameter("sensors", units.length),
    "elevation": Parameter("source"),
    "azimuth": Parameter("source"),
    "elevation_low": _end("elevation", -math.pi / 2),
    "elevation_high": _end("elevation", math.pi / 2),
    "azimuth_low": _end("azimuth", -math.pi),
    "azimuth_high": _end("azimuth", math.pi),
    "prior": Parameter("matrix", limit=True),
    "prior_sigma": Parameter("axes", units.length, limit=True),
}


def named(*kinds: Kind, limit: bool | None = None) -> tuple[str, ...]:
    found = (name for name, each in PARAMETERS.items() if each.kind in kinds)
    return tuple(name for name in found if limit in (None, PARAMETERS[name].limit))


TEXTS, BY_SENSOR, RAGGED = named("text"), named("sensors"), named("sensors", "axes")
COVARIANCES, ENDS = named("matrix", limit=False), named("sensors", limit=True)
