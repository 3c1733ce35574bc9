"""The last stage: the best run in one stable orientation, with its CRLB, value and gap."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.directions.bounds import witnesses
from jax_utmost.directions.bounds.certificate import PROVED
from jax_utmost.directions.state import Scenarios, SearchState, SharedInputs, StaticShape
from jax_utmost.engine import lanes, tiles
from jax_utmost.models import AOA
from jax_utmost.models.information import embedded_matrix

# A sensor defines the next axis if it stands out from the earlier ones by this share of the most
# that any does. No regular layout has this sine, so rounding never decides.
_STANDS_OUT = 0.2371


class Answers(NamedTuple):
    """As the fields of a `Design`, in the user's units."""

    directions: Array  # (m, n)
    crlb: Array
    value: Array
    lower_bound: Array
    gap: Array
    witness: Array
    witness_block: Array | None
    gain: Array
    converged: Array
    iterations: Array
    starts: Array


def canonical(H: Array, axes: Array) -> Array:
    """The orthogonal ``(n, n, lanes)`` that acts within the rows of ``axes`` and turns ``H`` so:

    the first sensor goes on the first axis, the next one that is clear of it to the positive side
    of the second, and so on.
    """
    xp = lanes.namespace(H)
    within = lanes.dot(axes[:, :, None], axes[:, None]) + xp.zeros_like(H[:, None, 0])
    # The axes stand behind the sensors, faintly, so that a flat layout still gets a full basis.
    rest = xp.concatenate([lanes.matmul(within, H), 1e-6 * within], axis=1)

    def next_axis(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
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


def turn_of(
    static: StaticShape,
    shared: SharedInputs,
    independent: Array,
    H: Array,
    turned: Array | np.bool_,
) -> Array:
    """Correlated bearings are tied to the frame by their horizontal and vertical angles."""
    free = turned & independent if static.structure.angular else turned.reshape(1)
    return canonical(H, shared.axes * free.astype(H.dtype)[None, None])


def report(
    static: StaticShape,
    flat_bearings: bool,
    shared: SharedInputs,
    scenarios: Scenarios,
    state: SearchState,
    turned: Array,
    used: Array,
) -> Answers:
    """The stage. Unless ``turned``, the directions stay as the run left them.

    ``flat_bearings`` is for bearings in 2-D, which were solved as ranges at right angles to them.
    """
    criterion = static.criterion
    n = static.dim
    k = static.unknowns
    best = state.best.run

    def place(index: Array) -> tuple[Array, Array, Array, Array, tuple[Array, Array | None]]:
        own, H = tiles.gather((scenarios, best.directions), index)
        H = H * static.present(H)[None]
        H = shared.unit(lanes.matmul(turn_of(static, shared, own.independent, H, turned), H))
        even = jnp.broadcast_to(shared.even, H.shape)
        even = (
            shared.held(own.limits.squeezed(even))
            if own.limits and static.structure.limited
            else even
        )
        (size, plain), (C, _) = lanes.for_each(functools.partial(static.measure, own), [H, even])
        gain = 1 - criterion.level_of(size / plain, k)
        C = embedded_matrix(C, static.axes, n)
        if flat_bearings:
            C = AOA.rows(AOA.rows(C)[0].swapaxes(0, 1))[0]
        y, block = witnesses.published(static, shared, tiles.gather(state.proof.witness, index))
        return H.swapaxes(0, 1), C / own.scale[None, None], size, gain, (y, block)

    H, crlb, size, gain, witness = static.tiling.over_block(place, used)
    bounded = scenarios.independent | (not static.structure.angular)
    lower = jnp.where(bounded, jnp.minimum(state.proof.lower, size), jnp.nan)
    has_witness = bounded & (static.structure.closed or not static.structure.angular)
    witness = tiles.pick(has_witness, witness, jax.tree.map(lambda _: jnp.nan, witness))
    value, bound = (criterion.value(each / scenarios.scale, k) for each in (size, lower))
    gap = 1 - lower / size
    converged = (best.converged | (gap <= PROVED)) & (size < jnp.inf)
    work = converged, best.iterations, state.num_starts
    return Answers(H, crlb, value, bound, gap, witness[0], witness[1], gain, *work)
