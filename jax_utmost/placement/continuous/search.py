"""The continuous search: a population descends, and its best layouts are refined."""

import numpy as np

from jax_utmost.analysis.environment import Environment
from jax_utmost.analysis.evaluate import accuracy_of
from jax_utmost.analysis.scene import Scene
from jax_utmost.common.text import point
from jax_utmost.geometry.region import Region
from jax_utmost.geometry.shapes import Box, Spot
from jax_utmost.placement.candidates import MountSurface
from jax_utmost.placement.continuous.population import WARM_RATES, Population
from jax_utmost.placement.continuous.seeds import from_solve
from jax_utmost.placement.problem import (
    Attempt,
    Candidates,
    PlacementProblem,
    SearchOptions,
    Singular,
)

# The most sensors, mounts, and sensors squared times targets.
MOST_SENSORS, MOST_MOUNTS, MOST_WORK = 200, 64, 2e7
BOUND_SPOTS = 400


class ContinuousSearch:
    def __init__(self, problem: PlacementProblem, options: SearchOptions) -> None:
        self.problem, self.options = problem, options

    def suits(self, attempt: Attempt) -> bool:
        """The value must be smooth in the sensors' positions."""
        problem = self.problem
        mounts = self.problem.constraints.mounts
        count = attempt.sensors
        jumps = (
            problem.constraints.keep_out or problem.objective.spare or problem.objective.coverage
        )
        small = len(mounts) <= MOST_MOUNTS and count**2 * len(problem.targets) <= MOST_WORK
        return (
            problem.environment.sight.is_open
            and all(isinstance(each, Box) and not isinstance(each, Spot) for each in mounts)
            # Among single positions there is no slope to descend.
            and any((each.low < each.high).any() for each in mounts)
            and not (jumps or attempt.usable)
            and problem.environment.min_in_view <= count <= MOST_SENSORS
            # With correlations the other search is slow, and its answers are coarser.
            and (small or not problem.sensing(count).independent)
        )

    def run(self, attempt: Attempt) -> Candidates | None:
        seed, clock = self.options.seed, self.options.clock
        count, start = attempt.sensors, attempt.start
        population = Population(self.problem, count, seed, self.options.device)
        _refuse_singular(population)
        others = from_solve(self.problem, population, seed)
        if start is not None:
            sensors, _ = population.draw(16)
            sensors[:, : len(start)] = (start - population.origin)[:count]
            sensors, mounts = population.settle(sensors)
            others.append((sensors[0], mounts[0]))
            population.admit(sensors, mounts, np.resize(WARM_RATES, len(sensors)))
        try:
            population.evolve(self.options.effort, clock)
            best = population.finish(others, clock)
        except KeyboardInterrupt:
            if not len(population.members.scores):
                raise
            clock.stop.set()
            best = population.finish([], clock)
        return best and Candidates(best[0], np.where(population.movable, best[1], -1))

    def spots(self) -> tuple[Candidates, float]:
        surface = MountSurface(self.problem)
        return surface.grid(surface.step_for(BOUND_SPOTS)), 1.0


def _refuse_singular(population: Population) -> None:
    """A target that no random layout sees is seen by none."""
    goal = population.coarse
    blind = None
    layouts, mounts = population.draw(64)
    if population.real >= len(mounts[0]):
        # Mounts may be points, and two sensors on one would be a poor witness.
        distinct = np.argsort([-len(set(each)) for each in mounts], kind="stable")
        layouts = layouts[distinct]
    for sensors in layouts:
        scene = Scene(sensors, goal.targets, Environment(), Region(sensors))
        accuracy = accuracy_of(scene, goal.sensing, notes=False)
        blind = accuracy.singular if blind is None else blind & accuracy.singular
        if not blind.any():
            return
    assert blind is not None
    first = int(np.argmax(blind))
    where = point(goal.targets[first] + population.origin)
    if accuracy.on_sensor[first]:
        raise ValueError(
            f"the target at {where} is on top of a sensor that cannot move: leave that target out"
        )
    raise Singular(
        f"{len(mounts[0])} sensors on these mounts can only give a singular layout: from the "
        f"target at {where}, a direction such as {point(accuracy.unseen[first].round(3))} cannot "
        "be seen. Add sensors, add a mount off their plane or line, or mark that axis as known"
    )
