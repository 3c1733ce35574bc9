"""Calling the user's functions, and taking their arrays. An error names the one at fault."""

import contextlib
import contextvars
import inspect
import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common import checks
from jax_utmost.common.types import Arrays, Tree
from jax_utmost.engine import xla

UserFunction = Callable[..., Tree]

_SCENARIO_PLACES = {"build": 1, "constraints": 1}
_SCENARIO_PLACES |= dict.fromkeys(("readings", "information", "sigma", "cov"), 2)

_traces = xla.TraceCache()
# Set where the caller traces a function, and may run it one operation at a time.
in_callers_trace = contextvars.ContextVar("in_callers_trace", default=False)


class ModelWarning(UserWarning):
    """A result may not be what was meant. Results that have notes say so in those."""


def forget_traces() -> None:
    """JAX keeps the trace of a ``scan``'s body or a ``jit`` with the globals that it then had."""
    _traces.forget()


def title(role: str, function: object) -> str:
    """Such as "readings (doppler)"."""
    name = getattr(function, "__name__", role)
    return role if name in (role, "<lambda>") else f"{role} ({name})"


def describe(tree: object) -> str:
    if isinstance(tree, Mapping):
        return "{" + ", ".join(f"{key!r}: {describe(x)}" for key, x in tree.items()) + "}"
    return f"shape {tree.shape}" if hasattr(tree, "shape") else type(tree).__name__


def _takes(function: UserFunction, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True


def replaced_defaults(functions: Mapping[str, UserFunction]) -> list[str]:
    """A note on each function, by its role, in which a scenario takes the place of a default."""
    notes = []
    for role, function in functions.items():
        place = _SCENARIO_PLACES.get(role)
        if place is None or not _takes(function, place) or not _takes(function, place + 1):
            continue
        with contextlib.suppress(ValueError):  # it has no signature
            taker = [*inspect.signature(function).parameters.values()][place:][:1]
            notes += [
                f"The scenario takes the place of the default of {each.name!r} in "
                f"{title(role, function)}. If that is meant, name the argument 'scenario' or take "
                "its default away. If not, put a * before it."
                for each in taker
                if each.default is not each.empty and not each.name.startswith("scenario")
            ]
    return notes


def call(role: str, function: UserFunction, scenario: Arrays = None, **arguments: Arrays) -> Arrays:
    """Its result as real arrays. It gets the ``scenario`` last, if there is one and it takes it."""
    name, given = title(role, function), ", ".join(arguments)
    if scenario is not None and _takes(function, len(arguments) + 1):
        arguments["scenario"] = scenario
    elif not arguments:
        raise ValueError(f"{name} is a function, so it must take a scenario, and one must be given")
    elif not _takes(function, len(arguments)):
        raise ValueError(
            f"{name} must take ({given}), and then the scenario only if scenarios are given"
        )
    shapes = "; ".join(f"{key} has {describe(x)}" for key, x in arguments.items())
    try:
        with contextlib.nullcontext() if in_callers_trace.get() else _traces.in_use():
            result = function(*arguments.values())
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{name} cannot be traced by JAX: use jax.numpy in place of numpy and math, jnp.where "
            "in place of if and of boolean masks, and no float() or int() of an argument"
        ) from error
    except KeyError as error:
        raise ValueError(f"{name} asks for the key {error}, which is missing: {shapes}") from error
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(
            f"{name} failed ({cause}). Write it with jax.numpy, for all sensors and one point: "
            f"{shapes}"
        ) from error
    return _real(name, result)


class FunctionFailed(ValueError):
    """For some values, as an ODE solver does that runs out of steps."""


@contextlib.contextmanager
def failures_named(titles: Sequence[str]) -> Iterator[None]:
    """For running kernels in which the user's functions may raise an error, from a callback."""

    def quiet(_: logging.LogRecord) -> bool:
        return False

    # JAX would print its own traceback of that error, once for each thread.
    (logger := logging.getLogger("jax._src.callback")).addFilter(quiet)
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        causes = re.findall(r"(?m)^[\w.]*(?:Error|Exception): (.*)", str(error))
        if not (causes and "allback" in str(error)):
            raise
        raise FunctionFailed(f"{' or '.join(titles)} failed as it ran: {causes[-1]}") from error
    finally:
        logger.removeFilter(quiet)


def _real(name: str, result: object) -> Arrays:
    if isinstance(result, Mapping):
        return {key: _real(name, each) for key, each in result.items()}
    try:
        array = jnp.asarray(result)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must return an array or a dict of arrays, not {describe(result)}"
        ) from None
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must return real numbers: give the real and imaginary parts")
    return array


def arrays(name: str, tree: object) -> Arrays:
    """A dict of real arrays, or one such array. Traced ones pass as they are."""
    if isinstance(tree, Mapping):
        return {key: arrays(f"{name}[{key!r}]", each) for key, each in tree.items()}
    if any(map(checks.is_traced, jax.tree.leaves(tree))):
        return jnp.asarray(tree)
    return checks.real_array(name, tree).astype(np.float64)


def scenario_arrays(name: str, tree: Tree) -> Arrays:
    """Whole numbers and booleans stay so. A list is an array, and a tuple is a tree."""
    if tree is None or checks.is_traced(tree):
        return tree
    if isinstance(tree, Mapping):
        return {key: scenario_arrays(f"{name}[{key!r}]", each) for key, each in tree.items()}
    if isinstance(tree, tuple):
        parts, layout = jax.tree.flatten(tree, is_leaf=lambda x: x is not tree)
        return jax.tree.unflatten(layout, [scenario_arrays(name, each) for each in parts])
    if getattr(tree, "dtype", None) == np.dtype(bool):
        return np.asarray(tree)
    array = checks.real_array(name, tree)
    return array.astype(np.float64 if array.dtype.kind == "f" else np.int64, copy=False)


def flat(tree: object) -> Array:
    """All the numbers in a row, with the keys sorted."""
    parts = [jnp.ravel(each) for each in jax.tree.leaves(tree)]
    return jnp.concatenate([jnp.zeros(0), *parts]) if len(parts) != 1 else parts[0].astype(float)


def labels(tree: Arrays, name: str) -> list[str]:
    """A name for each number of `flat`, such as "position[2]"."""
    if isinstance(tree, Mapping):
        return [label for key in sorted(tree) for label in labels(tree[key], str(key))]
    return [
        f"{name}{list(index) if index else ''}"
        for index in np.ndindex(() if tree is None else tree.shape)
    ]
