"""The host's part in the search: calling its stages in turn, for one block of scenarios."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jax_utmost.design.options import Options
from jax_utmost.design.problem import Problem
from jax_utmost.engine import devices
from jax_utmost.engine.kernels import Kernel
from jax_utmost.engine.tiles import Tiling
from jax_utmost.finish.bfgs import TOLERANCE
from jax_utmost.models.criteria import CRITERIA, Choice, Criterion, place_of
from jax_utmost.search import (
    answers,
    certificate,
    climb,
    plan,
    runs,
    scenarios,
    sides,
    special,
    starts,
)
from jax_utmost.search.plan import Round
from jax_utmost.search.scenarios import Given
from jax_utmost.search.starts import Kind, Wave
from jax_utmost.search.state import Form, Runs, State, Task

EVERY = tuple(CRITERIA.values())
# Among so many scenarios with correlated noise, one is all but sure to need its bound raised.
CLIMBERS = 16


def is_hurried(form: Form, stage: Callable[..., Any]) -> bool:
    """Tests replace this, to hurry what they run little."""
    return form.tiling.hurried


class Stage:
    """A kernel that takes the count of sensors, and which of some criteria, as data."""

    def __init__(
        self,
        device: Any,
        function: Callable[..., Any],
        form: Form,
        serves: tuple[Criterion, ...],
        static: tuple[Any, ...],
        key: Any,
    ) -> None:
        shape = form[2:]

        @functools.wraps(function)
        def traced(numbers: Any, *arguments: Any) -> Any:
            criterion: Any = Choice(serves, numbers[0]) if serves[1:] else serves[0]
            return function(Form(criterion, numbers[1], *shape), *static, *arguments)

        key = serves, shape, static, key
        self.kernel = Kernel(device, traced, key=key, hurried=is_hurried(form, function))
        numbers = np.array([place_of(form.criterion), form.count], np.int32)
        self.numbers = devices.constant(numbers, device)

    def ahead(self, *arguments: Any) -> Any:
        return self.kernel.ahead(self.numbers, *arguments)

    def __call__(self, *arguments: Any) -> Any:
        return self.kernel(self.numbers, *arguments)


class Stages:
    """The kernels of one call of `solve`. Each is compiled when it is first needed."""

    def __init__(self, problem: Problem, options: Options, tiling: Tiling) -> None:
        self.problem, self.options = problem, options
        if options.method == "paper" and (problem.given.models[1:] or not problem.traits.admm):
            raise ValueError(
                "method 'paper' does not hold for AOA in 3-D, a hybrid, limits, a prior or known "
                "axes: use the default method"
            )
        self.form = form = problem.form(tiling)
        self.dtype = problem.precision(options)
        self.host_task = problem.task(options)
        self.task = Task(*(devices.constant(x, options.device) for x in self.host_task))
        self.inputs = jax.tree.structure(problem.given), problem.cores
        # Where E has more parts than A and D, they would be slowed by sharing its kernel.
        self.kindred = tuple(each for each in EVERY if each.smooth == form.criterion.smooth)
        branched = EVERY
        if tiling.stride > 1:  # on an accelerator, these stages would take more launches
            branched = self.kindred = (form.criterion,)
        self.prepare = self.kernel(scenarios.prepare, key=self.inputs)
        self.propose = self.kernel(
            starts.propose, serves=self.kindred if form.traits.on_angles else EVERY
        )
        self.open = self.kernel(runs.open_runs, self.dtype, serves=branched)
        self.finish = self.kernel(runs.finish_runs, self.dtype, serves=self.kindred)
        self.choose = self.kernel(runs.choose)
        self.check, self.climb = self.kernel(certificate.check), self.kernel(climb.climb)
        self.surround = self.kernel(sides.surround)
        self.report = self.kernel(answers.report, problem.crossed, serves=branched)
        self.no_guide = devices.zeros(
            (tiling.block, starts.guide_rows(form), form.sensors), options.device
        )
        self.compiling = False

    def kernel(
        self,
        function: Callable[..., Any],
        *static: Any,
        serves: tuple[Criterion, ...] = EVERY,
        key: Any = None,
    ) -> Stage:
        return Stage(self.options.device, function, self.form, serves, static, key)

    @property
    def surely_independent(self) -> bool:
        models = self.problem.given.models
        return all(not each.spent and set(each.arrays) <= {"sigma", "path_loss"} for each in models)

    def compile_ahead(self, given: Given) -> None:
        """Start on the kernels of the first round, so that they compile side by side."""
        number, task, wave = (
            np.int32(0),
            self.task,
            wave_of(Round(Kind.RANDOM, 1), 0, False, False, 0, 1),
        )
        found, state = self.prepare.ahead(given, task, number)
        shape = self.form.tiling.jobs, self.form.dim, self.form.sensors
        first = jax.ShapeDtypeStruct(shape, np.float64)
        if self.options.method != "paper":
            ended = self.finish.ahead(task, found, state, first, wave)
            if runs.opening_steps(self.form):
                self.open.ahead(task, found.factor, state, first, wave)
            self.choose.ahead(state, first, ended, wave)
        self.propose.ahead(task, found, state, self.no_guide, wave)
        if self.options.bounded:
            self.check.ahead(task, found, state, number, np.float64(1))
        climbs = not (self.surely_independent or self.form.traits.angular)
        if climbs and self.options.starts is None and self.problem.size >= CLIMBERS:
            self.climb.ahead(task, found, state, number)
        if self.surely_independent:
            self.surround.ahead(task, found, state, number)
        # It is needed last, so it can share the cores with a kernel that a later round asks for.
        self.report.ahead(task, found, state, np.True_, number)
        self.compiling = True


def wave_of(round: Round, stream: int, cold: bool, races: bool, first: int, used: int) -> Wave:
    place, first = divmod(first, round.starts)
    numbers = round.kind, stream, round.starts, cold, races, place, first, used
    return Wave(np.array(numbers, np.int32))


class Search:
    """One block on its way through the stages. Its arrays stay on the device."""

    def __init__(self, stages: Stages, given: Given, used: int, threads: int) -> None:
        self.stages, self.options, self.task = stages, stages.options, stages.task
        self.given, self.used, self.threads = given, np.int32(used), threads
        self.scenarios, self.state = stages.prepare(given, self.task, self.used)
        self.guide, self.given_start = stages.no_guide, None
        self.visited: list[tuple[np.ndarray, Wave, Runs]] = []  # with the rows that were open

    def _open(self) -> int:
        return int(np.asarray(self.state.open.size))

    def _any_independent(self) -> bool:
        return bool(np.asarray(self.scenarios.independent)[: self.used].any())

    def run(self) -> answers.Answers:
        stages, options, form = self.stages, self.options, self.stages.form
        if options.bounded and form.traits.closed and self._any_independent():
            self.state = stages.kernel(certificate.close_form)(
                self.task, self.scenarios, self.state, self.used
            )
        given = self._given_start()
        if options.starts is None:
            rounds = plan.default_plan(form.count, form.traits, int(stages.problem.free.sum()))
        else:
            rounds = [Round(Kind.RANDOM, options.starts - given)]
            rounds += [plan.climbing(form.count)] * (options.certify and not form.traits.angular)
        guided = any(round.kind == Kind.BOUND and round.starts for round in rounds)
        for stream, round in enumerate(rounds):
            if stream or (given and options.starts is None):
                self._check(round)
            if not self._open() and round.for_all:
                break
            if round.starts:
                self._play(round, stream, races=options.starts is None)
            # Without a proof to seek, the starts from the bound still need its eigenvectors.
            elif round.climb and self._open() and (options.certify or (guided and round.for_all)):
                steps = np.int32(round.climb * options.certify)
                self.state, self.guide = stages.climb(self.task, self.scenarios, self.state, steps)
        if stages.dtype != "float64" and options.roomy:
            self._resume_in_float64()
        if options.bounded and np.asarray(self.state.unchecked).any():
            self._check(rounds[0])
        final = self.state
        if self.turned and self._any_independent():
            final = stages.surround(self.task, self.scenarios, final, self.used)
        return stages.report(self.task, self.scenarios, final, self.turned, self.used)

    @property
    def turned(self) -> np.bool_:
        """Whether answers are turned to one orientation. The only run from a given start is not."""
        given = self.given.init is not None or self.options.method == "paper"
        return np.bool_(not (given and self.options.starts == 1))

    def _check(self, round: Round) -> None:
        """Bound the new best runs, and open the scenarios that ``round`` is for."""
        limits = np.int32(round.enough), np.float64(round.widest)
        self.state = self.stages.check(self.task, self.scenarios, self.state, *limits)

    def _given_start(self) -> int:
        """Run from ``init``, or from the start that the method has. Returns the starts spent."""
        stages, init = self.stages, self.given.init
        if init is None:
            default = stages.problem.default_start(self.options.method)
            if default is None:
                return 0
            rows = np.resize(default.T, (stages.form.sensors, stages.form.dim))
            init = np.broadcast_to(rows, (stages.form.tiling.block, *rows.shape))
        self.given_start = self.guide = stages.kernel(special.guide_from)(
            self.task, self.scenarios.limits, init, self.used
        )
        self._play(Round(Kind.GIVEN, 1), 0, races=False)
        self.state = stages.kernel(special.keep_start)(
            self.scenarios, self.state, self.guide, self.used
        )
        return 1

    def _resume_in_float64(self) -> None:
        """Finish the best runs that float32 could not."""
        stages = self.stages
        if (np.asarray(self.state.best.run.converged) | (np.asarray(self.state.spent) == 0)).all():
            return
        before = self.state
        self.state, self.guide = stages.kernel(special.unconverged)(before)
        task = self.task._replace(
            tolerance=np.float64(min(self.options.tolerance, TOLERANCE["float64"]))
        )
        self._play(Round(Kind.GIVEN, 1), 0, False, task)
        self.state = self.state._replace(spent=before.spent)

    def _play(self, round: Round, stream: int, races: bool, exact: Any = None) -> None:
        """Give every open scenario the round's starts. An ``exact`` task is run in float64."""
        stages, before, task = self.stages, self.state, exact or self.task
        admm = self.options.roomy and self.options.method == "auto" and stages.form.traits.admm
        cold = round.cold and admm
        finish = stages.finish
        if exact:
            finish = stages.kernel(runs.finish_runs, "float64", serves=stages.kindred)

        def run(wave: Wave) -> tuple[Any, Runs, Wave]:
            with devices.working_on(self.options.device):
                first = H = stages.propose(task, self.scenarios, before, self.guide, wave)
                if self.options.method == "paper" and not exact:
                    if round.kind == Kind.GIVEN:
                        first = stages.kernel(special.unshaken)(before, self.guide, wave)
                    return first, self.paper(False, before, first, wave)[0], wave
                if cold and runs.opening_steps(stages.form):
                    H = stages.open(task, self.scenarios.factor, before, first, wave)
                ended = finish(task, self.scenarios, before, H, wave)
                return first, jax.block_until_ready(ended), wave

        for group in self._waves(round, stream, cold, races):
            for first, ended, wave in devices.in_threads(run, group, self.threads):
                self.state = stages.choose(self.state, first, ended, wave)
                if self.options.optima and not exact:
                    self.visited.append(jax.device_get((before.open.rows, wave, ended)))

    def paper(self, record: bool, state: State, starts: Any, wave: Wave) -> Any:
        """Runs by the paper's method."""
        stages, rho = self.stages, np.float64(self.options.rho)
        static = stages.dtype, self.options.max_iterations, record
        alone = (stages.form.criterion,)
        kernel = stages.kernel(special.paper_runs, *static, serves=alone, key=stages.inputs)
        return kernel(self.task, self.given, self.scenarios, state, starts, rho, wave)

    def _waves(self, round: Round, stream: int, cold: bool, races: bool) -> Iterator[list[Wave]]:
        """A round's runs in waves, a few for each thread at a time."""
        tile, _, most = self.stages.form.tiling[:3]
        total = self._open() * round.starts
        size = min(most, max(-(-total // self.threads), 1 if tile == 1 else 8 * tile))
        for top in range(0, total, 4 * size * self.threads):
            firsts = range(top, min(top + 4 * size * self.threads, total), size)
            yield [wave_of(round, stream, cold, races, at, min(size, total - at)) for at in firsts]
