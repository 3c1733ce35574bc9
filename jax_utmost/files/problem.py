"""A problem file: Python that defines ``problem``, a dict of the arguments of `optimize`."""

import contextlib
import inspect
import linecache
import sys
import traceback
import types
from collections.abc import Iterator, Mapping
from pathlib import Path

import jax
import numpy as np

from jax_utmost.common.types import Tree
from jax_utmost.engine import devices
from jax_utmost.files.formats.text import reading
from jax_utmost.files.settings.keys import refuse_unknown
from jax_utmost.search.optimize import optimize


def _errors(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


def _line_in(path: Path, error: BaseException) -> tuple[int, BaseException] | None:
    """The last line of the file that was running, and the error that passed it."""
    for each in reversed(list(_errors(error))):
        if isinstance(each, SyntaxError) and each.filename == str(path.absolute()):
            return each.lineno or 1, each
        for frame in reversed(traceback.extract_tb(each.__traceback__)):
            if frame.filename == str(path.absolute()):
                return frame.lineno or 1, each
    return None


@contextlib.contextmanager
def showing_lines_of(path: Path | None) -> Iterator[None]:
    """An error that comes from the user's file becomes a `ValueError` that shows its line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if path is None or not (found := _line_in(path, error)):
            raise
        line, cause = found
        words = str(error)
        if cause is error and type(error) is not ValueError:
            words = f"{type(error).__name__}: {getattr(error, 'msg', None) or words}"
        linecache.checkcache(str(path.absolute()))
        text = linecache.getline(str(path.absolute()), line).strip()
        first = words.strip().partition("\n")[0]
        raise ValueError(f"{path}, line {line}: {first}\n    {text}") from None


def run_problem_file(path: Path) -> dict[str, Tree]:
    """It runs in float64, finds the modules beside it, and has the usual short names."""
    if path.suffix.lower() != ".py":
        raise ValueError(f"{path} is no problem file, which is Python and ends in .py")
    with reading(path):
        source = path.read_bytes()
    module = types.ModuleType("jax_utmost_problem")
    vars(module).update(
        __file__=str(path.absolute()), ju=sys.modules["jax_utmost"], jax=jax, jnp=jax.numpy, np=np
    )
    sys.modules[module.__name__] = module  # as a dataclass looks its module up
    sys.path.insert(0, folder := str(path.absolute().parent))
    try:
        with showing_lines_of(path), devices.working_on(devices.host_or(devices.find_device())):
            exec(compile(source, str(path.absolute()), "exec", dont_inherit=True), vars(module))
    finally:
        sys.path.remove(folder)
    with reading(path):
        return check_arguments(vars(module).get("problem"))


def check_arguments(problem: object) -> dict[str, Tree]:
    if not isinstance(problem, Mapping):
        raise ValueError(
            "problem must be defined as a dict of the arguments of optimize, such as "
            "problem = dict(model=model, design=ju.Interval(0, 10, 2), unknowns=[[1, 0.5]])"
        )
    refuse_unknown("key of problem", problem, inspect.signature(optimize).parameters)
    if missing := [name for name in ("model", "design", "unknowns") if name not in problem]:
        raise ValueError(f"problem lacks the key {missing[0]!r}")
    return dict(problem)
