"""Tracing a user's functions with their constants as the user gave them."""

import gc
import weakref
from collections.abc import Callable

import jax
import numpy as np
from jax.extend import core

from jax_utmost.common.checks import is_traced
from jax_utmost.common.text import number
from jax_utmost.engine import programs, xla
from jax_utmost.models.user_functions import forget_traces

ROUNDING = (
    "The bound rests on rounding, and may be far too low: the readings can hardly tell some of the "
    "unknowns apart. Count times and positions from a nearby origin, or leave one of them out."
)


def _copies(traced: core.ClosedJaxpr) -> list[weakref.ref[np.ndarray]]:
    """The 32-bit constants that JAX has made. It holds a weak reference to those it was given."""
    return [
        weakref.ref(each.base)
        for each in programs.constants(traced)
        if isinstance(each, np.ndarray)
        and type(each) is not np.ndarray
        and (each.dtype in (np.float32, np.complex64) or (each.dtype == np.int32 and each.ndim))
        and isinstance(each.base, np.ndarray)
        and not weakref.getweakrefcount(each.base)
    ]


def in_float64(function: Callable[..., object], *arguments: object) -> core.ClosedJaxpr:
    """The trace, without any constant that an earlier trace has left stale or rounded.

    JAX keeps its 32-bit copy of a NumPy array for as long as any trace uses it, and hands it out in
    float64 too. Such a copy outlives our own trace, until JAX's caches are cleared.
    """

    def traced() -> core.ClosedJaxpr:
        with xla.plain_settings():
            return jax.make_jaxpr(lambda *given: function(*given))(*arguments)

    if programs.calls_outside_jax(found := traced()):
        forget_traces()
        found = traced()
    if not (copies := _copies(found)):
        return found
    del found
    for release in (lambda: None, gc.collect, jax.clear_caches, gc.collect):
        release()
        if all(each() is None for each in copies):
            return traced()
    raise ValueError(
        "JAX holds a constant of your functions in float32, from a trace that you still keep: "
        'call jax.config.update("jax_enable_x64", True) before you use the functions yourself'
    )


def coarse_constants(traced: core.ClosedJaxpr) -> list[str]:
    """A note if a constant is in float32, whose steps are large beside its differences."""
    for constant in programs.constants(traced):
        if getattr(constant, "dtype", None) == np.float32 and not is_traced(constant):
            values = np.atleast_1d(np.asarray(constant))
            if not values.size or not np.isfinite(values).all():
                continue
            steps, spread = np.spacing(abs(values).max(0)), np.ptp(values, axis=0)
            # Entries that are meant to be equal differ by a few steps at most.
            if np.any((steps > 1e-4 * spread) & (spread > 4 * steps)):
                return [
                    f"A constant of shape {values.shape} is in float32, so it is rounded to steps "
                    f"of {number(steps.max(), 2)}. Make it with NumPy, or turn on jax_enable_x64."
                ]
    return []
