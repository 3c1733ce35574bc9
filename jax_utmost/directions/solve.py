"""`solve`: the best directions around one target."""

import warnings
from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike, DTypeLike

from jax_utmost.common.progress import progress_bar
from jax_utmost.common.types import Known
from jax_utmost.directions.blocks import solve_checked
from jax_utmost.directions.options import check_options
from jax_utmost.directions.result import Design
from jax_utmost.directions.status import ScenarioWarning
from jax_utmost.directions.validation import check_method, check_problem
from jax_utmost.engine.devices import DeviceLike
from jax_utmost.models import Model


def solve(
    model: Model | Sequence[Model],
    criterion: str = "A",
    *,
    dim: int = 3,
    ranges: ArrayLike | None = None,
    count: int | None = None,
    fixed: Mapping[int, ArrayLike] | None = None,
    elevation: tuple[ArrayLike, ArrayLike] | None = None,
    azimuth: tuple[ArrayLike, ArrayLike] | None = None,
    prior: ArrayLike | None = None,
    known: Known = None,
    init: ArrayLike | None = None,
    starts: int | None = None,
    seed: int = 0,
    certify: bool = True,
    history: bool = False,
    optima: bool = False,
    method: str = "auto",
    rho: float | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    dtype: DTypeLike = "float64",
    device: DeviceLike = None,
    threads: int | None = None,
    progress: bool = False,
    tuned: bool | None = None,
    fused: bool | None = None,
) -> Design:
    """Find the directions from which sensors locate a target best, and prove how good they are.

    Leading axes of the model's noise, ``ranges``, the limits, ``prior`` and ``init`` are scenario
    axes. They broadcast, and every result carries them.

    Args:
        model: What the sensors measure, and their noise. A list is a hybrid, whose information
            adds.
        criterion: Minimize the CRLB's trace ``"A"``, log determinant ``"D"`` or largest
            eigenvalue ``"E"``.
        dim: 2 or 3.
        ranges: Distances to the target in metres, a scalar or ``(..., m)``. RSS and AOA need them.
        count: The number of sensors, if nothing else gives it. At most 2,000.
        fixed: Directions that stay, by the sensor's index.
        elevation: ``(low, high)`` in radians above the x-y plane, as seen from the target. Each
            end is a scalar or ``(..., m)``.
        azimuth: Likewise, from x towards y. It runs from low to high, and may pass through π.
        prior: The covariance in m² of what is known of the position before, ``(..., n, n)``.
        known: Axes on which the target's position is known, such as ``"z"``.
        init: A start, ``(..., m, n)``. It comes first, and with ``starts=1`` it is the only one.
        starts: Exactly this many starts. By default the search spends them until it has a proof.
        seed: Seeds the starts.
        certify: Whether to report a lower bound.
        history: Whether to return the winning run's iterates.
        optima: Whether to return each distinct local optimum that ``starts`` reached.
        method: ``"paper"`` runs the paper's Algorithms 1 to 3 as printed, from its start.
        rho: The penalty of ``method="paper"``.
        tolerance: The estimated relative distance from a local minimum at which a run stops.
        max_iterations: The most steps in one run.
        dtype: The precision of the iterations. Results and bounds are computed in float64.
        device: ``"cpu"``, ``"gpu"``, one such as ``"gpu:1"``, or a `jax.Device`.
        threads: Host threads, by default one for each core. The answer does not depend on it.
        progress: Whether to show a progress bar on a terminal.
        tuned: False uses the general kernels, which serve every count up to 16. True compiles
            faster ones for this count. By default a call of 2,048 runs or more is tuned. The two
            can differ in the last bits.
        fused: Whether a whole run is compiled into one kernel, where it can be. False uses XLA
            alone. By default a CPU has fused kernels, and a GPU has not.

    Raises:
        ValueError: For bad input. In a batch, a scenario with bad values instead gets
            `Status.INVALID_INPUT` and NaN, with one `ScenarioWarning` for all of them.

    >>> design = ju.solve(ju.TOA(sigma=1.0), count=6)
    >>> print(round(design.value, 6), design.proved)
    1.5 True
    """
    problem = check_problem(
        model,
        criterion,
        dim,
        count=count,
        fixed=fixed,
        known=known,
        ranges=ranges,
        init=init,
        prior=prior,
        elevation=elevation,
        azimuth=azimuth,
    )
    options = check_options(
        problem.count,
        starts=starts,
        seed=seed,
        certify=certify,
        method=method,
        rho=rho,
        tolerance=tolerance,
        max_iterations=max_iterations,
        history=history,
        optima=optima,
        dtype=dtype,
        device=device,
        threads=threads,
        tuned=tuned,
        fused=fused,
    )
    check_method(problem, options)
    with progress_bar(progress, problem.size, "scenarios") as advance:
        design = solve_checked(problem, options, advance)
    warn_of(design.causes, problem.size)
    return design


def warn_of(causes: Mapping[tuple[int, ...], str], size: int) -> None:
    """One warning for all the invalid scenarios of a batch."""
    if causes:
        named = [
            f"scenario {index[0] if len(index) == 1 else index}: {cause}"
            for index, cause in list(causes.items())[:5]
        ]
        more = "; see `causes` for the rest" if len(causes) > len(named) else ""
        message = f"{len(causes)} of {size} scenarios are invalid and give NaN"
        warnings.warn(f"{message}. {'; '.join(named)}{more}", ScenarioWarning, stacklevel=3)
