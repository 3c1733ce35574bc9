"""The stage of ``solve(method="paper")``."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jax_utmost.admm import paper
from jax_utmost.common.types import Tree
from jax_utmost.directions.search.scenarios import RawInputs
from jax_utmost.directions.search.starts import StartBatch
from jax_utmost.directions.state import Runs, Scenarios, SearchState, SharedInputs, StaticShape
from jax_utmost.engine import lanes, tiles
from jax_utmost.models import hybrid


def paper_runs(
    static: StaticShape,
    dtype: str,
    limit: int,
    record: bool,
    shared: SharedInputs,
    given: RawInputs,
    scenarios: Scenarios,
    state: SearchState,
    starts: Array,
    rho: Array,
    batch: StartBatch,
) -> tuple[Runs, Array]:
    """Algorithms 1 to 3 in the user's own units. With ``record``, the first tile's traces too."""
    solve: Callable[..., Tree] = functools.partial(paper.solve, static.criterion, limit, record)
    tile = min(static.tiling.tile, 4) if static.tiling.stride == 1 else static.tiling.tile

    def some(jobs: Array) -> tuple[Runs, Array]:
        inputs = given, scenarios.scale, state.best.run.y
        own, scale, y = tiles.gather(inputs, batch.owners(state, jobs))
        Phi, R = own.models[0].unified(hybrid.whiteners(own.models)[0].matrix)
        H = tiles.gather(starts, jobs).swapaxes(0, 1)
        numbers = own.over_ranges(own.models[0], Phi), R, H, rho, jnp.sqrt(shared.tolerance)
        numbers = lanes.cast(numbers, dtype)
        ready = lanes.in_turn(jax.vmap(paper.setup), *tiles.as_rows(numbers[:2]))
        axes = -1, -1, -1, None, None, None, 0
        end = jax.vmap(solve, axes, -1)(*numbers, shared.free[:, 0] > 0, ready)
        H, size = lanes.cast((end.best_H.swapaxes(0, 1), end.best), starts.dtype)
        unknown = jnp.ones_like(y), jnp.zeros_like(H[:, :1] * H[None, :, 0])
        return Runs(H, size * scale, *unknown, end.converged, end.iterations), end.trace

    ended, trace = tiles.each_tile(some, tile, tile if record else len(starts), batch.used)
    return ended, trace
