"""What is timed. A larger batch of a task begins with the scenarios of a smaller one."""

import contextlib
import functools
import tempfile
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.directions.solve import solve
from jax_utmost.models import TOA
from jax_utmost.models.custom import Custom
from jax_utmost.search.optimize import optimize
from jax_utmost.search.variables import Interval
from jax_utmost.sweeps.run import sweep

SENSORS = 6
# For each scenario of the own model.
STARTS = 64

# Does the work, and gives a way to each scenario's size: its criterion, as a variance.
Job = Callable[[], Callable[[], np.ndarray]]


def _size(criterion: str, information: np.ndarray) -> np.ndarray:
    """By NumPy alone, so that no device vouches for its own answer."""
    variances = 1 / np.linalg.eigvalsh(information)
    if criterion == "D":
        return np.asarray(np.exp(np.log(variances).mean(-1)))
    return np.asarray(variances.sum(-1) if criterion == "A" else variances.max(-1))


def _confirmed(reported: np.ndarray, recomputed: np.ndarray) -> np.ndarray:
    """NaN where the value is not that of the design."""
    return np.where(np.isclose(reported, recomputed, rtol=1e-7, atol=0), reported, np.nan)


@contextlib.contextmanager
def _solving(
    criterion: str, starts: int | None, scenarios: int, device: str, fused: bool
) -> Iterator[Job]:
    root = np.random.default_rng(0).normal(size=(scenarios, SENSORS, SENSORS + 2))
    cov = root @ root.mT / SENSORS

    def job() -> Callable[[], np.ndarray]:
        design = solve(
            TOA(cov), criterion, starts=starts, certify=not starts, device=device, fused=fused
        )

        def sizes() -> np.ndarray:
            H = design.directions
            reported = np.exp(design.value / 3) if criterion == "D" else design.value
            return _confirmed(reported, _size(criterion, H.mT @ np.linalg.solve(cov, H)))

        return sizes

    yield job


@contextlib.contextmanager
def _sweeping(scenarios: int, device: str, fused: bool) -> Iterator[Job]:
    axes = {"ranges": {"uniform": [50, 300], "draws": scenarios}}
    spec = {"model": "rss", "count": SENSORS, "sigma": 4, "correlation": 0.5, "sweep": axes}
    with tempfile.TemporaryDirectory() as home:

        def job() -> Callable[[], np.ndarray]:
            folder = tempfile.mkdtemp(dir=home)
            result = sweep(spec, folder, device=device, progress=False, fused=fused)
            return lambda: result.read(["value"])["value"].to_numpy()

        yield job


@contextlib.contextmanager
def _optimizing(scenarios: int, device: str, fused: bool) -> Iterator[Job]:
    """Four receivers on a shore hear the echo of one transmitter, from targets at some distance."""

    def echoes(receivers: Array, target: Array, distance: Array) -> Array:
        place = target + jnp.array([0, 1]) * distance
        return jnp.linalg.norm(place) + jnp.linalg.norm(receivers - place, axis=1)

    model = Custom(echoes, sigma=lambda *given: echoes(*given) / 100)
    distances = np.random.default_rng(0).uniform(40, 200, scenarios)
    arguments = model, Interval([0, 0], [100, 10], (4, 2)), [[30, 0], [70, 0]]

    def job() -> Callable[[], np.ndarray]:
        found = optimize(
            *arguments,
            scenarios=distances,
            starts=STARTS,
            device=device,
            progress=False,
            fused=fused,
        )
        return lambda: np.asarray(found.value)

    yield job


# Each takes the number of scenarios, the device, and whether it is fused.
JOBS: dict[str, Callable[[int, str, bool], contextlib.AbstractContextManager[Job]]] = {
    **{criterion: functools.partial(_solving, criterion, None) for criterion in "ADE"},
    "A, one start": functools.partial(_solving, "A", 1),
    "sweep": _sweeping,
    "own model": _optimizing,
}
