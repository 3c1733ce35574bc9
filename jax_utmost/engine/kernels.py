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
from jax_utmost.common.types import Tree
from jax_utmost.engine import cache, devices, xla
from jax_utmost.engine.devices import Device


class _Entry(NamedTuple):
    shapes: Tree  # of the results
    compiled: Future[Any]
    stored: bool  # whether it comes from the disk


# The most kernels in memory, each of a few MB. Those used longest ago make way, and are then read
# from disk if they are needed again.
KEPT = 64

_entries: OrderedDict[Hashable, _Entry] = OrderedDict()
_listing, _tracing = threading.Lock(), threading.Lock()
# More compilations at once than there are cores would take more memory, and no less time.
_compilers = threading.Semaphore(core_count())


def lower(
    function: Callable[..., Any], platform: str, *arguments: Tree, fast_compile: bool = False
) -> Tree:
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
        function: Callable[..., Any],
        *static: Hashable,
        key: Hashable = None,
        fast_compile: bool = False,
    ) -> None:
        self.device, self.function = device, functools.partial(function, *static)
        self.fast_compile = fast_compile
        self.name, self.key = function.__name__, static if key is None else key

    def _entry(self, arguments: tuple[Any, ...]) -> _Entry:
        key = self.name, self.key, self.fast_compile, self.device
        if entry := _recalled(key):
            return entry
        with _tracing, devices.working_on(self.device):
            return _recalled(key) or _remembered(key, self._made(arguments))

    def _made(self, arguments: tuple[Any, ...]) -> _Entry:
        """Trace here, and leave the compiling or the loading to a thread."""
        key = self.key, self.fast_compile
        path, given = cache.path_for(self.name, key, self.device), _shapes(arguments)
        stored, future = cache.load(path), Future[Any]()
        lowered: Any = None if stored else self._lowered(given)
        shapes = stored.shapes if stored else _shapes(lowered.out_info)

        def obtained() -> Tree:
            if stored:
                load = functools.partial(xla.deserialize, stored.code, self.device)
                if loaded := xla.optional(load, lambda: None):
                    return loaded
            with contextlib.nullcontext() if lowered else _tracing:
                program = lowered or self._lowered(given)
            hits = xla.hits_in_jax_cache()
            compiled = self._compiled(program, given)
            if xla.hits_in_jax_cache() == hits:
                cache.save(path, shapes, compiled)
            return compiled

        def work() -> None:
            try:
                with _compilers, devices.working_on(self.device):
                    future.set_result(obtained())
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=work, name=f"compile {self.name}").start()
        return _Entry(shapes, future, stored is not None)

    def _lowered(self, given: Tree) -> Tree:
        with compiling:
            return lower(
                self.function, self.device.platform, *given, fast_compile=self.fast_compile
            )

    def _compiled(self, lowered: Any, given: Tree) -> Tree:
        def plainly() -> Tree:
            with xla.plain_settings():
                return jax.jit(self.function).lower(*given).compile()

        platform = self.device.platform
        return xla.optional(
            lambda: xla.compile_lowered(lowered, platform, self.fast_compile), plainly
        )

    def ahead(self, *arguments: Tree) -> Tree:
        """Start compiling for such arguments, and give the shapes of the results."""
        return self._entry(arguments).shapes

    def __call__(self, *arguments: Tree) -> Tree:
        """Call it within `devices.working_on`."""
        _, compiled, stored = self._entry(arguments)
        if not (stored or compiled.done()):
            with compiling:
                compiled.result()
        return compiled.result()(*arguments)


def _shapes(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def _recalled(key: Hashable) -> _Entry | None:
    """A kernel that is in memory, unless its compilation has failed."""
    with _listing:
        entry = _entries.get(key)
        if entry is None or (entry.compiled.done() and entry.compiled.exception()):
            return None
        _entries.move_to_end(key)
        return entry


def _remembered(key: Hashable, entry: _Entry) -> _Entry:
    with _listing:
        _entries[key] = entry
        while len(_entries) > KEPT:
            _entries.popitem(last=False)
    return entry
