"""A record of what a user's problem computes, by which a sweep knows it again.

The traced program shows any change, however small, and none in a comment or a name. But another
release of JAX or of this package traces the same functions differently. So the record also has
what they give at some random designs, which holds across releases.
"""

import hashlib
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common.types import Arrays, Tree
from jax_utmost.engine import cache, devices, programs
from jax_utmost.engine.kernels import Kernel
from jax_utmost.models.user_functions import FunctionFailed, failures_named, flat
from jax_utmost.search.measures import OwnMeasure
from jax_utmost.search.problem import Problem
from jax_utmost.search.request import Request
from jax_utmost.search.variables import Coordinates

PROBES, TOLERANCE = 32, 1e-6


def _summed(tree: Tree) -> Tree:
    """One number for all of them, in which none cancel."""
    xp = jnp if any(isinstance(x, Array) for x in jax.tree.leaves(tree)) else np
    x = xp.concatenate([xp.zeros(0), *(xp.ravel(each) for each in jax.tree.leaves(tree))])
    return (abs(x) + x / 2) @ (2 + np.sin(np.arange(x.size)))


def probed(
    problem: Problem, data: Tree, point: Arrays, choice: Coordinates, scenario: Arrays
) -> dict[str, Array]:
    """The kernel."""
    design = problem.design(data, choice, scenario)
    A, G, _ = problem.readings.linearized(design, point, scenario)
    sizes = (A**2).sum(1)
    sizes = sizes + 1e-20 * sizes.max() + 1e-300  # so that rounding alone makes no information
    correlations = (A @ A.T) / jnp.sqrt(sizes[:, None] * sizes[None])
    typical = jnp.exp(_summed(jnp.log(sizes) + 1000) / _summed(np.ones(len(A))) - 1000)
    found = {
        "its information": typical * (1 + _summed(correlations)),
        "its interest": _summed(G),
        "its design": _summed(flat(design)),
        "its constraints": _summed(problem.violations(data, choice, scenario)),
    }
    if isinstance(problem.criterion, OwnMeasure):
        ramp = np.arange(1.0, problem.interests + 1)
        found["its criterion"] = problem.criterion(jnp.asarray(np.diag(ramp) + 0.5))
    return found


def record_of(request: Request) -> Tree:
    """Of a request whose scenarios are a sample of the sweep's."""
    problem, device = request.problem, devices.host_or(devices.find_device())
    kernel = Kernel(device, probed, problem, key=problem.traced.key, fast_compile=True)
    choices, points = problem.space.draw([0], PROBES), problem.all_points
    numbers: dict[str, list[float]] = {}
    for probe in range(PROBES):
        row, at = probe % problem.size, probe * 7919 % len(problem.weights)
        given = _taken(points.values, (row, at)), _taken(choices, probe)
        try:
            with devices.working_on(device), failures_named(problem.titles):
                found = kernel(problem.space.data, *given, _taken(problem.scenarios, row))
                for name, each in found.items():
                    numbers.setdefault(name, [math.nan] * PROBES)[probe] = float(each)
        except FunctionFailed:
            continue
    arrays = {
        "its limits or candidates": problem.space.data,
        "its points or weights": problem.own_points or (problem.points, problem.weights),
        "its init": request.init,
    }
    numbers |= {
        name: [float(_summed(jax.tree.map(np.nan_to_num, x)))] for name, x in arrays.items()
    }
    digest = hashlib.sha256(repr(problem.space.repeats.tolist()).encode())
    for each in problem.traced.programs:
        digest.update(programs.fingerprint(each, lasting=True).encode())
    for each in jax.tree.leaves((problem.space.data, problem.points, problem.weights)):
        digest.update(np.asarray(each).tobytes())
    pooling = f"the worst {problem.tail}" if problem.tail else "worst" if problem.worst else "mean"
    kinds = [
        f"{name} {each!r}"
        for name, each in zip(problem.space.names, problem.space.leaves, strict=True)
        if not isinstance(each, np.ndarray)
    ]
    return {
        "settings": {
            "criterion": problem.criterion.name,
            "over": pooling,
            "starts": request.starts,
            "seed": request.seed,
            "design": ", ".join(kinds).strip(),
            "repeats": bool(problem.space.repeats.any()),
        },
        "numbers": {
            name: [x if math.isfinite(x) else None for x in each] for name, each in numbers.items()
        },
        "traced_by": cache.circumstances().hex(),
        "program": digest.hexdigest(),
    }


def _taken(tree: Tree, index: int | tuple[int, int]) -> Tree:
    return jax.tree.map(lambda x: np.asarray(x[index]), tree)


def change(stored: Tree, wanted: Tree) -> str | None:
    """In words, if two records are not of one problem."""
    if not (stored and wanted):
        return "one is for `solve`" if stored or wanted else None
    for name, was in stored["settings"].items():
        if (now := wanted["settings"].get(name)) != was:
            return f"its {name} was {was}, and is now {now}"
    for name in sorted(stored["numbers"].keys() | wanted["numbers"].keys()):
        was, now = (np.array(each["numbers"].get(name, []), float) for each in (stored, wanted))
        if was.shape != now.shape or not np.allclose(was, now, TOLERANCE, 0, equal_nan=True):
            return f"there is a change in {name}"
    if stored["traced_by"] == wanted["traced_by"] and stored["program"] != wanted["program"]:
        return "there is a change in its functions or their constants"
    return None
