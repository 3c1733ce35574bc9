"""The stage that repeats the best runs, to record their histories."""

import jax.numpy as jnp
from jax import Array, lax

from jax_utmost.bfgs import descent
from jax_utmost.bfgs.coupling import Coupling
from jax_utmost.directions.search import runs
from jax_utmost.directions.state import Scenarios, SearchState, SharedInputs, StaticShape
from jax_utmost.engine import lanes, tiles

# The state, the trace, the next place in it, and any coupling.
Recording = tuple[descent.DescentState, Array, Array, Coupling | None]


def replay(
    static: StaticShape,
    dtype: str,
    length: int,
    shared: SharedInputs,
    scenarios: Scenarios,
    state: SearchState,
    rows: Array,
) -> Array:
    """The best runs of a tile of ``rows`` again: for each step H, and the two residuals."""
    assert state.best.start is not None
    inputs = shared, *tiles.gather((scenarios, state.best.start, state.best.cold), rows)
    shared, own, H, cold = lanes.cast(inputs, dtype)

    def entries(H: Array, primal: Array, dual: Array) -> Array:
        flat = H.swapaxes(-3, -2).reshape(*H.shape[:-3], -1, len(rows))
        return jnp.concatenate([flat, primal[..., None, :], dual[..., None, :]], axis=-2)

    def step(carry: Recording) -> Recording:
        now, trace, index, coupling = carry
        coupling = coupling and runs.coupling_at(static, problem, now, coupling)
        now = descent.advance(static.criterion, static.axes, problem, now, coupling)
        entry = entries(now.point.place.H, 0 * now.length, jnp.sqrt(now.residual))
        return now, trace.at[index].set(entry), index + 1, coupling

    before = jnp.zeros((0, static.sensors * static.dim + 2, len(rows)), dtype)
    if runs.opening_steps(static):
        opened, path = runs.admm_steps(static, shared, own.factor, H)
        # The residuals are means over the sensors, in which padding has no part.
        real = jnp.sqrt(static.sensors / lanes.total(static.present(H)))[None]
        before = entries(path.H, real * path.primal, real * path.dual)
        H = jnp.where(cold > 0, opened, H)
    problem, first = runs.begin_finish(
        static, shared, own, H, cold, jnp.full_like(H[0, 0], jnp.inf)
    )
    trace = jnp.zeros((length, *before.shape[1:]), dtype)
    coupling = Coupling.unused(static.sensors) if runs.coupled_from(static) else None
    trace = lax.while_loop(
        lambda carry: ~carry[0].done.all() & (carry[2] < length),
        step,
        (first, trace, jnp.int32(0), coupling),
    )[1]
    return tiles.as_rows(jnp.concatenate([before, trace]))
