"""The host's part in the search: calling its stages in turn, for one block of scenarios."""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jax_utmost.bfgs.termination import TOLERANCE
from jax_utmost.common.threads import in_threads
from jax_utmost.common.types import Array, Tree
from jax_utmost.directions.bounds import certificate, tighten_bound
from jax_utmost.directions.options import SolverOptions
from jax_utmost.directions.problem import DirectionProblem
from jax_utmost.directions.search import answers, paper_method, plan, runs, scenarios, sides, starts
from jax_utmost.directions.search.plan import Round
from jax_utmost.directions.search.scenarios import RawInputs
from jax_utmost.directions.search.starts import Kind, StartBatch
from jax_utmost.directions.state import Runs, SearchState, SharedInputs, StaticShape
from jax_utmost.engine import devices
from jax_utmost.engine.devices import Device
from jax_utmost.engine.kernels import Kernel
from jax_utmost.engine.tiles import Tiling, is_large
from jax_utmost.models.criteria import CRITERIA, Criterion, TracedCriterion, place_of

EVERY = tuple(CRITERIA.values())
# Among so many scenarios with correlated noise, one is all but sure to need its bound raised.
MANY_SCENARIOS = 16
# A large call with no more starts than this has scenarios enough for every thread.
FEW_STARTS = 4


def only_changes(
    stage: Callable[..., SearchState], *fields: str
) -> Callable[..., dict[str, object]]:
    """A stage that gives only these fields of the state. A kernel would copy all the others."""

    @functools.wraps(stage)
    def changes(*arguments: object) -> dict[str, object]:
        state = stage(*arguments)
        return {name: getattr(state, name) for name in fields}

    return changes


check = only_changes(certificate.check, "proof", "unchecked", "open")
run_round = only_changes(runs.run_round, "best", "num_starts", "num_at_best", "unchecked")


class Stage:
    """A kernel that takes which of some criteria as data, and if ``padded`` the count too."""

    def __init__(
        self,
        device: Device,
        function: Callable[..., object],
        static: StaticShape,
        serves: tuple[Criterion, ...],
        padded: bool,
        constants: tuple[Hashable, ...],
        key: Hashable,
        large: bool,
    ) -> None:
        @functools.wraps(function)
        def traced(numbers: Array, *arguments: object) -> object:
            criterion: Any = TracedCriterion(serves, numbers[0]) if serves[1:] else serves[0]
            count = numbers[1] if padded else static.real_sensors
            own = static._replace(criterion=criterion, real_sensors=count)
            return function(own, *constants, *arguments)

        shape = static._replace(
            criterion=serves[0], real_sensors=0 if padded else static.real_sensors
        )
        key = serves, shape, constants, key
        self.kernel = Kernel(
            device,
            traced,
            key=key,
            fast_compile=static.tiling.fast_compile,
            fused=static.tiling.fused,
            light=padded,
            large=large,
        )
        numbers = np.array([place_of(static.criterion), static.real_sensors], np.int32)
        self.numbers = devices.constant(numbers, device)

    def ahead(self, *arguments: object) -> Tree:
        return self.kernel.ahead(self.numbers, *arguments)

    def __call__(self, *arguments: object) -> Tree:
        return self.kernel(self.numbers, *arguments)


class Stages:
    """The kernels of one call of `solve`. Each is compiled when it is first needed."""

    def __init__(self, problem: DirectionProblem, options: SolverOptions, tiling: Tiling) -> None:
        self.problem, self.options = problem, options
        keeps_starts = options.history or not problem.tuned
        self.static = static = problem.static(tiling)._replace(keeps_starts=keeps_starts)
        self.large = is_large(problem.size * (options.starts or 1), problem.count)
        self.dtype = problem.precision(options)
        self.host_shared = problem.shared(options)
        self.shared = SharedInputs(
            *(devices.constant(np.asarray(x), options.device) for x in self.host_shared)
        )
        self.inputs = jax.tree.structure(problem.given), problem.cores
        # Where E has more parts than A and D, they would be slowed by sharing its kernel.
        self.criteria_sharing_kernel = tuple(
            each for each in EVERY if each.smooth == static.criterion.smooth
        )
        branched = EVERY
        # A branch costs a tuned kernel some of its speed, and an accelerator more launches.
        if problem.tuned or tiling.stride > 1:
            branched = self.criteria_sharing_kernel = (static.criterion,)
        bounded = self.criteria_sharing_kernel if problem.tuned else EVERY
        self.prepare = self.kernel(scenarios.prepare, key=self.inputs)
        self.propose = self.kernel(
            starts.propose,
            serves=self.criteria_sharing_kernel if static.structure.on_angles else EVERY,
        )
        self.open = self.kernel(runs.open_runs, self.dtype, serves=branched)
        self.finish = self.kernel(runs.finish_runs, self.dtype, serves=self.criteria_sharing_kernel)
        self.choose = self.kernel(runs.choose)
        self.run_round = self.kernel(run_round, self.dtype, serves=self.criteria_sharing_kernel)
        self.check = self.kernel(check, serves=bounded)
        self.tighten = self.kernel(tighten_bound.tighten, serves=bounded)
        self.surround = self.kernel(sides.surround)
        self.report = self.kernel(answers.report, problem.flat_bearings, serves=branched)
        self.no_guide = devices.zeros(
            (tiling.block, starts.guide_rows(static), static.sensors), options.device
        )
        self.compiling = False

    def kernel(
        self,
        function: Callable[..., object],
        *constants: Hashable,
        serves: tuple[Criterion, ...] = EVERY,
        key: Hashable = None,
    ) -> Stage:
        device = self.options.device
        padded = not self.problem.tuned
        return Stage(device, function, self.static, serves, padded, constants, key, self.large)

    @property
    def whole_rounds(self) -> bool:
        """Whether a round is one call, which saves half of the host's work.

        Otherwise its stages compile side by side, and threads can share one scenario's starts.
        """
        options = self.options
        few_starts = (self.options.starts or 1) <= FEW_STARTS
        plain = options.method == "auto" and options.dtype == "float64" and not options.optima
        return self.problem.tuned and few_starts and plain and not self.static.tiling.one_at_a_time

    @property
    def surely_independent(self) -> bool:
        models = self.problem.given.models
        return all(
            not each.offset and set(each.arrays) <= {"sigma", "path_loss"} for each in models
        )

    def compile_ahead(self, given: RawInputs) -> None:
        """Start on the kernels of the first round, so that they compile side by side."""
        self.compiling = True
        search = self.run_round if self.whole_rounds else self.finish
        if self.prepare.kernel.is_at_hand and search.kernel.is_at_hand:
            return  # so were the others, and looking for each would slow a small call
        number = np.int32(0)
        shared = self.shared
        batch = batch_of(Round(Kind.RANDOM, 1), 0, False, False, 0, 1)
        found, state = self.prepare.ahead(given, shared, number)
        shape = self.static.tiling.jobs, self.static.dim, self.static.sensors
        first = jax.ShapeDtypeStruct(shape, np.float64)
        if self.whole_rounds:
            self.run_round.ahead(shared, found, state, self.no_guide, batch)
        elif self.options.method != "paper":
            ended = self.finish.ahead(shared, found, state, first, batch)
            if runs.opening_steps(self.static):
                self.open.ahead(shared, found.factor, state, first, batch)
            self.choose.ahead(state, first, ended, batch)
        if not self.whole_rounds:
            self.propose.ahead(shared, found, state, self.no_guide, batch)
        if self.options.bounded:
            self.check.ahead(shared, found, state, number, np.float64(1))
        tightens = not (self.surely_independent or self.static.structure.angular)
        if tightens and self.options.starts is None and self.problem.size >= MANY_SCENARIOS:
            self.tighten.ahead(shared, found, state, number)
        if self.surely_independent:
            self.surround.ahead(shared, found, state, number)
        # It is needed last, so it can share the cores with a kernel that a later round asks for.
        self.report.ahead(shared, found, state, np.True_, number)


def batch_of(
    round: Round, stream: int, cold: bool, races: bool, first: int, used: int
) -> StartBatch:
    place, first = divmod(first, round.starts)
    numbers = round.kind, stream, round.starts, cold, races, place, first, used
    return StartBatch(np.array(numbers, np.int32))


class BlockSearch:
    """One block on its way through the stages. Its arrays stay on the device."""

    def __init__(self, stages: Stages, given: RawInputs, used: int, threads: int) -> None:
        self.stages = stages
        self.options = stages.options
        self.shared = stages.shared
        self.given = given
        self.used = np.int32(used)
        self.threads = threads
        self.scenarios, self.state = stages.prepare(given, self.shared, self.used)
        self.guide = stages.no_guide
        self.given_start = None
        self.visited: list[tuple[np.ndarray, StartBatch, Runs]] = []  # with the rows that were open

    def _open(self) -> int:
        return int(np.asarray(self.state.open.size))

    def _any_independent(self) -> bool:
        return bool(np.asarray(self.scenarios.independent)[: self.used].any())

    def run(self) -> answers.Answers:
        stages = self.stages
        options = self.options
        static = self.stages.static
        if options.bounded and static.structure.closed and self._any_independent():
            self.state = stages.kernel(certificate.close_form)(
                self.shared, self.scenarios, self.state, self.used
            )
        given = self._given_start()
        if options.starts is None:
            rounds = plan.default_plan(
                stages.problem.count, static.structure, int(stages.problem.free.sum())
            )
        else:
            rounds = [Round(Kind.RANDOM, options.starts - given)]
            rounds += [plan.tightening(stages.problem.count)] * (
                options.certify and not static.structure.angular
            )
        guided = any(round.kind == Kind.BOUND and round.starts for round in rounds)
        for stream, round in enumerate(rounds):
            if stream or (given and options.starts is None):
                self._check(round)
            if not self._open() and round.for_all:
                break
            if round.starts:
                self._run_round(round, stream, races=options.starts is None)
            # Without a proof to seek, the starts from the bound still need its eigenvectors.
            elif round.tighten and self._open() and (options.certify or (guided and round.for_all)):
                steps = np.int32(round.tighten * options.certify)
                self.state, self.guide = stages.tighten(
                    self.shared, self.scenarios, self.state, steps
                )
        if stages.dtype != "float64" and options.has_iterations_left:
            self._resume_in_float64()
        if options.bounded and np.asarray(self.state.unchecked).any():
            self._check(rounds[0])
        final = self.state
        if self.turned and self._any_independent():
            final = stages.surround(self.shared, self.scenarios, final, self.used)
        return stages.report(self.shared, self.scenarios, final, self.turned, self.used)

    @property
    def turned(self) -> np.bool_:
        """Whether answers are turned to one orientation. The only run from a given start is not."""
        given = self.given.init is not None or self.options.method == "paper"
        return np.bool_(not (given and self.options.starts == 1))

    def _check(self, round: Round) -> None:
        """Bound the new best runs, and open the scenarios that ``round`` is for."""
        limits = np.int32(round.enough), np.float64(round.widest)
        changes = self.stages.check(self.shared, self.scenarios, self.state, *limits)
        self.state = self.state._replace(**changes)

    def _given_start(self) -> int:
        """Run from ``init``, or from the start that the method has. Returns the starts spent."""
        stages = self.stages
        init = self.given.init
        if init is None:
            default = stages.problem.default_start(self.options.method)
            if default is None:
                return 0
            rows = np.resize(default.T, (stages.static.sensors, stages.static.dim))
            init = np.broadcast_to(rows, (stages.static.tiling.block, *rows.shape))
        self.given_start = self.guide = stages.kernel(starts.guide_from)(
            self.shared, self.scenarios.limits, init, self.used
        )
        self._run_round(Round(Kind.GIVEN, 1), 0, races=False)
        self.state = stages.kernel(runs.keep_start)(
            self.scenarios, self.state, self.guide, self.used
        )
        return 1

    def _resume_in_float64(self) -> None:
        """Finish the best runs that float32 could not."""
        stages = self.stages
        if (
            np.asarray(self.state.best.run.converged) | (np.asarray(self.state.num_starts) == 0)
        ).all():
            return
        before = self.state
        self.state, self.guide = stages.kernel(runs.unconverged)(before)
        tolerance = min(self.options.tolerance, TOLERANCE["float64"])
        shared = self.shared._replace(
            tolerance=devices.constant(np.array(tolerance), self.options.device)
        )
        self._run_round(Round(Kind.GIVEN, 1), 0, False, shared)
        self.state = self.state._replace(num_starts=before.num_starts)

    def _run_round(
        self, round: Round, stream: int, races: bool, exact: SharedInputs | None = None
    ) -> None:
        """Give every open scenario the round's starts. An ``exact`` task is run in float64."""
        stages = self.stages
        before = self.state
        shared = exact or self.shared
        admm = (
            self.options.has_iterations_left
            and self.options.method == "auto"
            and stages.static.structure.admm
        )
        cold = round.cold and admm
        if stages.whole_rounds:
            batch = batch_of(round, stream, cold, races, 0, 0)
            changes = stages.run_round(shared, self.scenarios, before, self.guide, batch)
            self.state = before._replace(**changes)
            return
        finish = stages.finish
        if exact:
            finish = stages.kernel(
                runs.finish_runs, "float64", serves=stages.criteria_sharing_kernel
            )

        caller = threading.get_ident()

        def run(batch: StartBatch) -> tuple[Array, Runs, StartBatch]:
            own = threading.get_ident() == caller
            with contextlib.nullcontext() if own else devices.working_on(self.options.device):
                first = H = stages.propose(shared, self.scenarios, before, self.guide, batch)
                if self.options.method == "paper" and not exact:
                    if round.kind == Kind.GIVEN:
                        first = stages.kernel(starts.unshaken)(before, self.guide, batch)
                    return first, self.paper(False, before, first, batch)[0], batch
                if cold and runs.opening_steps(stages.static):
                    H = stages.open(shared, self.scenarios.factor, before, first, batch)
                ended = finish(shared, self.scenarios, before, H, batch)
                return first, ended if own else jax.block_until_ready(ended), batch

        for group in self._batches(round, stream, cold, races):
            for first, ended, batch in in_threads(run, group, self.threads):
                self.state = stages.choose(self.state, first, ended, batch)
                if self.options.optima and not exact:
                    self.visited.append(jax.device_get((before.open.rows, batch, ended)))

    def paper(
        self, record: bool, state: SearchState, starts: Array, batch: StartBatch
    ) -> tuple[Runs, Array]:
        """Runs by the paper's method."""
        stages = self.stages
        rho = np.float64(self.options.rho)
        constants = stages.dtype, self.options.max_iterations, record
        alone = (stages.static.criterion,)
        kernel = stages.kernel(paper_method.paper_runs, *constants, serves=alone, key=stages.inputs)
        return kernel(self.shared, self.given, self.scenarios, state, starts, rho, batch)

    def _batches(
        self, round: Round, stream: int, cold: bool, races: bool
    ) -> Iterator[list[StartBatch]]:
        """A round's runs in waves, a few for each thread at a time."""
        tiling = self.stages.static.tiling
        total = self._open() * round.starts
        size = min(
            tiling.jobs, max(-(-total // self.threads), 1 if tiling.tile == 1 else 8 * tiling.tile)
        )
        for top in range(0, total, 4 * size * self.threads):
            firsts = range(top, min(top + 4 * size * self.threads, total), size)
            yield [batch_of(round, stream, cold, races, at, min(size, total - at)) for at in firsts]
