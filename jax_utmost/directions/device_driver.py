"""The whole search as one pure function: the same stages and rounds, sequenced on the device."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.common.types import Tree
from jax_utmost.directions.bounds import certificate, tighten_bound
from jax_utmost.directions.search import answers, runs, sides, starts
from jax_utmost.directions.search.plan import Round
from jax_utmost.directions.search.starts import StartBatch
from jax_utmost.directions.state import (
    Scenarios,
    SearchState,
    SharedInputs,
    StaticShape,
    Structure,
    blank,
)
from jax_utmost.engine import lanes, operation, tiles
from jax_utmost.engine.tiles import Tiling
from jax_utmost.models.criteria import Criterion


class Recipe(NamedTuple):
    """What is static in a search."""

    criterion: Criterion
    structure: Structure
    rounds: tuple[Round, ...]
    races: bool


class Found(NamedTuple):
    """NaN for a scenario with a fault."""

    directions: Array  # (m, n)
    value: Array
    lower_bound: Array
    witness: Array
    converged: Array  # one or zero
    unturned: Array  # (n, m), the directions as the run left them
    sensitivity: Array  # (k, k), minus the value's derivative in their information, for scale one


def _search(
    static: StaticShape, recipe: Recipe, shared: SharedInputs, scenarios: Scenarios, used: Array
) -> SearchState:
    def one_round(
        carry: tuple[SearchState, Array], round: Tree
    ) -> tuple[tuple[SearchState, Array], None]:
        (state, guide), (packed, enough, steps, widest) = carry, round
        state = certificate.check(static, shared, scenarios, state, enough, widest)
        if not static.structure.angular:
            tightening = state._replace(open=tiles.ChosenRows.of(state.open.chosen & (steps > 0)))
            tightened, vectors = tighten_bound.tighten(static, shared, scenarios, tightening, steps)
            state = tightened._replace(open=state.open)
            guide = jnp.where(steps > 0, vectors, guide)
        state = runs.run_round(
            static, guide.dtype.name, shared, scenarios, state, guide, StartBatch(packed)
        )
        return (state, guide), None

    rounds = *recipe.rounds, Round(starts.Kind.RANDOM, 0)  # the last one only checks
    batches = [
        (each.kind, stream, each.starts, each.cold and static.structure.admm, recipe.races, 0, 0, 0)
        for stream, each in enumerate(rounds)
    ]
    enough, steps, widest = zip(*((x.enough, x.tighten, x.widest) for x in rounds), strict=True)
    table = (
        *(np.array(each, np.int32) for each in (batches, enough, steps)),
        np.array(widest, shared.proof.dtype),
    )
    state = blank(static, scenarios, used)
    if static.structure.closed:
        state = certificate.close_form(static, shared, scenarios, state, used)
    guide = jnp.zeros(
        (static.tiling.block, starts.guide_rows(static), static.sensors), shared.proof.dtype
    )
    return lax.scan(one_round, (state, guide), table)[0][0]


def _found(recipe: Recipe, platform: str, shared: SharedInputs, scenarios: Scenarios) -> Found:
    shape = scenarios.scale.shape
    n, m, _ = shared.fixed.shape
    size = scenarios.scale.size
    tiling = Tiling.within_caller(platform, m, size)
    block = -(-size // tiling.tile) * tiling.tile
    used = jnp.int32(size)
    jobs = max(block, min(tiling.jobs, 8 * tiling.tile)) if platform == "cpu" else tiling.jobs
    static = StaticShape(
        recipe.criterion, m, m, n, recipe.structure, tiling._replace(block=block, jobs=jobs)
    )
    index = np.minimum(np.arange(block), size - 1)
    own = jax.tree.map(lambda x: x.reshape(size, *x.shape[len(shape) :])[index], scenarios)
    state = _search(static, recipe, shared, own, used)
    best = state.best.run
    # Only `best_directions` gives the directions, and its problems have the plain structure.
    if recipe.structure == Structure():
        state = sides.surround(static, shared, own, state, used)
    found = answers.report(static, False, shared, own, state, jnp.array(True), used)

    def sensitivity(rows: Array) -> Array:
        some, H, S = tiles.gather((own, best.directions, best.S), rows)
        return recipe.criterion.sensitivity(static.measure(some, H)[1], S)

    converged = found.converged.astype(own.scale.dtype)
    slope = tiles.each_tile(sensitivity, static.tiling.tile, block, used)
    every = Found(
        found.directions,
        found.value,
        found.lower_bound,
        found.witness,
        converged,
        best.directions,
        slope,
    )
    every = tiles.pick(own.fault == 0, every, Found._make([jnp.nan] * len(every)))
    return jax.tree.map(lambda x: x[:size].reshape(shape + x.shape[1:]), every)


def search(recipe: Recipe, shared: SharedInputs, scenarios: Scenarios) -> Found:
    """For scenarios with any leading axes. Under ``vmap`` they all join one block."""
    n, m, _ = shared.fixed.shape
    like = scenarios.scale
    cores = (m, n), (), (), (m,), (), (n, m), (n - len(recipe.structure.known),) * 2
    shapes = Found._make(jax.ShapeDtypeStruct(like.shape + core, like.dtype) for core in cores)
    if not like.size:
        return jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)
    shared = lanes.cast(shared, like.dtype)
    wide = like.dtype == np.float64
    found: Found = operation.apply(_found, recipe, shapes, shared, scenarios, x64=wide)
    return found
