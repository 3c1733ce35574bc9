"""A batched function as one operation of JAX, for use inside a caller's ``jit`` and ``vmap``.

It is traced only when the caller's program is lowered. So it knows the platform, it has its own
settings, float64 among them, and ``vmap`` gives it a longer batch and not a batch of loops.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jax_utmost.common.types import Array, SameTree, Tree
from jax_utmost.engine import xla


class _Call(NamedTuple):
    function: Callable[..., object]
    static: Hashable
    tree: Tree  # of the shared and the batched arguments
    results: tuple[jax.ShapeDtypeStruct, ...]
    x64: bool

    def lowered(self, platform: str, *leaves: Array) -> list[Array]:
        function = xla.with_hints(functools.partial(self.function, self.static, platform), platform)
        return list(jax.tree.leaves(function(*jax.tree.unflatten(self.tree, leaves))))

    def batched(
        self, bind: Callable[..., list[Array]], leaves: Sequence[Array], axes: Sequence[int | None]
    ) -> list[Array]:
        shared = self.tree.children()[0].num_leaves
        size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
        front = [
            jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(leaves, axes, strict=True)
        ]
        if size == 0 or any(axis is not None for axis in axes[:shared]):
            return list(lax.map(lambda own: bind(*own, call=self), front))
        longer = tuple(jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in self.results)
        return list(bind(*leaves[:shared], *front[shared:], call=self._replace(results=longer)))


def apply(
    function: Callable[..., object],
    static: Hashable,
    results: SameTree,
    shared: object,
    batched: object,
    *,
    x64: bool,
) -> SameTree:
    """``function(static, platform, shared, batched)``, which gives arrays shaped as ``results``.

    It must take further leading axes on ``batched``, and put them before those of its results.
    """
    leaves, tree = jax.tree.flatten((shared, batched))
    call = _Call(function, static, tree, tuple(jax.tree.leaves(results)), x64)
    if primitive := xla.optional(xla.late_primitive, lambda: None):
        flat = primitive.bind(*map(jnp.asarray, leaves), call=call)
    else:
        with xla.plain_settings(jax.config.values["jax_enable_x64"]):
            flat = jax.jit(functools.partial(call.lowered, jax.default_backend()))(*leaves)
    return jax.tree.unflatten(jax.tree.structure(results), flat)
