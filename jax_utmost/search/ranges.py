"""Whether a probability, a mean count or an information matrix leaves its range anywhere.

The search only sees that such a design is not valid, and would settle at the edge of those that
are, where the information has no limit. So designs are looked at beside the best, and at random.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.common.types import Arrays, Tree
from jax_utmost.engine import devices
from jax_utmost.engine.devices import Device
from jax_utmost.engine.kernels import Kernel
from jax_utmost.search.problem import Points, Problem
from jax_utmost.search.space import rows_of
from jax_utmost.search.variables import Coordinates, Subset

RANDOM, NUDGES, MOST_POINTS = 24, (1e-2, -1e-2, 1e-5, -1e-5), 1024


def strays(
    problem: Problem, data: Tree, choices: Coordinates, scenarios: Arrays, points: Points
) -> Array:
    """The kernel: ``(scenarios, designs)``, true for a feasible one that is out of range."""

    def at(choice: Coordinates, scenario: Arrays, point: Arrays, weight: Array) -> Array:
        design = problem.design(data, choice, scenario)
        given, in_range, *_ = problem.readings.plainly(design, point, scenario).values()
        feasible = (problem.violations(data, choice, scenario) <= 0).all()
        return feasible & (weight > 0) & jnp.isfinite(given).all() & jnp.isnan(in_range).any()

    def of_scenario(given: tuple[Coordinates, Arrays, Points]) -> Array:
        choices, scenario, points = given
        each = jax.vmap(at, (0, None, None, None))
        return lax.map(lambda one: each(choices, scenario, *one), points).any(0)

    found: Array = lax.map(of_scenario, (choices, scenarios, points))
    return found


def with_strays(
    problem: Problem, best: Coordinates, left_out: Mapping[int, np.ndarray], device: Device
) -> Coordinates:
    """Each scenario's best design, or in its place one that is out of range, whose report then
    names the fault. ``left_out`` has the candidates of a subset that were not valid."""
    space, count = problem.space, len(problem.weights)
    drawn = space.draw([0], RANDOM)
    if space.bounded.all() and space.is_continuous and problem.owners is None:
        drawn.x[:2] = [[0], [1]]
    moves = np.array(NUDGES)[:, None] * np.random.default_rng(0).uniform(0.5, 1, space.size)
    moves[::2, ::2] *= -1
    chosen = np.linspace(0, count - 1, min(count, MOST_POINTS)).astype(int)
    block, every = min(max(2**12 // (space.size + len(chosen)), 1), 256), problem.all_points
    block = 1 if problem.scenarios is None else block
    key = problem.traced.key, block, len(chosen)
    kernel = Kernel(device, strays, problem, key=key, fast_compile=problem.size * count < 2**10)
    best = jax.tree.map(np.copy, best)
    for first in range(0, problem.size, block):
        rows = np.minimum(first + np.arange(block), problem.size - 1)
        near = space.nudged(rows_of(best, np.repeat(rows[:, None], len(moves), 1)), moves)
        far = rows_of(drawn, np.tile(np.arange(RANDOM), (block, 1)))
        for place, row in enumerate(rows.tolist()):
            if row in left_out and isinstance(
                subset := next(iter(space.variables.values())), Subset
            ):
                far.picks[place, 0, :1] = np.searchsorted(subset.pool, left_out[row][0])
        choices = jax.tree.map(lambda *x: np.concatenate(x, 1), near, far)
        scenarios = jax.tree.map(lambda x, rows=rows: x[rows], problem.scenarios)
        points = jax.tree.map(lambda x, rows=rows: x[rows[:, None], chosen], every)
        with devices.working_on(device):
            found = np.asarray(kernel(space.data, choices, scenarios, points))
        places = np.flatnonzero(found.any(1))
        for whole, own in zip(best, choices, strict=True):
            whole[rows[places]] = own[places, found[places].argmax(1)]
    return best
