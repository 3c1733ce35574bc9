"""The whole search as one pure function: the same stages and rounds, sequenced on the device."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_utmost.engine import lanes, operation, tiles
from jax_utmost.engine.tiles import Tiling
from jax_utmost.models.criteria import Criterion
from jax_utmost.search import answers, certificate, climb, runs, sides, starts
from jax_utmost.search.plan import Round
from jax_utmost.search.starts import Wave
from jax_utmost.search.state import Form, Scenarios, State, Task, Traits, blank


class Recipe(NamedTuple):
    """What is static in a search."""

    criterion: Criterion
    traits: Traits
    rounds: tuple[Round, ...]
    races: bool


class Found(NamedTuple):
    """NaN for a scenario with a fault."""

    directions: Any  # (m, n)
    value: Any
    lower_bound: Any
    witness: Any
    converged: Any  # one or zero
    unturned: Any  # (n, m), the directions as the run left them
    sensitivity: Any  # (k, k), minus the value's derivative in their information, for scale one


def _play(
    form: Form, task: Task, scenarios: Scenarios, state: State, guide: Array, wave: Wave
) -> State:
    """One round, from the first ``wave`` on."""
    total, most, dtype = state.open.size * wave.starts, form.tiling.jobs, guide.dtype

    def one(number: Array, later: State) -> State:
        place, first = jnp.divmod(number * most, wave.starts)
        own = wave.at(place, first, jnp.minimum(total - number * most, most))
        H = given = starts.propose(form, task, scenarios, state, guide, own)
        if runs.opening_steps(form):
            cold = own.at(place, first, jnp.where(own.cold > 0, own.used, 0))
            opened = runs.open_runs(form, dtype, task, scenarios.factor, state, H, cold)
            H = jnp.where(own.cold > 0, opened, H)
        ended = runs.finish_runs(form, dtype, task, scenarios, state, H, own)
        return runs.choose(form, later, given, ended, own)

    return lax.fori_loop(jnp.int32(0), -(-total // most), one, state)


def _search(form: Form, recipe: Recipe, task: Task, scenarios: Scenarios, used: Array) -> State:
    def one_round(carry: tuple[State, Array], round: Any) -> tuple[Any, None]:
        (state, guide), (packed, enough, steps, widest) = carry, round
        state = certificate.check(form, task, scenarios, state, enough, widest)
        if not form.traits.angular:
            climbing = state._replace(open=tiles.Subset.of(state.open.chosen & (steps > 0)))
            climbed, vectors = climb.climb(form, task, scenarios, climbing, steps)
            state, guide = climbed._replace(open=state.open), jnp.where(steps > 0, vectors, guide)
        return (_play(form, task, scenarios, state, guide, Wave(packed)), guide), None

    rounds = *recipe.rounds, Round(starts.Kind.RANDOM, 0)  # the last one only checks
    waves = [
        (each.kind, stream, each.starts, each.cold and form.traits.admm, recipe.races, 0, 0, 0)
        for stream, each in enumerate(rounds)
    ]
    _, _, enough, steps, widest = zip(*rounds, strict=True)
    table = (
        *(np.array(each, np.int32) for each in (waves, enough, steps)),
        np.array(widest, task.proof.dtype),
    )
    state = blank(form, scenarios, used)
    if form.traits.closed:
        state = certificate.close_form(form, task, scenarios, state, used)
    guide = jnp.zeros((form.tiling.block, starts.guide_rows(form), form.sensors), task.proof.dtype)
    return lax.scan(one_round, (state, guide), table)[0][0]


def _found(recipe: Recipe, platform: str, task: Task, scenarios: Scenarios) -> Found:
    shape, (n, m, _) = scenarios.scale.shape, task.fixed.shape
    size, tiling = scenarios.scale.size, Tiling.of(platform, m, scenarios.scale.size)
    block, used = -(-size // tiling.tile) * tiling.tile, jnp.int32(size)
    jobs = max(block, min(tiling.jobs, 8 * tiling.tile)) if platform == "cpu" else tiling.jobs
    form = Form(recipe.criterion, m, m, n, recipe.traits, tiling._replace(block=block, jobs=jobs))
    index = np.minimum(np.arange(block), size - 1)
    own = jax.tree.map(lambda x: x.reshape(size, *x.shape[len(shape) :])[index], scenarios)
    state = _search(form, recipe, task, own, used)
    best = state.best.run
    # Only `best_directions` gives the directions, and it takes no more than W.
    if recipe.traits == Traits():
        state = sides.surround(form, task, own, state, used)
    found = answers.report(form, False, task, own, state, jnp.array(True), used)

    def sensitivity(rows: Array) -> Array:
        some, H, S = tiles.gather((own, best.directions, best.S), rows)
        return recipe.criterion.sensitivity(form.measure(some, H)[1], S)

    converged = found.converged.astype(own.scale.dtype)
    slope = tiles.each_tile(sensitivity, form.tiling.tile, block, used)
    every = Found(
        found.directions,
        found.value,
        found.lower_bound,
        found.witness,
        converged,
        best.directions,
        slope,
    )
    every = tiles.pick(own.fault == 0, every, Found(*[jnp.nan] * len(every)))
    return jax.tree.map(lambda x: x[:size].reshape(shape + x.shape[1:]), every)


def search(recipe: Recipe, task: Task, scenarios: Scenarios) -> Found:
    """For scenarios with any leading axes. Under ``vmap`` they all join one block."""
    (n, m, _), like = task.fixed.shape, scenarios.scale
    cores = (m, n), (), (), (m,), (), (n, m), (n - len(recipe.traits.known),) * 2
    shapes = Found(*(jax.ShapeDtypeStruct(like.shape + core, like.dtype) for core in cores))
    if not like.size:
        return jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)
    task, wide = lanes.cast(task, like.dtype), like.dtype == np.float64
    found: Found = operation.apply(_found, recipe, shapes, task, scenarios, x64=wide)
    return found
