"""What `solve` gives on request, one scenario at a time: a run's history, and the local optima."""

from collections.abc import Iterator

import jax
import numpy as np

from jax_utmost.common.types import Tree
from jax_utmost.directions.host_driver import BlockSearch, batch_of
from jax_utmost.directions.result import History, Optimum
from jax_utmost.directions.search import answers, replay, runs, sides
from jax_utmost.directions.search.plan import Round
from jax_utmost.directions.search.starts import Kind
from jax_utmost.engine import lanes

# Local optima whose values are closer than this count as one.
SAME_OPTIMUM = {"float64": 1e-5, "float32": 1e-3}


class Details:
    """For a finished search, whose arrays it brings to the host."""

    def __init__(self, search: BlockSearch) -> None:
        self.search = search
        self.static = search.stages.static
        self.shared = search.stages.host_shared
        self.count = search.stages.problem.count
        self.scenarios, self.best = jax.device_get((search.scenarios, search.state.best))
        self.starts = np.asarray(self.best.start)
        self.valid = np.flatnonzero(self.scenarios.fault[: search.used] == 0).tolist()

    def _finished(self, row: int, H: Tree, like: Tree) -> tuple[np.ndarray, np.ndarray]:
        """``H`` ``(n, m, k)`` turned as ``like`` is, as ``(k, m, n)``, and the values."""
        criterion = self.static.criterion
        own = jax.tree.map(lambda x: x[row][..., None], self.scenarios)
        like = like * (np.arange(self.static.sensors) < self.count)[:, None]
        if self.search.turned:
            mirror = sides.mirror_of(self.static, self.shared, own, like)
            H = H * mirror
            like = like * mirror
        turn = answers.turn_of(self.static, self.shared, own.independent, like, self.search.turned)
        H = self.shared.unit(lanes.matmul(turn, H))
        with np.errstate(all="ignore"):
            size = self.static.measure(own, H)[0]
            return H.T[:, : self.count], criterion.value(size / own.scale, self.static.unknowns)

    def _traces(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each winning run is repeated to record it."""
        search = self.search
        stages = self.search.stages
        tile = self.static.tiling.tile
        if search.options.method == "paper":
            everyone = search.state.open._replace(
                rows=np.arange(len(self.best.rank), dtype=np.int32)
            )
            for row in self.valid:
                starts = np.repeat(self.starts[row : row + 1], self.static.tiling.jobs, axis=0)
                state = search.state._replace(open=everyone)
                batch = batch_of(Round(Kind.GIVEN, 1), 0, False, False, row, 1)
                yield row, np.asarray(search.paper(True, state, starts, batch)[1])[0]
            return
        length = 4 ** max(
            4, (int(self.best.run.iterations[self.valid].max(initial=1)).bit_length() + 1) // 2
        )
        kernel = stages.kernel(
            replay.replay, stages.dtype, length, serves=stages.criteria_sharing_kernel
        )
        for first in range(0, len(self.valid), tile):
            rows = self.valid[first : first + tile]
            chosen = np.resize(rows, tile).astype(np.int32)
            traces = np.asarray(kernel(search.shared, search.scenarios, search.state, chosen))
            for row, trace in zip(rows, traces, strict=False):
                yield row, trace[0 if self.best.cold[row] else runs.opening_steps(self.static) :]

    def histories(self) -> Iterator[tuple[int, History]]:
        n, m = self.static.dim, self.static.sensors
        given = None if self.search.given_start is None else np.asarray(self.search.given_start)
        for row, trace in self._traces():
            trace = trace[: self.best.run.iterations[row]].astype(np.float64)
            # The repeat is compiled apart from the run, so rounding may end it a step sooner.
            trace = trace[trace.any(axis=1)]
            start = self.starts[row]
            end = self.best.run.directions[row]
            if given is not None and np.abs(given[row, :n] - start)[:, : self.count].max() < 0.01:
                start = given[row, :n]
            path = np.concatenate([start.T[None], trace[:, :-2].reshape(-1, m, n)])
            residuals = np.concatenate([np.full((1, 2), np.nan), trace[:, -2:]])
            if np.abs(path[-1] - end.T)[: self.count].max() < 1e-9:
                path[-1] = end.T
            else:
                path = np.append(path, end.T[None], 0)
                residuals = np.append(residuals, residuals[-1:], 0)
            path, values = self._finished(row, path.T, end[..., None])
            yield row, History(values, residuals[:, 0], residuals[:, 1], path)

    def optima(self) -> Iterator[tuple[int, list[Optimum]]]:
        ends: dict[int, list[tuple[float, np.ndarray]]] = {}
        for rows, batch, ended in self.search.visited:
            for job in np.flatnonzero(ended.converged[: batch.used]):
                row = int(rows[batch.place + (batch.first + job) // batch.starts])
                ends.setdefault(row, []).append(
                    (float(ended.size[job]), np.asarray(ended.directions[job]))
                )
        for row, found in ends.items():
            groups: list[list[tuple[float, np.ndarray]]] = []
            for run in sorted(found, key=lambda run: run[0]):
                if not groups or run[0] > groups[-1][0][0] * (
                    1 + SAME_OPTIMUM[self.search.stages.dtype]
                ):
                    groups.append([])
                groups[-1].append(run)
            H = np.stack([group[0][1] for group in groups], axis=-1)
            placements, values = self._finished(row, H, H)
            yield row, list(map(Optimum, values.tolist(), placements, map(len, groups)))


def stacked(histories: dict[int, History], shape: tuple[int, ...], m: int, n: int) -> History:
    """One history for a batch. Shorter runs repeat their last entry."""
    steps = max((len(each.value) for each in histories.values()), default=1)
    parts = [np.full((int(np.prod(shape)), steps, *core), np.nan) for core in ((), (), (), (m, n))]
    for row, history in histories.items():
        for whole, own in zip(parts, history, strict=True):
            whole[row] = own[np.minimum(np.arange(steps), len(own) - 1)]
    return History(*(part.reshape(shape + part.shape[1:]) for part in parts))
