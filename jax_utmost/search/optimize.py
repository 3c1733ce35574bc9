"""`optimize`: the best design for any model, from many starts."""

import contextvars
import math
import threading
import time
import warnings
from collections.abc import Sequence

from numpy.typing import ArrayLike

from jax_utmost.common import checks
from jax_utmost.common.progress import progress_bar
from jax_utmost.common.types import Tree
from jax_utmost.directions.status import ScenarioWarning
from jax_utmost.engine import devices
from jax_utmost.engine.devices import DeviceLike
from jax_utmost.models import Model
from jax_utmost.models.custom import Custom
from jax_utmost.models.user_functions import UserFunction
from jax_utmost.search.request import Effort, Request
from jax_utmost.search.solution import Solution

# Where Ctrl-C is no exception, as in a command, this event ends a search in its place.
stopping = contextvars.ContextVar[threading.Event]("stopping")


def optimize(
    model: Custom | Model | Sequence[Model],
    design: Tree,
    unknowns: Tree,
    criterion: str | UserFunction = "A",
    *,
    over: str = "mean",
    tail: float | None = None,
    weights: ArrayLike | UserFunction | None = None,
    constraints: UserFunction | None = None,
    build: UserFunction | None = None,
    scenarios: Tree = None,
    starts: int | None = None,
    init: Tree = None,
    seed: int = 0,
    time_limit: float | None = None,
    device: DeviceLike = None,
    progress: bool = True,
    fused: bool | None = None,
) -> Solution:
    """Find the design with which the unknowns are estimated best, by a search from many starts.

    It computes in float64. Ctrl-C ends the search, and returns the best design so far.

    Args:
        model: A `Custom`. Or a built-in model or a list of them: then the design is the sensors'
            positions ``(m, n)``, and the unknowns are the target's ``(points, n)``.
        design: An `Interval`, an `Angle`, a `Direction` or a `Subset`, or a dict of them. A plain
            array stays fixed. Or `Shares`, as the only variable.
        unknowns: Where they may lie. Each array has a leading axis of points. It may be a function
            of the scenario, as may ``weights``.
        criterion: Minimize the bound's trace ``"A"``, log determinant ``"D"``, largest eigenvalue
            ``"E"`` or largest variance ``"G"``. Or a function that makes one number of the bound.
        over: Minimize the criterion's ``"mean"`` over the points, or its ``"worst"``.
        tail: Take the mean over only this worst share of the points by weight, such as 0.1.
        weights: One for each point, for the mean. A point of weight zero does not count.
        constraints: A function of the design, whose results must all be at most zero.
        build: A function from the values of ``design`` to the design that the model and the
            constraints take, such as from turns to a path.
        scenarios: An array or a dict of arrays, with one leading axis. Each scenario is a problem
            of its own. The functions get its slice as a last argument, and results have that axis.
        starts: Exactly this many starts. By default it adds starts until the best value has been
            reached several times.
        init: A start, shaped as ``design``. It comes first, and with ``starts=1`` it is the only
            one. It may have the scenarios' axis.
        seed: Seeds the starts.
        time_limit: Seconds after which the search ends, with `Status.INTERRUPTED`.
        device: ``"cpu"``, ``"gpu"``, one such as ``"gpu:1"``, or a `jax.Device`.
        progress: Whether to show a progress bar on a terminal.
        fused: Whether a whole run is compiled into one kernel, where it can be. False uses XLA
            alone. By default a CPU has fused kernels, and a GPU has not.

    Raises:
        ValueError: For bad input, and for a function that gives NaN. In a batch, such a scenario
            instead gets `Status.INVALID_INPUT` and NaN, with one `ScenarioWarning` for all.

    >>> def ranges(angles, target):
    ...     sensors = 10 * jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
    ...     return jnp.linalg.norm(sensors - target, axis=1)
    >>> print(round(ju.optimize(ju.Custom(ranges, sigma=1), ju.Angle(4), [[0, 0]]).value, 6))
    1.0
    """
    began = time.monotonic()
    stated = model, design, unknowns, criterion, over, weights, constraints, build, scenarios
    request = Request.of(*stated, starts=starts, init=init, seed=seed, tail=tail)
    limit = math.inf if time_limit is None else checks.positive_number("time_limit", time_limit)
    how = devices.find_device(device), checks.optional_flag("fused", fused)
    size = request.problem.size
    with progress_bar(progress, request.starts and request.starts * size, "starts") as advance:
        stop = stopping.get(None)
        answer = request.answer(Effort(*how, request.is_large(size), advance, stop, began + limit))
    if answer.faults:
        warnings.warn(answer.warning, ScenarioWarning, stacklevel=2)
    return answer.solution
