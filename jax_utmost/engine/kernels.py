"""Compiled functions: each is made once, in the background, and kept on disk."""

import contextlib
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax

from jax_utmost.common.progress import compiling
from jax_utmost.common.threads import core_count
from jax_utmost.common.types import SameTree, Tree
from jax_utmost.engine import cache, devices, xla
from jax_utmost.engine.devices import Device


class _Program(NamedTuple):
    compiled: jax.stages.Compiled
    code: xla.Code | None  # from which another device of the same kind can load it


class _Entry(NamedTuple):
    shapes: Tree  # of the results
    stored: bool  # whether it comes from the disk
    programs: dict[Device, Future[_Program]]  # the first is compiled, and the others are its copies


# The most kernels in memory, each of a few MB for each device. Those used longest ago make way,
# and are then read from disk if they are needed again.
KEPT = 64

_entries: OrderedDict[Hashable, _Entry] = OrderedDict()
_listing, _tracing = threading.Lock(), threading.Lock()
# More compilations at once than there are cores would take more memory, and no less time.
_compilers = threading.Semaphore(core_count())


def lower(
    function: Callable[..., object], platform: str, *arguments: object, fast_compile: bool = False
) -> jax.stages.Lowered:
    with xla.plain_settings(), xla.brisk_tracing():
        return (
            jax.jit(xla.with_hints(function, platform, fast_compile))
            .trace(*arguments)
            .lower(lowering_platforms=("cuda",) if platform == "cuda" else None)
        )


class Kernel:
    """``function`` with its leading ``static`` arguments, on a device.

    These must fix the shapes of the others. Their ``repr``, or else ``key``, names it on disk.
    A ``fast_compile`` kernel is compiled in half the time, and runs several times as slowly.
    """

    def __init__(
        self,
        device: Device,
        function: Callable[..., object],
        *static: object,
        key: Hashable = None,
        fast_compile: bool = False,
    ) -> None:
        self.device, self.function = device, functools.partial(function, *static)
        self.fast_compile = fast_compile
        self.name, self.key = function.__name__, static if key is None else key
        self._compiled: jax.stages.Compiled | None = None

    def _entry(self, arguments: tuple[object, ...]) -> _Entry:
        """With a program for this device, which may not be ready yet."""
        key = self.name, self.key, self.fast_compile, devices.kind_of(self.device)
        if (entry := _recalled(key)) and self.device in entry.programs:
            return entry
        with _tracing, devices.working_on(self.device):
            given = _shapes(arguments)
            entry = _recalled(key) or _remembered(key, self._made(given))
            if self.device not in entry.programs:
                first = next(iter(entry.programs.values()))
                entry.programs[self.device] = self._started(
                    lambda: self._loaded(first.result().code) or self._built(None, given)
                )
            return entry

    def _made(self, given: tuple[object, ...]) -> _Entry:
        """Trace here, and leave the compiling or the loading to a thread."""
        devices.reuse_freed_memory()
        path = cache.path_for(self.name, (self.key, self.fast_compile), self.device)
        stored = cache.load(path)
        lowered: Any = None if stored else self._lowered(given)
        shapes = stored.shapes if stored else _shapes(lowered.out_info)

        def obtained() -> _Program:
            if stored and (program := self._loaded(stored.code)):
                return program
            program = self._built(lowered, given)
            if program.code:
                cache.save(path, cache.Stored(shapes, program.code))
            return program

        return _Entry(shapes, stored is not None, {self.device: self._started(obtained)})

    def _started(self, obtain: Callable[[], _Program]) -> Future[_Program]:
        future = Future[_Program]()

        def work() -> None:
            try:
                with devices.working_on(self.device):
                    future.set_result(obtain())
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=work, name=f"compile {self.name}").start()
        return future

    def _loaded(self, code: xla.Code | None) -> _Program | None:
        if code is None:
            return None
        with _compilers:
            return xla.optional(
                lambda: _Program(xla.deserialize(code, self.device), code), lambda: None
            )

    def _lowered(self, given: tuple[object, ...]) -> jax.stages.Lowered:
        with compiling:
            return lower(
                self.function, self.device.platform, *given, fast_compile=self.fast_compile
            )

    def _built(self, lowered: jax.stages.Lowered | None, given: tuple[object, ...]) -> _Program:
        def plainly() -> jax.stages.Compiled:
            with xla.plain_settings():
                return jax.jit(self.function).lower(*given).compile()

        with contextlib.nullcontext() if lowered else _tracing:
            program = lowered or self._lowered(given)
        with _compilers:
            hits = xla.hits_in_jax_cache()
            compiled = xla.optional(
                lambda: xla.compile_lowered(program, self.device.platform, self.fast_compile),
                plainly,
            )
            if xla.hits_in_jax_cache() != hits:
                return _Program(compiled, None)
            code = xla.optional(lambda: xla.serialize(compiled, self.device), lambda: None)
            return _Program(compiled, code)

    def ahead(self, *arguments: object) -> Tree:
        """Start compiling for such arguments, and give the shapes of the results."""
        return self._entry(arguments).shapes

    def __call__(self, *arguments: object) -> Tree:
        """Call it within `devices.working_on`."""
        if self._compiled is None:
            entry = self._entry(arguments)
            program = entry.programs[self.device]
            with contextlib.nullcontext() if entry.stored or program.done() else compiling:
                self._compiled = program.result().compiled
        return self._compiled(*arguments)


def _shapes(tree: SameTree) -> SameTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def _recalled(key: Hashable) -> _Entry | None:
    """A kernel that is in memory, unless its compilation has failed."""
    with _listing:
        entry = _entries.get(key)
        if entry is None or any(
            program.done() and program.exception() for program in list(entry.programs.values())
        ):
            return None
        _entries.move_to_end(key)
        return entry


def _remembered(key: Hashable, entry: _Entry) -> _Entry:
    with _listing:
        _entries[key] = entry
        while len(_entries) > KEPT:
            _entries.popitem(last=False)
    return entry
