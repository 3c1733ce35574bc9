"""Derivatives of a user's function, by whichever of JAX's two modes the function allows."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jax_utmost.common.types import Arrays, SameTree, Tree
from jax_utmost.engine import lanes, programs


class Replay(Generic[SameTree]):
    """A function that is traced only once, as an ODE solver takes a second each time."""

    def __init__(self, function: Callable[[Arrays], SameTree], argument: Arrays) -> None:
        self.traced, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(argument)
        self._tree = jax.tree.structure(shapes)

    def __call__(self, argument: Arrays) -> SameTree:
        results = core.jaxpr_as_fun(self.traced)(*jax.tree.leaves(argument))
        return cast(SameTree, jax.tree.unflatten(self._tree, map(jnp.asarray, results)))


def derivatives(function: Callable[[Tree], SameTree], unknowns: Arrays) -> SameTree:
    """Of each result, with the flat unknowns on a new first axis.

    Each array of the unknowns is taken alone, so that JAX skips what does not depend on it.
    """
    leaves, tree = jax.tree.flatten(unknowns)
    replay = function if isinstance(function, Replay) else Replay(function, unknowns)
    backward_only = programs.uses(replay.traced, "custom_vjp_call")

    def in_leaf(index: int) -> Tree:
        def of_leaf(x: Array) -> Tree:
            own = [*leaves[:index], x.reshape(leaves[index].shape), *leaves[index + 1 :]]
            return jax.tree.map(_floats, replay(jax.tree.unflatten(tree, own)))

        x = jnp.ravel(leaves[index])
        if backward_only:
            return jax.tree.map(lambda J: jnp.moveaxis(J, -1, 0), jax.jacrev(of_leaf)(x))
        axes = lanes.sparse(jnp.asarray(np.eye(len(x), dtype=x.dtype)))
        return jax.vmap(lambda dx: jax.jvp(of_leaf, (x,), (dx,))[1])(axes)

    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *map(in_leaf, range(len(leaves))))


def _floats(x: Array) -> Array:
    return x if x.dtype.kind == "f" else x.astype(float)


def by_forward_mode(function: Callable[[Array], SameTree]) -> Callable[[Array], SameTree]:
    """The same function of a vector, whose gradient reverse mode takes from a forward Jacobian.

    Reverse mode cannot go through a ``while_loop``, and forward mode can.
    """

    def tangent(x: Array) -> SameTree:
        held = lax.stop_gradient(x)
        along = jax.vmap(lambda dx: jax.jvp(function, (held,), (dx,)), out_axes=(None, 0))
        values, slopes = along(jnp.eye(len(x), dtype=x.dtype))
        return jax.tree.map(lambda y, J: y + jnp.tensordot(x - held, J, 1), values, slopes)

    return tangent


def may_limit_the_mode(traced: core.ClosedJaxpr) -> bool:
    return programs.uses(traced, "custom_jvp_call", "custom_vjp_call", "while")


@contextlib.contextmanager
def differentiating(titles: Sequence[str], traced: core.ClosedJaxpr) -> Iterator[None]:
    """For tracing the derivatives of functions that have themselves been ``traced``."""
    try:
        yield
    except Exception as error:  # libraries refuse a mode with all kinds of error
        cause = str(error).partition("\n")[0]
        if programs.comes_from(traced, "diffrax"):
            cause = (
                "a design needs two of them, which this adjoint of diffrax does not give. Call "
                "diffeqsolve with adjoint=diffrax.ForwardMode()"
            )
        raise ValueError(
            f"JAX cannot take the derivatives of {' or '.join(titles)}: {cause}"
        ) from error
