"""The last stage: the best run in one stable orientation, with its CRLB, value and gap."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jax_utmost.engine import lanes, tiles
from jax_utmost.engine.lanes import Array, Operator
from jax_utmost.search.certificate import PROVED
from jax_utmost.search.state import Form, Proof, Scenarios, State, Task

Rows = Callable[[Array], list[Array]]  # `Model.rows`

# A sensor defines the next axis if it stands out from the earlier ones by this share of the most
# that any does. No regular layout has this sine, so rounding never decides.
_STANDS_OUT = 0.2371


class Answers(NamedTuple):
    """As the fields of a `Design`, in the user's units."""

    directions: Any  # (m, n)
    crlb: Any
    value: Any
    lower_bound: Any
    gap: Any
    witness: Any
    gain: Any
    converged: Any
    iterations: Any
    starts: Any


def jacobian(rows: Rows, factor: Array, H: Array) -> Array:
    """The whitened Jacobian ``(n, readings, lanes)`` of directions ``(n, m, lanes)``."""
    parts = [Operator.of(factor).times(each) for each in rows(H)]
    return lanes.namespace(*parts).concatenate(parts, axis=1)


def canonical(H: Array, axes: Array) -> Array:
    """The orthogonal ``(n, n, lanes)`` that acts within the rows of ``axes`` and turns ``H`` so:

    the first sensor goes on the first axis, the next one that is clear of it to the positive side
    of the second, and so on.
    """
    xp = lanes.namespace(H)
    within = lanes.dot(axes[:, :, None], axes[:, None]) + xp.zeros_like(H[:, None, 0])
    # The axes stand behind the sensors, faintly, so that a flat layout still gets a full basis.
    rest = xp.concatenate([lanes.matmul(within, H), 1e-6 * within], axis=1)

    def next_axis(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rest, left, turn = carry
        squares = lanes.dot(rest, rest)
        first = lanes.first_of(squares >= _STANDS_OUT**2 * lanes.largest(squares)[None])
        axis = lanes.dot(left, lanes.total(xp.where(first[None], rest, 0), 1)[:, None])
        axis = axis * (lanes.dot(axes[j], axes[j]) / (lanes.length(axis) + lanes.tiny(H)))[None]
        return (
            rest - axis[:, None] * lanes.dot(rest, axis[:, None])[None],
            left - axis[:, None] * axis[None],
            turn + axes[j][:, None] * axis[None],
        )

    return lanes.repeat(len(H), next_axis, (rest, within, lanes.identity(within) - within))[2]


def turn_of(form: Form, task: Task, independent: Array, H: Array, turned: Array) -> Array:
    """Correlated bearings are tied to the frame by their horizontal and vertical angles."""
    free = turned & independent if form.bearings else turned[None]
    return canonical(H, task.axes * free.astype(H.dtype)[None, None])


def report(
    form: Form,
    rows: Rows,
    task: Task,
    scenarios: Scenarios,
    state: State,
    turned: Array,
    used: Array,
) -> Answers:
    """The stage. Unless ``turned``, the directions stay as the run left them."""
    criterion, n, best = form.criterion, form.dim, state.best.run

    def place(index: Array) -> tuple[Array, ...]:
        own, H = tiles.gather((scenarios, best.directions), index)
        H = lanes.matmul(turn_of(form, task, own.independent, H, turned), H)
        H = task.held(lanes.unit(H))
        size, C = criterion.measure(jacobian(rows, own.factor, H))
        even = jnp.broadcast_to(task.even, H.shape)
        gain = 1 - (
            size / criterion.measure(jacobian(rows, own.factor, even))[0]
        ) ** criterion.power(n)
        return H.swapaxes(0, 1), C / own.scale[None, None], size, gain

    H, crlb, size, gain = tiles.each_tile(place, *form.tiling[:2], used)
    bounded = scenarios.independent | (not form.bearings)
    proof = tiles.pick(bounded, state.proof, Proof(jnp.nan, jnp.nan))
    lower = jnp.minimum(proof.lower, size)
    value, bound = (criterion.value(each / scenarios.scale, n) for each in (size, lower))
    gap = 1 - lower / size
    converged = (best.converged | (gap <= PROVED)) & (size < jnp.inf)
    return Answers(
        H, crlb, value, bound, gap, proof.witness, gain, converged, best.iterations, state.spent
    )
