"""Calling the user's functions, and taking their arrays. An error names the one at fault."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_utmost.common import checks
from jax_utmost.common.types import Arrays, Tree

UserFunction = Callable[..., Tree]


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


def call(role: str, function: UserFunction, scenario: Arrays = None, **arguments: Arrays) -> Arrays:
    """Its result as real arrays. It gets the ``scenario`` last, if there is one and it takes it."""
    name, given = title(role, function), ", ".join(arguments)
    if scenario is not None and _takes(function, len(arguments) + 1):
        arguments["scenario"] = scenario
    elif not _takes(function, len(arguments)):
        raise ValueError(
            f"{name} must take ({given}), and then the scenario only if scenarios are given"
        )
    shapes = "; ".join(f"{key} has {describe(x)}" for key, x in arguments.items())
    try:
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


@contextlib.contextmanager
def differentiating(titles: Sequence[str]) -> Iterator[None]:
    """For tracing the derivatives of functions that have themselves been traced."""
    try:
        yield
    except (TypeError, ValueError, NotImplementedError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(
            f"JAX cannot take the derivatives of {' or '.join(titles)}: {cause}"
        ) from error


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
